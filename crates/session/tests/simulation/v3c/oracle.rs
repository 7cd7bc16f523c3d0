// SPDX-License-Identifier: MPL-2.0

//! Checks the receiver's output against what was sent. It reads the bytes with its own parser.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};
use rtppro_bitstream::v3c::{ComponentFormat, Content, Vps};

use super::content::{AccessUnit, Clip, is_coded};
use super::network::Delivery;
use super::receiver::{Received, Written};
use super::scenario::{Fault, Kind, Scenario};
use super::sender::{Sent, SentGroup, serial_of};

/// The muxer holds at most the 10 s of its span limit, of clips that take up to 150 kB a second.
const MAX_BYTES: usize = 2 << 20;
/// A repair queue holds at most the largest gap that it repairs, and the packets behind it.
const MAX_BACKLOG: usize = 4000;

macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}

/// The pieces of `data` behind their 4-byte lengths.
fn split(mut data: &[u8]) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    while let Some((len, rest)) = data.split_first_chunk() {
        let (piece, rest) = rest.split_at(u32::from_be_bytes(*len) as usize);
        pieces.push(piece);
        data = rest;
    }
    pieces
}

/// What a decoder knows from the groups so far.
#[derive(Default)]
struct Decoder {
    has_header: bool,
    vps: Vec<u8>,
    /// The streams that have had a parameter set.
    configured: BTreeSet<usize>,
}

impl Decoder {
    /// Returns the coded NAL units of each stream.
    fn read(
        &mut self,
        clip: &Clip,
        group: &Written,
    ) -> Result<BTreeMap<usize, Vec<Vec<u8>>>, String> {
        let data = group.output.units.concat();
        let skip = usize::from(!std::mem::replace(&mut self.has_header, true));
        let mut coded = BTreeMap::new();
        if group.output.discont {
            self.vps.clear();
            self.configured.clear();
        }
        for unit in split(&data[skip..]) {
            let (header, payload) = unit.split_first_chunk().unwrap();
            let header = u32::from_be_bytes(*header);
            if header == 0 {
                self.vps = payload.to_vec();
                continue;
            }
            let id = Vps::parse(&self.vps).map(|vps| u32::from(vps.id));
            require!(id == Ok(header >> 23 & 15), "unit {header:08X} has no VPS");
            let component = (header & !(15 << 23)).to_be_bytes();
            let stream = clip
                .streams
                .iter()
                .position(|(own, _)| own.0 == component)
                .unwrap();
            let coding = clip.streams[stream].1;
            for unit in split(&payload[usize::from(matches!(coding, ComponentFormat::Nal(_)))..]) {
                if coding.set_kind(unit).is_some() {
                    self.configured.insert(stream);
                } else if is_coded(coding, unit) {
                    require!(
                        self.configured.contains(&stream),
                        "stream {stream} lacks its parameter sets"
                    );
                    coded
                        .entry(stream)
                        .or_insert_with(Vec::new)
                        .push(unit.to_vec());
                }
            }
        }
        Ok(coded)
    }
}

/// The coded units of the first `frames` frames of a stream. Returns `None` if they were not all
/// sent, or if one of them is decoded after a later frame and so may depend on it.
fn first_frames(
    clip: &Clip,
    group: &SentGroup,
    stream: usize,
    frames: usize,
) -> Option<Vec<Vec<u8>>> {
    let is_wanted = |unit: &&AccessUnit| unit.pts < frames as f64;
    let is_own = |unit: &&AccessUnit| unit.stream == stream;
    let needed = group
        .content
        .access_units
        .iter()
        .filter(is_own)
        .filter(is_wanted);
    let prefix: Vec<_> = group
        .access_units
        .iter()
        .filter(is_own)
        .take_while(is_wanted)
        .collect();
    let units = prefix.iter().flat_map(|unit| &unit.units);
    let coded = units.filter(|unit| is_coded(clip.streams[stream].1, unit));
    (prefix.len() == needed.count()).then(|| coded.cloned().collect())
}

