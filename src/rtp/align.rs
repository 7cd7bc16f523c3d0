// SPDX-License-Identifier: MPL-2.0

//! Puts the RTP timestamps of a session's sources on one timeline.
//!
//! Two sources are related by the session's word that they share a timeline, by a timestamp that
//! both have used, or by their sender reports. Packets wait for one of these, up to a limit.

use std::collections::{BTreeMap, VecDeque};

use super::playout::Transit;
use crate::bitstream::time::{Nanos, SECOND, shifted};
use crate::engine::CLOCK_RATE;

/// RFC 3550 has a sender's first report leave within about 3 s.
pub const MAX_WAIT: Nanos = 5 * SECOND;
pub const MAX_HELD: usize = 64 << 20;
const TICKS_PER_SECOND: i64 = CLOCK_RATE as i64;
/// A timestamp further than this from the latest is of another timeline.
const MAX_DISTANCE: u64 = 60 * CLOCK_RATE as u64;
/// Frames that reports put this close together are the same frame.
const REPORT_ERROR: u64 = CLOCK_RATE as u64 / 250;
/// The time of the first packet. Others may be earlier.
const ORIGIN: i64 = 100 * TICKS_PER_SECOND;
const KEPT_TIMESTAMPS: usize = 64;
/// A source that has been silent for longer says nothing of the present.
const MAX_SILENCE: Nanos = 2 * SECOND;

/// An RTP session's number and an SSRC.
pub type SourceId = (u32, u32);

#[derive(Debug, Default)]
struct Source {
    /// It may repeat an old timestamp for any time.
    is_sparse: bool,
    first_heard: Nanos,
    last_heard: Nanos,
    /// Its latest timestamps, extended past the wrap, the newest first.
    recent: VecDeque<i64>,
    transit: Transit,
    /// What its sender report adds to a timestamp to get the sender's wall clock.
    to_wall_clock: Option<i64>,
    /// What is added to its timestamps, once that is decided.
    shift: Option<i64>,
    /// The shift is for want of reports, which may yet correct it.
    is_guess: bool,
    /// The last timestamp that was given a time, and that time.
    last: Option<(u32, Nanos)>,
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

    fn shares_timestamp(&self, other: &Self) -> bool {
        self.recent.iter().any(|&own| {
            other
                .recent
                .iter()
                .any(|&theirs| own as u32 == theirs as u32)
        })
    }

    fn is_related(&self, other: &Self) -> bool {
        (self.to_wall_clock.is_some() && other.to_wall_clock.is_some())
            || self.shares_timestamp(other)
    }

    /// Its shift if it has the timestamps of `other`.
    fn shift_if_same(&self, other: &Self) -> Option<i64> {
        Some(other.shift? + other.extend(self.newest() as u32) - self.newest())
    }

    fn shift_by_reports(&self, other: &Self) -> Option<i64> {
        Some(self.snap(
            other.shift? + self.to_wall_clock? - other.to_wall_clock?,
            other,
        ))
    }

    /// Corrects `shift` so that frames which nearly meet those of `other` meet them exactly.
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
    /// All sources have the same timestamp for the same time.
    is_common: bool,
    sources: BTreeMap<SourceId, Source>,
    /// In ticks.
    latest: Option<i64>,
    last_arrival: Nanos,
    /// The bytes of sources that are not yet placed.
    held: usize,
    /// A source has been placed by its arrival alone.
    pub has_guessed: bool,
}

impl Aligner {
    pub fn new(is_common: bool) -> Self {
        Self {
            is_common,
            sources: BTreeMap::new(),
            latest: None,
            last_arrival: 0,
            held: 0,
            has_guessed: false,
        }
    }

