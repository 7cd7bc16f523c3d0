// SPDX-License-Identifier: MPL-2.0

//! Builds and parses the RTCP packets (RFC 3550) for a session with a single stream.

use rtcp_types::{
    Bye, Compound, Packet, ReceiverReport, ReportBlock, RtcpPacketWriter, RtcpPacketWriterExt,
};
use rtcp_types::{Sdes, SdesChunk, SdesItem, SenderReport};
use rtppro_bitstream::time::{Nanos, SECOND};

/// Distinguishes RTCP from RTP on a multiplexed port by the packet's second byte (RFC 5761).
#[inline]
pub fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [_, 192..=223, ..])
}

/// Iterates over the packets in a compound RTCP packet, stopping at the first malformed packet.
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

/// The SSRC and CNAME of the local session participant, used to build compound RTCP packets.
#[derive(Debug, Clone)]
pub struct LocalSource {
    pub ssrc: u32,
    pub cname: String,
}

impl LocalSource {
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

/// The reception statistics for one sender, from which report blocks are built (RFC 3550, section
/// 6.4.1).
#[derive(Debug, Default)]
pub struct Reception {
    /// The extended highest sequence number received.
    highest: u32,
    /// The total numbers of packets received and lost.
    counts: (u64, u64),
    /// The value of `counts` at the time of the last report.
    reported: (u64, u64),
    /// The interarrival jitter in clock ticks, multiplied by 16.
    jitter: u32,
    transit: Option<u32>,
    /// The middle 32 bits of the last sender report's NTP timestamp, and the report's arrival time.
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

    /// Updates the jitter estimate. Call this only for the first packet of each frame, because
    /// pacing delays the other packets on purpose.
    pub fn frame(&mut self, timestamp: u32, arrival_in_ticks: u32) {
        let transit = arrival_in_ticks.wrapping_sub(timestamp);
        let change = transit.wrapping_sub(self.transit.replace(transit).unwrap_or(transit)) as i32;
        self.jitter = (self.jitter - self.jitter / 16).saturating_add(change.unsigned_abs());
    }

    pub fn sender_report(&mut self, now: Nanos, ntp_time: u64) {
        self.sender_report = Some(((ntp_time >> 16) as u32, now));
    }

    /// Ends the current reporting interval. The returned closure builds the interval's report block
    /// for a given SSRC, because the sender's SSRC may differ between paths.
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
