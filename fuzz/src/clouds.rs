// SPDX-License-Identifier: MPL-2.0

//! Fuzzes point cloud reconstruction from atlas patches, and the parsing and rendering of PLY
//! files.

use rtppro_bitstream::nal::{self, Units};
use rtppro_bitstream::v3c::patches::{AtlasFrame, PatchReader};
use rtppro_bitstream::v3c::{OccupancyFormat, PointCloudFormat, Vps, size_width};
use rtppro_pointcloud::ply;
use rtppro_pointcloud::render::{BoundingBox, Camera, CameraProjection, Canvas};
use rtppro_pointcloud::vpcc::{ColourPlanes, Picture, Plane, Reconstructor};

/// An atlas that is wider or taller than this is parsed but not reconstructed, to keep runs short.
const MAX_SIDE: u32 = 320;

/// Reconstructs a point cloud and checks that its points lie within the tiles' bounding boxes.
/// Every row of every video picture is filled with the same bytes from `samples`.
fn reconstruct(atlas: &AtlasFrame, samples: &[u8]) {
    let Some(tile) = atlas
        .tiles
        .first()
        .filter(|_| atlas.size.0.max(atlas.size.1) <= MAX_SIDE && atlas.maps <= 2)
    else {
        return;
    };
    let row: Vec<u8> = samples
        .iter()
        .copied()
        .cycle()
        .take(2 * MAX_SIDE as usize)
        .collect();
    let first = Plane {
        data: &row,
        stride: 0,
        bits: [8, 10][samples.len() % 2],
    };
    let picture = Picture {
        size: atlas.size,
        first,
        colours: ColourPlanes::Chroma420([first; 2]),
    };
    let mut pictures = [Some(picture); 7];
    let precision = 1 + samples.len() as u32 / 2 % 4;
    pictures[0] = Some(Picture {
        size: (atlas.size.0 / precision, atlas.size.1 / precision),
        ..picture
    });
    let format = PointCloudFormat {
        size: atlas.size,
        maps: atlas.maps as u8,
        occupancy: OccupancyFormat {
            threshold: 200,
            bits: 8,
            msb_aligned: false,
        },
        geometry_bits: tile.depth_bits,
        texture: Some(0),
    };
    let Ok(file) = Reconstructor::default().reconstruct(&format, atlas, &pictures) else {
        return;
    };
    let boxes: Vec<_> = atlas
        .tiles
        .iter()
        .filter_map(|tile| tile.bounds(u32::MAX))
        .collect();
    for point in ply::read(file.as_ref())
        .unwrap()
        .iter()
        .step_by(17)
        .map(ply::position)
    {
        assert!(
            boxes
                .iter()
                .any(|bounds| (0..3).all(|axis| bounds[axis].contains(&(point[axis] as u32))))
        );
    }
}

/// Fuzzes patch parsing and reconstruction. The input is a V3C sample stream, in which every unit
/// other than a VPS is parsed as atlas data.
pub fn patches(data: &[u8]) {
    fn units(data: &[u8]) -> impl Iterator<Item = &[u8]> {
        let width = data.first().and_then(|&first| size_width(first).ok());
        width
            .into_iter()
            .flat_map(|width| Units::new(&data[1..], width))
    }
    let mut reader = PatchReader::default();
    for (header, payload) in units(data).filter_map(|unit| unit.split_first_chunk::<4>()) {
        if header[0] == 0 {
            Vps::parse(payload).and_then(|vps| vps.point_cloud()).ok();
            if let Ok(fewer) = rtppro_bitstream::v3c::without_atlases(payload, &[1].into()) {
                assert!(Vps::parse(&fewer).unwrap().atlas_ids().all(|id| id != 1));
            }
            continue;
        }
        // The last byte of the V3C unit header selects the number of NAL units per access unit.
        for chunk in units(payload)
            .collect::<Vec<_>>()
            .chunks(1 + usize::from(header[3] % 8))
        {
            let mut access_unit = Vec::new();
            for unit in chunk.iter() {
                nal::append(unit, &mut access_unit);
            }
            if let Ok(Some(atlas)) = reader.read(&access_unit) {
                reconstruct(&atlas, data);
            }
        }
    }
}

pub fn ply(data: &[u8]) {
    let Ok(vertices) = ply::read(data) else {
        return;
    };
    let point_size = BoundingBox::of(&vertices).map_or(1.0, |extent| extent.spacing(&vertices));
    let [wide, high] =
        [4, 8].map(|back| f32::from_le_bytes(*data[data.len() - back..].first_chunk().unwrap()));
    for lens in [
        CameraProjection::Orthographic {
            width: wide,
            aspect: high,
        },
        CameraProjection::Perspective {
            angle: wide,
            aspect: high,
        },
        CameraProjection::Equirectangular {
            longitude: wide,
            latitude: high,
        },
    ] {
        let axes = [[0.6, 0.8, 0.0], [-0.8, 0.6, 0.0], [0.0, 0.0, 1.0]];
        let camera = Camera {
            position: [0.0; 3],
            axes,
            lens,
            near: 0.0,
            far: f32::INFINITY,
        };
        let mut canvas = Canvas::default();
        canvas.draw(&vertices, &camera, point_size, [17, 9]);
        canvas.copy_to(&mut [0; 4 * 17 * 9], 4 * 17);
    }
}
