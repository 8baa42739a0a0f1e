//! Checking a client's secret, and then its role.

use std::{collections::HashMap, sync::Arc, time::Instant};

use cachekit::inspect::Inspector;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    accounts::{Account, Accounts, Kind, Role},
    secrets,
    throttle::{Origin, Throttle},
};
use crate::gateway::{
    refusal::{Cause, Refusal, Result},
    shared::Shared,
};

/// It has no `Debug`, since it is a secret.
pub enum Proof {
    Key(Vec<u8>),
    Password { user: String, password: Vec<u8> },
}

impl Proof {
    /// A key can be given as any user's password.
    pub fn of_login(user: &[u8], secret: &[u8]) -> Self {
        if secrets::is_key(secret) {
            return Self::Key(secret.to_vec());
        }
        Self::Password { user: String::from_utf8_lossy(user).into(), password: secret.to_vec() }
    }
}

/// Whose secret a client has shown.
pub struct Badge {
    kind: Kind,
    pub name: String,
    /// A new account of the same name, or a new password, has another.
    hash: String,
}

pub struct Guard {
    pub accounts: Arc<Shared<Accounts>>,
    throttle: Throttle,
    /// For each user, the stored hash and a fast one of the password that matched it.
    verified: Mutex<HashMap<String, (String, String)>>,
    /// Argon2 takes a core and 19 MiB, so strangers get one of each.
    hashing: Arc<Semaphore>,
}

impl Guard {
    pub async fn open(inspector: &Inspector) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            accounts: Shared::open(inspector).await?,
            throttle: Throttle::default(),
            verified: Mutex::default(),
            hashing: Arc::new(Semaphore::new(1)),
        }))
    }

    pub async fn admit(self: &Arc<Self>, origin: Origin, proof: Proof) -> Result<Badge> {
        let accounts = self.accounts.get().await?;
        let live = |account: &&Account| !account.has_expired();
        let (kind, name, account) = match proof {
            // The right key always passes, so no neighbour at the same address can lock its owner out.
            Proof::Key(key) => {
                let hash = secrets::digest(&key);
                let found =
                    accounts.of(Kind::Key).iter().find(|it| it.1.hash == hash && live(&it.1));
                let (name, account) = found.ok_or_else(|| self.fail(origin, Kind::Key))?;
                (Kind::Key, name.clone(), account)
            }
            Proof::Password { user, password } => {
                let account = accounts.of(Kind::User).get(&user).filter(live);
                let hash = account.map(|account| account.hash.clone());
                self.check_password(origin, user.clone(), password, hash).await?;
                (Kind::User, user, account.ok_or_else(wrong)?)
            }
        };
        Ok(Badge { kind, name, hash: account.hash.clone() })
    }

    /// Fails unless the account is still there, with the role that is `needed`.
    pub async fn permit(&self, badge: &Badge, needed: Role) -> Result {
        let accounts = self.accounts.get().await?;
        let is_current = |account: &&Account| account.hash == badge.hash && !account.has_expired();
        let role =
            accounts.of(badge.kind).get(&badge.name).filter(is_current).ok_or_else(wrong)?.role;
        if role < needed {
            let Badge { kind, name, .. } = badge;
            let message = format!("this needs the role {needed}, and the {kind} {name} has {role}");
            return Err(Cause::Forbidden.because(message));
        }
        Ok(())
    }

    async fn check_password(
        self: &Arc<Self>,
        origin: Origin,
        user: String,
        password: Vec<u8>,
        hash: Option<String>,
    ) -> Result {
        let quick =
            secrets::digest(&[hash.as_deref().unwrap_or_default().as_bytes(), &password].concat());
        if let Some(outcome) = self.check_quickly(origin, &user, hash.as_deref(), &quick) {
            return outcome;
        }
        let (turn, guard) = (self.hashing.clone().acquire_owned().await, self.clone());
        // It runs to its end, so a client that hangs up is counted too.
        let check = move || {
            let _turn = turn;
            if let Some(outcome) = guard.check_quickly(origin, &user, hash.as_deref(), &quick) {
                return outcome;
            }
            let is_right = secrets::is_password(&password, hash.as_deref());
            let hash = hash.filter(|_| is_right).ok_or_else(|| guard.fail(origin, Kind::User))?;
            guard.verified.lock().insert(user, (hash, quick));
            Ok(())
        };
        tokio::task::spawn_blocking(check).await.map_err(|cause| Cause::Internal.because(cause))?
    }

    /// `None` if it takes Argon2 to tell.
    fn check_quickly(
        &self,
        origin: Origin,
        user: &str,
        hash: Option<&str>,
        quick: &str,
    ) -> Option<Result> {
        if let Some(refusal) = self.throttled(origin, Kind::User) {
            return Some(Err(refusal));
        }
        let verified = self.verified.lock();
        let (_, right) = verified.get(user).filter(|(known, _)| Some(&**known) == hash)?;
        Some(if right == quick { Ok(()) } else { Err(self.fail(origin, Kind::User)) })
    }

    fn throttled(&self, origin: Origin, kind: Kind) -> Option<Refusal> {
        let seconds = self.throttle.wait(origin, kind, Instant::now())?.as_secs() + 1;
        let message =
            format!("too many failed attempts from this address; try again in {seconds} s");
        Some(Cause::TooManyAttempts.because(message))
    }

    fn fail(&self, origin: Origin, kind: Kind) -> Refusal {
        self.throttled(origin, kind).unwrap_or_else(|| {
            self.throttle.count_failure(origin, kind, Instant::now());
            tracing::warn!("a failed attempt from {origin} to authenticate as some {kind}");
            wrong()
        })
    }
}

fn wrong() -> Refusal {
    Cause::Unauthenticated.because("the key or password is wrong, expired or revoked")
}
