//! Typed access to the tables of a suite file, with errors that name the key.

use std::ops::RangeInclusive;

use tiervm_settings::suggest;
use toml::{Table, Value};

/// A problem with a suite file, with its remedy.
pub type Result<T> = std::result::Result<T, String>;

pub struct Fields {
    /// What comes before a key in a message, such as `plot.`.
    prefix: String,
    entries: Vec<(String, Value)>,
}

impl Fields {
    /// Keys are read in any letter case; one that is not in `known` is an error.
    pub fn new(prefix: &str, table: Table, known: &[&str]) -> Result<Self> {
        let mut entries: Vec<(String, Value)> = Vec::new();
        for (typed, value) in table {
            let key = typed.trim().to_lowercase();
            if !known.contains(&key.as_str()) {
                return Err(format!(
                    "`{prefix}{typed}` is not a key; {}",
                    suggest(&key, known)
                ));
            }
            if entries.iter().any(|(earlier, _)| *earlier == key) {
                return Err(format!("`{prefix}{key}` is given twice; remove one"));
            }
            entries.push((key, value));
        }
        Ok(Self {
            prefix: prefix.into(),
            entries,
        })
    }

    pub fn take(&mut self, key: &str) -> Option<Value> {
        let place = self.entries.iter().position(|(name, _)| name == key)?;
        Some(self.entries.remove(place).1)
    }

    /// Converts a key's value if it is given; `wanted` says what `convert` accepts.
    fn read<T>(
        &mut self,
        key: &str,
        wanted: &str,
        convert: impl FnOnce(Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.take(key);
        value
            .map(|value| {
                convert(value).ok_or_else(|| format!("`{}{key}` must be {wanted}", self.prefix))
            })
            .transpose()
    }

    pub fn text(&mut self, key: &str) -> Result<Option<String>> {
        self.read(key, "text in quotes", |value| scalar(&value))
    }

    pub fn required(&mut self, key: &str) -> Result<String> {
        self.text(key)?
            .ok_or_else(|| format!("`{}{key}` is missing; add it", self.prefix))
    }

    pub fn texts(&mut self, key: &str) -> Result<Vec<String>> {
        Ok(self
            .read(key, "a list of texts in quotes", |value| words(&value))?
            .unwrap_or_default())
    }

    pub fn flag(&mut self, key: &str) -> Result<bool> {
        Ok(self
            .read(key, "true or false", |value| {
                scalar(&value)?.to_lowercase().parse().ok()
            })?
            .unwrap_or(false))
    }

    pub fn number(&mut self, key: &str) -> Result<Option<f64>> {
        self.read(key, "a number", |value| {
            scalar(&value)?
                .trim()
                .parse()
                .ok()
                .filter(|number: &f64| number.is_finite())
        })
    }

    pub fn count(&mut self, key: &str, range: RangeInclusive<u32>) -> Result<Option<u32>> {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        self.read(key, &wanted, |value| {
            scalar(&value)?
                .trim()
                .parse()
                .ok()
                .filter(|count| range.contains(count))
        })
    }

    pub fn choice<T: Copy>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let names: Vec<_> = choices
            .iter()
            .map(|(name, _)| format!("\"{name}\""))
            .collect();
        self.read(key, &names.join(" or "), |value| {
            let typed = scalar(&value)?;
            choices
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(typed.trim()))
                .map(|(_, choice)| *choice)
        })
    }

    /// A table's entries, with dotted keys joined up again.
    pub fn table(&mut self, key: &str) -> Result<Option<Vec<(String, Value)>>> {
        self.read(key, "a table", |value| value.as_table().map(flatten))
    }

    /// The items of a list; anything else counts as a list of one.
    pub fn items(&mut self, key: &str) -> Vec<Value> {
        match self.take(key) {
            Some(Value::Array(items)) => items,
            other => other.into_iter().collect(),
        }
    }

    /// The tables of a `[[key]]` list.
    pub fn sections(&mut self, key: &str, known: &[&str]) -> Result<Vec<Self>> {
        let section = |item| match item {
            Value::Table(table) => Self::new(&format!("{key}."), table, known),
            _ => Err(format!("`{key}` must be tables, each under `[[{key}]]`")),
        };
        self.items(key).into_iter().map(section).collect()
    }
}

/// The text of anything but a list or a table.
pub fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Array(_) | Value::Table(_) => None,
        other => Some(other.to_string()),
    }
}

pub fn words(value: &Value) -> Option<Vec<String>> {
    value.as_array()?.iter().map(scalar).collect()
}

/// TOML reads an unquoted `dram.capacity` as a table in a table; this undoes that.
pub fn flatten(table: &Table) -> Vec<(String, Value)> {
    let entry = |(key, value): (&String, &Value)| match value {
        Value::Table(inner) => flatten(inner)
            .into_iter()
            .map(|(rest, value)| (format!("{key}.{rest}"), value))
            .collect(),
        _ => vec![(key.trim().to_owned(), value.clone())],
    };
    table.iter().flat_map(entry).collect()
}
