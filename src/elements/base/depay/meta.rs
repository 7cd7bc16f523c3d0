// SPDX-License-Identifier: MPL-2.0

//! The meta that tells what the packets said of each NAL unit in a buffer.
//!
//! Its fields `ids` and `dons` are arrays with one `gint` for each unit, -1 where there was none.

use gst::meta::CustomMeta;

use crate::engine::UnitIds;

const NAME: &str = "GstRtpNalUnitsMeta";

pub fn register_meta() {
    if !CustomMeta::is_registered(NAME) {
        CustomMeta::register(NAME, &[]);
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
