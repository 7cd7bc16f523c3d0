// SPDX-License-Identifier: MPL-2.0

//! Moves a viewer's camera past a scene of four regions, and shows what the sender makes of it.
//!
//! `cargo run --example viewport [PORT]`

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gst::prelude::*;
use gstrtppro::events::{self, RegionsSent};
use gstrtppro::roi::{Projection, Request, Viewport};

const SAMPLE: &[u8] = include_bytes!("../samples/four-tiles.v3c");
const STEP: Duration = Duration::from_millis(600);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port: u16 = std::env::args()
        .nth(1)
        .map_or(Ok(5004), |port| port.parse())?;
    gst::init()?;
    gstrtppro::plugin_register_static()?;

    // Tile k of the sample is the slab from y = 64k to 64k + 63. A unit is a millimetre.
    let regions: String = (0..4)
        .map(|id| {
            format!(
                "[region_id={id},position_y={},size_x=1024,size_y=64,size_z=1024]",
                64 * id
            )
        })
        .collect();
    let sender = gst::parse::launch(&format!(
        "appsrc name=file ! rtpv3csink name=sink port={port} framerate=30/1 regions=\"{regions}\""
    ))?;
    let element = |pipeline: &gst::Element, name| {
        pipeline
            .downcast_ref::<gst::Bin>()
            .and_then(|bin| bin.by_name(name))
            .ok_or(name)
    };
    let file = element(&sender, "file")?
        .downcast::<gst_app::AppSrc>()
        .map_err(|_| "no appsrc")?;
    sender.set_state(gst::State::Paused)?;
    file.push_buffer(gst::Buffer::from_slice(
        [SAMPLE, &SAMPLE[1..].repeat(100)].concat(),
    ))?;
    let sink = element(&sender, "sink")?;
    let sdp = (0..500).find_map(|_| {
        sink.property::<Option<String>>("sdp").or_else(|| {
            std::thread::sleep(Duration::from_millis(10));
            None
        })
    });

    let receiver = gst::parse::launch("rtpv3csrc name=src ! fakesink name=out")?;
    element(&receiver, "src")?.set_property("sdp", sdp.ok_or("the sender made no SDP")?);
    let bytes = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&bytes);
    element(&receiver, "out")?
        .static_pad("sink")
        .ok_or("no pad")?
        .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            counted.fetch_add(
                info.buffer().map_or(0, |buffer| buffer.size()),
                Ordering::Relaxed,
            );
            gst::PadProbeReturn::Ok
        });
    receiver.set_state(gst::State::Playing)?;
    sender.set_state(gst::State::Playing)?;
    std::thread::sleep(STEP);

    let (bus, mut sent) = (receiver.bus().ok_or("no bus")?, Vec::new());
    println!("camera y  in view  sent     kbit/s");
    for y in (32..=224).step_by(32) {
        // It looks along x, and sees a strip that is 40 mm wide.
        let position = [-1.0, y as f32 / 1000.0, 0.5];
        let camera = Viewport {
            projection: Projection::Orthographic,
            position,
            rotation: [0.0; 3],
            horizontal_fov: 0.04,
            vertical_fov: 0.04,
            near: 0.1,
            far: 10.0,
        };
        receiver.send_event(events::request(&Request::Viewport(camera)));
        bytes.store(0, Ordering::Relaxed);
        std::thread::sleep(STEP);

        for message in bus.iter() {
            if let gst::MessageView::Error(error) = message.view() {
                return Err(error.error().into());
            }
            sent = message
                .structure()
                .and_then(RegionsSent::parse)
                .map_or(sent, |answer| answer.ids);
        }
        let in_view = format!("{:?}", Vec::from_iter((y - 20) / 64..=(y + 20) / 64));
        let rate = bytes.load(Ordering::Relaxed) as u128 * 8 / STEP.as_millis();
        println!("{y:5} mm  {in_view:7}  {:7}  {rate:6}", format!("{sent:?}"));
    }
    receiver.set_state(gst::State::Null)?;
    sender.set_state(gst::State::Null)?;
    Ok(())
}
