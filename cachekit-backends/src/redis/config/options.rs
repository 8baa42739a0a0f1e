//! What a URL and the setters have said, before it is checked.

use std::{fmt, path::PathBuf, slice};

use redis::RedisConnectionInfo;

use crate::redis::address::Address;

/// What the constructors fix, and no setter changes.
#[derive(Clone, Debug)]
pub(super) struct Location {
    pub(super) shape: Shape,
    pub(super) scheme_asks_for_tls: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Options {
    pub(super) credentials: Credentials,
    pub(super) sentinel_credentials: Credentials,
    pub(super) database: Option<u32>,
    pub(super) connections: Option<usize>,
    pub(super) tls: Option<bool>,
    pub(super) require_tls: Option<bool>,
    pub(super) ca: Option<Pem>,
    pub(super) cert: Option<Pem>,
    pub(super) key: Option<Pem>,
}

#[derive(Clone)]
#[cfg_attr(not(feature = "tls"), expect(dead_code, reason = "only TLS reads certificates"))]
pub(super) enum Pem {
    Text(Vec<u8>),
    File(PathBuf),
}

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<PEM>")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::redis) enum Shape {
    Server(Address),
    Cluster(Vec<Address>),
    Sentinel { master_name: String, sentinels: Vec<Address> },
}

impl Shape {
    pub fn addresses(&self) -> &[Address] {
        match self {
            Self::Server(address) => slice::from_ref(address),
            Self::Cluster(addresses) | Self::Sentinel { sentinels: addresses, .. } => addresses,
        }
    }
}

#[derive(Clone, Default, PartialEq)]
pub(in crate::redis) struct Credentials {
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
}

impl Credentials {
    pub(super) fn are_set(&self) -> bool {
        self.username.is_some() || self.password.is_some()
    }

    /// What to say on a new connection.
    pub fn greeting(&self, database: u32) -> RedisConnectionInfo {
        let mut greeting =
            RedisConnectionInfo::default().set_skip_set_lib_name().set_db(database.into());
        if let Some(username) = &self.username {
            greeting = greeting.set_username(username);
        }
        if self.are_set() {
            // A user with no password still has to log in, or it would act as `default`.
            greeting = greeting.set_password(self.password.as_deref().unwrap_or_default());
        }
        greeting
    }
}

/// Hides the user name too: `redis://secret@host` puts a password there.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.are_set() { "<hidden>" } else { "None" })
    }
}
