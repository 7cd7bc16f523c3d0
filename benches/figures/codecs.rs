// SPDX-License-Identifier: MPL-2.0

//! Compares the speed of the encoders and decoders with FFmpeg's, and measures a live stream that
//! is encoded, sent and decoded.

use std::time::{Duration, Instant};

use rtppro_test_support::data::Scratch;
use rtppro_test_support::*;
use rustix::time::ClockId;

use crate::cpu_on;

/// Starts a pipeline without recording its buffers, unlike `TestPipeline::start`.
pub fn start(description: &str) -> gst::Pipeline {
    let pipeline: gst::Pipeline = gst::parse::launch(description).unwrap().downcast().unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    pipeline
}

pub fn finish(pipeline: &gst::Pipeline) {
    let end = pipeline.bus().unwrap().timed_pop_filtered(
        ClockTime::from_seconds(300),
        &[gst::MessageType::Eos, gst::MessageType::Error],
    );
    assert!(
        end.as_ref()
            .is_some_and(|end| end.type_() == gst::MessageType::Eos),
        "{end:?}"
    );
}

fn run(description: &str) {
    let pipeline = start(description);
    finish(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
}

/// Prints the frame rates of the encoders and decoders. Set `RTPPRO_LIBAV=0` to measure the Rust
/// codec libraries instead of libavcodec.
pub fn speed() {
    const COUNT: u32 = 50;
    let scratch = Scratch::new();
    let ffmpeg = tools::Ffmpeg::for_apv().unwrap();
    let raw = scratch.path("raw");
    ffmpeg.run(&format!("-f lavfi -i testsrc2=s=1920x1080:r=25,noise=alls=6:allf=t -frames:v {COUNT} -pix_fmt yuv422p10le -f rawvideo {raw}"));
    let rate = |work: &dyn Fn() -> bool| {
        let began = Instant::now();
        if work() {
            format!("{:.0}", f64::from(COUNT) / began.elapsed().as_secs_f64())
        } else {
            "Not in this build".into()
        }
    };
    let theirs = |arguments: String| {
        rate(&|| {
            ffmpeg
                .command(&arguments)
                .output()
                .unwrap()
                .status
                .success()
        })
    };
    let ours = |description: String| rate(&|| (run(&description), true).1);
    println!(
        "\nFrames a second with all cores: 1080p25, 4:2:2 at 10 bits, 200 Mbit/s\n| Element | Ours | FFmpeg |\n|---|---|---|"
    );
    for (name, encoder, muxer) in [("apv", "liboapv", "apv"), ("vc2", "vc2", "dirac")] {
        let file = scratch.path(name);
        let source = format!(
            "filesrc location={raw} blocksize=8294400 ! rawvideoparse format=i422-10le width=1920 height=1080 framerate=25/1 ! queue"
        );
        let input = format!("-f rawvideo -pix_fmt yuv422p10le -s 1920x1080 -r 25 -i {raw}");
        let encoded = ours(format!(
            "{source} ! {name}enc bitrate=200000 ! filesink location={file}"
        ));
        println!(
            "| `{name}enc` | {encoded} | {} |",
            theirs(format!(
                "{input} -c:v {encoder} -b:v 200M -f {muxer} {file}.theirs"
            ))
        );
        let decoded = ours(format!(
            "filesrc location={file} ! {name}parse ! queue ! {name}dec ! fakesink"
        ));
        println!(
            "| `{name}dec` | {decoded} | {} |",
            theirs(format!("-f {muxer} -i {file} -f null -"))
        );
    }
}

pub fn live() {
    const COUNT: u64 = 1500;
    println!(
        "\n720p25 from `videotestsrc` to a sink with `sync=true`, for 60 s\n| Format | Frames shown | CPU of both ends, % of a core |\n|---|---|---|"
    );
    for name in ["apv", "vc2"] {
        let scratch = Scratch::new();
        let port = free_port();
        let sdp = scratch.write(
            "s.sdp",
            link::sdp(&name.to_uppercase(), &[port]) + "a=framerate:25\r\n",
        );
        let mut shown = 0;
        let cpu = cpu_on(ClockId::ProcessCPUTime, || {
            // `max-lateness` and `processing-deadline` are set to the defaults of a video sink.
            let receiver = start(&format!(
                "rtpprosrc sdp-location={sdp} ! decodebin ! fakesink name=screen sync=true qos=true max-lateness=5000000 processing-deadline=15000000"
            ));
            std::thread::sleep(Duration::from_millis(300));
            run(&format!(
                "videotestsrc is-live=true num-buffers={COUNT} horizontal-speed=4 ! video/x-raw,format=I422_10LE,width=1280,height=720,framerate=25/1 ! queue ! {name}enc ! queue ! rtpprosink port={port}"
            ));
            finish(&receiver);
            shown = session::stat(&receiver.by_name("screen").unwrap(), "rendered");
            receiver.set_state(gst::State::Null).unwrap();
        });
        println!("| {name} | {shown} of {COUNT} | {:.0} |", cpu / 60e7);
    }
}
