// SPDX-License-Identifier: MPL-2.0

//! Interoperability of `rtpprosink` and `rtpprosrc` with standard GStreamer RTP elements, and tests
//! of the sink's circuit breaker.

use std::net::UdpSocket;
use std::time::Duration;

use rtppro_test_support::data::Scratch;
use rtppro_test_support::link::{TestStream, receiver, sdp};
use rtppro_test_support::relay::Relay;
use rtppro_test_support::session::{is_rtcp, stat};
use rtppro_test_support::*;

fn prefix(film: &TestStream) -> &'static str {
    if film.encoding == "APV" {
        "rtpapv"
    } else {
        "rtpvc2hq"
    }
}

/// Returns the statistics of the remote source in session 0 of `rtpbin`.
fn remote_source(rtpbin: &gst::Element) -> Option<gst::Structure> {
    let session = rtpbin.emit_by_name::<glib::Object>("get-internal-session", &[&0u32]);
    let sources: glib::ValueArray = session
        .property::<gst::Structure>("stats")
        .get("source-stats")
        .unwrap();
    sources
        .iter()
        .map(|source| source.get::<gst::Structure>().unwrap())
        .find(|source| source.get("internal") == Ok(false))
}

#[test]
fn sdpdemux_plays_the_sinks_sdp() {
    for film in [TestStream::apv(30), TestStream::vc2(10)] {
        let scratch = Scratch::new();
        let port = free_port();
        let file = scratch.path("s.sdp");
        let mut sender = TestPipeline::new(&format!(
            "{} ! rtpprosink port={port} sdp-location={file}",
            film.source
        ));
        sender.pipeline.set_state(gst::State::Paused).unwrap();
        sender.wait_until(|_| std::fs::exists(&file).unwrap());
        let mut receiver = TestPipeline::start(&format!(
            "filesrc location={file} ! sdpdemux name=demux timeout=0 latency=1000 ! {}depay ! fakesink name=out async=false",
            prefix(&film)
        ));
        receiver.wait_until(|this| {
            let sources = session::children(&this.element("demux"), "udpsrc");
            sources.len() == 2
                && sources
                    .iter()
                    .all(|source| source.current_state() >= gst::State::Paused)
        });
        sender.play().succeed();
        let count = if film.encoding == "APV" { 30 } else { 10 };
        receiver.wait_until(|this| this.out().len() >= count);
        film.assert_is(&joined(&receiver.out()));
    }
}

#[test]
fn an_rtpbin_and_the_sink_exchange_rtcp_reports() {
    let film = TestStream::apv(3000);
    let port = free_port();
    let mut receiver = TestPipeline::start(&format!(
        "rtpbin name=r udpsrc address=127.0.0.1 port={} caps=\"{}\" ! r.recv_rtp_sink_0 r. ! rtpapvdepay ! fakesink name=out async=false \
         udpsrc address=127.0.0.1 port={} ! r.recv_rtcp_sink_0 r.send_rtcp_src_0 ! udpsink host=127.0.0.1 port={} sync=false async=false",
        port + 2,
        harness::input_caps("rtpapvdepay"),
        port + 3,
        port + 5
    ));
    let mut count = 0;
    let _relay = Relay::new(port, port + 2, 2, Duration::ZERO, move |packet| {
        count += 1;
        is_rtcp(packet) || !(30..40).contains(&count)
    });
    let mut sender = film.sender(&format!("port={port} bind-port={}", port + 4));
    sender.wait_until(|this| {
        stat(&this.element("sink"), "round-trip") > 0
            && stat(&this.element("sink"), "packets-lost") > 0
    });
    let source = remote_source(&receiver.element("r")).unwrap();
    let packets = source.get::<u32>("sr-packet-count").unwrap();
    let octets = source.get::<u32>("sr-octet-count").unwrap();
    assert!(
        packets > 0 && (1200..1388).contains(&(octets / packets)),
        "{source}"
    );
    let now = glib::real_time() as u64 / 1_000_000 + 2_208_988_800;
    assert!((source.get::<u64>("sr-ntptime").unwrap() >> 32).abs_diff(now & 0xffff_ffff) < 60);
    let (left, seen) = std::sync::mpsc::channel();
    receiver
        .element("r")
        .connect("on-bye-ssrc", false, move |_| left.send(()).ok().and(None));
    drop(sender);
    seen.recv_timeout(Duration::from_secs(60)).unwrap();
    receiver.wait_until(|this| !this.out().is_empty());
}

