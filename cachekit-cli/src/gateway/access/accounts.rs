//! API keys and users, as they are stored.

use std::{collections::BTreeMap, fmt, time::UNIX_EPOCH};

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::gateway::{
    refusal::{Cause, Result},
    shared::Document,
};

/// Of each kind. They are one value, which a busy gateway reads four times a second.
const MOST: usize = 1000;

/// Each may do all that the one before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Reads, lists, searches and exports, and sees statistics
    Reader,
    /// Also writes, deletes, imports and invalidates
    Writer,
    /// Also creates, purges and drops namespaces, and sets their renames
    Admin,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["reader", "writer", "admin"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Key,
    User,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["API key", "user"][*self as usize])
    }
}

/// Times are seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub struct Account {
    pub role: Role,
    pub hash: String,
    pub created: u64,
    pub expires: Option<u64>,
}

impl Account {
    pub fn has_expired(&self) -> bool {
        self.expires.is_some_and(|expires| now() >= expires)
    }
}

pub fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

#[derive(Default, Serialize, Deserialize)]
pub struct Accounts {
    keys: BTreeMap<String, Account>,
    users: BTreeMap<String, Account>,
}

impl Document for Accounts {
    const KEY: &'static str = "accounts";
}

impl Accounts {
    pub fn of(&self, kind: Kind) -> &BTreeMap<String, Account> {
        if kind == Kind::Key { &self.keys } else { &self.users }
    }

    fn of_mut(&mut self, kind: Kind) -> &mut BTreeMap<String, Account> {
        if kind == Kind::Key { &mut self.keys } else { &mut self.users }
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.users.is_empty()
    }

    pub fn add(&mut self, kind: Kind, name: &str, account: Account) -> Result {
        let accounts = self.of_mut(kind);
        if accounts.contains_key(name) {
            return Err(Cause::Conflict.because(format_args!("the {kind} {name} exists already")));
        }
        if accounts.len() >= MOST {
            return Err(
                Cause::TooLarge.because(format_args!("there can be {MOST} {kind}s at most"))
            );
        }
        accounts.insert(name.to_owned(), account);
        Ok(())
    }

    pub fn remove(&mut self, kind: Kind, name: &str) -> Result<Account> {
        let removed = self.of_mut(kind).remove(name);
        removed.ok_or_else(|| Cause::NotFound.because(format_args!("there is no {kind} {name}")))
    }
}
