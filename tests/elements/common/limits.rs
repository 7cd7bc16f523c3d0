// SPDX-License-Identifier: MPL-2.0

//! Tests with input that could exhaust memory or CPU time. The expensive cases run in a child
//! process with resource limits.

use std::process::Command;

use gstrtppro::sdp::Session;

use crate::roi::wire::four_regions;
use rtppro_test_support::data::Scratch;
use rtppro_test_support::*;

const CHILD: &str = "RTPPRO_TEST_CHILD";

/// Runs the calling test again in a child process, after the shell commands `shell_start` and with
/// the variables `environment`. Returns the child's output in the parent, and `None` in the child.
pub fn rerun(shell_start: &str, environment: &[(&str, &str)]) -> Option<String> {
    std::env::var_os(CHILD).is_none().then(|| {
        let script = format!("{shell_start} exec timeout 300 \"$0\" --exact \"$1\" --nocapture");
        let mut command = Command::new("sh");
        command
            .args(["-c", &script])
            .arg(std::env::current_exe().unwrap())
            .arg(std::thread::current().name().unwrap());
        let output = command
            .env(CHILD, "1")
            .envs(environment.iter().copied())
            .output()
            .unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(
            output.status.success() && text.contains("1 passed"),
            "{text}"
        );
        text
    })
}

/// Reruns the calling test in a child process that is limited to 1 GiB of address space. Returns
/// `true` in the child, and `false` in the parent once the child has passed.
pub fn is_confined() -> bool {
    rerun("ulimit -v 1048576;", &[("MALLOC_ARENA_MAX", "1")]).is_none()
}

/// Sends the payload `first`, then up to 2 GiB of payloads from `next` with the same RTP timestamp,
/// and then a valid stream. Asserts that the depayloader `name` posts a warning that contains
/// `words` and outputs the valid stream.
fn assert_recovers(name: &str, first: Vec<u8>, next: impl Fn(usize) -> Vec<u8>, words: &str) {
    let (payloader, data) = crate::common::payloaders::all_formats()
        .into_iter()
        .find(|(payloader, _)| payloader.replace("pay", "depay") == name)
        .unwrap();
    let mut rig = ElementHarness::new(name, "");
    let endless = std::iter::once(first).chain((1..35_000).map(next));
    let packets = endless.zip(0..).map(|(payload, seq)| {
        Packet {
            seq,
            payload,
            ..Packet::new(999, false, "")
        }
        .buffer()
    });
    assert_eq!(rig.push(packets).len(), 0);
    let sound = pay(
        &format!("{payloader} ssrc=0 seqnum-offset=35000"),
        &frames(&data),
    );
    assert_eq!(
        joined(&rig.depay(&sound)),
        joined(&depay(name, &sound)),
        "{name}"
    );
    assert_message_contains(&rig.messages().warnings, &[words]);
    assert!(rig.messages().warnings.len() < 4);
}

fn filled(start: &str) -> Vec<u8> {
    [hex(start), vec![0; 62_000]].concat()
}

#[test]
fn an_endless_fragment_is_refused() {
    if is_confined() {
        assert_recovers(
            "rtpv3cdepay",
            filled("7201 81"),
            |_| filled("7201 01"),
            "max-unit-size",
        );
        assert_recovers(
            "rtpbmeshdepay",
            filled("0201"),
            |_| filled("0201"),
            "max-unit-size",
        );
        assert_recovers(
            "rtpvdmcddepay",
            hex("0201"),
            |_| hex("5E01 0002 0201 0002 0201"),
            "65536 NAL units",
        );
        assert_recovers(
            "rtpapvdepay",
            filled("28FFFF 0FFFFFF0 61507631"),
            |count| filled(&format!("22{:04X}", 0xffff - count)),
            "max-unit-size",
        );
        assert_recovers(
            "rtpvc2hqdepay",
            filled("0000 80 20 0000F230"),
            |_| filled("0000 00 20 0000F230"),
            "max-unit-size",
        );
    }
}

