// SPDX-License-Identifier: MPL-2.0

//! Which stream a packet is of, and what is known of each sender.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use gst_rtp::rtp_buffer::{RTPBuffer, Readable};

use crate::rtp::align::Aligner;

/// Each source costs a jitter buffer and a thread.
const MAX_SOURCES: usize = 512;
/// Sources of no stream get only so many of the places, so that they cannot keep senders out.
const MAX_UNPLACED: usize = 256;
/// A stream is its sender's until that has left or has been silent for this long.
const HOLD: Duration = Duration::from_millis(500);

/// What tells the packets of one stream from the others on its port.
#[derive(Debug, Clone)]
pub struct StreamKey {
    pub session: u32,
    pub payload_type: u8,
    pub ssrcs: Vec<u32>,
    /// The id of the header extension, and the stream's value in it.
    pub mid: Option<(u8, String)>,
    pub unit_type: Option<u8>,
}

#[derive(Debug, Default)]
struct Sender {
    stream: Option<usize>,
    has_left: bool,
}

/// The sender whose packets a stream takes.
#[derive(Debug, Clone, Copy)]
struct Holder {
    ssrc: u32,
    heard: Instant,
    /// A sender of the stream has said BYE, and none has sent since.
    has_ended: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Refusal {
    SecondSender,
    TooManySources,
    TooManyUnplaced,
}

impl Refusal {
    fn text(self) -> String {
        let packets = match self {
            Self::SecondSender => {
                "A stream has a sender already, so packets of another SSRC".into()
            }
            Self::TooManySources => {
                format!("Past the limit of {MAX_SOURCES} SSRCs, packets of new ones")
            }
            Self::TooManyUnplaced => format!(
                "Past the limit of {MAX_UNPLACED} SSRCs that are of no stream in the SDP, packets of new ones"
            ),
        };
        packets + " are dropped"
    }
}

#[derive(Debug)]
pub struct Routes {
    streams: Vec<StreamKey>,
    /// By stream.
    holders: Vec<Option<Holder>>,
    refusals: BTreeSet<Refusal>,
    /// One for each kind of refusal, to be taken and posted.
    pub warnings: Vec<String>,
    /// By session and SSRC.
    senders: BTreeMap<(u32, u32), Sender>,
    pub aligner: Aligner,
    pub last_packet: Option<Instant>,
}

impl Routes {
    pub fn new(streams: Vec<StreamKey>, common_timeline: bool) -> Self {
        Self {
            aligner: Aligner::new(streams.len(), common_timeline),
            holders: vec![None; streams.len()],
            refusals: BTreeSet::new(),
            warnings: Vec::new(),
            streams,
            senders: BTreeMap::new(),
            last_packet: None,
        }
    }

    fn identify(&self, session: u32, packet: &RTPBuffer<Readable>) -> Option<usize> {
        let candidates = || {
            self.streams.iter().enumerate().filter(|(_, key)| {
                key.session == session && key.payload_type == packet.payload_type()
            })
        };
        let has_mid = |key: &StreamKey| {
            key.mid.as_ref().is_some_and(|(id, mid)| {
                let one_byte = Some(*id)
                    .filter(|&id| id < 15)
                    .and_then(|id| packet.extension_onebyte_header(id, 0));
                one_byte.or_else(|| Some(packet.extension_twobytes_header(*id, 0)?.1))
                    == Some(mid.as_bytes())
            })
        };
        let by = |test: &dyn Fn(&StreamKey) -> bool| {
            candidates()
                .find(|(_, key)| test(key))
                .map(|(index, _)| index)
        };
        by(&has_mid)
            .or_else(|| by(&|key| key.ssrcs.contains(&packet.ssrc())))
            .or_else(|| by(&|_| candidates().count() == 1))
            // uvgV3CRTP gives all video one payload type, and each stream the SSRC after its unit type.
            .or_else(|| {
                by(&|key| key.unit_type.map(|kind| u32::from(kind) + 1) == Some(packet.ssrc()))
            })
    }

