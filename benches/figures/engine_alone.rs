// SPDX-License-Identifier: MPL-2.0

//! Measures the packetizers and depacketizers without GStreamer, relative to a `memcpy` of the same
//! packets.

use std::cell::RefCell;

use rtppro_bitstream::nal::Syntax;
use rtppro_bitstream::time::Nanos;
use rtppro_engine::*;

use crate::{cpu, inputs, least_cpu};

const MAX_PAYLOAD: usize = 1388;

/// A packet sink that stores the payloads of one frame in consecutive slots of a single allocation.
#[derive(Default)]
struct PacketStore {
    memory: Vec<u8>,
    packets: Vec<(usize, bool)>,
}

impl<T> PacketSink<T> for PacketStore {
    fn announce(&mut self, _: T) -> Result<(), SendError> {
        Ok(())
    }

    fn max_payload(&self) -> usize {
        MAX_PAYLOAD
    }

    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64> {
        Box::new(|time| time)
    }

    fn overhead(&self) -> usize {
        12
    }

    fn sequence_number(&self) -> u32 {
        0
    }

    fn send_with(
        &mut self,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), SendError> {
        fill(&mut Payload(
            &mut self.memory[self.packets.len() * MAX_PAYLOAD..][..len],
        ));
        self.packets.push((len, timing.marker));
        Ok(())
    }

    fn warn(&mut self, text: &str) {
        panic!("{text}");
    }
}

fn row<P: Packetizer, D: Depacketizer>(
    name: &str,
    frame: &[u8],
    send: &P::Settings,
    receive: D::Settings,
) {
    let store = RefCell::new(PacketStore {
        memory: vec![0; 2 * frame.len()],
        packets: Vec::new(),
    });
    let mut packetizer = P::default();
    let mut depacketizer = D::new(receive);
    let mut out = Output::new(1 << 28);
    let mut time = 0;
    let mut copy = vec![0; frame.len()];
    let sending = || {
        store.borrow_mut().packets.clear();
        cpu(|| {
            packetizer
                .packetize(frame, 0, send, &mut *store.borrow_mut())
                .unwrap()
        })
    };
    let receiving = || {
        let store = store.borrow();
        let stamp = PacketTiming {
            timestamp: time as u32,
            time,
            epoch: 0,
        };
        time += 1;
        cpu(|| {
            for (index, (memory, &(len, marker))) in store
                .memory
                .chunks(MAX_PAYLOAD)
                .zip(&store.packets)
                .enumerate()
            {
                depacketizer.push(
                    Packet {
                        payload: &memory[..len],
                        marker,
                        sequence_number: index as u16,
                        stamp,
                        arrival: None,
                        after_gap: false,
                    },
                    &mut out,
                );
            }
            assert_eq!(out.frames.drain(..).count(), 1);
        })
    };
    let copying = || {
        cpu(|| {
            for (from, to) in frame.chunks(MAX_PAYLOAD).zip(copy.chunks_mut(MAX_PAYLOAD)) {
                std::hint::black_box(to).copy_from_slice(from);
            }
        })
    };
    let least = least_cpu(
        300,
        &mut [Box::new(sending), Box::new(receiving), Box::new(copying)],
    );
    println!(
        "| {name} | {:.1} | {:.1} |",
        least[0] / least[2],
        least[1] / least[2]
    );
}

pub fn run() {
    println!(
        "\nThe engine alone, frames of 1 MB, MTU 1400: times memcpy\n| Format | Packetizer | Depacketizer |\n|---|---|---|"
    );
    let settings = apv::Settings {
        mode: apv::Mode::Simple,
        marker: apv::Marker::Last,
        header_interval: 0,
    };
    row::<apv::ApvPacketizer, apv::ApvDepacketizer>(
        "APV",
        &inputs::apv(1_000_000),
        &settings,
        OnLoss::Drop,
    );

    let send = vc2::SendSettings {
        aux_data: true,
        oversized_slices: vc2::OversizedSlices::Refuse,
        header_interval: ConfigInterval::Never,
    };
    let receive = vc2::ReceiveSettings {
        on_loss: OnLoss::Drop,
        form: vc2::OutputForm::Auto,
    };
    row::<vc2::Vc2Packetizer, vc2::Vc2Depacketizer>(
        "VC-2",
        &inputs::vc2(1_000_000),
        &send,
        receive,
    );

    let wire = nal::PayloadLayout {
        syntax: Syntax::Atlas,
        spec: nal::Spec::Rfc10034,
        max_don_diff: 0,
        id_place: nal::IdFieldPosition::Nowhere,
    };
    let subset = nal::NalUnitFilter {
        ids: Vec::new(),
        temporal_ids: 0..=6,
    };
    let send = nal::SendSettings {
        wire,
        aggregation: nal::Aggregation::None,
        subset,
        config_interval: ConfigInterval::Never,
    };
    let receive = nal::ReceiveSettings {
        wire,
        out_of_band: Vec::new(),
        wait_for_keyframe: false,
        may_be_multi_time: false,
    };
    row::<nal::NalPacketizer, nal::NalDepacketizer>(
        "NAL units",
        &inputs::nal_units(1, 1_000_000),
        &send,
        receive,
    );
}
