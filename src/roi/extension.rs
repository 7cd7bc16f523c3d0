// SPDX-License-Identifier: MPL-2.0

//! # rtphdrextstatic3dregions, rtphdrextarbitrary3dregions, rtphdrextdynamic3dregions
//!
//! RTP header extensions that signal which 3D regions are being sent, and how the regions are
//! defined. A NAL unit payloader creates the extensions and supplies their data when the caps
//! contain their URNs.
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
use rtppro_engine::roi::answers::{ENDS, RegionExtension, STARTS};

use crate::base::{CAT, Metadata, lock};

/// A new region table is sent this many times in a row. After that, it is repeated once every
/// `FRAMES_BETWEEN_ROUNDS` frames.
const FIRST_ROUNDS: u32 = 3;
const FRAMES_BETWEEN_ROUNDS: u32 = 30;

/// The data that one region header extension writes to outgoing packets, and when to repeat it.
#[derive(Debug, Default)]
pub struct ExtensionSchedule {
    /// The serialized regions, split into fragments of which each packet carries one.
    fragments: Vec<Vec<u8>>,
    next: usize,
    rounds: u32,
    frames_since_round: u32,
    /// The `appbits` (start and end flags) for the packets that are written but not yet pushed. A
    /// pad probe applies them, because the payloader base class cannot set `appbits`.
    pub appbits: VecDeque<u8>,
}

impl ExtensionSchedule {
    /// Sets the regions to signal, in fragments of at most `room` bytes. If `regions` is `None`,
    /// the extension writes nothing.
    pub fn set(&mut self, kind: RegionExtension, regions: Option<&[Region]>, room: usize) {
        let fragments = regions.map_or_else(Vec::new, |regions| kind.write(regions, room));
        if fragments != self.fragments {
            self.fragments = fragments;
            self.next = 0;
            self.rounds = 0;
        }
    }

    pub fn begin_frame(&mut self, kind: RegionExtension) {
        self.appbits.clear();
        self.frames_since_round = self.frames_since_round.saturating_add(1);
        let due = kind != RegionExtension::Dynamic
            || self.rounds < FIRST_ROUNDS
            || self.frames_since_round >= FRAMES_BETWEEN_ROUNDS;
        if due && self.next == self.fragments.len() {
            self.next = 0;
        }
    }

    fn write(&mut self, out: &mut [u8]) -> usize {
        let Some(fragment) = self
            .fragments
            .get(self.next)
            .filter(|fragment| fragment.len() <= out.len())
        else {
            return 0;
        };
        out[..fragment.len()].copy_from_slice(fragment);
        self.next += 1;
        let is_last = self.next == self.fragments.len();
        self.appbits
            .push_back(if self.next == 1 { STARTS } else { 0 } | if is_last { ENDS } else { 0 });
        if is_last {
            self.rounds = self.rounds.saturating_add(1);
            self.frames_since_round = 0;
        }
        fragment.len()
    }
}

macro_rules! extension {
    ($element:ident, $module:ident, $type_name:literal, $kind:expr, $title:literal, $purpose:literal) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<$module::$element>) @extends RTPHeaderExtension, gst::Element, gst::Object;
        }

        mod $module {
            use super::*;

            #[derive(Default)]
            pub struct $element(pub Arc<Mutex<ExtensionSchedule>>);

            #[glib::object_subclass]
            impl ObjectSubclass for $element {
                const NAME: &'static str = $type_name;
                type Type = super::$element;
                type ParentType = RTPHeaderExtension;
            }

            impl ObjectImpl for $element {}

            impl GstObjectImpl for $element {}

            impl ElementImpl for $element {
                crate::base::element_class!(Metadata { long_name: $title, description: $purpose }, "Network/Extension/RTPHeader", []);
            }

            impl RTPHeaderExtensionImpl for $element {
                const URI: &'static str = $kind.uri();

                fn supported_flags(&self) -> RTPHeaderExtensionFlags {
                    RTPHeaderExtensionFlags::TWO_BYTE
                }

                // The base class treats a maximum size of 0 as an error, so report at least 1.
                fn max_size(&self, _input: &gst::BufferRef) -> usize {
                    lock(&self.0).fragments.iter().map(Vec::len).max().unwrap_or(1)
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

                // The depayloaders parse the extensions of every packet themselves, so this only
                // logs. Returning an error would drop the frame.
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
    RegionExtension::Static,
    "Static 3D regions sent",
    "Signals the IDs of the regions that are being sent"
);
extension!(
    ArbitraryRegions,
    arbitrary,
    "GstRtpProHeaderExtensionArbitrary3dRegions",
    RegionExtension::Arbitrary,
    "Arbitrary 3D regions sent",
    "Signals the bounding boxes and tiles of the regions that are being sent"
);
extension!(
    DynamicRegions,
    dynamic,
    "GstRtpProHeaderExtensionDynamic3dRegions",
    RegionExtension::Dynamic,
    "Dynamic 3D regions",
    "Signals the table of all regions"
);

/// Returns the kind and the shared schedule of a region header extension, or `None` if `extension`
/// is any other header extension.
pub fn schedule_of(
    extension: &RTPHeaderExtension,
) -> Option<(RegionExtension, Arc<Mutex<ExtensionSchedule>>)> {
    let kind = RegionExtension::of_uri(&extension.uri()?)?;
    let schedule = match kind {
        RegionExtension::Static => &extension.downcast_ref::<StaticRegions>()?.imp().0,
        RegionExtension::Arbitrary => &extension.downcast_ref::<ArbitraryRegions>()?.imp().0,
        RegionExtension::Dynamic => &extension.downcast_ref::<DynamicRegions>()?.imp().0,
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
