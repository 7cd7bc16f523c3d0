// SPDX-License-Identifier: MPL-2.0

//! Frame and clock rates.

/// A time in nanoseconds.
pub type Nanos = u64;

pub const SECOND: Nanos = 1_000_000_000;
pub const MILLISECOND: Nanos = 1_000_000;

/// The tolerance within which two timestamps belong to the same frame. Timestamps of one frame can
/// differ slightly after conversion through different clocks.
pub const TIME_TOLERANCE: Nanos = 2 * MILLISECOND;
/// The upper limit of computed times (73 years), chosen so that adding a few times cannot overflow.
pub const MAX_TIME: Nanos = u64::MAX / 8;

/// A frame rate, clock rate or other ratio. The numerator and denominator are positive and fit in
/// an `i32`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate {
    numerator: u32,
    denominator: u32,
}

impl Rate {
    /// The frame rate that is assumed when a stream does not signal one.
    pub const FALLBACK: Self = Self::per_second(30);
    pub const FALLBACK_WARNING: &str = "The stream states no frame rate, so 30/1 is assumed; \
        set the framerate property to use a different rate";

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

    /// Returns the frame rate whose frame duration is `interval`, if that rate is an integer, an
    /// NTSC rate or a fraction with a denominator of up to 10. The interval may be off by one tick
    /// of the 90 kHz RTP clock.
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

    /// Returns the numerator and the denominator.
    pub fn terms(self) -> (i32, i32) {
        (self.numerator as i32, self.denominator as i32)
    }

    /// Returns the time of frame (or clock tick) `index`, relative to frame 0.
    pub fn time_of(self, index: u64) -> Nanos {
        self.time_of_part(index, 1)
    }

    /// Returns the start time of subdivision `index`, where each frame period is divided into
    /// `parts` equal subdivisions, such as fields or V3C maps.
    ///
    /// The result is rounded up because payloaders round down to clock ticks. Together this gives
    /// exact RTP timestamps (3000 ticks at 30 frames per second, never 2999).
    pub fn time_of_part(self, index: u64, parts: u32) -> Nanos {
        let time = (u128::from(index) * u128::from(SECOND) * u128::from(self.denominator))
            .div_ceil(u128::from(self.numerator) * u128::from(parts.max(1)));
        time.min(MAX_TIME.into()) as Nanos
    }

    /// Returns the number of complete frame periods (or clock ticks) in the duration `time`.
    pub fn count_in(self, time: Nanos) -> u64 {
        let count = u128::from(time) * u128::from(self.numerator)
            / (u128::from(SECOND) * u128::from(self.denominator));
        u64::try_from(count).unwrap_or(u64::MAX)
    }
}

/// Returns `time` offset by `ticks` ticks of a `clock_rate` Hz clock. The result is rounded up, so
/// that a payloader converts it back to the same number of ticks.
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
