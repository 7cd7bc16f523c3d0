// SPDX-License-Identifier: MPL-2.0

//! Seeded fault injection for every payloader and depayloader pair in every mode: packet loss,
//! duplication, reordering, truncation and sender restarts.

use std::collections::BTreeSet;

use rtppro_test_support::*;

const COUNT: usize = 12;

/// A payloader and a depayloader with their properties, and the frames to send through them.
struct PayDepayCase {
    pay: String,
    depay: String,
    frames: Vec<Vec<u8>>,
}

impl PayDepayCase {
    /// Returns the caps that make the depayloader output subframes, if it can do so in this mode.
    fn subframe_caps(&self) -> Option<&'static str> {
        match &self.depay {
            name if name.starts_with("rtpapv") => Some("video/x-apv,alignment=tile"),
            name if name.contains("output=fragments") => Some("video/x-dirac,alignment=fragment"),
            _ => None,
        }
    }
}

/// Joins subframes into frames, and drops the frames that end in a discard marker. Each frame gets
/// the buffer flags of all its subframes.
fn join_subframes(subframes: &[gst::Buffer]) -> Vec<gst::Buffer> {
    let frames = subframes.split_inclusive(|part| part.flags().contains(BufferFlags::MARKER));
    let frame = |subframes: &[gst::Buffer]| {
        let mut frame = timed(joined(subframes), subframes[0].pts().unwrap());
        for subframe in subframes {
            frame.make_mut().set_flags(subframe.flags());
        }
        frame
    };
    frames
        .filter(|parts| parts.last().unwrap().size() > 0)
        .map(frame)
        .collect()
}

fn pay_depay_cases() -> Vec<PayDepayCase> {
    let mut all = Vec::new();
    let mut add = |name: &str, pay: &str, depay: &str, frames: &[Vec<u8>]| {
        all.push(PayDepayCase {
            pay: format!("{name}pay mtu=200 {pay}"),
            depay: format!("{name}depay {depay}"),
            frames: frames.to_vec(),
        });
    };
    let fields: Vec<_> = vc2::stream(vc2::HEADER_FIELDS, 2 * COUNT as u32, 30)
        .chunks(2)
        .map(<[_]>::concat)
        .collect();
    for on_loss in ["on-loss=drop", "on-loss=conceal"] {
        for mode in [
            "mode=simple",
            "marker=first",
            "mode=low-delay",
            "mode=low-delay header-interval=1",
        ] {
            add(
                "rtpapv",
                mode,
                on_loss,
                &apv::stream(COUNT, &[300, 100, 500]),
            );
        }
        for output in ["auto", "fragments"] {
            add(
                "rtpvc2hq",
                "",
                &format!("{on_loss} output={output}"),
                &vc2::stream(vc2::HEADER_2, COUNT as u32, 50),
            );
        }
        add("rtpvc2hq", "", on_loss, &fields);
    }
    let random = &mut Random(8);
    for (name, set, versions) in [
        ("rtpv3c", 36, &["", "spec=draft-00"][..]),
        ("rtpbmesh", 30, &[""]),
        ("rtpvdmcd", 30, &[""]),
    ] {
        let mut frame = || {
            nal::access_unit(
                &[(set, 12), (20, 40), (20, 500), (20, 30), (20, 400)]
                    .map(|(kind, len)| nal::unit(kind, len, random)),
            )
        };
        let frames: Vec<_> = (0..COUNT).map(|_| frame()).collect();
        for version in versions {
            for mode in [
                "",
                "aggregate-mode=zero-latency id-pres=2",
                "max-don-diff=2 id-pres=1",
                "max-don-diff=1 aggregate-mode=zero-latency",
            ] {
                add(name, &format!("{version} {mode}"), "", &frames);
            }
        }
        if versions.len() > 1 {
            add(
                name,
                "spec=draft-00 aggregate-mode=max max-don-diff=1",
                "",
                &frames,
            );
        }
    }
    all
}

