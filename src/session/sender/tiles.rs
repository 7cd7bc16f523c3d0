// SPDX-License-Identifier: MPL-2.0

//! Tracks the tile layout of V-PCC atlases. The layout is used to generate the region table for
//! `regions=auto`, and to remove the video slices of tiles that no receiver has requested.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::v3c::patches::PatchError;
use rtppro_bitstream::v3c::{ComponentFormat, Content, HeaderField, TileBoundsScanner, TimedUnit};
use rtppro_bitstream::video::Codec;
use rtppro_bitstream::video::slices::{RequestedAreas, SliceBlanker};
use rtppro_engine::roi::region::MAX_REGIONS;
use rtppro_engine::roi::relay::has_same_ids;
use rtppro_engine::roi::{Bounds, Region};

use super::describe::ComponentPad;
use super::regions::RegionRequestHandler;
use crate::base::lock;

#[derive(Default)]
struct State {
    survey: TileBoundsScanner,
    /// The region ID assigned to each pair of atlas ID and tile ID.
    region_ids: BTreeMap<(u8, u16), u16>,
    /// The most recent bounding box of each region's patches, by region ID.
    last_bounds: BTreeMap<u16, Bounds>,
    /// The IDs of the tiles that are omitted from the current group of frames, by atlas ID.
    omitted_tiles: BTreeMap<u8, BTreeSet<u16>>,
    /// The IDs of the atlases that have already output their first frame of the current group.
    started_atlases: BTreeSet<u8>,
    /// Whether the warning about unreadable patches (index 0) and the warning about video slices
    /// that cannot be removed (index 1) have been posted.
    has_warned: [bool; 2],
}

/// Tracks the V-PCC tile layout and which tiles are omitted from the current group of frames.
#[derive(Default)]
pub struct TileTracker(Mutex<State>);

impl State {
    /// Returns the region table, with one region per tile, in the syntax of the `regions` property.
    ///
    /// A tile without patches keeps its region, with a size of zero. A relay, which has a non-empty
    /// `upstream` table, is the exception: there the original sender may only have omitted the
    /// tile. The region then keeps its upstream or last known bounding box, so that a viewer can
    /// still request the tile by position.
    fn table(&mut self, upstream: &[Region]) -> String {
        let has_one_atlas = self.survey.atlases.len() == 1
            && self
                .region_ids
                .iter()
                .all(|(key, id)| key.1 == *id && self.survey.atlases.contains_key(&key.0));
        for key in self
            .survey
            .atlases
            .iter()
            .flat_map(|(&id, atlas)| atlas.tiles.keys().map(move |&tile| (id, tile)))
        {
            if self.region_ids.len() < MAX_REGIONS && !self.region_ids.contains_key(&key) {
                let next = self
                    .region_ids
                    .values()
                    .max()
                    .map_or(Some(0), |last| last.checked_add(1));
                self.region_ids
                    .extend(if has_one_atlas { Some(key.1) } else { next }.map(|id| (key, id)));
            }
        }
        let is_same_table = has_same_ids(self.region_ids.values().copied(), upstream);
        let mut text = String::new();
        for (&(atlas, tile), &id) in &self.region_ids {
            write!(text, "[region_id={id},atlas={atlas},tiles={tile}").ok();
            let layout = self.survey.atlases.get(&atlas);
            let extent = layout.and_then(|layout| layout.tiles.get(&tile)?.extent.as_ref());
            let bounds = match extent {
                _ if layout.is_some_and(|layout| layout.may_be_incomplete) => Bounds {
                    position: [0; 3],
                    size: [i32::MAX as u32; 3],
                },
                Some(extent) => {
                    let bounds = Bounds {
                        position: extent.each_ref().map(|axis| *axis.start() as i32),
                        size: extent.each_ref().map(|axis| axis.end() - axis.start() + 1),
                    };
                    self.last_bounds.insert(id, bounds);
                    bounds
                }
                None if upstream.is_empty() => Bounds::default(),
                None => upstream
                    .iter()
                    .find(|region| is_same_table && region.id == id)
                    .map(|region| region.bounds)
                    .or(self.last_bounds.get(&id).copied())
                    .unwrap_or_default(),
            };
            for (axis, name) in ["x", "y", "z"].iter().enumerate() {
                let position = bounds.position[axis];
                let size = bounds.size[axis];
                write!(text, ",position_{name}={position},size_{name}={size}").ok();
            }
            text.push(']');
        }
        text
    }

    /// Returns the picture areas of the tiles of `atlas` that are still sent, or `None` if no tile
    /// is omitted.
    fn wanted(&self, atlas: u8) -> Option<RequestedAreas> {
        let omitted_tiles = self
            .omitted_tiles
            .get(&atlas)
            .filter(|tiles| !tiles.is_empty())?;
        let layout = self.survey.atlases.get(&atlas)?;
        let kept = layout
            .tiles
            .iter()
            .filter(|(id, _)| !omitted_tiles.contains(id));
        Some(RequestedAreas {
            size: layout.size,
            rectangles: kept
                .flat_map(|(_, place)| place.rectangles.clone())
                .collect(),
        })
    }
}

