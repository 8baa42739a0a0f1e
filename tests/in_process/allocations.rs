//! What calls allocate.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use cachekit::{Cache, cache};

use crate::support::{block_on, enter, is_alone};

thread_local!(static BLOCKS: Cell<usize> = const { Cell::new(0) });

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: it passes every call on to the system's allocator, and its counters never allocate.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BLOCKS.set(BLOCKS.get() + 1);
        LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        unsafe { System.dealloc(block, layout) }
    }
}

#[test]
fn a_hit_allocates_nothing() {
    #[cache(cache = "allocations", ttl = "1h", tags("n:{n}"))]
    fn double(n: u64) -> u64 {
        2 * n
    }
    #[cache(cache = "allocations", ttl = "1h")]
    async fn length(text: &str) -> usize {
        text.len()
    }
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Word(String);
    #[cache::local(cache = "allocations")]
    fn compared(word: &Word) -> u64 {
        word.0.len() as u64
    }
    let word = Word("only `Hash + Eq`".into());
    cachekit::register("allocations", Cache::builder().build().unwrap()).unwrap();
    let calls = || {
        (0..100)
            .map(|n| double(n) + compared(&word) + block_on(length("a key of some length")) as u64)
            .sum::<u64>()
    };
    let (expected, before) = (calls(), BLOCKS.get());
    assert_eq!((calls(), BLOCKS.get()), (expected, before));
    assert_eq!(double_cache().stats().hits, 100);
}

#[test]
fn a_small_entry_takes_about_a_hundred_bytes() {
    #[cache(cache = "small")]
    fn double(n: u64) -> u64 {
        2 * n
    }
    if is_alone("allocations::a_small_entry_takes_about_a_hundred_bytes") {
        cachekit::register("small", Cache::builder().build().unwrap()).unwrap();
        let before = LIVE_BYTES.load(Relaxed);
        (0..100_000).for_each(|n| _ = double(n));
        let each = (LIVE_BYTES.load(Relaxed) - before) / 100_000;
        assert!(each <= 124, "{each} bytes");
    }
}

#[test]
fn many_keys_tags_and_failures_leave_nothing_behind() {
    #[cache(capacity = 1_000_000, tags("n:{n}"))]
    fn text(n: u32) -> Result<String, ()> {
        if n.is_multiple_of(3) {
            Err(())
        } else {
            Ok("x".repeat(if n == 1 { 4 << 20 } else { 100 }))
        }
    }
    const BUDGET: usize = 1 << 20;
    // Live bytes are the whole process's, so the test runs again in one of its own.
    if !is_alone("allocations::many_keys_tags_and_failures_leave_nothing_behind") {
        return;
    }
    let _scope = enter(Cache::builder().memory(BUDGET as u64));
    let before = LIVE_BYTES.load(Relaxed);
    for n in 0..30_000 {
        assert_eq!(text(n).is_ok(), n % 3 != 0);
        cachekit::default_cache().blocking().invalidate_tag(format!("other:{n}")).unwrap();
    }
    let grown = LIVE_BYTES.load(Relaxed) - before;
    assert!(grown < BUDGET * 3 / 2, "{grown} bytes are live");
}

#[test]
fn a_hit_on_a_formatted_key_allocates_nothing() {
    #[cache(cache = "formatted", key = "user:{id}:{name}")]
    fn length(id: u64, name: &str) -> u64 {
        id + name.len() as u64
    }
    cachekit::register("formatted", Cache::builder().build().unwrap()).unwrap();
    let calls = || (0..100).map(|id| length(id, "a name")).sum::<u64>();
    let (expected, before) = (calls(), BLOCKS.get());
    assert_eq!((calls(), BLOCKS.get()), (expected, before));
}
