//! The clean build of a program with one memoized function, beside `cached`.

use std::{env, fs, path::Path, process::Command, time::Instant};

use crate::{
    report::{Table, count, ratio, time, verdict},
    rounds::nanos_each,
};

const OURS: &str = "#[cachekit::cache(ttl = 60)]";
const THEIRS: &str = "#[cached::macros::cached(ttl_secs = 60)]";

pub fn run() {
    let table = Table::new(
        "A clean build",
        [
            "Features",
            "Crates",
            "`cached`'s",
            "Time",
            "`cached`'s",
            "Ratio",
            "Target: ≤ 50 crates, ratio ≤ 2",
        ],
    );
    for (name, by_default, theirs) in [
        ("none", false, r#"cached = "4.1""#),
        (
            "the default ones, beside `redis_tokio`",
            true,
            r#"cached = { version = "4.1", features = ["redis_tokio"] }"#,
        ),
    ] {
        let (crates, nanos) = build(&our_dependency(by_default), OURS);
        let (their_crates, their_nanos) = build(theirs, THEIRS);
        let share = nanos / their_nanos;
        table.row([
            name,
            &count(crates),
            &count(their_crates),
            &time(nanos),
            &time(their_nanos),
            &ratio(share),
            if by_default { "" } else { verdict(crates <= 50 && share <= 2.0) },
        ]);
    }
}

pub fn our_dependency(default_features: bool) -> String {
    let path = crate::checkout().to_str().expect("the path is UTF-8");
    format!("cachekit = {{ path = {path:?}, default-features = {default_features} }}")
}

/// The number of crates, and the nanoseconds.
fn build(dependency: &str, attribute: &str) -> (usize, f64) {
    let folder = tempfile::tempdir().expect("a folder can be made");
    let main =
        format!("{attribute}\nfn double(n: u64) -> u64 {{ 2 * n }}\nfn main() {{ double(1); }}");
    write_program(folder.path(), dependency, &main);
    cargo(folder.path(), "fetch");
    let start = Instant::now();
    let (_, log) = cargo(folder.path(), "build");
    let nanos = nanos_each(start, 1);
    let compiled = log.lines().filter(|line| line.trim_start().starts_with("Compiling "));
    let crates = compiled.filter(|line| !line.contains(" program v")).count();
    assert!(crates > 0, "the build was not clean:\n{log}");
    (crates, nanos)
}

/// It starts from the benchmark's lock file, so that runs build the same versions.
pub fn write_program(folder: &Path, dependency: &str, main: &str) {
    let manifest = format!(
        "[workspace]\n[package]\nname = \"program\"\nedition = \"2024\"\n\
         [[bin]]\nname = \"program\"\npath = \"main.rs\"\n[dependencies]\n{dependency}\n"
    );
    let lock = include_str!("../Cargo.lock");
    for (file, text) in [("Cargo.toml", &*manifest), ("main.rs", main), ("Cargo.lock", lock)] {
        fs::write(folder.join(file), text).expect("the folder takes files");
    }
}

/// Returns its output and its log. Neither a shared target directory nor a compiler cache may help it.
pub fn cargo(folder: &Path, task: &str) -> (String, String) {
    let output = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .args([task, "--color=never"])
        .current_dir(folder)
        .env("CARGO_TARGET_DIR", folder.join("target"))
        .env("CARGO_BUILD_BUILD_DIR", folder.join("target"))
        .env("CARGO_TERM_QUIET", "false")
        .env("RUSTC_WRAPPER", "")
        .output()
        .expect("cargo starts");
    let log = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "`cargo {task}` failed:\n{log}");
    (String::from_utf8_lossy(&output.stdout).into_owned(), log)
}
