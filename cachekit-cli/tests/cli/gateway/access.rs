//! Keys, users and roles.

use std::fs::{self, File};

use base64::{Engine, engine::general_purpose::STANDARD};
use cachekit_testbed::{PATIENCE, wait_until};
use serde_json::json;

use super::{
    harness::{Served, new_key},
    wire::{Answer, Resp},
};
use crate::{
    program::{self, patient, pin, pin_entry, user, user_entry},
    support::{Ran, Shell},
};

const ROLES: [&str; 3] = ["reader", "writer", "admin"];

fn basic(user: &str, password: &str) -> String {
    format!("Authorization: Basic {}", STANDARD.encode(format!("{user}:{password}")))
}

fn with_password(shell: &Shell, arguments: &[&str], password: &str) -> Ran {
    fs::write(shell.path("password"), password).unwrap();
    Ran::of(shell.command(arguments).stdin(File::open(shell.path("password")).unwrap()))
}

#[test]
fn every_route_with_no_key_a_revoked_key_and_each_role() {
    let (shell, served) = Served::fresh(&[]);
    let (keys, revoked) =
        (ROLES.map(|role| new_key(&shell, role, role)), new_key(&shell, "old", "admin"));
    let status = |request: &str, key: &str| {
        Answer::to(&served.http, request, &[&format!("X-API-Key: {key}")], b"").unwrap().status
    };
    assert_eq!(status("GET /stats", &revoked), 200);
    shell.ok(&["apikey", "revoke", "old"]);

    let mut routes = [(); 4].map(|()| Vec::new());
    for (path, methods) in served.get("/openapi.json").json()["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let request = format!(
                "{} {}",
                method.to_uppercase(),
                path["/api/v1".len()..].replace(['{', '}'], "")
            );
            let bare = Answer::to(&served.http, &request, &[], b"").unwrap().status;
            let needed = ROLES.iter().position(|role| operation["x-role"] == *role);
            if let Some(needed) = needed {
                assert!(
                    bare == 401 && matches!(status(&request, &revoked), 401 | 429),
                    "{request}"
                );
                for (role, key) in keys.iter().enumerate() {
                    let status = status(&request, key);
                    assert!(
                        if role < needed {
                            status == 403
                        } else {
                            matches!(status, 200..=400 | 404)
                        },
                        "{request}: {status}"
                    );
                }
            } else {
                assert_eq!(bare, 200, "{request}");
            }
            routes[needed.unwrap_or(3)].push(request);
        }
    }
    let [readers, writers, admins, open] = routes;
    assert_eq!(open, ["GET /health", "GET /ready"]);
    assert!(
        readers
            .iter()
            .all(|it| it.starts_with("GET") || it.ends_with("mget") || it.ends_with("search"))
    );
    assert!(
        admins.iter().all(|it| it.contains("/namespaces/"))
            && admins.len() == 4
            && writers.len() == 9
    );
    for request in [
        "GET /nothing",
        "PATCH /stats",
        "GET /health/",
        &format!("GET /stats?api_key={}", served.key),
    ] {
        assert_eq!(Answer::to(&served.http, request, &[], b"").unwrap().status, 401, "{request}");
    }
}

