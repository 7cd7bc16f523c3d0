// SPDX-License-Identifier: MPL-2.0

//! Measures how many groups of frames a V3C session delivers intact over a path with packet loss
//! and delay.

use std::time::Duration;

use rtppro_test_support::relay::Relay;
use rtppro_test_support::session::{Link, repeated, stat};
use rtppro_test_support::*;

const GROUPS: usize = 200;

/// Builds a stream of `GROUPS` groups by repeating a sample that has two groups of 4 frames. Each
/// attribute picture is enlarged by `filler` bytes of filler data.
fn stream(filler: usize) -> Vec<u8> {
    let mut units = packet::split(&sample("point-cloud.v3c")[1..], 2);
    for unit in units
        .iter_mut()
        .filter(|unit| filler > 0 && unit[0] >> 3 == 4)
    {
        let filled = packet::split(&unit[4..], 4).into_iter().flat_map(|nal| {
            let data = (nal::kind(&nal) < 32)
                .then(|| [hex("4C01"), vec![0xff; filler], vec![0x80]].concat());
            std::iter::once(nal).chain(data)
        });
        *unit = [&unit[..4], &nal::access_unit(&filled.collect::<Vec<_>>())].concat();
    }
    repeated(
        &[vec![3 << 5], nal::access_unit(&units)].concat(),
        GROUPS / 2,
    )
}

fn whole_groups(file: &[u8], settings: &str) -> u64 {
    let mut link = Link::new(file, settings);
    let port = free_port();
    let mut random = Random(1);
    let _relay = Relay::new(link.port, port, 10, Duration::from_millis(20), move |_| {
        random.below(100) >= 2
    });
    let receiver = session::listening(link.receiver_at(port, ""));
    link.play();
    let ends = [gst::MessageType::Eos, gst::MessageType::Error];
    receiver
        .pipeline
        .bus()
        .unwrap()
        .timed_pop_filtered(ClockTime::NONE, &ends);
    link.sender.wait_until(|sender| sender.messages.eos);
    stat(&receiver.element("src"), "groups-whole")
}

pub fn run() {
    println!(
        "\nGroups that come out whole, of {GROUPS}: 2 % random loss each way, 40 ms round trip, default latency"
    );
    println!(
        "| Groups | `retransmission=false` | By default | With `bundle=true` |\n|---|---|---|---|"
    );
    for (title, filler, rate) in [
        ("8 kB, 7.5 a second", 0, 30),
        ("1 MB, 2 a second", 125_000, 8),
    ] {
        let file = &stream(filler);
        let counts = std::thread::scope(|scope| {
            ["retransmission=false", "", "bundle=true"]
                .map(|settings| {
                    scope.spawn(move || {
                        whole_groups(file, &format!("{settings} framerate={rate}/1"))
                    })
                })
                .map(|thread| thread.join().unwrap().to_string())
        });
        println!("| {title} | {} |", counts.join(" | "));
    }
}
