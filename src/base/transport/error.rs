// SPDX-License-Identifier: MPL-2.0

//! User-facing errors of the elements that send and receive over the network.

use std::net::IpAddr;

use rtppro_engine::roi::ParseError;

use crate::sdp;

pub type Result<T> = std::result::Result<T, Error>;

/// The reason why an RTP session cannot start or continue. The text is shown to the user.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "The element {0} is missing: install gst-plugins-good (on Debian: gstreamer1.0-plugins-good)"
    )]
    MissingElement(String),
    #[error("This GStreamer has no {0}, so VVC (H.266) video cannot be carried")]
    NoVvc(String),
    #[error("The session cannot be set up: {0}")]
    SetUp(String),
    #[error("Cannot listen on port {port} of {address}, which may be in use: {detail}")]
    Listen {
        address: IpAddr,
        port: u16,
        detail: String,
    },
    #[error("The host {0:?} cannot be found")]
    UnknownHost(String),
    #[error("The {streams} streams do not fit between port {port} and 65535")]
    TooFewPorts { streams: usize, port: u32 },
    #[error("The RTP port cannot be 65535, because RTCP uses the next higher port")]
    NoRtcpPort,
    #[error(
        "Line {line} of the SDP has its RTCP on port {port}, which another line uses: add a=rtcp-mux to it, or a=rtcp with a free port"
    )]
    PortClash { line: usize, port: u16 },
    #[error("In the property regions {0}")]
    Regions(#[from] ParseError),
    #[error("Cannot write the SDP to {location}: {cause}")]
    WriteSdp {
        location: String,
        cause: std::io::Error,
    },
    #[error("Cannot read the SDP file {location}: {cause}")]
    ReadSdp {
        location: String,
        cause: std::io::Error,
    },
    #[error("Cannot use the SDP in {location}: {cause}")]
    BadSdpFile { location: String, cause: sdp::Error },
    #[error("Cannot use the SDP: {0}")]
    BadSdp(sdp::Error),
    #[error("Cannot use the answer: {0}")]
    BadAnswer(sdp::Error),
    #[error("The answer refuses every stream")]
    AllRefused,
    #[error("No SDP was given: set the property sdp-location or sdp")]
    NoSdp,
    #[error("The SDP file {location} has not appeared within {timeout} ms")]
    AbsentSdp { location: String, timeout: u32 },
    #[error("The SDP file {location} is still empty after {timeout} ms")]
    EmptySdp { location: String, timeout: u32 },
    #[error("The SDP has no V3C or V-DMC stream")]
    NoStream,
    #[error("Line {0} of the SDP has no encoding that rtpv3csrc supports")]
    UnknownEncoding(usize),
    #[error("Line {0} of the SDP has video with no V3C unit header")]
    NoUnitHeader(usize),
    #[error(
        "The SDP asks for SRTP: supply SRTP decoders through the rtpbin signals request-rtp-decoder and request-rtcp-decoder"
    )]
    NoDecoders,
    #[error("Cannot send to {to}: {cause}")]
    Send {
        to: std::net::SocketAddr,
        cause: std::io::Error,
    },
    #[error("Cannot receive: {0}")]
    Receive(std::io::Error),
    #[error("Cannot join the multicast group {group}: {cause}")]
    Join { group: IpAddr, cause: String },
    #[error("The two paths are the same: set second-host or second-port to another value")]
    SamePaths,
    #[error("Cannot read this stream: {0}")]
    Negotiation(#[from] crate::base::NegotiationError),
    #[error("No packet has arrived within {0} ms")]
    NoPacket(u32),
    #[error("The sender has fallen silent for {0} ms; all that arrived has been written")]
    Silence(u32),
}

/// Wraps any error as a session setup error.
pub fn failed(cause: impl std::fmt::Display) -> Error {
    Error::SetUp(cause.to_string())
}
