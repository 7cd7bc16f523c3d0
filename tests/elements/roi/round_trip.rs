// SPDX-License-Identifier: MPL-2.0

//! End-to-end tests of region-of-interest requests and answers, over loopback UDP with real RTCP.

use gstrtppro::events::{RegionsChanged, RegionsSent};

use crate::roi::wire::four_regions;
use rtppro_test_support::session::*;
use rtppro_test_support::*;

/// The V3C unit type of atlas data.
const ATLAS: u32 = 1;
/// The V3C unit type of basemesh data.
const BASEMESH: u32 = 7;

/// A running `rtpv3csink` and `rtpv3csrc` pair with a region table, and the groups of the source
/// stream for comparison.
struct RoiSession {
    link: Link,
    receiver: TestPipeline,
    source: Vec<Group>,
}

/// Returns the NAL units of the components of `group` that have the V3C unit type `kind`.
fn of_type(group: &Group, kind: u32) -> Vec<&Vec<u8>> {
    group
        .iter()
        .filter(|(header, _)| *header >> 27 == kind)
        .flat_map(|(_, units)| units)
        // A tile without patches is a placeholder for a tile that the sender omitted.
        .filter(|unit| !is_empty_tile(unit))
        .collect()
}

fn is_empty_tile(unit: &[u8]) -> bool {
    nal::kind(unit) < 30 && unit.len() < 9 && unit.ends_with(&[0x1f])
}

impl RoiSession {
    fn new(
        name: &str,
        regions: &str,
        settings: &str,
        prepare: impl FnOnce(&Link, &TestPipeline),
    ) -> Self {
        let mut link = Link::new(
            &looped(name, 400),
            &format!("regions=\"{regions}\" {settings}"),
        );
        let receiver = link.receiver("latency=50");
        prepare(&link, &receiver);
        let receiver = listening(receiver);
        link.play();
        Self {
            link,
            receiver,
            source: sent_groups(&sample(name)),
        }
    }

    fn ask(&self, request: &str) {
        self.receiver.element("src").set_property("roi", request);
    }

    #[track_caller]
    fn wait_for_answer(&mut self, ids: &[u16]) {
        self.receiver.wait_until(|receiver| {
            receiver
                .messages
                .elements
                .iter()
                .rev()
                .find_map(|fields| RegionsSent::parse(fields))
                .is_some_and(|sent| sent.ids == ids)
        });
    }

    /// Waits for and returns a complete group that was sent after this call.
    fn next_group(&mut self) -> Group {
        let count = |receiver: &TestPipeline| {
            if receiver.out().is_empty() {
                0
            } else {
                groups(&joined(&receiver.out())).len()
            }
        };
        let index = count(&self.receiver) + 12;
        self.receiver
            .wait_until(|receiver| count(receiver) > index + 1);
        groups(&joined(&self.receiver.out())).remove(index)
    }

    /// Looks up `unit` in the source stream, and returns its index among the `count` coded units
    /// (tiles or submeshes) of its frame.
    fn index_in_frame(&self, unit: &Vec<u8>, kind: u32, count: usize) -> Option<usize> {
        let coded = |group| {
            of_type(group, kind)
                .into_iter()
                .filter(|unit| nal::kind(unit) < 30)
        };
        self.source
            .iter()
            .flat_map(coded)
            .position(|known| known == unit)
            .map(|place| place % count)
    }

    /// Sends `request`, and waits until the sender answers with `regions`. Asserts that each frame
    /// then has exactly the coded units at the indices `places`, and that all other units are
    /// unchanged.
    #[track_caller]
    fn assert_request_selects(
        &mut self,
        request: &str,
        regions: &[u16],
        (kind, count): (u32, usize),
        places: &[usize],
    ) {
        self.ask(request);
        self.wait_for_answer(regions);
        let group = self.next_group();
        let found: Vec<_> = of_type(&group, kind)
            .into_iter()
            .filter_map(|unit| self.index_in_frame(unit, kind, count))
            .collect();
        assert_eq!(
            found,
            places.repeat(if kind == BASEMESH { 4 } else { 3 }),
            "{request}"
        );
        let others = |group: &Group| {
            group
                .values()
                .flatten()
                .filter(|unit| {
                    self.index_in_frame(unit, kind, count).is_none() && !is_empty_tile(unit)
                })
                .cloned()
                .collect::<Vec<_>>()
        };
        assert!(
            self.source
                .iter()
                .any(|sent| others(sent) == others(&group)),
            "{request}"
        );
    }

