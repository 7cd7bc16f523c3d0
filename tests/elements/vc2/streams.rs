// SPDX-License-Identifier: MPL-2.0

//! Round trips of whole VC-2 streams through the parser and RTP. The BBC's VC-2 validator checks
//! the output.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::tools::Validator;
use rtppro_test_support::*;

fn through_rtp(file: &str, pay: &str, depay: &str) -> Vec<u8> {
    joined(
        &run(&format!(
            "filesrc location={file} ! vc2parse ! rtpvc2hqpay {pay} ! rtpvc2hqdepay {depay}"
        ))
        .succeed()
        .out(),
    )
}

fn assert_round_trip(file: &str) {
    let sent = vc2::read(&std::fs::read(file).unwrap());
    for mtu in [250, 1400] {
        let received = vc2::read(&through_rtp(file, &format!("mtu={mtu}"), ""));
        assert!(
            received.pictures == sent.pictures && received.auxiliary == sent.auxiliary,
            "{file}"
        );
        assert!(
            received.offsets_are_right && received.codes.last() == Some(&0x10),
            "{file}"
        );
    }
}

#[test]
fn the_samples_round_trip() {
    assert_round_trip(&path_of("progressive.vc2"));
    assert_round_trip(&path_of("fields.vc2"));
}

#[test]
fn the_corpus_round_trips() {
    for file in &corpus_files("vc2", "vc2", 117 + 3) {
        assert_round_trip(file);
    }
}

#[test]
fn the_validator_accepts_every_form_of_output() {
    let Some(validator) = Validator::find() else {
        return;
    };
    let files = corpus_files("vc2/conformance", "vc2", 117);
    let forms = ["auto", "pictures", "fragments"];
    let spread = files.iter().enumerate().filter(|(index, file)| {
        index % 7 == 0 || file.contains("concatenated") || file.contains("extended")
    });
    for (turn, (_, file)) in spread.enumerate() {
        let original = validator.decode(&std::fs::read(file).unwrap(), file);
        for form in [forms[0], forms[1 + turn % 2]] {
            let label = format!("{file} {form}");
            assert!(
                validator.decode(
                    &through_rtp(file, "mtu=400", &format!("output={form}")),
                    &label
                ) == original,
                "{label}"
            );
        }
    }
}

#[test]
fn converting_between_pictures_and_fragments_rewrites_the_major_version() {
    let buffers = vc2::stream(vc2::HEADER_2, 2, 10);
    let fragments = depay(
        "rtpvc2hqdepay output=fragments",
        &pay("rtpvc2hqpay", &frames(&buffers)),
    );
    let read = vc2::read(&joined(&fragments));
    assert_eq!(read.codes, [0x00, 0xec, 0xec, 0x00, 0xec, 0xec, 0x10]);
    assert_eq!(
        (&read.pictures[1].header, &read.pictures[1].parameters),
        (&hex(vc2::HEADER_3), &hex(vc2::PARAMETERS_3))
    );

    let pictures = vc2::read(&joined(&depay(
        "rtpvc2hqdepay output=pictures",
        &pay("rtpvc2hqpay", &fragments),
    )));
    assert_eq!(pictures.codes, [0x00, 0xe8, 0x00, 0xe8, 0x10]);
    assert_eq!(pictures.pictures, vc2::read(&buffers.concat()).pictures);
}

#[test]
fn the_parser_timestamps_frames_and_fields_from_unaligned_input() {
    for (name, times) in [
        ("progressive.vc2", &[0, 40, 80, 120][..]),
        ("fields.vc2", &[0, 20, 40, 60, 80, 100, 120, 140]),
    ] {
        for source in ["", "blocksize=11 ! queue", "blocksize=70000 ! queue"] {
            let done = run(&format!(
                "filesrc location={} {source} ! vc2parse",
                path_of(name)
            ))
            .succeed();
            assert!(joined(&done.out()) == sample(name));
            assert_eq!(milliseconds(&done.out()), times);
            assert!(
                done.out()
                    .iter()
                    .all(|buffer| vc2::read(&bytes_of(buffer)).codes == [0x00, 0x20, 0xe8, 0x10])
            );
        }
    }
}

