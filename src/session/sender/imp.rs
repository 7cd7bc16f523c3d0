// SPDX-License-Identifier: MPL-2.0

//! The implementation of the `rtpv3csink` bin. The bin creates the SDP once the demuxer has added a
//! pad for every component, and builds the payloaders and sockets when the first buffer is about to
//! be sent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst::subclass::prelude::*;
use once_cell::sync::OnceCell;
use rtppro_bitstream::time::{MILLISECOND, Nanos};
use rtppro_bitstream::v3c::{Content, TimedUnit};
use rtppro_engine::roi::selection::UNITS_PER_METRE;

use super::branch::PayBranch;
use super::describe::{self, ComponentPad};
use super::input::{self, SessionControl};
use super::pacer::Pacer;
use super::properties::SinkProperties;
use super::regions::RegionRequestHandler;
use super::repeat::ParameterSetRepeater;
use super::stats::SenderStats;
use super::tiles::TileTracker;
use super::transport::TransportBuilder;
use crate::base::nal::SpecChoice;
use crate::base::roi_properties::{MAX_UNITS, MIN_UNITS, REGIONS_BLURB, UNITS_BLURB};
use crate::base::rtp_session::RtpSession;
use crate::base::transport::address::address_of;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::transport::sdp_file::write_sdp;
use crate::base::transport::{BreakerMode, INTERFACE_BLURB};
use crate::base::v3c_caps as caps;
use crate::base::{ChangeTracked, FRAMERATE_BLURB, Metadata, Stats, log};
use crate::base::{element_class, ghost_pad, lock, pad_template};
use crate::events::RegionsChanged;
use crate::sdp::Session;
use crate::session::{stock, workarounds};
use crate::v3c::V3cDemux;

/// How long the session stays open after the last frame, so that a receiver can still detect packet
/// loss and request retransmission.
const LINGER: Nanos = 350 * MILLISECOND;

/// The child elements that are created with the bin and kept across sessions.
struct PermanentChildren {
    demuxer: V3cDemux,
    rtpbin: gst::Element,
}

