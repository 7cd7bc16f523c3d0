// SPDX-License-Identifier: MPL-2.0

//! Generation of blank H.265 slices. Every coding unit has the largest possible size. Coding units
//! are skipped in P and B slices, and intra predicted without a residual in I slices.

use std::ops::Range;

use super::cabac::{Context, Encoder};
use super::grid::CtbGrid;
use super::header::SliceHeader;
use crate::Result;
use crate::bits::{SyntaxReader, SyntaxWriter};

/// The CABAC-coded syntax elements of a blank slice. Each discriminant is the index of the
/// element's first context, and any further contexts of that element follow directly.
#[derive(Clone, Copy)]
enum SyntaxElement {
    SaoMerge,
    SaoType,
    SplitUnit,
    Bypass,
    MergeIndex,
    PartMode,
    LumaMode,
    ChromaMode,
    ChromaResidual,
    LumaResidual,
    Skip = 11,
    SplitTransform = 14,
}

/// The initial context values for each CABAC initialisation type, indexed by [`SyntaxElement`]
/// (H.265 tables 9-5 to 9-23). Unused contexts have the placeholder value 154.
const CONTEXT_INIT_VALUES: [[u8; 17]; 3] = [
    [
        153, 200, 139, 154, 154, 184, 184, 63, 94, 111, 141, 154, 154, 154, 153, 138, 138,
    ],
    [
        153, 185, 107, 154, 122, 154, 154, 154, 154, 154, 154, 197, 185, 201, 154, 154, 154,
    ],
    [
        153, 160, 107, 154, 137, 154, 154, 154, 154, 154, 154, 197, 185, 201, 154, 154, 154,
    ],
];

/// Writes the CABAC-coded slice data of a blank slice.
struct SliceDataWriter<'a> {
    header: &'a SliceHeader<'a>,
    encoder: Encoder,
    contexts: [Context; 17],
    /// Whether the coding tree blocks to the left and above are available, which means that they
    /// are in the same slice and tile.
    neighbours: [bool; 2],
}

impl SliceDataWriter<'_> {
    fn encode_bin(&mut self, element: SyntaxElement, increment: u32, bin: bool) {
        self.encoder.decision(
            &mut self.contexts[element as usize + increment as usize],
            bin,
        );
    }

    fn sao(&mut self) {
        let components = self.header.sao.into_iter().filter(|&is_on| is_on).count();
        if components > 0 && self.neighbours != [false; 2] {
            return self.encode_bin(SyntaxElement::SaoMerge, 0, true);
        }
        for _ in 0..components {
            self.encode_bin(SyntaxElement::SaoType, 0, false);
        }
    }

    fn transform_tree(&mut self, size: u32, depth: u32) {
        let sequence = self.header.sequence;
        let splits = size > sequence.transform.1;
        if !splits && size > sequence.transform.0 && depth < sequence.intra_depth {
            self.encode_bin(SyntaxElement::SplitTransform, 5 - size, false);
        }
        if depth == 0 && sequence.chroma > 0 {
            let count = if sequence.chroma == 2 && (!splits || size == 3) {
                4
            } else {
                2
            };
            for _ in 0..count {
                self.encode_bin(SyntaxElement::ChromaResidual, 0, false);
            }
        }
        if splits {
            for _ in 0..4 {
                self.transform_tree(size - 1, depth + 1);
            }
        } else {
            self.encode_bin(SyntaxElement::LumaResidual, (depth == 0).into(), false)
        }
    }

    fn coding_unit(&mut self, corner: [u32; 2], size: u32) {
        let sequence = self.header.sequence;
        if self.header.picture.bypass {
            self.encode_bin(SyntaxElement::Bypass, 0, false);
        }
        if self.header.init_type > 0 {
            let has_neighbour = |axis: usize| {
                u32::from(
                    self.neighbours[axis] || !corner[axis].is_multiple_of(1 << sequence.coding.1),
                )
            };
            self.encode_bin(
                SyntaxElement::Skip,
                has_neighbour(0) + has_neighbour(1),
                true,
            );
            if self.header.merge_candidates > 1 {
                self.encode_bin(SyntaxElement::MergeIndex, 0, false);
            }
            return;
        }
        if size == sequence.coding.0 {
            self.encode_bin(SyntaxElement::PartMode, 0, true);
        }
        if sequence
            .pcm
            .is_some_and(|(least, most)| (least..=most).contains(&size))
        {
            self.encoder.encode_terminate_zero();
        }
        self.encode_bin(SyntaxElement::LumaMode, 0, true);
        self.encoder.bypass_zero();
        if sequence.chroma > 0 {
            self.encode_bin(SyntaxElement::ChromaMode, 0, false);
        }
        self.transform_tree(size, 0);
    }

    /// Writes a coding quadtree. A block is split only where it crosses the picture edge, so no
    /// neighbour has a greater depth and `split_cu_flag` always uses its first context.
    fn quadtree(&mut self, [x, y]: [u32; 2], size: u32) {
        let (width, height) = self.header.sequence.size;
        let half = 1 << (size - 1);
        if x + 2 * half <= width && y + 2 * half <= height {
            if size > self.header.sequence.coding.0 {
                self.encode_bin(SyntaxElement::SplitUnit, 0, false);
            }
            return self.coding_unit([x, y], size);
        }
        for corner in [[x, y], [x + half, y], [x, y + half], [x + half, y + half]] {
            if corner[0] < width && corner[1] < height {
                self.quadtree(corner, size - 1);
            }
        }
    }
}

