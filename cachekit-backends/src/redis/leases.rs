//! Leases in Redis. `scripts/lease.lua` holds the other half.

use std::time::{Duration, Instant};

use redis::{ToRedisArgs, Value};

use super::{RedisBackend, failure, keys, net::noting_resends, scripts::LEASE, wire};
use crate::{Acquired, Ended, Error, Leases, Reply, Token};

impl Leases for RedisBackend {
    fn acquire<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, Acquired> {
        Box::pin(async move {
            let (lease, asked) = (keys::lease_of(key), Instant::now());
            // The value is read beside the script, not in it: that spares Lua a copy, and works
            // while a Cluster has the lease on one node and the value on another.
            let [left, pttl, value] = LEASE
                .run(&self.deployment, key, &[&lease], |mut call| {
                    call.arg("acquire").arg(token.to_string()).arg(wire::millis_up(length));
                    [call, wire::command("PTTL", &[key]), wire::command("GET", &[key])]
                })
                .await?;
            let busy_for = u64::try_from(wire::integer(&left)?).ok().map(Duration::from_millis);
            Ok(Acquired { busy_for, stored: wire::stored(&pttl, value, asked)? })
        })
    }

    fn renew<'a>(&'a self, key: &'a str, token: Token, length: Duration) -> Reply<'a, bool> {
        Box::pin(async move {
            let args = ("renew", token.to_string(), wire::millis_up(length));
            Ok(self.as_holder(key, &[&keys::lease_of(key)], args).await?.held)
        })
    }

    fn commit<'a>(
        &'a self,
        key: &'a str,
        token: Token,
        bytes: &'a [u8],
        ttl: Option<Duration>,
    ) -> Reply<'a, Ended> {
        Box::pin(async move {
            wire::check_size(bytes)?;
            let ttl = ttl.map(|ttl| wire::millis_down(ttl).to_string()).unwrap_or_default();
            let args = ("commit", token.to_string(), ttl, bytes);
            let script_keys = [&keys::lease_of(key), key];
            match noting_resends(self.as_holder(key, &script_keys, args)).await {
                // The first run may be what ended the lease, and `held: false` promises no change.
                (Ok(Ended { held: false, .. }), true) => Err(failure::unavailable(
                    "lost the connection to Redis while storing a value, which may have been stored",
                )),
                (ended, _) => ended,
            }
        })
    }

    fn release<'a>(&'a self, key: &'a str, token: Token) -> Reply<'a, Ended> {
        Box::pin(async move {
            self.as_holder(key, &[&keys::lease_of(key)], ("release", token.to_string())).await
        })
    }
}

impl RedisBackend {
    /// Runs a step that only the holder of the lease may take.
    async fn as_holder(
        &self,
        key: &str,
        script_keys: &[&str],
        args: impl ToRedisArgs,
    ) -> Result<Ended, Error> {
        let [reply]: [Value; 1] = LEASE
            .run(&self.deployment, key, script_keys, |mut call| {
                call.arg(&args);
                [call]
            })
            .await?;
        let outcome = wire::integer(&reply)?;
        Ok(Ended { held: outcome > 0, awaited: outcome > 1 })
    }
}
