// SPDX-License-Identifier: MPL-2.0

//! Tests of subframes: APV tiles and VC-2 fragments that are pushed before their frame is complete.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::tools::{Ffmpeg, Validator};
use rtppro_test_support::*;

const TILES: &str = "video/x-apv,stream-format=raw,alignment=tile,framerate=25/1";
const FRAGMENTS: &str = "video/x-dirac,parsed=true,alignment=fragment,framerate=25/1";

fn rig(description: &str, input: &str, output: &str) -> ElementHarness {
    init();
    let mut rig = ElementHarness::with_caps(description, input.parse().unwrap());
    rig.harness
        .set_sink_caps_str(output.trim_end_matches(",framerate=25/1"));
    rig
}

fn depayloader(description: &str) -> ElementHarness {
    rig(
        description,
        &harness::input_caps(description),
        if description.contains("apv") {
            TILES
        } else {
            FRAGMENTS
        },
    )
}

/// Converts the subframes of each frame to timestamped buffers, and sets the MARKER flag on the
/// last subframe of each frame.
fn subframe_buffers(frames: &[Vec<Vec<u8>>]) -> Vec<gst::Buffer> {
    let mut buffers = Vec::new();
    for (index, parts) in frames.iter().enumerate() {
        buffers.extend(
            parts
                .iter()
                .map(|part| timed(&part[..], FRAME * index as u64)),
        );
        buffers
            .last_mut()
            .unwrap()
            .make_mut()
            .set_flags(BufferFlags::MARKER);
    }
    buffers
}

/// Splits each access unit into subframes. A new subframe starts at every tile except the first of
/// a frame, and at every frame except the first of the access unit.
fn tiles(units: &[Vec<u8>]) -> Vec<Vec<Vec<u8>>> {
    let cut = |unit: &Vec<u8>| {
        let starts = apv::frames_of(unit).into_iter().flat_map(|frame| {
            [
                vec![frame.header.start - 8],
                frame.tiles[1..].iter().map(|tile| tile.start).collect(),
            ]
            .concat()
        });
        let ends: Vec<_> = starts.skip(1).chain([unit.len()]).collect();
        [0].iter()
            .chain(&ends)
            .zip(&ends)
            .map(|(&start, &end)| unit[start..end].to_vec())
            .collect()
    };
    units.iter().map(cut).collect()
}

/// Returns the subframes of two interlaced VC-2 frames. Each field has one fragment with the
/// transform parameters and four fragments of four slices.
fn fragments() -> Vec<Vec<Vec<u8>>> {
    let random = &mut Random(3);
    let header = hex("0C 31 70 01 80 32 14 00 60 0F B1");
    let mut field = |number: u32| {
        let fragment = |rest: &[u8]| vc2::unit(0xec, &[&number.to_be_bytes(), rest].concat());
        let start = [
            if number == 0 {
                vc2::unit(0, &header)
            } else {
                Vec::new()
            },
            fragment(&hex(&format!("0003 0000 {}", vc2::PARAMETERS_3))),
        ]
        .concat();
        let slices = vc2::slices(250, random);
        let rows = slices.chunks(4).enumerate().map(|(y, row)| {
            fragment(&[hex(&format!("03E8 0004 0000 {y:04X}")), row.concat()].concat())
        });
        [start].into_iter().chain(rows).collect::<Vec<_>>()
    };
    [[0, 1], [2, 3]]
        .map(|numbers| numbers.map(&mut field).concat())
        .into()
}

/// Joins subframes into frames, and drops the frames that end in a discard marker.
fn join_subframes(subframes: &[gst::Buffer]) -> Vec<Vec<u8>> {
    let frames = subframes.split_inclusive(|part| part.flags().contains(BufferFlags::MARKER));
    let frames =
        frames.inspect(|parts| assert!(parts.iter().all(|part| part.pts() == parts[0].pts())));
    frames
        .filter(|parts| parts.last().unwrap().size() > 0)
        .map(joined)
        .collect()
}

fn units() -> Vec<Vec<u8>> {
    apv::stream(3, &[3000, 100, 1385, 5000])
}

#[test]
fn a_parser_outputs_subframes_before_the_last_one_arrives() {
    for (parser, input, output, frames) in [
        (
            "apvparse",
            "video/x-apv,framerate=25/1",
            TILES,
            tiles(&units()),
        ),
        ("vc2parse", "video/x-dirac", FRAGMENTS, fragments()),
    ] {
        let bytes = frames.concat().concat();
        let last = frames.concat().pop().unwrap();
        let mut rig = rig(parser, input, output);
        let early = bytes.len() - last.len();
        let mut out = rig.push(
            bytes[..early]
                .chunks(333)
                .map(|chunk| timed(chunk, ClockTime::ZERO)),
        );
        assert!(joined(&out) == bytes[..early], "{parser}");
        out.extend(rig.push([gst::Buffer::from_mut_slice(last)]));
        assert_eq!(each_bytes(&out), frames.concat());
        assert_eq!(
            flagged(&out, BufferFlags::MARKER),
            flagged(&subframe_buffers(&frames), BufferFlags::MARKER)
        );
        assert_eq!(milliseconds(&out), milliseconds(&subframe_buffers(&frames)));
    }
}