/// How far the setup of the RTP session has progressed.
#[derive(Default)]
enum SessionState {
    #[default]
    Idle,
    /// The SDP offer has been created, with one media description for each component pad.
    Offered(Vec<ComponentPad>, Box<Session>),
    Running {
        _sessions: Vec<RtpSession>,
    },
}

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::RtpV3cSink)]
pub struct RtpV3cSink {
    #[property(
        name = "host", get, set, type = Option<String>, member = host,
        nick = "host",
        blurb = "Destination host name, or IPv4, IPv6 or multicast address",
        default = SinkProperties::default().host.as_deref(),
        mutable_ready
    )]
    #[property(
        name = "port", get, set, type = u32, member = port,
        nick = "port",
        blurb = "RTP port of the first stream; each further stream uses the port 2 higher, and RTCP uses the RTP port plus 1",
        minimum = 1, maximum = 65534, default = SinkProperties::default().port,
        mutable_ready
    )]
    #[property(
        name = "bundle", get, set, type = bool, member = bundle,
        nick = "bundle",
        blurb = "Send all streams and their RTCP to a single port, for example to pass a firewall",
        default = SinkProperties::default().bundle,
        mutable_ready
    )]
    #[property(
        name = "mtu", get, set, type = u32, member = mtu,
        nick = "mtu",
        blurb = "Maximum size of an RTP packet in bytes; lower it for tunnels or raise it for jumbo frames",
        minimum = 100, maximum = 65507, default = SinkProperties::default().mtu,
        mutable_ready
    )]
    #[property(
        name = "vps-stream", get, set, type = bool, member = vps_stream,
        nick = "vps-stream",
        blurb = "Send every V3C parameter set in a separate RTP stream; disable for receivers that only use the parameter set in the SDP",
        default = SinkProperties::default().vps_stream,
        mutable_ready
    )]
    #[property(
        name = "retransmission", get, set, type = bool, member = retransmission,
        nick = "retransmission",
        blurb = "Offer retransmission of lost packets (RFC 4588) in unicast sessions; disable on lossless networks to save memory",
        default = SinkProperties::default().retransmission,
        mutable_ready
    )]
    #[property(
        name = "independent-slices", get, set, type = bool, member = independent_slices,
        nick = "independent-slices",
        blurb = "Omit H.265 slices that overlap no requested tile; enable only if no slice is predicted from outside its own area",
        default = SinkProperties::default().independent_slices,
        mutable_ready
    )]
    #[property(
        name = "answer", get, set, type = Option<String>, member = answer,
        nick = "Answer",
        blurb = "SDP answer from the receiver; set it in the PAUSED state, before going to PLAYING",
        mutable_paused
    )]
    #[property(
        name = "stats", get = Self::stats, type = Stats,
        nick = "Statistics",
        blurb = "Counters packets, bytes, packets-lost, packets-retransmitted, frames-out and frames-dropped, as totals and per stream in the streams array"
    )]
    #[property(
        name = "sdp-location", get, set, type = Option<String>, member = sdp_location,
        nick = "sdp-location",
        blurb = "Path of the file to which the SDP is written",
        mutable_ready
    )]
    #[property(
        name = "sdp", get = Self::sdp, type = Option<String>,
        nick = "SDP",
        blurb = "The generated session description, available once the stream has started"
    )]
    #[property(
        name = "start-delay", get, set, type = u32, member = start_delay,
        nick = "start-delay",
        blurb = "Milliseconds between the SDP and the first packet, to give a receiver time to start",
        default = SinkProperties::default().start_delay,
        mutable_ready
    )]
    #[property(
        name = "ttl-mc", get, set, type = u32, member = ttl_mc,
        nick = "ttl-mc",
        blurb = "Time to live of multicast packets",
        maximum = 255, default = SinkProperties::default().ttl_mc,
        mutable_ready
    )]
    #[property(
        name = "circuit-breaker", get, set, type = BreakerMode, member = circuit_breaker,
        nick = "Circuit breaker",
        blurb = "When the RFC 8083 circuit breakers may stop a unicast session; use strict on the public internet",
        mutable_ready,
        builder(SinkProperties::default().circuit_breaker)
    )]
    #[property(
        name = "framerate", get, set, type = gst::Fraction, member = framerate,
        nick = "Frame rate",
        blurb = FRAMERATE_BLURB,
        minimum = gst::Fraction::new(0, 1),
        mutable_ready
    )]
    #[property(
        name = "spec", get, set, type = SpecChoice, member = spec,
        nick = "Specification",
        blurb = SpecChoice::BLURB,
        default,
        mutable_ready
    )]
    #[property(
        name = "multicast-iface", get, set, type = Option<String>, member = multicast_iface,
        nick = "Multicast interface",
        blurb = INTERFACE_BLURB,
        mutable_ready
    )]
    #[property(
        name = "rtpbin", get = Self::rtpbin, type = Option<gst::Element>,
        nick = "RTP bin",
        blurb = stock::RTPBIN_BLURB
    )]
    #[property(
        name = "regions", get, set, type = Option<String>, member = regions,
        nick = "Regions",
        blurb = REGIONS_BLURB,
        mutable_playing
    )]
    #[property(
        name = "units-per-metre", get, set, type = f64, member = units_per_metre,
        nick = "Units per metre",
        blurb = UNITS_BLURB,
        minimum = MIN_UNITS, maximum = MAX_UNITS, default = UNITS_PER_METRE,
        mutable_playing
    )]
    properties: ChangeTracked<SinkProperties>,
    permanent: OnceCell<PermanentChildren>,
    regions: Arc<RegionRequestHandler>,
    tiles: Arc<TileTracker>,
    pacer: Arc<Pacer>,
    stats: SenderStats,
    /// The SDP text, and whether the SDP offers regions of interest.
    sdp: Mutex<Option<(String, bool)>>,
    /// Locked while the session is being built.
    session_state: Mutex<SessionState>,
    is_connected: AtomicBool,
    /// Whether EOS still has to be delayed by [`LINGER`]. Set only if retransmission is in use.
    must_linger: AtomicBool,
}

#[glib::object_subclass]
impl ObjectSubclass for RtpV3cSink {
    const NAME: &'static str = "GstRtpProV3cSink";
    type Type = super::RtpV3cSink;
    type ParentType = gst::Bin;
}

