// SPDX-License-Identifier: MPL-2.0

//! Pushes APV access units from `appsrc` through a payloader and a depayloader, and pulls them from
//! `appsink`.
//!
//! `cargo run --example app_elements samples/hdr.apv`

use gst::prelude::*;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let file = std::fs::read(std::env::args().nth(1).ok_or("give an APV file")?)?;
    gst::init()?;
    gstrtppro::plugin_register_static()?;

    let pipeline = gst::parse::launch(
        "appsrc name=in format=time caps=video/x-apv,stream-format=raw,alignment=au \
         ! rtpapvpay ! rtpapvdepay ! appsink name=out sync=false",
    )?;
    let bin = pipeline.downcast_ref::<gst::Bin>().ok_or("not a bin")?;
    let input = bin
        .by_name("in")
        .and_downcast::<gst_app::AppSrc>()
        .ok_or("no appsrc")?;
    let output = bin
        .by_name("out")
        .and_downcast::<gst_app::AppSink>()
        .ok_or("no appsink")?;
    pipeline.set_state(gst::State::Playing)?;

    let mut rest = &file[..];
    let mut sent = 0;
    let mut intact = 0;
    // Each access unit in the file begins with a 32-bit size field.
    while let Some(&size) = rest.first_chunk() {
        let unit = rest
            .split_off(..4 + u32::from_be_bytes(size) as usize)
            .ok_or("the file is truncated")?;
        let mut buffer = gst::Buffer::from_slice(unit.to_vec());
        buffer
            .make_mut()
            .set_pts(gst::ClockTime::from_mseconds(40 * sent));
        input.push_buffer(buffer)?;
        sent += 1;

        let sample = output
            .try_pull_sample(gst::ClockTime::from_seconds(5))
            .ok_or("nothing came back")?;
        intact += u64::from(*sample.buffer().ok_or("no buffer")?.map_readable()? == *unit);
    }
    println!("{intact} of {sent} access units came back intact");
    pipeline.set_state(gst::State::Null)?;
    Ok(())
}
