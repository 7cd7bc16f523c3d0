// SPDX-License-Identifier: MPL-2.0

//! Tests of `regions=auto` and `independent-slices`: a region request reduces the data sent, and
//! the received stream still decodes.

use rtppro_bitstream::v3c::Rectangle;
use rtppro_bitstream::video::slices::{RequestedAreas, SliceBlanker};
use rtppro_test_support::data::Scratch;
use rtppro_test_support::session::{Link, groups, repeated, stat};
use rtppro_test_support::tools::Ffmpeg;
use rtppro_test_support::*;

const TILED_SETTINGS: &str = "regions=auto independent-slices=true";

/// Returns the NAL units of the one component of `group` that has the V3C unit type `kind`.
fn units_of(group: &session::Group, kind: u32) -> &Vec<Vec<u8>> {
    group
        .iter()
        .find(|(header, _)| *header >> 27 == kind)
        .unwrap()
        .1
}

fn byte_stream(units: &[Vec<u8>]) -> Vec<u8> {
    units
        .iter()
        .flat_map(|unit| [&[0, 0, 0, 1], &unit[..]].concat())
        .collect()
}

/// Decodes an H.265 stream with FFmpeg, and returns the hash of a rectangle in each frame. The
/// rectangle is given in fractions of the picture size. Any decoding error fails the test.
fn cropped_frame_hashes(
    ffmpeg: &Ffmpeg,
    stream: &[u8],
    [x, y, width, height]: [f64; 4],
) -> Vec<String> {
    let scratch = Scratch::new();
    let crop = format!("crop=iw*{width}:ih*{height}:iw*{x}:ih*{y}");
    ffmpeg.frame_hashes(&format!(
        "-err_detect crccheck+bitstream+explode -f hevc -i {} -vf {crop}",
        scratch.write("in", stream)
    ))
}

/// Streams `file` with each of `requests` applied before the first frame, as if from a different
/// receiver. Returns the link and the received sample stream.
fn stream_with_requests(file: &[u8], settings: &str, requests: &[&str]) -> (Link, Vec<u8>) {
    let mut link = Link::new(file, settings);
    let receiver = link.receiver("");
    let sink = link.sender.element("sink");
    let requests: Vec<_> = (requests.iter().enumerate())
        .map(|(ssrc, ids)| {
            format!("GstRoiRequest, type=regions, region-ids=<{ids}>, receiver={ssrc}")
        })
        .collect();
    for request in &requests {
        assert!(sink.send_event(gst::event::CustomUpstream::new(request.parse().unwrap())));
    }
    let received = joined(&link.run(receiver).out());
    (link, received)
}

fn clouds(file: &[u8]) -> Vec<Vec<cloud::Point>> {
    let scratch = Scratch::new();
    let done = cloud::decode(&scratch.write("in.v3c", file)).succeed();
    assert_eq!(done.messages.warnings, [""; 0]);
    cloud::clouds(&done.out())
}

fn tiled() -> impl Iterator<Item = (&'static str, Vec<u8>, String)> {
    ["stripes", "grid", "grid_loopfilter"]
        .into_iter()
        .filter_map(|name| {
            let path = corpus(&format!("v3c/tiled/{name}.v3c"))?;
            Some((
                name,
                std::fs::read(&path).unwrap(),
                std::fs::read_to_string(path.with_extension("points.txt")).unwrap(),
            ))
        })
}

