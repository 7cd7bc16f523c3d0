// SPDX-License-Identifier: MPL-2.0

//! Compares the output of `vpccdec` with that of the reference decoder, on streams from real
//! encoders.

use std::collections::BTreeMap;
use std::path::Path;

use rtppro_bitstream::v3c::Rectangle;
use rtppro_bitstream::v3c::patches::PatchReader;
use rtppro_test_support::cloud::*;
use rtppro_test_support::data::{Scratch, case_path, outside};
use rtppro_test_support::nal::{V3cUnit, sample_stream};
use rtppro_test_support::shell::Shell;
use rtppro_test_support::vpcc::file_of;
use rtppro_test_support::*;

/// The largest accepted difference from the reference decoder in any 8-bit colour channel of a
/// point.
const COLOUR_TOLERANCE: u8 = 2;

fn rows(path: impl AsRef<Path>) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(path).unwrap();
    text.lines()
        .map(|line| line.split(' ').map(Into::into).collect())
        .collect()
}

fn stream_of(table: &str) -> String {
    let name = table.replace("/points/", "/");
    name.replace(".points.txt", ".txt").replace(".txt", ".v3c")
}

fn digests(running: &TestPipeline) -> Vec<String> {
    clouds(&running.out())
        .iter()
        .map(|cloud| digest(cloud))
        .collect()
}

fn decode_bytes(file: &[u8]) -> TestPipeline {
    decode(&Scratch::new().write("in.v3c", file))
}

fn changed(name: &str, change: impl FnOnce(&mut Vec<V3cUnit>)) -> TestPipeline {
    let mut units = sample_stream(&sample(name));
    change(&mut units);
    decode_bytes(&file_of(&units))
}

#[test]
fn positions_equal_the_reference_decoders_in_every_frame() {
    let tables = [
        corpus_files("v3c/points", "txt", 8),
        corpus_files("v3c/tiled", "txt", 3),
    ];
    for table in tables.concat() {
        let running = decode(&stream_of(&table)).succeed();
        let expected: Vec<_> = rows(&table).iter().map(|row| row[1..3].join(" ")).collect();
        assert_eq!(digests(&running), expected, "{table}");
        assert_eq!(running.messages.warnings, [""; 0], "{table}");
    }
}

#[test]
fn mean_colours_agree_with_the_reference_decoders() {
    for table in corpus_files("v3c/points", "txt", 8) {
        // On the auxiliary video stream the reference decoder does not match its own encoder, so
        // the tolerance is larger.
        let tolerance = if table.contains("aux_video") {
            2.5
        } else {
            0.25
        };
        let clouds = clouds(&decode(&stream_of(&table)).succeed().out());
        let rows = rows(&table);
        assert_eq!(clouds.len(), rows.len());
        for (cloud, row) in clouds.iter().zip(rows) {
            for channel in 0..3 {
                let sum: f64 = cloud.iter().map(|point| f64::from(point.1[channel])).sum();
                let error = sum / cloud.len() as f64 - row[3 + channel].parse::<f64>().unwrap();
                assert!(error.abs() <= tolerance, "{table}: {error}");
            }
        }
    }
}

#[test]
fn every_colour_agrees_with_the_reference_decoders() {
    let Some(plyfile) = Plyfile::find() else {
        return;
    };
    for path in corpus_files("v3c/points", "gz", 3) {
        let mut reference = BTreeMap::<_, Vec<_>>::new();
        for (position, colour) in plyfile.read(&path) {
            reference
                .entry(position.map(f32::to_bits))
                .or_default()
                .push(colour);
        }
        let out = decode(&stream_of(&path.replace(".frame1.ply.gz", ".txt")))
            .succeed()
            .out();
        for (position, colour) in points(&bytes_of(&out[1])) {
            let is_near = |other: &[u8; 3]| {
                (0..3).all(|at| other[at].abs_diff(colour[at]) <= COLOUR_TOLERANCE)
            };
            assert!(
                reference[&position.map(f32::to_bits)].iter().any(is_near),
                "{path}: {position:?}"
            );
        }
    }
}

