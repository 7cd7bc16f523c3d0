// SPDX-License-Identifier: MPL-2.0

//! Session descriptions of V3C and V-DMC streams, for applications with their own signalling.
//!
//! A sender builds a [`Session`] from the caps of its payloaders. A receiver parses the SDP, and
//! either answers the offer or, for a declarative description, checks that it supports the streams.
//! Both endpoints then take their RTP caps from the resulting session.
//!
//! ```
//! use gstrtppro::sdp::{Capabilities, Session};
//! # gst::init()?;
//! let mut offer = Session::new("192.0.2.1".parse()?);
//! offer.add(&"application/x-rtp,media=application,payload=96,clock-rate=90000,encoding-name=V3C".parse()?, 5004)?;
//!
//! let received = Session::parse(offer.to_string().as_bytes())?;
//! let answer = received.answer(&Capabilities::new("192.0.2.2".parse()?, 6000));
//! let agreed = offer.accept(&answer)?;
//! assert_eq!(agreed.streams()[0].port, 6000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod answer;
pub(crate) mod caps;
mod lines;
pub(crate) mod link;
pub(crate) mod mesh;
pub(crate) mod model;
pub(crate) mod parameters;
mod read;
mod retransmission;
mod streams;
pub(crate) mod v3c;
pub(crate) mod value;
pub(crate) mod video;
mod write;

pub use answer::Capabilities;
pub(crate) use lines::MAX_LEN;
pub use model::{Error, Session};
pub use streams::Stream;
pub(crate) use streams::{FEEDBACK_PREFIX, REGIONS_FIELD};
