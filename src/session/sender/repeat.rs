// SPDX-License-Identifier: MPL-2.0

//! Repeats parameter sets that occur only once in the bitstream, so that receivers that join late
//! can start decoding.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::nal;
use rtppro_bitstream::v3c::{ComponentFormat, ParameterSetCache};

use super::describe::ComponentPad;
use crate::base::lock;

/// Inserts parameter sets at the random access points of each component. The shared counter numbers
/// the groups of frames; each V3C parameter set starts a new group.
#[derive(Debug, Clone, Default)]
pub struct ParameterSetRepeater(Arc<AtomicU64>);

/// Returns the access unit `data` with its missing parameter sets inserted from `sets`, or `None`
/// if none are missing.
fn with_parameter_sets(
    coding: ComponentFormat,
    sets: &ParameterSetCache,
    data: &[u8],
) -> Option<Vec<u8>> {
    let units = sets.complete(coding.units(data));
    let mut out = Vec::new();
    for unit in &units {
        match coding {
            ComponentFormat::Nal(_) => nal::append(unit, &mut out),
            ComponentFormat::Video(_) => out.extend([&[0, 0, 0, 1], *unit].concat()),
        }
    }
    (units.len() > coding.units(data).count()).then_some(out)
}

impl ParameterSetRepeater {
    /// Installs a probe on `source` that inserts missing parameter sets into the first access unit
    /// of each group of frames, if that is a random access point. For MIV, it does so at every
    /// random access point. Nothing is inserted while the SDP carries the current parameter sets.
    ///
    /// On the V3C parameter set pad, the probe counts the groups of frames instead.
    pub fn watch(&self, source: &ComponentPad) {
        let groups = Arc::clone(&self.0);
        let Some(coding) = source.coding else {
            source
                .pad
                .add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                    groups.fetch_add(1, Ordering::Relaxed);
                    gst::PadProbeReturn::Ok
                });
            return;
        };
        let mut sets = ParameterSetCache::new(coding);
        let is_miv = source.is_miv();
        if source.has_parameter_sets_in_sdp() {
            sets.state(&source.first_units);
        }
        let state = Mutex::new((sets, 0));
        source
            .pad
            .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                let (sets, last_group) = &mut *lock(&state);
                let group = groups.load(Ordering::Relaxed);
                let may_start = std::mem::replace(last_group, group) != group || is_miv;
                let completed = info.buffer().and_then(|buffer| {
                    let data = buffer.map_readable().ok()?;
                    sets.update(coding.units(&data));
                    let is_due = may_start
                        && !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT)
                        && !sets.matches_sdp();
                    is_due.then(|| with_parameter_sets(coding, sets, &data))?
                });
                if let Some((data, buffer)) = completed.zip(info.buffer_mut()) {
                    buffer
                        .make_mut()
                        .replace_all_memory(gst::Memory::from_mut_slice(data));
                }
                gst::PadProbeReturn::Ok
            });
    }
}
