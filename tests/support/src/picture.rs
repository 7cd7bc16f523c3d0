// SPDX-License-Identifier: MPL-2.0

//! Converts decoded pictures to the raw planar format that FFmpeg and the BBC's VC-2 conformance
//! software write, and compares pictures.

use gst_video::prelude::*;

use crate::TestPipeline;

/// Returns the planes of a video frame. Each plane is a list of rows of `depth`-bit samples.
pub fn planes(buffer: &gst::Buffer, caps: &gst::StructureRef, depth: u32) -> Vec<Vec<Vec<u16>>> {
    let info = gst_video::VideoInfo::from_caps(&gst::Caps::from(caps.to_owned())).unwrap();
    let frame = gst_video::VideoFrameRef::from_buffer_ref_readable(buffer, &info).unwrap();
    let plane = |component: u32| {
        let data = frame.comp_data(component).unwrap();
        let stride = frame.comp_stride(component) as usize;
        let step = frame.comp_pstride(component) as usize;
        let own = frame.comp_depth(component);
        let sample = |at: usize| {
            if own == 8 {
                data[at].into()
            } else {
                u16::from_le_bytes([data[at], data[at + 1]]) >> (own - depth)
            }
        };
        let row = |y: usize| {
            (0..frame.comp_width(component) as usize)
                .map(|x| sample(y * stride + x * step))
                .collect()
        };
        (0..frame.comp_height(component) as usize)
            .map(row)
            .collect()
    };
    (0..frame.n_components()).map(plane).collect()
}

/// Serializes every `step`th row of each plane, starting at row `first`, as little-endian samples.
pub fn packed(planes: &[Vec<Vec<u16>>], depth: u32, first: usize, step: usize) -> Vec<u8> {
    let samples = planes
        .iter()
        .flat_map(|plane| plane.iter().skip(first).step_by(step))
        .flatten();
    samples
        .flat_map(|sample| {
            sample
                .to_le_bytes()
                .into_iter()
                .take(depth.div_ceil(8) as usize)
        })
        .collect()
}

pub fn md5(data: &[u8]) -> String {
    glib::compute_checksum_for_data(glib::ChecksumType::Md5, data)
        .unwrap()
        .into()
}

/// Returns the MD5 hash of each frame that reached the sink named `out`, computed as FFmpeg's
/// `framemd5` muxer does.
pub fn hashes(done: &TestPipeline, depth: u32) -> Vec<String> {
    let track = done.track("out");
    track
        .buffers
        .iter()
        .map(|buffer| md5(&packed(&planes(buffer, &track.caps[0], depth), depth, 0, 1)))
        .collect()
}

/// Returns the PSNR between two raw pictures in dB, computed over all samples.
pub fn psnr(one: &[u8], other: &[u8], depth: u32) -> f64 {
    assert!(one.len() == other.len() && !one.is_empty());
    let width = depth.div_ceil(8) as usize;
    let value = |bytes: &[u8]| {
        bytes
            .iter()
            .rev()
            .fold(0.0, |value, &byte| value * 256.0 + f64::from(byte))
    };
    let error: f64 = one
        .chunks(width)
        .zip(other.chunks(width))
        .map(|(one, other)| (value(one) - value(other)).powi(2))
        .sum();
    10.0 * (f64::from((1 << depth) - 1).powi(2) * (one.len() / width) as f64 / error).log10()
}

/// Runs the calling test again in a child process with libavcodec disabled. Does nothing if
/// `RTPPRO_LIBAV` is already set.
pub fn also_without_libav() {
    if std::env::var_os("RTPPRO_LIBAV").is_none() {
        let mut command = std::process::Command::new(std::env::current_exe().unwrap());
        let output = command
            .args(["--exact", std::thread::current().name().unwrap()])
            .env("RTPPRO_LIBAV", "0")
            .output()
            .unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(text.contains(" 1 passed"), "without libavcodec: {text}");
    }
}
