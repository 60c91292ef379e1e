//! A suite's figures beside their references, and under its variations.

use tiervm_settings::suggest;

use super::fleet::Fleet;
use super::page::{Page, Table};
use crate::statistics::Estimate;
use crate::suite::{Comparison, FLEET_PREFIX, Results};

pub fn add(page: &mut Page, results: &Results, fleet: Option<&Fleet>) {
    let sections = [
        (
            false,
            "Outcomes beside the reference",
            "None of these reference figures went into the model.",
        ),
        (
            true,
            "Inputs",
            "These figures went into the model. Agreement shows that the emulator delivers what it was given, and nothing more.",
        ),
    ];
    for (input, heading, explanation) in sections {
        let comparisons = results.suite().comparisons.iter();
        let rows: Vec<_> = comparisons
            .filter(|comparison| comparison.input == input)
            .map(|comparison| compare(comparison, results, fleet))
            .collect();
        if !rows.is_empty() {
            page.heading(heading);
            page.paragraph(explanation);
            page.table(&Table::new(
                &["Figure", "Reference", "This suite", "Relative difference"],
                1,
                rows,
            ));
        }
        if !input && !results.suite().variations.is_empty() {
            page.heading("What moves the outcomes");
            page.paragraph("Each column makes one change to an input or to the suite's settings.");
            page.table(&variations(results, fleet));
        }
    }
}

fn variations(results: &Results, fleet: Option<&Fleet>) -> Table {
    let suite = results.suite();
    let names = suite.variations.iter().map(String::as_str);
    let study = |name| fleet.and_then(|_| Fleet::study(results, Some(name)).ok());
    let fleets = Vec::from_iter(names.clone().map(study));
    let row = |comparison: &Comparison| {
        let varied = names.clone().zip(&fleets);
        let varied = varied.map(|(name, fleet)| (Some(name), fleet.as_ref()));
        let figures = [(None, fleet)].into_iter().chain(varied);
        let figures = figures.map(|(name, fleet)| figure(comparison, results, fleet, name).1);
        [comparison.what.clone()]
            .into_iter()
            .chain(figures)
            .collect()
    };
    // Every cell of a fleet is varied, so its inputs have figures too.
    let is_varied = |it: &&Comparison| !it.input || it.column.starts_with(FLEET_PREFIX);
    let outcomes = suite.comparisons.iter().filter(is_varied);
    let head = Vec::from_iter(["Figure", "As stated"].into_iter().chain(names.clone()));
    Table::new(&head, 1, outcomes.map(row).collect())
}

/// One row of a table of comparisons.
fn compare(comparison: &Comparison, results: &Results, fleet: Option<&Fleet>) -> Vec<String> {
    let (own, figure) = figure(comparison, results, fleet, None);
    let difference = own
        .zip(number_and_unit(&comparison.reference).0)
        .map(|(own, reference)| own / reference - 1.0)
        .filter(|share| share.is_finite());
    vec![
        comparison.what.clone(),
        comparison.reference.clone(),
        figure,
        difference.map_or("–".into(), |share| format!("{:+.0}%", share * 100.0)),
    ]
}

/// The suite's own figure in the reference's unit: its mean, and its text.
fn figure(
    comparison: &Comparison,
    results: &Results,
    fleet: Option<&Fleet>,
    variation: Option<&str>,
) -> (Option<f64>, String) {
    let (suite, column) = (results.suite(), &comparison.column);
    let (samples, wanted) = match column.strip_prefix(FLEET_PREFIX) {
        Some(name) => (
            Vec::from_iter(fleet.and_then(|fleet| fleet.figure(name))),
            1,
        ),
        None => (
            results.measure(comparison, variation),
            suite.repeat as usize,
        ),
    };
    let (_, unit) = number_and_unit(&comparison.reference);
    let factor = comparison.scale * if unit.starts_with('%') { 100.0 } else { 1.0 };
    let own = Estimate::of(&samples).map(|own| own.scaled(factor));
    let mut known = results.columns();
    known.extend(suite.axes.iter().map(|axis| axis.name.as_str()));
    let figure = match own {
        Some(own) if samples.len() == wanted => own.show(unit),
        Some(own) => format!(
            "{}, in {} of {wanted} repeats",
            own.show(unit),
            samples.len()
        ),
        None if known.contains(&column.as_str()) || column.starts_with(FLEET_PREFIX) => {
            "no figure".into()
        }
        None => format!("no column {column}; {}", suggest(column, &known)),
    };
    (own.map(|own| own.mean), figure)
}

/// The unit follows the last digit. A range or a bound has a unit, but is no single number.
fn number_and_unit(reference: &str) -> (Option<f64>, &str) {
    let end = reference
        .rfind(|c: char| c.is_ascii_digit())
        .map_or(reference.len(), |last| last + 1);
    (reference[..end].parse().ok(), reference[end..].trim())
}
