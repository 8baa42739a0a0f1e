//! Bytes planted under a `secure` key by someone who can write to L2.

use cachekit::{cache, testing::TestBackend};

use crate::support::{KEY_A, KEY_B, Process, layout, mended, patient, plant, stored};

#[cache::secure(name = "note", namespace = "ward", tenant = tenant, tags("t"), skip(text))]
fn note(tenant: &str, id: u64, text: &str) -> String {
    text.to_owned()
}

#[cache::secure(name = "note", namespace = "lab", tenant = tenant, tags("t"), skip(text))]
fn lab_note(tenant: &str, id: u64, text: &str) -> String {
    text.to_owned()
}

#[cache(skip(text))]
fn plain_note(text: &str) -> String {
    text.to_owned()
}

/// A process with one genuine entry.
struct Victim {
    l2: TestBackend,
    process: Process,
    key: String,
}

impl Victim {
    fn new() -> Self {
        let l2 = TestBackend::new();
        let process = Process::ready(patient().master_key(KEY_A).backend(l2.clone()));
        process.run(|| note("a", 1, "genuine"));
        let key = process.run(|| note_entry("a", 1).key()).unwrap();
        Self { l2, process, key }
    }

    fn envelope(&self) -> Vec<u8> {
        stored(&self.l2, &self.key).unwrap()
    }

    /// Plants `foreign` with the present stamp and a sound checksum, so that only the cipher can
    /// refuse it.
    #[track_caller]
    fn assert_refuses(&self, mut foreign: Vec<u8>) {
        foreign[layout::STAMP].copy_from_slice(&self.envelope()[layout::STAMP]);
        plant(&self.l2, &self.key, &mended(foreign));
        let _inside = self.process.scope.enter();
        let damaged = note_cache().stats().damaged;
        assert_eq!(note("a", 1, "computed"), "computed");
        assert!(note_cache().stats().damaged > damaged);
        assert_eq!(note("a", 1, "again"), "computed", "the next store replaces it");
    }

    /// The envelope that `store` leaves at the key that it gives.
    fn made_by(&self, store: impl FnOnce() -> Result<String, cachekit::Error>) -> Vec<u8> {
        stored(&self.l2, &self.process.run(store).unwrap()).unwrap()
    }
}

#[test]
fn plaintext_is_refused() {
    let victim = Victim::new();
    let plain = victim.made_by(|| {
        plain_note("planted");
        plain_note_entry().key()
    });
    let mut posing = plain.clone();
    posing[layout::FLAGS] = victim.envelope()[layout::FLAGS];
    victim.assert_refuses(plain);
    victim.assert_refuses(posing);
}

#[test]
fn no_altered_or_shortened_envelope_is_returned() {
    let victim = Victim::new();
    let genuine = victim.envelope();
    let read = |bytes: Vec<u8>| {
        plant(&victim.l2, &victim.key, &mended(bytes));
        victim.process.run(|| note_entry("a", 1).peek()).unwrap()
    };
    for at in (0..genuine.len()).filter(|at| !layout::CHECKSUM.contains(at)) {
        for bit in [1, 2, 4, 128] {
            let mut altered = genuine.clone();
            altered[at] ^= bit;
            assert_eq!(read(altered), None, "byte {at}");
        }
        assert_eq!(read(genuine[..at].to_vec()), None, "{at} bytes");
    }
    assert_eq!(read([&genuine[..], &[0]].concat()), None);
    assert_eq!(read(genuine).as_deref(), Some("genuine"));
}

#[test]
fn the_ciphertext_of_another_key_tenant_or_namespace_is_refused() {
    let victim = Victim::new();
    for (tenant, id) in [("a", 2), ("b", 1)] {
        victim.assert_refuses(victim.made_by(|| {
            note(tenant, id, "planted");
            note_entry(tenant, id).key()
        }));
    }
    victim.assert_refuses(victim.made_by(|| {
        lab_note("a", 1, "planted");
        lab_note_entry("a", 1).key()
    }));
}

#[test]
fn the_ciphertext_of_another_master_key_is_refused() {
    let victim = Victim::new();
    let stranger = Process::ready(patient().master_key(KEY_B).backend(victim.l2.clone()));
    stranger.run(|| note("a", 1, "planted"));
    victim.assert_refuses(victim.made_by(|| stranger.run(|| note_entry("a", 1).key())));
}

#[test]
fn a_cleared_entry_is_a_miss_unless_it_is_given_the_new_stamp_as_a_restore_does() {
    let victim = Victim::new();
    let mut cleared = victim.envelope();
    victim.process.run(|| note_cache().clear()).unwrap();
    victim.process.run(|| note("a", 1, "newer"));
    let newer = victim.envelope();
    let read = |bytes: &[u8]| {
        plant(&victim.l2, &victim.key, bytes);
        victim.process.run(|| note_entry("a", 1).peek()).unwrap()
    };
    assert_eq!(read(&cleared), None);
    cleared[layout::STAMP].copy_from_slice(&newer[layout::STAMP]);
    assert_eq!(read(&mended(cleared)).as_deref(), Some("genuine"));
}