#[test]
fn one_requested_object_takes_its_share_of_the_bytes_and_decodes_exactly() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    for (name, file, points) in tiled() {
        let all = stat(
            &stream_with_requests(&file, TILED_SETTINGS, &[])
                .0
                .sender
                .element("sink"),
            "bytes",
        ) as f64;
        for tile in 0..4 {
            let (link, received) =
                stream_with_requests(&file, TILED_SETTINGS, &[&tile.to_string()]);
            let own = if name == "stripes" {
                [17.5, 24.8, 30.9, 27.6]
            } else {
                [16.9, 25.3, 30.4, 28.6]
            }[tile];
            let share = 100.0 * stat(&link.sender.element("sink"), "bytes") as f64 / all;
            assert!(
                (share - own).abs() < 5.0 && link.sender.messages.warnings.is_empty(),
                "{name} {tile}: {share} {:?}",
                link.sender.messages
            );

            let expected = points.lines().map(|line| {
                line.split(' ')
                    .skip(3 + 2 * tile)
                    .take(2)
                    .collect::<Vec<_>>()
                    .join(" ")
            });
            assert_eq!(
                Vec::from_iter(clouds(&received).iter().map(|cloud| cloud::digest(cloud))),
                Vec::from_iter(expected),
                "{name} {tile}"
            );
            let area = if name == "stripes" {
                [0.0, tile as f64 / 4.0, 1.0, 0.25]
            } else {
                [(tile % 2) as f64 / 2.0, (tile / 2) as f64 / 2.0, 0.5, 0.5]
            };
            for &header in groups(&file)[0].keys().filter(|&&header| header >> 27 > 1) {
                let video = |file: &[u8]| {
                    byte_stream(&Vec::from_iter(
                        groups(file)
                            .iter()
                            .flat_map(|group| units_of(group, header >> 27).clone()),
                    ))
                };
                assert_eq!(
                    cropped_frame_hashes(&ffmpeg, &video(&received), area),
                    cropped_frame_hashes(&ffmpeg, &video(&file), area),
                    "{name} {tile} {header:x}"
                );
            }
        }
    }
}

#[test]
fn two_receivers_get_their_union() {
    let file = sample("four-objects.v3c");
    let is_wanted = |point: &[u32; 3]| (point[0] < 256) == (point[1] < 256);
    let expected = clouds(&file).into_iter().map(|cloud| {
        cloud::positions(&cloud)
            .into_iter()
            .filter(is_wanted)
            .collect()
    });
    assert!(
        clouds(&stream_with_requests(&file, TILED_SETTINGS, &["0", "3"]).1)
            .iter()
            .map(|cloud| cloud::positions(cloud))
            .eq(expected)
    );
}

#[test]
fn every_frame_has_whole_objects_while_the_request_changes() {
    let file = sample("four-objects.v3c");
    let mut link = Link::new(&repeated(&file, 100), TILED_SETTINGS);
    let mut receiver = session::listening(link.receiver(""));
    link.play();
    for (request, tiles) in [
        ("regions=1", &[1][..]),
        ("regions=0,2", &[0, 2]),
        ("all", &[0, 1, 2, 3]),
    ] {
        receiver.forget();
        receiver.element("src").set_property("roi", request);
        let is_answer = |fields: &gst::Structure| {
            gstrtppro::events::RegionsSent::parse(fields).is_some_and(|sent| sent.ids == tiles)
        };
        receiver.wait_until(|this| this.messages.elements.iter().any(is_answer));
    }
    assert_eq!(
        ["groups-damaged", "packets-lost", "packets-retransmitted"]
            .map(|name| stat(&receiver.element("src"), name)),
        [0; 3]
    );
    drop((receiver, link));

    let mut link = Link::new(&repeated(&file, 4), TILED_SETTINGS);
    let receiver = link.receiver("");
    let sink = link.sender.element("sink");
    let demuxer = session::children(&sink, "v3cdemux").remove(0);
    let count = std::sync::atomic::AtomicUsize::new(0);
    // Change the request at every third picture, so that changes occur at every position within a
    // group.
    demuxer
        .static_pad("video_1")
        .unwrap()
        .add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
            let id = count.fetch_add(1, std::sync::atomic::Ordering::Relaxed) / 3 % 4;
            let request = format!("GstRoiRequest, type=regions, region-ids=<{id}>")
                .parse()
                .unwrap();
            pad.parent()
                .unwrap()
                .parent()
                .and_downcast::<gst::Element>()
                .unwrap()
                .send_event(gst::event::CustomUpstream::new(request));
            gst::PadProbeReturn::Ok
        });
    let whole = clouds(&file);
    let received = clouds(&joined(&link.run(receiver).out()));
    assert_eq!(received.len(), 32);
    let mut seen = std::collections::BTreeSet::new();
    for (own, whole) in received.iter().zip(whole.iter().cycle()).skip(4) {
        let own = cloud::positions(own);
        let quarter = |point: &[u32; 3]| (point[0] / 256, point[1] / 256);
        let object = quarter(own.first().unwrap());
        assert!(
            cloud::positions(whole)
                .into_iter()
                .filter(|point| quarter(point) == object)
                .eq(own)
        );
        seen.insert(object);
    }
    assert!(seen.len() > 2);
}

