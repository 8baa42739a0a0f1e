//! Who waits for whom, so that no caller waits for a flight that is waiting for it.
//!
//! A body waits for the flights that it has joined. A blocked thread waits for the flight that it has
//! joined, and holds up the bodies that last ran on it. A wait that would close a circle is refused.
//!
//! A rayon worker may be running a part of the very body that it would wait for, and nothing says so.
//! So it waits only for another worker, and only until that one is seen to wait for the pool.

use std::{
    cell::{Cell, RefCell},
    collections::{HashMap, HashSet},
    marker::PhantomData,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, Release, SeqCst},
    },
};

use foldhash::fast::FixedState;

use super::pool;
use crate::sync::{AtomicBool, AtomicUsize, Mutex, global, thread_local, thread_number};

thread_local! {
    /// The leaders whose bodies this thread is in, the outermost first.
    static BODIES: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
    /// Whether the future that is being polled has a thread blocked on it.
    static IS_BLOCKING: Cell<bool> = const { Cell::new(false) };
}

type Edges = HashMap<Node, Vec<Arc<dyn Awaited>>, FixedState>;

global! {
    static EDGES: Mutex<Edges> = Mutex::new(HashMap::with_hasher(FixedState::with_seed(0)));
}

/// What can wait.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Node {
    /// By [`Leader::id`].
    Body(usize),
    Thread(usize),
}

/// A flight.
pub(super) trait Awaited: Send + Sync {
    fn leader(&self) -> &Leader;
    fn wake_waiters(&self);
}

/// While this is kept, the futures that this thread polls are those of a blocking call.
pub(crate) struct Blocking(bool, PhantomData<*const ()>);

impl Blocking {
    #[inline]
    pub(crate) fn begin() -> Self {
        Self::set(true)
    }

    #[inline]
    fn set(is_blocking: bool) -> Self {
        Self(IS_BLOCKING.with(|flag| flag.replace(is_blocking)), PhantomData)
    }
}

impl Drop for Blocking {
    #[inline]
    fn drop(&mut self) {
        IS_BLOCKING.with(|flag| flag.set(self.0));
    }
}

/// Where a flight's leader is.
pub(super) struct Leader {
    /// The thread that it last ran on, or 0.
    thread: AtomicUsize,
    /// Whether that thread is inside the body now.
    is_running: AtomicBool,
    /// Whether it is a blocking call, which goes on even while its thread waits for other keys.
    is_blocking: bool,
    is_worker: AtomicBool,
    is_probed: AtomicBool,
    /// Whether the body has been seen to wait for its thread pool.
    uses_pool: AtomicBool,
    pub(super) has_ended: AtomicBool,
}

impl Leader {
    #[inline]
    pub(super) fn here() -> Self {
        Self {
            thread: AtomicUsize::new(thread_number()),
            is_running: AtomicBool::new(false),
            is_blocking: IS_BLOCKING.with(Cell::get),
            is_worker: AtomicBool::new(pool::is_worker()),
            is_probed: AtomicBool::new(false),
            uses_pool: AtomicBool::new(false),
            has_ended: AtomicBool::new(false),
        }
    }

    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(super) fn detach(&self) {
        self.thread.store(0, Relaxed);
        self.is_worker.store(false, Relaxed);
    }

    pub(super) fn is_running_here(&self) -> bool {
        self.is_running.load(SeqCst) && self.thread.load(Relaxed) == thread_number()
    }

    #[inline]
    pub(super) fn enter(&self) -> Inside<'_> {
        self.thread.store(thread_number(), Relaxed);
        self.is_running.store(true, Release);
        // It fails only while the thread ends.
        let is_listed = BODIES.try_with(|bodies| bodies.borrow_mut().push(self.id())).is_ok();
        Inside { leader: self, is_listed, _own_calls: Blocking::set(false) }
    }

    /// What has to go on for it to go on.
    fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        let needs_thread = self.is_running.load(SeqCst) || !self.is_blocking;
        let thread = needs_thread.then(|| Node::Thread(self.thread.load(Relaxed)));
        thread.into_iter().chain([Node::Body(self.id())])
    }
}

