//! A suite's results: one row a run, each set against its baseline.

use std::collections::HashSet;

use super::folder::Folder;
use super::row::{Circumstances, Row};
use crate::statistics::Estimate;
use crate::suite::definition::{AGAINST_BASELINE, Cell, Labels, Run, Suite};

const ALIKE: f64 = 0.001;

pub struct Results<'a> {
    pub(crate) folder: &'a Folder,
    /// In the order of [`Suite::runs`].
    pub(crate) rows: Vec<Row>,
}

impl<'a> Results<'a> {
    pub fn gather(folder: &'a Folder) -> Self {
        let suite = &folder.suite;
        let mut rows: Vec<_> = suite
            .runs()
            .map(|run| Row::new(suite, run, folder.ending(run)))
            .collect();
        for index in 0..rows.len() {
            let cell = &suite.cells[rows[index].run.cell];
            let metric = &cell.setup.metric;
            let baseline = place_of_baseline(suite, rows[index].run)
                .and_then(|place| rows[place].figure(metric));
            let Some((own, baseline)) = rows[index].figure(metric).zip(baseline) else {
                continue;
            };
            let higher_is_better = suite
                .higher_is_better
                .unwrap_or_else(|| metric.ends_with("_per_second"));
            let cost = if higher_is_better {
                baseline / own
            } else {
                own / baseline
            };
            let figures = AGAINST_BASELINE.into_iter().map(String::from).zip([
                cost - 1.0,
                1.0 / cost,
                own - baseline,
            ]);
            rows[index]
                .figures
                .splice(0..0, figures.filter(|(_, value)| value.is_finite()));
        }
        Self { folder, rows }
    }

    /// Whether every cell's metric came out alike under each seed.
    pub fn repeats_add_nothing(&self) -> bool {
        let suite = self.suite();
        let agree = |(index, cell): (usize, &Cell)| {
            let values = Option::<Vec<_>>::from_iter(
                self.rows_of(index)
                    .map(|row| row.figure(&cell.setup.metric)),
            );
            values.is_some_and(|all| {
                all.iter()
                    .all(|it| (it - all[0]).abs() <= ALIKE * all[0].abs())
            })
        };
        suite.repeat > 1 && suite.is_emulated() && suite.cells.iter().enumerate().all(agree)
    }

    pub(crate) fn suite(&self) -> &'a Suite {
        &self.folder.suite
    }

    pub(crate) fn cells_matching(&self, filter: &Labels) -> Vec<usize> {
        let cells = &self.suite().cells;
        (0..cells.len())
            .filter(|&cell| cells[cell].varies.is_none() && cells[cell].matches(filter))
            .collect()
    }

    pub(crate) fn rows_of(&self, cell: usize) -> impl Iterator<Item = &Row> {
        self.rows
            .iter()
            .skip(cell)
            .step_by(self.suite().cells.len())
    }

    /// The baseline's run, if this one has been set against it.
    pub(crate) fn baseline_of(&self, row: &Row) -> Option<&Row> {
        let baseline = &self.rows[place_of_baseline(self.suite(), row.run)?];
        let metric = &self.suite().cells[row.run.cell].setup.metric;
        row.figure(metric)
            .and(baseline.figure(metric))
            .map(|_| baseline)
    }

    /// Of the runs that have a summary.
    pub(crate) fn circumstances(&self) -> impl Iterator<Item = &Circumstances> {
        self.rows.iter().flat_map(|row| &row.circumstances)
    }

    /// A column over a cell's repeats.
    pub(crate) fn estimate(&self, cell: usize, column: &str) -> Option<Estimate> {
        Estimate::of(
            &self
                .rows_of(cell)
                .filter_map(|row| row.figure(column))
                .collect::<Vec<_>>(),
        )
    }

    /// The numeric columns, in the order in which they first appear.
    pub(crate) fn columns(&self) -> Vec<&str> {
        let mut seen = HashSet::new();
        let names = self
            .rows
            .iter()
            .flat_map(|row| &row.figures)
            .map(|(name, _)| name.as_str());
        names.filter(|name| seen.insert(*name)).collect()
    }
}

/// Each run is set against the baseline's run with the same seed.
fn place_of_baseline(suite: &Suite, run: Run) -> Option<usize> {
    Some(run.repeat as usize * suite.cells.len() + suite.cells[run.cell].baseline?)
}
