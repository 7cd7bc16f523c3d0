// SPDX-License-Identifier: MPL-2.0

//! Round trips of whole V3C bitstreams from `rtpv3csink` to `rtpv3csrc` over loopback UDP.

use std::net::UdpSocket;

use crate::v3c::demux::{SAMPLES, with_h264};
use rtppro_test_support::session::*;
use rtppro_test_support::*;

#[track_caller]
fn assert_round_trip(file: &[u8], sink: &str, src: &str, label: &str) {
    let mut link = Link::new(file, sink);
    let receiver = link.receiver(src);
    let receiver = link.run(receiver);
    let received = groups(&joined(&receiver.out()));
    let shape = |groups: &[Group]| {
        groups
            .iter()
            .map(|group| {
                group
                    .iter()
                    .map(|(header, units)| (*header, units.len()))
                    .collect()
            })
            .collect::<Vec<Vec<_>>>()
    };
    assert_eq!(
        shape(&received),
        shape(&sent_groups(file)),
        "{label} {sink} {:?}",
        receiver.messages
    );
    assert!(received == sent_groups(file), "{label} {sink}");
    assert_eq!(
        [
            &link.sender.messages.warnings[..],
            &receiver.messages.warnings
        ]
        .concat(),
        [""; 0],
        "{label} {sink}"
    );
}

fn assert_all_round_trip(files: &[String]) {
    std::thread::scope(|scope| {
        for settings in ["", "bundle=true mtu=500", "spec=draft-00 mtu=300"] {
            scope.spawn(move || {
                for file in files {
                    assert_round_trip(&std::fs::read(file).unwrap(), settings, "", file);
                }
            });
        }
    });
}

#[test]
fn the_samples_round_trip() {
    assert_all_round_trip(&SAMPLES.map(path_of));
}

#[test]
fn the_corpus_round_trips() {
    assert_all_round_trip(&corpus_files("v3c", "v3c", 16));
}

#[test]
fn the_reference_encoders_meshes_round_trip() {
    assert_all_round_trip(&corpus_files("vdmc", "v3c", 11));
}

#[test]
fn leading_pictures_long_sei_and_h264_round_trip() {
    assert_all_round_trip(
        &["leading-pictures.v3c", "long-sei.v3c", "h264-video.v3c"].map(data::case_path),
    );
}

#[test]
fn h264_video_round_trips() {
    let Some(ffmpeg) = tools::Ffmpeg::for_vc2() else {
        return;
    };
    assert_round_trip(&with_h264(&ffmpeg), "", "", "H.264");
}

#[test]
fn multicast_and_ipv6_work() {
    let file = sample("point-cloud.v3c");
    assert_round_trip(
        &file,
        "host=239.255.77.1 multicast-iface=lo ttl-mc=0",
        "multicast-iface=lo",
        "multicast",
    );
    assert_round_trip(&file, "host=localhost bundle=true", "", "a name");
    if UdpSocket::bind("[::1]:0").is_ok() {
        assert_round_trip(&file, "host=::1", "", "IPv6");
    } else {
        data::missing::<()>("IPv6 on loopback");
    }
}

#[test]
fn without_the_vps_stream_each_group_starts_with_the_vps_from_the_sdp() {
    let file = sample("point-cloud.v3c");
    let mut link = Link::new(&file, "vps-stream=false");
    assert!(!link.sdp().contains("x-v3c-vps"));
    let receiver = link.receiver("");
    let received = groups(&joined(&link.run(receiver).out()));
    let units = |group: &Group| group.values().skip(1).cloned().collect::<Vec<_>>();
    assert!(
        received
            .iter()
            .map(units)
            .eq(groups(&file).iter().map(units))
    );
    assert!(
        received
            .iter()
            .all(|group| group[&0] == groups(&file)[0][&0] && group.contains_key(&0x0800_0000))
    );
    assert_eq!(link.sender.messages.warnings, [""; 0]);

    let mut link = Link::new(&sample("growing-atlas.v3c"), "vps-stream=false");
    link.play();
    link.sender.wait_until(|sender| sender.messages.eos);
    assert_message_contains(
        &link.sender.messages.warnings,
        &["parameter set has changed"],
    );
}

