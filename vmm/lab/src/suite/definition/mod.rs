//! What a suite file says, once read and checked. A suite's folder stores it as `suite.json`.

mod condition;

use serde::{Deserialize, Serialize};
use tiervm_results::ProfileKeys;
use tiervm_settings::{quantities, quantity};

use crate::shell::quote;
pub use condition::Condition;

pub const FORMAT: u32 = 1;
/// The columns that every row has beside its axes.
pub const FIXED_COLUMNS: [&str; 6] = ["run", "repeat", "seed", "baseline", "status", "error"];
pub const AGAINST_BASELINE: [&str; 3] = ["slowdown", "relative", "difference"];
/// Starts the columns that describe all runs together.
pub const FLEET_PREFIX: &str = "fleet.";

/// Axis names, each with the label of one of its values. A filter may allow several for an axis.
pub type Labels = Vec<(String, String)>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suite {
    pub format: u32,
    pub title: String,
    pub description: String,
    pub axes: Vec<Axis>,
    pub cells: Vec<Cell>,
    pub repeat: u32,
    /// The seed of the first repeat; each later one adds 1.
    pub seed: u32,
    /// How many runs go at once on shared cores, for suites that time nothing.
    pub parallel: Option<usize>,
    /// Without it, more is better only for a metric whose name ends in `_per_second`.
    pub higher_is_better: Option<bool>,
    pub expectations: Vec<Expectation>,
    pub plots: Vec<Plot>,
    pub comparisons: Vec<Comparison>,
    pub notes: Vec<String>,
    /// Whether the report treats the runs as a fleet of jobs, to replay and tune.
    pub fleet: bool,
    /// The names of the changes that show what the comparisons depend on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub variations: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Axis {
    pub name: String,
    pub labels: Vec<String>,
}

impl Axis {
    /// Its labels as numbers, if all of them are.
    pub fn numbers(&self) -> Option<Vec<f64>> {
        quantities(&self.labels, is_profile_key(&self.name))
    }
}

pub fn is_profile_key(key: &str) -> bool {
    key.contains('.') && !key.starts_with('-')
}

/// The kinds of profile key that a baseline profile takes from its cells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Inherited {
    Guest,
    Tracker,
    /// The processor, the kernel's costs and DRAM's timing.
    Machine,
}

impl Inherited {
    pub fn of(key: &str) -> Option<Self> {
        match key.split_once('.')? {
            ("vm", _) | ("time", "clock" | "noise_cutoff" | "skip_idle" | "deterministic") => {
                Some(Self::Guest)
            }
            // The scale sets the tracker's period too.
            ("tracker", _) | ("time", "scale") => Some(Self::Tracker),
            ("cpu" | "kernel", _) => Some(Self::Machine),
            ("dram", key) if tiervm_devices::DRAM_TIMING_KEYS.contains(&key) => Some(Self::Machine),
            _ => None,
        }
    }
}

/// One combination of the matrix.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cell {
    /// A baseline outside the matrix has no label on the axes that do not apply to it.
    pub labels: Labels,
    pub setup: Setup,
    /// The index of the cell that this one is measured against.
    pub baseline: Option<usize>,
    /// A digest of the resolved profile, so that a resumed suite notices an edited one.
    pub profile_digest: String,
    /// Version 0.1.0 did not store it.
    pub resolved: Option<Resolved>,
    /// Such cells come after all others, and only the table of variations counts them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub varies: Option<Varies>,
}

/// A cell's place as a changed copy of another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Varies {
    pub variation: String,
    pub original: usize,
}

/// A cell's profile for its first repeat, with the version of tiervm that resolved it so.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resolved {
    pub version: String,
    pub profile: ProfileKeys,
}

/// The makings of one `tiervm run`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub profile: Option<String>,
    /// Profile keys and their values, as `--set` takes them.
    pub set: Vec<(String, String)>,
    pub timeout: Option<String>,
    /// Further options of `tiervm run`.
    pub options: Vec<String>,
    pub workload: Option<String>,
    pub command: Vec<String>,
    pub args: Vec<String>,
    /// The column that is compared with the baseline's.
    pub metric: String,
}

