// SPDX-License-Identifier: MPL-2.0

//! Splits a raw APV byte stream into access units.

use super::{
    AU_PREFIX_LEN, AccessUnit, Format, PBU_PREFIX_LEN, Progress, SIGNATURE, SubframeParser,
};
use super::{len_with_signature, len_without_signature};
use crate::framer::{Frame, Framer, Input, ScanBudget, Step, SubframePosition};
use crate::time::Rate;
use crate::{Error, MAX_UNIT_SIZE, be32};

const OLD_LAYOUT: Error = Error::Unsupported(
    "the stream has the APV frame header layout of 2024, which no current decoder reads; \
     encode it again",
);
const TRUNCATED: Error = Error::Truncated("APV access unit");
const MISSING_SIGNATURE_WARNING: &str = "The APV stream has no aPv1 signatures, as is usual for \
    streams written before March 2025; the signatures are being inserted";
/// The number of bytes needed to recognise the start of an access unit, with or without a
/// signature.
const PROBE_LEN: usize = AU_PREFIX_LEN + PBU_PREFIX_LEN;

/// A [`Framer`] that splits a raw APV stream into access units, and inserts missing signatures.
#[derive(Debug, Default)]
pub struct ApvFramer {
    format: Option<Format>,
    rate: Option<Rate>,
    /// Whether the previous access unit had a signature, or `None` before the first access unit.
    has_signature: Option<bool>,
    /// Whether the framer is looking for the next access unit after damaged data or a seek.
    resyncing: bool,
    scan_budget: ScanBudget,
    /// The parsing position in the access unit that is currently being output as subframes.
    open: Option<SubframeParser>,
}

/// The result of checking for an access unit at one position in the input.
enum Probe<'a> {
    Unit(AccessUnit<'a>),
    /// At least this many bytes are needed to decide.
    NeedBytes(usize),
    /// No supported access unit starts at this position.
    Invalid(Error),
    /// The start of the access unit is plausible, but validation failed after scanning at most this
    /// many bytes.
    Damaged(usize, Error),
}

impl ApvFramer {
    fn probe<'a>(&self, data: &'a [u8]) -> Probe<'a> {
        if data.len() < PROBE_LEN {
            return Probe::NeedBytes(PROBE_LEN);
        }
        // Random data often resembles an access unit without a signature. While resynchronising,
        // accept one only if the previous access unit had no signature either.
        let allow_missing_signature = !self.resyncing || self.has_signature == Some(false);
        let (len, first_pbu) = match len_with_signature(data) {
            Some(len) => (len, AU_PREFIX_LEN),
            None => match len_without_signature(data).filter(|_| allow_missing_signature) {
                Some(len) => (len, 4),
                None => return Probe::Invalid(Error::Missing("APV signature (aPv1)")),
            },
        };
        if len > MAX_UNIT_SIZE {
            return Probe::Invalid(Error::TooLarge {
                what: "the size of an APV access unit",
                limit: MAX_UNIT_SIZE,
            });
        }
        let Some(own) = data.get(..len) else {
            return Probe::NeedBytes(len);
        };
        match AccessUnit::checked(own, first_pbu) {
            Ok(_) if first_pbu == AU_PREFIX_LEN && overlaps_next_unit(data, len) => {
                Probe::Damaged(len, TRUNCATED)
            }
            Ok(unit) => Probe::Unit(unit),
            Err(_) if self.has_signature.is_none() && first_pbu == 4 && has_old_layout(own) => {
                Probe::Invalid(OLD_LAYOUT)
            }
            Err(cause) => Probe::Damaged(len, cause),
        }
    }

    /// Skips at least `len` bytes, up to the next position where an access unit may start.
    fn resync(&mut self, input: Input, mut len: usize, mut cause: Error) -> Step<Option<Format>> {
        self.resyncing = true;
        self.scan_budget.advance(len);
        while len < input.data.len() {
            let step = match self.probe(&input.data[len..]) {
                Probe::Unit(_) => break,
                Probe::NeedBytes(_) if !input.at_end => break,
                Probe::NeedBytes(_) | Probe::Invalid(_) => 1,
                Probe::Damaged(read, _) => self.scan_budget.charge(read, &mut cause),
            };
            self.scan_budget.advance(step);
            len += step;
        }
        Step::Skip {
            len: len.min(input.data.len()),
            cause,
        }
    }

    fn frame(&mut self, unit: AccessUnit, input: Input) -> Step<Option<Format>> {
        let len = unit.data.len();
        if self.has_signature.is_none() {
            self.rate = frame_rate_of(unit);
            // The first frame has no `capture_time_distance`, so take the rate from the second
            // frame.
            if self.rate.is_none() && input.wants_rate {
                match self.probe(&input.data[len..]) {
                    Probe::Unit(next) => self.rate = frame_rate_of(next),
                    Probe::NeedBytes(more) if !input.at_end => return Step::Need(len + more),
                    Probe::NeedBytes(_) | Probe::Invalid(_) | Probe::Damaged(..) => {}
                }
            }
        }

        let has_signature = unit.first_pbu == AU_PREFIX_LEN;
        self.has_signature = Some(has_signature);
        self.resyncing = false;
        self.scan_budget.advance(len);
        self.format = unit.format(self.format);
        let repaired = (!has_signature)
            .then(|| [&(len as u32).to_be_bytes(), &SIGNATURE, &unit.data[4..]].concat());
        Step::Frame(Frame {
            len,
            repaired,
            warning: (!has_signature).then_some(MISSING_SIGNATURE_WARNING),
            format: self.format,
            rate: self.rate,
            fields: 2,
        })
    }
}

