// SPDX-License-Identifier: MPL-2.0

//! Slices with nothing in them: every coding unit is as large as it can be, and is skipped, or in
//! an I slice predicted without a residual.

use std::ops::Range;

use super::cabac::{Context, Encoder};
use super::grid::Grid;
use super::header::SliceHeader;
use crate::Result;
use crate::bits::{BitSink, Bits};

/// The contexts that are used. Some are followed by others of the same syntax element.
#[derive(Clone, Copy)]
enum Element {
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

/// For each initialisation type, in the order of [`Element`] (tables 9-5 to 9-23). 154 stands
/// where a context is not used.
const INITIAL: [[u8; 17]; 3] = [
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

struct Writer<'a> {
    header: &'a SliceHeader<'a>,
    encoder: Encoder,
    contexts: [Context; 17],
    /// Whether the coding tree blocks to the left and above are of this slice and tile.
    neighbours: [bool; 2],
}

impl Writer<'_> {
    fn put(&mut self, element: Element, increment: u32, bin: bool) {
        self.encoder.decision(
            &mut self.contexts[element as usize + increment as usize],
            bin,
        );
    }

    fn sao(&mut self) {
        let components = self.header.sao.into_iter().filter(|&is_on| is_on).count();
        if components > 0 && self.neighbours != [false; 2] {
            return self.put(Element::SaoMerge, 0, true);
        }
        for _ in 0..components {
            self.put(Element::SaoType, 0, false);
        }
    }

    fn transform_tree(&mut self, size: u32, depth: u32) {
        let sequence = self.header.sequence;
        let splits = size > sequence.transform.1;
        if !splits && size > sequence.transform.0 && depth < sequence.intra_depth {
            self.put(Element::SplitTransform, 5 - size, false);
        }
        if depth == 0 && sequence.chroma > 0 {
            let count = if sequence.chroma == 2 && (!splits || size == 3) {
                4
            } else {
                2
            };
            for _ in 0..count {
                self.put(Element::ChromaResidual, 0, false);
            }
        }
        if splits {
            for _ in 0..4 {
                self.transform_tree(size - 1, depth + 1);
            }
        } else {
            self.put(Element::LumaResidual, (depth == 0).into(), false)
        }
    }

    fn coding_unit(&mut self, corner: [u32; 2], size: u32) {
        let sequence = self.header.sequence;
        if self.header.picture.bypass {
            self.put(Element::Bypass, 0, false);
        }
        if self.header.init_type > 0 {
            let has_neighbour = |axis: usize| {
                u32::from(
                    self.neighbours[axis] || !corner[axis].is_multiple_of(1 << sequence.coding.1),
                )
            };
            self.put(Element::Skip, has_neighbour(0) + has_neighbour(1), true);
            if self.header.merge_candidates > 1 {
                self.put(Element::MergeIndex, 0, false);
            }
            return;
        }
        if size == sequence.coding.0 {
            self.put(Element::PartMode, 0, true);
        }
        if sequence
            .pcm
            .is_some_and(|(least, most)| (least..=most).contains(&size))
        {
            self.encoder.go_on();
        }
        self.put(Element::LumaMode, 0, true);
        self.encoder.bypass_zero();
        if sequence.chroma > 0 {
            self.put(Element::ChromaMode, 0, false);
        }
        self.transform_tree(size, 0);
    }

    /// Only the picture's edge splits a block, so no neighbour is deeper and the context is the first.
    fn quadtree(&mut self, [x, y]: [u32; 2], size: u32) {
        let (width, height) = self.header.sequence.size;
        let half = 1 << (size - 1);
        if x + 2 * half <= width && y + 2 * half <= height {
            if size > self.header.sequence.coding.0 {
                self.put(Element::SplitUnit, 0, false);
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

/// Adds emulation prevention to data that follows a byte other than 0.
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

/// The data of each tile, or with wavefronts of each row.
fn substreams(header: &SliceHeader, grid: &Grid, places: Range<usize>) -> Vec<Vec<u8>> {
    let initial = INITIAL[header.init_type].map(|value| Context::new(value, header.qp));
    let mut writer = Writer {
        header,
        encoder: Encoder::default(),
        contexts: initial,
        neighbours: [false; 2],
    };
    let mut done = Vec::new();
    let mut saved = None;
    let size = header.sequence.coding.1;
    for place in places.clone() {
        let block = grid.blocks[place];
        let before = place - places.start;
        let column = block.x - block.corner.0;
        if before > 0 {
            writer.encoder.go_on();
            if grid.opens_tile(place) || (header.picture.wavefronts && column == 0) {
                done.push(escape(&std::mem::take(&mut writer.encoder).finish()));
                writer.contexts = saved
                    .take()
                    .filter(|_| !grid.opens_tile(place))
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

/// The NAL unit of a slice with `header` over these `places` of the grid.
pub fn slice(header: &SliceHeader, grid: &Grid, places: Range<usize>) -> Result<Vec<u8>> {
    let parts = substreams(header, grid, places);
    let mut start = Vec::new();
    let mut sink = BitSink::new(&mut start);
    sink.copy(
        &mut Bits::new(&header.data, "H.265 slice header"),
        header.len,
    )?;
    if header.picture.tiles.is_some() || header.picture.wavefronts {
        let offsets: Vec<_> = parts[..parts.len() - 1]
            .iter()
            .map(|part| part.len() as u32 - 1)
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
    Ok([escape(&start), parts.concat()].concat())
}
