// SPDX-License-Identifier: MPL-2.0

//! Helpers for tests that send from `rtpv3csink` to `rtpv3csrc`. The two pipelines share only an
//! SDP file.

use std::collections::BTreeMap;

use crate::data::Scratch;
use crate::nal::sample_stream;
use crate::*;

/// The NAL units of one group of frames, keyed by V3C unit header. The V3C parameter sets have the
/// key 0.
pub type Group = BTreeMap<u32, Vec<Vec<u8>>>;

pub fn groups(file: &[u8]) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for unit in sample_stream(file) {
        if unit.header == 0 && groups.last().is_none_or(|last| last.len() > 1) {
            groups.push(Group::new());
        }
        groups
            .last_mut()
            .unwrap()
            .entry(unit.header)
            .or_default()
            .extend(unit.nals);
    }
    groups
}

/// Returns the groups of frames that a receiver is expected to output for `file`. In streams with
/// three submeshes, the reference encoder orders displacement NAL units by submesh, whereas the
/// sender transmits them frame by frame.
pub fn sent_groups(file: &[u8]) -> Vec<Group> {
    let mut groups = groups(file);
    for (_, units) in groups
        .iter_mut()
        .flatten()
        .filter(|(header, _)| *header >> 27 == 8)
    {
        // The two affected test streams have two parameter sets followed by 8 or 4 frames in each
        // group.
        if [26, 14].contains(&units.len()) {
            let coded = units.split_off(2);
            let frames = coded.len() / 3;
            units.extend((0..coded.len()).map(|at| coded[at % 3 * frames + at / 3].clone()));
        }
    }
    groups
}

/// Returns a V3C sample file with its content repeated `count` times.
pub fn looped(name: &str, count: usize) -> Vec<u8> {
    repeated(&sample(name), count)
}

pub fn repeated(file: &[u8], count: usize) -> Vec<u8> {
    [&file[..1], &file[1..].repeat(count)].concat()
}

pub fn children(bin: &gst::Element, factory: &str) -> Vec<gst::Element> {
    bin.downcast_ref::<gst::Bin>()
        .unwrap()
        .iterate_all_by_element_factory_name(factory)
        .into_iter()
        .flatten()
        .collect()
}

/// Starts a pipeline with a receiver named `src`, and waits until the receiver's sockets are
/// listening.
pub fn listening(receiver: TestPipeline) -> TestPipeline {
    let mut receiver = receiver.play();
    receiver.wait_until(|receiver| {
        let sources = children(&receiver.element("src"), "udpsrc");
        !sources.is_empty()
            && sources
                .iter()
                .all(|source| source.current_state() == gst::State::Playing)
    });
    receiver
}

/// Filters the output of every `udpsrc` that is later added to `bin`. A packet is dropped if
/// `passes` returns false.
pub fn on_sockets(bin: &gst::Element, passes: impl Fn(&[u8]) -> bool + Send + Sync + 'static) {
    let passes = std::sync::Arc::new(passes);
    bin.downcast_ref::<gst::Bin>()
        .unwrap()
        .connect_element_added(move |_, element| {
            if element
                .factory()
                .is_some_and(|factory| factory.name() == "udpsrc")
            {
                let passes = std::sync::Arc::clone(&passes);
                element.src_pads()[0].add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                    if passes(&bytes_of(info.buffer().unwrap())) {
                        gst::PadProbeReturn::Ok
                    } else {
                        gst::PadProbeReturn::Drop
                    }
                });
            }
        });
}

/// Replaces each packet that reaches a socket of `bin` with the packets that `rewrite` returns. The
/// first argument of `rewrite` is the name of the socket's element.
pub fn rewrite_packets(
    bin: &gst::Element,
    rewrite: impl FnMut(&str, &[u8]) -> Vec<Vec<u8>> + Send + 'static,
) {
    let rewrite = std::sync::Arc::new(std::sync::Mutex::new(rewrite));
    let bin = bin.downcast_ref::<gst::Bin>().unwrap();
    bin.connect_element_added(move |_, element| {
        if element
            .factory()
            .is_none_or(|factory| factory.name() != "udpsrc")
        {
            return;
        }
        let rewrite = std::sync::Arc::clone(&rewrite);
        let socket = element.name();
        element.src_pads()[0].add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            let original = info.buffer().unwrap();
            let packets = rewrite.lock().unwrap()(&socket, &bytes_of(original));
            for packet in packets {
                // The copy keeps the arrival time and the sender's address.
                let mut buffer = original.copy();
                let memory = gst::Memory::from_mut_slice(packet);
                buffer.make_mut().replace_all_memory(memory);
                pad.peer().unwrap().chain(buffer).ok();
            }
            gst::PadProbeReturn::Drop
        });
    });
}

