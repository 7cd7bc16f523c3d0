// SPDX-License-Identifier: MPL-2.0

//! The base video formats and preset tables that a VC-2 sequence header selects by index.

use crate::Chroma::{self, C420, C422, C444};

/// A base video format, which provides the default parameters of a sequence. The last four fields
/// are indices into the preset tables of this module.
#[derive(Clone, Copy)]
pub struct BaseFormat {
    pub size: (u32, u32),
    pub chroma: Chroma,
    pub interlaced: bool,
    pub top_field_first: bool,
    pub frame_rate: u32,
    pub pixel_aspect_ratio: u32,
    pub signal_range: u32,
    pub colour: u32,
}

const fn base(size: (u32, u32), chroma: Chroma, scan: [u8; 2], indices: [u32; 4]) -> BaseFormat {
    BaseFormat {
        size,
        chroma,
        interlaced: scan[0] == b'i',
        top_field_first: scan[1] == b't',
        frame_rate: indices[0],
        pixel_aspect_ratio: indices[1],
        signal_range: indices[2],
        colour: indices[3],
    }
}

/// The base video formats, by index. In the two-letter scan code, `p` or `i` means progressive or
/// interlaced, and `t` or `b` means top or bottom field first.
pub const BASE_FORMATS: [BaseFormat; 23] = [
    base((640, 480), C420, *b"pb", [1, 1, 1, 0]),
    base((176, 120), C420, *b"pb", [9, 2, 1, 1]),
    base((176, 144), C420, *b"pt", [10, 3, 1, 2]),
    base((352, 240), C420, *b"pb", [9, 2, 1, 1]),
    base((352, 288), C420, *b"pt", [10, 3, 1, 2]),
    base((704, 480), C420, *b"pb", [9, 2, 1, 1]),
    base((704, 576), C420, *b"pt", [10, 3, 1, 2]),
    base((720, 480), C422, *b"ib", [4, 2, 3, 1]),
    base((720, 576), C422, *b"it", [3, 3, 3, 2]),
    base((1280, 720), C422, *b"pt", [7, 1, 3, 3]),
    base((1280, 720), C422, *b"pt", [6, 1, 3, 3]),
    base((1920, 1080), C422, *b"it", [4, 1, 3, 3]),
    base((1920, 1080), C422, *b"it", [3, 1, 3, 3]),
    base((1920, 1080), C422, *b"pt", [7, 1, 3, 3]),
    base((1920, 1080), C422, *b"pt", [6, 1, 3, 3]),
    base((2048, 1080), C444, *b"pt", [2, 1, 4, 4]),
    base((4096, 2160), C444, *b"pt", [2, 1, 4, 4]),
    base((3840, 2160), C422, *b"pt", [7, 1, 3, 5]),
    base((3840, 2160), C422, *b"pt", [6, 1, 3, 5]),
    base((7680, 4320), C422, *b"pt", [7, 1, 3, 5]),
    base((7680, 4320), C422, *b"pt", [6, 1, 3, 5]),
    base((1920, 1080), C422, *b"pt", [1, 1, 3, 3]),
    base((720, 486), C422, *b"ib", [4, 2, 3, 3]),
];

/// A table of presets with `N` values each. Indices start at 1, and index 0 means that the sequence
/// header codes the values explicitly.
pub struct Presets<const N: usize> {
    /// The name of the index field, for error messages.
    pub field: &'static str,
    pub values: &'static [[u32; N]],
    /// The highest index that is allowed in streams with a major version below 3.
    pub last_in_version_2: u32,
}

pub const FRAME_RATES: Presets<2> = Presets {
    field: "VC-2 frame rate index",
    values: &[
        [24000, 1001],
        [24, 1],
        [25, 1],
        [30000, 1001],
        [30, 1],
        [50, 1],
        [60000, 1001],
        [60, 1],
        [15000, 1001],
        [25, 2],
        [48, 1],
        [48000, 1001],
        [96, 1],
        [100, 1],
        [120_000, 1001],
        [120, 1],
    ],
    last_in_version_2: 11,
};

pub const PIXEL_ASPECT_RATIOS: Presets<2> = Presets {
    field: "VC-2 pixel aspect ratio index",
    values: &[[1, 1], [10, 11], [12, 11], [40, 33], [16, 11], [4, 3]],
    last_in_version_2: 6,
};

/// The signal range presets: luma offset, luma excursion, chroma offset and chroma excursion.
pub const SIGNAL_RANGES: Presets<4> = Presets {
    field: "VC-2 signal range index",
    values: &[
        [0, 255, 128, 255],
        [16, 219, 128, 224],
        [64, 876, 512, 896],
        [256, 3504, 2048, 3584],
        [0, 1023, 512, 1023],
        [0, 4095, 2048, 4095],
        [4096, 56064, 32768, 57344],
        [0, 65535, 32768, 65535],
    ],
    last_in_version_2: 4,
};

/// The colour specification presets: the indices of the primaries, matrix and transfer function.
pub const COLOURS: Presets<3> = Presets {
    field: "VC-2 colour specification index",
    values: &[
        [1, 1, 0],
        [2, 1, 0],
        [0, 0, 0],
        [3, 2, 3],
        [4, 4, 0],
        [4, 4, 4],
        [4, 4, 5],
    ],
    last_in_version_2: 4,
};

/// The highest primaries, matrix or transfer function index that is allowed in streams with a major
/// version below 3.
pub const LAST_COLOUR_PART_IN_VERSION_2: u32 = 3;

// The following tables map each VC-2 index to its ITU-T H.273 code point.
pub const H273_PRIMARIES: [u8; 5] = [1, 6, 5, 10, 9];
pub const H273_MATRICES: [u8; 5] = [1, 6, 8, 0, 9];
pub const H273_TRANSFERS: [u8; 6] = [1, 12, 8, 17, 16, 18];
pub const H273_UNSPECIFIED: u8 = 2;
