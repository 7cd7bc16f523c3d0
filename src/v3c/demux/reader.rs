// SPDX-License-Identifier: MPL-2.0

//! Extracts V3C units from a sample stream whose input buffers may be split at any byte.

use rtppro_bitstream::Error;
use rtppro_bitstream::time::Rate;
use rtppro_bitstream::v3c::{SampleStream, Timeline, Token};

/// An incremental sample stream parser, which buffers the input and passes each V3C unit to
/// `timeline`.
pub struct Reader {
    data: Vec<u8>,
    /// The number of bytes of `data` that have been consumed.
    read: usize,
    /// The number of unconsumed bytes that the next step requires.
    needed: usize,
    stream: SampleStream,
    pub timeline: Timeline<Vec<u8>>,
}

/// The result of one parsing step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// A sample stream header or a V3C unit was consumed.
    Read,
    /// Damaged data was skipped, so frames are missing after the timeline's current items.
    Skipped,
    /// The parser needs more input, or has reached the end of the stream.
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

    /// Parses the next V3C unit and passes it to the timeline. Returns an error if the input is not
    /// a V3C sample stream.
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
