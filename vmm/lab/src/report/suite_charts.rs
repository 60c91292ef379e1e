//! A suite's plots: one column against one axis, with a series for each mix of the other axes.

use tiervm_settings::quantity;

use super::chart::{Chart, Series, Style};
use super::scale::Scale;
use crate::suite::{Axis, Cell, Plot, Results, Suite};

/// More series than this cannot be told apart, so the plot is split.
const SERIES_A_CHART: usize = 8;
const CHART_LIMIT: usize = 12;
/// Columns of memory, in words that fit an axis and give a share's base.
const IN_WORDS: [(&str, &str); 9] = [
    ("anon.peak_held_bytes", "peak anonymous (MiB)"),
    ("page_cache.peak_held_bytes", "peak page cache (MiB)"),
    (
        "measured.usage.anon.saved_share",
        "anonymous saved (% of anonymous)",
    ),
    (
        "measured.usage.page_cache.saved_share",
        "page cache saved (% of page cache)",
    ),
    ("measured.usage.saved_share", "DRAM saved (% of all memory)"),
    (
        "measured.usage.cost_saved_share",
        "cost saved (% of all memory's)",
    ),
    ("measured.coverage", "coverage (% of cold memory)"),
    (
        "measured.promotion_rate",
        "promotions (% of working set a min)",
    ),
    ("measured.pressure_share", "pressure (% of the time)"),
];

/// The factor and the unit with which a column is shown.
pub fn display_unit(column: &str) -> (f64, &'static str) {
    let shares = [
        "slowdown",
        "slowdown_low",
        "slowdown_high",
        "relative",
        "_share",
        "coverage",
        "promotion_rate",
    ];
    match column {
        _ if shares.iter().any(|ending| column.ends_with(ending)) => (100.0, "%"),
        _ if column.ends_with("_bytes") => (f64::from(1 << 20).recip(), "MiB"),
        _ => (1.0, ""),
    }
}

pub fn with_unit(column: &str) -> String {
    // Where there are several VMs, a name comes first.
    let in_words = |(name, words): &(&str, &str)| {
        let vm = column
            .strip_suffix(name)
            .filter(|vm| vm.is_empty() || vm.ends_with('.'))?;
        Some(vm.replace('.', ": ") + words)
    };
    (IN_WORDS.iter().find_map(in_words)).unwrap_or_else(|| match display_unit(column) {
        (_, "") => column.into(),
        (_, unit) => format!("{column} ({unit})"),
    })
}

/// What a suite that asks for no plot gets: its main figures along its longest numeric axis.
pub fn default_plots(suite: &Suite) -> Vec<Plot> {
    let axes = suite.axes.iter().filter(|axis| axis.labels.len() > 1);
    let x = axes.max_by_key(|axis| (numbers(axis).is_some(), axis.labels.len()));
    let x = x
        .or(suite.axes.first())
        .map(|axis| axis.name.clone())
        .unwrap_or_default();
    let mut columns = vec!["slowdown"];
    for cell in &suite.cells {
        if !columns.contains(&cell.setup.metric.as_str()) {
            columns.push(&cell.setup.metric);
        }
    }
    columns.push("measured.usage.cost_saved_share");
    let plot = |y: &str| Plot {
        title: if x.is_empty() {
            y.into()
        } else {
            format!("{y} against {x}")
        },
        x: x.clone(),
        y: y.into(),
        ..Plot::default()
    };
    columns.into_iter().map(plot).collect()
}

/// The places of a curve's points; any other axis gives bars.
fn numbers(axis: &Axis) -> Option<Vec<f64>> {
    axis.numbers().filter(|numbers| numbers.len() > 1)
}

