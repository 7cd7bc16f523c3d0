// SPDX-License-Identifier: MPL-2.0

//! The RTCP packets of RFC 3550 that a session with one stream needs.

use rtcp_types::{
    Bye, Compound, Packet, ReceiverReport, ReportBlock, RtcpPacketWriter, RtcpPacketWriterExt,
};
use rtcp_types::{Sdes, SdesChunk, SdesItem, SenderReport};
use rtppro_bitstream::time::{Nanos, SECOND};

/// RTP and RTCP on one port differ in their second byte (RFC 5761).
#[inline]
pub fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [_, 192..=223, ..])
}

/// The packets of a compound one, up to the first that is malformed.
pub fn packets(data: &[u8]) -> impl Iterator<Item = Packet<'_>> {
    Compound::parse(data)
        .into_iter()
        .flatten()
        .map_while(Result::ok)
}

pub fn ntp_time(since_unix_epoch: Nanos) -> u64 {
    const UNIX_EPOCH: u64 = 2_208_988_800;
    ((since_unix_epoch / SECOND + UNIX_EPOCH) << 32)
        | (((since_unix_epoch % SECOND) << 32) / SECOND)
}

#[derive(Debug, Clone, Copy)]
pub struct SenderInfo {
    pub ntp_time: u64,
    pub timestamp: u32,
    pub packets: u32,
    pub octets: u32,
}

#[derive(Debug, Clone)]
pub struct Member {
    pub ssrc: u32,
    pub cname: String,
}

impl Member {
    fn compound(&self, report: impl RtcpPacketWriter, leaves: bool) -> Vec<u8> {
        let name = SdesChunk::builder(self.ssrc)
            .add_item(SdesItem::builder(SdesItem::CNAME, self.cname.as_str()));
        let mut compound = Compound::builder()
            .add_packet(report)
            .add_packet(Sdes::builder().add_chunk(name));
        if leaves {
            compound = compound.add_packet(Bye::builder().add_source(self.ssrc));
        }
        let mut data = vec![0; 512];
        let len = compound.write_into(&mut data).unwrap_or(0);
        data.truncate(len);
        data
    }

    pub fn sender_report(&self, info: SenderInfo, leaves: bool) -> Vec<u8> {
        let report = SenderReport::builder(self.ssrc)
            .ntp_timestamp(info.ntp_time)
            .rtp_timestamp(info.timestamp)
            .packet_count(info.packets)
            .octet_count(info.octets);
        self.compound(report, leaves)
    }

    pub fn receiver_report(
        &self,
        block: Option<rtcp_types::ReportBlockBuilder>,
        leaves: bool,
    ) -> Vec<u8> {
        let report = ReceiverReport::builder(self.ssrc);
        self.compound(
            block
                .into_iter()
                .fold(report, |report, block| report.add_report_block(block)),
            leaves,
        )
    }
}

/// What a receiver reports of one sender (RFC 3550, section 6.4.1).
#[derive(Debug, Default)]
pub struct Reception {
    /// The extended sequence number of the last packet, and the packets received and lost so far.
    highest: u32,
    counts: (u64, u64),
    reported: (u64, u64),
    /// In ticks, times 16.
    jitter: u32,
    transit: Option<u32>,
    /// The middle of the last sender report's NTP time, and when it came.
    sender_report: Option<(u32, Nanos)>,
}

impl Reception {
    #[inline]
    pub fn packet(&mut self, sequence_number: u16, lost_before: u64) {
        self.highest = match self.counts.0 {
            0 => sequence_number.into(),
            _ => self
                .highest
                .wrapping_add(lost_before as u32)
                .wrapping_add(1),
        };
        self.counts = (self.counts.0 + 1, self.counts.1 + lost_before);
    }

    /// Only the first packet of a frame counts: the others are late by design, when they are paced.
    pub fn frame(&mut self, timestamp: u32, arrival_in_ticks: u32) {
        let transit = arrival_in_ticks.wrapping_sub(timestamp);
        let change = transit.wrapping_sub(self.transit.replace(transit).unwrap_or(transit)) as i32;
        self.jitter = (self.jitter - self.jitter / 16).saturating_add(change.unsigned_abs());
    }

    pub fn sender_report(&mut self, now: Nanos, ntp_time: u64) {
        self.sender_report = Some(((ntp_time >> 16) as u32, now));
    }

    /// What makes the report on the time since the last, for the SSRC that the sender has on a path.
    pub fn take_block(&mut self, now: Nanos) -> impl Fn(u32) -> rtcp_types::ReportBlockBuilder {
        const MAX_LOST: u64 = 0x7f_ffff;
        let before = std::mem::replace(&mut self.reported, self.counts);
        let received = self.counts.0 - before.0;
        let lost = self.counts.1 - before.1;
        let (last, since) = self.sender_report.unwrap_or((0, now));
        move |ssrc| {
            ReportBlock::builder(ssrc)
                .fraction_lost((lost * 256 / (received + lost).max(1)).min(255) as u8)
                .cumulative_lost(self.counts.1.min(MAX_LOST) as u32)
                .extended_sequence_number(self.highest)
                .interarrival_jitter(self.jitter / 16)
                .last_sender_report_timestamp(last)
                .delay_since_last_sender_report_timestamp(
                    ((u128::from(now.saturating_sub(since)) << 16) / u128::from(SECOND)) as u32,
                )
        }
    }
}
