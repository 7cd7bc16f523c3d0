// SPDX-License-Identifier: MPL-2.0

//! Measures complete sender-to-receiver links, with each end in a separate process. `cargo bench --
//! link TABLE` prints a single table.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};

use rtppro_test_support::data::Scratch;
use rtppro_test_support::*;
use rustix::time::ClockId;

use crate::{bare, cpu_on, inputs};

const RATE: u64 = 60;
const APV: &str = "appsrc name=in format=time block=true caps=video/x-apv,stream-format=raw,alignment=au,framerate=60/1";

fn frame_len(gigabits: f64) -> usize {
    (gigabits * 1e9 / 8.0) as usize / RATE as usize
}

/// Returns a closure that pushes APV frames into the pipeline's `appsrc`. The closure cycles
/// through at least two frames and about 16 MB, so that the frames are not in the CPU cache.
fn feed(pipeline: &gst::Pipeline, gigabits: f64, seconds: f64) -> impl FnOnce() + use<> {
    let input = pipeline
        .by_name("in")
        .and_downcast::<gst_app::AppSrc>()
        .unwrap();
    let len = frame_len(gigabits);
    let units = frames(&vec![
        inputs::apv(len.next_multiple_of(16_000));
        ((16 << 20) / len).max(2)
    ]);
    move || {
        for (index, unit) in (0..seconds as u64 * RATE).zip(units.iter().cycle()) {
            let mut frame = unit.copy();
            frame.make_mut().set_pts(ClockTime::SECOND * index / RATE);
            input.push_buffer(frame).unwrap();
        }
        input.end_of_stream().unwrap();
    }
}

/// Runs the sender or the receiver in this child process, and prints an empty line when it is
/// ready. At the end it prints the CPU time in seconds, the peak memory use in MB, the number of
/// frames output, and the ratio of padding to other bytes sent.
pub fn end(arguments: &[&str]) {
    let [description, gigabits, seconds] = arguments[..] else {
        panic!("{arguments:?}")
    };
    let gigabits = gigabits.parse().unwrap();
    let seconds = seconds.parse().unwrap();
    let mut frames = 0;
    let mut padding = 0.0;
    let cpu = match description.split_once(' ').unwrap() {
        ("bare-send", port) => {
            println!();
            cpu_on(ClockId::ProcessCPUTime, || {
                bare::send(port.parse().unwrap(), gigabits, seconds)
            })
        }
        ("bare-receive", port) => cpu_on(ClockId::ProcessCPUTime, || {
            frames = bare::receive(port.parse().unwrap(), || println!())
                .div_ceil(frame_len(gigabits)) as u64;
        }),
        _ => {
            let pipeline: gst::Pipeline =
                gst::parse::launch(description).unwrap().downcast().unwrap();
            let feed = description
                .starts_with("appsrc")
                .then(|| feed(&pipeline, gigabits, seconds));
            let cpu = cpu_on(ClockId::ProcessCPUTime, || {
                pipeline.set_state(gst::State::Playing).unwrap();
                println!();
                if let Some(feed) = feed {
                    feed();
                }
                // udpsrc never sends EOS, so a timeout also counts as success.
                let kinds = [gst::MessageType::Eos, gst::MessageType::Error];
                let end = pipeline
                    .bus()
                    .unwrap()
                    .timed_pop_filtered(ClockTime::from_seconds(seconds as u64 + 4), &kinds);
                assert!(
                    end.as_ref()
                        .is_none_or(|end| end.type_() == gst::MessageType::Eos),
                    "{end:?}"
                );
            });
            if let Some(stats) = pipeline
                .by_name("counted")
                .map(|element| element.property::<gst::Structure>("stats"))
            {
                let count = |name| stats.get::<u64>(name).unwrap_or(0);
                frames = count("frames-out");
                padding = count("padding-bytes") as f64
                    / (count("bytes") - count("padding-bytes")).max(1) as f64;
            }
            pipeline.set_state(gst::State::Null).unwrap();
            cpu
        }
    };
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let memory: u64 = status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap();
    println!("{} {} {frames} {padding}", cpu / 1e9, memory / 1000);
}

#[derive(Debug, Clone, Copy)]
struct Measurement {
    cpu: [f64; 2],
    memory: f64,
    frames: f64,
    padding: f64,
}

impl Measurement {
    fn total(self) -> f64 {
        self.cpu[0] + self.cpu[1]
    }
}

/// The bit rate and duration of a test stream, and the command prefix that starts the receiver in
/// another network namespace, if any.
#[derive(Debug, Clone, Copy)]
struct Load<'a> {
    gigabits: f64,
    seconds: f64,
    far: &'a [&'a str],
}

