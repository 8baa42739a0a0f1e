//! The status page. It has no script, and changes nothing.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use axum::response::Response;
use cachekit::{BreakerState, stats::TierStats};

use super::{call::Call, reply};
use crate::{
    gateway::{refusal::Result, service::Gateway, shared},
    terminal::humane,
    text::escape,
};

/// The page is wanted most when a store is slow.
const LONGEST_LISTING: Duration = Duration::from_secs(3);
const MOST_ROWS: usize = 1000;

pub async fn status(call: Call) -> Result<Response> {
    let gateway = &call.gateway;
    let (health, mut problems) = (gateway.cache.health(), Vec::new());
    problems.extend(gateway.check_ready().await.err().map(|it| format!("not ready: {it}")));
    problems.extend(health.problems);
    let (names, is_whole) = namespaces(gateway).await;
    let caches = gateway.cache.snapshot().caches;
    let used = caches.iter().flat_map(|cache| &cache.namespaces);
    let calls: HashMap<_, _> = used.map(|it| (&it.name, it.usage.calls)).collect();

    let verdict = match &problems[..] {
        [] => r#"<p class="good">Healthy</p>"#.to_owned(),
        _ => problems.iter().map(|it| format!(r#"<p class="bad">{}</p>"#, text(it))).collect(),
    };
    let namespace = |name: &String| {
        let calls = calls.get(name).copied().unwrap_or_default();
        row([
            name.clone(),
            calls.hits.to_string(),
            calls.misses.to_string(),
            ratio(calls.hits, calls.misses),
        ])
    };
    let page = format!(
        include_str!("page.html"),
        version = env!("CARGO_PKG_VERSION"),
        uptime = humane::ttl(Some(Duration::from_secs(gateway.started.elapsed().as_secs()))),
        verdict = verdict,
        breaker = breaker(health.breaker),
        queued_writes = health.queued_writes,
        queued_invalidations = health.queued_invalidations,
        tiers = caches.iter().flat_map(|cache| &cache.tiers).map(tier).collect::<String>(),
        namespaces = names.iter().take(MOST_ROWS).map(namespace).collect::<String>(),
        caveat = if is_whole { "" } else { " The list may not be complete." },
    );
    Ok(reply::of_type("text/html; charset=utf-8", page))
}

/// Those in the store, and whether they are all. If it does not answer, the busiest of this gateway's.
async fn namespaces(gateway: &Gateway) -> (BTreeSet<String>, bool) {
    if let Ok(Ok((names, more))) =
        tokio::time::timeout(LONGEST_LISTING, gateway.namespaces(None)).await
    {
        let is_whole = more.is_none() && names.len() <= MOST_ROWS;
        return (names, is_whole);
    }
    let used = gateway.snapshot().caches.into_iter().flat_map(|cache| cache.namespaces);
    (used.map(|it| it.name).filter(|name| name != shared::NAMESPACE).collect(), false)
}

fn tier(tier: &TierStats) -> String {
    row([
        tier.name.clone(),
        tier.hits.to_string(),
        tier.misses.to_string(),
        ratio(tier.hits, tier.misses),
        tier.occupancy.map_or("–".into(), |held| humane::size(held.bytes)),
        tier.errors.iter().map(|(_, count)| count).sum::<u64>().to_string(),
        tier.breaker.map_or("–", breaker).to_owned(),
    ])
}

fn breaker(state: BreakerState) -> &'static str {
    match state {
        BreakerState::Closed => "closed",
        BreakerState::Open => "open",
        BreakerState::HalfOpen => "half open",
    }
}

fn ratio(hits: u64, misses: u64) -> String {
    match hits + misses {
        0 => "–".to_owned(),
        reads => format!("{:.1}%", 100.0 * hits as f64 / reads as f64),
    }
}

fn row<const N: usize>(cells: [String; N]) -> String {
    format!("<tr>{}</tr>\n", cells.map(|cell| format!("<td>{}</td>", text(&cell))).concat())
}

/// For the inside of an element.
fn text(text: &str) -> String {
    escape(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
