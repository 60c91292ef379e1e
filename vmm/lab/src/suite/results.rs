//! A suite's results: one row a run, and results.csv.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::definition::{Labels, Run, Suite};
use super::folder::{Ending, Folder};
use crate::record::{self, entries, items};
use crate::statistics::Estimate;
use crate::{Error, files};

/// The columns that every row has beside its axes.
pub const FIXED_COLUMNS: [&str; 6] = ["run", "repeat", "seed", "baseline", "status", "error"];
pub const AGAINST_BASELINE: [&str; 3] = ["slowdown", "relative", "difference"];
/// Parts of a VM's summary that make no columns of their own.
const LEFT_OUT: [&str; 4] = ["metrics", "last_scan", "at_warm_up", "profile"];

pub(super) const TABLE: &str = "results.csv";
const MISSING: &str = "missing";

pub struct Row {
    pub run: Run,
    /// A summary's status, or "missing" for a run that has not ended.
    pub status: String,
    pub error: String,
    pub figures: Vec<(String, f64)>,
    /// The summary's host, version and warnings, and its first VM's clock.
    pub context: Value,
}

impl Row {
    pub(super) fn new(suite: &Suite, run: Run, ending: Option<Ending>) -> Self {
        let row = |status: &str, error| Self {
            run,
            status: status.into(),
            error,
            figures: Vec::new(),
            context: Value::Null,
        };
        let summary = match ending {
            None => return row(MISSING, String::new()),
            Some(Ending::Failure(cause)) => return row("failed", cause),
            Some(Ending::Summary(summary)) => summary,
        };
        let mut row = row(
            &record::text(&summary["status"]),
            record::text(&summary["error"]),
        );
        let vms = items(&summary["vms"]);
        for vm in vms {
            let prefix = if vms.len() > 1 {
                format!("{}.", record::text(&vm["name"]))
            } else {
                String::new()
            };
            let mut own = Vec::new();
            entries(vm)
                .filter(|(key, _)| !LEFT_OUT.contains(&key.as_str()))
                .for_each(|(key, value)| flatten(key, value, &mut own));
            let is_axis = |name: &str| suite.axes.iter().any(|axis| axis.name == name);
            for (name, _) in own.iter_mut().filter(|(name, _)| is_axis(name)) {
                name.insert_str(0, "summary.");
            }
            let taken = |name: &str| {
                FIXED_COLUMNS
                    .iter()
                    .chain(&AGAINST_BASELINE)
                    .chain(&["wall_seconds"])
                    .any(|fixed| *fixed == name)
                    || is_axis(name)
                    || own.iter().any(|(column, _)| column == name)
            };
            let metrics = entries(&vm["metrics"]).filter_map(|(name, value)| {
                Some((
                    if taken(name) {
                        format!("metrics.{name}")
                    } else {
                        name.clone()
                    },
                    value.as_f64()?,
                ))
            });
            let metrics: Vec<_> = metrics.collect();
            row.figures.extend(
                metrics
                    .into_iter()
                    .chain(own)
                    .map(|(name, value)| (format!("{prefix}{name}"), value)),
            );
            if let Some(code) = vm["exit_code"]
                .as_i64()
                .filter(|&code| code != 0 && row.error.is_empty())
            {
                row.error = format!("the program exited with status {code}");
            }
        }
        if row.status == "ok" && !row.error.is_empty() {
            row.status = "failed".into();
        }
        flatten("wall_seconds", &summary["wall_seconds"], &mut row.figures);
        row.context = serde_json::json!({
            "host": summary["host"], "version": summary["version"], "warnings": summary["warnings"], "wall_seconds": summary["wall_seconds"],
            "clock": summary["vms"][0]["clock"], "tracker": summary["vms"][0]["tracker"],
        });
        row
    }

    pub fn succeeded(&self) -> bool {
        self.status == "ok"
    }

    pub fn is_missing(&self) -> bool {
        self.status == MISSING
    }

    pub fn outcome(&self) -> String {
        if self.error.is_empty() {
            self.status.clone()
        } else {
            format!("{} ({})", self.status, self.error)
        }
    }

    /// A failed run's figures are in results.csv, but enter no mean, plot or verdict.
    pub fn figure(&self, column: &str) -> Option<f64> {
        let found = self.figures.iter().find(|(name, _)| name == column);
        found.filter(|_| self.succeeded()).map(|(_, value)| *value)
    }
}