fn load(gigabits: f64, seconds: f64) -> Load<'static> {
    Load {
        gigabits,
        seconds,
        far: &[],
    }
}

impl Load<'_> {
    fn start(
        self,
        prefix: &[&str],
        description: &str,
    ) -> (Child, BufReader<std::process::ChildStdout>) {
        let mut command = Command::new("env");
        command.args(prefix).arg(std::env::current_exe().unwrap());
        command.args([
            "end",
            description,
            &self.gigabits.to_string(),
            &self.seconds.to_string(),
        ]);
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut output = BufReader::new(child.stdout.take().unwrap());
        output.read_line(&mut String::new()).unwrap();
        (child, output)
    }

    fn run(self, sender: &str, receiver: &str) -> Measurement {
        let [received, sent] = [self.start(self.far, receiver), self.start(&[], sender)].map(
            |(mut child, mut output)| {
                let mut text = String::new();
                output.read_to_string(&mut text).unwrap();
                assert!(child.wait().unwrap().success());
                text.split_whitespace()
                    .map(|number| number.parse().unwrap())
                    .collect::<Vec<f64>>()
            },
        );
        Measurement {
            cpu: [sent[0], received[0]],
            memory: received[1],
            frames: received[2],
            padding: sent[3],
        }
    }

    fn link(self, source: &str, encoding: &str, sends: &str, receives: &str) -> Measurement {
        let port = free_port();
        let scratch = Scratch::new();
        let host = if self.far.is_empty() {
            "127.0.0.1"
        } else {
            "10.0.0.2"
        };
        let sdp = link::sdp(encoding, &[port])
            .replace("127.0.0.1", host)
            .replace("\r\n", "\n");
        self.run(
            &format!(
                "{source} ! rtpprosink name=counted host={host} port={port} start-delay=100 {sends}"
            ),
            &format!(
                "rtpprosrc name=counted sdp-location={} {receives} ! fakesink",
                scratch.write("s.sdp", sdp)
            ),
        )
    }

    fn bare(self) -> Measurement {
        let port = free_port();
        self.run(
            &format!("bare-send {port}"),
            &format!("bare-receive {port}"),
        )
    }

    fn print(self, route: &str, outcome: Measurement, against: Measurement) {
        let Measurement {
            cpu: [sender, receiver],
            frames,
            memory,
            ..
        } = outcome;
        let share = |cpu: f64| 100.0 * cpu / self.seconds;
        println!(
            "| {route} | {} | {frames} of {} | {:.0} + {:.0} | {:.2} | {memory} |",
            self.gigabits,
            self.seconds as u64 * RATE,
            share(sender),
            share(receiver),
            outcome.total() / against.total()
        );
    }
}

fn heading(title: &str) {
    println!(
        "\n{title}\n| Route | Gbit/s | Frames out | CPU of the ends, % of a core | Of the first row | Receiver's memory, MB |\n|---|---|---|---|---|---|"
    );
}

fn against_stock() {
    let load = load(0.95, 20.0);
    let port = free_port();
    heading("APV at 60 frames a second, against the stock sockets");
    let stock = load.run(
        &format!("{APV} ! rtpapvpay pacing=0.9 ! udpsink host=127.0.0.1 port={port}"),
        &format!("udpsrc address=127.0.0.1 port={port} buffer-size=67108864 caps=\"{}\" ! rtpapvdepay name=counted ! fakesink", harness::input_caps("rtpapvdepay")),
    );
    load.print("Payloader, `udpsink`, `udpsrc`, depayloader", stock, stock);
    for (route, sends, receives) in [
        ("The link", "", ""),
        ("The link without GRO", "", "offload=false"),
        (
            "The link without GRO or GSO",
            "offload=false",
            "offload=false",
        ),
    ] {
        load.print(route, load.link(APV, "APV", sends, receives), stock);
    }
}

fn against_bare() {
    let load = load(10.0, 60.0);
    heading("APV against a bare loop");
    let bare = load.bare();
    load.print("The bare loop", bare, bare);
    load.print("The link", load.link(APV, "APV", "", ""), bare);
}

/// Prints the highest bit rate, in steps of `STEP` Gbit/s, at which no frame is lost and the sender
/// keeps up with real time.
fn highest(route: &str, far: &[&str], receives: &str) {
    const STEP: f64 = 2.0;
    let attempt = |count: u32| {
        let load = Load {
            far,
            ..load(STEP * f64::from(count), 5.0)
        };
        let began = std::time::Instant::now();
        let outcome = load.link(APV, "APV", "circuit-breaker=off", receives);
        (outcome.frames == load.seconds * RATE as f64
            && began.elapsed().as_secs_f64() < load.seconds + 1.0)
            .then_some((load, outcome))
    };
    match (1..=10).rev().find_map(attempt) {
        Some((load, outcome)) => load.print(route, outcome, outcome),
        None => println!("| {route} | Below {STEP} |"),
    }
}

