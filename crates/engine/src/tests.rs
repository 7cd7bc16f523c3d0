// SPDX-License-Identifier: MPL-2.0

//! Checks that packetizers and depacketizers allocate memory per frame only, and never per packet.

use rtppro_bitstream::nal::Syntax;
use rtppro_bitstream::time::Nanos;

use super::nal::{self, Aggregation, IdFieldPosition, NalUnitFilter, PayloadLayout, Spec};
use super::*;

/// A packet sink that passes each packet directly to a depacketizer.
struct LoopbackSink<D: Depacketizer> {
    receiver: D,
    out: Output<D::Format>,
    memory: [u8; 1400],
    max_payload: usize,
    count: u32,
}

impl<T, D: Depacketizer> PacketSink<T> for LoopbackSink<D> {
    fn announce(&mut self, _: T) -> Result<(), SendError> {
        Ok(())
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64> {
        Box::new(|time| time)
    }

    fn overhead(&self) -> usize {
        0
    }

    fn sequence_number(&self) -> u32 {
        self.count
    }

    fn send_with(
        &mut self,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), SendError> {
        fill(&mut Payload(&mut self.memory[..len]));
        let stamp = PacketTiming {
            timestamp: timing.time as u32,
            time: timing.time,
            epoch: 0,
        };
        let packet = Packet {
            payload: &self.memory[..len],
            marker: timing.marker,
            sequence_number: self.count as u16,
            stamp,
            arrival: None,
            after_gap: false,
        };
        self.receiver.push(packet, &mut self.out);
        self.count += 1;
        Ok(())
    }

    fn warn(&mut self, _: &str) {}
}

/// Asserts that, in steady state, the number of allocations for one frame does not grow with the
/// number of packets.
fn assert_no_allocation_per_packet<P: Packetizer, D: Depacketizer>(
    frame: &[u8],
    send: &P::Settings,
    receive: &D::Settings,
) {
    let [(few, packets), (many, more_packets)] = [1400, 100].map(|max_payload| {
        let mut sink = LoopbackSink {
            receiver: D::new(receive.clone()),
            out: Output::new(1 << 24),
            memory: [0; 1400],
            max_payload,
            count: 0,
        };
        let mut packetizer = P::default();
        let mut step = |time| {
            packetizer.packetize(frame, time, send, &mut sink).unwrap();
            assert_eq!(sink.out.frames.drain(..).count(), 1);
        };
        for time in 1..8 {
            step(time);
        }
        (
            allocation_counter::measure(|| step(8)).count_total,
            sink.count / 8,
        )
    });
    assert!(
        2 * more_packets > 3 * packets && many <= few && few < 16,
        "{few} for {packets} packets, {many} for {more_packets}"
    );
}

#[test]
fn apv_has_no_allocation_per_packet() {
    let file = include_bytes!("../../../samples/720p.apv");
    let frame = &file[..rtppro_bitstream::apv::len_with_signature(file).unwrap()];
    for (mode, on_loss) in [
        (apv::Mode::Simple, OnLoss::Drop),
        (apv::Mode::LowDelay, OnLoss::Conceal),
    ] {
        let settings = apv::Settings {
            mode,
            marker: apv::Marker::Last,
            header_interval: 2,
        };
        assert_no_allocation_per_packet::<apv::ApvPacketizer, apv::ApvDepacketizer>(
            frame, &settings, &on_loss,
        );
    }
}

#[test]
fn vc2_has_no_allocation_per_packet() {
    let file = include_bytes!("../../../samples/progressive.vc2");
    let frame = &file[..memchr::memmem::find(file, b"BBCD\x10").unwrap() + 13];
    let send = vc2::SendSettings {
        aux_data: true,
        oversized_slices: vc2::OversizedSlices::Send,
        header_interval: ConfigInterval::Never,
    };
    for (on_loss, form) in [
        (OnLoss::Drop, vc2::OutputForm::Auto),
        (OnLoss::Conceal, vc2::OutputForm::Fragments),
    ] {
        assert_no_allocation_per_packet::<vc2::Vc2Packetizer, vc2::Vc2Depacketizer>(
            frame,
            &send,
            &vc2::ReceiveSettings { on_loss, form },
        );
    }
}

#[test]
fn nal_units_have_no_allocation_per_packet() {
    let mut frame = Vec::new();
    for len in [20_000, 80].into_iter().chain([60; 200]) {
        rtppro_bitstream::nal::append(&[vec![2, 1], vec![0xff; len]].concat(), &mut frame);
    }
    for (max_don_diff, aggregation) in [(0, Aggregation::None), (1, Aggregation::WithinFrame)] {
        let wire = PayloadLayout {
            syntax: Syntax::Atlas,
            spec: Spec::Rfc10034,
            max_don_diff,
            id_place: IdFieldPosition::Nowhere,
        };
        let send = nal::SendSettings {
            wire,
            aggregation,
            subset: NalUnitFilter {
                ids: Vec::new(),
                temporal_ids: 0..=6,
            },
            config_interval: ConfigInterval::Never,
        };
        let receive = nal::ReceiveSettings {
            wire,
            out_of_band: Vec::new(),
            wait_for_keyframe: false,
            may_be_multi_time: false,
        };
        assert_no_allocation_per_packet::<nal::NalPacketizer, nal::NalDepacketizer>(
            &frame, &send, &receive,
        );
    }
}
