//! What a program says about its Redis.

mod options;
mod settings;
mod url;

use std::{fmt, path::PathBuf};

use self::options::{Location, Options, Pem};
pub(super) use self::{options::Shape, settings::Settings};
use super::address::{Address, REDIS_PORT, SENTINEL_PORT};
use crate::Error;

/// Where Redis is and how to reach it: a URL, refined by setters.
///
/// Needs the `redis` feature.
///
/// | Deployment | URL |
/// |---|---|
/// | one server | `redis://[user:password@]host[:port][/db]` |
/// | a Unix socket | `unix://[user:password@]/path` or `redis+unix://…` |
/// | Cluster | `redis+cluster://[user:password@]host:port,host:port` |
/// | Sentinel | `redis+sentinel://[user:password@]host:port,host:port/master[/db]` |
///
/// `rediss` in place of `redis` turns TLS on, and `valkey` and `valkeys` mean the same. The query
/// takes `db`, `username`, `password`, `sentinel_username`, `sentinel_password`, `connections`,
/// `require_tls`, and the paths `ca`, `cert` and `key`. A setter overrides the URL.
///
/// Nothing here fails: [`RedisBackend::new`](crate::RedisBackend::new) reports any mistake,
/// including a setting that cannot take effect. `Debug` shows no password.
///
/// ```
/// # mod cachekit { pub use cachekit_backends::{self as backend, Error}; }
/// use cachekit::backend::{RedisBackend, RedisConfig};
///
/// let config = RedisConfig::new("redis://localhost/2").username("app").password("secret");
/// let backend = RedisBackend::new(config.connections(2))?;
/// # Ok::<(), cachekit_backends::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisConfig {
    location: Result<Location, Error>,
    options: Options,
}

impl RedisConfig {
    pub(super) fn check(self) -> Result<Settings, Error> {
        Settings::check(self.location?, self.options)
    }

    /// The deployment that `url` names.
    pub fn new(url: impl Into<String>) -> Self {
        let mut options = Options::default();
        let location = url::parse(&url.into(), &mut options);
        Self { location, options }
    }

    /// A Cluster, found through some of its nodes, each given as `host:port`.
    pub fn cluster(nodes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let seeds = Address::parse_all(nodes, REDIS_PORT);
        Self::of_shape("redis cluster nodes", seeds.map(Shape::Cluster))
    }

    /// The primary that the `sentinels`, each given as `host:port`, know as `master_name`.
    pub fn sentinel(
        master_name: impl Into<String>,
        sentinels: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let master_name = master_name.into();
        let shape = Address::parse_all(sentinels, SENTINEL_PORT)
            .map(|sentinels| Shape::Sentinel { master_name, sentinels });
        Self::of_shape("redis sentinels", shape)
    }

    fn of_shape(setting: &str, shape: Result<Shape, &str>) -> Self {
        let location = shape
            .map(|shape| Location { shape, scheme_asks_for_tls: false })
            .map_err(|problem| Error::config(setting, problem));
        Self { location, options: Options::default() }
    }

    /// The ACL user. Without one, Redis uses its `default` user.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.options.credentials.username = Some(username.into());
        self
    }

    /// The password, as it is: not percent-encoded.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.options.credentials.password = Some(password.into());
        self
    }

    /// The database number; 0 by default, and the only one that a Cluster has.
    pub fn database(mut self, database: u32) -> Self {
        self.options.database = Some(database);
        self
    }

    /// The ACL user for the sentinels, which do not share the primary's.
    pub fn sentinel_username(mut self, username: impl Into<String>) -> Self {
        self.options.sentinel_credentials.username = Some(username.into());
        self
    }

    /// The password for the sentinels, which do not share the primary's.
    pub fn sentinel_password(mut self, password: impl Into<String>) -> Self {
        self.options.sentinel_credentials.password = Some(password.into());
        self
    }

    /// Whether to use TLS, for sentinels too. It cannot turn off the TLS of a `rediss` URL.
    pub fn tls(mut self, tls: bool) -> Self {
        self.options.tls = Some(tls);
        self
    }

    /// Makes it an error if TLS is not on, so that a wrong URL cannot send plain text.
    pub fn require_tls(mut self, require_tls: bool) -> Self {
        self.options.require_tls = Some(require_tls);
        self
    }

    /// Trusts the certificate authorities in this PEM text, in place of the system's.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.options.ca = Some(Pem::Text(pem.into()));
        self
    }

    /// As [`ca_pem`](Self::ca_pem), from a file that is read once, when the backend is made.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.options.ca = Some(Pem::File(path.into()));
        self
    }

    /// The certificate chain and private key that this client shows, as PEM text.
    pub fn client_cert_pem(mut self, cert: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        self.options.cert = Some(Pem::Text(cert.into()));
        self.options.key = Some(Pem::Text(key.into()));
        self
    }

    /// As [`client_cert_pem`](Self::client_cert_pem), from files that are read once, when the
    /// backend is made.
    pub fn client_cert_files(mut self, cert: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        self.options.cert = Some(Pem::File(cert.into()));
        self.options.key = Some(Pem::File(key.into()));
        self
    }

    /// How many connections carry commands to each server: 1 by default, and 64 at most. Each
    /// carries any number at once, and a key always uses the same one.
    pub fn connections(mut self, connections: usize) -> Self {
        self.options.connections = Some(connections);
        self
    }
}

impl fmt::Debug for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut config = f.debug_struct("RedisConfig");
        match &self.location {
            Ok(location) => config.field("location", location).field("options", &self.options),
            // What was read of a bad URL may be pieces of its password.
            Err(error) => config.field("invalid", &error.to_string()),
        };
        config.finish()
    }
}

crate::net::from_url!(RedisConfig);
