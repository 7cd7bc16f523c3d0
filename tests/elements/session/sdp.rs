// SPDX-License-Identifier: MPL-2.0

//! Tests of `rtpv3csrc` with third-party, invalid and outdated SDP.

use std::net::UdpSocket;

use rtppro_test_support::data::*;
use rtppro_test_support::session::*;
use rtppro_test_support::*;

/// Sends `packets` to an `rtpv3csrc` that is configured with `sdp`, and runs it until it times out.
/// `PORT` in `sdp` is replaced with a free port.
fn receive(sdp: &str, packets: &[Packet]) -> TestPipeline {
    let port = free_port();
    let receiver =
        TestPipeline::new("rtpv3csrc name=src timeout=1500 latency=50 ! fakesink name=out");
    receiver
        .element("src")
        .set_property("sdp", sdp.replace("PORT", &port.to_string()));
    let receiver = listening(receiver);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for packet in packets {
        socket
            .send_to(&packet.bytes(), ("127.0.0.1", port))
            .unwrap();
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
    receiver.finish()
}

#[test]
fn uvgv3crtps_one_port_session_is_received() {
    let Some(folder) = corpus("v3c") else { return };
    let mut sdp = "v=0\nc=IN IP4 127.0.0.1\na=group:V3C 0 1 2 3 4\n".to_owned();
    let lines = [
        (0, "vps", "AAAAAA=="),
        (109, "v3c", "CAAAAA=="),
        (107, "H265", "EAAAAA=="),
        (107, "H265", "GAAAAA=="),
        (107, "H265", "IAAAAA=="),
    ];
    for (mid, (number, name, header)) in lines.into_iter().enumerate() {
        sdp += &format!(
            "m=video PORT RTP/AVP {number}\na=rtpmap:{number} {name}/90000\na=v3cfmtp:sprop-v3c-unit-header={header};\na=mid:{mid}\n"
        );
    }
    for (capture, source) in [
        ("uvgv3crtp_all_one_port", "vpcc_tmc2_2gof_2maps"),
        ("uvgv3crtp_uvgenc_one_port", "vpcc_uvg_2gof"),
    ] {
        let done = receive(
            &sdp,
            &packet::capture(&std::fs::read(folder.join(format!("uvgrtp/{capture}.rtp"))).unwrap()),
        );
        assert!(
            groups(&joined(&done.out()))
                == groups(&std::fs::read(folder.join(format!("{source}.v3c"))).unwrap()),
            "{capture}"
        );
    }
}

#[test]
fn packed_video_gets_its_static_atlas_and_a_silent_sender_is_reported_after_the_data() {
    let source = format!(
        "filesrc location={} ! v3cdemux name=d d.video_0",
        path_of("point-cloud.v3c")
    );
    let packets: Vec<_> = run(&format!("{source} ! rtph265pay"))
        .succeed()
        .out()
        .iter()
        .map(Packet::of)
        .collect();
    let sent = groups(&sample("point-cloud.v3c"));
    let vps = data_encoding::BASE64.encode(&sent[0][&0][0]);
    let parameters = format!(
        "sprop-v3c-unit-header=KAAAAA==;sprop-v3c-parameter-set={vps};sprop-v3c-atlas-data=SAGq,LgEA;sprop-v3c-common-atlas-data=YAHM"
    );
    let done = receive(
        &format!(
            "c=IN IP4 127.0.0.1\nm=video PORT RTP/AVP 96\na=rtpmap:96 H265/90000\na=v3cfmtp:{parameters}"
        ),
        &packets,
    );
    let expected = |video: &Vec<Vec<u8>>| {
        Group::from([
            (0, sent[0][&0].clone()),
            (0x0800_0000, vec![hex("4801AA"), hex("2E0100")]),
            (0x2800_0000, video.clone()),
            (0x3000_0000, vec![hex("6001CC")]),
        ])
    };
    assert!(
        groups(&joined(&done.out()))
            == [&sent[0][&0x1000_0000], &sent[1][&0x1080_0000]].map(expected)
    );
    assert_message_contains(
        &done.messages.errors,
        &["fallen silent", "has been written"],
    );
}

#[test]
fn configuration_errors_name_their_cause() {
    let scratch = Scratch::new();
    let port = free_port();
    let line = |kind: &str| {
        format!("v=0\nc=IN IP4 127.0.0.1\nm=video {port} RTP/AVP 96\na=rtpmap:96 {kind}/90000\n")
    };
    let errors = |sdp: String| {
        run(&format!(
            "rtpv3csrc timeout=300 sdp-location={}",
            scratch.write("s.sdp", sdp)
        ))
        .messages
        .errors
        .clone()
    };
    assert_message_contains(
        &run(&format!(
            "rtpv3csrc timeout=100 sdp-location={}",
            scratch.path("never.sdp")
        ))
        .messages
        .errors,
        &["never.sdp", "has not appeared"],
    );
    assert_message_contains(&errors(String::new()), &["s.sdp", "empty"]);
    assert_message_contains(
        &errors(line("V3C").replace("AVP", "SAVPF")),
        &["SRTP", "request-rtp-decoder"],
    );
    assert_message_contains(&run("rtpv3csrc").messages.errors, &["sdp-location"]);
    assert_message_contains(&errors(line("H264")), &["no V3C or V-DMC stream"]);
    assert_message_contains(
        &errors(line("V3C") + "a=fmtp:96 sprop-max-don-diff=x"),
        &["line 5", "sprop-max-don-diff"],
    );
    assert_message_contains(&errors(line("V3C")), &["No packet has arrived"]);
    if gst::ElementFactory::find("rtph266depay").is_none() {
        assert_message_contains(
            &errors(line("H266") + "a=v3cfmtp:sprop-v3c-unit-type=2"),
            &["rtph266depay", "VVC"],
        );
    }
    let _taken = UdpSocket::bind(("127.0.0.1", port + 1)).unwrap();
    assert_message_contains(
        &errors(line("V3C")),
        &[&format!("port {}", port + 1), "in use"],
    );

    for (settings, words) in [
        ("port=65530", "do not fit"),
        ("host=\"\"", "cannot be found"),
        ("regions=x", "regions"),
        ("sdp-location=/dev/null/s.sdp", "Cannot write the SDP"),
    ] {
        let link = Link::new(&sample("point-cloud.v3c"), settings);
        assert_message_contains(&link.sender.play().finish().messages.errors, &[words]);
    }
}

#[test]
fn a_stale_sdp_file_is_read_again_when_it_changes() {
    let stale = Link::new(&sample("point-cloud.v3c"), "").sdp();
    let file = sample("immersive.v3c");
    let mut link = Link::new(&file, "");
    let location = link.scratch.write("s.sdp", stale);
    let mut receiver = listening(TestPipeline::new(&format!(
        "rtpv3csrc name=src sdp-location={location} ! fakesink name=out"
    )));
    let sockets = 2 * link.sdp().matches("\nm=").count();
    receiver.wait_until(|receiver| children(&receiver.element("src"), "udpsrc").len() == sockets);
    let receiver = link.run(receiver);
    assert!(groups(&joined(&receiver.out())) == groups(&file));
    assert_eq!(receiver.messages.warnings, [""; 0]);
}

#[test]
fn a_component_that_is_left_out_is_named() {
    for (from, to, words) in [
        ("a=rtpmap:98 H265/90000\r\n", "", ["Line 24 ", "a=rtpmap"]),
        ("a=mid:3\r\n", "", ["Line 24 ", "a=mid"]),
        (
            "98\r\nb=RS:16000\r\nb=RR:96000\r\na=rtpmap:98 H265/90000\r\na=fmtp:98",
            "77\r\na=rtpmap:77 H265/90000\r\na=fmtp:77",
            ["No packet", "line 24 (port"],
        ),
    ] {
        let mut link = Link::new(&sample("point-cloud.v3c"), "retransmission=false");
        let receiver = TestPipeline::new("rtpv3csrc name=src ! fakesink name=out");
        receiver
            .element("src")
            .set_property("sdp", link.sdp().replace(from, to));
        assert_message_contains(&link.run(receiver).messages.warnings, &words);
    }
}
