//! The four required methods, and the batches.

use std::time::Duration;

use futures_util::{FutureExt, future::try_join_all};
use tokio::task::yield_now;

use super::probe::{BRIEF, LONG, Outcome, Probe, about, bytes_of, outlast_brief, require, same};
use crate::Write;

super::checks![
    an_unknown_key_is_absent,
    set_stores_and_replaces,
    delete_removes_and_tells,
    any_bytes_come_back,
    odd_keys_stay_apart,
    remaining_time_is_reported,
    values_expire,
    a_zero_ttl_removes,
    a_huge_ttl_is_accepted,
    batches_keep_order,
    empty_batches_do_nothing,
    concurrent_calls_get_their_own_replies,
    a_dropped_call_does_not_disturb_the_next,
];

async fn an_unknown_key_is_absent(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("unknown");
    probe.expect("get", &key, None).await?;
    same("exists", probe.backend.exists(&key).await?, false)
}

async fn set_stores_and_replaces(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("value");
    for value in [&b"the first"[..], b"second"] {
        probe.backend.set(&key, value, Some(LONG)).await?;
        probe.expect("get after set", &key, Some(value)).await?;
    }
    same("exists", probe.backend.exists(&key).await?, true)
}

async fn delete_removes_and_tells(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("value");
    probe.backend.set(&key, b"value", Some(LONG)).await?;
    same("the first delete", probe.backend.delete(&key).await?, true)?;
    probe.expect("get after delete", &key, None).await?;
    same("the second delete", probe.backend.delete(&key).await?, false)
}

async fn any_bytes_come_back(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("bytes");
    let large = (0..4_u32 << 20).map(|at| (at % 251) as u8).collect();
    for value in [Vec::new(), (0..=255).collect(), b"\r\n$-1\r\n".to_vec(), large] {
        probe.backend.set(&key, &value, Some(LONG)).await?;
        let changed = format!("a value of {} bytes came back changed", value.len());
        require(bytes_of(probe.backend.get(&key).await?) == Some(value), &changed)?;
        same("exists", probe.backend.exists(&key).await?, true)?;
    }
    Ok(())
}

async fn odd_keys_stay_apart(probe: &Probe<'_>) -> Outcome {
    let keys = probe.odd_keys();
    for (at, key) in keys.iter().enumerate() {
        probe.backend.set(key, &[at as u8], Some(LONG)).await?;
    }
    for (at, key) in keys.iter().enumerate() {
        probe.expect(&format!("the value of {key:?}"), key, Some(&[at as u8])).await?;
        probe.backend.delete(key).await?;
    }
    Ok(())
}

async fn remaining_time_is_reported(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("timed");
    for ttl in [LONG * 2, LONG + Duration::from_micros(500_900)] {
        probe.backend.set(&key, b"value", Some(ttl)).await?;
        about("the remaining time", probe.remaining(&key).await?, ttl)?;
    }
    probe.backend.set(&key, b"value", None).await?;
    same("the remaining time with no TTL", probe.remaining(&key).await?, None)
}

async fn values_expire(probe: &Probe<'_>) -> Outcome {
    let (brief, tiny, kept) = (probe.key("brief"), probe.key("tiny"), probe.key("kept"));
    probe.backend.set(&brief, b"value", Some(BRIEF)).await?;
    probe.backend.set(&tiny, b"value", Some(Duration::from_micros(500))).await?;
    probe.backend.set(&kept, b"value", Some(BRIEF)).await?;
    probe.backend.set(&kept, b"value", None).await?;
    outlast_brief().await;
    same("exists after the TTL", probe.backend.exists(&brief).await?, false)?;
    probe.expect("get after the TTL", &brief, None).await?;
    probe.expect("get after a TTL of 500 µs", &tiny, None).await?;
    probe.expect("a value whose TTL was replaced by none", &kept, Some(b"value")).await
}

async fn a_zero_ttl_removes(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("value");
    probe.backend.set(&key, b"old", Some(LONG)).await?;
    probe.backend.set(&key, b"new", Some(Duration::ZERO)).await?;
    probe.expect("get", &key, None).await
}

async fn a_huge_ttl_is_accepted(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("value");
    for ttl in [Duration::MAX, Duration::from_millis(i64::MAX.unsigned_abs())] {
        probe.backend.set(&key, b"value", Some(ttl)).await?;
        let remaining = probe.remaining(&key).await?;
        require(remaining.is_none_or(|remaining| remaining > LONG), "the TTL wrapped around")?;
    }
    Ok(())
}

async fn batches_keep_order(probe: &Probe<'_>) -> Outcome {
    let keys: Vec<_> = (0..64).map(|at| probe.key(at)).collect();
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    let mut writes = vec![Write { key: keys[0], bytes: b"overwritten", ttl: None }];
    writes.extend(keys.iter().step_by(2).map(|&key| Write {
        key,
        bytes: key.as_bytes(),
        ttl: Some(LONG),
    }));
    probe.backend.set_many(&writes).await?;

    let values = probe.backend.get_many(&keys).await?;
    same("the length of get_many", values.len(), keys.len())?;
    for (at, value) in values.into_iter().enumerate() {
        if let Some(value) = &value {
            about("the remaining time in get_many", value.remaining, LONG)?;
        }
        let expected = (at % 2 == 0).then(|| keys[at].as_bytes());
        same("a value of get_many", bytes_of(value).as_deref(), expected)?;
    }

    same("the count of delete_many", probe.backend.delete_many(&keys).await?, keys.len() / 2)?;
    let left = probe.backend.get_many(&keys).await?;
    require(left.iter().all(Option::is_none), "a value outlived delete_many")
}

async fn empty_batches_do_nothing(probe: &Probe<'_>) -> Outcome {
    probe.backend.set_many(&[]).await?;
    same("get_many", probe.backend.get_many(&[]).await?, Vec::new())?;
    same("delete_many", probe.backend.delete_many(&[]).await?, 0)?;
    same("keep_stamps", probe.backend.keep_stamps(&[], LONG).await?, Vec::new())
}

async fn concurrent_calls_get_their_own_replies(probe: &Probe<'_>) -> Outcome {
    let callers = (0..100_u8).map(|at| async move {
        let key = probe.key(at);
        probe.backend.set(&key, &[at], Some(LONG)).await?;
        probe.expect("a concurrent get", &key, Some(&[at])).await
    });
    try_join_all(callers).await.map(drop)
}

async fn a_dropped_call_does_not_disturb_the_next(probe: &Probe<'_>) -> Outcome {
    let (dropped, next) = (probe.key("dropped"), probe.key("next"));
    probe.backend.set(&dropped, &vec![1; 256 << 10], Some(LONG)).await?;
    probe.backend.set(&next, b"next", Some(LONG)).await?;
    for polls in 0..16 {
        let mut call = probe.backend.get(&dropped);
        for _ in 0..polls {
            if call.as_mut().now_or_never().is_some() {
                break;
            }
            yield_now().await;
        }
        drop(call);
        let reply = bytes_of(probe.backend.get(&next).await?);
        require(reply.as_deref() == Some(b"next"), "the next call got another reply")?;
    }
    Ok(())
}
