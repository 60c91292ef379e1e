//! What a reader must know of a suite whose runs come from more than one version of tiervm.
//!
//! Versions differ in their timing model and their defaults. Their runs are kept side by side, so
//! that nobody loses work to an upgrade, and whatever rests on that is said.

use std::collections::BTreeMap;

use super::changed_key::ChangedKey;
use super::results::Results;
use super::row::Row;

impl Results<'_> {
    /// For the terminal and the report alike.
    pub fn warnings(&self) -> Vec<String> {
        let warnings = [
            self.mixed_runs(),
            self.mixed_baselines(),
            self.changed_profiles(),
            self.suite().mixed_trackers(),
        ];
        warnings.into_iter().flatten().collect()
    }

    pub(crate) fn has_mixed_versions(&self) -> bool {
        self.runs_by_version().len() > 1
    }

    /// None for a run that was set against no baseline.
    pub(crate) fn baseline_version_differs(&self, row: &Row) -> Option<bool> {
        Some(self.baseline_of(row)?.version() != row.version())
    }

    fn runs_by_version(&self) -> BTreeMap<&str, usize> {
        let mut counts = BTreeMap::new();
        for version in self.rows.iter().filter_map(Row::version) {
            *counts.entry(version).or_default() += 1;
        }
        counts
    }

    fn mixed_runs(&self) -> Option<String> {
        let counts = self.runs_by_version().into_iter();
        let counts =
            Vec::from_iter(counts.map(|(version, runs)| format!("{runs} by tiervm {version}")));
        (counts.len() > 1).then(|| {
            format!(
                "the runs are of mixed versions: {}. Versions may time the same run differently, \
                 which enters every mean and comparison across them. results.csv has each run's \
                 version; to make a run again, remove its folder and resume.",
                counts.join(", ")
            )
        })
    }

    fn mixed_baselines(&self) -> Option<String> {
        let is_mixed = |row: &&Row| self.baseline_version_differs(row) == Some(true);
        let mixed: Vec<&Row> = self.rows.iter().filter(is_mixed).collect();
        let first = *mixed.first()?;
        let [own, baseline] = [first, self.baseline_of(first)?]
            .map(|row| format!("{} ({})", row.run.name(), row.version().unwrap_or_default()));
        Some(format!(
            "{} run(s) are compared with a baseline of another version, first {own} with \
             {baseline}. Their slowdown, relative and difference, and any expectation on those, \
             may show only the change of version.",
            mixed.len()
        ))
    }

    /// Across versions an edited profile cannot be told from a changed default, so it is not
    /// refused. Naming every key leaves the reader able to tell.
    fn changed_profiles(&self) -> Option<String> {
        let mut changes: Vec<&ChangedKey> = Vec::new();
        for change in self.circumstances().flat_map(|run| &run.changed_keys) {
            if changes.iter().all(|known| known.key != change.key) {
                changes.push(change);
            }
        }
        let changes = Vec::from_iter(changes.into_iter().map(ChangedKey::describe));
        (!changes.is_empty()).then(|| {
            format!(
                "some runs were made with another profile than their cell has now, by an edit or \
                 by another version's defaults: {}.",
                changes.join("; ")
            )
        })
    }
}
