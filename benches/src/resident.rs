//! A process's resident memory, in bytes. Only Linux tells it.

use std::fs;

pub fn is_known() -> bool {
    status("self", "VmHWM").is_some()
}

pub fn now() -> usize {
    status("self", "VmRSS").expect("this is Linux")
}

pub fn peak() -> usize {
    status("self", "VmHWM").expect("this is Linux")
}

/// `None` once it has ended.
pub fn peak_of(process: u32) -> Option<usize> {
    status(&process.to_string(), "VmHWM")
}

fn status(process: &str, field: &str) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    Some(line.split_whitespace().nth(1)?.parse::<usize>().ok()? << 10)
}