/// Returns the bytes of `frame` that must survive the round trip unchanged. For VC-2 these are only
/// the slices, because the depayloader rebuilds the data unit headers.
fn content(subject: &PayDepayCase, frame: &[u8]) -> Vec<u8> {
    if !subject.pay.starts_with("rtpvc2") {
        return frame.to_vec();
    }
    let header = if subject.depay.contains("fragments") {
        vc2::HEADER_3
    } else {
        vc2::HEADER_2
    };
    vc2::read(&[&vc2::unit(0, &hex(header)), frame].concat())
        .pictures
        .iter()
        .flat_map(|picture| picture.slices.concat())
        .collect()
}

/// An RTP packet, and the indices of the frames whose data it carries.
type SentPacket = (Packet, BTreeSet<usize>);

/// The RTP packets and caps that the payloader of one test case has produced.
struct PayloadedStream<'a> {
    subject: &'a PayDepayCase,
    caps: gst::Caps,
    sent: Vec<SentPacket>,
}

impl<'a> PayloadedStream<'a> {
    fn new(subject: &'a PayDepayCase, offsets: &str) -> Self {
        let mut rig = ElementHarness::new(&format!("{} {offsets}", subject.pay), "");
        let packets = rig.pay(&frames(&subject.frames));
        let first = packets[0].timestamp;
        let sent = packets.into_iter().map(|packet| {
            let frame = (packet.timestamp.wrapping_sub(first) / 3600) as usize;
            let multi_time = subject.pay.contains("=max") && nal::kind(&packet.payload) == 57;
            (packet, (frame..=frame + usize::from(multi_time)).collect())
        });
        Self {
            subject,
            caps: rig.caps(),
            sent: sent.collect(),
        }
    }

    fn packets_of_frame(&self, frame: usize) -> std::ops::Range<usize> {
        let has = |sent: &SentPacket| sent.1.contains(&frame);
        self.sent.iter().position(has).unwrap()..self.sent.iter().rposition(has).unwrap() + 1
    }

    fn packets(&self) -> Vec<Packet> {
        self.sent.iter().map(|sent| sent.0.clone()).collect()
    }

    /// Asserts that damaged data is never output unflagged and that all unaffected frames are
    /// output. `touched` holds the indices of the packets that were lost or altered. If `gap` is
    /// set, the output must also have a DISCONT flag after the damage.
    #[track_caller]
    fn assert_output(&self, fault: &str, out: &[gst::Buffer], touched: &[usize], gap: bool) {
        let PayDepayCase { pay, depay, frames } = self.subject;
        let label = format!("{pay} ! {depay}: {fault}");
        let expected: Vec<_> = frames
            .iter()
            .map(|frame| content(self.subject, frame))
            .collect();
        let all_units: Vec<_> = frames
            .iter()
            .filter(|_| !depay.contains("on-loss"))
            .flat_map(|frame| packet::split(frame, 4))
            .collect();
        let mut found = Vec::new();
        for buffer in out {
            let data = content(self.subject, &bytes_of(buffer));
            let corrupted = buffer.flags().contains(BufferFlags::CORRUPTED);
            let index = expected.iter().position(|frame| *frame == data);
            assert!(
                index.is_some() || corrupted || data.is_empty(),
                "{label}: damage passed as good data"
            );
            assert!(
                !corrupted || !depay.contains("on-loss=drop"),
                "{label}: a damaged frame came out"
            );
            assert!(
                all_units.is_empty()
                    || nal::units(buffer)
                        .iter()
                        .all(|unit| all_units.contains(unit)),
                "{label}: a damaged NAL unit came out"
            );
            // If no tile or slice of a frame arrived intact, concealment repeats the previous
            // frame. Do not count that frame twice.
            found.extend(index.filter(|&index| !corrupted || found.last() != Some(&index)));
        }
        let damaged: BTreeSet<_> = touched
            .iter()
            .flat_map(|&place| self.sent[place].1.clone())
            .collect();
        let untouched: Vec<_> = found
            .into_iter()
            .filter(|index| !damaged.contains(index))
            .collect();
        assert_eq!(
            untouched,
            (0..COUNT)
                .filter(|index| !damaged.contains(index))
                .collect::<Vec<_>>(),
            "{label}"
        );
        if let Some(&last) = damaged.last().filter(|&&last| gap && last + 1 < COUNT) {
            let next = out
                .iter()
                .position(|buffer| content(self.subject, &bytes_of(buffer)) == expected[last + 1])
                .unwrap();
            // The DISCONT flag may be on a damaged frame that precedes the first intact one.
            let from = next - usize::from(next > 0);
            assert!(
                flagged(&out[from..=next], BufferFlags::DISCONT).contains(&true),
                "{label}: no DISCONT"
            );
        }
    }

