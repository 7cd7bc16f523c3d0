// SPDX-License-Identifier: MPL-2.0

//! Tests of the output of `rtpv3csrc` under packet loss, and of repair by retransmission.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rtppro_test_support::data::{Scratch, case};
use rtppro_test_support::relay::Relay;
use rtppro_test_support::replay::*;
use rtppro_test_support::session::*;
use rtppro_test_support::tools::Ffmpeg;
use rtppro_test_support::*;

fn is_video(header: u32) -> bool {
    (2..=5).contains(&(header >> 27))
}

/// Clears the VPS id in a V3C unit header, so that the header identifies only the component.
fn component(header: u32) -> u32 {
    header & !(15 << 23)
}

/// A V3C stream, its captured RTP packets, and FFmpeg's decoded pictures for each group.
struct ReferenceStream {
    name: String,
    groups: Vec<Group>,
    is_h264: bool,
    /// The hashes of the decoded pictures, indexed by group and then by V3C unit header.
    pictures: Vec<BTreeMap<u32, Vec<String>>>,
    capture: Capture,
    /// The index of the group that each packet of `capture` belongs to, by its RTP timestamp.
    owners: Vec<Option<usize>>,
}

fn decode(ffmpeg: &Ffmpeg, is_h264: bool, units: &[Vec<u8>]) -> Vec<String> {
    let scratch = Scratch::new();
    let format = if is_h264 { "h264" } else { "hevc" };
    ffmpeg.frame_hashes(&format!(
        "-threads 1 -f {format} -i {} -autoscale 0",
        scratch.write("in", nal::byte_stream(units))
    ))
}

impl ReferenceStream {
    fn new(ffmpeg: &Ffmpeg, name: &str, file: &[u8], capture: Capture) -> Self {
        let groups = sent_groups(file);
        let is_h264 = capture.sdp.contains("H264");
        let mut known = BTreeMap::new();
        let mut shown = |group: &Group| {
            let video = group.iter().filter(|(header, _)| is_video(**header));
            video
                .map(|(&header, units)| {
                    (
                        header,
                        known
                            .entry(units.clone())
                            .or_insert_with(|| decode(ffmpeg, is_h264, units))
                            .clone(),
                    )
                })
                .collect()
        };
        let pictures = groups.iter().map(&mut shown).collect();
        let vps_type: u8 = capture
            .sdp
            .split(" x-v3c-vps")
            .next()
            .unwrap()
            .rsplit(':')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        let of_vps = capture
            .packets
            .iter()
            .filter(|packet| payload_type(packet) == vps_type);
        let starts: BTreeSet<_> = of_vps.map(|packet| timestamp(packet)).collect();
        assert_eq!(starts.len(), groups.len(), "{name}");
        let owners = capture
            .packets
            .iter()
            .map(|packet| Some(starts.range(..=timestamp(packet)).count() - 1))
            .collect();
        Self {
            name: name.into(),
            groups,
            is_h264,
            pictures,
            capture,
            owners,
        }
    }

    /// Asserts the guarantees of `rtpv3csrc` under loss. Each output group is a prefix of a sent
    /// group, in sending order, with the same number of frames in every component. FFmpeg decodes
    /// it to the first pictures of that sent group. Every group in `untouched` is output whole.
    fn assert_loss_guarantees(
        &self,
        ffmpeg: &Ffmpeg,
        receiver: &TestPipeline,
        untouched: &BTreeSet<usize>,
        label: &str,
    ) {
        let output = joined(&receiver.out());
        let label = format!("{} {label} {:?}", self.name, receiver.messages);
        assert!(
            receiver.messages.errors.is_empty() || untouched.is_empty(),
            "{label}"
        );
        let written = if output.is_empty() {
            Vec::new()
        } else {
            groups(&output)
        };
        let mut next = 0;
        let mut expected = BTreeMap::<u32, (Vec<Vec<u8>>, Vec<String>)>::new();
        let is_slice = |unit: &&Vec<u8>| {
            if self.is_h264 {
                unit[0] & 31 <= 5 && unit[1] >= 128
            } else {
                nal::kind(unit) < 32 && unit[2] >= 128
            }
        };
        for (place, group) in written.iter().enumerate() {
            let starts = |sent: &Group| {
                sent.keys().eq(group.keys())
                    && group
                        .iter()
                        .all(|(header, units)| sent[header].starts_with(units))
            };
            let index = next
                + self.groups[next..]
                    .iter()
                    .position(starts)
                    .unwrap_or_else(|| panic!("group {place} was never sent: {label}"));
            let coded = |header: u32, units: &[Vec<u8>]| {
                if is_video(header) {
                    units.iter().filter(is_slice).count()
                } else {
                    units.iter().filter(|unit| nal::kind(unit) < 30).count()
                }
            };
            let shares: Vec<_> = group
                .iter()
                .skip(1)
                .map(|(&header, units)| {
                    (
                        coded(header, units),
                        coded(header, &self.groups[index][&header]),
                    )
                })
                .collect();
            assert!(
                shares
                    .iter()
                    .all(|(some, all)| *some > 0 && some * shares[0].1 == shares[0].0 * all),
                "group {place} has {shares:?}: {label}"
            );
            for (&header, pictures) in &self.pictures[index] {
                let (units, shown) = expected.entry(component(header)).or_default();
                units.extend_from_slice(&group[&header]);
                shown.extend_from_slice(&pictures[..coded(header, &group[&header])]);
            }
            next = index + 1;
        }
        for (units, shown) in expected.values() {
            assert_eq!(&decode(ffmpeg, self.is_h264, units), shown, "{label}");
        }
        let mut rest = written.iter();
        for &index in untouched {
            assert!(
                rest.any(|group| *group == self.groups[index]),
                "group {index} of {untouched:?} is missing: {label}"
            );
        }
    }

