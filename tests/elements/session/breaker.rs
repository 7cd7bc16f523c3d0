// SPDX-License-Identifier: MPL-2.0

//! Tests of the RFC 8083 circuit breakers. Each rule is tested on a test clock, and the media
//! timeout is also tested over loopback UDP.

use std::net::UdpSocket;

use rtppro_test_support::session::*;
use rtppro_test_support::*;

const SSRC: u32 = 0x0a0b_0c0d;

/// An `rtpcircuitbreaker` upstream of an `rtpsession`. The session runs on a test clock and sends
/// no RTCP by itself, so the test controls every report.
struct BreakerHarness {
    rig: ElementHarness,
    clock: gst_check::TestClock,
    session: glib::Object,
    seq: u16,
}

impl BreakerHarness {
    fn new(mode: &str) -> Self {
        init();
        let bin = gst::Bin::new();
        let [breaker, session] = [&format!("rtpcircuitbreaker mode={mode}"), "rtpsession"]
            .map(|description| gst::parse::launch(description).unwrap());
        bin.add_many([&breaker, &session]).unwrap();
        breaker
            .link_pads(None, &session, Some("send_rtp_sink"))
            .unwrap();
        for (name, pad) in [
            ("sink", breaker.static_pad("sink")),
            ("src", session.static_pad("send_rtp_src")),
        ] {
            bin.add_pad(
                &gst::GhostPad::builder_with_target(&pad.unwrap())
                    .unwrap()
                    .name(name)
                    .build(),
            )
            .unwrap();
        }
        let rig = ElementHarness::around(
            bin.upcast(),
            "sink",
            "application/x-rtp,clock-rate=90000,payload=96"
                .parse()
                .unwrap(),
        );
        Self {
            clock: rig.harness.testclock().unwrap(),
            rig,
            session: session.property("internal-session"),
            seq: 0,
        }
    }

    fn now(&self) -> u64 {
        self.clock.time().mseconds()
    }

    /// Sends `per_second` packets of 1000 bytes per second for `milliseconds` of clock time.
    /// Returns whether the circuit breaker passed all of them.
    fn send(&mut self, milliseconds: u64, per_second: u64) -> bool {
        (0..milliseconds * per_second / 1000).all(|_| {
            self.clock.advance_time((1_000_000_000 / per_second) as i64);
            self.seq += 1;
            let packet = Packet {
                ssrc: SSRC,
                seq: self.seq,
                payload: vec![0; 988],
                ..Packet::new(0, false, "")
            };
            !self.rig.push([packet.buffer()]).is_empty()
        })
    }

    /// Simulates a sender report and the receiver report that refers to it. The receiver report has
    /// a DLSR of 500 ms and implies a round-trip time of `round_trip` milliseconds. RTP packets are
    /// sent in between.
    fn report(&mut self, lost: u8, highest: u16, round_trip: u64, per_second: u64) {
        let stamp = self.now() as u32;
        let sent = gst::Buffer::from_slice(hex(&format!(
            "80C80006 {SSRC:08X} 0000{stamp:08X}0000 00000000 00000000 00000000"
        )));
        self.session
            .emit_by_name::<bool>("on-sending-rtcp", &[&sent, &false]);
        self.send(round_trip + 500, per_second);
        let block =
            format!("{SSRC:08X} {lost:02X}000000 {highest:08X} 00000000 {stamp:08X} 00008000");
        self.receive(&format!("81C90007 00000007 {block}"));
    }

    fn receive(&self, packet: &str) {
        self.session.emit_by_name::<()>(
            "on-receiving-rtcp",
            &[&gst::Buffer::from_slice(hex(packet))],
        );
    }

    fn errors(&mut self) -> Vec<String> {
        self.rig.messages().errors.clone()
    }
}

#[test]
fn the_rtcp_timeout_trips_after_three_intervals_of_five_seconds() {
    let mut strict = BreakerHarness::new("strict");
    assert!(strict.send(15_000, 10) && !strict.send(100, 10));
    assert_message_contains(&strict.errors(), &["RTCP timeout"]);
    assert!(BreakerHarness::new("off").send(60_000, 10));

    let mut auto = BreakerHarness::new("auto");
    assert!(auto.send(60_000, 10));
    auto.report(0, 1, 100, 10);
    assert!(auto.send(14_900, 10) && !auto.send(100, 10));

    // A receiver that gets no RTP packets sends receiver reports without report blocks. These do
    // not prevent the timeout.
    let mut unreached = BreakerHarness::new("auto");
    unreached.send(1000, 10);
    unreached.receive("80C90001 00000007");
    assert!(unreached.send(14_900, 10) && !unreached.send(100, 10));

    let mut left = BreakerHarness::new("auto");
    left.send(1000, 10);
    left.report(0, 1, 100, 10);
    left.receive("81CB0001 00000007");
    assert!(left.send(60_000, 10));
}

#[test]
fn the_media_timeout_trips_at_the_fifth_report_without_progress() {
    let mut bench = BreakerHarness::new("strict");
    for highest in [5, 5, 5, 5, 5, 6, 6, 6, 6, 6] {
        assert!(bench.send(4400, 10));
        bench.report(0, highest, 100, 10);
    }
    assert_eq!(bench.errors(), [""; 0]);
    bench.send(4400, 10);
    bench.report(0, 6, 100, 10);
    assert_message_contains(&bench.errors(), &["media timeout", "5 reports"]);
    assert!(!bench.send(100, 10));
}

