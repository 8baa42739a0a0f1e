//! This program again, in another role.

use std::{env, process::Command};

pub const FLAG: &str = "--child";

pub fn command(role: &str, argument: &str) -> Command {
    let mut command = Command::new(env::current_exe().expect("the program has a path"));
    command.args([FLAG, role, argument]);
    command
}
