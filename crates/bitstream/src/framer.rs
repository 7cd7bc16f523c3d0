// SPDX-License-Identifier: MPL-2.0

//! Finding frames in a byte stream that arrives cut anywhere.

use super::time::Rate;
use super::{Error, MAX_UNIT_SIZE};

/// The unread bytes of a stream.
#[derive(Debug, Clone, Copy)]
pub struct Input<'a> {
    pub data: &'a [u8],
    /// No byte follows.
    pub at_end: bool,
    /// The stream comes with timestamps, so its buffers are likely to end where frames do.
    pub timed: bool,
    /// Nobody has given a frame rate, so it is worth reading ahead for one.
    pub wants_rate: bool,
}

/// What the unread bytes begin with.
#[derive(Debug)]
pub enum Step<F> {
    /// Nothing can be said until this many bytes are there.
    Need(usize),
    Frame(Frame<F>),
    /// `len` bytes are of no use.
    Skip {
        len: usize,
        cause: Error,
    },
    /// The stream cannot be read at all.
    Fail(Error),
}

#[derive(Debug)]
pub struct Frame<F> {
    pub len: usize,
    /// What to pass on in place of the `len` bytes.
    pub repaired: Option<Vec<u8>>,
    pub warning: Option<&'static str>,
    pub format: F,
    /// The frame rate, if the stream states one.
    pub rate: Option<Rate>,
    /// How long it lasts, in fields: 2 for a frame, 0 for data without a picture.
    pub fields: u8,
}

/// Where a part stands in its frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place {
    pub opens: bool,
    pub ends: bool,
}

impl Place {
    pub const WHOLE: Self = Self {
        opens: true,
        ends: true,
    };
}

/// Splits one codec's byte stream.
pub trait Framer: Default + Send + 'static {
    type Format: Clone + PartialEq + Send;

    fn step(&mut self, input: Input) -> Step<Self::Format>;

    /// As [`Self::step`], but gives what there is of a frame. After a [`Step::Skip`], or a part that
    /// opens a frame, the frame before gets no end.
    fn step_part(&mut self, input: Input) -> (Step<Self::Format>, Place) {
        (self.step(input), Place::WHOLE)
    }

    /// The next bytes come from another place in the same stream.
    fn jump(&mut self);
}

/// How many bytes to ask for when `have` were too few and `need` may well be too few again.
///
/// Every attempt reads from the frame's start, so large steps must grow to keep the work linear.
pub fn grow(have: usize, need: usize) -> usize {
    const SMALL: usize = 64 << 10;
    let step = if have < SMALL { 1 } else { have / 4 };
    need.max((have + step).min(MAX_UNIT_SIZE)).max(have + 1)
}

/// Keeps the search of a damaged stream linear. Without it, a row of false starts would have all
/// that follows read again for each.
#[derive(Debug, Default)]
pub struct ScanBudget {
    /// Bytes scanned without finding a frame, beyond what [`Self::RATIO`] allows.
    excess: usize,
}

impl ScanBudget {
    /// How many bytes may be scanned for each byte that the parser advances.
    const RATIO: usize = 64;
    const EXHAUSTED: Error = Error::TooLarge {
        what: "the number of bytes scanned while resynchronising",
        limit: MAX_UNIT_SIZE,
    };

    pub fn advance(&mut self, len: usize) {
        self.excess = self.excess.saturating_sub(len.saturating_mul(Self::RATIO));
    }

    /// Charges `len` bytes that held no frame, and returns the least number to skip for it. If that is
    /// more than one, the limit becomes the `cause`.
    pub fn charge(&mut self, len: usize, cause: &mut Error) -> usize {
        let is_exhausted = self.excess > MAX_UNIT_SIZE;
        self.excess = self.excess.saturating_add(len);
        if !is_exhausted || len <= Self::RATIO {
            return 1;
        }
        *cause = Self::EXHAUSTED;
        len.div_ceil(Self::RATIO)
    }
}
