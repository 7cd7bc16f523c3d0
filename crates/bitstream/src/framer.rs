// SPDX-License-Identifier: MPL-2.0

//! The interface for finding frame boundaries in a byte stream that arrives in arbitrary chunks.

use super::time::Rate;
use super::{Error, MAX_UNIT_SIZE};

/// The input of a [`Framer`]: the bytes of the stream that have not been consumed yet.
#[derive(Debug, Clone, Copy)]
pub struct Input<'a> {
    pub data: &'a [u8],
    /// Whether the stream ends after `data`.
    pub at_end: bool,
    /// Whether the input buffers have timestamps, in which case they probably end on frame
    /// boundaries.
    pub timed: bool,
    /// Whether the caller has no frame rate yet, so the framer should read ahead to find one.
    pub wants_rate: bool,
}

/// The result of one [`Framer::step`] call, which describes the start of the input.
#[derive(Debug)]
pub enum Step<F> {
    /// The framer needs at least this many bytes of input in total before it can continue.
    Need(usize),
    /// The input starts with a frame.
    Frame(Frame<F>),
    /// The first `len` bytes are invalid and must be discarded. `cause` gives the reason.
    Skip { len: usize, cause: Error },
    /// A fatal error: the stream cannot be parsed at all.
    Fail(Error),
}

/// A frame or subframe that a [`Framer`] found at the start of its input.
#[derive(Debug)]
pub struct Frame<F> {
    /// The number of input bytes that the frame occupies.
    pub len: usize,
    /// Corrected frame data, which the caller must output instead of the `len` input bytes.
    pub repaired: Option<Vec<u8>>,
    /// A warning about this frame to report to the user.
    pub warning: Option<&'static str>,
    pub format: F,
    /// The frame rate, if the bitstream signals one.
    pub rate: Option<Rate>,
    /// The duration in fields: 2 for a frame, 1 for a field, and 0 for data without a picture. In
    /// subframe mode, the last subframe carries the duration of the whole frame.
    pub fields: u8,
}

/// The position of a subframe within its frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SubframePosition {
    /// Whether this is the first subframe of the frame.
    pub opens: bool,
    /// Whether this is the last subframe of the frame.
    pub ends: bool,
}

impl SubframePosition {
    /// The position of a complete frame, which is both the first and the last subframe.
    pub const WHOLE: Self = Self {
        opens: true,
        ends: true,
    };
}

/// Splits the byte stream of one codec into frames.
pub trait Framer: Default + Send + 'static {
    type Format: Clone + PartialEq + Send;

    /// Looks for a complete frame at the start of `input`.
    fn step(&mut self, input: Input) -> Step<Self::Format>;

    /// Like [`Self::step`], but returns each subframe as soon as it is available.
    ///
    /// If a frame is interrupted by a [`Step::Skip`] or by the first subframe of another frame, no
    /// subframe of the interrupted frame has [`SubframePosition::ends`] set.
    fn step_subframe(&mut self, input: Input) -> (Step<Self::Format>, SubframePosition) {
        (self.step(input), SubframePosition::WHOLE)
    }

    /// Signals a discontinuity, such as a seek: the next input comes from a different position in
    /// the same stream.
    fn jump(&mut self);
}

/// Returns the input size to request when `have` bytes were not enough and `need` is only a lower
/// bound for the frame size.
///
/// Each attempt parses the frame from its start, so for large frames the request grows
/// geometrically to keep the total parsing time linear.
pub fn grow(have: usize, need: usize) -> usize {
    const SMALL: usize = 64 << 10;
    let step = if have < SMALL { 1 } else { have / 4 };
    need.max((have + step).min(MAX_UNIT_SIZE)).max(have + 1)
}

/// Limits the bytes scanned during resynchronisation, so that a damaged stream is parsed in linear
/// time. Without the limit, each of many false sync words would cause the data after it to be
/// scanned again.
#[derive(Debug, Default)]
pub struct ScanBudget {
    /// The number of bytes scanned without finding a frame, minus the allowance of [`Self::RATIO`].
    excess: usize,
}

impl ScanBudget {
    /// How many bytes may be scanned for each byte that the parser advances.
    const RATIO: usize = 64;
    const EXHAUSTED: Error = Error::TooLarge {
        what: "the number of bytes scanned while resynchronising",
        limit: MAX_UNIT_SIZE,
    };

    /// Credits the budget after the parser has consumed `len` bytes.
    pub fn advance(&mut self, len: usize) {
        self.excess = self.excess.saturating_sub(len.saturating_mul(Self::RATIO));
    }

    /// Charges the budget for `len` scanned bytes that contained no frame, and returns the minimum
    /// number of bytes that the caller must skip. The result is greater than 1 only when the budget
    /// is exhausted, and in that case `cause` is replaced with a limit error.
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
