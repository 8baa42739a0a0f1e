use cachekit_backends::{Backend, ErrorKind, MemoryBackend};

use crate::{assert_conforms, put, read, wait};

#[test]
fn conforms() {
    assert_conforms(&MemoryBackend::new());
}

#[test]
fn clones_share_a_store_and_others_do_not() {
    let backend = MemoryBackend::new();
    put(&backend.clone(), "key", "value");
    assert_eq!(read(&backend, "key").as_deref(), Some("value"));
    assert_eq!(read(&MemoryBackend::new(), "key"), None);
}

#[test]
fn stays_within_its_capacity_and_keeps_the_newest() {
    let backend = MemoryBackend::with_capacity(100_000);
    let keys: Vec<_> = (0..1000).map(|at| at.to_string()).collect();
    for key in &keys {
        put(&backend, key, &"x".repeat(1000));
        assert!(read(&backend, key).is_some());
    }
    let kept = keys.iter().filter(|key| read(&backend, key).is_some()).count();
    assert!((50..=100).contains(&kept), "{kept}");
}

#[test]
fn rejects_a_value_that_cannot_fit() {
    let error = wait(MemoryBackend::with_capacity(1000).set("key", &[0; 1001], None)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Rejected);
}

#[test]
fn a_lagging_subscription_fails_for_good() {
    let backend = MemoryBackend::new();
    let channel = backend.channel().unwrap();
    let mut subscription = wait(channel.subscribe("topic")).unwrap();
    for _ in 0..5000 {
        wait(channel.publish("topic", b"message")).unwrap();
    }
    for _ in 0..2 {
        assert!(wait(subscription.next()).unwrap_err().to_string().contains("fell behind"));
    }
}