#[test]
fn a_parser_joins_subframes_and_drops_discarded_or_unterminated_frames() {
    let units = apv::stream(5, &[300, 300, 300]);
    let mut parts = Vec::new();
    for (index, part) in subframe_buffers(&tiles(&units)).into_iter().enumerate() {
        match index {
            5 => parts.push(timed([], part.pts().unwrap())),
            11 => {}
            _ => parts.push(part),
        }
    }
    parts[5]
        .make_mut()
        .set_flags(BufferFlags::MARKER | BufferFlags::CORRUPTED);
    let mut whole = rig("apvparse", TILES, "video/x-apv");
    let out = whole.finish(parts.clone());
    assert_eq!(
        (each_bytes(&out), milliseconds(&out)),
        (
            [0, 2, 4].map(|index| units[index].clone()).into(),
            vec![0, 80, 160]
        )
    );
    assert_eq!(
        (whole.field("alignment").unwrap().as_str(), whole.latency()),
        ("au", FRAME)
    );
    assert_message_contains(&whole.messages().warnings, &["last part is missing"]);
    assert_eq!(
        join_subframes(&rig("apvparse", TILES, TILES).finish(parts.clone())),
        each_bytes(&out)
    );
    for mode in ["simple", "low-delay"] {
        let packets = rig(
            &format!("rtpapvpay mode={mode} mtu=200"),
            TILES,
            "application/x-rtp",
        )
        .pay(&parts);
        assert_eq!(
            each_bytes(&depay("rtpapvdepay", &packets)),
            each_bytes(&out)
        );
    }
    let fields = rig("vc2parse", FRAGMENTS, "video/x-dirac").finish(subframe_buffers(&fragments()));
    assert!(fields.len() == 4 && joined(&fields) == fragments().concat().concat());
}

#[test]
fn subframes_are_payloaded_without_delay_into_the_same_packets_as_whole_frames() {
    let mut streams = vec![units()];
    streams.extend(
        corpus_files("apv/crafted", "apv", 9)
            .iter()
            .map(|file| apv::access_units(&std::fs::read(file).unwrap())),
    );
    for (units, settings) in streams.iter().flat_map(|units| {
        [
            "mode=simple",
            "mode=low-delay pacing=0.9",
            "mode=low-delay header-interval=2 marker=first",
        ]
        .map(|settings| (units, settings))
    }) {
        let payloader = format!("rtpapvpay ssrc=1 {settings}");
        assert!(
            rig(&payloader, TILES, "application/x-rtp").pay(&subframe_buffers(&tiles(units)))
                == pay(&payloader, &frames(units)),
            "{settings}"
        );
    }
    let parts = subframe_buffers(&tiles(&units()[..1]));
    // The first three subframes have 4519 bytes. They fill three packets in simple mode, and take 3
    // + 1 + 1 packets in low-delay mode, where each tile starts a new packet.
    for (mode, count) in [("simple", 3), ("low-delay", 5)] {
        let packets = rig(
            &format!("rtpapvpay mode={mode} pacing=0.9"),
            TILES,
            "application/x-rtp",
        )
        .push(parts[..3].to_vec());
        assert!(packets.len() == count && packets.iter().all(|packet| packet.dts().is_none()));
    }
    let whole = pay(
        "rtpvc2hqpay ssrc=1",
        &frames(&Vec::from_iter(
            fragments().iter().map(|parts| parts.concat()),
        )),
    );
    let early = rig("rtpvc2hqpay ssrc=1", FRAGMENTS, "application/x-rtp")
        .push(subframe_buffers(&fragments())[..19].to_vec());
    assert_eq!(
        Vec::from_iter(early.iter().map(Packet::of)),
        whole[..whole.len() - 1]
    );
}

