// SPDX-License-Identifier: MPL-2.0

//! Custom metas that a NAL unit depayloader attaches to an access unit. They carry the IDs and
//! decoding order numbers (DONs) from the RTP payload headers, and the position of packet loss.

use gst::meta::CustomMeta;
use rtppro_bitstream::nal::Loss;
use rtppro_engine::UnitIds;

/// The name of the meta with per-NAL-unit information. Its fields `ids` and `dons` are arrays with
/// one `gint` per NAL unit, which is -1 if the packet carried no such value.
const NAME: &str = "GstRtpNalUnitsMeta";
/// The name of the meta that records whether data was lost before, inside or after a corrupted
/// access unit. The meta is read by `v3cmux` and is not public API.
const LOSS_NAME: &str = "GstRtpProLossMeta";

pub fn register_meta() {
    for name in [NAME, LOSS_NAME] {
        if !CustomMeta::is_registered(name) {
            CustomMeta::register(name, &[]);
        }
    }
}

pub fn add_loss(buffer: &mut gst::BufferRef, loss: Loss) {
    if let Ok(mut meta) = CustomMeta::add(buffer, LOSS_NAME) {
        for (name, value) in [
            ("before", loss.before),
            ("inside", loss.inside),
            ("after", loss.after),
        ] {
            meta.mut_structure().set(name, value);
        }
    }
}

/// Returns where data may be missing relative to `buffer`. Without a loss meta, the result is
/// derived from the `DISCONT` and `CORRUPTED` flags.
pub fn loss(buffer: &gst::BufferRef) -> Loss {
    let meta = CustomMeta::from_buffer(buffer, LOSS_NAME).ok();
    let field = |name| meta.as_ref()?.structure().get::<bool>(name).ok();
    Loss {
        before: field("before") == Some(true) || buffer.flags().contains(gst::BufferFlags::DISCONT),
        inside: field("inside").unwrap_or(buffer.flags().contains(gst::BufferFlags::CORRUPTED)),
        after: field("after") == Some(true),
    }
}

pub fn add(buffer: &mut gst::BufferRef, labels: &[UnitIds]) {
    let array = |field: fn(&UnitIds) -> Option<u16>| {
        gst::Array::new(labels.iter().map(|l| field(l).map_or(-1, i32::from)))
    };
    if !labels.is_empty()
        && let Ok(mut meta) = CustomMeta::add(buffer, NAME)
    {
        meta.mut_structure().set("ids", array(|label| label.id));
        meta.mut_structure().set("dons", array(|label| label.don));
    }
}

/// Returns the decoding order number of each NAL unit in `buffer`, or `None` without the meta.
pub fn dons(buffer: &gst::BufferRef) -> Option<Vec<Option<u16>>> {
    let meta = CustomMeta::from_buffer(buffer, NAME).ok()?;
    let dons = meta.structure().get::<gst::ArrayRef>("dons").ok()?;
    Some(
        dons.iter()
            .map(|don| don.get::<i32>().ok()?.try_into().ok())
            .collect(),
    )
}
