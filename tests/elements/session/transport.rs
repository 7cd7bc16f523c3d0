// SPDX-License-Identifier: MPL-2.0

//! Tests of the UDP ports, SDP answer handling and output timing of `rtpv3csink` and `rtpv3csrc`.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rtppro_test_support::data::case;
use rtppro_test_support::session::*;
use rtppro_test_support::*;

use crate::common::limits::{rerun, resident_kib};

fn socket(port: u16) -> UdpSocket {
    let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    socket
}

fn next(socket: &UdpSocket) -> Vec<u8> {
    let mut data = [0; 2000];
    let len = socket.recv(&mut data).unwrap();
    data[..len].to_vec()
}

#[test]
fn output_is_stamped_with_running_time_and_comes_within_the_reported_latency() {
    let mut link = Link::new(&looped("point-cloud.v3c", 15), "");
    let receiver = link.receiver("");
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let src = receiver.element("src");
    let seen = Arc::clone(&arrivals);
    src.src_pads()[0].add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
        let now = pad
            .parent_element()
            .unwrap()
            .current_running_time()
            .unwrap();
        let mut query = gst::query::Latency::new();
        assert!(pad.query(&mut query) && query.result().0);
        seen.lock()
            .unwrap()
            .push((info.buffer().unwrap().pts().unwrap(), now, query.result().1));
        gst::PadProbeReturn::Ok
    });
    let receiver = listening(receiver);
    let started = src.current_running_time().unwrap();
    let receiver = link.run(receiver);
    let segments = receiver
        .track("out")
        .events
        .into_iter()
        .filter_map(|event| match event.view() {
            gst::EventView::Segment(event) => event
                .segment()
                .downcast_ref::<ClockTime>()?
                .to_running_time(started),
            _ => None,
        });
    assert_eq!(Vec::from_iter(segments), [started]);
    let arrivals = arrivals.lock().unwrap();
    // Each output PTS must lie between the start of the sender (with one frame of tolerance) and
    // the running time at which the buffer is pushed.
    assert!(
        arrivals
            .iter()
            .all(|&(pts, now, _)| started <= pts + FRAME && pts <= now),
        "{started} {arrivals:?}"
    );
    assert!(
        arrivals
            .iter()
            .all(|&(_, _, latency)| (280..2000).contains(&latency.mseconds())),
        "{arrivals:?}"
    );
    let on_time = arrivals
        .iter()
        .filter(|&&(pts, now, latency)| now <= pts + latency)
        .count();
    assert!(on_time > arrivals.len() / 2, "{arrivals:?}");
}

/// Starts a receiver for `sdp` whose `appsink` is never read, so that downstream blocks.
fn blocked_receiver(sdp: &str) -> TestPipeline {
    let receiver = TestPipeline::new(
        "rtpv3csrc name=src ! appsink max-buffers=1 sync=false wait-on-eos=false",
    );
    receiver.element("src").set_property("sdp", sdp);
    listening(receiver)
}

#[test]
fn a_blocked_consumer_causes_a_warning_and_bounded_memory_use() {
    if rerun("", &[("MALLOC_ARENA_MAX", "1")]).is_some() {
        return;
    }
    let mut link = Link::new(
        &looped("point-cloud.v3c", 2000),
        "framerate=200/1 mtu=100 circuit-breaker=off",
    );
    let mut receiver = blocked_receiver(&link.sdp());
    link.play();
    receiver.wait_until(|receiver| {
        receiver
            .messages
            .warnings
            .iter()
            .any(|text| text.contains("limit of 32 MiB"))
    });
    // Wait until the packet count has doubled. If the receiver kept these packets, they would take
    // another 32 MiB.
    let sink = link.sender.element("sink");
    let packets = stat(&sink, "packets");
    let before = resident_kib();
    receiver.wait_until(|_| stat(&sink, "packets") >= 2 * packets);
    let after = resident_kib();
    assert!(after < before + 12_000, "{before} KiB, then {after} KiB");
}

