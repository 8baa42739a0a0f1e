//! Checking a configuration as a whole.

use super::options::{Credentials, Location, Options, Shape};
use crate::{
    Error,
    redis::{address::Address, net::Transport},
};

const MAX_CONNECTIONS: usize = 64;

/// A configuration that is known to be sound.
pub(in crate::redis) struct Settings {
    pub shape: Shape,
    pub transport: Transport,
    pub credentials: Credentials,
    pub sentinel_credentials: Credentials,
    pub database: u32,
    pub connections: usize,
}

impl Settings {
    pub(super) fn check(location: Location, options: Options) -> Result<Self, Error> {
        let database = options.database.unwrap_or(0);
        let connections = options.connections.unwrap_or(1);
        if !(1..=MAX_CONNECTIONS).contains(&connections) {
            let problem = format!("must be from 1 to {MAX_CONNECTIONS}");
            return Err(Error::config("redis connections", problem));
        }
        check_shape(&location.shape, &options)?;
        let transport = choose_transport(&location, &options)?;
        let Options { credentials, sentinel_credentials, .. } = options;
        let shape = location.shape;
        Ok(Self { shape, transport, credentials, sentinel_credentials, database, connections })
    }
}

fn check_shape(shape: &Shape, options: &Options) -> Result<(), Error> {
    let (setting, problem) = match shape {
        Shape::Sentinel { master_name, .. } if master_name.is_empty() => {
            ("redis master name", "is missing, as in redis+sentinel://host:26379/NAME")
        }
        Shape::Server(_) | Shape::Cluster(_) if options.sentinel_credentials.are_set() => {
            ("redis sentinel_username and sentinel_password", "apply only to Sentinel")
        }
        Shape::Cluster(_) if options.database.is_some_and(|database| database != 0) => {
            ("redis database", "a Cluster has only database 0")
        }
        Shape::Server(Address::Unix(_)) if cfg!(not(unix)) => {
            ("redis url", "this system has no Unix sockets")
        }
        _ => return Ok(()),
    };
    Err(Error::config(setting, problem))
}

fn choose_transport(location: &Location, options: &Options) -> Result<Transport, Error> {
    let addresses = location.shape.addresses();
    if location.scheme_asks_for_tls && options.tls == Some(false) {
        return Err(Error::config("redis tls", "is off, but the URL asks for TLS"));
    }
    if location.scheme_asks_for_tls || options.tls == Some(true) {
        if matches!(addresses, [Address::Unix(_)]) {
            return Err(Error::config("redis tls", "does not apply to a Unix socket"));
        }
        return encrypted(addresses, options);
    }

    let needing_tls = [
        ("redis require_tls", options.require_tls == Some(true)),
        ("redis ca", options.ca.is_some()),
        ("redis cert and key", options.cert.is_some() || options.key.is_some()),
    ];
    if let Some((setting, _)) = needing_tls.into_iter().find(|&(_, is_set)| is_set) {
        return Err(Error::config(setting, "TLS is off; use a rediss URL, or tls(true)"));
    }
    if let Some(remote) = addresses.iter().find(|address| !address.is_local()) {
        tracing::warn!(
            target: "cachekit",
            "Redis at {remote} is reached in plain text, which anyone on the path can read and \
             change; use a rediss URL for TLS"
        );
    }
    Ok(Transport::Plain)
}

#[cfg(feature = "tls")]
fn encrypted(addresses: &[Address], options: &Options) -> Result<Transport, Error> {
    use super::options::Pem;
    use crate::net::Tls;

    let read = |setting, pem: &Option<Pem>| match pem {
        None => Ok(None),
        Some(Pem::Text(text)) => Ok(Some(text.clone())),
        Some(Pem::File(path)) => std::fs::read(path).map(Some).map_err(|error| {
            Error::config(setting, format!("cannot read the file: {error}")).with_source(error)
        }),
    };
    let identity = match (read("redis cert", &options.cert)?, read("redis key", &options.key)?) {
        (Some(cert), Some(key)) => Some((cert, key)),
        (None, None) => None,
        _ => return Err(Error::config("redis cert and key", "give both, or neither")),
    };
    let can_verify =
        |at: &Address| matches!(at, Address::Tcp { host, .. } if Tls::can_verify(host));
    if !addresses.iter().all(can_verify) {
        return Err(Error::config("redis tls", "a host is not a name that a certificate can hold"));
    }
    Tls::verifying("redis", read("redis ca", &options.ca)?, identity).map(Transport::Tls)
}

#[cfg(not(feature = "tls"))]
fn encrypted(_: &[Address], _: &Options) -> Result<Transport, Error> {
    Err(Error::config("redis tls", "needs cachekit's `tls` feature, which this build lacks"))
}
