//! The report of a suite.

use std::collections::BTreeSet;
use std::path::PathBuf;

use tiervm_settings::suggest;

use super::comparisons;
use super::fleet::Fleet;
use super::page::{self, Page, Table, Tone};
use super::suite_charts::{charts, default_plots, display_unit, match_looks, with_unit};
use crate::Error;
use crate::statistics::round;
use crate::suite::{Cell, Circumstances, Results, Row, Verdict};

/// Further warnings, failures and runs are left to the last table and results.csv.
const LISTED: usize = 8;
const MEMORY_COLUMNS: [&str; 4] = [
    "anon.peak_held_bytes",
    "page_cache.peak_held_bytes",
    "measured.usage.anon.saved_share",
    "measured.usage.saved_share",
];

/// Writes results.csv and the report, and returns the report's path with the suite's verdict.
pub fn write_suite(results: &Results) -> Result<(PathBuf, Verdict), Error> {
    results.write_csv()?;
    let (suite, verdict) = (results.suite(), results.verdict());
    let fleet = (suite.fleet && verdict.failed + verdict.missing == 0)
        .then(|| Fleet::study(results, None))
        .transpose();
    let mut page = Page::new(&suite.title);
    page.paragraph(&suite.description);
    notices(&mut page, results, &verdict);
    let fleet = fleet.unwrap_or_else(|error| {
        page.notice(
            Tone::Warning,
            &format!("the runs cannot be studied as a fleet: {error}"),
        );
        None
    });
    facts(&mut page, results);

    page.heading("Plots");
    let caption = match suite.repeat {
        1 => "One run a point; repeat the cells for confidence intervals.".into(),
        repeat => format!("Means of {repeat} runs, with 95% confidence intervals."),
    };
    if let Some(fleet) = &fleet {
        fleet.add_plots(&mut page);
    }
    let mut drawn = Vec::new();
    let asked = !suite.plots.is_empty() || suite.fleet;
    for plot in if asked {
        suite.plots.clone()
    } else {
        default_plots(suite)
    } {
        let charts = charts(results, &plot);
        if charts.is_empty() && asked {
            let remedy = suggest(&plot.y, &results.columns());
            page.notice(
                Tone::Warning,
                &format!("no run has the column \"{}\" to plot; {remedy}", plot.y),
            );
        }
        drawn.extend(charts);
    }
    match_looks(&mut drawn);
    for chart in drawn {
        page.plot(&chart.title.clone(), chart.draw(), &caption);
    }

    comparisons::add(&mut page, results, fleet.as_ref());
    if !suite.notes.is_empty() {
        page.heading("Notes");
        suite.notes.iter().for_each(|note| page.paragraph(note));
    }
    page.heading("Cells");
    if let Some(fleet) = &fleet {
        fleet.add_table(&mut page);
    }
    page.table(&cells(results));
    troubled_runs(&mut page, results);
    Ok((page.save(&results.folder.path)?, verdict))
}

fn notices(page: &mut Page, results: &Results, verdict: &Verdict) {
    for warning in results.warnings() {
        page.notice(Tone::Warning, &warning);
    }
    if verdict.missing > 0 {
        page.notice(
            Tone::Warning,
            &format!(
                "{} of {} runs have not been carried out.",
                verdict.missing, verdict.runs
            ),
        );
    }
    let failures = results.rows.iter().filter(|row| row.has_failed());
    let failure = |row: &Row| {
        format!(
            "{} with {}: {}",
            row.run.name(),
            results.suite().cells[row.run.cell].describe(),
            row.outcome()
        )
    };
    list(page, Tone::Bad, failures.map(failure).collect());
    for (held, line) in &verdict.expectations {
        page.notice(if *held { Tone::Good } else { Tone::Bad }, line);
    }
    list(page, Tone::Warning, warnings_of_runs(&results.rows));
}

/// Each with the runs that gave it. Warnings that differ only in their numbers are one warning.
fn warnings_of_runs(rows: &[Row]) -> Vec<String> {
    let mut kinds: Vec<(String, &str, Vec<String>)> = Vec::new();
    for row in rows {
        for warning in row.warnings() {
            let kind = warning.replace(|c: char| c.is_ascii_digit() || c == '.', "");
            match kinds.iter_mut().find(|(known, ..)| *known == kind) {
                Some((.., runs)) => runs.push(row.run.name()),
                None => kinds.push((kind, warning, vec![row.run.name()])),
            }
        }
    }
    let line = |(_, first, mut runs): (String, &str, Vec<String>)| {
        runs.dedup();
        let named = runs[..runs.len().min(LISTED)].join(", ");
        let more = if runs.len() > LISTED { ", …" } else { "" };
        format!(
            "{first} (in {} of {} runs: {named}{more})",
            runs.len(),
            rows.len()
        )
    };
    kinds.into_iter().map(line).collect()
}

fn list(page: &mut Page, tone: Tone, lines: Vec<String>) {
    lines
        .iter()
        .take(LISTED)
        .for_each(|line| page.notice(tone, line));
    if lines.len() > LISTED {
        let more = lines.len() - LISTED;
        page.notice(
            tone,
            &format!("{more} more; the last table names their runs."),
        );
    }
}

