//! Where RabbitMQ's start script is. xtask includes this file too.

use std::{env, path::PathBuf};

/// Linux packages put a wrapper on the `PATH` that insists on the system's own user and folders.
const BEHIND_WRAPPERS: [&str; 2] = ["/usr/lib/rabbitmq/bin", "/usr/lib64/rabbitmq/bin"];
const HOMEBREW: [&str; 2] = ["/opt/homebrew/sbin", "/usr/local/sbin"];

pub fn program() -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = BEHIND_WRAPPERS.map(PathBuf::from).into_iter().chain(env::split_paths(&path));
    let folders = folders.chain(HOMEBREW.map(PathBuf::from));
    folders.map(|folder| folder.join("rabbitmq-server")).find(|program| program.is_file())
}
