// SPDX-License-Identifier: MPL-2.0

//! Puts packets in order, and asks for lost ones again while it holds those behind them.
//!
//! It stands before the jitter buffers. Those could do both, but not for packets before the first
//! that they get, and they time their requests for streams of evenly spaced packets.

use std::collections::BTreeMap;
use std::sync::Mutex;

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_rtp::RTPBuffer;
use rtppro_bitstream::time::{MILLISECOND, Nanos};
use rtppro_session::repair::{PacketId, RepairQueue};

use super::nacks::Nacks;
use super::plan::Plan;
use crate::base::transport::error::{Result, failed};
use crate::base::{CAT, Metadata, Passthrough, Timer, element_class, lock};
use crate::session::stock::{add_row, make, pad, retransmission_map};

/// `GST_RTP_BUFFER_FLAG_RETRANSMISSION`. A jitter buffer drops such packets unless it has asked.
const RETRANSMISSION: gst::BufferFlags =
    gst::BufferFlags::from_bits_retain(gst::ffi::GST_BUFFER_FLAG_LAST);
const MAX_SOURCES: usize = 512;
const REQUEST: &str = "GstRTPRetransmissionRequest";

/// The bindings hide flags that they have no name for.
#[allow(unsafe_code)]
fn is_retransmission(packet: &gst::BufferRef) -> bool {
    // SAFETY: the reference is to a valid buffer, whose flags are a public field.
    let flags = unsafe { (*packet.as_ptr()).mini_object.flags };
    flags & RETRANSMISSION.bits() != 0
}

glib::wrapper! {
    pub struct Repair(ObjectSubclass<Imp>) @extends gst::Element, gst::Object;
}

struct Source {
    queue: RepairQueue<gst::Buffer>,
    heard: Nanos,
    /// Its payload type has a retransmission format.
    is_repeated: bool,
    /// The sequence number of the last packet that was released.
    last_number: Option<u16>,
    /// How often the sequence numbers have gone back.
    restarts: u64,
}

/// What the statistics count of a packet.
#[derive(Debug, Clone, Copy)]
pub enum Outcome {
    /// It is a retransmission that has come in time.
    Repaired,
    Discarded,
}

type Observer = Box<dyn Fn(u32, Outcome) + Send>;

impl Source {
    /// Moves the packets that are due to `out`. Without a time, that is all of them.
    ///
    /// After a restart, a jitter buffer drops packets up to its old sequence number and then shows no
    /// gap. So each packet carries the count of restarts as its offset.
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
            let last = self.last_number.replace(number);
            self.restarts +=
                u64::from(last.is_some_and(|last| number.wrapping_sub(last) as i16 <= 0));
            packet.make_mut().set_offset(self.restarts);
        }
    }
}

#[derive(Default)]
struct State {
    wait: Nanos,
    /// Those of the session's streams, each with whether it has a retransmission format.
    payload_types: BTreeMap<u8, bool>,
    /// By SSRC. The packets of others pass.
    sources: BTreeMap<u32, Source>,
    timer: Timer,
    observer: Option<Observer>,
}

pub struct Imp {
    sink_pad: gst::Pad,
    src_pad: gst::Pad,
    state: Mutex<State>,
}

type Flow = std::result::Result<gst::FlowSuccess, gst::FlowError>;

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProRepair";
    type Type = Repair;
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

impl Imp {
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

    /// `rtprtxreceive` must see it, to know whose the retransmission is.
    fn request(&self, ssrc: u32, number: u16) {
        let fields = gst::Structure::builder(REQUEST)
            .field("ssrc", ssrc)
            .field("seqnum", u32::from(number));
        self.sink_pad
            .push_event(gst::event::CustomUpstream::new(fields.build()));
    }

    fn count_discarded(&self, ssrc: u32, source: &mut Source, observer: Option<&Observer>) {
        for (number, reason) in source.queue.discarded.drain(..) {
            gst::debug!(
                CAT,
                imp = self,
                "Discarded packet {number} of SSRC {ssrc:#010x}: {reason}"
            );
            if let Some(observer) = observer {
                observer(ssrc, Outcome::Discarded);
            }
        }
    }

