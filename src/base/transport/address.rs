// SPDX-License-Identifier: MPL-2.0

//! Resolves the IP addresses that RTP sessions send to and listen on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};

use super::error::{Error, Result};
use crate::sdp::model::Connection;

/// Resolves a host name or IP address literal. An IPv6 literal may be enclosed in brackets.
pub fn address_of(host: Option<&str>) -> Result<IpAddr> {
    let host = host.unwrap_or_default().trim().trim_matches(['[', ']']);
    let found = (host, 0).to_socket_addrs().map(|mut found| found.next());
    found
        .ok()
        .flatten()
        .map(|found| found.ip())
        .ok_or_else(|| Error::UnknownHost(host.into()))
}

/// Returns the local address to bind for traffic with `peer`: the wildcard address, or the peer's
/// own address if that is a loopback address, so that a local session is not exposed to the
/// network.
pub fn local_address(peer: Option<IpAddr>, is_ipv6: bool) -> IpAddr {
    let any = if is_ipv6 {
        Ipv6Addr::UNSPECIFIED.into()
    } else {
        Ipv4Addr::UNSPECIFIED.into()
    };
    peer.filter(IpAddr::is_loopback).unwrap_or(any)
}

/// Returns the address to bind for an SDP `c=` line: its multicast group or loopback address, or
/// otherwise the wildcard address.
pub fn listening_address(connection: Option<&Connection>) -> IpAddr {
    let stated: Option<IpAddr> = connection.and_then(|connection| connection.host.parse().ok());
    stated.filter(IpAddr::is_multicast).unwrap_or(local_address(
        stated,
        connection.is_some_and(|connection| connection.is_ipv6),
    ))
}