#[test]
fn every_command_with_no_key_a_revoked_key_and_each_role() {
    let by_role = [
        "PING,ECHO a,INFO,HELLO,GET k,MGET k,EXISTS k,TTL k,SCAN 0,HGET h f,HGETALL h,JGET k,JSEARCH {},REGIONS,RSELECT a",
        "SET k 1,MSET k 1,INCR k,INCRBY k 1,EXPIRE k 1000,DEL k,HSET h f 1,HDEL h f,JSET k 1",
        "RCREATE a,RPURGE a,RDROP a",
    ];
    let commands: Vec<_> = (0..)
        .zip(by_role)
        .flat_map(|(role, all)| all.split(',').map(move |it| (role, it)))
        .collect();
    let (shell, served) = Served::fresh(&[]);
    let log_in = |key: &str| {
        let mut connection = Resp::to(&served.resp);
        assert_eq!(connection.ask(&format!("AUTH {key}")), "+OK");
        connection
    };
    let revoked = new_key(&shell, "old", "admin");
    let open_already: Vec<_> = commands.iter().map(|_| log_in(&revoked)).collect();
    shell.ok(&["apikey", "revoke", "old"]);
    // Another key of the same name does not let them back in.
    new_key(&shell, "old", "admin");
    assert!(Resp::to(&served.resp).ask(&format!("AUTH {revoked}")).starts_with("-WRONGPASS"));

    for (&(_, command), mut earlier) in commands.iter().zip(open_already) {
        assert!(Resp::to(&served.resp).ask(command).starts_with("-NOAUTH"), "{command}");
        assert!(
            earlier.ask(command).starts_with("-NOAUTH") && earlier.reply().is_empty(),
            "{command}"
        );
    }
    for (role, name) in ROLES.into_iter().enumerate() {
        let mut connection = log_in(&new_key(&shell, name, name));
        for &(needed, command) in &commands {
            let reply = connection.ask(command);
            assert!(
                if role < needed { reply.starts_with("-NOPERM") } else { !reply.starts_with('-') },
                "{name}: {command}: {reply}"
            );
        }
    }
}

#[test]
fn a_key_is_shown_once_and_can_expire() {
    let (shell, served) = Served::fresh(&[]);
    let printed = shell.ok(&["apikey", "create", "brief", "--role", "reader", "--expires", "1s"]);
    let key = printed.strip_suffix('\n').unwrap();
    assert!(key.len() == 67 && key.starts_with("ck_") && key != served.key);
    let bearer = format!("Authorization: Bearer {key}");
    wait_until("it has expired", PATIENCE, || {
        Answer::to(&served.http, "GET /stats", &[&bearer], b"").unwrap().status == 401
    });

    let listed = shell.json(&["apikey", "list"]);
    let summary: Vec<_> =
        listed.iter().map(|it| json!([it["name"], it["role"], it["expired"]])).collect();
    assert_eq!(summary, [json!(["brief", "reader", true]), json!(["root", "admin", false])]);
    let stored = shell.ok(&["get", "cachekit.gateway", "accounts"]);
    assert!(
        stored.contains("brief") && [stored, served.log()].iter().all(|it| !it.contains(&key[3..]))
    );
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&shell.path("cachekit.db").metadata().unwrap())
            & 0o777,
        0o600
    );
    shell.run(&["apikey", "create", "root", "--role", "reader"]).fails(1, "exists already");
    shell.run(&["apikey", "revoke", "nobody"]).fails(1, "no API key nobody");
    shell.run(&["apikey", "create", "a:b", "--role", "reader"]).fails(2, "letters");
}

#[test]
fn a_user_has_a_password_and_guessing_it_is_slowed() {
    let (shell, served) = Served::fresh(&[]);
    let create = ["user", "create", "ada", "--role", "writer"];
    with_password(&shell, &create, "short\n").fails(2, "8 to");
    with_password(&shell, &create, "\u{feff}first:secret\r\n").ok();
    let status = |password| {
        Answer::to(&served.http, "PUT /cache/n/k", &[&basic("ada", password)], b"1").unwrap().status
    };
    assert_eq!(
        [status("wrong"), status("first:secret"), status("first:secret"), status("wrong")],
        [401, 204, 204, 401]
    );
    let mut session = Resp::to(&served.resp);
    assert_eq!(session.ask("AUTH ada first:secret"), "+OK");

    with_password(&shell, &["user", "password", "ada"], "second secret").ok();
    assert!(session.ask("GET k").starts_with("-NOAUTH"));
    assert_eq!([status("first:secret"), status("second secret")], [401, 204]);

    // One attempt is forgiven every few seconds, so the right one may happen to get that.
    wait_until("even the right one is refused", PATIENCE, || {
        status("guess") == 429 && status("second secret") == 429
    });
    served.get("/stats").ok();
    assert!(!served.log().contains("secret"));
    shell.ok(&["user", "revoke", "ada"]);
    assert!(shell.json(&["user", "list"]).is_empty());
}

