// SPDX-License-Identifier: MPL-2.0

//! Helpers for tests that send from `rtpprosink` to `rtpprosrc`, using an SDP that is built without
//! the plugin.

use gst::prelude::*;

use crate::data::Scratch;
use crate::{TestPipeline, apv, vc2};

/// Builds an SDP with one media description for each port. The first two media descriptions are
/// grouped as duplicate streams (`a=group:DUP`).
pub fn sdp(encoding: &str, ports: &[u16]) -> String {
    let line = |(mid, port)| {
        format!("m=video {port} RTP/AVP 96\r\na=rtpmap:96 {encoding}/90000\r\na=mid:{mid}\r\n")
    };
    let lines: String = ports.iter().enumerate().map(line).collect();
    format!(
        "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\na=group:DUP 0 1\r\n{lines}"
    )
}

/// Starts an `rtpprosrc` pipeline, which is listening when this function returns. `rest` holds
/// further properties and, optionally, downstream elements. Unless `rest` overrides it, the latency
/// is long enough for a busy machine.
pub fn receiver(sdp: &str, rest: &str) -> TestPipeline {
    let rest = if rest.contains('!') {
        rest.into()
    } else {
        format!("{rest} ! fakesink name=out")
    };
    let receiver = TestPipeline::new(&format!(
        "rtpprosrc name=src latency=1000 timeout=60000 {rest}"
    ));
    receiver.element("src").set_property("sdp", sdp);
    receiver.play()
}

/// A temporary APV or VC-2 test file, with the pipeline fragment that reads and parses the file.
pub struct TestStream {
    pub encoding: &'static str,
    pub data: Vec<u8>,
    pub source: String,
    _scratch: Scratch,
}

impl TestStream {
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

    /// Creates an APV file of `count` frames of 30 kB, which plays at 100 frames per second.
    pub fn apv(count: usize) -> Self {
        Self::new("APV", apv::stream(count, &[9000, 700, 20_300]).concat())
    }

    pub fn vc2(count: u32) -> Self {
        Self::new("VC2", vc2::stream(vc2::HEADER_2, count, 200).concat())
    }

    pub fn sender(&self, settings: &str) -> TestPipeline {
        TestPipeline::start(&format!(
            "{} ! rtpprosink name=sink {settings}",
            self.source
        ))
    }

    /// Asserts that `received` matches the test file. For VC-2 only the pictures are compared,
    /// because the receiver rewrites the parse offsets and may repeat sequence headers.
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

/// Returns the field `name` of each network path in the element's `stats` property.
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
