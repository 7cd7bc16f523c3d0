// SPDX-License-Identifier: MPL-2.0

//! The payloader side of region-of-interest delivery. It applies the receivers' region requests,
//! and signals which regions are being sent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::{RTPBasePayload, RTPBuffer, RTPHeaderExtension};
use rtppro_bitstream::v3c::HeaderField;
use rtppro_engine::nal::{Description, NalPacketizer};
use rtppro_engine::roi::answers;
use rtppro_engine::roi::selection::{Component, RegionIds, RequestError, Selection};

use crate::base::nal::{NalPay, NalPayType, PayProperties};
use crate::base::pay::FeedbackControl;
use crate::base::roi_properties::RegionProperties;
use crate::base::v3c_caps::ComponentIdentity;
use crate::base::{header_extension, lock, log};
use crate::events::{self, Action, RegionsSent, RequestEvent};
use crate::roi::extension::{ExtensionSchedule, schedule_of};

/// The bytes of the MTU that are reserved for the RTP header, other header extensions and the
/// payload. The region header extensions share the remainder.
const RESERVED_BYTES: usize = 128;

#[derive(Default)]
struct State {
    properties: RegionProperties,
    selection: Selection,
    /// Whether the requests or the region table have changed since the last frame.
    changed: bool,
    /// This stream's component and the requested region IDs, as of the last frame.
    wanted: Option<(Component, RegionIds)>,
    withheld: BTreeSet<u16>,
    /// The packetizer's stopped tile or submesh IDs when the header extensions were last updated.
    /// `None` forces an update.
    signalled_stopped_ids: Option<BTreeSet<u16>>,
    sent: Option<RegionsSent>,
    /// The region header extensions, keyed by extension ID.
    extensions: BTreeMap<u32, (answers::RegionExtension, Arc<Mutex<ExtensionSchedule>>)>,
    supplied: Vec<RTPHeaderExtension>,
    accepted: u64,
    ignored: u64,
}

/// Handles region requests for a payloader: withholds the tiles or submeshes that no receiver has
/// requested, and supplies the data of the region header extensions.
#[derive(Default)]
pub struct RegionControl(Mutex<State>);

impl RegionControl {
    fn add_extension(&self, extension: &RTPHeaderExtension) {
        let mut state = lock(&self.0);
        state
            .extensions
            .extend(schedule_of(extension).map(|schedule| (extension.id(), schedule)));
        state.signalled_stopped_ids = None;
    }

    /// Sets the start (S) and end (E) bits in the packets that carry the region table. These bits
    /// are in the `appbits` of the two-byte extension header, which the base class leaves at 0.
    fn set_appbits(&self, info: &mut gst::PadProbeInfo) -> Option<()> {
        let state = lock(&self.0);
        let (&id, (_, schedule)) = state
            .extensions
            .iter()
            .find(|(_, (kind, _))| *kind == answers::RegionExtension::Dynamic)?;
        let mut schedule = lock(schedule);
        schedule.appbits.front()?;
        let mut set = |packet: &mut gst::BufferRef| {
            let readable = RTPBuffer::from_buffer_readable(packet).ok()?;
            readable.extension_twobytes_header(id as u8, 0)?;
            let at = 12 + 4 * usize::from(readable.csrc_count()) + 1;
            drop(readable);
            packet
                .copy_from_slice(at, &[schedule.appbits.pop_front()?])
                .ok()
        };
        if let Some(packet) = info.buffer_mut() {
            return set(packet.make_mut());
        }
        let list = info.buffer_list_mut()?.make_mut();
        for index in 0..list.len() {
            set(list.get_mut(index)?);
        }
        Some(())
    }
}

impl<K: NalPayType> FeedbackControl<NalPay<K>> for RegionControl {
    fn attach(self: &Arc<Self>, element: &RTPBasePayload) {
        let this = Arc::clone(self);
        // Connect by signal name, because the typed handler in the Rust bindings takes ownership of
        // a reference that the signal does not transfer.
        element.connect("add-extension", false, move |arguments| {
            this.add_extension(arguments.get(1)?.get().ok()?);
            None
        });
        let this = Arc::clone(self);
        element.connect_clear_extensions(move |_| lock(&this.0).extensions.clear());
        let this = Arc::clone(self);
        element.connect_request_extension(move |element, id, uri| {
            let uri = answers::RegionExtension::of_uri(uri)
                .filter(|_| element.is_auto_header_extension())?
                .uri();
            let extension = header_extension(uri)?;
            extension.set_id(id);
            this.add_extension(&extension);
            let supplied = &mut lock(&this.0).supplied;
            supplied.retain(|other| other.id() != id);
            supplied.push(extension.clone());
            Some(extension)
        });
        let this = Arc::clone(self);
        element.src_pad().add_probe(
            gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
            move |_, info| {
                this.set_appbits(info);
                gst::PadProbeReturn::Ok
            },
        );
    }

