// SPDX-License-Identifier: MPL-2.0

//! Conceals packet loss by building a valid APV access unit from the intact parts of a damaged
//! access unit and the tiles of the previous one.

use std::ops::Range;

use rtppro_bitstream::apv::{self, AccessUnit, Frame, FrameHeader, PBU_PREFIX_LEN, pbu_type};
use rtppro_bitstream::apv::{Format, SIGNATURE};
use rtppro_bitstream::be16;

use super::salvage::{self, ElementKind, IntactElement};
use crate::Output;

/// The received data of an access unit that has lost packets.
#[derive(Debug, Clone, Copy)]
pub struct DamagedAccessUnit<'a> {
    pub data: &'a [u8],
    /// The offsets in `data` at which packets are missing.
    pub gaps: &'a [usize],
    /// The repeated frame headers, each with the offset in `data` of the low-delay unit that
    /// carried it.
    pub copies: &'a [(usize, Vec<u8>)],
    /// The sender's S bit indicates that the frame headers differ from those of the previous access
    /// unit.
    pub headers_changed: bool,
}

/// The headers and tiles that were received intact for one frame of a damaged access unit.
#[derive(Debug, Default)]
struct PartialFrame<'a> {
    pbu_header: Option<[u8; 4]>,
    header: Option<FrameHeader<'a>>,
    /// The index of the loss-free run of packets that contains the frame header, or `None` if the
    /// header was lost.
    run: Option<usize>,
    /// The byte offset of the frame's first intact header or tile in the received data.
    offset: usize,
    /// The intact tiles, in ascending order of tile index.
    tiles: Vec<&'a IntactElement>,
}

fn tile_index(element: &IntactElement) -> usize {
    match element.kind {
        ElementKind::Tile(tile) => tile.index,
        _ => 0,
    }
}

fn sort_into_frames<'a>(
    data: &'a [u8],
    intact_elements: &'a [IntactElement],
) -> Vec<PartialFrame<'a>> {
    let mut frames: Vec<PartialFrame> = Vec::new();
    for element in intact_elements {
        let offset = element.range.start;
        match element.kind {
            ElementKind::FrameStart(start) => frames.push(PartialFrame {
                pbu_header: Some(start.header),
                header: FrameHeader::parse(&data[element.range.clone()][PBU_PREFIX_LEN..]).ok(),
                run: Some(element.run),
                offset,
                tiles: Vec::new(),
            }),
            ElementKind::Tile(tile) => {
                let goes_on = |frame: &&mut PartialFrame| {
                    frame
                        .tiles
                        .last()
                        .is_none_or(|last| tile_index(last) < tile.index)
                };
                match frames.last_mut().filter(goes_on) {
                    Some(frame) => frame.tiles.push(element),
                    None => frames.push(PartialFrame {
                        offset,
                        tiles: vec![element],
                        ..PartialFrame::default()
                    }),
                }
            }
            ElementKind::Other(_) => {}
        }
    }
    frames
}

/// Handles an access unit in which fewer frames were found than in the previous access unit. A tile
/// that follows packet loss could then belong to any frame, so only tiles in the same loss-free run
/// as their frame header are kept. The missing frames are repeated in full from the previous access
/// unit.
fn fill_in_frames(frames: &mut Vec<PartialFrame>, before: &[Frame]) {
    frames.retain(|frame| frame.run.is_some());
    for frame in frames.iter_mut() {
        let run = frame.run;
        frame.tiles.retain(|tile| Some(tile.run) == run);
    }
    for (place, old) in before.iter().enumerate() {
        let pbu_header = Some(old.pbu.start.header);
        if frames.len() < before.len() && frames.iter().all(|f| f.pbu_header != pbu_header) {
            let place = place.min(frames.len());
            let offset = place.checked_sub(1).map_or(0, |last| frames[last].offset);
            frames.insert(
                place,
                PartialFrame {
                    pbu_header,
                    offset,
                    ..PartialFrame::default()
                },
            );
        }
    }
}

