// SPDX-License-Identifier: MPL-2.0

//! Tests of `rtpprosink` and `rtpprosrc` with each other, and of `rtpprosrc` with packets that the
//! test sends from its own socket.

use std::net::UdpSocket;
use std::time::Duration;

use rtppro_test_support::data::Scratch;
use rtppro_test_support::link::{TestStream, of_paths, receiver, sdp};
use rtppro_test_support::relay::Relay;
use rtppro_test_support::session::{is_rtcp, stat};
use rtppro_test_support::*;

fn packets_of(units: &[Vec<u8>], settings: &str) -> Vec<Packet> {
    pay(&format!("rtpapvpay {settings}"), &frames(units))
}

fn send(port: u16, packets: impl IntoIterator<Item = Vec<u8>>) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for packet in packets {
        socket.send_to(&packet, ("127.0.0.1", port)).unwrap();
    }
}

fn bye(ssrc: u32) -> Vec<u8> {
    hex(&format!("80C90001 {ssrc:08X} 81CB0001 {ssrc:08X}"))
}

#[test]
fn both_formats_round_trip_with_and_without_offload() {
    for film in [
        TestStream::apv(20),
        TestStream::vc2(5),
        TestStream::new("VC2", sample("fields.vc2")),
    ] {
        for (sends, receives) in [(true, true), (true, false), (false, true)] {
            let port = free_port();
            let receiver = receiver(
                &sdp(film.encoding, &[port]),
                &format!("offload={receives} latency=100"),
            );
            let sender = film
                .sender(&format!("port={port} offload={sends}"))
                .succeed();
            let receiver = receiver.succeed();
            film.assert_is(&joined(&receiver.out()));
            let sink = sender.element("sink");
            let src = receiver.element("src");
            assert_eq!(of_paths::<bool>(&sink, "offload"), [sends]);
            assert_eq!(
                (stat(&src, "packets"), stat(&src, "packets-lost")),
                (stat(&sink, "packets"), 0)
            );
            assert_eq!(
                stat(&sink, "padding-bytes") > 0,
                sends && film.encoding == "VC2"
            );
        }
    }
}

#[test]
fn the_sink_sends_the_same_packets_as_the_payloader() {
    let film = TestStream::apv(3);
    let port = free_port();
    for settings in [
        "mtu=1400",
        "mtu=500 mode=low-delay header-interval=2 marker=first",
    ] {
        let mut capture = TestPipeline::start(&format!(
            "udpsrc address=127.0.0.1 port={port} buffer-size=2000000 ! fakesink name=out"
        ));
        film.sender(&format!("port={port} pt=99 {settings}"))
            .succeed();
        let expected = packets_of(&apv::access_units(&film.data), settings);
        capture.wait_until(|this| this.out().len() == expected.len());
        let found: Vec<_> = capture.out().iter().map(Packet::of).collect();
        for (found, (expected, first)) in found
            .iter()
            .zip(expected.iter().zip([&found[0]].into_iter().cycle()))
        {
            assert_eq!(
                (&found.payload, found.marker, found.payload_type),
                (&expected.payload, expected.marker, 99)
            );
            // The sink sends 100 frames per second, but the expected packets were made at 25, so
            // their timestamps are four times as large.
            let ticks = found.timestamp.wrapping_sub(first.timestamp);
            assert_eq!(
                (found.seq.wrapping_sub(first.seq), ticks),
                (expected.seq, expected.timestamp / 4)
            );
        }
    }
}

