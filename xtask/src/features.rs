//! Checking that each feature builds alone, and that with none the build is lean.

use std::fs;

use crate::{graph::Graph, process};

/// Redis, other servers and stores, TLS and cryptography. A name covers those that continue it
/// after a dash. Blake2b, which makes the keys, is in every build.
const HEAVY: &[&str] = &[
    "aead",
    "aes",
    "aws-lc",
    "chacha20poly1305",
    "hkdf",
    "hmac",
    "lapin",
    "native-tls",
    "openssl",
    "postgres",
    "redb",
    "redis",
    "ring",
    "rusqlite",
    "rustls",
    "sha1",
    "sha1_smol",
    "sha2",
    "tokio-postgres",
    "tokio-rustls",
    "webpki",
    "zeroize",
];

/// The most crates in a build with default features off, cachekit's own included.
const MOST_CRATES: usize = 50;

pub fn check() -> Result<(), String> {
    let bare = Graph::of(process::cargo().args([
        "tree",
        "--locked",
        "-p",
        "cachekit",
        "--no-default-features",
    ]))?;
    let heavy: Vec<_> = bare.names().filter(|name| is_heavy(name)).collect();
    if !heavy.is_empty() {
        return Err(format!("with default features off, the build holds {}", heavy.join(", ")));
    }
    let crates = bare.names().count();
    if crates > MOST_CRATES {
        return Err(format!(
            "with default features off, the build has {crates} crates; the limit is {MOST_CRATES}"
        ));
    }

    let path = process::root().join("Cargo.toml");
    let manifest = fs::read_to_string(&path).map_err(process::about(&path))?;
    let features = features_in(&manifest);
    let (each, all) = (features.iter().copied(), features.join(","));
    for features in [""].into_iter().chain(each).chain([&*all]) {
        eprintln!("xtask: cachekit with the features [{features}]");
        // By itself: the other members of the workspace would lend it features.
        let mut clippy = process::cargo();
        clippy.args(["clippy", "--quiet", "--locked", "-p", "cachekit", "--no-default-features"]);
        process::run(clippy.args(["--features", features, "--", "-D", "warnings"]))?;
    }
    Ok(())
}

fn is_heavy(name: &str) -> bool {
    let mut endings = HEAVY.iter().filter_map(|start| name.strip_prefix(start));
    endings.any(|ending| ending.is_empty() || ending.starts_with('-'))
}

fn features_in(manifest: &str) -> Vec<&str> {
    let table = manifest.lines().skip_while(|line| *line != "[features]").skip(1);
    let entries =
        table.take_while(|line| !line.starts_with('[')).filter(|line| !line.starts_with('#'));
    entries.filter_map(|line| Some(line.split_once(" = ")?.0)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_facades_features_are_found() {
        let features = features_in(include_str!("../../Cargo.toml"));
        assert!(["default", "redis", "metrics"].iter().all(|name| features.contains(name)));
        assert!(!features.contains(&"cachekit-macros"), "{features:?}");
    }

    #[test]
    fn a_heavy_crate_is_known_by_whole_words() {
        assert!(["redis", "aes-gcm", "aws-lc-sys", "rustls-pki-types"].into_iter().all(is_heavy));
        assert!(!["cryptoxide", "ringbuf", "rustix", "tokio"].into_iter().any(is_heavy));
    }
}
