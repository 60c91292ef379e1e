//! `tiervm replay` and `tiervm tune`.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;
use tiervm_lab::model::{self, Grid, Setting, Source};
use tiervm_process::output::{columns, print, tell};
use tiervm_process::{Failure, Outcome};
use tiervm_profile::{Draft, GuestKind};
use tiervm_settings::{format_duration, format_percent, parse_duration, parse_percent, round_size};

const SETTING_LIMIT: usize = 10_000;

/// A line of output: what it is, its setting, and what came of it.
type Row = (&'static str, Setting, model::Outcome);

#[derive(clap::Args)]
struct Fleet {
    /// Timelines, or folders of runs or suites that hold them
    #[arg(value_name = "TRACE", required_unless_present = "synthetic")]
    traces: Vec<PathBuf>,
    /// Made-up jobs instead, each a week of 5-minute records
    #[arg(long, value_name = "JOBS", conflicts_with = "traces", value_parser = clap::value_parser!(u64).range(1..=100_000))]
    synthetic: Option<u64>,
    /// Values of K, the percentile of past best thresholds
    #[arg(long, short = 'K', short_alias = 'k', value_name = "K,...", value_delimiter = ',', value_parser = percentile)]
    percentile: Vec<f64>,
    /// Values of S, the time before any page moves
    #[arg(long, short = 'S', short_alias = 's', value_name = "S,...", value_delimiter = ',', value_parser = parse_duration)]
    warmup: Vec<Duration>,
    /// P, the share of the working set that may be promoted a minute [default: as recorded]
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    promotion_target: Option<f64>,
    /// The share of cold pages that far memory refuses [default: as recorded]
    #[arg(long, value_name = "PERCENT", value_parser = share)]
    incompressible: Option<f64>,
    /// Print JSON, one object a line
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Replay {
    #[command(flatten)]
    fleet: Fleet,
}

#[derive(clap::Args)]
pub struct Tune {
    #[command(flatten)]
    fleet: Fleet,
    /// The profile to write, which must not exist yet
    #[arg(long, value_name = "FILE", default_value = "tuned.toml")]
    out: PathBuf,
    /// The profile that gives every other key
    #[arg(long, value_name = "NAME|FILE", default_value = "google-zswap")]
    profile: PathBuf,
    /// Replays to spend [default: a fifth of the grid, from 12 to 100]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=400))]
    evaluations: Option<u16>,
    /// Seeds the first trials
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn percentile(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().trim_end_matches('%').parse().ok();
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or("give a number from 0 to 100")
}

fn share(text: &str) -> Result<f64, &'static str> {
    parse_percent(text)
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("give 0% to 100%")
}

impl Fleet {
    fn sources(&self) -> Result<Vec<Source>, Failure> {
        if self.percentile.len().max(1) * self.warmup.len().max(1) > SETTING_LIMIT {
            return Err(Failure::usage(format!(
                "the limit is {SETTING_LIMIT} pairs of K and S; give fewer"
            )));
        }
        Ok(match self.synthetic {
            Some(jobs) => (0..jobs).map(Source::Synthetic).collect(),
            None => Source::find(&self.traces)?,
        })
    }

    fn base(&self) -> Setting {
        Setting {
            promotion_target: self.promotion_target,
            incompressible: self.incompressible,
            ..Setting::default()
        }
    }

    fn show(&self, rows: &[Row]) -> Outcome {
        if self.json {
            return print(&rows.iter().map(as_json).collect::<String>());
        }
        let head = [
            "",
            "jobs",
            "K",
            "S",
            "far memory",
            "coverage",
            "p98 promotions",
            "target",
        ];
        let table = [head.map(String::from).into()]
            .into_iter()
            .chain(rows.iter().map(as_cells));
        print(&columns(&table.collect::<Vec<_>>(), 1))
    }
}

fn as_json((name, setting, outcome): &Row) -> String {
    let mut object = json!(outcome);
    object["case"] = json!(name);
    object["percentile"] = json!(setting.percentile);
    object["warmup_seconds"] = json!(setting.warmup.map(|time| time.as_secs_f64()));
    format!("{object}\n")
}

fn as_cells((name, setting, outcome): &Row) -> Vec<String> {
    vec![
        (*name).into(),
        outcome.jobs.to_string(),
        setting
            .percentile
            .map_or("recorded".into(), |percentile| percentile.to_string()),
        setting.warmup.map_or("recorded".into(), format_duration),
        round_size(outcome.far_bytes),
        format!("{:.1}%", outcome.coverage * 100.0),
        format!("{:.3}%/min", outcome.promotion_rate_p98 * 100.0),
        if outcome.meets_target {
            "met"
        } else {
            "missed"
        }
        .into(),
    ]
}

impl Replay {
    pub fn run(self) -> Outcome {
        fn or_recorded<T: Copy>(values: &[T]) -> Vec<Option<T>> {
            if values.is_empty() {
                vec![None]
            } else {
                values.iter().copied().map(Some).collect()
            }
        }
        let (fleet, mut settings) = (&self.fleet, Vec::new());
        let sources = fleet.sources()?;
        for percentile in or_recorded(&fleet.percentile) {
            settings.extend(
                or_recorded(&fleet.warmup)
                    .into_iter()
                    .map(|warmup| Setting {
                        percentile,
                        warmup,
                        ..fleet.base()
                    }),
            );
        }
        let outcomes = model::replay(&sources, &settings)?;
        let model::Outcome {
            records,
            recorded_far_bytes,
            ..
        } = outcomes[0];
        tell(format!(
            "{records} records; the recorded runs held {} in far memory",
            round_size(recorded_far_bytes)
        ));
        fleet.show(
            &settings
                .into_iter()
                .zip(outcomes)
                .map(|(setting, outcome)| ("replay", setting, outcome))
                .collect::<Vec<_>>(),
        )
    }
}

impl Tune {
    pub fn run(self) -> Outcome {
        let (fleet, out) = (&self.fleet, self.out.display());
        if self.out.exists() {
            return Err(Failure::usage(format!(
                "{out} exists; remove it, or choose another --out"
            )));
        }
        let sources = fleet.sources()?;
        let grid = self.grid();
        // A profile that cannot take the result is refused before the work, not after.
        self.profile_with(Setting {
            percentile: Some(grid.percentiles[0]),
            ..fleet.base()
        })?;
        let mut traces = model::load(&sources)?;
        let unseen = model::hold_out(&mut traces);
        let evaluations = self
            .evaluations
            .map_or((grid.size() / 5).clamp(12, 100), usize::from);
        let tuning = model::tune(&traces, fleet.base(), &grid, evaluations, self.seed);
        tell(format!(
            "tried {} of {} settings",
            tuning.trials.len(),
            grid.size()
        ));

        let mut rows = vec![("before", fleet.base(), fleet.base().evaluate(&traces))];
        let Some(&(choice, ref outcome)) = tuning.best() else {
            fleet.show(&rows)?;
            tell(
                "no setting that moves pages is safely within the target; record more or longer runs, or raise --promotion-target",
            );
            return Ok(1);
        };
        rows.push(("tuned", choice, outcome.clone()));
        rows.extend((!unseen.is_empty()).then(|| ("held out", choice, choice.evaluate(&unseen))));
        fleet.show(&rows)?;
        match rows.get(2) {
            None => {
                tell("warning: with under 8 traces none was held out, so the choice is unchecked")
            }
            Some((.., outcome)) if !outcome.meets_target => tell(
                "warning: the choice misses the target on the traces held out; record more runs",
            ),
            Some(_) => {}
        }
        let profile = self.profile_with(Setting {
            promotion_target: fleet
                .promotion_target
                .or(Some(traces[0].promotion_target())),
            ..choice
        })?;
        let written =
            File::create_new(&self.out).and_then(|mut file| file.write_all(profile.as_bytes()));
        written.map_err(|cause| Failure::host(format!("cannot write {out}: {cause}")))?;
        tell(format!("wrote {out}"));
        Ok(0)
    }

    fn grid(&self) -> Grid {
        fn given_or<T: Copy + PartialOrd>(given: &[T], default: Vec<T>) -> Vec<T> {
            let mut values = if given.is_empty() {
                default
            } else {
                given.into()
            };
            values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
            values.dedup();
            values
        }
        let Grid {
            percentiles,
            warmups,
        } = Grid::default();
        Grid {
            percentiles: given_or(&self.fleet.percentile, percentiles),
            warmups: given_or(&self.fleet.warmup, warmups),
        }
    }

    fn profile_with(&self, setting: Setting) -> Result<String, Failure> {
        let changes = [
            setting
                .percentile
                .map(|percentile| format!("policy.percentile={percentile}")),
            setting
                .warmup
                .map(|warmup| format!("policy.warmup={}", format_duration(warmup))),
            setting
                .promotion_target
                .map(|target| format!("policy.promotion_target={}", format_percent(target))),
        ];
        let changes: Vec<_> = changes.into_iter().flatten().collect();
        Ok(Draft::load(&self.profile)?
            .with(&changes)?
            .resolve(GuestKind::App)?
            .to_toml())
    }
}
