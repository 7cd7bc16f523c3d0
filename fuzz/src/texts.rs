// SPDX-License-Identifier: MPL-2.0

//! Fuzzes the parsers of SDP and of string properties.

use gstrtppro::sdp::{Capabilities, Session};
use rtppro_engine::roi::{Request, region, selection};

use crate::sdp_value as value;

pub fn sdp(data: &[u8]) {
    gst::init().unwrap();
    glib::log_set_always_fatal(glib::LogLevels::LEVEL_CRITICAL | glib::LogLevels::LEVEL_WARNING);
    let Ok(mut offer) = Session::parse(data) else {
        return;
    };
    let mut receiver = Capabilities::new([192, 0, 2, 1].into(), data.len() as u16);
    receiver.max_level = data.len() as u8;
    offer.check(&receiver).ok();
    let agreed = offer.accept(&offer.answer(&receiver));
    for stream in agreed.iter().flat_map(Session::streams) {
        offer.add(&stream.caps, stream.port).ok();
    }
    offer.bundle();
    let text = offer.to_string();
    assert!(
        text.split_terminator("\r\n")
            .all(|line| line.as_bytes()[1] == b'=' && !line.contains(['\r', '\n', '\0']))
    );
}

pub fn properties(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else {
        return;
    };
    let (request, list) = text.split_once('\n').unwrap_or((text, text));
    value::ids(text);
    value::binaries(text);
    let table = region::parse_list(list).unwrap_or_default();
    let again = region::parse_list(&region::write_list(&table)).unwrap();
    assert!(
        table
            .iter()
            .map(|region| (region.id, region.bounds))
            .eq(again.iter().map(|region| (region.id, region.bounds)))
    );
    if let Ok(request) = request.parse::<Request>() {
        selection::select(&request, &table, 1000.0);
    }
}
