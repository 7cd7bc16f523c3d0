// SPDX-License-Identifier: MPL-2.0

//! Tests of `plyrender`: point projection, mouse navigation, region requests and invalid PLY files.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_2, FRAC_PI_4};

use gst_video::NavigationEvent;
use rtppro_engine::roi::{Bounds, Region, Request, selection};
use rtppro_test_support::cloud::*;
use rtppro_test_support::data::Scratch;
use rtppro_test_support::*;

const RED: [u8; 3] = [255, 0, 0];
const GREEN: [u8; 3] = [0, 255, 0];
const BLUE: [u8; 3] = [0, 0, 255];
const WIDTH: usize = 200;
const HEIGHT: usize = 100;

fn rig(settings: &str) -> ElementHarness {
    init();
    let mut rig = ElementHarness::with_caps(
        &format!("plyrender {settings}"),
        "application/x-ply,framerate=25/1".parse().unwrap(),
    );
    rig.harness.set_sink_caps_str(&format!(
        "video/x-raw,format=BGRx,width={WIDTH},height={HEIGHT}"
    ));
    rig
}

fn draw_file(rig: &mut ElementHarness, file: &[u8]) -> Image {
    Image::of(&rig.push([timed(file, ClockTime::ZERO)])[0], WIDTH)
}

fn draw(rig: &mut ElementHarness, points: &[Point]) -> Image {
    draw_file(rig, &ply(points))
}

fn place_of(image: &Image, colour: [u8; 3]) -> Option<[f64; 2]> {
    image.middle_of(|pixel| pixel == colour)
}

#[track_caller]
fn assert_at(image: &Image, colour: [u8; 3], expected: [f64; 2]) {
    let found = place_of(image, colour).unwrap();
    assert!(
        (0..2).all(|axis| (found[axis] - expected[axis]).abs() <= 1.0),
        "{found:?} is not {expected:?}"
    );
}

/// Returns the structures of the `GstRoiRequest` events that the element has sent upstream.
fn requests(rig: &mut ElementHarness) -> Vec<gst::Structure> {
    let events = std::iter::from_fn(|| rig.harness.try_pull_upstream_event());
    events
        .filter(|event| event.has_name("GstRoiRequest"))
        .map(|event| event.structure().unwrap().to_owned())
        .collect()
}

fn request_for(text: &str) -> gst::Structure {
    gstrtppro::events::request(&text.parse().unwrap())
        .structure()
        .unwrap()
        .to_owned()
}

fn viewport(rig: &ElementHarness) -> Option<String> {
    rig.element.property("viewport")
}

fn mouse(rig: &mut ElementHarness, events: &[NavigationEvent]) {
    for event in events {
        rig.harness.push_upstream_event(event.build());
    }
}

fn drag(rig: &mut ElementHarness, right: f64, down: f64) {
    let (x, y) = (20.0 + right, 20.0 + down);
    mouse(
        rig,
        &[
            NavigationEvent::new_mouse_button_press(1, 20.0, 20.0),
            NavigationEvent::new_mouse_move(x, y),
            NavigationEvent::new_mouse_button_release(1, x, y),
            NavigationEvent::new_mouse_move(0.0, 0.0),
        ],
    );
}

#[test]
fn by_default_the_whole_cloud_is_upright_and_seen_from_plus_z() {
    let mut rig = rig("");
    let cloud = [
        ([0.0, 0.0, 0.0], RED),
        ([30.0, 0.0, 0.0], BLUE),
        ([30.0, 0.0, 5.0], GREEN),
        ([0.0, 30.0, 0.0], [9; 3]),
    ];
    let image = draw(&mut rig, &cloud);
    let [origin, right, above] =
        [RED, GREEN, [9; 3]].map(|colour| place_of(&image, colour).unwrap());
    assert_eq!(
        (origin[1], origin[0], place_of(&image, BLUE)),
        (right[1], above[0], None)
    );
    let side = right[0] - origin[0];
    assert!(
        side > 80.0 && (origin[1] - above[1] - side).abs() <= 1.0,
        "{origin:?} {right:?} {above:?}"
    );
    assert_eq!((requests(&mut rig), viewport(&rig)), (vec![], None));
    // The default camera does not move as long as the cloud stays inside the view.
    assert_at(&draw(&mut rig, &cloud[..1]), RED, origin);
}

