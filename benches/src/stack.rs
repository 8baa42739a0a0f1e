//! The stack that one level of a recursion takes in a debug build, beside `cached`.

use crate::{
    builds::{cargo, our_dependency, write_program},
    report::{Table, verdict},
};

/// It prints the bytes for each level, of each function in turn.
const PROGRAM: &str = r#"
use std::task::{Context, Poll, Waker};

const LEVELS: usize = 100;

#[inline(never)]
fn here() -> usize {
    let local = 0u8;
    std::ptr::from_ref(std::hint::black_box(&local)).addr()
}

fn finish(call: impl Future<Output = usize>) -> usize {
    match std::pin::pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(bottom) => bottom,
        Poll::Pending => panic!("nothing waits"),
    }
}

macro_rules! measure {
    ($(#[$attribute:meta])?) => {{
        $(#[$attribute])?
        fn down(levels: usize, run: usize) -> usize {
            if levels == 0 { here() } else { down(levels - 1, run) }
        }
        $(#[$attribute])?
        async fn down_async(levels: usize, run: usize) -> usize {
            if levels == 0 { here() } else { Box::pin(down_async(levels - 1, run)).await }
        }
        let blocking = down(LEVELS, 0) - down(2 * LEVELS, 1);
        let awaited = finish(down_async(LEVELS, 0)) - finish(down_async(2 * LEVELS, 1));
        println!("{} {}", blocking / LEVELS, awaited / LEVELS);
    }};
}

fn main() {
    measure!();
    measure!(#[cached::macros::cached]);
    measure!(#[cachekit::cache::local]);
    measure!(#[cachekit::cache]);
}
"#;

pub fn run() {
    let folder = tempfile::tempdir().expect("a folder can be made");
    let cached = r#"cached = { version = "4.1", features = ["async"] }"#;
    write_program(folder.path(), &format!("{}\n{cached}", our_dependency(false)), PROGRAM);
    let (printed, _) = cargo(folder.path(), "run");
    let bytes: Vec<&str> = printed.split_whitespace().collect();
    let table = Table::new(
        "Stack for each level of a recursion",
        ["Function", "Uncached", "`#[cached]`", "`#[cache::local]`", "`#[cache]`", "Target: ≤ 600"],
    );
    for (column, function) in ["sync", "async"].into_iter().enumerate() {
        let [plain, cached, local, ours] = [0, 1, 2, 3].map(|line| bytes[2 * line + column]);
        let met = [local, ours].iter().all(|bytes| bytes.parse().is_ok_and(|it: usize| it <= 600));
        table.row([function, plain, cached, local, ours, verdict(met)]);
    }
}
