// SPDX-License-Identifier: MPL-2.0

//! The bin. It describes the session once the demuxer has shown the stream's components, and
//! builds it when the first of them is due to be sent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst::subclass::prelude::*;
use once_cell::sync::OnceCell;
use rtppro_bitstream::time::{MILLISECOND, Nanos};
use rtppro_bitstream::v3c::{Content, Item};

use super::branch::Branch;
use super::describe::{self, Source};
use super::input::{self, Sender};
use super::pacer::Pacer;
use super::properties::SinkProperties;
use super::regions::Regions;
use super::repeat::Groups;
use super::stats::Stats;
use super::tiles::Tiles;
use super::transport::Network;
use crate::base::rtp_session::RtpSession;
use crate::base::transport::address::address_of;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::transport::sdp_file::write_sdp;
use crate::base::v3c_caps as caps;
use crate::base::{CAT, Metadata, Properties, PropertyHooks, Settable};
use crate::base::{element_class, ghost_pad, lock, object_properties, pad_template};
use crate::events::RegionsChanged;
use crate::sdp::Session;
use crate::session::{stock, workarounds};
use crate::v3c::V3cDemux;

/// The time after the last frame in which a receiver can still notice a loss and have it repaired.
const LINGER: Nanos = 350 * MILLISECOND;

/// The children that exist from the start.
struct Fixed {
    demuxer: V3cDemux,
    rtpbin: gst::Element,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// The session has one line for each source.
    Offered(Vec<Source>, Box<Session>),
    Running {
        _sessions: Vec<RtpSession>,
    },
}

#[derive(Default)]
pub struct Imp {
    properties: Settable<SinkProperties>,
    fixed: OnceCell<Fixed>,
    regions: Arc<Regions>,
    tiles: Arc<Tiles>,
    pacer: Arc<Pacer>,
    stats: Stats,
    /// The text, and whether it offers regions.
    sdp: Mutex<Option<(String, bool)>>,
    /// Locked while the session is being built.
    stage: Mutex<Stage>,
    is_connected: AtomicBool,
    lingers: AtomicBool,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProV3cSink";
    type Type = super::RtpV3cSink;
    type ParentType = gst::Bin;
}