#[test]
fn the_files_from_gst_launch_open_in_an_independent_reader() {
    let shell = Shell::new();
    shell.succeed(
        "cp samples/point-cloud.v3c in.v3c
         gst-launch-1.0 filesrc location=in.v3c ! vpccdec ! multifilesink location=%04d.ply
         test -s 0007.ply; test ! -e 0008.ply",
    );
    let Some((plyfile, table)) = Plyfile::find().zip(corpus("v3c/points/vpcc_tmc2_2gof_2maps.txt"))
    else {
        return;
    };
    for (frame, row) in rows(table).iter().enumerate() {
        let cloud = plyfile.read(&shell.0.path(&format!("{frame:04}.ply")));
        assert_eq!(digest(&cloud), row[1..3].join(" "));
    }
}

#[test]
fn a_frame_that_lacks_tiles_gives_the_points_of_the_others() {
    for table in corpus_files("v3c/tiled", "txt", 3) {
        for kept in [0, 3] {
            let mut units = sample_stream(&std::fs::read(stream_of(&table)).unwrap());
            for unit in units.iter_mut().filter(|unit| unit.kind() == 1) {
                let mut tiles = 0..;
                unit.nals
                    .retain(|unit| nal::kind(unit) > 35 || tiles.next().unwrap() % 4 == kept);
            }
            let running = decode_bytes(&file_of(&units)).succeed();
            let of_tile = |row: &Vec<String>| row[3 + 2 * kept..][..2].join(" ");
            assert_eq!(
                digests(&running),
                rows(&table).iter().map(of_tile).collect::<Vec<_>>()
            );
            assert_eq!(running.messages.warnings, [""; 0]);
        }
    }
}

#[test]
fn empty_tiles_give_no_points() {
    let Some(path) = outside("cases/empty-tiles.v3c") else {
        return;
    };
    let clouds = clouds(&decode(path.to_str().unwrap()).succeed().out());
    // These are the point counts that the reference decoder produces.
    assert_eq!(
        clouds.iter().map(Vec::len).collect::<Vec<_>>(),
        [11072, 11296, 2928, 2784, 2912, 2896]
    );
}

#[test]
fn the_patches_alone_give_each_tiles_rectangle_and_a_box_around_its_points() {
    let Some(path) = corpus("v3c/tiled/grid.v3c") else {
        return;
    };
    let path = path.to_str().unwrap();
    let atlas = run(&format!(
        "filesrc location={path} ! v3cdemux name=d d.atlas_0"
    ))
    .succeed()
    .out();
    let mut reader = PatchReader::default();
    let clouds = clouds(&decode(path).succeed().out());
    assert_eq!((atlas.len(), clouds.len()), (8, 8));
    for (unit, cloud) in atlas.iter().zip(clouds) {
        let frame = reader.read(&bytes_of(unit)).unwrap().unwrap();
        assert_eq!(frame.tiles.len(), 4);
        for tile in frame.tiles {
            let (column, row) = (u32::from(tile.id % 2), u32::from(tile.id / 2));
            assert_eq!(
                tile.rectangle,
                Rectangle {
                    x: 320 * column,
                    y: 256 * row,
                    width: 320,
                    height: 256
                }
            );
            let mut own = positions(&cloud);
            own.retain(|point| (point[0] / 256, point[1] / 256) == (column, row));
            let bounds = tile.bounds(u32::MAX).unwrap();
            let is_inside =
                |point: &[u32; 3]| (0..3).all(|axis| bounds[axis].contains(&point[axis]));
            assert!(
                own.len() > 20_000 && own.iter().all(is_inside),
                "{bounds:?}"
            );
        }
    }
}

#[test]
fn frames_are_timed_and_the_caps_have_their_rate() {
    let running = decode(&path_of("point-cloud.v3c")).succeed();
    let track = running.track("out");
    assert_eq!(
        milliseconds(&track.buffers),
        [0, 40, 80, 120, 160, 200, 240, 280]
    );
    assert!(
        track
            .buffers
            .iter()
            .all(|buffer| buffer.duration() == Some(FRAME))
    );
    assert_eq!(
        track.caps,
        ["application/x-ply,framerate=25/1"
            .parse::<gst::Structure>()
            .unwrap()]
    );
}