/// Every run that failed or warned, by its cell.
fn troubled_runs(page: &mut Page, results: &Results) {
    let row = |(index, cell): (usize, &Cell)| {
        let names = |is_such: fn(&Row) -> bool| {
            let rows = results.rows_of(index).filter(|row| is_such(row));
            Vec::from_iter(rows.map(|row| row.run.name())).join(", ")
        };
        let (failed, warned) = (
            names(Row::has_failed),
            names(|row| !row.warnings().is_empty()),
        );
        (!failed.is_empty() || !warned.is_empty()).then(|| vec![cell.describe(), failed, warned])
    };
    let rows = Vec::from_iter(results.suite().cells.iter().enumerate().filter_map(row));
    if !rows.is_empty() {
        page.heading("Runs that failed or warned");
        page.paragraph(
            "results.csv has each run's error and warnings. A failed run enters no mean.",
        );
        page.table(&Table::new(&["Cell", "Failed", "Warned"], 3, rows));
    }
}

fn facts(page: &mut Page, results: &Results) {
    let distinct = |show: fn(&Circumstances) -> String| {
        let mut seen: Vec<String> = results
            .circumstances()
            .map(show)
            .filter(|text| !text.is_empty())
            .collect();
        seen.sort();
        seen.dedup();
        seen
    };
    let (suite, hosts) = (
        results.suite(),
        distinct(|run| page::describe_host(&run.host)),
    );
    if hosts.len() > 1 {
        page.notice(
            Tone::Warning,
            "the runs were made on hosts that differ, so their own work took different times.",
        );
    }
    let wall: f64 = results.circumstances().map(|run| run.wall_seconds).sum();
    page.facts(&[
        ("Host", hosts.join("; ")),
        (
            "Clock",
            distinct(|run| page::describe_clock(&run.clock)).join("; "),
        ),
        ("Tracker", distinct(|run| run.tracker.clone()).join("; ")),
        (
            "Runs",
            format!(
                "{} cell(s) × {} repeat(s), from seed {}; {} s of wall time, summed",
                suite.cells.len(),
                suite.repeat,
                suite.seed,
                round(wall)
            ),
        ),
        ("Version", distinct(|run| run.version.clone()).join("; ")),
    ]);
}

/// Each cell's means of the columns that the suite shows an interest in.
fn cells(results: &Results) -> Table {
    let suite = results.suite();
    let metrics = suite.cells.iter().map(|cell| cell.setup.metric.as_str());
    let plotted = suite.plots.iter().map(|plot| plot.y.as_str());
    let expected = suite
        .expectations
        .iter()
        .map(|expectation| expectation.condition.column.as_str());
    let (mut columns, known) = (Vec::new(), results.columns());
    for column in metrics
        .chain(["slowdown", "own_slowdown"])
        .chain(plotted)
        .chain(expected)
        .chain(MEMORY_COLUMNS)
    {
        if known.contains(&column) && !columns.contains(&column) {
            columns.push(column);
        }
    }
    let is_mixed = results.has_mixed_versions();
    let row = |index: usize| {
        let cell = &suite.cells[index];
        let labels = suite
            .axes
            .iter()
            .map(|axis| cell.label(&axis.name).unwrap_or("(baseline)").to_owned());
        let good = results.rows_of(index).filter(|row| row.succeeded()).count();
        let figure = |column: &&str| {
            results
                .estimate(index, column)
                .map_or("–".into(), |estimate| {
                    estimate.scaled(display_unit(column).0).show("")
                })
        };
        // With a label on every axis, nothing else tells a baseline from its cell.
        let is_unmarked = suite.is_outside(index) && cell.labels.len() == suite.axes.len();
        let mark = if is_unmarked { " (baseline)" } else { "" };
        [format!("{}{mark}", index + 1)]
            .into_iter()
            .chain(labels)
            .chain(is_mixed.then(|| versions_of(results, index)))
            .chain([good.to_string()])
            .chain(columns.iter().map(figure))
            .collect()
    };
    let axes = suite.axes.iter().map(|axis| axis.name.clone());
    Table {
        head: ["Cell".into()]
            .into_iter()
            .chain(axes)
            .chain(is_mixed.then(|| "Version".into()))
            .chain(["Good runs".into()])
            .chain(columns.iter().map(|column| with_unit(column)))
            .collect(),
        numbers_from: suite.axes.len() + 1 + usize::from(is_mixed),
        rows: Vec::from_iter(results.cells_matching(&Vec::new()).into_iter().map(row)),
    }
}

/// The versions behind a cell's means.
fn versions_of(results: &Results, cell: usize) -> String {
    let good = || results.rows_of(cell).filter(|row| row.succeeded());
    let versions = BTreeSet::from_iter(good().filter_map(Row::version));
    let versions = Vec::from_iter(versions).join(", ");
    match good().any(|row| results.baseline_version_differs(row) == Some(true)) {
        true => format!("{versions}; against a baseline of another version"),
        false => versions,
    }
}
