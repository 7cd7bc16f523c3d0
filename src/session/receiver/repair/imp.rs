// SPDX-License-Identifier: MPL-2.0

//! The implementation of the repair element, and the `rtpbin` auxiliary receiver that contains it.

use std::collections::BTreeMap;
use std::sync::Mutex;

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_rtp::RTPBuffer;
use rtppro_bitstream::time::{MILLISECOND, Nanos};
use rtppro_session::repair::{PacketId, RepairQueue};

use crate::base::transport::error::{Result, failed};
use crate::base::{Metadata, Passthrough, Timer, element_class, lock, log};
use crate::session::receiver::nacks::NackSender;
use crate::session::receiver::stream_config::StreamConfig;
use crate::session::stock::{add_chain, make, pad, retransmission_map};

/// `GST_RTP_BUFFER_FLAG_RETRANSMISSION`. A jitter buffer drops packets with this flag unless it
/// requested them itself, so this element clears the flag.
const RETRANSMISSION: gst::BufferFlags =
    gst::BufferFlags::from_bits_retain(gst::ffi::GST_BUFFER_FLAG_LAST);
const MAX_SOURCES: usize = 512;
const REQUEST: &str = "GstRTPRetransmissionRequest";

/// Returns whether the [`RETRANSMISSION`] flag is set. The raw flags are read because the Rust
/// bindings mask out flags that they do not define.
#[allow(unsafe_code)]
fn is_retransmission(packet: &gst::BufferRef) -> bool {
    // SAFETY: the reference is to a valid buffer, whose flags are a public field.
    let flags = unsafe { (*packet.as_ptr()).mini_object.flags };
    flags & RETRANSMISSION.bits() != 0
}

/// The reordering and retransmission state of one SSRC.
struct SourceQueue {
    queue: RepairQueue<gst::Buffer>,
    last_activity: Nanos,
    /// Whether the SDP declares an RTX format for the payload type of this source.
    has_rtx: bool,
    /// The sequence number of the last packet that was released.
    last_seqnum: Option<u16>,
    /// The number of times that the sequence number has jumped backwards, as after a sender
    /// restart.
    restarts: u64,
}

/// The outcomes of a packet that are counted in the receiver's statistics.
#[derive(Debug, Clone, Copy)]
pub enum PacketOutcome {
    /// The packet is a retransmission that arrived in time.
    Repaired,
    Discarded,
}

/// A callback that receives the SSRC and the outcome of each repaired or discarded packet.
type PacketObserver = Box<dyn Fn(u32, PacketOutcome) + Send>;

impl SourceQueue {
    /// Moves the packets that are due at `now` to `out`, or all packets if `now` is `None`.
    ///
    /// After a sequence number restart, a jitter buffer drops packets until the old sequence number
    /// is reached, so its output shows no gap. Each packet therefore carries the restart count in
    /// its buffer offset, which lets the probe after the jitter buffer detect the discontinuity.
    fn release(&mut self, now: Option<Nanos>, out: &mut Vec<gst::Buffer>) {
        let first = out.len();
        match now {
            Some(now) => self.queue.release(now, out),
            None => self.queue.drain(out),
        }
        for packet in &mut out[first..] {
            let mut bytes = [0; 2];
            packet.copy_to_slice(2, &mut bytes).ok();
            let number = u16::from_be_bytes(bytes);
            let last = self.last_seqnum.replace(number);
            self.restarts +=
                u64::from(last.is_some_and(|last| number.wrapping_sub(last) as i16 <= 0));
            packet.make_mut().set_offset(self.restarts);
        }
    }
}

#[derive(Default)]
struct State {
    /// How long to wait for a missing packet.
    wait: Nanos,
    /// The payload types of the session's streams, each mapped to whether it has an RTX format.
    payload_types: BTreeMap<u8, bool>,
    /// The state of each SSRC that has used one of `payload_types`. Packets of other SSRCs pass
    /// through unchanged.
    sources: BTreeMap<u32, SourceQueue>,
    timer: Timer,
    observer: Option<PacketObserver>,
}

pub struct RepairElement {
    sink_pad: gst::Pad,
    src_pad: gst::Pad,
    state: Mutex<State>,
}

type Flow = std::result::Result<gst::FlowSuccess, gst::FlowError>;

