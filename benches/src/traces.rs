//! Sequences of keys: made up here, or read from a folder.

use std::{
    collections::{HashSet, VecDeque},
    fs,
    path::Path,
    process::Command,
};

use crate::calls::shuffled;

const KEYS: usize = 20_000;
const ENTRIES: usize = KEYS / 10;
const CALLS: usize = 200_000;
const ZIPF_EXPONENT: f64 = 0.99;
/// Of each period's calls, the last ones are a scan.
const SCAN_PERIOD: usize = 10 * ENTRIES;
const SCAN_LENGTH: usize = 2 * ENTRIES;

pub struct Trace {
    pub name: String,
    /// The size of the cache that it is run on.
    pub entries: usize,
    pub keys: Vec<u64>,
}

pub fn synthetic() -> Vec<Trace> {
    [("Zipf", zipf()), ("scan", scans()), ("loop", looped()), ("read again soon", read_again())]
        .map(|(name, keys)| Trace { name: name.to_owned(), entries: ENTRIES, keys })
        .into()
}

/// Each `NAME.txt` or `NAME.txt.xz` has a key to a line. Its size is the second cell of the row `NAME`
/// of a table in the folder's README.md, or else a tenth of its distinct keys.
pub fn in_folder(folder: &Path) -> Vec<Trace> {
    let listed = fs::read_dir(folder).unwrap_or_else(|cause| panic!("{folder:?}: {cause}"));
    let mut paths: Vec<_> = listed.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    let sizes = fs::read_to_string(folder.join("README.md")).unwrap_or_default();
    let traces: Vec<_> = paths.iter().filter_map(|path| read(path, &sizes)).collect();
    assert!(!traces.is_empty(), "{folder:?} has no .txt or .txt.xz file");
    traces
}

fn read(path: &Path, sizes: &str) -> Option<Trace> {
    let file = path.file_name()?.to_str()?;
    let name = file.trim_end_matches(".xz").strip_suffix(".txt")?;
    let bytes = if file.ends_with(".xz") {
        let output = Command::new("xz").arg("-dc").arg(path).output().expect("xz is installed");
        assert!(output.status.success(), "xz cannot read {path:?}");
        output.stdout
    } else {
        fs::read(path).unwrap_or_else(|cause| panic!("{path:?}: {cause}"))
    };
    let parse =
        |key: &str| key.parse().unwrap_or_else(|_| panic!("{path:?}: {key:?} is no number"));
    let keys: Vec<u64> = String::from_utf8_lossy(&bytes).split_whitespace().map(parse).collect();
    let stated = sizes.lines().find_map(|line| {
        let mut cells = line.split('|').skip(1).map(str::trim);
        cells.next().filter(|&first| first == name)?;
        cells.next()?.replace(',', "").parse().ok()
    });
    let entries = stated.unwrap_or_else(|| keys.iter().collect::<HashSet<_>>().len().div_ceil(10));
    Some(Trace { name: format!("`{name}`"), entries, keys })
}

/// Popularity does not follow the order of the keys, so a scan meets popular keys evenly.
fn zipf() -> Vec<u64> {
    let by_rank = shuffled(KEYS, KEYS, 1);
    let mut total = 0.0;
    let add = |rank| {
        total += (rank as f64).powf(-ZIPF_EXPONENT);
        total
    };
    let sums: Vec<f64> = (1..=KEYS).map(add).collect();
    let mut random = fastrand::Rng::with_seed(2);
    let draw = |_| {
        let point = random.f64() * total;
        by_rank[sums.partition_point(|&sum| sum < point)]
    };
    (0..CALLS).map(draw).collect()
}

/// Each scan goes on where the last one stopped.
fn scans() -> Vec<u64> {
    let mut keys = zipf();
    let scanning = keys.chunks_mut(SCAN_PERIOD).flat_map(|it| &mut it[SCAN_PERIOD - SCAN_LENGTH..]);
    scanning.zip(looped()).for_each(|(key, next)| *key = next);
    keys
}

fn looped() -> Vec<u64> {
    (0..KEYS as u64).cycle().take(CALLS).collect()
}

/// New keys keep coming. Half of them are read once more, after up to half a cache's worth of others,
/// and then never.
fn read_again() -> Vec<u64> {
    let (mut random, mut keys) = (fastrand::Rng::with_seed(3), Vec::new());
    let mut due = VecDeque::from(vec![Vec::new(); ENTRIES / 2]);
    for key in 0..CALLS as u64 * 2 / 3 {
        keys.push(key);
        if random.bool() {
            due[random.usize(..ENTRIES / 2)].push(key);
        }
        keys.append(&mut due[0]);
        due.rotate_left(1);
    }
    keys
}
