//! Timing whole small programs: each sample is a new process, with the default cache and no options.

use crate::{
    child,
    report::{Table, ratio, time, verdict},
    rounds::medians,
};

const ROUNDS: usize = 15;

/// The median nanoseconds that each contestant of `role` prints.
pub fn race<const N: usize>(role: &str) -> [f64; N] {
    let mut samplers: [_; N] = std::array::from_fn(|number| {
        move || child::answer::<1>(child::ask(role, [number]))[0] as f64
    });
    medians(ROUNDS, samplers.each_mut().map(|sampler| sampler as &mut dyn FnMut() -> f64))
}

/// A row is a name, cachekit's time and `cached`'s.
pub fn report(title: &str, rows: &[(&str, f64, f64)]) {
    let table = Table::new(title, ["Attribute", "cachekit", "`#[cached]`", "Ratio", "Target: ≤ 2"]);
    for &(name, ours, cached) in rows {
        let share = ours / cached;
        table.row([name, &time(ours), &time(cached), &ratio(share), verdict(share <= 2.0)]);
    }
}