#[test]
fn the_corpus_scene_looks_as_its_reference_picture_does() {
    let Some(path) = corpus("v3c/tiled/stripes.v3c") else {
        return;
    };
    let description = format!(
        "filesrc location={} ! vpccdec ! plyrender ! video/x-raw,format=BGRx,width=400,height=400",
        path.display()
    );
    let image = Image::of(&run(&description).succeed().out()[0], 400);
    let quarter = |matches: fn([u8; 3]) -> bool| {
        image
            .middle_of(matches)
            .unwrap()
            .map(|place| place as usize / 200)
    };
    // Each quadrant shows one object, identified by its colour: the fir, the rocket, the duck and
    // the toadstool.
    assert_eq!(quarter(|[red, green, _]| red < 70 && green > 110), [0, 0]);
    assert_eq!(quarter(|[red, _, blue]| red < 70 && blue > 150), [1, 0]);
    assert_eq!(
        quarter(|[red, green, blue]| red > 200 && green > 160 && blue < 60),
        [0, 1]
    );
    assert_eq!(
        quarter(|[red, green, blue]| red > 170 && green < 50 && blue < 60),
        [1, 1]
    );
}

#[test]
fn each_kind_of_camera_projects_as_a_viewport_request_says() {
    // The red point is 1 m ahead, 0.5 m to the left and 0.25 m up. The other two points are outside
    // the near and far clipping planes.
    let cloud = [
        ([1000.0, 500.0, 250.0], RED),
        ([50.0, 0.0, 0.0], GREEN),
        ([3000.0, 0.0, 0.0], BLUE),
    ];
    let longitude = 0.5f64.atan();
    let latitude = (0.25 / 1.25f64.sqrt()).atan();
    for (camera, expected) in [
        ("orthographic,0,0,0,0,0,0,4,2,0.1,2".into(), [75.0, 37.5]),
        (
            format!("perspective,0,0,0,0,0,0,{FRAC_PI_2},2,0.1,2"),
            [50.0, 25.0],
        ),
        (
            "erp,0,0,0,0,0,0,2,1,0.1,2".into(),
            [100.0 - 100.0 * longitude, 50.0 - 100.0 * latitude],
        ),
        // A square viewport keeps its aspect ratio and is centred in the picture.
        ("orthographic,0,0,0,0,0,0,4,1,0.1,2".into(), [87.5, 43.75]),
        // The camera is rotated by 90 degrees around z, so it looks along y with x to the right.
        (
            format!("orthographic,0,-0.5,0,0,0,{FRAC_1_SQRT_2},4,2,0.6,2"),
            [150.0, 37.5],
        ),
    ] {
        let image = draw(&mut rig(&format!("viewport={camera}")), &cloud);
        assert_at(&image, RED, expected);
        assert_eq!(
            [GREEN, BLUE].map(|colour| place_of(&image, colour)),
            [None; 2],
            "{camera}"
        );
    }
    let scaled = draw(
        &mut rig("viewport=orthographic,0,0,0,0,0,0,40,2,1,20 units-per-metre=100"),
        &cloud,
    );
    assert_at(&scaled, RED, [75.0, 37.5]);
}

#[test]
fn the_renderer_and_the_senders_region_selection_agree_on_visibility() {
    let mut random = Random(7);
    let mut rig = rig("");
    let mut outcomes = [0; 2];
    for round in 0..600 {
        let mut part = || random.below(1000) as f64 / 1000.0 - 0.5;
        let lens = ["perspective,1.9,2", "orthographic,1.5,2", "erp,3,1.5"][round % 3]
            .split_once(',')
            .unwrap();
        let camera = format!(
            "{},0.1,0,-0.1,{},{},{},{},0.2,0.9",
            lens.0,
            part(),
            part(),
            part(),
            lens.1
        );
        let position = [(); 3].map(|()| (1500.0 * part()) as i32);
        rig.element.set_property("viewport", &camera);
        let is_drawn = place_of(
            &draw(&mut rig, &[(position.map(|value| value as f32), RED)]),
            RED,
        )
        .is_some();
        let request: Request = format!("viewport={camera}").parse().unwrap();
        let is_sent = |offset: [i32; 3], side: u32| {
            let mut region = Region::default();
            region.bounds = Bounds {
                position: [0, 1, 2].map(|axis| position[axis] + offset[axis]),
                size: [side; 3],
            };
            !selection::select(&request, &[region], 1000.0).is_empty()
        };
        // Within a pixel or two of the viewport's edge, either result is accepted.
        let corners = (0..8).map(|corner| [0, 1, 2].map(|axis| 30 * (corner >> axis & 1) - 15));
        assert!(is_sent([-15; 3], 30) || !is_drawn, "{camera} {position:?}");
        assert!(
            is_drawn || !corners.into_iter().all(|corner| is_sent(corner, 1)),
            "{camera} {position:?}"
        );
        outcomes[usize::from(is_drawn)] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 60), "{outcomes:?}");
}

