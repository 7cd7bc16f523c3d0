// SPDX-License-Identifier: MPL-2.0

//! Tests that combine this plugin's elements with standard GStreamer elements for RTSP, SRTP and
//! WebRTC.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use gst_webrtc::WebRTCSessionDescription;

use rtppro_test_support::shell::example;
use rtppro_test_support::*;

fn video_sample(name: &str) -> (String, Vec<Vec<u8>>) {
    let (parser, prefix) = if name.ends_with("apv") {
        ("apvparse framerate=25/1", "rtpapv")
    } else {
        ("vc2parse", "rtpvc2hq")
    };
    let source = format!(
        "filesrc location={} ! {parser} ! {prefix}pay",
        path_of(name)
    );
    (
        source.clone(),
        each_bytes(&run(&format!("{source} ! {prefix}depay")).succeed().out()),
    )
}

#[test]
fn rtspsrc_plays_what_the_rtsp_server_serves() {
    let atlas = each_bytes(&nal::component("four-tiles.v3c", "atlas_0"));
    for (name, branches, expected) in [
        (
            "hdr.apv",
            "rtpapvdepay name=video",
            apv::access_units(&sample("hdr.apv")),
        ),
        (
            "progressive.vc2",
            "rtpvc2hqdepay name=video",
            video_sample("progressive.vc2").1,
        ),
        (
            "four-tiles.v3c",
            "rtph265depay name=video ! avdec_h265 ! fakesink name=pictures async=false rtpv3cdepay name=application",
            atlas,
        ),
    ] {
        let mut server = Command::new("timeout")
            .args(["60", &example("rtsp_server"), &path_of(name), "0"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let url = BufReader::new(server.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let mut client = TestPipeline::new(&format!(
            "rtspsrc name=s location={url} protocols=tcp {branches} ! fakesink name=out"
        ));
        // Link the pads here, because the delayed linking of `gst_parse_launch` is not locked. If
        // two streams add their pads at once, both threads make the same link and disconnect its
        // handler, which causes a GLib warning.
        let pipeline = client.pipeline.downgrade();
        client.element("s").connect_pad_added(move |_, pad| {
            let caps = pad.current_caps().unwrap();
            let media = caps.structure(0).unwrap().get("media").unwrap();
            let depayloader = pipeline.upgrade().unwrap().by_name(media).unwrap();
            pad.link(&depayloader.sink_pads()[0]).unwrap();
        });
        // Play to EOS instead of stopping early. Before GStreamer 1.26, `rtspsrc` clears its event
        // seqnum while it stops. If the server's BYE arrives at that moment, `rtspsrc` creates an
        // EOS event without a valid seqnum, which causes a GLib critical.
        client = client.play().succeed();
        assert!(!name.ends_with("v3c") || client.track("pictures").buffers.len() >= 6);
        assert!(each_bytes(&client.out()) == expected, "{name}");
        assert!(
            !name.ends_with("v3c") || client.track("out").caps[0].has_field("v3c-parameter-set")
        );
        drop(client);
        Command::new("kill")
            .arg(server.id().to_string())
            .status()
            .unwrap();
        server.wait().unwrap();
    }
}

#[test]
fn packets_round_trip_through_srtp() {
    let key = "00".repeat(29) + "01";
    for name in ["hdr.apv", "progressive.vc2"] {
        let (source, expected) = video_sample(name);
        let depayloader = source.rsplit(' ').next().unwrap().replace("pay", "depay");
        let running = TestPipeline::new(&format!(
            "{source} ! srtpenc key={key} ! identity name=wire ! srtpdec name=d d.rtp_src ! {depayloader} ! fakesink name=out"
        ));
        let caps = format!(
            "application/x-srtp, srtp-key=(buffer){key}, srtp-cipher=aes-128-icm, srtp-auth=hmac-sha1-80, srtcp-cipher=aes-128-icm, srtcp-auth=hmac-sha1-80"
        );
        running
            .element("d")
            .connect("request-key", false, move |_| {
                Some(caps.parse::<gst::Caps>().unwrap().to_value())
            });
        assert!(
            each_bytes(&running.play().succeed().out()) == expected,
            "{name}"
        );
    }
}

#[test]
fn an_atlas_and_its_video_share_a_port_through_rtpfunnel() {
    let port = free_port();
    let receiver = TestPipeline::new(&format!(
        "udpsrc address=127.0.0.1 port={port} caps=application/x-rtp ! rtpptdemux name=p \
         p.src_96 ! rtpv3cdepay ! fakesink name=out async=false p.src_97 ! rtph265depay ! video/x-h265,alignment=au ! fakesink name=video async=false"
    ));
    receiver
        .element("p")
        .connect("request-pt-map", false, |arguments| {
            let caps = if arguments[1].get() == Ok(96u32) {
                harness::input_caps("rtpv3cdepay")
            } else {
                harness::input_caps("rtpapvdepay").replace("APV", "H265")
            };
            Some(caps.parse::<gst::Caps>().unwrap().to_value())
        });
    let mut receiver = receiver.play();
    // The branches have no queues, because `rtpfunnel` forwards EOS as soon as its first input
    // ends.
    TestPipeline::start(&format!(
        "filesrc location={} ! v3cdemux name=d rtpfunnel name=f ! udpsink host=127.0.0.1 port={port} async=false \
         d.atlas_0 ! rtpv3cpay pt=96 ! f. d.video_0 ! rtph265pay pt=97 ! f.",
        path_of("four-tiles.v3c")
    ))
    .succeed();
    receiver.wait_until(|receiver| {
        receiver.out().len() == 6 && receiver.track("video").buffers.len() >= 6
    });
    assert_eq!(
        each_bytes(&receiver.out()),
        each_bytes(&nal::component("four-tiles.v3c", "atlas_0"))
    );
}

/// Creates an SDP offer or answer (`kind`) on `peer`, sets it on both `webrtcbin` elements, and
/// returns its text.
fn exchange_description(peer: &gst::Element, kind: &str, other: &gst::Element) -> String {
    let ask = |element: &gst::Element, signal: &str, argument: &dyn ToValue| {
        let promise = gst::Promise::new();
        element.emit_by_name::<()>(signal, &[argument, &promise]);
        promise.wait();
        promise.get_reply().map(ToOwned::to_owned)
    };
    let description: WebRTCSessionDescription =
        ask(peer, &format!("create-{kind}"), &None::<gst::Structure>)
            .unwrap()
            .get(kind)
            .unwrap();
    ask(peer, "set-local-description", &description);
    ask(other, "set-remote-description", &description);
    description.sdp().as_text().unwrap()
}

/// Sends `frames` between two `webrtcbin` elements. The first frame is repeated until the
/// connection is up. Returns the SDP answer and the received frames.
fn through_webrtc(name: &str, media: &str, frames: &[Vec<u8>]) -> (String, Vec<Vec<u8>>) {
    let payloader = format!("{name}pay");
    let caps = harness::input_caps(&format!("{name}depay"))
        .replace("media=application", &format!("media={media}"))
        .replace("x-rtp,", "x-rtp,payload=96,");
    let mut running = TestPipeline::new(&format!(
        "appsrc name=in is-live=true do-timestamp=true format=time caps={} ! {payloader} ! capssetter caps=\"{caps}\" ! {caps} ! webrtcbin name=a \
         webrtcbin name=b ! {name}depay ! fakesink name=out async=false",
        harness::input_caps(&payloader)
    ));
    let [a, b] = ["a", "b"].map(|name| running.element(name));
    for (peer, other) in [(&a, b.downgrade()), (&b, a.downgrade())] {
        let ice = peer.property::<gst::Object>("ice-agent");
        ice.property::<glib::Object>("agent")
            .set_property("upnp", false);
        ice.emit_by_name::<bool>("add-local-ip-address", &[&"127.0.0.1"]);
        peer.connect("on-ice-candidate", false, move |arguments| {
            other
                .upgrade()?
                .emit_by_name_with_values("add-ice-candidate", &arguments[1..]);
            None
        });
    }
    running = running.play();
    let input = running.element("in").downcast::<gst_app::AppSrc>().unwrap();
    let push = |frame: &Vec<u8>| {
        input
            .push_buffer(gst::Buffer::from_slice(frame.clone()))
            .unwrap();
        std::thread::sleep(std::time::Duration::from_millis(40));
    };
    push(&frames[0]);
    exchange_description(&a, "offer", &b);
    let answer = exchange_description(&b, "answer", &a);
    if answer.contains(&format!("m={media} 0 ")) {
        return (answer, Vec::new());
    }
    running.wait_until(|running| {
        push(&frames[0]);
        !running.out().is_empty()
    });
    for frame in &frames[1..] {
        push(frame);
    }
    running.wait_until(|running| each_bytes(&running.out()).last() == frames.last());
    let mut out = each_bytes(&running.out());
    out.dedup();
    (answer, out)
}

#[test]
fn apv_round_trips_through_webrtc() {
    let units = apv::access_units(&sample("hdr.apv"));
    let (answer, out) = through_webrtc("rtpapv", "video", &units);
    assert!(
        answer.contains("a=rtpmap:96 APV/90000") && out == units,
        "{answer}"
    );
}

#[test]
fn webrtc_carries_an_atlas_only_with_media_type_video() {
    let units = each_bytes(&nal::component("four-tiles.v3c", "atlas_0"));
    assert_eq!(through_webrtc("rtpv3c", "video", &units).1, units);
    let (answer, out) = through_webrtc("rtpv3c", "application", &units);
    assert!(
        answer.contains("m=application 0 ") && out.is_empty(),
        "{answer}"
    );
}
