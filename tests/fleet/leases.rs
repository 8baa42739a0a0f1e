//! One computation for the whole fleet, whatever becomes of the process that runs it.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use cachekit_testbed::{Redis, assert_can_be_within};

use crate::support::{
    Fleet, Order, Peer, Settings, Worker, builder, commands_during, deaf, eventually, leases,
};

/// For the tests in which a lease must run out. Renewal survives a stall of two thirds of it.
const LEASE: Duration = Duration::from_secs(3);
/// How often a waiter asks Redis when no message wakes it.
const POLL: Duration = Duration::from_secs(1);

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn eight_processes_of_a_hundred_callers_run_the_body_once() {
    let redis = Redis::start();
    let fleet = Fleet::start(8, &Settings::new(&redis.url()));
    fleet.stampede(100);
    fleet.assert_one_run(100);
    assert_eq!(leases(&redis), [""; 0]);
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_body_that_outlasts_its_lease_runs_once() {
    let redis = Redis::start();
    // A holder that is stalled rightly loses its lease. One that does not renew always does.
    eventually("a lease is kept", || {
        let fleet = Fleet::start(8, &Settings { lease: LEASE, ..Settings::new(&redis.url()) });
        fleet.stampede(100);
        // Past the first life of the stamps too, which is two leases.
        sleep(2 * LEASE + POLL / 2);
        let is_kept = fleet.runs() == 1;
        if is_kept {
            fleet.assert_one_run(100);
        }
        is_kept
    });
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_killed_holder_costs_one_more_run_within_the_lease_and_a_second() {
    let redis = Redis::start();
    assert_can_be_within(LEASE + Duration::from_secs(1), || {
        let mut fleet = Fleet::start(8, &Settings { lease: LEASE, ..Settings::new(&redis.url()) });
        fleet.stampede(100);
        drop(fleet.take_holder());
        let killed = Instant::now();
        eventually("another process takes over", || fleet.runs() > 0);
        let takeover = killed.elapsed();
        fleet.assert_one_run(100);
        takeover
    });
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn fifteen_hundred_callers_cost_a_few_dozen_commands() {
    let redis = Redis::start();
    let fleet = Fleet::start(3, &Settings::new(&redis.url()));
    let began = Instant::now();
    let commands = commands_during(&redis, || {
        fleet.stampede(500);
        fleet.assert_one_run(500);
    });
    // For as long as a slow machine takes, two waiters poll with six commands each.
    let polls = 2 * 6 * began.elapsed().div_duration_f64(POLL) as usize;
    println!("{} commands", commands.len());
    assert!(commands.len() <= 48 + polls, "{commands:#?}");
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_message_wakes_a_waiter_before_its_first_poll() {
    let redis = Redis::start();
    let [holder, waiter] = [(); 2].map(|()| Peer::new(&redis.url()));
    let mut id = 0;
    assert_can_be_within(POLL / 2, || {
        id += 1;
        let held = holder.hold(id, 1);
        let began = Instant::now();
        let queued = waiter.queue(id, 2);
        assert_eq!((held.finish(), queued.finish()), (1, 1));
        began.elapsed()
    });
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_waiter_that_hears_nothing_finds_the_value_by_polling() {
    let redis = Redis::start();
    let (holder, waiter) = (Peer::new(&redis.url()), Peer::with(deaf(&redis.url())));
    let held = holder.hold(1, 1);
    let queued = waiter.queue(1, 2);
    assert_eq!((held.finish(), queued.finish()), (1, 1));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn after_the_longest_wait_a_caller_computes_and_leaves_redis_alone() {
    let (redis, longest_wait) = (Redis::start(), Duration::from_millis(300));
    let holder = Peer::new(&redis.url());
    let impatient = Peer::with(builder().redis(redis.url()).longest_wait(longest_wait));
    let held = holder.hold(1, 1);

    let began = Instant::now();
    assert_eq!(impatient.get(1, 2), 2);
    assert!(began.elapsed() >= longest_wait);

    let third = Peer::new(&redis.url());
    let queued = third.queue(1, 3);
    assert_eq!((held.finish(), queued.finish()), (1, 1));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn other_keys_do_not_wait_for_a_lease() {
    let redis = Redis::start();
    let [holder, other] = [(); 2].map(|()| Peer::new(&redis.url()));
    let held = holder.hold(1, 1);
    let queued = other.queue(1, 9);
    assert_eq!((holder.get(2, 2), other.get(3, 3)), (2, 3));
    assert_eq!((held.finish(), queued.finish()), (1, 1));
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn a_holder_that_outlives_its_lease_leaves_its_successor_alone() {
    let redis = Redis::start();
    for (successor_ends_first, late_result) in [(false, Some(1)), (true, Some(1)), (false, None)] {
        let settings = Settings::new(&redis.url());
        let short = Settings { lease: Duration::from_millis(200), ..settings.clone() };
        let (late, successor) = (Worker::start(&short), Worker::start(&settings));
        late.order(&Order::Call { key: 1, callers: 1 });
        eventually("the first holder runs", || late.status().runs == 1);
        late.signal("STOP");
        successor.order(&Order::Call { key: 1, callers: 1 });
        eventually("the successor runs", || successor.status().runs == 1);
        late.signal("CONT");

        let end = |worker: &Worker, result| {
            worker.order(&Order::End(result));
            assert_eq!(worker.results(1), [result]);
        };
        if successor_ends_first {
            end(&successor, Some(2));
            end(&late, late_result);
        } else {
            end(&late, late_result);
            assert_eq!(leases(&redis).len(), 1);
            end(&successor, Some(2));
        }
        assert_eq!((late.get(1, 3), Worker::start(&settings).get(1, 4)), (2, 2));
    }
}

#[test]
#[ignore = "needs redis-server: run `cargo xtask test`"]
fn after_two_holders_fail_the_rest_run_side_by_side() {
    let redis = Redis::start();
    let mut fleet = Fleet::start(6, &Settings::new(&redis.url()));
    fleet.stampede(1);
    let first = fleet.take_holder();
    first.order(&Order::End(None));

    let second = fleet.take_holder();
    // Two more waits: the first may be for the lease that has just ended.
    for (worker, before) in fleet.iter().zip(fleet.order(&Order::Report)) {
        eventually("it waits again", || worker.status().lease_waits > before.lease_waits + 1);
    }
    assert_eq!(fleet.runs(), 0);
    second.order(&Order::End(None));

    eventually("all four run, though none has ended", || fleet.runs() == 4);
    fleet.order(&Order::End(None));
    for worker in fleet.iter().chain([&first, &second]) {
        assert_eq!(worker.results(1), [None]);
    }
}
