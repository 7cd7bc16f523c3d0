// SPDX-License-Identifier: MPL-2.0

//! Maps the RTP timestamps of all sources in a session onto one shared timeline.
//!
//! The timestamps of two sources can be related in three ways: the SDP declares a common timeline,
//! both sources have used the same RTP timestamp, or both have sent RTCP sender reports. Packets
//! are held, up to a limit, until one of these applies.
//!
//! After a large timestamp jump, the timeline continues in a new epoch that starts one second after
//! the old one ends. A jump first waits for a second packet to confirm it, because a single
//! timestamp may be corrupted.

use std::collections::{BTreeMap, VecDeque};

use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND, shifted};
use rtppro_engine::CLOCK_RATE;

use super::playout::{Playout, Transit};

/// How long packets wait for their source to be synchronized with the others. Under RFC 3550, a
/// sender sends its first RTCP sender report within about 3 s.
pub const MAX_WAIT: Nanos = 5 * SECOND;
pub const MAX_HELD: usize = 64 << 20;
const TICKS_PER_SECOND: i64 = CLOCK_RATE as i64;
/// A difference between RTP timestamps larger than this, in clock ticks, is a discontinuity.
const MAX_DISTANCE: u64 = 60 * CLOCK_RATE as u64;
/// The error tolerated in RTCP sender reports, in clock ticks. Frames of two sources that map to
/// times this close together are given exactly the same time.
const REPORT_ERROR: u64 = CLOCK_RATE as u64 / 250;
/// The timeline position of the first packet, in clock ticks. It is above zero because later
/// packets may have earlier timestamps.
const ORIGIN: i64 = 100 * TICKS_PER_SECOND;
/// How far, in clock ticks, a delayed source's packets may lie before the start of a new epoch (the
/// timeline segment after a timestamp jump) that another source has started.
const MAX_OVERTAKING: i64 = 3 * TICKS_PER_SECOND;
const KEPT_TIMESTAMPS: usize = 64;
/// A source that has sent nothing for this long is considered inactive.
const MAX_SILENCE: Nanos = 2 * SECOND;
/// A packet whose timestamp has jumped waits this long for a packet that confirms the jump.
const CONFIRMATION_WAIT: Nanos = 300 * MILLISECOND;
const KEPT_OUTLIERS: usize = 16;

/// Identifies an RTP source by its session number and SSRC.
pub type SourceId = (u32, u32);

#[derive(Debug, Default)]
struct Source {
    /// Whether the source sends only occasionally, and may repeat an arbitrarily old RTP timestamp.
    is_sparse: bool,
    first_heard: Nanos,
    last_heard: Nanos,
    /// The source's most recent RTP timestamps, extended to 64 bits, newest first.
    recent: VecDeque<i64>,
    transit: Transit,
    /// The NTP time, in RTP clock ticks, and the RTP timestamp from the latest sender report.
    report: Option<(i64, u32)>,
    /// The offset from the source's extended RTP timestamps to the shared timeline, once known.
    shift: Option<i64>,
    /// Whether `shift` is an estimate made without RTCP sender reports, which may still correct it.
    is_guess: bool,
    /// The last RTP timestamp that was mapped to the shared timeline, and the resulting time.
    last: Option<(u32, Nanos)>,
    /// The timeline position of the last mapped packet, in clock ticks. `None` for a sparse source.
    reached: Option<i64>,
    /// The epoch (timeline segment between timestamp jumps) in which `shift` was determined.
    epoch: u32,
    /// An unconfirmed RTP timestamp jump: the new timestamp and its arrival time. The next packet
    /// confirms or refutes the jump.
    jump: Option<(u32, Nanos)>,
    /// RTP timestamps judged to be corrupted, because the next packet did not confirm their jump.
    outliers: VecDeque<u32>,
    /// For a sparse source, the RTP timestamp that is waiting for another source to confirm a
    /// timestamp jump, and the time at which the wait began.
    waiting: Option<(u32, Nanos)>,
}