#[test]
fn each_region_box_contains_its_tile_and_is_updated_at_most_once_per_group() {
    let number = |region: &gst::Structure, name: String| {
        region
            .get::<i32>(&name)
            .or_else(|_| region.get::<u32>(&name).map(|size| size as i32))
            .unwrap()
    };
    let mut files: Vec<_> = tiled()
        .map(|(name, file, _)| (name.to_string(), file))
        .collect();
    files.extend(
        ["point-cloud.v3c", "growing-atlas.v3c", "four-tiles.v3c"]
            .map(|name| (name.into(), sample(name))),
    );
    for (name, file) in files {
        let mut link = Link::new(&file, "regions=auto");
        assert!(
            link.sdp()
                .contains("a=3d-regions:96 [region_id=0,position_x=")
        );
        let receiver = link.receiver("");
        let messages = link.run(receiver).messages.elements.clone();
        let tables = messages
            .iter()
            .filter(|fields| fields.name() == "GstRoiRegionsChanged");
        let tables: Vec<Vec<gst::Structure>> = tables
            .map(|fields| {
                fields
                    .get::<gst::Array>("regions")
                    .unwrap()
                    .iter()
                    .map(|region| region.get().unwrap())
                    .collect()
            })
            .collect();
        // The first region table comes from the SDP. After that, each group may update it once.
        assert!(
            (1 + usize::from(name != "point-cloud.v3c")..=1 + groups(&file).len())
                .contains(&tables.len()),
            "{name}: {}",
            tables.len()
        );
        let holds = |region: &gst::Structure, point: &[u32; 3]| {
            let range = |axis| {
                (
                    number(region, format!("position-{axis}")),
                    number(region, format!("size-{axis}")),
                )
            };
            ["x", "y", "z"]
                .map(range)
                .iter()
                .zip(point)
                .all(|((low, size), &at)| (*low..low + size).contains(&(at as i32)))
        };
        for tile in 0..tables[0].len() {
            let mut place = 0;
            for cloud in
                clouds(&stream_with_requests(&file, "regions=auto", &[&tile.to_string()]).1)
            {
                let (points, corners) = (
                    cloud::positions(&cloud),
                    |points: &std::collections::BTreeSet<[u32; 3]>| {
                        [Iterator::min, Iterator::max].map(
                            |pick: fn(std::vec::IntoIter<u32>) -> Option<u32>| {
                                [0, 1, 2].map(|axis| {
                                    pick(
                                        Vec::from_iter(points.iter().map(|point| point[axis]))
                                            .into_iter(),
                                    )
                                    .unwrap()
                                })
                            },
                        )
                    },
                );
                let found = tables[place..].iter().position(|table| {
                    corners(&points)
                        .iter()
                        .all(|corner| holds(&table[tile], corner))
                });
                place += found
                    .unwrap_or_else(|| panic!("{name} {tile}: {:?} {tables:?}", corners(&points)));
            }
        }
    }
}

#[test]
fn an_absent_tile_is_written_as_an_empty_one() {
    let (_, received) = stream_with_requests(&sample("four-tiles.v3c"), "regions=auto", &["2"]);
    for (group, source) in groups(&received)
        .iter()
        .zip(groups(&sample("four-tiles.v3c")))
    {
        let tiles = |group: &session::Group| {
            Vec::from_iter(
                units_of(group, 1)
                    .iter()
                    .filter(|unit| nal::kind(unit) < 36)
                    .cloned(),
            )
        };
        assert_eq!(tiles(group).len(), 12);
        for (index, (own, source)) in tiles(group).iter().zip(tiles(&source)).enumerate() {
            // An empty tile has the same header as the source tile that it replaces, because the
            // tile headers of a frame differ only in the tile id.
            let (header, rest) = own.split_at(own.len() - 1);
            assert!(
                if index % 4 == 2 {
                    *own == source
                } else {
                    source.starts_with(header) && rest == [0x1f]
                },
                "{index}: {own:x?}"
            );
        }
    }
}

