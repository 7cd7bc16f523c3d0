// SPDX-License-Identifier: MPL-2.0

//! A UDP socket that sends batches of packets to one destination.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{SockAddr, Socket};

use super::Batch;

/// The maximum time that a send call blocks when the socket buffer is full.
const MAX_BLOCK: Duration = Duration::from_millis(20);
/// After a send times out, the socket stays non-blocking until its buffer has not been full for
/// this long.
const RECOVERY: Duration = Duration::from_secs(1);
const BUFFER_SIZE: usize = 4 << 20;

/// The local and destination addresses of a sending socket, with its multicast and DSCP options.
#[derive(Debug, Clone)]
pub struct Route {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub multicast_ttl: u32,
    pub multicast_interface: Option<String>,
    pub dscp: Option<u8>,
}

impl Route {
    /// Opens the socket. The socket is left unconnected, so that ICMP errors from a receiver that
    /// has not started yet do not make sends fail.
    pub fn open(&self) -> io::Result<Socket> {
        let socket = super::bind(self.from)?;
        match self.to {
            SocketAddr::V4(_) => socket.set_multicast_ttl_v4(self.multicast_ttl)?,
            SocketAddr::V6(_) => socket.set_multicast_hops_v6(self.multicast_ttl)?,
        }
        if let Some(class) = self.dscp.map(|dscp| u32::from(dscp) << 2) {
            match self.to {
                SocketAddr::V4(_) => socket.set_tos_v4(class)?,
                SocketAddr::V6(_) => socket.set_tclass_v6(class)?,
            }
        }
        if let Some(name) = self
            .multicast_interface
            .as_ref()
            .filter(|_| self.to.ip().is_multicast())
        {
            system::use_interface(&socket, name)?;
        }
        Ok(socket)
    }
}

#[derive(Debug)]
pub struct SendSocket {
    socket: Socket,
    to: SockAddr,
    calls: system::Calls,
    /// GSO is not used for packets of this length or longer. The value is 0 if GSO is disabled or
    /// unavailable.
    refused: usize,
    /// The last time that a send failed because the socket buffer was full.
    blocked: Option<Instant>,
}

impl SendSocket {
    pub fn new(route: &Route, offload: bool) -> io::Result<Self> {
        let socket = route.open()?;
        // Ignore errors, because a smaller send buffer only makes sends block more often.
        socket.set_send_buffer_size(BUFFER_SIZE).ok();
        socket.set_write_timeout(Some(MAX_BLOCK))?;
        Ok(Self {
            refused: if offload && system::can_segment(&socket) {
                usize::MAX
            } else {
                0
            },
            socket,
            to: route.to.into(),
            calls: system::Calls::new(route.to),
            blocked: None,
        })
    }

    /// Whether packets of `len` bytes are sent with GSO.
    pub fn segments(&self, len: usize) -> bool {
        len < self.refused
    }

    /// Sends all packets in the batch. After an error, the remaining packets are not sent.
    pub fn send(&mut self, batch: &Batch) -> io::Result<()> {
        if self
            .blocked
            .take_if(|last| last.elapsed() > RECOVERY)
            .is_some()
        {
            self.socket.set_nonblocking(false)?;
        }
        let result = self.send_runs(batch);
        if result
            .as_ref()
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            && self.blocked.replace(Instant::now()).is_none()
        {
            self.socket.set_nonblocking(true)?;
        }
        result
    }

    fn send_runs(&mut self, batch: &Batch) -> io::Result<()> {
        if batch.runs().all(|(_, segment)| !self.segments(segment)) {
            return self.calls.send_each(&self.socket, batch.packets());
        }
        for (bytes, segment) in batch.runs() {
            if bytes.len() == segment {
                uninterrupted(|| self.socket.send_to(bytes, &self.to))?;
            } else if !(self.segments(segment)
                && self.calls.send_segmented(&self.socket, bytes, segment)?)
            {
                self.refused = self.refused.min(segment);
                self.calls.send_each(&self.socket, bytes.chunks(segment))?;
            }
        }
        Ok(())
    }
}

fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::io::{self, IoSlice};
    use std::net::SocketAddr;
    use std::os::fd::AsRawFd;

    use nix::errno::Errno;
    use nix::sys::socket::{ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage};
    use nix::sys::socket::{getsockopt, sendmmsg, sendmsg, sockopt};
    use socket2::Socket;

    use super::uninterrupted;
    use crate::batch::MAX_PACKETS;

    pub fn use_interface(socket: &Socket, name: &str) -> io::Result<()> {
        socket.bind_device(Some(name.as_bytes()))
    }

    /// Whether the kernel supports UDP GSO. An older kernel would ignore the segment size and send
    /// one large datagram.
    pub fn can_segment(socket: &Socket) -> bool {
        getsockopt(socket, sockopt::UdpGsoSegment).is_ok()
    }

    #[derive(Debug)]
    pub struct Calls(SockaddrStorage);

    thread_local! {
        static HEADERS: std::cell::RefCell<MultiHeaders<SockaddrStorage>> =
            MultiHeaders::preallocate(MAX_PACKETS, None).into();
    }

    impl Calls {
        pub fn new(to: SocketAddr) -> Self {
            Self(to.into())
        }

        /// Sends `bytes` with GSO. Returns false if the network device or the route's MTU does not
        /// allow GSO with this segment size.
        pub fn send_segmented(
            &self,
            socket: &Socket,
            bytes: &[u8],
            segment: usize,
        ) -> io::Result<bool> {
            let data = [IoSlice::new(bytes)];
            let segment = segment as u16;
            let control = [ControlMessage::UdpGsoSegments(&segment)];
            uninterrupted(|| {
                match sendmsg(
                    socket.as_raw_fd(),
                    &data,
                    &control,
                    MsgFlags::empty(),
                    Some(&self.0),
                ) {
                    Ok(_) => Ok(true),
                    Err(Errno::EIO | Errno::EINVAL | Errno::EMSGSIZE | Errno::EOPNOTSUPP) => {
                        Ok(false)
                    }
                    Err(other) => Err(other.into()),
                }
            })
        }

        pub fn send_each<'a>(
            &self,
            socket: &Socket,
            packets: impl Iterator<Item = &'a [u8]>,
        ) -> io::Result<()> {
            let mut slices = [[IoSlice::new(&[])]; MAX_PACKETS];
            let count = slices
                .iter_mut()
                .zip(packets)
                .map(|(slice, packet)| *slice = [IoSlice::new(packet)])
                .count();
            let addresses = [Some(self.0); MAX_PACKETS];
            let mut rest = &slices[..count];
            while !rest.is_empty() {
                let sent = uninterrupted(|| {
                    HEADERS.with_borrow_mut(|headers| {
                        Ok(sendmmsg(
                            socket.as_raw_fd(),
                            headers,
                            rest,
                            &addresses[..rest.len()],
                            [],
                            MsgFlags::empty(),
                        )?
                        .count())
                    })
                })?;
                rest = &rest[sent..];
            }
            Ok(())
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::io;
    use std::net::SocketAddr;

    use socket2::{SockAddr, Socket};

    pub fn use_interface(_: &Socket, _: &str) -> io::Result<()> {
        Err(io::Error::other(
            "only on Linux can a sender choose its multicast interface",
        ))
    }

    pub fn can_segment(_: &Socket) -> bool {
        false
    }

    #[derive(Debug)]
    pub struct Calls(SockAddr);

    impl Calls {
        pub fn new(to: SocketAddr) -> Self {
            Self(to.into())
        }

        pub fn send_segmented(&self, _: &Socket, _: &[u8], _: usize) -> io::Result<bool> {
            Ok(false)
        }

        pub fn send_each<'a>(
            &self,
            socket: &Socket,
            mut packets: impl Iterator<Item = &'a [u8]>,
        ) -> io::Result<()> {
            for packet in packets {
                super::uninterrupted(|| socket.send_to(packet, &self.0)).map(drop)?;
            }
            Ok(())
        }
    }
}