#[test]
fn a_length_of_4_gib_allocates_nothing() {
    if !is_confined() {
        return;
    }
    assert_recovers(
        "rtpapvdepay",
        filled("18FFFF FFFFFFFF 61507631"),
        |_| hex("100001 00"),
        "max-unit-size",
    );
    let scratch = Scratch::new();
    let apv = sample("hdr.apv");
    let vc2 = sample("progressive.vc2");
    for (parser, start, rest) in [
        ("apvparse", "FFFFFFFF 61507631", &apv),
        ("vc2parse", "42424344 20 FFFFFFFF 00000000", &vc2),
    ] {
        let done = run(&format!(
            "filesrc location={} ! {parser}",
            scratch.write("in", [&hex(start), &rest[..]].concat())
        ))
        .succeed();
        assert!(joined(&done.out()) == *rest);
        assert_message_contains(&done.messages.warnings, &["limit of 268435456"]);
    }
    let vps = apv::sized(&packet::split(&sample("mesh.v3c")[1..], 2)[0]);
    let file = scratch.write(
        "in",
        [&[3 << 5], &vps[..], &hex("FFFFFFFF 08000000")].concat(),
    );
    assert_message_contains(
        &TestPipeline::start(&format!("filesrc location={file} ! v3cdemux name=every"))
            .finish()
            .messages
            .warnings,
        &["limit of 268435456"],
    );
}

#[test]
fn repeated_false_picture_starts_do_not_cause_quadratic_scanning() {
    if !is_confined() {
        return;
    }
    let mut start = vc2::unit(
        0xe8,
        &[vec![0; 4], vc2::parameters_of(1024, 2048, 0)].concat(),
    );
    start[5..9].fill(0);
    let sound = sample("progressive.vc2");
    let file = [
        vc2::unit(0, &hex(vc2::HEADER_2)),
        start.repeat(300_000),
        sound.clone(),
    ]
    .concat();
    let scratch = Scratch::new();
    for source in ["", "! queue"] {
        let done = run(&format!(
            "filesrc location={} {source} ! vc2parse",
            scratch.write("in", &file)
        ))
        .succeed();
        assert_message_contains(
            &done.messages.warnings,
            &["scanned while resynchronising", "limit"],
        );
        // The parser resynchronises in larger steps after it reaches the scan limit, so it may skip
        // the start of the first valid picture.
        assert!(
            vc2::read(&joined(&done.out()))
                .pictures
                .ends_with(&vc2::read(&sound).pictures[1..])
        );
    }
}

#[test]
fn repeated_false_access_unit_starts_do_not_cause_quadratic_scanning() {
    if !is_confined() {
        return;
    }
    // Each false start has a filler PBU that skips to the same frame of many tiles. The access unit
    // is invalid only because it has one extra byte at the end.
    let shared = [
        apv::sized(&apv::frame(1, &[30; 60_000], &mut Random(1))),
        vec![0],
    ]
    .concat();
    let starts = (0..400_000).rev().flat_map(|left| {
        hex(&format!(
            "{:08X} 61507631 {:08X} 43000000",
            16 * left + 12 + shared.len(),
            16 * left + 4
        ))
    });
    let sound = apv::stream(4, &[3000]);
    let file = [starts.collect(), shared.clone(), sound.concat()].concat();
    let scratch = Scratch::new();
    for source in ["", "! queue"] {
        let done = run(&format!(
            "filesrc location={} {source} ! apvparse",
            scratch.write("in", &file)
        ))
        .succeed();
        assert!(each_bytes(&done.out()) == sound);
        assert_message_contains(
            &done.messages.warnings,
            &["scanned while resynchronising", "limit"],
        );
    }
}

#[test]
fn concealment_does_not_turn_a_few_packets_into_gigabytes() {
    if !is_confined() {
        return;
    }
    for (columns, prefix, words) in [
        (1024, 65535, "bytes synthesised"),
        (65536, 0, "number of slices"),
    ] {
        let parameters = vc2::parameters_of(columns, 2048, prefix);
        let picture = |number: u32| Packet {
            payload: [
                hex(&format!(
                    "000000EC {number:08X} {prefix:04X} 0001 {:04X} 0000",
                    parameters.len()
                )),
                parameters.clone(),
            ]
            .concat(),
            ..Packet::new(number, false, "")
        };
        let packets = std::iter::once(Packet::new(
            0,
            false,
            &format!("00000000 {}", vc2::HEADER_2),
        ))
        .chain((0..2000).map(picture));
        let mut rig = ElementHarness::new("rtpvc2hqdepay on-loss=conceal", "");
        assert_eq!(rig.depay(&numbered(packets)).len(), 0);
        assert_message_contains(&rig.messages().warnings, &[words]);
    }
    // The header announces a frame of 65536 tiles of 256x256 macroblocks, but no tile data follows.
    let start = "180005 0FFFFFF0 61507631 0FFFFFE0 01000100 211E40 100000 100000 22 00 00 00 00 04 00 00 40 00 00";
    let mut rig = ElementHarness::new("rtpapvdepay on-loss=conceal", "");
    assert_eq!(
        rig.depay(&numbered(
            (0..200).map(|timestamp| Packet::new(timestamp, false, start))
        ))
        .len(),
        0
    );
    assert_message_contains(&rig.messages().warnings, &["bytes synthesised"]);
}

