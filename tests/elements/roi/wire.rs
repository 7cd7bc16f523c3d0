// SPDX-License-Identifier: MPL-2.0

//! Tests of how a payloader handles region requests, and of the RTP header extensions that carry
//! its answers. The expected bytes are derived from the region-of-interest draft.

use std::f64::consts::PI;

use gstrtppro::events::{self, RegionsChanged, RegionsSent};
use gstrtppro::roi::{Projection, Request, Viewport};

use rtppro_test_support::*;

const URN: &str = "urn:ietf:params:rtp-hdrext";
pub const FEEDBACK: &str = "rtcp-fb-ack-static-3d-regions=true, rtcp-fb-ack-arbitrary-spatial-region=true, rtcp-fb-ack-3d-viewport=true";

/// Returns a region table with one region for each tile of `four-tiles.v3c`. Tile k covers y from
/// 64k to 64k + 63.
pub fn four_regions() -> String {
    (0..4).map(|id| format!("[region_id={id},position_x=0,position_y={},position_z=0,size_x=1024,size_y=64,size_z=1024]", 64 * id)).collect()
}

fn extmap(kinds: &[&str]) -> String {
    (9..)
        .zip(kinds)
        .map(|(id, kind)| format!(r#"extmap-{id}="{URN}:{kind}-3d-regions-sent""#))
        .collect::<Vec<_>>()
        .join(",")
}

fn payloader(settings: &str, regions: &str, kinds: &[&str]) -> ElementHarness {
    let rig = ElementHarness::new(&format!("rtpv3cpay {settings} regions=\"{regions}\""), "");
    if kinds.is_empty() {
        rig
    } else {
        rig.with_downstream_caps(&extmap(kinds))
    }
}

fn ask(rig: &mut ElementHarness, request: &str) {
    assert!(
        rig.harness
            .push_upstream_event(events::request(&request.parse().unwrap()))
    );
}

fn ask_with(rig: &mut ElementHarness, fields: &str) {
    rig.harness
        .push_upstream_event(gst::event::CustomUpstream::new(
            format!("GstRoiRequest, {fields}").parse().unwrap(),
        ));
}

fn tiles(rig: &mut ElementHarness, frame: &gst::Buffer) -> Vec<usize> {
    let packets = rig.push([frame.clone()]);
    packets
        .iter()
        .map(Packet::of)
        .filter(|packet| nal::kind(&packet.payload) < 36)
        .map(|packet| be(&packet.payload[2..4]))
        .collect()
}

#[test]
fn a_tile_stops_at_once_and_returns_at_a_random_access_point() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    let mut rig = payloader("id-pres=1", &four_regions(), &[]);
    assert_eq!(tiles(&mut rig, &input[0]), [0, 1, 2, 3]);
    ask(&mut rig, "regions=0,2");
    assert_eq!(tiles(&mut rig, &input[1]), [0, 2]);
    let key_requests = |rig: &mut ElementHarness| {
        std::iter::from_fn(|| rig.harness.try_pull_upstream_event())
            .filter(|event| gst_video::ForceKeyUnitEvent::is(event))
            .count()
    };
    assert_eq!(key_requests(&mut rig), 0);
    ask(&mut rig, "box=5,127,5,1,2,1");
    assert_eq!(
        (tiles(&mut rig, &input[2]), key_requests(&mut rig)),
        (vec![2], 1)
    );
    assert_eq!(tiles(&mut rig, &input[3]), [1, 2]);
    let told = std::iter::from_fn(|| rig.harness.try_pull_event())
        .filter_map(|event| RegionsSent::parse(event.structure()?));
    assert_eq!(
        told.map(|sent| sent.ids).collect::<Vec<_>>(),
        [vec![0, 1, 2, 3], vec![0, 2], vec![2], vec![1, 2]]
    );

    // Keep the same regions but add tile 3 to region 1. The new tile must wait for a random access
    // point.
    rig.element.set_property(
        "regions",
        four_regions()
            .replace("region_id=1,", "region_id=1,tiles=1+3,")
            .replace("region_id=0,", "region_id=0,tiles=0,"),
    );
    assert_eq!(
        (tiles(&mut rig, &input[4]), key_requests(&mut rig)),
        (vec![1, 2], 1)
    );
}

#[test]
fn receivers_get_the_union_and_bad_requests_are_counted() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    let mut rig = payloader("id-pres=1", &four_regions(), &[]);
    ask_with(&mut rig, "type=regions, region-ids=<0,77>, receiver=1");
    ask_with(
        &mut rig,
        "type=box, position-y=200, size-x=1, size-y=1, size-z=1, receiver=2",
    );
    let camera = "type=viewport, receiver=1, horizontal-fov=1.0, vertical-fov=1.0, clipping-near-plane=0, clipping-far-plane=9";
    for bad in [
        "type=regions, region-ids=<77>, receiver=1",
        "type=box, position-y=256, size-x=1, size-y=1, size-z=1, receiver=1",
        "type=box, receiver=1",
        &format!("{camera}, camera-type=fisheye"),
        &format!("{camera}, camera-type=perspective, cam-pos-x=(double)nan"),
        &format!("{camera}, camera-type=perspective, cam-pos-x=5.0"),
        "type=other",
    ] {
        ask_with(&mut rig, bad);
    }
    assert_eq!(
        (
            tiles(&mut rig, &input[0]),
            rig.stat("requests-accepted"),
            rig.stat("requests-ignored")
        ),
        (vec![0, 3], 2, 7)
    );
    ask_with(&mut rig, "type=withdraw, receiver=1");
    assert_eq!(tiles(&mut rig, &input[1]), [3]);
    ask_with(&mut rig, "type=withdraw, receiver=2");
    assert_eq!(tiles(&mut rig, &input[3]), [0, 1, 2, 3]);
}