impl RtpV3cSink {
    fn add_permanent_children(&self) -> Result<PermanentChildren> {
        let bin = self.obj();
        let demuxer = stock::make("v3cdemux")?;
        let rtpbin = stock::new_rtpbin()?;
        bin.add_many([&demuxer, &rtpbin]).map_err(failed)?;
        let ghost = bin
            .static_pad("sink")
            .and_downcast::<gst::GhostPad>()
            .ok_or_else(|| failed("the bin has no sink ghost pad"))?;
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
                        "The component {} is not sent, because it first appeared after the SDP was created",
                        pad.name()
                    )
                );
            }
        });
        let demuxer: V3cDemux = demuxer
            .downcast()
            .map_err(|_| failed("the v3cdemux element comes from a different plugin"))?;
        let this = self.downgrade();
        demuxer.preview(move |items| {
            if let Some(this) = this.upgrade() {
                this.survey(items);
            }
        });
        Ok(PermanentChildren { demuxer, rtpbin })
    }

    /// Updates the tile layout and the `regions=auto` table from the access units that the demuxer
    /// is about to push.
    fn survey(&self, items: &[TimedUnit]) {
        let properties = self.properties.get();
        if properties.has_auto_regions() || properties.independent_slices {
            let table = self.tiles.survey(
                self.obj().upcast_ref(),
                items,
                &self.regions.upstream_table(),
            );
            if table != properties.auto_regions {
                self.properties
                    .change(|properties| properties.auto_regions = table);
                self.regions.configure(&self.properties.get().regions());
            }
        }
    }

    fn permanent(&self) -> Result<&PermanentChildren> {
        self.permanent
            .get_or_try_init(|| self.add_permanent_children())
    }

    fn fail(&self, cause: &Error) {
        gst::element_imp_error!(self, gst::ResourceError::Settings, ("{cause}"));
    }

    fn warn(&self, text: &str) {
        gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{text}"));
    }

    /// Creates and publishes the SDP offer, and installs the probes on the demuxer's source pads.
    fn offer(&self) -> Result<()> {
        let demuxer = &self.permanent()?.demuxer;
        let properties = self.properties.get();
        let mut sources: Vec<_> = demuxer
            .src_pads()
            .into_iter()
            .filter_map(|pad| ComponentPad::of(demuxer, pad))
            .collect();
        let all = sources.clone();
        let repeater = ParameterSetRepeater::default();
        sources.retain(|source| properties.vps_stream || !source.is(Content::Vps));
        // Sort the V3C parameter set (VPS) stream last, so that the other streams keep the
        // positions expected by a receiver that does not support the VPS stream.
        sources.sort_by_key(|source| {
            (
                source.is(Content::Vps),
                source.header.content(),
                source.header,
            )
        });
        if let Some(name) = sources
            .iter()
            .map(ComponentPad::payloader)
            .find(|name| gst::ElementFactory::find(name).is_none())
        {
            return Err(stock::missing_element_error(&name));
        }
        let session = describe::session(
            &sources,
            &properties,
            address_of(properties.host.as_deref())?,
        )?;
        let text = session.to_string();
        log::debug!(self.obj(), "The session has the SDP {text:?}");
        if let Some(location) = &properties.sdp_location {
            write_sdp(location, &text)?;
        }
        let sender = Arc::new(self.obj().downgrade());
        for source in &all {
            repeater.watch(source);
            input::attach(&source.pad, Arc::clone(&sender), Arc::clone(&self.pacer));
        }
        *lock(&self.sdp) = Some((
            text,
            session.media.iter().any(|media| !media.regions.is_empty()),
        ));
        *lock(&self.session_state) = SessionState::Offered(sources, Box::new(session));
        self.obj().notify("sdp");
        Ok(())
    }

    /// Applies the SDP answer, if one is set, then creates, links and starts the payloaders and the
    /// network elements.
    fn build(&self, sources: Vec<ComponentPad>, offer: Session) -> Result<Vec<RtpSession>> {
        let bin = self.obj();
        let PermanentChildren { demuxer, rtpbin } = self.permanent()?;
        let properties = self.properties.get();
        let session = match &properties.answer {
            Some(text) => Session::parse(text.as_bytes())
                .and_then(|answer| offer.accept(&answer))
                .map_err(Error::BadAnswer)?,
            None => offer,
        };
        let timestamp_offset = glib::random_int() >> 1;
        let branch = |index: usize| {
            PayBranch::new(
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
        let builder = TransportBuilder {
            bin: bin.upcast_ref(),
            rtpbin,
            properties: &properties,
            stats: &self.stats,
        };
        let sessions = builder.connect(&branches, &session)?;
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
            self.regions.stop_deferring();
        }
        self.must_linger.store(
            branches
                .iter()
                .any(|branch| branch.media.retransmissions().next().is_some()),
            Ordering::Relaxed,
        );
        Ok(sessions)
    }

    fn connect(&self) -> bool {
        if !self.is_connected.load(Ordering::Relaxed) {
            let mut session_state = lock(&self.session_state);
            if let SessionState::Offered(sources, offer) = std::mem::take(&mut *session_state) {
                match self.build(sources, *offer) {
                    Ok(_sessions) => *session_state = SessionState::Running { _sessions },
                    Err(cause) => {
                        drop(session_state);
                        self.fail(&cause);
                        return false;
                    }
                }
                self.is_connected.store(true, Ordering::Relaxed);
            }
        }
        self.is_connected.load(Ordering::Relaxed)
    }

    /// Forwards a seek upstream if it can be used for looping, which means a segment seek or a
    /// non-flushing seek. Other seeks are refused, because receivers follow one continuous
    /// timeline.
    fn seek(&self, event: gst::Event, flags: gst::SeekFlags) -> bool {
        let pad = self
            .permanent()
            .ok()
            .and_then(|permanent| permanent.demuxer.src_pads().pop());
        let loops =
            flags.contains(gst::SeekFlags::SEGMENT) || !flags.contains(gst::SeekFlags::FLUSH);
        // A non-flushing seek would deadlock here. Upstream would wait for the streaming thread,
        // which is blocked until this bin goes to PLAYING.
        if !flags.contains(gst::SeekFlags::FLUSH) && self.pacer.is_blocked_in_segment() {
            log::debug!(
                self.obj(),
                "Refusing a seek without a flush, because the bin is paused"
            );
            return false;
        }
        loops && pad.is_some_and(|pad| pad.send_event(event))
    }
}