fn limits() {
    heading("The highest rate of APV without loss, for 5 s");
    highest("Loopback", &[], "");
    highest("Loopback without GRO", &[], "offload=false");
    let script = "unshare -n sleep 600 >/dev/null 2>&1 & other=$!; trap 'kill $other' EXIT; sleep 0.5
        ip link set lo up; ip link add near type veth peer name far netns $other; ip addr add 10.0.0.1/24 dev near; ip link set near up
        nsenter -t $other -n sh -c 'ip addr add 10.0.0.2/24 dev far; ip link set far up'; sleep 1; \"$0\" link veth:$other";
    let status = Command::new("unshare")
        .args(["-rn", "bash", "-ec", script])
        .arg(std::env::current_exe().unwrap())
        .status();
    assert!(
        status.unwrap().success(),
        "it needs ip, and the right to make network namespaces"
    );
}

/// Starts a command. The returned closure waits for the command and returns its CPU time in
/// seconds, as reported by Bash's `time`.
fn timed(command: &str) -> impl FnOnce() -> f64 + use<> {
    let script = format!("TIMEFORMAT='%U %S'; time {command} >/dev/null");
    let child = Command::new("bash")
        .args(["-c", &script])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    || {
        let text = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
        text.lines()
            .last()
            .unwrap()
            .split(' ')
            .map(|seconds| seconds.parse::<f64>().unwrap())
            .sum()
    }
}

fn against_ffmpeg() {
    let scratch = Scratch::new();
    let ffmpeg = tools::Ffmpeg::for_vc2().unwrap();
    let load = load(0.95, 10.0);
    for size in ["3840x2160", "1920x1080"] {
        let short = scratch.path("short.mkv");
        let file = scratch.path("in.mkv");
        let port = free_port();
        ffmpeg.run(&format!("-f lavfi -i testsrc2=s={size}:r=60,noise=alls=40:allf=t -frames:v 6 -pix_fmt yuv422p10le -c:v vc2 -b:v 960M {short}"));
        let list = scratch.write("list", format!("file {short}\n").repeat(100));
        ffmpeg.run(&format!("-f concat -safe 0 -i {list} -c copy {file}"));
        let load = Load {
            gigabits: (std::fs::metadata(&file).unwrap().len() as f64 * 8e-7 / load.seconds)
                .round()
                / 100.0,
            ..load
        };
        heading(&format!(
            "VC-2 of {size} from a Matroska file, against FFmpeg"
        ));
        let sdp = scratch.write("s.sdp", link::sdp("VC2", &[port]));
        let log = scratch.path("log");
        let receiver = timed(&format!(
            "ffmpeg -nostdin -v quiet -protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -buffer_size 67108864 -listen_timeout 3 -i {sdp} -c copy -copyinkf -progress {log} -f null -"
        ));
        std::thread::sleep(std::time::Duration::from_millis(500));
        let sender = timed(&format!(
            "ffmpeg -nostdin -v quiet -re -i {file} -c copy -strict experimental -f rtp rtp://127.0.0.1:{port}?pkt_size=1400"
        ));
        let cpu = [sender(), receiver()];
        // FFmpeg counts three units per frame: a sequence header, a picture and an end of sequence.
        let units: Option<f64> = std::fs::read_to_string(&log)
            .unwrap()
            .lines()
            .filter_map(|line| line.strip_prefix("frame=")?.parse().ok())
            .next_back();
        let theirs = Measurement {
            cpu,
            memory: f64::NAN,
            frames: (units.unwrap() / 3.0).floor(),
            padding: 0.0,
        };
        load.print("`ffmpeg -c copy`", theirs, theirs);
        for sends in ["", "offload=false"] {
            let ours = load.link(
                &format!("filesrc location={file} ! matroskademux"),
                "VC2",
                sends,
                "",
            );
            load.print(
                &format!(
                    "The link, with {:.1} % of padding {sends}",
                    100.0 * ours.padding
                ),
                ours,
                theirs,
            );
        }
    }
}

pub fn table(name: &str) {
    match name.split_once(':').unwrap_or((name, "")) {
        ("stock", _) => against_stock(),
        ("bare", _) => against_bare(),
        ("limits", _) => limits(),
        ("ffmpeg", _) => against_ffmpeg(),
        ("veth", process) => highest("A veth pair", &["nsenter", "-t", process, "-n"], ""),
        _ => panic!("the tables are stock, bare, limits and ffmpeg"),
    }
}

pub fn run() {
    for name in ["stock", "bare", "limits", "ffmpeg"] {
        table(name);
    }
}