/// The offset that maps a source's RTP timestamps onto the shared timeline, with the epoch in which
/// the offset is valid and whether it is only an estimate.
#[derive(Debug, Clone, Copy)]
struct TimelineOffset {
    shift: i64,
    epoch: u32,
    is_guess: bool,
}

fn is_far(a: u32, b: u32) -> bool {
    u64::from((a.wrapping_sub(b) as i32).unsigned_abs()) > MAX_DISTANCE
}

fn nanos(ticks: i64) -> i64 {
    (i128::from(ticks) * i128::from(SECOND) / i128::from(CLOCK_RATE)) as i64
}

impl Source {
    fn newest(&self) -> i64 {
        self.recent.front().copied().unwrap_or(0)
    }

    fn extend(&self, timestamp: u32) -> i64 {
        self.newest() + i64::from(timestamp.wrapping_sub(self.newest() as u32) as i32)
    }

    /// Returns the offset from an extended RTP timestamp to the sender's NTP time, in clock ticks.
    fn to_wall_clock(&self) -> Option<i64> {
        let (wall_clock, timestamp) = self.report?;
        (self.is_sparse || !is_far(timestamp, self.newest() as u32))
            .then(|| wall_clock - self.extend(timestamp))
    }

    /// Records an RTP timestamp, and returns whether it differs from the previous one.
    fn note_timestamp(&mut self, timestamp: u32, arrival: Nanos) -> bool {
        let ticks = self.extend(timestamp);
        let is_new = self.recent.front() != Some(&ticks);
        if is_far(timestamp, self.newest() as u32) {
            self.first_heard = arrival;
            self.report
                .take_if(|(_, reported)| is_far(*reported, timestamp) && !self.recent.is_empty());
        }
        if is_new {
            self.recent.truncate(KEPT_TIMESTAMPS - 1);
            self.recent.push_front(ticks);
            self.transit.add(arrival, nanos(ticks));
        }
        is_new
    }

    /// Accepts the pending RTP timestamp jump, and resets the timestamp history and transit time.
    fn follow_jump(&mut self) {
        if let Some((timestamp, arrival)) = self.jump.take() {
            self.transit = Transit::default();
            self.note_timestamp(timestamp, arrival);
            self.recent.truncate(1);
            self.outliers.retain(|&outlier| is_far(outlier, timestamp));
        }
    }

    /// Checks a packet from a non-sparse source for an RTP timestamp jump. Returns whether held
    /// packets may now be ready for release.
    fn check_timestamp(&mut self, timestamp: u32, arrival: Nanos) -> bool {
        let had_jump = self.jump.is_some();
        if self.jump.is_some_and(|(jump, _)| !is_far(jump, timestamp)) {
            self.follow_jump();
        } else if let Some((refuted, _)) = self.jump.take() {
            self.add_outlier(refuted);
        }
        if !self.recent.is_empty() && is_far(timestamp, self.newest() as u32) {
            self.jump = Some((timestamp, arrival));
            return had_jump;
        }
        self.outliers.retain(|&outlier| outlier != timestamp);
        self.note_timestamp(timestamp, arrival) || had_jump
    }

    /// Records a packet from a sparse source. A timestamp jump is accepted at once, because no
    /// further packet may come to confirm it. If the next packet returns to the earlier timestamps,
    /// the jump is reclassified as a corrupted timestamp.
    fn check_sparse_timestamp(&mut self, timestamp: u32, arrival: Nanos) -> bool {
        let newest = self.newest() as u32;
        let returns = |&earlier: &i64| !is_far(earlier as u32, timestamp);
        let is_refuted = is_far(newest, timestamp) && self.recent.get(1).is_some_and(returns);
        if is_refuted {
            self.recent.pop_front();
            self.add_outlier(newest);
        }
        self.outliers.retain(|&outlier| outlier != timestamp);
        self.note_timestamp(timestamp, arrival) || is_refuted
    }

    fn add_outlier(&mut self, timestamp: u32) {
        self.outliers.truncate(KEPT_OUTLIERS - 1);
        self.outliers.push_front(timestamp);
    }

