//! Stores that are full, or were open a moment ago.

use cachekit::{Writes, backend::SqliteBackend};
use cachekit_tests::stores::{Role, add, patient};

use crate::support::Files;

#[test]
fn a_queued_delete_makes_room_for_the_writes_ahead_of_it() {
    let folder = tempfile::tempdir().unwrap();
    let store =
        SqliteBackend::options().max_size(1 << 20).open(folder.path().join("full")).unwrap();
    let cache =
        patient().source(store).writes(Writes::back().batch_size(2)).build().unwrap().blocking();
    let (things, noise) =
        (cache.namespace("things"), |len| (0..len).map(|_| fastrand::u8(..)).collect::<Vec<_>>());
    things.set_bytes("old", &noise(700_000)).unwrap();
    cache.flush().unwrap();
    things.set_bytes("huge", &noise(2_000_000)).unwrap();
    things.set_bytes("new", &noise(500_000)).unwrap();
    things.set("tiny", &1).unwrap();
    things.delete("old").unwrap();
    assert_eq!(cache.flush().unwrap_err().keys().collect::<Vec<_>>(), [("things", "huge")]);
}

#[test]
fn a_redb_file_reopens_as_soon_as_its_cache_is_dropped() {
    let files = Files::new();
    let address = files.address("redb");
    for run in 1..4 {
        let cache = add(patient(), Role::Source, &address).build().unwrap().blocking();
        assert_eq!(
            cache.namespace("runs").update("n", |n: Option<u8>| n.unwrap_or(0) + 1).unwrap(),
            run
        );
    }
}