#[test]
fn the_number_of_receivers_is_bounded_and_known_receivers_are_still_served() {
    if !is_confined() {
        return;
    }
    let mut rig = ElementHarness::new(
        &format!("rtpv3cpay id-pres=1 regions=\"{}\"", four_regions()),
        "",
    );
    let ask = |rig: &mut ElementHarness, receiver: u32, request: &str| {
        let mut event = gstrtppro::events::request(&request.parse().unwrap());
        event.make_mut().structure_mut().set("receiver", receiver);
        rig.harness.push_upstream_event(event);
    };
    for receiver in 0..200_000 {
        ask(&mut rig, receiver, "regions=1");
    }
    ask(&mut rig, 0, "regions=3");
    assert_eq!(
        (rig.stat("requests-accepted"), rig.stat("requests-ignored")),
        (257, 200_000 - 256)
    );
    let packets = rig.pay(&nal::component("four-tiles.v3c", "atlas_0")[..1]);
    assert_eq!(
        packets
            .iter()
            .filter(|packet| nal::kind(&packet.payload) < 36)
            .map(|packet| packet.payload[3])
            .collect::<Vec<_>>(),
        [1, 3]
    );
}

#[test]
fn a_flood_of_bad_packets_is_counted_and_does_not_flood_the_bus() {
    let random = &mut Random(11);
    for name in [
        "rtpapvdepay on-loss=conceal",
        "rtpvc2hqdepay on-loss=conceal",
        "rtpv3cdepay",
        "rtpbmeshdepay",
        "rtpvdmcddepay",
        "rtpv3cvpsdepay",
    ] {
        let mut rig = ElementHarness::new(name, "");
        rig.depay(&numbered((0..5000).map(|index| Packet {
            payload: random.bytes(index % 40),
            ..Packet::new(index as u32 / 3, index % 5 == 0, "")
        })));
        assert!(
            rig.stat("packets-malformed") > 1000
                && (1..16).contains(&rig.messages().warnings.len()),
            "{name}"
        );
    }
}

#[test]
fn non_rtp_packets_are_counted_and_cause_one_warning() {
    for (payloader, data) in crate::common::payloaders::all_formats() {
        let name = payloader.replace("pay", "depay");
        let sound = pay(payloader, &frames(&data));
        let mut rig = ElementHarness::new(&name, "");
        rig.push((0..1000).map(|_| gst::Buffer::from_slice([0; 20])));
        assert_eq!(joined(&rig.depay(&sound)), joined(&depay(&name, &sound)));
        assert_eq!(
            (rig.stat("packets-malformed"), rig.messages().warnings.len()),
            (1000, 1),
            "{name}"
        );
        assert_message_contains(&rig.messages().warnings, &["RTP header"]);
    }
}

#[test]
fn a_parameter_set_that_is_cut_short_is_dropped() {
    let set = &session::groups(&sample("growing-atlas.v3c"))[0][&0][0];
    let packets = [&set[..20], set].map(|payload| Packet {
        payload: payload.to_vec(),
        ..Packet::new(0, true, "")
    });
    let mut rig = ElementHarness::new("rtpv3cvpsdepay", "");
    assert_eq!(each_bytes(&rig.depay(&numbered(packets))), [&set[..]]);
    assert_eq!(rig.stat("packets-malformed"), 1);
}

#[test]
fn sdp_and_region_table_errors_name_the_exceeded_limit() {
    init();
    let line = "m=application 9 RTP/AVP 96\n";
    let regions: String = (0..4097)
        .map(|id| format!("[region_id={id},size_x=1,size_y=1,size_z=1]"))
        .collect();
    for (text, words) in [
        (line.repeat(257), "256 streams"),
        ("\n".repeat((1 << 20) + 1), "1048576 bytes"),
        (format!("{line}a=3d-regions:96 {regions}"), "4096 regions"),
    ] {
        assert_message_contains(
            &[Session::parse(text.as_bytes()).unwrap_err().to_string()],
            &["limit", words],
        );
    }
}