    fn shares_timestamp(&self, other: &Self) -> bool {
        self.recent.iter().any(|&own| {
            other
                .recent
                .iter()
                .any(|&theirs| own as u32 == theirs as u32)
        })
    }

    fn is_related(&self, other: &Self) -> bool {
        (self.to_wall_clock().is_some() && other.to_wall_clock().is_some())
            || self.shares_timestamp(other)
    }

    /// Returns this source's timeline offset, assuming that it shares its RTP timestamp base with
    /// `other`.
    fn shift_if_same(&self, other: &Self) -> Option<i64> {
        Some(other.shift? + other.extend(self.newest() as u32) - self.newest())
    }

    fn shift_by_reports(&self, other: &Self) -> Option<i64> {
        Some(self.snap(
            other.shift? + self.to_wall_clock()? - other.to_wall_clock()?,
            other,
        ))
    }

    /// Adjusts the timeline offset `shift` so that this source's frames coincide exactly with those
    /// of `other`, if they are already within `REPORT_ERROR` of each other.
    fn snap(&self, shift: i64, other: &Self) -> i64 {
        let theirs = || {
            other
                .recent
                .iter()
                .filter_map(|time| Some(time + other.shift?))
        };
        let errors = self
            .recent
            .iter()
            .flat_map(|own| theirs().map(move |time| time - own - shift));
        shift
            + errors
                .min_by_key(|error| error.abs())
                .filter(|error| error.unsigned_abs() <= REPORT_ERROR)
                .unwrap_or(0)
    }
}

#[derive(Debug)]
pub struct Aligner {
    /// Whether all sources are declared to use the same RTP timestamp for the same instant.
    is_common: bool,
    sources: BTreeMap<SourceId, Source>,
    /// The position on the shared timeline of the source that is furthest ahead, in clock ticks.
    latest: Option<i64>,
    /// The number of the current timeline segment, which increases at each accepted timestamp jump.
    epoch: u32,
    /// The time at which the current epoch began, in ticks.
    epoch_start: i64,
    /// How much the timeline offset changed for the source that started the current epoch, or 0 if
    /// that source was new.
    epoch_step: i64,
    playout: Playout,
    /// The last known transit time (arrival time minus timeline position), in nanoseconds.
    last_transit: i64,
    last_arrival: Nanos,
    /// The number of bytes received from sources that have no timeline offset yet.
    held: usize,
    /// Whether the timeline offset of any source had to be estimated, because neither RTCP sender
    /// reports nor shared timestamps were available.
    pub has_guessed: bool,
}

impl Aligner {
    pub fn new(is_common: bool) -> Self {
        Self {
            is_common,
            sources: BTreeMap::new(),
            latest: None,
            epoch: 0,
            epoch_start: 0,
            epoch_step: 0,
            playout: Playout::default(),
            last_transit: 0,
            last_arrival: 0,
            held: 0,
            has_guessed: false,
        }
    }

    /// Records the arrival of an RTP packet. Returns whether held packets may now be ready for
    /// release.
    pub fn arrive(
        &mut self,
        id: SourceId,
        is_sparse: bool,
        now: Nanos,
        timestamp: u32,
        len: usize,
    ) -> bool {
        let source = self.sources.entry(id).or_insert_with(|| Source {
            is_sparse,
            first_heard: now,
            ..Source::default()
        });
        source.last_heard = now;
        self.last_arrival = now;
        let is_new = if is_sparse {
            source.check_sparse_timestamp(timestamp, now)
        } else {
            source.check_timestamp(timestamp, now)
        };
        self.held += if source.shift.is_none() { len } else { 0 };
        is_new || self.held > MAX_HELD
    }

    pub fn sender_report(&mut self, id: SourceId, ntp_time: u64, timestamp: u32) {
        if let Some(source) = self.sources.get_mut(&id) {
            let ticks = (u128::from(ntp_time) * u128::from(CLOCK_RATE)) >> 32;
            source.report = Some((ticks as i64, timestamp));
        }
    }

    pub fn forget(&mut self, id: SourceId) {
        self.sources.remove(&id);
    }

