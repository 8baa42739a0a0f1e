//! What a URL and the setters have said, before it is checked.

use std::{path::PathBuf, time::Duration};

#[derive(Clone, Default)]
pub(super) struct Options {
    pub(super) host: Option<String>,
    pub(super) port: Option<u16>,
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) database: Option<String>,
    pub(super) application_name: Option<String>,
    pub(super) ssl_mode: Option<SslMode>,
    pub(super) ca: Option<Authority>,
    pub(super) cert: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub(super) pool_size: Option<usize>,
    pub(super) schema: Option<String>,
    pub(super) table: Option<String>,
    pub(super) connect_timeout: Option<Duration>,
    pub(super) statement_timeout: Option<Duration>,
    pub(super) sweep_interval: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SslMode {
    Disable,
    Prefer,
    Require,
    Verify,
}

#[derive(Clone)]
pub(super) enum Authority {
    System,
    File(PathBuf),
    Pem(Vec<u8>),
}
