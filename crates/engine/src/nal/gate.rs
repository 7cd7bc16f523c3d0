// SPDX-License-Identifier: MPL-2.0

//! Outputs access units once they are decodable, and inserts the parameter sets and out-of-band NAL
//! units that the decoder has not received yet.

use rtppro_bitstream::nal::{
    self, LENGTH_LEN, Loss, NalCategory, NalHeader, ParameterSets, Syntax, Units,
};

use crate::{Frame, FrameIntegrity, Output, PacketTiming, UnitIds};

/// A reassembled access unit of length-prefixed NAL units, with flags that describe how packet loss
/// affected it.
#[derive(Debug)]
pub struct AccessUnit {
    pub stamp: PacketTiming,
    pub data: Vec<u8>,
    pub labels: Vec<UnitIds>,
    /// Whether all coded NAL units so far are random access NAL units. `None` until the access unit
    /// has a coded NAL unit.
    pub random_access: Option<bool>,
    /// NAL units were lost inside the access unit.
    pub damaged: bool,
    /// Packets were lost just before the access unit, and may have held its first NAL units.
    pub after_gap: bool,
    /// The last NAL units of the access unit may have been lost.
    pub lacks_end: bool,
}

/// Decides whether each reassembled access unit is output or dropped, and requests a key frame
/// after packet loss.
#[derive(Debug)]
pub struct OutputGate {
    syntax: Syntax,
    pub wait_for_keyframe: bool,
    /// The out-of-band NAL units from the SDP that have not been output yet.
    pub out_of_band: Vec<Vec<u8>>,
    /// The parameter sets from dropped access units. They are inserted into the next access unit
    /// that is output.
    sets: ParameterSets,
    started: bool,
    /// NAL unit types cannot identify key frames yet. Basemesh skip units have the IDR NAL unit
    /// type, and can be distinguished from real IDR units only after the parameter sets have
    /// arrived.
    types_may_mislead: bool,
    /// No undamaged random access point has arrived since the start of the stream or the last
    /// packet loss.
    needs_key_frame: bool,
    /// A key frame was already requested since the start of the stream or the last packet loss.
    key_frame_requested: bool,
}

impl OutputGate {
    pub fn new(syntax: Syntax) -> Self {
        Self {
            syntax,
            wait_for_keyframe: false,
            out_of_band: Vec::new(),
            sets: ParameterSets::default(),
            started: false,
            types_may_mislead: syntax == Syntax::Basemesh,
            needs_key_frame: true,
            key_frame_requested: false,
        }
    }

    fn role(&self, unit: &[u8]) -> Option<NalCategory> {
        Some(self.syntax.role(NalHeader::parse(unit).ok()?.kind()))
    }

    /// Outputs or drops an access unit. `lacks_parts` is true if the headers in its NAL units show
    /// that tiles or submeshes are missing.
    pub fn pass(&mut self, mut unit: AccessUnit, lacks_parts: bool, out: &mut Output<()>) {
        let first_role = Units::new(&unit.data, LENGTH_LEN)
            .next()
            .and_then(|first| self.role(first));
        // A receiver may have joined in the middle of its first access unit.
        let opens = matches!(
            first_role,
            Some(NalCategory::Delimiter | NalCategory::SequenceSet)
        );
        let joined = !std::mem::replace(&mut self.started, true);
        unit.after_gap |= joined && !opens && (self.out_of_band.is_empty() || lacks_parts);

        let loss = Loss {
            before: unit.after_gap,
            inside: unit.damaged,
            after: unit.lacks_end,
        };
        unit.damaged |= unit.lacks_end;
        self.types_may_mislead = self.types_may_mislead
            && !Units::new(&unit.data, LENGTH_LEN)
                .any(|nal| self.role(nal) == Some(NalCategory::FrameSet));
        let key = unit.random_access == Some(true) && !self.types_may_mislead;
        if unit.damaged || unit.after_gap {
            self.needs_key_frame = true;
            self.key_frame_requested = false;
        }
        self.needs_key_frame &= !key || unit.damaged;
        if self.needs_key_frame && !std::mem::replace(&mut self.key_frame_requested, true) {
            out.key_frame_wanted = true;
        }
        if unit.data.is_empty() || (self.needs_key_frame && self.wait_for_keyframe) {
            for nal in Units::new(&unit.data, LENGTH_LEN) {
                self.sets.offer(self.syntax, nal);
            }
            let reason = if unit.data.is_empty() {
                "none of its NAL units has arrived whole"
            } else {
                "wait-for-keyframe is set, and no random access point has arrived since the start or the last loss"
            };
            let timestamp = unit.stamp.timestamp;
            out.recycle(unit.data);
            return out.drop_frame(
                format_args!("the frame with RTP timestamp {timestamp}"),
                reason,
            );
        }

        self.prepend_missed_units(&mut unit, first_role == Some(NalCategory::Delimiter), out);
        if unit.labels.iter().all(|label| *label == UnitIds::default()) {
            unit.labels.clear();
        }
        let whole = !unit.damaged && !unit.after_gap;
        let condition = if whole {
            FrameIntegrity::Whole
        } else {
            FrameIntegrity::Incomplete(loss)
        };
        let data = out.share(unit.data);
        out.emit(Frame {
            key,
            labels: unit.labels,
            ..Frame::new(data, (), unit.stamp, condition)
        });
        if unit.damaged {
            out.interrupt();
        }
    }

    /// Inserts the pending out-of-band NAL units and the parameter sets of dropped access units at
    /// the start of `unit`, or after its access unit delimiter if it has one.
    fn prepend_missed_units(
        &mut self,
        unit: &mut AccessUnit,
        has_delimiter: bool,
        out: &mut Output<()>,
    ) {
        let mut units = std::mem::take(&mut self.out_of_band);
        let mut data = Vec::new();
        // Out-of-band data that includes coded NAL units is static atlas data, and is output as a
        // separate frame.
        if units
            .iter()
            .any(|nal| self.role(nal).is_some_and(NalCategory::is_coded))
        {
            for nal in units.drain(..) {
                nal::append(&nal, &mut data);
            }
            let data = out.share(std::mem::take(&mut data));
            out.emit(Frame::new(data, (), unit.stamp, FrameIntegrity::Whole));
        }
        units.extend(self.sets.take());
        if units.is_empty() {
            return;
        }
        for nal in &units {
            nal::append(nal, &mut data);
        }
        let delimiter = Units::new(&unit.data, LENGTH_LEN)
            .next()
            .filter(|_| has_delimiter);
        let (at, place) = delimiter.map_or((0, 0), |nal| (LENGTH_LEN + nal.len(), 1));
        unit.data.splice(at..at, data);
        unit.labels
            .splice(place..place, units.iter().map(|_| UnitIds::default()));
    }
}