    /// Returns the indices of the groups that have none of their packets in `lost`.
    fn untouched(&self, lost: &BTreeSet<usize>) -> BTreeSet<usize> {
        (0..self.groups.len())
            .filter(|&group| {
                lost.iter()
                    .all(|&packet| self.owners[packet] != Some(group))
            })
            .collect()
    }
}

fn recorded() -> (Vec<u8>, Capture) {
    let sdp = String::from_utf8(case("bundle.sdp"))
        .unwrap()
        .replace("22800", "PORT");
    let packets = packet::split(&case("bundle.rtp"), 2)
        .into_iter()
        .filter(|packet| !is_rtcp(packet));
    (
        sample("four-tiles.v3c"),
        Capture {
            sdp,
            packets: packets.collect(),
        },
    )
}

#[test]
fn with_any_one_packet_lost_only_what_decodes_is_written() {
    let (Some(ffmpeg), (file, capture)) = (Ffmpeg::for_vc2(), recorded()) else {
        return;
    };
    let source = ReferenceStream::new(&ffmpeg, "bundle.rtp", &file, capture);
    in_parallel(&Vec::from_iter(0..source.owners.len()), |&lost| {
        let receiver = source.capture.keeping(|index, _| index != lost).replay("");
        source.assert_loss_guarantees(
            &ffmpeg,
            &receiver,
            &source.untouched(&[lost].into()),
            &format!("packet {lost}"),
        );
        if groups(&joined(&receiver.out())) != source.groups {
            let about_loss = receiver
                .messages
                .warnings
                .iter()
                .filter(|text| text.contains("Data is missing"));
            assert_eq!(
                about_loss.count(),
                1,
                "packet {lost}: {:?}",
                receiver.messages
            );
            let src = receiver.element("src");
            assert_eq!(
                (stat(&src, "groups-whole"), stat(&src, "groups-damaged")),
                (1, 1),
                "packet {lost}"
            );
            assert!(
                stat(&src, "frames-dropped") > 0
                    && stat(&src, "frames-out") + stat(&src, "frames-dropped") == 6
            );
        }
    });
}

/// Applies random impairments to the capture: a late join, burst loss, different marker bit rules,
/// reordering and RTP timestamp offsets. Returns the new capture and the indices of the lost
/// packets.
fn impair(source: &ReferenceStream, random: &mut Random) -> (Capture, BTreeSet<usize>) {
    let mut capture = source.capture.clone();
    let count = source.owners.len();
    let mut lost: BTreeSet<_> = (0..[0, random.below(count / 2)][random.below(2)]).collect();
    for _ in 0..random.below(5) {
        let start = random.below(count);
        lost.extend(start..count.min(start + [1, 1, 2, 12][random.below(4)]));
    }
    let marker_rule = random.below(4);
    let start = timestamp(&capture.packets[0]);
    for packet in capture.packets.iter_mut().filter(|packet| {
        source
            .capture
            .sdp
            .contains(&format!("rtpmap:{} H26", payload_type(packet)))
    }) {
        let payload = Packet::parse(packet).payload;
        let fragment_flags = if source.is_h264 {
            (payload[0] & 31 == 28).then(|| payload[1])
        } else {
            (nal::kind(&payload) == 49).then(|| payload[2])
        };
        let ends_unit = fragment_flags.map(|flags| flags & 0x40 != 0);
        let marker = [
            packet[1] >= 128,
            false,
            ends_unit.unwrap_or(packet[1] >= 128),
            ends_unit.unwrap_or(true),
        ][marker_rule];
        packet[1] = payload_type(packet) | u8::from(marker) << 7;
    }
    let mut capture = capture.keeping(|index, _| !lost.contains(&index));
    for _ in 0..random.below(30) {
        let at = random.below(capture.packets.len() - 4);
        capture.packets.swap(at, at + 1 + random.below(3));
    }
    if random.below(2) == 0 {
        capture.sdp = capture.sdp.replace("a=x-v3c-common-timeline\r\n", "");
        for own in capture.ssrcs() {
            let offset = random.below(1 << 32) as u32;
            let is_own = |packet: &Vec<u8>| !is_rtcp(packet) && ssrc(packet) == own;
            for packet in capture.packets.iter_mut().filter(|packet| is_own(packet)) {
                let moved = timestamp(packet).wrapping_add(offset);
                packet[4..8].copy_from_slice(&moved.to_be_bytes());
            }
            let first = capture.packets.iter().position(is_own).unwrap() + 1;
            capture.packets.insert(
                first + random.below(capture.packets.len() + 1 - first),
                sender_report(own, start.wrapping_add(offset)),
            );
        }
    }
    (capture, lost)
}

