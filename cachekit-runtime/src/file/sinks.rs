//! The tables in `sinks`.

use cachekit_backends::Error;

use super::node::{Node, Setter};
use crate::{
    CacheBuilder,
    events::{JsonLines, Kind, Route, Sink},
};

/// Each but `file` is also the name of a cargo feature.
const KINDS: [&str; 3] = ["file", "redis", "rabbitmq"];

const ROUTE: &[Setter<Route>] = &[
    ("namespaces", |route, it| match it.texts()? {
        names if names.is_empty() => Err(it.error("must name at least one")),
        names => Ok(names.into_iter().fold(route, Route::namespace)),
    }),
    ("kinds", |route, it| {
        let (kinds, items) = (Kind::ALL.map(|kind| (kind.name(), kind)), it.items()?);
        let chosen: Result<Vec<_>, _> = items.iter().map(|item| item.choice(&kinds)).collect();
        Ok(route.kinds(chosen?))
    }),
    ("payloads", |route, it| Ok(route.payloads(it.size()?))),
    ("queue_limit", |route, it| Ok(route.queue_limit(it.count()?))),
    ("queue_size", |route, it| Ok(route.queue_size(it.size()?))),
];

/// Adds the sink of one `[caches.NAME.sinks.NAME]`.
pub(super) fn add(
    cache: CacheBuilder,
    (name, table): &(&str, Node<'_>),
) -> Result<CacheBuilder, Error> {
    let named = table.require("sink")?;
    match named.choice(&KINDS.map(|it| (it, it)))? {
        "file" => {
            let keys: &[Setter<JsonLines>] = &[
                ("max_size", |file, it| Ok(file.max_size(it.size()?))),
                ("keep", |file, it| Ok(file.keep(it.count()?))),
            ];
            let file = JsonLines::new(table.require("path")?.path()?);
            let (file, route) = read(table, file, keys, &["path"], |it| it.check().map(drop))?;
            Ok(cache.sink(*name, file, route))
        }
        #[cfg(feature = "redis")]
        "redis" => {
            use super::stores::redis;
            use crate::events::RedisStream;

            let keys: &[Setter<RedisStream>] = &[
                ("stream", |stream, it| Ok(stream.stream(it.text()?))),
                ("max_len", |stream, it| Ok(stream.max_len(it.count()?))),
            ];
            let own = ["sink"].into_iter().chain(names(keys)).chain(names(ROUTE));
            let stream = RedisStream::new(redis::config(table, &own.collect::<Vec<_>>())?);
            let connection: Vec<_> = names(redis::KEYS).chain(redis::OTHERS).collect();
            let (stream, route) = read(table, stream, keys, &connection, Sink::open)?;
            Ok(cache.sink(*name, stream, route))
        }
        #[cfg(feature = "rabbitmq")]
        "rabbitmq" => {
            use crate::events::RabbitMq;

            let keys: &[Setter<RabbitMq>] = &[
                ("exchange", |broker, it| Ok(broker.exchange(it.text()?))),
                ("ca", |broker, it| Ok(broker.ca_file(it.path()?))),
            ];
            let broker = RabbitMq::new(table.require("url")?.text()?);
            let (broker, route) = read(table, broker, keys, &["url"], Sink::open)?;
            Ok(cache.sink(*name, broker, route))
        }
        feature => Err(super::stores::lacks(&named, feature)),
    }
}

fn names<'a, T>(setters: &[Setter<T>]) -> impl Iterator<Item = &'a str> {
    setters.iter().map(|(name, _)| *name)
}

/// Applies the sink's `keys` and the route's. The caller has read the `others`.
fn read<S: Sink>(
    table: &Node<'_>,
    sink: S,
    keys: &[Setter<S>],
    others: &[&str],
    check: fn(&mut S) -> Result<(), Error>,
) -> Result<(S, Route), Error> {
    let others = || ["sink"].iter().chain(others).copied();
    let mut sink = table.apply(sink, keys, &others().chain(names(ROUTE)).collect::<Vec<_>>())?;
    let route =
        table.apply(Route::all(), ROUTE, &others().chain(names(keys)).collect::<Vec<_>>())?;
    let route = check(&mut sink).and_then(|()| route.check());
    Ok((sink, route.map_err(|cause| table.blame(&cause))?))
}