#[test]
fn the_sdp_is_available_in_paused_and_follows_rfc_7104() {
    let film = TestStream::apv(2);
    let scratch = Scratch::new();
    let file = scratch.path("s.sdp");
    let port = free_port();
    let sender = TestPipeline::new(&format!(
        "{} ! rtpprosink name=sink port={port} second-host=127.0.0.2 sdp-location={file}",
        film.source
    ));
    sender.pipeline.set_state(gst::State::Paused).unwrap();
    sender
        .pipeline
        .state(ClockTime::from_seconds(60))
        .0
        .unwrap();
    let text = std::fs::read_to_string(file).unwrap();
    assert_eq!(text, sender.element("sink").property::<String>("sdp"));
    let line = |host, mid| {
        format!(
            "m=video {port} RTP/AVP 96\r\nc=IN IP4 {host}\r\na=rtpmap:96 APV/90000\r\na=fmtp:96 band-id=2;level-id=30;profile-id=33\r\na=framerate:100\r\na=mid:{mid}\r\n"
        )
    };
    let expected = format!(
        "a=group:DUP primary secondary\r\n{}{}",
        line("127.0.0.1", "primary"),
        line("127.0.0.2", "secondary")
    );
    assert!(text.ends_with(&expected), "{text}");
    assert_eq!(stat(&sender.element("sink"), "packets"), 0);

    let receiver = receiver(&text, "");
    sender.play().succeed();
    let receiver = receiver.succeed();
    film.assert_is(&joined(&receiver.out()));
    assert_eq!(
        receiver.track("out").caps[0].get("framerate"),
        Ok(gst::Fraction::new(100, 1))
    );
    assert_eq!(
        of_paths::<bool>(&receiver.element("src"), "up"),
        [true, true]
    );
}

#[test]
fn the_sink_paces_bounded_bursts_on_the_pipeline_clock() {
    init();
    let film = TestStream::apv(1);
    let port = free_port();
    let clock = gst_check::TestClock::new();
    let sender = TestPipeline::new(&format!(
        "{} ! rtpprosink name=sink port={port} max-burst=5600 pacing=0.5",
        film.source
    ));
    sender.pipeline.use_clock(Some(&clock));
    let sender = sender.play();
    let mut waits = Vec::new();
    while waits.len() < 5 {
        let id = clock.wait_for_next_pending_id();
        let sent = stat(&sender.element("sink"), "packets");
        waits.extend((sent > 0).then(|| (sent, id.time().useconds())));
        clock.crank();
    }
    // Each burst is four payloads of 1388 bytes. The frame is paced over 5 ms, so a burst is due in
    // proportion to the bytes already sent.
    let due = |bursts: u64| bursts * 4 * 1388 * 5000 / film.data.len() as u64;
    assert_eq!(
        waits,
        [1, 2, 3, 4, 5].map(|bursts| (4 * bursts, due(bursts)))
    );
}

#[test]
fn the_stream_continues_after_a_flushing_seek_that_follows_eos() {
    let film = TestStream::apv(10);
    let port = free_port();
    let mut receiver = receiver(&sdp("APV", &[port]), "timeout=0 latency=100");
    let mut sender = film.sender(&format!("port={port}")).succeed();
    receiver.wait_until(|this| this.out().len() == 10);
    sender.forget();
    sender
        .pipeline
        .seek_simple(gst::SeekFlags::FLUSH, ClockTime::ZERO)
        .unwrap();
    sender.succeed();
    receiver.wait_until(|this| this.out().len() == 20);
    assert!(joined(&receiver.out()) == film.data.repeat(2));
    assert!(milliseconds(&receiver.out()).is_sorted() && !receiver.messages.eos);
}

#[test]
fn times_are_running_time_and_the_latency_covers_a_frame() {
    let film = TestStream::vc2(12);
    let port = free_port();
    let receiver = receiver(
        &sdp("VC2", &[port]),
        "latency=300 ! fakesink name=out sync=true",
    );
    std::thread::sleep(Duration::from_millis(300));
    let before = receiver
        .pipeline
        .current_running_time()
        .map_or(0, ClockTime::mseconds);
    film.sender(&format!("port={port}")).succeed();
    let receiver = receiver.succeed();
    let times = milliseconds(&receiver.out());
    let after = receiver.pipeline.current_running_time().unwrap().mseconds();
    assert!(
        before <= times[0] + 1 && times[11] <= after && times.is_sorted(),
        "{before} {times:?} {after}"
    );
    let mut query = gst::query::Latency::new();
    assert!(receiver.element("src").query(&mut query));
    assert_eq!((query.result().0, query.result().1.mseconds()), (true, 340));
}