#[test]
fn the_sdp_follows_the_drafts() {
    let vps = hex("0101010000FFFF1E00000000008080404 4E02007009CA02002080390");
    let line = |link: &Link, index: u16, kind: &str, name: &str| {
        format!(
            "m={kind} {} RTP/AVPF {1} {2}\r\nb=RS:16000\r\nb=RR:96000\r\na=rtpmap:{1} {name}/90000\r\n{3}a=rtpmap:{2} rtx/90000\r\na=fmtp:{2} apt={1}\r\n",
            link.port + 2 * index,
            96 + index,
            101 + index,
            // The expected profile (Main) and levels are those that FFmpeg reports for the video
            // components.
            if kind == "video" {
                format!(
                    "a=fmtp:{} level-id={};profile-id=1;tier-flag=0\r\n",
                    96 + index,
                    if index == 1 { 255 } else { 60 }
                )
            } else {
                String::new()
            }
        )
    };
    let mut link = Link::new(&sample("point-cloud.v3c"), "");
    let sdp = link.sdp();
    let vps_64 = data_encoding::BASE64.encode(&vps);
    let mut expected = format!(
        "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\na=group:V3C 1 2 3 4 5\r\n\
         a=v3cfmtp:sprop-v3c-parameter-set={vps_64}\r\na=x-v3c-common-timeline\r\n"
    );
    let profile = "v3c-ptl-codec-idc=1;v3c-ptl-level-idc=30;v3c-ptl-rec-idc=1;v3c-ptl-tier-flag=0;v3c-ptl-toolset-idc=1";
    let atlas = format!("sprop-v3c-parameter-set={vps_64};{profile};");
    let lines = [
        ("application", "v3c", &atlas[..], "CAAAAA=="),
        ("video", "H265", "", "EAAAAA=="),
        ("video", "H265", "", "GAAAAA=="),
        ("video", "H265", "", "IAAAAA=="),
        ("application", "x-v3c-vps", "", "AAAAAA=="),
    ];
    for (index, (kind, name, more, header)) in (0..).zip(lines) {
        expected += &format!(
            "{}a=v3cfmtp:{more}sprop-v3c-unit-header={header}\r\na=mid:{}\r\na=sendonly\r\na=rtcp-fb:{} nack\r\n",
            line(&link, index, kind, name),
            index + 1,
            96 + index
        );
    }
    assert_eq!(without_id(&sdp), expected);
    assert_eq!(
        std::fs::read_to_string(link.scratch.path("s.sdp")).unwrap(),
        sdp
    );
    assert_eq!(
        gst_sdp::SDPMessage::parse_buffer(sdp.as_bytes())
            .unwrap()
            .medias_len(),
        5
    );

    let on_group_line = format!(
        "a=group:V3C 1 2 3 4 v3c-parameter-set={}\r\n",
        data_encoding::HEXUPPER.encode(&vps)
    );
    assert!(
        Link::new(&sample("point-cloud.v3c"), "spec=draft-00 vps-stream=false")
            .sdp()
            .contains(&on_group_line)
    );
    let old = Link::new(&sample("point-cloud.v3c"), "spec=draft-00").sdp();
    assert!(
        old.contains("a=group:V3C 1 2 3 4 5\r\n")
            && old.contains(";v3c-unit-header=10000000\r\n")
            && old.contains("tx-mode=SRST")
            && !old.contains("v3cfmtp")
    );
    let bundled = Link::new(&sample("mesh.v3c"), "bundle=true").sdp();
    assert!(bundled.contains("a=group:BUNDLE 1 2 3 4 5\r\na=group:VDMC 1 2 3 4 5\r\n"));
    for line in [
        "a=rtcp-mux\r\n",
        "a=extmap:1 urn:ietf:params:rtp-hdrext:sdes:mid\r\n",
    ] {
        assert_eq!(bundled.matches(line).count(), 5);
    }
    assert!(bundled.contains("bmesh-level-idc=60") && bundled.contains("vdmcd-level-idc=66"));
    // FFmpeg reports the High profile and level 1.3 for the video in this file.
    assert!(
        Link::new(&data::case("h264-video.v3c"), "")
            .sdp()
            .contains("profile-level-id=64000D")
    );
    // FFmpeg reports the Main 10 profile for the videos in this sample.
    assert!(
        Link::new(&sample("immersive.v3c"), "")
            .sdp()
            .contains("profile-id=2;")
    );
}

