//! What one connection has chosen, and reading a command's arguments.

use std::sync::Arc;

use super::{
    cursors::Cursors,
    reply::{Error, Reply, Result},
};
use crate::gateway::{
    access::{Badge, Role},
    document::Document,
    net::Visitor,
    refusal::Cause,
    service::{Gateway, Region},
};

/// Those after the command's name. The table has checked their number.
pub type Arguments<'a> = &'a [&'a [u8]];

pub struct Session {
    pub gateway: Arc<Gateway>,
    pub cursors: Arc<Cursors>,
    pub visitor: Visitor,
    pub badge: Option<Badge>,
    pub region: Region,
    pub is_resp3: bool,
    /// The connection closes after the latest reply.
    pub is_over: bool,
}

impl Session {
    /// Asked at every command, so that a revocation reaches open connections. It closes them.
    pub async fn check(&mut self, needed: Role) -> Result<()> {
        let nobody = || Cause::Unauthenticated.because("Authentication required.");
        let permitted =
            self.gateway.guard.permit(self.badge.as_ref().ok_or_else(nobody)?, needed).await;
        self.is_over = permitted.as_ref().is_err_and(|it| it.cause == Cause::Unauthenticated);
        Ok(permitted?)
    }

    /// [`Region::update`], with Redis's errors.
    pub async fn update(
        &self,
        key: &str,
        change: impl Fn(&mut Option<Document>) -> Result<(bool, Reply)>,
    ) -> Result {
        let change = |value: &mut Option<Document>| {
            Ok(change(value)
                .map_or_else(|error| (false, Err(error)), |(it, reply)| (it, Ok(reply))))
        };
        self.region.update(key, None, change).await?
    }
}

pub fn text(argument: &[u8]) -> Result<&str> {
    str::from_utf8(argument)
        .map_err(|_| Error::new("ERR a key, field, name or pattern must be UTF-8"))
}

pub fn texts(arguments: Arguments<'_>) -> Result<Vec<&str>> {
    arguments.iter().map(|argument| text(argument)).collect()
}

/// As strictly as Redis reads one: with no `+`, space or leading zero.
pub fn integer(argument: &[u8]) -> Result<i64> {
    let number = str::from_utf8(argument).ok().and_then(|it| it.parse::<i64>().ok());
    number.filter(|it| it.to_string().as_bytes() == argument).ok_or_else(Error::not_an_integer)
}

pub fn is_word(argument: &[u8], word: &str) -> bool {
    argument.eq_ignore_ascii_case(word.as_bytes())
}