#[test]
fn a_receiver_stops_while_its_consumer_is_blocked_and_a_format_is_unused() {
    let mut link = Link::new(&looped("point-cloud.v3c", 3), "retransmission=false");
    let mut receiver = blocked_receiver(&link.sdp().replace(
        "RTP/AVPF 98\r\n",
        "RTP/AVPF 98 120\r\na=rtpmap:120 H264/90000\r\n",
    ));
    link.play();
    let unused = children(&receiver.element("src"), "rtph264depay").remove(0);
    receiver.wait_until(|_| {
        unused.src_pads()[0]
            .pad_flags()
            .contains(gst::PadFlags::EOS)
    });
    receiver.pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn the_sink_obeys_the_answer() {
    let mut link = Link::new(
        &looped("four-tiles.v3c", 5),
        "regions=[region_id=0,position_x=0,position_y=0,position_z=0,size_x=1,size_y=1,size_z=1]",
    );
    let port = free_port();
    assert!(link.sdp().contains("a=extmap:9 "));
    let refused = |mid| format!("m=video 0 RTP/AVPF 96\na=mid:{mid}\n");
    let answer = format!(
        "v=0\nc=IN IP4 127.0.0.1\na=group:V3C 1 3\nm=application {port} RTP/AVPF 120\na=rtpmap:120 v3c/90000\na=mid:1\na=recvonly\na=rtcp:{}\n{}\
         m=video {} RTP/AVPF 98\na=rtpmap:98 H265/90000\na=mid:3\na=recvonly\n{}{}",
        port + 7,
        refused(2),
        port + 2,
        refused(4),
        refused(5).replace("video", "application")
    );
    let [atlas, reports, video] = [port, port + 7, port + 2].map(socket);
    let offered = Vec::from_iter((link.port..link.port + 10).map(socket));
    link.sender.element("sink").set_property("answer", answer);
    link.play();
    let first = Packet::parse(&next(&atlas));
    assert_eq!(
        (
            first.payload_type,
            first.dressed,
            Packet::parse(&next(&video)).payload_type
        ),
        (120, false, 98)
    );
    assert!(is_rtcp(&next(&reports)));
    link.sender.wait_until(|sender| sender.messages.eos);
    for socket in offered {
        socket.set_nonblocking(true).unwrap();
        assert!(socket.recv(&mut [0; 2000]).is_err());
    }
    assert_eq!(
        link.sender
            .element("sink")
            .property::<gst::Structure>("stats")
            .get::<gst::Array>("streams")
            .unwrap()
            .len(),
        2
    );

    let mut link = Link::new(&sample("four-tiles.v3c"), "");
    link.sdp();
    link.sender
        .element("sink")
        .set_property("answer", "v=0\nm=video x");
    assert_message_contains(
        &link.sender.play().finish().messages.errors,
        &["answer", "line 2"],
    );
}

#[test]
fn media_lines_that_the_answer_rejects_are_not_treated_as_loss() {
    let file = looped("four-tiles.v3c", 3);
    let mut link = Link::new(&file, "");
    let sdp = link
        .sdp()
        .replace(&format!("video {}", link.port + 6), "video 0");
    link.sender
        .element("sink")
        .set_property("answer", sdp.replace("sendonly", "recvonly"));
    let receiver = TestPipeline::new("rtpv3csrc name=src ! fakesink name=out");
    receiver.element("src").set_property("sdp", sdp);
    let receiver = link.run(receiver);
    let mut expected = groups(&file);
    for group in &mut expected {
        group.retain(|header, _| header >> 27 != 4);
    }
    assert!(groups(&joined(&receiver.out())) == expected);
    assert_eq!(receiver.messages.warnings, [""; 0]);
}

#[test]
fn the_receiver_takes_rtcp_where_the_sdp_says_and_names_ports_that_clash() {
    let port = free_port();
    let sender = socket(0);
    let receiver = TestPipeline::new("rtpv3csrc name=src ! fakesink name=out");
    let sdp = format!(
        "c=IN IP4 127.0.0.1\nm=application {port} RTP/AVP 96\na=rtpmap:96 v3c/90000\na=rtcp:{}\na=extmap:4096 urn:example",
        port + 9
    );
    receiver.element("src").set_property("sdp", sdp);
    let _taken = socket(port + 1);
    let _receiver = listening(receiver);
    sender
        .send_to(&replay::sender_report(7, 0), ("127.0.0.1", port + 9))
        .unwrap();
    assert_eq!(sender.recv_from(&mut [0; 2000]).unwrap().1.port(), port + 9);

    let receiver = TestPipeline::new("rtpv3csrc name=src ! fakesink name=out");
    receiver.element("src").set_property(
        "sdp",
        String::from_utf8(case("adjacent-ports.sdp")).unwrap(),
    );
    assert_message_contains(
        &receiver.play().finish().messages.errors,
        &["Line 8 ", "22891", "a=rtcp-mux"],
    );
}

#[test]
fn in_multicast_the_sink_receives_rtcp_sent_to_the_group() {
    let group = Ipv4Addr::new(239, 255, 77, 2);
    let mut link = Link::new(
        &looped("four-tiles.v3c", 2000),
        &format!("host={group} multicast-iface=lo ttl-mc=0"),
    );
    assert!(!link.sdp().contains("rtx"));
    link.play();
    let sink = link.sender.element("sink");
    link.sender.wait_until(|_| {
        sink.property::<gst::Structure>("stats")
            .get::<u64>("packets")
            .is_ok_and(|count| count > 9)
    });
    let atlas = children(&sink, "rtpv3cpay")[0]
        .property::<gst::Structure>("stats")
        .get::<u32>("ssrc")
        .unwrap();
    let member = TestPipeline::start(&format!(
        "appsrc name=in ! udpsink host={group} port={} multicast-iface=lo ttl-mc=0 sync=false",
        link.port + 1
    ));
    link.sender.wait_until(|_| {
        let report = hex(&format!(
            "81C90007 00000007 {atlas:08X} 0000002A 00000000 00000000 00000000 00000000"
        ));
        member
            .element("in")
            .emit_by_name::<gst::FlowReturn>("push-buffer", &[&gst::Buffer::from_mut_slice(report)])
            .into_result()
            .unwrap();
        stat(&sink, "packets-lost") == 42
    });
}
