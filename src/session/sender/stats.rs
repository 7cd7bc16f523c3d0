// SPDX-License-Identifier: MPL-2.0

//! Per-stream statistics of `rtpv3csink`: the packets and frames sent, and the packet loss reported
//! in RTCP.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtcp_types::{Packet, ReportBlock};

use crate::base::lock;
use crate::base::rtp_session::{RtpSession, for_each_rtcp};
use crate::sdp::model::Media;
use crate::session::stock::{PACKET_PROBE, packets_of, statistics};

#[derive(Debug, Default)]
struct StreamCounters {
    mid: Option<String>,
    ssrc: Option<u32>,
    retransmission_type: Option<u8>,
    packets: u64,
    bytes: u64,
    lost: u64,
    retransmitted: u64,
    frames_in: u64,
    frames_out: u64,
}

/// A shared handle to the counters of all sent streams.
#[derive(Debug, Clone, Default)]
pub struct SenderStats(Arc<Mutex<Vec<StreamCounters>>>);

impl SenderStats {
    pub fn clear(&self) {
        lock(&self.0).clear();
    }

    fn count(
        &self,
        pad: &gst::Pad,
        index: usize,
        count: impl Fn(&mut StreamCounters, &gst::BufferRef) + Send + Sync + 'static,
    ) {
        let this = self.clone();
        pad.add_probe(PACKET_PROBE, move |_, info| {
            if let Some(counts) = lock(&this.0).get_mut(index) {
                for buffer in packets_of(info) {
                    count(counts, buffer);
                }
            }
            gst::PadProbeReturn::Ok
        });
    }

    /// Starts counting a stream. Frames are counted on the demuxer pad `source` and on the
    /// payloader's sink pad `input`, and the difference is reported as dropped. Packets are counted
    /// on the payloader's source pad `output`.
    pub fn add_stream(
        &self,
        media: &Media,
        source: &gst::Pad,
        input: &gst::Pad,
        output: &gst::Pad,
    ) {
        let index = lock(&self.0).len();
        let retransmission_type = media.retransmissions().next().map(|(_, own)| own);
        lock(&self.0).push(StreamCounters {
            mid: media.mid.clone(),
            retransmission_type,
            ..StreamCounters::default()
        });
        self.count(source, index, |counts, _| counts.frames_in += 1);
        self.count(input, index, |counts, _| counts.frames_out += 1);
        self.count(output, index, |counts, packet| {
            let mut ssrc = [0; 4];
            counts.ssrc = packet
                .copy_to_slice(8, &mut ssrc)
                .ok()
                .map(|()| u32::from_be_bytes(ssrc));
            counts.packets += 1;
            counts.bytes += packet.size() as u64;
        });
    }

    /// Counts the RTX packets that pass `pad`, identified by their payload type.
    pub fn watch_retransmissions(&self, pad: &gst::Pad) {
        let this = self.clone();
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let mut second = [0];
            if info
                .buffer()
                .is_some_and(|packet| packet.copy_to_slice(1, &mut second).is_ok())
            {
                let streams = &mut *lock(&this.0);
                let own = streams
                    .iter_mut()
                    .find(|counts| counts.retransmission_type == Some(second[0] & 0x7f));
                if let Some(counts) = own {
                    counts.retransmitted += 1;
                }
            }
            gst::PadProbeReturn::Ok
        });
    }

    fn report(&self, block: &ReportBlock) {
        for counts in lock(&self.0)
            .iter_mut()
            .filter(|counts| counts.ssrc == Some(block.ssrc()))
        {
            // The cumulative loss is a signed 24-bit field, and duplicate packets can make it
            // negative.
            counts.lost = ((block.cumulative_lost() << 8) as i32 >> 8).max(0) as u64;
        }
    }

    pub fn watch_reports(&self, session: &mut RtpSession) {
        let this = self.clone();
        session.on_receiving(move |buffer| {
            for_each_rtcp(buffer, |packet| match packet {
                Packet::Rr(report) => {
                    for block in report.report_blocks() {
                        this.report(&block);
                    }
                }
                Packet::Sr(report) => {
                    for block in report.report_blocks() {
                        this.report(&block);
                    }
                }
                _ => {}
            })
        });
    }

    pub fn structure(&self) -> gst::Structure {
        let streams = lock(&self.0);
        let names = [
            "packets",
            "bytes",
            "packets-lost",
            "packets-retransmitted",
            "frames-out",
            "frames-dropped",
        ];
        statistics(
            names,
            streams.iter().map(|counts| {
                let numbers = [
                    counts.packets,
                    counts.bytes,
                    counts.lost,
                    counts.retransmitted,
                    counts.frames_out,
                    counts.frames_in.saturating_sub(counts.frames_out),
                ];
                (counts.mid.clone(), numbers)
            }),
        )
    }
}
