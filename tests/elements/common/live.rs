// SPDX-License-Identifier: MPL-2.0

//! End-to-end playback tests, from a live source or an MP4 or Matroska recording to a video sink.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::picture::hashes;
use rtppro_test_support::shell::Shell;
use rtppro_test_support::tools::Ffmpeg;
use rtppro_test_support::*;

#[test]
fn a_live_source_reaches_a_sink_through_decodebin() {
    for encoder in ["apvenc", "apvenc ! video/x-apv,alignment=tile", "vc2enc"] {
        let scratch = Scratch::new();
        let port = free_port();
        let sdp = scratch.path("s.sdp");
        let mut receiver = TestPipeline::start(&format!(
            "rtpprosrc sdp-location={sdp} timeout=60000 ! decodebin ! videoconvert ! fakesink name=out sync=true"
        ));
        let sender = TestPipeline::start(&format!(
            "videotestsrc name=camera is-live=true pattern=smpte75 ! videoconvert ! {encoder} ! rtpprosink port={port} sdp-location={sdp}"
        ));
        receiver.wait_until(|this| this.out().len() >= 10);
        sender.pipeline.send_event(gst::event::Eos::new());
        let track = receiver.succeed().track("out");
        let source = run(&format!(
            "videotestsrc num-buffers=1 pattern=smpte75 ! {}",
            gst::Caps::from(track.caps[0].clone())
        ))
        .succeed();
        assert!(
            picture::psnr(&joined(&source.out()), &bytes_of(&track.buffers[9]), 10) > 40.0,
            "{encoder}"
        );
        assert!(
            milliseconds(&track.buffers).is_sorted()
                && track.caps[0].get("framerate") == Ok(gst::Fraction::new(30, 1))
        );
    }
}

/// Muxes `hdr.apv` into the container file `name`, with frames at 0, 40, 200 and 240 ms. Returns
/// the file's path and FFmpeg's hash of each frame.
fn recorded(scratch: &Scratch, name: &str) -> Option<(String, Vec<String>)> {
    let ffmpeg = Ffmpeg::for_apv()?;
    let file = scratch.path(name);
    ffmpeg.run(&format!(
        "-f apv -framerate 25 -i {} -c copy -bsf:v setts=ts=(N+3*trunc(N/2))/25/TB {file}",
        path_of("hdr.apv")
    ));
    Some((
        file,
        ffmpeg.frame_hashes(&format!("-f apv -i {}", path_of("hdr.apv"))),
    ))
}

#[test]
fn apv_from_mp4_and_matroska_keeps_the_container_timestamps() {
    for (name, demuxer) in [("phone.mp4", "qtdemux"), ("phone.mkv", "matroskademux")] {
        let scratch = Scratch::new();
        let Some((file, expected)) = recorded(&scratch, name) else {
            return;
        };
        let parsed = run(&format!("filesrc location={file} ! {demuxer} ! apvparse"))
            .succeed()
            .out();
        assert!(joined(&parsed) == sample("hdr.apv"));
        assert_eq!(milliseconds(&parsed), [0, 40, 200, 240]);
        for bin in ["decodebin", "decodebin3"] {
            assert_eq!(
                hashes(
                    &run(&format!("filesrc location={file} ! {bin}")).succeed(),
                    10
                ),
                expected,
                "{name} {bin}"
            );
        }
        let port = free_port();
        let receiver = link::receiver(&link::sdp("APV", &[port]), "! apvdec ! fakesink name=out");
        TestPipeline::start(&format!(
            "filesrc location={file} ! {demuxer} ! apvparse ! rtpprosink port={port}"
        ))
        .succeed();
        assert_eq!(hashes(&receiver.succeed(), 10), expected);
    }
}

#[test]
fn gst_play_plays_apv_in_mp4() {
    let shell = Shell::new();
    if recorded(&shell.0, "phone.mp4").is_some() {
        let text = shell.succeed("gst-play-1.0 --no-interactive --audiosink=fakesink --videosink='filesink location=shown' phone.mp4");
        let expected = Ffmpeg::for_apv().unwrap().run(&format!(
            "-i {} -fps_mode passthrough -f rawvideo -",
            shell.0.path("phone.mp4")
        ));
        assert!(
            std::fs::read(shell.0.path("shown")).unwrap() == expected,
            "{text}"
        );
    }
}

#[test]
fn decodebin_finds_the_decoders_behind_sdpdemux() {
    for (encoder, encoding) in [("apvenc", "APV"), ("vc2enc", "VC2")] {
        let scratch = Scratch::new();
        let port = free_port();
        let sdp = scratch.write("s.sdp", link::sdp(encoding, &[port]));
        let _sender = TestPipeline::start(&format!(
            "videotestsrc is-live=true ! {encoder} ! rtpprosink port={port}"
        ));
        let mut receiver = TestPipeline::start(&format!(
            "filesrc location={sdp} ! sdpdemux timeout=0 ! decodebin ! fakesink name=out"
        ));
        receiver.wait_until(|this| this.out().len() > 2);
        assert_eq!(receiver.track("out").caps[0].get("width"), Ok(320));
    }
}
