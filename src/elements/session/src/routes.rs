// SPDX-License-Identifier: MPL-2.0

//! Which stream a packet is of, and what is known of each sender.

use std::collections::BTreeMap;
use std::time::Instant;

use gst_rtp::rtp_buffer::{RTPBuffer, Readable};

use crate::engine::align::Aligner;

/// Each source costs a jitter buffer and a thread.
const MAX_SOURCES: usize = 512;

/// What tells the packets of one stream from the others on its port.
#[derive(Debug, Clone)]
pub struct Signs {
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

#[derive(Debug)]
pub struct Routes {
    streams: Vec<Signs>,
    /// By session and SSRC.
    senders: BTreeMap<(u32, u32), Sender>,
    pub aligner: Aligner,
    pub last_packet: Option<Instant>,
}

impl Routes {
    pub fn new(streams: Vec<Signs>, common_timeline: bool) -> Self {
        Self {
            aligner: Aligner::new(streams.len(), common_timeline),
            streams,
            senders: BTreeMap::new(),
            last_packet: None,
        }
    }

    fn identify(&self, session: u32, packet: &RTPBuffer<Readable>) -> Option<usize> {
        let candidates = || {
            self.streams.iter().enumerate().filter(|(_, signs)| {
                signs.session == session && signs.payload_type == packet.payload_type()
            })
        };
        let has_mid = |signs: &Signs| {
            signs.mid.as_ref().is_some_and(|(id, mid)| {
                let one_byte = Some(*id)
                    .filter(|&id| id < 15)
                    .and_then(|id| packet.extension_onebyte_header(id, 0));
                one_byte.or_else(|| Some(packet.extension_twobytes_header(*id, 0)?.1))
                    == Some(mid.as_bytes())
            })
        };
        let by = |test: &dyn Fn(&Signs) -> bool| {
            candidates()
                .find(|(_, signs)| test(signs))
                .map(|(index, _)| index)
        };
        by(&has_mid)
            .or_else(|| by(&|signs| signs.ssrcs.contains(&packet.ssrc())))
            .or_else(|| by(&|_| candidates().count() == 1))
            // uvgV3CRTP gives all video one payload type, and each stream the SSRC after its unit type.
            .or_else(|| {
                by(&|signs| signs.unit_type.map(|kind| u32::from(kind) + 1) == Some(packet.ssrc()))
            })
    }

    fn sender(&mut self, key: (u32, u32)) -> Option<&mut Sender> {
        let has_room = self.senders.len() < MAX_SOURCES || self.senders.contains_key(&key);
        has_room.then(|| self.senders.entry(key).or_default())
    }

    /// Notes an RTP packet, and tells whether it may go into the session.
    pub fn admit(&mut self, session: u32, packet: &RTPBuffer<Readable>) -> bool {
        let key = (session, packet.ssrc());
        let stream = self
            .stream_of(session, packet.ssrc())
            .or_else(|| self.identify(session, packet));
        let Some(sender) = self.sender(key) else {
            return false;
        };
        sender.stream = stream;
        self.last_packet = stream.map(|_| Instant::now()).or(self.last_packet);
        // An unknown payload type may be retransmission or FEC that the application has added.
        stream.is_some()
            || self.streams.iter().all(|signs| {
                (signs.session, signs.payload_type) != (session, packet.payload_type())
            })
    }

    pub fn stream_of(&self, session: u32, ssrc: u32) -> Option<usize> {
        self.senders.get(&(session, ssrc))?.stream
    }

    pub fn has_heard(&self, stream: usize) -> bool {
        self.senders
            .values()
            .any(|sender| sender.stream == Some(stream))
    }

    pub fn has_senders(&self, session: u32) -> bool {
        self.senders
            .range((session, 0)..=(session, u32::MAX))
            .any(|(_, sender)| sender.stream.is_some())
    }

    /// It may overtake all packets of a short stream.
    pub fn bye(&mut self, session: u32, ssrc: u32) {
        if let Some(sender) = self.sender((session, ssrc)) {
            sender.has_left = true;
        }
    }

    /// A sender that another has replaced is not waited for.
    pub fn replace(&mut self, session: u32, ssrc: u32, stream: usize) {
        let others = self
            .senders
            .iter_mut()
            .filter(|(key, sender)| **key != (session, ssrc) && sender.stream == Some(stream));
        others.for_each(|(_, sender)| sender.has_left = true);
    }

    pub fn all_have_left(&self) -> bool {
        self.last_packet.is_some()
            && self
                .senders
                .values()
                .all(|sender| sender.stream.is_none() || sender.has_left)
    }
}