#[test]
fn each_payloader_filters_by_its_own_key() {
    let regions = "[region_id=5,size_x=1,size_y=1,size_z=1,submeshes=66+82][region_id=6,size_x=1,size_y=1,size_z=1,submeshes=82+84]";
    for (name, pad, expected) in [
        ("rtpbmesh", "basemesh_0", &[82, 66][..]),
        ("rtpvdmcd", "displacement_0", &[82, 66, 84]),
    ] {
        let source = format!(
            "filesrc location={} ! v3cdemux name=d d.{pad}",
            path_of("mesh.v3c")
        );
        let out = run(&format!(
            "{source} ! {name}pay id-pres=1 regions=\"{regions}\" ! {name}depay roi=\"regions=5\""
        ))
        .succeed()
        .out();
        assert_eq!(nal::labels(&out[1], "ids"), expected);
    }
}

/// Returns the RTP header extension block of each packet, including its 4-byte header. The result
/// is empty for a packet without one.
fn extensions(packets: &[gst::Buffer]) -> Vec<Vec<u8>> {
    each_bytes(packets)
        .iter()
        .map(|data| {
            if data[0] & 0x10 == 0 {
                Vec::new()
            } else {
                data[12..][..4 + 4 * be(&data[14..16])].to_vec()
            }
        })
        .collect()
}

const REGION_1: &str = "00000000 00000040 00000000 00000400 00000040 00000400 0001 0001 0001";

#[test]
fn every_frame_carries_the_answers_in_the_drafts_wire_format() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    let mut rig = payloader("", &four_regions(), &["static", "arbitrary"]);
    ask(&mut rig, "regions=0,2,3");
    for frame in &input[..2] {
        let found = extensions(&rig.push([frame.clone()]));
        assert_eq!(
            (&found[0], found[1..].concat()),
            (&hex("1000 0003  09 08 0003 0000 0002 0003 0000"), vec![])
        );
    }
    ask(&mut rig, "box=0,70,0,1,1,1");
    assert_eq!(
        extensions(&rig.push([input[3].clone()]))[0],
        hex(&format!(
            "1000 000A  09 04 0001 0001  0A 20 0001 {REGION_1}"
        ))
    );
}

fn many_regions(count: usize, size: usize) -> String {
    (0..count)
        .map(|id| {
            format!(
                "[region_id={id},position_y={},size_x={size},size_y=64,size_z=1024]",
                64 * id
            )
        })
        .collect()
}

