// SPDX-License-Identifier: MPL-2.0

//! Which stream a packet is of, and what is known of each sender.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use rtppro_session::align::SourceId;

use super::wake::Waker;

/// Each source costs a jitter buffer and a thread.
const MAX_SOURCES: usize = 512;
/// Sources of no stream get only so many of the places, so that they cannot keep senders out.
const MAX_UNPLACED: usize = 256;
/// A sender's RTCP may be under an SSRC of no stream, and gets this many places more.
const RESERVED_FOR_RTCP: usize = 64;
/// A lane is its sender's until that has left or has been silent for this long.
const HOLD: Duration = Duration::from_millis(500);
/// A source without a lane is forgotten when it has been silent for this long.
const MEMORY: Duration = Duration::from_secs(2);

/// What tells the packets of one stream from the others on its port.
#[derive(Debug, Clone)]
pub struct StreamKey {
    pub session: u32,
    pub payload_types: Vec<u8>,
    pub ssrcs: Vec<u32>,
    /// The id of the header extension, and the stream's value in it.
    pub mid: Option<(u8, String)>,
    pub unit_type: u8,
    /// How many SSRCs may send at once.
    pub lanes: usize,
}

/// A stream and one of its lanes.
pub type Route = (usize, usize);

#[derive(Debug)]
struct Source {
    stream: Option<usize>,
    heard: Instant,
    has_left: bool,
}

/// The sender whose packets a lane takes.
#[derive(Debug, Clone, Copy)]
struct Holder {
    ssrc: u32,
    heard: Instant,
    /// A sender of the lane has said BYE, and none has sent since.
    has_ended: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Refusal {
    #[error("A stream has a sender already, so packets of another SSRC are dropped")]
    SecondSender,
    #[error("Past the limit of {0} SSRCs on one media line, packets of new ones are dropped")]
    TooManyLanes(usize),
    #[error("Past the limit of {MAX_SOURCES} SSRCs, packets of new ones are dropped")]
    TooManySources,
    #[error(
        "Past the limit of {MAX_UNPLACED} SSRCs that are of no stream in the SDP, packets of new ones are dropped"
    )]
    TooManyUnplaced,
}

#[derive(Debug)]
pub struct Routes {
    streams: Vec<StreamKey>,
    /// By stream and lane.
    holders: Vec<Vec<Holder>>,
    sources: BTreeMap<SourceId, Source>,
    refused: BTreeSet<Refusal>,
    /// It is woken for each of the following, and for each BYE.
    waker: Waker,
    /// One of each kind, to be taken and posted.
    pub refusals: Vec<Refusal>,
    /// To be taken, and cleared from the `rtpbin`.
    pub forgotten: Vec<SourceId>,
    pub last_packet: Option<Instant>,
}

impl Routes {
    pub fn new(streams: Vec<StreamKey>, waker: Waker) -> Self {
        Self {
            holders: vec![Vec::new(); streams.len()],
            streams,
            sources: BTreeMap::new(),
            refused: BTreeSet::new(),
            waker,
            refusals: Vec::new(),
            forgotten: Vec::new(),
            last_packet: None,
        }
    }

    fn candidates(
        &self,
        session: u32,
        payload_type: u8,
    ) -> impl Iterator<Item = (usize, &StreamKey)> {
        self.streams.iter().enumerate().filter(move |(_, key)| {
            key.session == session && key.payload_types.contains(&payload_type)
        })
    }

    fn identify(&self, session: u32, packet: &RTPBuffer<Readable>) -> Option<usize> {
        let candidates = || self.candidates(session, packet.payload_type());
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
            .or_else(|| by(&|key| u32::from(key.unit_type) + 1 == packet.ssrc()))
    }

    fn refuse<T>(&mut self, refusal: Refusal) -> Option<T> {
        if self.refused.insert(refusal) {
            self.refusals.push(refusal);
            self.waker.wake();
        }
        None
    }

    fn forget_gone(&mut self, now: Instant) {
        let is_gone = |&(&id, source): &(&SourceId, &Source)| {
            self.route(id).is_none()
                && (now - source.heard > MEMORY || (source.has_left && source.stream.is_some()))
        };
        // Their elements count until they have been cleared.
        let room = MAX_SOURCES.saturating_sub(self.forgotten.len());
        let gone: Vec<_> = self
            .sources
            .iter()
            .filter(is_gone)
            .map(|(&id, _)| id)
            .take(room)
            .collect();
        for id in gone {
            self.sources.remove(&id);
            self.forgotten.push(id);
            self.waker.wake();
        }
    }

