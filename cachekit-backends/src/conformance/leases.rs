//! Leases. Only the checks with "commit" in their name commit.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::probe::{BRIEF, LONG, Outcome, Probe, about, bytes_of, outlast_brief, require, same};
use crate::{Ended, Token, Write};

super::checks![
    one_of_many_gets_the_lease,
    the_holder_may_ask_again,
    acquire_reads_the_value,
    only_the_holder_renews,
    only_the_holder_releases,
    a_lease_expires,
    set_and_delete_end_the_lease,
    odd_keys_have_their_own_leases,
    commit_stores_and_ends_the_lease,
    commit_keeps_to_the_ttl,
    commit_is_fenced_by_set_and_delete,
    a_late_commit_spares_the_successor,
];

const LOST: Ended = Ended { held: false, awaited: false };
const UNWATCHED: Ended = Ended { held: true, awaited: false };
const AWAITED: Ended = Ended { held: true, awaited: true };

/// Takes a lease that must be free.
async fn hold(probe: &Probe<'_>, key: &str, length: Duration) -> Outcome<Token> {
    let token = Token::random();
    let acquired = probe.leases()?.acquire(key, token, length).await?;
    same("the wait for a free lease", acquired.busy_for, None)?;
    Ok(token)
}

async fn rival_waits(probe: &Probe<'_>, key: &str) -> Outcome<Option<Duration>> {
    Ok(probe.leases()?.acquire(key, Token::random(), LONG).await?.busy_for)
}

async fn one_of_many_gets_the_lease(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("value");
    let waits = try_join_all((0..20).map(|_| rival_waits(probe, &key))).await?;
    same("the count of holders", waits.iter().filter(|wait| wait.is_none()).count(), 1)?;
    about("a rival's wait", rival_waits(probe, &key).await?, LONG)?;
    probe.expect("the value of a leased key", &key, None).await
}

async fn the_holder_may_ask_again(probe: &Probe<'_>) -> Outcome {
    let (key, leases) = (probe.key("value"), probe.leases()?);
    let token = hold(probe, &key, LONG).await?;
    rival_waits(probe, &key).await?;
    same("the holder's wait", leases.acquire(&key, token, LONG).await?.busy_for, None)?;
    same("the release", leases.release(&key, token).await?, AWAITED)
}

async fn acquire_reads_the_value(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("value");
    probe.backend.set(&key, b"value", Some(LONG)).await?;
    for whose in ["the holder's double check", "a rival's double check"] {
        let stored = probe.leases()?.acquire(&key, Token::random(), LONG * 2).await?.stored;
        about(whose, stored.as_ref().and_then(|stored| stored.remaining), LONG)?;
        same(whose, bytes_of(stored).as_deref(), Some(b"value"))?;
    }
    Ok(())
}

async fn only_the_holder_renews(probe: &Probe<'_>) -> Outcome {
    let (key, leases) = (probe.key("value"), probe.leases()?);
    let token = hold(probe, &key, LONG).await?;
    rival_waits(probe, &key).await?;
    same("the holder's renewal", leases.renew(&key, token, LONG * 2).await?, true)?;
    same("a rival's renewal", leases.renew(&key, Token::random(), LONG * 4).await?, false)?;
    about("the wait after a renewal", rival_waits(probe, &key).await?, LONG * 2)
}

async fn only_the_holder_releases(probe: &Probe<'_>) -> Outcome {
    let (key, leases) = (probe.key("value"), probe.leases()?);
    probe.backend.set(&key, b"value", Some(LONG)).await?;
    let token = hold(probe, &key, LONG).await?;
    same("a rival's release", leases.release(&key, Token::random()).await?, LOST)?;
    same("the holder's release", leases.release(&key, token).await?, UNWATCHED)?;
    same("a second release", leases.release(&key, token).await?, LOST)?;
    hold(probe, &key, LONG).await?;
    probe.expect("the value after a release", &key, Some(b"value")).await
}

async fn a_lease_expires(probe: &Probe<'_>) -> Outcome {
    let key = probe.key("value");
    let token = hold(probe, &key, BRIEF).await?;
    // Being awaited must not make it last.
    probe.leases()?.acquire(&key, Token::random(), BRIEF).await?;
    outlast_brief().await;
    same("a late renewal", probe.leases()?.renew(&key, token, LONG).await?, false)?;
    hold(probe, &key, LONG).await.map(drop)
}

