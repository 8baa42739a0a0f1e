//! Order, group commit, limits and the sweep.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use cachekit_backends::{Backend, ErrorKind, Watcher};
use futures_util::{FutureExt, future::join_all};
use parking_lot::Mutex;

use super::{Format, Options, assert_refused, eventually, for_each_format, scratch};
use crate::{MINUTE, assert_conforms, put, read, wait};

for_each_format![
    conforms,
    dropped_writes_apply_in_order_before_closing,
    waiting_writes_share_a_transaction_and_reads_pass_it,
    a_message_follows_the_write_before_it,
    a_full_queue_refuses,
    one_failing_write_fails_alone,
    a_full_store_says_so_and_can_be_emptied,
    the_sweep_frees_expired_rows_only,
    keys_are_data_and_are_listed_in_order,
];

/// Holds the writer inside its transaction whenever it comes to a key that starts with `pause`.
struct Pauses {
    reached: mpsc::Receiver<()>,
    resume: mpsc::Sender<()>,
    _hear: Arc<dyn Send + Sync>,
}

impl Pauses {
    /// Returns with the writer held.
    fn begin(store: &dyn Backend) -> Self {
        let ((arrive, reached), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        let resumed = Mutex::new(resumed);
        let hear = Arc::new(move |key: &str| {
            if key.starts_with("pause") && arrive.send(()).is_ok() {
                let _ = resumed.lock().recv();
            }
        });
        wait(store.watch_writes(Watcher::new(&hear))).unwrap();
        assert!(store.set("pause", b"", None).now_or_never().is_none());
        reached.recv_timeout(MINUTE).unwrap();
        Self { reached, resume, _hear: hear }
    }

    fn go_to_next(&self) {
        self.resume.send(()).unwrap();
        self.reached.recv_timeout(MINUTE).unwrap();
    }
}

fn conforms<F: Format>() {
    let (_folder, path) = scratch();
    assert_conforms(&F::at(&path));
}

fn dropped_writes_apply_in_order_before_closing<F: Format>() {
    let (_folder, path) = scratch();
    let store = F::at(&path);
    for round in 0..200 {
        store.set("kept", round.to_string().as_bytes(), None).now_or_never();
        store.set("deleted", b"value", None).now_or_never();
        store.clone().delete("deleted").now_or_never();
    }
    drop(store);
    let store = F::at(&path);
    assert_eq!(read(&store, "kept").as_deref(), Some("199"));
    assert_eq!(read(&store, "deleted"), None);
}

fn waiting_writes_share_a_transaction_and_reads_pass_it<F: Format>() {
    let (_folder, path) = scratch();
    let store = F::at(&path);
    put(&store, "key", "old");
    let pauses = Pauses::begin(&store);
    for _ in 0..100 {
        store.set("key", b"new", None).now_or_never();
        store.channel().unwrap().publish("topic", b"").now_or_never();
    }
    store.set("pause again", b"", None).now_or_never();
    pauses.go_to_next();
    assert_eq!(read(&store, "key").as_deref(), Some("old"));
    drop(pauses);
    put(&store, "last", "");
    assert_eq!(read(&store, "key").as_deref(), Some("new"));
}

fn a_message_follows_the_write_before_it<F: Format>() {
    let (_folder, path) = scratch();
    let store = F::at(&path);
    let clone = store.clone();
    let mut subscription = wait(clone.channel().unwrap().subscribe("topic")).unwrap();
    let pauses = Pauses::begin(&store);
    store.channel().unwrap().publish("topic", b"changed").now_or_never();
    assert!(subscription.next().now_or_never().is_none());
    drop(pauses);
    assert_eq!(wait(subscription.next()).unwrap(), b"changed");
    assert!(read(&clone, "pause").is_some());
}

fn a_full_queue_refuses<F: Format>() {
    let (_folder, path) = scratch();
    let store = F::at(&path);
    let _pauses = Pauses::begin(&store);
    let refusal = (0..=65_536).find_map(|at| Some((at, store.set_many(&[]).now_or_never()?)));
    let (queued, refusal) = refusal.unwrap();
    assert_eq!((queued, refusal.unwrap_err().kind()), (65_536, ErrorKind::Overloaded));
}

fn one_failing_write_fails_alone<F: Format>() {
    let (_folder, path) = scratch();
    let store = F::open_with(&path, Options { max_size: 200_000, ..Options::default() }).unwrap();
    let (keys, large): (Vec<_>, _) = ((0..20).map(|at| at.to_string()).collect(), vec![0; 300_000]);
    let pauses = Pauses::begin(&store);
    let value = |key: &str| if key == "7" { &large[..] } else { b"small" };
    let mut writes = join_all(keys.iter().map(|key| store.set(key, value(key), None)));
    assert!((&mut writes).now_or_never().is_none());
    drop(pauses);
    for (key, outcome) in keys.iter().zip(wait(writes)) {
        assert_eq!(outcome.err().map(|it| it.kind()), (key == "7").then_some(ErrorKind::Full));
        assert_eq!(read(&store, key).is_some(), key != "7");
    }
}

fn a_full_store_says_so_and_can_be_emptied<F: Format>() {
    let (_folder, path) = scratch();
    let value = "x".repeat(100_000);
    put(&F::at(&path), "first", &value);
    let store = F::open_with(&path, Options { max_size: 190_000, ..Options::default() }).unwrap();
    assert_refused(&path, ErrorKind::Full, || wait(store.set("second", value.as_bytes(), None)));
    put(&store, "first", &value);
    wait(store.channel().unwrap().publish("topic", b"message")).unwrap();
    wait(store.keep_stamps(&[&value], MINUTE)).unwrap();
    assert_eq!(wait(store.delete_many(&["first", &value])).unwrap(), 2);
    put(&store, "second", &value);
}

fn the_sweep_frees_expired_rows_only<F: Format>() {
    let (_folder, path) = scratch();
    let (store, brief) = (F::at(&path), Duration::from_millis(500));
    let keys: Vec<_> = (0..2500).map(|at| format!("brief {at}")).collect();
    wait(store.set("kept", b"", Some(brief))).unwrap();
    put(&store, "kept", "value");
    let writes = wait(join_all(keys.iter().map(|key| store.set(key, &[0; 100], Some(brief)))));
    assert!(writes.iter().all(Result::is_ok));
    drop(store);

    let sweep_interval = Duration::from_millis(10);
    let store =
        F::open_with(&path, Options { sweep_interval, max_size: 200_000, ..Options::default() });
    let store = store.unwrap();
    // A page of one goes on to the next row, expired or not.
    eventually(|| {
        wait(store.scanner().unwrap().scan("brief", None, 1)).unwrap() == Default::default()
    });
    put(&store, "large", &"x".repeat(100_000));
    assert_eq!(read(&store, "kept").as_deref(), Some("value"));
}

fn keys_are_data_and_are_listed_in_order<F: Format>() {
    let (_folder, path) = scratch();
    let (store, long) = (F::at(&path), "鍵".repeat(1400));
    let mut keys = ["", "\0", "\0a", "%", "%a", "'; --", "\"", "*", "_", "a", "\u{10ffff}", &long];
    keys.iter().for_each(|key| put(&store, key, key));
    keys.sort_unstable();
    for prefix in keys {
        assert_eq!(read(&store, prefix).as_deref(), Some(prefix));
        let (mut listed, mut cursor) = (Vec::new(), None);
        loop {
            let page = wait(store.scanner().unwrap().scan(prefix, cursor.as_deref(), 2)).unwrap();
            listed.extend(page.keys);
            cursor = page.next;
            if cursor.is_none() {
                break;
            }
        }
        assert_eq!(
            listed,
            keys.iter().copied().filter(|key| key.starts_with(prefix)).collect::<Vec<_>>()
        );
    }
}
