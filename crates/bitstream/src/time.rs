// SPDX-License-Identifier: MPL-2.0

//! Frame and clock rates.

/// A time in nanoseconds.
pub type Nanos = u64;

pub const SECOND: Nanos = 1_000_000_000;
pub const MILLISECOND: Nanos = 1_000_000;

/// Times this close are of one frame: they may have come through different clocks.
pub const SAME_TIME: Nanos = 2 * MILLISECOND;
/// Computed times stop here (73 years), so that adding a few of them cannot overflow.
pub const MAX_TIME: Nanos = u64::MAX / 8;

/// Events per second, as a fraction whose terms are above 0 and fit 31 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    numerator: u32,
    denominator: u32,
}

impl Rate {
    /// What is assumed of a stream that gives no rate.
    pub const FALLBACK: Self = Self::per_second(30);
    pub const FALLBACK_WARNING: &str = "The stream states no frame rate, so 30/1 is assumed; \
        the framerate property sets another";

    pub const fn per_second(count: u32) -> Self {
        assert!(count > 0 && count <= i32::MAX as u32);
        Self {
            numerator: count,
            denominator: 1,
        }
    }

    pub fn new(numerator: u32, denominator: u32) -> Option<Self> {
        let valid = 1..=i32::MAX as u32;
        (valid.contains(&numerator) && valid.contains(&denominator)).then_some(Self {
            numerator,
            denominator,
        })
    }

    /// The frame rate that has `interval` between its frames, if it is a whole number, an NTSC rate
    /// or a simple fraction. The interval may be off by a tick of the 90 kHz RTP clock.
    pub fn nearest_common(interval: Nanos) -> Option<Self> {
        const TICK: Nanos = SECOND.div_ceil(90_000);
        let with_denominator = |denominator: u32, unit: u32| {
            let step = interval.checked_mul(unit.into()).filter(|&step| step > 0)?;
            let count = (SECOND * Nanos::from(denominator) + step / 2) / step;
            Self::new(u32::try_from(count).ok()?.checked_mul(unit)?, denominator)
        };
        let error = |rate: &Self| rate.time_of(1).abs_diff(interval);
        let whole_or_ntsc = [with_denominator(1, 1), with_denominator(1001, 1000)];
        let nearest = whole_or_ntsc.into_iter().flatten().min_by_key(error);
        let fractions = (2..=10).filter_map(|denominator| with_denominator(denominator, 1));
        nearest
            .into_iter()
            .chain(fractions)
            .find(|rate| error(rate) <= TICK)
    }

    pub fn terms(self) -> (i32, i32) {
        (self.numerator as i32, self.denominator as i32)
    }

    /// When event `index` happens.
    pub fn time_of(self, index: u64) -> Nanos {
        self.time_of_part(index, 1)
    }

    /// When part `index` begins, if every event has `parts` of them, such as fields or maps.
    ///
    /// Rounds up: payloaders round down to clock ticks, and the two together give exact
    /// timestamps (3000 ticks at 30 frames per second, never 2999).
    pub fn time_of_part(self, index: u64, parts: u32) -> Nanos {
        let time = (u128::from(index) * u128::from(SECOND) * u128::from(self.denominator))
            .div_ceil(u128::from(self.numerator) * u128::from(parts.max(1)));
        time.min(MAX_TIME.into()) as Nanos
    }

    /// The whole events that fit in `time`.
    pub fn count_in(self, time: Nanos) -> u64 {
        let count = u128::from(time) * u128::from(self.numerator)
            / (u128::from(SECOND) * u128::from(self.denominator));
        u64::try_from(count).unwrap_or(u64::MAX)
    }
}

/// `time` moved by `ticks`. Rounds up, so that a payloader gets the same ticks back.
pub fn shifted(time: Nanos, ticks: i64, clock_rate: u32) -> Nanos {
    let rate = i128::from(clock_rate.max(1));
    let shift = (i128::from(ticks) * i128::from(SECOND) + rate - 1).div_euclid(rate);
    (i128::from(time) + shift).clamp(0, MAX_TIME.into()) as Nanos
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_rates_are_recognised_from_intervals_in_rtp_ticks() {
        let rate = |ticks| Rate::nearest_common(shifted(0, ticks, 90_000)).map(Rate::terms);
        assert_eq!(rate(6000), Some((15, 1)));
        assert_eq!(rate(3003), Some((30_000, 1001)));
        assert_eq!(rate(3753), Some((24_000, 1001)));
        assert_eq!(rate(12_857), Some((7, 1)));
        assert_eq!(rate(7200), Some((25, 2)));
        assert_eq!(rate(180_000), Some((1, 2)));
        assert_eq!(rate(6012), None);
        assert_eq!(rate(0), None);
    }
}
