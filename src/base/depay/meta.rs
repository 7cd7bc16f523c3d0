// SPDX-License-Identifier: MPL-2.0

//! The metas in which a NAL unit depayloader tells what the packets said of an access unit.

use gst::meta::CustomMeta;
use rtppro_bitstream::nal::Loss;
use rtppro_engine::UnitIds;

/// Its fields `ids` and `dons` are arrays with one `gint` for each unit, -1 where there was none.
const NAME: &str = "GstRtpNalUnitsMeta";
/// It says why an access unit is flagged as corrupted. It is for `v3cmux`, and not part of the API.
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

/// What `buffer` may lack, from its meta or else its flags.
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

/// The decoding order number of each unit in `buffer`, if it has the meta.
pub fn dons(buffer: &gst::BufferRef) -> Option<Vec<Option<u16>>> {
    let meta = CustomMeta::from_buffer(buffer, NAME).ok()?;
    let dons = meta.structure().get::<gst::ArrayRef>("dons").ok()?;
    Some(
        dons.iter()
            .map(|don| don.get::<i32>().ok()?.try_into().ok())
            .collect(),
    )
}
