// SPDX-License-Identifier: MPL-2.0

//! The benchmarks that produce every performance figure in the documentation.
//!
//! `cargo bench` runs all benchmarks, and `cargo bench -- NAME` runs one of `link`, `codecs`,
//! `live`, `delay`, `cloud`, `cost`, `engine`, `scale`, `loss`, `repair` or `regions`.

mod bare;
#[cfg(feature = "pointcloud")]
mod cloud;
mod codecs;
mod cost;
mod delay;
mod engine_alone;
mod floor;
mod inputs;
mod link;
mod network;
mod repair;
mod scale;

use rustix::time::{ClockId, clock_gettime};

/// Runs `work` and returns the CPU time in nanoseconds that elapsed on `clock`.
fn cpu_on(clock: ClockId, work: impl FnOnce()) -> f64 {
    let now = || {
        let time = clock_gettime(clock);
        time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
    };
    let start = now();
    work();
    now() - start
}

/// Runs the jobs in rotation for `rounds` rounds, and returns the minimum CPU time of each job.
fn least_cpu(rounds: usize, jobs: &mut [Box<dyn FnMut() -> f64 + '_>]) -> Vec<f64> {
    let mut least = vec![f64::MAX; jobs.len()];
    for _ in 0..rounds {
        for (job, least) in jobs.iter_mut().zip(&mut least) {
            *least = least.min(job());
        }
    }
    least
}

fn cpu(work: impl FnOnce()) -> f64 {
    cpu_on(ClockId::ThreadCPUTime, work)
}

fn main() {
    rtppro_test_support::init();
    floor::register();
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    let parts: &[(&str, fn())] = &[
        ("link", link::run),
        ("codecs", codecs::speed),
        ("live", codecs::live),
        ("delay", delay::run),
        ("cost", cost::run),
        ("engine", engine_alone::run),
        ("scale", scale::run),
        #[cfg(feature = "pointcloud")]
        ("cloud", cloud::run),
        ("loss", network::loss),
        ("repair", repair::run),
        ("regions", network::regions),
    ];
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => {
            for (_, run) in parts {
                run();
            }
        }
        ["link", table] => link::table(table),
        ["end", ref rest @ ..] => link::end(rest),
        [name] if parts.iter().any(|part| part.0 == name) => {
            for (_, run) in parts.iter().filter(|part| part.0 == name) {
                run();
            }
        }
        _ => panic!(
            "the parts are {:?}",
            Vec::from_iter(parts.iter().map(|part| part.0))
        ),
    }
}
