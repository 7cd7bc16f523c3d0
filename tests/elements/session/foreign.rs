// SPDX-License-Identifier: MPL-2.0

//! Tests of `rtpv3csrc` with senders other than `rtpv3csink`.

use rtppro_test_support::data::{Scratch, case};
use rtppro_test_support::replay::*;
use rtppro_test_support::session::*;
use rtppro_test_support::tools::Ffmpeg;
use rtppro_test_support::*;

/// The V3C unit header of atlas data.
const ATLAS: u32 = 0x0800_0000;
/// The V3C unit header of packed video.
const PACKED: u32 = 0x2800_0000;

fn base64(data: &[u8]) -> String {
    data_encoding::BASE64.encode(data)
}

fn vps() -> String {
    base64(&groups(&sample("four-tiles.v3c"))[0][&0][0])
}

/// Returns all NAL units of one component in the receiver's output.
fn written(receiver: &TestPipeline, component: u32) -> Vec<Vec<u8>> {
    let units = nal::sample_stream(&joined(&receiver.out()));
    units
        .into_iter()
        .filter(|unit| unit.component() == component)
        .flat_map(|unit| unit.nals)
        .collect()
}

#[test]
fn an_rtpbin_with_random_timestamp_offsets_is_aligned_by_its_reports() {
    let file = looped("four-tiles.v3c", 20);
    in_parallel(&[0, 50], |video_delay| {
        let mut link = Link::new(&file, "retransmission=false");
        let receiver = TestPipeline::new("rtpv3csrc name=src latency=1000 ! fakesink name=out");
        receiver
            .element("src")
            .set_property("sdp", link.sdp().replace("a=x-v3c-common-timeline\r\n", ""));
        let mut sender = format!(
            "rtpbin name=r filesrc location={} ! v3cdemux name=d framerate=25/1",
            link.scratch.path("in.v3c")
        );
        let streams = [
            ("atlas_0", "v3c"),
            ("video_0", "h265"),
            ("video_1", "h265"),
            ("video_2", "h265"),
            ("vps", "v3cvps"),
        ];
        for (index, (pad, format)) in (0..).zip(streams) {
            let port = link.port + 2 * index;
            let delay = if format == "h265" {
                video_delay * 1_000_000
            } else {
                0
            };
            sender += &format!(
                " d.{pad} ! queue max-size-time=0 max-size-buffers=0 ! rtp{format}pay pt={} ! r.send_rtp_sink_{index} r.send_rtp_src_{index} ! udpsink host=127.0.0.1 port={port} ts-offset={delay} \
                 r.send_rtcp_src_{index} ! udpsink host=127.0.0.1 port={} sync=false async=false",
                96 + index,
                port + 1
            );
        }
        let receiver = listening(receiver);
        let _sender = TestPipeline::start(&sender);
        let receiver = receiver.succeed();
        assert!(
            groups(&joined(&receiver.out())) == groups(&file),
            "{video_delay} {:?}",
            receiver.messages
        );
        assert_eq!(receiver.messages.warnings, [""; 0]);
    });
}

#[test]
fn a_fragmented_unit_without_its_end_is_loss_even_without_a_sequence_number_gap() {
    for file in [case("h264-video.v3c"), case("long-sei.v3c")] {
        let whole = Capture::of(&file, "mtu=400");
        let sent = groups(&file);
        let ends_unit = |packet: &Vec<u8>| {
            let payload = Packet::parse(packet).payload;
            let flags = if whole.sdp.contains("H264") {
                (payload[0] & 31 == 28).then(|| payload[1])
            } else {
                (nal::kind(&payload) == 49).then(|| payload[2])
            };
            whole
                .sdp
                .contains(&format!("rtpmap:{} H26", payload_type(packet)))
                && flags.is_some_and(|flags| flags & 0x40 != 0)
        };
        let lost = whole.packets.iter().position(ends_unit).unwrap();
        let mut capture = whole.keeping(|index, _| index != lost);
        for packet in capture.packets[lost..]
            .iter_mut()
            .filter(|packet| ssrc(packet) == ssrc(&whole.packets[lost]))
        {
            let number = (be(&packet[2..4]) as u16).wrapping_sub(1);
            packet[2..4].copy_from_slice(&number.to_be_bytes());
        }
        let receiver = capture.replay("");
        assert!(
            groups(&joined(&receiver.out())) == sent[1..],
            "{:?}",
            receiver.messages
        );
    }
}

