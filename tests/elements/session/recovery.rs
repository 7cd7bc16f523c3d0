// SPDX-License-Identifier: MPL-2.0

//! Tests of the output of `rtpv3csrc` after a network outage, stale or corrupted packets, and
//! seeks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rtppro_test_support::replay::{payload_type, timestamp};
use rtppro_test_support::session::*;
use rtppro_test_support::*;

/// The duration of one group in milliseconds: four frames at 50 frames per second.
const GROUP_MS: u32 = 80;

/// Tracks the sender's media time from RTP timestamps, so that an injected fault hits the same
/// frames regardless of the speed of the machine.
#[derive(Default)]
struct MediaClock {
    first: Option<u32>,
    latest: u32,
}

impl MediaClock {
    /// Returns the media time of `packet` in milliseconds since the start of the stream. An RTCP
    /// packet gets the time of the latest RTP packet.
    fn time_of(&mut self, packet: &[u8]) -> u32 {
        if is_rtcp(packet) {
            return self.latest;
        }
        let first = *self.first.get_or_insert(timestamp(packet));
        let time = timestamp(packet).wrapping_sub(first) / 90;
        self.latest = self.latest.max(time);
        time
    }
}

fn is_start_of(group: &Group, sent: &Group) -> bool {
    sent.keys().eq(group.keys())
        && group
            .iter()
            .all(|(header, units)| sent[header].starts_with(units))
}

/// Returns the groups that the receiver has output complete. Asserts that every other output group
/// is a prefix of a sent group, and that the `groups-whole` statistic matches.
#[track_caller]
fn whole_groups(receiver: &TestPipeline, sent: &[Group]) -> Vec<Group> {
    let (whole, cut): (Vec<_>, Vec<_>) = groups(&joined(&receiver.out()))
        .into_iter()
        .partition(|group| sent.contains(group));
    for group in &cut {
        assert!(sent.iter().any(|sent| is_start_of(group, sent)));
    }
    assert_eq!(
        stat(&receiver.element("src"), "groups-whole"),
        whole.len() as u64
    );
    whole
}

fn assert_output_resumes_after_an_outage(settings: &str) {
    let file = looped("four-objects.v3c", 40);
    let mut link = Link::new(&file, settings);
    let receiver = link.receiver("");
    let mut clock = MediaClock::default();
    // The outage lasts four seconds, from the middle of group 12 to the middle of group 62.
    rewrite_packets(&receiver.element("src"), move |_, packet| {
        let is_down = (1000..5000).contains(&clock.time_of(packet));
        Vec::from_iter((!is_down).then(|| packet.to_vec()))
    });
    let receiver = link.run(receiver);
    let sent = groups(&file);
    assert!(whole_groups(&receiver, &sent) == [&sent[..12], &sent[63..]].concat());
    assert_message_contains(&receiver.messages.warnings, &["Data is missing"]);

    // The output timestamps have a gap as long as the outage, and the duration of the group before
    // the gap is not extended.
    let out = receiver.out();
    let resumed = out
        .iter()
        .rposition(|buffer| buffer.flags().contains(BufferFlags::DISCONT))
        .unwrap();
    let pause = out[resumed].pts().unwrap() - out[resumed - 1].pts().unwrap();
    assert!((3500..4700).contains(&pause.mseconds()), "{pause}");
    let longest = out.iter().filter_map(|buffer| buffer.duration()).max();
    assert!(longest.unwrap().mseconds() <= u64::from(GROUP_MS));
}

#[test]
fn output_resumes_after_an_outage_of_a_bundled_session() {
    assert_output_resumes_after_an_outage("bundle=true");
}

#[test]
fn output_resumes_after_an_outage_of_separate_ports() {
    assert_output_resumes_after_an_outage("retransmission=false");
}