#[test]
fn a_large_table_spans_packets_and_is_applied_whole_or_not_at_all() {
    let input: Vec<_> = each_bytes(&nal::component("four-tiles.v3c", "atlas_0"))
        .into_iter()
        .cycle()
        .take(12)
        .collect();
    let mut rig = payloader("mtu=400", &many_regions(20, 1024), &["dynamic"]);
    let mut packets = rig.push(frames(&input[..6]));
    let caps = rig.caps();
    let found = extensions(&packets);
    // One header extension element holds eight regions of 30 bytes each.
    assert_eq!(
        found[..3]
            .iter()
            .map(|data| data[..8].to_vec())
            .collect::<Vec<_>>(),
        [
            "1002 003D 09 F2 0014",
            "1000 003D 09 F2 0014",
            "1001 001F 09 7A 0014"
        ]
        .map(hex)
    );
    assert_eq!(
        (
            found[0][38..68].to_vec(),
            found.iter().filter(|data| !data.is_empty()).count()
        ),
        (hex(REGION_1), 9)
    );

    rig.element.set_property("regions", many_regions(20, 500));
    let changed_at = packets.len();
    packets.extend(rig.push(frames(&input).split_off(6)));
    assert!(packets.iter().all(|packet| packet.size() <= 400));
    let rounds: Vec<_> = (changed_at..packets.len())
        .filter(|&place| extensions(&packets[place..=place])[0].get(1) == Some(&2))
        .collect();
    let tables = |lost: &[usize]| {
        let mut receiver = ElementHarness::with_caps("rtpv3cdepay", caps.clone());
        receiver.finish(
            packets
                .iter()
                .enumerate()
                .filter(|(place, _)| !lost.contains(place))
                .map(|(_, packet)| packet.clone()),
        );
        let events = std::iter::from_fn(|| receiver.harness.try_pull_event());
        events
            .filter_map(|event| RegionsChanged::parse(event.structure()?))
            // Ignore the initial region table, whose regions are 1024 wide.
            .filter(|changed| changed.regions[0].bounds.size[0] != 1024)
            .map(|changed| changed.regions)
            .collect::<Vec<_>>()
    };
    for lost in [&[][..], &[rounds[0]], &[rounds[0] + 1, rounds[1] + 2]] {
        let tables = tables(lost);
        assert!(
            tables.len() == 1
                && tables[0].len() == 20
                && (0..).zip(&tables[0]).all(|(id, region)| (
                    region.id,
                    region.bounds.size[0],
                    &region.tiles[..]
                ) == (id, 500, &[id][..]))
        );
    }
    assert_eq!(tables(&[rounds[0], rounds[1] + 1, rounds[2] + 2]).len(), 0);
}

/// Depayloads `packets`, and returns the element messages that the depayloader posts.
fn depayloader_messages(caps: gst::Caps, packets: Vec<gst::Buffer>) -> Vec<gst::Structure> {
    let mut receiver = ElementHarness::with_caps("rtpv3cdepay", caps);
    receiver.finish(packets);
    receiver.messages().elements.clone()
}

#[test]
fn a_region_list_too_long_for_one_extension_element_is_split() {
    let input = vec![nal::access_unit(&[nal::unit(20, 9, &mut Random(1))]); 80];
    for kind in ["static", "arbitrary"] {
        let mut rig = payloader("", &many_regions(200, 1024), &[kind]);
        let mut packets = rig.push(frames(&input[..40]));
        ask(&mut rig, "box=0,640,0,1,9600,1");
        packets.extend(rig.push(frames(&input).split_off(40)));
        let lists: Vec<_> = depayloader_messages(rig.caps(), packets)
            .iter()
            .filter_map(|fields| RegionsSent::parse(fields))
            .map(|sent| sent.ids)
            .collect();
        assert_eq!(lists, [0..200, 10..160].map(Vec::from_iter), "{kind}");
    }
}

#[test]
fn the_application_learns_the_table_and_where_the_regions_sent_are() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    let mut rig = payloader("", &four_regions(), &["arbitrary"]);
    ask(&mut rig, "box=0,70,0,1,1,1");
    let packets = rig.push([input[0].clone()]);
    let mut caps = rig.caps();
    let table = RegionsChanged::parse(&depayloader_messages(caps.clone(), packets.clone())[0])
        .unwrap()
        .regions;
    assert!(
        table
            .iter()
            .map(|region| region.bounds.position[1])
            .eq([0, 64, 128, 192])
    );
    caps.make_mut()
        .structure_mut(0)
        .unwrap()
        .remove_field("a-3d-regions");
    let sent = RegionsSent::parse(&depayloader_messages(caps, packets)[0])
        .unwrap()
        .regions;
    assert_eq!(
        (
            sent.len(),
            sent[0].bounds.position,
            sent[0].bounds.size,
            &sent[0].tiles[..]
        ),
        (1, [0, 64, 0], [1024, 64, 1024], &[1][..])
    );
}

#[test]
fn a_table_spans_frames_of_one_packet_each() {
    let input = vec![nal::access_unit(&[nal::unit(20, 9, &mut Random(1))]); 3];
    let packets = payloader("", &many_regions(20, 1024), &["dynamic"]).push(frames(&input));
    let profiles: Vec<_> = extensions(&packets)
        .iter()
        .map(|data| be(&data[..2]))
        .collect();
    assert_eq!(profiles, [0x1002, 0x1000, 0x1001]);
}

#[test]
fn no_request_makes_the_answers_outgrow_the_mtu() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    for mtu in [200, 500, 700] {
        let mut rig = payloader(
            &format!("mtu={mtu}"),
            &many_regions(8, 1024),
            &["static", "arbitrary", "dynamic"],
        );
        ask(&mut rig, "box=0,0,0,999,999,999");
        let packets = rig.finish(input.clone());
        assert_eq!(rig.stat("frames-sent"), 6);
        assert!(packets.iter().all(|packet| packet.size() <= mtu));
    }
}