impl Framer for ApvFramer {
    type Format = Option<Format>;

    fn step(&mut self, input: Input) -> Step<Self::Format> {
        match self.probe(input.data) {
            Probe::Unit(unit) => self.frame(unit, input),
            Probe::NeedBytes(_) if input.at_end => self.resync(input, 1, TRUNCATED),
            // Request twice the length, so that a run of false access unit starts can be rejected
            // in one pass.
            Probe::NeedBytes(len) if self.resyncing => Step::Need(2 * len),
            Probe::NeedBytes(len) => Step::Need(len),
            Probe::Invalid(cause @ Error::Unsupported(_)) => Step::Fail(cause),
            Probe::Invalid(cause) => self.resync(input, 1, cause),
            Probe::Damaged(read, mut cause) => {
                let least = self.scan_budget.charge(read, &mut cause);
                self.resync(input, least, cause)
            }
        }
    }

    fn step_subframe(&mut self, input: Input) -> (Step<Self::Format>, SubframePosition) {
        // A complete access unit is needed to insert a signature, to confirm resynchronisation, and
        // to detect the frame rate.
        let allow_subframes =
            !self.resyncing && (self.has_signature.is_some() || !input.wants_rate);
        let opens = self.open.is_none();
        let mut cursor = self.open.unwrap_or(SubframeParser::new(self.format));
        let ahead = if opens && !allow_subframes {
            Err(TRUNCATED)
        } else {
            cursor.advance(input.data)
        };
        let len = match ahead {
            Ok(Progress::Unit(unit)) => unit.len,
            Ok(Progress::Need(len)) if !input.at_end => {
                return (Step::Need(len), SubframePosition::WHOLE);
            }
            _ if self.open.take().is_some() => return self.step_subframe(input),
            _ => return (self.step(input), SubframePosition::WHOLE),
        };
        let ends = cursor.is_done();
        // The caps must not change within a frame.
        let format = if opens { cursor.format } else { self.format };
        self.open = Some(cursor).filter(|_| !ends);
        self.has_signature = Some(true);
        self.format = if ends { cursor.format } else { format };
        self.scan_budget.advance(len);
        let frame = Frame {
            len,
            repaired: None,
            warning: None,
            format,
            rate: self.rate,
            fields: if ends { 2 } else { 0 },
        };
        (Step::Frame(frame), SubframePosition { opens, ends })
    }

    fn jump(&mut self) {
        self.open = None;
        self.resyncing = self.has_signature.is_some();
    }
}

/// Returns whether the access unit of nominal length `len` is truncated: the next signature is
/// found inside that length instead of directly after it. Returns `false` if the bytes after the
/// access unit have not arrived, because the framer does not wait for them.
fn overlaps_next_unit(data: &[u8], len: usize) -> bool {
    let begins = |at: usize| len_with_signature(&data[at..]).is_some();
    data.len() >= len + AU_PREFIX_LEN && !begins(len) && (1..len).any(begins)
}

/// Detects the frame header layout of 2024, in which width and height had 32 bits instead of 24.
fn has_old_layout(data: &[u8]) -> bool {
    let unit = AccessUnit { data, first_pbu: 4 };
    unit.pbus()
        .find(|pbu| pbu.start.is_frame())
        .is_some_and(|pbu| {
            [3, 7]
                .into_iter()
                .all(|at| be32(pbu.body, at).is_some_and(|size| size < 1 << 16))
        })
}

/// Derives the frame rate from `capture_time_distance`. That field is in whole milliseconds, so
/// values near a common frame rate are mapped to that rate.
fn frame_rate_of(unit: AccessUnit) -> Option<Rate> {
    match unit.main_frame()?.header.capture_time_distance {
        8 => Rate::new(120, 1),
        16 | 17 => Rate::new(60, 1),
        33 | 34 => Rate::new(30, 1),
        41 | 42 => Rate::new(24, 1),
        distance => Rate::new(1000, distance.into()),
    }
}
