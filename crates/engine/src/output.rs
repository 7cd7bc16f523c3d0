// SPDX-License-Identifier: MPL-2.0

//! The output of a depacketizer, with the buffer pool and the size limits that are common to all
//! depacketizers.

use std::collections::VecDeque;
use std::fmt::{self, Display};
use std::sync::Arc;

use rtppro_bitstream::debug;
use rtppro_bitstream::log::Logger;
use rtppro_bitstream::nal::Loss;
use rtppro_bitstream::time::Nanos;

use super::PacketTiming;

/// The maximum number of frame buffers that are kept for reuse.
const MAX_POOLED_BUFFERS: usize = 8;
/// Each received byte adds this many bytes to the budget for data that concealment synthesises. The
/// budget stops a few small packets from producing a huge amount of output.
const CONCEALMENT_RATIO: usize = 256;
/// The concealment budget in bytes at the start of a stream.
const INITIAL_CONCEALMENT_BUDGET: usize = 1 << 20;

/// How packet loss has affected a depacketized frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrameIntegrity {
    Whole,
    /// Lost tiles or slices were replaced by concealment.
    Concealed,
    /// The frame may lack some of its NAL units. The NAL units that it contains are intact.
    Incomplete(Loss),
}

/// The portion of a frame that an output buffer carries. In subframe output, a frame is pushed as
/// several buffers while its packets are still arriving.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SubframeKind {
    /// The frame's data from this byte offset to the end of the frame. `From(0)` is a complete
    /// frame.
    From(usize),
    /// The first subframe of a frame.
    First,
    /// A subframe that is neither the first nor the last of its frame.
    Inner,
    /// An empty marker that tells downstream to discard the preceding subframes, because their
    /// frame will never be completed.
    Discard,
}

/// The optional RTP payload fields that accompanied a NAL unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct UnitIds {
    /// The tile, submesh or displacement id.
    pub id: Option<u16>,
    /// The decoding order number (DON).
    pub don: Option<u16>,
}

/// A depacketized frame or subframe. `F` describes the media format of the frame.
#[derive(Debug)]
pub struct Frame<F> {
    pub data: Arc<Vec<u8>>,
    pub format: F,
    pub stamp: PacketTiming,
    pub duration: Option<Nanos>,
    pub key: bool,
    pub part: SubframeKind,
    pub condition: FrameIntegrity,
    /// False if the buffer holds only data units that lie between pictures. Such a buffer is not
    /// counted in `frames_out`.
    pub has_picture: bool,
    /// The id and decoding order number of each NAL unit in the frame. Empty if no NAL unit has
    /// either field.
    pub labels: Vec<UnitIds>,
}

impl<F> Frame<F> {
    /// Creates a complete key frame without a duration or NAL unit ids.
    pub fn new(
        data: Arc<Vec<u8>>,
        format: F,
        stamp: PacketTiming,
        condition: FrameIntegrity,
    ) -> Self {
        Self {
            data,
            format,
            stamp,
            duration: None,
            key: true,
            part: SubframeKind::From(0),
            condition,
            has_picture: true,
            labels: Vec::new(),
        }
    }
}

/// The frame and packet counters of a depacketizer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Statistics {
    pub frames_out: u64,
    pub frames_dropped: u64,
    pub frames_concealed: u64,
    pub frames_incomplete: u64,
    pub packets_lost: u64,
    pub packets_malformed: u64,
}

/// Collects the frames, warnings and statistics that a depacketizer produces. It also provides the
/// pool of frame buffers and enforces the limits on frame size and concealment.
#[derive(Debug)]
pub struct Output<F> {
    /// The frames to push downstream, each with a flag that is true if a discontinuity precedes the
    /// frame.
    pub frames: Vec<(Frame<F>, bool)>,
    pub warnings: Vec<String>,
    pub logger: Logger,
    pub key_frame_wanted: bool,
    pub statistics: Statistics,
    pub max_unit_size: usize,
    /// The [`PacketTiming::epoch`] of the last emitted frame, or `None` if the next frame must be marked
    /// as a discontinuity.
    epoch: Option<u32>,
    /// The buffer pool. A buffer is free when the pool holds the only reference to it.
    pool: VecDeque<Arc<Vec<u8>>>,
    last_len: usize,
    /// The number of bytes that concealment may still synthesise.
    concealment_budget: usize,
    /// Whether downstream wants subframes, which are pushed before their frame is complete.
    pub in_subframes: bool,
    /// The format and timing of the frame that is partly emitted as subframes, and the number of
    /// bytes emitted so far.
    open: Option<(F, PacketTiming, usize)>,
}

impl<F> Output<F> {
    pub fn new(max_unit_size: usize) -> Self {
        Self {
            frames: Vec::new(),
            warnings: Vec::new(),
            logger: Logger::default(),
            key_frame_wanted: false,
            statistics: Statistics::default(),
            max_unit_size,
            epoch: None,
            pool: VecDeque::new(),
            last_len: 0,
            concealment_budget: INITIAL_CONCEALMENT_BUDGET,
            in_subframes: false,
            open: None,
        }
    }

    /// Returns an empty buffer for assembling a frame, from the pool if possible. The capacity
    /// depends on the sizes of earlier frames, and never on a size field from the network.
    pub fn memory(&mut self) -> Vec<u8> {
        let free = self
            .pool
            .iter()
            .position(|data| Arc::strong_count(data) == 1);
        let used = free.and_then(|at| Arc::into_inner(self.pool.remove(at)?));
        let mut memory = used.unwrap_or_else(|| Vec::with_capacity(self.last_len / 8 * 9));
        memory.clear();
        memory
    }

