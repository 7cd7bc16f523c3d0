// SPDX-License-Identifier: MPL-2.0

//! Writes a binary PLY file without knowing the number of points in advance.

use std::sync::{Arc, Mutex};

use super::vertex::{Vertex, pack};

/// Space reserved for the header at the start of the buffer, in units of one vertex. Once the
/// points have been counted, the header is written directly before the first vertex.
const HEADER_RESERVE: usize = 16;

/// A pool of one buffer, which keeps the allocation of the most recently dropped PLY file for
/// reuse. Faulting in new pages would take as long as writing the points.
#[derive(Clone, Default)]
pub struct BufferPool(Arc<Mutex<Vec<Vertex>>>);

impl BufferPool {
    fn swap(&self, data: &mut Vec<Vertex>) {
        if let Ok(mut pool) = self.0.lock() {
            std::mem::swap(&mut *pool, data);
        }
    }
}

/// Builds a binary PLY file in memory from points that are appended to it.
pub struct Writer(Vec<Vertex>, BufferPool);

/// A complete PLY file in memory. Dropping the file returns its buffer to the [`BufferPool`].
pub struct PlyFile {
    data: Vec<Vertex>,
    /// The byte offset in `data` at which the header starts.
    start: usize,
    pool: BufferPool,
}

impl Drop for PlyFile {
    fn drop(&mut self) {
        self.pool.swap(&mut self.data);
    }
}

impl AsRef<[u8]> for PlyFile {
    fn as_ref(&self) -> &[u8] {
        &self.data.as_flattened()[self.start..]
    }
}

impl Writer {
    /// Creates a writer with capacity for `points` points, reusing the buffer in `pool` if there is
    /// one.
    pub fn new(points: usize, pool: &BufferPool) -> Self {
        let mut data = Vec::new();
        pool.swap(&mut data);
        data.clear();
        data.reserve_exact(HEADER_RESERVE + points);
        data.resize(HEADER_RESERVE, Vertex::default());
        Self(data, pool.clone())
    }

    #[inline]
    pub fn extend(&mut self, points: impl Iterator<Item = ([f32; 3], [u8; 3])>) {
        self.0
            .extend(points.map(|(position, colour)| pack(position, colour)));
    }

    pub fn points(&self) -> usize {
        self.0.len() - HEADER_RESERVE
    }

    pub fn finish(mut self) -> PlyFile {
        let header = format!(
            "ply\nformat binary_little_endian 1.0\nelement vertex {}\n\
             property float x\nproperty float y\nproperty float z\n\
             property uchar red\nproperty uchar green\nproperty uchar blue\nend_header\n",
            self.points()
        );
        let reserved = self.0[..HEADER_RESERVE].as_flattened_mut();
        let start = reserved.len() - header.len();
        reserved[start..].copy_from_slice(header.as_bytes());
        PlyFile {
            data: self.0,
            start,
            pool: self.1,
        }
    }
}
