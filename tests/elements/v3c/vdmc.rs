// SPDX-License-Identifier: MPL-2.0

//! Checks streams from the V-DMC reference encoder against that encoder's syntax trace.

use rtppro_test_support::*;

/// A coded unit's tile or submesh id, its frame index in the stream, and whether it is intra coded.
type TracedUnit = (i32, u64, bool);

/// Parses the syntax trace line `label` in a section of the corpus README. Each unit is written as
/// `id@frame` with an optional I, P or S for its coding type, and `|` separates groups.
fn trace(section: &str, label: &str) -> Option<Vec<TracedUnit>> {
    let line = section
        .lines()
        .find_map(|line| line.strip_prefix(&format!("- {label}: `")))?;
    let mut units = Vec::<TracedUnit>::new();
    for group in line.trim_end_matches('`').split('|') {
        let start = units.iter().map(|unit| unit.1 + 1).max().unwrap_or(0);
        for (id, rest) in group
            .split_whitespace()
            .map(|unit| unit.split_once('@').unwrap())
        {
            let count: u64 = rest.trim_end_matches(['I', 'P', 'S']).parse().unwrap();
            units.push((id.parse().unwrap(), start + count, rest.ends_with('I')));
        }
    }
    Some(units)
}

#[test]
fn each_frame_is_one_access_unit_with_the_right_timestamp_ids_and_keyframe_flag() {
    let Some(folder) = corpus("vdmc") else { return };
    let readme = std::fs::read_to_string(folder.join("README.md")).unwrap();
    let sections: Vec<_> = readme.split("\n### ").skip(1).collect();
    assert_eq!(sections.len(), 11);
    for section in sections {
        let file = folder
            .join(section.lines().next().unwrap())
            .display()
            .to_string();
        for (label, pad, pair) in [
            ("Tiles", "atlas_0", "rtpv3c"),
            ("Submeshes", "basemesh_0", "rtpbmesh"),
            ("Displacements", "displacement_0", "rtpvdmcd"),
        ] {
            let Some(mut units) = trace(section, label) else {
                continue;
            };
            if label == "Displacements" {
                units.sort_by_key(|unit| unit.1);
            }
            let expected: Vec<_> = units.chunk_by(|a, b| a.1 == b.1).collect();
            let source =
                format!("filesrc location={file} ! v3cdemux framerate=25/1 name=d d.{pad}");
            let received = run(&format!("{source} ! {pair}pay id-pres=1 ! {pair}depay"))
                .succeed()
                .out();
            for out in [&run(&source).succeed().out(), &received] {
                assert_eq!(
                    milliseconds(out),
                    Vec::from_iter(expected.iter().map(|frame| 40 * frame[0].1)),
                    "{file} {pad}"
                );
                let keys = Vec::from_iter(
                    expected
                        .iter()
                        .map(|frame| !frame.iter().all(|unit| unit.2)),
                );
                assert!(
                    label != "Submeshes" || flagged(out, BufferFlags::DELTA_UNIT) == keys,
                    "{file}"
                );
            }
            for (buffer, frame) in received.iter().zip(&expected) {
                let ids: Vec<_> = nal::labels(buffer, "ids")
                    .into_iter()
                    .filter(|&id| id >= 0)
                    .collect();
                assert_eq!(
                    ids,
                    Vec::from_iter(frame.iter().map(|unit| unit.0)),
                    "{file} {pad}"
                );
            }
        }
    }
}

/// In the sample, submesh 82 is intra coded in frames 0 and 4. In frames 1 and 2 it is skip coded,
/// although its NAL unit type is IDR.
#[test]
fn a_late_joiner_and_a_region_start_at_an_intra_frame() {
    let input = nal::component("mesh.v3c", "basemesh_0");
    let mut late = pay("rtpbmeshpay", &input);
    late.retain(|packet| packet.timestamp > 0);
    let out = depay("rtpbmeshdepay wait-for-keyframe=true", &late);
    assert_eq!(milliseconds(&out), [120, 160, 200, 240]);

    let regions = "[region_id=0,size_x=1,size_y=1,size_z=1,submeshes=82][region_id=1,size_x=1,size_y=1,size_z=1,submeshes=66+84]";
    let mut rig = ElementHarness::new(&format!("rtpbmeshpay id-pres=1 regions=\"{regions}\""), "");
    let mut packets = Vec::new();
    for (request, frames) in [("regions=1", &input[..1]), ("all", &input[1..])] {
        rig.harness
            .push_upstream_event(gstrtppro::events::request(&request.parse().unwrap()));
        packets.extend(rig.push(frames.to_vec()));
    }
    let out = ElementHarness::with_caps("rtpbmeshdepay", rig.caps()).finish(packets);
    let has_82: Vec<_> = out
        .iter()
        .map(|frame| nal::labels(frame, "ids").contains(&82))
        .collect();
    assert_eq!(has_82, [false, false, false, false, true, true, true, true]);
}