    /// Turns `memory` into shared frame data. The pool reuses the buffer after all other references
    /// to it are dropped.
    pub fn share(&mut self, mut memory: Vec<u8>) -> Arc<Vec<u8>> {
        // Shrink an oversized buffer, so that a small frame does not hold a large allocation while
        // it waits in a downstream queue.
        if memory.capacity() / 4 > memory.len().max(1 << 10) {
            memory.shrink_to_fit();
        }
        self.last_len = memory.len();
        if self.pool.len() == MAX_POOLED_BUFFERS {
            self.pool.pop_front();
        }
        let data = Arc::new(memory);
        self.pool.push_back(Arc::clone(&data));
        data
    }

    /// Returns a buffer that was not emitted as a frame to the pool.
    pub fn recycle(&mut self, memory: Vec<u8>) {
        if self.pool.len() < MAX_POOLED_BUFFERS && memory.capacity() > 0 {
            self.pool.push_back(Arc::new(memory));
        }
    }

    /// Returns the number of bytes of the current frame that were already emitted as subframes.
    pub fn released(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.2)
    }

    /// Emits a subframe. `so_far` holds the frame from its first byte, and only the bytes that were
    /// not emitted before are output. All subframes of a frame use the format of the first
    /// subframe.
    pub fn emit_part(&mut self, so_far: &[u8], format: F, stamp: PacketTiming)
    where
        F: Clone,
    {
        let (format, _, released) = self.open.get_or_insert((format, stamp, 0));
        let start = std::mem::replace(released, so_far.len());
        let frame = Frame::new(
            Arc::new(so_far[start..].to_vec()),
            format.clone(),
            stamp,
            FrameIntegrity::Whole,
        );
        let follows = self.epoch.replace(stamp.epoch) == Some(stamp.epoch);
        self.frames.push((
            Frame {
                part: if start == 0 {
                    SubframeKind::First
                } else {
                    SubframeKind::Inner
                },
                ..frame
            },
            !follows,
        ));
    }

    /// If a frame is partly emitted, emits a [`SubframeKind::Discard`] marker so that downstream discards its
    /// subframes.
    pub fn void(&mut self) {
        if let Some((format, stamp, _)) = self.open.take() {
            self.frames.push((
                Frame {
                    part: SubframeKind::Discard,
                    ..Frame::new(Arc::default(), format, stamp, FrameIntegrity::Whole)
                },
                false,
            ));
        }
    }

    /// Emits a finished frame and counts it in the statistics. If subframes were emitted before,
    /// the frame is marked so that only its remaining bytes are pushed.
    pub fn emit(&mut self, mut frame: Frame<F>) {
        if let Some((format, _, released)) = self.open.take() {
            frame.format = format;
            frame.part = SubframeKind::From(released);
        }
        let statistics = &mut self.statistics;
        statistics.frames_out += u64::from(frame.has_picture);
        statistics.frames_concealed += u64::from(frame.condition == FrameIntegrity::Concealed);
        statistics.frames_incomplete +=
            u64::from(matches!(frame.condition, FrameIntegrity::Incomplete(_)));
        let follows = self.epoch.replace(frame.stamp.epoch) == Some(frame.stamp.epoch);
        let timestamp = frame.stamp.timestamp;
        if let FrameIntegrity::Incomplete(loss) = frame.condition {
            let place = if loss.inside {
                "middle"
            } else if loss.after {
                "end"
            } else {
                "start"
            };
            debug!(
                self.logger,
                "The frame with RTP timestamp {timestamp} may lack NAL units at its {place}"
            );
        } else if frame.condition == FrameIntegrity::Concealed {
            debug!(
                self.logger,
                "Concealed lost data in the frame with RTP timestamp {timestamp}"
            );
            self.interrupt();
        }
        self.frames.push((frame, !follows));
    }

    /// Marks the next emitted frame as a discontinuity.
    pub fn interrupt(&mut self) {
        self.epoch = None;
    }

    /// Counts a frame as dropped. `frame` names it in the log.
    pub fn drop_frame(&mut self, frame: fmt::Arguments, reason: &str) {
        debug!(self.logger, "Dropped {frame}: {reason}");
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

    /// Returns whether a frame of `len` bytes is within `max_unit_size`, and queues a warning if it
    /// is not.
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

    /// Increases the concealment budget for `len` received bytes, up to `max_unit_size`.
    #[inline]
    pub fn count_received(&mut self, len: usize) {
        let concealment_budget = self
            .concealment_budget
            .saturating_add(len * CONCEALMENT_RATIO);
        self.concealment_budget = concealment_budget.min(self.max_unit_size);
    }

    /// Returns whether the concealment budget covers an estimated `len` bytes, without spending any
    /// of the budget. Queues a warning if the budget is too small.
    pub fn can_conceal(&mut self, len: usize) -> bool {
        len <= self.concealment_budget || self.charge_concealment(len)
    }

    /// Deducts `len` bytes from the concealment budget. Returns false and queues a warning if the
    /// budget is too small.
    pub fn charge_concealment(&mut self, len: usize) -> bool {
        let Some(left) = self.concealment_budget.checked_sub(len) else {
            self.warn(format!(
                "A frame was dropped: concealing it would exceed the limit of \
                 {CONCEALMENT_RATIO} bytes synthesised for each one received"
            ));
            return false;
        };
        self.concealment_budget = left;
        true
    }
}
