//! Finding and running other programs.

use std::{
    env, io,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

/// The root of the workspace.
pub fn root() -> PathBuf {
    let mut folder = PathBuf::from(env!("CARGO_MANIFEST_DIR"));
    folder.pop();
    folder
}

/// The folder that cargo builds in, which is where it built this program.
pub fn target() -> Result<PathBuf, String> {
    let program =
        env::current_exe().map_err(|error| format!("cannot find xtask itself: {error}"))?;
    let folder = program.ancestors().nth(2).ok_or("xtask has to be started by `cargo xtask`")?;
    Ok(folder.into())
}

/// The cargo that started this task, in the root of the workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` set these for xtask. Build scripts that watch them would run again.
    remove_variables(&mut cargo, &["CARGO_PKG_", "CARGO_MANIFEST_"]);
    cargo.current_dir(root());
    cargo
}

/// Keeps the default cache of `command` off the developer's own Redis.
pub fn without_cache_settings(command: &mut Command) -> &mut Command {
    let settings = [
        "REDIS_URL",
        "CACHEKIT_REDIS_URL",
        "CACHEKIT_DISABLE",
        "CACHEKIT_MASTER_KEY",
        "CACHEKIT_PREVIOUS_MASTER_KEYS",
    ];
    remove_variables(command, &settings);
    command
}

fn remove_variables(command: &mut Command, starts: &[&str]) {
    for (name, _) in env::vars_os() {
        if starts.iter().any(|start| name.as_encoded_bytes().starts_with(start.as_bytes())) {
            command.env_remove(name);
        }
    }
}

/// Makes an error name the `path` that it is about.
pub fn about(path: &Path) -> impl FnOnce(io::Error) -> String {
    move |error| format!("{}: {error}", path.display())
}

/// Runs `command` on this terminal. Anything but success is an error.
pub fn run(command: &mut Command) -> Result<(), String> {
    let program = command.get_program().display().to_string();
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("{program} failed ({status})")),
        Err(error) => Err(format!("cannot run {program}: {error}")),
    }
}

/// As [`run`], but gives what it printed.
pub fn output(command: &mut Command) -> Result<String, String> {
    let program = command.get_program().display().to_string();
    match command.stderr(Stdio::inherit()).output() {
        Ok(output) if output.status.success() => {
            Ok(String::from_utf8_lossy(&output.stdout).into_owned())
        }
        Ok(output) => Err(format!("{program} failed ({})", output.status)),
        Err(error) => Err(format!("cannot run {program}: {error}")),
    }
}

pub fn is_on_path(program: &str) -> bool {
    let file = format!("{program}{}", env::consts::EXE_SUFFIX);
    env::var_os("PATH")
        .is_some_and(|path| env::split_paths(&path).any(|dir| dir.join(&file).is_file()))
}

pub fn is_root() -> bool {
    Command::new("id").arg("-u").output().is_ok_and(|id| id.stdout.trim_ascii() == b"0")
}