#[test]
fn a_voxel_surface_has_no_holes_from_any_direction() {
    let voxels = (0..41 * 41 * 41)
        .map(|at| [at % 41, at / 41 % 41, at / 41 / 41].map(|value| value as f32 - 20.0));
    let is_shell = |point: &[f32; 3]| {
        (point.iter().map(|value| value * value).sum::<f32>().sqrt() - 19.0).abs() <= 0.5
    };
    // The cloud is a red sphere with a blue point at its centre, which would show through any hole.
    let cloud: Vec<_> = voxels
        .filter(is_shell)
        .map(|point| (point, RED))
        .chain([([0.0; 3], BLUE)])
        .collect();
    for camera in [
        "orthographic,-0.06,0,0,0,0,0,0.03,2,0,1",
        "perspective,-0.03,0,0,0,0,0,1,2,0,1",
        "erp,-0.03,0,0,0,0,0,1,0.5,0,1",
    ] {
        let mut rig = rig(&format!("viewport={camera}"));
        for _ in 0..12 {
            assert!(
                draw(&mut rig, &cloud)
                    .pixels
                    .iter()
                    .all(|&pixel| pixel == RED),
                "{:?}",
                viewport(&rig)
            );
            drag(&mut rig, 13.0, 7.0);
        }
    }
    let thin = draw(
        &mut rig("point-size=0.2 viewport=orthographic,-0.06,0,0,0,0,0,0.03,2,0,1"),
        &cloud,
    );
    assert!(thin.pixels.iter().filter(|&&pixel| pixel == RED).count() < WIDTH * HEIGHT / 2);
}

#[test]
fn setting_the_viewport_sends_a_request_and_an_invalid_one_is_a_warning() {
    let mut rig = rig("");
    let camera = "perspective,1,2,3,0,0.5,0,1,1.5,0.1,9";
    draw(&mut rig, &[]);
    rig.element.set_property("viewport", camera);
    assert_eq!(
        requests(&mut rig),
        [request_for(&format!("viewport={camera}"))]
    );
    rig.element.set_property("viewport", "perspective,1,2");
    assert_message_contains(&rig.messages().warnings, &["viewport is ignored"]);
    assert_eq!(
        (requests(&mut rig), viewport(&rig).as_deref()),
        (vec![], Some(camera))
    );
    rig.element.set_property("viewport", None::<&str>);
    assert_eq!(requests(&mut rig), [request_for("all")]);
}

#[test]
fn dragging_orbits_and_the_wheel_zooms_and_both_go_upstream() {
    let cloud = [
        ([0.0, 0.0, 20.0], RED),
        ([0.0, 0.0, -20.0], BLUE),
        ([0.0, 40.0, 0.0], GREEN),
        ([0.0, -40.0, 0.0], [9; 3]),
    ];
    let mut rig = rig("");
    let top = place_of(&draw(&mut rig, &cloud), GREEN).unwrap();
    let scale = (50.0 - top[1]) / 40.0;
    let look = |rig: &mut ElementHarness| {
        let asked = request_for(&format!("viewport={}", viewport(rig).unwrap()));
        assert_eq!(requests(rig).last(), Some(&asked));
        draw(rig, &cloud)
    };
    // Dragging by the picture's height rotates the view by 180 degrees. The front of the cloud
    // moves in the direction of the pointer.
    drag(&mut rig, 50.0, 0.0);
    let image = look(&mut rig);
    assert_at(&image, RED, [100.0 + 20.0 * scale, 50.0]);
    assert_at(&image, GREEN, top);
    drag(&mut rig, -50.0, 25.0);
    assert_at(
        &look(&mut rig),
        RED,
        [100.0, 50.0 + 20.0 * scale * FRAC_PI_4.sin()],
    );
    drag(&mut rig, 0.0, -25.0);
    mouse(
        &mut rig,
        &[NavigationEvent::new_mouse_scroll(0.0, 0.0, 0.0, -3.0)],
    );
    assert_at(
        &look(&mut rig),
        GREEN,
        [100.0, 50.0 - 40.0 * scale / 1.1f64.powi(3)],
    );
    mouse(
        &mut rig,
        &[(); 3].map(|()| NavigationEvent::new_mouse_button_press(4, 0.0, 0.0)),
    );
    assert_at(&look(&mut rig), GREEN, top);
}

#[test]
fn a_mouse_controlled_camera_follows_the_aspect_ratio_of_the_window() {
    let mut rig = rig("");
    let cloud = [([0.0; 3], RED)];
    draw(&mut rig, &cloud);
    drag(&mut rig, 9.0, 0.0);
    let lens = |rig: &mut ElementHarness| {
        let request = requests(rig).pop().unwrap();
        ["horizontal-fov", "vertical-fov"].map(|name| request.get::<f64>(name).unwrap())
    };
    let wide = lens(&mut rig);
    rig.harness
        .set_sink_caps_str("video/x-raw,width=100,height=100");
    draw(&mut rig, &cloud);
    assert_eq!(lens(&mut rig), [wide[0] / 2.0, 1.0]);
}