    fn others(&self, id: SourceId) -> impl Iterator<Item = &Source> + Clone {
        self.sources
            .iter()
            .filter(move |(other, _)| **other != id)
            .map(|(_, source)| source)
    }

    /// Returns the distance between `ticks` and the latest timeline position, in clock ticks.
    fn distance(&self, ticks: i64) -> u64 {
        self.latest.map_or(0, |latest| latest.abs_diff(ticks))
    }

    fn is_near(&self, ticks: i64) -> bool {
        self.distance(ticks) <= MAX_DISTANCE
    }

    /// Whether `source` has a timeline offset that maps its newest RTP timestamp close to the
    /// latest timeline position.
    fn is_placed(&self, source: &Source) -> bool {
        source
            .shift
            .is_some_and(|shift| self.is_near(source.newest() + shift))
    }

    fn is_sending(&self, source: &Source) -> bool {
        source.last_heard + MAX_SILENCE > self.last_arrival
    }

    fn is_current(&self, source: &Source) -> bool {
        self.is_placed(source) && self.is_sending(source)
    }

    /// Whether `timestamp` differs from the source's last RTP timestamp that was mapped to the
    /// timeline.
    pub fn is_new_timestamp(&self, id: SourceId, timestamp: u32) -> bool {
        let last = self.sources.get(&id).and_then(|source| source.last);
        last.is_none_or(|(last, _)| last != timestamp)
    }

    /// Returns the deadline until which a packet must be held before [`Self::time`] is called for
    /// it, or `None` if it is ready. New packets or sender reports may end the wait earlier.
    pub fn wait_until(&mut self, id: SourceId, timestamp: u32, now: Nanos) -> Option<Nanos> {
        let own = self.sources.get(&id)?;
        if !self.is_new_timestamp(id, timestamp) {
            return None;
        }
        let confirmation = own
            .jump
            .filter(|(jump, _)| *jump == timestamp)
            .map(|(_, arrival)| arrival + CONFIRMATION_WAIT)
            .filter(|&deadline| deadline > now);
        confirmation
            .or_else(|| self.wait_for_relation(id, timestamp, now))
            .or_else(|| self.wait_for_epoch(id, timestamp, now))
    }

    /// Returns how long to hold a sparse source's packet after a timestamp jump. A sparse source
    /// cannot start a new epoch, because it may just be repeating an old timestamp. It waits for
    /// another source to start one, unless a non-sparse source continues without a jump.
    fn wait_for_epoch(&mut self, id: SourceId, timestamp: u32, now: Nanos) -> Option<Nanos> {
        let own = self.sources.get(&id).filter(|own| own.is_sparse)?;
        let goes_on = |other: &Source| {
            !other.is_sparse
                && other.jump.is_none()
                && other.last_heard > own.last_heard
                && self.is_current(other)
        };
        if self.place(id, own.extend(timestamp)).is_some() || self.others(id).any(goes_on) {
            return None;
        }
        let waiting = &mut self.sources.get_mut(&id)?.waiting;
        waiting.take_if(|(waiting, _)| *waiting != timestamp);
        let (_, since) = *waiting.get_or_insert((timestamp, now));
        Some(since + CONFIRMATION_WAIT).filter(|&deadline| deadline > now)
    }

    /// The first packets of a source, and those after a jump, wait until their timestamps can be
    /// related to those of the other sources.
    fn wait_for_relation(&self, id: SourceId, timestamp: u32, now: Nanos) -> Option<Nanos> {
        let own = self.sources.get(&id).filter(|_| !self.is_common)?;
        let fits = |shift: i64| self.is_near(own.extend(timestamp) + shift);
        if own.shift.is_some_and(fits) || own.outliers.contains(&timestamp) {
            return None;
        }
        let is_known = if self.others(id).any(|other| self.is_current(other)) {
            self.others(id)
                .any(|other| self.is_placed(other) && own.is_related(other))
        } else {
            // No other source is active on the timeline yet. Wait until every pending source is
            // related to another, because the first one released fixes the timeline for the rest.
            let mut waiting = self.sources.iter().filter(|(_, source)| {
                source.shift.is_none() || (!self.is_placed(source) && self.is_sending(source))
            });
            waiting.all(|(&id, source)| self.others(id).any(|other| source.is_related(other)))
        };
        let first_heard = self.sources.values().filter(|source| {
            !self.is_placed(source) && source.last_heard + MAX_WAIT > own.first_heard
        });
        let first_heard =
            first_heard.filter(|source| source.shift.is_none() || self.is_sending(source));
        let deadline = first_heard.map(|source| source.first_heard).min()? + MAX_WAIT;
        (!is_known && self.held <= MAX_HELD && now < deadline).then_some(deadline)
    }

