//! Passwords, ACLs and disabled commands.

use cachekit_backends::{Backend, Channel, ErrorKind, Leases, RedisBackend, RedisConfig, Token};
use cachekit_testbed::{Cluster, Redis, Sentinel};

use super::{SECRET, assert_delivers, assert_error, assert_fails, hold, open, subscribe};
use crate::{MINUTE, assert_conforms, examine, put, read, wait};

/// The commands that the manual grants on the line that begins with `start`.
fn documented(start: &str) -> String {
    let manual = include_str!("../../../../docs/redis.md");
    let line = manual.lines().find(|line| line.starts_with(start)).unwrap();
    let grants = line.split([' ', '`']).filter(|word| word.starts_with('+'));
    grants.collect::<Vec<_>>().join(" ").replace("\\|", "|")
}

fn least_rules() -> String {
    format!("~conformance:* ~{{conformance:* &conformance:* {}", documented("ACL SETUSER"))
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn conforms_with_the_documented_acl() {
    let redis = Redis::builder().password("another").start();
    // The last pattern is for the leases of keys with braces, which a cache never makes.
    let rules = least_rules() + " ~{*}conformance:*";
    assert_conforms(&open(redis.add_user("app", "p@ss:/?#%,&=é", &rules) + "/1"));
    assert_eq!(redis.query::<Vec<cachekit_testbed::redis::Value>>(&["ACL", "LOG"]), []);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_documented_acl_serves_a_cluster_in_migration() {
    let cluster = Cluster::start();
    for node in cluster.nodes() {
        node.add_user(
            "app",
            SECRET,
            &format!("{} {}", least_rules(), documented("| Cluster adds")),
        );
    }
    let backend = open(RedisConfig::new(cluster.url()).username("app").password(SECRET));
    let _migration = cluster.begin_migrating("conformance:key");
    put(&backend, "conformance:key", "value");
    assert_eq!(read(&backend, "conformance:key").as_deref(), Some("value"));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn the_documented_acl_serves_sentinel() {
    let fleet = Sentinel::with_sentinel(Redis::builder().password("another"));
    let rules = format!("{} {}", least_rules(), documented("| Sentinel adds"));
    fleet.primary().add_user("app", SECRET, &rules);
    fleet.sentinel().add_user("asker", "hush too", &documented("| The sentinels"));
    let config = RedisConfig::new(fleet.url()).username("app").password(SECRET);
    assert_fails(open(config.clone()).get("conformance:key"), ErrorKind::Unavailable, "NOAUTH");
    let backend = open(config.sentinel_username("asker").sentinel_password("hush too"));
    put(&backend, "conformance:key", "value");
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_failed_login_names_its_cause_and_recovers() {
    let redis = Redis::builder().password("right").start();
    let config = |password: &str| RedisConfig::new(redis.url()).password(password);
    assert_fails(open(redis.url()).get("key"), ErrorKind::Unavailable, "NOAUTH");
    let far = open(config("right").database(99));
    assert_fails(far.get("key"), ErrorKind::Unavailable, "no database of that number");

    let backend = open(config(SECRET));
    assert_fails(backend.get("key"), ErrorKind::Unavailable, "password is wrong");
    let error = wait(backend.subscribe("topic")).err().unwrap();
    assert_error(&error, ErrorKind::Unavailable, "password is wrong");
    redis.run(&["ACL", "SETUSER", "default", ">hush"]);
    put(&backend, "key", "value");
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_user_with_no_password_is_not_the_default_user() {
    let redis = Redis::start();
    redis.run(&["ACL", "SETUSER", "reader", "on", "nopass", "~*", "+@read"]);
    let backend = open(RedisConfig::new(redis.url()).username("reader"));
    assert_eq!(read(&backend, "key"), None);
    assert_fails(backend.set(SECRET, b"hush", None), ErrorKind::Forbidden, "NOPERM");
}

#[track_caller]
fn assert_only_leases_are_forbidden(backend: &RedisBackend, cause: &str) {
    assert_fails(backend.acquire(SECRET, Token::random(), MINUTE), ErrorKind::Forbidden, cause);
    let report = examine(backend);
    let first_of_leases = report.checked.iter().position(|check| check.contains("lease")).unwrap();
    for failure in &report.failures {
        assert!(report.checked[first_of_leases..].contains(&failure.check), "{report}");
        assert_error(failure.error.as_ref().unwrap(), ErrorKind::Forbidden, cause);
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn without_scripts_all_but_leases_works_and_still_fences_others() {
    let redis = Redis::start();
    let backend = open(redis.add_user("app", SECRET, "~* &* +@all -@scripting"));
    assert_only_leases_are_forbidden(&backend, "EVALSHA: the ACL denies");

    let holder = open(redis.url());
    let token = hold(&holder, "key");
    wait(backend.delete("key")).unwrap();
    assert!(!wait(holder.commit("key", token, b"old", None)).unwrap().held);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn disabled_scripts_are_forbidden() {
    let redis = Redis::builder().config(r#"rename-command EVAL """#).start();
    assert_only_leases_are_forbidden(&open(redis.url()), "disabled or renamed");
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_command_denied_inside_a_script_is_forbidden() {
    let redis = Redis::builder().config(r#"rename-command APPEND """#).start();
    let denied = open(redis.add_user("app", SECRET, "~* +@all -set"));
    assert_fails(denied.acquire(SECRET, Token::random(), MINUTE), ErrorKind::Forbidden, "NOPERM");

    let backend = open(redis.url());
    hold(&backend, SECRET);
    assert_fails(backend.acquire(SECRET, Token::random(), MINUTE), ErrorKind::Forbidden, "renamed");
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn without_pub_sub_only_the_channel_is_forbidden() {
    let redis = Redis::start();
    for rules in ["~* +@all", "~* &* +@all -@pubsub"] {
        let backend = open(redis.add_user("app", SECRET, rules));
        assert_fails(backend.publish(SECRET, b"hush"), ErrorKind::Forbidden, "PUBLISH");
        let error = wait(backend.subscribe(SECRET)).err().unwrap();
        assert_error(&error, ErrorKind::Forbidden, "SUBSCRIBE");
        put(&backend, "key", "value");
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_refused_ping_keeps_a_subscription_alive() {
    let redis = Redis::start();
    let backend = open(redis.add_user("app", SECRET, "~* &* +@all -ping"));
    let mut subscription = subscribe(&backend);
    assert!(crate::wait_at_most(MINUTE / 15, subscription.next()).is_none());
    assert_delivers(&backend, &mut *subscription);
}
