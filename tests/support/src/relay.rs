// SPDX-License-Identifier: MPL-2.0

//! Simulates a network path with delay and packet loss between UDP ports on the loopback interface.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

/// A UDP relay that delays and drops packets. The relay stops when this handle is dropped.
pub struct Relay(Arc<AtomicBool>);

type Filter = Arc<Mutex<dyn FnMut(&[u8]) -> bool + Send>>;

impl Relay {
    /// Forwards `count` consecutive ports starting at `from` to the ports starting at `to`, and
    /// forwards replies back to the sender. Each packet is delayed by `delay`, or dropped if
    /// `passes` returns false.
    pub fn new(
        from: u16,
        to: u16,
        count: u16,
        delay: Duration,
        passes: impl FnMut(&[u8]) -> bool + Send + 'static,
    ) -> Self {
        let (this, passes): (_, Filter) = (Self(Arc::default()), Arc::new(Mutex::new(passes)));
        let (queue, queued) = mpsc::channel::<(Instant, Arc<UdpSocket>, SocketAddr, Vec<u8>)>();
        std::thread::spawn(move || {
            for (due, socket, address, packet) in queued {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                socket.send_to(&packet, address).ok();
            }
        });
        for offset in 0..count {
            let socket = Arc::new(UdpSocket::bind(("127.0.0.1", from + offset)).unwrap());
            socket
                .set_read_timeout(Some(Duration::from_millis(100)))
                .unwrap();
            rustix::net::sockopt::set_socket_recv_buffer_size(&*socket, 4 << 20).unwrap();
            let stopped = Arc::clone(&this.0);
            let passes = Arc::clone(&passes);
            let queue = queue.clone();
            std::thread::spawn(move || {
                let mut sender = None;
                let mut data = [0; 2000];
                while !stopped.load(Ordering::Relaxed) {
                    let Ok((len, origin)) = socket.recv_from(&mut data) else {
                        continue;
                    };
                    let onward = if (to..to + count).contains(&origin.port()) {
                        sender
                    } else {
                        sender = Some(origin);
                        Some(([127, 0, 0, 1], to + offset).into())
                    };
                    if let Some(address) = onward.filter(|_| passes.lock().unwrap()(&data[..len])) {
                        queue
                            .send((
                                Instant::now() + delay,
                                Arc::clone(&socket),
                                address,
                                data[..len].to_vec(),
                            ))
                            .unwrap();
                    }
                }
            });
        }
        this
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