    /// Returns the transit time (arrival time minus timeline position) of the most delayed active
    /// source, in nanoseconds. Sparse sources count only if there are no others.
    fn transit(&self) -> Option<i64> {
        let current = self
            .sources
            .values()
            .filter(|source| self.is_current(source));
        let transits = current.filter_map(|source| {
            Some((
                !source.is_sparse,
                source.transit.least()? - nanos(source.shift?),
            ))
        });
        transits.max().map(|(_, transit)| transit)
    }

    /// Converts the timeline position `time` to the running time at which the frame would arrive
    /// without network jitter. `now` is a running time by which the frame has already arrived.
    pub fn running_time(&mut self, time: Nanos, now: Nanos) -> Nanos {
        self.last_transit = self.transit().unwrap_or(self.last_transit);
        self.playout
            .time_of_arrived(time as i64, self.last_transit, now)
    }

    /// Derives a source's timeline offset from another source, using shared RTP timestamps or RTCP
    /// sender reports.
    fn place_by_relation(&self, id: SourceId, own: &Source, ticks: i64) -> Option<TimelineOffset> {
        let related = |other: &Source, shift: Option<i64>| {
            Some(TimelineOffset {
                shift: shift.filter(|shift| self.is_near(ticks + shift))?,
                epoch: other.epoch,
                is_guess: false,
            })
        };
        let age = |placement: &TimelineOffset| self.epoch.wrapping_sub(placement.epoch);
        let by_timestamps = self
            .others(id)
            .filter(|other| self.is_common || own.shares_timestamp(other))
            .filter_map(|other| related(other, own.shift_if_same(other)))
            .min_by_key(|placement| (age(placement), self.distance(ticks + placement.shift)));
        let by_reports = self
            .others(id)
            .filter(|other| !other.is_guess)
            .filter_map(|other| related(other, own.shift_by_reports(other)));
        // Prefer the offset from the newest epoch. On a tie, shared timestamps win over reports.
        by_timestamps.into_iter().chain(by_reports).min_by_key(age)
    }

    /// Determines the timeline offset for a source whose next extended RTP timestamp is `ticks`.
    fn place(&self, id: SourceId, ticks: i64) -> Option<TimelineOffset> {
        let own = self.sources.get(&id)?;
        let fits = |shift: &i64| self.is_near(ticks + shift);
        let as_before = own.shift.filter(fits).map(|shift| TimelineOffset {
            shift,
            epoch: own.epoch,
            is_guess: own.is_guess,
        });
        // An offset from an earlier epoch may still appear valid if the timestamp jump barely
        // exceeded `MAX_DISTANCE`. Prefer that offset only for a packet sent before the jump, which
        // maps to just before the start of the new epoch.
        let end_of_old_epoch = self.epoch_start - MAX_OVERTAKING..self.epoch_start;
        let is_settled = |before: &TimelineOffset| {
            before.epoch == self.epoch || end_of_old_epoch.contains(&(ticks + before.shift))
        };
        let settled = as_before.filter(|before| !before.is_guess && is_settled(before));
        // If an outage barely exceeded the jump threshold, try changing this source's offset by the
        // same amount as that of the source that started the new epoch.
        let stepped = as_before
            .filter(|before| before.epoch.wrapping_add(1) == self.epoch)
            .map(|before| TimelineOffset {
                shift: before.shift + self.epoch_step,
                epoch: self.epoch,
                ..before
            })
            .filter(|moved| self.distance(ticks + moved.shift) <= MAX_OVERTAKING.unsigned_abs());
        if let Some(placement) = settled
            .or_else(|| self.place_by_relation(id, own, ticks))
            .or(stepped.filter(|_| self.epoch_step != 0))
            .or(as_before)
        {
            return Some(placement);
        }
        let peer = self
            .others(id)
            .find(|other| !self.is_common && self.is_current(other));
        let Some(peer) = peer else {
            // Start the new epoch one second after the old one, so that groups of frames from
            // before and after the timestamp jump stay separate.
            let start = self
                .latest
                .map_or(ORIGIN, |latest| latest + TICKS_PER_SECOND);
            return (!own.is_sparse || self.latest.is_none()).then_some(TimelineOffset {
                shift: start - ticks,
                epoch: self.epoch.wrapping_add(1),
                is_guess: false,
            });
        };
        let by_arrival = || {
            let lead = i128::from(own.transit.least()? - self.transit()?) * i128::from(CLOCK_RATE)
                / i128::from(SECOND);
            Some(own.snap(lead as i64, peer))
        };
        Some(TimelineOffset {
            shift: own.shift_if_same(peer).filter(fits).or_else(by_arrival)?,
            epoch: peer.epoch,
            is_guess: true,
        })
    }

