// SPDX-License-Identifier: MPL-2.0

//! The state machine that decides what becomes of each group of frames.
//!
//! It sees only a summary of the group, and writes no bytes.
//!
//! ```text
//!            a random access point             loss, or a jump in time
//! Starting -------------------------> Decoding ------------------------> Recovering
//!                                         ^                                  |
//!                                         +----------------------------------+
//!                                                a random access point
//! ```

use std::fmt;

/// The state of a decoder that has read all output so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    /// Nothing has been written yet.
    #[default]
    Starting,
    /// The last group was written to its end, so the next group may refer to it.
    Decoding,
    /// Frames are missing from the output, so the next group must be a random access point.
    Recovering,
}

/// Whether the V3C parameter set (VPS) of a group is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum VpsStatus {
    /// A VPS has arrived for this group.
    Own,
    /// An earlier VPS stays in force.
    Inherited,
    Missing,
}

/// How a group follows the one before it in the input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Join {
    Seamless,
    /// Data is missing before the first frame of at least one component.
    AfterGap,
}

/// Whether a decoder can begin with a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    /// Every component begins with a random access point, and its parameter sets are known.
    RandomAccess,
    Dependent,
}

/// How much of a group is complete in every component.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    All,
    /// Every frame is complete, but data is missing after the last.
    AllBeforeGap,
    /// The first frames are complete, and the rest are damaged or may be lost.
    Prefix,
    Nothing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Evidence {
    pub vps: VpsStatus,
    pub join: Join,
    pub entry: Entry,
    pub extent: Extent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DropCause {
    MissingVps,
    NoRandomAccessPoint,
    NoCompleteFrame,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    /// The complete frames are written as they came.
    Continue(Extent),
    /// The complete frames are written as the start of a sequence, with all parameter sets.
    Restart(Extent),
    Drop(DropCause),
}

impl Decision {
    fn extent(self) -> Extent {
        match self {
            Self::Continue(extent) | Self::Restart(extent) => extent,
            Self::Drop(_) => Extent::Nothing,
        }
    }

    pub fn is_whole(self) -> bool {
        matches!(self.extent(), Extent::All | Extent::AllBeforeGap)
    }
}

impl fmt::Display for Decision {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Drop(DropCause::MissingVps) => "its V3C parameter set is missing",
            Self::Drop(DropCause::NoRandomAccessPoint) => {
                "a component lacks its random access point or parameter sets"
            }
            Self::Drop(DropCause::NoCompleteFrame) => "no frame is complete in every component",
            _ if !self.is_whole() => "its last frames are damaged or lost",
            Self::Continue(_) => "it is whole",
            Self::Restart(_) => "it is whole, and decoding starts with it",
        })
    }
}

impl State {
    /// Whether a group that follows with `join` must be a random access point.
    pub fn must_restart(self, join: Join) -> bool {
        self != Self::Decoding || join == Join::AfterGap
    }

    pub fn decide(self, evidence: Evidence) -> Decision {
        let must_restart = self.must_restart(evidence.join);
        if evidence.vps == VpsStatus::Missing {
            Decision::Drop(DropCause::MissingVps)
        } else if must_restart && evidence.entry == Entry::Dependent {
            Decision::Drop(DropCause::NoRandomAccessPoint)
        } else if evidence.extent == Extent::Nothing {
            Decision::Drop(DropCause::NoCompleteFrame)
        } else if must_restart {
            Decision::Restart(evidence.extent)
        } else {
            Decision::Continue(evidence.extent)
        }
    }

    /// The state after a group. `has_output` says whether any bytes of the group were written.
    pub fn after(self, decision: Decision, has_output: bool) -> Self {
        if self == Self::Starting && !has_output {
            Self::Starting
        } else if decision.extent() == Extent::All {
            Self::Decoding
        } else {
            Self::Recovering
        }
    }

    /// The state after a break in the input that no group shows.
    pub fn interrupted(self) -> Self {
        match self {
            Self::Starting => Self::Starting,
            Self::Decoding | Self::Recovering => Self::Recovering,
        }
    }

    /// Whether frames are missing in or before the group. A clean first group is no damage.
    pub fn reports_damage(self, decision: Decision) -> bool {
        !decision.is_whole() || (self != Self::Starting && matches!(decision, Decision::Restart(_)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATES: [State; 3] = [State::Starting, State::Decoding, State::Recovering];
    const CLEAN: Evidence = Evidence {
        vps: VpsStatus::Own,
        join: Join::Seamless,
        entry: Entry::RandomAccess,
        extent: Extent::All,
    };

    #[test]
    fn only_a_decoder_that_has_all_earlier_frames_takes_a_dependent_group() {
        let dependent = Evidence {
            entry: Entry::Dependent,
            ..CLEAN
        };
        let dropped = Decision::Drop(DropCause::NoRandomAccessPoint);
        assert_eq!(
            STATES.map(|state| state.decide(dependent)),
            [dropped, Decision::Continue(Extent::All), dropped]
        );
        let after_gap = Evidence {
            join: Join::AfterGap,
            ..dependent
        };
        assert_eq!(STATES.map(|state| state.decide(after_gap)), [dropped; 3]);
    }

    #[test]
    fn a_whole_random_access_group_leads_to_decoding_from_every_state() {
        for state in STATES {
            for join in [Join::Seamless, Join::AfterGap] {
                let decision = state.decide(Evidence { join, ..CLEAN });
                assert!(decision.is_whole());
                assert_eq!(state.after(decision, true), State::Decoding);
            }
        }
    }

    #[test]
    fn a_group_without_its_vps_or_a_complete_frame_is_dropped_in_every_state() {
        for state in STATES {
            let vps = VpsStatus::Missing;
            assert_eq!(
                state.decide(Evidence { vps, ..CLEAN }),
                Decision::Drop(DropCause::MissingVps)
            );
            let extent = Extent::Nothing;
            assert_eq!(
                state.decide(Evidence { extent, ..CLEAN }),
                Decision::Drop(DropCause::NoCompleteFrame)
            );
        }
    }

    #[test]
    fn any_loss_leads_to_recovery_and_a_prefix_is_never_whole() {
        for (extent, is_whole) in [
            (Extent::AllBeforeGap, true),
            (Extent::Prefix, false),
            (Extent::Nothing, false),
        ] {
            let decision = State::Decoding.decide(Evidence { extent, ..CLEAN });
            assert_eq!(decision.is_whole(), is_whole);
            assert_eq!(State::Decoding.after(decision, true), State::Recovering);
        }
    }

    #[test]
    fn the_muxer_is_starting_until_it_has_written_something() {
        let dropped = Decision::Drop(DropCause::MissingVps);
        assert_eq!(State::Starting.after(dropped, false), State::Starting);
        assert_eq!(State::Starting.interrupted(), State::Starting);
        // With on-loss=keep, even a group that does not decode is written.
        assert_eq!(State::Starting.after(dropped, true), State::Recovering);
    }

    #[test]
    fn a_restart_is_damage_unless_it_is_the_first() {
        let restart = Decision::Restart(Extent::All);
        assert_eq!(
            STATES.map(|state| state.reports_damage(restart)),
            [false, true, true]
        );
        assert!(!State::Decoding.reports_damage(Decision::Continue(Extent::All)));
    }
}
