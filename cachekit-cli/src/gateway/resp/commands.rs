//! Every command, with its number of arguments and its role.

use futures_util::future::BoxFuture;

use super::{
    greeting, hashes, keys, regions,
    reply::{Error, Result},
    session::{Arguments, Session, is_word},
    strings,
};
use crate::gateway::access::Role;

/// How much of an unknown command Redis quotes.
const QUOTED: usize = 128;

const OPEN: Option<Role> = None;
const READER: Option<Role> = Some(Role::Reader);
const WRITER: Option<Role> = Some(Role::Writer);
const ADMIN: Option<Role> = Some(Role::Admin);

struct Command {
    name: &'static str,
    takes: fn(usize) -> bool,
    role: Option<Role>,
    run: for<'a> fn(&'a mut Session, Arguments<'a>) -> BoxFuture<'a, Result>,
}

macro_rules! commands {
    ($($name:ident($count:pat) $role:ident $run:path,)*) => {
        &[$(Command {
            name: stringify!($name),
            takes: |count| matches!(count, $count),
            role: $role,
            run: |session, arguments| Box::pin($run(session, arguments)),
        }),*]
    };
}

const COMMANDS: &[Command] = commands! {
    get(1) READER strings::get,
    set(2..) WRITER strings::set,
    mget(1..) READER strings::mget,
    mset(2..) WRITER strings::mset,
    incr(1) WRITER strings::incr,
    // What redis-py sends for `incr`.
    incrby(2) WRITER strings::incr,
    del(1..) WRITER keys::del,
    exists(1..) READER keys::exists,
    expire(2..) WRITER keys::expire,
    ttl(1) READER keys::ttl,
    scan(1..) READER keys::scan,
    hget(2) READER hashes::hget,
    hset(3..) WRITER hashes::hset,
    hdel(2..) WRITER hashes::hdel,
    hgetall(1) READER hashes::hgetall,
    jget(1..) READER regions::jget,
    jset(2..) WRITER regions::jset,
    jsearch(1) READER regions::jsearch,
    rselect(1) READER regions::rselect,
    rcreate(1) ADMIN regions::rcreate,
    rdrop(1) ADMIN regions::rdrop,
    rpurge(1) ADMIN regions::rpurge,
    regions(0) READER regions::regions,
    auth(1..) OPEN greeting::auth,
    hello(_) OPEN greeting::hello,
    quit(_) OPEN greeting::quit,
    ping(_) READER greeting::ping,
    // How `redis-cli --pipe` finds the end of its replies.
    echo(1) READER greeting::ping,
    info(_) READER greeting::info,
};

/// It checks in Redis's order: the name, the number of arguments, and then the client.
pub async fn run(session: &mut Session, name: &[u8], arguments: Arguments<'_>) -> Result {
    let command = COMMANDS
        .iter()
        .find(|it| is_word(name, it.name))
        .ok_or_else(|| unknown(name, arguments))?;
    if !(command.takes)(arguments.len()) {
        return Err(Error::arity(command.name));
    }
    if let Some(role) = command.role {
        session.check(role).await?;
    }
    (command.run)(session, arguments).await
}

fn unknown(name: &[u8], arguments: Arguments<'_>) -> Error {
    let start = |bytes: &[u8], length: usize| {
        String::from_utf8_lossy(&bytes[..bytes.len().min(length)]).into_owned()
    };
    let mut quoted = String::new();
    for argument in arguments {
        let Some(room @ 1..) = QUOTED.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", start(argument, room));
    }
    Error::new(format_args!(
        "ERR unknown command '{}', with args beginning with: {quoted}",
        start(name, QUOTED)
    ))
}
