// SPDX-License-Identifier: MPL-2.0

//! Interoperability tests for VC-2, with FFmpeg as the sender, the receiver and the reference
//! decoder.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use rtppro_test_support::data::Scratch;
use rtppro_test_support::tools::{Ffmpeg, assert_distinct, hashes};
use rtppro_test_support::*;

const RTP_CAPS: &str = "application/x-rtp,media=video,clock-rate=90000,encoding-name=VC2";
const COUNT: usize = 12;

/// Encodes a VC-2 file with FFmpeg, and returns its path and frame hashes. The file is small, so
/// that it cannot overflow a socket buffer.
fn source(ffmpeg: &Ffmpeg, scratch: &Scratch) -> (String, Vec<String>) {
    let file = scratch.path("source.mkv");
    ffmpeg.run(&format!("-f lavfi -i testsrc2=s=320x192:r=25 -frames:v {COUNT} -pix_fmt yuv422p -c:v vc2 -b:v 6M {file}"));
    let expected = ffmpeg.frame_hashes(&format!("-i {file}"));
    assert_distinct(&expected, COUNT);
    (file, expected)
}

/// Waits until a process listens on the UDP `port`. The function probes by sending, because binding
/// the port could make FFmpeg's own bind fail.
fn wait_for_listener(port: u16) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let started = Instant::now();
    socket.connect(("127.0.0.1", port)).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(200)))
        .unwrap();
    while socket
        .send(&[0])
        .and_then(|_| socket.recv(&mut [0]))
        .is_err_and(|e| e.kind() == std::io::ErrorKind::ConnectionRefused)
    {
        assert!(started.elapsed().as_secs() < 60);
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[test]
fn ffmpeg_receives_our_packets() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let scratch = Scratch::new();
    let port = free_port();
    let (file, expected) = source(&ffmpeg, &scratch);
    let sdp = format!(
        "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=video {port} RTP/AVP 96\na=rtpmap:96 vc2/90000\na=fmtp:96 profile=HQ\n"
    );
    let input = format!(
        "-protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -buffer_size 4000000 -listen_timeout 4 -i {}",
        scratch.write("in.sdp", sdp)
    );
    let receiver = ffmpeg
        .command(&format!("{input} -fps_mode passthrough -f framemd5 -"))
        .spawn()
        .unwrap();
    wait_for_listener(port);
    TestPipeline::start(&format!("filesrc location={file} ! matroskademux ! rtpvc2hqpay pacing=0.9 ! udpsink host=127.0.0.1 port={port}")).succeed();
    assert_eq!(
        hashes(&receiver.wait_with_output().unwrap().stdout),
        expected
    );
}

#[test]
fn we_receive_ffmpegs_packets() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let scratch = Scratch::new();
    let port = free_port();
    let (file, expected) = source(&ffmpeg, &scratch);
    let source =
        format!("udpsrc address=127.0.0.1 port={port} buffer-size=4000000 caps={RTP_CAPS}");
    let mut receiver =
        TestPipeline::start(&format!("{source} ! rtpvc2hqdepay ! fakesink name=out"));
    ffmpeg.run(&format!(
        "-re -i {file} -c copy -strict experimental -f rtp rtp://127.0.0.1:{port}?pkt_size=1400"
    ));
    receiver.wait_until(|receiver| receiver.out().len() >= COUNT);

    let out = receiver.out();
    assert!(
        out.windows(2)
            .all(|pair| pair[1].pts().unwrap() - pair[0].pts().unwrap() == FRAME)
    );
    assert_eq!(
        ffmpeg.frame_hashes(&format!(
            "-f dirac -i {}",
            scratch.write("out.vc2", joined(&out))
        )),
        expected
    );
}

#[test]
fn ffmpeg_plays_the_sdp_of_rtpprosink() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let scratch = Scratch::new();
    let port = free_port();
    let (file, expected) = source(&ffmpeg, &scratch);
    let sdp = scratch.path("s.sdp");
    let mut sender = TestPipeline::new(&format!(
        "filesrc location={file} ! matroskademux ! rtpprosink name=sink port={port} sdp-location={sdp}"
    ));
    sender.pipeline.set_state(gst::State::Paused).unwrap();
    sender.wait_until(|_| std::fs::exists(&sdp).unwrap());
    let input = format!(
        "-protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -buffer_size 4000000 -listen_timeout 4 -i {sdp}"
    );
    let receiver = ffmpeg
        .command(&format!("{input} -fps_mode passthrough -f framemd5 -"))
        .spawn()
        .unwrap();
    wait_for_listener(port);
    // FFmpeg handles an RTCP BYE before RTP packets that are still queued. Hold back EOS, and with
    // it the BYE, until FFmpeg's RTP socket is empty.
    link::withhold_eos(&sender.element("sink").static_pad("sink").unwrap());
    let mut sender = sender.play();
    let is_read = |line: &str| {
        !line.contains(&format!(":{port:04X} "))
            || line
                .split_whitespace()
                .nth(4)
                .is_some_and(|queues| queues.ends_with(":00000000"))
    };
    sender.wait_until(|this| {
        session::stat(&this.element("sink"), "frames-out") == COUNT as u64
            && std::fs::read_to_string("/proc/net/udp")
                .unwrap()
                .lines()
                .all(is_read)
    });
    assert!(session::stat(&sender.element("sink"), "padding-bytes") > 0);
    drop(sender);
    assert_eq!(
        hashes(&receiver.wait_with_output().unwrap().stdout),
        expected
    );
}

