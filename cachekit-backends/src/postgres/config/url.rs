//! Reading a URL. No error quotes it: a password with a stray `@` or `?` can end up in any part.

use std::{str::FromStr, time::Duration};

use percent_encoding::percent_decode_str;

use super::options::{Authority, Options, SslMode};
use crate::Error;

const OPTIONS: &str = "sslmode, sslrootcert, sslcert, sslkey, host, port, user, password, dbname, \
    application_name, connect_timeout, statement_timeout, pool_size, schema and table";

pub(super) fn parse(url: &str) -> Result<Options, Error> {
    let url = url.trim();
    let rest = url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"));
    let rest = rest.ok_or_else(|| mistake("must begin with postgres:// or postgresql://"))?;
    let (login, rest) = rest.split_once('@').unwrap_or(("", rest));
    if login.contains(['/', '?']) || rest.contains('@') {
        return Err(mistake("percent-encode any of / ? @ in a user name, password or option"));
    }
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (address, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (host, port) = split_address(address)?;

    let mut options = Options::default();
    let parts = [
        ("user", user),
        ("password", password),
        ("host", host),
        ("port", port),
        ("dbname", database),
    ];
    for (name, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
        set(&mut options, name, value)?;
    }
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) =
            pair.split_once('=').ok_or_else(|| mistake("an option has no value"))?;
        set(&mut options, name, value)?;
    }
    Ok(options)
}

fn split_address(address: &str) -> Result<(&str, &str), Error> {
    if address.contains(',') {
        return Err(mistake("must name one host, which leads to the primary"));
    }
    let Some(bracketed) = address.strip_prefix('[') else {
        return Ok(address.split_once(':').unwrap_or((address, "")));
    };
    let parts = bracketed.split_once("]:").or_else(|| Some((bracketed.strip_suffix(']')?, "")));
    parts.ok_or_else(|| mistake("an IPv6 host must read [ADDRESS] or [ADDRESS]:PORT"))
}

fn set(options: &mut Options, name: &str, encoded: &str) -> Result<(), Error> {
    let value = percent_decode_str(encoded).decode_utf8();
    let value = value.map_err(|_| mistake("is not UTF-8 once decoded"))?.into_owned();
    match name {
        "host" => options.host = Some(value),
        "port" => options.port = Some(number(name, &value)?),
        "user" => options.user = Some(value),
        "password" => options.password = Some(value),
        "dbname" => options.database = Some(value),
        "application_name" => options.application_name = Some(value),
        "sslmode" => options.ssl_mode = Some(ssl_mode(&value)?),
        "sslrootcert" if value == "system" => options.ca = Some(Authority::System),
        "sslrootcert" => options.ca = Some(Authority::File(value.into())),
        "sslcert" => options.cert = Some(value.into()),
        "sslkey" => options.key = Some(value.into()),
        "pool_size" => options.pool_size = Some(number(name, &value)?),
        "schema" => options.schema = Some(value),
        "table" => options.table = Some(value),
        "connect_timeout" => {
            options.connect_timeout = Some(Duration::from_secs(number(name, &value)?));
        }
        "statement_timeout" => {
            options.statement_timeout = Some(Duration::from_millis(number(name, &value)?));
        }
        _ => return Err(mistake(&format!("has an unknown option; there are {OPTIONS}"))),
    }
    Ok(())
}

fn ssl_mode(name: &str) -> Result<SslMode, Error> {
    Ok(match name {
        "disable" => SslMode::Disable,
        "prefer" => SslMode::Prefer,
        "require" => SslMode::Require,
        "verify-ca" | "verify-full" => SslMode::Verify,
        _ => {
            let problem = "must be disable, prefer, require, verify-ca or verify-full";
            return Err(Error::config("postgres sslmode", problem));
        }
    })
}

fn number<T: FromStr>(name: &str, text: &str) -> Result<T, Error> {
    let setting = format!("postgres {name}");
    text.parse().map_err(|_| Error::config(&setting, "is not a whole number in its range"))
}

fn mistake(problem: &str) -> Error {
    Error::config("postgres url", problem)
}
