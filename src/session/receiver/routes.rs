// SPDX-License-Identifier: MPL-2.0

//! Maps incoming RTP packets to the streams in the SDP, and tracks the state of each SSRC.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use rtppro_bitstream::debug;
use rtppro_bitstream::log::Logger;
use rtppro_session::align::SourceId;

use super::wake::Waker;

/// The maximum number of SSRCs that are tracked. Each SSRC needs a jitter buffer and a thread.
const MAX_SOURCES: usize = 512;
/// The maximum number of SSRCs that match no stream in the SDP. The limit is below [`MAX_SOURCES`],
/// so that unknown SSRCs cannot lock out real senders.
const MAX_UNMATCHED: usize = 256;
/// The number of unmatched SSRCs allowed beyond [`MAX_UNMATCHED`] for RTCP, because a sender may
/// send RTCP from an SSRC that belongs to no media stream.
const RESERVED_FOR_RTCP: usize = 64;
/// A sender keeps its depayloader branch until it sends a BYE or has been silent for this long.
const SENDER_TIMEOUT: Duration = Duration::from_millis(500);
/// An SSRC without a depayloader branch is removed after it has been silent for this long.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(2);

/// The values that distinguish the packets of one stream from other streams on the same port.
#[derive(Debug, Clone)]
pub struct StreamKey {
    pub session: u32,
    pub payload_types: Vec<u8>,
    pub ssrcs: Vec<u32>,
    /// The ID of the MID header extension, and the MID of the stream.
    pub mid: Option<(u8, String)>,
    pub unit_type: u8,
    /// The number of SSRCs that may send this stream simultaneously, each on its own depayloader
    /// branch.
    pub branches: usize,
}

/// The index of a stream, and the index of one of that stream's depayloader branches.
pub type Route = (usize, usize);

/// The state of an SSRC seen in RTP or RTCP. `stream` is `None` if the SSRC has not been matched to
/// a stream in the SDP.
#[derive(Debug)]
struct SourceState {
    stream: Option<usize>,
    last_activity: Instant,
    has_left: bool,
    /// The last payload type of this SSRC that the log has reported as unknown.
    unknown_payload_type: Option<u8>,
}

/// The SSRC that is currently assigned to a depayloader branch.
#[derive(Debug, Clone, Copy)]
struct ActiveSender {
    ssrc: u32,
    last_activity: Instant,
    /// Whether the branch's sender has sent a BYE and no new sender has taken over the branch.
    has_ended: bool,
}

/// The reason why the packets of a new SSRC are dropped. Each reason is posted as a warning once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum RejectReason {
    #[error("A stream already has an active sender, so packets of another SSRC are dropped")]
    SecondSender,
    #[error(
        "The limit of {0} SSRCs on one media line has been reached, so packets of new ones are dropped"
    )]
    TooManyBranches(usize),
    #[error(
        "The limit of {MAX_SOURCES} SSRCs has been reached, so packets of new ones are dropped"
    )]
    TooManySources,
    #[error(
        "The limit of {MAX_UNMATCHED} SSRCs that match no stream in the SDP has been reached, so packets of new ones are dropped"
    )]
    TooManyUnmatched,
}

/// Assigns each SSRC to a stream in the SDP and to one of that stream's depayloader branches.
#[derive(Debug)]
pub struct SourceRouter {
    streams: Vec<StreamKey>,
    /// The sender assigned to each depayloader branch, indexed by stream and then by branch.
    active_senders: Vec<Vec<ActiveSender>>,
    sources: BTreeMap<SourceId, SourceState>,
    refused: BTreeSet<RejectReason>,
    /// Wakes the supervisor when a warning is queued, an SSRC expires, a branch gets its first
    /// sender, or a BYE arrives.
    waker: Waker,
    logger: Logger,
    /// Warnings for the supervisor to take and post. Each reason is queued only once.
    pub pending_warnings: Vec<RejectReason>,
    /// Expired SSRCs for the supervisor to take and clear from `rtpbin`.
    pub expired: Vec<SourceId>,
    pub last_packet: Option<Instant>,
}

