//! Counts the words in a folder's files, once.
//!
//! `cargo run --example quickstart [FOLDER]` needs no server. With `CACHEKIT_REDIS_URL` set, a
//! second run starts with a hit.

use std::{
    collections::HashMap,
    env, fs, io,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Instant,
};

use cachekit::cache;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

type Failure = Box<dyn std::error::Error + Send + Sync>;

static RUNS: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Serialize, Deserialize)]
struct WordCounts {
    files: usize,
    words: usize,
    commonest: Vec<(String, usize)>,
}

#[cache(ttl = "5m", namespace = "quickstart")]
async fn word_counts(folder: &Path) -> io::Result<WordCounts> {
    RUNS.fetch_add(1, SeqCst);
    let folder = folder.to_owned();
    tokio::task::spawn_blocking(move || count_words(folder)).await?
}

#[tokio::main]
async fn main() -> ExitCode {
    let sources = || Path::new(env!("CARGO_MANIFEST_DIR")).join("cachekit-runtime");
    let folder = env::args_os().nth(1).map_or_else(sources, PathBuf::from);
    tour(&folder).await.map_or_else(
        |failure| {
            eprintln!("error: {failure}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

async fn tour(folder: &Path) -> Result<(), Failure> {
    cachekit::check()?;
    let folder =
        fs::canonicalize(folder).map_err(|cause| format!("{}: {cause}", folder.display()))?;

    let counts = timed("first call", word_counts(&folder)).await?;
    timed("second call", word_counts(&folder)).await?;

    match word_counts_entry(&folder).invalidate().await {
        Ok(()) => println!("invalidated"),
        Err(cause) => println!("invalidated, but {cause}"),
    }

    let mut callers = JoinSet::new();
    let crowd = async {
        for _ in 0..100 {
            let folder = folder.clone();
            callers.spawn(async move { word_counts(&folder).await });
        }
        callers.join_all().await.into_iter().collect::<io::Result<Vec<_>>>()
    };
    timed("100 callers at once", crowd).await?;

    println!("\n{} words in {} files of {}", counts.words, counts.files, folder.display());
    println!("commonest:  {:?}", counts.commonest);
    println!("statistics: {}", word_counts_cache().stats());
    println!("cache:      {}", cachekit::default_cache().health());
    Ok(())
}

/// Prints how long `work` took, and how often the body ran for it.
async fn timed<T>(what: &str, work: impl Future<Output = T>) -> T {
    let (runs, start) = (RUNS.load(SeqCst), Instant::now());
    let result = work.await;
    let (took, runs) = (start.elapsed(), RUNS.load(SeqCst) - runs);
    println!(
        "{what:<20} {:<4} {took:>10.2?}   runs of the body: {runs}",
        if runs == 0 { "hit" } else { "miss" }
    );
    result
}

fn count_words(folder: PathBuf) -> io::Result<WordCounts> {
    let (mut folders, mut files, mut counts) = (vec![folder], 0, HashMap::<String, usize>::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let (kind, name) = (entry.file_type()?, entry.file_name());
            if name == "target" || name.as_encoded_bytes().starts_with(b".") {
                continue;
            } else if kind.is_dir() {
                folders.push(entry.path());
            } else if kind.is_file() {
                files += 1;
                let bytes = fs::read(entry.path())?;
                for word in String::from_utf8_lossy(&bytes).split(|c: char| !c.is_alphabetic()) {
                    *counts.entry(word.to_lowercase()).or_default() += 1;
                }
            }
        }
    }
    counts.remove("");
    let words = counts.values().sum();
    let mut commonest: Vec<_> = counts.into_iter().collect();
    commonest.sort_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
    commonest.truncate(5);
    Ok(WordCounts { files, words, commonest })
}