impl SessionControl for glib::WeakRef<super::RtpV3cSink> {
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
                    .is_some_and(|bin| bin.imp().must_linger.swap(false, Ordering::Relaxed)),
            )
    }
}

/// Replaces every later caps event on `pad` with the current caps. When V3C parameter sets (VPS)
/// are sent as a separate stream, this stops the payloader from warning that the VPS has changed.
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

impl RtpV3cSink {
    /// Applies a property after its new value has been stored and the settings lock released.
    fn property_set(&self, name: &str) {
        let properties = self.properties.get();
        match (name, self.permanent()) {
            ("regions" | "units-per-metre", _) => self.regions.configure(&properties.regions()),
            ("framerate", Ok(permanent)) => {
                permanent.demuxer.set_property(name, properties.framerate)
            }
            ("answer", _) if self.is_connected.load(Ordering::Relaxed) => {
                self.warn("The answer property has no effect once the session has started: set it before going to PLAYING");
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
            self.warn("Receivers cannot ask for these regions, because the SDP was created without regions: set an initial region table before the start");
        }
    }

    fn sdp(&self) -> Option<String> {
        lock(&self.sdp).as_ref().map(|(text, _)| text.clone())
    }

    fn stats(&self) -> Stats {
        self.stats.structure().into()
    }

    fn rtpbin(&self) -> Option<gst::Element> {
        Some(self.permanent().ok()?.rtpbin.clone())
    }
}

#[glib::derived_properties]
impl ObjectImpl for RtpV3cSink {
    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.derived_set_property(id, value, spec);
        self.property_set(spec.name());
    }

    fn constructed(&self) {
        self.parent_constructed();
        let bin = self.obj();
        ghost_pad(&*bin, "sink");
        bin.set_suppressed_flags(gst::ElementFlags::SOURCE | gst::ElementFlags::SINK);
        bin.set_element_flags(gst::ElementFlags::SINK);
        // Ignore errors here. A missing element is reported at the first state change.
        self.permanent().ok();
    }
}

impl GstObjectImpl for RtpV3cSink {}

impl ElementImpl for RtpV3cSink {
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
        let PermanentChildren { demuxer, rtpbin } = self.permanent().map_err(|cause| {
            gst::element_imp_error!(self, gst::CoreError::MissingPlugin, ("{cause}"));
            gst::StateChangeError
        })?;
        self.pacer.prepare_state_change(transition.next());
        match transition {
            gst::StateChange::ReadyToPaused => self.stats.clear(),
            // The streaming thread may be adding elements, which would miss this state change.
            // Taking the lock waits until the thread has finished building the session.
            gst::StateChange::PausedToReady => {
                *lock(&self.session_state) = SessionState::Idle;
                self.regions.leave_upstream();
            }
            _ => {}
        }
        super::transport::keep_rtp_sinks_playing(self.obj().upcast_ref(), transition);
        // This bin does not preroll. If it did, it could not go to PLAYING until all other sinks
        // had prerolled, and one of those sinks may be waiting to receive this stream.
        let result = self.parent_change_state(transition)?;
        if transition.next() == gst::State::Playing {
            self.pacer.play();
        } else if transition == gst::StateChange::PausedToReady {
            stock::clear(self.obj().upcast_ref(), &[demuxer.upcast_ref(), rtpbin]);
            self.regions.clear();
            self.tiles.clear();
            self.pacer.reset();
            *lock(&self.sdp) = Default::default();
            *lock(&self.session_state) = Default::default();
            self.is_connected.store(false, Ordering::Relaxed);
        }
        Ok(result)
    }

    fn send_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Seek(seek) => self.seek(event.clone(), seek.get().1),
            // Refuse flush events sent to the element. The default handler would flush the bin's
            // sink pad, which clears its segment, and upstream would not send a new one.
            gst::EventView::FlushStart(_) | gst::EventView::FlushStop(_) => {
                log::debug!(self.obj(), "Refusing a flush that is not from upstream");
                false
            }
            _ => self.regions.take(&event) || self.parent_send_event(event),
        }
    }
}

impl BinImpl for RtpV3cSink {}
