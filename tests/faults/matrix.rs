//! Each fault of a real Redis, at each step of a call, for sync and async callers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use cachekit::{Stats, cache};
use cachekit_testbed::{Fault, PATIENCE, Proxy, Redis, Step, wait_until};

use crate::support::{Item, Process, Source, SourceDown, eventually, fixed_timeout, patient};

const TIMEOUT: Duration = Duration::from_millis(500);

// With no local copies, every call shows what L2 holds.
#[cache(l1 = false, skip(source))]
fn blocking(source: &Source, id: u64) -> Result<Item, SourceDown> {
    source.try_read(id)
}

#[cache(l1 = false, skip(source))]
async fn awaited(source: &Source, id: u64) -> Result<Item, SourceDown> {
    source.try_read(id)
}

#[derive(Clone, Copy, Debug)]
enum Caller {
    Sync,
    Async,
}

impl Caller {
    fn call(self, process: &Process, source: &Source, id: u64) -> Result<Item, SourceDown> {
        process.run(|| match self {
            Self::Sync => blocking(source, id),
            Self::Async => on_tokio(awaited(source, id)),
        })
    }

    fn invalidate(self, process: &Process, id: u64) -> Result<(), cachekit::Error> {
        process.run(|| match self {
            Self::Sync => blocking_entry(id).invalidate(),
            Self::Async => on_tokio(awaited_entry(id).invalidate()),
        })
    }

    fn stats(self, process: &Process) -> Stats {
        process.run(|| match self {
            Self::Sync => blocking_cache().stats(),
            Self::Async => awaited_cache().stats(),
        })
    }
}

fn on_tokio<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    Network(Fault),
    Restart,
    OutOfMemory,
}

struct Cell {
    redis: Arc<Redis>,
    proxy: Arc<Proxy>,
    process: Process,
    source: Arc<Source>,
    caller: Caller,
}

impl Cell {
    fn new(caller: Caller) -> Self {
        let redis = Arc::new(Redis::start());
        let proxy = Arc::new(Proxy::to(&redis));
        let process = Process::ready(fixed_timeout(TIMEOUT).lease("1s").redis(proxy.url()));
        Self { redis, proxy, process, source: Arc::default(), caller }
    }

    /// Makes calls until one meets `trouble` at `step`, and gives its id. On a busy machine a call
    /// may time out before it gets that far.
    fn strike(&self, trouble: Trouble, step: Step) -> u64 {
        let [begun, done] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
        let (redis, proxy) = (self.redis.clone(), Arc::downgrade(&self.proxy));
        let flags = (begun.clone(), done.clone());
        self.proxy.on(step, move || {
            flags.0.store(true, SeqCst);
            match trouble {
                Trouble::Network(fault) => proxy.upgrade().unwrap().set(fault),
                Trouble::Restart => redis.restart(),
                Trouble::OutOfMemory => redis.run(&["CONFIG", "SET", "maxmemory", "1"]),
            }
            flags.1.store(true, SeqCst);
        });
        // Only a body that fails releases its lease.
        self.source.is_down.store(step == Step::Release, SeqCst);
        let mut id = 0;
        eventually("a call has reached the step", || {
            if !begun.load(SeqCst) {
                id += 1;
                self.call_and_check(id);
            }
            begun.load(SeqCst)
        });
        eventually("the fault is in place", || done.load(SeqCst));
        self.source.is_down.store(false, SeqCst);
        id
    }

    /// Calls for an id that has no entry. Each timeout that a call spends is counted as a fault.
    fn call_and_check(&self, id: u64) {
        let (faults, runs) = (self.caller.stats(&self.process).faults, self.source.runs());
        let expected = if self.source.is_down.load(SeqCst) { Err(SourceDown) } else { Ok((id, 0)) };
        assert_eq!(self.caller.call(&self.process, &self.source, id), expected);
        assert_eq!(self.source.runs(), runs + 1);
        assert!(self.caller.stats(&self.process).faults <= faults + 1);
    }

    /// Waits until `id` is a hit, and checks every value on the way.
    fn wait_for_hit(&self, expected @ (id, _): Item) {
        eventually("caching has resumed", || {
            let runs = self.source.runs();
            assert_eq!(self.caller.call(&self.process, &self.source, id), Ok(expected));
            self.source.runs() == runs
        });
    }

    fn run(&self, trouble: Trouble, step: Step) {
        let struck = self.strike(trouble, step);
        self.call_and_check(struck + 1);
        if trouble != Trouble::Restart {
            assert!(self.caller.stats(&self.process).faults > 0, "the fault was not felt");
        }

        self.proxy.heal();
        self.redis.run(&["CONFIG", "SET", "maxmemory", "0"]);
        self.wait_for_hit((struck, 0));
        self.wait_for_hit((struck + 1, 0));

        // Nothing that the fault held back may bring the old value back.
        self.source.change();
        eventually("it is invalidated", || self.caller.invalidate(&self.process, struck).is_ok());
        self.wait_for_hit((struck, 1));
        let other = Process::ready(patient().redis(self.redis.url()));
        assert_eq!(self.caller.call(&other, &self.source, struck), Ok((struck, 1)));
        eventually("the cache is healthy", || {
            self.wait_for_hit((struck, 1));
            self.process.health().is_healthy()
        });
    }
}

fn at_each_step(trouble: Trouble) {
    let mut cells = Vec::new();
    for step in [Step::Read, Step::Lease, Step::Store, Step::Release] {
        for caller in [Caller::Sync, Caller::Async] {
            let thread = thread::Builder::new().name(format!("{trouble:?}, {step:?}, {caller:?}"));
            cells.push(thread.spawn(move || Cell::new(caller).run(trouble, step)).unwrap());
        }
    }
    // Each cell makes several waits of its own.
    wait_until("no call hangs", 10 * PATIENCE, || {
        cells.iter().all(thread::JoinHandle::is_finished)
    });
    assert!(cells.into_iter().all(|cell| cell.join().is_ok()));
}

macro_rules! rows {
    ($($name:ident: $trouble:expr,)*) => {$(
        #[test]
        #[ignore = "needs redis-server: run `cargo xtask test`"]
        fn $name() {
            at_each_step($trouble);
        }
    )*};
}

rows! {
    refused: Trouble::Network(Fault::Refused),
    reset: Trouble::Network(Fault::Reset),
    frozen: Trouble::Network(Fault::Frozen),
    slow: Trouble::Network(Fault::Slow(3 * TIMEOUT)),
    cut_mid_reply: Trouble::Network(Fault::CutMidReply),
    restarted: Trouble::Restart,
    out_of_memory: Trouble::OutOfMemory,
}