/// Inserts emulation prevention bytes into `data`. The byte that precedes `data` in the NAL unit
/// must not be 0.
fn escape(data: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(data.len());
    for &byte in data {
        if byte <= 3 && out.ends_with(&[0, 0]) {
            out.push(3);
        }
        out.push(byte);
    }
    out
}

/// Encodes the slice data, and returns one substream for each tile or, with wavefront parallel
/// processing, for each row of coding tree blocks.
fn substreams(header: &SliceHeader, grid: &CtbGrid, addresses: Range<usize>) -> Vec<Vec<u8>> {
    let initial = CONTEXT_INIT_VALUES[header.init_type].map(|value| Context::new(value, header.qp));
    let mut writer = SliceDataWriter {
        header,
        encoder: Encoder::default(),
        contexts: initial,
        neighbours: [false; 2],
    };
    let mut done = Vec::new();
    let mut saved = None;
    let size = header.sequence.coding.1;
    for address in addresses.clone() {
        let block = grid.blocks[address];
        let before = address - addresses.start;
        let column = block.x - block.corner.0;
        if before > 0 {
            writer.encoder.encode_terminate_zero();
            if grid.is_first_in_tile(address) || (header.picture.wavefronts && column == 0) {
                done.push(escape(&std::mem::take(&mut writer.encoder).finish()));
                writer.contexts = saved
                    .take()
                    .filter(|_| !grid.is_first_in_tile(address))
                    .unwrap_or(initial);
            }
        }
        writer.neighbours = [
            column > 0 && before > 0,
            block.y > block.corner.1 && before >= block.tile_width as usize,
        ];
        writer.sao();
        writer.quadtree([block.x << size, block.y << size], size);
        if column == 1 {
            saved = Some(writer.contexts);
        }
    }
    done.push(escape(&writer.encoder.finish()));
    done
}

/// Builds the NAL unit of a blank slice that reuses `header` and covers the coding tree blocks at
/// the tile scan `addresses`.
pub fn slice(header: &SliceHeader, grid: &CtbGrid, addresses: Range<usize>) -> Result<Vec<u8>> {
    let substreams = substreams(header, grid, addresses);
    let mut start = Vec::new();
    let mut sink = SyntaxWriter::new(&mut start);
    sink.copy(
        &mut SyntaxReader::new(&header.data, "H.265 slice header"),
        header.len,
    )?;
    if header.picture.tiles.is_some() || header.picture.wavefronts {
        let offsets: Vec<_> = substreams[..substreams.len() - 1]
            .iter()
            .map(|substream| substream.len() as u32 - 1)
            .collect();
        sink.ue(offsets.len() as u32);
        if let Some(width) = offsets.iter().map(|offset| (offset | 1).ilog2() + 1).max() {
            sink.ue(width - 1);
            for &offset in &offsets {
                sink.u(width, offset);
            }
        }
    }
    if header.picture.header_extension {
        sink.ue(0);
    }
    sink.flag(true);
    sink.finish();
    Ok([escape(&start), substreams.concat()].concat())
}
