// SPDX-License-Identifier: MPL-2.0

//! The V-DMC extensions of the atlas sequence and frame parameter sets (ASPS and AFPS).
//!
//! The extensions are parsed because they add attribute tiles, which can increase the width of the
//! tile ID in tile headers.

use crate::bits::SyntaxReader;
use crate::v3c::{TileIds, read_tile_count};
use crate::{Error, Result};

const LINEAR_LIFTING: u32 = 1;

/// The fields of the V-DMC ASPS extension that are needed to parse the V-DMC AFPS extension.
#[derive(Debug)]
pub struct AtlasExtension {
    subdivisions: u64,
    edge_based: bool,
    dimensions: u64,
    quantised: bool,
    transform: u32,
    directional: bool,
    attribute_sizes: Vec<(u32, u32)>,
}

impl AtlasExtension {
    pub fn read(bits: &mut SyntaxReader) -> Result<Self> {
        let subdivisions = u64::from(bits.u(3)?);
        let adaptive = subdivisions > 1 && bits.flag()?;
        let edge_based = bits.flag()?;
        bits.skip(
            3 * if adaptive {
                subdivisions
            } else {
                subdivisions.min(1)
            },
        )?;
        if edge_based && subdivisions > 0 {
            bits.skip(16)?;
        }
        let dimensions = if bits.flag()? { 1 } else { 3 };
        bits.skip(1)?;
        let quantised = bits.flag()?;
        if quantised {
            bits.skip(1)?;
            bits.skip_ue(1)?;
            skip_quantisation(bits, subdivisions, dimensions)?;
        }
        let transform = if subdivisions > 0 { bits.u(3)? } else { 0 };
        bits.skip(1)?;
        let directional = bits.flag()?;
        if transform == LINEAR_LIFTING {
            skip_lifting(bits, subdivisions, directional)?;
        }

        let mut attribute_sizes = Vec::new();
        if bits.flag()? {
            for _ in 0..if bits.flag()? { 1 } else { bits.u(7)? } {
                attribute_sizes.push((bits.ue()?, bits.ue()?));
                bits.skip(1)?;
            }
        }
        Ok(Self {
            subdivisions,
            edge_based,
            dimensions,
            quantised,
            transform,
            directional,
            attribute_sizes,
        })
    }

    /// Parses the V-DMC AFPS extension, and returns the combined tile count and ID range of its
    /// attribute tiles and the `geometry` tiles.
    pub fn add_attribute_tiles(
        &self,
        bits: &mut SyntaxReader,
        geometry: TileIds,
    ) -> Result<TileIds> {
        self.skip_overrides(bits)?;
        let mut sizes = self.attribute_sizes.as_slice();
        if sizes.len() > 1 && bits.flag()? {
            let index = bits.ue()?;
            let shared = sizes.get(index as usize);
            let shared = shared.ok_or(Error::Invalid("V-DMC attribute index", index.into()))?;
            sizes = std::slice::from_ref(shared);
        }

        let mut all = geometry;
        for &size in sizes {
            let count = if bits.flag()? {
                bits.skip(1).map(|()| 1)?
            } else {
                read_tile_count(bits, size)?
            };
            let set = TileIds::read(bits, count, all.next)?;
            all = TileIds {
                count: all.count + count,
                bits: all.bits.max(set.bits),
                next: set.next,
            };
        }
        Ok(all)
    }

    /// Skips the AFPS fields that override the subdivision, quantisation and transform parameters
    /// of the ASPS.
    fn skip_overrides(&self, bits: &mut SyntaxReader) -> Result<()> {
        let mut subdivisions = self.subdivisions;
        let [
            mut new_transform,
            mut new_method,
            mut new_quantiser,
            mut new_lifting,
        ] = [false; 4];
        if bits.flag()? {
            let new_count = bits.flag()?;
            if new_count {
                subdivisions = bits.u(3)?.into();
            }
            new_transform = subdivisions > 0 && bits.flag()?;
            new_method = subdivisions > 0 && (new_count || bits.flag()?);
            new_quantiser = self.quantised && (new_count || bits.flag()?);
            new_lifting = subdivisions > 0 && (new_transform || new_count || bits.flag()?);
        }
        if new_method {
            let adaptive = subdivisions > 1 && bits.flag()?;
            bits.skip(3 * if adaptive { subdivisions } else { 1 })?;
        }
        if self.edge_based && subdivisions > 0 {
            bits.skip_if_flag(16)?;
        }
        if new_quantiser {
            skip_quantisation(bits, subdivisions, self.dimensions)?;
        }
        let transform = if new_transform {
            bits.u(3)?
        } else {
            self.transform
        };
        if transform == LINEAR_LIFTING && new_lifting {
            skip_lifting(bits, subdivisions, self.directional)?;
        }
        Ok(())
    }
}

fn skip_quantisation(bits: &mut SyntaxReader, subdivisions: u64, dimensions: u64) -> Result<()> {
    if bits.flag()? {
        for _ in 0..(subdivisions + 1) * dimensions {
            let has_sign = bits.ue()? > 0;
            bits.skip(has_sign.into())?;
        }
    } else {
        bits.skip(9 * dimensions)?;
    }
    let direct = bits.flag()?;
    bits.skip_ue(u64::from(!direct))
}

fn skip_lifting(bits: &mut SyntaxReader, subdivisions: u64, directional: bool) -> Result<()> {
    if !bits.flag()? && subdivisions > 0 {
        let weights = if bits.flag()? { subdivisions } else { 1 };
        bits.skip(1)?;
        bits.skip_ue(2 * weights)?;
    }
    let predictions = if bits.flag()? { 2 * subdivisions } else { 0 };
    bits.skip_ue(predictions + if directional { 4 } else { 0 })
}
