// SPDX-License-Identifier: MPL-2.0

//! Finds the access units of a raw APV file.

use super::{AU_PREFIX_LEN, AccessUnit, Cursor, Format, PBU_PREFIX_LEN, Progress, SIGNATURE};
use super::{signed_len, unsigned_len};
use crate::framer::{Frame, Framer, Input, Place, ScanBudget, Step};
use crate::time::Rate;
use crate::{Error, MAX_UNIT_SIZE, be32};

const OLD_LAYOUT: Error = Error::Unsupported(
    "the stream has the APV frame header layout of 2024, which no current decoder reads; \
     encode it again",
);
const TRUNCATED: Error = Error::Truncated("APV access unit");
const REPAIRED: &str = "The APV stream has no aPv1 signatures, like those written before \
    March 2025; they are being inserted";
/// Enough to tell either kind of access unit by its start.
const PROBE_LEN: usize = AU_PREFIX_LEN + PBU_PREFIX_LEN;

#[derive(Debug, Default)]
pub struct ApvFramer {
    format: Option<Format>,
    rate: Option<Rate>,
    /// Whether the last access unit had a signature; `None` before the first.
    signed: Option<bool>,
    searching: bool,
    scan_budget: ScanBudget,
    /// The access unit of which parts have been given.
    open: Option<Cursor>,
}

enum Probe<'a> {
    Unit(AccessUnit<'a>),
    Short(usize),
    Bad(Error),
    /// It begins well, but up to this many bytes have shown a fault.
    Damaged(usize, Error),
}

impl ApvFramer {
    fn probe<'a>(&self, data: &'a [u8]) -> Probe<'a> {
        if data.len() < PROBE_LEN {
            return Probe::Short(PROBE_LEN);
        }
        // Without a signature chance matches are common, so search only where they are due.
        let unsigned_too = !self.searching || self.signed == Some(false);
        let (len, first_pbu) = match signed_len(data) {
            Some(len) => (len, AU_PREFIX_LEN),
            None => match unsigned_len(data).filter(|_| unsigned_too) {
                Some(len) => (len, 4),
                None => return Probe::Bad(Error::Missing("APV signature (aPv1)")),
            },
        };
        if len > MAX_UNIT_SIZE {
            return Probe::Bad(Error::TooLarge {
                what: "the size of an APV access unit",
                limit: MAX_UNIT_SIZE,
            });
        }
        let Some(own) = data.get(..len) else {
            return Probe::Short(len);
        };
        match AccessUnit::checked(own, first_pbu) {
            Ok(_) if first_pbu == AU_PREFIX_LEN && overruns(data, len) => {
                Probe::Damaged(len, TRUNCATED)
            }
            Ok(unit) => Probe::Unit(unit),
            Err(_) if self.signed.is_none() && first_pbu == 4 && has_old_layout(own) => {
                Probe::Bad(OLD_LAYOUT)
            }
            Err(cause) => Probe::Damaged(len, cause),
        }
    }

    /// Skips at least `len` bytes, to the next place where an access unit may begin.
    fn search(&mut self, input: Input, mut len: usize, mut cause: Error) -> Step<Option<Format>> {
        self.searching = true;
        self.scan_budget.advance(len);
        while len < input.data.len() {
            let step = match self.probe(&input.data[len..]) {
                Probe::Unit(_) => break,
                Probe::Short(_) if !input.at_end => break,
                Probe::Short(_) | Probe::Bad(_) => 1,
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
        if self.signed.is_none() {
            self.rate = rate_of(unit);
            // The first frame has no distance to a frame before it.
            if self.rate.is_none() && input.wants_rate {
                match self.probe(&input.data[len..]) {
                    Probe::Unit(next) => self.rate = rate_of(next),
                    Probe::Short(more) if !input.at_end => return Step::Need(len + more),
                    Probe::Short(_) | Probe::Bad(_) | Probe::Damaged(..) => {}
                }
            }
        }

        let signed = unit.first_pbu == AU_PREFIX_LEN;
        self.signed = Some(signed);
        self.searching = false;
        self.scan_budget.advance(len);
        self.format = unit.format(self.format);
        let repaired =
            (!signed).then(|| [&(len as u32).to_be_bytes(), &SIGNATURE, &unit.data[4..]].concat());
        Step::Frame(Frame {
            len,
            repaired,
            warning: (!signed).then_some(REPAIRED),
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
            Probe::Short(_) if input.at_end => self.search(input, 1, TRUNCATED),
            // Twice as much, so that a row of false starts is ruled out in one go.
            Probe::Short(len) if self.searching => Step::Need(2 * len),
            Probe::Short(len) => Step::Need(len),
            Probe::Bad(cause @ Error::Unsupported(_)) => Step::Fail(cause),
            Probe::Bad(cause) => self.search(input, 1, cause),
            Probe::Damaged(read, mut cause) => {
                let least = self.scan_budget.charge(read, &mut cause);
                self.search(input, least, cause)
            }
        }
    }

    fn step_part(&mut self, input: Input) -> (Step<Self::Format>, Place) {
        // Only a whole access unit can be repaired, or trusted after damage, or tell the frame rate.
        let is_plain = !self.searching && (self.signed.is_some() || !input.wants_rate);
        let opens = self.open.is_none();
        let mut cursor = self.open.unwrap_or(Cursor::new(self.format));
        let ahead = if opens && !is_plain {
            Err(TRUNCATED)
        } else {
            cursor.advance(input.data)
        };
        let len = match ahead {
            Ok(Progress::Unit(unit)) => unit.len,
            Ok(Progress::Need(len)) if !input.at_end => return (Step::Need(len), Place::WHOLE),
            _ if self.open.take().is_some() => return self.step_part(input),
            _ => return (self.step(input), Place::WHOLE),
        };
        let ends = cursor.is_done();
        // The caps must not change within a frame.
        let format = if opens { cursor.format } else { self.format };
        self.open = Some(cursor).filter(|_| !ends);
        self.signed = Some(true);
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
        (Step::Frame(frame), Place { opens, ends })
    }

    fn jump(&mut self) {
        self.open = None;
        self.searching = self.signed.is_some();
    }
}

/// Whether an access unit of `len` bytes has lost some: the next begins within it, and not behind
/// it. Nothing waits for the bytes that would show this.
fn overruns(data: &[u8], len: usize) -> bool {
    let begins = |at: usize| signed_len(&data[at..]).is_some();
    data.len() >= len + AU_PREFIX_LEN && !begins(len) && (1..len).any(begins)
}

/// In 2024, width and height had 32 bits each where they now have 24.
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

/// The usual frame rate behind a distance in whole milliseconds.
fn rate_of(unit: AccessUnit) -> Option<Rate> {
    match unit.main_frame()?.header.capture_time_distance {
        8 => Rate::new(120, 1),
        16 | 17 => Rate::new(60, 1),
        33 | 34 => Rate::new(30, 1),
        41 | 42 => Rate::new(24, 1),
        distance => Rate::new(1000, distance.into()),
    }
}