    /// Asserts that each tile or submesh starts with a random access unit in every received group,
    /// so that no unit depends on one that was not sent.
    fn assert_decodable(&self, kind: u32, count: usize) {
        for (index, group) in groups(&joined(&self.receiver.out())).iter().enumerate() {
            for place in 0..count {
                let first = of_type(group, kind)
                    .into_iter()
                    .find(|unit| self.index_in_frame(unit, kind, count) == Some(place));
                assert!(
                    first.is_none_or(|unit| (16..30).contains(&nal::kind(unit))),
                    "group {index}"
                );
            }
        }
    }
}

#[test]
fn each_kind_of_request_selects_its_tiles() {
    for settings in ["", "bundle=true"] {
        let mut running = RoiSession::new("four-tiles.v3c", &four_regions(), settings, |_, _| {});
        running.assert_request_selects("regions=0,2", &[0, 2], (ATLAS, 4), &[0, 2]);
        running.assert_request_selects("box=10,100,10,5,100,5", &[1, 2, 3], (ATLAS, 4), &[1, 2, 3]);
        // The viewport is 50 mm wide and centred on y = 64 mm, the border between tiles 0 and 1.
        running.assert_request_selects(
            "viewport=orthographic,-1,0.064,0.5,0,0,0,0.05,1,0.1,10",
            &[0, 1],
            (ATLAS, 4),
            &[0, 1],
        );
        running.assert_request_selects("all", &[0, 1, 2, 3], (ATLAS, 4), &[0, 1, 2, 3]);
        running.assert_decodable(ATLAS, 4);
        assert!(
            running
                .receiver
                .track("out")
                .events
                .iter()
                .any(|event| event.has_name("GstRoiRegionsSent"))
        );
    }
}

#[test]
fn each_kind_of_request_selects_its_submeshes() {
    let regions = [(0, 82), (1, 66), (2, 84)].map(|(id, submesh)| {
        format!(
            "[region_id={id},position_y={},size_x=100,size_y=100,size_z=100,submeshes={submesh}]",
            100 * id
        )
    });
    let mut running = RoiSession::new("mesh.v3c", &regions.concat(), "", |_, _| {});
    running.assert_request_selects("regions=1", &[1], (BASEMESH, 3), &[1]);
    running.assert_request_selects("box=0,150,0,9,99,9", &[1, 2], (BASEMESH, 3), &[1, 2]);
    running.assert_request_selects(
        "viewport=perspective,-0.1,0.05,0.05,0,0,0,0.2,1,0.01,10",
        &[0],
        (BASEMESH, 3),
        &[0],
    );
    running.assert_decodable(BASEMESH, 3);
}

#[test]
fn an_unwanted_atlas_sends_no_video() {
    let regions = "[region_id=0,size_x=9,size_y=9,size_z=9,atlas=0][region_id=1,position_x=9,size_x=9,size_y=9,size_z=9,atlas=1]";
    let mut running = RoiSession::new("immersive.v3c", regions, "framerate=100/1", |_, _| {});
    let sequence_numbers = |running: &RoiSession| -> Vec<u32> {
        let sink = running
            .link
            .sender
            .element("sink")
            .downcast::<gst::Bin>()
            .unwrap();
        (0..4)
            .map(|index| {
                sink.by_name(&format!("pay_video_{index}"))
                    .unwrap()
                    .property("seqnum")
            })
            .collect()
    };
    let video = |group: &Group| {
        group
            .keys()
            .copied()
            .filter(|header| (3..5).contains(&(header >> 27)))
            .collect::<Vec<_>>()
    };
    for (wanted, moving, headers) in [
        (0, [true, false, true, false], [0x1800_0000, 0x2000_0000]),
        (1, [false, true, false, true], [0x1802_0000, 0x2002_0000]),
    ] {
        running.ask(&format!("regions={wanted}"));
        running.wait_for_answer(&[wanted]);
        let before = sequence_numbers(&running);
        let group = running.next_group();
        assert_eq!(video(&group), headers);
        let atlases = group
            .keys()
            .filter(|&header| header >> 27 == ATLAS)
            .map(|header| (header >> 17 & 63) as u16);
        assert_eq!(Vec::from_iter(atlases), [wanted]);
        let vps = rtppro_bitstream::v3c::Vps::parse(&group[&0][0]).unwrap();
        assert_eq!(Vec::from_iter(vps.atlas_ids()), [wanted as u8]);
        // The sample has two random access periods per VPS. In the output each period has its own
        // VPS, so a group holds one atlas frame.
        assert_eq!(
            of_type(&group, ATLAS)
                .iter()
                .filter(|unit| nal::kind(unit) < 30)
                .count(),
            1
        );
        assert_eq!(
            sequence_numbers(&running)
                .iter()
                .zip(before)
                .map(|(now, before)| *now != before)
                .collect::<Vec<_>>(),
            moving
        );
    }
    for group in groups(&joined(&running.receiver.out())) {
        assert!(video(&group).iter().all(|header| {
            group[header]
                .iter()
                .map(|unit| nal::kind(unit))
                .find(|&kind| kind < 32)
                .is_some_and(|kind| kind >= 16)
        }));
    }
}

