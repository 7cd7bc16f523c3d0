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

use super::nacks::Nacks;
use super::plan::Plan;
use crate::bitstream::time::{MILLISECOND, Nanos};
use crate::elements::base::{Metadata, Passthrough, Timer, element_class, lock};
use crate::elements::session::error::{Result, failed};
use crate::elements::session::stock::{add_row, make, pad, retransmission_map};
use crate::rtp::repair::RepairQueue;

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
}

#[derive(Default)]
struct State {
    wait: Nanos,
    /// Those of the session's streams, each with whether it has a retransmission format.
    payload_types: BTreeMap<u8, bool>,
    /// By SSRC. The packets of others pass.
    sources: BTreeMap<u32, Source>,
    timer: Timer,
    on_repair: Option<Box<dyn Fn(u32) + Send>>,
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

    /// Makes the requests and releases that are due, and sets the timer for the next.
    fn serve(&self, state: &mut State, now: Nanos, out: &mut Vec<gst::Buffer>) {
        for (&ssrc, source) in &mut state.sources {
            source.queue.release(now, out);
            source
                .queue
                .requests(now)
                .into_iter()
                .filter(|_| source.is_repeated)
                .for_each(|number| self.request(ssrc, number));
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
                    element
                        .downcast_ref::<Repair>()
                        .into_iter()
                        .for_each(|repair| repair.imp().expire(id));
                },
            );
        }
    }

    fn expire(&self, id: &gst::ClockId) {
        let (mut state, mut out) = (lock(&self.state), Vec::new());
        if state.timer.expire(id) {
            self.serve(&mut state, self.now(), &mut out);
        }
        drop(state);
        self.push(out).ok();
    }

    fn chain(&self, mut packet: gst::Buffer) -> Flow {
        let header = RTPBuffer::from_buffer_readable(&packet)
            .map(|rtp| (rtp.payload_type(), rtp.ssrc(), rtp.seq()));
        let mut guard = lock(&self.state);
        let state = &mut *guard;
        let is_known = |(payload_type, ssrc, _): &_| {
            state.payload_types.contains_key(payload_type) || state.sources.contains_key(ssrc)
        };
        let Some((payload_type, ssrc, number)) = header.ok().filter(is_known) else {
            drop(guard);
            return self.src_pad.push(packet);
        };
        let (now, is_repeat, mut out) = (self.now(), is_retransmission(&packet), Vec::new());
        if state.sources.len() >= MAX_SOURCES && !state.sources.contains_key(&ssrc) {
            let oldest = state
                .sources
                .iter()
                .min_by_key(|(_, source)| source.heard)
                .map(|(&ssrc, _)| ssrc);
            oldest
                .and_then(|ssrc| state.sources.remove(&ssrc))
                .into_iter()
                .for_each(|mut source| source.queue.release(Nanos::MAX, &mut out));
        }
        if is_repeat {
            packet.make_mut().unset_flags(RETRANSMISSION);
        }
        let Source { queue, heard, .. } = state.sources.entry(ssrc).or_insert_with(|| Source {
            queue: RepairQueue::new(state.wait),
            heard: now,
            is_repeated: state.payload_types.get(&payload_type) == Some(&true),
        });
        let backlog = queue.backlog();
        *heard = now;
        if queue.push(now, number, packet, &mut out) && is_repeat {
            state.on_repair.iter().for_each(|call| call(ssrc));
        }
        let has_new_gap = queue.backlog() > backlog + 1;
        queue.release(now, &mut out);
        if has_new_gap {
            self.serve(state, now, &mut out);
        }
        drop(guard);
        self.push(out)
    }

    fn drain(&self) {
        let (sources, mut out) = (std::mem::take(&mut lock(&self.state).sources), Vec::new());
        sources
            .into_values()
            .for_each(|mut source| source.queue.release(Nanos::MAX, &mut out));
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

/// The auxiliary receiver of RTP session `id`, which has the streams of `plans`. `on_repair` gets
/// the SSRC of each retransmission that comes in time.
pub fn aux_receiver(
    id: u32,
    plans: &[&Plan],
    wait: Nanos,
    nacks: Nacks,
    on_repair: impl Fn(u32) + Send + 'static,
) -> Result<gst::Element> {
    let (bin, repair) = (gst::Bin::new(), glib::Object::new::<Repair>());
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
        on_repair: Some(Box::new(on_repair)),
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