impl Imp {
    fn add_fixed(&self) -> Result<Fixed> {
        let bin = self.obj();
        let demuxer = stock::make("v3cdemux")?;
        let rtpbin = stock::new_rtpbin()?;
        bin.add_many([&demuxer, &rtpbin]).map_err(failed)?;
        let ghost = bin
            .static_pad("sink")
            .and_downcast::<gst::GhostPad>()
            .ok_or_else(|| failed("no pad"))?;
        ghost
            .set_target(demuxer.static_pad("sink").as_ref())
            .map_err(failed)?;
        let regions = Arc::clone(&self.regions);
        ghost.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
            let fields = info.event().and_then(|event| event.structure());
            if let Some(changed) = fields.and_then(RegionsChanged::parse) {
                regions.set_upstream_table(changed.regions);
            }
            gst::PadProbeReturn::Ok
        });
        workarounds::report_without_latency(&rtpbin);
        let this = self.downgrade();
        demuxer.connect_no_more_pads(move |_| {
            if let Some(this) = this.upgrade() {
                this.offer().unwrap_or_else(|cause| this.fail(&cause));
            }
        });
        let this = self.downgrade();
        demuxer.connect_pad_added(move |_, pad| {
            if let Some(this) = this.upgrade().filter(|this| lock(&this.sdp).is_some()) {
                gst::element_imp_warning!(
                    this,
                    gst::StreamError::Format,
                    (
                        "The component {} is not sent: it begins after the SDP was made",
                        pad.name()
                    )
                );
            }
        });
        let demuxer: V3cDemux = demuxer
            .downcast()
            .map_err(|_| failed("v3cdemux is another plugin's"))?;
        let this = self.downgrade();
        demuxer.preview(move |items| {
            if let Some(this) = this.upgrade() {
                this.survey(items);
            }
        });
        Ok(Fixed { demuxer, rtpbin })
    }

    fn survey(&self, items: &[Item]) {
        let properties = self.properties.get();
        if properties.finds_regions() || properties.independent_slices {
            let table = self.tiles.survey(
                self.obj().upcast_ref(),
                items,
                &self.regions.upstream_table(),
            );
            if table != properties.found_regions {
                self.properties
                    .change(|properties| properties.found_regions = table);
                self.regions.configure(&self.properties.get().regions());
            }
        }
    }

    fn fixed(&self) -> Result<&Fixed> {
        self.fixed.get_or_try_init(|| self.add_fixed())
    }

    fn fail(&self, cause: &Error) {
        gst::element_imp_error!(self, gst::ResourceError::Settings, ("{cause}"));
    }

    fn warn(&self, text: &str) {
        gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{text}"));
    }

    fn offer(&self) -> Result<()> {
        let demuxer = &self.fixed()?.demuxer;
        let properties = self.properties.get();
        let mut sources: Vec<_> = demuxer
            .src_pads()
            .into_iter()
            .filter_map(|pad| Source::of(demuxer, pad))
            .collect();
        let all = sources.clone();
        let groups = Groups::default();
        sources.retain(|source| properties.vps_stream || !source.is(Content::Vps));
        // A receiver that knows nothing of the VPS stream finds the others where it expects them.
        sources.sort_by_key(|source| {
            (
                source.is(Content::Vps),
                source.header.content(),
                source.header,
            )
        });
        if let Some(name) = sources
            .iter()
            .map(Source::payloader)
            .find(|name| gst::ElementFactory::find(name).is_none())
        {
            return Err(stock::missing(&name));
        }
        let session = describe::session(
            &sources,
            &properties,
            address_of(properties.host.as_deref())?,
        )?;
        let text = session.to_string();
        if let Some(location) = &properties.sdp_location {
            write_sdp(location, &text)?;
        }
        let sender = Arc::new(self.obj().downgrade());
        for source in &all {
            groups.watch(source);
            input::attach(&source.pad, Arc::clone(&sender), Arc::clone(&self.pacer));
        }
        *lock(&self.sdp) = Some((
            text,
            session.media.iter().any(|media| !media.regions.is_empty()),
        ));
        *lock(&self.stage) = Stage::Offered(sources, Box::new(session));
        self.obj().notify("sdp");
        Ok(())
    }

    fn build(&self, sources: Vec<Source>, offer: Session) -> Result<Vec<RtpSession>> {
        let bin = self.obj();
        let Fixed { demuxer, rtpbin } = self.fixed()?;
        let properties = self.properties.get();
        let session = match &properties.answer {
            Some(text) => Session::parse(text.as_bytes())
                .and_then(|answer| offer.accept(&answer))
                .map_err(Error::BadAnswer)?,
            None => offer,
        };
        let timestamp_offset = glib::random_int() >> 1;
        let branch = |index: usize| {
            Branch::new(
                sources[index].clone(),
                &session.media[index],
                &properties,
                timestamp_offset,
            )
        };
        let branches: Vec<_> = session
            .streams()
            .iter()
            .map(|stream| branch(stream.index))
            .collect::<Result<_>>()?;
        if branches.is_empty() {
            return Err(Error::AllRefused);
        }
        let network = Network {
            bin: bin.upcast_ref(),
            rtpbin,
            properties: &properties,
            stats: &self.stats,
        };
        let sessions = network.connect(&branches, &session)?;
        for branch in &branches {
            let payloader = branch.payloader();
            self.stats.add_stream(
                &branch.media,
                &branch.source.pad,
                &stock::pad(payloader, "sink")?,
                &stock::pad(payloader, "src")?,
            );
            self.regions.attach(branch);
            if properties.independent_slices {
                self.tiles.attach(&branch.source, &self.regions);
            }
        }

        self.regions
            .join_upstream(&stock::pad(bin.upcast_ref(), "sink")?);
        self.regions.configure(&self.properties.get().regions());
        stock::start_children(bin.upcast_ref(), Some(demuxer.upcast_ref()))?;
        for branch in &branches {
            if properties.vps_stream && !branch.source.is(Content::Video) {
                hide_vps_changes(&branch.source.pad);
            }
            branch
                .source
                .pad
                .link(&stock::pad(branch.payloader(), "sink")?)
                .map_err(failed)?;
        }
        if !properties.independent_slices {
            self.regions.stop_waiting();
        }
        self.lingers.store(
            branches
                .iter()
                .any(|branch| branch.media.retransmissions().next().is_some()),
            Ordering::Relaxed,
        );
        Ok(sessions)
    }

    fn connect(&self) -> bool {
        if !self.is_connected.load(Ordering::Relaxed) {
            let mut stage = lock(&self.stage);
            if let Stage::Offered(sources, offer) = std::mem::take(&mut *stage) {
                match self.build(sources, *offer) {
                    Ok(_sessions) => *stage = Stage::Running { _sessions },
                    Err(cause) => {
                        drop(stage);
                        self.fail(&cause);
                        return false;
                    }
                }
                self.is_connected.store(true, Ordering::Relaxed);
            }
        }
        self.is_connected.load(Ordering::Relaxed)
    }

    /// Receivers have one timeline, so only seeks that serve a loop are taken.
    fn seek(&self, event: gst::Event, flags: gst::SeekFlags) -> bool {
        let pad = self
            .fixed()
            .ok()
            .and_then(|fixed| fixed.demuxer.src_pads().pop());
        let loops =
            flags.contains(gst::SeekFlags::SEGMENT) || !flags.contains(gst::SeekFlags::FLUSH);
        // Upstream would wait for the streaming thread, which waits for this bin to play.
        if !flags.contains(gst::SeekFlags::FLUSH) && self.pacer.holds_segment() {
            gst::debug!(
                CAT,
                imp = self,
                "Refusing a seek without a flush, because the bin is paused"
            );
            return false;
        }
        loops && pad.is_some_and(|pad| pad.send_event(event))
    }
}