impl Setup {
    /// The same program and guest under another profile.
    pub fn become_baseline(&mut self, profile: Option<String>) {
        self.profile = profile;
        (self.set).retain(|(key, _)| Inherited::of(key) == Some(Inherited::Guest));
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expectation {
    pub condition: Condition,
    pub filter: Labels,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Plot {
    pub title: String,
    pub x: String,
    pub y: String,
    pub x_label: Option<String>,
    pub y_label: Option<String>,
    pub log: bool,
    pub filter: Labels,
}

/// A figure from elsewhere, and how to get the suite's own from its results.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Comparison {
    pub what: String,
    /// The figure as its source gives it.
    pub reference: String,
    /// The figure went into the model, so agreement with it shows nothing about the source.
    pub input: bool,
    pub column: String,
    pub filter: Labels,
    /// Only cells that meet this count.
    pub condition: Option<Condition>,
    pub take: Take,
    pub against: Option<(Against, Labels)>,
    /// Turns the column's unit into the reference's.
    pub scale: f64,
}

impl Comparison {
    /// The cells of the figure that it is set against.
    pub fn other_filter(&self) -> Option<Labels> {
        let (_, changes) = self.against.as_ref()?;
        let is_kept = |(axis, _): &&(String, String)| changes.iter().all(|it| it.0 != *axis);
        let kept = self.filter.iter().filter(is_kept);
        Some(kept.chain(changes).cloned().collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Take {
    Mean,
    Min,
    Max,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Against {
    Over,
    Minus,
}

/// One cell at one repeat.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub cell: usize,
    pub repeat: u32,
}

impl Run {
    /// The name of its folder.
    pub fn name(self) -> String {
        format!("cell{:03}-{}", self.cell + 1, self.repeat + 1)
    }
}

impl Suite {
    /// Whether no figure depends on what else the host is doing.
    pub(crate) fn is_emulated(&self) -> bool {
        self.cells.iter().all(Cell::is_emulated)
    }

    /// The version of tiervm that resolved its profiles.
    pub fn version(&self) -> &str {
        let resolved = self.cells.first().and_then(|cell| cell.resolved.as_ref());
        resolved.map_or("0.1.0", |resolved| &resolved.version)
    }

    /// Each run as a line for the shell.
    pub fn commands(&self) -> String {
        let word = |word: &String| {
            let plain = !word.is_empty()
                && word
                    .chars()
                    .all(|c| c.is_alphanumeric() || "-=_./,%:+".contains(c));
            if plain {
                word.clone()
            } else {
                String::from_utf8_lossy(&quote(word.as_ref())).into()
            }
        };
        let line = |run: Run| {
            format!(
                "tiervm run --out {} {}\n",
                run.name(),
                self.arguments(run)
                    .iter()
                    .map(word)
                    .collect::<Vec<_>>()
                    .join(" ")
            )
        };
        self.runs().map(line).collect()
    }

    /// Every cell comes once before any comes twice, so that a host's drift touches all alike.
    pub fn runs(&self) -> impl Iterator<Item = Run> + '_ {
        (0..self.repeat)
            .flat_map(|repeat| (0..self.cells.len()).map(move |cell| Run { cell, repeat }))
    }

    pub fn seed_of(&self, run: Run) -> u64 {
        u64::from(self.seed) + u64::from(run.repeat)
    }

    /// The arguments of `tiervm run`, but for `--out`.
    pub fn arguments(&self, run: Run) -> Vec<String> {
        let (setup, seed) = (&self.cells[run.cell].setup, self.seed_of(run));
        let mut arguments = setup.options.clone();
        arguments.extend(setup.timeout.iter().map(|time| format!("--timeout={time}")));
        arguments.extend(
            setup
                .profile
                .iter()
                .map(|profile| format!("--profile={profile}")),
        );
        arguments.push(format!("--set=seed={seed}"));
        arguments.extend(
            setup
                .set
                .iter()
                .map(|(key, value)| format!("--set={key}={value}")),
        );
        match &setup.workload {
            Some(name) => arguments.extend([
                format!("--workload={name}"),
                "--".into(),
                format!("--seed={seed}"),
            ]),
            None => arguments.push("--".into()),
        }
        let words = arguments.iter().chain(&setup.command).chain(&setup.args);
        words
            .map(|word| word.replace("{seed}", &seed.to_string()))
            .collect()
    }

    /// The cell's label on an axis of numbers.
    pub fn number_on_axis(&self, cell: usize, name: &str) -> Option<f64> {
        let axis = self.axes.iter().find(|axis| axis.name == name)?;
        let own = self.cells[cell].label(name)?;
        let place = axis.labels.iter().position(|label| label == own)?;
        // An axis may have one odd label, such as "no limit", beside its numbers.
        (axis.numbers().map(|numbers| numbers[place]))
            .or_else(|| quantity(own, is_profile_key(name)))
    }

    /// Whether the cell is a baseline that was added to the matrix.
    pub fn is_outside(&self, cell: usize) -> bool {
        let varies = self.cells[cell].varies.as_ref();
        varies.map_or(cell, |it| it.original)
            >= self.axes.iter().map(|axis| axis.labels.len()).product()
    }

    /// What stands for a cell under a variation: its changed copy, or itself if it has none.
    pub fn under(&self, variation: Option<&str>, cell: usize) -> usize {
        let is_copy = |it: &Varies| it.original == cell && Some(&*it.variation) == variation;
        let copy = (self.cells.iter()).position(|it| it.varies.as_ref().is_some_and(is_copy));
        copy.unwrap_or(cell)
    }

    pub fn is_baseline(&self, cell: usize) -> bool {
        self.cells[cell].baseline == Some(cell)
    }
}

impl Cell {
    fn is_emulated(&self) -> bool {
        (self.resolved.as_ref()).is_some_and(|it| it.profile.clock() == Some("emulated"))
    }

    pub(crate) fn has_option(&self, name: &str) -> bool {
        (self.setup.options.iter()).any(|it| it.split('=').next() == Some(name))
    }

    pub fn label(&self, axis: &str) -> Option<&str> {
        self.labels
            .iter()
            .find(|(name, _)| name == axis)
            .map(|(_, label)| label.as_str())
    }

    pub fn matches(&self, filter: &Labels) -> bool {
        let allowed = |axis| {
            self.labels
                .iter()
                .any(|own| own.0 == axis && filter.contains(own))
        };
        filter.iter().all(|(axis, _)| allowed(axis.as_str()))
    }

    pub fn describe(&self) -> String {
        let labels: Vec<_> = self
            .labels
            .iter()
            .map(|(axis, label)| format!("{axis} = {label}"))
            .chain(
                self.varies
                    .iter()
                    .map(|it| format!("vary = {}", it.variation)),
            )
            .collect();
        if labels.is_empty() {
            return format!(
                "profile = {}",
                self.setup.profile.as_deref().unwrap_or("dram")
            );
        }
        labels.join(", ")
    }
}
