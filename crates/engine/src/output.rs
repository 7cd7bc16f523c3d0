// SPDX-License-Identifier: MPL-2.0

//! What a depacketizer puts out, and the memory and limits that all of them share.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;

use rtppro_bitstream::nal::Loss;
use rtppro_bitstream::time::Nanos;

use super::Stamp;

/// How many frames' memory is kept for use again.
const KEPT_FRAMES: usize = 8;
/// Concealment may synthesise this many bytes for each one received, beyond a first allowance.
const CONCEALMENT_RATIO: usize = 256;
const FIRST_ALLOWANCE: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Whole,
    /// Lost parts are replaced.
    Concealed,
    /// Whole NAL units may be missing.
    Incomplete(Loss),
}

/// Which of a frame's bytes are put out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// All from this place on, which ends the frame. From 0, that is the whole frame.
    From(usize),
    First,
    Inner,
    /// None: the parts before it get no end.
    Void,
}

/// What the packets said of a NAL unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct UnitIds {
    pub id: Option<u16>,
    pub don: Option<u16>,
}

#[derive(Debug)]
pub struct Frame<F> {
    pub data: Arc<Vec<u8>>,
    pub format: F,
    pub stamp: Stamp,
    pub duration: Option<Nanos>,
    pub key: bool,
    pub part: Part,
    pub condition: Condition,
    /// False for data between pictures, which is not counted.
    pub has_picture: bool,
    /// One for each NAL unit, if any has an id or a decoding order number.
    pub labels: Vec<UnitIds>,
}

