// SPDX-License-Identifier: MPL-2.0

//! Figures of whole pipelines: under loss, with region requests, and over loopback.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gstrtppro::events::RegionsSent;
use rustix::time::ClockId;

use crate::{cpu_on, inputs};
use rtppro_test_support::data::Scratch;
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
        let packets = Rig::new(payloader, "").finish(frames(&data));
        for on_loss in ["drop", "conceal"] {
            let shown = [1, 10, 100, 500].map(|share| {
                let (random, name) = (
                    &mut Random(1),
                    payloader.split(' ').next().unwrap().replace("pay", "depay"),
                );
                let mut rig = Rig::new(&format!("{name} on-loss={on_loss}"), "");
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

fn bytes_sent(file: &[u8], regions: &str, request: &str) -> u64 {
    let mut link = Link::new(file, &format!("regions=\"{regions}\" framerate=200/1"));
    let receiver = link.receiver(&format!("roi=\"{request}\""));
    link.run(receiver);
    session::stat(&link.sender.element("sink"), "bytes")
}

pub fn regions() {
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
    let (bus, random) = (receiver.pipeline.bus().unwrap(), &mut Random(1));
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

/// The CPU seconds of a command, from the shell's own account.
fn cpu_of(command: &str) -> f64 {
    let script = format!("TIMEFORMAT='%U %S'; time {command} >/dev/null");
    let output = std::process::Command::new("bash")
        .args(["-c", &script])
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{text}");
    text.lines()
        .last()
        .unwrap()
        .split(' ')
        .map(|seconds| seconds.parse::<f64>().unwrap())
        .sum()
}

pub fn against_ffmpeg() {
    let (scratch, ffmpeg) = (Scratch::new(), tools::Ffmpeg::for_vc2().unwrap());
    let (file, socket) = (
        scratch.path("in.vc2"),
        std::net::UdpSocket::bind("127.0.0.1:0").unwrap(),
    );
    ffmpeg.run(&format!("-f lavfi -i testsrc2=s=1920x1080:r=25 -frames:v 250 -pix_fmt yuv422p10le -c:v vc2 -b:v 200M -f dirac {file}"));
    let (port, plugin) = (
        socket.local_addr().unwrap().port(),
        std::env::current_exe()
            .unwrap()
            .with_file_name("libgstrtppro.so"),
    );
    let commands = [
        format!(
            "gst-launch-1.0 -q --gst-plugin-load={} filesrc location={file} ! vc2parse ! rtpvc2hqpay ! udpsink host=127.0.0.1 port={port} sync=false",
            plugin.display()
        ),
        format!(
            "ffmpeg -nostdin -v error -i {file} -c copy -strict experimental -f rtp 'rtp://127.0.0.1:{port}?pkt_size=1400&rtcpport={port}'"
        ),
    ];
    let mut least = [f64::MAX; 2];
    (0..5).for_each(|_| least = [0, 1].map(|side| least[side].min(cpu_of(&commands[side]))));
    println!(
        "\nCPU to send 10 s of VC-2 1080p25 from a file to UDP: {:.2} s, FFmpeg {:.2} s",
        least[0], least[1]
    );
}

/// Runs a looped file's pipeline, and gives its CPU seconds.
fn play(
    description: &str,
    units: &[Vec<u8>],
    count: u64,
    prepare: impl FnOnce(&gst::Bin),
) -> (f64, gst::Bin) {
    let source = "appsrc name=in format=time block=true caps=video/x-apv,stream-format=raw,alignment=au,framerate=60/1";
    let pipeline: gst::Bin = gst::parse::launch(&format!("{source} ! {description}"))
        .unwrap()
        .downcast()
        .unwrap();
    prepare(&pipeline);
    let (input, units) = (
        pipeline
            .by_name("in")
            .and_downcast::<gst_app::AppSrc>()
            .unwrap(),
        frames(units),
    );
    let time = cpu_on(ClockId::ProcessCPUTime, || {
        pipeline.set_state(gst::State::Playing).unwrap();
        for (index, unit) in (0..count).zip(units.iter().cycle()) {
            let mut frame = unit.copy();
            frame
                .make_mut()
                .set_pts(ClockTime::SECOND * (index + 6) / 60);
            input.push_buffer(frame).unwrap();
        }
        std::thread::sleep(Duration::from_millis(500));
    });
    (time / 1e9, pipeline)
}

pub fn loopback(file: &str) {
    const COUNT: u64 = 3600;
    let units = apv::access_units(&std::fs::read(file).unwrap());
    let (own, pipeline) = play("rtpapvpay ! rtpapvdepay ! fakesink", &units, COUNT, |_| {});
    pipeline.set_state(gst::State::Null).unwrap();
    println!(
        "\n60 s at 60 frames a second over loopback; payloader and depayloader alone take {own:.1} s of CPU"
    );
    println!(
        "| `pacing` | Packets lost | Frames out | CPU, s | Packets arriving in 1 ms: 99th percentile, most |\n|---|---|---|---|---|"
    );
    for pacing in [0.0, 0.9] {
        let (port, burst) = (free_port(), Arc::new(Mutex::new(vec![0; 120_000])));
        let receiver = format!(
            "udpsrc name=socket address=127.0.0.1 port={port} buffer-size=4194304 caps=\"{}\" ! rtpapvdepay name=depay ! fakesink",
            rig::input_caps("rtpapvdepay")
        );
        let (time, pipeline) = play(
            &format!(
                "rtpapvpay pacing={pacing} ! udpsink host=127.0.0.1 port={port} {receiver} async=false"
            ),
            &units,
            COUNT,
            |pipeline| {
                let burst = Arc::clone(&burst);
                pipeline
                    .by_name("socket")
                    .unwrap()
                    .static_pad("src")
                    .unwrap()
                    .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                        burst.lock().unwrap()[info
                            .buffer()
                            .unwrap()
                            .dts()
                            .unwrap_or_default()
                            .mseconds() as usize] += 1;
                        gst::PadProbeReturn::Ok
                    });
            },
        );
        let stats = pipeline
            .by_name("depay")
            .unwrap()
            .property::<gst::Structure>("stats");
        let [lost, out] =
            ["packets-lost", "frames-out"].map(|name| stats.get::<u64>(name).unwrap());
        let mut counts = burst.lock().unwrap()[100..60_100].to_vec();
        counts.sort_unstable();
        println!(
            "| {pacing} | {lost} | {out} of {COUNT} | {time:.1} | {}, {} |",
            counts[59_400], counts[59_999]
        );
        pipeline.set_state(gst::State::Null).unwrap();
    }
}
