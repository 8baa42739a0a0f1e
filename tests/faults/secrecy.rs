//! What `secure` keeps from L2, the wire and this process's memory.

use std::sync::Arc;

use blake2::{Blake2b128, Digest};
use cachekit::{
    Cache, Format, cache,
    testing::{Operation, TestBackend},
};
use cachekit_testbed::{Proxy, Redis};
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{
    Invalidation, KEY_A, KEY_B, Process, Source, Subject, eventually, holds, layout, patient,
    secure_item_cache, secure_item_entry, stored,
};

const TENANT: &str = "tenant-initech";
const PATIENT: &str = "argument-lovelace";
const TAG: &str = "chart-argument-lovelace";
const RESULT: &str = "result-measles";

#[cache::secure(tenant = clinic, tags("chart-{patient}"))]
fn diagnosis(clinic: &str, patient: &str) -> String {
    RESULT.to_owned()
}

#[cache]
fn plain_diagnosis(clinic: &str, patient: &str) -> String {
    RESULT.to_owned()
}

/// The secrets, and every hash of them that can be made without the key.
fn giveaways() -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for secret in [TENANT, PATIENT, TAG, RESULT].map(str::as_bytes) {
        let (long, short) = (Blake2b128::digest(secret), xxh3_64(secret).to_le_bytes());
        for bytes in [secret, &long, &short] {
            let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            all.extend([bytes.to_vec(), hex.into_bytes()]);
        }
    }
    // The library's own: of the arguments, and of the result.
    let l2 = TestBackend::new();
    let key = Process::on(&l2).run(|| {
        plain_diagnosis(TENANT, PATIENT);
        plain_diagnosis_entry(TENANT, PATIENT).key().unwrap()
    });
    all.push(key.rsplit(':').next().unwrap().into());
    all.push(stored(&l2, &key).unwrap()[layout::SIZE.start - 8..layout::SIZE.start].to_vec());
    all
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn nothing_secret_crosses_the_wire() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    // All that Redis holds or passes on was sent to it.
    let wire = Arc::new(Mutex::new(Vec::new()));
    let tap = wire.clone();
    let record = move |sent: &[u8]| {
        tap.lock().extend_from_slice(sent);
        false
    };
    proxy.on(record, || ());

    for format in [Format::MessagePack, Format::Json] {
        let keys = patient().master_key(KEY_B).previous_master_keys([KEY_A]);
        let process = Process::ready(keys.format(format).redis(proxy.url()));
        let _inside = process.scope.enter();
        let entry = diagnosis_entry(TENANT, PATIENT);
        assert_eq!([diagnosis(TENANT, PATIENT), diagnosis(TENANT, PATIENT)], [RESULT; 2]);
        assert_eq!(diagnosis_cache().stats().l2_hits, 1);
        entry.invalidate().unwrap();
        entry.set(RESULT.to_owned()).unwrap();
        assert!(holds(&wire.lock(), entry.key().unwrap()));
        process.cache.blocking().invalidate_tag(TAG).unwrap();
        assert_eq!(entry.peek().unwrap(), None);
        diagnosis_cache().clear().unwrap();

        proxy.set(cachekit_testbed::Fault::Reset);
        let error = process.cache.blocking().invalidate_tag(TAG).unwrap_err();
        assert!(!format!("{error:?} {:?} {entry:?}", process.health()).contains(PATIENT));
        proxy.heal();
        process.wait_until_healthy();
    }
    let wire = wire.lock();
    for giveaway in giveaways() {
        assert!(!holds(&wire, &giveaway), "{}", giveaway.escape_ascii());
    }
}

#[test]
fn names_depend_on_the_master_key() {
    let [a, again, b] = [KEY_A, KEY_A, KEY_B].map(|key| {
        Process::start(patient().master_key(key)).run(|| secure_item_entry(1).key().unwrap())
    });
    assert_eq!(a, again);
    assert_ne!(a, b);
}

#[cache::secure(skip(text))]
fn sealed_text(text: &str) -> String {
    text.to_owned()
}

