//! The commands about the connection and the server.

use super::{
    reply::{Error, OK, Reply, Result},
    session::{Arguments, Session, integer, is_word},
};
use crate::gateway::{
    access::{Proof, Role},
    meters::Protocol,
    refusal::Cause,
};

/// Clients choose their commands by this.
const REDIS_VERSION: &str = "7.0.0";

pub async fn auth(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let proof = match arguments {
        [secret] => Proof::of_login(b"default", secret),
        [user, secret] => Proof::of_login(user, secret),
        _ => return Err(Error::syntax()),
    };
    log_in(session, proof).await.map(|()| OK)
}

async fn log_in(session: &mut Session, proof: Proof) -> Result<()> {
    // Passwords wait their turn, and a stranger that has lost its seat must not stay in that queue.
    let badge = tokio::select! {
        badge = session.gateway.guard.admit(session.visitor.origin, proof) => badge,
        refusal = session.visitor.seat.lost() => Err(refusal),
    };
    let badge = badge.map_err(|refusal| match refusal.cause {
        Cause::Unauthenticated => Error(
            refusal.cause.because("WRONGPASS invalid username-password pair or user is disabled."),
        ),
        _ => refusal.into(),
    })?;
    session.visitor.seat.promote().inspect_err(|_| session.is_over = true)?;
    session.badge = Some(badge);
    Ok(())
}

pub async fn hello(session: &mut Session, arguments: Arguments<'_>) -> Result {
    let version = arguments.first().map(|it| integer(it)).transpose();
    let is_resp3 = match version
        .map_err(|_| Error::new("ERR Protocol version is not an integer or out of range"))?
    {
        None => session.is_resp3,
        Some(version @ (2 | 3)) => version == 3,
        Some(_) => return Err(Error::new("NOPROTO unsupported protocol version")),
    };
    match arguments.get(1..).unwrap_or_default() {
        [] => session.check(Role::Reader).await?,
        [word, user, secret] if is_word(word, "auth") => {
            log_in(session, Proof::of_login(user, secret)).await?
        }
        _ => return Err(Error::new("ERR Syntax error in HELLO option: only AUTH is known")),
    }
    session.is_resp3 = is_resp3;
    let facts = [
        ("server", Reply::text("cachekit")),
        ("version", Reply::text(REDIS_VERSION)),
        ("proto", Reply::Integer(if is_resp3 { 3 } else { 2 })),
        ("id", Reply::Integer(0)),
        ("mode", Reply::text("standalone")),
        ("role", Reply::text("master")),
        ("modules", Reply::List(Vec::new())),
    ];
    Ok(Reply::Map(facts.into_iter().map(|(name, fact)| (Reply::text(name), fact)).collect()))
}

pub async fn ping(_: &mut Session, arguments: Arguments<'_>) -> Result {
    match arguments {
        [] => Ok(Reply::Status("PONG")),
        [message] => Ok(Reply::Bulk(message.to_vec())),
        _ => Err(Error::arity("ping")),
    }
}

pub async fn quit(session: &mut Session, _: Arguments<'_>) -> Result {
    session.is_over = true;
    Ok(OK)
}

pub async fn info(session: &mut Session, wanted: Arguments<'_>) -> Result {
    let gateway = &session.gateway;
    let namespaces = gateway.cache.snapshot().caches.into_iter().flat_map(|cache| cache.namespaces);
    let (hits, misses) = namespaces
        .fold((0, 0), |sums, it| (sums.0 + it.usage.calls.hits, sums.1 + it.usage.calls.misses));
    let (version, uptime) = (env!("CARGO_PKG_VERSION"), gateway.started.elapsed().as_secs());
    let (clients, most) =
        (gateway.meters.connections(Protocol::Resp), gateway.limits.max_connections);
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{REDIS_VERSION} redis_mode:standalone cachekit_version:{version} uptime_in_seconds:{uptime}"
            ),
        ),
        ("Clients", format!("connected_clients:{clients} maxclients:{most}")),
        (
            "Persistence",
            format!("loading:0 queued_writes:{}", gateway.cache.health().queued_writes),
        ),
        ("Stats", format!("keyspace_hits:{hits} keyspace_misses:{misses}")),
        ("Replication", "role:master".to_owned()),
    ];
    let is_wanted = |name: &str| {
        wanted.is_empty()
            || wanted.iter().any(|it| {
                [name, "all", "default", "everything"].iter().any(|word| is_word(it, word))
            })
    };
    let sections = sections.into_iter().filter(|(name, _)| is_wanted(name));
    let sections: Vec<_> = sections
        .map(|(name, facts)| format!("# {name}\r\n{}\r\n", facts.replace(' ', "\r\n")))
        .collect();
    Ok(Reply::text(sections.join("\r\n")))
}
