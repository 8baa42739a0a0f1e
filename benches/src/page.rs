//! The page of figures. A run replaces the table under each of its titles, and no word around it.

use std::ops::Range;

use crate::report::Printed;

pub struct Page(Vec<String>);

impl Page {
    pub fn parse(text: &str) -> Self {
        Self(text.lines().map(str::to_owned).collect())
    }

    pub fn text(&self) -> String {
        self.0.join("\n") + "\n"
    }

    /// A table with a new title goes at the end of the page.
    pub fn put(&mut self, Printed { title, lines }: Printed) {
        match self.table_lines(&title) {
            // A heading with no table yet: blank lines keep the new one apart from the text.
            Some(place) if place.is_empty() => {
                self.0.splice(place, [String::new()].into_iter().chain(lines));
            }
            Some(place) => drop(self.0.splice(place, lines)),
            None => {
                self.0.extend([String::new(), format!("### {title}"), String::new()]);
                self.0.extend(lines);
            }
        }
    }

    /// The cells of the table under `title`, with the names of the columns first.
    pub fn table(&self, title: &str) -> Vec<Vec<&str>> {
        let lines = self.0[self.table_lines(title).unwrap_or_default()].iter();
        let rows = lines.filter(|line| !line.starts_with("|---"));
        rows.map(|line| line.trim_matches('|').split('|').map(str::trim).collect()).collect()
    }

    /// Where the section's first table is, or else the empty place after the section's text.
    fn table_lines(&self, title: &str) -> Option<Range<usize>> {
        let heading = self.0.iter().position(|line| line.strip_prefix("### ") == Some(title))?;
        let end = self.first_from(heading + 1, |line| line.starts_with('#'));
        let start = self.first_from(heading, |line| line.starts_with('|'));
        if start < end {
            return Some(start..self.first_from(start, |line| !line.starts_with('|')));
        }
        let after = 1 + self.0[..end].iter().rposition(|line| !line.is_empty())?;
        Some(after..after)
    }

    fn first_from(&self, from: usize, wanted: impl Fn(&str) -> bool) -> usize {
        (from..self.0.len()).find(|&at| wanted(&self.0[at])).unwrap_or(self.0.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_changes_only_its_own_tables() {
        let mut page =
            Page::parse("### A\n\nText.\n\n### B\n\n| old |\n\nNote.\n\n### C\n\n| kept |\n");
        for title in ["A", "B", "D", "A"] {
            page.put(Printed { title: title.into(), lines: vec![format!("| {title} |  |")] });
        }
        assert_eq!(
            page.text(),
            "### A\n\nText.\n\n| A |  |\n\n### B\n\n| B |  |\n\nNote.\n\n### C\n\n| kept |\n\n\
             ### D\n\n| D |  |\n"
        );
        assert_eq!(page.table("B"), [["B", ""]]);
        assert!(page.table("E").is_empty());
    }
}
