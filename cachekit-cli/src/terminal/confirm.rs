//! Asking before anything is destroyed.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
};

use clap::Args;

use crate::failure::{Exit, Failure, Result};
use crate::text::escape;

/// The `--yes` of a command that destroys.
#[derive(Args, Clone, Copy, Debug)]
pub struct Consent {
    /// Do not ask for confirmation
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    pub fn is_given(self) -> bool {
        self.yes
    }

    /// `action` completes "This will …". With no terminal to ask on, the answer is no.
    pub fn ask(self, action: impl Display) -> Result {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            let message = format_args!("this would {action}. Give --yes to go ahead");
            return Err(Failure::new(Exit::Declined, message));
        }
        let (action, mut answer) = (action.to_string(), String::new());
        let asked = write!(io::stderr(), "This will {}. Go ahead? [y/N] ", escape(&action))
            .and_then(|()| io::stdin().read_line(&mut answer));
        match (asked, answer.trim().to_lowercase().as_str()) {
            (Ok(_), "y" | "yes") => Ok(()),
            _ => Err(Failure::new(Exit::Declined, "not confirmed, so nothing was changed")),
        }
    }
}