#[test]
fn a_reported_sequence_number_ahead_of_the_sender_is_not_a_media_timeout() {
    // The receiver has seen a packet whose sequence number is 512 too high. The sender sends 50
    // packets between reports, so it reaches that sequence number 11 reports later.
    let mut bench = BreakerHarness::new("strict");
    for highest in [50].into_iter().chain([612; 15]) {
        assert!(bench.send(4400, 10));
        bench.report(0, highest, 100, 10);
    }
    assert_eq!(bench.errors(), [""; 0]);
    // Once the sender has passed that sequence number, an unchanged report does mean that no
    // packets arrive.
    bench.send(4400, 10);
    bench.report(0, 612, 100, 10);
    assert_message_contains(&bench.errors(), &["media timeout", "5 reports"]);
}

#[test]
fn frequent_reports_after_infrequent_ones_do_not_shorten_the_media_timeout() {
    let mut bench = BreakerHarness::new("strict");
    for highest in 0..15 {
        bench.report(0, highest, 500, 100);
    }
    let mut stalls_for = |milliseconds: u64| {
        (0..milliseconds / 40).all(|_| {
            bench.receive(&format!(
                "81C90007 00000007 {SSRC:08X} 00000000 0000000E 00000000 00000000 00000000"
            ));
            bench.send(40, 100)
        })
    };
    assert!(stalls_for(4900) && !stalls_for(400));
}

#[test]
fn the_congestion_breaker_trips_above_ten_times_the_tcp_throughput() {
    // With a loss fraction of 96/256 and a round-trip time of 200 ms, the TCP throughput is 1000 /
    // (0.2 * sqrt(2 * 0.375 / 3)) = 10,000 bytes per second.
    for (per_second, lost, trips) in [(90, 96, false), (110, 96, true), (500, 0, false)] {
        let mut bench = BreakerHarness::new("strict");
        for count in 1..=4 {
            assert_eq!(bench.errors(), [""; 0], "it needs three intervals");
            bench.send(4300, per_second);
            bench.report(lost, count, 200, per_second);
        }
        assert_eq!(
            bench
                .errors()
                .iter()
                .any(|error| error.contains("congestion") && error.contains("38 % loss")),
            trips,
            "{per_second}"
        );
    }
}

#[test]
fn one_burst_of_loss_is_not_congestion() {
    for (losses, trips) in [([0, 250, 0, 0, 0], false), ([0, 250, 250, 0, 0], true)] {
        let mut bench = BreakerHarness::new("strict");
        for (lost, highest) in losses.into_iter().zip(1..) {
            bench.send(4300, 500);
            bench.report(lost, highest, 200, 500);
        }
        let errors = bench.errors();
        let has_tripped = errors.iter().any(|error| error.contains("congestion"));
        assert_eq!(has_tripped, trips, "{losses:?}");
    }
}

#[test]
fn a_sink_stops_when_its_receiver_reports_that_nothing_arrives() {
    let mut link = Link::new(&looped("four-tiles.v3c", 1000), "bundle=true");
    let socket = UdpSocket::bind(("127.0.0.1", link.port)).unwrap();
    socket
        .set_read_timeout(Some(std::time::Duration::from_secs(30)))
        .unwrap();
    link.play();
    let mut data = [0; 2000];
    let (_, sender) = socket.recv_from(&mut data).unwrap();
    let ssrc = if is_rtcp(&data) {
        be(&data[4..8])
    } else {
        be(&data[8..12])
    };
    link.sender.wait_until(|running| {
        socket
            .send_to(
                &hex(&format!(
                    "81C90007 00000007 {ssrc:08X} 00000000 00000001 00000000 00000000 00000000"
                )),
                sender,
            )
            .unwrap();
        std::thread::sleep(std::time::Duration::from_millis(250));
        !running.messages.errors.is_empty()
    });
    assert_message_contains(
        &link.sender.messages.errors,
        &["circuit breaker", "media timeout"],
    );
    let mut sender = link.sender;
    let demuxer = children(&sender.element("sink"), "v3cdemux").remove(0);
    let has_ended = || {
        demuxer.sink_pads()[0]
            .pad_flags()
            .contains(gst::PadFlags::EOS)
    };
    for _ in 0..2000 {
        if !has_ended() {
            sender.wait_until(|_| true);
        }
    }
    assert!(has_ended());
    sender.wait_until(|_| true);
    assert_eq!(sender.messages.warnings, [""; 0]);
}

#[test]
fn reduced_size_feedback_prevents_the_rtcp_timeout() {
    for (feedback, goes_on) in [
        ("81CE0002 00000007 0A0B0C0D", true),
        ("81CD0003 00000007 0A0B0C0D 00010000", true),
        ("81CE0002 00000007 00000009", false),
    ] {
        let mut bench = BreakerHarness::new("strict");
        let survives = (0..8).all(|_| {
            bench.receive(feedback);
            bench.send(5000, 10)
        });
        assert_eq!(survives, goes_on, "{feedback}");
    }
}
