// SPDX-License-Identifier: MPL-2.0

//! What `rtpbin` and `rtpfunnel` need in order to carry a V3C session. Each was seen in
//! GStreamer 1.22 and does no harm in 1.28.

use std::collections::BTreeSet;
use std::sync::Mutex;

use gst::prelude::*;
use rtcp_types::{
    Bye, Compound, Packet, ReceiverReport, RtcpPacketWriter, RtcpPacketWriterExt, Sdes, SdesChunk,
    SdesItem,
};
use rtppro_engine::CLOCK_RATE;

use super::stock::{PACKETS, packets_of};
use crate::base::lock;
use crate::base::rtp_session::{RtpSession, SessionObject, for_each_rtcp};

/// The count in a BYE has 5 bits.
const MOST_IN_BYE: usize = 31;
const BYE_WAIT: gst::ClockTime = gst::ClockTime::from_mseconds(300);

/// A sender's reports would wait for a latency event, which sinks added while playing never send.
pub fn report_without_latency(rtpbin: &gst::Element) {
    rtpbin.set_property("rtcp-sync-send-time", false);
}

/// The receiver aligns its streams itself, so the `rtpbin`'s lip-sync could only hold packets back.
pub fn disable_lip_sync(rtpbin: &gst::Element) {
    rtpbin.set_property_from_str("rtcp-sync", "rtp-info");
}

/// Ends the RTCP stream soon after the RTP stream. `rtpsession` does so only if its BYE leaves
/// after it has noted the end of RTP, and its two threads race for that.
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

/// Has each BYE name the streams of all `payloaders`. `rtpsession` may end its RTCP after the BYE
/// of its first SSRC, which can be that of the retransmissions.
pub fn name_all_in_bye(session: &mut RtpSession, payloaders: Vec<gst::Pad>) {
    session.on_sending(move |compound, _| {
        let mut has_bye = false;
        for_each_rtcp(compound, |packet| {
            has_bye |= matches!(packet, Packet::Bye(_))
        });
        // A BYE after a collision of SSRCs is no end. `rtpfunnel` passes on the first EOS.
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
        for some in ssrcs.chunks(MOST_IN_BYE) {
            let mut packet = vec![0; 4 + 4 * some.len()];
            some.iter()
                .fold(Bye::builder(), |bye, &ssrc| bye.add_source(ssrc))
                .write_into(&mut packet)
                .ok()?;
            packets.extend(packet);
        }
        Some(packets)
    });
}

/// Tells the session each stream's clock rate, which its reports need and `rtpfunnel` hides.
pub fn state_clock_rates(funnel_src: &gst::Pad) {
    let stated = Mutex::new(BTreeSet::new());
    funnel_src.add_probe(PACKETS, move |pad, info| {
        let packet = packets_of(info)
            .next()
            .and_then(|first| gst_rtp::RTPBuffer::from_buffer_readable(first).ok());
        if let Some(packet) = packet.filter(|packet| lock(&stated).insert(packet.ssrc())) {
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

/// The BYE of a receiver. `rtpsession` makes one only for a sender.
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
