// SPDX-License-Identifier: MPL-2.0

//! Chooses the region request that `rtpv3csrc` sends: the application's, or else the union of
//! those of the senders that relay its stream.

use rtppro_engine::roi::Request;
use rtppro_engine::roi::relay::RelayRequests;

use crate::events::{self, Action, RequestEvent};

#[derive(Debug, Default)]
pub struct Requests {
    /// The latest request from the property `roi` or from an event of the application.
    own: Option<Request>,
    relays: RelayRequests,
    /// The request that the current session has been given.
    sent: Option<Request>,
}

impl Requests {
    pub fn set_own(&mut self, request: Option<Request>) {
        self.own = request;
    }

    /// Returns whether `event` was a valid request, or the notice that a relay has started.
    pub fn take_event(&mut self, event: &gst::EventRef) -> bool {
        if let Some(relay) = events::joining_relay(event) {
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
            (_, Action::Request(request)) => self.own = Some(request),
            (None, Action::Withdraw) => self.own = None,
        }
        true
    }

    /// A new session knows nothing of earlier requests.
    pub fn start_session(&mut self) {
        self.sent = None;
    }

    /// The request to send, if it has changed. A receiver that has never asked for less than
    /// everything sends none, so that it does not count at the sender.
    pub fn take_change(&mut self) -> Option<Request> {
        let request = self.own.clone().unwrap_or_else(|| self.relays.union());
        let is_default = self.own.is_none() && self.sent.is_none() && request == Request::All;
        if is_default || self.sent.as_ref() == Some(&request) {
            return None;
        }
        self.sent = Some(request.clone());
        Some(request)
    }
}
