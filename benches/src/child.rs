//! This program again, in another role.

use std::{
    env,
    process::{Child, Command, Stdio},
};

pub const FLAG: &str = "--child";

pub fn command(role: &str, argument: &str) -> Command {
    let mut command = Command::new(env::current_exe().expect("the program has a path"));
    command.args([FLAG, role, argument]).env("CACHEKIT_REDIS_URL", "off");
    command
}

/// Starts a child that reads its case with [`numbers`], and prints a line of numbers.
pub fn ask<const N: usize>(role: &str, case: [usize; N]) -> Child {
    let case = case.map(|number| number.to_string()).join(" ");
    command(role, &case).stdout(Stdio::piped()).spawn().expect("a child starts")
}

pub fn answer<const N: usize>(child: Child) -> [usize; N] {
    let output = child.wait_with_output().expect("a child ends");
    assert!(output.status.success(), "a child failed");
    numbers(&String::from_utf8_lossy(&output.stdout))
}

pub fn numbers<const N: usize>(line: &str) -> [usize; N] {
    let mut numbers = line.split_whitespace().map(str::parse);
    std::array::from_fn(|_| numbers.next().and_then(Result::ok).expect("a line of numbers"))
}
