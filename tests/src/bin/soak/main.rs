//! Mixed load on two caches that share a Redis, while the network and the server misbehave at
//! random. `cargo xtask soak` runs it.

mod chaos;
mod load;
mod tally;

use std::{
    env,
    process::ExitCode,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use cachekit_testbed::{Proxy, Redis};
use fastrand::Rng;

use crate::{
    load::{Node, Truth},
    tally::Tally,
};

const USAGE: &str = "usage: soak [--seconds N] [--seed N]";
const NODES: usize = 2;
const THREADS: usize = 2;
const TASKS: usize = 8;
const REPORTS: u32 = 10;
/// How long callers may take to stop, and caches to recover, once the faults have ended.
const GRACE: Duration = Duration::from_secs(15);

fn main() -> ExitCode {
    let outcome = options(env::args().skip(1)).and_then(|(length, seed)| soak(length, seed));
    outcome.inspect_err(|problem| eprintln!("soak: {problem}")).map_or(1, |()| 0).into()
}

fn options(mut args: impl Iterator<Item = String>) -> Result<(Duration, u64), String> {
    let (mut seconds, mut seed) = (60, fastrand::u32(..));
    while let Some(option) = args.next() {
        let number = args.next().and_then(|number| number.parse().ok());
        match (option.as_str(), number) {
            ("--seconds", Some(number @ 1..)) => seconds = number,
            ("--seed", Some(number)) => seed = number,
            _ => return Err(USAGE.to_owned()),
        }
    }
    Ok((Duration::from_secs(seconds.into()), seed.into()))
}

fn soak(length: Duration, seed: u64) -> Result<(), String> {
    println!("soak: {length:?}, seed {seed}");
    let mut random = Rng::with_seed(seed);
    let redis = Redis::start();
    let proxies = [(); NODES].map(|()| Proxy::to(&redis));
    let (truth, tally) = (Arc::new(Truth::new()), Arc::new(Tally::default()));
    let nodes = proxies.each_ref().map(|proxy| Node::new(&proxy.url(), &truth, &tally));
    let runtime = tokio::runtime::Runtime::new().map_err(|cause| cause.to_string())?;

    let began = Instant::now();
    let end = began + length;
    let (mut threads, mut tasks) = (Vec::new(), Vec::new());
    for node in &nodes {
        for _ in 0..THREADS {
            let (node, random) = (node.clone(), random.fork());
            threads.push(thread::spawn(move || node.work_blocking(random, end)));
        }
        tasks.extend((0..TASKS).map(|_| runtime.spawn(node.clone().work(random.fork(), end))));
    }
    let faults = thread::scope(|scope| {
        let chaos = scope.spawn(|| chaos::run(&redis, &proxies, random, end));
        println!("{}", Tally::HEADING);
        for report in 1..=REPORTS {
            let due = began + length * report / REPORTS;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            println!("{}", tally.row(began.elapsed()));
        }
        chaos.join().map_err(|_| "the faults could not be made")
    })?;

    let stopped = || {
        threads.iter().all(|thread| thread.is_finished())
            && tasks.iter().all(|task| task.is_finished())
    };
    if !within_grace(stopped) {
        // Dropping it would wait for them.
        runtime.shutdown_background();
        return Err("a call hangs".to_owned());
    }
    let calm = Instant::now();
    if !within_grace(|| nodes.iter().all(|node| node.has_recovered())) {
        return Err("a cache did not recover".to_owned());
    }
    let recovery = calm.elapsed();
    // All invalidations have reached L2, so each cache must come to agree with the source.
    if !within_grace(|| nodes.iter().all(|node| node.outdated() == 0)) {
        tally.wrong(nodes.iter().map(|node| node.outdated()).sum(), "an invalidation was lost");
    }
    println!("{faults} faults injected; recovered in {recovery:.1?}; {tally}");

    let panicked = threads.into_iter().any(|thread| thread.join().is_err())
        || tasks.into_iter().any(|task| runtime.block_on(task).is_err());
    match tally.wrong_values() {
        0 if panicked => Err("a caller panicked".to_owned()),
        0 => Ok(()),
        wrong => Err(format!("{wrong} wrong values")),
    }
}

fn within_grace(mut is_done: impl FnMut() -> bool) -> bool {
    let give_up = Instant::now() + GRACE;
    while !is_done() {
        if Instant::now() > give_up {
            return false;
        }
        thread::sleep(Duration::from_millis(20));
    }
    true
}