#[test]
fn packets_are_reordered_and_a_complete_frame_is_output_without_waiting() {
    let units = apv::stream(4, &[5000, 5000]);
    let port = free_port();
    let mut packets = packets_of(&units, "seqnum-offset=65530");
    let mut receiver = receiver(&sdp("APV", &[port]), "latency=10000");
    for chunk in packets[1..].chunks_mut(11) {
        chunk.reverse();
    }
    packets.swap(0, 3);
    packets.extend_from_within(..9);
    send(port, packets.iter().map(Packet::bytes));
    receiver.wait_until(|this| this.out().len() == 4);
    assert_eq!(each_bytes(&receiver.out()), units);
    assert!(receiver.pipeline.current_running_time().unwrap().seconds() < 10);
}

#[test]
fn loss_is_dropped_or_concealed_as_by_the_depayloader() {
    let units = apv::stream(5, &[3000, 3000, 3000]);
    let port = free_port();
    let mut packets = packets_of(&units, "mode=low-delay ssrc=7");
    packets.remove(22);
    for on_loss in ["drop", "conceal"] {
        let receiver = receiver(
            &sdp("APV", &[port]),
            &format!("latency=20 on-loss={on_loss}"),
        );
        send(port, packets.iter().map(Packet::bytes));
        send(port + 1, [bye(7)]);
        let receiver = receiver.succeed();
        let expected = depay(&format!("rtpapvdepay on-loss={on_loss}"), &packets);
        assert_eq!(each_bytes(&receiver.out()), each_bytes(&expected));
        assert_eq!(
            flagged(&receiver.out(), BufferFlags::CORRUPTED),
            flagged(&expected, BufferFlags::CORRUPTED)
        );
        assert_eq!(stat(&receiver.element("src"), "packets-lost"), 1);
    }
}

#[test]
fn stray_and_malformed_packets_are_counted_and_do_not_affect_the_stream() {
    let units = apv::stream(8, &[5000]);
    let port = free_port();
    let receiver = receiver(&sdp("APV", &[port]), "");
    let company = |packet: &Packet| {
        let strays = [
            Packet {
                ssrc: 1000 + u32::from(packet.seq),
                ..packet.clone()
            },
            Packet {
                payload_type: 97,
                ..packet.clone()
            },
            Packet {
                seq: packet.seq + 20_000,
                timestamp: 1 << 30,
                ..packet.clone()
            },
        ];
        [
            vec![
                Packet {
                    dressed: true,
                    ..packet.clone()
                }
                .bytes(),
                vec![0x80, 96, 0],
                hex("A060 0000 00000000 00000007 FF"),
            ],
            strays.iter().map(Packet::bytes).collect(),
        ]
        .concat()
    };
    let packets = packets_of(&units, "ssrc=7");
    send(
        port,
        packets[..31]
            .iter()
            .flat_map(company)
            .chain([packets[31].bytes()]),
    );
    send(port + 1, [bye(8), vec![0x80; 9], bye(7)]);
    let receiver = receiver.succeed();
    assert_eq!(each_bytes(&receiver.out()), units);
    let counts = ["packets-stray", "packets-malformed", "packets-lost"]
        .map(|name| stat(&receiver.element("src"), name));
    assert_eq!(counts, [3 * 31, 2 * 31, 0]);
}

#[test]
fn a_sender_that_restarts_without_a_bye_is_followed() {
    let units = apv::stream(6, &[5000]);
    let port = free_port();
    let mut receiver = receiver(&sdp("APV", &[port]), "latency=20");
    for (run, settings) in [
        "ssrc=1 seqnum-offset=9 timestamp-offset=0",
        "ssrc=2 seqnum-offset=3",
        "ssrc=2 seqnum-offset=40000 timestamp-offset=99999999",
    ]
    .iter()
    .enumerate()
    {
        send(port, packets_of(&units, settings).iter().map(Packet::bytes));
        receiver.wait_until(|this| this.out().len() == 6 * (run + 1));
    }
    assert!(
        joined(&receiver.out()) == units.concat().repeat(3)
            && milliseconds(&receiver.out()).is_sorted()
    );
}

