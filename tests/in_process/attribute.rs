//! The attribute on every kind of function.

use std::{
    cell::Cell, fmt::Display, marker::PhantomData, num::ParseIntError, pin::Pin, rc::Rc,
    str::FromStr, sync::Arc,
};

use cachekit::{
    cache,
    testing::{Scope, TestBackend},
};
use futures_util::{FutureExt, future::BoxFuture};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::support::{Runs, block_on, enter, on};

#[derive(Serialize)]
struct Scaled(u32);

impl Scaled {
    #[cache]
    pub fn times(&self, n: u32) -> u32 {
        self.0 * n
    }

    #[cache(skip(self))]
    pub fn first_times(&mut self, n: u32) -> u32 {
        self.0 * n
    }

    #[cache]
    pub async fn shared_times(self: Arc<Self>, n: u32) -> u32 {
        self.0 * n
    }

    #[cache]
    fn consume(self) -> u32 {
        self.0
    }
}

#[test]
fn self_is_in_the_key_unless_skipped() {
    let _scope = Scope::new().enter();
    assert_eq!([2, 3, 2].map(|by| Scaled(by).times(5)), [10, 15, 10]);
    assert_eq!(Scaled::times_cache().stats().misses, 2);
    assert_eq!(Scaled(3).times_entry(5).peek().unwrap(), Some(15));
    assert_eq!([2, 3].map(|by| Scaled(by).first_times(5)), [10, 10]);
    assert_eq!(Scaled::first_times_entry(5).peek().unwrap(), Some(10));
    assert_eq!([2, 3].map(|by| block_on(Arc::new(Scaled(by)).shared_times(5))), [10, 15]);
    assert_eq!(block_on(Scaled(2).shared_times_entry(5).peek()).unwrap(), Some(10));
    assert_eq!([2, 3].map(|by| Scaled(by).consume()), [2, 3]);
}

trait Named {
    const NAME: &str;

    #[cache(skip(self, runs))]
    fn provided(&self, runs: &Runs) -> String {
        format!("{}{}", Self::NAME, runs.next())
    }

    #[cache(name = "pinned", handles = false)]
    fn pinned() -> String {
        Self::NAME.to_owned()
    }
}

impl Named for u8 {
    const NAME: &str = "u8";
}

impl Named for i8 {
    const NAME: &str = "i8";
}

struct Repo<T>(PhantomData<T>);

impl<T: Named> Repo<T> {
    #[cache]
    fn name() -> String {
        T::NAME.to_owned()
    }
}

#[test]
fn the_enclosing_type_is_in_the_key() {
    let (_scope, runs) = (Scope::new().enter(), Runs::default());
    assert_eq!(
        [1u8.provided(&runs), 1i8.provided(&runs), 2u8.provided(&runs)],
        ["u81", "i82", "u81"]
    );
    assert_eq!([u8::pinned(), i8::pinned()], ["u8", "i8"]);
    assert_eq!([Repo::<u8>::name(), Repo::<i8>::name()], ["u8", "i8"]);
    assert!(Repo::<u8>::name_entry().key().unwrap().contains("Repo<u8>::name:args:"));
    assert_eq!(Repo::<i8>::name_cache().stats().misses, 1);
}

#[async_trait::async_trait]
trait Source {
    async fn load(&self, runs: &Runs, pair: (u32, u32)) -> Result<u32, String>;
}

#[async_trait::async_trait]
impl Source for Scaled {
    #[cache(skip(runs))]
    async fn load(&self, runs: &Runs, (a, b): (u32, u32)) -> Result<u32, String> {
        runs.next();
        tokio::task::yield_now().await;
        a.checked_sub(b).map(|n| self.0 * n).ok_or("negative".to_owned())
    }
}

#[tokio::test]
async fn a_pinned_block_looks_in_the_cache_when_it_is_polled() {
    let (runs, source) = (Runs::default(), Scaled(7));
    for _ in 0..2 {
        assert_eq!(Scope::new().wrap(source.load(&runs, (2, 1))).await, Ok(7));
    }
    let _scope = Scope::new().enter();
    source.load(&runs, (2, 1)).await.unwrap();
    let made_earlier = source.load(&runs, (2, 1));
    cachekit::default_cache().clear().await.unwrap();
    made_earlier.await.unwrap();
    assert_eq!(runs.count(), 4);
}

