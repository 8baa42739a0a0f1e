//! PostgreSQL's errors as this crate's. The server may quote keys, values and user names, so its
//! words are replaced, and the original is never kept as the source.

use std::{borrow::Cow, error::Error as _};

use crate::{Error, ErrorKind};

pub(super) fn of(error: tokio_postgres::Error) -> Error {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => describe(refusal.code().code(), refusal.message()),
        (None, Some(cause)) => unavailable(format!("PostgreSQL: {error}: {cause}")),
        (None, None) => unavailable(format!("PostgreSQL: {error}")),
    }
}

fn describe(code: &str, message: &str) -> Error {
    use ErrorKind::*;

    let (kind, cause) = match (code, code.get(..2).unwrap_or_default()) {
        ("55P03" | "40P01", _) => (Locked, "another session holds a lock on the table or the row"),
        ("57014", _) => (Timeout, "the statement timed out or was cancelled"),
        ("53100", _) => (Full, "its disk is full"),
        ("XX001" | "XX002", _) => (Corrupt, "its data or an index is damaged"),
        // This one names only the object.
        ("42501", _) => (Forbidden, message),
        ("42P07", _) => (Config, "the table's name is taken by one that is not cachekit's"),
        ("42703" | "42804" | "42883" | "42P10", _) => (Corrupt, "the table has been altered"),
        ("42P01" | "3F000", _) => (Unavailable, "the table has been dropped"),
        ("25006", _) => (Unavailable, "it is read-only"),
        ("28P01", _) => (Unavailable, "the user name or password is wrong"),
        (_, "28") => (Unavailable, "the user is unknown, or pg_hba.conf does not admit it"),
        ("3D000", _) => (Unavailable, "the database does not exist"),
        ("53300", _) => (Unavailable, "it has too many connections"),
        (_, "57") => (Unavailable, "it is starting or stopping, or has ended the session"),
        (_, "08") => (Unavailable, "the connection failed"),
        (_, "58") => (Unavailable, "it cannot read or write its files"),
        (_, "53") => (Rejected, "it is out of memory or another resource"),
        (_, "54") => (Limit, "the operation is past one of its limits"),
        _ => (Rejected, "see its log"),
    };
    Error::new(kind, format!("PostgreSQL refused: {cause} (SQLSTATE {code})"))
}

pub(super) fn silence() -> Error {
    unavailable("the connection to PostgreSQL went silent")
}

pub(super) fn unavailable(message: impl Into<Cow<'static, str>>) -> Error {
    Error::new(ErrorKind::Unavailable, message)
}

pub(super) fn damaged(what: &str) -> Error {
    Error::new(ErrorKind::Corrupt, format!("the PostgreSQL table is damaged: {what}"))
}