#[glib::object_subclass]
impl ObjectSubclass for RepairElement {
    const NAME: &'static str = "GstRtpProRepair";
    type Type = super::RepairElement;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        let builder = |name| {
            let template = class
                .pad_template(name)
                .expect("the class has the template");
            gst::Pad::builder_from_template(&template).flags(gst::PadFlags::PROXY_CAPS)
        };
        let sink_pad = builder("sink")
            .chain_function(|_, parent, packet| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |this| this.chain(packet),
                )
            })
            .event_function(|pad, parent, event| {
                if event.type_() == gst::EventType::Eos {
                    Self::catch_panic_pad_function(parent, || (), |this| this.drain());
                }
                gst::Pad::event_default(pad, parent, event)
            });
        Self {
            sink_pad: sink_pad.build(),
            src_pad: builder("src").build(),
            state: Mutex::default(),
        }
    }
}

impl RepairElement {
    fn now(&self) -> Nanos {
        self.obj()
            .current_running_time()
            .map_or(0, gst::ClockTime::nseconds)
    }

    fn push(&self, packets: Vec<gst::Buffer>) -> Flow {
        packets
            .into_iter()
            .try_fold(gst::FlowSuccess::Ok, |_, packet| self.src_pad.push(packet))
    }

    /// Sends a retransmission request event upstream. `rtprtxreceive` must see the request to
    /// associate the RTX stream with the original SSRC.
    fn request(&self, ssrc: u32, number: u16) {
        let fields = gst::Structure::builder(REQUEST)
            .field("ssrc", ssrc)
            .field("seqnum", u32::from(number));
        self.sink_pad
            .push_event(gst::event::CustomUpstream::new(fields.build()));
    }

    fn count_discarded(
        &self,
        ssrc: u32,
        source: &mut SourceQueue,
        observer: Option<&PacketObserver>,
    ) {
        for (number, reason) in source.queue.discarded.drain(..) {
            log::debug!(
                self.obj(),
                "Discarded packet {number} of SSRC {ssrc:#010x}: {reason}"
            );
            if let Some(observer) = observer {
                observer(ssrc, PacketOutcome::Discarded);
            }
        }
    }

    /// Releases the packets and sends the retransmission requests that are due, then sets the timer
    /// for the next deadline.
    fn process_deadlines(&self, state: &mut State, now: Nanos, out: &mut Vec<gst::Buffer>) {
        for (&ssrc, source) in &mut state.sources {
            source.release(Some(now), out);
            self.count_discarded(ssrc, source, state.observer.as_ref());
            let requests = source.queue.requests(now);
            if source.has_rtx {
                for number in requests {
                    self.request(ssrc, number);
                }
            }
        }
        if let Some(due) = state
            .sources
            .values()
            .filter_map(|source| source.queue.poll_timeout())
            .min()
        {
            state.timer.set(
                &self.sink_pad,
                due.saturating_sub(now).max(MILLISECOND),
                |element, id| {
                    if let Some(repair) = element.downcast_ref::<super::RepairElement>() {
                        repair.imp().expire(id);
                    }
                },
            );
        }
    }

    fn expire(&self, id: &gst::ClockId) {
        let mut state = lock(&self.state);
        let mut out = Vec::new();
        if state.timer.expire(id) {
            self.process_deadlines(&mut state, self.now(), &mut out);
        }
        drop(state);
        self.push(out).ok();
    }

    fn chain(&self, mut packet: gst::Buffer) -> Flow {
        let header = RTPBuffer::from_buffer_readable(&packet).map(|rtp| {
            let id = PacketId {
                is_retransmission: is_retransmission(&packet),
                ..PacketId::new(
                    rtp.seq(),
                    rtp.timestamp(),
                    rtp.payload().unwrap_or_default(),
                )
            };
            (rtp.payload_type(), rtp.ssrc(), id)
        });
        let mut guard = lock(&self.state);
        let state = &mut *guard;
        let is_known = |(payload_type, ssrc, _): &_| {
            state.payload_types.contains_key(payload_type) || state.sources.contains_key(ssrc)
        };
        let Some((payload_type, ssrc, id)) = header.ok().filter(is_known) else {
            drop(guard);
            return self.src_pad.push(packet);
        };
        let now = self.now();
        let mut out = Vec::new();
        if state.sources.len() >= MAX_SOURCES && !state.sources.contains_key(&ssrc) {
            let oldest = state
                .sources
                .iter()
                .min_by_key(|(_, source)| source.last_activity)
                .map(|(&ssrc, _)| ssrc);
            if let Some(mut source) = oldest.and_then(|ssrc| state.sources.remove(&ssrc)) {
                source.release(None, &mut out);
            }
        }
        if id.is_retransmission {
            packet.make_mut().unset_flags(RETRANSMISSION);
        }
        let source = state.sources.entry(ssrc).or_insert_with(|| SourceQueue {
            queue: RepairQueue::new(state.wait),
            last_activity: now,
            has_rtx: state.payload_types.get(&payload_type) == Some(&true),
            last_seqnum: None,
            restarts: 0,
        });
        source.last_activity = now;
        if source.queue.push(now, id, packet)
            && id.is_retransmission
            && let Some(observer) = &state.observer
        {
            log::debug!(
                self.obj(),
                "A retransmission has repaired packet {} of SSRC {ssrc:#010x}",
                id.number
            );
            observer(ssrc, PacketOutcome::Repaired);
        }
        source.release(Some(now), &mut out);
        self.count_discarded(ssrc, source, state.observer.as_ref());
        if source.queue.take_new_timeout() {
            self.process_deadlines(state, now, &mut out);
        }
        drop(guard);
        self.push(out)
    }