fn assert_stale_packets_are_discarded(settings: &str) {
    let file = looped("four-objects.v3c", 48);
    let mut link = Link::new(&file, settings);
    let receiver = link.receiver("");
    let mut clock = MediaClock::default();
    let mut stale = BTreeMap::<String, Vec<Vec<u8>>>::new();
    let copies = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&copies);
    rewrite_packets(&receiver.element("src"), move |socket, packet| {
        let mut packets = vec![packet.to_vec()];
        match clock.time_of(packet) {
            500..800 => stale
                .entry(socket.into())
                .or_default()
                .push(packet.to_vec()),
            6500.. => packets.extend(stale.remove(socket).unwrap_or_default()),
            _ => {}
        }
        let rtp = packets[1..].iter().filter(|packet| !is_rtcp(packet));
        counter.fetch_add(rtp.count() as u64, Ordering::Relaxed);
        packets
    });
    let receiver = link.run(receiver);
    let sent = groups(&file);
    assert!(whole_groups(&receiver, &sent) == sent);
    assert_eq!(receiver.messages.warnings, [""; 0]);
    let copies = copies.load(Ordering::Relaxed);
    assert!(copies > 50);
    assert!(stat(&receiver.element("src"), "packets-discarded") >= copies);
    assert_eq!(stat(&receiver.element("src"), "packets-lost"), 0);
}

#[test]
fn packets_that_arrive_again_six_seconds_later_are_discarded_and_counted() {
    assert_stale_packets_are_discarded("bundle=true");
}

#[test]
fn stale_packets_are_discarded_without_retransmission_too() {
    assert_stale_packets_are_discarded("retransmission=false");
}

/// Applies `corrupt` to the first packet of one stream in the second frame of group 5, and asserts
/// that no other group is affected.
fn assert_one_corrupted_header_costs_at_most_its_group(corrupt: fn(&mut Packet)) {
    let file = looped("four-objects.v3c", 8);
    let sent = groups(&file);
    for (settings, victim) in [("bundle=true", 96), ("retransmission=false", 98)] {
        let mut link = Link::new(&file, settings);
        let receiver = link.receiver("");
        let mut clock = MediaClock::default();
        let struck = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&struck);
        rewrite_packets(&receiver.element("src"), move |_, packet| {
            let is_due = clock.time_of(packet) == 5 * GROUP_MS + 20;
            if !is_due
                || payload_type(packet) != victim
                || counter.fetch_add(1, Ordering::Relaxed) > 0
            {
                return vec![packet.to_vec()];
            }
            let mut fields = Packet::parse(packet);
            corrupt(&mut fields);
            vec![[&packet[..2], &fields.bytes()[2..8], &packet[8..]].concat()]
        });
        let receiver = link.run(receiver);
        assert!(struck.load(Ordering::Relaxed) > 0);
        let whole = whole_groups(&receiver, &sent);
        assert!(
            whole == sent || whole == [&sent[..5], &sent[6..]].concat(),
            "{settings}: {} of {} groups",
            whole.len(),
            sent.len()
        );
        assert!(stat(&receiver.element("src"), "packets-lost") <= 1);
    }
}

#[test]
fn a_sequence_number_that_is_256_too_high_costs_at_most_its_group() {
    assert_one_corrupted_header_costs_at_most_its_group(|packet| {
        packet.seq = packet.seq.wrapping_add(256);
    });
}

#[test]
fn a_wrong_sequence_number_does_not_trip_the_senders_breaker_later() {
    // The stream lasts 20 s, and the receiver keeps reporting the corrupted sequence number as its
    // highest until the end.
    let file = looped("four-tiles.v3c", 50);
    let mut link = Link::new(&file, "bundle=true framerate=20/1");
    let receiver = link.receiver("");
    let mut count = 0;
    rewrite_packets(&receiver.element("src"), move |_, packet| {
        let mut packet = packet.to_vec();
        let is_atlas = !is_rtcp(&packet) && payload_type(&packet) == 96;
        count += u32::from(is_atlas);
        if is_atlas && count == 100 {
            let wrong = Packet::parse(&packet).seq.wrapping_add(5000);
            packet[2..4].copy_from_slice(&wrong.to_be_bytes());
        }
        vec![packet]
    });
    let receiver = link.run(receiver);
    assert!(whole_groups(&receiver, &groups(&file)).len() >= 99);
}

