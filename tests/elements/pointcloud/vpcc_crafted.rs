// SPDX-License-Identifier: MPL-2.0

//! Tests of `vpccdec` on synthetic streams that each exercise one decoding rule. The expected
//! points are derived from the syntax elements.

use std::collections::BTreeSet;

use rtppro_test_support::cloud::*;
use rtppro_test_support::data::Scratch;
use rtppro_test_support::tools::Ffmpeg;
use rtppro_test_support::vpcc::{Atlas, video};
use rtppro_test_support::*;

const SIZE: (usize, usize) = (64, 64);
/// The syntax elements of a patch that covers one block at the origin of the atlas, is projected
/// along z, and has the 3D offset (100, 200, 300).
const PLACE: &str = "u0 u0 u0 u0 12:100 12:200 12:300 3:2 3:0";
/// The syntax elements of an inter patch that copies the next patch of the previous frame.
const REPEAT: &str = "u2 s0 s0 s0 s0 s0 s0 s0 s0";

/// The NAL units of each video component: occupancy, geometry and attribute.
type Videos = Vec<Vec<Vec<u8>>>;

fn depth(x: usize, y: usize) -> usize {
    x + 3 * y
}

/// Returns occupancy, geometry and attribute videos in which every sample is occupied, has the
/// depth `depth(x, y)` and has the grey value 90.
fn plain_videos(ffmpeg: &Ffmpeg, frames: usize) -> Videos {
    let luma = |sample: fn(usize, usize) -> usize| {
        video(ffmpeg, "yuv420p", SIZE, frames, |plane, x, y| {
            if plane == 0 { sample(x, y) } else { 128 }
        })
    };
    vec![luma(|_, _| 1), luma(depth), luma(|_, _| 90)]
}

fn decoded(atlas: &Atlas, videos: &Videos, settings: &str) -> TestPipeline {
    let scratch = Scratch::new();
    let path = scratch.write("in.v3c", atlas.file(videos));
    run(&format!(
        "filesrc location={path} ! vpccdec framerate=25/1 {settings}"
    ))
}

#[track_caller]
fn first_cloud(atlas: &Atlas, videos: &Videos) -> Vec<Point> {
    let running = decoded(atlas, videos, "").succeed();
    assert_eq!(running.messages.warnings, [""; 0]);
    clouds(&running.out()).remove(0)
}

fn grid(
    width: usize,
    height: usize,
    point: impl Fn(usize, usize) -> [usize; 3],
) -> BTreeSet<[u32; 3]> {
    (0..width * height)
        .map(|at| point(at % width, at / width).map(|value| value as u32))
        .collect()
}

#[test]
fn every_orientation_and_projection_puts_its_points_in_place() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let videos = plain_videos(&ffmpeg, 1);
    for orientation in 0..8 {
        let projection = orientation % 6;
        let patch = format!("u0 u1 u2 u1 u0 12:100 12:200 12:180 3:{projection} 3:{orientation}");
        let expected = grid(32, 16, |u, v| {
            let back_u = 31 - u;
            let back_v = 15 - v;
            let turns = [
                (u, v),
                (v, u),
                (back_v, u),
                (back_u, back_v),
                (v, back_u),
                (back_u, v),
                (back_v, back_u),
                (u, back_v),
            ];
            let depth = depth(16 + turns[orientation].0, 32 + turns[orientation].1);
            let normal = if projection < 3 {
                180 + depth
            } else {
                180usize.saturating_sub(depth)
            };
            let u = 100 + u;
            let v = 200 + v;
            [[normal, v, u], [v, normal, u], [u, v, normal]][projection % 3]
        });
        assert_eq!(
            positions(&first_cloud(&Atlas::new(&[&patch]), &videos)),
            expected,
            "{orientation}"
        );
    }
}

#[test]
fn patch_precedence_decides_a_shared_block_and_a_quantized_size_can_end_inside_a_block() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let videos = plain_videos(&ffmpeg, 1);
    let mut atlas = Atlas::new(&[&format!("u0 {PLACE} u0 {}", PLACE.replace("300", "900"))]);
    for (projection, offset) in [
        ("1:0 1:0 1:0 1:0 3:4 1:0", 900),
        ("1:0 1:0 1:0 1:1 3:4 1:0", 300),
    ] {
        atlas.projection = projection;
        assert_eq!(
            positions(&first_cloud(&atlas, &videos)),
            grid(16, 16, |u, v| [100 + u, 200 + v, offset + depth(u, v)])
        );
    }
    let mut atlas = Atlas::new(&["u0 u0 u0 u4 u2 12:100 12:200 12:300 3:2 3:0"]);
    atlas.projection = "1:0 1:0 1:0 1:0 3:4 1:1";
    atlas.quantizers = "3:2 3:1";
    assert_eq!(
        positions(&first_cloud(&atlas, &videos)),
        grid(20, 6, |u, v| [100 + u, 200 + v, 300 + depth(u, v)])
    );
}

