// SPDX-License-Identifier: MPL-2.0

//! Points the camera of `plyrender` at each of four objects, and prints the bit rate as the sender
//! restricts the stream to the visible regions.
//!
//! Run it with `cargo run --example viewport [PORT]`. If a display is available, the example also
//! shows the rendered picture.

use std::error::Error;
use std::time::{Duration, Instant};

use gst::prelude::*;
use gstrtppro::events::RegionsSent;

const SAMPLE: &[u8] = include_bytes!("../samples/four-objects.v3c");
/// Each view has a name, the x and y of its centre and its width in metres, and the IDs of the
/// visible regions.
const VIEWS: [(&str, [f32; 3], &[u16]); 5] = [
    ("all", [0.256, 0.256, 0.7], &[0, 1, 2, 3]),
    ("duck", [0.125, 0.125, 0.13], &[0]),
    ("toadstool", [0.385, 0.125, 0.13], &[1]),
    ("rocket", [0.385, 0.385, 0.13], &[3]),
    ("fir", [0.125, 0.385, 0.13], &[2]),
];
/// The time over which the bit rate is measured, which is the sample's duration at 8 frames per
/// second.
const PERIOD: Duration = Duration::from_secs(1);

fn element(pipeline: &gst::Element, name: &'static str) -> Result<gst::Element, &'static str> {
    pipeline
        .downcast_ref::<gst::Bin>()
        .and_then(|bin| bin.by_name(name))
        .ok_or(name)
}

/// Waits until the sender reports that it is sending exactly `regions`.
fn await_answer(bus: &gst::Bus, regions: &[u16]) -> Result<Vec<u16>, Box<dyn Error>> {
    for message in bus.iter_timed(gst::ClockTime::from_seconds(10)) {
        if let gst::MessageView::Error(error) = message.view() {
            return Err(error.error().into());
        }
        if let Some(answer) = message
            .structure()
            .and_then(RegionsSent::parse)
            .filter(|answer| answer.ids == regions)
        {
            return Ok(answer.ids);
        }
    }
    Err("the sender has not followed the view".into())
}

fn main() -> Result<(), Box<dyn Error>> {
    let port: u16 = std::env::args()
        .nth(1)
        .map_or(Ok(5004), |port| port.parse())?;
    gst::init()?;
    gstrtppro::plugin_register_static()?;

    let sender = gst::parse::launch(&format!(
        "appsrc name=file ! rtpv3csink name=sink port={port} framerate=8/1 regions=auto independent-slices=true"
    ))?;
    let sink = element(&sender, "sink")?;
    let file = element(&sender, "file")?;
    sender.set_state(gst::State::Paused)?;
    let looped = gst::Buffer::from_slice([SAMPLE, &SAMPLE[1..].repeat(100)].concat());
    file.downcast::<gst_app::AppSrc>()
        .map_err(|_| "no appsrc")?
        .push_buffer(looped)?;
    let sdp = (0..1000).find_map(|_| {
        std::thread::sleep(Duration::from_millis(10));
        sink.property::<Option<String>>("sdp")
    });

    let has_display = ["DISPLAY", "WAYLAND_DISPLAY"]
        .iter()
        .any(|name| std::env::var_os(name).is_some());
    let screen = if has_display {
        "videoconvert ! autovideosink"
    } else {
        "fakesink"
    };
    let receiver = gst::parse::launch(&format!(
        "rtpv3csrc name=src ! vpccdec ! plyrender name=camera ! video/x-raw,width=480,height=480 ! {screen}"
    ))?;
    element(&receiver, "src")?.set_property("sdp", sdp.ok_or("the sender made no SDP")?);
    let camera = element(&receiver, "camera")?;
    let bus = receiver.bus().ok_or("no bus")?;
    receiver.set_state(gst::State::Playing)?;
    sender.set_state(gst::State::Playing)?;

    let bytes = || sink.property::<gst::Structure>("stats").get::<u64>("bytes");
    println!("in view    regions sent  kbit/s");
    for (name, [x, y, width], regions) in VIEWS {
        // The camera looks down the z axis, with the y axis pointing up.
        camera.set_property(
            "viewport",
            format!("orthographic,{x},{y},1,-0.5,0.5,0.5,{width},1,0.1,5"),
        );
        let sent = await_answer(&bus, regions)?;
        let began = Instant::now();
        let before = bytes()?;
        std::thread::sleep(PERIOD);
        let rate = u128::from(bytes()? - before) * 8 / began.elapsed().as_millis();
        println!("{name:9}  {:12}  {rate:6}", format!("{sent:?}"));
    }
    receiver.set_state(gst::State::Null)?;
    sender.set_state(gst::State::Null)?;
    Ok(())
}
