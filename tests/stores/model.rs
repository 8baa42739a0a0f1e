//! Seeded operations against a plain map, over the matrix of tiers, policies and write strategies.

use std::{collections::BTreeMap, time::Duration};

use cachekit::{
    BlockingNamespace, Cache, CacheBuilder, Error, Eviction, Ttl, Writes,
    backend::{MemoryBackend, Token},
};
use cachekit_testbed::{Postgres, Redis};
use cachekit_tests::stores::{Role, add, patient};
use fastrand::Rng;

use crate::support::Files;

const STEPS: usize = 120;
const HOUR: Duration = Duration::from_secs(3600);
const KEYS: [&str; 12] =
    ["a", "b", "c", "d", "ab", "", "it's \"q\"", "%", "a%", "*", "nul\0", "键🔑"];

type Layer<'a> = &'a dyn Fn(CacheBuilder) -> CacheBuilder;

/// Each value, and whether it expires.
type Map = BTreeMap<&'static str, (u32, bool)>;

fn run_matrix(tiers: &[(&str, Layer<'_>)], sources: &[(&str, Layer<'_>)]) {
    let strategies = [
        Writes::through(),
        Writes::back().queue_limit(4).batch_size(2),
        Writes::behind().interval("2ms").batch_size(3),
    ];
    let sourced = sources
        .iter()
        .flat_map(|source| strategies.iter().map(move |writes| Some((source, writes))));
    let mut seed = 0;
    for source in sourced.chain([None]) {
        for (tier, add_tiers) in tiers {
            for eviction in [Eviction::TinyLfu, Eviction::Lru, Eviction::Fifo] {
                seed += 1;
                let mut builder = add_tiers(
                    patient()
                        .key_prefix(format!("{}:", Token::random()))
                        .eviction(eviction)
                        .ttl(HOUR),
                );
                if let Some(((_, add_source), writes)) = source {
                    builder = add_source(builder).writes(writes.clone());
                }
                // With something below it, L1 can evict all the time and lose nothing.
                if source.is_some() || *tier != "none" {
                    builder = builder.max_entries(3);
                }
                println!(
                    "seed {seed}: tiers {tier}, {eviction:?}, source {:?}",
                    source.map(|((name, _), writes)| (name, writes))
                );
                run(&builder.build().unwrap(), source.is_some(), &mut Rng::with_seed(seed));
            }
        }
    }
}

fn run(cache: &Cache, has_source: bool, rng: &mut Rng) {
    let mut spaces = ["x", "x:y"].map(|name| (cache.blocking().namespace(name), Map::new()));
    for _ in 0..STEPS {
        let (namespace, map) = &mut spaces[usize::from(rng.u8(..5) == 0)];
        step(namespace, map, has_source, rng);
    }
    cache.blocking().shutdown().unwrap();
    if has_source {
        cache.blocking().clear().unwrap();
    }
    for (namespace, map) in &spaces {
        assert_eq!(namespace.get_many(KEYS).unwrap(), KEYS.map(|key| value(map, key)));
    }
}

fn value(map: &Map, key: &str) -> Option<u32> {
    map.get(key).map(|&(value, _)| value)
}