#[test]
fn a_depayloader_outputs_subframes_before_the_last_packet_arrives() {
    for settings in [
        "mode=simple",
        "mode=low-delay",
        "mode=low-delay header-interval=1",
    ] {
        let packets = pay(&format!("rtpapvpay {settings}"), &frames(&units()));
        let mut rig = depayloader("rtpapvdepay");
        let mut out = rig.feed(&packets[..packets.len() - 1]);
        let all = tiles(&units()).concat();
        assert!(joined(&out) == all[..11].concat(), "{settings}");
        out.extend(rig.feed(&packets[packets.len() - 1..]));
        assert_eq!(
            (join_subframes(&out), rig.stat("frames-out"), rig.latency()),
            (units(), 3, ClockTime::ZERO)
        );
    }
    let packets =
        rig("rtpvc2hqpay", FRAGMENTS, "application/x-rtp").pay(&subframe_buffers(&fragments()));
    let mut rig = depayloader("rtpvc2hqdepay");
    let mut out = rig.feed(&packets[..packets.len() - 1]);
    assert_eq!(
        joined(&out).len(),
        fragments().concat()[..19].concat().len()
    );
    out.extend(rig.feed(&packets[packets.len() - 1..]));
    assert_eq!(
        vc2::read(&join_subframes(&out).concat()).pictures,
        vc2::read(&fragments().concat().concat()).pictures
    );
    assert_eq!(
        (
            join_subframes(&out).len(),
            rig.field("alignment").unwrap().as_str()
        ),
        (2, "fragment")
    );
}

#[test]
fn the_link_delivers_subframes_before_the_last_one_is_sent() {
    for (encoding, caps, frames) in [
        ("APV", TILES, tiles(&units())),
        ("VC2", FRAGMENTS, fragments()),
    ] {
        let port = free_port();
        let mut parts = subframe_buffers(&frames);
        let alignment = caps.trim_end_matches(",framerate=25/1");
        let mut receiver = link::receiver(
            &link::sdp(encoding, &[port]),
            &format!("! {alignment} ! fakesink name=out"),
        );
        let sender = TestPipeline::start(&format!(
            "appsrc name=in is-live=true format=time caps={caps} ! rtpprosink port={port} mode=low-delay"
        ));
        let input = sender.element("in").downcast::<gst_app::AppSrc>().unwrap();
        let last = parts.pop().unwrap();
        // Offset the running time by an hour. If the sink synchronised subframes to the clock, the
        // test would time out.
        input
            .static_pad("src")
            .unwrap()
            .set_offset(3_600_000_000_000);
        for part in &parts {
            assert!(input.push_buffer(part.clone()).is_ok());
        }
        receiver.wait_until(|this| joined(&this.out()).len() == joined(&parts).len());
        input.push_buffer(last).unwrap();
        receiver.wait_until(|this| joined(&this.out()).len() == frames.concat().concat().len());
        assert_eq!(join_subframes(&receiver.out()).len(), frames.len());
        link::TestStream::new(encoding, frames.concat().concat())
            .assert_is(&joined(&receiver.out()));
        let mut query = gst::query::Latency::new();
        assert!(receiver.element("src").query(&mut query) && query.result().1.mseconds() == 1000);
    }
}

#[test]
fn a_slow_consumer_of_the_link_gets_whole_frames_or_discard_markers() {
    let film = link::TestStream::apv(150);
    let port = free_port();
    let receiver = link::receiver(
        &link::sdp("APV", &[port]),
        "latency=10 ! video/x-apv,alignment=tile ! identity sleep-time=20000 ! fakesink name=out",
    );
    film.sender(&format!("port={port} max-burst=3000"))
        .succeed();
    let frames = join_subframes(&receiver.succeed().out());
    let sent = apv::access_units(&film.data);
    assert!((1..150).contains(&frames.len()) && frames.iter().all(|frame| sent.contains(frame)));
}

fn drop_random_bursts(packets: &[Packet], seed: u64) -> Vec<Packet> {
    let random = &mut Random(seed);
    let mut kept = packets.to_vec();
    for _ in 0..1 + seed % 5 {
        let at = random.below(kept.len() - 3);
        kept.drain(at..at + 1 + random.below(3));
    }
    kept
}

fn sent(source: &str, payloader: &str) -> Vec<Packet> {
    run(&format!("filesrc location={source} ! {payloader}"))
        .succeed()
        .out()
        .iter()
        .map(Packet::of)
        .collect()
}

#[test]
fn with_on_loss_drop_subframe_output_keeps_the_same_frames_as_whole_frame_output() {
    for (file, payloader, name) in [
        (
            "hdr.apv",
            "apvparse framerate=25/1 ! rtpapvpay",
            "rtpapvdepay",
        ),
        (
            "hdr.apv",
            "apvparse framerate=25/1 ! rtpapvpay mode=low-delay header-interval=2",
            "rtpapvdepay",
        ),
        (
            "fields.vc2",
            "vc2parse ! rtpvc2hqpay mtu=300 config-interval=-1",
            "rtpvc2hqdepay output=fragments",
        ),
    ] {
        let packets = sent(&path_of(file), payloader);
        let mut discard_markers = 0;
        for kept in (0..60).map(|seed| drop_random_bursts(&packets, seed)) {
            let out = depayloader(name).depay(&kept);
            assert!(
                join_subframes(&out).concat() == joined(&depay(name, &kept)),
                "{payloader}"
            );
            discard_markers += out
                .iter()
                .filter(|part| part.size() == 0 && part.flags().contains(BufferFlags::CORRUPTED))
                .count();
        }
        assert!(discard_markers > 20);
    }
}

