// SPDX-License-Identifier: MPL-2.0

use super::*;

const A: SourceId = (0, 1);
const B: SourceId = (1, 1);

fn time(aligner: &mut Aligner, id: SourceId, now: Nanos, timestamp: u32) -> Nanos {
    aligner.arrive(id, false, now, timestamp, 100);
    aligner.time(id, timestamp).unwrap()
}

#[test]
fn random_offsets_wait_for_reports_whose_error_is_taken_out() {
    let mut aligner = Aligner::new(false);
    aligner.arrive(A, false, 0, u32::MAX - 8999, 100);
    aligner.arrive(B, false, 0, 1 << 30, 100);
    aligner.sender_report(A, 100 << 32, 0);
    assert_eq!(
        [A, B].map(|id| aligner.wait_until(id, 0, SECOND)),
        [Some(MAX_WAIT); 2]
    );
    // This RTCP sender report has an error of 3 ms.
    aligner.sender_report(B, 201 << 31, (1 << 30) + 54_270);
    assert_eq!(
        [A, B].map(|id| aligner.wait_until(id, 0, SECOND)),
        [None; 2]
    );
    assert_eq!(
        aligner.time(A, u32::MAX - 8999).unwrap(),
        aligner.time(B, 1 << 30).unwrap()
    );
}

#[test]
fn a_shared_timestamp_needs_no_report() {
    let mut aligner = Aligner::new(false);
    for (id, timestamp) in [(A, 0), (A, 3600), (B, 3600)] {
        aligner.arrive(id, false, 0, timestamp, 100);
    }
    assert_eq!(aligner.wait_until(A, 0, 0), None);
    assert_eq!(
        aligner.time(A, 0).unwrap() + SECOND / 25,
        aligner.time(B, 3600).unwrap()
    );
}

#[test]
fn without_reports_the_wait_ends_and_arrival_decides() {
    let mut aligner = Aligner::new(false);
    aligner.arrive(A, false, 0, 0, 100);
    aligner.arrive(B, false, SECOND, 1 << 30, 100);
    assert_eq!(aligner.wait_until(B, 0, MAX_WAIT), None);
    aligner.arrive(B, false, SECOND, 1 << 30, MAX_HELD);
    assert_eq!(aligner.wait_until(B, 0, SECOND), None);
    let first = aligner.time(A, 0).unwrap();
    assert!(
        aligner.time(B, 1 << 30).unwrap().abs_diff(first + SECOND) < 20_000 && aligner.has_guessed
    );
}

#[test]
fn an_old_timestamp_of_a_sparse_source_is_no_restart() {
    let mut aligner = Aligner::new(true);
    let first = time(&mut aligner, A, 0, 1 << 30);
    aligner.arrive(B, true, 0, 0, 100);
    assert!(aligner.time(B, 0).unwrap() < first);
    assert_eq!(
        time(&mut aligner, A, SECOND, (1 << 30) + 90_000),
        first + SECOND
    );
    aligner.arrive(B, true, SECOND, (1 << 30) + 90_000, 100);
    assert_eq!(aligner.time(B, (1 << 30) + 90_000).unwrap(), first + SECOND);
}

#[test]
fn a_restarted_sender_goes_on_after_its_last_frame() {
    let mut aligner = Aligner::new(true);
    let before = [A, B].map(|id| time(&mut aligner, id, 0, 1 << 30));
    let after = [A, (1, 2)].map(|id| time(&mut aligner, id, SECOND, 5));
    assert_eq!(after, before.map(|time| time + SECOND));
}

#[test]
fn one_far_timestamp_is_discarded_and_moves_nothing() {
    let mut aligner = Aligner::new(true);
    let first = time(&mut aligner, A, 0, 0);
    aligner.arrive(A, false, 0, 1 << 30, 100);
    assert_eq!(aligner.wait_until(A, 1 << 30, 0), Some(CONFIRMATION_WAIT));
    aligner.arrive(A, false, 0, 9000, 100);
    assert_eq!(aligner.wait_until(A, 1 << 30, 0), None);
    assert_eq!(aligner.time(A, 1 << 30), None);
    assert_eq!(aligner.time(A, 9000), Some(first + SECOND / 10));
}

#[test]
fn sources_stay_aligned_after_a_jump_that_is_only_just_too_far() {
    let mut aligner = Aligner::new(true);
    for id in [A, B] {
        time(&mut aligner, id, 0, 0);
    }
    let after = [A, B].map(|id| time(&mut aligner, id, 61 * SECOND, 60 * 90_000 + 45_000));
    assert_eq!(after[0], after[1]);
}

#[test]
fn a_sparse_source_that_jumps_first_waits_for_the_new_epoch() {
    let mut aligner = Aligner::new(true);
    time(&mut aligner, A, 0, 0);
    aligner.arrive(B, true, SECOND, 1 << 30, 100);
    assert!(aligner.wait_until(B, 1 << 30, SECOND).is_some());
    let start = time(&mut aligner, A, SECOND, 1 << 30);
    assert_eq!(aligner.wait_until(B, 1 << 30, SECOND), None);
    assert_eq!(aligner.time(B, 1 << 30), Some(start));
}
