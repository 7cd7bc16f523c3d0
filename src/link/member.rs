// SPDX-License-Identifier: MPL-2.0

//! What both ends need to take part in an RTP session.

use std::sync::LazyLock;
use std::time::Instant;

use rtppro_bitstream::time::Nanos;
use rtppro_session::reports::LocalSource;

use crate::base::transport::REPORT_INTERVAL;

/// A time for timeouts, which goes on when the pipeline's does not.
pub fn now() -> Nanos {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as Nanos
}

/// Its CNAME is random, and so tells nothing of the machine (RFC 7022).
pub fn new_member() -> LocalSource {
    let name: Vec<u8> = (0..3)
        .flat_map(|_| glib::random_int().to_be_bytes())
        .collect();
    LocalSource {
        ssrc: glib::random_int(),
        cname: data_encoding::BASE64.encode(&name),
    }
}

/// Varied, so that members do not fall into step.
pub fn next_report(now: Nanos) -> Nanos {
    now + (REPORT_INTERVAL.nseconds() as f64 * glib::random_double_range(0.5, 1.5)) as Nanos
}

/// The interface of a path, in a list that has one for each or one for both.
pub fn interface(list: Option<&str>, path: usize) -> Option<&str> {
    list?
        .split(',')
        .take(path + 1)
        .last()
        .map(str::trim)
        .filter(|name| !name.is_empty())
}
