// SPDX-License-Identifier: MPL-2.0

//! Brings together the atlas frame and the pictures of each frame. Every video has its own delay.

use std::collections::BTreeMap;

use rtppro_bitstream::v3c::PointCloudFormat;
use rtppro_bitstream::v3c::patches::{AtlasFrame, Patch};

use super::slot::{Slot, Slots};

/// A video that has given nothing is not waited for once this much is held. No decoder reorders
/// more than 16 pictures.
const MAX_FRAMES_WITH_PICTURES: usize = 24;
const MAX_FRAMES: usize = 1024;
const MAX_BYTES: usize = 1 << 30;

/// A frame with the pictures that have come for it. `T` is whatever the caller notes of it.
pub struct Frame<P, T> {
    pub number: u64,
    pub format: PointCloudFormat,
    pub atlas: AtlasFrame,
    pub pictures: Slots<P>,
    pub tag: T,
}

struct Entry<P, T> {
    atlas: Option<(PointCloudFormat, AtlasFrame, T)>,
    pictures: Slots<P>,
    bytes: usize,
}

pub struct Assembler<P, T> {
    /// By frame number.
    entries: BTreeMap<u64, Entry<P, T>>,
    /// The last frame that each slot has had a picture for.
    reached: Slots<u64>,
}

impl<P, T> Default for Assembler<P, T> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            reached: Slots::default(),
        }
    }
}

impl<P, T> Assembler<P, T> {
    fn entry(&mut self, number: u64, bytes: usize) -> &mut Entry<P, T> {
        let entry = self.entries.entry(number).or_insert_with(|| Entry {
            atlas: None,
            pictures: Slots::default(),
            bytes: 0,
        });
        entry.bytes += bytes;
        entry
    }

    pub fn add_atlas(&mut self, number: u64, format: PointCloudFormat, atlas: AtlasFrame, tag: T) {
        let patches: usize = atlas.tiles.iter().map(|tile| 1 + tile.patch_count()).sum();
        self.entry(number, patches * size_of::<Patch>()).atlas = Some((format, atlas, tag));
    }

    /// The pictures of a slot must come in output order.
    pub fn add_picture(&mut self, number: u64, slot: Slot, picture: P, bytes: usize) {
        self.entry(number, bytes).pictures[slot as usize] = Some(picture);
        self.reached[slot as usize] = Some(number);
    }

    /// The tag of the first frame that waits for pictures.
    pub fn first_waiting(&self) -> Option<&T> {
        self.entries
            .values()
            .find_map(|entry| Some(&entry.atlas.as_ref()?.2))
    }

    fn is_full(&self) -> bool {
        let entries = || self.entries.values();
        let has_pictures = |entry: &&Entry<P, T>| entry.pictures.iter().any(Option::is_some);
        self.entries.len() > MAX_FRAMES
            || entries().filter(has_pictures).count() > MAX_FRAMES_WITH_PICTURES
            || entries().map(|entry| entry.bytes).sum::<usize>() > MAX_BYTES
    }

    /// Whether every video that the first atlas frame needs has reached it.
    fn is_due(&self) -> bool {
        let mut atlases = self.entries.iter();
        let first = atlases.find_map(|(number, entry)| Some((*number, entry.atlas.as_ref()?)));
        first.is_some_and(|(number, (format, atlas, _))| {
            Slot::ALL.into_iter().all(|slot| {
                self.reached[slot as usize] >= Some(number) || !slot.is_needed(format, atlas)
            })
        })
    }

    /// The next frame that no picture is still to come for. Pictures without an atlas frame are dropped.
    pub fn pop(&mut self, at_end: bool) -> Option<Frame<P, T>> {
        while at_end || self.is_due() || self.is_full() {
            let (number, entry) = self.entries.pop_first()?;
            if let Some((format, atlas, tag)) = entry.atlas {
                return Some(Frame {
                    number,
                    format,
                    atlas,
                    pictures: entry.pictures,
                    tag,
                });
            }
        }
        None
    }
}