impl Sender for glib::WeakRef<super::RtpV3cSink> {
    fn connect(&self) -> bool {
        self.upgrade().is_some_and(|bin| bin.imp().connect())
    }

    fn start_delay(&self) -> Nanos {
        self.upgrade().map_or(0, |bin| {
            u64::from(bin.imp().properties.get().start_delay) * MILLISECOND
        })
    }

    fn take_linger(&self) -> Nanos {
        LINGER
            * u64::from(
                self.upgrade()
                    .is_some_and(|bin| bin.imp().lingers.swap(false, Ordering::Relaxed)),
            )
    }
}

/// With a stream of parameter sets, a new one is nothing for a payloader to warn of.
fn hide_vps_changes(pad: &gst::Pad) {
    let first = pad.current_caps();
    pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
        if let (Some(first), Some(gst::EventType::Caps)) =
            (&first, info.event().map(|event| event.type_()))
        {
            info.data = Some(gst::PadProbeData::Event(gst::event::Caps::new(first)));
        }
        gst::PadProbeReturn::Ok
    });
}

impl PropertyHooks for Imp {
    fn property_set(&self, name: &str) {
        let properties = self.properties.get();
        match (name, self.fixed()) {
            ("regions" | "units-per-metre", _) => self.regions.configure(&properties.regions()),
            ("framerate", Ok(fixed)) => fixed.demuxer.set_property(name, properties.framerate),
            ("answer", _) if self.is_connected.load(Ordering::Relaxed) => {
                self.warn("The property answer has no effect on a session that has begun: set it before playing");
            }
            _ => {}
        }
        let lacks_feedback = matches!(*lock(&self.sdp), Some((_, false)));
        if name == "regions"
            && lacks_feedback
            && properties
                .regions()
                .table()
                .is_ok_and(|table| !table.is_empty())
        {
            self.warn("Receivers cannot ask for these regions, since the SDP was made without any: set a first table before the start");
        }
    }

    fn read_only_property(&self, name: &str) -> glib::Value {
        match name {
            "sdp" => lock(&self.sdp).as_ref().map(|(text, _)| text).to_value(),
            "stats" => self.stats.structure().to_value(),
            _ => self.fixed().ok().map(|fixed| &fixed.rtpbin).to_value(),
        }
    }
}

impl ObjectImpl for Imp {
    object_properties!(SinkProperties);

    fn constructed(&self) {
        self.parent_constructed();
        let bin = self.obj();
        ghost_pad(&*bin, "sink");
        bin.set_suppressed_flags(gst::ElementFlags::SOURCE | gst::ElementFlags::SINK);
        bin.set_element_flags(gst::ElementFlags::SINK);
        // A missing element is reported at the first change of state.
        self.fixed().ok();
    }
}

impl GstObjectImpl for Imp {}

impl ElementImpl for Imp {
    element_class!(
        Metadata {
            long_name: "RTP V3C session sink",
            description: "Sends a V3C or V-DMC bitstream as an RTP session, and writes its SDP"
        },
        "Sink/Network/RTP",
        [pad_template(
            "sink",
            gst::PadPresence::Always,
            &caps::sample_stream()
        )]
    );

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> std::result::Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let Fixed { demuxer, rtpbin } = self.fixed().map_err(|cause| {
            gst::element_imp_error!(self, gst::CoreError::MissingPlugin, ("{cause}"));
            gst::StateChangeError
        })?;
        self.pacer.leave_state(transition.next());
        match transition {
            gst::StateChange::ReadyToPaused => self.stats.clear(),
            // The streaming thread may be adding elements, which would miss this change.
            gst::StateChange::PausedToReady => {
                *lock(&self.stage) = Stage::Idle;
                self.regions.leave_upstream();
            }
            _ => {}
        }
        // This bin does not preroll. If it did, it could not play before all other sinks had
        // prerolled, and one of those may be waiting for this stream.
        let result = self.parent_change_state(transition)?;
        if transition.next() == gst::State::Playing {
            self.pacer.play();
        } else if transition == gst::StateChange::PausedToReady {
            stock::clear(self.obj().upcast_ref(), &[demuxer.upcast_ref(), rtpbin]);
            self.regions.clear();
            self.tiles.clear();
            self.pacer.reset();
            *lock(&self.sdp) = Default::default();
            *lock(&self.stage) = Default::default();
            self.is_connected.store(false, Ordering::Relaxed);
        }
        Ok(result)
    }

    fn send_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Seek(seek) => self.seek(event.clone(), seek.get().1),
            // The bin would flush its own sink pad, and upstream would send no new segment.
            gst::EventView::FlushStart(_) | gst::EventView::FlushStop(_) => {
                gst::debug!(
                    CAT,
                    imp = self,
                    "Refusing a flush that is not from upstream"
                );
                false
            }
            _ => self.regions.take(&event) || self.parent_send_event(event),
        }
    }
}

impl BinImpl for Imp {}