    /// Depayloads `arrived` into whole frames, and into subframes where supported, and checks both
    /// outputs with `assert_output`.
    #[track_caller]
    fn check(&self, fault: &str, arrived: &[Packet], touched: &[usize], gap: bool) {
        let depayloader = || ElementHarness::with_caps(&self.subject.depay, self.caps.clone());
        self.assert_output(fault, &depayloader().depay(arrived), touched, gap);
        if let Some(caps) = self.subject.subframe_caps() {
            let mut rig = depayloader();
            rig.harness.set_sink_caps_str(caps);
            let out = rig.depay(arrived);
            assert!(out.len() > COUNT + 1);
            self.assert_output(
                &format!("{fault}, as subframes"),
                &join_subframes(&out),
                touched,
                gap,
            );
        }
    }

    #[track_caller]
    fn lose(&self, fault: &str, lost: impl IntoIterator<Item = usize>) {
        let lost: Vec<_> = lost.into_iter().collect();
        let arrived = self
            .packets()
            .into_iter()
            .enumerate()
            .filter(|(place, _)| !lost.contains(place));
        self.check(
            fault,
            &arrived.map(|(_, packet)| packet).collect::<Vec<_>>(),
            &lost,
            true,
        );
    }
}

fn for_each_stream(test: impl Fn(&PayloadedStream)) {
    // With the second pair of offsets, both the sequence number and the timestamp wrap around
    // during the stream.
    for offsets in [
        "seqnum-offset=5000 timestamp-offset=0",
        "seqnum-offset=65500 timestamp-offset=4294950000",
    ] {
        for subject in &pay_depay_cases() {
            test(&PayloadedStream::new(subject, offsets));
        }
    }
}

#[test]
fn loss() {
    for_each_stream(|trial| {
        trial.lose("nothing", []);
        let frame = trial.packets_of_frame(4);
        let next = trial.packets_of_frame(5);
        for place in frame.clone() {
            trial.lose(&format!("packet {place}"), [place]);
        }
        trial.lose("a whole frame", frame.clone());
        trial.lose("a burst over a frame's end", frame.end - 2..next.start + 2);
        trial.lose("the end of the stream", [trial.sent.len() - 1]);
        for count in 1..frame.len() {
            trial.lose(&format!("joining after {count}"), 0..count);
        }
        let random = &mut Random(9);
        for _ in 0..5 {
            trial.lose(
                "random packets",
                (0..trial.sent.len()).filter(|_| random.below(20) == 0),
            );
        }
    });
}

#[test]
fn loss_of_exactly_65536_packets() {
    for_each_stream(|trial| {
        let from = trial.packets_of_frame(4);
        let to = trial.packets_of_frame(6);
        for (kept, resumed) in [(2, 2), (3, 4), (4, 3), (0, 3), (3, 0)] {
            let lost = from.start + kept..to.start + resumed;
            let mut arrived = trial.packets();
            arrived.drain(lost.clone());
            for packet in &mut arrived[lost.start..] {
                packet.seq = packet.seq.wrapping_sub(lost.len() as u16);
            }
            // If the stream resumes at the start of a NAL unit, nothing in the packets reveals the
            // loss, so that case is skipped.
            let opens_unit = |place: usize| {
                trial.sent[place].0.payload[2] & 0x80 != 0
                    || !matches!(nal::kind(&trial.sent[place].0.payload), 46 | 57 | 58 | 63)
            };
            if trial.subject.depay.contains("on-loss") || resumed == 0 || !opens_unit(lost.end) {
                trial.check(
                    &format!("{kept} {resumed}"),
                    &arrived,
                    &lost.collect::<Vec<_>>(),
                    true,
                );
            }
        }
    });
}