fn step(namespace: &BlockingNamespace, map: &mut Map, has_source: bool, rng: &mut Rng) {
    let (key, new) = (rng.choice(KEYS).unwrap(), rng.u32(..1000));
    let several: Vec<_> = (0..rng.usize(..5)).map(|_| rng.choice(KEYS).unwrap()).collect();
    // What each TTL does: `None` removes the key, and otherwise says whether it will expire.
    let ttls = [
        (Ttl::Default, Some(!has_source)),
        (Ttl::Never, Some(false)),
        (Ttl::For(HOUR), Some(true)),
        (Ttl::For(Duration::ZERO), None),
    ];
    let (ttl, effect) = rng.choice(ttls).unwrap();
    let put = |map: &mut Map, key, value| match effect {
        Some(expires) => map.insert(key, (value, expires)),
        None => map.remove(key),
    };
    match rng.u8(..40) {
        0..8 => assert_eq!(namespace.get(key).unwrap(), value(map, key), "get {key:?}"),
        8..15 => {
            namespace.with_ttl(ttl).set(key, &new).unwrap();
            put(map, key, new);
        }
        15..18 => {
            namespace.delete(key).unwrap();
            map.remove(key);
        }
        18..21 => {
            let (total, _) = map.entry(key).or_insert((0, !has_source));
            *total += new;
            assert_eq!(
                namespace.update(key, |old: Option<u32>| old.unwrap_or(0) + new).unwrap(),
                *total,
                "update {key:?}"
            );
        }
        21..24 => {
            let (expected, _) = *map.entry(key).or_insert((new, !has_source));
            assert_eq!(
                namespace.get_or_compute(key, || Ok::<_, Error>(new)).unwrap(),
                expected,
                "compute {key:?}"
            );
        }
        24..26 => {
            assert_eq!(
                namespace.expire(key, ttl).unwrap(),
                map.contains_key(key),
                "expire {key:?}"
            );
            value(map, key).map(|old| put(map, key, old));
        }
        26..29 => {
            let expires = namespace.ttl(key).unwrap().map(|left| left != Ttl::Never);
            assert_eq!(
                (expires, namespace.exists(key).unwrap()),
                (map.get(key).map(|it| it.1), map.contains_key(key)),
                "ttl {key:?}"
            );
        }
        29..31 => assert_eq!(
            namespace.get_many(&several).unwrap(),
            several.iter().map(|key| value(map, key)).collect::<Vec<_>>()
        ),
        31..34 => {
            namespace.with_ttl(ttl).set_many(several.iter().zip(new..)).unwrap();
            several.iter().zip(new..).for_each(|(key, value)| _ = put(map, key, value));
        }
        34 => {
            namespace.delete_many(&several).unwrap();
            map.retain(|key, _| !several.contains(key));
        }
        35 | 36 => {
            namespace.evict(key).unwrap();
            map.retain(|other, _| has_source || *other != key);
        }
        37 => {
            namespace.clear().unwrap();
            map.clear();
        }
        _ => assert_eq!(
            scan(namespace, key),
            map.keys().copied().filter(|other| other.starts_with(key)).collect::<Vec<_>>()
        ),
    }
}

fn scan(namespace: &BlockingNamespace, prefix: &str) -> Vec<String> {
    let mut page = namespace.keys(prefix, None, 5).unwrap();
    while let Some(cursor) = page.next.take() {
        let next = namespace.keys(prefix, Some(&cursor), 500).unwrap();
        (page.keys, page.next) = ([page.keys, next.keys].concat(), next.next);
    }
    page.keys.sort();
    page.keys.dedup();
    page.keys
}

#[test]
fn embedded_tiers_and_stores_behave_like_a_map() {
    let files = Files::new();
    let file = |role, kind| {
        let files = &files;
        move |builder| add(builder, role, &files.address(kind))
    };
    let memory = |builder: CacheBuilder| builder.backend(MemoryBackend::new());
    let (sqlite, redb) = (file(Role::Tier, "sqlite"), file(Role::Tier, "redb"));
    let three = |builder| redb(sqlite(memory(builder)));
    run_matrix(
        &[
            ("none", &|builder| builder),
            ("sqlite", &sqlite),
            ("redb", &redb),
            ("memory, sqlite, redb", &three),
        ],
        &[("sqlite", &file(Role::Source, "sqlite")), ("redb", &file(Role::Source, "redb"))],
    );
}

#[test]
#[ignore = "needs redis-server and PostgreSQL: run `cargo xtask test`"]
fn servers_behave_like_a_map() {
    let (redis, postgres) = (Redis::start(), Postgres::start());
    let with_redis = |builder: CacheBuilder| builder.redis(redis.url());
    let with_postgres = |builder| add(builder, Role::Tier, &postgres.url());
    run_matrix(
        &[
            ("none", &|builder| builder),
            ("redis", &with_redis),
            ("postgres", &with_postgres),
            ("redis, postgres", &|it| with_postgres(with_redis(it))),
        ],
        &[("postgres", &|builder| add(builder, Role::Source, &postgres.url()))],
    );
}
