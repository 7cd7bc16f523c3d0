// SPDX-License-Identifier: MPL-2.0

//! Checks that processing time scales linearly, by comparing the time per byte or per region at two
//! input sizes that differ by a factor of ten.

use rustix::time::ClockId;

use crate::cost::{PadHarness, PayDepayPair, min_costs};
use crate::{cpu, cpu_on, inputs, least_cpu};
use rtppro_test_support::data::Scratch;
use rtppro_test_support::*;

fn elements(what: &str, name: &str, frame: impl Fn(usize) -> Vec<u8>) {
    let mut pairs = [1, 10].map(|times| PayDepayPair::new(name, None, frame(times), 1400, 4));
    let least = min_costs(&mut pairs, 8);
    let [pay, depay] = [0, 1].map(|side| least[1][side] / least[0][side]);
    println!(
        "| {what} | `{name}`, `{}` | {pay:.2}, {depay:.2} |",
        name.replace("pay", "depay")
    );
}

/// Measures a parser or demuxer that receives the file in 4096-byte buffers, as it would from a
/// pipe.
fn reader(what: &str, element: &str, file: impl Fn(usize) -> Vec<u8>) {
    let scratch = Scratch::new();
    let job = |times: usize| -> Box<dyn FnMut() -> f64> {
        let description = format!(
            "filesrc location={} ! queue ! {element} ! fakesink",
            scratch.write(&times.to_string(), file(times))
        );
        Box::new(move || {
            let pipeline = gst::parse::launch(&description).unwrap();
            let time = cpu_on(ClockId::ProcessCPUTime, || {
                pipeline.set_state(gst::State::Playing).unwrap();
                let end = pipeline
                    .bus()
                    .unwrap()
                    .timed_pop_filtered(None, &[gst::MessageType::Eos, gst::MessageType::Error]);
                assert_eq!(end.unwrap().type_(), gst::MessageType::Eos);
            });
            pipeline.set_state(gst::State::Null).unwrap();
            time / times as f64
        })
    };
    let least = least_cpu(4, &mut [job(1), job(10)]);
    println!("| {what} | `{element}` | {:.2} |", least[1] / least[0]);
}

fn regions() {
    let job = |count: usize| -> Box<dyn FnMut() -> f64> {
        let table: String = (0..count)
            .map(|id| {
                format!(
                    "[region_id={id},position_y={},size_x=900,size_y=64,size_z=900]",
                    64 * id * 400 / count
                )
            })
            .collect();
        let mut payloader = PadHarness::new(
            &format!("rtpv3cpay regions=\"{table}\""),
            &harness::input_caps("rtpv3cpay").parse().unwrap(),
        );
        let frame = gst::Buffer::from_slice(inputs::nal_units(1, 100));
        let request = "viewport=perspective,-9,9,0,0,0,0,1,1,0.1,99"
            .parse()
            .unwrap();
        Box::new(move || {
            let frames = payloader.timed_copies(&frame, 1);
            (cpu(|| payloader.send_upstream(gstrtppro::events::request(&request)))
                + payloader.cost(frames))
                / count as f64
        })
    };
    let least = least_cpu(50, &mut [job(400), job(4000)]);
    println!(
        "| 400 regions, one viewport request | `rtpv3cpay` | {:.2} |",
        least[1] / least[0]
    );
}

pub fn run() {
    println!(
        "\nTime per byte or region at ten times the size, against that at the size\n| Size | Element | Ratio |\n|---|---|---|"
    );
    elements("Frames of 1 MB", "rtpapvpay", |times| {
        inputs::apv(times * 1_000_000)
    });
    elements("Frames of 1 MB", "rtpvc2hqpay", |times| {
        inputs::vc2(times * 1_000_000)
    });
    elements("Frames of 1 MB", "rtpv3cpay", |times| {
        inputs::nal_units(1, times * 1_000_000)
    });
    elements("500 NAL units in a frame", "rtpv3cpay", |times| {
        inputs::nal_units(500 * times, 100_000 * times)
    });
    regions();
    reader("Frames of 1 MB", "apvparse", |times| {
        inputs::apv(times * 1_000_000).repeat(8)
    });
    reader("Frames of 1 MB", "vc2parse", |times| {
        inputs::vc2(times * 1_000_000).repeat(8)
    });
    reader("20 frames", "apvparse", |times| {
        inputs::apv(200_000).repeat(20 * times)
    });
    reader("20 frames", "vc2parse", |times| {
        inputs::vc2(200_000).repeat(20 * times)
    });
    reader("600 frames", "v3cdemux", |times| {
        session::looped("mesh.v3c", 100 * times)
    });
}
