// SPDX-License-Identifier: MPL-2.0

//! Tests of `rtpv3csrc` with packets from SSRCs other than the active sender.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rtppro_test_support::session::*;
use rtppro_test_support::*;

/// Sends `count` RTP packets from each SSRC in `ssrcs` to `port` on the loopback interface.
fn send_strays(port: u16, payload_type: u8, ssrcs: std::ops::Range<u32>, count: u16) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for (ssrc, seq) in ssrcs.flat_map(|ssrc| (0..count).map(move |seq| (ssrc, seq))) {
        let packet = Packet {
            payload_type,
            ssrc,
            seq,
            ..Packet::new(0, false, "FFFF")
        };
        socket
            .send_to(&packet.bytes(), ("127.0.0.1", port))
            .unwrap();
        std::thread::sleep(Duration::from_micros(500));
    }
}

#[test]
fn stray_packets_do_not_take_a_stream_from_its_sender() {
    let file = looped("four-tiles.v3c", 25);
    let mut link = Link::new(&file, "");
    let mut receiver = listening(link.receiver(""));
    link.play();
    receiver.wait_until(|receiver| !receiver.out().is_empty());
    send_strays(link.port, 96, 7..10, 3);
    let receiver = receiver.succeed();
    assert!(groups(&joined(&receiver.out())) == groups(&file));
    assert_eq!(receiver.messages.warnings.len(), 1);
    assert_message_contains(&receiver.messages.warnings, &["another SSRC"]);
}

#[test]
fn a_flood_of_ssrcs_does_not_keep_the_sender_out() {
    let file = sample("four-tiles.v3c");
    let mut link = Link::new(&file, "");
    let mut receiver = listening(link.receiver(""));
    send_strays(link.port, 5, 1000..1600, 1);
    // Wait for the SSRC limit warning. Until then the receiving thread is busy creating a jitter
    // buffer for each new SSRC.
    receiver.wait_until(|receiver| !receiver.messages.warnings.is_empty());
    link.play();
    let receiver = receiver.succeed();
    assert!(
        groups(&joined(&receiver.out())) == groups(&file),
        "{:?}",
        receiver.element("src").property::<gst::Structure>("stats")
    );
    assert_message_contains(&receiver.messages.warnings, &["limit of 256 SSRCs"]);
}

#[test]
fn a_silent_sender_is_replaced_and_can_come_back() {
    let sdp = Link::new(&sample("four-tiles.v3c"), "port=9").sdp();
    let port = free_port();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let session_part = sdp.split("a=group").next().unwrap();
    let atlas = sdp
        .split("m=")
        .nth(1)
        .unwrap()
        .replace(" 9 ", &format!(" {port} "));
    let receiver = TestPipeline::new("rtpv3csrc name=src latency=20 ! fakesink name=out");
    receiver
        .element("src")
        .set_property("sdp", format!("{session_part}m={atlas}"));
    let mut receiver = listening(receiver);
    let input = children(&receiver.element("src"), "rtpv3cdepay")[0]
        .static_pad("sink")
        .unwrap();
    let ssrcs = Arc::clone(&seen);
    input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        ssrcs
            .lock()
            .unwrap()
            .push(Packet::of(info.buffer().unwrap()).ssrc);
        gst::PadProbeReturn::Ok
    });
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut next = [0u16; 3];
    for ssrc in [1, 2, 1] {
        receiver.wait_until(|_| {
            let seq = &mut next[ssrc as usize];
            let packet = Packet {
                ssrc,
                seq: *seq,
                ..Packet::new(0, true, "4801")
            };
            socket
                .send_to(&packet.bytes(), ("127.0.0.1", port))
                .unwrap();
            *seq += 1;
            seen.lock().unwrap().last() == Some(&ssrc)
        });
    }
    seen.lock().unwrap().dedup();
    assert_eq!(*seen.lock().unwrap(), [1, 2, 1]);
}

#[test]
fn departed_senders_do_not_count_against_the_ssrc_limit() {
    let port = free_port();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let receiver = TestPipeline::new("rtpv3csrc name=src latency=0 timeout=0 ! fakesink name=out");
    let src = receiver.element("src");
    src.set_property(
        "sdp",
        format!(
            "c=IN IP4 127.0.0.1\nm=application {port} RTP/AVP 96\na=rtpmap:96 v3c/90000\na=rtcp-mux\nm=application {port} RTP/AVP 97\na=rtpmap:97 bmesh/90000\na=rtcp-mux"
        ),
    );
    let mut receiver = listening(receiver);
    let newest = Arc::new(Mutex::new(0));
    let seen = Arc::clone(&newest);
    src.property::<gst::Element>("rtpbin")
        .connect("new-jitterbuffer", false, move |arguments| {
            *seen.lock().unwrap() = arguments[3].get::<u32>().unwrap();
            None
        });
    // This sender never sends a BYE, which keeps the session from ending.
    socket
        .send_to(
            &Packet {
                payload_type: 97,
                ssrc: 1000,
                ..Packet::new(0, true, "4801")
            }
            .bytes(),
            ("127.0.0.1", port),
        )
        .unwrap();
    for ssrc in 1..=600 {
        for packet in [
            Packet {
                ssrc,
                ..Packet::new(0, true, "4801")
            }
            .bytes(),
            hex(&format!("80C90001 {ssrc:08X} 81CB0001 {ssrc:08X}")),
        ] {
            socket.send_to(&packet, ("127.0.0.1", port)).unwrap();
        }
        receiver.wait_until(|_| *newest.lock().unwrap() == ssrc);
    }
    receiver.wait_until(|_| children(&src, "rtpjitterbuffer").len() <= 3);
    assert!(
        receiver
            .messages
            .warnings
            .iter()
            .all(|text| !text.contains("SSRC")),
        "{:?}",
        receiver.messages
    );
}
