// SPDX-License-Identifier: MPL-2.0

//! Decodes the primary frame of an APV access unit, tile by tile as the data arrives.

use filmcraft_apv::header::{parse_frame_header, write_frame_header};
use rayon::prelude::*;
use rtppro_bitstream::Error::{Invalid, Missing};
use rtppro_bitstream::apv::{
    Format, PRIMARY_FRAME_HEADER, Progress, SIGNATURE, SubframeParser, pbu_type,
};
use rtppro_picture::Storage;
use rtppro_picture::{Decoder, Patch, Picture, PictureFormat, Result, guarded};

use super::tile_area;

/// The frame of the current access unit that was selected for decoding, with its tiles decoded so
/// far.
struct SelectedFrame {
    /// The position of the frame among the frames of the access unit.
    place: usize,
    is_primary: bool,
    header: filmcraft_apv::FrameHeader,
    picture: Picture,
}

#[derive(Default)]
pub struct ApvDecoder {
    format: Option<Format>,
    open: Option<SubframeParser>,
    /// The bytes received so far of the next, still incomplete, header or tile.
    unread: Vec<u8>,
    chosen: Option<SelectedFrame>,
    /// The libavcodec decoder, opened on first use. `Some(None)` means that no decoder is
    /// available.
    #[cfg(feature = "libav")]
    libav: Option<Option<rtppro_picture::libav::Decoder>>,
}

fn shape_of(format: &Format) -> Result<PictureFormat> {
    let info = format.info;
    PictureFormat {
        width: info.width,
        height: info.height,
        chroma: info.chroma,
        depth: info.bit_depth.into(),
    }
    .check()
}

fn decode_tile(frame: &SelectedFrame, index: usize, tile: &[u8]) -> Result<Patch> {
    let (columns, rows) = tile_area(&frame.header, index);
    let shape = PictureFormat {
        width: columns.len() as u32,
        height: rows.len() as u32,
        ..frame.picture.shape
    };
    let own = filmcraft_apv::FrameHeader {
        width: shape.width,
        height: shape.height,
        tile_sizes_in_fh: None,
        ..frame.header.clone()
    };
    let header = write_frame_header(&own);
    let size = ((PRIMARY_FRAME_HEADER.len() + header.len() + tile.len()) as u32).to_be_bytes();
    // Wrap the tile in a single-tile access unit. The tile index, which follows the tile size and
    // the tile header size, is reset to 0.
    let unit = [
        &SIGNATURE[..],
        &size,
        &PRIMARY_FRAME_HEADER,
        &header,
        &tile[..6],
        &[0, 0],
        &tile[8..],
    ]
    .concat();
    let decoded = guarded(|| {
        filmcraft_apv::decode_frame(&unit).map_err(|cause| match cause {
            filmcraft_apv::Error::CorruptTile(_) => filmcraft_apv::Error::CorruptTile(index),
            other => other,
        })
    })?;
    let planes = vec![
        decoded.y,
        decoded.cb,
        decoded.cr,
        decoded.alpha.unwrap_or_default(),
    ];
    Ok(Patch {
        shape,
        chroma_depth: shape.depth,
        origin: (columns.start, rows.start),
        is_field: false,
        storage: Storage::Words(planes),
    })
}

impl ApvDecoder {
    /// Decodes a complete access unit with libavcodec, which supports APV since FFmpeg 8. Only the
    /// primary frame is passed to libavcodec.
    #[cfg(feature = "libav")]
    fn decode_whole(&mut self, data: &[u8]) -> Option<(Format, Picture)> {
        use rtppro_picture::libav;
        let decoder = self
            .libav
            .get_or_insert_with(|| libav::Decoder::new("apv"))
            .as_mut()?;
        let unit = rtppro_bitstream::apv::AccessUnit::parse(data).ok()?;
        let frame = unit.main_frame()?;
        let format = unit.format(self.format)?;
        let shape = shape_of(&format).ok()?;
        let size = (frame.pbu.body.len() as u32 + 4).to_be_bytes();
        let patch = decoder.decode(
            &[&SIGNATURE, &size, &PRIMARY_FRAME_HEADER, frame.pbu.body],
            shape,
        );
        let Some(patch) = patch else {
            // Reopen the decoder, because state left by a damaged frame would corrupt the next
            // frame.
            self.libav = None;
            return None;
        };
        self.format = Some(format);
        Some((
            format,
            Picture {
                shape,
                patches: vec![patch],
            },
        ))
    }

    fn read(&mut self, cursor: &mut SubframeParser, rest: &mut &[u8]) -> Result<()> {
        let mut tiles = Vec::new();
        while !cursor.is_done()
            && let Progress::Unit(unit) = cursor.advance(rest)?
        {
            let body;
            (body, *rest) = rest.split_at(unit.len);
            let is_primary = cursor.last_frame[0] == pbu_type::PRIMARY_FRAME;
            if let (Some(range), Some(format)) = (unit.header, &cursor.format)
                && self
                    .chosen
                    .as_ref()
                    .is_none_or(|chosen| is_primary && !chosen.is_primary)
            {
                let picture = Picture {
                    shape: shape_of(format)?,
                    patches: Vec::new(),
                };
                let header = guarded(|| parse_frame_header(&body[range]))?
                    .ok_or(Missing("APV frame header without reserved values"))?;
                self.chosen = Some(SelectedFrame {
                    place: cursor.frames,
                    is_primary,
                    header,
                    picture,
                });
                tiles.clear();
            }
            if self
                .chosen
                .as_ref()
                .is_some_and(|chosen| chosen.place == cursor.frames)
            {
                tiles.extend(unit.tile.map(|(index, range)| (index, &body[range])));
            }
        }
        if let Some(chosen) = &mut self.chosen {
            let patches = tiles
                .into_par_iter()
                .map(|(index, tile)| decode_tile(chosen, index, tile))
                .collect::<Result<Vec<_>>>()?;
            chosen.picture.patches.extend(patches);
        }
        Ok(())
    }
}

impl Decoder for ApvDecoder {
    type Format = Format;

    fn decode(&mut self, data: &[u8]) -> Result<Option<(Format, Picture)>> {
        #[cfg(feature = "libav")]
        if self.open.is_none()
            && let Some(decoded) = self.decode_whole(data)
        {
            return Ok(Some(decoded));
        }
        let mut cursor = self.open.take().unwrap_or(SubframeParser::new(self.format));
        let mut unread = std::mem::take(&mut self.unread);
        if !unread.is_empty() {
            unread.extend_from_slice(data);
        }
        let mut rest = if unread.is_empty() { data } else { &unread };
        self.read(&mut cursor, &mut rest)
            .inspect_err(|_| self.abandon())?;
        if !cursor.is_done() {
            self.open = Some(cursor);
            self.unread = rest.to_vec();
            return Ok(None);
        }
        self.format = cursor.format;
        match (self.format.zip(self.chosen.take()), rest) {
            (chosen, []) => Ok(chosen.map(|(format, chosen)| (format, chosen.picture))),
            _ => Err(Invalid("au_size", cursor.len as u64 - 4).into()),
        }
    }

    fn skip(&mut self, data: &[u8]) {
        let unit = rtppro_bitstream::apv::AccessUnit::parse(data);
        self.format = unit.map_or(self.format, |unit| unit.format(self.format));
    }

    fn is_in_frame(&self) -> bool {
        self.open.is_some()
    }

    fn abandon(&mut self) {
        self.open = Default::default();
        self.chosen = Default::default();
        self.unread = Default::default();
    }
}
