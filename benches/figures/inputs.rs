// SPDX-License-Identifier: MPL-2.0

//! Generates synthetic frames of approximately a given size, with the structure of real frames.

use rtppro_test_support::*;

/// Builds an APV access unit with tiles of 16 kB.
pub fn apv(len: usize) -> Vec<u8> {
    apv::stream(1, &vec![16_000; len / 16_000]).remove(0)
}

/// Builds a VC-2 sequence of one picture. The slices are about 200 bytes long, as in FFmpeg's 1080p
/// output.
pub fn vc2(len: usize) -> Vec<u8> {
    let rows = len / 200 / 100;
    let random = &mut Random(1);
    let mut slice = |_| {
        [
            vec![0],
            [100, 40, 40]
                .map(|least| least + random.below(12))
                .map(|len| [vec![len as u8], vec![7; len]].concat())
                .concat(),
        ]
        .concat()
    };
    let body = [
        vec![0; 4],
        vc2::parameters_of(100, rows as u32, 0),
        (0..100 * rows).flat_map(&mut slice).collect(),
    ]
    .concat();
    [
        vc2::unit(0, &hex(vc2::HEADER_2)),
        vc2::unit(0xe8, &body),
        vc2::unit(0x10, &[]),
    ]
    .concat()
}

pub fn nal_units(count: usize, len: usize) -> Vec<u8> {
    nal::access_unit(
        &(0..count)
            .map(|_| nal::unit(20, len / count, &mut Random(1)))
            .collect::<Vec<_>>(),
    )
}

/// Builds a VP8 key frame with one partition.
pub fn vp8(len: usize) -> Vec<u8> {
    [hex("101000 9D012A 8007 3804"), vec![0; len]].concat()
}

/// Builds one length-prefixed H.265 slice, which is the fastest input for `rtph265pay`.
pub fn h265(len: usize) -> Vec<u8> {
    apv::sized(&[hex("2601 80"), vec![7; len]].concat())
}
