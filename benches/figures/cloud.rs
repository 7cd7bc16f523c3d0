// SPDX-License-Identifier: MPL-2.0

//! Measures point cloud reconstruction and rendering, excluding video decoding.
//!
//! The scene consists of spheres of six patches each. It is coded as the reference encoder codes
//! captured content: two maps in 10-bit 4:2:0 video, a packing block size of 16, occupancy
//! precision 4, and a third of the atlas occupied.

use std::hint::black_box;

use rtppro_bitstream::v3c::patches::PatchReader;
use rtppro_bitstream::v3c::{PointCloudFormat, Vps};
use rtppro_pointcloud::vpcc::{ColourPlanes, Picture, Plane, Reconstructor};
use rtppro_test_support::vpcc::Atlas;
use rtppro_test_support::*;

use crate::cpu;

const PATCH: usize = 256;
const RADIUS: f32 = 120.0;
/// The CPU time in milliseconds for which each job is repeated, so that some runs are undisturbed
/// by other processes on the core.
const MEASURE_MS: f64 = 3000.0;

struct Scene {
    format: PointCloudFormat,
    atlas: Vec<u8>,
    occupancy: Vec<u8>,
    maps: [Vec<u8>; 2],
    /// Random samples that are used for every plane of both texture maps.
    noise: Vec<u8>,
}

/// Returns the distance from the patch's projection plane to the sphere at an atlas position.
/// Returns `None` if that position is outside the sphere or belongs to another projection plane.
fn depth(x: usize, y: usize) -> Option<usize> {
    let [u, v] = [x, y].map(|at| (at % PATCH) as f32 - 128.0);
    let normal = (RADIUS * RADIUS - u * u - v * v).sqrt();
    (normal >= u.abs().max(v.abs())).then_some((128.0 - normal) as usize)
}

impl Scene {
    fn new(patches: usize) -> Self {
        let columns = (patches as f64).sqrt().ceil() as usize;
        let (width, height) = (PATCH * columns, PATCH * patches.div_ceil(columns));
        let across = (patches as f64 / 6.0).sqrt().ceil() as usize;
        let patch = |index: usize| {
            let sphere = index / 6;
            let projection = index % 6;
            let (x, y) = (PATCH * (sphere % across), PATCH * (sphere / across));
            let [u, v, normal] = [[0, y, x], [0, x, y], [x, y, 0]][projection % 3];
            let column = 16 * (index % columns);
            let row = 16 * (index / columns);
            let normal = normal + projection / 3 * PATCH;
            format!(
                "u0 u{column} u{row} u15 u15 12:{u} 12:{v} 12:{normal} 3:{projection} 3:{} ",
                index % 2
            )
        };
        let mut atlas = Atlas::new(&[&(0..patches).map(patch).collect::<String>()]);
        atlas.size = (width, height);
        let mut random = Random(1);
        let mut plane = |sample: &dyn Fn(usize, usize, &mut Random) -> usize| -> Vec<u8> {
            let samples =
                (0..width * height).map(|at| sample(at % width, at / width, &mut random) as u16);
            samples.flat_map(u16::to_le_bytes).collect()
        };
        let is_occupied =
            |at: usize| depth(4 * (at % (width / 4)) + 2, 4 * (at / (width / 4)) + 2).is_some();
        Self {
            format: PointCloudFormat {
                maps: 2,
                ..Vps::parse(&atlas.vps()).unwrap().point_cloud().unwrap()
            },
            atlas: nal::access_unit(&atlas.nal_units()),
            occupancy: (0..width * height / 16)
                .map(|at| is_occupied(at).into())
                .collect(),
            maps: [0, 1].map(|map| {
                plane(&|x, y, random| {
                    4 * (depth(x, y).unwrap_or(60) + map * usize::from(random.below(6) == 0))
                })
            }),
            noise: plane(&|_, _, random| random.below(1024)),
        }
    }

    fn reconstruct(&self, reconstructor: &mut Reconstructor) -> gst::Buffer {
        let size = self.format.size;
        let plane = |data| Plane {
            data,
            stride: 2 * size.0 as usize,
            bits: 10,
        };
        let picture = |data| {
            let colours = ColourPlanes::Chroma420([plane(&self.noise); 2]);
            Some(Picture {
                size,
                first: plane(data),
                colours,
            })
        };
        let occupancy = Picture {
            size: (size.0 / 4, size.1 / 4),
            first: Plane {
                data: &self.occupancy,
                stride: size.0 as usize / 4,
                bits: 8,
            },
            colours: ColourPlanes::Monochrome,
        };
        let texture = picture(&self.noise);
        let pictures = [
            Some(occupancy),
            picture(&self.maps[0]),
            picture(&self.maps[1]),
            texture,
            texture,
            None,
            None,
        ];
        let mut atlas = PatchReader::default().read(&self.atlas).unwrap().unwrap();
        atlas.maps = 2;
        gst::Buffer::from_slice(
            reconstructor
                .reconstruct(&self.format, &atlas, &pictures)
                .unwrap(),
        )
    }
}

fn least(mut work: impl FnMut()) -> f64 {
    let mut least = f64::MAX;
    let mut spent = 0.0;
    while spent < MEASURE_MS {
        let time = cpu(&mut work) / 1e6;
        least = least.min(time);
        spent += time;
    }
    least
}

/// Returns the CPU time in milliseconds that `plyrender` takes to render `cloud` at its default
/// size.
fn drawing(cloud: &gst::Buffer, settings: &str) -> f64 {
    let caps = gst::Caps::new_empty_simple("application/x-ply");
    let mut rig = ElementHarness::with_caps(&format!("plyrender {settings}"), caps);
    least(|| assert_eq!(rig.push([cloud.clone()]).len(), 1))
}

pub fn run() {
    println!(
        "\n| Points | Reconstruction, ms | Drawing at 1280x720, ms | Both, ms | Times the row above |\n|---|---|---|---|---|"
    );
    let mut before = None;
    let mut million = None;
    for patches in [4, 35, 350] {
        let scene = Scene::new(patches);
        let mut reconstructor = Reconstructor::default();
        let reconstruction = least(|| drop(black_box(scene.reconstruct(&mut reconstructor))));
        let cloud = scene.reconstruct(&mut reconstructor);
        let points = cloud::points(&bytes_of(&cloud)).len();
        let drawing = drawing(&cloud, "");
        let both = reconstruction + drawing;
        let growth = before
            .replace(both)
            .map_or(String::new(), |before| format!("{:.1}", both / before));
        println!("| {points} | {reconstruction:.1} | {drawing:.1} | {both:.1} | {growth} |");
        million = million.or((points >= 1_000_000).then_some(cloud));
    }
    println!("\n| Camera, for the million | Drawing, ms |\n|---|---|");
    for (name, lens) in [("perspective", "1,1.778"), ("erp", "1,0.5625")] {
        let settings = format!("viewport={name},0.384,0.256,1.3,-0.5,0.5,0.5,{lens},0,9");
        println!(
            "| `{name}` | {:.1} |",
            drawing(million.as_ref().unwrap(), &settings)
        );
    }
}
