//! The command line, with one file for each command.

mod completions;
mod set;

use clap::{CommandFactory, Parser, Subcommand};

use crate::{failure::Result, target::Target, terminal::Output};

/// Look inside a cache, mend it, back it up and fill it
#[derive(Parser)]
#[command(name = "cachekit", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    Set(set::Set),
    Completions(completions::Completions),
}

impl Cli {
    pub fn run(self) -> Result {
        let Self { command, target, output } = self;
        match command {
            Command::Set(command) => command.run(&target, output),
            Command::Completions(command) => command.run(Self::command(), output),
        }
    }
}
