//! Three shards, also while slots move between them.

use std::{collections::BTreeSet, time::Duration};

use cachekit::cache;
use cachekit_testbed::Cluster;

use crate::{
    deployments::assert_fleet_behaviour,
    history::History,
    support::{Fleet, Order, Peer, Settings, Way, builder, deaf, eventually, keys, new_prefix},
};

fn keys_of(cluster: &Cluster, pattern: &str) -> Vec<String> {
    cluster.nodes().iter().flat_map(|node| keys(node, pattern)).collect()
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn on_three_shards() {
    assert_fleet_behaviour(&Cluster::start().url());
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_lease_survives_the_move_of_its_slot() {
    let cluster = Cluster::start();
    // The body ends with the lease still at the source, then with it at the destination.
    for lease_has_moved in [false, true] {
        let fleet = Fleet::start(3, &Settings::new(&cluster.url()));
        fleet.stampede(100);
        let [lease] = &keys_of(&cluster, "*:lock")[..] else { panic!("there is one lease") };
        let migration = cluster.begin_migrating(lease);
        if lease_has_moved {
            migration.move_key(lease);
        }
        let (value, holder) = (0..).zip(fleet.iter()).find(|it| it.1.status().runs > 0).unwrap();
        holder.order(&Order::End(Some(value)));
        assert_eq!(holder.results(100), [Some(value); 100]);
        migration.finish();
        fleet.assert_one_run(100);
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_history_is_sound_while_its_slots_move() {
    let cluster = Cluster::start();
    let history = History::start(&History::lagging(&cluster.url()));
    // Six entries, and the stamps of the cache, the namespace, the function and the tags.
    let mut names = BTreeSet::new();
    eventually("every key has been seen", || {
        names.extend(keys_of(&cluster, "[^{]*"));
        names.len() >= 13
    });
    for name in names {
        let migration = cluster.begin_migrating(&name);
        migration.move_key(&name);
        migration.finish();
        history.advance(5);
    }
    history.assert_sound();
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn invalidations_win_while_every_slot_stays_half_migrated() {
    let cluster = Cluster::start();
    let url = cluster.url();
    // A computed value cannot be stored meanwhile, so nobody should wait long for one.
    let longest_wait = Duration::from_millis(20);
    let scenes = Way::ALL.map(|way| {
        let prefix = new_prefix();
        let peer =
            || Peer::with(builder().redis(&url).key_prefix(&prefix).longest_wait(longest_wait));
        let (reader, other, slow) = (peer(), peer(), Peer::with(deaf(&url).key_prefix(&prefix)));
        assert_eq!(reader.get(1, 1), 1);
        let outdated = slow.hold(2, 1);
        (way, reader, other, slow, outdated)
    });
    let history = History::start(&Settings { longest_wait, ..History::lagging(&url) });
    history.await_sharing();

    cluster.begin_migrating_every_slot();
    history.advance(40);
    history.assert_sound();
    for (way, reader, other, slow, outdated) in scenes {
        assert_eq!(other.get(1, 9), 1);
        other.invalidate(way, 1);
        other.invalidate(way, 2);
        assert_eq!(outdated.finish(), 1);
        let next = [slow.get(2, 2), other.get(2, 2), other.get(1, 2)];
        assert_eq!(next, [way.next_value(2); 3], "{way:?}");
        eventually(&format!("{way:?} arrives"), || reader.get(1, 2) == way.next_value(2));
    }
    // The same for a computation whose lease was taken at the destination.
    for way in Way::ALL {
        let prefix = new_prefix();
        let slow = Peer::with(deaf(&url).key_prefix(&prefix));
        let outdated = slow.hold(1, 1);
        Peer::under(&prefix, &url).invalidate(way, 1);
        assert_eq!((outdated.finish(), slow.get(1, 2)), (1, way.next_value(2)), "{way:?}");
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_clear_touches_only_its_namespace_on_every_shard() {
    macro_rules! in_namespace {
        ($function:ident, $namespace:literal) => {{
            #[cache(namespace = $namespace, skip(offer))]
            fn $function(id: u32, offer: u64) -> u64 {
                offer
            }
            ($namespace, $function as fn(u32, u64) -> u64)
        }};
    }
    let namespaces = [
        in_namespace!(plain, "a"),
        in_namespace!(nested, "a:b"),
        in_namespace!(glob, "a*"),
        in_namespace!(hash_tag, "{a}"),
    ];
    let cluster = Cluster::start();
    let [reader, other] = [(); 2].map(|()| Peer::new(&cluster.url()));
    let read_all = |peer: &Peer, offer| -> [BTreeSet<u64>; 4] {
        peer.run(|| namespaces.map(|(_, call)| (0..30).map(|id| call(id, offer)).collect()))
    };
    let mut expected = [0; 4].map(|value| BTreeSet::from([value]));
    assert_eq!(read_all(&reader, 0), expected);
    for pattern in ["ns:a:*", "ns:a%3Ab:*", "ns:a%2A:*", "ns:%7Ba%7D:*"] {
        assert!(cluster.nodes().iter().all(|node| !keys(node, pattern).is_empty()), "{pattern}");
    }
    let foreign = &b"ns:a:\xff\xfe"[..];
    let on_its_node = |command: &mut redis::Cmd| -> Option<String> {
        cluster.nodes().iter().find_map(|node| command.query(&mut node.connection()).ok())
    };
    on_its_node(redis::cmd("SET").arg(foreign).arg("kept")).unwrap();

    for (place, (namespace, _)) in namespaces.iter().enumerate() {
        let offer = place as u64 + 1;
        other.cache.blocking().clear_namespace(namespace).unwrap();
        expected[place] = BTreeSet::from([offer]);
        assert_eq!(read_all(&other, offer), expected, "{namespace}");
        eventually("the clear arrives", || read_all(&reader, 9) == expected);
    }
    assert_eq!(on_its_node(redis::cmd("GET").arg(foreign)).unwrap(), "kept");
}
