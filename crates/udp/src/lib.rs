// SPDX-License-Identifier: MPL-2.0

//! UDP sockets that send or receive many packets per system call, with fallbacks for systems
//! without GSO or GRO.

mod batch;
mod receive;
mod send;

pub use batch::Batch;
pub use receive::{RecvBuffer, RecvSocket};
pub use send::{Route, SendSocket};

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// Binds a UDP socket. For a multicast address `SO_REUSEADDR` is set, so that several receivers on
/// one host can share the address.
pub fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_address(address.ip().is_multicast())?;
    socket.bind(&address.into())?;
    Ok(socket)
}
