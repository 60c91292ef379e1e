//! `[[vary]]`: one change at a time to the cells behind a suite's comparisons.

use super::matrix::{Changes, Matrix, shape_program};
use super::values::Result;
use crate::suite::definition::{Cell, Comparison, Labels, Suite, Varies};

pub struct Variation {
    pub name: String,
    /// The cells that it changes.
    pub filter: Labels,
    pub changes: Changes,
}

impl Suite {
    /// Adds a changed copy of each cell that the variation picks and that a comparison reads.
    pub(super) fn vary(&mut self, variation: &Variation, matrix: &Matrix) -> Result<()> {
        let name = &variation.name;
        if self.variations.contains(name) {
            return Err(format!("two of `[[vary]]` are named `{name}`; rename one"));
        } else if variation.changes.is_empty() {
            return Err(format!("`{name}` changes nothing; give it `set` or `args`"));
        }
        let (first, shapes_program) = (self.cells.len(), shape_program(&variation.changes));
        for original in self.compared_cells() {
            let cell = &self.cells[original];
            let setup = if self.is_outside(original) {
                let mut copies = self.cells[first..].iter();
                let served = copies.find(|it| it.baseline == Some(original));
                let Some(served) = served.filter(|_| shapes_program) else {
                    continue;
                };
                let mut setup = served.setup.clone();
                setup.become_baseline(cell.setup.profile.clone());
                setup
            } else if cell.matches(&variation.filter) {
                matrix.changed(original, &variation.changes)?
            } else {
                continue;
            };
            let variation = name.clone();
            self.cells.push(Cell {
                setup,
                varies: Some(Varies {
                    variation,
                    original,
                }),
                ..cell.clone()
            });
        }
        if self.cells.len() == first {
            return Err(format!(
                "`{name}` changes no cell that a `[[compare]]` reads; add one, or widen its `where`"
            ));
        }
        for copy in first..self.cells.len() {
            let baseline = self.cells[copy].baseline;
            self.cells[copy].baseline = baseline.map(|it| self.under(Some(name), it));
        }
        self.variations.push(name.clone());
        Ok(())
    }

    /// Those that an outcome reads, and their baselines, in order.
    fn compared_cells(&self) -> Vec<usize> {
        let outcomes = self.comparisons.iter().filter(|it| !it.input);
        let filters = |it: &Comparison| [Some(it.filter.clone()), it.other_filter()];
        let filters = Vec::from_iter(outcomes.flat_map(filters).flatten());
        let is_read =
            |cell: &Cell| cell.varies.is_none() && filters.iter().any(|it| cell.matches(it));
        let read = (0..self.cells.len()).filter(|&cell| is_read(&self.cells[cell]));
        let with_baselines = read.flat_map(|cell| [Some(cell), self.cells[cell].baseline]);
        let mut cells = Vec::from_iter(with_baselines.flatten());
        cells.sort_unstable();
        cells.dedup();
        cells
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::suite::definition::Run;

    const SAMPLE: &str = r#"
profile = "cxl"
command = ["./program", "{size}"]
baseline = "dram"
[matrix]
size = [1, 2]
"dram.capacity" = ["1G", "2G"]
[[compare]]
what = "Slowdown"
reference = "5%"
column = "slowdown"
where = { size = 2, "dram.capacity" = "1G" }
over = { "dram.capacity" = "2G" }
[[vary]]
name = "slower"
set = { tier.far.read_latency = "1us" }
where = { "dram.capacity" = "2G" }
[[vary]]
name = "larger"
set = { size = 9, "dram.capacity" = "3G" }
args = ["-x"]
"#;

    #[test]
    fn only_compared_cells_are_copied_and_a_baseline_follows_its_program() {
        let suite = Suite::parse("", SAMPLE).unwrap();
        let copy = |cell: usize| {
            let call = suite.arguments(Run { cell, repeat: 0 }).join(" ");
            let call = call.replace("--set=", "").replace(" seed=1", "");
            format!("{call} against {}", suite.cells[cell].baseline.unwrap())
        };
        assert_eq!(
            Vec::from_iter((6..suite.cells.len()).map(copy)),
            [
                "--profile=cxl dram.capacity=2G tier.far.read_latency=1us -- ./program 2 against 5",
                "--profile=cxl dram.capacity=3G -- ./program 9 -x against 9",
                "--profile=cxl dram.capacity=3G -- ./program 9 -x against 9",
                "--profile=dram -- ./program 9 -x against 9",
            ]
        );
        assert_eq!([2, 3].map(|cell| suite.under(Some("slower"), cell)), [2, 6]);
    }

    #[test]
    fn a_variation_that_would_show_nothing_is_refused() {
        for (from, to, expected) in [
            ("\"larger\"", "\"slower\"", "rename one"),
            ("name = \"larger\"", "", "`vary.name` is missing"),
            (
                "set = { tier.far.read_latency = \"1us\" }",
                "",
                "changes nothing",
            ),
            ("size = 9", "sise = 9", "`sise` changes nothing"),
            (
                "where = { \"dram.capacity\" = \"2G\" }",
                "where.size = 1",
                "no cell",
            ),
        ] {
            let error = Suite::parse("", &SAMPLE.replace(from, to)).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