    fn refuse<T>(&mut self, refusal: Refusal) -> Option<T> {
        if self.refusals.insert(refusal) {
            self.warnings.push(refusal.text());
        }
        None
    }

    /// Makes the entry if there is room. `stream` is the one that the source is of, if known.
    fn sender(&mut self, key: (u32, u32), stream: Option<usize>) -> Option<&mut Sender> {
        if !self.senders.contains_key(&key) {
            let unplaced = self
                .senders
                .values()
                .filter(|sender| sender.stream.is_none());
            if self.senders.len() >= MAX_SOURCES {
                return self.refuse(Refusal::TooManySources);
            } else if stream.is_none() && unplaced.count() >= MAX_UNPLACED {
                return self.refuse(Refusal::TooManyUnplaced);
            }
        }
        Some(self.senders.entry(key).or_default())
    }

    /// Gives `stream` to this sender, unless another has it.
    fn claim(&mut self, session: u32, ssrc: u32, stream: usize) -> Option<()> {
        let is_held = self.holders[stream].is_some_and(|holder| {
            holder.ssrc != ssrc && !holder.has_ended && holder.heard.elapsed() < HOLD
        });
        if is_held {
            return self.refuse(Refusal::SecondSender);
        }
        let sender = self.sender((session, ssrc), Some(stream))?;
        sender.stream = Some(stream);
        let (has_ended, heard) = (sender.has_left, Instant::now());
        self.holders[stream] = Some(Holder {
            ssrc,
            heard,
            has_ended,
        });
        self.last_packet = Some(heard);
        Some(())
    }

    /// Notes an RTP packet, and returns whether it may go into the session.
    pub fn admit(&mut self, session: u32, packet: &RTPBuffer<Readable>) -> bool {
        let ssrc = packet.ssrc();
        if let Some(stream) = self
            .stream_of(session, ssrc)
            .or_else(|| self.identify(session, packet))
        {
            return self.claim(session, ssrc, stream).is_some();
        }
        // An unknown payload type may be retransmission or FEC that the application has added.
        let is_unknown = self
            .streams
            .iter()
            .all(|key| (key.session, key.payload_type) != (session, packet.payload_type()));
        is_unknown && self.sender((session, ssrc), None).is_some()
    }

    pub fn stream_of(&self, session: u32, ssrc: u32) -> Option<usize> {
        self.senders.get(&(session, ssrc))?.stream
    }

    pub fn has_heard(&self, stream: usize) -> bool {
        self.holders[stream].is_some()
    }

    pub fn is_held_by(&self, stream: usize, ssrc: u32) -> bool {
        self.holders[stream].is_some_and(|holder| holder.ssrc == ssrc)
    }

    pub fn has_senders(&self, session: u32) -> bool {
        self.senders
            .range((session, 0)..=(session, u32::MAX))
            .any(|(_, sender)| sender.stream.is_some())
    }

    /// Notes a source's RTCP report, which keeps a sparse stream for it, and gives that stream.
    pub fn report(&mut self, session: u32, ssrc: u32) -> Option<usize> {
        let stream = self.stream_of(session, ssrc)?;
        let holder = self.holders[stream]
            .as_mut()
            .filter(|holder| holder.ssrc == ssrc)?;
        holder.heard = Instant::now();
        Some(stream)
    }

    /// It may overtake all packets of a short stream.
    pub fn bye(&mut self, session: u32, ssrc: u32) {
        let stream = self.sender((session, ssrc), None).and_then(|sender| {
            sender.has_left = true;
            sender.stream
        });
        if let Some(holder) = stream.and_then(|stream| self.holders[stream].as_mut()) {
            holder.has_ended = true;
        }
    }

    pub fn all_have_left(&self) -> bool {
        self.last_packet.is_some() && self.holders.iter().flatten().all(|holder| holder.has_ended)
    }
}
