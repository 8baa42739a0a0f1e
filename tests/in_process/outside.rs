//! A crate outside the checkout, whose only dependency is this one: renamed, and by git URL.

use std::{fs, path::Path, process::Command};

const PROGRAM: &str = r#"
#![forbid(unsafe_code)]
#![deny(warnings)]

#[memo::cache(crate = memo, ttl = "1m", tags("n:{key}"))]
fn fib(key: u64) -> u64 {
    if key < 2 { key } else { fib(key - 1) + fib(key - 2) }
}

fn main() -> Result<(), memo::Error> {
    memo::check()?;
    println!("{} in {} runs", fib(90), fib_cache().stats().misses);
    Ok(())
}
"#;

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs git, and builds the library again: run `cargo xtask test`"]
fn builds_and_memoizes() {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let (repository, program) = (folder.path().join("cachekit"), folder.path().join("program"));

    // A repository of the files as they are now, committed or not.
    run(Command::new("git").args(["init", "--quiet"]).arg(&repository));
    for arguments in [
        &["add", "--all"][..],
        &["commit", "--quiet", "--no-gpg-sign", "--no-verify", "--message=Snapshot"],
    ] {
        let mut git = Command::new("git");
        git.env("GIT_DIR", repository.join(".git"))
            .env("GIT_WORK_TREE", checkout)
            .current_dir(checkout);
        run(git
            .args(["-c", "user.name=test", "-c", "user.email=test@example.invalid"])
            .args(arguments));
    }

    fs::create_dir_all(program.join("src")).unwrap();
    fs::write(program.join("src/main.rs"), PROGRAM).unwrap();
    let manifest = format!(
        "[package]\nname = \"program\"\nedition = \"2021\"\n\n[profile.dev]\ndebug = false\n\n[dependencies]\n\
         memo = {{ package = \"cachekit\", git = \"file://{}\" }}\n",
        repository.display()
    );
    fs::write(program.join("Cargo.toml"), manifest).unwrap();
    // The versions that were tested, so that a new release of a dependency cannot fail this.
    fs::copy(checkout.join("Cargo.lock"), program.join("Cargo.lock")).unwrap();

    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["run", "--quiet"])
        .current_dir(&program)
        .env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("outside"));
    cargo.env_remove("CACHEKIT_REDIS_URL").env_remove("REDIS_URL").env_remove("CACHEKIT_DISABLE");
    assert_eq!(run(&mut cargo), "2880067194370816120 in 91 runs\n");
}
