// SPDX-License-Identifier: MPL-2.0

//! Tiles and fragments that flow before their frame is complete.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::tools::{Ffmpeg, Validator};
use rtppro_test_support::*;

const TILES: &str = "video/x-apv,stream-format=raw,alignment=tile,framerate=25/1";
const FRAGMENTS: &str = "video/x-dirac,parsed=true,alignment=fragment,framerate=25/1";

fn rig(description: &str, input: &str, output: &str) -> Rig {
    init();
    let mut rig = Rig::with_caps(description, input.parse().unwrap());
    rig.harness
        .set_sink_caps_str(output.trim_end_matches(",framerate=25/1"));
    rig
}

fn depayloader(description: &str) -> Rig {
    rig(
        description,
        &rig::input_caps(description),
        if description.contains("apv") {
            TILES
        } else {
            FRAGMENTS
        },
    )
}

fn marked(frames: &[Vec<Vec<u8>>]) -> Vec<gst::Buffer> {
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

/// Each access unit, cut behind every tile but the last of a frame, and before every later frame.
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

/// Two frames of two fields each, with four fragments of four slices for each field.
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

/// Each frame that is not void, from its parts.
fn frames_of(parts: &[gst::Buffer]) -> Vec<Vec<u8>> {
    let frames = parts.split_inclusive(|part| part.flags().contains(BufferFlags::MARKER));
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
fn a_parser_gives_all_but_the_last_part_while_that_is_withheld() {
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
            flagged(&marked(&frames), BufferFlags::MARKER)
        );
        assert_eq!(milliseconds(&out), milliseconds(&marked(&frames)));
    }
}

#[test]
fn a_parser_puts_parts_together_but_for_those_that_are_void_or_get_no_end() {
    let units = apv::stream(5, &[300, 300, 300]);
    let mut parts = Vec::new();
    for (index, part) in marked(&tiles(&units)).into_iter().enumerate() {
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
    assert_says(&whole.messages().warnings, &["last part is missing"]);
    assert_eq!(
        frames_of(&rig("apvparse", TILES, TILES).finish(parts.clone())),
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
    let fields = rig("vc2parse", FRAGMENTS, "video/x-dirac").finish(marked(&fragments()));
    assert!(fields.len() == 4 && joined(&fields) == fragments().concat().concat());
}

#[test]
fn parts_give_the_packets_of_whole_frames_and_do_not_wait() {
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
            rig(&payloader, TILES, "application/x-rtp").pay(&marked(&tiles(units)))
                == pay(&payloader, &frames(units)),
            "{settings}"
        );
    }
    let parts = marked(&tiles(&units()[..1]));
    // 4519 bytes fill three packets, and take 3 + 1 + 1 if each tile begins one.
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
        .push(marked(&fragments())[..19].to_vec());
    assert_eq!(
        Vec::from_iter(early.iter().map(Packet::of)),
        whole[..whole.len() - 1]
    );
}

#[test]
fn a_depayloader_gives_all_but_the_last_part_while_its_packet_is_withheld() {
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
            (frames_of(&out), rig.stat("frames-out"), rig.latency()),
            (units(), 3, ClockTime::ZERO)
        );
    }
    let packets = rig("rtpvc2hqpay", FRAGMENTS, "application/x-rtp").pay(&marked(&fragments()));
    let mut rig = depayloader("rtpvc2hqdepay");
    let mut out = rig.feed(&packets[..packets.len() - 1]);
    assert_eq!(
        joined(&out).len(),
        fragments().concat()[..19].concat().len()
    );
    out.extend(rig.feed(&packets[packets.len() - 1..]));
    assert_eq!(
        vc2::read(&frames_of(&out).concat()).pictures,
        vc2::read(&fragments().concat().concat()).pictures
    );
    assert_eq!(
        (
            frames_of(&out).len(),
            rig.field("alignment").unwrap().as_str()
        ),
        (2, "fragment")
    );
}

#[test]
fn the_link_passes_all_but_the_last_part_while_that_is_withheld() {
    for (encoding, caps, frames) in [
        ("APV", TILES, tiles(&units())),
        ("VC2", FRAGMENTS, fragments()),
    ] {
        let port = free_port();
        let mut parts = marked(&frames);
        let alignment = caps.trim_end_matches(",framerate=25/1");
        let mut receiver = link::receiver(
            &link::sdp(encoding, &[port]),
            &format!("! {alignment} ! fakesink name=out"),
        );
        let sender = Running::start(&format!(
            "appsrc name=in is-live=true format=time caps={caps} ! rtpprosink port={port} mode=low-delay"
        ));
        let input = sender.element("in").downcast::<gst_app::AppSrc>().unwrap();
        let last = parts.pop().unwrap();
        // If the sink went by the clock, they would wait for an hour.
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
        assert_eq!(frames_of(&receiver.out()).len(), frames.len());
        link::Film::new(encoding, frames.concat().concat()).assert_is(&joined(&receiver.out()));
        let mut query = gst::query::Latency::new();
        assert!(receiver.element("src").query(&mut query) && query.result().1.mseconds() == 1000);
    }
}

#[test]
fn a_slow_consumer_of_the_link_gets_whole_frames_or_void_ones() {
    let film = link::Film::apv(150);
    let port = free_port();
    let receiver = link::receiver(
        &link::sdp("APV", &[port]),
        "latency=10 ! video/x-apv,alignment=tile ! identity sleep-time=20000 ! fakesink name=out",
    );
    film.sender(&format!("port={port} max-burst=3000"))
        .succeed();
    let frames = frames_of(&receiver.succeed().out());
    let sent = apv::access_units(&film.data);
    assert!((1..150).contains(&frames.len()) && frames.iter().all(|frame| sent.contains(frame)));
}

fn lossy(packets: &[Packet], seed: u64) -> Vec<Packet> {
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
fn with_drop_the_frames_that_are_not_void_are_those_of_whole_frames() {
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
        let mut voids = 0;
        for kept in (0..60).map(|seed| lossy(&packets, seed)) {
            let out = depayloader(name).depay(&kept);
            assert!(
                frames_of(&out).concat() == joined(&depay(name, &kept)),
                "{payloader}"
            );
            voids += out
                .iter()
                .filter(|part| part.size() == 0 && part.flags().contains(BufferFlags::CORRUPTED))
                .count();
        }
        assert!(voids > 20);
    }
}

#[test]
fn with_conceal_a_frame_is_completed_within_the_sizes_that_are_out() {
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
            for kept in (0..4).map(|seed| lossy(&packets, seed)) {
                let parts = frames_of(&depayloader("rtpapvdepay on-loss=conceal").depay(&kept));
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
    for kept in (0..3).map(|seed| lossy(&packets, seed)) {
        let parts = frames_of(&depayloader("rtpvc2hqdepay on-loss=conceal").depay(&kept)).concat();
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
fn the_encoder_gives_rows_of_tiles_and_the_decoder_takes_them_as_they_come() {
    let done = run(&format!("videotestsrc num-buffers=3 ! video/x-raw,width=512,height=384,framerate=25/1 ! apvenc ! {TILES}")).succeed();
    let parts = done.out();
    let units = frames_of(&done.out());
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
    assert_says(&decoder.messages().warnings, &["last part is missing"]);

    // A tile's damage shows only when it is decoded, which is before the rest of the frame is there.
    let mut damaged = bytes_of(&parts[0]);
    damaged[100..200].fill(0);
    let mut decoder = rig("apvdec", TILES, "video/x-raw");
    decoder.push([timed(damaged, ClockTime::ZERO)]);
    assert_says(&decoder.messages().warnings, &["corrupt APV tile 0"]);
}
