// SPDX-License-Identifier: MPL-2.0

//! Helpers that `rtpv3csink` and `rtpv3csrc` share to create, configure and link standard GStreamer
//! elements such as `rtpbin`, `udpsrc` and `multiudpsink`.

use std::net::{IpAddr, SocketAddr};

use gio::prelude::*;
use gst::prelude::*;
use rtppro_bitstream::v3c::{Content, UnitHeader};

use crate::base::rtp_session::RtpSession;
use crate::base::transport::error::{Error, Result, failed};
use crate::sdp::model::Media;

/// The minimum interval between regular RTCP reports in a session with region-of-interest feedback.
/// A region request sometimes has to wait for the next regular report.
pub const FEEDBACK_REPORT_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(100);
/// The minimum interval between regular RTCP reports in a session with retransmission. RFC 4585
/// allows only one early RTCP packet between two regular ones, so a NACK may be delayed by this
/// interval.
pub const RTX_REPORT_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(15);
const SOCKET_BUFFER_SIZE: i32 = 4 << 20;

/// The mask for a pad probe that is called for both buffers and buffer lists.
pub const PACKET_PROBE: gst::PadProbeType =
    gst::PadProbeType::BUFFER.union(gst::PadProbeType::BUFFER_LIST);

/// Returns the error to report when the element factory `name` is not installed.
pub fn missing_element_error(name: &str) -> Error {
    if name.starts_with("rtph266") {
        Error::NoVvc(name.into())
    } else {
        Error::MissingElement(name.into())
    }
}

pub fn make(name: &str) -> Result<gst::Element> {
    gst::ElementFactory::make(name)
        .build()
        .map_err(|_| missing_element_error(name))
}

pub fn pad(element: &gst::Element, name: &str) -> Result<gst::Pad> {
    element
        .static_pad(name)
        .ok_or_else(|| failed(format!("{} has no pad {name}", element.name())))
}

/// Iterates over the buffers in a pad probe's data, which is a single buffer or a buffer list.
pub fn packets_of<'a>(info: &'a gst::PadProbeInfo) -> impl Iterator<Item = &'a gst::BufferRef> {
    let list = info.buffer_list().into_iter().flat_map(|list| list.iter());
    info.buffer()
        .map(|buffer| buffer.as_ref())
        .into_iter()
        .chain(list)
}

/// Returns the pad probe result that passes the data if `condition` is true and discards it
/// otherwise.
///
/// Data is discarded with `Handled`. With `Drop`, GStreamer 1.22 would free some data that the Rust
/// bindings have already freed.
pub fn pass_if(condition: bool) -> gst::PadProbeReturn {
    if condition {
        gst::PadProbeReturn::Ok
    } else {
        gst::PadProbeReturn::Handled
    }
}

pub fn is_rtcp(buffer: &gst::BufferRef) -> bool {
    let mut start = [0; 2];
    buffer.copy_to_slice(0, &mut start).is_ok() && rtppro_session::reports::is_rtcp(&start)
}

/// Returns the source address and port of a packet received by `udpsrc`.
pub fn source_address(buffer: &gst::BufferRef) -> Option<SocketAddr> {
    let address = buffer.meta::<gst_net::NetAddressMeta>()?.addr();
    address
        .downcast::<gio::InetSocketAddress>()
        .ok()
        .map(SocketAddr::from)
}

/// Builds the `payload-type-map` property for `rtprtxsend` and `rtprtxreceive`, which maps each
/// original payload type to its RTX payload type. Returns `None` if none of the media descriptions
/// has an RTX format.
pub fn retransmission_map(media: &[&Media]) -> Option<gst::Structure> {
    let mut map = gst::Structure::new_empty("application/x-rtp-pt-map");
    for (original, own) in media.iter().flat_map(|media| media.retransmissions()) {
        map.set(original.to_string(), u32::from(own));
    }
    (map.n_fields() > 0).then_some(map)
}

