// SPDX-License-Identifier: MPL-2.0

//! A harness for testing a single element, with a bus that collects the element's messages.

use gst::prelude::*;
use gst_check::Harness;

use crate::pipeline::Messages;
use crate::{Packet, init};

/// A `gst_check::Harness` around one element, with the element's bus messages and the last flow
/// return.
pub struct ElementHarness {
    pub harness: Harness,
    pub element: gst::Element,
    bus: gst::Bus,
    messages: Messages,
    pub flow: Result<gst::FlowSuccess, gst::FlowError>,
}

/// Returns the minimal input caps for the payloader or depayloader named in `description`.
pub fn input_caps(description: &str) -> String {
    let name = description.split(' ').next().unwrap();
    let rtp = |media, name| {
        format!("application/x-rtp,media={media},clock-rate=90000,encoding-name={name}")
    };
    match name {
        "rtpapvpay" => "video/x-apv,stream-format=raw,alignment=au".into(),
        "rtpvc2hqpay" => "video/x-dirac".into(),
        "rtpv3cpay" => "application/x-v3c-atlas".into(),
        "rtpbmeshpay" => "application/x-vdmc-basemesh".into(),
        "rtpvdmcdpay" => "application/x-vdmc-displacement".into(),
        "rtpv3cvpspay" => "application/x-v3c-vps".into(),
        "rtpapvdepay" => rtp("video", "APV"),
        "rtpvc2hqdepay" => rtp("video", "VC2"),
        "rtpv3cdepay" => rtp("application", "V3C"),
        "rtpbmeshdepay" => rtp("application", "BMESH"),
        "rtpvdmcddepay" => rtp("application", "VDMCD"),
        "rtpv3cvpsdepay" => rtp("application", "X-V3C-VPS"),
        _ => panic!("no caps for {name}"),
    }
}

impl ElementHarness {
    /// Creates a harness from `description`, which is an element name followed by properties.
    /// `fields` are appended to the element's minimal input caps.
    pub fn new(description: &str, fields: &str) -> Self {
        init();
        let caps = format!("{},{fields}", input_caps(description));
        Self::with_caps(description, caps.trim_end_matches(',').parse().unwrap())
    }

    pub fn with_caps(description: &str, caps: gst::Caps) -> Self {
        Self::with_pads(description, "sink", caps)
    }

    pub fn with_pads(description: &str, sink_pad: &str, caps: gst::Caps) -> Self {
        init();
        let element = gst::parse::launch(description).unwrap();
        if element.is::<gst_rtp::RTPBasePayload>() && !description.contains("-offset") {
            element.set_property("timestamp-offset", 0u32);
            element.set_property("seqnum-offset", 0);
        }
        Self::around(element, sink_pad, caps)
    }

    pub fn around(element: gst::Element, sink_pad: &str, caps: gst::Caps) -> Self {
        let bus = gst::Bus::new();
        element.set_bus(Some(&bus));
        let mut harness = Harness::with_element(&element, Some(sink_pad), Some("src"));
        harness.set_src_caps(caps);
        Self {
            harness,
            element,
            bus,
            messages: Messages::default(),
            flow: Ok(gst::FlowSuccess::Ok),
        }
    }

    /// Sets the downstream caps to `application/x-rtp` with the given fields.
    pub fn with_downstream_caps(mut self, fields: &str) -> Self {
        self.harness
            .set_sink_caps_str(&format!("application/x-rtp,{fields}"));
        self
    }

    /// Pushes buffers until one returns a flow error, and returns the element's output buffers.
    pub fn push(&mut self, buffers: impl IntoIterator<Item = gst::Buffer>) -> Vec<gst::Buffer> {
        self.flow = buffers
            .into_iter()
            .try_fold(gst::FlowSuccess::Ok, |_, buffer| self.harness.push(buffer));
        std::iter::from_fn(|| self.harness.try_pull()).collect()
    }

    /// Pushes the buffers followed by EOS, and returns the element's output buffers.
    pub fn finish(&mut self, buffers: impl IntoIterator<Item = gst::Buffer>) -> Vec<gst::Buffer> {
        let mut out = self.push(buffers);
        self.harness.push_event(gst::event::Eos::new());
        out.extend(std::iter::from_fn(|| self.harness.try_pull()));
        out
    }

    pub fn pay(&mut self, frames: &[gst::Buffer]) -> Vec<Packet> {
        self.finish(frames.to_vec())
            .iter()
            .map(Packet::of)
            .collect()
    }

    pub fn feed(&mut self, packets: &[Packet]) -> Vec<gst::Buffer> {
        self.push(packets.iter().map(Packet::buffer))
    }

    pub fn depay(&mut self, packets: &[Packet]) -> Vec<gst::Buffer> {
        let out = self.finish(packets.iter().map(Packet::buffer));
        assert_eq!(
            (self.flow, &self.messages().errors[..]),
            (Ok(gst::FlowSuccess::Ok), &[][..])
        );
        out
    }

    pub fn flush(&mut self) {
        assert!(self.harness.push_event(gst::event::FlushStart::new()));
        assert!(self.harness.push_event(gst::event::FlushStop::new(true)));
        assert!(
            self.harness
                .push_event(gst::event::Segment::new(&gst::FormattedSegment::<
                    gst::ClockTime,
                >::new()))
        );
    }

    pub fn messages(&mut self) -> &Messages {
        for message in self.bus.iter() {
            self.messages.note(&message);
        }
        &self.messages
    }

    pub fn caps(&self) -> gst::Caps {
        self.element
            .static_pad("src")
            .unwrap()
            .current_caps()
            .unwrap()
    }

    /// Returns a field of the output caps as a string.
    pub fn field(&self, name: &str) -> Option<String> {
        let caps = self.caps();
        let value = caps.structure(0).unwrap().value(name).ok()?;
        Some(
            value
                .get()
                .unwrap_or_else(|_| value.serialize().unwrap().into()),
        )
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.element
            .property::<gst::Structure>("stats")
            .get(name)
            .unwrap()
    }

    pub fn latency(&self) -> gst::ClockTime {
        self.harness.query_latency().unwrap()
    }

    /// Advances the test clock to the element's pending timeouts until the element outputs a
    /// buffer, and returns that buffer.
    pub fn wait(&mut self) -> gst::Buffer {
        let started = std::time::Instant::now();
        loop {
            let clock = self.harness.testclock().unwrap();
            if clock.peek_id_count() > 0 {
                clock.crank();
            }
            if let Some(buffer) = self.harness.try_pull() {
                return buffer;
            }
            assert!(started.elapsed().as_secs() < 20, "nothing came out");
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}

pub fn pay(description: &str, frames: &[gst::Buffer]) -> Vec<Packet> {
    let mut rig = ElementHarness::new(description, "");
    let packets = rig.pay(frames);
    assert_eq!(
        (rig.flow, &rig.messages().errors[..]),
        (Ok(gst::FlowSuccess::Ok), &[][..])
    );
    packets
}

pub fn depay(description: &str, packets: &[Packet]) -> Vec<gst::Buffer> {
    ElementHarness::new(description, "").depay(packets)
}