/// Marks a thread as inside a body.
pub(crate) struct Inside<'a> {
    leader: &'a Leader,
    is_listed: bool,
    _own_calls: Blocking,
}

impl Drop for Inside<'_> {
    #[inline]
    fn drop(&mut self) {
        self.leader.is_running.store(false, Relaxed);
        if self.is_listed {
            let _popped = BODIES.try_with(|bodies| bodies.borrow_mut().pop());
        }
    }
}

/// A caller's wait for a flight.
pub(crate) struct Wait {
    flight: Arc<dyn Awaited>,
    /// All that is held up by it.
    nodes: Vec<Node>,
    is_worker: bool,
    holds_thread: bool,
}

impl Wait {
    pub(super) fn begin(flight: Arc<dyn Awaited>) -> Option<Self> {
        let (leader, is_worker) = (flight.leader(), pool::is_worker());
        if is_worker && !leader.is_worker.load(Relaxed) {
            return None;
        }
        let is_blocking = IS_BLOCKING.with(Cell::get);
        let nodes = if is_blocking {
            vec![Node::Thread(thread_number())]
        } else {
            let bodies =
                BODIES.try_with(|it| it.borrow().iter().copied().map(Node::Body).collect());
            bodies.unwrap_or_default()
        };
        if !nodes.is_empty() {
            let mut edges = EDGES.lock();
            if leads_to(&edges, leader, &nodes) {
                return None;
            }
            nodes.iter().for_each(|&node| edges.entry(node).or_default().push(flight.clone()));
        }
        if is_worker && !leader.is_probed.swap(true, Relaxed) {
            probe(&flight);
        }
        let holds_thread = is_blocking && !leader.is_blocking;
        Some(Self { flight, nodes, is_worker, holds_thread })
    }

    /// Whether the leader has turned out to need this caller's thread pool.
    pub(crate) fn is_refused(&self) -> bool {
        self.is_worker && self.flight.leader().uses_pool.load(SeqCst)
    }

    /// Whether it takes a thread from a pool that the leader may need in a way that cannot be seen.
    /// Such a wait has to have an end. `is_on_runtime` says whether an async runtime owns the thread.
    pub(crate) fn may_starve(&self, is_on_runtime: impl FnOnce() -> bool) -> bool {
        self.is_worker || self.holds_thread && is_on_runtime()
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if self.nodes.is_empty() {
            return;
        }
        let mut edges = EDGES.lock();
        for node in &self.nodes {
            let Some(flights) = edges.get_mut(node) else { continue };
            if let Some(at) = flights.iter().position(|it| Arc::ptr_eq(it, &self.flight)) {
                flights.swap_remove(at);
            }
            if flights.is_empty() {
                edges.remove(node);
            }
        }
    }
}

/// Whether `start` waits for this thread's bodies or for any of `own`, through any number of flights.
fn leads_to(edges: &Edges, start: &Leader, own: &[Node]) -> bool {
    let (mut leaders, mut seen) = (vec![start], HashSet::with_hasher(FixedState::default()));
    while let Some(leader) = leaders.pop() {
        if leader.has_ended.load(Relaxed) {
            continue;
        }
        if leader.is_running_here() || leader.nodes().any(|node| own.contains(&node)) {
            return true;
        }
        let awaited = leader.nodes().filter(|&node| seen.insert(node));
        leaders.extend(awaited.filter_map(|node| edges.get(&node)).flatten().map(|it| it.leader()));
    }
    false
}

/// A worker takes a job only while it waits for its pool. If the leader's does so from inside the
/// body, the body is waiting for work that a waiter may be in the middle of.
fn probe(flight: &Arc<dyn Awaited>) {
    let flight = Arc::downgrade(flight);
    pool::broadcast(move || {
        if let Some(flight) = flight.upgrade().filter(|it| it.leader().is_running_here()) {
            flight.leader().uses_pool.store(true, SeqCst);
            flight.wake_waiters();
        }
    });
}
