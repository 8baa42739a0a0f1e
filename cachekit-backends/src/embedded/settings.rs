//! The options that every format has.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub max_size: Option<u64>,
    pub sweep_interval: Duration,
    pub verify: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { max_size: None, sweep_interval: Duration::from_secs(5), verify: true }
    }
}
