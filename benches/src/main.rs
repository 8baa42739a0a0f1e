//! Measures cachekit against its targets, and prints the figures as Markdown.

mod allocations;
mod batch;
mod caches;
mod child;
mod hits;
mod invalidation;
mod memory;
mod outage;
mod redis;
mod report;
mod rounds;
mod statistics;
mod stores;

use std::{env, process::ExitCode};

const GROUPS: [(&str, fn()); 8] = [
    ("hits", hits::run),
    ("statistics", statistics::run),
    ("memory", memory::run),
    ("redis", redis::run),
    ("batch", batch::run),
    ("outage", outage::run),
    ("stores", stores::run),
    ("scale", stores::run_at_scale),
];

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        [child::FLAG, memory::ROLE, case] => memory::fill(case),
        [child::FLAG, invalidation::ROLE, url] => invalidation::watch(url),
        _ => return run_groups(&args),
    }
    ExitCode::SUCCESS
}

/// A missed target is a figure, not a failure: timings depend on the machine.
fn run_groups(wanted: &[&str]) -> ExitCode {
    let names = GROUPS.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(name)) {
        eprintln!("there is no group `{unknown}`");
        eprintln!("usage: cargo xtask bench [{}]...", names.join(" | "));
        return ExitCode::FAILURE;
    }
    for (name, run) in GROUPS {
        if wanted.is_empty() || wanted.contains(&name) {
            run();
        }
    }
    ExitCode::SUCCESS
}
