// SPDX-License-Identifier: MPL-2.0

//! A UDP socket that receives many packets per system call.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;

use mio::net::UdpSocket;
use quinn_udp::{BATCH_SIZE, RecvMeta, UdpSocketState};
use socket2::Socket;

/// The size of one receive slot, which fits the largest datagram or GRO batch. The size is not a
/// power of two, so that the slots map to different cache sets.
const SLOT_LEN: usize = (1 << 16) + 1472;

/// Reusable memory that holds the packets from one call to [`RecvSocket::receive`].
#[derive(Debug)]
pub struct RecvBuffer {
    data: Box<[u8]>,
    meta: [RecvMeta; BATCH_SIZE],
    count: usize,
}

impl Default for RecvBuffer {
    fn default() -> Self {
        Self {
            data: vec![0; BATCH_SIZE * SLOT_LEN].into(),
            meta: [RecvMeta::default(); BATCH_SIZE],
            count: 0,
        }
    }
}

impl RecvBuffer {
    /// Iterates over the packets from the last receive call, with their source addresses.
    pub fn packets(&self) -> impl Iterator<Item = (&[u8], SocketAddr)> {
        let slots = self.data.chunks(SLOT_LEN).zip(&self.meta[..self.count]);
        slots.flat_map(|(slot, meta)| {
            slot[..meta.len]
                .chunks(meta.stride.max(1))
                .map(|packet| (packet, meta.addr))
        })
    }
}

#[derive(Debug)]
pub struct RecvSocket {
    pub socket: UdpSocket,
    state: UdpSocketState,
    /// The size of the kernel's receive buffer in bytes, which may be less than was requested.
    pub buffer_size: usize,
}

impl RecvSocket {
    pub fn new(socket: Socket, buffer_size: usize, offload: bool) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        let buffer_size = system::configure(&socket, buffer_size, offload)?;
        Ok(Self {
            socket: UdpSocket::from_std(socket.into()),
            state,
            buffer_size,
        })
    }

    /// Receives packets into `slab` without blocking. Returns whether more packets may be queued.
    pub fn receive(&self, slab: &mut RecvBuffer) -> io::Result<bool> {
        let mut slots = slab.data.chunks_mut(SLOT_LEN);
        let mut slots: [_; BATCH_SIZE] =
            std::array::from_fn(|_| IoSliceMut::new(slots.next().unwrap_or_default()));
        slab.count = 0;
        match self
            .state
            .recv((&self.socket).into(), &mut slots, &mut slab.meta)
        {
            Ok(count) => slab.count = count,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            // An ICMP error in response to an RTCP report sent from this socket is not fatal.
            Err(error) if is_unreachable(&error) => return Ok(true),
            Err(error) => return Err(error),
        }
        Ok(slab.count == BATCH_SIZE)
    }

    /// Returns the kernel's drop count for the socket. A dropped GRO batch counts as one drop.
    pub fn drops(&self) -> u64 {
        system::drops(&self.socket).unwrap_or(0)
    }
}

fn is_unreachable(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, ConnectionReset, HostUnreachable, NetworkUnreachable};
    matches!(
        error.kind(),
        ConnectionRefused | ConnectionReset | HostUnreachable | NetworkUnreachable
    )
}

#[cfg(target_os = "linux")]
mod system {
    use std::io;

    use mio::net::UdpSocket;
    use nix::sys::socket::{setsockopt, sockopt};
    use socket2::Socket;

    pub fn configure(socket: &Socket, buffer_size: usize, offload: bool) -> io::Result<usize> {
        // Ignore errors, because a kernel without this option simply does not use GRO.
        setsockopt(socket, sockopt::UdpGroSegment, &offload).ok();
        if setsockopt(socket, sockopt::RcvBufForce, &buffer_size).is_err() {
            socket.set_recv_buffer_size(buffer_size)?;
        }
        // Linux reports twice the usable size, to allow for its bookkeeping overhead.
        Ok(socket.recv_buffer_size()? / 2)
    }

    pub fn drops(socket: &UdpSocket) -> Option<u64> {
        const INODE_COLUMN: usize = 9;
        let inode = nix::sys::stat::fstat(socket).ok()?.st_ino.to_string();
        let name = if socket.local_addr().ok()?.is_ipv6() {
            "udp6"
        } else {
            "udp"
        };
        let table = std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).ok()?;
        let own = table
            .lines()
            .find(|line| line.split_whitespace().nth(INODE_COLUMN) == Some(&inode))?;
        own.split_whitespace().last()?.parse().ok()
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::io;

    use mio::net::UdpSocket;
    use socket2::Socket;

    pub fn configure(socket: &Socket, buffer_size: usize, _offload: bool) -> io::Result<usize> {
        // Unlike Linux, these systems reject an excessive size instead of clamping it, so halve the
        // size until it is accepted.
        (0..16).find(|shift| socket.set_recv_buffer_size(buffer_size >> shift).is_ok());
        socket.recv_buffer_size()
    }

    pub fn drops(_: &UdpSocket) -> Option<u64> {
        None
    }
}
