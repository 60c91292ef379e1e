//! Turns a suite's axes into cells, and gives each cell its baseline.

use std::collections::HashMap;

use tiervm_settings::{quantities, suggest};
use toml::Value;

use super::phase;
use super::values::{Result, flatten, scalar, words};
use crate::suite::definition::FIXED_COLUMNS;
use crate::suite::definition::{Axis, Cell, Inherited, Labels, Setup, is_profile_key};

const CELL_LIMIT: usize = 10_000;

/// Keys and values that change a [`Setup`].
pub type Changes = Vec<(String, Value)>;

pub struct Matrix {
    /// What every cell starts from.
    common: Changes,
    pub axes: Vec<Axis>,
    /// For each axis and each of its values.
    changes: Vec<Vec<Changes>>,
}

impl Matrix {
    /// Whether an axis is this profile key.
    pub fn sets(&self, key: &str) -> bool {
        is_profile_key(key) && self.axes.iter().any(|axis| axis.name == key)
    }

    pub fn new(common: Changes, entries: Vec<(String, Value)>) -> Result<Self> {
        let mut matrix = Self {
            common,
            axes: Vec::new(),
            changes: Vec::new(),
        };
        let mut cells = 1_usize;
        for (name, values) in entries {
            let name = normal(&name);
            let values = values.as_array().filter(|values| !values.is_empty()).ok_or_else(|| {
                format!("`matrix.{name}` must be a list of one value or more, such as [\"a\", \"b\"]")
            })?;
            cells = cells.saturating_mul(values.len());
            if cells > CELL_LIMIT {
                return Err(format!(
                    "the matrix passes the limit of {CELL_LIMIT} cells at `{name}`; split the suite"
                ));
            }
            if matrix.axes.iter().any(|axis| axis.name == name) {
                return Err(format!("`matrix.{name}` is given twice; remove one"));
            }
            if FIXED_COLUMNS.contains(&name.as_str()) {
                return Err(format!(
                    "`matrix.{name}` has the name of a column of results.csv; rename it, or set `seed` and `repeat` at the top of the file"
                ));
            }
            let choices = values.iter().map(|value| choice(&name, value));
            let (labels, changes): (Vec<_>, _) = choices.collect::<Result<_>>()?;
            let mut sorted: Vec<&String> = labels.iter().collect();
            sorted.sort();
            if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
                return Err(format!(
                    "`matrix.{name}` lists `{}` twice; use `repeat` to run a cell again",
                    pair[0]
                ));
            }
            matrix.axes.push(Axis { name, labels });
            matrix.changes.push(changes);
        }
        Ok(matrix)
    }

    /// The cells in order, the last axis changing fastest, then any baselines outside the matrix.
    pub fn cells(&self, baseline: Option<Value>) -> Result<Vec<Cell>> {
        let mut combinations = vec![Vec::new()];
        for (axis, changes) in self.changes.iter().enumerate() {
            let extend = |picks: &Vec<_>| {
                (0..changes.len())
                    .map(|pick| [picks, &[(axis, pick)][..]].concat())
                    .collect::<Vec<_>>()
            };
            combinations = combinations.iter().flat_map(extend).collect();
        }
        let mut cells = combinations
            .iter()
            .map(|picks| self.cell(picks, &[]))
            .collect::<Result<Vec<_>>>()?;
        match baseline {
            None => {}
            Some(Value::Table(table)) if !table.is_empty() => {
                let chosen = self.filter("baseline", flatten(&table))?;
                let places: HashMap<Labels, usize> = cells
                    .iter()
                    .map(|cell| cell.labels.clone())
                    .zip(0..)
                    .collect();
                for cell in &mut cells {
                    let swap = |own: &(String, String)| {
                        chosen
                            .iter()
                            .find(|(axis, _)| *axis == own.0)
                            .unwrap_or(own)
                            .clone()
                    };
                    cell.baseline = places
                        .get(&cell.labels.iter().map(swap).collect::<Labels>())
                        .copied();
                }
            }
            Some(Value::String(profile)) => {
                let shapes_program: Vec<bool> = (0..self.axes.len())
                    .map(|axis| self.shapes_program(axis))
                    .collect();
                let mut places = HashMap::new();
                for (index, picks) in combinations.iter().enumerate() {
                    let mut extra = cells[index].clone();
                    extra.labels = picks
                        .iter()
                        .filter(|(axis, _)| shapes_program[*axis])
                        .map(|(axis, _)| extra.labels[*axis].clone())
                        .collect();
                    extra.setup.become_baseline(Some(profile.clone()));
                    let place = *places.entry(extra.labels.clone()).or_insert_with(|| {
                        cells.push(Cell {
                            baseline: Some(cells.len()),
                            ..extra
                        });
                        cells.len() - 1
                    });
                    cells[index].baseline = Some(place);
                }
            }
            Some(_) => {
                return Err(
                    "`baseline` must name a profile, or be a table of axes and their values".into(),
                );
            }
        }
        Ok(cells)
    }

    /// Checks that each entry names an axis and one of its values.
    pub fn filter(&self, key: &str, entries: Vec<(String, Value)>) -> Result<Labels> {
        let entry = |(name, value): (String, Value)| {
            let name = normal(&name);
            let Some(axis) = self.axes.iter().find(|axis| axis.name == name) else {
                let names: Vec<_> = self.axes.iter().map(|axis| axis.name.as_str()).collect();
                return Err(format!(
                    "`{key}` names `{name}`, which is no axis of the matrix; {}",
                    suggest(&name, &names)
                ));
            };
            let typed = label(&value);
            let same = |label: &&String| {
                let both = quantities(&[label.to_string(), typed.clone()], is_profile_key(&name));
                label.eq_ignore_ascii_case(&typed) || both.is_some_and(|both| both[0] == both[1])
            };
            match axis
                .labels
                .iter()
                .find(|label| **label == typed)
                .or_else(|| axis.labels.iter().find(same))
            {
                Some(label) => Ok((name, label.clone())),
                None => Err(format!(
                    "`{key}` gives `{typed}` for `{name}`; use one of {}",
                    axis.labels.join(", ")
                )),
            }
        };
        entries.into_iter().map(entry).collect()
    }

    /// Then each of its values needs its own baseline.
    fn shapes_program(&self, axis: usize) -> bool {
        self.changes[axis].iter().any(|it| shape_program(it))
    }

    /// Were two axes to set one key, the first's label would be false.
    fn refuse_rivals(&self, picks: &[(usize, usize)]) -> Result<()> {
        let mut setters = HashMap::new();
        for &(axis, pick) in picks {
            for (key, _) in &self.changes[axis][pick] {
                let target = match key.as_str() {
                    "args" | "options" => continue,
                    "workload" => "command",
                    other => other,
                };
                if let Some(other) = setters.insert(target, axis).filter(|&other| other != axis) {
                    let [first, second] = [other, axis].map(|axis| &self.axes[axis].name);
                    return Err(format!(
                        "the axes `{first}` and `{second}` both set `{key}`; leave it to one of them"
                    ));
                }
            }
        }
        Ok(())
    }

    /// The setup of the cell at this place in the order, after further changes.
    pub fn changed(&self, mut place: usize, changes: &Changes) -> Result<Setup> {
        let mut picks = Vec::new();
        for (axis, values) in self.changes.iter().enumerate().rev() {
            picks.insert(0, (axis, place % values.len()));
            place /= values.len();
        }
        Ok(self.cell(&picks, changes)?.setup)
    }

    /// A word that stands in braces somewhere stays a variable, whatever its name.
    fn take_phase_options(&self, setup: &mut Setup, variables: &mut Labels) -> Result<()> {
        let is_variable = |key: &str| {
            let mut all = (self.changes.iter().flatten().flatten()).chain(&self.common);
            all.any(|(_, value)| value.to_string().contains(&format!("{{{key}}}")))
        };
        let mut options = Labels::new();
        variables.retain(|(key, value)| {
            let Some(name) = phase::name_of(key).filter(|_| !is_variable(key)) else {
                return true;
            };
            options.retain(|(earlier, _)| *earlier != name);
            options.push((name, value.clone()));
            false
        });
        for (name, value) in options {
            setup.options.extend(phase::option(&name, &value)?);
        }
        Ok(())
    }

    fn cell(&self, picks: &[(usize, usize)], last: &[(String, Value)]) -> Result<Cell> {
        self.refuse_rivals(picks)?;
        let (mut setup, mut variables) = (Setup::default(), Vec::new());
        let picked = picks
            .iter()
            .flat_map(|&(axis, pick)| &self.changes[axis][pick]);
        for (key, value) in self.common.iter().chain(picked).chain(last) {
            apply(&mut setup, &mut variables, &normal(key), value)?;
        }
        self.take_phase_options(&mut setup, &mut variables)?;
        for (name, value) in variables.iter().rev() {
            let mark = format!("{{{name}}}");
            let set_values = setup.set.iter_mut().map(|(_, value)| value);
            let mut texts: Vec<_> = set_values
                .chain(&mut setup.command)
                .chain(&mut setup.args)
                .chain(&mut setup.options)
                .collect();
            let used = |changes: &Changes| {
                changes
                    .iter()
                    .any(|(_, value)| value.to_string().contains(&mark))
            };
            if !texts.iter().any(|text| text.contains(&mark))
                && !self.changes.iter().flatten().any(used)
            {
                return Err(format!(
                    "`{name}` changes nothing; write a profile key in full (\"dram.capacity\"), a program's \
                     option with its dashes (\"--{name}\"), or {mark} where the value belongs in the command"
                ));
            }
            texts
                .iter_mut()
                .for_each(|text| **text = text.replace(&mark, value));
        }
        if setup.workload.is_none() && setup.command.is_empty() {
            return Err(
                "nothing to run; add `workload = \"kv\"` or `command = [\"./program\"]`".into(),
            );
        }
        let headline = match &setup.workload {
            Some(name) if !tiervm_workloads::NAMES.contains(&name.as_str()) => {
                return Err(format!(
                    "there is no workload `{name}`; {}",
                    suggest(name, tiervm_workloads::NAMES)
                ));
            }
            Some(name) => {
                let args: Vec<_> = setup
                    .args
                    .iter()
                    .map(|arg| arg.replace("{seed}", "1").into())
                    .collect();
                tiervm_workloads::headline(name, &args)?
            }
            None => "measured.seconds",
        };
        if setup.metric.is_empty() {
            setup.metric = headline.into();
        }
        let label = |&(axis, pick): &(usize, usize)| {
            (
                self.axes[axis].name.clone(),
                self.axes[axis].labels[pick].clone(),
            )
        };
        Ok(Cell {
            labels: picks.iter().map(label).collect(),
            setup,
            ..Cell::default()
        })
    }
}