/// Checks that a group is the start of one that was sent. Returns its serial number and its frames.
fn identify(
    clip: &Clip,
    sent: &Sent,
    decoder: &mut Decoder,
    group: &Written,
) -> Result<(usize, usize), String> {
    let coded = decoder.read(clip, group)?;
    let is_video = |stream: &usize| matches!(clip.streams[*stream].1, ComponentFormat::Video(_));
    let slice = coded.iter().find(|(stream, _)| is_video(stream));
    let serial = serial_of(&slice.ok_or("a group has no video")?.1[0]);
    let source = &sent.groups[serial];
    // An MIV group may be written without an atlas, under a VPS that does not name it.
    let vps = Vps::parse(&decoder.vps).unwrap();
    let is_complete_vps = Vps::eq_ignoring_id(&decoder.vps, &source.content.vps);
    require!(
        is_complete_vps || clip.states_sets,
        "group {serial} has the wrong VPS"
    );
    let has_frames = |&frames: &usize| {
        let named = clip
            .streams
            .iter()
            .enumerate()
            .filter(|(_, (header, _))| vps.has(*header));
        named.into_iter().all(|(stream, (header, _))| {
            let written = coded.get(&stream).cloned().unwrap_or_default();
            // In MIV, an earlier atlas or common atlas frame stays in force for a decoder that has had it.
            let persists = header.content() == Some(Content::CommonAtlas)
                || (header.content() == Some(Content::Atlas)
                    && clip.states_sets
                    && !group.output.discont);
            let is_optional = persists && written.is_empty();
            is_optional || first_frames(clip, source, stream, frames) == Some(written)
        })
    };
    let frames = (1..=source.content.frames)
        .find(has_frames)
        .ok_or_else(|| {
            let counts: Vec<_> = coded
                .iter()
                .map(|(stream, units)| (stream, units.len()))
                .collect();
            format!(
                "group {serial}, written at {}, does not decode: {counts:?}",
                group.at
            )
        })?;
    Ok((serial, frames))
}

/// The sender's times of the groups that a fault may cost. Output must resume within one group of
/// the next random access point.
fn excused(
    scenario: &Scenario,
    fault: &Fault,
    damage: Option<Range<Nanos>>,
) -> Option<Range<Nanos>> {
    let group = scenario.group_duration();
    let most_delay = *scenario.delays.iter().max().unwrap();
    let span = match fault.kind {
        Kind::ComponentEnds { .. } => fault.span.start..Nanos::MAX / 2,
        // Timestamps that go back by a second or less look like stale packets until they have caught up.
        Kind::Restart {
            jump: Some(jump), ..
        }
        | Kind::Seek { jump, .. }
            if jump < 0 =>
        {
            let overlap = jump
                .unsigned_abs()
                .saturating_sub(fault.span.end - fault.span.start);
            let mut lost = if overlap < 2 * SECOND + group {
                overlap
            } else {
                0
            };
            // With the old SSRC, such packets are on probation for a second.
            if matches!(
                fault.kind,
                Kind::Restart {
                    keeps_ssrc: true,
                    ..
                }
            ) {
                lost = lost.max(SECOND);
            }
            fault.span.start - group - most_delay..fault.span.end + lost + group
        }
        // A restart may also cost the frames that are still on their way.
        Kind::Restart { .. } => fault.span.start - most_delay..fault.span.end + group,
        Kind::Seek { .. } => fault.span.start..fault.span.end + group,
        // A timestamp that is too early discredits the frames that still wait in the muxer.
        Kind::CorruptTimestamp { .. } => {
            let damage = damage?;
            damage.start - group - most_delay..damage.end
        }
        // Without the repair queue, each stale packet looks like a gap to its depayloader.
        Kind::Stale { .. } if !scenario.has_repair_queue => fault.span.clone(),
        _ => damage?,
    };
    Some(span.start..span.end + group)
}