    fn drain(&self) {
        let mut state = lock(&self.state);
        let mut out = Vec::new();
        for (ssrc, mut source) in std::mem::take(&mut state.sources) {
            source.release(None, &mut out);
            self.count_discarded(ssrc, &mut source, state.observer.as_ref());
        }
        drop(state);
        self.push(out).ok();
    }
}

impl ObjectImpl for RepairElement {
    fn constructed(&self) {
        self.parent_constructed();
        for pad in [&self.sink_pad, &self.src_pad] {
            self.obj()
                .add_pad(pad)
                .expect("the pad is the first of its name");
        }
    }
}

impl GstObjectImpl for RepairElement {}

impl ElementImpl for RepairElement {
    element_class!(
        Metadata {
            long_name: "RTP repair queue",
            description: "Reorders RTP packets and requests retransmission of lost packets"
        },
        "Filter/Network/RTP",
        Passthrough::templates()
    );
}

/// Creates an `rtprtxreceive`. Retransmission requests that have passed through it are handed to
/// `nacks` instead of reaching `rtpsession`.
fn rtx_receiver(payload_types: &gst::Structure, nacks: NackSender) -> Result<gst::Element> {
    let rtx_receiver = make("rtprtxreceive")?;
    rtx_receiver.set_property("payload-type-map", payload_types);
    pad(&rtx_receiver, "sink")?.add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
        let request = info
            .event()
            .and_then(|event| event.structure())
            .filter(|fields| fields.has_name(REQUEST));
        let Some((Ok(ssrc), Ok(number))) =
            request.map(|fields| (fields.get("ssrc"), fields.get::<u32>("seqnum")))
        else {
            return gst::PadProbeReturn::Ok;
        };
        nacks.add(ssrc, number as u16);
        gst::PadProbeReturn::Handled
    });
    Ok(rtx_receiver)
}

/// Creates the bin to return from the `request-aux-receiver` signal of `rtpbin` for RTP session
/// `id`, whose streams are described by `configs`. `observer` is called with the SSRC of each
/// repaired or discarded packet.
pub fn aux_receiver(
    id: u32,
    configs: &[&StreamConfig],
    wait: Nanos,
    nacks: NackSender,
    observer: impl Fn(u32, PacketOutcome) + Send + 'static,
) -> Result<gst::Element> {
    let bin = gst::Bin::new();
    let repair = glib::Object::new::<super::RepairElement>();
    let map = retransmission_map(&Vec::from_iter(configs.iter().map(|config| &config.media)));
    let has_rtx = |payload_type: u8| {
        map.as_ref()
            .is_some_and(|map| map.has_field(payload_type.to_string()))
    };
    let payload_types = configs
        .iter()
        .flat_map(|config| &config.formats)
        .map(|format| (format.payload_type, has_rtx(format.payload_type)))
        .collect();
    *lock(&repair.imp().state) = State {
        wait,
        payload_types,
        observer: Some(Box::new(observer)),
        ..State::default()
    };
    let chain: Vec<_> = map
        .map(|map| rtx_receiver(&map, nacks))
        .transpose()?
        .into_iter()
        .chain([repair.upcast()])
        .collect();
    add_chain(&bin, &chain)?;
    for (element, name) in [(&chain[0], "sink"), (&chain[chain.len() - 1], "src")] {
        let ghost = gst::GhostPad::builder_with_target(&pad(element, name)?).map_err(failed)?;
        bin.add_pad(&ghost.name(format!("{name}_{id}")).build())
            .map_err(failed)?;
    }
    Ok(bin.upcast())
}