    /// Makes the entry if there is room. `stream` is the one that the source is of, if known.
    fn hear(&mut self, id: SourceId, stream: Option<usize>, reserve: usize) -> Option<&mut Source> {
        let now = Instant::now();
        if !self.sources.contains_key(&id) {
            self.forget_gone(now);
            let unplaced = self
                .sources
                .values()
                .filter(|source| source.stream.is_none());
            if self.sources.len() >= MAX_SOURCES {
                return self.refuse(Refusal::TooManySources);
            } else if stream.is_none() && unplaced.count() >= MAX_UNPLACED + reserve {
                return self.refuse(Refusal::TooManyUnplaced);
            }
            self.forgotten.retain(|other| *other != id);
        }
        let source = self.sources.entry(id).or_insert(Source {
            stream,
            heard: now,
            has_left: false,
        });
        source.stream = source.stream.or(stream);
        source.heard = now;
        Some(source)
    }

    /// Gives the source a lane of `stream`, unless others have them all.
    fn claim(&mut self, id: SourceId, stream: usize) -> Option<()> {
        let now = Instant::now();
        let holders = &self.holders[stream];
        let most = self.streams[stream].lanes;
        let lane = holders
            .iter()
            .position(|holder| holder.ssrc == id.1)
            .or_else(|| holders.iter().position(|holder| holder.has_ended))
            .or((holders.len() < most).then_some(holders.len()))
            .or_else(|| holders.iter().position(|holder| now - holder.heard >= HOLD));
        let Some(lane) = lane else {
            return self.refuse(if most == 1 {
                Refusal::SecondSender
            } else {
                Refusal::TooManyLanes(most)
            });
        };
        let holder = Holder {
            ssrc: id.1,
            heard: now,
            has_ended: self.hear(id, Some(stream), 0)?.has_left,
        };
        match self.holders[stream].get_mut(lane) {
            Some(own) => *own = holder,
            None => {
                self.holders[stream].push(holder);
                self.waker.wake();
            }
        }
        self.last_packet = Some(now);
        Some(())
    }

    /// Notes an RTP packet. `None` keeps it out of the session; else comes its stream, if it has one.
    pub fn admit(&mut self, session: u32, packet: &RTPBuffer<Readable>) -> Option<Option<usize>> {
        let id = (session, packet.ssrc());
        // An unknown payload type may be retransmission or FEC.
        if self
            .candidates(session, packet.payload_type())
            .next()
            .is_none()
        {
            return self.hear(id, None, 0).map(|_| None);
        }
        let stream = self
            .stream_of(id)
            .or_else(|| self.identify(session, packet))?;
        self.claim(id, stream).map(|()| Some(stream))
    }

    pub fn has_source(&self, id: SourceId) -> bool {
        self.sources.contains_key(&id)
    }

    pub fn stream_of(&self, id: SourceId) -> Option<usize> {
        self.sources.get(&id)?.stream
    }

    /// The lane that the source holds.
    pub fn route(&self, id: SourceId) -> Option<Route> {
        let stream = self.stream_of(id)?;
        Some((
            stream,
            self.holders[stream]
                .iter()
                .position(|holder| holder.ssrc == id.1)?,
        ))
    }

    pub fn lanes_heard(&self, stream: usize) -> usize {
        self.holders[stream].len()
    }

    pub fn has_senders(&self, session: u32) -> bool {
        self.sources
            .range((session, 0)..=(session, u32::MAX))
            .any(|(_, source)| source.stream.is_some())
    }

    /// Notes a source's RTCP, which keeps the lane of a sparse stream for it. `None` keeps it out.
    pub fn admit_report(&mut self, id: SourceId) -> Option<()> {
        let now = self.hear(id, None, RESERVED_FOR_RTCP)?.heard;
        if let Some((stream, lane)) = self.route(id) {
            self.holders[stream][lane].heard = now;
        }
        Some(())
    }

    /// It may overtake all packets of a short stream.
    pub fn bye(&mut self, id: SourceId) {
        if let Some(source) = self.hear(id, None, RESERVED_FOR_RTCP) {
            source.has_left = true;
        }
        if let Some((stream, lane)) = self.route(id) {
            self.holders[stream][lane].has_ended = true;
        }
        self.waker.wake();
    }

    pub fn all_have_left(&self) -> bool {
        self.last_packet.is_some() && self.holders.iter().flatten().all(|holder| holder.has_ended)
    }
}