#[test]
fn a_bundle_has_mids_one_cname_and_a_bye_for_each_stream() {
    let link = Link::new(&sample("point-cloud.v3c"), "bundle=true mtu=300");
    let socket = UdpSocket::bind(("127.0.0.1", link.port)).unwrap();
    socket
        .set_read_timeout(Some(std::time::Duration::from_secs(30)))
        .unwrap();
    link.play();
    let mut mids = std::collections::BTreeMap::new();
    let mut names = Vec::new();
    let mut left = Vec::new();
    while left.len() < 5 {
        let mut data = [0; 2000];
        let len = socket.recv(&mut data).unwrap();
        let mut rest = &data[..len];
        if !is_rtcp(rest) {
            assert!(len <= 300);
            mids.entry(rest[1] & 127)
                .or_insert((rest[12..18].to_vec(), be(&rest[8..12])));
            continue;
        }
        while let Some(packet) = rest
            .get(2..4)
            .map(be)
            .and_then(|words| rest.split_off(..4 + 4 * words))
        {
            names.extend((packet[1] == 202).then(|| packet[10..][..packet[9].into()].to_vec()));
            left.extend(
                packet[4..]
                    .chunks(4)
                    .take(usize::from(packet[0] & 31))
                    .filter(|_| packet[1] == 203)
                    .map(be),
            );
        }
    }
    assert!(
        mids.values()
            .map(|found| found.0.clone())
            .eq((1..=5).map(|mid| hex(&format!("BEDE0001 10 3{mid}"))))
    );
    assert!(
        mids.values().all(|found| left.contains(&found.1))
            && names.iter().all(|name| *name == names[0])
    );
}

#[test]
fn a_late_receiver_starts_at_the_next_group_with_its_vps() {
    let file = looped("growing-atlas.v3c", 20);
    let mut link = Link::new(&file, "retransmission=false");
    let receiver = link.receiver("");
    // The receiver misses the first two groups and the first frame of the third.
    let first = std::sync::OnceLock::new();
    on_sockets(&receiver.element("src"), move |packet| {
        is_rtcp(packet) || be(&packet[4..8]) >= first.get_or_init(|| be(&packet[4..8])) + 5 * 1800
    });
    assert!(groups(&joined(&link.run(receiver).out())) == groups(&file)[3..]);
}

#[test]
fn a_late_receiver_gets_a_vps_that_came_long_before() {
    // Build a stream from the first group, one copy of the last group's VPS, and six seconds of the
    // last group's frames.
    let whole = sample("growing-atlas.v3c");
    let mut units = Vec::new();
    let width = usize::from(whole[0] >> 5) + 1;
    let mut rest = &whole[1..];
    while !rest.is_empty() {
        units.push(rest.split_off(..width + be(&rest[..width])).unwrap());
    }
    let sets: Vec<_> = (0..units.len())
        .filter(|&at| units[at][width] == 0)
        .collect();
    let file = [
        &whole[..1],
        &units[..sets[1]].concat(),
        units[sets[2]],
        &units[sets[2] + 1..].concat().repeat(150),
    ]
    .concat();
    let mut link = Link::new(&file, "");
    let receiver = link.receiver("");
    link.play();
    std::thread::sleep(std::time::Duration::from_millis(1500));
    let received = groups(&joined(&link.run(receiver).out()));
    assert!(
        received
            .iter()
            .all(|group| group[&0] == groups(&whole)[2][&0])
    );
}

#[test]
fn the_sink_refuses_seeks() {
    let mut link = Link::new(&looped("point-cloud.v3c", 100), "");
    link.sdp();
    link.play();
    let sink = link.sender.element("sink");
    link.sender.wait_until(|_| {
        children(&sink, "multiudpsink")
            .iter()
            .any(|socket| socket.property::<u64>("bytes-served") > 0)
    });
    let pipeline = &link.sender.pipeline;
    assert!(
        pipeline
            .seek_simple(gst::SeekFlags::FLUSH, ClockTime::ZERO)
            .is_err()
    );
}