#[test]
fn the_source_takes_a_payloaders_packets_and_reports_to_its_rtpbin() {
    for film in [TestStream::apv(100), TestStream::vc2(25)] {
        let port = free_port();
        let mut receiver = receiver(&sdp(film.encoding, &[port]), "timeout=0");
        let mut sender = TestPipeline::new(&format!(
            "rtpbin name=r {} ! {}pay name=pay ! r.send_rtp_sink_0 r.send_rtp_src_0 ! udpsink host=127.0.0.1 port={port} \
             r.send_rtcp_src_0 ! udpsink name=reports host=127.0.0.1 port={} sync=false async=false close-socket=false \
             udpsrc name=replies address=127.0.0.1 port={} ! r.recv_rtcp_sink_0",
            film.source,
            prefix(&film),
            port + 1,
            port + 3
        ));
        // Hold back EOS so that the RTP session stays alive and keeps exchanging RTCP reports.
        link::withhold_eos(&sender.element("pay").static_pad("src").unwrap());
        let session = sender
            .element("r")
            .emit_by_name::<glib::Object>("get-internal-session", &[&0u32]);
        session.set_property("rtcp-min-interval", 100_000_000u64);
        sender
            .element("replies")
            .set_state(gst::State::Ready)
            .unwrap();
        sender.element("reports").set_property_from_value(
            "socket",
            &sender.element("replies").property_value("used-socket"),
        );
        sender = sender.play();
        receiver
            .wait_until(|this| this.out().len() == if film.encoding == "APV" { 100 } else { 25 });
        film.assert_is(&joined(&receiver.out()));
        let last = sender.element("pay").property::<u32>("seqnum");
        sender.wait_until(|this| {
            remote_source(&this.element("r")).is_some_and(|source| {
                source
                    .get::<u32>("rb-exthighestseq")
                    .is_ok_and(|highest| highest & 0xffff == last)
            })
        });
        let source = remote_source(&sender.element("r")).unwrap();
        assert_eq!(
            (source.get("rb-packetslost"), source.get("rb-fractionlost")),
            (Ok(0), Ok(0u32))
        );
    }
}

#[test]
fn the_circuit_breaker_stops_a_stream_that_does_not_arrive() {
    let film = TestStream::new("APV", apv::stream(6000, &[100]).concat());
    let port = free_port();
    let _receiver = receiver(&sdp("APV", &[port + 2]), "");
    let mut count = 0;
    let _relay = Relay::new(port, port + 2, 2, Duration::ZERO, move |packet| {
        count += 1;
        is_rtcp(packet) || count < 100
    });
    assert_message_contains(
        &film
            .sender(&format!("port={port}"))
            .finish()
            .messages
            .errors,
        &["circuit breaker", "media timeout"],
    );
}

#[test]
fn a_strict_sink_stops_without_reports_and_the_default_goes_on() {
    let film = TestStream::new("APV", apv::stream(1700, &[100]).concat());
    let port = free_port();
    let _silent = [port, port + 1].map(|port| UdpSocket::bind(("127.0.0.1", port)).unwrap());
    let lenient = film.sender(&format!("port={port}"));
    assert_message_contains(
        &film
            .sender(&format!("port={port} circuit-breaker=strict"))
            .finish()
            .messages
            .errors,
        &["RTCP timeout"],
    );
    lenient.succeed();
}
