//! Changing the master key of a running fleet.

use cachekit::testing::TestBackend;

use crate::support::{Invalidation, KEY_A, KEY_B, Process, Source, Subject, patient};

/// The keys of a process at each stage of a roll-out, the current one first.
const STAGES: [&[&str]; 4] = [&[KEY_A], &[KEY_A, KEY_B], &[KEY_B, KEY_A], &[KEY_B]];

fn at_stage(stage: usize, l2: &TestBackend) -> Process {
    let (current, previous) = STAGES[stage].split_first().unwrap();
    Process::ready(patient().master_key(current).previous_master_keys(previous).backend(l2.clone()))
}

#[test]
fn old_entries_stay_readable_and_new_ones_use_the_new_key() {
    let (l2, source) = (TestBackend::new(), Source::default());
    let [old, rotated, new] = [0, 2, 3].map(|stage| at_stage(stage, &l2));
    old.secure_item(&source, 1);
    source.change();
    assert_eq!(rotated.secure_item(&source, 1), (1, 0));
    assert_eq!(rotated.secure_item(&source, 2), (2, 1));
    source.change();
    assert_eq!(new.secure_item(&source, 2), (2, 1));
    assert_eq!(new.secure_item(&source, 1), (1, 2));
    assert_eq!(old.secure_item(&source, 2), (2, 2));
}

#[test]
fn each_invalidation_reaches_entries_under_a_previous_key() {
    for how in Invalidation::EACH {
        let (l2, source) = (TestBackend::new(), Source::default());
        let [old, rotated] = [0, 2].map(|stage| at_stage(stage, &l2));
        old.secure_item(&source, 1);
        source.change();
        Subject::SECURE.invalidate(&rotated, how, (1, 1)).unwrap();
        assert_eq!(rotated.secure_item(&source, 1), (1, 1), "{how:?}");
        assert_eq!(old.secure_item(&source, 1), (1, 1), "{how:?}");
    }
}

/// Whichever of two neighbouring stages writes, and whichever invalidates, both see the change.
#[test]
fn a_fleet_that_is_between_two_stages_stays_right() {
    for stage in 0..STAGES.len() - 1 {
        for how in Invalidation::EACH {
            for (writer, invalidator) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                let (l2, source) = (TestBackend::new(), Source::default());
                let fleet = [stage, stage + 1].map(|stage| at_stage(stage, &l2));
                fleet[writer].secure_item(&source, 1);
                assert_eq!(fleet[1 - writer].secure_item(&source, 1), (1, 0));
                assert_eq!(source.runs(), 1, "they share entries");
                source.change();
                Subject::SECURE.invalidate(&fleet[invalidator], how, (1, 1)).unwrap();
                for process in &fleet {
                    assert_eq!(process.secure_item(&source, 1), (1, 1), "{stage}, {how:?}");
                }
            }
        }
    }
}