pub fn resident_kib() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap()
        .trim()
        .trim_end_matches(" kB")
        .parse()
        .unwrap()
}

#[test]
fn a_long_session_takes_no_more_memory_than_its_first_seconds() {
    if rerun("", &[("MALLOC_ARENA_MAX", "1")]).is_some() {
        return;
    }
    // 400 repetitions of the sample are 23 MB.
    let mut link = session::Link::new(&session::looped("mesh.v3c", 400), "framerate=250/1");
    let location = link.scratch.path("out.v3c");
    link.sdp();
    let receiver = TestPipeline::new(&format!(
        "rtpv3csrc name=src sdp-location={} ! filesink buffer-mode=unbuffered location={location}",
        link.scratch.path("s.sdp")
    ));
    let mut receiver = session::listening(receiver);
    link.play();
    let written =
        || std::fs::metadata(&location).unwrap().len() as usize / sample("mesh.v3c").len();
    // After 100 repetitions the sender's retransmission history is full, so memory use should be
    // steady.
    receiver.wait_until(|_| written() >= 100);
    let early = resident_kib();
    let mut most = 0;
    receiver.wait_until(|receiver| {
        most = most.max(resident_kib());
        receiver.messages.eos
    });
    assert!(
        written() >= 390 && most < early + 6000,
        "{early} KiB, then {most}"
    );
}

#[test]
fn nothing_leaks() {
    let Some(log) = rerun(
        "",
        &[("GST_TRACERS", "leaks"), ("GST_DEBUG", "GST_TRACER:7")],
    ) else {
        crate::common::life_cycle::run_every_element();
        // Leak one object on purpose, to prove that the leak tracer works.
        std::mem::forget(gst::Caps::new_empty_simple("leaked/on-purpose"));
        std::thread::sleep(std::time::Duration::from_secs(1));
        let tracer = gst::active_tracers().into_iter().next().unwrap();
        return tracer.emit_by_name::<()>("log-live-objects", &[]);
    };
    let alive: Vec<_> = log
        .lines()
        .filter(|line| line.contains("object-alive,"))
        .collect();
    // Ignore the deliberate leak, and objects that live until GStreamer is deinitialised, such as
    // the registry's contents and the system clock.
    let lasting = [
        "Factory,",
        "GstPlugin,",
        "GstSystemClock,",
        "=(string)application/x-v3c, ref-count=(uint)1",
        "=(string)video/x-apv, ref-count=(uint)1",
        "on-purpose",
        "new format",
    ];
    let leaks: Vec<_> = alive
        .iter()
        .filter(|line| !lasting.iter().any(|mark| line.contains(mark)))
        .collect();
    assert!(
        alive.iter().any(|line| line.contains("on-purpose")) && leaks.is_empty(),
        "{leaks:#?}"
    );
}

#[test]
fn memory_use_is_bounded_while_the_consumer_of_the_link_is_stalled() {
    if rerun("", &[("MALLOC_ARENA_MAX", "1")]).is_some() {
        return;
    }
    let scratch = Scratch::new();
    let port = free_port();
    let frame = scratch.write("in.apv", apv::stream(1, &[100_000]).concat());
    let mut receiver = TestPipeline::start(&format!(
        "rtpprosrc name=src sdp-location={} ! identity name=stall ! fakesink async=false",
        scratch.write("s.sdp", link::sdp("APV", &[port]))
    ));
    let pad = receiver.element("stall").static_pad("sink").unwrap();
    let blocking = gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER;
    pad.add_probe(blocking, |_, _| gst::PadProbeReturn::Ok);
    let _sender = TestPipeline::start(&format!(
        "multifilesrc location={frame} loop=true ! apvparse framerate=100/1 \
         ! rtpprosink port={port} circuit-breaker=off"
    ));
    // `rtpprosrc` queues up to half a second of frames, which is 5 MB here.
    let mut resident_after = |bytes: u64| {
        receiver.wait_until(|this| session::stat(&this.element("src"), "bytes") >= bytes);
        resident_kib()
    };
    let before = resident_after(10_000_000);
    let after = resident_after(50_000_000);
    assert!(after < before + 15_000, "{before} KiB, then {after} KiB");
}
