//! A hit on `fn(&str) -> User`, beside every other memoizer.

use std::{convert::Infallible, hint::black_box, time::Instant};

use cached::macros::{cached, concurrent_cached};
use cachekit::{Cache, cache};
use cachekit_testbed::Redis;

use crate::{
    caches,
    calls::{block_on, only_hits, shuffled},
    peers,
    report::{Table, ratio, time, verdict},
    rounds::{medians, nanos_each},
    values::{User, user_name},
};

const ROUNDS: usize = 31;
const KEYS: usize = 1_000;
const CAPACITY: usize = 2_000;
const CALLS: usize = 10_000;

/// Each returns a `Result`, because oxcache and cachekit-rs take nothing else.
macro_rules! functions {
    ($module:ident $(, $async:tt)?) => {
        mod $module {
            use super::*;

            #[cache(cache = "structs", capacity = 2_000, ttl = 3600, handles = false)]
            pub $($async)? fn ours(name: &str) -> Result<User, Infallible> {
                Ok(User::load(name))
            }

            #[cached(max_size = 2_000, ttl_secs = 3600, key = "String", convert = { name.to_owned() })]
            pub $($async)? fn locked(name: &str) -> Result<User, Infallible> {
                Ok(User::load(name))
            }

            #[concurrent_cached(max_size = 2_000, ttl_secs = 3600, key = "String", convert = { name.to_owned() })]
            pub $($async)? fn sharded(name: &str) -> Result<User, Infallible> {
                Ok(User::load(name))
            }
        }
    };
}

functions!(blocking);
functions!(awaited, async);

#[oxcache::cached(service = "structs-moka", ttl = 3600, key = "{name}")]
async fn ox_moka(name: &str) -> Result<User, Infallible> {
    Ok(User::load(name))
}

#[oxcache::cached(service = "structs-dashmap", ttl = 3600, key = "{name}")]
async fn ox_dashmap(name: &str) -> Result<User, Infallible> {
    Ok(User::load(name))
}

mod namesake {
    // Its macro writes paths that begin with `cachekit`.
    use cachekit_rs::{self as cachekit, CacheKit, CachekitError};

    use crate::values::User;

    #[cachekit_rs::cachekit(client = client, ttl = 3600, interop = "user", namespace = "bench")]
    pub async fn user(client: &CacheKit, name: &str) -> Result<User, CachekitError> {
        Ok(User::load(name))
    }
}

pub fn run() {
    let redis = Redis::start();
    caches::register("structs", Cache::builder());
    peers::register_oxcache("structs-moka", "structs-dashmap", CAPACITY);
    let builder = block_on(peers::cachekit_rs(&redis.url())).l1_capacity(CAPACITY);
    let client = builder.build().expect("the settings are valid");
    let names: Vec<String> = shuffled(KEYS, CALLS, 0).into_iter().map(user_name).collect();

    // A sync function is called from the same loop: a future that is ready at once costs nothing.
    let sync = [
        &mut sampler(&names, async |name| blocking::ours(name)) as &mut dyn FnMut() -> f64,
        &mut sampler(&names, async |name| blocking::locked(name)),
        &mut sampler(&names, async |name| blocking::sharded(name)),
    ];
    let sync = medians(ROUNDS, sync);
    let [ours, locked, sharded, moka, dashmap, namesake] = medians(
        ROUNDS,
        [
            &mut sampler(&names, awaited::ours),
            &mut sampler(&names, awaited::locked),
            &mut sampler(&names, awaited::sharded),
            &mut sampler(&names, ox_moka),
            &mut sampler(&names, ox_dashmap),
            &mut sampler(&names, async |name| namesake::user(&client, name).await),
        ],
    );
    assert_eq!(client.stats().l2_hits, 0, "cachekit-rs went to Redis for a hit");

    let table = Table::new(
        "A hit on a struct",
        [
            "Function",
            "cachekit",
            "`#[cached]`",
            "`#[concurrent_cached]`",
            "Ratio to the faster `cached`",
            "Target: ≤ 0.9",
        ],
    );
    for (style, [ours, locked, sharded]) in [("sync", sync), ("async", [ours, locked, sharded])] {
        let share = ours / locked.min(sharded);
        let [a, b, c] = [ours, locked, sharded].map(time);
        table.row([style, &a, &b, &c, &ratio(share), verdict(share <= 0.9)]);
    }
    let table = Table::new(
        "The same async hit, beside caches of bytes",
        ["Library", "Its hit", "Times cachekit's time", "Target: ≥ 7"],
    );
    for (library, theirs) in
        [("oxcache on moka", moka), ("oxcache on DashMap", dashmap), ("cachekit-rs", namesake)]
    {
        table.row([library, &time(theirs), &ratio(theirs / ours), verdict(theirs / ours >= 7.0)]);
    }
}

/// Fills the function's cache at once.
fn sampler<E: std::fmt::Debug>(
    names: &[String],
    function: impl AsyncFn(&str) -> Result<User, E>,
) -> impl FnMut() -> f64 {
    let call_each = move |names: &[String]| {
        block_on(async {
            for name in names {
                let user = function(black_box(name)).await.expect("the call succeeds");
                assert_eq!(black_box(&user).name, *name);
            }
        });
    };
    call_each(names);
    move || {
        // Untimed: the others have pushed this contestant out of the processor's caches.
        call_each(&names[..2 * KEYS]);
        let start = Instant::now();
        only_hits(|| call_each(names));
        nanos_each(start, names.len())
    }
}
