// SPDX-License-Identifier: MPL-2.0

//! Serves a file over RTSP on 127.0.0.1: APV, VC-2, or the first atlas and video of a V3C file.
//!
//! `cargo run --example rtsp_server samples/progressive.vc2 [PORT]`

use gst_rtsp_server::prelude::*;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let file = arguments.next().ok_or("give an .apv, .vc2 or .v3c file")?;
    gst::init()?;
    gstrtppro::plugin_register_static()?;

    let payloaders = match file.rsplit('.').next() {
        Some("apv") => "apvparse ! rtpapvpay name=pay0",
        Some("vc2") => "vc2parse ! rtpvc2hqpay name=pay0",
        _ => {
            "v3cdemux name=d d.atlas_0 ! queue ! rtpv3cpay name=pay0 d.video_0 ! queue ! rtph265pay name=pay1 pt=97"
        }
    };
    let factory = gst_rtsp_server::RTSPMediaFactory::new();
    factory.set_launch(&format!("( filesrc name=file ! {payloaders} )"));
    // Set the location as a property, so that the file name cannot be parsed as pipeline syntax.
    factory.connect_media_constructed(move |_, media| {
        let source = media
            .element()
            .downcast::<gst::Bin>()
            .ok()
            .and_then(|bin| bin.by_name("file"));
        if let Some(source) = &source {
            source.set_property("location", &file);
        }
    });

    let server = gst_rtsp_server::RTSPServer::new();
    server.set_address("127.0.0.1");
    server.set_service(&arguments.next().unwrap_or("8554".into()));
    server
        .mount_points()
        .ok_or("no mount points")?
        .add_factory("/stream", factory);
    server.attach(None)?;
    println!("rtsp://127.0.0.1:{}/stream", server.bound_port());
    glib::MainLoop::new(None, false).run();
    Ok(())
}
