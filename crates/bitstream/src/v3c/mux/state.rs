// SPDX-License-Identifier: MPL-2.0

//! The loss recovery state machine, which decides whether each group of frames is written or
//! dropped.
//!
//! The state machine works on a summary of the group (`GroupSummary`) and produces no output itself.
//!
//! ```text
//!            a random access point             loss, or a jump in time
//! Starting -------------------------> Decoding ------------------------> Recovering
//!                                         ^                                  |
//!                                         +----------------------------------+
//!                                                a random access point
//! ```

use std::fmt;

/// The muxer's loss recovery state, which models a decoder that has read all output so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    /// Nothing has been written yet.
    #[default]
    Starting,
    /// The previous group of frames was written completely, so the next group may reference it.
    Decoding,
    /// Frames are missing from the output, so the next group must be a random access point.
    Recovering,
}

/// Whether the V3C parameter set (VPS) of a group is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum VpsStatus {
    /// The group of frames arrived with its own VPS.
    Own,
    /// The group of frames has no VPS of its own, so an earlier VPS remains active.
    Inherited,
    Missing,
}

/// Whether input data was lost between a group of frames and the preceding group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Continuity {
    Seamless,
    /// Data is missing before the first frame of at least one component.
    AfterGap,
}

/// Whether a decoder can start decoding at a group of frames without any earlier data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EntryPoint {
    /// Every component begins with a random access point, and its parameter sets are known.
    RandomAccess,
    Dependent,
}

/// How many frames of a group were received completely in every V3C component.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Completeness {
    All,
    /// Every frame of the group is complete, but data was lost after the group's last frame.
    AllBeforeGap,
    /// The first frames are complete, and the rest are damaged or may be lost.
    Prefix,
    Nothing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GroupSummary {
    pub vps: VpsStatus,
    pub join: Continuity,
    pub entry: EntryPoint,
    pub extent: Completeness,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DropCause {
    MissingVps,
    NoRandomAccessPoint,
    NoCompleteFrame,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    /// Write the group's complete frames as received, continuing from the previous group.
    Continue(Completeness),
    /// Write the group's complete frames as the start of a new coded sequence, inserting any
    /// parameter sets that they lack.
    Restart(Completeness),
    Drop(DropCause),
}

impl Decision {
    fn extent(self) -> Completeness {
        match self {
            Self::Continue(extent) | Self::Restart(extent) => extent,
            Self::Drop(_) => Completeness::Nothing,
        }
    }

    pub fn is_whole(self) -> bool {
        matches!(
            self.extent(),
            Completeness::All | Completeness::AllBeforeGap
        )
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
    /// Whether the next group of frames must start with a random access point, because nothing has
    /// been written yet or earlier data is missing.
    pub fn must_restart(self, join: Continuity) -> bool {
        self != Self::Decoding || join == Continuity::AfterGap
    }

    pub fn decide(self, evidence: GroupSummary) -> Decision {
        let must_restart = self.must_restart(evidence.join);
        if evidence.vps == VpsStatus::Missing {
            Decision::Drop(DropCause::MissingVps)
        } else if must_restart && evidence.entry == EntryPoint::Dependent {
            Decision::Drop(DropCause::NoRandomAccessPoint)
        } else if evidence.extent == Completeness::Nothing {
            Decision::Drop(DropCause::NoCompleteFrame)
        } else if must_restart {
            Decision::Restart(evidence.extent)
        } else {
            Decision::Continue(evidence.extent)
        }
    }

    /// Returns the state after `decision` has been applied to a group of frames. `has_output` says
    /// whether any bytes of the group were written.
    pub fn after(self, decision: Decision, has_output: bool) -> Self {
        if self == Self::Starting && !has_output {
            Self::Starting
        } else if decision.extent() == Completeness::All {
            Self::Decoding
        } else {
            Self::Recovering
        }
    }

    /// Returns the state after an input discontinuity that is not visible in any group of frames,
    /// such as a backward timestamp jump.
    pub fn interrupted(self) -> Self {
        match self {
            Self::Starting => Self::Starting,
            Self::Decoding | Self::Recovering => Self::Recovering,
        }
    }

    /// Whether to warn that frames are missing in or before the group of frames. Starting the
    /// stream with a complete group does not warrant a warning.
    pub fn reports_damage(self, decision: Decision) -> bool {
        !decision.is_whole() || (self != Self::Starting && matches!(decision, Decision::Restart(_)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATES: [State; 3] = [State::Starting, State::Decoding, State::Recovering];
    const CLEAN: GroupSummary = GroupSummary {
        vps: VpsStatus::Own,
        join: Continuity::Seamless,
        entry: EntryPoint::RandomAccess,
        extent: Completeness::All,
    };

    #[test]
    fn only_a_decoder_that_has_all_earlier_frames_takes_a_dependent_group() {
        let dependent = GroupSummary {
            entry: EntryPoint::Dependent,
            ..CLEAN
        };
        let dropped = Decision::Drop(DropCause::NoRandomAccessPoint);
        assert_eq!(
            STATES.map(|state| state.decide(dependent)),
            [dropped, Decision::Continue(Completeness::All), dropped]
        );
        let after_gap = GroupSummary {
            join: Continuity::AfterGap,
            ..dependent
        };
        assert_eq!(STATES.map(|state| state.decide(after_gap)), [dropped; 3]);
    }

    #[test]
    fn a_whole_random_access_group_leads_to_decoding_from_every_state() {
        for state in STATES {
            for join in [Continuity::Seamless, Continuity::AfterGap] {
                let decision = state.decide(GroupSummary { join, ..CLEAN });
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
                state.decide(GroupSummary { vps, ..CLEAN }),
                Decision::Drop(DropCause::MissingVps)
            );
            let extent = Completeness::Nothing;
            assert_eq!(
                state.decide(GroupSummary { extent, ..CLEAN }),
                Decision::Drop(DropCause::NoCompleteFrame)
            );
        }
    }

    #[test]
    fn any_loss_leads_to_recovery_and_a_prefix_is_never_whole() {
        for (extent, is_whole) in [
            (Completeness::AllBeforeGap, true),
            (Completeness::Prefix, false),
            (Completeness::Nothing, false),
        ] {
            let decision = State::Decoding.decide(GroupSummary { extent, ..CLEAN });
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
        let restart = Decision::Restart(Completeness::All);
        assert_eq!(
            STATES.map(|state| state.reports_damage(restart)),
            [false, true, true]
        );
        assert!(!State::Decoding.reports_damage(Decision::Continue(Completeness::All)));
    }
}