/// Builds the value of a bin's `stats` property from the MID and the counters of each stream. The
/// structure holds the total of each counter and a `streams` array with the per-stream values.
pub fn statistics<const N: usize>(
    names: [&str; N],
    streams: impl Iterator<Item = (Option<String>, [u64; N])>,
) -> gst::Structure {
    let mut all = gst::Structure::new_empty("application/x-rtp-v3c-stats");
    for name in names {
        all.set(name, 0u64);
    }
    let mut list = Vec::new();
    for (mid, numbers) in streams {
        let mut own = gst::Structure::builder("stream")
            .field_if_some("mid", mid)
            .build();
        for (name, number) in names.into_iter().zip(numbers) {
            own.set(name, number);
            let sum = all.get::<u64>(name).unwrap_or(0) + number;
            all.set(name, sum);
        }
        list.push(own);
    }
    all.set("streams", gst::Array::new(list));
    all
}

/// Returns the common prefix of the payloader and depayloader factory names for an SDP encoding
/// name, such as `rtph265` for `H265`. Returns `None` for RTX, RED, FEC and unknown encodings.
pub fn element_prefix(encoding: &str, header: Option<UnitHeader>) -> Option<&'static str> {
    Some(match encoding {
        "RTX" | "RED" | "ULPFEC" | "FLEXFEC" => return None,
        _ if header.and_then(UnitHeader::content) == Some(Content::Vps) => "rtpv3cvps",
        "V3C" => "rtpv3c",
        "BMESH" => "rtpbmesh",
        "VDMCD" | "VMDCD" | "DISP" => "rtpvdmcd",
        "H264" => "rtph264",
        "H265" => "rtph265",
        "H266" => "rtph266",
        _ => return None,
    })
}

pub fn new_rtpbin() -> Result<gst::Element> {
    let rtpbin = make("rtpbin")?;
    rtpbin.set_property("name", "rtpbin");
    rtpbin.set_property_from_str("rtp-profile", "avpf");
    Ok(rtpbin)
}

/// Configures the RTCP interval, RTCP bandwidth and probation of the internal session `id` of
/// `rtpbin`, and returns that session. The session must already exist.
pub fn configure_session(
    rtpbin: &gst::Element,
    id: u32,
    media: &[&Media],
    interval: gst::ClockTime,
) -> Result<RtpSession> {
    let session = rtpbin
        .emit_by_name::<Option<glib::Object>>("get-internal-session", &[&id])
        .ok_or_else(|| failed("rtpbin has no session"))?;

    session.set_property("rtcp-min-interval", interval.nseconds());
    // Disable probation. It holds back the first packet of a source until a second packet arrives,
    // and a sparse stream may never send a second packet.
    session.set_property("probation", 0u32);
    for (index, name) in ["rtcp-rs-bandwidth", "rtcp-rr-bandwidth"]
        .into_iter()
        .enumerate()
    {
        // The RTCP bandwidths of bundled media descriptions are summed (RFC 8859).
        if let Some(bits) = media
            .iter()
            .filter_map(|media| media.rtcp_bandwidth[index])
            .reduce(u32::saturating_add)
        {
            session.set_property(name, i32::try_from(bits).unwrap_or(i32::MAX));
        }
    }
    Ok(RtpSession::new(session))
}

/// Creates a `udpsrc` and opens its socket. If `port` is 0, the system chooses a free port.
pub fn listen(
    address: IpAddr,
    port: u16,
    interface: Option<&str>,
    caps: &gst::Caps,
) -> Result<gst::Element> {
    let source = make("udpsrc")?;
    source.set_property("address", address.to_string());
    source.set_property("port", i32::from(port));
    source.set_property("reuse", address.is_multicast());
    source.set_property("buffer-size", SOCKET_BUFFER_SIZE);
    source.set_property("caps", caps);
    if interface.is_some() {
        source.set_property("multicast-iface", interface);
    }
    // Open the socket with a private bus. An error from `udpsrc` can then be reported as
    // `Error::Listen`, and its warning that the system granted a smaller receive buffer than
    // requested does not reach the application.
    let bus = gst::Bus::new();
    source.set_bus(Some(&bus));
    let opened = source.set_state(gst::State::Ready);
    source.set_bus(None);
    if opened.is_err() {
        source.set_state(gst::State::Null).ok();
        let detail = bus.iter().find_map(|message| match message.view() {
            gst::MessageView::Error(error) => Some(error.debug()?.lines().last()?.to_owned()),
            _ => None,
        });
        return Err(Error::Listen {
            address,
            port,
            detail: detail.unwrap_or_default(),
        });
    }
    Ok(source)
}