    /// Makes the requests and releases that are due, and sets the timer for the next.
    fn serve(&self, state: &mut State, now: Nanos, out: &mut Vec<gst::Buffer>) {
        for (&ssrc, source) in &mut state.sources {
            source.release(Some(now), out);
            self.count_discarded(ssrc, source, state.observer.as_ref());
            let requests = source.queue.requests(now);
            if source.is_repeated {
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
                    if let Some(repair) = element.downcast_ref::<Repair>() {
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
            self.serve(&mut state, self.now(), &mut out);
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
                .min_by_key(|(_, source)| source.heard)
                .map(|(&ssrc, _)| ssrc);
            if let Some(mut source) = oldest.and_then(|ssrc| state.sources.remove(&ssrc)) {
                source.release(None, &mut out);
            }
        }
        if id.is_retransmission {
            packet.make_mut().unset_flags(RETRANSMISSION);
        }
        let source = state.sources.entry(ssrc).or_insert_with(|| Source {
            queue: RepairQueue::new(state.wait),
            heard: now,
            is_repeated: state.payload_types.get(&payload_type) == Some(&true),
            last_number: None,
            restarts: 0,
        });
        source.heard = now;
        if source.queue.push(now, id, packet)
            && id.is_retransmission
            && let Some(observer) = &state.observer
        {
            observer(ssrc, Outcome::Repaired);
        }
        source.release(Some(now), &mut out);
        self.count_discarded(ssrc, source, state.observer.as_ref());
        if source.queue.take_new_timeout() {
            self.serve(state, now, &mut out);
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

impl ObjectImpl for Imp {
    fn constructed(&self) {
        self.parent_constructed();
        for pad in [&self.sink_pad, &self.src_pad] {
            self.obj()
                .add_pad(pad)
                .expect("the pad is the first of its name");
        }
    }
}

impl GstObjectImpl for Imp {}

impl ElementImpl for Imp {
    element_class!(
        Metadata {
            long_name: "RTP repair queue",
            description: "Asks for lost packets, and waits for them"
        },
        "Filter/Network/RTP",
        Passthrough::templates()
    );
}

fn unwrapper(payload_types: &gst::Structure, nacks: Nacks) -> Result<gst::Element> {
    let unwrapper = make("rtprtxreceive")?;
    unwrapper.set_property("payload-type-map", payload_types);
    pad(&unwrapper, "sink")?.add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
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
    Ok(unwrapper)
}

/// The auxiliary receiver of RTP session `id`, which has the streams of `plans`. `observer` gets
/// the SSRC of each packet that is repaired or discarded.
pub fn aux_receiver(
    id: u32,
    plans: &[&Plan],
    wait: Nanos,
    nacks: Nacks,
    observer: impl Fn(u32, Outcome) + Send + 'static,
) -> Result<gst::Element> {
    let bin = gst::Bin::new();
    let repair = glib::Object::new::<Repair>();
    let map = retransmission_map(&Vec::from_iter(plans.iter().map(|plan| &plan.media)));
    let is_repeated = |payload_type: u8| {
        map.as_ref()
            .is_some_and(|map| map.has_field(payload_type.to_string()))
    };
    let payload_types = plans
        .iter()
        .flat_map(|plan| &plan.formats)
        .map(|format| (format.payload_type, is_repeated(format.payload_type)))
        .collect();
    *lock(&repair.imp().state) = State {
        wait,
        payload_types,
        observer: Some(Box::new(observer)),
        ..State::default()
    };
    let row: Vec<_> = map
        .map(|map| unwrapper(&map, nacks))
        .transpose()?
        .into_iter()
        .chain([repair.upcast()])
        .collect();
    add_row(&bin, &row)?;
    for (element, name) in [(&row[0], "sink"), (&row[row.len() - 1], "src")] {
        let ghost = gst::GhostPad::builder_with_target(&pad(element, name)?).map_err(failed)?;
        bin.add_pad(&ghost.name(format!("{name}_{id}")).build())
            .map_err(failed)?;
    }
    Ok(bin.upcast())
}