#[test]
fn padding_only_packets_are_not_treated_as_loss_in_any_component() {
    let file = sample("point-cloud.v3c");
    let mut capture = Capture::of(&file, "mtu=300");
    let mut numbers = std::collections::BTreeMap::new();
    let padded = capture.packets.iter().flat_map(|packet| {
        let (packet, number) = (
            Packet::parse(packet),
            numbers.entry(ssrc(packet)).or_insert(0),
        );
        *number += 2;
        let padding = Packet {
            seq: *number + 1,
            payload: Vec::new(),
            marker: false,
            dressed: true,
            ..packet.clone()
        };
        [
            Packet {
                seq: *number,
                dressed: false,
                ..packet
            }
            .bytes(),
            padding.bytes(),
        ]
    });
    capture.packets = padded.collect();
    let receiver = capture.replay("");
    assert!(
        groups(&joined(&receiver.out())) == groups(&file),
        "{:?}",
        receiver.messages
    );
}

/// Returns the atlas NAL units of `four-tiles.v3c`, and single NAL unit packets that carry them
/// with decoding order numbers. The packets alternate between two SSRCs.
fn interleaved(payload_types: [u8; 2]) -> (Vec<Vec<u8>>, Vec<Packet>) {
    let frames = nal::component("four-tiles.v3c", "atlas_0");
    let mut packets = Vec::<Packet>::new();
    for (frame, units) in (0..).zip(frames.iter().map(nal::units)) {
        for (place, unit) in units.iter().enumerate() {
            let don = packets.len() as u16;
            let side = packets.len() % 2;
            let payload = [&unit[..2], &don.to_be_bytes(), &unit[2..]].concat();
            let marker = place + 2 >= units.len();
            let ssrc = 10 + side as u32;
            packets.push(Packet {
                marker,
                payload_type: payload_types[side],
                seq: don / 2,
                timestamp: frame * 3600,
                ssrc,
                payload,
                dressed: false,
            });
        }
    }
    (nal::all_units(&frames), packets)
}

#[test]
fn two_ssrcs_on_one_media_line_form_one_bitstream() {
    let (units, packets) = interleaved([96, 96]);
    let sdp = format!(
        "c=IN IP4 127.0.0.1\nm=application PORT RTP/AVP 96\na=rtpmap:96 v3c/90000\na=fmtp:96 tx-mode=MRST;sprop-max-don-diff=4;v3c-parameter-set={}",
        vps()
    );
    let receiver = Capture::new(&sdp, &packets).replay("");
    assert!(
        written(&receiver, ATLAS) == units,
        "{:?}",
        receiver.messages
    );
    assert_eq!(receiver.messages.warnings, [""; 0]);
}

#[test]
fn sprop_max_don_diff_on_one_media_line_applies_to_all_lines_of_the_component() {
    let (units, packets) = interleaved([96, 97]);
    let line = |number, more| {
        format!(
            "m=application PORT RTP/AVP {number}\na=rtpmap:{number} v3c/90000\na=fmtp:{number} {more}v3c-parameter-set={}\n",
            vps()
        )
    };
    let sdp = format!(
        "c=IN IP4 127.0.0.1\n{}{}",
        line(96, ""),
        line(97, "sprop-max-don-diff=4;")
    );
    let receiver = Capture::new(&sdp, &packets).replay("");
    assert!(
        written(&receiver, ATLAS) == units,
        "{:?}",
        receiver.messages
    );
}

#[test]
fn multi_time_packets_need_no_tx_mode() {
    let frames = nal::component("four-tiles.v3c", "atlas_0");
    let packets =
        ElementHarness::new("rtpv3cpay spec=draft-00 aggregate-mode=max", "").pay(&frames);
    assert!(
        packets
            .iter()
            .any(|packet| nal::kind(&packet.payload) == 57)
    );
    let sdp = format!(
        "c=IN IP4 127.0.0.1\nm=application PORT RTP/AVP 96\na=rtpmap:96 v3c/90000\na=fmtp:96 v3c-parameter-set={}",
        vps()
    );
    assert!(written(&Capture::new(&sdp, &packets).replay(""), ATLAS) == nal::all_units(&frames));
}