#[test]
fn an_application_can_add_retransmission() {
    let file = looped("point-cloud.v3c", 24);
    let mut link = Link::new(&file, "bundle=true");
    let receiver = link.receiver("latency=2000");
    // Drop geometry video packets only in the middle of the stream, because the jitter buffer
    // cannot detect a loss at the start or the end.
    lose(&receiver.element("src"), 10, |packet| {
        static SEEN: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        !is_rtcp(packet)
            && packet[1] & 127 == 98
            && (20..120).contains(&SEEN.fetch_add(1, std::sync::atomic::Ordering::Relaxed))
    });
    for (bin, signal, element) in [
        (
            link.sender.element("sink"),
            "request-aux-sender",
            "rtprtxsend max-size-packets=1000",
        ),
        (
            receiver.element("src"),
            "request-aux-receiver",
            "rtprtxreceive",
        ),
    ] {
        let rtpbin = bin.property::<gst::Element>("rtpbin");
        rtpbin.set_property("do-retransmission", true);
        rtpbin.connect(signal, false, move |_| {
            let bin = gst::parse::bin_from_description(
                &format!("{element} name=rtx payload-type-map=\"map,98=(uint)120\""),
                false,
            )
            .unwrap();
            for name in ["sink", "src"] {
                let pad = bin.by_name("rtx").unwrap().static_pad(name).unwrap();
                bin.add_pad(
                    &gst::GhostPad::builder_with_target(&pad)
                        .unwrap()
                        .name(format!("{name}_0"))
                        .build(),
                )
                .unwrap();
            }
            Some(bin.upcast::<gst::Element>().to_value())
        });
    }
    let receiver = link.run(receiver);
    assert!(
        children(&receiver.element("src"), "rtprtxreceive")[0]
            .property::<u32>("num-rtx-assoc-packets")
            >= 5
    );
    assert!(groups(&joined(&receiver.out())) == groups(&file));
}

#[test]
fn the_sender_reports_of_a_bundle_are_on_the_rtp_clock() {
    let mut link = Link::new(&looped("immersive.v3c", 100), "bundle=true");
    let socket = std::net::UdpSocket::bind(("127.0.0.1", link.port)).unwrap();
    socket
        .set_read_timeout(Some(std::time::Duration::from_secs(30)))
        .unwrap();
    link.sdp();
    link.play();
    // By RFC 3550, the NTP and RTP timestamps of a sender report refer to the same instant, so
    // their difference must be constant.
    let mut offsets = Vec::new();
    let mut data = [0; 2000];
    while offsets.len() < 30 {
        socket.recv(&mut data).unwrap();
        if data[1] == 200 {
            let ticks = (be(&data[8..16]) as u128 * 90_000) >> 32;
            offsets.push((ticks as u32).wrapping_sub(be(&data[16..20]) as u32));
        }
    }
    let middle = offsets[15];
    let near = offsets
        .iter()
        .filter(|offset| (offset.wrapping_sub(middle) as i32).abs() < 90)
        .count();
    assert!(near >= 25, "{offsets:?}");
}

#[test]
fn both_bins_can_be_stopped_at_any_time_and_used_again() {
    let file = sample("four-tiles.v3c");
    let mut link = Link::new(&file, "");
    let mut receiver = link.receiver("");
    for milliseconds in [0, 1, 5, 20, 60] {
        for running in [&receiver, &link.sender] {
            running.pipeline.set_state(gst::State::Playing).unwrap();
        }
        std::thread::sleep(std::time::Duration::from_millis(milliseconds));
        for running in [&link.sender, &receiver] {
            running.pipeline.set_state(gst::State::Null).unwrap();
        }
    }
    receiver.forget();
    link.sender.forget();
    assert!(groups(&joined(&link.run(receiver).out())) == groups(&file));
}

#[test]
fn an_end_of_stream_from_the_application_finishes_the_file() {
    let file = looped("four-tiles.v3c", 1000);
    let mut link = Link::new(&file, "");
    let mut receiver = listening(link.receiver(""));
    link.play();
    receiver.wait_until(|receiver| receiver.out().len() > 10);
    receiver.pipeline.send_event(gst::event::Eos::new());
    let received = groups(&joined(&receiver.succeed().out()));
    assert!(received.len() > 2 && received[..2] == groups(&file)[..2]);
}