#[test]
fn a_bye_from_a_new_sender_that_is_not_yet_active_ends_the_stream() {
    let units = apv::stream(6, &[5000]);
    let port = free_port();
    let receiver = receiver(&sdp("APV", &[port]), "");
    send(
        port,
        ["ssrc=1", "ssrc=2"]
            .iter()
            .flat_map(|ssrc| packets_of(&units, ssrc))
            .map(|packet| packet.bytes())
            .chain([bye(2)]),
    );
    assert!(joined(&receiver.succeed().out()) == units.concat().repeat(2));
}

/// Sends `film` over two redundant paths, each through a UDP relay. A relay drops an RTP packet if
/// `loses(path, packet_count)` returns true. Returns the finished receiver.
fn on_two_paths(film: &TestStream, latency: u32, loses: fn(usize, usize) -> bool) -> TestPipeline {
    let port = free_port();
    let receiver = receiver(
        &sdp(film.encoding, &[port + 8, port + 10]),
        &format!("latency={latency}"),
    );
    let _relays = [0, 1].map(|path| {
        let mut count = 0;
        let offset = 2 * path as u16;
        Relay::new(
            port + offset,
            port + 8 + offset,
            2,
            Duration::from_millis(20 * path as u64),
            move |packet| {
                count += usize::from(!is_rtcp(packet));
                is_rtcp(packet) || !loses(path, count)
            },
        )
    });
    film.sender(&format!("port={port} second-port={}", port + 2))
        .succeed();
    receiver.succeed()
}

#[test]
fn two_lossy_paths_together_deliver_the_whole_stream() {
    for film in [TestStream::apv(100), TestStream::vc2(30)] {
        let receiver = on_two_paths(&film, 1000, |path, count| count % 20 == 1 + 7 * path);
        film.assert_is(&joined(&receiver.out()));
        let (src, packets) = (
            receiver.element("src"),
            stat(&receiver.element("src"), "packets"),
        );
        assert_eq!(stat(&src, "packets-lost"), 0);
        assert!(
            of_paths::<u64>(&src, "packets-lost")
                .iter()
                .all(|lost| lost.abs_diff(packets / 20) <= 1)
        );
        assert_eq!(
            of_paths::<u64>(&src, "packets-used").iter().sum::<u64>(),
            packets
        );
    }
}

#[test]
fn an_outage_of_one_path_is_reported_and_loses_no_data() {
    let film = TestStream::apv(500);
    let receiver = on_two_paths(&film, 1000, |path, count| {
        path == 0 && (1000..9000).contains(&count)
    });
    film.assert_is(&joined(&receiver.out()));
    let told = receiver.messages.elements.iter().map(|told| {
        (
            told.get::<u32>("path").unwrap(),
            told.get::<bool>("up").unwrap(),
        )
    });
    assert_eq!(told.collect::<Vec<_>>(), [(0, false), (0, true)]);
    assert_eq!(
        of_paths::<u64>(&receiver.element("src"), "packets-lost"),
        [8000, 0]
    );
}

#[test]
fn a_small_socket_buffer_and_its_overruns_are_reported_once_with_the_remedy() {
    let film = TestStream::new("APV", apv::stream(150, &[100_000]).concat());
    let port = free_port();
    let receiver = receiver(
        &sdp("APV", &[port]),
        "buffer-size=4096 latency=10 offload=false",
    );
    film.sender(&format!("port={port} max-burst=20000"))
        .succeed();
    let receiver = receiver.succeed();
    for cause in [
        "grants a socket buffer of 4096 bytes",
        "has dropped packets",
    ] {
        let told = receiver
            .messages
            .warnings
            .iter()
            .filter(|text| text.contains(cause) && text.contains("net.core.rmem_max"));
        assert_eq!(told.count(), 1, "{:?}", receiver.messages);
    }
    assert!(of_paths::<u64>(&receiver.element("src"), "overruns")[0] > 0);
}