#[tokio::test]
async fn a_hit_does_not_make_the_future_of_a_boxed_body() {
    #[cache(skip(runs))]
    fn eager(runs: &Runs, n: u32) -> BoxFuture<'static, u32> {
        runs.next();
        async move { n }.boxed()
    }
    let (_scope, runs) = (Scope::new().enter(), Runs::default());
    assert_eq!((eager(&runs, 1).await, eager(&runs, 1).await, runs.count()), (1, 1, 1));
}

#[tokio::test]
async fn works_under_async_trait() {
    let (_scope, runs) = (Scope::new().enter(), Runs::default());
    for _ in 0..2 {
        assert_eq!(Scaled(2).load(&runs, (5, 1)).await, Ok(8));
        assert_eq!(Scaled(3).load(&runs, (5, 1)).await, Ok(12));
        assert!(Scaled(3).load(&runs, (1, 5)).await.is_err());
    }
    assert_eq!(runs.count(), 4);
}

#[cache]
fn parse<T>(text: &str) -> Option<T>
where
    T: FromStr + Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
{
    text.parse().ok()
}

#[cache]
fn describe<T: Named, const N: usize>() -> String {
    format!("{}x{N}", T::NAME)
}

#[test]
fn generic_parameters_are_in_the_key_in_every_tier() {
    let l2 = TestBackend::new();
    for process in 0..2 {
        let _scope = enter(on(&l2));
        assert_eq!(
            (parse::<u32>("1"), parse::<f64>("1"), parse::<bool>("1")),
            (Some(1), Some(1.0), None)
        );
        assert_eq!(
            [describe::<u8, 1>(), describe::<u8, 2>(), describe::<i8, 1>()],
            ["u8x1", "u8x2", "i8x1"]
        );
        assert_eq!(parse_cache::<f64>().stats().l2_hits, process);
        assert_eq!(describe_entry::<u8, 2>().peek().unwrap().unwrap(), "u8x2");
    }
}

#[test]
fn generic_parameters_are_in_the_key_outside_a_scope_too() {
    #[cache::local]
    fn name<T: Named>() -> &'static str {
        T::NAME
    }
    assert_eq!([name::<u8>(), name::<i8>(), name::<u8>(), name::<i8>()], ["u8", "i8", "u8", "i8"]);
    assert_eq!((name_cache::<u8>().stats().hits, name_cache::<i8>().stats().hits), (1, 1));
}

#[test]
fn types_with_one_name_do_not_share() {
    #[cache(skip(f))]
    fn apply<F: Fn(u8) -> u8>(f: F, n: u8) -> u8 {
        f(n)
    }
    #[cache(skip(shown))]
    fn show(shown: &impl Display) -> String {
        shown.to_string()
    }
    let _scope = Scope::new().enter();
    assert_eq!((apply(|n| n + 1, 1), apply(|n| n + 2, 1)), (2, 3));
    assert_eq!([show(&1), show(&'a'), show(&2)], ["1", "a", "1"]);
    assert_eq!(show_entry(&'b').peek().unwrap().unwrap(), "a");
    let first = {
        #[cache]
        fn twin() -> u8 {
            1
        }
        twin()
    };
    let second = {
        #[cache]
        fn twin() -> u8 {
            2
        }
        twin()
    };
    assert_eq!((first, second), (1, 2));
}

#[test]
fn takes_borrowed_arguments_patterns_and_any_names() {
    struct Handle(Cell<u32>);

    #[cache(skip(handle))]
    fn borrowed(handle: &Handle, text: &str, list: &[u8], maybe: Option<&str>, x: f64) -> String {
        handle.0.set(handle.0.get() + 1);
        format!("{text}{list:?}{maybe:?}{x}")
    }
    #[cache(tags("{a}"))]
    fn patterns((a, mut b): (u8, u8), mut n: u8, _: char, &r: &u8) -> u8 {
        (n, b) = (n + 1, b + 1);
        a + b + n + r
    }
    #[cache]
    fn clashing(key: u8, cache: u8, result: u8, call: u8, r#type: u8) -> u8 {
        key + cache + result + call + r#type
    }

    let (_scope, handle) = (Scope::new().enter(), Handle(Cell::new(0)));
    let (text, list) = (String::from("a"), Vec::from([1]));
    assert_eq!(
        borrowed(&handle, "a", &[1], Some("a"), 0.5),
        borrowed(&handle, &text, &list, Some(&text), 0.5)
    );
    assert_eq!(handle.0.get(), 1);
    assert_eq!(['x', 'y', 'x'].map(|c| patterns((1, 2), 3, c, &4)), [12; 3]);
    assert_eq!(patterns_cache().stats().misses, 2);
    assert_eq!(patterns_entry((1, 2), 3, 'x', &4).peek().unwrap(), Some(12));
    cachekit::default_cache().blocking().invalidate_tag("1").unwrap();
    assert_eq!(patterns_entry((1, 2), 3, 'x', &4).peek().unwrap(), None);
    assert_eq!(clashing(1, 2, 3, 4, 5), 15);
}