/// Whether they change the program or its machine.
pub fn shape_program(changes: &[(String, Value)]) -> bool {
    let mut keys = changes.iter().map(|(key, _)| key);
    keys.any(|key| Inherited::of(key).is_some() || !(key == "profile" || is_profile_key(key)))
}

/// A program's options keep their spelling; every other key is read as a profile's is.
pub fn normal(key: &str) -> String {
    match key.rsplit_once('.') {
        _ if key.starts_with('-') => key.into(),
        Some((table, key)) => format!("{table}.{}", key.replace('-', "_")).to_lowercase(),
        None => key.to_lowercase(),
    }
}

fn label(value: &Value) -> String {
    scalar(value)
        .or_else(|| Some(words(value)?.join(" ")))
        .unwrap_or_else(|| value.to_string())
}

/// One value of an axis: a plain one, or a named case that changes several things.
fn choice(axis: &str, value: &Value) -> Result<(String, Changes)> {
    let Value::Table(case) = value else {
        return Ok((label(value), vec![(axis.into(), value.clone())]));
    };
    let mut changes: Changes = flatten(case)
        .into_iter()
        .map(|(key, value)| (normal(&key), value))
        .collect();
    match changes.iter().position(|(key, _)| key == "name") {
        Some(place) => Ok((label(&changes.remove(place).1), changes)),
        None => Err(format!(
            "a case of `matrix.{axis}` has no `name`; give it one"
        )),
    }
}

