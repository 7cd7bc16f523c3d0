// SPDX-License-Identifier: MPL-2.0

//! Reads and builds VC-2 High Quality streams (SMPTE ST 2042-1).

use crate::{Bits, Random, be, hex};

/// A version 2 sequence header for 64x32 at 25 frames per second, as the BBC's conformance software
/// writes it.
pub const HEADER_2: &str = "70 C5 C0 06 00 C8 50 01 80 3E D0";
pub const HEADER_3: &str = "0C 31 70 01 80 32 14 00 60 0F B4";
/// `HEADER_2` with picture coding mode 1, in which each picture is a field.
pub const HEADER_FIELDS: &str = "70 C5 C0 06 00 C8 50 01 80 3E C4";
/// Version 2 transform parameters for 4x4 slices, with no prefix bytes and a slice size scaler of
/// 1.
pub const PARAMETERS_2: &str = "2C 63 90";
pub const PARAMETERS_3: &str = "2C 18 E4";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Picture {
    pub header: Vec<u8>,
    pub number: usize,
    pub parameters: Vec<u8>,
    pub slices: Vec<Vec<u8>>,
}

#[derive(Debug, Default)]
pub struct Stream {
    pub pictures: Vec<Picture>,
    pub codes: Vec<u8>,
    pub auxiliary: Vec<Vec<u8>>,
    pub offsets_are_right: bool,
}

fn uint(bits: &mut Bits) -> usize {
    let mut value = 1;
    while !bits.flag() {
        value = value << 1 | bits.take(1);
    }
    value - 1
}

/// Parses transform parameters. Returns their length in bytes, followed by the slice count, the
/// number of slice prefix bytes and the slice size scaler.
fn parameters(data: &[u8], header: &[u8]) -> (usize, [usize; 3]) {
    let bits = &mut Bits(data, 0);
    let _wavelet = uint(bits);
    let depth = uint(bits);
    let mut extended = [0; 2];
    for value in extended
        .iter_mut()
        .filter(|_| uint(&mut Bits(header, 0)) >= 3)
    {
        *value = if bits.flag() { uint(bits) } else { 0 };
    }
    let layout = [uint(bits) * uint(bits), uint(bits), uint(bits)];
    for _ in 0..usize::from(bits.flag()) * (1 + extended[1] + 3 * depth) {
        uint(bits);
    }
    (bits.1.div_ceil(8), layout)
}

pub fn read(mut data: &[u8]) -> Stream {
    let mut stream = Stream {
        offsets_are_right: true,
        ..Stream::default()
    };
    let mut header = Vec::new();
    let mut layout = [0; 3];
    let mut previous = 0;
    while !data.is_empty() {
        assert_eq!(&data[..4], b"BBCD");
        let code = data[4];
        let next = be(&data[5..9]);
        let mut len = if code == 0x10 { 13 } else { next };
        match code {
            0x00 => header = data[13..next].to_vec(),
            0x20 => stream.auxiliary.push(data[13..next].to_vec()),
            0xe8 | 0xec => {
                let mut count = if code == 0xec { be(&data[19..21]) } else { 0 };
                len = if code == 0xe8 {
                    17
                } else if count == 0 {
                    21
                } else {
                    25
                };
                if count == 0 {
                    let size;
                    (size, layout) = parameters(&data[len..], &header);
                    let number = be(&data[13..17]);
                    let parameters = data[len..][..size].to_vec();
                    stream.pictures.push(Picture {
                        header: header.clone(),
                        number,
                        parameters,
                        slices: Vec::new(),
                    });
                    len += size;
                    count = if code == 0xe8 { layout[0] } else { 0 };
                }
                for _ in 0..count {
                    let end = (0..3).fold(len + layout[1] + 1, |at, _| {
                        at + 1 + usize::from(data[at]) * layout[2]
                    });
                    stream
                        .pictures
                        .last_mut()
                        .unwrap()
                        .slices
                        .push(data[len..end].to_vec());
                    len = end;
                }
            }
            _ => {}
        }
        let own = if code == 0x10 { 0 } else { len };
        stream.offsets_are_right &= (next, be(&data[9..13])) == (own, previous);
        stream.codes.push(code);
        previous = own;
        data = &data[len..];
    }
    stream
}

/// Builds version 2 transform parameters with a slice size scaler of 1. Each value is written as an
/// interleaved exp-Golomb code.
pub fn parameters_of(columns: u32, rows: u32, prefix: u32) -> Vec<u8> {
    let code = |value: u32| {
        format!("{:b}", value + 1)
            .chars()
            .skip(1)
            .flat_map(|bit| ['0', bit])
            .chain(['1'])
            .collect::<String>()
    };
    let bits = [1, 2, columns, rows, prefix, 1].map(code).concat() + "00000000";
    bits.as_bytes()
        .chunks_exact(8)
        .map(|byte| byte.iter().fold(0, |n, bit| n << 1 | bit & 1))
        .collect()
}

pub fn unit(code: u8, body: &[u8]) -> Vec<u8> {
    let next = if code == 0x10 {
        0
    } else {
        13 + body.len() as u32
    };
    [b"BBCD", &[code][..], &next.to_be_bytes(), &[0; 4], body].concat()
}

/// Builds sixteen slices with random luma data. Each slice is `len` bytes long, where `len` is 4 to
/// 259.
pub fn slices(len: usize, random: &mut Random) -> Vec<Vec<u8>> {
    (0..16)
        .map(|_| [vec![0, (len - 4) as u8], random.bytes(len - 4), vec![0, 0]].concat())
        .collect()
}

pub fn picture(number: u32, slices: &[Vec<u8>]) -> Vec<u8> {
    unit(
        0xe8,
        &[
            number.to_be_bytes().to_vec(),
            hex(PARAMETERS_2),
            slices.concat(),
        ]
        .concat(),
    )
}

/// Builds a sequence of `count` pictures. Each returned item holds the sequence header and one
/// picture.
pub fn stream(header: &str, count: u32, slice_len: usize) -> Vec<Vec<u8>> {
    let mut random = Random(2);
    (0..count)
        .map(|number| {
            [
                unit(0, &hex(header)),
                picture(number, &slices(slice_len, &mut random)),
            ]
            .concat()
        })
        .collect()
}
