// SPDX-License-Identifier: MPL-2.0

//! The muxer and its scheduler on the access units of the samples, with one fault in each test.

use std::collections::BTreeMap;

use super::*;
use crate::nal::Units;
use crate::time::{MILLISECOND, Rate};
use crate::v3c::{HeaderField, TimedUnit, Timeline, size_width};

/// Both samples have two groups of four frames. The VPS of the second group has another id.
const FOUR_OBJECTS: &[u8] = include_bytes!("../../../../../samples/four-objects.v3c");
const POINT_CLOUD: &[u8] = include_bytes!("../../../../../samples/point-cloud.v3c");
const FRAME: Nanos = 40 * MILLISECOND;
const GROUP: Nanos = 4 * FRAME;
/// The timestamp of the first frame. It is large so that tests can make timestamps jump backwards.
const START: Nanos = 100 * SECOND;
const WAIT: Nanos = 400 * MILLISECOND;

/// The access units and parameter sets of `file`, played `loops` times, in the order of sending.
fn items(file: &'static [u8], loops: usize) -> Vec<TimedUnit> {
    let mut timeline = Timeline::new(Some(Rate::per_second(25)));
    for _ in 0..loops {
        for unit in Units::new(&file[1..], size_width(file[0]).unwrap()) {
            timeline.push(unit, false).unwrap();
        }
    }
    timeline.end_group();
    for item in &mut timeline.items {
        item.pts += START;
    }
    timeline.items
}

fn group_of(item: &TimedUnit) -> usize {
    ((item.pts - START) / GROUP) as usize
}

fn is_geometry(item: &TimedUnit) -> bool {
    item.header.0[0] >> 3 == 3
}

/// A live muxer with one input for each component.
struct Bench {
    muxer: Muxer,
    scheduler: Scheduler,
    inputs: BTreeMap<UnitHeader, InputStatus>,
    now: Nanos,
}

impl Bench {
    fn new(items: &[TimedUnit]) -> Self {
        let input = |item: &TimedUnit| {
            let status = InputStatus {
                carries_parameter_sets: item.content == Content::Vps,
                ..InputStatus::default()
            };
            (item.header.component(), status)
        };
        Self {
            muxer: Muxer::default(),
            scheduler: Scheduler::default(),
            inputs: items.iter().map(input).collect(),
            now: 0,
        }
    }

    fn run(&mut self) -> SchedulerOutcome {
        let inputs = Vec::from_iter(self.inputs.values().copied());
        self.scheduler
            .run(&mut self.muxer, &inputs, self.now, Some(WAIT))
    }

    /// Feeds `item` to the muxer with the timestamp `time`, using its decoding time as arrival
    /// time.
    fn add(&mut self, item: &TimedUnit, time: Nanos, after_gap: bool) {
        self.now = self.now.max(item.dts);
        let coding = (item.codec.map(ComponentFormat::Video))
            .or(item.content.syntax().map(ComponentFormat::Nal));
        let chunk = Chunk {
            time,
            data: &item.data,
            loss: Loss {
                before: after_gap,
                ..Loss::default()
            },
            marker: true,
            ..Chunk::default()
        };
        let reached = if let Some(coding) = coding {
            self.muxer.add(item.header, coding, 0, &chunk).unwrap()
        } else {
            self.muxer.add_parameter_set(time, &item.data, after_gap);
            Some(time)
        };
        let input = self.inputs.get_mut(&item.header.component()).unwrap();
        input.note_data(self.now, reached);
        self.run();
    }

    fn finish(mut self) -> Muxer {
        for input in self.inputs.values_mut() {
            input.has_ended = true;
        }
        self.run();
        self.muxer
    }
}

/// Muxes `items` with the timestamps that `retime` returns. If `retime` returns `None`, the item is
/// treated as lost, and the component's next item is flagged as following a gap.
fn mux(items: &[TimedUnit], retime: impl Fn(&TimedUnit) -> Option<Nanos>) -> Muxer {
    let mut bench = Bench::new(items);
    let mut interrupted = BTreeSet::new();
    for item in items {
        let component = item.header.component();
        if let Some(time) = retime(item) {
            bench.add(item, time, interrupted.remove(&component));
        } else {
            interrupted.insert(component);
        }
    }
    bench.finish()
}

/// The NAL units of a group by unit header, with the V3C parameter sets under the header of zeros.
type Contents = BTreeMap<UnitHeader, Vec<Vec<u8>>>;

fn groups_in(file: &[u8]) -> Vec<Contents> {
    let mut groups = Vec::new();
    for unit in Units::new(&file[1..], size_width(file[0]).unwrap()) {
        let (header, payload) = unit.split_first_chunk().unwrap();
        let header = UnitHeader(*header);
        let units = match header.content().unwrap() {
            Content::Vps => {
                groups.push(Contents::new());
                vec![payload]
            }
            Content::Video => Units::new(payload, 4).collect(),
            _ => Units::new(&payload[1..], size_width(payload[0]).unwrap()).collect(),
        };
        let group = groups.last_mut().unwrap();
        group.insert(header, units.into_iter().map(Vec::from).collect());
    }
    groups
}

/// The groups of the sample file itself, which are the expected output.
fn sent(file: &[u8], loops: usize) -> Vec<Contents> {
    vec![groups_in(file); loops].concat()
}

fn written(muxer: &Muxer) -> Vec<Contents> {
    let units = muxer.output.iter().flat_map(|output| &output.units);
    groups_in(&Vec::from_iter(units.flatten().copied()))
}

#[test]
fn a_clean_stream_comes_out_as_it_went_in() {
    for file in [FOUR_OBJECTS, POINT_CLOUD] {
        let muxer = mux(&items(file, 3), |item| Some(item.pts));
        assert!(written(&muxer) == sent(file, 3));
        let expected = Statistics {
            frames_out: 24,
            groups_whole: 6,
            ..Statistics::default()
        };
        assert_eq!(muxer.statistics, expected);
        assert_eq!(muxer.warnings, [""; 0]);
    }
}

