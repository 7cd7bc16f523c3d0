// SPDX-License-Identifier: MPL-2.0

//! Takes V3C units from a sample stream that arrives cut anywhere.

use gst::buffer::{MappedBuffer, Readable};
use gst_base::UniqueAdapter;

use crate::bitstream::time::Rate;
use crate::bitstream::v3c::{self, Timeline, UnitHeader};
use crate::bitstream::{Error, MAX_UNIT_SIZE, be_length};

/// Enough of a stream to tell its kind.
const START_LEN: usize = 24;

pub struct Reader {
    adapter: UniqueAdapter,
    /// Of the size fields; `None` before the stream's first byte.
    width: Option<usize>,
    pub timeline: Timeline<MappedBuffer<Readable>>,
}

impl Reader {
    pub fn new(rate: Option<Rate>) -> Self {
        Self {
            adapter: UniqueAdapter::new(),
            width: None,
            timeline: Timeline::new(rate),
        }
    }

    pub fn add(&mut self, buffer: gst::Buffer) {
        self.adapter.push(buffer);
    }

    fn peek<'a>(&self, space: &'a mut [u8]) -> &'a [u8] {
        let len = space.len().min(self.adapter.available());
        let copied = len > 0 && self.adapter.copy(0, &mut space[..len]).is_ok();
        &space[..if copied { len } else { 0 }]
    }

    fn read_start(&mut self) -> Result<usize, Error> {
        let mut space = [0; START_LEN];
        let start = self.peek(&mut space);
        if !v3c::is_sample_stream(start) {
            return Err(Error::Missing(
                "V3C parameter set that a sample stream begins with",
            ));
        }
        let width = v3c::size_width(start[0])?;
        self.adapter.flush(1);
        Ok(*self.width.insert(width))
    }

    /// Gives the timeline the next unit, and returns whether there was one. After an error the
    /// start of the next unit is unknown.
    pub fn step(&mut self, at_end: bool) -> Result<bool, Error> {
        let width = match self.width {
            Some(width) => width,
            None if at_end || self.adapter.available() >= START_LEN => self.read_start()?,
            None => return Ok(false),
        };
        let available = self.adapter.available();
        let len = be_length(self.peek(&mut [0; 8]), width);
        if len > Some(MAX_UNIT_SIZE) {
            return Err(Error::TooLarge {
                what: "the size of a V3C unit",
                limit: MAX_UNIT_SIZE,
            });
        }
        let present = available.saturating_sub(width).min(len.unwrap_or(0));
        let cut = len != Some(present);
        if available == 0 || (cut && !at_end) {
            return Ok(false);
        }
        if cut {
            self.timeline
                .warnings
                .push("The stream is truncated: it ends within a V3C unit".into());
        } else if present < UnitHeader::LEN {
            return Err(Error::Invalid("V3C unit size", present as u64));
        }
        self.adapter.flush(width.min(available));
        let unit = (present > 0).then(|| {
            self.adapter
                .take_buffer(present)
                .ok()?
                .into_mapped_buffer_readable()
                .ok()
        });
        if let Some(Err(cause)) = unit.flatten().map(|unit| self.timeline.push(unit, cut)) {
            self.timeline
                .warnings
                .push(format!("A V3C unit cannot be read: {cause}"));
        }
        Ok(true)
    }
}