    /// Notes a packet as it comes from the network. Returns whether a wait may be over.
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
        let ticks = source.extend(timestamp);
        if !is_sparse && ticks.abs_diff(source.newest()) > MAX_DISTANCE {
            (source.transit, source.to_wall_clock) = Default::default();
            source.recent.clear();
        }
        (source.last_heard, self.last_arrival) = (now, now);
        let is_new = source.recent.front() != Some(&ticks);
        if is_new {
            source.recent.truncate(KEPT_TIMESTAMPS - 1);
            source.recent.push_front(ticks);
            source.transit.add(now, nanos(ticks));
        }
        self.held += if source.shift.is_none() { len } else { 0 };
        is_new || self.held > MAX_HELD
    }

    pub fn sender_report(&mut self, id: SourceId, ntp_time: u64, timestamp: u32) {
        if let Some(source) = self.sources.get_mut(&id) {
            let ticks = (u128::from(ntp_time) * u128::from(CLOCK_RATE)) >> 32;
            source.to_wall_clock = Some(ticks as i64 - source.extend(timestamp));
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

    fn is_near(&self, ticks: i64) -> bool {
        self.latest
            .is_none_or(|latest| latest.abs_diff(ticks) <= MAX_DISTANCE)
    }

    /// Whether `source` is on the timeline, and still sending.
    fn is_current(&self, source: &Source) -> bool {
        source
            .shift
            .is_some_and(|shift| self.is_near(source.newest() + shift))
            && source.last_heard + MAX_SILENCE > self.last_arrival
    }

    /// Until when the packets of a source must wait, unless more becomes known.
    pub fn wait_until(&self, id: SourceId, now: Nanos) -> Option<Nanos> {
        let own = self
            .sources
            .get(&id)
            .filter(|own| own.shift.is_none() && !self.is_common)?;
        let is_known = if self.others(id).any(|other| self.is_current(other)) {
            self.others(id)
                .any(|other| other.shift.is_some() && own.is_related(other))
        } else {
            // The first to go on would leave the others behind.
            let mut waiting = self
                .sources
                .iter()
                .filter(|(_, source)| source.shift.is_none());
            waiting.all(|(&id, source)| self.others(id).any(|other| source.is_related(other)))
        };
        let first_heard = self.sources.values().filter(|source| {
            source.shift.is_none() && source.last_heard + MAX_WAIT > own.first_heard
        });
        let deadline = first_heard.map(|source| source.first_heard).min()? + MAX_WAIT;
        (!is_known && self.held <= MAX_HELD && now < deadline).then_some(deadline)
    }

    /// Arrival time less time on the timeline, for the source that is furthest behind.
    pub fn transit(&self) -> Option<i64> {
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

    /// The shift for a source whose timestamp `ticks` is next, and whether it is a guess.
    fn place(&mut self, id: SourceId, ticks: i64) -> Option<(i64, bool)> {
        let own = self.sources.get(&id)?;
        let fits = |shift: &i64| self.is_near(ticks + shift);
        let others = self.others(id);
        let same = others
            .clone()
            .filter(|other| self.is_common || own.shares_timestamp(other));
        let known = same.filter_map(|other| own.shift_if_same(other)).find(fits);
        let by_reports = || {
            others
                .clone()
                .filter(|other| !other.is_guess)
                .filter_map(|other| own.shift_by_reports(other))
                .find(fits)
        };
        if let Some(shift) = known.or_else(by_reports) {
            return Some((shift, false));
        }
        if let Some(shift) = own.shift.filter(fits) {
            return Some((shift, own.is_guess));
        }
        let Some(peer) = others
            .clone()
            .find(|other| !self.is_common && self.is_current(other))
        else {
            // A sender that has restarted goes on a second later, so that its groups stay apart.
            let start = self
                .latest
                .map_or(ORIGIN, |latest| latest + TICKS_PER_SECOND);
            return (!own.is_sparse || self.latest.is_none()).then_some((start - ticks, false));
        };
        if let Some(shift) = own.shift_if_same(peer).filter(fits) {
            return Some((shift, true));
        }
        let lead = i128::from(own.transit.least()? - self.transit()?) * i128::from(CLOCK_RATE)
            / i128::from(SECOND);
        let shift = own.snap(lead as i64, peer);
        drop(others);
        self.has_guessed = true;
        Some((shift, true))
    }

    /// The time of a packet that has arrived. What cannot be placed counts as long past.
    pub fn time(&mut self, id: SourceId, timestamp: u32) -> Nanos {
        let Some(source) = self.sources.get(&id) else {
            return 0;
        };
        if let Some((_, time)) = source.last.filter(|last| last.0 == timestamp) {
            return time;
        }
        let ticks = source.extend(timestamp);
        let settled = source
            .shift
            .filter(|shift| !source.is_guess && self.is_near(ticks + shift));
        let placed = settled
            .map(|shift| (shift, false))
            .or_else(|| self.place(id, ticks));
        let time = placed.map(|(shift, _)| ticks + shift);
        self.latest = self.latest.max(time);
        let time = shifted(0, time.unwrap_or(0), CLOCK_RATE);
        if let Some(source) = self.sources.get_mut(&id) {
            source.last = Some((timestamp, time));
            if let Some((shift, is_guess)) = placed {
                (source.shift, source.is_guess) = (Some(shift), is_guess);
            }
        }
        if self.held > 0
            && self.sources.values().all(|source| {
                source.shift.is_some() || source.last_heard + MAX_SILENCE < self.last_arrival
            })
        {
            self.held = 0;
        }
        time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: SourceId = (0, 1);
    const B: SourceId = (1, 1);

    fn time(aligner: &mut Aligner, id: SourceId, now: Nanos, timestamp: u32) -> Nanos {
        aligner.arrive(id, false, now, timestamp, 100);
        aligner.time(id, timestamp)
    }

    #[test]
    fn random_offsets_wait_for_reports_whose_error_is_taken_out() {
        let mut aligner = Aligner::new(false);
        aligner.arrive(A, false, 0, u32::MAX - 8999, 100);
        aligner.arrive(B, false, 0, 1 << 30, 100);
        aligner.sender_report(A, 100 << 32, 0);
        assert_eq!(
            [A, B].map(|id| aligner.wait_until(id, SECOND)),
            [Some(MAX_WAIT); 2]
        );
        // The report is 3 ms off.
        aligner.sender_report(B, 201 << 31, (1 << 30) + 54_270);
        assert_eq!([A, B].map(|id| aligner.wait_until(id, SECOND)), [None; 2]);
        assert_eq!(aligner.time(A, u32::MAX - 8999), aligner.time(B, 1 << 30));
    }

    #[test]
    fn a_shared_timestamp_needs_no_report() {
        let mut aligner = Aligner::new(false);
        for (id, timestamp) in [(A, 0), (A, 3600), (B, 3600)] {
            aligner.arrive(id, false, 0, timestamp, 100);
        }
        assert_eq!(aligner.wait_until(A, 0), None);
        assert_eq!(aligner.time(A, 0) + SECOND / 25, aligner.time(B, 3600));
    }

    #[test]
    fn without_reports_the_wait_ends_and_arrival_decides() {
        let mut aligner = Aligner::new(false);
        aligner.arrive(A, false, 0, 0, 100);
        aligner.arrive(B, false, SECOND, 1 << 30, 100);
        assert_eq!(aligner.wait_until(B, MAX_WAIT), None);
        aligner.arrive(B, false, SECOND, 1 << 30, MAX_HELD);
        assert_eq!(aligner.wait_until(B, SECOND), None);
        let first = aligner.time(A, 0);
        assert!(aligner.time(B, 1 << 30).abs_diff(first + SECOND) < 20_000 && aligner.has_guessed);
    }

    #[test]
    fn an_old_timestamp_of_a_sparse_source_is_no_restart() {
        let mut aligner = Aligner::new(true);
        let first = time(&mut aligner, A, 0, 1 << 30);
        aligner.arrive(B, true, 0, 0, 100);
        assert!(aligner.time(B, 0) < first);
        assert_eq!(
            time(&mut aligner, A, SECOND, (1 << 30) + 90_000),
            first + SECOND
        );
        aligner.arrive(B, true, SECOND, (1 << 30) + 90_000, 100);
        assert_eq!(aligner.time(B, (1 << 30) + 90_000), first + SECOND);
    }

    #[test]
    fn a_restarted_sender_goes_on_after_its_last_frame() {
        let mut aligner = Aligner::new(true);
        let before = [A, B].map(|id| time(&mut aligner, id, 0, 1 << 30));
        let after = [A, (1, 2)].map(|id| time(&mut aligner, id, SECOND, 5));
        assert_eq!(after, before.map(|time| time + SECOND));
    }
}