pub fn charts(results: &Results, plot: &Plot) -> Vec<Chart> {
    let suite = results.suite();
    let axis = suite.axes.iter().find(|axis| axis.name == plot.x);
    let labels = axis.map_or(vec![String::new()], |axis| axis.labels.clone());
    let numbers = axis.and_then(numbers);
    let place = |index: usize| {
        numbers
            .as_ref()
            .map_or(index as f64, |numbers| numbers[index])
    };
    let factor = display_unit(&plot.y).0;

    let mut series: Vec<Series> = Vec::new();
    let mut shown = results.cells_matching(&plot.filter);
    shown.extend(
        shown
            .clone()
            .into_iter()
            .filter_map(|cell| suite.cells[cell].baseline)
            .filter(|&cell| suite.is_outside(cell)),
    );
    shown.sort_unstable();
    shown.dedup();
    for cell in shown {
        let Some(estimate) = results.estimate(cell, &plot.y) else {
            continue;
        };
        let outside = suite.is_outside(cell);
        let against_dram = ["slowdown", "own_slowdown", "relative", "difference"];
        if outside && against_dram.contains(&plot.y.as_str()) {
            continue;
        }
        let name = series_name(suite, &suite.cells[cell], plot, outside);
        let at = series
            .iter()
            .position(|series| series.name == name)
            .unwrap_or_else(|| {
                series.push(Series {
                    name,
                    points: Vec::new(),
                });
                series.len() - 1
            });
        // A baseline to which the axis does not apply runs level along it.
        let own = suite.cells[cell].label(&plot.x);
        let places = (0..labels.len()).filter(|&index| own.is_none_or(|own| own == labels[index]));
        series[at]
            .points
            .extend(places.map(|index| (place(index), estimate.scaled(factor))));
    }
    series
        .iter_mut()
        .for_each(|series| series.points.sort_by(|a, b| a.0.total_cmp(&b.0)));

    let parts = series.len().div_ceil(SERIES_A_CHART);
    let mut series = series.into_iter();
    let chart = |part: usize| Chart {
        title: if parts > 1 {
            format!("{} ({} of {parts})", plot.title, part + 1)
        } else {
            plot.title.clone()
        },
        x_label: plot.x_label.clone().unwrap_or_else(|| plot.x.clone()),
        y_label: plot.y_label.clone().unwrap_or_else(|| with_unit(&plot.y)),
        style: if numbers.is_some() {
            Style::Curves
        } else {
            Style::Bars
        },
        x_scale: Some(numbers.as_ref().map_or_else(
            || Scale::categories(&labels),
            |numbers| numeric_scale(numbers, &labels),
        )),
        log: plot.log,
        series: series.by_ref().take(SERIES_A_CHART).collect(),
        ..Chart::default()
    };
    (0..parts.min(CHART_LIMIT)).map(chart).collect()
}

/// Gives a series the same look in every chart, if there are looks enough.
pub fn match_looks(charts: &mut [Chart]) {
    let mut names: Vec<String> = Vec::new();
    for series in charts.iter().flat_map(|chart| &chart.series) {
        if !names.contains(&series.name) {
            names.push(series.name.clone());
        }
    }
    for chart in charts.iter_mut().filter(|_| names.len() <= SERIES_A_CHART) {
        let look = |series: &Series| names.iter().position(|name| *name == series.name);
        chart.looks = chart.series.iter().filter_map(look).collect();
    }
}

fn series_name(suite: &Suite, cell: &Cell, plot: &Plot, outside: bool) -> String {
    let varies = |name: &String| {
        let several = suite
            .axes
            .iter()
            .any(|axis| axis.name == *name && axis.labels.len() > 1);
        several
            && *name != plot.x
            && plot.filter.iter().filter(|(axis, _)| axis == name).count() != 1
    };
    // A bare number says nothing without its axis.
    let word = |(axis, label): &(String, String)| {
        if quantity(label, false).is_some() {
            format!("{axis} {label}")
        } else {
            label.clone()
        }
    };
    let baseline = outside.then(|| {
        format!(
            "{} (baseline)",
            cell.setup.profile.as_deref().unwrap_or_default()
        )
    });
    cell.labels
        .iter()
        .filter(|(axis, _)| varies(axis))
        .map(word)
        .chain(baseline)
        .collect::<Vec<_>>()
        .join(", ")
}

/// Ticks at the user's own values, in the user's own words; values that double get equal room.
fn numeric_scale(numbers: &[f64], labels: &[String]) -> Scale {
    let mut ticks: Vec<(f64, String)> = numbers
        .iter()
        .copied()
        .zip(labels.iter().cloned())
        .collect();
    ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
    Scale::through(ticks)
}
