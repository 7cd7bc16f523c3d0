// SPDX-License-Identifier: MPL-2.0

//! Reads and writes PLY point clouds, and inspects rendered images of point clouds.

use std::collections::BTreeSet;
use std::process::Command;

use crate::data::missing;
use crate::{TestPipeline, bytes_of, run};

/// The position and the RGB colour of a point.
pub type Point = ([f32; 3], [u8; 3]);

fn header(count: usize) -> String {
    format!(
        "ply\nformat binary_little_endian 1.0\nelement vertex {count}\nproperty float x\nproperty float y\n\
         property float z\nproperty uchar red\nproperty uchar green\nproperty uchar blue\nend_header\n"
    )
}

pub fn ply(points: &[Point]) -> Vec<u8> {
    let vertex = |(position, colour): &Point| {
        [position.map(f32::to_le_bytes).as_flattened(), colour].concat()
    };
    header(points.len())
        .bytes()
        .chain(points.iter().flat_map(vertex))
        .collect()
}

/// Parses the points of a PLY file, which must have the layout that `vpccdec` documents.
pub fn points(file: &[u8]) -> Vec<Point> {
    let start = 11
        + file
            .windows(11)
            .position(|line| line == b"end_header\n")
            .unwrap();
    let (vertices, rest) = file[start..].as_chunks::<15>();
    assert_eq!(
        (str::from_utf8(&file[..start]), rest),
        (Ok(&header(vertices.len())[..]), &[][..])
    );
    let point = |vertex: &[u8; 15]| {
        let position = [0, 1, 2].map(|axis| f32::from_le_bytes(vertex.as_chunks().0[axis]));
        (position, *vertex.last_chunk().unwrap())
    };
    vertices.iter().map(point).collect()
}

pub fn clouds(buffers: &[gst::Buffer]) -> Vec<Vec<Point>> {
    buffers
        .iter()
        .map(|buffer| points(&bytes_of(buffer)))
        .collect()
}

pub fn positions(points: &[Point]) -> BTreeSet<[u32; 3]> {
    let whole = |value: f32| {
        assert_eq!(value as u32 as f32, value);
        value as u32
    };
    points.iter().map(|point| point.0.map(whole)).collect()
}

/// Returns the number of distinct positions and their SHA-256 hash, in the format that the test
/// corpus uses for its reference results.
pub fn digest(points: &[Point]) -> String {
    let positions = positions(points);
    let lines: String = positions
        .iter()
        .map(|[x, y, z]| format!("{x} {y} {z}\n"))
        .collect();
    let hash = glib::compute_checksum_for_data(glib::ChecksumType::Sha256, lines.as_bytes());
    format!("{} {}", positions.len(), hash.unwrap())
}

/// Runs a file through `vpccdec` at 25 frames per second until EOS or an error.
#[track_caller]
pub fn decode(path: &str) -> TestPipeline {
    run(&format!("filesrc location={path} ! vpccdec framerate=25/1"))
}

/// The RGB pixels of a rendered picture, read from a BGRx buffer.
#[derive(PartialEq, Eq)]
pub struct Image {
    pub width: usize,
    pub pixels: Vec<[u8; 3]>,
}

impl Image {
    pub fn of(buffer: &gst::Buffer, width: usize) -> Self {
        let rgb = |pixel: &[u8]| [pixel[2], pixel[1], pixel[0]];
        let pixels = bytes_of(buffer).chunks(4).map(rgb).collect();
        Self { width, pixels }
    }

    pub fn at(&self, x: usize, y: usize) -> [u8; 3] {
        self.pixels[y * self.width + x]
    }

    /// Returns the centroid of the pixels whose colour satisfies `matches`, if there are any.
    pub fn middle_of(&self, matches: impl Fn([u8; 3]) -> bool) -> Option<[f64; 2]> {
        let found: Vec<_> = (0..self.pixels.len())
            .filter(|&at| matches(self.pixels[at]))
            .collect();
        let mean = |of: &dyn Fn(usize) -> usize| {
            found.iter().map(|&at| of(at) as f64 + 0.5).sum::<f64>() / found.len() as f64
        };
        (!found.is_empty()).then(|| [mean(&|at| at % self.width), mean(&|at| at / self.width)])
    }
}

/// Runs the Python package plyfile as an independent PLY reader. `scripts/test` installs the
/// package.
pub struct Plyfile(String);

impl Plyfile {
    pub fn find() -> Option<Self> {
        let python = std::env::var("RTPPRO_PYTHON").unwrap_or_else(|_| "python3".into());
        let output = Command::new(&python)
            .args(["-c", "import plyfile"])
            .output();
        (output.is_ok_and(|output| output.status.success()))
            .then_some(Self(python))
            .or_else(|| missing("a Python with plyfile (RTPPRO_PYTHON)"))
    }

    /// Reads the points of a PLY file, which may be compressed with gzip.
    pub fn read(&self, path: &str) -> Vec<Point> {
        const SCRIPT: &str = "import gzip, plyfile, sys\n\
            file = (gzip.open if sys.argv[1].endswith('.gz') else open)(sys.argv[1], 'rb')\n\
            for vertex in plyfile.PlyData.read(file)['vertex'].data:\n \
            print(*(vertex[name] for name in 'x y z red green blue'.split()))";
        let output = Command::new(&self.0)
            .args(["-c", SCRIPT, path])
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        let point = |line: &str| {
            let values: Vec<f32> = line
                .split(' ')
                .map(|value| value.parse().unwrap())
                .collect();
            (
                [0, 1, 2].map(|at| values[at]),
                [3, 4, 5].map(|at| values[at] as u8),
            )
        };
        str::from_utf8(&output.stdout)
            .unwrap()
            .lines()
            .map(point)
            .collect()
    }
}