#[test]
fn the_frames_that_a_stalled_consumer_misses_are_counted() {
    let film = TestStream::apv(200);
    let port = free_port();
    let mut receiver = receiver(
        &sdp("APV", &[port]),
        "latency=10 ! identity name=stall ! fakesink name=out",
    );
    let pad = receiver.element("stall").static_pad("sink").unwrap();
    let block = pad.add_probe(
        gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER,
        |_, _| gst::PadProbeReturn::Ok,
    );
    film.sender(&format!("port={port}")).succeed();
    receiver.wait_until(|this| !this.messages.warnings.is_empty());
    pad.remove_probe(block.unwrap());
    let receiver = receiver.succeed();
    assert_message_contains(
        &receiver.messages.warnings,
        &["downstream takes them more slowly"],
    );
    let counts = ["frames-out", "frames-dropped"].map(|name| stat(&receiver.element("src"), name));
    assert!(
        counts[1] > 0 && counts == [receiver.out().len() as u64, 200 - counts[0]],
        "{counts:?}"
    );
}

#[test]
fn a_paused_source_drops_incoming_frames_and_resumes_with_ordered_timestamps() {
    let units = apv::stream(9, &[1000]);
    let port = free_port();
    let packets = packets_of(&units, "");
    let mut receiver = receiver(&sdp("APV", &[port]), "");
    for (step, state) in [gst::State::Playing, gst::State::Paused, gst::State::Playing]
        .into_iter()
        .enumerate()
    {
        receiver.pipeline.set_state(state).unwrap();
        send(port, packets[3 * step..][..3].iter().map(Packet::bytes));
        receiver.wait_until(|this| {
            stat(&this.element("src"), "packets") == 3 * step as u64 + 3
                && this.out().len() >= 3 * (1 + step / 2)
        });
    }
    assert_eq!(
        each_bytes(&receiver.out()),
        [&units[..3], &units[6..]].concat()
    );
    assert!(milliseconds(&receiver.out()).is_sorted());
}

#[test]
fn configuration_errors_name_their_cause() {
    let film = TestStream::apv(1);
    let port = free_port();
    let scratch = Scratch::new();
    for (settings, words) in [
        (
            format!("port={port} second-port={port}"),
            "two paths are the same",
        ),
        (
            format!("port={port} sdp-location={}", scratch.path("no/s.sdp")),
            "Cannot write the SDP",
        ),
    ] {
        assert_message_contains(&film.sender(&settings).finish().messages.errors, &[words]);
    }
    let _taken = UdpSocket::bind(("127.0.0.1", port + 2)).unwrap();
    for (text, words) in [
        (sdp("H264", &[port]), "no APV or VC2 stream"),
        (sdp("APV", &[port]).replace("AVP", "SAVP"), "not plain RTP"),
        (
            sdp("APV", &[port]) + "a=source-filter: incl IN IP4 * nobody\r\n",
            "source filter",
        ),
        (
            sdp("VC2", &[port]) + "a=fmtp:96 profile=LD\r\n",
            "must be HQ",
        ),
        (sdp("APV", &[port + 2]), "may be in use"),
        (sdp("APV", &[port]), "No packet has arrived within 50 ms"),
    ] {
        assert_message_contains(
            &receiver(&text, "timeout=50").finish().messages.errors,
            &[words],
        );
    }
    assert_message_contains(&run("rtpprosrc").messages.errors, &["sdp-location or sdp"]);
    assert_message_contains(
        &run(&format!(
            "rtpprosrc timeout=50 sdp-location={}",
            scratch.path("s.sdp")
        ))
        .messages
        .errors,
        &["has not appeared"],
    );
}
