// SPDX-License-Identifier: MPL-2.0

//! Reading and writing of bit fields and Exp-Golomb codes.

use bitstream_io::{BigEndian, BitRead, BitReader, BitWrite, BitWriter};

use super::{Error, Result};

/// A big-endian bit reader for one syntax structure. If the data ends early, the error includes the
/// name of the structure.
#[derive(Clone)]
pub struct SyntaxReader<'a> {
    data: &'a [u8],
    reader: BitReader<&'a [u8], BigEndian>,
    position: u64,
    structure: &'static str,
}

impl<'a> SyntaxReader<'a> {
    pub fn new(data: &'a [u8], structure: &'static str) -> Self {
        Self {
            data,
            reader: BitReader::new(data),
            position: 0,
            structure,
        }
    }

    /// Returns the number of bits read so far.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Returns the number of bytes read so far, rounded up to a whole byte.
    pub fn byte_len(&self) -> usize {
        self.position.div_ceil(8) as usize
    }

    fn truncated(&self) -> Error {
        Error::Truncated(self.structure)
    }

    /// Reads an unsigned integer of up to 32 bits, `u(n)`. A width of 0 returns 0.
    pub fn u(&mut self, bits: u32) -> Result<u32> {
        if bits > 32 {
            return Err(Error::Invalid("field width", bits.into()));
        }
        self.position += u64::from(bits);
        self.reader.read_var(bits).map_err(|_| self.truncated())
    }

    /// Reads an unsigned integer of up to 8 bits, `u(n)`.
    pub fn byte(&mut self, bits: u32) -> Result<u8> {
        Ok(self.u(bits.min(8))? as u8)
    }

    pub fn flag(&mut self) -> Result<bool> {
        self.position += 1;
        self.reader.read_bit().map_err(|_| self.truncated())
    }

    /// Skips `bits` bits. This takes constant time, because the count can come from untrusted
    /// input.
    pub fn skip(&mut self, bits: u64) -> Result<()> {
        self.position = self.position.saturating_add(bits);
        let rest = usize::try_from(self.position / 8)
            .ok()
            .and_then(|at| self.data.get(at..))
            .ok_or(self.truncated())?;
        self.reader = BitReader::new(rest);
        let within_byte = (self.position % 8) as u32;
        self.reader.skip(within_byte).map_err(|_| self.truncated())
    }

    /// Reads a one-bit flag and, if the flag is set, skips the next `bits` bits.
    pub fn skip_if_flag(&mut self, bits: u64) -> Result<()> {
        if self.flag()? {
            self.skip(bits)?;
        }
        Ok(())
    }

    /// Reads `ue(v)`, the unsigned Exp-Golomb code of H.264, H.265 and V3C. This can also skip an
    /// `se(v)` code, which has the same length.
    pub fn ue(&mut self) -> Result<u32> {
        let mut zeros = 0;
        while !self.flag()? {
            zeros += 1;
            if zeros == 32 {
                return Err(self.number_too_long());
            }
        }
        Ok((1 << zeros) - 1 + self.u(zeros)?)
    }

    /// Reads `ue(v)`, and returns an error that names `field` if the value exceeds `max`.
    pub fn ue_up_to(&mut self, max: u32, field: &'static str) -> Result<u32> {
        match self.ue()? {
            value if value <= max => Ok(value),
            value => Err(Error::Invalid(field, value.into())),
        }
    }

    /// Reads `se(v)`, the signed Exp-Golomb code.
    pub fn se(&mut self) -> Result<i64> {
        let code = i64::from(self.ue()?);
        Ok(if code % 2 == 1 {
            code / 2 + 1
        } else {
            -code / 2
        })
    }

    /// Skips `count` Exp-Golomb codes, signed or unsigned.
    pub fn skip_ue(&mut self, count: u64) -> Result<()> {
        for _ in 0..count {
            self.ue().map(drop)?;
        }
        Ok(())
    }

    /// Reads an unsigned integer in the interleaved Exp-Golomb code of VC-2.
    pub fn uint(&mut self) -> Result<u32> {
        let mut value = 1u64;
        while !self.flag()? {
            value = value << 1 | u64::from(self.flag()?);
            if value > 1 << 32 {
                return Err(self.number_too_long());
            }
        }
        Ok((value - 1) as u32)
    }

    fn number_too_long(&self) -> Error {
        Error::TooLarge {
            what: "the bit width of an Exp-Golomb coded value",
            limit: 32,
        }
    }
}

/// A big-endian bit writer that appends to a `Vec<u8>`.
pub struct SyntaxWriter<'a>(BitWriter<&'a mut Vec<u8>, BigEndian>);

impl<'a> SyntaxWriter<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self(BitWriter::new(out))
    }

    /// Writes the low `bits` bits of `value`.
    pub fn u(&mut self, bits: u32, value: u32) {
        let value = u64::from(value) & ((1 << bits.min(32)) - 1);
        self.0
            .write_var(bits, value)
            .expect("the value is masked to its width, and writing to a Vec cannot fail");
    }

    pub fn flag(&mut self, set: bool) {
        self.u(1, set.into());
    }

    /// Writes `value` as `ue(v)`. The value must be less than `u32::MAX`.
    pub fn ue(&mut self, value: u32) {
        let bits = (value + 1).ilog2();
        self.u(bits, 0);
        self.u(bits + 1, value + 1);
    }

    /// Writes an unsigned integer in the interleaved Exp-Golomb code of VC-2.
    pub fn uint(&mut self, value: u32) {
        let coded = u64::from(value) + 1;
        for bit in (0..coded.ilog2()).rev() {
            self.u(2, (coded >> bit & 1) as u32);
        }
        self.flag(true);
    }

    /// Reads `count` bits from `source` and writes them unchanged.
    pub fn copy(&mut self, source: &mut SyntaxReader, count: u64) -> Result<()> {
        let mut left = count;
        while left > 0 {
            let bits = left.min(32) as u32;
            self.u(bits, source.u(bits)?);
            left -= u64::from(bits);
        }
        Ok(())
    }

    /// Pads the last byte with zeros.
    pub fn finish(mut self) {
        self.0.byte_align().expect("writing to a Vec cannot fail");
    }
}

/// Returns the number of bits needed to represent `count` distinct values.
pub fn ceil_log2(count: u64) -> u32 {
    u64::BITS - count.saturating_sub(1).leading_zeros()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaved_codes_match_the_table_of_the_standard() {
        // The codes for the values 0 to 7: 1, 001, 011, 00001, 00011, 01001, 01011, 0000001
        let coded = [
            0b1001_0110,
            0b0001_0001,
            0b1010_0101,
            0b0110_0000,
            0b0100_0000,
        ];
        let mut bits = SyntaxReader::new(&coded, "test");
        let mut written = Vec::new();
        let mut sink = SyntaxWriter::new(&mut written);
        for value in 0..8 {
            assert_eq!(bits.uint(), Ok(value));
            sink.uint(value);
        }
        sink.finish();
        assert_eq!(written, coded);
    }

    #[test]
    fn unterminated_codes_and_skips_past_the_end_are_errors() {
        let zeros = [0; 32];
        assert!(SyntaxReader::new(&zeros, "test").ue().is_err());
        assert!(SyntaxReader::new(&zeros, "test").uint().is_err());
        assert_eq!(SyntaxReader::new(&zeros, "test").skip(256), Ok(()));
        assert!(SyntaxReader::new(&zeros, "test").skip(257).is_err());
        assert!(SyntaxReader::new(&zeros, "test").skip(u64::MAX).is_err());
    }
}
