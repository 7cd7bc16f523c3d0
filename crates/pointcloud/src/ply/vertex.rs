// SPDX-License-Identifier: MPL-2.0

//! The vertex layout that the PLY writer and the renderer share.

/// One point as stored in a binary PLY file: x, y and z as little-endian `float`, followed by red,
/// green and blue as `uchar`.
pub type Vertex = [u8; 15];

/// The default colour for points that have no colour attribute.
pub const GREY: [u8; 3] = [200; 3];

#[inline]
pub fn pack(position: [f32; 3], colour: [u8; 3]) -> Vertex {
    let mut vertex = [0; 15];
    for axis in 0..3 {
        vertex[4 * axis..][..4].copy_from_slice(&position[axis].to_le_bytes());
    }
    vertex[12..].copy_from_slice(&colour);
    vertex
}

#[inline]
pub fn position(vertex: &Vertex) -> [f32; 3] {
    let (words, _) = vertex.as_chunks();
    [words[0], words[1], words[2]].map(f32::from_le_bytes)
}

#[inline]
pub fn colour(vertex: &Vertex) -> [u8; 3] {
    [vertex[12], vertex[13], vertex[14]]
}
