// SPDX-License-Identifier: MPL-2.0

//! The course of a session, from its description to its end.

use std::sync::atomic::Ordering;
use std::time::Instant;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::imp::{Imp, SrcProperties};
use super::sdp_file::{AwaitedFile, has_passed};
use super::transport::Receiver;
use crate::elements::base::lock;
use crate::elements::session::stock::Result;
use crate::sdp::Session;

/// The further milliseconds to wait at the end for a stream that has not shown itself.
const GRACE: u32 = 1000;

#[derive(Default)]
pub struct Course {
    file: Option<AwaitedFile>,
    /// `None` until there is a description.
    receiver: Option<Receiver>,
    ended: Option<Instant>,
}

fn warn_of_unused_lines(bin: &Imp, session: &Session) {
    let streams = session.streams();
    for (index, media) in session.media.iter().enumerate() {
        if media.kind != "audio"
            && !media.is_refused()
            && streams.iter().all(|stream| stream.index != index)
        {
            bin.warn(&format!(
                "Line {} of the SDP is not received: it has no a=rtpmap, or no a=mid that is in the V3C group",
                media.line.unwrap_or(0)
            ));
        }
    }
}

impl Course {
    /// Looks at the session once, and returns whether to look again. `since` is when the wait began.
    pub fn step(
        &mut self,
        bin: &Imp,
        properties: &SrcProperties,
        since: &mut Instant,
    ) -> Result<bool> {
        let Some(receiver) = &self.receiver else {
            return self.describe(bin, properties, since);
        };
        if let Some(ended) = self.ended {
            return Ok(receiver.end_unlinked(!has_passed(ended, GRACE)));
        }
        let mut routes = lock(&receiver.routes);
        let (last_packet, all_have_left) = (routes.last_packet, routes.all_have_left());
        let warnings = std::mem::take(&mut routes.warnings);
        drop(routes);
        warnings.iter().for_each(|text| bin.warn(text));
        if self.file.as_mut().is_some_and(AwaitedFile::has_changed) {
            if last_packet.is_none() {
                (self.receiver, *since) = (None, Instant::now());
                return bin.tear_down().map(|()| true);
            }
            bin.warn("The SDP file has changed since packets began. If it describes them, restart the receiver");
        }

        let (last, timeout) = (
            last_packet.map_or(*since, |last| last.max(*since)),
            properties.timeout,
        );
        // A BYE may overtake the last packets, which come to another port.
        let has_settled = || {
            let grace = if receiver.unheard().is_empty() {
                1
            } else {
                GRACE
            };
            has_passed(last, properties.latency.saturating_add(grace))
        };
        let has_ended = bin.end_wanted.load(Ordering::Relaxed)
            || (all_have_left && (has_settled() || has_passed(last, timeout)));
        if !has_ended {
            if !has_passed(last, timeout) {
                return Ok(true);
            }
            last_packet.ok_or_else(|| format!("No packet has arrived within {timeout} ms"))?;
            *lock(&bin.last_words) = Some(format!(
                "The sender has fallen silent for {timeout} ms; all that arrived has been written"
            ));
        }
        let unheard = receiver.unheard();
        if last_packet.is_some() && !unheard.is_empty() {
            bin.warn(&format!(
                "No packet has arrived for the SDP's {}",
                unheard.join(", ")
            ));
        }
        receiver.end();
        self.ended = Some(Instant::now());
        Ok(true)
    }

    fn describe(
        &mut self,
        bin: &Imp,
        properties: &SrcProperties,
        since: &mut Instant,
    ) -> Result<bool> {
        let session = match (&properties.sdp, &properties.sdp_location) {
            (Some(text), _) => Some(
                Session::parse(text.as_bytes())
                    .map_err(|cause| format!("Cannot use the SDP: {cause}"))?,
            ),
            (None, Some(location)) => self
                .file
                .get_or_insert_with(|| AwaitedFile::new(location.clone()))
                .read()?,
            (None, None) => return Err("Set the property sdp-location or sdp".into()),
        };
        match (session, &self.file) {
            (Some(session), _) => {
                (self.receiver, *since) = (Some(bin.set_up(&session, properties)?), Instant::now());
                warn_of_unused_lines(bin, &session);
            }
            _ if bin.end_wanted.load(Ordering::Relaxed) => {
                return Ok(!bin
                    .obj()
                    .src_pads()
                    .iter()
                    .any(|pad| pad.push_event(gst::event::Eos::new())));
            }
            (None, Some(file)) if has_passed(*since, properties.timeout) => {
                return Err(file.absence(properties.timeout));
            }
            (None, _) => {}
        }
        Ok(true)
    }
}