#[test]
fn requests_are_answered_under_packet_loss() {
    let mut running = RoiSession::new("four-tiles.v3c", &four_regions(), "", |link, receiver| {
        lose(&link.sender.element("sink"), 20, is_rtcp);
        lose(&receiver.element("src"), 20, is_rtcp);
        lose(&receiver.element("src"), 5, |packet| !is_rtcp(packet));
    });
    for turn in 0..16 {
        let ids = [turn % 2, 2 + turn / 2 % 2];
        running.ask(&format!("regions={},{}", ids[0], ids[1]));
        running.wait_for_answer(&ids);
    }
}

fn requests_sent(running: &RoiSession) -> u64 {
    children(&running.receiver.element("src"), "rtproifeedback")[0]
        .property::<gst::Structure>("stats")
        .get("requests-sent")
        .unwrap()
}

#[test]
fn a_request_is_repeated_until_it_is_answered() {
    let mut running = RoiSession::new("four-tiles.v3c", &four_regions(), "", |_, _| {});
    running.ask("regions=1");
    running.wait_for_answer(&[1]);
    let answered = requests_sent(&running);
    running.next_group();
    assert_eq!(requests_sent(&running), answered);

    // Region 77 does not exist, so the sender ignores the request and the receiver keeps repeating
    // it.
    running.ask("regions=77");
    let source = running.receiver.element("src");
    let count = move || {
        children(&source, "rtproifeedback")[0]
            .property::<gst::Structure>("stats")
            .get::<u64>("requests-sent")
            .unwrap()
    };
    running.receiver.wait_until(|_| count() >= answered + 3);
}

#[test]
fn a_request_survives_an_outage_of_the_rtcp_return_path() {
    let is_cut = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(true));
    let order = std::sync::atomic::Ordering::Relaxed;
    let cut = is_cut.clone();
    let mut running = RoiSession::new(
        "four-tiles.v3c",
        &four_regions(),
        "circuit-breaker=off framerate=25/1",
        |link, _| {
            on_sockets(&link.sender.element("sink"), move |_| !cut.load(order));
        },
    );
    running.ask("regions=1");
    let source = running.receiver.element("src");
    running
        .receiver
        .wait_until(|_| stat(&children(&source, "rtproifeedback")[0], "requests-sent") > 13);
    is_cut.store(false, order);
    running.wait_for_answer(&[1]);
    // The sender drops the request of a receiver that has been silent for five report intervals.
    is_cut.store(true, order);
    running.wait_for_answer(&[0, 1, 2, 3]);
    is_cut.store(false, order);
    running.wait_for_answer(&[1]);
}

#[test]
fn rapid_viewport_requests_stay_within_the_rtcp_bandwidth_and_the_newest_wins() {
    let mut running = RoiSession::new("four-tiles.v3c", &four_regions(), "", |_, _| {});
    running.wait_for_answer(&[0, 1, 2, 3]);
    let feedback_socket = children(&running.receiver.element("src"), "multiudpsink")
        .into_iter()
        .min_by_key(|sink| sink.static_pad("sink").unwrap().peer().unwrap().name())
        .unwrap();
    let before = feedback_socket.property::<u64>("bytes-to-serve");
    let started = std::time::Instant::now();
    for step in 0..270 {
        running.ask(&format!(
            "viewport=orthographic,-1,{},0.5,0,0,0,0.01,1,0.1,10",
            f64::from(step) / 1200.0
        ));
        std::thread::sleep(std::time::Duration::from_micros(11_111));
    }
    // The RTCP bandwidth is 112 kbit/s, because the SDP has b=RS:16000 and b=RR:96000.
    let bits = 8 * (feedback_socket.property::<u64>("bytes-to-serve") - before);
    assert!(
        requests_sent(&running) > 10 && (bits as f64) < 112_000.0 * started.elapsed().as_secs_f64(),
        "{bits}"
    );
    running.wait_for_answer(&[3]);
}

