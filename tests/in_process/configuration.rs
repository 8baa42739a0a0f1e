//! Named caches from a TOML file.

use std::{fs, path::PathBuf};

use cachekit::{
    Cache, CacheBuilder, Error, ErrorKind, Eviction, Format, Profile, Writes,
    backend::{MemoryBackend, SqliteBackend},
    register_from_file,
    testing::Scope,
};
use tempfile::TempDir;

use crate::support::is_alone_with;

const SAMPLE: &str = include_str!("fixtures/caches.toml");

fn saved(bytes: impl AsRef<[u8]>) -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("caches.toml");
    fs::write(&path, bytes).unwrap();
    (folder, path)
}

fn settings(builder: CacheBuilder) -> String {
    format!("{:?}", builder.build().unwrap())
}

/// The error for a file, from its name on.
fn refusal(bytes: impl AsRef<[u8]>) -> Error {
    let ((folder, path), _scope) = (saved(bytes), Scope::new().enter());
    let error = register_from_file(path).unwrap_err();
    assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
    let message = error.to_string();
    let rest = message.strip_prefix(folder.path().to_str().unwrap()).expect(&message);
    Error::new(error.kind(), rest[1..].to_owned())
}

#[test]
fn each_key_sets_what_the_builder_does() {
    let (_folder, path) = saved(format!(
        r#"[caches.all]
        profile = "low_latency"
        ttl = "2m"
        namespace_ttl.users = "forever"
        time_to_idle = 45
        memory = "3MiB"
        max_entries = 0x10
        eviction = "FIFO"
        local_copies = false
        max_value_size = 4096
        format = "json"
        key_prefix = "$$a$b:"
        lease = "7s"
        timeout = "2s"
        min_timeout = "70ms"
        max_in_flight = 9
        master_key = "{0}"
        previous_master_keys = ["{0}", "{0}"]
        disabled = true
        refresh_ahead = 0.5
        tiers = [{{ store = "memory" }}]
        source.store = "memory"
        writes.strategy = "through"
        [caches.patient]
        longest_wait = "2m""#,
        "ab".repeat(32)
    ));
    let key = "ab".repeat(32);
    let in_code = Cache::builder()
        .profile(Profile::LowLatency)
        .ttl("2m")
        .namespace_ttl("users", "forever")
        .time_to_idle(45)
        .memory("3MiB")
        .max_entries(16)
        .eviction(Eviction::Fifo)
        .local_copies(false)
        .max_value_size(4096)
        .format(Format::Json)
        .key_prefix("$a$b:")
        .lease("7s")
        .timeout("2s")
        .min_timeout("70ms")
        .max_in_flight(9)
        .master_key(&key)
        .previous_master_keys([&key, &key])
        .disabled(true)
        .refresh_ahead(0.5)
        .backend(MemoryBackend::new())
        .source(MemoryBackend::new())
        .writes(Writes::through());
    let read = |name| CacheBuilder::from_file(&path, name).unwrap();
    assert_eq!(settings(read("all")), settings(in_code));
    assert_eq!(
        settings(read("patient").ttl(1)),
        settings(Cache::builder().longest_wait(120).ttl(1))
    );
    let absent = CacheBuilder::from_file(&path, "al").unwrap_err().to_string();
    assert!(absent.ends_with(r#"it has no cache "al", only ["all", "patient"]"#), "{absent}");
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let forms = |text: &str| {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
        [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), marked.into_bytes()]
    };
    let pages = Cache::builder().ttl(90).memory("8MiB").max_entries(1000).eviction(Eviction::Lru);
    let expected = settings(pages.key_prefix("café:$"));
    for bytes in forms(SAMPLE) {
        let (_folder, path) = saved(bytes);
        assert_eq!(settings(CacheBuilder::from_file(path, "pages").unwrap()), expected);
    }
    for bytes in forms(&SAMPLE.replace("eviction", "evicton")) {
        let error = refusal(bytes).to_string();
        assert!(error.starts_with("caches.toml:6: caches.pages.evicton: unknown key"), "{error}");
    }
}

#[test]
fn a_mistake_names_the_file_line_and_key_and_no_secret() {
    let redis =
        |rest| format!("tiers = [{{ store = 'redis', url = 'redis://127.0.0.1', {rest} }}]");
    let postgres = |rest| {
        format!(
            "source = {{ store = 'postgres', url = 'postgres://u:hunter2@127.0.0.1/d', {rest} }}"
        )
    };
    for (line, key, problem) in [
        ("pasword = 'hunter2'", "pasword", "unknown key"),
        ("ttl = 'hunter2'", "ttl", "expected a duration"),
        ("ttl = -1", "ttl", "negative"),
        ("ttl = 1.5", "ttl", "found a float"),
        ("memory = 'hunter2'", "memory", "expected a size"),
        ("max_entries = '5'", "max_entries", "expected a whole number, found a string"),
        ("max_entries = 0", "max_entries", "at least 1"),
        ("eviction = 'hunter2'", "eviction", "`tiny_lfu`, `lru`, `fifo`"),
        ("master_key = 'hunter2'", "master_key", "64 hex digits"),
        ("previous_master_keys = ['hunter2']", "previous_master_keys", "key 1"),
        ("key_prefix = '${hunter2'", "key_prefix", "write `$$`"),
        ("key_prefix = '${CACHEKIT_UNSET}'", "key_prefix", "CACHEKIT_UNSET is not set"),
        ("namespace_ttl.users = true", "namespace_ttl.users", "found a boolean"),
        ("warm_up = ['a', 1]", "warm_up[1]", "found an integer"),
        ("min_timeout = '1h'", "min_timeout", "longer than `timeout`"),
        ("refresh_ahead = 0.5", "refresh_ahead", "needs a `source`"),
        ("require_tls = true", "require_tls", "needs a `redis` store"),
        ("writes = { strategy = 'back', interval = 1 }", "writes.interval", "only write-behind"),
        ("writes = { stratgy = 'back' }", "writes.stratgy", "unknown key"),
        ("tiers = { store = 'memory' }", "tiers", "expected an array"),
        ("source = { path = 'a' }", "source", "needs the key `store`"),
        ("source = { store = 'sqlite', path = '' }", "source.path", "empty"),
        ("source = { store = 'sqlite', path = 'a', bloom = 9 }", "source.bloom", "not exclusive"),
        ("source = { store = 'redis', url = 'redis://:hunter2@h:x' }", "source.url", "redis url"),
        (&redis("password = 'hunter2', connections = 0"), "tiers[0].connections", "from 1"),
        (&postgres("pool_size = 0"), "source.pool_size", "from 1"),
        (&postgres("table = ''"), "source.table", "postgres table"),
        (&postgres("ca = 'absent.pem'"), "source.ca", "cannot read"),
        (&redis("cert = 'a.pem'"), "tiers[0]", "needs the key `key`"),
        (&(redis("database = 1") + "\nrequire_tls = true"), "tiers[0].url", "TLS is off"),
    ] {
        let error = refusal(format!("[caches.a]\n\n{line}\n"));
        let (message, place) = (error.to_string(), format!("caches.toml:3: caches.a.{key}: "));
        assert!(message.starts_with(&place) && message.contains(problem), "{message}");
        assert_eq!(error.kind(), ErrorKind::Config, "{message}");
    }
}

#[test]
fn what_is_not_a_file_of_settings_is_refused() {
    let deep = format!("a = {}", "[".repeat(100_000));
    for (bytes, start) in [
        (&b"[caches.a]\nmaster_key = hunter2\n"[..], ":2: it is not valid TOML"),
        (b"[caches.a]\n[caches.a]\n", ":2: it is not valid TOML"),
        (deep.as_bytes(), ":1: it is not valid TOML"),
        (b"[cache.a]\n", ":1: cache: unknown key"),
        (b"[caches]\nttl = 5\n", ":2: caches.ttl: expected a table"),
        (b"", ": it has no [caches.NAME] table"),
        (b"[caches.a]\nkey_prefix = 'caf\xe9'\n", ":2: it is not UTF-8"),
        (b"[\0c\0", ":1: it is not UTF-8"),
        (b"\xff\xfe\n\0#", ":2: it is not UTF-8"),
        (&vec![b'#'; (1 << 20) + 1], ": it is over 1 MiB"),
    ] {
        let error = refusal(bytes).to_string();
        assert!(error.starts_with(&format!("caches.toml{start}")), "{error}");
    }
    for (pasted, hint) in [("ttl\u{a0}= 5", "non-breaking"), ("ttl = “5m”", "curly quotes")] {
        assert!(refusal(format!("[caches.a]\n{pasted}")).to_string().contains(hint), "{hint}");
    }
    let folder = TempDir::new().unwrap();
    let error = register_from_file(folder.path().join("absent.toml")).unwrap_err().to_string();
    assert!(error.contains("absent.toml: cannot read it"), "{error}");
}

#[test]
fn caches_are_registered_all_or_none() {
    let register = |text| register_from_file(saved(text).1).map_err(|error| error.kind());
    let is_registered = |name| cachekit::named(name).is_ok();
    let (one, two) = ("[caches.file_one]\n", "[caches.file_two]\n");
    let unbuildable = format!("{one}{two}min_timeout = '1h'");
    assert_eq!(register(unbuildable), Err(ErrorKind::Config));
    assert!(!is_registered("file_one"));
    assert_eq!(register(format!("{one}{two}")), Ok(()));
    assert!(is_registered("file_one") && is_registered("file_two"));
    assert_eq!(register(format!("[caches.file_new]\n{two}")), Err(ErrorKind::AlreadyRegistered));
    assert!(!is_registered("file_new"));
}

#[test]
fn stores_are_beside_the_file_and_opened_only_if_it_is_sound() {
    let text = r#"[caches.kept]
        writes = { strategy = "back", batch_size = 10, queue_limit = 100 }
        tiers = [{ store = "redb", path = "tier.redb", bloom = 1000 }]
        source = { store = "sqlite", path = "truth.db", fsync = false }
    "#;
    let (folder, path) = saved(format!("{text}[caches.other]\nttl = true"));
    register_from_file(&path).unwrap_err();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    let cache = CacheBuilder::from_file(&path, "kept").unwrap().timeout("60s").min_timeout("60s");
    let cache = cache.build().unwrap().blocking();
    let stored = || {
        let truth = SqliteBackend::open(folder.path().join("truth.db")).unwrap();
        let reader = Cache::builder().source(truth).timeout("60s").min_timeout("60s");
        reader.build().unwrap().blocking().namespace("users").get::<u32>("ada").unwrap()
    };
    cache.namespace("users").set("ada", &36_u32).unwrap();
    assert_eq!(stored(), None);
    cache.flush().unwrap();
    assert_eq!(stored(), Some(36));

    let locked = CacheBuilder::from_file(&path, "kept").unwrap_err();
    assert_eq!(locked.kind(), ErrorKind::Locked);
    assert!(locked.to_string().contains("caches.toml:3: caches.kept.tiers[0].path: "), "{locked}");
}

#[test]
fn variables_are_filled_in_and_never_shown() {
    #[cachekit::cache]
    fn answer() {}

    let variables = [("SECRET", "hunter2${NOT_AGAIN"), ("WORD", "hunter2"), ("OFF", "true")];
    if !is_alone_with("configuration::variables_are_filled_in_and_never_shown", &variables) {
        return;
    }
    let (_folder, path) = saved(
        r#"[caches.default]
        key_prefix = "${WORD}:$$WORD:"
        disabled = "${OFF}""#,
    );
    let builder = CacheBuilder::from_file(&path, "default").unwrap();
    register_from_file(&path).unwrap();
    assert!(!format!("{builder:?} {:?}", cachekit::default_cache()).contains("hunter2"));
    assert!(answer_entry().key().unwrap().starts_with("hunter2:$WORD:ns:"));
    answer();
    assert_eq!(answer_entry().peek().unwrap(), None);

    for (line, problem) in [
        ("key_prefix = '${SECRET}'", "must not hold `{`"),
        ("ttl = '${WORD}'", "expected a duration"),
        ("max_entries = '${WORD}'", "does not hold a whole number"),
        ("source = { store = '${WORD}' }", "expected one of"),
        ("source = { store = 'redis', url = '${WORD}' }", "must begin with"),
        ("source = { store = 'postgres', url = 'postgres://h/d?${WORD}=1' }", "postgres url"),
        ("source = { store = 'sqlite', path = '${WORD}/a.db' }", "does not exist"),
    ] {
        let error = refusal(format!("[caches.a]\n{line}")).to_string();
        assert!(error.contains(problem), "{error}");
    }
}
