//! Holds results against a suite's expectations and its reference figures.

use tiervm_settings::suggest;

use super::condition::quantity;
use super::definition::{Against, Comparison, Expectation, Labels, Take};
use super::results::Results;
use crate::statistics::{self, Estimate, round};

/// What decides a suite's exit status.
pub struct Verdict {
    pub runs: usize,
    pub failed: usize,
    pub missing: usize,
    /// For each expectation, whether it held and a line that says so.
    pub expectations: Vec<(bool, String)>,
}

impl Verdict {
    pub fn passed(&self) -> bool {
        self.failed + self.missing == 0 && self.expectations.iter().all(|(held, _)| *held)
    }
}

impl Results<'_> {
    pub fn verdict(&self) -> Verdict {
        let missing = self
            .rows
            .iter()
            .filter(|row| row.status == "missing")
            .count();
        Verdict {
            runs: self.rows.len(),
            failed: self.rows.iter().filter(|row| !row.succeeded()).count() - missing,
            missing,
            expectations: self
                .suite()
                .expectations
                .iter()
                .map(|expectation| self.check(expectation))
                .collect(),
        }
    }

    /// An expectation must hold for the mean of every cell that it covers.
    fn check(&self, Expectation { condition, filter }: &Expectation) -> (bool, String) {
        let (suite, text, column) = (self.suite(), &condition.text, &condition.column);
        let columns = self.columns();
        if !columns.contains(&column.as_str()) {
            return (
                false,
                format!(
                    "{text}: no run has the column `{column}`; {}",
                    suggest(column, &columns)
                ),
            );
        }
        let mut cells = self.cells_matching(filter);
        // A baseline is the yardstick, unless it is all that was asked about.
        if cells.iter().any(|&cell| !suite.is_baseline(cell)) {
            cells.retain(|&cell| !suite.is_baseline(cell));
        }
        let show = |mean: f64| {
            if text.ends_with('%') {
                format!("{}%", round(mean * 100.0))
            } else {
                round(mean)
            }
        };
        let misses = cells.iter().filter_map(|&cell| {
            let found = match self.estimate(cell, column) {
                Some(estimate) if condition.holds(estimate.mean) => return None,
                Some(estimate) => show(estimate.mean),
                None => "no figure".into(),
            };
            Some(format!("{found} with {}", suite.cells[cell].describe()))
        });
        match &misses.collect::<Vec<_>>()[..] {
            [] => (true, format!("{text}: holds in {} cell(s)", cells.len())),
            misses @ [first, ..] => (
                false,
                format!(
                    "{text}: missed in {} of {} cell(s), first {first}",
                    misses.len(),
                    cells.len()
                ),
            ),
        }
    }

    /// The suite's own figure for a comparison: worked out for each repeat, then averaged.
    pub(crate) fn measure(&self, comparison: &Comparison) -> Option<Estimate> {
        let of_repeat = |repeat| {
            let own = self.take(comparison, &comparison.filter, repeat)?;
            let Some((against, changes)) = &comparison.against else {
                return Some(own);
            };
            let kept = comparison
                .filter
                .iter()
                .filter(|(axis, _)| changes.iter().all(|(changed, _)| changed != axis));
            let other = self.take(comparison, &kept.chain(changes).cloned().collect(), repeat)?;
            Some(if *against == Against::Over {
                own / other
            } else {
                own - other
            })
        };
        let samples = (0..self.suite().repeat)
            .filter_map(of_repeat)
            .filter(|sample| sample.is_finite());
        Estimate::of(&samples.collect::<Vec<_>>())
    }

    fn take(&self, comparison: &Comparison, filter: &Labels, repeat: u32) -> Option<f64> {
        let value = |cell: usize| {
            let row = self.rows_of(cell).nth(repeat as usize)?;
            let read = |column: &str| {
                self.suite().cells[cell]
                    .label(column)
                    .and_then(quantity)
                    .or_else(|| row.figure(column))
            };
            if let Some(condition) = &comparison.condition {
                read(&condition.column).filter(|&value| condition.holds(value))?;
            }
            read(&comparison.column)
        };
        let values: Vec<f64> = self
            .cells_matching(filter)
            .into_iter()
            .filter_map(value)
            .collect();
        match comparison.take {
            Take::Mean => statistics::mean(&values),
            Take::Min => values.into_iter().reduce(f64::min),
            Take::Max => values.into_iter().reduce(f64::max),
        }
    }
}