#[test]
fn wrong_keys_are_throttled_and_the_right_one_still_passes() {
    let (_shell, served) = Served::fresh(&[]);
    let guess = || Answer::to(&served.http, "GET /stats", &["X-API-Key: guess"], b"").unwrap();
    assert_eq!([(); 10].map(|()| guess().status), [401; 10]);
    wait_until("HTTP refuses", PATIENCE, || guess().head.contains("retry-after"));
    let wrong = format!("AUTH ck_{}", "0".repeat(64));
    wait_until("RESP refuses", PATIENCE, || {
        Resp::to(&served.resp).ask(&wrong).contains("too many failed attempts")
    });
    assert_eq!(served.redis().ask("PING"), "+PONG");
}

#[test]
fn the_accounts_and_renames_of_version_1_still_work() {
    let shell = Shell::new(&["--store", "sqlite:old.db", "--store-role", "source"]);
    shell.ok(&[
        "restore",
        "cachekit.gateway",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/fixtures/gateway-v1.jsonl"),
    ]);
    let served = Served::spawn(
        &shell,
        "ck_9f540aad5ecb8fec653de7e7f9abf8694ef359cf9dbae19654ca2b7b787d628a",
        &[],
    )
    .listening();
    served.ask("PUT /cache/users/1", r#"{"nm":"Ada"}"#).ok();
    let read =
        Answer::to(&served.http, "GET /cache/users/1", &[&basic("ada", "first secret")], b"")
            .unwrap();
    assert_eq!(read.ok(), r#"{"name":"Ada"}"#);

    shell.ok(&["set", "cachekit.gateway", "accounts", r#"{"version":2}"#]);
    shell.run(&["apikey", "create", "new", "--role", "admin"]).fails(4, "later release");
    shell.run(&["serve", "--http", "0", "--resp", "0"]).fails(4, "later release");
}

#[test]
fn no_client_reaches_the_accounts_or_the_entry_of_a_function() {
    let shell = Shell::sqlite();
    let _program = program::start(patient().backend(shell.sqlite_store()));
    assert_eq!([user(1, "computed"), pin(1, "secret")], ["computed", "secret"]);
    // It has the master key, for tags.
    let served = Served::on(&shell, &[]);
    for key in [user_entry(1).key().unwrap(), pin_entry(1).key().unwrap()] {
        let path = format!("/cache/users/{}", key.replace('%', "%25"));
        assert_eq!(served.get(&path).status, 404);
        served.ask(&format!("PUT {path}"), "\"forged\"").ok();
    }
    let seen = served.get("/namespaces/users/export").ok()
        + &served.ask("POST /namespaces/users/search", "{}").ok();
    assert!(seen.contains("forged") && !seen.contains("secret") && !seen.contains("computed"));
    drop(_program);
    let _with_no_copies = program::start(patient().backend(shell.sqlite_store()));
    assert_eq!([user(1, "again"), pin(1, "again")], ["computed", "secret"]);

    for request in [
        "GET /cache/cachekit.gateway/accounts",
        "DELETE /namespaces/cachekit%2Egateway",
        "GET /namespaces/cachekit.gateway/export",
    ] {
        served.ask(request, "").refused(403, "own namespace");
    }
    assert!(served.redis().ask("RSELECT cachekit.gateway").starts_with("-NOPERM"));
    assert_eq!(served.redis().ask("REGIONS"), "*1 $users");
    served
        .ask_with("POST /namespaces/users/purge", &["Origin: https://example.com"], b"")
        .refused(403, "web page");
}
