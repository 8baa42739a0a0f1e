//! Stamps.

use std::time::Duration;

use futures_util::future::try_join3;

use super::probe::{LONG, Outcome, Probe, Problem, about, bytes_of, require, same};
use crate::Token;

super::checks![
    stamps_are_distinct_and_stable,
    a_value_and_stamps_are_read_together,
    a_deleted_stamp_never_returns,
    an_unreadable_stamp_is_replaced,
    stamps_are_extended_and_never_shortened,
];

async fn keep(probe: &Probe<'_>, name: &str, life: Duration) -> Outcome<Token> {
    match probe.backend.keep_stamps(&[name], life).await?[..] {
        [token] => Ok(token),
        _ => Err(Problem::new("keep_stamps of one stamp did not return one token")),
    }
}

async fn stamps_are_distinct_and_stable(probe: &Probe<'_>) -> Outcome {
    let (a, b) = (probe.key("a"), probe.key("b"));
    let tokens = probe.backend.keep_stamps(&[&a, &b], LONG).await?;
    let [of_a, of_b] = tokens[..] else { return same("the count of tokens", tokens.len(), 2) };
    require(of_a != of_b, "two stamps got one token")?;
    let again = probe.backend.keep_stamps(&[&b, &a, &b], Duration::MAX).await?;
    same("the tokens when asked again", again, vec![of_b, of_a, of_b])
}

async fn a_value_and_stamps_are_read_together(probe: &Probe<'_>) -> Outcome {
    let (key, kept, gone) = (probe.key("value"), probe.key("kept"), probe.key("gone"));
    let token = keep(probe, &kept, LONG).await?;
    let read = probe.backend.get_stamped(&key, &[&gone, &kept]).await?;
    same("an absent value", read.stored, None)?;
    same("its stamps", read.stamps, vec![None, Some(token)])?;

    probe.backend.set(&key, b"value", Some(LONG)).await?;
    for (names, tokens) in [(&[kept.as_str(), &gone][..], &[Some(token), None][..]), (&[], &[])] {
        let read = probe.backend.get_stamped(&key, names).await?;
        about("the remaining time", read.stored.as_ref().and_then(|it| it.remaining), LONG)?;
        same("the value", bytes_of(read.stored).as_deref(), Some(b"value"))?;
        same("the stamps", &read.stamps[..], tokens)?;
    }
    Ok(())
}

async fn a_deleted_stamp_never_returns(probe: &Probe<'_>) -> Outcome {
    let name = probe.key("stamp");
    let names = [name.as_str()];
    for round in 1..=10 {
        let old = keep(probe, &name, LONG).await?;
        let extend = || probe.backend.keep_stamps(&names, LONG * round * 2);
        try_join3(extend(), probe.backend.delete(&name), extend()).await?;
        require(keep(probe, &name, LONG).await? != old, "a deleted stamp has its old token")?;
    }
    Ok(())
}

async fn an_unreadable_stamp_is_replaced(probe: &Probe<'_>) -> Outcome {
    let (key, name) = (probe.key("value"), probe.key("stamp"));
    for junk in [&b""[..], b"0123456789ABCDEF", b"0123456789abcdef0", &[0xff; 16]] {
        probe.backend.set(&name, junk, Some(LONG)).await?;
        same("junk", probe.backend.get_stamped(&key, &[&name]).await?.stamps, vec![None])?;
        let token = keep(probe, &name, LONG).await?;
        let read = probe.backend.get_stamped(&key, &[&name]).await?;
        same("the stamp that replaced junk", read.stamps, vec![Some(token)])?;
    }
    Ok(())
}

async fn stamps_are_extended_and_never_shortened(probe: &Probe<'_>) -> Outcome {
    let name = probe.key("stamp");
    for (life, least) in [(LONG, LONG / 2), (LONG * 10, LONG * 9), (LONG, LONG * 9)] {
        keep(probe, &name, life).await?;
        let remaining = probe.remaining(&name).await?;
        let problem = format!("a stamp kept for {life:?} had {remaining:?} left");
        require(remaining.is_some_and(|remaining| remaining >= least), &problem)?;
    }
    Ok(())
}