#[test]
fn h264_video_and_leading_pictures_decode() {
    for name in ["h264-video.v3c", "leading-pictures.v3c"] {
        let path = case_path(name);
        let atlas = run(&format!(
            "filesrc location={path} ! v3cdemux name=d d.atlas_0"
        ))
        .succeed()
        .out();
        let running = decode(&path).succeed();
        assert_eq!(running.messages.warnings, [""; 0], "{name}");
        assert_eq!(
            milliseconds(&running.out()),
            (0..atlas.len() as u64)
                .map(|frame| 40 * frame)
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_seek_and_a_restart_give_the_same_frames() {
    let mut running = decode(&path_of("point-cloud.v3c")).succeed();
    let whole = digests(&running);
    for (first, end) in [(5, 8), (1, 6)] {
        running.forget();
        let set = gst::SeekType::Set;
        running
            .pipeline
            .seek(
                1.0,
                gst::SeekFlags::FLUSH,
                set,
                FRAME * first,
                set,
                FRAME * end,
            )
            .unwrap();
        running = running.succeed();
        assert_eq!(digests(&running), whole[first as usize..end as usize]);
        assert_eq!(milliseconds(&running.out())[0], 40 * first);
    }
    running.pipeline.set_state(gst::State::Ready).unwrap();
    running.forget();
    assert_eq!(digests(&running.play().succeed()), whole);
}

#[test]
fn miv_v_dmc_and_other_files_get_an_error_that_names_them() {
    for (name, words) in [
        ("immersive.v3c", "MIV"),
        ("mesh.v3c", "V-DMC"),
        ("tiny.apv", "V3C sample stream"),
    ] {
        let running = decode(&path_of(name));
        assert_message_contains(&running.messages.errors, &[words]);
        assert!(running.out().is_empty());
    }
}

#[test]
fn a_missing_decoder_is_named_with_its_package() {
    init();
    let shell = Shell::new();
    let core = gst::Registry::get().find_plugin("coreelements").unwrap();
    std::os::unix::fs::symlink(
        core.filename().unwrap(),
        shell.0.path("plugins/libgstcoreelements.so"),
    )
    .unwrap();
    let pipeline = "filesrc location=samples/point-cloud.v3c ! vpccdec ! fakesink";
    let (code, text) = shell.run(
        &format!("GST_PLUGIN_SYSTEM_PATH= gst-launch-1.0 {pipeline}"),
        60,
    );
    assert!(code != 0 && text.contains("gstreamer1.0-libav"), "{text}");
}

#[test]
fn a_group_that_lacks_a_video_component_is_dropped() {
    let whole = digests(&decode(&path_of("point-cloud.v3c")).succeed());
    for (unit, name) in [(2, "occupancy"), (3, "geometry"), (4, "attribute")] {
        let running = changed("point-cloud.v3c", |units| drop(units.remove(unit))).succeed();
        assert_eq!(digests(&running), whole[4..]);
        assert_message_contains(&running.messages.warnings, &[name, "no picture"]);
    }
}

#[test]
fn the_wait_for_a_missing_video_component_is_bounded() {
    let mut units = sample_stream(&session::looped("point-cloud.v3c", 5));
    units.retain(|unit| unit.kind() != 4);
    init();
    let mut rig =
        ElementHarness::with_caps("vpccdec", gst::Caps::new_empty_simple("application/x-v3c"));
    rig.push([gst::Buffer::from_slice(file_of(&units))]);
    assert_message_contains(&rig.messages().warnings, &["attribute", "no picture"]);
    assert!(rig.finish([]).is_empty());
    assert_message_contains(&rig.messages().errors, &["No frame", "attribute"]);
}

#[test]
fn damage_anywhere_ends_without_a_crash_or_a_hang() {
    let mut random = Random(19);
    for round in 0..60 {
        let running = changed(["point-cloud.v3c", "four-tiles.v3c"][round % 2], |units| {
            for _ in 0..3 {
                let nals = &mut units[random.below(5)].nals;
                let at = random.below(nals.len());
                let byte = random.below(nals[at].len());
                nals[at][byte] ^= 1 << random.below(8);
            }
        });
        // Corruption may stop the decoding of the second group only if it makes the stream look
        // like an unsupported coding tool, codec or file format.
        let is_tool = |error: &String| {
            error.contains("which vpccdec does not decode")
                || error.contains("V3C sample stream")
                || error.contains("needs a software decoder")
        };
        match running.messages.errors.first() {
            Some(error) => assert!(is_tool(error), "{round}: {error}"),
            None => assert!(
                clouds(&running.out()).len() >= 3,
                "{round}: {:?}",
                running.messages
            ),
        }
    }
}
