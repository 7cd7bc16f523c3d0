// SPDX-License-Identifier: MPL-2.0

//! Seeded simulations of the protocol logic. They run on simulated time, without GStreamer.
//!
//! `RTPPRO_SEEDS` sets the number of scenarios, and `RTPPRO_FIRST_SEED` the seed of the first.

mod v3c;

use std::sync::mpsc;
use std::time::Duration;

/// A scenario takes milliseconds, so one that takes this long is in an endless loop.
const HANG: Duration = Duration::from_secs(60);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn the_v3c_receiver_recovers_from_every_fault() {
    let first = setting("RTPPRO_FIRST_SEED", 0);
    let seeds = first..first + setting("RTPPRO_SEEDS", 3000);
    let workers = std::thread::available_parallelism().map_or(1, usize::from);
    let start_worker = |index| {
        let (sender, results) = mpsc::channel();
        let own_seeds = seeds.clone().skip(index).step_by(workers);
        std::thread::spawn(move || {
            for seed in own_seeds {
                sender.send(v3c::run(&seed.to_le_bytes())).unwrap();
            }
        });
        results
    };
    let results: Vec<_> = (0..workers).map(start_worker).collect();
    let mut failures = Vec::new();
    for (seed, results) in seeds.zip(results.iter().cycle()) {
        match results.recv_timeout(HANG) {
            Ok(Ok(())) => {}
            Ok(Err(failure)) => failures.push(format!("seed {seed}: {failure}")),
            Err(mpsc::RecvTimeoutError::Timeout) => panic!("seed {seed} hangs"),
            Err(mpsc::RecvTimeoutError::Disconnected) => panic!("seed {seed} panics"),
        }
    }
    assert!(
        failures.is_empty(),
        "{} scenarios fail:\n{}",
        failures.len(),
        failures.join("\n")
    );
}