fn first_group(file: &[u8]) -> Vec<u8> {
    let width = usize::from(file[0] >> 5) + 1;
    let units = packet::split(&file[1..], width);
    let rest = units[1..].iter().take_while(|unit| unit[0] != 0);
    file[..1 + rest
        .chain(&units[..1])
        .map(|unit| width + unit.len())
        .sum::<usize>()]
        .to_vec()
}

/// The environment variable `RTPPRO_SEEDS` sets the number of random sessions for each stream.
#[test]
fn every_output_group_decodes_and_every_group_without_loss_is_output() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let seeds = std::env::var("RTPPRO_SEEDS").map_or(8, |count| count.parse().unwrap());
    let samples = [
        "point-cloud.v3c",
        "four-tiles.v3c",
        "growing-atlas.v3c",
        "mesh.v3c",
    ]
    .map(|name| (name, looped(name, 3)));
    // Use only the first group of these files, because their last groups have more video pictures
    // than atlas frames.
    let cases = ["leading-pictures.v3c", "long-sei.v3c", "h264-video.v3c"]
        .map(|name| (name, repeated(&first_group(&case(name)), 4)));
    for (number, (name, file)) in (0..).zip(samples.into_iter().chain(cases)) {
        let source = ReferenceStream::new(&ffmpeg, name, &file, Capture::of(&file, "mtu=600"));
        in_parallel(&Vec::from_iter(0..seeds), |seed| {
            let (capture, lost) = impair(&source, &mut Random(seed * 100 + number));
            source.assert_loss_guarantees(
                &ffmpeg,
                &capture.replay(""),
                &source.untouched(&lost),
                &format!("seed {seed}, lost {lost:?}"),
            );
        });
    }
}

#[test]
fn output_resumes_with_discont_and_on_loss_keep_flags_damaged_groups() {
    let file = looped("four-tiles.v3c", 2);
    let whole = Capture::of(&file, "mtu=300");
    let sent = groups(&file);
    // Drop the last geometry video packet of the second group. One frame lasts 1800 RTP ticks.
    let end = timestamp(&whole.packets[0]) + 6 * 1800;
    let lost = whole
        .packets
        .iter()
        .rposition(|packet| payload_type(packet) == 98 && timestamp(packet) < end)
        .unwrap();
    let capture = whole.keeping(|index, _| index != lost);
    let starts_of = |receiver: &TestPipeline, flag| {
        let mut times: Vec<_> = receiver
            .out()
            .iter()
            .map(|buffer| (buffer.pts(), buffer.flags().contains(flag)))
            .collect();
        times.dedup_by_key(|(time, _)| *time);
        times
            .into_iter()
            .map(|(_, is_set)| is_set)
            .collect::<Vec<_>>()
    };
    let dropping = capture.replay("");
    let written = groups(&joined(&dropping.out()));
    assert!(written[0] == sent[0] && written[1] != sent[1] && written[2..] == sent[2..]);
    assert_eq!(
        starts_of(&dropping, BufferFlags::DISCONT),
        [true, false, true, false]
    );
    assert_eq!(starts_of(&dropping, BufferFlags::CORRUPTED), [false; 4]);
    let src = dropping.element("src");
    assert_eq!(
        (stat(&src, "packets"), stat(&src, "packets-lost")),
        (capture.packets.len() as u64, 1)
    );

    let keeping = capture.replay("on-loss=keep");
    let differing = groups(&joined(&keeping.out()))[1]
        .iter()
        .filter(|(header, units)| sent[1][header] != **units)
        .count();
    assert_eq!(
        (starts_of(&keeping, BufferFlags::CORRUPTED), differing),
        (vec![false, true, false, false], 1)
    );
    assert_message_contains(&keeping.messages.warnings, &["flagged as corrupted"]);
}