#[test]
fn parser_and_depayloader_give_full_caps() {
    let expected = "video/x-dirac, parsed=true, width=320, height=192, framerate=25/1, pixel-aspect-ratio=1/1, \
        interlace-mode=progressive, profile=vc2-high-quality, chroma-format=(string)4:2:2, bit-depth-luma=(uint)8";
    for rest in ["", "! rtpvc2hqpay ! rtpvc2hqdepay"] {
        let track = run(&format!(
            "filesrc location={} ! vc2parse {rest}",
            path_of("progressive.vc2")
        ))
        .succeed()
        .track("out");
        assert!(
            track.caps[0].is_subset(&expected.parse::<gst::Structure>().unwrap()),
            "{:?}",
            track.caps
        );
        assert_eq!(flagged(&track.buffers, BufferFlags::DELTA_UNIT), [false; 4]);
    }
}

#[test]
fn the_parser_reports_bad_files() {
    let file = sample("progressive.vc2");
    let scratch = Scratch::new();
    for source in ["", "! queue"] {
        let parse = |data: &[u8]| {
            run(&format!(
                "filesrc location={} {source} ! vc2parse",
                scratch.write("in.vc2", data)
            ))
        };
        let cut = parse(&file[..file.len() - 100]).succeed();
        assert_eq!(
            vc2::read(&joined(&cut.out())).pictures,
            vc2::read(&file).pictures[..3]
        );
        assert_message_contains(&cut.messages.warnings, &["truncated"]);
        assert_message_contains(
            &parse(&sample("hdr.apv")).messages.errors,
            &["Cannot read this as VC-2", "BBCD"],
        );
    }
}

#[test]
fn containers_link_on_both_sides() {
    let scratch = Scratch::new();
    let stored = scratch.path("stored");
    for name in ["progressive.vc2", "fields.vc2"] {
        for (muxer, demuxer) in [
            ("matroskamux", "matroskademux"),
            ("qtmux", "qtdemux"),
            ("mpegtsmux", "tsdemux"),
        ] {
            let source = format!("filesrc location={} ! vc2parse", path_of(name));
            TestPipeline::start(&format!(
                "{source} ! rtpvc2hqpay ! rtpvc2hqdepay ! {muxer} ! filesink location={stored}"
            ))
            .succeed();
            let out = run(&format!(
                "filesrc location={stored} ! {demuxer} ! rtpvc2hqpay ! rtpvc2hqdepay"
            ))
            .succeed()
            .out();
            assert!(
                vc2::read(&joined(&out)).pictures == vc2::read(&sample(name)).pictures,
                "{name} {muxer}"
            );
            let times = milliseconds(&out);
            assert_eq!(
                times.iter().map(|time| time - times[0]).collect::<Vec<_>>(),
                [0, 40, 80, 120],
                "{name} {muxer}"
            );
        }
    }
}

#[test]
fn corruption_within_a_file_drops_only_the_damaged_picture() {
    let file = sample("progressive.vc2");
    let scratch = Scratch::new();
    let starts = |code: u8| -> Vec<usize> {
        (0..file.len())
            .filter(|&at| file[at..].starts_with(&[b'B', b'B', b'C', b'D', code]))
            .collect()
    };
    let auxiliary = starts(0x20)[1];
    let picture = starts(0xe8)[1];
    let end = starts(0x10)[1];
    let changed =
        |at: usize, removed: usize, put: &[u8]| [&file[..at], put, &file[at + removed..]].concat();
    let all = &[0, 1, 2, 3][..];
    let others = &[0, 2, 3][..];
    for (label, data, kept) in [
        ("a hole", changed(picture + 17_000, 100, &[]), others),
        ("a hole in the last slice", changed(end - 3, 2, &[]), others),
        (
            "more bytes",
            changed(picture + 17_000, 0, &[0x55; 100]),
            others,
        ),
        (
            "a low-delay parse code",
            changed(picture + 4, 1, &[0xc8]),
            others,
        ),
        (
            "a long auxiliary unit",
            changed(auxiliary + 7, 1, &[0x80]),
            all,
        ),
        ("bytes behind a picture", changed(end, 0, &[0x55; 100]), all),
    ] {
        for source in ["", "! queue"] {
            let done = run(&format!(
                "filesrc location={} {source} ! vc2parse",
                scratch.write("in.vc2", &data)
            ))
            .succeed();
            let received = vc2::read(&joined(&done.out())).pictures;
            let sent = vc2::read(&file).pictures;
            assert!(
                received.iter().eq(kept.iter().map(|&index| &sent[index])),
                "{label} {source}: {}",
                received.len()
            );
            assert!(!done.messages.warnings.is_empty(), "{label}");
        }
    }
}
