// SPDX-License-Identifier: MPL-2.0

//! The CABAC arithmetic encoder of H.265 (section 9.3).

/// The range of the least probable symbol (LPS), indexed by probability state and by quantised
/// current range (H.265 table 9-46).
#[rustfmt::skip]
const LPS_RANGE: [[u8; 4]; 63] = [
    [128, 176, 208, 240], [128, 167, 197, 227], [128, 158, 187, 216], [123, 150, 178, 205], [116, 142, 169, 195],
    [111, 135, 160, 185], [105, 128, 152, 175], [100, 122, 144, 166], [95, 116, 137, 158], [90, 110, 130, 150],
    [85, 104, 123, 142], [81, 99, 117, 135], [77, 94, 111, 128], [73, 89, 105, 122], [69, 85, 100, 116],
    [66, 80, 95, 110], [62, 76, 90, 104], [59, 72, 86, 99], [56, 69, 81, 94], [53, 65, 77, 89],
    [51, 62, 73, 85], [48, 59, 69, 80], [46, 56, 66, 76], [43, 53, 63, 72], [41, 50, 59, 69],
    [39, 48, 56, 65], [37, 45, 54, 62], [35, 43, 51, 59], [33, 41, 48, 56], [32, 39, 46, 53],
    [30, 37, 43, 50], [29, 35, 41, 48], [27, 33, 39, 45], [26, 31, 37, 43], [24, 30, 35, 41],
    [23, 28, 33, 39], [22, 27, 32, 37], [21, 26, 30, 35], [20, 24, 29, 33], [19, 23, 27, 31],
    [18, 22, 26, 30], [17, 21, 25, 28], [16, 20, 23, 27], [15, 19, 22, 25], [14, 18, 21, 24],
    [14, 17, 20, 23], [13, 16, 19, 22], [12, 15, 18, 21], [12, 14, 17, 20], [11, 14, 16, 19],
    [11, 13, 15, 18], [10, 12, 15, 17], [10, 12, 14, 16], [9, 11, 13, 15], [9, 11, 12, 14],
    [8, 10, 12, 14], [8, 9, 11, 13], [7, 9, 11, 12], [7, 9, 10, 12], [7, 8, 10, 11],
    [6, 8, 9, 11], [6, 7, 9, 10], [6, 7, 8, 9],
];

/// The next probability state after coding the least probable symbol (H.265 table 9-47).
const NEXT_STATE_LPS: [u8; 63] = [
    0, 0, 1, 2, 2, 4, 4, 5, 6, 7, 8, 9, 9, 11, 11, 12, 13, 13, 15, 15, 16, 16, 18, 18, 19, 19, 21,
    21, 22, 22, 23, 24, 24, 25, 26, 26, 27, 27, 28, 29, 29, 30, 30, 30, 31, 32, 32, 33, 33, 33, 34,
    34, 35, 35, 35, 36, 36, 36, 37, 37, 37, 38, 38,
];

/// A CABAC context variable: the probability state and the most probable symbol (MPS).
#[derive(Debug, Clone, Copy)]
pub struct Context {
    state: u8,
    mps: bool,
}

impl Context {
    pub fn new(initial: u8, qp: i64) -> Self {
        let slope = i64::from(initial >> 4) * 5 - 45;
        let offset = i64::from(initial & 15) * 8 - 16;
        let start = (((slope * qp.clamp(0, 51)) >> 4) + offset).clamp(1, 126) as u8;
        Self {
            state: if start > 63 { start - 64 } else { 63 - start },
            mps: start > 63,
        }
    }
}

/// A CABAC encoder for one substream of slice data.
#[derive(Debug)]
pub struct Encoder {
    low: u32,
    range: u32,
    /// The number of outstanding bits, whose value depends on a carry that is not yet known.
    outstanding: usize,
    /// The output bits. The first bit is not written to the bitstream.
    bits: Vec<bool>,
}

impl Default for Encoder {
    fn default() -> Self {
        Self {
            low: 0,
            range: 510,
            outstanding: 0,
            bits: Vec::new(),
        }
    }
}

impl Encoder {
    fn put(&mut self, bit: bool) {
        self.bits.push(bit);
        self.bits.extend(std::iter::repeat_n(
            !bit,
            std::mem::take(&mut self.outstanding),
        ));
    }

    /// Outputs the top bit of `low`, or counts it as outstanding if a carry could still change it.
    /// `half` is half of that bit's weight.
    fn output_top_bit(&mut self, half: u32) {
        if self.low >= 2 * half {
            self.low -= 2 * half;
            self.put(true);
        } else if self.low < half {
            self.put(false);
        } else {
            self.low -= half;
            self.outstanding += 1;
        }
    }

    fn renormalise(&mut self) {
        while self.range < 256 {
            self.output_top_bit(256);
            self.low <<= 1;
            self.range <<= 1;
        }
    }

    /// Encodes a context-coded bin, and updates `context`.
    pub fn decision(&mut self, context: &mut Context, bin: bool) {
        let lps_range =
            u32::from(LPS_RANGE[usize::from(context.state)][(self.range >> 6 & 3) as usize]);
        self.range -= lps_range;
        if bin == context.mps {
            context.state = (context.state + 1).min(62);
        } else {
            self.low += self.range;
            self.range = lps_range;
            *context = Context {
                state: NEXT_STATE_LPS[usize::from(context.state)],
                mps: context.mps != (context.state == 0),
            };
        }
        self.renormalise();
    }

    /// Encodes a bypass bin with the value 0.
    pub fn bypass_zero(&mut self) {
        self.low <<= 1;
        self.output_top_bit(512);
    }

    /// Encodes a terminating bin with the value 0, which means that the CABAC data continues.
    pub fn encode_terminate_zero(&mut self) {
        self.range -= 2;
        self.renormalise();
    }

    /// Encodes a terminating bin with the value 1, flushes the encoder, and returns the bytes
    /// including the stop bit and the zero bits for byte alignment.
    pub fn finish(mut self) -> Vec<u8> {
        self.low = self.low + self.range - 2;
        self.range = 2;
        self.renormalise();
        self.put(self.low >> 9 & 1 == 1);
        self.bits.extend([self.low >> 8 & 1 == 1, true]);
        let byte = |bits: &[bool]| {
            bits.iter()
                .zip((0..8).rev())
                .map(|(&bit, place)| u8::from(bit) << place)
                .sum()
        };
        self.bits[1..].chunks(8).map(byte).collect()
    }
}
