// SPDX-License-Identifier: MPL-2.0

//! Selects the region-of-interest request that `rtpv3csrc` sends. A request from the application
//! takes priority. Otherwise the request is the union of the requests from the downstream
//! `rtpv3csink` elements that relay the stream.

use rtppro_engine::roi::Request;
use rtppro_engine::roi::relay::RelayRequests;

use crate::events::{self, Action, RequestEvent};

/// Holds the region requests of the application and of downstream relays, and selects the one to
/// send.
#[derive(Debug, Default)]
pub struct RegionRequestSelector {
    /// The application's latest request, made through the `roi` property or an event.
    application_request: Option<Request>,
    relays: RelayRequests,
    /// The request most recently sent in the current session.
    sent: Option<Request>,
}

impl RegionRequestSelector {
    pub fn set_own(&mut self, request: Option<Request>) {
        self.application_request = request;
    }

    /// Records a region request event, or the event by which a relay announces itself. Returns
    /// whether `event` was one of these and was accepted.
    pub fn take_event(&mut self, event: &gst::EventRef) -> bool {
        if let Some(relay) = events::parse_relay_joined(event) {
            return self.relays.set(relay, None);
        }
        let Some(RequestEvent { receiver, action }) = RequestEvent::of(event) else {
            return false;
        };
        match (receiver, action) {
            (_, Action::Invalid) => return false,
            (Some(relay), Action::Request(Request::All)) => return self.relays.set(relay, None),
            (Some(relay), Action::Request(Request::Regions(ids))) => {
                return self.relays.set(relay, Some(ids.into_iter().collect()));
            }
            (Some(relay), Action::Withdraw) => self.relays.remove(relay),
            (_, Action::Request(request)) => self.application_request = Some(request),
            (None, Action::Withdraw) => self.application_request = None,
        }
        true
    }

    /// Forgets the last request sent, so that the current request is sent again in the new session.
    pub fn start_session(&mut self) {
        self.sent = None;
    }

    /// Returns the request to send, or `None` if it has not changed. By default a receiver wants
    /// all regions and sends no request, so that it does not affect the sender's region selection.
    pub fn take_change(&mut self) -> Option<Request> {
        let request = self
            .application_request
            .clone()
            .unwrap_or_else(|| self.relays.union());
        let is_default =
            self.application_request.is_none() && self.sent.is_none() && request == Request::All;
        if is_default || self.sent.as_ref() == Some(&request) {
            return None;
        }
        self.sent = Some(request.clone());
        Some(request)
    }
}
