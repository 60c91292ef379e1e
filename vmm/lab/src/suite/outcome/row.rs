//! One run of a suite, as its results show it.

use tiervm_results::{Host, Status, Summary, VmSummary};

use super::changed_key::ChangedKey;
use crate::record;
use crate::suite::definition::AGAINST_BASELINE;
use crate::suite::definition::FIXED_COLUMNS;
use crate::suite::definition::{Run, Suite};

pub const MISSING: &str = "missing";
/// The summary's `measured.slowdown`, under a name that tells it from the one against a baseline.
const OWN_SLOWDOWN: &str = "own_slowdown";
const WALL_SECONDS: &str = "wall_seconds";

/// How a run ended.
pub enum Ending {
    Summary(Box<Summary>),
    Failure(String),
}

pub struct Row {
    pub run: Run,
    /// None for a run that has not ended.
    status: Option<Status>,
    pub error: String,
    pub figures: Vec<(String, f64)>,
    /// None for a run with no summary.
    pub circumstances: Option<Circumstances>,
}

/// Where and how a run was made.
pub struct Circumstances {
    pub version: String,
    pub host: Host,
    /// The run's own, and what its host and its changes give reason for.
    pub warnings: Vec<String>,
    pub wall_seconds: f64,
    /// The first VM's, as is the tracker.
    pub clock: String,
    pub tracker: String,
    /// Where the run's profile is not the one that its cell has now.
    pub changed_keys: Vec<ChangedKey>,
}

impl Row {
    pub(crate) fn new(suite: &Suite, run: Run, ending: Option<Ending>) -> Self {
        let without_summary = |status, error| Self {
            run,
            status,
            error,
            figures: Vec::new(),
            circumstances: None,
        };
        match ending {
            None => without_summary(None, String::new()),
            Some(Ending::Failure(cause)) => without_summary(Some(Status::Failed), cause),
            Some(Ending::Summary(summary)) => Self::of_summary(suite, run, *summary),
        }
    }

    fn of_summary(suite: &Suite, run: Run, summary: Summary) -> Self {
        let warnings = record::warnings(&summary.heading, Some(&summary));
        let missed = (summary.missed_its_phase()).then(|| "the warm-up never ended".into());
        let Summary {
            heading,
            vms,
            wall_seconds,
            ..
        } = summary;
        let error = summary.error.or_else(|| {
            let mut codes = vms.iter().filter_map(|vm| vm.exit_code);
            let code = codes.find(|&code| code != 0)?;
            Some(format!("the program exited with status {code}"))
        });
        let error = error.or(missed);
        let status = match summary.status {
            Status::Ok if error.is_some() => Status::Failed,
            status => status,
        };
        let mut figures = Vec::new();
        for vm in &vms {
            let prefix = match vms.len() {
                1 => String::new(),
                _ => format!("{}.", vm.name),
            };
            let columns = columns_of(vm, suite, status == Status::Ok);
            figures.extend(columns.map(|(name, value)| (format!("{prefix}{name}"), value)));
        }
        figures.push((WALL_SECONDS.into(), wall_seconds));
        let first = vms.into_iter().next().map(|vm| (vm.clock, vm.tracker));
        let (clock, tracker) = first.unwrap_or_default();
        // Later repeats differ anyway, wherever the seed stands.
        let resolved = suite.cells[run.cell]
            .resolved
            .as_ref()
            .filter(|_| run.repeat == 0);
        let changed_keys = resolved.map_or(Vec::new(), |now| {
            ChangedKey::between(&heading.profile, &now.profile)
        });
        Self {
            run,
            status: Some(status),
            error: error.unwrap_or_default(),
            figures,
            circumstances: Some(Circumstances {
                version: heading.version,
                host: heading.host,
                warnings,
                wall_seconds,
                clock,
                tracker,
                changed_keys,
            }),
        }
    }

    pub fn status(&self) -> String {
        self.status
            .map_or(MISSING.into(), |status| status.to_string())
    }

    pub fn version(&self) -> Option<&str> {
        Some(&self.circumstances.as_ref()?.version)
    }

    pub fn warnings(&self) -> &[String] {
        self.circumstances.as_ref().map_or(&[], |it| &it.warnings)
    }

    pub fn has_failed(&self) -> bool {
        !self.succeeded() && !self.is_missing()
    }

    pub fn succeeded(&self) -> bool {
        self.status == Some(Status::Ok)
    }

    pub fn is_missing(&self) -> bool {
        self.status.is_none()
    }

    pub fn outcome(&self) -> String {
        if self.error.is_empty() {
            self.status()
        } else {
            format!("{} ({})", self.status(), self.error)
        }
    }

    /// A failed run's figures are in results.csv, but enter no mean, plot or verdict.
    pub fn figure(&self, column: &str) -> Option<f64> {
        let found = self.figures.iter().find(|(name, _)| name == column);
        found.filter(|_| self.succeeded()).map(|(_, value)| *value)
    }
}

/// A good run's own slowdown, the program's metrics, then the summary's figures. A name that is taken gets a prefix.
fn columns_of(vm: &VmSummary, suite: &Suite, is_good: bool) -> impl Iterator<Item = (String, f64)> {
    let is_axis = |name: &str| suite.axes.iter().any(|axis| axis.name == name);
    let mut figures = vm.figures();
    for (name, _) in &mut figures {
        if is_axis(name) || AGAINST_BASELINE.contains(&name.as_str()) {
            name.insert_str(0, "summary.");
        }
    }
    let is_taken = |name: &str| {
        FIXED_COLUMNS.contains(&name)
            || AGAINST_BASELINE.contains(&name)
            || name == WALL_SECONDS
            || is_axis(name)
            || figures.iter().any(|(column, _)| column == name)
    };
    let mut metrics = vm.metrics.0.clone();
    for (name, _) in metrics.iter_mut().filter(|(name, _)| is_taken(name)) {
        name.insert_str(0, "metrics.");
    }
    let is_free = !is_axis(OWN_SLOWDOWN) && metrics.iter().all(|(name, _)| name != OWN_SLOWDOWN);
    let own = vm.measured.slowdown.slowdown.filter(|_| is_free && is_good);
    let own = own.map(|slowdown| (OWN_SLOWDOWN.into(), slowdown));
    own.into_iter().chain(metrics).chain(figures)
}