/// Randomly drops `percent` percent of the packets that `bin` receives and for which `applies`
/// returns true.
pub fn lose(bin: &gst::Element, percent: usize, applies: fn(&[u8]) -> bool) {
    let random = std::sync::Mutex::new(Random(percent as u64));
    on_sockets(bin, move |packet| {
        !applies(packet) || random.lock().unwrap().below(100) >= percent
    });
}

/// Returns the counter `name` from the `stats` property of a bin.
pub fn stat(bin: &gst::Element, name: &str) -> u64 {
    bin.property::<gst::Structure>("stats").get(name).unwrap()
}

/// Replaces the arbitrary session ID in an SDP with 0, so that descriptions can be compared.
pub fn without_id(sdp: &str) -> String {
    let (start, rest) = sdp.split_once("o=- ").unwrap();
    format!(
        "{start}o=- 0{}",
        rest.trim_start_matches(|c: char| c.is_ascii_digit())
    )
}

pub fn is_rtcp(packet: &[u8]) -> bool {
    (192..=223).contains(&packet[1])
}

/// An `rtpv3csink` pipeline with its first port and the directory for its SDP file, from which
/// matching receivers are created.
pub struct Link {
    pub sender: TestPipeline,
    pub scratch: Scratch,
    pub port: u16,
}

impl Link {
    /// Creates a pipeline with an `rtpv3csink` named `sink`, without starting the pipeline.
    pub fn new(file: &[u8], settings: &str) -> Self {
        let scratch = Scratch::new();
        let port = free_port();
        let source = format!("filesrc location={}", scratch.write("in.v3c", file));
        let sink = format!(
            "rtpv3csink name=sink framerate=50/1 port={port} sdp-location={} {settings}",
            scratch.path("s.sdp")
        );
        Self {
            sender: TestPipeline::new(&format!("{source} ! {sink}")),
            scratch,
            port,
        }
    }

    pub fn sdp(&mut self) -> String {
        if self.sender.pipeline.current_state() < gst::State::Paused {
            self.sender.pipeline.set_state(gst::State::Paused).unwrap();
        }
        let sdp = |sender: &TestPipeline| sender.element("sink").property::<Option<String>>("sdp");
        self.sender.wait_until(|sender| sdp(sender).is_some());
        sdp(&self.sender).unwrap()
    }

    /// Creates a pipeline with an `rtpv3csrc` named `src`, without starting the pipeline.
    pub fn receiver(&mut self, settings: &str) -> TestPipeline {
        self.sdp();
        TestPipeline::new(&format!(
            "rtpv3csrc name=src sdp-location={} {settings} ! fakesink name=out",
            self.scratch.path("s.sdp")
        ))
    }

    /// Creates a receiver whose ports start at `port` instead of the sender's destination port, so
    /// that a relay can be placed between the two.
    pub fn receiver_at(&mut self, port: u16, settings: &str) -> TestPipeline {
        let sdp = self.sdp();
        let own = self.port;
        let moved = |sdp: String, offset| {
            sdp.replace(
                &format!(" {} RTP", own + offset),
                &format!(" {} RTP", port + offset),
            )
        };
        let sdp = (0..32).fold(sdp, moved);
        let receiver = TestPipeline::new(&format!(
            "rtpv3csrc name=src {settings} ! fakesink name=out"
        ));
        receiver.element("src").set_property("sdp", sdp);
        receiver
    }

    pub fn play(&self) {
        self.sender.pipeline.set_state(gst::State::Playing).unwrap();
    }

    /// Runs the sender and the receiver until EOS, and returns the receiver.
    #[track_caller]
    pub fn run(&mut self, receiver: TestPipeline) -> TestPipeline {
        let receiver = listening(receiver);
        self.play();
        self.sender.wait_until(|sender| sender.messages.eos);
        receiver.succeed()
    }
}