fn replace(info: &mut gst::PadProbeInfo, data: Option<Vec<u8>>) {
    if let Some((data, buffer)) = data.zip(info.buffer_mut()) {
        buffer
            .make_mut()
            .replace_all_memory(gst::Memory::from_mut_slice(data));
    }
}

impl TileTracker {
    pub fn clear(&self) {
        *lock(&self.0) = State::default();
    }

    /// Parses the patches in the access units that the demuxer is about to push, and returns the
    /// resulting region table. Posts a warning on `bin` the first time that parsing fails.
    pub fn survey(&self, bin: &gst::Element, items: &[TimedUnit], upstream: &[Region]) -> String {
        let mut state = lock(&self.0);
        if items
            .first()
            .is_some_and(|first| first.content == Content::Vps)
        {
            state.started_atlases.clear();
        }
        let failure = state
            .survey
            .read(items)
            .err()
            .filter(|_| !std::mem::replace(&mut state.has_warned[0], true));
        let table = state.table(upstream);
        drop(state);
        if let Some(cause) = failure {
            let cause = if let PatchError::Unsupported(tool) = cause {
                format!("the stream has {tool}")
            } else {
                cause.to_string()
            };
            gst::element_warning!(
                bin,
                gst::StreamError::Format,
                ("regions=auto and independent-slices need V-PCC patches that can be read, but {cause}. Set the regions property to an explicit region table instead")
            );
        }
        table
    }

    fn warn_slices_not_removed(&self, pad: &gst::Pad, cause: impl std::fmt::Display) {
        if !std::mem::replace(&mut lock(&self.0).has_warned[1], true)
            && let Some(bin) = pad
                .parent()
                .and_then(|demuxer| demuxer.parent())
                .and_downcast::<gst::Element>()
        {
            gst::element_warning!(
                bin,
                gst::StreamError::Format,
                ("The video {} is sent whole, because {cause}", pad.name())
            );
        }
    }

    /// Installs a probe that decides which tiles of `atlas` to omit. The decision is made at the
    /// start of each group of frames, because the video of an omitted tile can only resume there.
    fn add_atlas_probe(
        self: &Arc<Self>,
        pad: &gst::Pad,
        atlas: u8,
        regions: Arc<RegionRequestHandler>,
    ) {
        let this = Arc::clone(self);
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
            if lock(&this.0).started_atlases.insert(atlas) {
                let is_known = lock(&this.0)
                    .survey
                    .atlases
                    .get(&atlas)
                    .is_some_and(|layout| !layout.may_be_incomplete);
                let omitted_tiles = regions.start_group(atlas);
                lock(&this.0).omitted_tiles.insert(
                    atlas,
                    if is_known {
                        omitted_tiles
                    } else {
                        BTreeSet::new()
                    },
                );
            }
            gst::PadProbeReturn::Ok
        });
    }

    /// Installs a probe that, while tiles of `atlas` are omitted, removes the video slices that
    /// overlap none of the remaining tiles.
    fn add_slice_removal_probe(self: &Arc<Self>, source: &ComponentPad, atlas: u8) {
        let this = Arc::clone(self);
        let cutter = Mutex::new(SliceBlanker::default());
        let unsupported_reason = match source.coding {
            _ if source.header.get(HeaderField::Auxiliary) == Some(1) => return,
            Some(ComponentFormat::Video(Codec::H265)) => None,
            _ => Some("slices can only be removed from H.265"),
        };
        source
            .pad
            .add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
                let wanted = lock(&this.0).wanted(atlas);
                let cut = match unsupported_reason {
                    Some(cause) => wanted.map_or(Ok(None), |_| {
                        Err(rtppro_bitstream::Error::Unsupported(cause))
                    }),
                    None => info
                        .buffer()
                        .and_then(|buffer| buffer.map_readable().ok())
                        .map_or(Ok(None), |data| lock(&cutter).cut(&data, wanted.as_ref())),
                };
                replace(
                    info,
                    cut.inspect_err(|cause| this.warn_slices_not_removed(pad, cause))
                        .ok()
                        .flatten(),
                );
                gst::PadProbeReturn::Ok
            });
    }

    /// Installs the probe that the `independent-slices` property needs on an atlas or video pad.
    pub fn attach(self: &Arc<Self>, source: &ComponentPad, regions: &Arc<RegionRequestHandler>) {
        let atlas = source.header.get(HeaderField::AtlasId).unwrap_or(0);
        if source.is(Content::Atlas) {
            self.add_atlas_probe(&source.pad, atlas, Arc::clone(regions));
        } else if source.is(Content::Video) {
            self.add_slice_removal_probe(source, atlas);
        }
    }
}
