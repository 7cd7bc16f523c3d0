// SPDX-License-Identifier: MPL-2.0

//! Assembles NAL units, which must be in decoding order, into access units.
//!
//! With a conforming sender, the RTP timestamp and the marker bit delimit access units. However,
//! uvgRTP sets the marker bit on the last fragment of every fragmented NAL unit and nowhere else,
//! and uses one timestamp for a whole group of frames. Access unit boundaries are therefore taken
//! from the headers in the NAL units until the sender's marker bits have proved reliable.

use rtppro_bitstream::nal::{
    FrameTracker, HeaderReader, LENGTH_LEN, MAX_UNITS, NalCategory, NalHeader, Syntax,
};

use super::gate::{AccessUnit, OutputGate};
use crate::{Output, PacketTiming, UnitIds};

/// Whether the RTP marker bit shows a NAL unit to be the last of its access unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AccessUnitEnd {
    No,
    /// The NAL unit is inside a multi-time aggregation packet, which has only one marker bit for
    /// several access units.
    Unknown,
    /// The marker bit is set but is not conclusive: the packet is a fragment, which uvgRTP also
    /// marks in the middle of an access unit, or a multi-time aggregation packet.
    Possible,
    Yes,
}

/// The RTP-level information about a received NAL unit: its timing, its ids and the state of the
/// marker bit.
#[derive(Debug, Clone, Copy)]
pub struct ReceivedUnitInfo {
    pub stamp: PacketTiming,
    pub label: UnitIds,
    pub ending: AccessUnitEnd,
}

/// Whether the sender's marker bits have been found to mark the ends of access units correctly.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum MarkerReliability {
    Unverified,
    Reliable,
    Unreliable,
}

/// Finds access unit boundaries in a sequence of NAL units, and passes each finished access unit to
/// the [`OutputGate`].
#[derive(Debug)]
pub struct AccessUnitAssembler {
    syntax: Syntax,
    pub gate: OutputGate,
    pub headers: HeaderReader,
    tracker: FrameTracker,
    markers: MarkerReliability,
    open: Option<AccessUnit>,
    /// The number of bytes and of NAL units that definitely belong to the current access unit.
    /// Later NAL units in the buffer may belong to the next access unit.
    committed: (usize, usize),
    /// The RTP timestamp and marker state of the previous NAL unit.
    last: Option<(u32, AccessUnitEnd)>,
    /// `Some` if packets were lost since the previous NAL unit. The value is true if exactly one
    /// packet was lost.
    gap: Option<bool>,
    /// The current access unit exceeds the size limit or the NAL unit count limit, and will be
    /// dropped.
    exceeds_limit: bool,
    last_unit_count: usize,
}

impl AccessUnitAssembler {
    pub fn new(syntax: Syntax, gate: OutputGate) -> Self {
        Self {
            syntax,
            gate,
            headers: HeaderReader::default(),
            tracker: FrameTracker::default(),
            markers: MarkerReliability::Unverified,
            open: None,
            committed: (0, 0),
            last: None,
            gap: None,
            exceeds_limit: false,
            last_unit_count: 0,
        }
    }

    pub fn note_gap(&mut self, single_packet: bool) {
        self.gap = Some(single_packet && self.gap.is_none());
    }

    /// Records the loss of a NAL unit, and marks the access unit with the timestamp of `stamp` as
    /// damaged.
    pub fn note_lost_unit(&mut self, stamp: PacketTiming, out: &mut Output<()>) {
        self.access_unit_for(stamp, out).damaged = true;
        self.last = Some((stamp.timestamp, AccessUnitEnd::No));
    }

    /// Returns the access unit for the timestamp of `stamp`. If the timestamp has changed, finishes
    /// the current access unit and starts a new one.
    fn access_unit_for(&mut self, stamp: PacketTiming, out: &mut Output<()>) -> &mut AccessUnit {
        let gap = self.gap.take();
        let mut after_gap = gap.is_some();
        let ending = self.last.map(|(_, ending)| ending);
        let same_time = self
            .last
            .is_some_and(|(timestamp, _)| timestamp == stamp.timestamp);
        if ending == Some(AccessUnitEnd::Possible)
            && gap.is_none()
            && self.markers == MarkerReliability::Unverified
        {
            self.markers = match (same_time, &self.open) {
                (true, _) => MarkerReliability::Unreliable,
                (false, Some(_)) => MarkerReliability::Reliable,
                (false, None) => MarkerReliability::Unverified,
            };
        }
        if let Some(open) = &mut self.open {
            open.damaged |= gap.is_some() && same_time;
            open.lacks_end |= gap.is_some() && ending != Some(AccessUnitEnd::Possible);
            if open.stamp.timestamp != stamp.timestamp {
                // If exactly one packet was lost and the previous access unit lacks its marker bit,
                // the lost packet was the end of that access unit. The new access unit has then
                // lost nothing.
                after_gap &= !(gap == Some(true) && self.lacks_marker());
                self.finish(out);
            }
        }
        self.open.get_or_insert_with(|| AccessUnit {
            stamp,
            data: out.memory(),
            labels: Vec::with_capacity(self.last_unit_count),
            random_access: None,
            damaged: false,
            after_gap,
            lacks_end: false,
        })
    }

    fn lacks_marker(&self) -> bool {
        self.markers == MarkerReliability::Reliable
            && matches!(self.last, Some((_, AccessUnitEnd::No)))
    }

