//! results.csv.

use std::collections::{HashMap, HashSet};

use super::folder::{Folder, TABLE};
use super::results::Results;
use super::row::{MISSING, Row};
use crate::suite::definition::FIXED_COLUMNS;
use crate::{Error, files};

/// These columns and all later ones come last, and give way to an axis or a metric of the same name, so that
/// the columns of earlier versions keep their names.
const VERSION_COLUMNS: [&str; 2] = ["tiervm_version", "baseline_version_differs"];
const BETWEEN_WARNINGS: &str = " | ";

impl Folder {
    /// The table may be all that is left of runs that were cleared away.
    pub fn refuse_to_lose_runs(&self) -> Result<(), Error> {
        let tabled = self.ended_by_table().unwrap_or_default();
        let mut runs = self.suite.runs();
        let Some(lost) =
            runs.find(|&run| tabled.contains(&run.name()) && self.ending(run).is_none())
        else {
            return Ok(());
        };
        let problem = format!(
            "results.csv has runs whose folders are gone, such as {}, and a new one would lose \
             them; restore them, or move results.csv away",
            lost.name()
        );
        Err(Error::in_file(&self.path, problem))
    }

    /// The names of the runs that have ended, by the results.csv on disk.
    fn ended_by_table(&self) -> Option<HashSet<String>> {
        let mut table = csv::Reader::from_path(self.path.join(TABLE)).ok()?;
        let head = table.headers().ok()?.clone();
        let place = |name| head.iter().position(|column| column == name);
        let (run, status) = (place("run")?, place("status")?);
        let rows = table.records().flatten();
        let ended = rows.filter(|row| &row[status] != MISSING);
        Some(ended.map(|row| row[run].to_owned()).collect())
    }
}

impl Results<'_> {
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
        let mut head: Vec<String> = axes.chain(fixed.map(String::from)).map(inert).collect();
        let is_varied = !suite.variations.is_empty();
        let last = VERSION_COLUMNS
            .into_iter()
            .chain(is_varied.then_some("vary"))
            .chain(["warnings"]);
        for mut name in last.map(String::from) {
            while head.contains(&name) {
                name.push('_');
            }
            head.push(name);
        }
        writer.write_record(head)?;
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
                row.status(),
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
            let differs = self.baseline_version_differs(row);
            let versions = [
                inert(row.version().unwrap_or_default().into()),
                differs.map_or(String::new(), |differs| differs.to_string()),
            ];
            let variation = cell.varies.as_ref().map(|it| inert(it.variation.clone()));
            let warnings = row.warnings().join(BETWEEN_WARNINGS);
            writer.write_record(
                labels
                    .chain(fixed)
                    .map(inert)
                    .chain(figures)
                    .chain(versions)
                    .chain(is_varied.then(|| variation.unwrap_or_default()))
                    .chain([inert(warnings.replace(char::is_control, " "))]),
            )?;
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