#[test]
fn other_layouts_of_ply_give_the_same_picture() {
    let mut rig = rig("");
    let expected = draw(
        &mut rig,
        &[([-3.0, 0.0, 1.0], RED), ([5.0, 4.0, 0.0], BLUE)],
    );
    let ascii = "ply\r\nformat ascii 1.0\r\ncomment a\r\nelement camera 1\r\nproperty int id\r\nelement vertex 2\r\n\
        property double z\r\nproperty float nx\r\nproperty int x\r\nproperty int y\r\nproperty float red\r\nproperty float green\r\n\
        property float blue\r\nelement face 1\r\nproperty list uchar int vertex_index\r\nend_header\r\n7\r\n1 .5 -3 0 1 0 0\r\n0e0 0 5 4 0 0 1.0\r\n3 0 1 1";
    assert!(draw_file(&mut rig, ascii.as_bytes()) == expected);
    let header = "ply\nformat binary_big_endian 1.0\nelement vertex 2\nproperty short x\nproperty uchar y\nproperty double z\n\
        property ushort red\nproperty uchar green\nproperty uchar blue\nend_header\n";
    let vertices = hex("FFFD 00 3FF0000000000000 FFFF 00 00  0005 04 0000000000000000 0000 00 FF");
    assert!(draw_file(&mut rig, &[header.as_bytes(), &vertices].concat()) == expected);
}

#[test]
fn an_invalid_ply_frame_is_skipped_with_a_warning() {
    let good = ply(&[([1.0, 2.0, 3.0], RED)]);
    let text = |rest: &str| format!("ply\nformat ascii 1.0\n{rest}").into_bytes();
    let xyz = "property float x\nproperty float y\nproperty float z\nend_header\n";
    for (bad, words) in [
        (b"not a cloud".to_vec(), "does not begin"),
        (good[..good.len() - 1].to_vec(), "truncated"),
        (text("element vertex 1\n"), "no end"),
        (text("element vertex -1\n"), "bad line"),
        (
            text("element vertex 1\nproperty float x\nend_header\n1"),
            "no x, y and z",
        ),
        (
            text(&format!("element vertex 1\n{xyz}1 2 three")),
            "not a number",
        ),
        (
            text(&format!("element vertex 16777217\n{xyz}")),
            "limit of 16777216",
        ),
        (
            text("element other 18446744073709551615\nend_header\n"),
            "no vertex",
        ),
    ] {
        let mut rig = rig("");
        let out = rig.finish(frames(&[good.clone(), bad, good.clone()]));
        assert_eq!(milliseconds(&out), [0, 80], "{words}");
        assert_message_contains(&rig.messages().warnings, &["A PLY was skipped", words]);
        assert_eq!(rig.messages().errors, [""; 0]);
    }
}

#[test]
fn non_finite_points_and_heavy_overdraw_are_handled() {
    let odd = [f32::NAN, f32::INFINITY, f32::MIN].map(|value| ([value, 0.0, value], BLUE));
    let image = draw(&mut rig(""), &[&odd[..], &[([7.0; 3], RED)]].concat());
    assert_at(&image, RED, [100.0, 50.0]);
    assert_eq!(place_of(&image, BLUE), None);
    // The 10,000 red points use up the frame's drawing budget. The nearer green point, which would
    // otherwise cover them, is therefore drawn as one pixel.
    let heap = [
        vec![([2.0, 0.0, 0.0], RED); 10_000],
        vec![([1.0, 0.0, 0.0], GREEN)],
    ]
    .concat();
    let image = draw(
        &mut rig("viewport=perspective,0,0,0,0,0,0,0.1,2,0,1"),
        &heap,
    );
    assert_eq!((image.at(0, 0), image.at(100, 50)), (RED, GREEN));
}

#[test]
fn files_without_times_are_timed_and_downstream_chooses_the_size() {
    let scratch = Scratch::new();
    for name in ["0.ply", "1.ply", "2.ply"] {
        scratch.write(name, ply(&[([0.0; 3], RED)]));
    }
    for (asked, width, height) in [
        ("", 1280, 720),
        (",width=321", 321, 180),
        (",height=90", 160, 90),
        (",width=1,height=1", 1, 1),
    ] {
        let source = format!(
            "multifilesrc location={} caps=application/x-ply,framerate=25/1",
            scratch.path("%d.ply")
        );
        let track = run(&format!("{source} ! plyrender ! video/x-raw{asked}"))
            .succeed()
            .track("out");
        assert_eq!(milliseconds(&track.buffers), [0, 40, 80]);
        assert_eq!(
            ["width", "height"].map(|name| track.caps[0].get(name)),
            [Ok(width), Ok(height)]
        );
        assert_eq!(track.buffers[0].size() as i32, 4 * width * height);
    }
}