#[test]
fn an_unsupported_stream_causes_one_warning_and_loses_no_frame() {
    for (name, requests, words) in [
        ("mesh.v3c", &[][..], "MIV or V-DMC"),
        ("immersive.v3c", &[], "MIV or V-DMC"),
        ("four-tiles.v3c", &["1"], "each picture is one slice"),
    ] {
        let (link, received) = stream_with_requests(&sample(name), TILED_SETTINGS, requests);
        assert_eq!(
            link.sender.messages.warnings.len(),
            1,
            "{:?}",
            link.sender.messages
        );
        assert_message_contains(&link.sender.messages.warnings, &[words]);
        assert_eq!(groups(&received).len(), groups(&sample(name)).len());
    }
}

/// Splits an H.265 byte stream into access units at its access unit delimiters.
fn access_units(stream: &[u8]) -> Vec<&[u8]> {
    let starts: Vec<_> = (0..stream.len())
        .filter(|&at| stream[at..].starts_with(&[0, 0, 1, 0x46]))
        .chain([stream.len()])
        .collect();
    starts
        .windows(2)
        .map(|ends| &stream[ends[0]..ends[1]])
        .collect()
}

#[test]
fn blank_slices_decode_whatever_tools_the_encoder_uses() {
    let (Some(ffmpeg), scratch) = (Ffmpeg::for_vc2(), Scratch::new()) else {
        return;
    };
    let wanted = RequestedAreas {
        size: (4, 4),
        rectangles: vec![Rectangle {
            x: 0,
            y: 0,
            width: 4,
            height: 1,
        }],
    };
    for (size, format, options) in [
        ("256x512", "yuv420p", "ctu=64:bframes=3:weightb=1:hash=1"),
        (
            "200x504",
            "yuv420p10le",
            "ctu=32:bframes=0:max-merge=1:tu-intra-depth=3:scaling-list=default",
        ),
        ("88x264", "yuv422p10le", "ctu=16:lossless=1:keyint=1"),
        (
            "328x520",
            "yuv444p",
            "ctu=64:max-tu-size=16:qp=4:ref=4:tskip=1:deblock=1,2",
        ),
        (
            "264x512",
            "gray",
            "ctu=32:min-cu-size=16:qp=51:sao=0:temporal-layers=1",
        ),
    ] {
        let file = scratch.path("in.hevc");
        ffmpeg.run(&format!("-f lavfi -i testsrc2=s={size},fade=in:0:9 -frames:v 9 -pix_fmt {format} -c:v libx265 -x265-params log-level=none:aud=1:slices=4:wpp=1:pools=2:open-gop=0:{options} {file}"));
        let stream = std::fs::read(file).unwrap();
        let mut cutter = SliceBlanker::default();
        let cut = access_units(&stream)
            .iter()
            .flat_map(|unit| cutter.cut(unit, Some(&wanted)).unwrap().unwrap())
            .collect::<Vec<_>>();
        let area = [0.0, 0.0, 1.0, 0.125];
        assert!(cut.len() < stream.len());
        assert_eq!(
            cropped_frame_hashes(&ffmpeg, &cut, area),
            cropped_frame_hashes(&ffmpeg, &stream, area),
            "{options}"
        );
        // An I slice without neighbours or residual decodes to mid-grey, and skipped blocks in
        // later pictures keep that value.
        let last = scratch.write("cut", &cut);
        let top = "-vf crop=iw:8:0:ih-8,extractplanes=y -f rawvideo -";
        let luma = ffmpeg.run(&format!("-f hevc -i {last} -frames:v 1 {top}"));
        assert!(
            luma.chunks(2).all(|pair| pair
                == if format.contains("10") {
                    [0, 2]
                } else {
                    [128, 128]
                }),
            "{options}"
        );
    }
}
