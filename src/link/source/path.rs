// SPDX-License-Identifier: MPL-2.0

//! The RTP and RTCP receive sockets for one network path.

use std::net::{IpAddr, SocketAddr};

use rtppro_udp::{self as net, RecvSocket};
use socket2::Socket;

use super::properties::LinkProperties;
use crate::base::transport::address::listening_address;
use crate::base::transport::error::{Error, Result};
use crate::link::member::interface;
use crate::sdp::link::{self, SourceFilter};
use crate::sdp::model::Connection;

const RTCP_BUFFER_SIZE: usize = 1 << 18;

#[derive(Debug)]
pub struct Path {
    /// The RTP socket, followed by the RTCP socket unless RTCP is multiplexed on the RTP port.
    pub inlets: Vec<RecvSocket>,
    pub address: SocketAddr,
    pub payload_type: u8,
    pub filter: SourceFilter,
    /// The source address of the sender's RTCP reports, to which receiver reports are sent.
    pub reply_to: Option<SocketAddr>,
}

#[cfg(unix)]
fn join(
    socket: &Socket,
    group: IpAddr,
    sources: &[IpAddr],
    interface: Option<&str>,
) -> std::result::Result<(), String> {
    use gio::prelude::*;
    let copy = socket.try_clone().map_err(|cause| cause.to_string())?;
    let socket = gio::Socket::from_fd(std::os::fd::OwnedFd::from(copy))
        .map_err(|cause| cause.to_string())?;
    let group = gio::InetAddress::from(group);
    if sources.is_empty() {
        let joined = socket.join_multicast_group(&group, false, interface);
        return joined.map_err(|cause| cause.to_string());
    }
    for &source in sources {
        let source = gio::InetAddress::from(source);
        socket
            .join_multicast_group_ssm(&group, Some(&source), interface)
            .map_err(|cause| cause.to_string())?;
    }
    Ok(())
}

#[cfg(not(unix))]
fn join(_: &Socket, _: IpAddr, _: &[IpAddr], _: Option<&str>) -> std::result::Result<(), String> {
    Err("rtpprosrc has no multicast on this system".into())
}

impl Path {
    fn open(
        index: usize,
        path: &link::Path,
        shares_port: bool,
        properties: &LinkProperties,
    ) -> Result<Self> {
        let interface = interface(properties.multicast_iface.as_deref(), index);
        let listen = |(connection, port): &(Option<Connection>, u16), buffer_size: usize| {
            let mut address = listening_address(connection.as_ref());
            // Two paths that share a port differ only in IP address, so bind to the SDP's address.
            if shares_port
                && let Some(stated) = connection.as_ref().and_then(|own| own.host.parse().ok())
            {
                address = stated;
            }
            let refused = |cause: std::io::Error| Error::Listen {
                address,
                port: *port,
                detail: cause.to_string(),
            };
            let socket = net::bind(SocketAddr::new(address, *port)).map_err(refused)?;
            if address.is_multicast() {
                join(&socket, address, &path.filter.included, interface).map_err(|cause| {
                    Error::Join {
                        group: address,
                        cause,
                    }
                })?;
            }
            RecvSocket::new(socket, buffer_size, properties.offload).map_err(refused)
        };
        let mut inlets = vec![listen(&path.rtp, properties.buffer_size as usize)?];
        if let Some(rtcp) = &path.rtcp {
            inlets.push(listen(rtcp, RTCP_BUFFER_SIZE)?);
        }
        let address = inlets[0].socket.local_addr().map_err(Error::Receive)?;
        Ok(Self {
            inlets,
            address,
            payload_type: path.payload_type,
            filter: path.filter.clone(),
            reply_to: None,
        })
    }

    pub fn open_all(paths: &[link::Path], properties: &LinkProperties) -> Result<Vec<Self>> {
        let shares_port = matches!(paths, [first, second] if first.rtp.1 == second.rtp.1);
        paths
            .iter()
            .enumerate()
            .map(|(index, path)| Self::open(index, path, shares_port, properties))
            .collect()
    }

    pub fn reply(&self, report: &[u8]) {
        if let (Some(to), Some(inlet)) = (self.reply_to, self.inlets.last()) {
            inlet.socket.send_to(report, to).ok();
        }
    }
}
