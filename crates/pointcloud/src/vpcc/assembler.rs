// SPDX-License-Identifier: MPL-2.0

//! Matches each atlas frame with its decoded video pictures. The pictures of a frame arrive at
//! different times, because each video decoder has its own latency.

use std::collections::BTreeMap;

use rtppro_bitstream::v3c::PointCloudFormat;
use rtppro_bitstream::v3c::patches::{AtlasFrame, Patch};

use super::slot::{PictureRole, Slots};

/// Maximum number of buffered frames that hold pictures. If this limit or one of the next two is
/// exceeded, the oldest frame is released without waiting for its missing pictures. No decoder
/// reorders more than 16 pictures.
const MAX_FRAMES_WITH_PICTURES: usize = 24;
const MAX_FRAMES: usize = 1024;
const MAX_BYTES: usize = 1 << 30;

/// An atlas frame together with the decoded pictures that were received for it. `P` is the picture
/// type, and `T` is metadata that the caller attaches to the frame.
pub struct Frame<P, T> {
    pub number: u64,
    pub format: PointCloudFormat,
    pub atlas: AtlasFrame,
    pub pictures: Slots<P>,
    pub tag: T,
}

/// The inputs that have been received so far for one frame.
struct PendingFrame<P, T> {
    atlas: Option<(PointCloudFormat, AtlasFrame, T)>,
    pictures: Slots<P>,
    bytes: usize,
}

/// Buffers atlas frames and decoded pictures, and releases them as whole frames in frame number
/// order.
pub struct Assembler<P, T> {
    /// The buffered frames, keyed by frame number.
    entries: BTreeMap<u64, PendingFrame<P, T>>,
    /// For each slot, the frame number of the most recent picture.
    latest_picture: Slots<u64>,
}

impl<P, T> Default for Assembler<P, T> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            latest_picture: Slots::default(),
        }
    }
}

impl<P, T> Assembler<P, T> {
    fn entry(&mut self, number: u64, bytes: usize) -> &mut PendingFrame<P, T> {
        let entry = self.entries.entry(number).or_insert_with(|| PendingFrame {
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

    /// Adds a decoded picture of `bytes` bytes to frame `number`. The pictures of each slot must be
    /// added in output order.
    pub fn add_picture(&mut self, number: u64, slot: PictureRole, picture: P, bytes: usize) {
        self.entry(number, bytes).pictures[slot as usize] = Some(picture);
        self.latest_picture[slot as usize] = Some(number);
    }

    /// Returns the tag of the oldest atlas frame that is still buffered.
    pub fn first_waiting(&self) -> Option<&T> {
        self.entries
            .values()
            .find_map(|entry| Some(&entry.atlas.as_ref()?.2))
    }

    fn is_full(&self) -> bool {
        let entries = || self.entries.values();
        let has_pictures = |entry: &&PendingFrame<P, T>| entry.pictures.iter().any(Option::is_some);
        self.entries.len() > MAX_FRAMES
            || entries().filter(has_pictures).count() > MAX_FRAMES_WITH_PICTURES
            || entries().map(|entry| entry.bytes).sum::<usize>() > MAX_BYTES
    }

    /// Whether every video that the oldest atlas frame needs has delivered a picture for that frame
    /// or a later one.
    fn is_oldest_frame_ready(&self) -> bool {
        let mut atlases = self.entries.iter();
        let first = atlases.find_map(|(number, entry)| Some((*number, entry.atlas.as_ref()?)));
        first.is_some_and(|(number, (format, atlas, _))| {
            PictureRole::ALL.into_iter().all(|slot| {
                self.latest_picture[slot as usize] >= Some(number) || !slot.is_needed(format, atlas)
            })
        })
    }

    /// Returns the oldest frame once no more pictures are expected for it, a buffering limit is
    /// exceeded, or `at_end` is set. Pictures that have no atlas frame are dropped.
    pub fn pop(&mut self, at_end: bool) -> Option<Frame<P, T>> {
        while at_end || self.is_oldest_frame_ready() || self.is_full() {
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
