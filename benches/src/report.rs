//! Markdown tables, printed a row at a time.

pub struct Table<const N: usize>(());

impl<const N: usize> Table<N> {
    pub fn new(title: &str, columns: [&str; N]) -> Self {
        println!("\n### {title}\n\n| {} |\n{}|", columns.join(" | "), "|---".repeat(N));
        Self(())
    }

    pub fn row(&self, cells: [&str; N]) {
        println!("| {} |", cells.join(" | "));
    }
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "**missed**" }
}

pub fn ratio(ratio: f64) -> String {
    format!("{ratio:.2}")
}

pub fn time(nanos: f64) -> String {
    if nanos < 1000.0 { format!("{nanos:.1} ns") } else { format!("{:.1} µs", nanos / 1000.0) }
}

/// With commas between the thousands.
pub fn count(count: usize) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", self::count(count / 1000), count % 1000),
    }
}
