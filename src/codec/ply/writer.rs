// SPDX-License-Identifier: MPL-2.0

//! Writes a binary PLY whose number of points is not known beforehand.

use super::vertex::{Vertex, pack};

/// Room for the header, which is put right before the vertices once they are counted.
const HEADER_ROOM: usize = 256;

pub struct Writer(Vec<u8>);

/// A whole file.
pub struct Ply {
    data: Vec<u8>,
    start: usize,
}

impl AsRef<[u8]> for Ply {
    fn as_ref(&self) -> &[u8] {
        &self.data[self.start..]
    }
}

impl Writer {
    pub fn with_capacity(points: usize) -> Self {
        let mut data = Vec::with_capacity(HEADER_ROOM + points * size_of::<Vertex>());
        data.resize(HEADER_ROOM, 0);
        Self(data)
    }

    #[inline]
    pub fn push(&mut self, position: [f32; 3], colour: [u8; 3]) {
        self.0.extend_from_slice(&pack(position, colour));
    }

    pub fn points(&self) -> usize {
        (self.0.len() - HEADER_ROOM) / size_of::<Vertex>()
    }

    pub fn finish(mut self) -> Ply {
        let header = format!(
            "ply\nformat binary_little_endian 1.0\nelement vertex {}\n\
             property float x\nproperty float y\nproperty float z\n\
             property uchar red\nproperty uchar green\nproperty uchar blue\nend_header\n",
            self.points()
        );
        let start = HEADER_ROOM - header.len();
        self.0[start..HEADER_ROOM].copy_from_slice(header.as_bytes());
        Ply {
            data: self.0,
            start,
        }
    }
}