async fn set_and_delete_end_the_lease(probe: &Probe<'_>) -> Outcome {
    let (key, backend) = (probe.key("value"), probe.backend);
    for how in ["delete", "set", "set with a zero TTL", "set_many", "delete_many"] {
        let token = hold(probe, &key, LONG).await?;
        match how {
            "delete" => {
                same("delete of a key with only a lease", backend.delete(&key).await?, false)?
            }
            "set" => backend.set(&key, b"value", Some(LONG)).await?,
            "set_many" => backend.set_many(&[Write { key: &key, bytes: b"", ttl: None }]).await?,
            "delete_many" => backend.delete_many(&[&key]).await.map(drop)?,
            _ => backend.set(&key, b"value", Some(Duration::ZERO)).await?,
        }
        let outlived = probe.leases()?.renew(&key, token, LONG).await?;
        require(!outlived, &format!("the lease outlived {how}"))?;
    }
    Ok(())
}

async fn odd_keys_have_their_own_leases(probe: &Probe<'_>) -> Outcome {
    for key in probe.odd_keys() {
        hold(probe, &key, LONG).await?;
    }
    Ok(())
}

async fn commit_stores_and_ends_the_lease(probe: &Probe<'_>) -> Outcome {
    let leases = probe.leases()?;
    let value: Vec<u8> = (0..=255).collect();
    for key in probe.odd_keys() {
        let token = hold(probe, &key, LONG).await?;
        same("the commit", leases.commit(&key, token, &value, Some(LONG)).await?, UNWATCHED)?;
        probe.expect("the committed value", &key, Some(&value)).await?;

        let token = hold(probe, &key, LONG).await?;
        rival_waits(probe, &key).await?;
        same("an awaited commit", leases.commit(&key, token, b"", Some(LONG)).await?, AWAITED)?;
        probe.expect("an empty committed value", &key, Some(b"")).await?;
    }
    Ok(())
}

async fn commit_keeps_to_the_ttl(probe: &Probe<'_>) -> Outcome {
    let (key, leases) = (probe.key("value"), probe.leases()?);
    let commit = async |ttl| -> Outcome {
        let token = hold(probe, &key, LONG * 2).await?;
        same("the commit", leases.commit(&key, token, b"value", ttl).await?, UNWATCHED)
    };
    commit(Some(LONG)).await?;
    about("the remaining time", probe.remaining(&key).await?, LONG)?;
    commit(None).await?;
    same("the remaining time with no TTL", probe.remaining(&key).await?, None)?;
    commit(Some(Duration::MAX)).await?;
    probe.expect("a value with a huge TTL", &key, Some(b"value")).await?;
    commit(Some(Duration::ZERO)).await?;
    probe.expect("a value with a zero TTL", &key, None).await
}

async fn commit_is_fenced_by_set_and_delete(probe: &Probe<'_>) -> Outcome {
    let (key, leases) = (probe.key("value"), probe.leases()?);
    let token = hold(probe, &key, LONG).await?;
    probe.backend.delete(&key).await?;
    same("a commit after delete", leases.commit(&key, token, b"old", Some(LONG)).await?, LOST)?;
    probe.expect("the deleted value", &key, None).await?;

    let token = hold(probe, &key, LONG).await?;
    probe.backend.set(&key, b"new", Some(LONG)).await?;
    same("a commit after set", leases.commit(&key, token, b"old", Some(LONG)).await?, LOST)?;
    probe.expect("the value that was set", &key, Some(b"new")).await
}

async fn a_late_commit_spares_the_successor(probe: &Probe<'_>) -> Outcome {
    let (key, leases) = (probe.key("value"), probe.leases()?);
    let late = hold(probe, &key, BRIEF).await?;
    outlast_brief().await;
    let successor = hold(probe, &key, LONG).await?;
    same("a late commit", leases.commit(&key, late, b"old", Some(LONG)).await?, LOST)?;
    same("a late release", leases.release(&key, late).await?, LOST)?;
    probe.expect("the value after a late commit", &key, None).await?;
    let ended = leases.commit(&key, successor, b"new", Some(LONG)).await?;
    require(ended.held, "the successor lost its lease")
}
