// SPDX-License-Identifier: MPL-2.0

//! The bin: it builds the session once the demuxer has shown the stream's components.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::describe::{self, Source};
use super::properties::SinkProperties;
use super::regions::Regions;
use super::transport::{Branch, Network};
use crate::bitstream::v3c::Content;
use crate::elements::base::rtp_session::RtpSession;
use crate::elements::base::v3c_caps as caps;
use crate::elements::base::{Metadata, Properties, PropertyHooks, Settable};
use crate::elements::base::{element_class, ghost_pad, lock, object_properties, pad_template};
use crate::elements::session::stock::{self, Result, failed};

#[derive(Default)]
pub struct Imp {
    properties: Settable<SinkProperties>,
    /// The demuxer and the rtpbin.
    fixed: OnceLock<Result<[gst::Element; 2]>>,
    regions: Arc<Regions>,
    sdp: Mutex<Option<String>>,
    playing: AtomicBool,
    stopping: AtomicBool,
    /// Locked while the session is being built.
    sessions: Mutex<Vec<RtpSession>>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProV3cSink";
    type Type = super::RtpV3cSink;
    type ParentType = gst::Bin;
}

impl Imp {
    fn add_fixed(&self) -> Result<[gst::Element; 2]> {
        let (bin, fixed) = (self.obj(), [stock::make("v3cdemux")?, stock::new_rtpbin()?]);
        bin.add_many(&fixed).map_err(failed)?;
        let ghost = bin
            .static_pad("sink")
            .and_downcast::<gst::GhostPad>()
            .ok_or_else(|| failed("no pad"))?;
        ghost
            .set_target(fixed[0].static_pad("sink").as_ref())
            .map_err(failed)?;
        // Its reports would otherwise need a latency event, which sinks added while playing never send.
        fixed[1].set_property("rtcp-sync-send-time", false);
        let this = self.downgrade();
        fixed[0].connect_no_more_pads(move |_| {
            if let Some(this) = this.upgrade()
                && let Err(cause) = this.begin()
            {
                gst::element_imp_error!(this, gst::ResourceError::Settings, ("{cause}"));
            }
        });
        let this = self.downgrade();
        fixed[0].connect_pad_added(move |_, pad| {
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
        Ok(fixed)
    }

    fn fixed(&self) -> Result<&[gst::Element; 2]> {
        self.fixed
            .get_or_init(|| self.add_fixed())
            .as_ref()
            .map_err(String::clone)
    }

    fn publish(&self, sdp: String, location: Option<&str>) -> Result<()> {
        if let Some(location) = location {
            // It appears whole or not at all, for a receiver that is waiting for it.
            let is_plain =
                std::fs::symlink_metadata(location).map_or(true, |found| found.is_file());
            let written = if is_plain {
                glib::file_set_contents(location, sdp.as_bytes()).map_err(|e| e.to_string())
            } else {
                std::fs::write(location, &sdp).map_err(|e| e.to_string())
            };
            written.map_err(|cause| format!("Cannot write the SDP to {location}: {cause}"))?;
        }
        *lock(&self.sdp) = Some(sdp);
        self.obj().notify("sdp");
        Ok(())
    }

    /// Blocks the streaming thread, as a sink does before it plays. False if it is not to play.
    fn wait_for_playing(&self) -> bool {
        let is_flushing = || {
            self.obj()
                .sink_pads()
                .iter()
                .any(|pad| pad.pad_flags().contains(gst::PadFlags::FLUSHING))
        };
        while !self.stopping.load(Ordering::Acquire) {
            if self.playing.load(Ordering::Acquire) || is_flushing() {
                return true;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        false
    }

    fn begin(&self) -> Result<()> {
        let (bin, [demuxer, rtpbin], properties) =
            (self.obj(), self.fixed()?, self.properties.get());
        let mut sources: Vec<_> = demuxer
            .src_pads()
            .into_iter()
            .filter_map(Source::of)
            .collect();
        sources.retain(|source| properties.vps_stream || !source.is(Content::Vps));
        // A receiver that knows nothing of the VPS stream finds the others where it expects them.
        sources.sort_by_key(|source| {
            (
                source.is(Content::Vps),
                source.header.content(),
                source.header,
            )
        });
        let address = describe::address_of(properties.host.as_deref())?;
        let session = describe::session(&sources, &properties, address)?;
        let timestamp_offset = glib::random_int() >> 1;
        let branches = sources
            .into_iter()
            .zip(&session.media)
            .map(|(source, media)| Branch::new(source, media, &properties, timestamp_offset));
        let branches: Vec<_> = branches.collect::<Result<_>>()?;
        self.publish(session.to_string(), properties.sdp_location.as_deref())?;
        let mut sessions = lock(&self.sessions);
        if !self.wait_for_playing() {
            return Ok(());
        }

        *sessions = Network {
            bin: bin.upcast_ref(),
            rtpbin,
            properties: &properties,
            address,
        }
        .connect(&branches, &session)?;
        branches
            .iter()
            .for_each(|branch| self.regions.attach(branch));
        self.regions.configure(&self.properties.get().regions());
        stock::start_children(bin.upcast_ref(), Some(demuxer))?;
        // Whole milliseconds are whole clock ticks, so timestamps stay exact.
        let start = bin.current_running_time().unwrap_or_default().mseconds()
            + 1
            + u64::from(properties.start_delay);
        for Branch { source, row } in branches {
            source
                .pad
                .set_offset(gst::ClockTime::from_mseconds(start).nseconds() as i64);
            if properties.vps_stream && !source.is(Content::Video) {
                hide_vps_changes(&source.pad);
            }
            let input = row
                .first()
                .and_then(|payloader| payloader.static_pad("sink"))
                .ok_or_else(|| failed("no pad"))?;
            source.pad.link(&input).map_err(failed)?;
        }
        Ok(())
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
        match (name, self.fixed()) {
            ("regions" | "units-per-metre", _) => {
                self.regions.configure(&self.properties.get().regions())
            }
            ("framerate", Ok([demuxer, _])) => {
                demuxer.set_property(name, self.properties.get().framerate)
            }
            _ => {}
        }
    }

    fn read_only_property(&self, name: &str) -> glib::Value {
        match name {
            "sdp" => lock(&self.sdp).to_value(),
            _ => self.fixed().ok().map(|[_, rtpbin]| rtpbin).to_value(),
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
        let [demuxer, rtpbin] = self.fixed().map_err(|cause| {
            gst::element_imp_error!(self, gst::CoreError::MissingPlugin, ("{cause}"));
            gst::StateChangeError
        })?;
        self.playing.store(false, Ordering::Release);
        self.stopping
            .store(transition.next() < gst::State::Paused, Ordering::Release);
        if transition == gst::StateChange::PausedToReady {
            // The streaming thread may be adding elements, which would miss this change.
            lock(&self.sessions).clear();
        }
        // It does not preroll: a bin that does plays only once all other sinks have, and one of them
        // may be waiting for this stream.
        let result = self.parent_change_state(transition)?;
        self.playing
            .store(transition.next() == gst::State::Playing, Ordering::Release);
        if transition == gst::StateChange::PausedToReady {
            stock::clear(self.obj().upcast_ref(), &[demuxer, rtpbin]);
            self.regions.clear();
            *lock(&self.sdp) = None;
        }
        Ok(result)
    }

    fn send_event(&self, event: gst::Event) -> bool {
        // Receivers have one timeline, which cannot go back.
        event.type_() != gst::EventType::Seek
            && (self.regions.take(&event) || self.parent_send_event(event))
    }
}

impl BinImpl for Imp {}
