//! The rules of values, stamps and leases, within a transaction.

use std::time::Duration;

use parking_lot::RwLock;

use super::{
    Fault, Outcome,
    format::{Expiry, Lease, Moment, Row, Transaction},
};
use crate::{Ended, ErrorKind, Token, Watcher};

pub(super) struct Edit<'a> {
    pub tables: &'a mut dyn Transaction,
    pub now: Moment,
    pub watchers: &'a RwLock<Vec<Watcher>>,
    pub max_size: Option<u64>,
}

impl Edit<'_> {
    pub fn set(&mut self, key: &str, row: &Row) -> Outcome {
        self.tables.remove_lease(key)?;
        if self.now.is_before(row.expires) {
            self.put_within_limit(key, row)
        } else {
            self.tables.remove(key)
        }
    }

    pub fn delete(&mut self, key: &str) -> Outcome<bool> {
        self.tables.remove_lease(key)?;
        let Some(expiry) = self.tables.expiry(key)? else { return Ok(false) };
        self.tables.remove(key)?;
        Ok(self.now.is_before(expiry))
    }

    pub fn keep_stamp(&mut self, name: &str, life: Duration) -> Outcome<Token> {
        let old = self.tables.row(name)?.filter(|row| self.now.is_before(row.expires));
        let token = match old.and_then(|old| Some((Token::parse(&old.bytes)?, old.expires))) {
            Some((token, Some(expires))) if expires >= self.now.plus(life) => return Ok(token),
            Some((token, _)) => token,
            None => Token::random(),
        };
        // With a margin, most calls find nothing to write.
        let expires = self.now.plus(life).plus(life / 8);
        self.put(name, token.to_string().as_bytes(), Some(expires))?;
        Ok(token)
    }

    /// Returns when the other holder's lease expires, if there is one.
    pub fn acquire(&mut self, key: &str, token: Token, length: Duration) -> Outcome<Expiry> {
        match self.live_lease(key)? {
            Some(other) if other.holder != token => {
                if !other.awaited {
                    self.tables.put_lease(key, Lease { awaited: true, ..other })?;
                }
                Ok(Some(other.expires))
            }
            own => {
                let awaited = own.is_some_and(|own| own.awaited);
                let lease = Lease { holder: token, expires: self.now.plus(length), awaited };
                self.tables.put_lease(key, lease).map(|()| None)
            }
        }
    }

    pub fn renew(&mut self, key: &str, token: Token, length: Duration) -> Outcome<bool> {
        let Some(own) = self.lease_of(key, token)? else { return Ok(false) };
        self.tables.put_lease(key, Lease { expires: self.now.plus(length), ..own })?;
        Ok(true)
    }

    /// Ends the lease and stores `row`, both only if `token` holds it.
    pub fn end_lease(&mut self, key: &str, token: Token, row: Option<&Row>) -> Outcome<Ended> {
        let own = self.lease_of(key, token)?;
        match (own, row) {
            (None, _) => {}
            (Some(_), Some(row)) => self.set(key, row)?,
            (Some(_), None) => self.tables.remove_lease(key)?,
        }
        Ok(Ended { held: own.is_some(), awaited: own.is_some_and(|own| own.awaited) })
    }

    fn live_lease(&self, key: &str) -> Outcome<Option<Lease>> {
        Ok(self.tables.lease(key)?.filter(|lease| self.now < lease.expires))
    }

    fn lease_of(&self, key: &str, token: Token) -> Outcome<Option<Lease>> {
        Ok(self.live_lease(key)?.filter(|lease| lease.holder == token))
    }

    fn put(&mut self, key: &str, bytes: &[u8], expires: Expiry) -> Outcome {
        self.watchers.read().iter().for_each(|watcher| watcher.tell(key));
        self.tables.put(key, bytes, expires)
    }

    /// The size limit applies to values alone, so that a full store can be read and invalidated.
    fn put_within_limit(&mut self, key: &str, row: &Row) -> Outcome {
        let Some(limit) = self.max_size else { return self.put(key, &row.bytes, row.expires) };
        let before = self.tables.size()?;
        self.put(key, &row.bytes, row.expires)?;
        if self.tables.size()? > limit.max(before) {
            return Err(Fault::new(ErrorKind::Full, format!("max_size is {limit} bytes")));
        }
        Ok(())
    }
}
