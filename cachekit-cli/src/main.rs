//! The `cachekit` command. It uses the library's public API alone, and knows no stored format but
//! that of its own files.

mod archive;
mod arguments;
mod commands;
mod failure;
mod functions;
mod gateway;
mod records;
mod target;
mod terminal;
mod text;
mod transfer;
mod walk;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match commands::Cli::try_parse().map(commands::Cli::run) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        Ok(Err(failure)) => failure.report(),
        Err(mistake) if mistake.use_stderr() => {
            failure::without_secrets(mistake.to_string(), true).lines().for_each(terminal::note);
            ExitCode::from(failure::Exit::Usage as u8)
        }
        Err(help) => help.exit(),
    }
}
