// SPDX-License-Identifier: MPL-2.0

//! Creates an SDP offer for an atlas stream and a video stream with a choice of two codecs, answers
//! the offer, and prints the negotiated caps.
//!
//! `cargo run --example offer_answer`

use gstrtppro::sdp::{Capabilities, Session};

const ATLAS: &str = r#"application/x-rtp, media=application, payload=96, clock-rate=90000, encoding-name=V3C,
    a-v3cfmtp="sprop-v3c-unit-header=CAAAAA==;v3c-ptl-level-idc=60""#;
const VIDEO: &str = r#"application/x-rtp, media=video, clock-rate=90000, a-v3cfmtp="sprop-v3c-unit-header=KAAAAA==""#;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    gst::init()?;
    // A real application would take these caps from the source pads of its payloaders.
    let mut offer = Session::new("192.0.2.1".parse()?);
    offer.add(&ATLAS.replace('\n', "").parse()?, 5004)?;
    offer.add(
        &format!(
            "{VIDEO}, payload=97, encoding-name=H265; {VIDEO}, payload=98, encoding-name=H264"
        )
        .parse()?,
        5006,
    )?;
    println!("Offer:\n{offer}");

    let mut receiver = Capabilities::new("192.0.2.2".parse()?, 6000);
    receiver.encodings.retain(|name| name != "H265");
    let answer = Session::parse(offer.to_string().as_bytes())?.answer(&receiver);
    println!("Answer:\n{answer}");

    // The negotiated session can also be converted to a string and set as the SDP of rtpv3csrc.
    for stream in offer.accept(&answer)?.streams() {
        println!("Send to port {}: {}", stream.port, stream.caps);
    }
    Ok(())
}
