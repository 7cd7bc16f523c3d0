// SPDX-License-Identifier: MPL-2.0

//! # rtphdrextstatic3dregions, rtphdrextarbitrary3dregions, rtphdrextdynamic3dregions
//!
//! The header extensions that tell which regions are sent, and what the regions are. A NAL
//! payloader makes and fills them when the caps have their URNs.
//!
//! ```sh
//! gst-launch-1.0 -m filesrc location=samples/four-tiles.v3c ! v3cdemux framerate=30/1 name=d d.atlas_0 \
//!     ! rtpv3cpay regions="[region_id=0,size_x=9,size_y=9,size_z=9]" \
//!     ! "application/x-rtp,extmap-9=urn:ietf:params:rtp-hdrext:static-3d-regions-sent" ! rtpv3cdepay ! fakesink
//! ```

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::subclass::prelude::*;
use gst_rtp::{RTPHeaderExtension, RTPHeaderExtensionFlags};
use rtppro_engine::roi::Region;
use rtppro_engine::roi::answers::{ENDS, Kind, STARTS};

use crate::base::{CAT, Metadata, lock};

/// A new table is sent this often in a row, and then after every so many frames.
const FIRST_ROUNDS: u32 = 3;
const FRAMES_BETWEEN_ROUNDS: u32 = 30;

/// What one extension writes.
#[derive(Debug, Default)]
pub struct Schedule {
    /// The data for one packet each.
    parts: Vec<Vec<u8>>,
    next: usize,
    rounds: u32,
    frames_since_round: u32,
    /// For the packets that have been written and not yet pushed: the base class cannot set them.
    pub appbits: VecDeque<u8>,
}

impl Schedule {
    /// `None` has nothing written.
    pub fn set(&mut self, kind: Kind, regions: Option<&[Region]>, room: usize) {
        let parts = regions.map_or_else(Vec::new, |regions| kind.write(regions, room));
        if parts != self.parts {
            self.parts = parts;
            self.next = 0;
            self.rounds = 0;
        }
    }

    pub fn begin_frame(&mut self, kind: Kind) {
        self.appbits.clear();
        self.frames_since_round = self.frames_since_round.saturating_add(1);
        let due = kind != Kind::Dynamic
            || self.rounds < FIRST_ROUNDS
            || self.frames_since_round >= FRAMES_BETWEEN_ROUNDS;
        if due && self.next == self.parts.len() {
            self.next = 0;
        }
    }

    fn write(&mut self, out: &mut [u8]) -> usize {
        let Some(part) = self
            .parts
            .get(self.next)
            .filter(|part| part.len() <= out.len())
        else {
            return 0;
        };
        out[..part.len()].copy_from_slice(part);
        self.next += 1;
        let is_last = self.next == self.parts.len();
        self.appbits
            .push_back(if self.next == 1 { STARTS } else { 0 } | if is_last { ENDS } else { 0 });
        if is_last {
            self.rounds = self.rounds.saturating_add(1);
            self.frames_since_round = 0;
        }
        part.len()
    }
}

macro_rules! extension {
    ($element:ident, $module:ident, $type_name:literal, $kind:expr, $title:literal, $purpose:literal) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<$module::Imp>) @extends RTPHeaderExtension, gst::Element, gst::Object;
        }

        mod $module {
            use super::*;

            #[derive(Default)]
            pub struct Imp(pub Arc<Mutex<Schedule>>);

            #[glib::object_subclass]
            impl ObjectSubclass for Imp {
                const NAME: &'static str = $type_name;
                type Type = $element;
                type ParentType = RTPHeaderExtension;
            }

            impl ObjectImpl for Imp {}

            impl GstObjectImpl for Imp {}

            impl ElementImpl for Imp {
                crate::base::element_class!(Metadata { long_name: $title, description: $purpose }, "Network/Extension/RTPHeader", []);
            }

            impl RTPHeaderExtensionImpl for Imp {
                const URI: &'static str = $kind.uri();

                fn supported_flags(&self) -> RTPHeaderExtensionFlags {
                    RTPHeaderExtensionFlags::TWO_BYTE
                }

                // The base class takes no room at all for an error.
                fn max_size(&self, _input: &gst::BufferRef) -> usize {
                    lock(&self.0).parts.iter().map(Vec::len).max().unwrap_or(1)
                }

                fn write(
                    &self,
                    _input: &gst::BufferRef,
                    _flags: RTPHeaderExtensionFlags,
                    _packet: &gst::BufferRef,
                    out: &mut [u8],
                ) -> Result<usize, gst::LoggableError> {
                    Ok(lock(&self.0).write(out))
                }

                // The depayloaders read every packet themselves. An error here would drop the frame.
                fn read(&self, _flags: RTPHeaderExtensionFlags, data: &[u8], _frame: &mut gst::BufferRef) -> Result<(), gst::LoggableError> {
                    gst::log!(CAT, imp = self, "Read {:?}", $kind.read(data));
                    Ok(())
                }
            }
        }
    };
}

extension!(
    StaticRegions,
    fixed,
    "GstRtpProHeaderExtensionStatic3dRegions",
    Kind::Static,
    "Static 3D regions sent",
    "Tells the ids of the regions that are being sent"
);
extension!(
    ArbitraryRegions,
    arbitrary,
    "GstRtpProHeaderExtensionArbitrary3dRegions",
    Kind::Arbitrary,
    "Arbitrary 3D regions sent",
    "Tells the boxes and tiles of the regions that are being sent"
);
extension!(
    DynamicRegions,
    dynamic,
    "GstRtpProHeaderExtensionDynamic3dRegions",
    Kind::Dynamic,
    "Dynamic 3D regions",
    "Tells the table of all regions"
);

/// The kind and schedule of one of these extensions.
pub fn schedule_of(extension: &RTPHeaderExtension) -> Option<(Kind, Arc<Mutex<Schedule>>)> {
    let kind = Kind::of_uri(&extension.uri()?)?;
    let schedule = match kind {
        Kind::Static => &extension.downcast_ref::<StaticRegions>()?.imp().0,
        Kind::Arbitrary => &extension.downcast_ref::<ArbitraryRegions>()?.imp().0,
        Kind::Dynamic => &extension.downcast_ref::<DynamicRegions>()?.imp().0,
    };
    Some((kind, Arc::clone(schedule)))
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    for (name, kind) in [
        ("rtphdrextstatic3dregions", StaticRegions::static_type()),
        (
            "rtphdrextarbitrary3dregions",
            ArbitraryRegions::static_type(),
        ),
        ("rtphdrextdynamic3dregions", DynamicRegions::static_type()),
    ] {
        gst::Element::register(Some(plugin), name, gst::Rank::MARGINAL, kind)?;
    }
    Ok(())
}