#[test]
fn ten_bit_video_is_read_at_the_depth_that_the_stream_states() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let deep = |x, y| 500 + 7 * depth(x, y);
    let videos = vec![
        video(&ffmpeg, "yuv420p10le", (16, 16), 1, |_, x, _| {
            4 * usize::from(x < 3)
        }),
        video(&ffmpeg, "yuv420p10le", SIZE, 1, |_, x, y| deep(x, y)),
        // These are the full-range BT.709 Y, Cb and Cr values for red 200, green 100 and blue 50.
        video(&ffmpeg, "yuv420p10le", SIZE, 1, |plane, _, _| {
            [471, 366, 721][plane]
        }),
    ];
    let mut atlas = Atlas::new(&[&format!("u0 {PLACE}")]);
    for (bits, divisor) in [(10, 1), (8, 4)] {
        atlas.geometry_bits = bits;
        let cloud = first_cloud(&atlas, &videos);
        assert_eq!(
            positions(&cloud),
            grid(12, 16, |u, v| [
                100 + u,
                200 + v,
                300 + (deep(u, v) + divisor / 2) / divisor
            ])
        );
        let is_near =
            |point: &Point| (0..3).all(|at| point.1[at].abs_diff([200, 100, 50][at]) <= 2);
        assert!(cloud.iter().all(is_near), "{:?}", cloud[0]);
    }
}

#[test]
fn a_raw_patch_gives_its_samples_as_coordinates_with_rgb_or_no_texture() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let mut videos = plain_videos(&ffmpeg, 1);
    // The `gbrp` planes are in the order green, blue, red.
    videos[2] = video(&ffmpeg, "gbrp", SIZE, 1, |plane, x, y| [x, y, 77][plane]);
    let mut atlas = Atlas::new(&["u1 u1 u2 u0 u0 4:1 4:2 4:3 u19"]);
    let sample = |index: usize| (16 + index % 16, 32 + index / 16);
    let point = |index| {
        let coordinate = |axis: usize| {
            let (x, y) = sample(20 * axis + index);
            (256 * (axis + 1) + depth(x, y)) as f32
        };
        (
            [0, 1, 2].map(coordinate),
            [77, sample(index).0 as u8, sample(index).1 as u8],
        )
    };
    let mut expected: Vec<Point> = (0..20).map(point).collect();
    assert_eq!(first_cloud(&atlas, &videos), expected);

    atlas.has_texture = false;
    videos.pop();
    for point in &mut expected {
        point.1 = [200; 3];
    }
    assert_eq!(first_cloud(&atlas, &videos), expected);
}

#[test]
fn the_depth_origin_is_detected_or_set_by_the_property() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let videos = plain_videos(&ffmpeg, 1);
    // The atlas has one side patch that spans z from 300 to 315, and four patches that face +z.
    let with_offset = |offset: usize| {
        let facing =
            (0..4).map(|x| format!(" u0 u{x} u0 u0 u0 12:{} 12:0 12:{offset} 3:5 3:0", 16 * x));
        Atlas::new(&[&format!(
            "u0 u0 u1 u0 u0 12:300 12:0 12:0 3:0 3:0{}",
            facing.collect::<String>()
        )])
    };
    let cloud = |offset, settings| {
        positions(
            &clouds(
                &decoded(&with_offset(offset), &videos, settings)
                    .succeed()
                    .out(),
            )[0],
        )
    };
    let facing = |plane: usize| grid(64, 16, |u, v| [u, v, plane - depth(u, v)]);
    assert!(cloud(320, "").is_superset(&facing(320)));
    assert!(cloud(4096 - 320, "").is_superset(&facing(320)));
    assert!(cloud(4096 - 320, "depth-origin=zero").is_superset(&facing(4096 - 320)));
    assert!(cloud(320, "depth-origin=top").is_superset(&facing(4096 - 320)));
}

#[test]
fn an_unsupported_coding_tool_is_named_in_the_error() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let videos = plain_videos(&ffmpeg, 2);
    let first = format!("u0 {PLACE}");
    let usual = |second: &str| Atlas::new(&[&first, second]);
    let with_tools = |tools| Atlas {
        tools,
        ..usual(REPEAT)
    };
    let extended = first.replace("3:2", "4:7");
    for (atlas, name) in [
        (usual("u0"), "skip patches"),
        (usual("u1 1:1 s1 s0 s0 s0"), "merge patches"),
        (with_tools("1:1 1:1 1:0 1:0 1:0"), "pixel interleaving"),
        (with_tools("1:0 1:0 1:1 4:1 1:0 1:0"), "EOM"),
        (
            with_tools("1:0 1:0 1:0 1:1 1:0"),
            "point local reconstruction",
        ),
        (
            Atlas {
                level_of_detail: true,
                ..Atlas::new(&[&format!("{first} 1:1 u1 u0")])
            },
            "level of detail",
        ),
        (
            Atlas {
                projection: "1:1 u9 1:0 1:0 1:0 3:4 1:0",
                ..Atlas::new(&[&extended])
            },
            "45-degree projection",
        ),
    ] {
        let running = decoded(&atlas, &videos, "");
        assert_message_contains(&running.messages.errors, &[name]);
        assert!(running.out().len() < atlas.frames.len(), "{name}");
    }
    let mut videos = videos;
    videos[2] = video(&ffmpeg, "yuv444p", SIZE, 2, |_, _, _| 9);
    assert_message_contains(
        &decoded(&usual(REPEAT), &videos, "").messages.errors,
        &["4:4:4"],
    );
}