impl<F> Frame<F> {
    /// A key frame with no further notes.
    pub fn new(data: Arc<Vec<u8>>, format: F, stamp: Stamp, condition: Condition) -> Self {
        Self {
            data,
            format,
            stamp,
            duration: None,
            key: true,
            part: Part::From(0),
            condition,
            has_picture: true,
            labels: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Statistics {
    pub frames_out: u64,
    pub frames_dropped: u64,
    pub frames_concealed: u64,
    pub frames_incomplete: u64,
    pub packets_lost: u64,
    pub packets_malformed: u64,
}

#[derive(Debug)]
pub struct Output<F> {
    /// Frames to pass on, each with whether something is missing before it.
    pub frames: Vec<(Frame<F>, bool)>,
    pub warnings: Vec<String>,
    pub key_frame_wanted: bool,
    pub statistics: Statistics,
    pub max_unit_size: usize,
    /// Of the last frame; `None` if the next one does not follow it.
    epoch: Option<u32>,
    kept: VecDeque<Arc<Vec<u8>>>,
    last_len: usize,
    allowance: usize,
    /// Frames are wanted in parts.
    pub in_parts: bool,
    /// The frame whose start is out, and how many bytes that has.
    open: Option<(F, Stamp, usize)>,
}

impl<F> Output<F> {
    pub fn new(max_unit_size: usize) -> Self {
        Self {
            frames: Vec::new(),
            warnings: Vec::new(),
            key_frame_wanted: false,
            statistics: Statistics::default(),
            max_unit_size,
            epoch: None,
            kept: VecDeque::new(),
            last_len: 0,
            allowance: FIRST_ALLOWANCE,
            in_parts: false,
            open: None,
        }
    }

    /// Empty memory to assemble a frame in. Its size follows the frames before, never a field.
    pub fn memory(&mut self) -> Vec<u8> {
        let free = self
            .kept
            .iter()
            .position(|data| Arc::strong_count(data) == 1);
        let used = free.and_then(|at| Arc::into_inner(self.kept.remove(at)?));
        let mut memory = used.unwrap_or_else(|| Vec::with_capacity(self.last_len / 8 * 9));
        memory.clear();
        memory
    }

    /// Makes `memory` a frame's data. It is used again once everybody has let go of it.
    pub fn share(&mut self, mut memory: Vec<u8>) -> Arc<Vec<u8>> {
        // A small frame must not keep a large one's memory while it waits in a queue.
        if memory.capacity() / 4 > memory.len().max(1 << 10) {
            memory.shrink_to_fit();
        }
        self.last_len = memory.len();
        if self.kept.len() == KEPT_FRAMES {
            self.kept.pop_front();
        }
        let data = Arc::new(memory);
        self.kept.push_back(Arc::clone(&data));
        data
    }

    /// Takes back memory that has not become a frame.
    pub fn recycle(&mut self, memory: Vec<u8>) {
        if self.kept.len() < KEPT_FRAMES && memory.capacity() > 0 {
            self.kept.push_back(Arc::new(memory));
        }
    }

    /// How many bytes of the frame that is arriving are out.
    pub fn released(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.2)
    }

    /// Puts out what is new in `so_far`, the start of a frame. Its parts all have the first one's format.
    pub fn emit_part(&mut self, so_far: &[u8], format: F, stamp: Stamp)
    where
        F: Clone,
    {
        let (format, _, released) = self.open.get_or_insert((format, stamp, 0));
        let start = std::mem::replace(released, so_far.len());
        let frame = Frame::new(
            Arc::new(so_far[start..].to_vec()),
            format.clone(),
            stamp,
            Condition::Whole,
        );
        let follows = self.epoch.replace(stamp.epoch) == Some(stamp.epoch);
        self.frames.push((
            Frame {
                part: if start == 0 { Part::First } else { Part::Inner },
                ..frame
            },
            !follows,
        ));
    }

    /// Says that the parts that are out get no end.
    pub fn void(&mut self) {
        if let Some((format, stamp, _)) = self.open.take() {
            self.frames.push((
                Frame {
                    part: Part::Void,
                    ..Frame::new(Arc::default(), format, stamp, Condition::Whole)
                },
                false,
            ));
        }
    }

    pub fn emit(&mut self, mut frame: Frame<F>) {
        if let Some((format, _, released)) = self.open.take() {
            frame.format = format;
            frame.part = Part::From(released);
        }
        let statistics = &mut self.statistics;
        statistics.frames_out += u64::from(frame.has_picture);
        statistics.frames_concealed += u64::from(frame.condition == Condition::Concealed);
        statistics.frames_incomplete +=
            u64::from(matches!(frame.condition, Condition::Incomplete(_)));
        let follows = self.epoch.replace(frame.stamp.epoch) == Some(frame.stamp.epoch);
        if frame.condition == Condition::Concealed {
            self.interrupt();
        }
        self.frames.push((frame, !follows));
    }

    /// The next frame does not follow the last.
    pub fn interrupt(&mut self) {
        self.epoch = None;
    }

    pub fn drop_frame(&mut self) {
        self.void();
        self.statistics.frames_dropped += 1;
        self.interrupt();
    }

    pub fn malformed(&mut self, cause: impl Display) {
        self.statistics.packets_malformed += 1;
        self.warn(format!("A malformed packet was dropped: {cause}"));
    }

    pub fn warn(&mut self, text: String) {
        if self.warnings.last() != Some(&text) {
            self.warnings.push(text);
        }
    }

    /// Whether a frame may grow to `len` bytes. Warns if not.
    #[inline]
    pub fn admits(&mut self, len: usize) -> bool {
        let limit = self.max_unit_size;
        if len > limit {
            self.warn(format!(
                "A frame larger than max-unit-size ({limit} bytes) was dropped"
            ));
        }
        len <= limit
    }

    /// Notes `len` bytes that have arrived.
    #[inline]
    pub fn count_received(&mut self, len: usize) {
        let allowance = self.allowance.saturating_add(len * CONCEALMENT_RATIO);
        self.allowance = allowance.min(self.max_unit_size);
    }

    /// Whether it is worth trying to synthesise about `len` bytes. Warns if not.
    pub fn can_conceal(&mut self, len: usize) -> bool {
        len <= self.allowance || self.charge_concealment(len)
    }

    /// Whether concealment may synthesise `len` more bytes. Warns if not.
    pub fn charge_concealment(&mut self, len: usize) -> bool {
        let Some(left) = self.allowance.checked_sub(len) else {
            self.warn(format!(
                "A frame was dropped: concealing it would exceed the limit of \
                 {CONCEALMENT_RATIO} bytes synthesised for each one received"
            ));
            return false;
        };
        self.allowance = left;
        true
    }
}
