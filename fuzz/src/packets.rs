// SPDX-License-Identifier: MPL-2.0

//! Fuzzes the depacketizers and the parsers of RTCP feedback and RTP header extensions.
//!
//! A depacketizer input is one settings byte followed by RTP packets with 2-byte length prefixes,
//! so an RFC 4571 capture can serve as a seed. A non-consecutive sequence number signals packet
//! loss.

use rtppro_bitstream::nal::{LENGTH_LEN, Syntax, Units};
use rtppro_bitstream::{apv::AccessUnit, be16, be32, vc2::Reader};
use rtppro_engine::roi::answers::{RegionExtension, RegionReports};
use rtppro_engine::roi::selection::Selection;
use rtppro_engine::roi::{Request, region};
use rtppro_engine::{
    Depacketizer, OnLoss, Output, Packet, PacketTiming, SubframeKind, apv, nal, vc2, vps,
};

fn frames<D: Depacketizer>(settings: D::Settings, data: &[u8]) -> Vec<std::sync::Arc<Vec<u8>>> {
    let mut depacketizer = D::new(settings);
    let mut out = Output::new(1 << 20);
    let mut last = 0u16;
    out.in_subframes = data.len().is_multiple_of(3);
    for packet in Units::new(data, 2).filter(|packet| packet.len() >= 12) {
        let sequence_number = be16(packet, 2).unwrap();
        let timestamp = be32(packet, 4).unwrap();
        let after_gap =
            std::mem::replace(&mut last, sequence_number).wrapping_add(1) != sequence_number;
        let stamp = PacketTiming {
            timestamp,
            time: timestamp.into(),
            epoch: 0,
        };
        out.count_received(packet.len());
        depacketizer.push(
            Packet {
                payload: &packet[12..],
                marker: packet[1] > 127,
                sequence_number,
                stamp,
                arrival: Some(u64::from(sequence_number) << 24),
                after_gap,
            },
            &mut out,
        );
        if out.in_subframes {
            depacketizer.release_subframes(&mut out);
        }
        if packet[0] & 1 == 1 {
            depacketizer.handle_timeout(true, &mut out);
        }
    }
    depacketizer.drain(&mut out);
    let mut start = Vec::new();
    let whole = |(frame, _): (rtppro_engine::Frame<D::Format>, bool)| {
        match frame.part {
            SubframeKind::First | SubframeKind::Inner => start.extend_from_slice(&frame.data),
            SubframeKind::Discard => start.clear(),
            SubframeKind::From(at) => {
                assert!(std::mem::take(&mut start) == frame.data[..at]);
                return Some(frame.data);
            }
        }
        None
    };
    out.frames.into_iter().filter_map(whole).collect()
}

fn on_loss(settings: u8) -> OnLoss {
    if settings & 1 == 1 {
        OnLoss::Conceal
    } else {
        OnLoss::Drop
    }
}

pub fn depay_apv(data: &[u8]) {
    if let [settings, data @ ..] = data {
        for frame in frames::<apv::ApvDepacketizer>(on_loss(*settings), data).iter() {
            assert!(AccessUnit::parse(frame).is_ok());
        }
    }
}

pub fn depay_vc2(data: &[u8]) {
    let [settings, data @ ..] = data else { return };
    let form = [
        vc2::OutputForm::Auto,
        vc2::OutputForm::Pictures,
        vc2::OutputForm::Fragments,
    ][usize::from(settings >> 1) % 3];
    let mut reader = Reader::default();
    for frame in frames::<vc2::Vc2Depacketizer>(
        vc2::ReceiveSettings {
            on_loss: on_loss(*settings),
            form,
        },
        data,
    ) {
        let mut rest = &frame[..];
        while !rest.is_empty() {
            rest = &rest[reader.read(rest, true).unwrap().len..];
        }
    }
}

pub fn wire(settings: u8) -> nal::PayloadLayout {
    let (syntax, spec) = [
        (Syntax::Atlas, nal::Spec::Rfc10034),
        (Syntax::Atlas, nal::Spec::Draft00),
        (Syntax::Basemesh, nal::Spec::Rfc10034),
        (Syntax::Displacement, nal::Spec::Rfc10034),
    ][usize::from(settings & 3)];
    let id_place = nal::IdFieldPosition::from_number(u32::from(settings >> 4) % 3).unwrap();
    nal::PayloadLayout {
        syntax,
        spec,
        max_don_diff: [0, 1, 9, 32767][usize::from(settings >> 2 & 3)],
        id_place,
    }
}

pub fn depay_nal(data: &[u8]) {
    let [settings, data @ ..] = data else { return };
    let wire = wire(*settings);
    let out_of_band = vec![vec![0x48, 1, 0x80]; usize::from(settings >> 6 & 1)];
    for frame in frames::<nal::NalDepacketizer>(
        nal::ReceiveSettings {
            wire,
            out_of_band,
            wait_for_keyframe: *settings > 127,
            may_be_multi_time: data.len().is_multiple_of(2),
        },
        data,
    ) {
        let mut units = Units::new(&frame, LENGTH_LEN);
        assert!(
            units
                .by_ref()
                .all(|unit| unit.len() >= 2 && !wire.is_reserved(unit[0] >> 1))
                && units.rest().is_empty()
        );
    }
    frames::<vps::VpsDepacketizer>((), data);
}

/// Fuzzes RTCP region requests. Each message has a 1-byte length prefix, a byte that selects the
/// feedback message type (FMT), and the feedback control information (FCI).
pub fn feedback(data: &[u8]) {
    let mut selection = Selection::default();
    let mut before = None;
    selection.set_table(region::parse_list("[region_id=0,size_x=9,size_y=9,size_z=9][region_id=1,position_x=-999,size_x=4294967295,size_y=1,size_z=0]").unwrap(), 1000.0);
    for message in Units::new(data, 1) {
        let Some(request) =
            rtppro_engine::roi::feedback::read(18 + message[0] % 2, &message[1..], before)
        else {
            continue;
        };
        let (format, written) = rtppro_engine::roi::feedback::write(&request);
        assert!(
            rtppro_engine::roi::feedback::read(format, &written, None).is_some_and(|again| {
                std::mem::discriminant(&again) == std::mem::discriminant(&request)
            })
        );
        before = if let Request::Viewport(viewport) = request {
            Some(viewport)
        } else {
            before
        };
        selection.request(Some(message[0].into()), request).ok();
        assert!(!selection.wanted().is_empty());
    }
}

/// Fuzzes the RTP header extensions that report regions. Each element has a 1-byte length prefix, a
/// byte with the extension kind and `appbits`, a 1-byte sequence number, and the extension data.
pub fn extensions(data: &[u8]) {
    let mut answers = RegionReports::default();
    for element in Units::new(data, 1).filter(|element| element.len() >= 2) {
        let kind = RegionExtension::ALL[usize::from(element[0] >> 4) % 3];
        answers.read(element[1].into(), element[0] & 15, |wanted| {
            (wanted == kind).then_some(&element[2..])
        });
        assert!(
            RegionExtension::Dynamic
                .write(&answers.table, 255)
                .iter()
                .all(|part| part.len() <= 255 && RegionExtension::Dynamic.read(part).is_some())
        );
    }
}
