// SPDX-License-Identifier: MPL-2.0

//! The stock elements that both bins are built from.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use gst::prelude::*;

use crate::bitstream::v3c::{Content, UnitHeader};
use crate::elements::base::rtp_session::RtpSession;
use crate::sdp::model::Media;

/// Regular reports are at least this far apart.
const REPORT_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(500);
/// The same with region requests, which now and then wait for a regular report.
const FEEDBACK_REPORT_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(100);
const SOCKET_BUFFER_SIZE: i32 = 4 << 20;

/// What goes wrong is told to the user in these words.
pub type Result<T> = std::result::Result<T, String>;

pub fn missing(name: &str) -> String {
    match name {
        "rtph266pay" | "rtph266depay" => {
            format!("This GStreamer has no {name}, so VVC (H.266) video cannot be carried")
        }
        _ => format!(
            "The element {name} is missing: install gst-plugins-good (on Debian: gstreamer1.0-plugins-good)"
        ),
    }
}

pub fn make(name: &str) -> Result<gst::Element> {
    gst::ElementFactory::make(name)
        .build()
        .map_err(|_| missing(name))
}

pub fn failed(cause: impl std::fmt::Display) -> String {
    format!("The session cannot be set up: {cause}")
}

/// The start of the names of a stream's payloader and depayloader.
pub fn element_prefix(encoding: &str, header: Option<UnitHeader>) -> Option<&'static str> {
    Some(match encoding {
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

/// Sets a session's timing up, once it exists. `asks` is for one that sends region requests.
pub fn internal_session(
    rtpbin: &gst::Element,
    id: u32,
    media: &[&Media],
    asks: bool,
) -> Result<RtpSession> {
    let session = rtpbin
        .emit_by_name::<Option<glib::Object>>("get-internal-session", &[&id])
        .ok_or_else(|| failed("rtpbin has no session"))?;
    let interval = if asks {
        FEEDBACK_REPORT_INTERVAL
    } else {
        REPORT_INTERVAL
    };
    session.set_property("rtcp-min-interval", interval.nseconds());
    // The first packet of a sparse stream must not wait for a second.
    session.set_property("probation", 0u32);
    for (index, name) in ["rtcp-rs-bandwidth", "rtcp-rr-bandwidth"]
        .into_iter()
        .enumerate()
    {
        if let Some(bits) = media
            .iter()
            .filter_map(|media| media.rtcp_bandwidth[index])
            .max()
        {
            session.set_property(name, i32::try_from(bits).unwrap_or(i32::MAX));
        }
    }
    Ok(RtpSession::new(session))
}

/// The address to listen on for packets to or from `peer`. Loopback sessions stay off the network.
pub fn local_address(peer: Option<IpAddr>, is_ipv6: bool) -> IpAddr {
    let any = if is_ipv6 {
        Ipv6Addr::UNSPECIFIED.into()
    } else {
        Ipv4Addr::UNSPECIFIED.into()
    };
    peer.filter(IpAddr::is_loopback).unwrap_or(any)
}

/// A `udpsrc` whose socket is open. Port 0 takes a free one.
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
    // On a bus of its own, its error can be put in our words, and its warning that the system
    // grants a smaller buffer stays off the application's.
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
        return Err(format!(
            "Cannot listen on port {port} of {address}, which may be in use: {}",
            detail.unwrap_or_default()
        ));
    }
    Ok(source)
}

/// A `multiudpsink` that sends from the socket of `source`, as symmetric RTCP needs.
pub fn reply_sink(source: &gst::Element, is_ipv6: bool) -> Result<gst::Element> {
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

/// Adds a row of linked elements.
pub fn add_row(bin: &gst::Bin, row: &[gst::Element]) -> Result<()> {
    bin.add_many(row).map_err(failed)?;
    row.windows(2)
        .try_for_each(|pair| pair[0].link(&pair[1]))
        .map_err(failed)
}

/// Starts the elements of `bin`, from its sinks up, but for one that is `running` this call.
pub fn start_children(bin: &gst::Bin, running: Option<&gst::Element>) -> Result<()> {
    let children = bin
        .iterate_sorted()
        .into_iter()
        .flatten()
        .filter(|child| Some(child) != running);
    let (sources, others): (Vec<_>, Vec<_>) =
        children.partition(|child| child.num_sink_pads() == 0);
    others
        .iter()
        .chain(&sources)
        .try_for_each(gst::Element::sync_state_with_parent)
        .map_err(failed)
}

/// Takes every element out of `bin` but `kept`, and gives their request pads back.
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
        element
            .pads()
            .into_iter()
            .filter(requested)
            .for_each(|pad| element.release_request_pad(&pad));
    }
}

pub fn rtpbin_spec() -> glib::ParamSpec {
    glib::ParamSpecObject::builder::<gst::Element>("rtpbin")
        .nick("RTP bin")
        .blurb("The rtpbin inside; connect to its signals before the start to add retransmission, FEC or SRTP")
        .read_only()
        .build()
}

pub fn interface_spec() -> glib::ParamSpec {
    glib::ParamSpecString::builder("multicast-iface")
        .nick("Multicast interface")
        .blurb("Set it when multicast is to use another network interface than the system's choice")
        .mutable_ready()
        .build()
}
