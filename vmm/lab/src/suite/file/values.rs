//! The values of a suite's axes and changes, whose keys are the user's own.

use toml::{Table, Value};

/// A problem with a suite file, with its remedy.
pub type Result<T> = std::result::Result<T, String>;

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