fn apply(
    setup: &mut Setup,
    variables: &mut Vec<(String, String)>,
    key: &str,
    value: &Value,
) -> Result<()> {
    let text = || scalar(value).ok_or_else(|| format!("`{key}` must be one value, not a list"));
    let list = || {
        words(value).ok_or_else(|| {
            format!(
                "`{key}` must be a list with one text for each word, such as [\"sort\", \"-n\"]"
            )
        })
    };
    match key {
        "profile" => setup.profile = Some(text()?),
        "workload" => {
            (setup.workload, setup.command) = (Some(text()?.trim().to_lowercase()), Vec::new())
        }
        "command" => (setup.workload, setup.command) = (None, list()?),
        "timeout" => setup.timeout = Some(text()?),
        "metric" => setup.metric = text()?,
        "args" => setup.args.extend(list()?),
        "options" => setup.options.extend(list()?),
        _ if key.starts_with('-') => match value {
            Value::Boolean(true) => setup.args.push(key.into()),
            Value::Boolean(false) => {}
            _ => setup.args.extend([key.into(), text()?]),
        },
        _ if is_profile_key(key) => {
            setup.set.retain(|(earlier, _)| earlier != key);
            setup.set.push((
                key.into(),
                scalar(value).unwrap_or_else(|| value.to_string()),
            ));
        }
        _ => {
            variables.retain(|(earlier, _)| earlier != key);
            variables.push((key.into(), text()?));
        }
    }
    Ok(())
}