pub fn check(
    scenario: &Scenario,
    sent: &Sent,
    delivery: &Delivery,
    received: &Received,
) -> Result<(), String> {
    let clip = scenario.clip();
    let mut decoder = Decoder::default();
    let mut written = BTreeMap::new();
    let mut last_pts = 0;
    for group in &received.groups {
        let (serial, frames) = identify(clip, sent, &mut decoder, group)?;
        let is_next = written
            .last_key_value()
            .is_none_or(|(&last, _)| last < serial);
        require!(is_next, "group {serial} is written out of order");
        require!(
            (last_pts..=group.at + SECOND).contains(&group.pts),
            "group {serial} has the time {} at {}",
            group.pts,
            group.at
        );
        last_pts = group.pts;
        written.insert(serial, (frames, group));
    }

    let excused: Vec<_> = (scenario.faults.iter().zip(&delivery.damage))
        .filter_map(|(fault, damage)| excused(scenario, fault, damage.clone()))
        .collect();
    let usual_delay = scenario.latency + scenario.delays.iter().max().unwrap() + 300 * MILLISECOND;
    for (serial, group) in sent.groups.iter().enumerate() {
        let touches = |span: &Range<Nanos>, margin: Nanos| {
            span.start <= group.end + margin && group.start < span.end + margin
        };
        if excused.iter().any(|span| touches(span, 0)) {
            continue;
        }
        let Some(&(frames, output)) = written.get(&serial) else {
            return Err(format!(
                "group {serial}, sent at {}, is missing",
                group.start
            ));
        };
        require!(
            frames == group.content.frames,
            "group {serial}, sent at {}, is cut short",
            group.start
        );
        // The group before an outage waits for its end, and those after a fault for a confirmation.
        let is_near_fault = excused.iter().any(|span| touches(span, 2 * SECOND));
        let is_in_time = output.at <= group.end + scenario.group_duration() + usual_delay;
        require!(
            is_near_fault || group.start < SECOND || is_in_time,
            "group {serial} is {} ms late",
            (output.at - group.end) / MILLISECOND
        );
        require!(
            is_near_fault || output.output.is_whole,
            "group {serial} counts as damaged"
        );
    }
    check_statistics(scenario, sent, delivery, received, &written)?;
    require!(
        received.peak_bytes <= MAX_BYTES,
        "the muxer has held {} bytes",
        received.peak_bytes
    );
    require!(
        received.peak_backlog <= MAX_BACKLOG,
        "a repair queue has held {} packets",
        received.peak_backlog
    );
    Ok(())
}

fn check_statistics(
    scenario: &Scenario,
    sent: &Sent,
    delivery: &Delivery,
    received: &Received,
    written: &BTreeMap<usize, (usize, &Written)>,
) -> Result<(), String> {
    let statistics = received.statistics;
    let frames_sent = |group: &SentGroup| {
        let begun: BTreeSet<_> = group
            .access_units
            .iter()
            .map(|unit| unit.pts as usize)
            .collect();
        begun.len()
    };
    let frames_out: usize = written.values().map(|(frames, _)| frames).sum();
    require!(
        statistics.frames_out == frames_out as u64,
        "{frames_out} frames are out, but {statistics:?}"
    );
    let mut whole = 0;
    for (&serial, (frames, group)) in written
        .iter()
        .filter(|(_, (_, group))| group.output.is_whole)
    {
        let source = &sent.groups[serial];
        // A group ends where the next begins, even if the sender has sent frames for a later time.
        let is_overlapped = scenario.faults.iter().any(|fault| {
            let overlaps =
                matches!(fault.kind, Kind::Seek { overlaps, jump } if overlaps || jump < 0);
            overlaps
                && (source.start..source.start + scenario.group_duration())
                    .contains(&fault.span.start)
        });
        let is_whole = *frames == frames_sent(source) || is_overlapped;
        require!(
            is_whole,
            "group {serial}, written at {}, is cut short but counts as whole",
            group.at
        );
        whole += 1;
    }
    require!(
        statistics.groups_whole == whole,
        "{whole} groups are whole, but {statistics:?}"
    );
    // Around a fault, the pictures of one frame may be counted in two groups.
    let all_frames: usize = sent.groups.iter().map(frames_sent).sum();
    let slack = scenario.faults.len() as u64 * 2 * sent.groups[0].content.frames as u64;
    let counted = statistics.frames_out + statistics.frames_dropped;
    require!(
        counted <= all_frames as u64 + slack,
        "{all_frames} frames were sent, but {statistics:?}"
    );
    let is_harmless = |fault: &Fault| {
        matches!(
            fault.kind,
            Kind::Stale { .. } | Kind::DuplicatesAndReordering
        )
    };
    if scenario.has_repair_queue && scenario.faults.iter().all(is_harmless) {
        let is_clean = statistics.frames_dropped == 0 && statistics.groups_damaged == 0;
        require!(is_clean, "nothing was lost, but {statistics:?}");
        let copies = delivery.copies + received.packets_retransmitted;
        require!(
            received.packets_discarded == copies,
            "{} of {copies} copies are discarded",
            received.packets_discarded
        );
    }
    require!(
        received.packets_in == received.packets_out + received.packets_discarded,
        "packets are dropped without being counted"
    );
    Ok(())
}
