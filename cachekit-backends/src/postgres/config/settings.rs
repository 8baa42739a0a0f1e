//! Checking a configuration as a whole.

use std::{fmt, fs, net::IpAddr, path::Path, time::Duration};

use tokio_postgres::config::SslMode as Negotiation;

use super::options::{Authority, Options, SslMode};
use crate::{Error, net::Tls, postgres::schema::Table};

const MAX_POOL_SIZE: usize = 1024;

/// Half of the shortest is still a lock timeout, where zero would mean none.
const SHORTEST_TIME: Duration = Duration::from_millis(2);
const LONGEST_TIME: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug)]
pub(in crate::postgres) enum Address {
    Tcp { host: String, port: u16 },
    Unix(String),
}

impl Address {
    /// Whether traffic to it stays on this machine.
    pub fn is_local(&self) -> bool {
        let Self::Tcp { host, .. } = self else { return true };
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => f.write_str(path),
        }
    }
}

/// A configuration that is known to be sound.
pub(in crate::postgres) struct Settings {
    pub address: Address,
    pub login: tokio_postgres::Config,
    pub tls: Option<Tls>,
    pub table: Table,
    pub pool_size: usize,
    pub connect_timeout: Duration,
    pub statement_timeout: Duration,
    pub sweep_interval: Duration,
}

impl Settings {
    pub(super) fn check(options: Options) -> Result<Self, Error> {
        let pool_size = options.pool_size.unwrap_or(8);
        if !(1..=MAX_POOL_SIZE).contains(&pool_size) {
            let problem = format!("must be from 1 to {MAX_POOL_SIZE}");
            return Err(Error::config("postgres pool_size", problem));
        }
        let address = address(&options)?;
        let (negotiation, tls) = encryption(&address, &options)?;
        let mut login = login(&options)?;
        login.ssl_mode(negotiation);
        let schema = options.schema.as_deref().unwrap_or("public");
        Ok(Self {
            address,
            login,
            tls,
            table: Table::new(schema, options.table.as_deref().unwrap_or("cachekit"))?,
            pool_size,
            connect_timeout: time("postgres connect_timeout", options.connect_timeout, 5)?,
            statement_timeout: time("postgres statement_timeout", options.statement_timeout, 10)?,
            sweep_interval: time("postgres sweep_interval", options.sweep_interval, 60)?,
        })
    }
}

fn time(setting: &str, given: Option<Duration>, default_seconds: u64) -> Result<Duration, Error> {
    Some(given.unwrap_or(Duration::from_secs(default_seconds)))
        .filter(|time| (SHORTEST_TIME..=LONGEST_TIME).contains(time))
        .ok_or_else(|| Error::config(setting, "must be from 2 ms to one day"))
}

fn address(options: &Options) -> Result<Address, Error> {
    let port = options.port.unwrap_or(5432);
    let problem = match options.host.as_deref() {
        _ if port == 0 => return Err(Error::config("postgres port", "must not be 0")),
        None => "is missing",
        Some(dir) if dir.starts_with('/') && cfg!(unix) => {
            return Ok(Address::Unix(format!("{dir}/.s.PGSQL.{port}")));
        }
        Some(host) if Tls::can_verify(host) => return Ok(Address::Tcp { host: host.into(), port }),
        Some(_) => "is not a host name, an IP address or the folder of a Unix socket",
    };
    Err(Error::config("postgres host", problem))
}

fn login(options: &Options) -> Result<tokio_postgres::Config, Error> {
    let Options { user, password, database, application_name, .. } = options;
    if [user, password, database, application_name]
        .into_iter()
        .flatten()
        .any(|it| it.contains('\0'))
    {
        let setting = "postgres user, password, dbname and application_name";
        return Err(Error::config(setting, "must not hold a NUL"));
    }
    let mut login = tokio_postgres::Config::new();
    login.application_name(application_name.as_deref().unwrap_or("cachekit"));
    if let Some(user) = user {
        login.user(user);
    }
    if let Some(password) = password {
        login.password(password);
    }
    if let Some(database) = database {
        login.dbname(database);
    }
    Ok(login)
}

fn encryption(address: &Address, options: &Options) -> Result<(Negotiation, Option<Tls>), Error> {
    let mode = options.ssl_mode.unwrap_or(SslMode::Prefer);
    let has_files = options.ca.is_some() || options.cert.is_some() || options.key.is_some();
    let is_required = has_files || matches!(mode, SslMode::Require | SslMode::Verify);
    match (address, mode) {
        (Address::Unix(_), _) if is_required => {
            return Err(Error::config("postgres sslmode", "TLS does not apply to a Unix socket"));
        }
        (_, SslMode::Disable) if is_required => {
            return Err(Error::config("postgres sslmode", "is disable, but a certificate is set"));
        }
        (Address::Unix(_), _) | (_, SslMode::Disable) => return Ok((Negotiation::Disable, None)),
        (Address::Tcp { .. }, _) => {}
    }
    let identity = match (&options.cert, &options.key) {
        (Some(cert), Some(key)) => Some((read("sslcert", cert)?, read("sslkey", key)?)),
        (None, None) => None,
        _ => return Err(Error::config("postgres sslcert and sslkey", "give both, or neither")),
    };
    let ca = match &options.ca {
        Some(Authority::File(path)) => Some(read("sslrootcert", path)?),
        Some(Authority::Pem(text)) => Some(text.clone()),
        Some(Authority::System) | None => None,
    };
    let tls = if mode == SslMode::Verify || options.ca.is_some() {
        Tls::verifying("postgres", ca, identity)?
    } else {
        if !address.is_local() && options.ssl_mode.is_none() {
            tracing::warn!(
                target: "cachekit",
                "PostgreSQL at {address} is not verified, so anyone on the path can pose as it; \
                 use sslmode=verify-full"
            );
        }
        Tls::unverified("postgres", identity)?
    };
    Ok((if is_required { Negotiation::Require } else { Negotiation::Prefer }, Some(tls)))
}

fn read(option: &str, path: &Path) -> Result<Vec<u8>, Error> {
    fs::read(path).map_err(|error| {
        Error::config(&format!("postgres {option}"), format!("cannot read the file: {error}"))
            .with_source(error)
    })
}
