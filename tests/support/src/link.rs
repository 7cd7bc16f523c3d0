// SPDX-License-Identifier: MPL-2.0

//! The two ends of a link, and SDP that is written by hand.

use gst::prelude::*;

use crate::data::Scratch;
use crate::{Running, apv, vc2};

/// With more than one port, the lines are duplicates.
pub fn sdp(encoding: &str, ports: &[u16]) -> String {
    let line = |(mid, port)| {
        format!("m=video {port} RTP/AVP 96\r\na=rtpmap:96 {encoding}/90000\r\na=mid:{mid}\r\n")
    };
    let lines: String = ports.iter().enumerate().map(line).collect();
    format!(
        "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\na=group:DUP 0 1\r\n{lines}"
    )
}

/// It is listening on return. Its latency is long enough for a busy machine, unless `rest` sets one.
pub fn receiver(sdp: &str, rest: &str) -> Running {
    let rest = if rest.contains('!') {
        rest.into()
    } else {
        format!("{rest} ! fakesink name=out")
    };
    let receiver = Running::new(&format!(
        "rtpprosrc name=src latency=1000 timeout=60000 {rest}"
    ));
    receiver.element("src").set_property("sdp", sdp);
    receiver.play()
}

/// A file, and how to send it.
pub struct Film {
    pub encoding: &'static str,
    pub data: Vec<u8>,
    pub source: String,
    _scratch: Scratch,
}

impl Film {
    pub fn new(encoding: &'static str, data: Vec<u8>) -> Self {
        let scratch = Scratch::new();
        let parser = if encoding == "APV" {
            "apvparse framerate=100/1"
        } else {
            "vc2parse"
        };
        let source = format!("filesrc location={} ! {parser}", scratch.write("in", &data));
        Self {
            encoding,
            data,
            source,
            _scratch: scratch,
        }
    }

    /// Frames of 30 kB, 100 a second.
    pub fn apv(count: usize) -> Self {
        Self::new("APV", apv::stream(count, &[9000, 700, 20_300]).concat())
    }

    pub fn vc2(count: u32) -> Self {
        Self::new("VC2", vc2::stream(vc2::HEADER_2, count, 200).concat())
    }

    pub fn sender(&self, settings: &str) -> Running {
        Running::start(&format!(
            "{} ! rtpprosink name=sink {settings}",
            self.source
        ))
    }

    /// VC-2 comes with new parse offsets, and its headers may be repeated.
    #[track_caller]
    pub fn assert_is(&self, received: &[u8]) {
        match self.encoding {
            "APV" => assert!(
                received == self.data,
                "{} of {} bytes",
                received.len(),
                self.data.len()
            ),
            _ => assert!(vc2::read(received).pictures == vc2::read(&self.data).pictures),
        }
    }
}

/// A field of each path in an element's `stats`.
pub fn of_paths<T: for<'a> glib::value::FromValue<'a> + 'static>(
    element: &gst::Element,
    name: &str,
) -> Vec<T> {
    let paths: gst::Array = element
        .property::<gst::Structure>("stats")
        .get("paths")
        .unwrap();
    paths
        .iter()
        .map(|path| path.get::<gst::Structure>().unwrap().get(name).unwrap())
        .collect()
}

pub fn withhold_eos(pad: &gst::Pad) {
    pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, |_, info| {
        match info.event().unwrap().type_() {
            gst::EventType::Eos => gst::PadProbeReturn::Handled,
            _ => gst::PadProbeReturn::Ok,
        }
    });
}
