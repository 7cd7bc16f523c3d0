// SPDX-License-Identifier: MPL-2.0

//! A baseline for the minimum CPU cost of streaming over ordinary sockets: paced UDP with GSO and
//! GRO, one copy at each end, and no RTP processing.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};

const PACKET: usize = 1400;
const HEADER: usize = 15;
const BURST: usize = 46;
/// The size in bytes of the frame memory that payloads are cyclically copied from and to.
const FRAME_MEMORY_LEN: usize = 16 << 20;

fn payload_ranges() -> impl Iterator<Item = std::ops::Range<usize>> {
    (0..FRAME_MEMORY_LEN - PACKET)
        .step_by(PACKET - HEADER)
        .map(|at| at..at + PACKET - HEADER)
        .cycle()
}

pub fn send(port: u16, gigabits: f64, seconds: f64) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let frames = vec![1u8; FRAME_MEMORY_LEN];
    let mut batch = vec![0; BURST * PACKET];
    socket.connect(("127.0.0.1", port)).unwrap();
    setsockopt(&socket, sockopt::UdpGsoSegment, &(PACKET as i32)).unwrap();
    let start = Instant::now();
    let mut payload_ranges = payload_ranges();
    let step = (BURST * (PACKET - HEADER) * 8) as f64 / gigabits / 1e9;
    for burst in 0..(seconds / step) as u64 {
        std::thread::sleep(
            Duration::from_secs_f64(burst as f64 * step).saturating_sub(start.elapsed()),
        );
        for (packet, range) in batch.chunks_mut(PACKET).zip(&mut payload_ranges) {
            packet[HEADER..].copy_from_slice(&frames[range]);
        }
        socket.send(&batch).unwrap();
    }
}

/// Receives until no packet arrives for two seconds, and returns the number of payload bytes
/// received.
pub fn receive(port: u16, is_listening: impl FnOnce()) -> usize {
    let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
    setsockopt(&socket, sockopt::UdpGroSegment, &true).unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &(64 << 20)))
        .unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(2)))
        .unwrap();
    let mut frames = vec![1u8; FRAME_MEMORY_LEN];
    let mut batch = vec![0; 32 << 16];
    let mut payload_ranges = payload_ranges();
    let mut total = 0;
    let mut headers = MultiHeaders::<()>::preallocate(32, None);
    is_listening();
    loop {
        let mut slots = batch.chunks_mut(1 << 16);
        let mut slots: [_; 32] = std::array::from_fn(|_| [IoSliceMut::new(slots.next().unwrap())]);
        let Ok(messages) = recvmmsg(
            socket.as_raw_fd(),
            &mut headers,
            &mut slots,
            MsgFlags::MSG_WAITFORONE,
            None,
        ) else {
            return total;
        };
        for message in messages {
            for (packet, range) in message
                .iovs()
                .flat_map(|data| data.chunks_exact(PACKET))
                .zip(&mut payload_ranges)
            {
                frames[range].copy_from_slice(&packet[HEADER..]);
                total += PACKET - HEADER;
            }
        }
        std::hint::black_box(&mut frames);
    }
}