#[test]
fn a_cleared_table_is_announced_as_empty() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    let mut rig = payloader("", &four_regions(), &["dynamic"]);
    rig.push([input[0].clone()]);
    rig.element.set_property("regions", "");
    assert_eq!(
        extensions(&rig.push([input[1].clone()]))[0],
        hex("1003 0001 09 02 0000")
    );
}

/// Returns whether `point`, given relative to the camera position, is in view. As an independent
/// reference, this function applies the inverse of the rotation quaternion directly.
fn is_in_view(camera: &Viewport, point: [f64; 3]) -> bool {
    let axis = camera.rotation.map(|part| -f64::from(part));
    let w = (1.0 - axis.iter().map(|part| part * part).sum::<f64>()).sqrt();
    let cross = |a: [f64; 3], b: [f64; 3]| {
        [0, 1, 2].map(|i| a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3])
    };
    let once = cross(axis, point);
    let twice = cross(axis, cross(axis, point));
    let [x, y, z] = [0, 1, 2].map(|i| point[i] + 2.0 * (w * once[i] + twice[i]));
    let [width, height, near, far] = [
        camera.horizontal_fov,
        camera.vertical_fov,
        camera.near,
        camera.far,
    ]
    .map(f64::from);
    let within = |half_width: f64| {
        (near..=far).contains(&x) && y.abs() <= half_width && z.abs() <= half_width / height
    };
    match camera.projection {
        Projection::Perspective => within(x * (width / 2.0).tan()),
        Projection::Orthographic => within(width / 2.0),
        _ => {
            (near..=far).contains(&x.hypot(y).hypot(z))
                && y.atan2(x).abs() <= width / 2.0
                && z.atan2(x.hypot(y)).abs() <= height / 2.0
        }
    }
}

#[test]
fn viewports_never_miss_a_region_that_point_sampling_sees() {
    let corner = |id: usize| [id % 4, id / 4 % 4, id / 16].map(|place| place as f64 - 2.0);
    let set = |id| {
        format!(
            "[region_id={id},position_x={},position_y={},position_z={},size_x=1000,size_y=1000,size_z=1000]",
            corner(id)[0] * 1e3,
            corner(id)[1] * 1e3,
            corner(id)[2] * 1e3
        )
    };
    let regions: String = (0..64).map(set).collect();
    let random = &mut Random(10);
    let mut between =
        |low: f64, high: f64| (low + (high - low) * random.below(1000) as f64 / 1000.0) as f32;
    for (projection, widest, highest) in [
        (Projection::Perspective, 3.0, 2.0),
        (Projection::Orthographic, 4.0, 2.0),
        (Projection::Equirectangular, 2.0 * PI, PI),
    ] {
        let mut seen_count = 0;
        let mut chosen_count = 0;
        for _ in 0..40 {
            let position = [(); 3].map(|()| between(-1.5, 1.5));
            let rotation = [(); 3].map(|()| between(-0.57, 0.57));
            let camera = Viewport {
                projection,
                position,
                rotation,
                horizontal_fov: between(0.3, widest),
                vertical_fov: between(0.4, highest),
                near: between(0.0, 0.4),
                far: between(0.8, 4.0),
            };
            let samples = || {
                (0..13 * 13 * 13).map(|n| {
                    [n % 13, n / 13 % 13, n / 169]
                        .map(|step| 0.001 + 0.998 * f64::from(step) / 12.0)
                })
            };
            let is_seen = |&id: &u16| {
                samples().any(|offset| {
                    is_in_view(
                        &camera,
                        [0, 1, 2]
                            .map(|i| corner(id.into())[i] + offset[i] - f64::from(position[i])),
                    )
                })
            };
            let seen: Vec<u16> = (0..64).filter(is_seen).collect();

            let mut rig = payloader("", &regions, &[]);
            rig.harness
                .push_upstream_event(events::request(&Request::Viewport(camera)));
            rig.push(frames(&[nal::of_hex(&["4801"])]));
            let chosen = std::iter::from_fn(|| rig.harness.try_pull_event())
                .find_map(|event| RegionsSent::parse(event.structure()?))
                .unwrap()
                .ids;
            assert!(seen.iter().all(|id| chosen.contains(id)), "{camera:?}");
            seen_count += seen.len();
            chosen_count += chosen.len();
        }
        assert!(
            seen_count > 200 && chosen_count < seen_count * 11 / 10,
            "{projection:?}: {chosen_count} for {seen_count}"
        );
    }
}