/// The envelope that each of `texts` gets.
fn envelopes<const N: usize>(texts: [String; N]) -> [Vec<u8>; N] {
    let l2 = TestBackend::new();
    let process = Process::ready(patient().master_key(KEY_A).backend(l2.clone()));
    let _inside = process.scope.enter();
    texts.map(|text| {
        sealed_text_entry().invalidate().unwrap();
        sealed_text(&text);
        stored(&l2, &sealed_text_entry().key().unwrap()).unwrap()
    })
}

#[test]
fn equal_plaintexts_give_different_ciphertexts() {
    let [first, second] = envelopes(["a".repeat(100), "a".repeat(100)]);
    let mut blocks = first[layout::CONTENT..].chunks_exact(12);
    assert!(blocks.all(|block| !holds(&second, block)));
}

#[test]
fn the_length_does_not_tell_how_well_it_compresses() {
    let [dull, varied] = envelopes(["a".repeat(5000), crate::support::noise(5000)]);
    assert_eq!(dull.len(), varied.len());
}

#[test]
fn with_an_l2_there_is_no_local_copy() {
    let (l2, source) = (TestBackend::new(), Source::default());
    let process = Process::ready(patient().master_key(KEY_A).backend(l2.clone()));
    for _ in 0..3 {
        process.secure_item(&source, 1);
    }
    let stats = process.run(|| secure_item_cache().stats());
    assert_eq!((stats.hits, stats.l2_hits, l2.count(Operation::Read)), (2, 2, 3));
    l2.fail();
    process.secure_item(&source, 1);
    process.secure_item(&source, 1);
    assert_eq!(source.runs(), 3);
}

#[cache::secure(tenant = clinic, skip(clinic))]
fn motto(clinic: &str) -> String {
    format!("{clinic} cares")
}

#[test]
fn with_no_l2_every_hit_comes_from_l1s_bytes() {
    let (process, source) = (Process::start(Cache::builder().master_key(KEY_A)), Source::default());
    for _ in 0..3 {
        assert_eq!(process.secure_item(&source, 1), (1, 0));
    }
    let stats = process.run(|| secure_item_cache().stats());
    assert_eq!((stats.hits, stats.l1_hits, source.runs()), (2, 2, 1));
}

#[test]
fn tenants_share_no_entry_even_if_the_key_arguments_are_equal() {
    let process = Process::start(Cache::builder().master_key(KEY_A));
    let _inside = process.scope.enter();
    assert_eq!([motto("a"), motto("b"), motto("a")], ["a cares", "b cares", "a cares"]);
    assert_eq!(motto_cache().stats().misses, 2);
}

#[test]
fn a_tag_of_plain_functions_crosses_between_keyed_and_keyless_processes() {
    let (l2, source) = (TestBackend::new(), Source::default());
    let keyed = Process::ready(patient().master_key(KEY_A).backend(l2.clone()));
    let keyless = Process::on(&l2);
    for (version, sender, receiver) in [(1, &keyed, &keyless), (2, &keyless, &keyed)] {
        receiver.item(&source, 1);
        source.change();
        Subject::DEFAULT.invalidate(sender, Invalidation::Tag, (1, version)).unwrap();
        eventually("it has arrived", || receiver.item(&source, 1) == (1, version));
    }
}

#[cache(l2 = false, skip(source), tags("item:{id}"))]
fn unshared_item(source: &Source, id: u64) -> crate::support::Item {
    source.read(id)
}

#[test]
fn a_keyed_process_reaches_tagged_copies_that_never_went_through_l2() {
    let (l2, source) = (TestBackend::new(), Source::default());
    let keyed = Process::ready(patient().master_key(KEY_A).backend(l2.clone()));
    let keyless = Process::on(&l2);
    keyless.run(|| unshared_item(&source, 1));
    source.change();
    keyed.cache.blocking().invalidate_tag("item:1").unwrap();
    eventually("it has arrived", || keyless.run(|| unshared_item(&source, 1)) == (1, 1));
}

#[test]
fn one_tag_reaches_plain_and_secure_entries() {
    let (l2, source) = (TestBackend::new(), Source::default());
    let process = Process::ready(patient().master_key(KEY_A).backend(l2));
    let both = || [process.item(&source, 1), process.secure_item(&source, 1)];
    both();
    source.change();
    process.cache.blocking().invalidate_tag("item:1").unwrap();
    assert_eq!(both(), [(1, 1); 2]);
}
