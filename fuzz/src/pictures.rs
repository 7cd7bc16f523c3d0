// SPDX-License-Identifier: MPL-2.0

//! Fuzzes the APV and VC-2 decoders. Each input is decoded whole, and then again in two halves.

use rtppro_apv::ApvDecoder;
use rtppro_picture::Decoder;
use rtppro_vc2::Vc2Decoder;

fn decode<D: Decoder>(data: &[u8]) {
    let mut decoder = D::default();
    let (first, second) = data.split_at(data.len() / 2);
    for part in [data, first, second] {
        if let Some(foreign) = decoder.foreign(part) {
            assert!(foreign.ok().is_none_or(|foreign| foreign.len <= part.len()));
            continue;
        }
        let Ok(Some((_, picture))) = decoder.decode(part) else {
            continue;
        };
        for plane in 0..picture.shape.chroma.components() {
            let (width, height) = picture.shape.plane_size(plane);
            let area = |patch: &rtppro_picture::Patch| patch.shape.plane_size(plane);
            assert_eq!(
                picture
                    .patches
                    .iter()
                    .map(area)
                    .map(|(width, height)| width * height)
                    .sum::<usize>(),
                width * height
            );
            assert!(
                picture
                    .patches
                    .iter()
                    .flat_map(|patch| patch.rows(plane))
                    .all(|((x, y), _)| x < width && y < height)
            );
        }
    }
}

pub fn decode_apv(data: &[u8]) {
    decode::<ApvDecoder>(data);
}

pub fn decode_vc2(data: &[u8]) {
    decode::<Vc2Decoder>(data);
}
