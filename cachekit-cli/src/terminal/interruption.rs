//! A last step before SIGINT or SIGTERM ends the process.

use std::{
    fmt::Display,
    io::{self, IsTerminal},
    sync::{Mutex, PoisonError},
};

use super::note;
use crate::failure::{Exit, Failure, Result};

static LAST_STEP: Mutex<Option<Box<dyn Fn() + Send>>> = Mutex::new(None);

/// It holds until the process ends, or another `step` takes its place. The signal still ends the process.
pub fn on_interruption(step: impl Fn() + Send + 'static) -> Result {
    let mut last_step = LAST_STEP.lock().unwrap_or_else(PoisonError::into_inner);
    if last_step.is_none() {
        listen().map_err(|cause| Failure::new(Exit::File, cause).at("cannot handle signals"))?;
    }
    *last_step = Some(Box::new(step));
    Ok(())
}

/// `state` is what an interruption from now on would leave behind.
pub fn say_if_interrupted(state: impl Display) -> Result {
    let message = format!("error: interrupted. {state}");
    on_interruption(move || {
        if io::stderr().is_terminal() {
            // The cursor is at the end of a progress bar.
            note("");
        }
        note(&message);
    })
}

/// SIGHUP is left alone, since `nohup` has asked for it to be ignored.
#[cfg(unix)]
fn listen() -> io::Result<()> {
    use signal_hook::{
        consts::{SIGINT, SIGTERM},
        iterator::Signals,
        low_level::emulate_default_handler,
    };

    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    std::thread::Builder::new().spawn(move || {
        for signal in &mut signals {
            // While this is held, the command cannot go on to a stage that the step does not fit.
            let last_step = LAST_STEP.lock().unwrap_or_else(PoisonError::into_inner);
            last_step.iter().for_each(|step| step());
            let _ends_the_process = emulate_default_handler(signal);
        }
    })?;
    Ok(())
}

#[cfg(not(unix))]
fn listen() -> io::Result<()> {
    Ok(())
}
