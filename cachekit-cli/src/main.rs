//! The `cachekit` command. It uses the library's public API alone, and knows no stored format but
//! that of its own files.

// Until the commands that use them are in.
#![allow(dead_code, unused_imports)]

mod arguments;
mod commands;
mod failure;
mod target;
mod terminal;
mod whole_file;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match commands::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