impl<'a> DamagedAccessUnit<'a> {
    fn header(&self, frame: &PartialFrame<'a>, old: Option<&Frame<'a>>) -> Option<FrameHeader<'a>> {
        let copy = || {
            let within = frame.tiles.first()?.range.start..=frame.tiles.last()?.range.start;
            let (_, bytes) = self.copies.iter().find(|(at, _)| within.contains(at))?;
            FrameHeader::parse(bytes).ok()
        };
        // A frame header with a tile size table changes in every frame, so a cleared S bit does not
        // rule out reusing the previous header.
        let earlier = || {
            let header = old.map(|old| old.header.clone());
            header.filter(|header| !self.headers_changed || header.has_size_table())
        };
        frame.header.clone().or_else(copy).or_else(earlier)
    }

    /// Returns the access unit with every lost tile replaced, or `None` if too little was received
    /// to rebuild it or a size limit is exceeded. `before` is the previous access unit.
    pub fn conceal(
        &self,
        before: Option<AccessUnit<'a>>,
        out: &mut Output<Format>,
    ) -> Option<Vec<u8>> {
        let intact_elements = salvage::intact_elements(self.data, self.gaps);
        let before: Vec<Frame> = before.into_iter().flat_map(AccessUnit::frames).collect();
        let mut frames = sort_into_frames(self.data, &intact_elements);
        if frames.len() < before.len() {
            fill_in_frames(&mut frames, &before);
        }

        let mut unit = out.memory();
        unit.extend([0; 4].into_iter().chain(SIGNATURE));
        let mut others = intact_elements.iter().peekable();
        for (place, frame) in frames.iter().enumerate() {
            while let Some(element) = others.next_if(|element| element.range.start < frame.offset) {
                self.write_other(element, frames.len(), &mut unit);
            }
            let old = match frame.pbu_header {
                Some(header) => before.iter().find(|old| old.pbu.start.header == header),
                None => before.get(place),
            };
            let pbu_header = (frame.pbu_header)
                .or(old.map(|old| old.pbu.start.header))
                .or((place == 0).then_some(apv::PRIMARY_FRAME_HEADER))?;
            let header = self.header(frame, old)?;
            let tiles = self.choose_tiles(frame, &header, old, out)?;
            write_frame(pbu_header, &header, &tiles, &mut unit, out)?;
        }
        for element in others {
            self.write_other(element, frames.len(), &mut unit);
        }
        let size = u32::try_from(unit.len() - 4).ok()?;
        unit[..4].copy_from_slice(&size.to_be_bytes());
        (!frames.is_empty()).then_some(unit)
    }

    /// Selects the data for each tile of a frame: the received tile, or else the same tile of the
    /// previous frame `old`. A `None` entry means that a grey tile must be generated.
    fn choose_tiles(
        &self,
        frame: &PartialFrame,
        header: &FrameHeader,
        old: Option<&Frame<'a>>,
        out: &mut Output<Format>,
    ) -> Option<Vec<Option<&'a [u8]>>> {
        let mut tiles = vec![None; header.tile_count()];
        for element in &frame.tiles {
            let components = header.info.chroma.components();
            let fits =
                matches!(element.kind, ElementKind::Tile(tile) if tile.components == components);
            // If a received tile does not match the frame header, the header belongs to another
            // frame and concealment fails.
            *tiles.get_mut(tile_index(element)).filter(|_| fits)? =
                self.data.get(element.range.clone());
        }
        let old = old.filter(|old| header.shares_tiles_with(&old.header));
        let mut stale = old.into_iter().flat_map(|old| {
            let body_at = old.pbu.offset + PBU_PREFIX_LEN;
            old.tiles()
                .map(move |Range { start, end }| &old.pbu.body[start - body_at..end - body_at])
        });
        let mut synthesised: u64 = 0;
        for (index, tile) in tiles.iter_mut().enumerate() {
            let stale = stale.next();
            if tile.is_none() {
                *tile = stale;
                synthesised = synthesised.saturating_add(tile_len(*tile, header, index));
            }
        }
        out.charge_concealment(usize::try_from(synthesised).ok()?)
            .then_some(tiles)
    }

    fn write_other(&self, element: &IntactElement, frame_count: usize, unit: &mut Vec<u8>) {
        let ElementKind::Other(start) = element.kind else {
            return;
        };
        let pbu = &self.data[element.range.clone()];
        match start.kind() {
            Some(pbu_type::METADATA) => {
                if let Some(body) = apv::without_picture_hash(&pbu[PBU_PREFIX_LEN..]) {
                    unit.extend((body.len() as u32 + 4).to_be_bytes());
                    unit.extend(start.header.into_iter().chain(body));
                }
            }
            Some(pbu_type::AU_INFO)
                if be16(pbu, PBU_PREFIX_LEN).map(usize::from) != Some(frame_count) => {}
            _ => unit.extend_from_slice(pbu),
        }
    }
}

fn tile_len(tile: Option<&[u8]>, header: &FrameHeader, index: usize) -> u64 {
    tile.map_or_else(
        || apv::grey_tile_len(header, index),
        |tile| tile.len() as u64,
    )
}

fn write_frame(
    pbu_header: [u8; 4],
    header: &FrameHeader,
    tiles: &[Option<&[u8]>],
    unit: &mut Vec<u8>,
    out: &mut Output<Format>,
) -> Option<()> {
    let lens = || {
        tiles
            .iter()
            .enumerate()
            .map(|(index, &tile)| tile_len(tile, header, index))
    };
    let start = unit.len();
    let len =
        u32::try_from(lens().sum::<u64>() + (PBU_PREFIX_LEN + header.bytes.len()) as u64).ok()?;
    out.admits(start.checked_add(len as usize)?).then_some(())?;
    unit.extend((len - 4).to_be_bytes().into_iter().chain(pbu_header));
    header.write(lens().map(|len| len as u32 - 4), unit).ok()?;
    for (index, tile) in tiles.iter().enumerate() {
        match tile {
            Some(tile) => unit.extend_from_slice(tile),
            None => apv::write_grey_tile(header, index, unit),
        }
    }
    Some(())
}
