// SPDX-License-Identifier: MPL-2.0

//! Tests that decode and render a point cloud while it is received over loopback UDP.

use gstrtppro::events::RegionsSent;

use crate::roi::wire::four_regions;
use rtppro_test_support::cloud::*;
use rtppro_test_support::session::*;
use rtppro_test_support::shell::Shell;
use rtppro_test_support::*;

fn viewer(link: &mut Link, rest: &str) -> TestPipeline {
    link.sdp();
    let sdp = link.scratch.path("s.sdp");
    TestPipeline::new(&format!(
        "rtpv3csrc name=src sdp-location={sdp} ! vpccdec ! {rest}"
    ))
}

#[test]
fn a_received_stream_gives_the_pictures_of_its_file_at_the_senders_rate() {
    const DRAW: &str = "plyrender qos=false ! videoconvert qos=false ! video/x-raw,format=I420,width=160,height=120";
    let mut link = Link::new(&looped("point-cloud.v3c", 2), "");
    let receiver = viewer(&mut link, &format!("{DRAW} ! fakesink name=out"));
    let receiver = link.run(receiver);
    let file = run(&format!(
        "filesrc location={} ! vpccdec ! {DRAW}",
        link.scratch.path("in.v3c")
    ))
    .succeed();
    assert_eq!(file.out().len(), 16);
    assert!(each_bytes(&receiver.out()) == each_bytes(&file.out()));
    assert_eq!(receiver.messages.warnings, [""; 0]);
    // The sender's rate is 50 frames per second. The bitstream does not signal it, so the receiver
    // must take it from the RTP timestamps.
    let times = milliseconds(&receiver.out());
    assert!(
        times
            .windows(2)
            .all(|pair| (17..=23).contains(&(pair[1] - pair[0]))),
        "{times:?}"
    );
}

/// A shell script that drags and scrolls in the video window, and waits until `gst-launch-1.0 -v`
/// prints the changed `viewport` property.
const WINDOW_SCRIPT: &str = "
    gst-launch-1.0 -v rtpv3csrc sdp-location=s.sdp ! vpccdec ! plyrender ! videoconvert ! autovideosink >log &
    receiver=$!
    gst-launch-1.0 -q -e filesrc location=in.v3c ! rtpv3csink sdp-location=s.sdp framerate=10/1 port=$1 &
    sender=$!
    trap 'kill $sender $receiver 2>/dev/null || true' EXIT
    until grep -q 'viewport = ' log; do
        xdotool mousemove 100 100 mousedown 1 sleep 0.2 mousemove 460 100 sleep 0.2 mouseup 1
    done
    width() { grep 'viewport = ' log | tail -n 1 | cut -d, -f8; }
    before=$(width)
    xdotool click 4
    while [ $(width) = $before ]; do sleep 0.1; done
    grep 'viewport = ' log | cut -d, -f2-";

#[test]
fn the_mouse_orbits_and_zooms_a_received_cloud_in_a_real_window() {
    let shell = Shell::new();
    if shell.run("command -v xvfb-run && command -v xdotool", 9).0 != 0 {
        return data::missing::<()>("Xvfb or xdotool").unwrap_or_default();
    }
    shell.0.write("in.v3c", looped("point-cloud.v3c", 110));
    shell.0.write("window.sh", WINDOW_SCRIPT);
    // Without `-noreset`, the X server resets when its last client disconnects, and refuses any
    // client that connects during the reset.
    let text = shell.succeed(&format!(
        "xvfb-run -a -s '-screen 0 1280x720x24 -noreset' bash -e window.sh {}",
        free_port()
    ));
    let numbers = |line: &str| {
        line.split(',')
            .map(str::parse)
            .collect::<Result<Vec<f64>, _>>()
            .ok()
    };
    let cameras: Vec<_> = text.lines().filter_map(numbers).collect();
    let turned = &cameras[0];
    let zoomed = cameras.last().unwrap();
    // Dragging to the right moves the camera to the left of the cloud. The cloud's x coordinates
    // are positive, so the camera's x becomes negative.
    assert!(turned[0] < 0.0, "{text}");
    assert!((turned[6] / zoomed[6] - 1.1).abs() < 1e-4, "{text}");
}

#[test]
fn a_group_is_output_without_waiting_for_the_next_and_held_frames_count_as_latency() {
    let muxed = run(&format!(
        "filesrc location={} ! v3cdemux framerate=10/1 name=d v3cmux name=m d.vps ! queue ! m. d.atlas_0 ! queue ! m. \
         d.video_0 ! queue ! m. d.video_1 ! queue ! m. d.video_2 ! queue ! m. m.",
        path_of("point-cloud.v3c")
    ));
    let (first, second): (Vec<_>, _) = muxed
        .succeed()
        .out()
        .into_iter()
        .partition(|unit| unit.pts() == Some(ClockTime::ZERO));
    let mut rig =
        ElementHarness::with_caps("vpccdec", gst::Caps::new_empty_simple("application/x-v3c"));
    let mut out = rig.push(first);
    assert!(!out.is_empty());
    assert_eq!(rig.latency().mseconds(), 100 * (4 - out.len() as u64));
    out.extend(rig.finish(second));
    assert_eq!(milliseconds(&out), [0, 100, 200, 300, 400, 500, 600, 700]);
}

#[test]
fn after_loss_every_output_cloud_equals_a_source_cloud() {
    let source = each_bytes(&decode(&path_of("point-cloud.v3c")).succeed().out());
    let mut link = Link::new(&looped("point-cloud.v3c", 12), "retransmission=false");
    let receiver = viewer(&mut link, "fakesink name=out");
    lose(&receiver.element("src"), 3, |packet| !is_rtcp(packet));
    let out = each_bytes(&link.run(receiver).out());
    assert!((8..96).contains(&out.len()), "{}", out.len());
    assert!(out.iter().all(|cloud| source.contains(cloud)));
}

#[test]
fn the_sender_sends_only_what_the_camera_sees() {
    // Tile k covers y from 64k to 64k + 63. Each camera sees a 10 mm range of y.
    let camera = |y: f64| format!("orthographic,-1,{y},0.5,0,0,0,0.01,0.01,0.1,10");
    let mut link = Link::new(
        &looped("four-tiles.v3c", 1000),
        &format!("regions=\"{}\"", four_regions()),
    );
    let rest = format!(
        "tee name=t ! plyrender name=render viewport={} ! video/x-raw,width=16,height=16 ! fakesink async=false \
         t. ! fakesink name=out async=false",
        camera(0.096)
    );
    let mut receiver = listening(viewer(&mut link, &rest));
    link.play();
    for (tile, next) in [(1, 0.224), (3, 0.224)] {
        receiver.wait_until(|receiver| {
            let sent = receiver
                .messages
                .elements
                .iter()
                .rev()
                .find_map(|fields| RegionsSent::parse(fields));
            let cloud = receiver
                .out()
                .last()
                .map(|cloud| points(&bytes_of(cloud)))
                .unwrap_or_default();
            // Lossy geometry coding can move points slightly outside the y range of their tile.
            let is_near = |point: &Point| (point.0[1] - 64.0 * f32::from(tile) - 32.0).abs() < 48.0;
            sent.is_some_and(|sent| sent.ids == [tile])
                && !cloud.is_empty()
                && cloud.iter().all(is_near)
        });
        receiver
            .element("render")
            .set_property("viewport", camera(next));
    }
}
