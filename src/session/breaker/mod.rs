// SPDX-License-Identifier: MPL-2.0

//! # rtpcircuitbreaker
//!
//! Stops an RTP stream and posts an error with the reason when one of the RFC 8083 circuit breakers
//! triggers. Place the element upstream of the `rtpbin` or `rtpsession` of a unicast session. It
//! monitors the RTCP reports of that session.
//!
//! ```sh
//! gst-launch-1.0 rtpbin name=r filesrc location=samples/progressive.vc2 ! vc2parse ! rtpvc2hqpay \
//!     ! rtpcircuitbreaker ! r.send_rtp_sink_0 r.send_rtp_src_0 ! udpsink host=127.0.0.1 port=5004 \
//!     r.send_rtcp_src_0 ! udpsink host=127.0.0.1 port=5005 sync=false async=false \
//!     udpsrc address=127.0.0.1 port=5007 ! r.recv_rtcp_sink_0
//! ```

mod imp;

glib::wrapper! {
    pub struct RtpCircuitBreaker(ObjectSubclass<imp::RtpCircuitBreaker>) @extends gst::Element, gst::Object;
}
