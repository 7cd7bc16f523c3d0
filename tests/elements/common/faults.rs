// SPDX-License-Identifier: MPL-2.0

//! One seeded test of every pair, in every mode, under every fault of a network or a sender.

use std::collections::BTreeSet;

use rtppro_test_support::*;

const COUNT: usize = 12;

struct Subject {
    pay: String,
    depay: String,
    frames: Vec<Vec<u8>>,
}

impl Subject {
    /// The caps that ask its depayloader for parts of frames.
    fn parts(&self) -> Option<&'static str> {
        match &self.depay {
            name if name.starts_with("rtpapv") => Some("video/x-apv,alignment=tile"),
            name if name.contains("output=fragments") => Some("video/x-dirac,alignment=fragment"),
            _ => None,
        }
    }
}

/// The frames that are not void, each with the flags of all its parts.
fn gathered(parts: &[gst::Buffer]) -> Vec<gst::Buffer> {
    let frames = parts.split_inclusive(|part| part.flags().contains(BufferFlags::MARKER));
    let frame = |parts: &[gst::Buffer]| {
        let mut frame = timed(joined(parts), parts[0].pts().unwrap());
        for part in parts {
            frame.make_mut().set_flags(part.flags());
        }
        frame
    };
    frames
        .filter(|parts| parts.last().unwrap().size() > 0)
        .map(frame)
        .collect()
}

fn subjects() -> Vec<Subject> {
    let mut all = Vec::new();
    let mut add = |name: &str, pay: &str, depay: &str, frames: &[Vec<u8>]| {
        all.push(Subject {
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

/// What must be the same in a frame as sent and as received. VC-2 is framed anew.
fn content(subject: &Subject, frame: &[u8]) -> Vec<u8> {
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

/// A packet, and the frames that it has data of.
type Sent = (Packet, BTreeSet<usize>);

struct Trial<'a> {
    subject: &'a Subject,
    caps: gst::Caps,
    sent: Vec<Sent>,
}

impl<'a> Trial<'a> {
    fn new(subject: &'a Subject, offsets: &str) -> Self {
        let mut rig = Rig::new(&format!("{} {offsets}", subject.pay), "");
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

    fn of_frame(&self, frame: usize) -> std::ops::Range<usize> {
        let has = |sent: &Sent| sent.1.contains(&frame);
        self.sent.iter().position(has).unwrap()..self.sent.iter().rposition(has).unwrap() + 1
    }

    fn packets(&self) -> Vec<Packet> {
        self.sent.iter().map(|sent| sent.0.clone()).collect()
    }

    /// `touched` are the places of the packets that did not arrive as they were sent.
    #[track_caller]
    fn judge(&self, fault: &str, out: &[gst::Buffer], touched: &[usize], gap: bool) {
        let Subject { pay, depay, frames } = self.subject;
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
            // A frame of which nothing whole arrived is concealed as the one before.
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
            // A damaged frame that came out may be the first after the gap.
            let from = next - usize::from(next > 0);
            assert!(
                flagged(&out[from..=next], BufferFlags::DISCONT).contains(&true),
                "{label}: no DISCONT"
            );
        }
    }

    #[track_caller]
    fn check(&self, fault: &str, arrived: &[Packet], touched: &[usize], gap: bool) {
        let depayloader = || Rig::with_caps(&self.subject.depay, self.caps.clone());
        self.judge(fault, &depayloader().depay(arrived), touched, gap);
        if let Some(caps) = self.subject.parts() {
            let mut rig = depayloader();
            rig.harness.set_sink_caps_str(caps);
            let out = rig.depay(arrived);
            assert!(out.len() > COUNT + 1);
            self.judge(&format!("{fault}, in parts"), &gathered(&out), touched, gap);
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

fn for_each_trial(test: impl Fn(&Trial)) {
    // The second has both counters wrap within the stream.
    for offsets in [
        "seqnum-offset=5000 timestamp-offset=0",
        "seqnum-offset=65500 timestamp-offset=4294950000",
    ] {
        for subject in &subjects() {
            test(&Trial::new(subject, offsets));
        }
    }
}

#[test]
fn loss() {
    for_each_trial(|trial| {
        trial.lose("nothing", []);
        let frame = trial.of_frame(4);
        let next = trial.of_frame(5);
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
    for_each_trial(|trial| {
        let from = trial.of_frame(4);
        let to = trial.of_frame(6);
        for (kept, resumed) in [(2, 2), (3, 4), (4, 3), (0, 3), (3, 0)] {
            let lost = from.start + kept..to.start + resumed;
            let mut arrived = trial.packets();
            arrived.drain(lost.clone());
            for packet in &mut arrived[lost.start..] {
                packet.seq = packet.seq.wrapping_sub(lost.len() as u16);
            }
            // Between two NAL units nothing in the packets can show it.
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
    for_each_trial(|trial| {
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
    for_each_trial(|trial| {
        for place in trial.of_frame(4) {
            let mut arrived = trial.packets();
            arrived.swap(place, place + 1);
            trial.check(&format!("packet {place} late"), &arrived, &[place], true);
        }
    });
}

#[test]
fn reordering_before_a_jitter_buffer() {
    for subject in subjects() {
        let trial = Trial::new(&subject, "seqnum-offset=65500 timestamp-offset=4294950000");
        let mut arrived = trial.packets();
        for chunk in arrived[1..].chunks_mut(5) {
            chunk.reverse();
        }
        let mut jitter_buffer = Rig::with_caps("rtpjitterbuffer", trial.caps.clone());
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
        trial.judge(
            "shuffled",
            &Rig::with_caps(&subject.depay, trial.caps.clone()).finish(sorted),
            &[],
            false,
        );
    }
}

#[test]
fn a_sender_restarts_in_mid_frame() {
    for_each_trial(|trial| {
        let cut = trial.of_frame(4).start + 3..trial.of_frame(5).start;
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
    for_each_trial(|trial| {
        let dressed: Vec<_> = trial
            .packets()
            .into_iter()
            .map(|packet| Packet {
                dressed: true,
                ..packet
            })
            .collect();
        trial.check("RTP padding", &dressed, &[], false);
        for place in trial.of_frame(4) {
            let whole = trial.sent[place].0.payload.len();
            // A NAL unit has no length of its own, so only a cut in its headers can be seen.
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
