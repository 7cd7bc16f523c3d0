// SPDX-License-Identifier: MPL-2.0

//! The raw video formats that point cloud reconstruction supports, and access to their planes.

use gst_video::prelude::*;
use gst_video::video_frame::Readable;
use gst_video::{VideoCapsBuilder, VideoFormat, VideoFrame};
use rtppro_pointcloud::vpcc::{ColourPlanes, Picture, Plane};

/// A decoded video frame, mapped for reading.
pub type DecodedPicture = VideoFrame<Readable>;

pub fn caps() -> gst::Caps {
    use VideoFormat::*;
    let formats = [
        I420, I42010le, I42012le, Gray8, Gbr, Gbr10le, Gbr12le, Y42b, I42210le, I42212le, Y444,
        Y44410le, Y44412le,
    ];
    VideoCapsBuilder::new().format_list(formats).build()
}

/// Borrows the planes of `frame` for reconstruction. `frame` must have one of the formats of
/// [`caps`].
pub fn view(frame: &DecodedPicture) -> Option<Picture<'_>> {
    let plane = |component: u32| {
        Some(Plane {
            data: frame.comp_data(component).ok()?,
            stride: frame.comp_stride(component).try_into().ok()?,
            bits: frame.comp_depth(component),
        })
    };
    let format = frame.format_info();
    let (first, colours) = match format {
        _ if format.is_gray() => (0, ColourPlanes::Monochrome),
        _ if format.is_rgb() => (1, ColourPlanes::Rgb([plane(0)?, plane(2)?])),
        _ if format.h_sub()[1] == 1 => (0, ColourPlanes::Chroma420([plane(1)?, plane(2)?])),
        _ => (0, ColourPlanes::Ambiguous),
    };
    Some(Picture {
        size: (frame.width(), frame.height()),
        first: plane(first)?,
        colours,
    })
}