    /// Maps a received packet's RTP timestamp to the shared timeline. Returns `None` if the
    /// timestamp is corrupted, and 0 (far in the past) if no timeline offset can be determined.
    pub fn time(&mut self, id: SourceId, timestamp: u32) -> Option<Nanos> {
        let Some(source) = self.sources.get_mut(&id) else {
            return Some(0);
        };
        if let Some((_, time)) = source.last.filter(|last| last.0 == timestamp) {
            return Some(time);
        }
        if source.outliers.contains(&timestamp) {
            return None;
        }
        if source.jump.is_some_and(|(jump, _)| jump == timestamp) {
            source.follow_jump();
        }
        let ticks = source.extend(timestamp);
        let placement = self.place(id, ticks);
        let time = placement.map(|placement| ticks + placement.shift);
        if let Some(time) = time {
            self.note_time(id, time);
        }
        let time = shifted(0, time.unwrap_or(0), CLOCK_RATE);
        if let Some(placement) = placement {
            self.note_placement(id, placement, ticks);
        }
        if let Some(source) = self.sources.get_mut(&id) {
            source.last = Some((timestamp, time));
        }
        if self.held > 0
            && self.sources.values().all(|source| {
                source.shift.is_some() || source.last_heard + MAX_SILENCE < self.last_arrival
            })
        {
            self.held = 0;
        }
        Some(time)
    }

    /// Updates `latest` to the timeline position of the active source that is furthest ahead. The
    /// value decreases if all sources move backwards.
    fn note_time(&mut self, id: SourceId, time: i64) {
        let Some(own) = self.sources.get_mut(&id).filter(|own| !own.is_sparse) else {
            self.latest = self.latest.max(Some(time));
            return;
        };
        own.reached = Some(time);
        let others = self.others(id).filter(|other| self.is_sending(other));
        self.latest = others.filter_map(|other| other.reached).chain([time]).max();
    }

    fn note_placement(&mut self, id: SourceId, placement: TimelineOffset, ticks: i64) {
        if placement.epoch == self.epoch.wrapping_add(1) {
            self.epoch = placement.epoch;
            self.epoch_start = ticks + placement.shift;
            let before = self.sources.get(&id).and_then(|own| own.shift);
            self.epoch_step = before.map_or(0, |before| placement.shift - before);
        }
        let Some(own) = self.sources.get(&id) else {
            return;
        };
        let is_new_guess = placement.is_guess && own.shift != Some(placement.shift);
        let has_same_timestamps = |other| own.shift_if_same(other) == Some(placement.shift);
        self.has_guessed |= is_new_guess && !self.others(id).any(has_same_timestamps);
        if let Some(own) = self.sources.get_mut(&id) {
            own.shift = Some(placement.shift);
            own.epoch = placement.epoch;
            own.is_guess = placement.is_guess;
        }
    }
}

#[cfg(test)]
mod tests;
