//! What one client may cost. docs/gateway.md states each of these.

use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

use super::refusal::{Cause, Refusal, Result};
use crate::arguments;

/// A request's line and headers.
pub const HEAD_BYTES: usize = 16 << 10;
/// In one batch, page or command.
pub const KEYS: usize = 10_000;
/// Of a value. It leaves room for the levels that a batch or an export puts around one.
pub const NESTING: usize = 100;
pub const REPLY_BYTES: usize = 64 << 20;

/// Before authentication: a RESP command, its arguments, and how long the connection may last.
pub const STRANGER_BYTES: usize = 4 << 10;
pub const STRANGER_ARGUMENTS: usize = 10;
pub const STRANGER_TIME: Duration = Duration::from_secs(10);

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// A request's body, or a RESP command
    #[arg(long, value_name = "SIZE", default_value = "8MiB")]
    max_body: ByteSize,
    /// A file that is imported, also once it is unpacked
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    pub max_import: ByteSize,
    /// Authenticated connections on each port. An eighth as many more may be waiting to authenticate
    #[arg(long, value_name = "COUNT", default_value = "2048", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_connections: u32,
    /// Close an authenticated connection that has been silent or stuck for this long
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = arguments::duration)]
    pub idle_timeout: Duration,
}

impl Limits {
    pub fn body_bytes(&self) -> usize {
        usize::try_from(self.max_body.0).unwrap_or(usize::MAX)
    }

    pub fn strangers(&self) -> usize {
        (self.max_connections as usize / 8).max(8)
    }
}

pub fn check_keys(count: usize) -> Result {
    if count > KEYS {
        return Err(
            Cause::TooLarge.because(format_args!("{count} keys are past the limit of {KEYS}"))
        );
    }
    Ok(())
}

pub fn check_reply(bytes: usize) -> Result {
    if bytes > REPLY_BYTES { Err(reply_too_large()) } else { Ok(()) }
}

pub fn too_deep() -> Refusal {
    Cause::TooLarge.because(format_args!("the value is nested past the limit of {NESTING} levels"))
}

pub fn reply_too_large() -> Refusal {
    Cause::TooLarge.because("the result would be past the limit of 64 MiB; ask for less")
}

/// Runs `work` on this many `bytes`. If that takes long, the thread's other clients move elsewhere.
pub fn apart<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    if bytes > 64 << 10 { tokio::task::block_in_place(work) } else { work() }
}