#[test]
fn a_timestamp_that_is_an_hour_ahead_costs_at_most_its_group() {
    assert_one_corrupted_header_costs_at_most_its_group(|packet| {
        packet.timestamp = packet.timestamp.wrapping_add(3600 * 90_000);
    });
}

/// Returns the number of atlas frames or video pictures in the component of `group` that has the
/// V3C unit type `unit_type`.
fn access_units(group: &Group, unit_type: u32) -> usize {
    let (_, units) = group
        .iter()
        .find(|(header, _)| *header >> 27 == unit_type)
        .unwrap();
    units.iter().filter(|unit| nal::kind(unit) < 30).count()
}

#[test]
fn a_segment_that_ends_inside_a_group_yields_only_complete_frames() {
    // The sample has two maps, so the geometry and attribute videos have two pictures per frame.
    let file = sample("point-cloud.v3c");
    let sent = groups(&file);
    let mut frames_dropped = 0;
    for stop in [95, 105, 125, 130, 145] {
        let mut link = Link::new(&file, "");
        let receiver = listening(link.receiver(""));
        let pipeline = &link.sender.pipeline;
        let seek = |flags, stop: Option<ClockTime>| {
            let set = gst::SeekType::Set;
            pipeline
                .seek(1.0, flags, set, Some(ClockTime::ZERO), set, stop)
                .unwrap();
        };
        seek(
            gst::SeekFlags::FLUSH | gst::SeekFlags::SEGMENT,
            Some(ClockTime::from_mseconds(stop)),
        );
        link.play();
        let done = [gst::MessageType::SegmentDone];
        let bus = pipeline.bus().unwrap();
        bus.timed_pop_filtered(ClockTime::from_seconds(60), &done)
            .unwrap();
        seek(gst::SeekFlags::empty(), None);

        let receiver = receiver.succeed();
        let written = groups(&joined(&receiver.out()));
        let mut frames = 0;
        for group in &written {
            let counts = [1, 2, 3, 4].map(|unit_type| access_units(group, unit_type));
            assert_eq!(counts, [1, 1, 2, 2].map(|n| n * counts[0]), "{stop} ms");
            assert!(sent.iter().any(|sent| is_start_of(group, sent)));
            frames += counts[0] as u64;
        }
        assert!(
            written[0] == sent[0] && written.ends_with(&sent),
            "{stop} ms"
        );
        assert_eq!(stat(&receiver.element("src"), "frames-out"), frames);
        frames_dropped += stat(&receiver.element("src"), "frames-dropped");
    }
    assert!(frames_dropped > 0, "no segment has ended inside a frame");
}

#[test]
fn a_seek_at_the_receiver_is_refused_and_the_stream_goes_on() {
    let file = looped("four-objects.v3c", 12);
    let mut link = Link::new(&file, "");
    let mut receiver = listening(link.receiver(""));
    link.play();
    for flags in [
        gst::SeekFlags::FLUSH,
        gst::SeekFlags::FLUSH | gst::SeekFlags::SEGMENT,
        gst::SeekFlags::empty(),
    ] {
        let before = receiver.out().len();
        receiver.wait_until(|receiver| receiver.out().len() > before || receiver.messages.eos);
        assert!(receiver.pipeline.seek_simple(flags, FRAME).is_err());
    }
    let mut query = gst::query::Seeking::new(gst::Format::Time);
    assert!(receiver.pipeline.query(&mut query) && !query.result().0);
    let receiver = receiver.succeed();
    assert_eq!(receiver.pipeline.current_state(), gst::State::Playing);
    assert!(groups(&joined(&receiver.out())) == groups(&file));
}