/// Creates a `multiudpsink` that sends from the socket of the `udpsrc` `source`. Symmetric RTCP
/// requires sending and receiving on the same port.
pub fn sink_sharing_socket(source: &gst::Element, is_ipv6: bool) -> Result<gst::Element> {
    let sink = make("multiudpsink")?;
    sink.set_property_from_value(
        if is_ipv6 { "socket-v6" } else { "socket" },
        &source.property_value("used-socket"),
    );
    for name in [
        "close-socket",
        "auto-multicast",
        "sync",
        "async",
        "send-duplicates",
    ] {
        sink.set_property(name, false);
    }
    Ok(sink)
}

pub fn link(from: &gst::Element, from_pad: &str, to: &gst::Element, to_pad: &str) -> Result<()> {
    from.link_pads(Some(from_pad), to, Some(to_pad))
        .map_err(failed)
}

/// Links an element that outputs RTCP to the request pad `name` of `rtpbin`. If the application has
/// installed an SRTP decoder on that pad, the element's caps are changed to SRTCP.
pub fn link_rtcp_input(from: &gst::Element, rtpbin: &gst::Element, name: &str) -> Result<()> {
    let input = rtpbin
        .request_pad_simple(name)
        .ok_or_else(|| failed(format!("rtpbin has no pad {name}")))?;
    let plain = gst::Caps::new_empty_simple("application/x-rtcp");
    let secure = gst::Caps::new_empty_simple("application/x-srtcp");
    if from.has_property("caps") && !input.query_caps(None).can_intersect(&plain) {
        from.set_property("caps", secure);
    }
    pad(from, "src")?.link(&input).map(drop).map_err(failed)
}

/// Sends a packet directly on the socket of a sink created by [`sink_sharing_socket`], bypassing
/// the sink's pad. Send errors are ignored.
pub fn send_on_socket(sink: &gst::Element, packet: &[u8], to: SocketAddr) {
    if let Some(socket) =
        sink.property::<Option<gio::Socket>>(if to.is_ipv6() { "socket-v6" } else { "socket" })
    {
        socket
            .send_to(
                Some(&gio::InetSocketAddress::from(to)),
                packet,
                gio::Cancellable::NONE,
            )
            .ok();
    }
}

/// Adds the elements to `bin` and links them in order.
pub fn add_chain(bin: &gst::Bin, chain: &[gst::Element]) -> Result<()> {
    bin.add_many(chain).map_err(failed)?;
    for pair in chain.windows(2) {
        pair[0].link(&pair[1]).map_err(failed)?;
    }
    Ok(())
}

/// Brings the children of `bin` to the state of the bin, sinks first and sources last. `running` is
/// the child whose streaming thread makes this call, and is skipped.
pub fn start_children(bin: &gst::Bin, running: Option<&gst::Element>) -> Result<()> {
    let children = bin
        .iterate_sorted()
        .into_iter()
        .flatten()
        .filter(|child| Some(child) != running);
    let (sources, others): (Vec<_>, Vec<_>) =
        children.partition(|child| child.num_sink_pads() == 0);
    for child in others.iter().chain(&sources) {
        child.sync_state_with_parent().map_err(failed)?;
    }
    Ok(())
}

/// Stops and removes all children of `bin` except those in `kept`, and releases the request pads of
/// the kept elements.
pub fn clear(bin: &gst::Bin, kept: &[&gst::Element]) {
    for child in bin.children().iter().filter(|child| !kept.contains(child)) {
        child.set_state(gst::State::Null).ok();
        bin.remove(child).ok();
    }
    for element in kept {
        let requested = |pad: &gst::Pad| {
            pad.pad_template()
                .is_some_and(|template| template.presence() == gst::PadPresence::Request)
        };
        for pad in element.pads().into_iter().filter(requested) {
            element.release_request_pad(&pad);
        }
    }
}

/// The blurb of the `rtpbin` property.
pub const RTPBIN_BLURB: &str = "The internal rtpbin; connect to its signals before the start to add retransmission, FEC or SRTP";