#[test]
fn a_vps_with_an_offset_is_tied_to_the_units_that_name_it() {
    let sent = sent(FOUR_OBJECTS, 3);
    let id = |group: &Contents| group.keys().last().unwrap().get(HeaderField::VpsId);
    assert_ne!(id(&sent[0]), id(&sent[1]));
    for milliseconds in [-100, -60, -10, -3, 3, 10, 60, 100] {
        let muxer = mux(&items(FOUR_OBJECTS, 3), |item| {
            let offset = i64::from(item.content == Content::Vps) * milliseconds;
            item.pts.checked_add_signed(offset * MILLISECOND as i64)
        });
        // At -100 ms, each VPS is closer to the previous group than to its own. The first VPS could
        // then belong to a group from before the stream started, so the first groups may be
        // dropped.
        let written = written(&muxer);
        let least = if milliseconds == -100 { 4 } else { 6 };
        assert!(written.len() >= least, "{milliseconds} ms");
        assert!(sent.ends_with(&written), "{milliseconds} ms");
    }
}

#[test]
fn a_component_with_a_skew_of_less_than_half_a_frame_stays_in_its_groups() {
    for file in [FOUR_OBJECTS, POINT_CLOUD] {
        for milliseconds in [-15, -10, 10, 15] {
            let muxer = mux(&items(file, 3), |item| {
                let skew = i64::from(is_geometry(item)) * milliseconds;
                item.pts.checked_add_signed(skew * MILLISECOND as i64)
            });
            assert!(written(&muxer) == sent(file, 3), "{milliseconds} ms");
            assert_eq!(muxer.statistics.groups_damaged, 0, "{milliseconds} ms");
        }
    }
}

#[test]
fn a_frame_of_a_closed_group_is_discarded_and_counted() {
    let items = items(FOUR_OBJECTS, 4);
    let stale = items.iter().find(|item| item.content == Content::Atlas);
    let stale = stale.unwrap();
    let place = items.iter().position(|item| group_of(item) == 5).unwrap();
    let mut bench = Bench::new(&items);
    let (sender, lines) = std::sync::mpsc::channel();
    bench.muxer.logger = Logger::new(move |line| sender.send(line.to_string()).unwrap());
    for (index, item) in items.iter().enumerate() {
        if index == place {
            bench.add(stale, stale.pts, false);
        }
        bench.add(item, item.pts, false);
    }
    let muxer = bench.finish();
    assert!(written(&muxer) == sent(FOUR_OBJECTS, 4));
    assert_eq!(muxer.statistics.access_units_discarded, 1);
    assert!(lines.try_iter().any(|line| line.starts_with("Discarded")));
}

#[test]
fn a_group_that_lacks_its_last_geometry_picture_is_not_whole() {
    // The point cloud has two maps and B pictures. Without the group's last picture, every prefix
    // of the group either lacks a map or references a later frame.
    for (file, complete) in [(FOUR_OBJECTS, 3), (POINT_CLOUD, 0)] {
        let items = items(file, 1);
        let missing = items
            .iter()
            .rposition(|item| is_geometry(item) && group_of(item) == 0);
        // No packet is lost, as after a seek at the sender, so nothing is flagged.
        let mut bench = Bench::new(&items);
        for (index, item) in items.iter().enumerate() {
            if Some(index) != missing {
                bench.add(item, item.pts, false);
            }
        }
        let muxer = bench.finish();
        let expected = Statistics {
            frames_out: complete + 4,
            frames_dropped: 4 - complete,
            groups_whole: 1,
            groups_damaged: 1,
            access_units_discarded: 0,
        };
        assert_eq!(muxer.statistics, expected);
        assert!(written(&muxer).last() == sent(file, 1).last());
    }
}

#[test]
fn output_resumes_at_the_first_random_access_point_after_an_outage() {
    let items = items(FOUR_OBJECTS, 195);
    let sent = sent(FOUR_OBJECTS, 195);
    for groups in [1, 20, 380] {
        // The outage begins with group 3, and ends in the middle of a group.
        let outage = 3 * GROUP..(3 + groups as Nanos) * GROUP - GROUP / 2;
        let muxer = mux(&items, |item| {
            (!outage.contains(&item.dts)).then_some(item.pts)
        });
        let expected = [&sent[..3], &sent[3 + groups..]].concat();
        assert!(written(&muxer) == expected, "{groups} groups");
        assert!(muxer.output[3].discont && !muxer.output[4].discont);
    }
}

#[test]
fn a_jump_back_by_a_minute_loses_nothing() {
    let muxer = mux(&items(FOUR_OBJECTS, 10), |item| {
        Some(item.pts - Nanos::from(group_of(item) >= 6) * 60 * SECOND)
    });
    assert!(written(&muxer) == sent(FOUR_OBJECTS, 10));
}

#[test]
fn a_silent_input_is_waited_for_until_the_limit_and_no_longer() {
    let items = items(FOUR_OBJECTS, 1);
    let mut bench = Bench::new(&items);
    for item in &items {
        if !is_geometry(item) || group_of(item) == 0 {
            bench.add(item, item.pts, false);
        }
    }
    // The other inputs reached the end of the first group at time `GROUP`, which started the wait.
    bench.now = GROUP + WAIT - 1;
    assert_eq!(bench.run().timeout, Some(GROUP + WAIT));
    assert!(bench.muxer.output.is_empty());
    bench.now += 1;
    bench.run();
    assert!(written(&bench.muxer) == sent(FOUR_OBJECTS, 1)[..1]);
}
