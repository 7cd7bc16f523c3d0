// SPDX-License-Identifier: MPL-2.0

//! Follows the tiles of V-PCC atlases: it makes the table for `regions=auto`, and leaves out the
//! video slices of tiles that nobody wants.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::v3c::patches::PatchError;
use rtppro_bitstream::v3c::{Coding, Content, HeaderField, Item, Survey};
use rtppro_bitstream::video::Codec;
use rtppro_bitstream::video::slices::{SliceCutter, Wanted};
use rtppro_engine::roi::region::MAX_REGIONS;
use rtppro_engine::roi::relay::has_same_ids;
use rtppro_engine::roi::{Bounds, Region};

use super::describe::Source;
use super::regions::Regions;
use crate::base::lock;

#[derive(Default)]
struct State {
    survey: Survey,
    /// By atlas and tile.
    region_ids: BTreeMap<(u8, u16), u16>,
    /// The last box that each region's patches had.
    last_bounds: BTreeMap<u16, Bounds>,
    /// The tiles of each atlas that are left out of this group of frames.
    left_out: BTreeMap<u8, BTreeSet<u16>>,
    /// The atlases whose first frame of the group has passed.
    begun: BTreeSet<u8>,
    has_warned: [bool; 2],
}

#[derive(Default)]
pub struct Tiles(Mutex<State>);

impl State {
    /// A tile without patches keeps its region, with no size. But in a relay, which has an `upstream`
    /// table, such a tile may only be left out, and a viewer must be able to ask for it by its box.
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
            let places = self.survey.atlases.get(&atlas);
            let extent = places.and_then(|places| places.tiles.get(&tile)?.extent.as_ref());
            let bounds = match extent {
                _ if places.is_some_and(|places| places.is_uncertain) => Bounds {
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

    fn wanted(&self, atlas: u8) -> Option<Wanted> {
        let left_out = self
            .left_out
            .get(&atlas)
            .filter(|tiles| !tiles.is_empty())?;
        let places = self.survey.atlases.get(&atlas)?;
        let kept = places.tiles.iter().filter(|(id, _)| !left_out.contains(id));
        Some(Wanted {
            size: places.size,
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

impl Tiles {
    pub fn clear(&self) {
        *lock(&self.0) = State::default();
    }

    /// Takes what the demuxer is about to push, and returns the table of regions for it.
    pub fn survey(&self, bin: &gst::Element, items: &[Item], upstream: &[Region]) -> String {
        let mut state = lock(&self.0);
        if items
            .first()
            .is_some_and(|first| first.content == Content::Vps)
        {
            state.begun.clear();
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
                ("regions=auto and independent-slices need V-PCC patches that can be read, but {cause}. A table of regions can be set by hand")
            );
        }
        table
    }

    fn warn_of_video(&self, pad: &gst::Pad, cause: impl std::fmt::Display) {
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

    /// What is left out is settled when a group begins, since only there can the video resume.
    fn follow_atlas(self: &Arc<Self>, pad: &gst::Pad, atlas: u8, regions: Arc<Regions>) {
        let this = Arc::clone(self);
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
            if lock(&this.0).begun.insert(atlas) {
                let is_known = lock(&this.0)
                    .survey
                    .atlases
                    .get(&atlas)
                    .is_some_and(|places| !places.is_uncertain);
                let left_out = regions.settle(atlas);
                lock(&this.0)
                    .left_out
                    .insert(atlas, if is_known { left_out } else { BTreeSet::new() });
            }
            gst::PadProbeReturn::Ok
        });
    }

    fn cut_video(self: &Arc<Self>, source: &Source, atlas: u8) {
        let this = Arc::clone(self);
        let cutter = Mutex::new(SliceCutter::default());
        let obstacle = match source.coding {
            _ if source.header.get(HeaderField::Auxiliary) == Some(1) => return,
            Some(Coding::Video(Codec::H265)) => None,
            _ => Some("only H.265 can be cut"),
        };
        source
            .pad
            .add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
                let wanted = lock(&this.0).wanted(atlas);
                let cut = match obstacle {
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
                    cut.inspect_err(|cause| this.warn_of_video(pad, cause))
                        .ok()
                        .flatten(),
                );
                gst::PadProbeReturn::Ok
            });
    }

    /// For `independent-slices`.
    pub fn attach(self: &Arc<Self>, source: &Source, regions: &Arc<Regions>) {
        let atlas = source.header.get(HeaderField::AtlasId).unwrap_or(0);
        if source.is(Content::Atlas) {
            self.follow_atlas(&source.pad, atlas, Arc::clone(regions));
        } else if source.is(Content::Video) {
            self.cut_video(source, atlas);
        }
    }
}
