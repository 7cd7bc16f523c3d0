// SPDX-License-Identifier: MPL-2.0

//! Lets access units out once a decoder can use them, with the units that it needs first.

use rtppro_bitstream::nal::{
    self, LENGTH_LEN, Loss, NalHeader, ParameterSets, Role, Syntax, Units,
};

use crate::{Condition, Frame, Output, Stamp, UnitIds};

#[derive(Debug)]
pub struct AccessUnit {
    pub stamp: Stamp,
    pub data: Vec<u8>,
    pub labels: Vec<UnitIds>,
    /// `None` until it has a coded unit.
    pub random_access: Option<bool>,
    /// Units are missing from it.
    pub damaged: bool,
    /// Packets are missing before it, which may have been its first ones.
    pub after_gap: bool,
    /// Nothing shows that it has its last units.
    pub lacks_end: bool,
}

#[derive(Debug)]
pub struct Gate {
    syntax: Syntax,
    pub wait_for_keyframe: bool,
    /// Units from the session description that are still to be put out.
    pub out_of_band: Vec<Vec<u8>>,
    /// From the access units that were not let out.
    sets: ParameterSets,
    started: bool,
    /// A basemesh's skip units have the IDR type, and only its parameter sets let them be told apart.
    types_may_mislead: bool,
    /// There has been no whole random access point since the start or the last loss.
    broken: bool,
    /// A key frame has been asked for since then.
    asked: bool,
}

impl Gate {
    pub fn new(syntax: Syntax) -> Self {
        Self {
            syntax,
            wait_for_keyframe: false,
            out_of_band: Vec::new(),
            sets: ParameterSets::default(),
            started: false,
            types_may_mislead: syntax == Syntax::Basemesh,
            broken: true,
            asked: false,
        }
    }

    fn role(&self, unit: &[u8]) -> Option<Role> {
        Some(self.syntax.role(NalHeader::parse(unit).ok()?.kind()))
    }

    pub fn pass(&mut self, mut unit: AccessUnit, lacks_parts: bool, out: &mut Output<()>) {
        let first_role = Units::new(&unit.data, LENGTH_LEN)
            .next()
            .and_then(|first| self.role(first));
        // A receiver may have joined in the middle of its first access unit.
        let opens = matches!(first_role, Some(Role::Delimiter | Role::SequenceSet));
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
                .any(|nal| self.role(nal) == Some(Role::FrameSet));
        let key = unit.random_access == Some(true) && !self.types_may_mislead;
        if unit.damaged || unit.after_gap {
            self.broken = true;
            self.asked = false;
        }
        self.broken &= !key || unit.damaged;
        if self.broken && !std::mem::replace(&mut self.asked, true) {
            out.key_frame_wanted = true;
        }
        if unit.data.is_empty() || (self.broken && self.wait_for_keyframe) {
            for nal in Units::new(&unit.data, LENGTH_LEN) {
                self.sets.offer(self.syntax, nal);
            }
            out.recycle(unit.data);
            return out.drop_frame();
        }

        self.put_first(&mut unit, first_role == Some(Role::Delimiter), out);
        if unit.labels.iter().all(|label| *label == UnitIds::default()) {
            unit.labels.clear();
        }
        let whole = !unit.damaged && !unit.after_gap;
        let condition = if whole {
            Condition::Whole
        } else {
            Condition::Incomplete(loss)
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

    /// Puts what the decoder has missed before `unit`, or after its delimiter.
    fn put_first(&mut self, unit: &mut AccessUnit, has_delimiter: bool, out: &mut Output<()>) {
        let mut units = std::mem::take(&mut self.out_of_band);
        let mut data = Vec::new();
        // Static atlas data is a frame of its own.
        if units
            .iter()
            .any(|nal| self.role(nal).is_some_and(Role::is_coded))
        {
            for nal in units.drain(..) {
                nal::append(&nal, &mut data);
            }
            let data = out.share(std::mem::take(&mut data));
            out.emit(Frame::new(data, (), unit.stamp, Condition::Whole));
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