#[test]
fn a_frame_with_a_malformed_patch_is_skipped_with_a_warning() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let videos = plain_videos(&ffmpeg, 4);
    let intra = format!("u3 {PLACE}");
    for (bad, words) in [
        (intra.replacen("u0", "u4", 1), "outside its tile"),
        (
            intra.replacen("u0 u0 u0", "u0 u0 u4000000000", 1),
            "patch size",
        ),
        (intra.replace("3:2", "3:7"), "projection id"),
        ("u9".into(), "patch mode"),
        (REPEAT.replacen("s0", "s5", 1), "predicted from"),
        (REPEAT.replacen("s0 s0", "s0 s-1", 1), "patch position"),
        (
            "u4 u0 u0 u0 u0 4:0 4:0 4:0 u99".into(),
            "points in a raw patch",
        ),
        ("u0 u14 | 8:1".into(), "after its last patch"),
        (
            "u3 u0 u0 u3 u3 12:0 12:0 12:0 3:0 3:0 ".repeat(33),
            "limit of 32",
        ),
    ] {
        let atlas = Atlas::new(&[&format!("u0 {PLACE}"), &bad, &intra, REPEAT]);
        let running = decoded(&atlas, &videos, "").succeed();
        assert_eq!(milliseconds(&running.out()), [0, 80, 120], "{words}");
        assert_eq!(
            flagged(&running.out(), BufferFlags::DISCONT),
            [true, true, false],
            "{words}"
        );
        assert_eq!(running.messages.warnings.len(), 1, "{words}");
        assert_message_contains(&running.messages.warnings, &["A frame was skipped", words]);
        let expected = grid(16, 16, |u, v| [100 + u, 200 + v, 300 + depth(u, v)]);
        assert!(
            clouds(&running.out())
                .iter()
                .all(|cloud| positions(cloud) == expected)
        );
    }
}

#[test]
fn a_frame_whose_picture_size_differs_from_the_atlas_is_skipped_with_a_warning() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let one = plain_videos(&ffmpeg, 1);
    let atlas = Atlas::new(&[&format!("u0 {PLACE}"), REPEAT, REPEAT]);
    let other = video(&ffmpeg, "yuv420p", (48, 32), 1, |_, _, _| 1);
    for (index, name) in ["occupancy", "geometry", "attribute"]
        .into_iter()
        .enumerate()
    {
        let mut videos = plain_videos(&ffmpeg, 3);
        videos[index] = [&one[index][..], &other, &one[index]].concat();
        let running = decoded(&atlas, &videos, "").succeed();
        assert_eq!(milliseconds(&running.out()), [0, 80], "{name}");
        assert_message_contains(&running.messages.warnings, &[name, "48x32", "64x64"]);
    }
}

#[test]
fn the_limits_on_patches_and_on_the_atlas_are_named() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let videos = plain_videos(&ffmpeg, 1);
    let mut many = Atlas::new(&[&format!("u0 {PLACE} ").repeat(32769)]);
    many.size = (1024, 1024);
    assert_message_contains(
        &decoded(&many, &videos, "").messages.errors,
        &["patches", "32768"],
    );
    many.size = (8256, 64);
    assert_message_contains(
        &decoded(&many, &videos, "").messages.errors,
        &["atlas", "8192"],
    );
}

#[test]
fn a_frame_with_too_many_points_is_refused() {
    use rtppro_bitstream::v3c::{Vps, patches::PatchReader};
    use rtppro_pointcloud::vpcc::{ColourPlanes, Error, Picture, Plane, Reconstructor};

    let mut atlas = Atlas::new(&["u0 u0 u0 u255 u256 12:0 12:0 12:0 3:0 3:0"]);
    atlas.size = (4096, 4112);
    atlas.has_texture = false;
    let format = Vps::parse(&atlas.vps()).unwrap().point_cloud().unwrap();
    let frame = PatchReader::default()
        .read(&nal::access_unit(&atlas.nal_units()))
        .unwrap()
        .unwrap();
    let first = Plane {
        data: &[1; 4096],
        stride: 0,
        bits: 8,
    };
    let picture = Picture {
        size: format.size,
        first,
        colours: ColourPlanes::Monochrome,
    };
    let result = Reconstructor::default().reconstruct(&format, &frame, &[Some(picture); 7]);
    assert_eq!(result.err(), Some(Error::TooManyPoints));
}