#[test]
fn rtpprosrc_plays_ffmpegs_sdp() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let scratch = Scratch::new();
    let port = free_port();
    let (file, expected) = source(&ffmpeg, &scratch);
    let sdp = scratch.path("s.sdp");
    let output = format!(
        "-c copy -strict experimental -f rtp -rtpflags send_bye -sdp_file {sdp} rtp://127.0.0.1:{port}?pkt_size=1400"
    );
    ffmpeg.run(&format!("-i {file} -frames:v 1 {output}"));
    let receiver = link::receiver(&std::fs::read_to_string(&sdp).unwrap(), "");
    ffmpeg.run(&format!("-re -i {file} {output}"));
    let out = receiver.succeed().out();
    assert!(
        out.windows(2)
            .all(|pair| pair[1].pts().unwrap() - pair[0].pts().unwrap() >= FRAME / 2)
    );
    assert_eq!(
        ffmpeg.frame_hashes(&format!(
            "-f dirac -i {}",
            scratch.write("out.vc2", joined(&out))
        )),
        expected
    );
}

fn assert_capture_gives(capture: &str, source: &str) {
    let caps = RTP_CAPS.replace("x-rtp", "x-rtp-stream");
    let done = run(&format!(
        "filesrc location={capture} ! {caps} ! rtpstreamdepay ! rtpvc2hqdepay"
    ))
    .succeed();
    let received = vc2::read(&joined(&done.out()));
    assert!(
        received.pictures == vc2::read(&std::fs::read(source).unwrap()).pictures,
        "{capture}"
    );
    assert!(received.offsets_are_right);
    assert_eq!(
        milliseconds(&done.out()[..4]),
        [0, 40, 80, 120],
        "{capture}"
    );
    assert_eq!(done.messages.warnings, [""; 0]);
}

#[test]
fn the_sample_capture_depayloads_to_its_source_pictures() {
    assert_capture_gives(&path_of("ffmpeg.rtp"), &path_of("progressive.vc2"));
}

#[test]
fn every_corpus_capture_depayloads_to_its_source_pictures() {
    for capture in corpus_files("vc2/ffmpeg", "rtp", 5) {
        assert_capture_gives(
            &capture,
            &capture
                .replace("_copy", "")
                .replace("_conforming", "")
                .replace(".rtp", ".vc2"),
        );
    }
}

#[test]
fn ffmpegs_matroska_fields_are_sent() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let scratch = Scratch::new();
    let file = scratch.path("fields.mkv");
    ffmpeg.run(&format!("-f lavfi -i testsrc2=s=320x192:r=25 -frames:v 2 -pix_fmt yuv422p -vf setfield=tff -field_order tt -c:v vc2 -b:v 5M {file}"));
    let packets = run(&format!(
        "filesrc location={file} ! matroskademux ! rtpvc2hqpay timestamp-offset=0"
    ))
    .succeed()
    .out();
    let ends = packets
        .iter()
        .map(Packet::of)
        .filter(|packet| packet.marker);
    assert_eq!(
        ends.map(|packet| (packet.timestamp, packet.payload[2]))
            .collect::<Vec<_>>(),
        [(0, 2), (1800, 3), (3600, 2), (5400, 3)]
    );
}

#[test]
fn decodebin_shows_files_and_packets_as_ffmpeg_does() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let expected = ffmpeg.run(&format!(
        "-i {} -fps_mode passthrough -f rawvideo -",
        path_of("progressive.mkv")
    ));
    let packets = format!(
        "{} ! {} ! rtpstreamdepay",
        path_of("ffmpeg.rtp"),
        RTP_CAPS.replace("x-rtp", "x-rtp-stream")
    );
    for source in [
        path_of("progressive.vc2"),
        path_of("progressive.mkv"),
        packets,
    ] {
        let out = run(&format!("filesrc location={source} ! decodebin"))
            .succeed()
            .out();
        assert_eq!(milliseconds(&out), [0, 40, 80, 120], "{source}");
        assert!(joined(&out) == expected, "{source}");
    }
}

#[test]
fn the_decoder_goes_on_when_picture_numbers_start_again() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let once = ffmpeg.run(&format!(
        "-i {} -fps_mode passthrough -f rawvideo -",
        path_of("progressive.mkv")
    ));
    let scratch = Scratch::new();
    let file = scratch.write("in.vc2", sample("progressive.vc2").repeat(3));
    for between in ["", "rtpvc2hqpay ! rtpvc2hqdepay !"] {
        let out = run(&format!(
            "filesrc location={file} ! vc2parse ! {between} vc2dec"
        ))
        .succeed()
        .out();
        assert_eq!(out.len(), 12);
        assert!(joined(&out) == once.repeat(3));
    }
}
