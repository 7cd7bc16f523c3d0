// SPDX-License-Identifier: MPL-2.0

//! Measures the CPU time per packet, from sink pad to source pad, of this plugin's payloaders and
//! depayloaders and of GStreamer's stock ones.

use std::sync::{Arc, Mutex};

use crate::{cpu, floor, inputs, least_cpu};
use rtppro_test_support::*;

const ROUNDS: usize = 40;

/// A minimal harness that links an element to two standalone pads, without a pipeline or queue.
pub struct PadHarness {
    element: gst::Element,
    input: gst::Pad,
    output: gst::Pad,
    /// Collects the element's output buffers while it is `Some`. Otherwise the buffers are freed.
    kept: Arc<Mutex<Option<Vec<gst::Buffer>>>>,
    frames: u64,
}

impl PadHarness {
    pub fn new(description: &str, caps: &gst::Caps) -> Self {
        let element = gst::parse::launch(description).unwrap();
        let kept: Arc<Mutex<Option<Vec<gst::Buffer>>>> = Arc::default();
        let single = Arc::clone(&kept);
        let listed = Arc::clone(&kept);
        let is_depayloader = description.contains("depay") || description.contains("parse");
        let wanted = if description.contains("h265depay") {
            "video/x-h265,stream-format=byte-stream,alignment=au"
        } else {
            "ANY"
        };
        let template = gst::PadTemplate::new(
            "sink",
            gst::PadDirection::Sink,
            gst::PadPresence::Always,
            &wanted.parse().unwrap(),
        );
        let output = gst::Pad::builder_from_template(&template.unwrap())
            .chain_function(move |_, _, buffer| {
                if is_depayloader {
                    std::hint::black_box(buffer.map_readable().unwrap().len());
                }
                for kept in single.lock().unwrap().iter_mut() {
                    kept.push(buffer.clone());
                }
                Ok(gst::FlowSuccess::Ok)
            })
            .chain_list_function(move |_, _, list| {
                for kept in listed.lock().unwrap().iter_mut() {
                    kept.extend(list.iter_owned());
                }
                Ok(gst::FlowSuccess::Ok)
            })
            .event_function(|_, _, _| true)
            .build();
        let input = gst::Pad::builder(gst::PadDirection::Src).build();
        input.link(&element.static_pad("sink").unwrap()).unwrap();
        element.static_pad("src").unwrap().link(&output).unwrap();
        for pad in &[&input, &output] {
            pad.set_active(true).unwrap();
        }
        element.set_state(gst::State::Playing).unwrap();
        let segment = gst::FormattedSegment::<ClockTime>::new();
        for event in [
            gst::event::StreamStart::new("bench"),
            gst::event::Caps::new(caps),
            gst::event::Segment::new(&segment),
        ] {
            assert!(input.push_event(event), "{description}");
        }
        Self {
            element,
            input,
            output,
            kept,
            frames: 0,
        }
    }

    /// Returns `count` buffers that share the memory of `frame` and have the next `count`
    /// timestamps.
    pub fn timed_copies(&mut self, frame: &gst::Buffer, count: u64) -> Vec<gst::Buffer> {
        self.frames += count;
        let copy = |index| {
            let mut copy = frame.copy();
            copy.make_mut().set_pts(FRAME * index);
            copy
        };
        (self.frames - count..self.frames).map(copy).collect()
    }

    pub fn send_upstream(&self, event: gst::Event) {
        assert!(self.output.push_event(event));
    }

    pub fn cost(&self, buffers: Vec<gst::Buffer>) -> f64 {
        cpu(|| {
            for buffer in buffers {
                assert!(self.input.push(buffer).is_ok());
            }
        })
    }

    pub fn output_for(&self, buffers: Vec<gst::Buffer>) -> Vec<gst::Buffer> {
        *self.kept.lock().unwrap() = Some(Vec::new());
        self.cost(buffers);
        self.kept.lock().unwrap().take().unwrap()
    }
}

impl Drop for PadHarness {
    fn drop(&mut self) {
        self.element.set_state(gst::State::Null).unwrap();
    }
}

/// A payloader and the matching depayloader, with the frame that is used to measure them.
pub struct PayDepayPair {
    pub name: String,
    payloader: PadHarness,
    /// A second payloader that produces the depayloader's input, so that the depayloader sees no
    /// gap in the sequence numbers.
    source: PadHarness,
    depayloader: PadHarness,
    frame: gst::Buffer,
    count: u64,
    pub packets: usize,
}

impl PayDepayPair {
    pub fn new(name: &str, caps: Option<&str>, frame: Vec<u8>, mtu: usize, count: u64) -> Self {
        let caps: gst::Caps = caps
            .map_or_else(|| harness::input_caps(name), String::from)
            .parse()
            .unwrap();
        let [payloader, mut source] =
            [(); 2].map(|()| PadHarness::new(&format!("{name} mtu={mtu}"), &caps));
        let frame = gst::Buffer::from_slice(frame);
        let first = source.timed_copies(&frame, count);
        let packets = source.output_for(first);
        let depayloader = PadHarness::new(
            &name.replace("pay", "depay"),
            &source.output.peer().unwrap().current_caps().unwrap(),
        );
        let len = packets.len();
        let received: usize = depayloader
            .output_for(packets)
            .iter()
            .map(|buffer| buffer.size())
            .sum();
        assert!(
            name == floor::NAME || received >= frame.size() * (count as usize - 1),
            "{name} gives {received} bytes"
        );
        Self {
            name: name.into(),
            payloader,
            source,
            depayloader,
            frame,
            count,
            packets: len,
        }
    }

