// SPDX-License-Identifier: MPL-2.0

//! Takes V3C units from sample streams that arrive cut anywhere.

use rtppro_bitstream::Error;
use rtppro_bitstream::time::Rate;
use rtppro_bitstream::v3c::{SampleStream, Timeline, Token};

pub struct Reader {
    data: Vec<u8>,
    /// How much of `data` has been read, and how many more bytes the next step needs.
    read: usize,
    needed: usize,
    stream: SampleStream,
    pub timeline: Timeline<Vec<u8>>,
}

/// What a step has done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Read,
    /// Frames are lost between the timeline's items and its next ones.
    Skipped,
    Starved,
}

impl Reader {
    pub fn new(rate: Option<Rate>) -> Self {
        Self {
            data: Vec::new(),
            read: 0,
            needed: 0,
            stream: SampleStream::default(),
            timeline: Timeline::new(rate),
        }
    }

    pub fn add(&mut self, data: &[u8]) {
        self.data.drain(..std::mem::take(&mut self.read));
        self.data.extend_from_slice(data);
    }

    /// Gives the timeline the next unit. The error is of something that is no sample stream.
    pub fn step(&mut self, at_end: bool) -> Result<Step, Error> {
        let data = &self.data[self.read..];
        if data.len() < self.needed && !at_end {
            return Ok(Step::Starved);
        }
        self.needed = 0;
        match self.stream.next(data, at_end)? {
            Token::End => return Ok(Step::Starved),
            Token::Need(len) => {
                self.needed = len;
                return Ok(Step::Starved);
            }
            Token::Header => self.read += 1,
            Token::Damage { len, cause } => {
                self.read += len;
                self.timeline.abandon_group();
                self.timeline.warnings.push(format!("A damaged group of frames was skipped, up to the next V3C parameter set: {cause}"));
                return Ok(Step::Skipped);
            }
            Token::Unit { width, len, cut } => {
                self.read += width + len;
                if cut {
                    self.timeline
                        .warnings
                        .push("The stream is truncated: it ends within a V3C unit".into());
                }
                if let Some(Err(cause)) =
                    (len > 0).then(|| self.timeline.push(data[width..][..len].to_vec(), cut))
                {
                    self.timeline
                        .warnings
                        .push(format!("A V3C unit cannot be read: {cause}"));
                }
            }
        }
        Ok(Step::Read)
    }
}
