// SPDX-License-Identifier: MPL-2.0

//! Tests of `rtpv3csink` and `rtpv3csrc` with SRTP elements that the application supplies through
//! the signals of their `rtpbin`.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use rtppro_test_support::session::*;
use rtppro_test_support::*;

/// An SRTP master key followed by its master salt.
const KEY: [u8; 30] = [7; 30];

fn encoder(session: u32) -> gst::Element {
    let encoder = gst::ElementFactory::make("srtpenc")
        .property("key", gst::Buffer::from_slice(KEY))
        .build()
        .unwrap();
    for kind in ["rtp", "rtcp"] {
        let name = format!("{kind}_sink_{session}");
        encoder.request_pad_simple(&name).unwrap();
    }
    encoder
}

fn decoder(_session: u32) -> gst::Element {
    let decoder = gst::ElementFactory::make("srtpdec").build().unwrap();
    let caps = gst::Caps::builder("application/x-srtp")
        .field("srtp-key", gst::Buffer::from_slice(KEY))
        .field("srtp-cipher", "aes-128-icm")
        .field("srtp-auth", "hmac-sha1-80")
        .field("srtcp-cipher", "aes-128-icm")
        .field("srtcp-auth", "hmac-sha1-80")
        .build();
    decoder.connect("request-key", false, move |_| Some(caps.to_value()));
    decoder
}

/// Connects the `request-rtp-{role}` and `request-rtcp-{role}` signals of the `rtpbin` in `bin`.
/// Each RTP session gets one element from `make`, which handles both RTP and RTCP.
fn provide(bin: &gst::Element, role: &str, make: fn(u32) -> gst::Element) {
    let elements = Arc::new(Mutex::new(BTreeMap::new()));
    for kind in ["rtp", "rtcp"] {
        let elements = Arc::clone(&elements);
        let signal = format!("request-{kind}-{role}");
        let rtpbin = bin.property::<gst::Element>("rtpbin");
        rtpbin.connect(&signal, false, move |arguments| {
            let session = arguments[1].get::<u32>().unwrap();
            let mut elements = elements.lock().unwrap();
            let element = elements.entry(session).or_insert_with(|| make(session));
            Some(element.to_value())
        });
    }
}

/// Enables SRTP on the sender of `link`, and returns a receiver that uses the same key.
fn protected_receiver(link: &mut Link) -> TestPipeline {
    let receiver = TestPipeline::new("rtpv3csrc name=src latency=2000 ! fakesink name=out");
    let src = receiver.element("src");
    src.set_property("sdp", link.sdp().replace("RTP/AVPF", "RTP/SAVPF"));
    for bin in [&link.sender.element("sink"), &src] {
        provide(bin, "encoder", encoder);
        provide(bin, "decoder", decoder);
    }
    receiver
}

#[test]
fn srtp_works_through_both_bins_with_retransmission() {
    let file = looped("point-cloud.v3c", 6);
    for settings in ["", "bundle=true"] {
        let mut link = Link::new(&file, settings);
        let receiver = protected_receiver(&mut link);
        let src = receiver.element("src");
        let vps = groups(&file)[0][&0][0].clone();
        let count = AtomicUsize::new(0);
        on_sockets(&src, move |packet| {
            assert!(!packet.windows(vps.len()).any(|bytes| bytes == vps));
            packet[1] & 127 != 98 || count.fetch_add(1, Ordering::Relaxed) != 20
        });
        let receiver = link.run(receiver);
        assert!(
            groups(&joined(&receiver.out())) == groups(&file),
            "{settings} {:?}",
            receiver.messages
        );
        assert!(stat(&src, "packets-retransmitted") >= 1);
    }
}

#[test]
fn a_sender_without_the_key_neither_takes_over_the_stream_nor_receives_rtcp() {
    let file = looped("point-cloud.v3c", 12);
    for (settings, rtcp_offset) in [("", 1), ("bundle=true", 0)] {
        let mut link = Link::new(&file, settings);
        let mut receiver = listening(protected_receiver(&mut link));
        let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
        let port = link.port;
        let mut seq = 0;
        let mut send_without_key = || {
            seq += 1;
            let packet = Packet {
                ssrc: 7,
                seq,
                ..Packet::new(0, true, &"48".repeat(40))
            };
            let report = hex(&format!("80C80006 00000007 {}", "01".repeat(20 + 14)));
            for (data, port) in [(packet.bytes(), port), (report, port + rtcp_offset)] {
                stranger.send_to(&data, ("127.0.0.1", port)).unwrap();
            }
            seq
        };
        // The sender without the key starts before the real sender, and keeps sending until the
        // stream ends.
        receiver.wait_until(|_| send_without_key() == 20);
        link.play();
        receiver.wait_until(|receiver| {
            send_without_key();
            receiver.messages.eos
        });
        assert!(
            groups(&joined(&receiver.out())) == groups(&file),
            "{settings}"
        );
        stranger.set_nonblocking(true).unwrap();
        assert!(stranger.recv(&mut [0; 2000]).is_err(), "{settings}");
    }
}