    /// Starts a NAL unit, and returns the offset of its length prefix in the access unit. Call
    /// [`Self::extend`] to append its bytes.
    pub fn begin_unit(&mut self, stamp: PacketTiming, out: &mut Output<()>) -> usize {
        let start = self.access_unit_for(stamp, out).data.len();
        self.last = Some((stamp.timestamp, AccessUnitEnd::No));
        self.extend(&[0; LENGTH_LEN], out);
        start
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8], out: &mut Output<()>) {
        if let Some(open) = &mut self.open {
            self.exceeds_limit = self.exceeds_limit || !out.admits(open.data.len() + bytes.len());
            if !self.exceeds_limit {
                open.data.extend_from_slice(bytes);
            }
        }
    }

    pub fn cancel_unit(&mut self, start: usize) {
        if let Some(open) = &mut self.open {
            open.data.truncate(start);
            open.damaged = true;
        }
    }

    pub fn end_unit(&mut self, start: usize, info: ReceivedUnitInfo, out: &mut Output<()>) {
        let Some(open) = &mut self.open else {
            return;
        };
        if open.labels.len() == MAX_UNITS && !std::mem::replace(&mut self.exceeds_limit, true) {
            out.warn(format!(
                "A frame beyond the limit of {MAX_UNITS} NAL units was dropped"
            ));
        }
        if !self.exceeds_limit {
            let len = (open.data.len() - start - LENGTH_LEN) as u32;
            open.data[start..][..LENGTH_LEN].copy_from_slice(&len.to_be_bytes());
            open.labels.push(info.label);
            self.assign_to_access_unit(start + LENGTH_LEN, info.stamp, out);
        }
        self.last = Some((info.stamp.timestamp, info.ending));
        if info.ending == AccessUnitEnd::Yes {
            self.markers = MarkerReliability::Reliable;
        }
        if info.ending == AccessUnitEnd::Yes
            || (info.ending == AccessUnitEnd::Possible && self.trusts_marker())
        {
            self.finish(out);
        }
    }

    pub fn add_unit(&mut self, parts: &[&[u8]], info: ReceivedUnitInfo, out: &mut Output<()>) {
        let start = self.begin_unit(info.stamp, out);
        for part in parts {
            self.extend(part, out);
        }
        self.end_unit(start, info, out);
    }

    fn trusts_marker(&self) -> bool {
        let has_coded = self
            .open
            .as_ref()
            .is_some_and(|open| open.random_access.is_some());
        match (self.markers, self.tracker.is_complete()) {
            (MarkerReliability::Reliable, _) => true,
            (markers, Some(complete)) => complete && markers == MarkerReliability::Unverified,
            (_, None) => has_coded,
        }
    }

    /// Parses the NAL unit at offset `at`, and starts a new access unit if the NAL unit belongs to
    /// the next frame.
    fn assign_to_access_unit(&mut self, at: usize, stamp: PacketTiming, out: &mut Output<()>) {
        let Some(open) = &mut self.open else {
            return;
        };
        let unit = &open.data[at..];
        let role = NalHeader::parse(unit).map_or(NalCategory::Prefix, |header| {
            self.syntax.role(header.kind())
        });
        let header = self.headers.read(self.syntax, unit).ok().flatten();
        if self.markers != MarkerReliability::Reliable
            && header.is_some_and(|h| self.tracker.is_of_next_frame(h))
        {
            self.markers = MarkerReliability::Unreliable;
            let mut data = out.memory();
            data.extend(open.data.drain(self.committed.0..));
            let labels = open.labels.split_off(self.committed.1);
            let after_gap = open.damaged;
            self.finish(out);
            self.open = Some(AccessUnit {
                stamp,
                data,
                labels,
                random_access: None,
                damaged: false,
                after_gap,
                lacks_end: false,
            });
        }
        let Some(open) = &mut self.open else {
            return;
        };
        if let Some(header) = header {
            self.tracker.add(header);
        }
        if let NalCategory::Coded { random_access } = role.given(header) {
            open.random_access = Some(random_access && open.random_access != Some(false));
        }
        if role.is_coded()
            || (role == NalCategory::Suffix && self.committed.1 + 1 == open.labels.len())
        {
            self.committed = (open.data.len(), open.labels.len());
        }
    }

    /// Returns whether the current access unit appears to be complete, although no reliable marker
    /// bit has confirmed its end.
    pub fn seems_finished(&self) -> bool {
        self.open.is_some()
            && match self.last {
                Some((_, AccessUnitEnd::Possible)) => true,
                _ => {
                    self.markers != MarkerReliability::Reliable
                        && self.tracker.is_complete() == Some(true)
                }
            }
    }

    pub fn finish(&mut self, out: &mut Output<()>) {
        let Some(mut open) = self.open.take() else {
            return;
        };
        // Missing tiles indicate a lost end only if the marker bit is also missing. If the marker
        // bit was received, the sender omitted those tiles on purpose.
        let lacks_parts = self.tracker.is_complete() == Some(false);
        open.lacks_end |= self.lacks_marker()
            || (lacks_parts && matches!(self.last, Some((_, AccessUnitEnd::No))));
        if std::mem::take(&mut self.exceeds_limit) {
            open.damaged = true;
            open.data.clear();
        }
        self.tracker.clear();
        self.committed = (0, 0);
        self.last_unit_count = open.labels.len();
        self.gate.pass(open, lacks_parts, out);
    }
}