/// Encodes 12 pictures as a packed video component whose static atlas data is in the SDP. Returns
/// the video's NAL units, and a capture of its RTP packets with payload type 97.
fn packed_video(ffmpeg: &Ffmpeg, encoder: &str, parser: &str) -> (Vec<Vec<u8>>, Capture) {
    let scratch = Scratch::new();
    let format = if parser == "h264" { "h264" } else { "hevc" };
    let file = scratch.path("in.mkv");
    ffmpeg.run(&format!(
        "-f lavfi -i testsrc2=s=64x64:r=25 -frames:v 12 -c:v {encoder} {file}"
    ));
    let units = nal::of_byte_stream(&ffmpeg.run(&format!("-i {file} -c copy -f {format} -")));
    let sent = run(&format!("filesrc location={file} ! matroskademux ! {parser}parse ! rtp{parser}pay pt=97 config-interval=-1")).succeed().out();
    let sdp = format!(
        "c=IN IP4 127.0.0.1\nm=video PORT RTP/AVP 96 97\na=rtpmap:96 {}/90000\na=rtpmap:97 {}/90000\n\
         a=v3cfmtp:sprop-v3c-unit-header=KAAAAA==;sprop-v3c-parameter-set={};sprop-v3c-atlas-data=SAGq,LgEA;sprop-v3c-common-atlas-data=YAHM",
        if parser == "h264" { "H265" } else { "H264" },
        parser.to_uppercase(),
        vps()
    );
    (
        units,
        Capture {
            sdp,
            packets: each_bytes(&sent),
        },
    )
}

fn decoded_frame_hashes(ffmpeg: &Ffmpeg, format: &str, units: &[Vec<u8>]) -> Vec<String> {
    let scratch = Scratch::new();
    ffmpeg.frame_hashes(&format!(
        "-f {format} -i {}",
        scratch.write("in", nal::byte_stream(units))
    ))
}

#[test]
fn any_payload_type_of_a_media_line_is_accepted_and_each_group_has_the_static_atlas() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    for (encoder, parser, format) in [
        (
            "libx265 -x265-params keyint=3:open-gop=0:log-level=none",
            "h265",
            "hevc",
        ),
        ("libx264 -g 3", "h264", "h264"),
    ] {
        let (units, capture) = packed_video(&ffmpeg, encoder, parser);
        let receiver = capture.replay("");
        assert_eq!(
            decoded_frame_hashes(&ffmpeg, format, &written(&receiver, PACKED)),
            decoded_frame_hashes(&ffmpeg, format, &units)
        );
        let groups = groups(&joined(&receiver.out()));
        assert_eq!(groups.len(), 4);
        for group in groups {
            assert_eq!(
                (&group[&ATLAS], &group[&0x3000_0000]),
                (&vec![hex("4801AA"), hex("2E0100")], &vec![hex("6001CC")])
            );
        }
    }
}

#[test]
fn an_open_gop_is_written_whole_and_joined_without_its_leading_pictures() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let (units, whole) = packed_video(
        &ffmpeg,
        "libx265 -x265-params keyint=4:min-keyint=4:open-gop=1:bframes=3:b-adapt=0:repeat-headers=1:log-level=none",
        "h265",
    );
    assert!(
        units.iter().any(|unit| (8..=9).contains(&nal::kind(unit))),
        "it has no RASL picture"
    );
    let all = decoded_frame_hashes(&ffmpeg, "hevc", &units);
    assert_eq!(
        decoded_frame_hashes(&ffmpeg, "hevc", &written(&whole.replay(""), PACKED)),
        all
    );
    let start = timestamp(&whole.packets[0]);
    let late = written(
        &whole
            .keeping(|_, packet| timestamp(packet) != start)
            .replay(""),
        PACKED,
    );
    assert_eq!(decoded_frame_hashes(&ffmpeg, "hevc", &late), all[4..]);
    assert_eq!(late.iter().filter(|unit| nal::kind(unit) < 32).count(), 8);
}
