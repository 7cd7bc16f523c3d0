// SPDX-License-Identifier: MPL-2.0

//! UDP sockets that move many packets in one call, and fall back where the system cannot.

mod batch;
mod receive;
mod send;

pub use batch::Batch;
pub use receive::{RecvBuffer, RecvSocket};
pub use send::{Route, SendSocket};

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// Several receivers on one machine may share a multicast address.
pub fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_address(address.ip().is_multicast())?;
    socket.bind(&address.into())?;
    Ok(socket)
}