#[test]
fn a_group_is_never_written_under_the_vps_of_another_atlas_size() {
    let file = looped("growing-atlas.v3c", 2);
    let whole = Capture::of(&file, "");
    let sent = groups(&file);
    // Drop all VPS packets after the fourth group. One group lasts 3600 RTP ticks.
    let end = timestamp(&whole.packets[0]) + 4 * 3600;
    let receiver = whole
        .keeping(|_, packet| payload_type(packet) != 100 || timestamp(packet) < end)
        .replay("");
    assert!(groups(&joined(&receiver.out())) == sent[..4]);
    assert_message_contains(&receiver.messages.warnings, &["Data is missing"]);
}

#[test]
fn an_miv_receiver_starts_at_the_next_random_access_point() {
    let file = sample("immersive.v3c");
    let whole = Capture::of(&file, "");
    let sent = groups(&file).remove(0);
    let first_atlas = |kind| {
        whole
            .packets
            .iter()
            .position(|packet| {
                payload_type(packet) == 97 && nal::kind(&Packet::parse(packet).payload) == kind
            })
            .unwrap()
    };
    // A lost atlas sequence parameter set does no harm, because the SDP carries a copy.
    assert!(
        groups(&joined(
            &whole
                .keeping(|index, _| index != first_atlas(36))
                .replay("")
                .out()
        )) == groups(&file)
    );
    let second_frame = timestamp(&whole.packets[0]) + 1800;
    for capture in [
        whole.keeping(|index, _| index != first_atlas(23)),
        whole.keeping(|_, packet| timestamp(packet) >= second_frame),
    ] {
        let written = groups(&joined(&capture.replay("").out())).remove(0);
        assert!(written.keys().eq(sent.keys()) && written[&0] == sent[&0]);
        for (header, units) in written.iter().skip(1) {
            let is_set = |unit: &&Vec<u8>| {
                if is_video(*header) {
                    (32..=34).contains(&nal::kind(unit))
                } else {
                    [36, 37, 48].contains(&nal::kind(unit))
                }
            };
            let kinds =
                |units: &[Vec<u8>]| Vec::from_iter(units.iter().map(|unit| nal::kind(unit)));
            let is_coded = |unit: &&Vec<u8>| nal::kind(unit) < 32;
            let [sets, sent_sets] = [units, &sent[header]]
                .map(|units| units.iter().filter(is_set).collect::<BTreeSet<_>>());
            let [coded, sent_coded] = [units, &sent[header]]
                .map(|units| units.iter().filter(is_coded).collect::<Vec<_>>());
            assert!(
                sets == sent_sets && coded == sent_coded[sent_coded.len() / 2..],
                "{header:x}: {:?} of {:?}",
                kinds(units),
                kinds(&sent[header])
            );
        }
    }
}

#[test]
fn retransmission_repairs_a_session_from_its_first_packet_to_its_last() {
    let file = looped("point-cloud.v3c", 15);
    let lengths: BTreeMap<u8, usize> =
        Capture::of(&file, "")
            .packets
            .iter()
            .fold(BTreeMap::new(), |mut lengths, packet| {
                *lengths.entry(payload_type(packet)).or_default() += 1;
                lengths
            });
    for settings in ["bundle=true", ""] {
        let mut link = Link::new(&file, settings);
        let port = free_port();
        let mut random = Random(2);
        let mut seen = BTreeSet::new();
        let lengths = lengths.clone();
        let _relay = Relay::new(
            link.port,
            port,
            10,
            Duration::from_millis(20),
            move |packet| {
                let kind = payload_type(packet);

                let is_new = lengths.contains_key(&kind)
                    && !is_rtcp(packet)
                    && seen.insert((kind, be(&packet[2..4])));
                let count = seen.range((kind, 0)..(kind + 1, 0)).count();
                !(is_new && (count == 1 || count == lengths[&kind])) && random.below(100) >= 2
            },
        );
        let receiver = link.receiver_at(port, "latency=2000");
        let receiver = link.run(receiver);
        assert!(
            groups(&joined(&receiver.out())) == groups(&file),
            "{settings} {:?}",
            receiver.element("src").property::<gst::Structure>("stats")
        );
        let src = receiver.element("src");
        let sink = link.sender.element("sink");
        assert_eq!(
            (stat(&src, "packets"), stat(&src, "packets-lost")),
            (stat(&sink, "packets"), 0)
        );
        assert!(
            (5..=stat(&sink, "packets-retransmitted"))
                .contains(&stat(&src, "packets-retransmitted"))
        );
    }
}
