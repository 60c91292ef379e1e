//! A suite's runs seen as a fleet of jobs: how cold their memory is, and what tuning gains.

use tiervm_settings::format_duration;

use super::chart::{Chart, Series, Style};
use super::page::{Page, Table};
use super::scale::Scale;
use crate::Error;
use crate::model::{Grid, Outcome, Setting, Source, Trace, Tuning, hold_out, load, tune};
use crate::statistics::{mean, round};
use crate::suite::Results;

/// The thresholds that are studied, in scan periods.
const THRESHOLDS: [usize; 10] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32];

const RECORDED: &str = "As recorded";
const TUNED: &str = "Tuned";
const HELD_OUT: &str = "Tuned, on the jobs that the tuner did not see";

pub struct Fleet {
    /// For each threshold: its minutes, the cold share, and the share of that promoted a minute.
    coldness: Vec<[f64; 3]>,
    tuning: Tuning,
    outcomes: Vec<(&'static str, Setting, Outcome)>,
}

impl Fleet {
    pub fn study(results: &Results, variation: Option<&str>) -> Result<Self, Error> {
        let cells = results.cells_matching(&Vec::new()).into_iter();
        let rows = cells.flat_map(|cell| results.rows_of(results.suite().under(variation, cell)));
        let folders = Vec::from_iter(rows.map(|row| results.folder.of(row.run)));
        let mut traces = load(&Source::find(&folders)?)?;
        let shortest = traces
            .iter()
            .map(|trace| trace.records.len())
            .min()
            .unwrap_or(0);
        let thresholds = THRESHOLDS
            .into_iter()
            .filter(|&threshold| threshold <= shortest / 2);
        let coldness = thresholds
            .filter_map(|threshold| coldness(&traces, threshold))
            .collect();

        let unseen = hold_out(&mut traces);
        let (grid, recorded) = (Grid::default(), Setting::default());
        let tuning = tune(&traces, recorded, &grid, grid.size() / 5, 1);
        let tuned = tuning.best().map(|(setting, _)| *setting);
        let held_out = tuned.filter(|_| !unseen.is_empty());
        let held_out = held_out.map(|setting| (HELD_OUT, setting, setting.evaluate(&unseen)));
        traces.extend(unseen);
        let cases = [(RECORDED, Some(recorded)), (TUNED, tuned)].into_iter();
        let outcomes = cases
            .filter_map(|(name, setting)| Some((name, setting?, setting?.evaluate(&traces))))
            .chain(held_out)
            .collect();
        Ok(Self {
            coldness,
            tuning,
            outcomes,
        })
    }

    /// The figures that a `[[compare]]` may name as its column, after its prefix.
    pub fn figure(&self, name: &str) -> Option<f64> {
        let outcome = |case| {
            self.outcomes
                .iter()
                .find(|(name, ..)| *name == case)
                .map(|(.., outcome)| outcome)
        };
        Some(match name {
            "cold_share" => self.coldness.first()?[1],
            "cold_promoted" => self.coldness.first()?[2],
            "coverage" => outcome(RECORDED)?.coverage,
            "tuned_coverage" => outcome(TUNED)?.coverage,
            "tuning_gain" => outcome(TUNED)?.coverage / outcome(RECORDED)?.coverage - 1.0,
            "tuned_promotion_rate" => outcome(TUNED)?.promotion_rate_p98,
            "replay_over_live" => outcome(RECORDED)
                .map(|outcome| outcome.far_bytes as f64 / outcome.recorded_far_bytes as f64)?,
            _ => return None,
        })
    }

    pub fn add_plots(&self, page: &mut Page) {
        let curve = |name, column: usize| {
            Series::new(
                name,
                self.coldness
                    .iter()
                    .map(|row| (row[0], row[column] * 100.0)),
            )
        };
        let coldness = Chart {
            title: "Cold memory and its promotion rate".into(),
            x_label: "cold age threshold (minutes)".into(),
            y_label: "%".into(),
            style: Style::Curves,
            x_scale: Some(Scale::linear(self.coldness.iter().map(|row| row[0]))),
            series: vec![
                curve("cold, of all memory", 1),
                curve("promoted a minute, of cold memory", 2),
            ],
            ..Chart::default()
        };
        page.plot(
            "cold memory",
            coldness.draw(),
            "Means over the jobs, in the second half of each run.",
        );

        let dot = |outcome: &Outcome| (outcome.coverage * 100.0, outcome.over_target * 100.0);
        let trials = Series::new(
            "the tuner's trials",
            self.tuning.trials.iter().map(|(_, outcome)| dot(outcome)),
        );
        let seen = self.outcomes.iter().filter(|(name, ..)| *name != HELD_OUT);
        let series: Vec<_> = [trials]
            .into_iter()
            .chain(seen.map(|(name, _, outcome)| Series::new(name.to_lowercase(), [dot(outcome)])))
            .collect();
        let tuning = Chart {
            title: "Coverage before and after tuning".into(),
            x_label: "cold memory coverage (%)".into(),
            y_label: "periods over the promotion target (%)".into(),
            style: Style::Dots,
            rule: Some(("limit".into(), 2.0)),
            x_scale: Some(Scale::linear(
                series
                    .iter()
                    .flat_map(|series| &series.points)
                    .map(|(x, _)| *x),
            )),
            series,
            ..Chart::default()
        };
        page.plot(
            "tuning",
            tuning.draw(),
            "Each point is a replay of the recorded histograms under one K and S.",
        );
    }

    pub fn add_table(&self, page: &mut Page) {
        let percent = |share: f64| format!("{}%", round(share * 100.0));
        let row = |(name, setting, outcome): &(&str, Setting, Outcome)| {
            vec![
                (*name).into(),
                outcome.jobs.to_string(),
                setting.percentile.map_or("–".into(), round),
                setting.warmup.map_or("–".into(), format_duration),
                percent(outcome.coverage),
                percent(outcome.promotion_rate_p98),
                percent(outcome.over_target),
            ]
        };
        let head = [
            "Replay",
            "Jobs",
            "K",
            "S",
            "Coverage",
            "Promotions a minute, p98",
            "Periods over the target",
        ];
        page.table(&Table::new(
            &head,
            1,
            self.outcomes.iter().map(row).collect(),
        ));
    }
}

/// Only a run's second half counts: before that, no page can have reached the higher thresholds.
fn coldness(traces: &[Trace], threshold: usize) -> Option<[f64; 3]> {
    let of_job = |trace: &Trace| {
        let (mut held, mut cold, mut promoted, mut minutes, mut scans) = (0.0, 0.0, 0.0, 0.0, 0.0);
        let half = &trace.records[trace.records.len() / 2..];
        for record in half {
            held += trace.ages(record).sum::<u64>() as f64;
            cold += trace.ages(record).skip(threshold).sum::<u64>() as f64;
            promoted += trace.promotions(record).skip(threshold).sum::<u64>() as f64;
            minutes += record.covers.as_secs_f64() / 60.0;
            scans += f64::from(record.scans);
        }
        [
            minutes / scans * threshold as f64,
            cold / held,
            promoted / minutes / (cold / half.len() as f64),
        ]
    };
    let jobs: Vec<_> = traces.iter().map(of_job).collect();
    let average = |column: usize| {
        mean(
            &jobs
                .iter()
                .map(|job| job[column])
                .filter(|figure| figure.is_finite())
                .collect::<Vec<_>>(),
        )
    };
    Some([average(0)?, average(1)?, average(2)?])
}
