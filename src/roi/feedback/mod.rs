// SPDX-License-Identifier: MPL-2.0

//! # rtproifeedback
//!
//! Carries region requests over RTCP. Downstream of an RTP session (on a receiver), the element
//! converts request events to RTCP feedback. Upstream of a session (on a sender), it converts that
//! feedback to request events for the payloader.
//!
//! ```sh
//! gst-launch-1.0 rtpbin name=r rtp-profile=avpf filesrc location=samples/four-tiles.v3c \
//!     ! v3cdemux framerate=30/1 name=d d.atlas_0 ! rtpv3cpay regions="[region_id=0,size_x=9,size_y=9,size_z=9]" \
//!     ! rtproifeedback ! r.send_rtp_sink_0 r.send_rtp_src_0 ! udpsink host=127.0.0.1 port=5004 \
//!     r.send_rtcp_src_0 ! udpsink host=127.0.0.1 port=5005 sync=false async=false \
//!     udpsrc address=127.0.0.1 port=5007 ! r.recv_rtcp_sink_0
//! ```

mod imp;

glib::wrapper! {
    pub struct RtpRoiFeedback(ObjectSubclass<imp::RtpRoiFeedback>) @extends gst::Element, gst::Object;
}