impl SourceRouter {
    pub fn new(streams: Vec<StreamKey>, waker: Waker, logger: Logger) -> Self {
        Self {
            active_senders: vec![Vec::new(); streams.len()],
            streams,
            sources: BTreeMap::new(),
            refused: BTreeSet::new(),
            waker,
            logger,
            pending_warnings: Vec::new(),
            expired: Vec::new(),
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

    /// Finds the stream of a packet among the streams with its payload type. A matching MID header
    /// extension takes priority, then an SSRC declared in the SDP, then a payload type used by only
    /// one stream.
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
            // uvgV3CRTP uses one payload type for all video streams, and sets each stream's SSRC to
            // its V3C unit type plus 1.
            .or_else(|| by(&|key| u32::from(key.unit_type) + 1 == packet.ssrc()))
    }

    fn refuse<T>(&mut self, id: SourceId, reason: RejectReason) -> Option<T> {
        debug!(
            self.logger,
            "Discarded a packet of SSRC {:#010x}: {reason}", id.1
        );
        if self.refused.insert(reason) {
            self.pending_warnings.push(reason);
            self.waker.wake();
        }
        None
    }

    fn remove_expired_sources(&mut self, now: Instant) {
        let is_expired = |&(&id, source): &(&SourceId, &SourceState)| {
            self.route(id).is_none()
                && (now - source.last_activity > SOURCE_TIMEOUT
                    || (source.has_left && source.stream.is_some()))
        };
        // An expired SSRC keeps its elements in `rtpbin` until the supervisor clears it, so limit
        // the number of SSRCs waiting to be cleared.
        let room = MAX_SOURCES.saturating_sub(self.expired.len());
        let expired: Vec<_> = self
            .sources
            .iter()
            .filter(is_expired)
            .map(|(&id, _)| id)
            .take(room)
            .collect();
        for id in expired {
            debug!(
                self.logger,
                "Forgot SSRC {:#010x}, which is silent or has left", id.1
            );
            self.sources.remove(&id);
            self.expired.push(id);
            self.waker.wake();
        }
    }

    /// Records activity from an SSRC and returns its entry, or `None` if a new entry would exceed a
    /// limit. `stream` is the stream that the SSRC belongs to, if known. `reserve` is added to the
    /// limit on unmatched SSRCs.
    fn record_activity(
        &mut self,
        id: SourceId,
        stream: Option<usize>,
        reserve: usize,
    ) -> Option<&mut SourceState> {
        let now = Instant::now();
        if !self.sources.contains_key(&id) {
            self.remove_expired_sources(now);
            let unmatched = self
                .sources
                .values()
                .filter(|source| source.stream.is_none());
            if self.sources.len() >= MAX_SOURCES {
                return self.refuse(id, RejectReason::TooManySources);
            } else if stream.is_none() && unmatched.count() >= MAX_UNMATCHED + reserve {
                return self.refuse(id, RejectReason::TooManyUnmatched);
            }
            self.expired.retain(|other| *other != id);
        }
        let source = self.sources.entry(id).or_insert(SourceState {
            stream,
            last_activity: now,
            has_left: false,
            unknown_payload_type: None,
        });
        source.stream = source.stream.or(stream);
        source.last_activity = now;
        Some(source)
    }

    /// Assigns a depayloader branch of `stream` to the SSRC. Returns `None` if other active senders
    /// occupy all branches or an SSRC limit is reached.
    fn assign_branch(&mut self, id: SourceId, stream: usize) -> Option<()> {
        let now = Instant::now();
        let active_senders = &self.active_senders[stream];
        let max_branches = self.streams[stream].branches;
        let branch = active_senders
            .iter()
            .position(|sender| sender.ssrc == id.1)
            .or_else(|| active_senders.iter().position(|sender| sender.has_ended))
            .or((active_senders.len() < max_branches).then_some(active_senders.len()))
            .or_else(|| {
                active_senders
                    .iter()
                    .position(|sender| now - sender.last_activity >= SENDER_TIMEOUT)
            });
        let Some(branch) = branch else {
            return self.refuse(
                id,
                if max_branches == 1 {
                    RejectReason::SecondSender
                } else {
                    RejectReason::TooManyBranches(max_branches)
                },
            );
        };
        let sender = ActiveSender {
            ssrc: id.1,
            last_activity: now,
            has_ended: self.record_activity(id, Some(stream), 0)?.has_left,
        };
        let previous = self.active_senders[stream].get(branch);
        if previous.is_none_or(|previous| previous.ssrc != id.1) {
            debug!(
                self.logger,
                "Accepted SSRC {:#010x} for stream {stream}", id.1
            );
        }
        match self.active_senders[stream].get_mut(branch) {
            Some(own) => *own = sender,
            None => {
                self.active_senders[stream].push(sender);
                self.waker.wake();
            }
        }
        self.last_packet = Some(now);
        Some(())
    }

    /// Records an incoming RTP packet. Returns `None` if the packet must be dropped, `Some(None)`
    /// if it is accepted but belongs to no media stream, and otherwise the index of its stream.
    pub fn admit(&mut self, session: u32, packet: &RTPBuffer<Readable>) -> Option<Option<usize>> {
        let id = (session, packet.ssrc());
        // A payload type that no stream uses may be RTX or FEC, so accept the packet without a
        // stream.
        if self
            .candidates(session, packet.payload_type())
            .next()
            .is_none()
        {
            let payload_type = packet.payload_type();
            let source = self.record_activity(id, None, 0)?;
            if source.unknown_payload_type.replace(payload_type) != Some(payload_type) {
                debug!(
                    self.logger,
                    "SSRC {:#010x} sends the payload type {payload_type}, which no stream of the SDP has: its packets are discarded unless they are retransmissions or FEC",
                    id.1
                );
            }
            return Some(None);
        }
        let stream = self
            .stream_of(id)
            .or_else(|| self.identify(session, packet));
        let Some(stream) = stream else {
            debug!(
                self.logger,
                "Discarded a packet of SSRC {:#010x}: neither its MID nor its SSRC tells which stream it belongs to",
                id.1
            );
            return None;
        };
        self.assign_branch(id, stream).map(|()| Some(stream))
    }

    pub fn has_source(&self, id: SourceId) -> bool {
        self.sources.contains_key(&id)
    }

    pub fn stream_of(&self, id: SourceId) -> Option<usize> {
        self.sources.get(&id)?.stream
    }

    /// Returns the stream and the depayloader branch that are currently assigned to the SSRC.
    pub fn route(&self, id: SourceId) -> Option<Route> {
        let stream = self.stream_of(id)?;
        Some((
            stream,
            self.active_senders[stream]
                .iter()
                .position(|sender| sender.ssrc == id.1)?,
        ))
    }

    /// Returns the number of depayloader branches of `stream` that have been assigned a sender.
    pub fn assigned_branch_count(&self, stream: usize) -> usize {
        self.active_senders[stream].len()
    }

    pub fn has_senders(&self, session: u32) -> bool {
        self.sources
            .range((session, 0)..=(session, u32::MAX))
            .any(|(_, source)| source.stream.is_some())
    }

    /// Records an RTCP packet from an SSRC. RTCP counts as activity, so the sender of a sparse
    /// stream keeps its depayloader branch. Returns `None` if the packet must be dropped.
    pub fn admit_report(&mut self, id: SourceId) -> Option<()> {
        let now = self
            .record_activity(id, None, RESERVED_FOR_RTCP)?
            .last_activity;
        if let Some((stream, branch)) = self.route(id) {
            self.active_senders[stream][branch].last_activity = now;
        }
        Some(())
    }

    /// Records an RTCP BYE. An unknown SSRC is recorded too, because the BYE may overtake all RTP
    /// packets of a short stream.
    pub fn bye(&mut self, id: SourceId) {
        if let Some(source) = self.record_activity(id, None, RESERVED_FOR_RTCP) {
            source.has_left = true;
            debug!(self.logger, "SSRC {:#010x} has said BYE", id.1);
        }
        if let Some((stream, branch)) = self.route(id) {
            self.active_senders[stream][branch].has_ended = true;
        }
        self.waker.wake();
    }

    pub fn all_have_left(&self) -> bool {
        self.last_packet.is_some()
            && self
                .active_senders
                .iter()
                .flatten()
                .all(|sender| sender.has_ended)
    }
}
