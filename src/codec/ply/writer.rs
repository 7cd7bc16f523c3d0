// SPDX-License-Identifier: MPL-2.0

//! Writes a binary PLY whose number of points is not known beforehand.

use super::vertex::{Vertex, pack};

/// How many vertices' room is left for the header, which is put right before the first once they
/// are counted.
const HEADER_ROOM: usize = 16;

pub struct Writer(Vec<Vertex>);

/// A whole file.
pub struct Ply {
    data: Vec<Vertex>,
    start: usize,
}

impl AsRef<[u8]> for Ply {
    fn as_ref(&self) -> &[u8] {
        &self.data.as_flattened()[self.start..]
    }
}

impl Writer {
    pub fn with_capacity(points: usize) -> Self {
        let mut data = Vec::with_capacity(HEADER_ROOM + points);
        data.resize(HEADER_ROOM, Vertex::default());
        Self(data)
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
        }
    }
}
