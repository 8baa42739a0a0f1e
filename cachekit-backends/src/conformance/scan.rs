//! Checks of [`Scan`](crate::Scan).

use std::collections::BTreeSet;

use super::probe::{BRIEF, LONG, Outcome, Probe, outlast_brief, require, same};
use crate::{ErrorKind, Token};

super::checks![
    a_scan_lists_every_key_in_pages,
    a_prefix_is_plain_text,
    a_scan_lists_only_values,
    a_scan_survives_deleting_what_it_listed,
    a_foreign_cursor_stays_inside_the_prefix,
];

type Keys = BTreeSet<String>;

async fn fill(probe: &Probe<'_>, keys: impl IntoIterator<Item = String>) -> Outcome<Keys> {
    let keys: Keys = keys.into_iter().collect();
    for key in &keys {
        probe.backend.set(key, b"value", Some(LONG)).await?;
    }
    Ok(keys)
}

async fn list(probe: &Probe<'_>, prefix: &str, limit: usize) -> Outcome<Keys> {
    let (mut keys, mut cursor) = (Keys::new(), None);
    loop {
        let page = probe.scanner()?.scan(prefix, cursor.as_deref(), limit).await?;
        require(page.keys.len() <= limit.saturating_add(30), "a page was far over its limit")?;
        keys.extend(page.keys);
        cursor = page.next;
        if cursor.is_none() {
            return Ok(keys);
        }
    }
}

async fn a_scan_lists_every_key_in_pages(probe: &Probe<'_>) -> Outcome {
    let inside = fill(probe, (0..50).map(|n| probe.key(format!("in:{n}")))).await?;
    fill(probe, ["im", "in", "in;", "out"].map(|name| probe.key(name))).await?;
    for limit in [7, 50, usize::MAX] {
        same("the listing", &list(probe, &probe.key("in:"), limit).await?, &inside)?;
    }
    same("an unused prefix's listing", list(probe, &probe.key("none"), 100).await?, Keys::new())
}

async fn a_prefix_is_plain_text(probe: &Probe<'_>) -> Outcome {
    let syntax = ["*", "?", "[a]", "[", "\\", "\\a", "%", "_", "'", "\"", "a\0b", "\u{10ffff}"];
    let mut keys = probe.odd_keys();
    keys.extend(syntax.map(|name| probe.key(name)));
    let keys = fill(probe, keys).await?;
    for prefix in &keys {
        let expected = keys.iter().filter(|key| key.starts_with(prefix)).cloned().collect();
        same(&format!("the listing of {prefix:?}"), list(probe, prefix, 1000).await?, expected)?;
    }
    Ok(())
}

async fn a_scan_lists_only_values(probe: &Probe<'_>) -> Outcome {
    let [kept, deleted, expired, leased] = ["a", "b", "c", "d"].map(|name| probe.key(name));
    probe.backend.set(&kept, b"", None).await?;
    probe.backend.set(&deleted, b"value", None).await?;
    probe.backend.delete(&deleted).await?;
    probe.backend.set(&expired, b"value", Some(BRIEF)).await?;
    if let Some(leases) = probe.backend.leases() {
        leases.acquire(&leased, Token::random(), LONG).await?;
    }
    outlast_brief().await;
    same("the listing", list(probe, &probe.key(""), 100).await?, Keys::from([kept]))
}

async fn a_scan_survives_deleting_what_it_listed(probe: &Probe<'_>) -> Outcome {
    let mut left = fill(probe, (0..30).map(|n| probe.key(n))).await?;
    let (prefix, mut cursor) = (probe.key(""), None);
    loop {
        let page = probe.scanner()?.scan(&prefix, cursor.as_deref(), 7).await?;
        for key in page.keys {
            if left.remove(&key) {
                probe.backend.delete(&key).await?;
            }
        }
        cursor = page.next;
        if cursor.is_none() {
            return same("what was never listed", left, Keys::new());
        }
    }
}

async fn a_foreign_cursor_stays_inside_the_prefix(probe: &Probe<'_>) -> Outcome {
    fill(probe, ["a", "b", "m:1", "z"].map(|name| probe.key(name))).await?;
    let prefix = probe.key("m:");
    for cursor in ["", "0", "-1", "é\0'", &probe.key("a"), &probe.key("y")] {
        match probe.scanner()?.scan(&prefix, Some(cursor), 100).await {
            Err(error) if error.kind() == ErrorKind::Config => {}
            page => {
                let is_inside = page?.keys.iter().all(|key| key.starts_with(&prefix));
                require(is_inside, "a key outside the prefix was listed")?;
            }
        }
    }
    Ok(())
}
