// SPDX-License-Identifier: MPL-2.0

//! Helpers shared by the tests and benchmarks. The bitstream readers in this crate use no plugin
//! code, so they are an independent check of the plugin's output.

pub mod apv;
pub mod cloud;
pub mod data;
pub mod harness;
pub mod link;
pub mod nal;
pub mod packet;
pub mod picture;
pub mod pipeline;
pub mod relay;
pub mod replay;
pub mod session;
pub mod shell;
pub mod tools;
pub mod vc2;
pub mod vpcc;

use std::sync::Once;

pub use gst::prelude::*;
pub use gst::{BufferFlags, ClockTime};

pub use data::{corpus, corpus_files, path_of, sample};
pub use harness::{ElementHarness, depay, pay};
pub use packet::{Packet, numbered};
pub use pipeline::{TestPipeline, free_port, run};

/// The duration of one frame at 25 frames per second.
pub const FRAME: ClockTime = ClockTime::from_mseconds(40);

pub fn init() {
    static INIT: Once = Once::new();
    INIT.call_once(|| {
        gst::init().unwrap();
        if let Ok(wanted) = std::env::var("RTPPRO_GSTREAMER_VERSION") {
            let (major, minor, ..) = gst::version();
            assert_eq!(format!("{major}.{minor}"), wanted);
        }
        glib::log_set_always_fatal(
            glib::LogLevels::LEVEL_CRITICAL | glib::LogLevels::LEVEL_WARNING,
        );
        gstrtppro::plugin_register_static().unwrap();
    });
}

/// Decodes hexadecimal digits into bytes, ignoring whitespace.
pub fn hex(text: &str) -> Vec<u8> {
    data_encoding::HEXUPPER_PERMISSIVE
        .decode(text.replace(char::is_whitespace, "").as_bytes())
        .unwrap()
}

/// Reads `bytes` as a big-endian unsigned integer.
pub fn be(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | usize::from(byte))
}

pub fn bytes_of(buffer: &gst::Buffer) -> Vec<u8> {
    buffer.map_readable().unwrap().to_vec()
}

pub fn each_bytes(buffers: &[gst::Buffer]) -> Vec<Vec<u8>> {
    buffers.iter().map(bytes_of).collect()
}

pub fn joined(buffers: &[gst::Buffer]) -> Vec<u8> {
    each_bytes(buffers).concat()
}

pub fn timed(data: impl Into<Vec<u8>>, pts: ClockTime) -> gst::Buffer {
    init();
    let mut buffer = gst::Buffer::from_mut_slice(data.into());
    buffer.make_mut().set_pts(pts);
    buffer
}

/// Wraps each item of `data` in a buffer, with timestamps at 25 frames per second.
pub fn frames(data: &[Vec<u8>]) -> Vec<gst::Buffer> {
    (0..)
        .zip(data)
        .map(|(index, data)| timed(&data[..], FRAME * index))
        .collect()
}

pub fn flagged(buffers: &[gst::Buffer], flag: BufferFlags) -> Vec<bool> {
    buffers
        .iter()
        .map(|buffer| buffer.flags().contains(flag))
        .collect()
}

pub fn milliseconds(buffers: &[gst::Buffer]) -> Vec<u64> {
    buffers
        .iter()
        .map(|buffer| buffer.pts().unwrap().mseconds())
        .collect()
}

/// Asserts that at least one of `messages` contains all of `words`.
#[track_caller]
pub fn assert_message_contains(messages: &[String], words: &[&str]) {
    let found = messages
        .iter()
        .any(|message| words.iter().all(|word| message.contains(word)));
    assert!(found, "none of {messages:?} has {words:?}");
}

/// A small seeded pseudo-random number generator (SplitMix64).
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % end as u64) as usize
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.below(256) as u8).collect()
    }
}

/// A bit reader that reads the most significant bit first. The fields are the data and the current
/// bit position.
pub struct Bits<'a>(pub &'a [u8], pub usize);

impl Bits<'_> {
    pub fn take(&mut self, count: usize) -> usize {
        self.1 += count;
        (self.1 - count..self.1).fold(0, |number, at| {
            number << 1 | usize::from(self.0[at / 8] >> (7 - at % 8) & 1)
        })
    }

    pub fn flag(&mut self) -> bool {
        self.take(1) == 1
    }
}
