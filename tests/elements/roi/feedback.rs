// SPDX-License-Identifier: MPL-2.0

//! Tests of `rtproifeedback` with a real `rtpsession`. The expected RTCP bytes are derived from the
//! region-of-interest draft.

use std::sync::mpsc;

use gstrtppro::events;

use crate::roi::wire::{FEEDBACK, four_regions};
use rtppro_test_support::*;

/// An `rtpsession` with `rtproifeedback` on its receive path or its send path. The `appsrc` named
/// `rtcp` injects incoming RTCP, and `sent` yields the feedback packets that the session sends.
struct FeedbackSession {
    running: TestPipeline,
    sent: mpsc::Receiver<Vec<u8>>,
}

impl FeedbackSession {
    fn new(is_receiver: bool, fields: &str) -> Self {
        let caps = format!(
            "application/x-rtp, media=application, payload=96, clock-rate=90000, encoding-name=V3C, {fields}"
        );
        let path = if is_receiver {
            "s.recv_rtp_sink s.recv_rtp_src ! rtproifeedback name=f"
        } else {
            "rtproifeedback name=f ! s.send_rtp_sink s.send_rtp_src"
        };
        let running = TestPipeline::new(&format!(
            "rtpsession name=s rtp-profile=avpf probation=0 bandwidth=1000000 appsrc name=rtp is-live=true format=time ! {path} ! fakesink name=out async=false \
             appsrc name=rtcp is-live=true format=time caps=application/x-rtcp ! s.recv_rtcp_sink s.send_rtcp_src ! fakesink name=reports async=false"
        ));
        running
            .element("rtp")
            .set_property("caps", caps.parse::<gst::Caps>().unwrap());
        let (sender, sent) = mpsc::channel();
        running
            .element("reports")
            .static_pad("sink")
            .unwrap()
            .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                let data = bytes_of(info.buffer().unwrap());
                let mut rest = &data[..];
                while let Some(packet) = rest
                    .get(2..4)
                    .map(be)
                    .and_then(|words| rest.split_off(..4 + 4 * words))
                {
                    (packet[1] == 206).then(|| sender.send(packet.to_vec()));
                }
                gst::PadProbeReturn::Ok
            });
        let mut this = Self {
            running: running.play(),
            sent,
        };
        this.push(
            "rtp",
            Packet {
                ssrc: 0x0a0b_0c0d,
                ..Packet::new(0, true, "4801")
            }
            .bytes(),
        );
        this.running.wait_until(|running| !running.out().is_empty());
        this
    }

    fn push(&self, name: &str, data: Vec<u8>) {
        self.running
            .element(name)
            .downcast::<gst_app::AppSrc>()
            .unwrap()
            .push_buffer(timed(data, ClockTime::ZERO))
            .unwrap();
    }

    fn ask(&self, request: &str) {
        assert!(
            self.running
                .element("out")
                .send_event(events::request(&request.parse().unwrap()))
        );
    }

    /// Returns the next feedback packet that the session sends, without the sender SSRC field.
    fn next(&self) -> Vec<u8> {
        let packet = self
            .sent
            .recv_timeout(std::time::Duration::from_secs(20))
            .unwrap();
        [&packet[..4], &packet[8..]].concat()
    }
}

const BOX: (&str, &str) = (
    "box=-1,2,3,4,5,6",
    "FFFFFFFF 00000002 00000003 00000004 00000005 00000006",
);
const VIEWPORT: (&str, &str) = (
    "viewport=perspective,1,2,-0.5,0,0.5,-0.25,1.5,2,0.125,10",
    "3F800000 40000000 BF000000 00000000 20000000 F0000000 01 3FC00000 40000000 3E000000 41200000 000000",
);

