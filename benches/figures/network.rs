// SPDX-License-Identifier: MPL-2.0

//! Measures frame delivery under packet loss, and the bit rate savings and response time of region
//! requests.

use std::time::{Duration, Instant};

use gstrtppro::events::RegionsSent;

use crate::inputs;
use rtppro_test_support::session::{Link, listening, looped};
use rtppro_test_support::*;

pub fn loss() {
    const COUNT: usize = 200;
    println!(
        "\nFrames shown of {COUNT}, in %, with frames of 1 MB and random loss\n| Stream | `on-loss` | 0.01 % | 0.1 % | 1 % | 5 % |\n|---|---|---|---|---|---|"
    );
    let mut number = 0u32;
    let mut next_picture = || {
        let mut frame = inputs::vc2(1_000_000);
        frame[37..41].copy_from_slice(&number.to_be_bytes());
        number += 1;
        frame
    };
    let streams = [
        (
            "APV, low delay",
            "rtpapvpay mode=low-delay",
            vec![inputs::apv(1_000_000); COUNT],
        ),
        (
            "VC-2",
            "rtpvc2hqpay",
            (0..COUNT).map(|_| next_picture()).collect(),
        ),
    ];
    for (title, payloader, data) in streams {
        let packets = ElementHarness::new(payloader, "").finish(frames(&data));
        for on_loss in ["drop", "conceal"] {
            let shown = [1, 10, 100, 500].map(|share| {
                let random = &mut Random(1);
                let name = payloader.split(' ').next().unwrap().replace("pay", "depay");
                let mut rig = ElementHarness::new(&format!("{name} on-loss={on_loss}"), "");
                rig.finish(
                    packets
                        .iter()
                        .filter(|_| random.below(10_000) >= share)
                        .cloned(),
                );
                format!(
                    "{:.1}",
                    100.0 * rig.stat("frames-out") as f64 / COUNT as f64
                )
            });
            println!("| {title} | `{on_loss}` | {} |", shown.join(" | "));
        }
    }
}

fn tile_shares() {
    println!(
        "\nRTP bytes with one object asked for, in % of all\n| Stream | Object 0 | 1 | 2 | 3 |\n|---|---|---|---|---|"
    );
    for name in ["stripes", "grid", "grid_loopfilter"] {
        let Some(path) = corpus(&format!("v3c/tiled/{name}.v3c")) else {
            continue;
        };
        let file = session::repeated(&std::fs::read(path).unwrap(), 10);
        let bytes = |request: &str| {
            let mut link = Link::new(
                &file,
                "regions=auto independent-slices=true framerate=100/1",
            );
            // Give the request directly to the sender before streaming starts. Over RTCP it would
            // arrive only after some groups of frames had been sent with all regions.
            let receiver = link.receiver("");
            let request = format!("GstRoiRequest, {request}").parse().unwrap();
            assert!(
                link.sender
                    .element("sink")
                    .send_event(gst::event::CustomUpstream::new(request))
            );
            link.run(receiver);
            session::stat(&link.sender.element("sink"), "bytes") as f64
        };
        let all = bytes("type=all");
        println!(
            "| `{name}` | {} |",
            [0, 1, 2, 3]
                .map(|id| format!(
                    "{:.1}",
                    100.0 * bytes(&format!("type=regions, region-ids=<{id}>")) / all
                ))
                .join(" | ")
        );
    }
}

fn bytes_sent(file: &[u8], regions: &str, request: &str) -> u64 {
    let mut link = Link::new(file, &format!("regions=\"{regions}\" framerate=200/1"));
    let receiver = link.receiver(&format!("roi=\"{request}\""));
    link.run(receiver);
    session::stat(&link.sender.element("sink"), "bytes")
}

pub fn regions() {
    tile_shares();
    let tiles: String = (0..4)
        .map(|id| {
            format!(
                "[region_id={id},position_y={},size_x=1024,size_y=64,size_z=1024]",
                64 * id
            )
        })
        .collect();
    let mut link = Link::new(
        &looped("four-tiles.v3c", 400),
        &format!("regions=\"{tiles}\" framerate=30/1"),
    );
    let receiver = listening(link.receiver(""));
    link.play();
    let bus = receiver.pipeline.bus().unwrap();
    let random = &mut Random(1);
    let mut delay = |request: &str, count: usize| {
        std::thread::sleep(Duration::from_millis(150 + random.below(100) as u64));
        let started = Instant::now();
        receiver.element("src").set_property("roi", request);
        bus.iter_timed(ClockTime::from_seconds(10))
            .find(|message| {
                message
                    .structure()
                    .and_then(RegionsSent::parse)
                    .is_some_and(|sent| sent.ids.len() == count)
            })
            .unwrap();
        started.elapsed().as_secs_f64() * 1e3
    };
    delay("regions=0,1", 2);
    let (mut dropping, mut adding): (Vec<_>, Vec<_>) = (0..30)
        .map(|_| (delay("regions=0", 1), delay("regions=0,1", 2)))
        .unzip();
    println!(
        "\nFrom setting `roi` to the sender's answer, in ms: loopback, 30 frames a second, a random access point in every third\n| Change | Median | Longest of 30 |\n|---|---|---|"
    );
    for (change, delays) in [
        ("A region is dropped", &mut dropping),
        ("A region is added", &mut adding),
    ] {
        delays.sort_by(f64::total_cmp);
        println!("| {change} | {:.0} | {:.0} |", delays[15], delays[29]);
    }

    println!("\nRTP bytes saved, in %\n| Sample | Request | Of all streams |\n|---|---|---|");
    let atlases = "[region_id=0,size_x=9,size_y=9,size_z=9,atlas=0][region_id=1,size_x=9,size_y=9,size_z=9,atlas=1]";
    let submeshes: String = [66, 82, 84]
        .map(|id| {
            format!("[region_id={id},size_x=9,size_y=9,size_z=9,submeshes={id},displacements={id}]")
        })
        .concat();
    for (name, table, request, meaning) in [
        (
            "four-tiles.v3c",
            &tiles[..],
            "regions=0",
            "one tile of four",
        ),
        ("mesh.v3c", &submeshes, "regions=66", "one submesh of three"),
        (
            "immersive.v3c",
            atlases,
            "regions=0",
            "the larger atlas of two",
        ),
        ("immersive.v3c", atlases, "regions=1", "the smaller atlas"),
    ] {
        let [all, part] =
            ["all", request].map(|request| bytes_sent(&looped(name, 150), table, request));
        println!(
            "| `{name}` | {meaning} | {:.1} |",
            100.0 * (1.0 - part as f64 / all as f64)
        );
    }
}