#[test]
fn duplication() {
    for_each_stream(|trial| {
        let doubled: Vec<_> = trial
            .packets()
            .into_iter()
            .flat_map(|packet| [packet.clone(), packet])
            .collect();
        trial.check("each twice", &doubled, &[], false);
        let mut late = trial.packets();
        late.insert(
            late.len() - 3,
            Packet {
                seq: late[0].seq.wrapping_sub(200),
                ..late[0].clone()
            },
        );
        trial.check("a stray from long ago", &late, &[], false);
    });
}

#[test]
fn reordering() {
    for_each_stream(|trial| {
        for place in trial.packets_of_frame(4) {
            let mut arrived = trial.packets();
            arrived.swap(place, place + 1);
            trial.check(&format!("packet {place} late"), &arrived, &[place], true);
        }
    });
}

#[test]
fn reordering_before_a_jitter_buffer() {
    for subject in pay_depay_cases() {
        let trial =
            PayloadedStream::new(&subject, "seqnum-offset=65500 timestamp-offset=4294950000");
        let mut arrived = trial.packets();
        for chunk in arrived[1..].chunks_mut(5) {
            chunk.reverse();
        }
        let mut jitter_buffer = ElementHarness::with_caps("rtpjitterbuffer", trial.caps.clone());
        for packet in &arrived {
            jitter_buffer
                .harness
                .push(timed(packet.bytes(), ClockTime::ZERO))
                .unwrap();
        }
        jitter_buffer.harness.crank_single_clock_wait().unwrap();
        let sorted = arrived
            .iter()
            .map(|_| jitter_buffer.harness.pull().unwrap());
        trial.assert_output(
            "shuffled",
            &ElementHarness::with_caps(&subject.depay, trial.caps.clone()).finish(sorted),
            &[],
            false,
        );
    }
}

#[test]
fn a_sender_restarts_in_mid_frame() {
    for_each_stream(|trial| {
        let cut = trial.packets_of_frame(4).start + 3..trial.packets_of_frame(5).start;
        for (new_ssrc, jump) in [(true, 0), (true, 60_000), (false, 10_000), (false, 50_000)] {
            let mut arrived = trial.packets();
            for packet in &mut arrived[cut.end..] {
                packet.ssrc ^= u32::from(new_ssrc);
                packet.seq = packet.seq.wrapping_add(jump);
                packet.timestamp = packet.timestamp.wrapping_sub(1_000_000);
            }
            arrived.drain(cut.clone());
            trial.check(
                &format!("{new_ssrc} {jump}"),
                &arrived,
                &cut.clone().collect::<Vec<_>>(),
                true,
            );
        }
    });
}

#[test]
fn padded_and_truncated_packets() {
    for_each_stream(|trial| {
        let dressed: Vec<_> = trial
            .packets()
            .into_iter()
            .map(|packet| Packet {
                dressed: true,
                ..packet
            })
            .collect();
        trial.check("RTP padding", &dressed, &[], false);
        for place in trial.packets_of_frame(4) {
            let whole = trial.sent[place].0.payload.len();
            // A NAL unit has no length field, so truncation is detectable only within its headers.
            let sized = trial.subject.depay.contains("on-loss");
            for len in [0, 1, 2, 3, 9, whole / 2, whole - 1, whole + 1, whole + 30]
                .into_iter()
                .filter(|&len| sized || len < 2)
            {
                let mut arrived = trial.packets();
                arrived[place].payload.resize(len, 0);
                trial.check(
                    &format!("packet {place} with {len} bytes of {whole}"),
                    &arrived,
                    &[place],
                    false,
                );
            }
        }
    });
}