#[test]
fn requests_are_sent_in_the_drafts_wire_format() {
    let regions = format!(r#"a-3d-regions="96 {}""#, four_regions());
    for (fields, request, expected) in [
        (
            FEEDBACK,
            "regions=0,2,3",
            "92CE0005 0A0B0C0D FFFF0003 00000002 00030000",
        ),
        (FEEDBACK, BOX.0, &format!("92CE0008 0A0B0C0D {}", BOX.1)),
        (
            FEEDBACK,
            VIEWPORT.0,
            &format!("93CE000D 0A0B0C0D {}", VIEWPORT.1),
        ),
        (
            &format!("{FEEDBACK}, {regions}"),
            "all",
            "92CE0005 0A0B0C0D FFFF0004 00000001 00020003",
        ),
        (
            FEEDBACK,
            "all",
            "92CE0008 0A0B0C0D 80000000 80000000 80000000 FFFFFFFF FFFFFFFF FFFFFFFF",
        ),
        // Only static region requests are negotiated, so the box is sent as the ids of the regions
        // that it intersects.
        (
            &format!("rtcp-fb-ack-static-3d-regions=true, {regions}"),
            "box=0,60,0,9,9,9",
            "92CE0004 0A0B0C0D FFFF0002 00000001",
        ),
    ] {
        let session = FeedbackSession::new(true, fields);
        session.ask(request);
        assert_eq!(session.next(), hex(expected), "{request}");
    }
    let mut session = FeedbackSession::new(true, "rtcp-fb-ack-3d-viewport=true");
    session.ask("regions=1");
    session
        .running
        .wait_until(|running| !running.messages.warnings.is_empty());
    assert_message_contains(&session.running.messages.warnings, &["cannot be sent"]);
    assert!(session.sent.try_recv().is_err());
}

#[test]
fn feedback_becomes_events_and_a_bye_withdraws_it() {
    let session = FeedbackSession::new(false, "ssrc=(uint)168496141");
    let (sender, events) = mpsc::channel();
    session
        .running
        .element("rtp")
        .static_pad("src")
        .unwrap()
        .add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
            info.event()
                .unwrap()
                .structure()
                .filter(|fields| fields.has_name("GstRoiRequest"))
                .map(|fields| sender.send(fields.to_owned()));
            gst::PadProbeReturn::Ok
        });
    let expect = |packet: String, request: &str| {
        session.push("rtcp", hex(&format!("80C90001 00000007 {packet}")));
        let mut expected = request.parse().map_or_else(
            |_| {
                gst::Structure::builder("GstRoiRequest")
                    .field("type", request)
                    .build()
            },
            |request| events::request(&request).structure().unwrap().to_owned(),
        );
        expected.set("receiver", 7u32);
        assert_eq!(
            events
                .recv_timeout(std::time::Duration::from_secs(20))
                .unwrap(),
            expected,
            "{packet}"
        );
    };
    let feedback = |format: u8, data: &str| {
        format!(
            "{:02X}CE{:04X} 00000007 0A0B0C0D {data}",
            0x80 | format,
            2 + hex(data).len() / 4
        )
    };
    expect(feedback(18, "FFFF0003 00000002 00030000"), "regions=0,2,3");
    expect(feedback(18, BOX.1), BOX.0);
    expect(feedback(18, BOX.1).replace("0A0B0C0D", "00000000"), BOX.0);
    expect(feedback(19, VIEWPORT.1), VIEWPORT.0);
    // The next three packets use the viewport format of the later draft: first with all fields,
    // then with only a new position, and then with equal horizontal and vertical fields of view.
    expect(
        feedback(
            19,
            "E1 3F800000 40000000 BF000000 0000 2000 F000 3FC00000 40000000 3E000000 41200000 00",
        ),
        VIEWPORT.0,
    );
    expect(
        feedback(19, "D1 00000000 00000000 00000000 0000 0000 0000 00"),
        "viewport=perspective,0,0,0,0,0,0,1.5,2,0.125,10",
    );
    expect(
        feedback(19, "72 40000000 00000000 3F800000 000000"),
        "viewport=orthographic,0,0,0,0,0,0,2,1,0,1",
    );
    expect(feedback(18, "FFFF0009 00000000"), "invalid");
    expect(feedback(19, &VIEWPORT.1.replace(" 01 ", " 03 ")), "invalid");
    expect("81CB0001 00000007".into(), "withdraw");

    // SSRC 9 has never sent an RTCP report, so the session would not signal its departure. Its
    // request is therefore treated as invalid.
    session.push(
        "rtcp",
        hex(&format!(
            "80C90001 00000008 92CE0008 00000009 0A0B0C0D {}",
            BOX.1
        )),
    );
    let stranger = events
        .recv_timeout(std::time::Duration::from_secs(20))
        .unwrap();
    assert_eq!(stranger.get("type"), Ok("invalid"));
}

#[test]
fn a_flood_of_feedback_from_new_ssrcs_is_survived() {
    if !crate::common::limits::is_confined() {
        return;
    }
    let mut session = FeedbackSession::new(false, "ssrc=(uint)168496141");
    for ssrc in 1..=5000 {
        session.push(
            "rtcp",
            hex(&format!(
                "80C90001 {ssrc:08X} 92CE0008 {ssrc:08X} 0A0B0C0D {}",
                BOX.1
            )),
        );
    }
    session.running.wait_until(|running| {
        running
            .element("f")
            .property::<gst::Structure>("stats")
            .get("requests-received")
            == Ok(5000u64)
    });
    assert_eq!(session.running.messages.warnings, [""; 0]);
}
