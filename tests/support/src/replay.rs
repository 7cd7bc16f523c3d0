// SPDX-License-Identifier: MPL-2.0

//! Captures the packets of a bundled V3C session, so that a test can modify the packets and replay
//! them to `rtpv3csrc`.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::session::{Link, is_rtcp, listening, on_sockets};
use crate::*;

/// The limit on packets that are sent but not yet read, chosen to fit any socket receive buffer.
const IN_FLIGHT: usize = 32;

#[derive(Debug, Clone)]
pub struct Capture {
    /// The session description, with the placeholder `PORT` instead of the port number.
    pub sdp: String,
    pub packets: Vec<Vec<u8>>,
}

pub fn payload_type(packet: &[u8]) -> u8 {
    packet[1] & 127
}

pub fn timestamp(packet: &[u8]) -> u32 {
    be(&packet[4..8]) as u32
}

pub fn ssrc(packet: &[u8]) -> u32 {
    be(&packet[8..12]) as u32
}

/// Builds a compound RTCP packet whose sender report maps the RTP `timestamp` to an NTP time of
/// 1000 seconds (RFC 3550, section 6.4.1).
pub fn sender_report(ssrc: u32, timestamp: u32) -> Vec<u8> {
    hex(&format!(
        "80C80006 {ssrc:08X} 000003E8 00000000 {timestamp:08X} 00000000 00000000 81CA0002 {ssrc:08X} 01017800"
    ))
}

impl Capture {
    /// Captures the RTP packets that `rtpv3csink` sends for `file`. RTCP packets are not captured.
    pub fn of(file: &[u8], settings: &str) -> Self {
        let mut link = Link::new(
            file,
            &format!("bundle=true retransmission=false {settings}"),
        );
        let packets = Arc::new(Mutex::new(Vec::new()));
        let bin = link.sender.element("sink").downcast::<gst::Bin>().unwrap();
        let seen = Arc::clone(&packets);
        bin.connect_element_added(move |_, element| {
            let seen = Arc::clone(&seen);
            if element.name() == "rtp_0" {
                element.sink_pads()[0].add_probe(
                    gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
                    move |_, info| {
                        let listed = info
                            .buffer_list()
                            .into_iter()
                            .flat_map(|list| list.iter_owned());
                        seen.lock().unwrap().extend(
                            listed
                                .chain(info.buffer().cloned())
                                .map(|packet| bytes_of(&packet)),
                        );
                        gst::PadProbeReturn::Ok
                    },
                );
            }
        });
        let sdp = link
            .sdp()
            .replace(&format!(" {} RTP", link.port), " PORT RTP");
        link.play();
        link.sender.wait_until(|sender| sender.messages.eos);
        Self {
            sdp,
            packets: std::mem::take(&mut packets.lock().unwrap()),
        }
    }

    pub fn new(sdp: &str, packets: &[Packet]) -> Self {
        Self {
            sdp: sdp.into(),
            packets: packets.iter().map(Packet::bytes).collect(),
        }
    }

    pub fn ssrcs(&self) -> std::collections::BTreeSet<u32> {
        self.packets
            .iter()
            .filter(|packet| !is_rtcp(packet))
            .map(|packet| ssrc(packet))
            .collect()
    }

    pub fn keeping(&self, mut keeps: impl FnMut(usize, &[u8]) -> bool) -> Self {
        let kept = self
            .packets
            .iter()
            .enumerate()
            .filter(|(index, packet)| keeps(*index, packet));
        Self {
            sdp: self.sdp.clone(),
            packets: kept.map(|(_, packet)| packet.clone()).collect(),
        }
    }

    /// Sends the packets, followed by an RTCP BYE for each SSRC, to an `rtpv3csrc` named `src`.
    /// Waits for EOS or an error.
    pub fn replay(&self, settings: &str) -> TestPipeline {
        let port = free_port();
        let taken = Arc::new(AtomicUsize::new(0));
        let receiver = TestPipeline::new(&format!(
            "rtpv3csrc name=src latency=1500 {settings} ! fakesink name=out"
        ));
        receiver
            .element("src")
            .set_property("sdp", self.sdp.replace("PORT", &port.to_string()));
        let count = Arc::clone(&taken);
        on_sockets(&receiver.element("src"), move |_| {
            count.fetch_add(1, Ordering::Relaxed);
            true
        });
        let mut receiver = listening(receiver);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let byes: Vec<_> = self
            .ssrcs()
            .iter()
            .map(|ssrc| hex(&format!("80C90001 {ssrc:08X} 81CB0001 {ssrc:08X}")))
            .collect();
        for (sent, packet) in self.packets.iter().chain(&byes).enumerate() {
            if sent > taken.load(Ordering::Relaxed) + IN_FLIGHT {
                receiver.wait_until(|_| taken.load(Ordering::Relaxed) == sent);
            }
            socket.send_to(packet, ("127.0.0.1", port)).unwrap();
        }
        receiver.finish()
    }
}

/// Runs `case` for each of `inputs` on several threads, because receivers spend most of their time
/// waiting.
pub fn in_parallel<T: Sync>(inputs: &[T], case: impl Fn(&T) + Sync) {
    let next = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                while let Some(input) = inputs.get(next.fetch_add(1, Ordering::Relaxed)) {
                    case(input);
                }
            });
        }
    });
}
