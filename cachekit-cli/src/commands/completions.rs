use clap::{Args, Command};
use clap_complete::Shell;

use crate::{failure::Result, terminal::Output};

/// Print a shell's completion script
#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut cli: Command, output: Output) -> Result {
        // `generate` panics if its writer fails, as a closed pipe does.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "cachekit", &mut script);
        output.verbatim(&script)
    }
}