fn flatten(name: &str, value: &Value, into: &mut Vec<(String, f64)>) {
    into.extend(value.as_f64().map(|number| (name.into(), number)));
    entries(value).for_each(|(key, inner)| flatten(&format!("{name}.{key}"), inner, into));
}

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
            // Each run is set against the baseline's run with the same seed.
            let baseline = cell
                .baseline
                .and_then(|other| rows[index - rows[index].run.cell + other].figure(metric));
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

    pub(crate) fn suite(&self) -> &'a Suite {
        &self.folder.suite
    }

    pub(crate) fn cells_matching(&self, filter: &Labels) -> Vec<usize> {
        let cells = &self.suite().cells;
        (0..cells.len())
            .filter(|&cell| cells[cell].matches(filter))
            .collect()
    }

    pub(crate) fn rows_of(&self, cell: usize) -> impl Iterator<Item = &Row> {
        self.rows
            .iter()
            .skip(cell)
            .step_by(self.suite().cells.len())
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

    /// The table may be all that is left of runs that were cleared away.
    pub fn refuse_to_lose_runs(&self) -> Result<(), Error> {
        let Some(first) = self.cleared_away().into_iter().flatten().next() else {
            return Ok(());
        };
        let problem = format!(
            "results.csv has runs whose folders are gone, such as {first}, and a new one would \
             lose them; restore them, or move results.csv away"
        );
        Err(Error::in_file(&self.folder.path, problem))
    }

    /// The runs that have ended by the results.csv on disk, and whose folders have gone since.
    fn cleared_away(&self) -> Option<Vec<String>> {
        let mut table = csv::Reader::from_path(self.folder.path.join(TABLE)).ok()?;
        let head = table.headers().ok()?.clone();
        let place = |name| head.iter().position(|column| column == name);
        let (run, status) = (place("run")?, place("status")?);
        let missing = self.rows.iter().filter(|row| row.is_missing());
        let missing: HashSet<String> = missing.map(|row| row.run.name()).collect();
        let ended = table
            .records()
            .flatten()
            .filter(|row| &row[status] != MISSING);
        let names = ended.map(|row| row[run].to_owned());
        Some(names.filter(|name| missing.contains(name)).collect())
    }

    pub(crate) fn write_csv(&self) -> Result<(), Error> {
        let path = self.folder.path.join(TABLE);
        files::write(
            &path,
            self.csv().map_err(|error| Error::in_file(&path, error))?,
        )
    }

    fn csv(&self) -> Result<Vec<u8>, csv::Error> {
        let (suite, columns) = (self.suite(), self.columns());
        let mut writer = csv::Writer::from_writer(Vec::new());
        let axes = suite
            .axes
            .iter()
            .map(|axis| match axis.name.strip_prefix('-') {
                Some(option) => format!("arg.{}", option.trim_start_matches('-')),
                None => axis.name.clone(),
            });
        let fixed = FIXED_COLUMNS.into_iter().chain(columns.iter().copied());
        writer.write_record(axes.chain(fixed.map(String::from)).map(inert))?;
        let mut rows: Vec<&Row> = self.rows.iter().collect();
        rows.sort_by_key(|row| row.run.cell);
        for row in rows {
            let (run, cell) = (row.run, &suite.cells[row.run.cell]);
            let labels = suite
                .axes
                .iter()
                .map(|axis| cell.label(&axis.name).unwrap_or_default().to_owned());
            let fixed = [
                run.name(),
                (run.repeat + 1).to_string(),
                suite.seed_of(run).to_string(),
                suite.is_baseline(run.cell).to_string(),
                row.status.clone(),
                row.error.clone(),
            ];
            let figures: HashMap<&str, f64> = row
                .figures
                .iter()
                .map(|(name, value)| (name.as_str(), *value))
                .collect();
            let figures = columns.iter().map(|column| {
                figures
                    .get(column)
                    .map(|value| short(*value))
                    .unwrap_or_default()
            });
            writer.write_record(labels.chain(fixed).map(inert).chain(figures))?;
        }
        writer
            .into_inner()
            .map_err(|error| error.into_error().into())
    }
}

/// Whole numbers stay exact; others keep seven digits.
fn short(value: f64) -> String {
    if value.fract() == 0.0 {
        value
    } else {
        format!("{value:.6e}").parse().unwrap_or(value)
    }
    .to_string()
}

/// Keeps a spreadsheet from taking text for a formula.
fn inert(text: String) -> String {
    let formula =
        text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.parse::<f64>().is_err();
    if formula { format!("'{text}") } else { text }
}