    /// Returns the CPU time per packet, in nanoseconds, of the payloader and of the depayloader.
    pub fn measure(&mut self) -> [f64; 2] {
        let frames = self.payloader.timed_copies(&self.frame, self.count);
        let sending = self.payloader.cost(frames);
        let mut receiving = 0.0;
        for frame in self
            .source
            .timed_copies(&self.frame, self.count)
            .chunks(self.count.div_ceil(4) as usize)
        {
            // Imitate udpsrc, which pushes packets one at a time with a single memory each.
            let single = |packet: &gst::Buffer| {
                let mut copy = gst::Buffer::with_size(packet.size()).unwrap();
                copy.make_mut()
                    .copy_from_slice(0, &packet.map_readable().unwrap())
                    .unwrap();
                copy.make_mut().set_pts(packet.pts());
                copy
            };
            receiving += self.depayloader.cost(
                self.source
                    .output_for(frame.to_vec())
                    .iter()
                    .map(single)
                    .collect(),
            );
        }
        [sending, receiving].map(|total| total / self.packets as f64)
    }
}

pub fn min_costs(pairs: &mut [PayDepayPair], rounds: usize) -> Vec<[f64; 2]> {
    let mut least = vec![[f64::MAX; 2]; pairs.len()];
    for _ in 0..rounds {
        for (pair, least) in pairs.iter_mut().zip(&mut least) {
            let now = pair.measure();
            *least = [0, 1].map(|side| least[side].min(now[side]));
        }
    }
    least
}

fn table(title: &str, len: usize, mtu: usize, count: u64) {
    const H265: &str = "video/x-h265,stream-format=hvc1,alignment=au,codec_data=(buffer)0101600000009000000000003cf000fcfdf8f800000f00";
    let is_large = len > 100_000;
    let raw = "video/x-raw,format=UYVY,width=960,height=540,framerate=25/1";
    let mut subjects = vec![
        ("rtph265pay", Some(H265), inputs::h265(len)),
        ("rtpvp8pay", Some("video/x-vp8"), inputs::vp8(len)),
    ];
    subjects.extend(is_large.then(|| ("rtpvrawpay", Some(raw), vec![0; 960 * 540 * 2])));
    let stock = subjects.len();
    let has_rust = gst::ElementFactory::find("rtpvp8pay2").is_some();
    subjects.extend(has_rust.then(|| ("rtpvp8pay2", Some("video/x-vp8"), inputs::vp8(len))));
    subjects.extend(
        [
            ("rtpapvpay", inputs::apv as fn(usize) -> Vec<u8>),
            ("rtpvc2hqpay", inputs::vc2),
        ]
        .into_iter()
        .filter(|_| is_large)
        .map(|(name, make)| (name, None, make(len))),
    );
    subjects.extend(
        ["rtpv3cpay", "rtpbmeshpay", "rtpvdmcdpay"]
            .map(|name| (name, None, inputs::nal_units(1, len))),
    );

    subjects.push((floor::NAME, Some("application/x-rtp"), vec![0; len]));

    let mut pairs: Vec<_> = subjects
        .into_iter()
        .map(|(name, caps, frame)| PayDepayPair::new(name, caps, frame, mtu, count))
        .collect();
    let least = min_costs(&mut pairs, ROUNDS);
    let fastest = [0, 1].map(|side| {
        least[..stock]
            .iter()
            .map(|cost| cost[side])
            .fold(f64::MAX, f64::min)
    });
    println!(
        "\n{title}: ns per packet (of the fastest stock C element{})",
        if has_rust {
            ", of gst-plugins-rs"
        } else {
            "; gst-plugins-rs is not installed"
        }
    );
    println!("| Pair | Payloader | Depayloader |\n|---|---|---|");
    for (pair, cost) in pairs.iter().zip(&least) {
        let of_rust = |side: usize| {
            if has_rust {
                format!(", {:.2}", cost[side] / least[stock][side])
            } else {
                String::new()
            }
        };
        let [pay, depay] = [0, 1].map(|side| {
            format!(
                "{:.0} ({:.2}{})",
                cost[side],
                cost[side] / fastest[side],
                of_rust(side)
            )
        });
        println!("| `{}` | {pay} | {depay} |", pair.name);
    }
    let from = vec![1; len];
    let mut to = vec![0; mtu - 12];
    let copy = || {
        cpu(|| {
            for part in (0..count).flat_map(|_| from.chunks(mtu - 12)) {
                std::hint::black_box(&mut to[..part.len()]).copy_from_slice(part);
            }
        })
    };
    println!(
        "| `memcpy` | {:.0} | |",
        least_cpu(ROUNDS, &mut [Box::new(copy)])[0]
            / (len.div_ceil(mtu - 12) as u64 * count) as f64
    );
}

pub fn run() {
    table("Frames of 1 MB, MTU 1400", 1_000_000, 1400, 4);
    table("Frames of 1 MB, MTU 8972", 1_000_000, 8972, 4);
    table("Frames of 200 bytes", 200, 1400, 2000);
}
