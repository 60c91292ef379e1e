//! Holds results against a suite's expectations and its reference figures.

use tiervm_settings::suggest;

use super::results::Results;
use super::row::Row;
use crate::statistics::{self, round};
use crate::suite::definition::AGAINST_BASELINE;
use crate::suite::definition::{Against, Comparison, Expectation, Labels, Take};

/// What decides a suite's exit status.
pub struct Verdict {
    pub runs: usize,
    pub failed: usize,
    pub missing: usize,
    /// The runs that succeeded, but with a warning.
    pub warned: usize,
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
        let count = |is_such: fn(&Row) -> bool| self.rows.iter().filter(|row| is_such(row)).count();
        let checks = (self.suite().expectations.iter()).map(|expectation| self.check(expectation));
        Verdict {
            runs: self.rows.len(),
            failed: count(Row::has_failed),
            missing: count(Row::is_missing),
            warned: count(|row| row.succeeded() && !row.warnings().is_empty()),
            expectations: checks.chain(self.unreported_metric()).collect(),
        }
    }

    /// A baseline says nothing if the runs lack the figure that is to be set against it.
    fn unreported_metric(&self) -> Option<(bool, String)> {
        let good = self.rows.iter().filter(|row| row.succeeded());
        let (row, cell) = good
            .map(|row| (row, &self.suite().cells[row.run.cell]))
            .find(|(row, cell)| {
                cell.baseline.is_some() && row.figure(&cell.setup.metric).is_none()
            })?;
        let (run, metric) = (row.run.name(), &cell.setup.metric);
        let remedy = suggest(metric, &self.columns());
        Some((
            false,
            format!("{run} has no `{metric}` to set against its baseline; {remedy}"),
        ))
    }

    /// The cells that a filter is about. Yardsticks are not, unless they are all that it picks.
    fn covered(&self, filter: &Labels, is_yardstick: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut cells = self.cells_matching(filter);
        if !cells.iter().all(|&cell| is_yardstick(cell)) {
            cells.retain(|&cell| !is_yardstick(cell));
        }
        cells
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
        let cells = self.covered(filter, |cell| suite.is_baseline(cell));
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

    /// The suite's own figure for a comparison, from each repeat that has one.
    pub(crate) fn measure(&self, comparison: &Comparison, variation: Option<&str>) -> Vec<f64> {
        let of_repeat = |repeat| {
            let take = |filter: &Labels| self.take(comparison, filter, variation, repeat);
            let own = take(&comparison.filter)?;
            let Some((against, _)) = &comparison.against else {
                return Some(own);
            };
            let other = take(&comparison.other_filter()?)?;
            Some(if *against == Against::Over {
                own / other
            } else {
                own - other
            })
        };
        let samples = (0..self.suite().repeat).filter_map(of_repeat);
        samples.filter(|sample| sample.is_finite()).collect()
    }

    /// None if a run failed: it might have been the one that decides.
    fn take(
        &self,
        comparison: &Comparison,
        filter: &Labels,
        variation: Option<&str>,
        repeat: u32,
    ) -> Option<f64> {
        let is_relative = AGAINST_BASELINE.contains(&comparison.column.as_str());
        let is_yardstick =
            |cell| self.suite().is_outside(cell) || is_relative && self.suite().is_baseline(cell);
        let row_of = |cell| (self.rows_of(cell).nth(repeat as usize)).filter(|row| row.succeeded());
        let rows: Vec<&Row> = self
            .covered(filter, is_yardstick)
            .into_iter()
            .map(|cell| row_of(self.suite().under(variation, cell)))
            .collect::<Option<_>>()?;
        let value = |row: &Row| {
            let read = |column: &str| {
                (self.suite().number_on_axis(row.run.cell, column)).or_else(|| row.figure(column))
            };
            if let Some(condition) = &comparison.condition {
                read(&condition.column).filter(|&value| condition.holds(value))?;
            }
            read(&comparison.column)
        };
        let values: Vec<f64> = rows.into_iter().filter_map(value).collect();
        match comparison.take {
            Take::Mean => statistics::mean(&values),
            Take::Min => values.into_iter().reduce(f64::min),
            Take::Max => values.into_iter().reduce(f64::max),
        }
    }
}