#[test]
fn with_on_loss_conceal_a_frame_is_completed_to_match_the_sizes_already_pushed() {
    let (Some(ffmpeg), Some(validator), scratch) =
        (Ffmpeg::for_apv(), Validator::find(), Scratch::new())
    else {
        return;
    };
    let more = [
        "real/qp_D.apv",
        "crafted/preview_frame.apv",
        "crafted/filler_pbu.apv",
        "crafted/syn_A_signed.apv",
    ]
    .map(|file| corpus(&format!("apv/{file}")));
    for file in [path_of("hdr.apv"), path_of("720p.apv")]
        .into_iter()
        .chain(more.iter().flatten().map(|path| path.display().to_string()))
    {
        let mut concealed = Vec::new();
        for mode in ["simple", "low-delay"] {
            let packets = sent(
                &file,
                &format!("apvparse framerate=25/1 ! rtpapvpay mtu=600 mode={mode}"),
            );
            for kept in (0..4).map(|seed| drop_random_bursts(&packets, seed)) {
                let parts =
                    join_subframes(&depayloader("rtpapvdepay on-loss=conceal").depay(&kept));
                let whole = depay("rtpapvdepay on-loss=conceal", &kept);
                assert_eq!(parts.len(), whole.len(), "{file} {mode}");
                let is_concealed = flagged(&whole, BufferFlags::CORRUPTED);
                concealed.extend(
                    parts
                        .into_iter()
                        .zip(is_concealed)
                        .filter(|frame| frame.1)
                        .map(|frame| frame.0),
                );
            }
        }
        for frame in concealed.iter().flat_map(|unit| apv::frames_of(unit)) {
            assert!(
                frame
                    .size_table
                    .iter()
                    .zip(&frame.tiles)
                    .all(|(size, tile)| size + 4 == tile.len())
            );
        }
        let path = scratch.write("out.apv", concealed[..concealed.len().min(4)].concat());
        let ours = run(&format!(
            "filesrc location={path} ! apvparse framerate=25/1 ! apvdec"
        ))
        .succeed();
        assert_eq!(
            picture::hashes(&ours, 10),
            ffmpeg.frame_hashes(&format!("-f apv -i {path}")),
            "{file}"
        );
    }
    let Some(fields) = corpus("vc2/conformance/fields/moving_sequence.vc2") else {
        return;
    };
    let packets = sent(
        fields.to_str().unwrap(),
        "vc2parse ! rtpvc2hqpay mtu=300 config-interval=-1",
    );
    for kept in (0..3).map(|seed| drop_random_bursts(&packets, seed)) {
        let parts =
            join_subframes(&depayloader("rtpvc2hqdepay on-loss=conceal").depay(&kept)).concat();
        assert_eq!(
            validator.decode(&parts, "parts"),
            validator.decode(
                &joined(&depay("rtpvc2hqdepay on-loss=conceal", &kept)),
                "whole"
            )
        );
    }
}

#[test]
fn the_encoder_outputs_tile_rows_and_the_decoder_decodes_them_on_arrival() {
    let done = run(&format!("videotestsrc num-buffers=3 ! video/x-raw,width=512,height=384,framerate=25/1 ! apvenc ! {TILES}")).succeed();
    let parts = done.out();
    let units = join_subframes(&done.out());
    assert_eq!(
        each_bytes(&parts),
        Vec::from_iter(tiles(&units).concat().chunks(2).map(<[_]>::concat))
    );
    let expected =
        rig("apvdec", &TILES.replace("tile", "au"), "video/x-raw").finish(frames(&units));
    let mut decoder = rig("apvdec", TILES, "video/x-raw");
    let out = decoder.push([&parts[..4], &parts[6..]].concat());
    assert!(each_bytes(&out) == [0, 2].map(|index| bytes_of(&expected[index])));
    assert_eq!(
        (milliseconds(&out), decoder.latency()),
        (vec![0, 80], FRAME)
    );
    assert_message_contains(&decoder.messages().warnings, &["last part is missing"]);

    // Corruption in a tile is detected only by decoding it, so the warning proves that the tile was
    // decoded before the rest of the frame arrived.
    let mut damaged = bytes_of(&parts[0]);
    damaged[100..200].fill(0);
    let mut decoder = rig("apvdec", TILES, "video/x-raw");
    decoder.push([timed(damaged, ClockTime::ZERO)]);
    assert_message_contains(&decoder.messages().warnings, &["corrupt APV tile 0"]);
}
