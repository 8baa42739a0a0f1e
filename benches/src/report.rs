//! Markdown tables, printed a row at a time, and kept for the page of figures.

use std::cell::RefCell;

thread_local!(static PRINTED: RefCell<Vec<Printed>> = const { RefCell::new(Vec::new()) });

pub struct Printed {
    pub title: String,
    pub lines: Vec<String>,
}

/// The tables that this thread has printed.
pub fn take_printed() -> Vec<Printed> {
    PRINTED.take()
}

/// Its title is also its heading on the page.
pub struct Table<const N: usize> {
    place: usize,
}

impl<const N: usize> Table<N> {
    pub fn new(title: &str, columns: [&str; N]) -> Self {
        println!("\n### {title}\n");
        let table = Self { place: PRINTED.with_borrow(Vec::len) };
        PRINTED.with_borrow_mut(|all| all.push(Printed { title: title.into(), lines: Vec::new() }));
        table.row(columns);
        table.line("|---".repeat(N) + "|");
        table
    }

    pub fn row(&self, cells: [&str; N]) {
        self.line(format!("| {} |", cells.join(" | ")));
    }

    fn line(&self, line: String) {
        println!("{line}");
        PRINTED.with_borrow_mut(|all| all[self.place].lines.push(line));
    }
}

pub const MET: &str = "met";

pub fn verdict(met: bool) -> &'static str {
    if met { MET } else { "**missed**" }
}

pub fn ratio(ratio: f64) -> String {
    format!("{ratio:.2}")
}

pub fn time(nanos: f64) -> String {
    match nanos {
        ..1e3 => format!("{nanos:.1} ns"),
        ..1e6 => format!("{:.1} µs", nanos / 1e3),
        ..1e9 => format!("{:.1} ms", nanos / 1e6),
        _ => format!("{:.1} s", nanos / 1e9),
    }
}

/// With commas between the thousands.
pub fn count(count: usize) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", self::count(count / 1000), count % 1000),
    }
}
