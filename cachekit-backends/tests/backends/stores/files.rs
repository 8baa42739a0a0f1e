//! Files that are old, damaged, foreign or misplaced.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use cachekit_backends::{Backend, ErrorKind, Write};

use super::{Format, Options, assert_refused, for_each_format, scratch};
use crate::{put, read, wait};

for_each_format![
    reads_version_1,
    refuses_what_is_not_a_store,
    refuses_a_newer_version,
    refuses_a_damaged_store,
    unverified_damage_is_an_error,
    refuses_bad_paths_and_settings,
    outlives_a_full_disk,
];

const STAMP: &str = "stamp";
const ODD_KEY: &str = "'%*\0鍵";

fn fixture(version: u32, format: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/store-v{version}.{format}"))
}

/// A fixture is made once, by the release that introduces its version, and never again.
fn make_fixture(store: &dyn Backend) {
    wait(store.set("forever", b"value", None)).unwrap();
    wait(store.set(ODD_KEY, &[0, 255], Some(Duration::MAX))).unwrap();
    wait(store.set("expired", b"value", Some(Duration::from_secs(1)))).unwrap();
    wait(store.keep_stamps(&[STAMP], Duration::MAX)).unwrap();
    wait(store.channel().unwrap().publish("topic", b"message")).unwrap();
}

fn reads_version_1<F: Format>() {
    let (_folder, path) = scratch();
    if std::env::var_os("CACHEKIT_MAKE_FIXTURES").is_some() && !fixture(1, F::NAME).exists() {
        make_fixture(&F::at(&path));
        fs::copy(&path, fixture(1, F::NAME)).unwrap();
        std::thread::sleep(Duration::from_secs(1));
    }
    fs::copy(fixture(1, F::NAME), &path).unwrap();
    let store = F::at(&path);
    let forever = wait(store.get("forever")).unwrap().unwrap();
    assert_eq!((&forever.bytes[..], forever.remaining), (&b"value"[..], None));
    let odd = wait(store.get_stamped(ODD_KEY, &[STAMP])).unwrap();
    assert!(odd.stamps[0].is_some());
    assert!(odd.stored.is_some_and(|odd| odd.bytes == [0, 255] && odd.remaining.is_some()));
    let listed = wait(store.scanner().unwrap().scan("", None, 10)).unwrap();
    assert_eq!(listed.keys, [ODD_KEY, "forever", STAMP]);
    put(&store, "expired", "again");
    assert_eq!(read(&store, "expired").as_deref(), Some("again"));
}

#[track_caller]
fn assert_not_opened<F: Format>(path: &Path, kind: ErrorKind) {
    assert_refused(path, kind, || F::open_with(path, Options::default()));
}

fn refuses_what_is_not_a_store<F: Format>() {
    let (folder, path) = scratch();
    F::make_foreign(&path);
    assert_not_opened::<F>(&path, ErrorKind::Corrupt);
    let other = fs::read(fixture(1, if F::NAME == "redb" { "sqlite" } else { "redb" })).unwrap();
    for junk in [b"x".to_vec(), b"some text\n".repeat(1000), vec![0; 8192], other] {
        fs::write(&path, junk).unwrap();
        assert_not_opened::<F>(&path, ErrorKind::Corrupt);
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "something was left beside the file");
}

fn refuses_a_newer_version<F: Format>() {
    let (_folder, path) = scratch();
    put(&F::at(&path), "key", "value");
    let crashed = F::set_version(&path, 2);
    assert_not_opened::<F>(&crashed.path().join("store"), ErrorKind::NewerVersion);
    assert_not_opened::<F>(&path, ErrorKind::NewerVersion);
    F::set_version(&path, 1);
    assert_eq!(read(&F::at(&path), "key").as_deref(), Some("value"));
}

/// The bytes of a store of many pages, and where the pages with its keys start.
fn filled<F: Format>(path: &Path, keys: &[String]) -> (Vec<u8>, Vec<usize>) {
    let writes: Vec<_> = keys.iter().map(|key| Write { key, bytes: &[7; 50], ttl: None }).collect();
    wait(F::at(path).set_many(&writes)).unwrap();
    let bytes = fs::read(path).unwrap();
    let has_keys = |page: &[u8]| page.windows(6).any(|text| text == b"needle");
    let pages = bytes.chunks(4096).enumerate().filter(|page| has_keys(page.1));
    let starts = pages.map(|page| page.0 * 4096).collect();
    (bytes, starts)
}

fn needles() -> Vec<String> {
    (0..200).map(|at| format!("needle {at}")).collect()
}

fn refuses_a_damaged_store<F: Format>() {
    let (_folder, path) = scratch();
    let (sound, pages) = filled::<F>(&path, &needles());
    let mut overwritten = sound.clone();
    overwritten[pages[1]..][..4096].fill(0xa5);
    for damaged in [&overwritten[..], &sound[..pages[1]], &sound[..1000]] {
        fs::write(&path, damaged).unwrap();
        assert_not_opened::<F>(&path, ErrorKind::Corrupt);
    }
}

fn unverified_damage_is_an_error<F: Format>() {
    let (_folder, path) = scratch();
    let keys = needles();
    let (sound, pages) = filled::<F>(&path, &keys);
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    // The second leaves the kind of each page, so that only its insides make no sense.
    for spared in [0, 1] {
        let mut damaged = sound.clone();
        pages.iter().for_each(|page| damaged[page + spared..page + 4096].fill(0xa5));
        fs::write(&path, damaged).unwrap();
        let errors = match F::open_with(&path, Options { verify: false, ..Options::default() }) {
            Err(error) => vec![error],
            Ok(store) => {
                let read = || wait(store.get_many(&keys)).unwrap_err();
                vec![read(), wait(store.delete_many(&keys)).unwrap_err(), read(), read()]
            }
        };
        assert!(errors.iter().all(|error| error.kind() == ErrorKind::Corrupt), "{errors:?}");
    }
}

fn refuses_bad_paths_and_settings<F: Format>() {
    let (folder, path) = scratch();
    let never = Options { sweep_interval: Duration::ZERO, ..Options::default() };
    for (path, options, problem) in [
        (&*path.join("inner"), Options::default(), "store does not exist"),
        (folder.path(), Options::default(), "does not name a file"),
        (Path::new(""), Options::default(), "does not name a file"),
        (&path, never, "sweep_interval"),
    ] {
        let error = F::open_with(path, options).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Config && error.to_string().contains(problem),
            "{error}"
        );
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

/// A limit on the size of a file stands in for the disk.
fn outlives_a_full_disk<F: Format>() {
    if let Some(path) = super::as_child() {
        let store = F::at(&path);
        put(&store, "before", "value");
        let error = wait(store.set("large", &vec![1; 8 << 20], None)).unwrap_err();
        // SQLite calls only ENOSPC full, and this is EFBIG.
        let kind = if F::NAME == "redb" { ErrorKind::Full } else { ErrorKind::Unavailable };
        assert_eq!(error.kind(), kind, "{error}");
        assert!(read(&store, "before").is_some());
        return put(&store, "after", "value");
    }
    let (_folder, path) = scratch();
    let test = format!("stores::files::{}::outlives_a_full_disk", F::NAME);
    super::assert_passes(super::spawn_child(&test, &path, Some("trap '' XFSZ; ulimit -f 4096")));
    let found = ["before", "large", "after"].map(|key| read(&F::at(&path), key).is_some());
    assert_eq!(found, [true, false, true]);
}
