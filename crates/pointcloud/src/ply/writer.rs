// SPDX-License-Identifier: MPL-2.0

//! Writes a binary PLY whose number of points is not known beforehand.

use std::sync::{Arc, Mutex};

use super::vertex::{Vertex, pack};

/// How many vertices' room is left for the header, which is put right before the first once they
/// are counted.
const HEADER_ROOM: usize = 16;

/// The memory of the last file that was dropped. Fresh pages would cost as much as filling them.
#[derive(Clone, Default)]
pub struct Spare(Arc<Mutex<Vec<Vertex>>>);

impl Spare {
    fn swap(&self, data: &mut Vec<Vertex>) {
        if let Ok(mut spare) = self.0.lock() {
            std::mem::swap(&mut *spare, data);
        }
    }
}

pub struct Writer(Vec<Vertex>, Spare);

/// A whole file.
pub struct Ply {
    data: Vec<Vertex>,
    start: usize,
    spare: Spare,
}

impl Drop for Ply {
    fn drop(&mut self) {
        self.spare.swap(&mut self.data);
    }
}

impl AsRef<[u8]> for Ply {
    fn as_ref(&self) -> &[u8] {
        &self.data.as_flattened()[self.start..]
    }
}

impl Writer {
    /// Makes room for `points`, in the `spare` memory if there is some.
    pub fn new(points: usize, spare: &Spare) -> Self {
        let mut data = Vec::new();
        spare.swap(&mut data);
        data.clear();
        data.reserve_exact(HEADER_ROOM + points);
        data.resize(HEADER_ROOM, Vertex::default());
        Self(data, spare.clone())
    }

    #[inline]
    pub fn extend(&mut self, points: impl Iterator<Item = ([f32; 3], [u8; 3])>) {
        self.0
            .extend(points.map(|(position, colour)| pack(position, colour)));
    }

    pub fn points(&self) -> usize {
        self.0.len() - HEADER_ROOM
    }

    pub fn finish(mut self) -> Ply {
        let header = format!(
            "ply\nformat binary_little_endian 1.0\nelement vertex {}\n\
             property float x\nproperty float y\nproperty float z\n\
             property uchar red\nproperty uchar green\nproperty uchar blue\nend_header\n",
            self.points()
        );
        let room = self.0[..HEADER_ROOM].as_flattened_mut();
        let start = room.len() - header.len();
        room[start..].copy_from_slice(header.as_bytes());
        Ply {
            data: self.0,
            start,
            spare: self.1,
        }
    }
}
