//! Checks every cell's call before the first run, and gives baselines their cells' machines.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;
use tiervm_results::{ProfileKeys, VERSION};

use crate::Error;
use crate::suite::definition::{Cell, Inherited, Resolved, Run, Suite};

type Keys = BTreeMap<String, String>;

/// Other keys take their defaults from these, each also from those before it.
const LEADING_KEYS: [&str; 3] = ["time.clock", "cpu.preset", "cpu.frequency"];

fn inherited_keys(profile: &ProfileKeys) -> Keys {
    let keys = profile.assignments().into_iter();
    let changes_results = |key: &str| !["vm.name", "time.skip_idle"].contains(&key);
    keys.filter(|(key, _)| Inherited::of(key).is_some() && changes_results(key))
        .collect()
}

/// The assignments that turn `from` into `to`.
fn changes(from: &Keys, to: &Keys) -> Vec<(String, String)> {
    let unset = from.keys().filter(|key| !to.contains_key(*key));
    let set = to
        .iter()
        .filter(|(key, value)| from.get(*key) != Some(value));
    let set = set.map(|(key, value)| (key.clone(), value.clone()));
    unset
        .map(|key| (key.clone(), String::new()))
        .chain(set)
        .collect()
}

/// The first key of this kind whose values differ.
fn difference(one: &Keys, other: &Keys, kind: Inherited) -> Option<String> {
    let mut keys = changes(one, other).into_iter().map(|(key, _)| key);
    keys.find(|key| Inherited::of(key) == Some(kind))
}

/// What a baseline outside the matrix takes from the first cell that it serves.
struct Heritage {
    first: usize,
    keys: Keys,
    /// Copies of the baseline, for cells whose profiles have another machine.
    copies: Vec<usize>,
}

impl Suite {
    /// `profile_of` checks the arguments of a `tiervm run`, and gives its profile as resolved.
    pub fn resolve(
        mut self,
        profile_of: impl Fn(&[String]) -> Result<Value, String>,
    ) -> Result<Self, Error> {
        let resolve = |suite: &Self, cell: usize| {
            profile_of(&suite.arguments(Run { cell, repeat: 0 }))
                .map(ProfileKeys)
                .map_err(|problem| {
                    let cell = suite.cells[cell].describe();
                    Error::Input(format!("in the cell with {cell}: {problem}"))
                })
        };
        // Baselines outside the matrix come after all of its cells.
        let mut heritages: HashMap<usize, Heritage> = HashMap::new();
        let mut cell = 0;
        while cell < self.cells.len() {
            let mut profile = resolve(&self, cell)?;
            if let Some(heritage) = heritages.get(&cell) {
                for only in LEADING_KEYS.map(Some).into_iter().chain([None]) {
                    let mut changes = changes(&inherited_keys(&profile), &heritage.keys);
                    changes.retain(|(key, _)| only.is_none_or(|only| key == only));
                    if !changes.is_empty() {
                        self.cells[cell].setup.set.extend(changes);
                        profile = resolve(&self, cell)?;
                    }
                }
            } else if let Some(baseline) = self.cells[cell].baseline
                && self.is_outside(baseline)
            {
                let keys = inherited_keys(&profile);
                let baseline = self.baseline_for(cell, keys, baseline, &mut heritages)?;
                self.cells[cell].baseline = Some(baseline);
            }
            let digest = crc32fast::hash(profile.0.to_string().as_bytes());
            self.cells[cell].profile_digest = format!("{digest:08x}");
            self.cells[cell].resolved = Some(Resolved {
                version: VERSION.into(),
                profile,
            });
            cell += 1;
        }
        Ok(self)
    }

    /// The baseline that the matrix gave the cell, or a copy of it with the cell's machine.
    fn baseline_for(
        &mut self,
        cell: usize,
        keys: Keys,
        baseline: usize,
        heritages: &mut HashMap<usize, Heritage>,
    ) -> Result<usize, Error> {
        let own = Heritage {
            first: cell,
            keys,
            copies: Vec::new(),
        };
        let Some(shared) = heritages.get(&baseline) else {
            heritages.insert(baseline, own);
            return Ok(baseline);
        };
        if let Some(key) = difference(&shared.keys, &own.keys, Inherited::Guest) {
            let [first, second] = [shared.first, cell].map(|cell| self.cells[cell].describe());
            return Err(Error::Input(format!(
                "the cells with {first} and with {second} share a baseline, but their profiles \
                 differ in `{key}`; give that key in `[set]`, or in each case"
            )));
        }
        let fits =
            |it: &usize| difference(&heritages[it].keys, &own.keys, Inherited::Machine).is_none();
        if let Some(found) = [baseline]
            .into_iter()
            .chain(shared.copies.clone())
            .find(fits)
        {
            return Ok(found);
        }
        let (copy, original) = (self.cells.len(), self.cells[baseline].clone());
        let mut labels = self.cells[cell].labels.clone();
        labels.retain(|it| {
            original.labels.contains(it) || !self.cells[shared.first].labels.contains(it)
        });
        self.cells.push(Cell {
            labels,
            baseline: Some(copy),
            ..original
        });
        heritages.insert(copy, own);
        heritages
            .entry(baseline)
            .and_modify(|shared| shared.copies.push(copy));
        Ok(copy)
    }

    /// A baseline can take only one tracker, and the released suites fix how many there are.
    pub fn mixed_trackers(&self) -> Option<String> {
        let keys = |cell: &Cell| Some(inherited_keys(&cell.resolved.as_ref()?.profile));
        self.cells.iter().find_map(|cell| {
            let baseline = cell
                .baseline
                .filter(|&baseline| self.is_outside(baseline))?;
            let key = difference(
                &keys(cell)?,
                &keys(&self.cells[baseline])?,
                Inherited::Tracker,
            )?;
            Some(format!(
                "the cell with {} differs from its baseline in `{key}`, because the baseline also \
                 serves cells of another profile; give that key in `[set]`, or in each case.",
                cell.describe()
            ))
        })
    }
}