#[test]
fn a_changed_table_reaches_the_receiver() {
    let mut running = RoiSession::new("four-tiles.v3c", &four_regions(), "", |_, _| {});
    running.ask("box=0,0,0,9,9,9");
    running.wait_for_answer(&[0]);
    running.link.sender.element("sink").set_property("regions", "[region_id=8,size_x=9,size_y=9,size_z=9,tiles=2+3][region_id=9,position_x=9,size_x=9,size_y=9,size_z=9,tiles=0+1]");
    running.wait_for_answer(&[8]);
    let table = running
        .receiver
        .messages
        .elements
        .iter()
        .rev()
        .find_map(|fields| RegionsChanged::parse(fields))
        .unwrap()
        .regions;
    assert_eq!(
        table
            .iter()
            .map(|region| (region.id, region.tiles.clone()))
            .collect::<Vec<_>>(),
        [(8, vec![2, 3]), (9, vec![0, 1])]
    );
}

#[test]
fn a_region_that_is_added_reaches_a_receiver_that_wants_all() {
    let three = four_regions().rsplit_once('[').unwrap().0.to_owned();
    let mut running = RoiSession::new("four-tiles.v3c", &three, "", |_, _| {});
    running.ask("regions=1");
    running.wait_for_answer(&[1]);
    running.ask("all");
    running.wait_for_answer(&[0, 1, 2]);
    running
        .link
        .sender
        .element("sink")
        .set_property("regions", four_regions());
    running.wait_for_answer(&[0, 1, 2, 3]);
}

#[test]
fn a_receiver_that_stops_says_bye_and_is_forgotten() {
    for (settings, with_eos) in [("", true), ("bundle=true", false)] {
        let mut running = RoiSession::new("four-tiles.v3c", &four_regions(), settings, |_, _| {});
        running.ask("regions=1");
        running.wait_for_answer(&[1]);
        let rtpbin = running
            .link
            .sender
            .element("sink")
            .property::<gst::Element>("rtpbin");
        let (said, heard) = std::sync::mpsc::channel();
        rtpbin.connect("on-bye-ssrc", false, move |_| {
            said.send(()).ok();
            None
        });
        if with_eos {
            running.receiver.pipeline.send_event(gst::event::Eos::new());
        } else {
            running
                .receiver
                .pipeline
                .set_state(gst::State::Null)
                .unwrap();
        }
        heard
            .recv_timeout(std::time::Duration::from_secs(20))
            .unwrap();
        running.link.sender.wait_until(|sender| {
            let sent: Vec<_> = sender
                .messages
                .elements
                .iter()
                .filter_map(|fields| RegionsSent::parse(fields))
                .map(|sent| sent.ids.len())
                .collect();
            sent.contains(&1) && sent.last() == Some(&4)
        });
    }
}

#[test]
fn continuous_viewport_requests_do_not_starve_receiver_reports() {
    let mut running = RoiSession::new(
        "four-tiles.v3c",
        &four_regions(),
        "bundle=true framerate=30/1",
        |_, _| {},
    );
    running.wait_for_answer(&[0, 1, 2, 3]);
    // Send requests for more than 15 seconds. The circuit breaker would stop the stream if no
    // receiver report arrived in that time.
    for step in 0..1600 {
        running.ask(&format!(
            "viewport=orthographic,-1,{},0.5,0,0,0,0.01,1,0.1,10",
            f64::from(step % 250) / 1000.0
        ));
        std::thread::sleep(std::time::Duration::from_millis(11));
    }
    running.link.sender.wait_until(|_| true);
    assert_eq!(running.link.sender.messages.errors, [""; 0]);
}

#[test]
fn a_first_region_table_set_after_the_sdp_is_written_causes_a_warning() {
    let mut link = Link::new(&sample("four-tiles.v3c"), "");
    assert!(!link.sdp().contains("a=3d-regions"));
    link.sender
        .element("sink")
        .set_property("regions", four_regions());
    link.sender
        .wait_until(|sender| !sender.messages.warnings.is_empty());
    assert_message_contains(
        &link.sender.messages.warnings,
        &["cannot ask", "before the start"],
    );
}
