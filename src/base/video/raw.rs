// SPDX-License-Identifier: MPL-2.0

//! Converts between the planar pictures of the codec libraries and `video/x-raw` frames.

use gst_video::prelude::*;
use gst_video::{VideoFormat, VideoFormatInfo, VideoFrameRef};
use rtppro_bitstream::Chroma;
use rtppro_picture::{Picture, PictureFormat, Plane, Samples};

/// Returns the names of the raw video formats for a chroma format, by increasing bit depth. Names
/// are used because older GStreamer versions lack some of these formats.
fn format_names(chroma: Chroma, is_rgb: bool) -> &'static [&'static str] {
    match (chroma, is_rgb) {
        (Chroma::C400, _) => &["GRAY10_LE16", "GRAY16_LE"],
        (Chroma::C420, _) => &["I420", "I420_10LE", "I420_12LE"],
        (Chroma::C422, _) => &["Y42B", "I422_10LE", "I422_12LE"],
        (Chroma::C444, false) => &["Y444", "Y444_10LE", "Y444_12LE", "Y444_16LE"],
        (Chroma::C444, true) => &["GBR", "GBR_10LE", "GBR_12LE", "GBR_16LE"],
        (Chroma::C4444, false) => &["A444_10LE", "A444_12LE", "AYUV64"],
        (Chroma::C4444, true) => &["GBRA_10LE", "GBRA_12LE"],
    }
}

fn supported_formats(format_names: &[&str]) -> impl Iterator<Item = VideoFormat> {
    format_names.iter().filter_map(|name| name.parse().ok())
}

/// Returns the raw video format with the lowest bit depth that can hold pictures of `shape`.
pub fn format_for(shape: PictureFormat, is_rgb: bool) -> Option<VideoFormat> {
    supported_formats(format_names(shape.chroma, is_rgb))
        .find(|&format| VideoFormatInfo::from_format(format).depth()[0] >= shape.depth)
}

pub fn raw_caps(format_names: &[&str]) -> gst::Caps {
    gst_video::VideoCapsBuilder::new()
        .format_list(supported_formats(format_names))
        .build()
}

/// Sets the decoder's output state to `info` and `caps`, and negotiates with downstream.
pub fn negotiate(
    element: &gst_video::VideoDecoder,
    info: &gst_video::VideoInfo,
    caps: &gst::Caps,
) -> Result<(), gst::FlowError> {
    let mut state = element.set_output_state(info.format(), info.width(), info.height(), None)?;
    state.set_info(info.clone());
    state.set_caps(caps);
    element.negotiate(state).map_err(|cause| {
        if element
            .src_pad()
            .pad_flags()
            .contains(gst::PadFlags::FLUSHING)
        {
            gst::FlowError::Flushing
        } else {
            cause
        }
    })
}

pub fn shape_of(info: &gst_video::VideoInfo) -> PictureFormat {
    let format = info.format_info();
    let chroma = match (
        format.n_components(),
        format.w_sub().get(1),
        format.h_sub().get(1),
    ) {
        (1, ..) => Chroma::C400,
        (4, ..) => Chroma::C4444,
        (_, _, Some(1)) => Chroma::C420,
        (_, Some(1), _) => Chroma::C422,
        _ => Chroma::C444,
    };
    PictureFormat {
        width: info.width(),
        height: info.height(),
        chroma,
        depth: format.depth()[0],
    }
}

pub fn planes<'a>(frame: &'a VideoFrameRef<&gst::BufferRef>) -> Option<Vec<Plane<'a>>> {
    let plane = |index: u32| {
        Some(Plane {
            data: frame.plane_data(index).ok()?,
            stride: frame.plane_stride()[index as usize].try_into().ok()?,
        })
    };
    (0..frame.n_planes()).map(plane).collect()
}

/// Copies a decoded picture into `frame`. Samples with a lower bit depth than the output format are
/// shifted into the high bits. For alpha and `full_range` luma, the top bits are also replicated
/// into the low bits, so that opaque stays opaque and white stays white.
pub fn write(
    picture: &Picture,
    full_range: bool,
    frame: &mut VideoFrameRef<&mut gst::BufferRef>,
) -> Option<()> {
    let format = frame.format_info();
    let depth = format.depth()[0];
    let is_packed = format.n_planes() < format.n_components();
    for plane in 0..picture.shape.chroma.components() {
        let (index, offset) = if is_packed {
            (0, format.poffset()[plane] as usize)
        } else {
            (plane, 0)
        };
        let stride = usize::try_from(frame.plane_stride()[index]).ok()?;
        let step = format.pixel_stride()[plane] as usize;
        let data = frame.plane_data_mut(index as u32).ok()?;
        for patch in &picture.patches {
            let own = patch.depth(plane);
            let shift = depth - patch.depth(plane);
            let repeats = shift > 0 && shift <= own && (plane == 3 || (plane == 0 && full_range));
            let widen = |sample: u16| {
                if repeats {
                    sample << shift | sample >> (own - shift)
                } else {
                    sample << shift
                }
            };
            for ((x, y), samples) in patch.rows(plane) {
                let row = data.get_mut(y * stride + x * step + offset..)?;
                match samples {
                    Samples::Bytes(bytes) if shift == 0 => {
                        row.get_mut(..bytes.len())?.copy_from_slice(bytes)
                    }
                    Samples::Bytes(bytes) => put(
                        row,
                        step,
                        bytes
                            .as_chunks()
                            .0
                            .iter()
                            .map(|&sample| widen(u16::from_le_bytes(sample))),
                    ),
                    Samples::Words(words) if shift == 0 => put(row, step, words.iter().copied()),
                    Samples::Words(words) => {
                        put(row, step, words.iter().map(|&sample| widen(sample)))
                    }
                }
            }
        }
    }
    Some(())
}

#[inline]
fn put(row: &mut [u8], step: usize, samples: impl Iterator<Item = u16>) {
    match step {
        1 => {
            for (place, sample) in row.iter_mut().zip(samples) {
                *place = sample as u8;
            }
        }
        2 => {
            for (place, sample) in row.as_chunks_mut().0.iter_mut().zip(samples) {
                *place = sample.to_le_bytes();
            }
        }
        _ => {
            for (place, sample) in row.chunks_mut(step).zip(samples) {
                place[..2].copy_from_slice(&sample.to_ne_bytes());
            }
        }
    }
}