#[test]
fn key_replaces_the_arguments() {
    struct User {
        id: u64,
        name: String,
    }
    #[cache(key = (user.id, language), tags("user:{user.id}"))]
    fn greet(runs: &Runs, user: &User, language: String) -> String {
        format!("{language} {} {}", user.name, runs.next())
    }
    let (_scope, runs) = (Scope::new().enter(), Runs::default());
    let user = |id, name: &str| User { id, name: name.to_owned() };
    assert_eq!(greet(&runs, &user(1, "a"), "en".into()), "en a 1");
    assert_eq!(greet(&runs, &user(1, "b"), "en".into()), "en a 1");
    assert_eq!(greet(&runs, &user(2, "b"), "en".into()), "en b 2");
    greet_entry(&user(1, "c"), "en".into()).invalidate().unwrap();
    assert_eq!(greet(&runs, &user(1, "b"), "en".into()), "en b 3");
}

#[test]
fn ok_is_stored_and_err_is_not_whatever_the_type_is_called() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct SearchResult(usize);
    type Outcome = Result<u32, Box<dyn std::error::Error>>;

    #[cache(skip(runs))]
    fn aliased(runs: &Runs, text: &str) -> Outcome {
        runs.next();
        if text.is_empty() {
            return Ok(0);
        }
        Ok(text.parse()?)
    }
    #[cache(skip(runs))]
    async fn with_anyhow(runs: &Runs, text: &str) -> anyhow::Result<u32> {
        runs.next();
        if text.is_empty() {
            return Ok(0);
        }
        Ok(text.parse()?)
    }
    #[cache(skip(runs))]
    fn search(runs: &Runs) -> SearchResult {
        SearchResult(runs.next())
    }
    #[cache]
    fn borrowing_error(text: &str) -> Result<u32, &str> {
        text.parse().map_err(|_: ParseIntError| text)
    }

    let (_scope, runs) = (Scope::new().enter(), Runs::default());
    for text in ["", "7", "x", "", "7", "x"] {
        assert_eq!(aliased(&runs, text).ok(), block_on(with_anyhow(&runs, text)).ok());
    }
    assert_eq!(runs.count(), 8);
    assert_eq!(aliased_entry("7").peek().unwrap(), Some(7));
    assert_eq!(search(&runs), search(&runs));
    assert_eq!((borrowing_error("x"), borrowing_error("1")), (Err("x"), Ok(1)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_future_is_send_exactly_when_the_body_is() {
    #[cache]
    async fn not_send(n: u32) -> u32 {
        let held = Rc::new(n);
        tokio::task::yield_now().await;
        *held
    }
    #[cache(skip(cell))]
    async fn send(cell: Cell<u32>, text: &str) -> Result<u32, Box<dyn std::error::Error>> {
        tokio::task::yield_now().await;
        Ok(cell.get() + text.parse::<u32>()?)
    }
    let scope = Scope::new();
    assert_eq!(tokio::task::LocalSet::new().run_until(scope.wrap(not_send(1))).await, 1);
    let task = scope.wrap(async {
        let sum = send(Cell::new(1), "2").await.ok();
        send_entry("3").set(9).await.unwrap();
        (sum, send_entry("3").peek().await.unwrap())
    });
    assert_eq!(tokio::spawn(task).await.unwrap(), (Some(3), Some(9)));
}

#[test]
fn the_future_of_a_hit_does_not_hold_the_body() {
    #[cache]
    async fn large(n: u8) -> u8 {
        let held = [n; 16 << 10];
        std::future::ready(()).await;
        std::hint::black_box(held)[0]
    }
    assert!(size_of_val(&large(1)) <= 128);
}

#[test]
fn recursion_finishes() {
    #[cache]
    fn fib(n: u64) -> u64 {
        if n < 2 { n } else { fib(n - 1) + fib(n - 2) }
    }
    #[cache]
    async fn fib_async(n: u64) -> u64 {
        if n < 2 { n } else { Box::pin(fib_async(n - 1)).await + Box::pin(fib_async(n - 2)).await }
    }
    #[cache]
    fn fib_pinned(n: u64) -> Pin<Box<dyn Future<Output = u64> + Send>> {
        Box::pin(async move {
            if n < 2 { n } else { fib_pinned(n - 1).await + fib_pinned(n - 2).await }
        })
    }
    #[cache]
    fn fib_boxed(n: u64) -> BoxFuture<'static, u64> {
        async move { if n < 2 { n } else { fib_boxed(n - 1).await + fib_boxed(n - 2).await } }
            .boxed()
    }
    #[cache]
    fn depth(n: u32) -> u32 {
        if n == 0 { 0 } else { depth(n - 1) + 1 }
    }
    let _scope = Scope::new().enter();
    let all = [fib(90), block_on(fib_async(90)), block_on(fib_pinned(90)), block_on(fib_boxed(90))];
    assert_eq!(all, [2_880_067_194_370_816_120; 4]);
    assert_eq!(depth(500), 500);
}

#[test]
fn tiers_can_be_turned_off() {
    #[cache(skip(runs), l1 = false)]
    fn shared_only(runs: &Runs) -> usize {
        runs.next()
    }
    #[cache(skip(runs), l2 = false)]
    fn private_only(runs: &Runs) -> usize {
        runs.next()
    }
    #[cache(skip(runs), l1 = false, l2 = false)]
    fn measured(runs: &Runs) -> usize {
        runs.next()
    }
    #[cache::minimal(skip(runs))]
    fn uncounted(runs: &Runs) -> usize {
        runs.next()
    }
    let (l2, runs) = (TestBackend::new(), Runs::default());
    let process = || {
        let _scope = enter(on(&l2));
        let calls = [shared_only, private_only, measured, uncounted].map(|f| [f(&runs), f(&runs)]);
        assert_eq!(
            (measured_cache().stats().misses, uncounted_cache().stats()),
            (2, Default::default())
        );
        (calls, shared_only_cache().stats().l2_hits)
    };
    assert_eq!(process(), ([[1, 1], [2, 2], [3, 4], [5, 5]], 1));
    assert_eq!(process(), ([[1, 1], [6, 6], [7, 8], [5, 5]], 2));
}

#[test]
fn capacity_bounds_the_decoded_results() {
    #[cache::local(capacity = 100)]
    fn pointer(n: u32) -> Arc<NoSerde> {
        Arc::new(NoSerde(n))
    }
    #[cache(capacity = 2)]
    fn encoded(n: u32) -> u32 {
        n
    }
    struct NoSerde(u32);

    let _scope = Scope::new().enter();
    let first: Vec<_> = (0..100).map(pointer).collect();
    assert!(first.iter().all(|value| Arc::ptr_eq(value, &pointer(value.0))));
    let all: Vec<_> = (0..1000).map(pointer).collect();
    drop(first);
    assert_eq!(all.iter().filter(|value| Arc::strong_count(value) > 1).count(), 100);

    assert!((0..10).chain(0..10).all(|n| encoded(n) == n));
    assert_eq!(encoded_cache().stats().misses, 10);
    assert!(encoded_cache().stats().l1_hits >= 8);
}

#[test]
fn works_inside_macro_rules() {
    macro_rules! cached {
        ($name:ident($argument:ident: $ty:ty), $ttl:expr, $body:expr) => {
            #[cache(ttl = $ttl, tags("n"))]
            fn $name($argument: $ty) -> $ty {
                $body
            }
        };
    }
    cached!(double(n: u32), "1m", n * 2);
    let _scope = Scope::new().enter();
    assert_eq!((double(2), double_entry(2).peek().unwrap()), (4, Some(4)));
}

#[test]
fn an_expression_from_macro_rules_keeps_its_grouping() {
    macro_rules! doubled {
        ($sum:expr, $call:expr) => {
            #[cache]
            fn doubled() -> (i32, Vec<i32>, i32) {
                ($sum * 2, vec![$sum * 2], $call(1))
            }
        };
    }
    doubled!(1 + 2, |n: i32| n + 1);
    let _scope = Scope::new().enter();
    assert_eq!(doubled(), (6, vec![6], 2));
}