    fn configure(&self, properties: &PayProperties<K>) {
        let mut state = lock(&self.0);
        // An invalid region table is ignored here, because caps negotiation reports the error.
        if state.properties != properties.regions
            && let Ok(table) = properties.regions.table()
        {
            state.properties = properties.regions.clone();
            state
                .selection
                .set_table(table, properties.regions.units_per_metre);
            state.changed = true;
        }
    }

    fn src_event(&self, element: &RTPBasePayload, event: &gst::Event) -> bool {
        let mut state = lock(&self.0);
        let Some(RequestEvent { receiver, action }) =
            RequestEvent::of(event).filter(|_| !state.selection.table().is_empty())
        else {
            return false;
        };
        let result = match action {
            Action::Request(request) => state.selection.request(receiver, request),
            Action::Invalid => Err(RequestError::Malformed),
            Action::Withdraw => {
                state.selection.forget(receiver);
                Ok(())
            }
        };
        if let Ok(()) = &result {
            state.accepted += 1;
            state.changed = true;
        }
        if let Err(cause) = result {
            state.ignored += 1;
            log::debug!(element, "A region request is ignored: {cause}");
        }
        true
    }

    fn before_frame(
        &self,
        element: &RTPBasePayload,
        input: &gst::StructureRef,
        packetizer: &mut NalPacketizer,
    ) {
        let mut state = lock(&self.0);
        if !std::mem::take(&mut state.changed) {
            return;
        }
        let atlas = ComponentIdentity::of(input)
            .header
            .and_then(|header| header.get(HeaderField::AtlasId))
            .unwrap_or(0);
        let component = Component {
            syntax: K::SYNTAX,
            atlas,
        };
        let wanted = state.selection.wanted();
        let withheld = component.unwanted_ids(state.selection.table(), &wanted);
        let is_waiting = packetizer.withhold(withheld.clone());
        let has_grown = !state.withheld.is_subset(&withheld);
        state.withheld = withheld;
        state.wanted = Some((component, wanted));
        state.signalled_stopped_ids = None;
        drop(state);
        if is_waiting && has_grown {
            element.sink_pad().push_event(
                gst_video::UpstreamForceKeyUnitEvent::builder()
                    .all_headers(true)
                    .build(),
            );
        }
    }

    fn announce(&self, element: &RTPBasePayload, description: Option<&Description>) {
        let mut guard = lock(&self.0);
        let state = &mut *guard;
        let (Some((component, wanted)), Some(Description { stopped, .. })) =
            (&state.wanted, description)
        else {
            return;
        };
        let mut changes = None;
        if state.signalled_stopped_ids.as_ref() != Some(stopped) {
            state.signalled_stopped_ids = Some(stopped.clone());
            let table = state.selection.table();
            let is_sent = |region: &&rtppro_engine::roi::Region| {
                wanted.contains(&region.id)
                    && component.ids(region).iter().all(|id| !stopped.contains(id))
            };
            let sent: Vec<_> = table.iter().filter(is_sent).cloned().collect();
            // Each extension gets a fixed share of the MTU, so that no request can make the
            // extensions use up the space for the payload.
            let room = (element.mtu() as usize).saturating_sub(RESERVED_BYTES)
                / state.extensions.len().max(1);
            let has_ids = state
                .extensions
                .values()
                .any(|(kind, _)| *kind == answers::RegionExtension::Static);
            for (kind, schedule) in state.extensions.values() {
                let regions = match kind {
                    answers::RegionExtension::Static => Some(&sent[..]),
                    answers::RegionExtension::Arbitrary => {
                        Some(&sent[..]).filter(|_| state.selection.has_box_request() || !has_ids)
                    }
                    answers::RegionExtension::Dynamic => Some(table),
                };
                lock(schedule).set(*kind, regions, room);
            }
            let sent = RegionsSent::new(sent.iter().map(|region| region.id).collect(), &sent);
            changes = (state.sent.replace(sent.clone()).as_ref() != Some(&sent)).then_some(sent);
        }
        for (kind, schedule) in state.extensions.values() {
            lock(schedule).begin_frame(*kind);
        }
        // Without a header extension, a depayloader in the same pipeline cannot report the change,
        // so push the downstream event from here.
        let has_extensions = !state.extensions.is_empty();
        drop(guard);
        match changes.map(|changes| changes.structure()) {
            Some(fields) if has_extensions => drop(
                element.post_message(gst::message::Element::builder(fields).src(element).build()),
            ),
            Some(fields) => events::push_and_post(element.src_pad(), fields),
            None => {}
        }
    }

    fn extensions(&self) -> Vec<RTPHeaderExtension> {
        lock(&self.0).supplied.clone()
    }

    fn add_statistics(&self, stats: &mut gst::StructureRef) {
        let state = lock(&self.0);
        stats.set("requests-accepted", state.accepted);
        stats.set("requests-ignored", state.ignored);
    }

    fn stop(&self) {
        let mut state = lock(&self.0);
        state.selection.forget_all();
        state.withheld.clear();
        state.changed = !state.selection.table().is_empty();
        state.wanted = None;
        state.sent = None;
        state.accepted = 0;
        state.ignored = 0;
    }
}
