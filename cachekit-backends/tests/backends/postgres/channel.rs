//! The limits of NOTIFY, and a listener's connection.

use cachekit_backends::{Channel, ErrorKind};
use cachekit_testbed::{PATIENCE, wait_until};

use super::{assert_refused, behind_proxy, config, open};
use crate::wait;

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn long_topics_and_other_tables_stay_apart_and_the_largest_message_arrives() {
    let backend = open(config("topics"));
    let [topic, other] = ["a", "b"].map(|end| "\0\"".repeat(100) + end);
    let mut subscription = wait(backend.subscribe(&topic)).unwrap();
    wait(backend.publish(&other, b"another topic's")).unwrap();
    wait(open(config("topics_too")).publish(&topic, b"another table's")).unwrap();
    assert_refused(backend.publish(&topic, &[0; 5998]), ErrorKind::Limit, "5997 bytes");
    wait(backend.publish(&topic, &[0xff; 5997])).unwrap();
    assert_eq!(wait(subscription.next()).unwrap(), [0xff; 5997]);
}

#[test]
#[ignore = "needs PostgreSQL: run `cargo xtask test`"]
fn a_subscription_closes_when_dropped_and_fails_when_silent() {
    let (proxy, config) = behind_proxy("heartbeat");
    let backend = open(config);
    drop(wait(backend.subscribe("topic")).unwrap());
    wait_until("its connection has closed", PATIENCE, || proxy.open_connections() == 0);

    let mut subscription = wait(backend.subscribe("topic")).unwrap();
    proxy.heal_new_connections_only();
    assert_refused(subscription.next(), ErrorKind::Unavailable, "lost its connection");
}
