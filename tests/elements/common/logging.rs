// SPDX-License-Identifier: MPL-2.0

//! The debug log tells which sockets were opened, which SSRC was accepted, and why a frame was dropped.

use std::sync::{Arc, Mutex};

use rtppro_test_support::session::{Link, is_rtcp, looped, on_sockets};
use rtppro_test_support::*;

use super::limits::rerun;

/// Runs `work` in a process of its own with `GST_DEBUG` set to `setting`. Returns the lines of the
/// log as "category: message", or `None` in the parent process.
fn log_of(setting: &str, work: impl FnOnce()) -> Option<Vec<String>> {
    if rerun("", &[("GST_DEBUG", setting)]).is_some() {
        return None;
    }
    init();
    let lines = Arc::new(Mutex::new(Vec::new()));
    let written = Arc::clone(&lines);
    gst::log::remove_default_log_function();
    gst::log::add_log_function(move |category, _, _, _, _, _, message| {
        let line = format!("{}: {}", category.name(), message.get().unwrap());
        written.lock().unwrap().push(line);
    });
    work();
    Some(lines.lock().unwrap().clone())
}

#[track_caller]
fn assert_logged_once(lines: &[String], expected: &[&str]) {
    for start in expected {
        let count = lines.iter().filter(|line| line.starts_with(start)).count();
        assert_eq!(count, 1, "{start}\n{}", lines.join("\n"));
    }
}

/// Three APV frames at 25 frames per second, without the second packet of the second frame.
fn packets_with_a_loss() -> (Vec<Packet>, u16) {
    let frames = frames(&apv::stream(3, &[5000]));
    let payloader = "rtpapvpay ssrc=7 seqnum-offset=0 timestamp-offset=0";
    let mut packets = pay(payloader, &frames);
    let second_frame = packets.iter().position(|packet| packet.timestamp == 3600);
    let lost = packets.remove(second_frame.unwrap() + 1);
    (packets, lost.seq)
}

fn assert_depayloader_logs_to(setting: &str, category: &str) {
    let mut lost = 0;
    let Some(lines) = log_of(setting, || {
        let packets;
        (packets, lost) = packets_with_a_loss();
        assert_eq!(depay("rtpapvdepay", &packets).len(), 2);
    }) else {
        return;
    };
    let expected = [
        format!("{category}: Accepted SSRC 0x00000007"),
        format!(
            "{category}: Lost 1 packets before sequence number {}",
            lost + 1
        ),
        format!("{category}: Dropped the frame with RTP timestamp 3600: packets are missing"),
    ];
    assert_logged_once(&lines, &expected.each_ref().map(String::as_str));
    let drops = lines
        .iter()
        .filter(|line| line.contains("Dropped the frame"));
    assert_eq!(drops.count(), 1);
}

#[test]
fn a_depayloader_logs_to_its_own_category() {
    assert_depayloader_logs_to("rtp*:5", "rtpapvdepay");
}

#[test]
fn the_plugins_category_shows_the_lines_of_every_element() {
    assert_depayloader_logs_to("rtppro:5", "rtppro");
}

#[test]
fn higher_levels_log_each_frame_and_each_packet() {
    let mut sent = 0;
    let Some(lines) = log_of("rtpapvpay:6,rtpapvdepay:7", || {
        let (packets, _) = packets_with_a_loss();
        sent = packets.len();
        depay("rtpapvdepay", &packets);
    }) else {
        return;
    };
    let count = |start: &str| lines.iter().filter(|line| line.starts_with(start)).count();
    assert_eq!(count("rtpapvpay: Payloading"), 3);
    assert_eq!(count("rtpapvdepay: Packet"), sent);
    assert_eq!(count("rtpapvdepay: Pushing"), 2);
}

#[test]
fn every_element_has_a_category_with_its_name() {
    init();
    let features = gst::Registry::get().features_by_plugin("rtppro");
    let elements = features
        .iter()
        .filter(|feature| feature.is::<gst::ElementFactory>());
    let names = Vec::from_iter(elements.map(|element| element.name()));
    assert!(names.len() > 30);
    for name in names {
        assert!(gst::DebugCategory::get(&name).is_some(), "{name}");
    }
}

#[test]
fn the_link_source_logs_its_socket_its_sender_and_each_dropped_frame() {
    let port = free_port();
    let Some(lines) = log_of("rtp*:5", || {
        let mut receiver = TestPipeline::new("rtpprosrc name=src ! fakesink name=out");
        let src = receiver.element("src");
        src.set_property("sdp", link::sdp("APV", &[port]));
        receiver = receiver.play();
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        for packet in packets_with_a_loss().0 {
            socket
                .send_to(&packet.bytes(), ("127.0.0.1", port))
                .unwrap();
        }
        receiver.wait_until(|_| session::stat(&src, "frames-out") == 2);
    }) else {
        return;
    };
    assert_logged_once(
        &lines,
        &[
            &format!("rtpprosrc: Listening on 127.0.0.1:{port} for RTP"),
            "rtpprosrc: Accepted SSRC 0x00000007 on path 0",
            "rtpprosrc: Lost 1 packets",
            "rtpprosrc: Dropped the frame with RTP timestamp 3600: packets are missing",
        ],
    );
}

#[test]
fn the_category_of_the_v3c_source_shows_the_decisions_of_its_children() {
    let mut port = 0;
    let Some(lines) = log_of("rtpv3csrc:5", || {
        let file = looped("four-tiles.v3c", 2);
        let mut link = Link::new(&file, "bundle=true retransmission=false");
        port = link.port;
        let receiver = link.receiver("");
        // The second packet of the geometry video is lost, which is in the first group of frames.
        let count = Mutex::new(0);
        on_sockets(&receiver.element("src"), move |packet| {
            let is_geometry = !is_rtcp(packet) && packet[1] & 127 == 98;
            let count = &mut *count.lock().unwrap();
            *count += u32::from(is_geometry);
            !(is_geometry && *count == 2)
        });
        link.run(receiver);
    }) else {
        return;
    };
    assert_logged_once(
        &lines,
        &[
            &format!("rtpv3csrc: Listening on port {port} of 127.0.0.1"),
            "rtpv3csrc: Lost 1 packets of SSRC",
        ],
    );
    let count = |words: &str| lines.iter().filter(|line| line.contains(words)).count();
    assert_eq!(count(" for stream "), 5);
    assert_eq!(
        count("random access point or parameter sets; writing 0 of"),
        1
    );
    assert_eq!(count("it is whole"), 3);
}

#[test]
fn the_v3c_source_logs_a_payload_type_that_its_sdp_lacks() {
    let Some(lines) = log_of("rtpv3csrc:5", || {
        let mut link = Link::new(&sample("four-tiles.v3c"), "");
        let receiver = session::listening(link.receiver("timeout=2000"));
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        for seq in 0..3 {
            let packet = Packet {
                payload_type: 5,
                ssrc: 7,
                seq,
                ..Packet::new(0, true, "4801")
            };
            socket
                .send_to(&packet.bytes(), ("127.0.0.1", link.port))
                .unwrap();
        }
        receiver.finish();
    }) else {
        return;
    };
    assert_logged_once(
        &lines,
        &["rtpv3csrc: SSRC 0x00000007 sends the payload type 5,"],
    );
}
