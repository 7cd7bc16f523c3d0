// SPDX-License-Identifier: MPL-2.0

//! RTP session helpers shared by `rtpprosink` and `rtpprosrc`.

use std::sync::LazyLock;
use std::time::Instant;

use rtppro_bitstream::time::Nanos;
use rtppro_session::reports::LocalSource;

use crate::base::transport::REPORT_INTERVAL;

/// Returns a monotonic time for timeouts, which keeps advancing while the pipeline is paused.
pub fn now() -> Nanos {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as Nanos
}

/// Creates a local RTP session participant. The CNAME is random, so that it does not identify the
/// host (RFC 7022).
pub fn new_member() -> LocalSource {
    let name: Vec<u8> = (0..3)
        .flat_map(|_| glib::random_int().to_be_bytes())
        .collect();
    LocalSource {
        ssrc: glib::random_int(),
        cname: data_encoding::BASE64.encode(&name),
    }
}

/// Returns the time of the next RTCP report. The interval is randomized so that participants do not
/// send their reports in sync.
pub fn next_report(now: Nanos) -> Nanos {
    now + (REPORT_INTERVAL.nseconds() as f64 * glib::random_double_range(0.5, 1.5)) as Nanos
}

/// Returns the network interface for the redundant path with index `path`. `list` names either one
/// interface per path or a single interface for both.
pub fn interface(list: Option<&str>, path: usize) -> Option<&str> {
    list?
        .split(',')
        .take(path + 1)
        .last()
        .map(str::trim)
        .filter(|name| !name.is_empty())
}
