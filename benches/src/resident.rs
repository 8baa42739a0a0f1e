//! This process's resident memory, in bytes. Only Linux tells it.

use std::fs;

pub fn is_known() -> bool {
    status("VmHWM").is_some()
}

pub fn now() -> usize {
    status("VmRSS").expect("this is Linux")
}

pub fn peak() -> usize {
    status("VmHWM").expect("this is Linux")
}

fn status(field: &str) -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    Some(line.split_whitespace().nth(1)?.parse::<usize>().ok()? << 10)
}
