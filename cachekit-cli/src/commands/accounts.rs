//! `apikey` and `user`.

use std::{
    io::{self, BufRead, IsTerminal, Read},
    time::{Duration, UNIX_EPOCH},
};

use clap::{Args, Subcommand};
use serde_json::json;

use crate::{
    arguments,
    failure::{Exit, Failure, Result},
    gateway::{
        access::{Account, Accounts, Kind, Role, Shared, now, secrets},
        refusal,
    },
    target::{Missing, Opening, Target},
    terminal::{Output, Table, note},
    text,
};

/// Create, list and revoke the gateway's API keys
#[derive(Args)]
pub struct Apikey {
    #[command(subcommand)]
    action: KeyAction,
}

#[derive(Subcommand)]
enum KeyAction {
    /// Print a new random key. Only its hash is stored
    Create(New),
    /// List their names, roles and times
    List,
    /// Once this returns, no gateway takes the key
    Revoke { name: String },
}

/// Create, list and revoke the gateway's users
#[derive(Args)]
pub struct User {
    #[command(subcommand)]
    action: UserAction,
}

#[derive(Subcommand)]
enum UserAction {
    /// Add a user. The password is asked for, or is the first line of standard input
    Create(New),
    /// List their names, roles and times
    List,
    /// Change a password, which ends the user's connections
    Password { name: String },
    /// Once this returns, no gateway lets the user in
    Revoke { name: String },
}

#[derive(Args)]
struct New {
    #[arg(value_parser = name)]
    name: String,
    #[arg(long)]
    role: Role,
    /// Such as 90d [default: never]
    #[arg(long, value_name = "TIME", value_parser = arguments::duration)]
    expires: Option<Duration>,
}

fn name(text: &str) -> std::result::Result<String, &'static str> {
    let is_allowed = |it: char| it.is_ascii_alphanumeric() || "-_.@".contains(it);
    let is_sound = (1..=64).contains(&text.len()) && text.chars().all(is_allowed);
    is_sound.then(|| text.to_owned()).ok_or("expected 1 to 64 letters, digits and any of - _ . @")
}

impl Apikey {
    pub fn run(self, target: &Target, output: Output) -> Result {
        match self.action {
            KeyAction::Create(new) => {
                let key = secrets::new_key()?;
                new.store(Kind::Key, secrets::digest(key.as_bytes()), target)?;
                note(format_args!(
                    "note: this is the key {}, and it cannot be shown again",
                    new.name
                ));
                output.result(&key, json!({ "name": new.name, "role": new.role, "key": key }))
            }
            KeyAction::List => list(Kind::Key, target, output),
            KeyAction::Revoke { name } => revoke(Kind::Key, &name, target, output),
        }
    }
}

impl User {
    pub fn run(self, target: &Target, output: Output) -> Result {
        match self.action {
            UserAction::Create(new) => {
                new.store(Kind::User, hashed_password()?, target)?;
                output.result(
                    format!("created the user {}", new.name),
                    json!({ "name": new.name, "role": new.role }),
                )
            }
            UserAction::Password { name } => {
                let hash = hashed_password()?;
                change(target, Missing::Refuse, |accounts| {
                    let old = accounts.remove(Kind::User, &name)?;
                    accounts.add(Kind::User, &name, Account { hash: hash.clone(), ..old })
                })?;
                output.result(format!("changed the password of {name}"), json!({ "name": name }))
            }
            UserAction::List => list(Kind::User, target, output),
            UserAction::Revoke { name } => revoke(Kind::User, &name, target, output),
        }
    }
}

impl New {
    fn store(&self, kind: Kind, hash: String, target: &Target) -> Result {
        let expires = self.expires.map(|after| now() + after.as_secs_f64().ceil() as u64);
        let account = Account { role: self.role, hash, created: now(), expires };
        change(target, Missing::Create, |accounts| accounts.add(kind, &self.name, account.clone()))
    }
}

fn revoke(kind: Kind, name: &str, target: &Target, output: Output) -> Result {
    change(target, Missing::Refuse, |accounts| accounts.remove(kind, name).map(drop))?;
    output.result(format!("revoked the {kind} {name}"), json!({ "name": name }))
}

fn list(kind: Kind, target: &Target, output: Output) -> Result {
    let accounts = with_accounts(target, Missing::Refuse, async |accounts| accounts.get().await)?;
    let time = |seconds: u64| {
        let time = UNIX_EPOCH + Duration::from_secs(seconds.min(u64::from(u32::MAX) << 4));
        humantime::format_rfc3339_seconds(time).to_string()
    };
    let mut table = Table::new(output, ["NAME", "ROLE", "CREATED", "EXPIRES"]);
    for (name, account) in accounts.of(kind) {
        let (created, expires, expired) =
            (time(account.created), account.expires.map(time), account.has_expired());
        let end =
            expires.clone().unwrap_or("never".into()) + if expired { " (expired)" } else { "" };
        table.row(
            [name, &account.role.to_string(), &created, &end],
            json!({ "name": name, "role": account.role, "created": created, "expires": expires, "expired": expired }),
        )?;
    }
    table.finish()
}

fn change(
    target: &Target,
    missing: Missing,
    change: impl FnMut(&mut Accounts) -> refusal::Result,
) -> Result {
    with_accounts(target, missing, async |accounts| accounts.change(change).await)
}

fn with_accounts<T>(
    target: &Target,
    missing: Missing,
    work: impl AsyncFnOnce(&std::sync::Arc<Shared<Accounts>>) -> refusal::Result<T>,
) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    target.inspect(Opening::of_gateway(missing), |inspector| {
        let runtime = runtime.map_err(|cause| Failure::new(Exit::File, cause))?;
        Ok(runtime.block_on(async { work(&Shared::open(inspector).await?).await })?)
    })
}

fn hashed_password() -> Result<String> {
    let unreadable = |cause| Failure::new(Exit::File, cause).at("cannot read the password");
    let mut password = String::new();
    if io::stdin().is_terminal() {
        password = rpassword::prompt_password("Password: ").map_err(unreadable)?;
        if rpassword::prompt_password("Again: ").map_err(unreadable)? != password {
            return Err(Failure::usage("the two passwords differ"));
        }
    } else {
        io::BufReader::new(text::decode(io::stdin()).take(4096))
            .read_line(&mut password)
            .map_err(unreadable)?;
    }
    Ok(secrets::hash_password(password.trim_end_matches(['\r', '\n']).as_bytes())?)
}
