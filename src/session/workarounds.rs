// SPDX-License-Identifier: MPL-2.0

//! Workarounds for behaviour of `rtpbin` and `rtpfunnel` that would break a V3C session. Each
//! problem was observed in GStreamer 1.22, and each workaround is harmless in 1.28.

use std::collections::BTreeSet;
use std::sync::Mutex;

use gst::prelude::*;
use rtcp_types::{
    Bye, Compound, Packet, ReceiverReport, RtcpPacketWriter, RtcpPacketWriterExt, Sdes, SdesChunk,
    SdesItem,
};
use rtppro_engine::CLOCK_RATE;

use super::stock::{PACKET_PROBE, packets_of};
use crate::base::lock;
use crate::base::rtp_session::{RtpSession, SessionObject, for_each_rtcp};

/// The maximum number of SSRCs in one RTCP BYE packet, whose source count field has 5 bits.
const MAX_SSRCS_PER_BYE: usize = 31;
/// The time that `rtpsession` is given to send its BYE after the RTP stream has reached EOS.
const BYE_WAIT: gst::ClockTime = gst::ClockTime::from_mseconds(300);

/// Makes `rtpbin` send RTCP sender reports without waiting for a latency event. Sinks that are
/// added to a playing pipeline never send that event.
pub fn report_without_latency(rtpbin: &gst::Element) {
    rtpbin.set_property("rtcp-sync-send-time", false);
}

/// Disables RTCP-based inter-stream synchronisation in `rtpbin`. `rtpv3csrc` aligns its streams
/// itself, so lip-sync in `rtpbin` would only delay packets.
pub fn disable_lip_sync(rtpbin: &gst::Element) {
    rtpbin.set_property_from_str("rtcp-sync", "rtp-info");
}

/// Sends EOS to the RTCP sink shortly after EOS has reached the RTP sink.
///
/// `rtpsession` ends its RTCP stream only if it sends the BYE after it has recorded the EOS of the
/// RTP stream. Those two steps run on different threads and race with each other.
pub fn end_rtcp_with_rtp(rtp_sink: &gst::Pad, rtcp_sink: &gst::Element) {
    let rtcp_sink = rtcp_sink.downgrade();
    rtp_sink.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
        if info
            .event()
            .is_some_and(|event| event.type_() == gst::EventType::Eos)
        {
            let clock = gst::SystemClock::obtain();
            let rtcp_sink = rtcp_sink.clone();
            let end = |sink: &gst::Element| {
                for pad in sink.sink_pads() {
                    pad.send_event(gst::event::Eos::new());
                }
            };
            let waiting = clock.new_single_shot_id(clock.time() + BYE_WAIT);
            waiting
                .wait_async(move |_, _, _| {
                    if let Some(sink) = rtcp_sink.upgrade() {
                        sink.call_async(end);
                    }
                })
                .ok();
        }
        gst::PadProbeReturn::Ok
    });
}

/// Appends the SSRCs of all `payloaders` to every RTCP BYE that is sent at EOS.
///
/// `rtpsession` may stop sending RTCP after the BYE for its first SSRC, which can be the SSRC of
/// the retransmission stream. The receiver would then get no BYE for the media streams.
pub fn list_all_ssrcs_in_bye(session: &mut RtpSession, payloaders: Vec<gst::Pad>) {
    session.on_sending(move |compound, _| {
        let mut has_bye = false;
        for_each_rtcp(compound, |packet| {
            has_bye |= matches!(packet, Packet::Bye(_))
        });
        // A BYE caused by an SSRC collision does not end the session, so also require EOS. EOS on
        // one payloader is enough, because `rtpfunnel` forwards the first EOS that it receives.
        if !has_bye
            || !payloaders
                .iter()
                .any(|pad| pad.pad_flags().contains(gst::PadFlags::EOS))
        {
            return None;
        }
        let ssrcs: Vec<u32> = payloaders
            .iter()
            .filter_map(|pad| pad.current_caps()?.structure(0)?.get("ssrc").ok())
            .collect();
        let mut packets = Vec::new();
        for chunk in ssrcs.chunks(MAX_SSRCS_PER_BYE) {
            let mut packet = vec![0; 4 + 4 * chunk.len()];
            chunk
                .iter()
                .fold(Bye::builder(), |bye, &ssrc| bye.add_source(ssrc))
                .write_into(&mut packet)
                .ok()?;
            packets.extend(packet);
        }
        Some(packets)
    });
}

/// Sends a caps event with the clock rate downstream when an SSRC first leaves `rtpfunnel`.
/// `rtpsession` needs the clock rate for its RTCP reports, but `rtpfunnel` does not forward it.
pub fn announce_clock_rates(funnel_src: &gst::Pad) {
    let announced = Mutex::new(BTreeSet::new());
    funnel_src.add_probe(PACKET_PROBE, move |pad, info| {
        let packet = packets_of(info)
            .next()
            .and_then(|first| gst_rtp::RTPBuffer::from_buffer_readable(first).ok());
        if let Some(packet) = packet.filter(|packet| lock(&announced).insert(packet.ssrc())) {
            let caps = gst::Caps::builder("application/x-rtp")
                .field("ssrc", packet.ssrc())
                .field("payload", i32::from(packet.payload_type()))
                .field("clock-rate", CLOCK_RATE as i32);
            pad.peer()
                .map(|peer| peer.send_event(gst::event::Caps::new(&caps.build())));
        }
        gst::PadProbeReturn::Ok
    });
}

/// Builds the compound RTCP packet (RR, SDES and BYE) with which a receiver leaves the session.
/// `rtpsession` generates a BYE only for senders.
pub fn receiver_bye(session: &SessionObject) -> Option<Vec<u8>> {
    let ssrc = session.ssrc();
    let cname = session.cname().unwrap_or_default();
    let name = SdesChunk::builder(ssrc).add_item(SdesItem::builder(SdesItem::CNAME, &cname));
    let compound = Compound::builder()
        .add_packet(ReceiverReport::builder(ssrc))
        .add_packet(Sdes::builder().add_chunk(name))
        .add_packet(Bye::builder().add_source(ssrc));
    let mut packet = vec![0; compound.calculate_size().ok()?];
    compound.write_into_unchecked(&mut packet);
    Some(packet)
}
