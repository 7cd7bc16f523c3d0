// SPDX-License-Identifier: MPL-2.0

//! Measures the end-to-end latency over loopback, with whole frames and with subframes.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rtppro_test_support::data::Scratch;
use rtppro_test_support::*;

use crate::codecs::finish;

/// For each buffer that passed a pad, the time and the cumulative byte count including that buffer.
type BufferLog = Arc<Mutex<Vec<(Instant, usize)>>>;

fn launch(description: &str, pad: &str) -> (gst::Pipeline, BufferLog) {
    let pipeline = gst::parse::launch(description)
        .unwrap()
        .downcast::<gst::Pipeline>()
        .unwrap();
    let log = BufferLog::default();
    let own = Arc::clone(&log);
    pipeline
        .by_name("timed")
        .unwrap()
        .static_pad(pad)
        .unwrap()
        .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let mut log = own.lock().unwrap();
            let before = log.last().map_or(0, |last| last.1);
            log.push((Instant::now(), before + info.buffer().unwrap().size()));
            gst::PadProbeReturn::Ok
        });
    pipeline.set_state(gst::State::Playing).unwrap();
    (pipeline, log)
}

/// Returns the median and 99th percentile latency in ms. Latency runs from a buffer entering the
/// sender's element named `timed` until its last byte leaves the receiver's element of that name.
fn measure(sender: &str, receiver: &str, feed: impl FnOnce(&gst::Pipeline)) -> String {
    let scratch = Scratch::new();
    let port = free_port();
    let sdp = scratch.write("s.sdp", link::sdp("APV", &[port]));
    let (receiver, left) = launch(
        &format!("rtpprosrc sdp-location={sdp} {receiver} ! fakesink"),
        "src",
    );
    std::thread::sleep(Duration::from_millis(300));
    let (sender, entered) = launch(&format!("{sender} port={port} mode=low-delay"), "sink");
    feed(&sender);
    for pipeline in [sender, receiver] {
        finish(&pipeline);
        pipeline.set_state(gst::State::Null).unwrap();
    }
    let entered = entered.lock().unwrap();
    let left = left.lock().unwrap();
    assert_eq!(
        entered.last().unwrap().1,
        left.last().unwrap().1,
        "frames were lost"
    );
    let mut delays: Vec<_> = entered
        .iter()
        .map(|(time, len)| left[left.partition_point(|other| other.1 < *len)].0 - *time)
        .collect();
    delays.sort();
    [50, 99]
        .map(|percent| {
            format!(
                "{:.2}",
                delays[delays.len() * percent / 100].as_secs_f64() * 1e3
            )
        })
        .join(" | ")
}

/// Measures the transport latency alone, for 2160p60 at 1 Gbit/s with 255 tiles per frame.
fn transport(alignment: &str, settings: &str) -> String {
    let unit = apv::stream(1, &[8170; 255]).remove(0);
    let ends = Vec::from_iter(
        apv::frames_of(&unit)[0]
            .tiles
            .iter()
            .map(|tile| tile.end)
            .filter(|&end| alignment == "tile" || end == unit.len()),
    );
    let subframes = Vec::from_iter(
        [0].iter()
            .chain(&ends)
            .zip(&ends)
            .map(|(&start, &end)| timed(&unit[start..end], ClockTime::ZERO)),
    );
    let caps = format!("video/x-apv,stream-format=raw,alignment={alignment}");
    let sender = format!(
        "appsrc name=in is-live=true min-latency=0 format=time caps={caps},framerate=60/1 ! rtpprosink name=timed processing-deadline=0 {settings}"
    );
    measure(&sender, &format!("name=timed ! {caps}"), |pipeline| {
        let input = pipeline
            .by_name("in")
            .and_downcast::<gst_app::AppSrc>()
            .unwrap();
        let began = Instant::now();
        let mut pts = None;
        for (index, subframe) in subframes
            .iter()
            .cycle()
            .take(600 * subframes.len())
            .enumerate()
        {
            std::thread::sleep(
                (Duration::from_secs(index as u64) / (60 * subframes.len() as u32))
                    .saturating_sub(began.elapsed()),
            );
            let mut subframe = subframe.copy();
            if index % subframes.len() == 0 {
                pts = pipeline.current_running_time().or(Some(ClockTime::ZERO));
            }
            subframe.make_mut().set_pts(pts);
            if (index + 1) % subframes.len() == 0 {
                subframe.make_mut().set_flags(BufferFlags::MARKER);
            }
            input.push_buffer(subframe).unwrap();
        }
        input.end_of_stream().unwrap();
    })
}

fn pictures(alignment: &str, settings: &str) -> String {
    let caps = format!("video/x-apv,alignment={alignment}");
    let source = "videotestsrc is-live=true num-buffers=250 horizontal-speed=4 ! video/x-raw,format=I422_10LE,width=1280,height=720,framerate=25/1";
    measure(
        &format!("{source} ! queue ! apvenc name=timed ! {caps} ! queue ! rtpprosink {settings}"),
        &format!("! {caps} ! apvdec name=timed"),
        |_| {},
    )
}

pub fn run() {
    type Measure = fn(&str, &str) -> String;
    let tables: [(&str, Measure); 2] = [
        (
            "From entering `rtpprosink` to leaving `rtpprosrc`, 2160p60 at 1 Gbit/s",
            transport,
        ),
        (
            "From entering `apvenc` to leaving `apvdec`, 720p25",
            pictures,
        ),
    ];
    for (title, measure) in tables {
        println!("\n{title}\n| Buffers | Median, ms | 99th percentile |\n|---|---|---|");
        for (label, alignment, settings) in [
            ("Whole frames", "au", ""),
            ("Whole frames, `sync=false`", "au", "sync=false"),
            ("Tiles", "tile", ""),
        ] {
            println!("| {label} | {} |", measure(alignment, settings));
        }
    }
}
