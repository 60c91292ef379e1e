//! The files of a run's folder, as far as they were written.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Error, files};

pub const TIMELINE: &str = "timeline.jsonl";
pub const SUMMARY: &str = "summary.json";

/// A run's summary, or for a run that was killed, what it wrote when it started.
pub fn summary_or_start(folder: &Path) -> Result<Option<Value>, Error> {
    match files::read_json(&folder.join(SUMMARY))? {
        None => files::read_json(&folder.join("start.json")),
        summary => Ok(summary),
    }
}

/// Calls `each` with every line. A last line that a kill cut short is left out.
pub fn read_timeline<T: DeserializeOwned>(
    path: &Path,
    mut each: impl FnMut(T) -> Result<(), String>,
) -> Result<(), Error> {
    let mut reader = BufReader::new(File::open(path).map_err(Error::io("read", path))?);
    let mut line = Vec::new();
    for number in 1.. {
        line.clear();
        let mut bounded = std::io::Read::take(&mut reader, LINE_LIMIT);
        if bounded
            .read_until(b'\n', &mut line)
            .map_err(Error::io("read", path))?
            == 0
        {
            break;
        }
        let at_line = |problem| Error::in_file(path, format!("line {number}: {problem}"));
        if bounded.limit() == 0 {
            return Err(at_line(
                "it passes the limit of 16 MiB; check that this is a timeline".into(),
            ));
        }
        match serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line)) {
            Ok(record) => each(record).map_err(at_line)?,
            Err(error)
                if error.is_eof() && (!line.ends_with(b"\n") || line.trim_ascii().is_empty()) => {}
            Err(error) => return Err(at_line(format!("{error}; mend or remove the line"))),
        }
    }
    Ok(())
}

const LINE_LIMIT: u64 = 16 << 20;

/// The number at a path such as `measured/usage/saved_share`.
pub fn number(value: &Value, path: &str) -> Option<f64> {
    path.split('/')
        .fold(value, |value, key| &value[key])
        .as_f64()
}

/// Any value as plain text.
pub fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content: &str) -> Result<Vec<u32>, Error> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        let mut lines = Vec::new();
        read_timeline(file.path(), |line: Vec<u32>| {
            lines.extend(line);
            Ok(())
        })?;
        Ok(lines)
    }

    #[test]
    fn only_the_last_line_may_be_cut_short() {
        assert_eq!(read("\u{feff}[1]\r\n\n[2]\n[3, ").unwrap(), [1, 2]);
        assert!(
            read("[1]\n[2, \n[3]\n")
                .unwrap_err()
                .to_string()
                .contains("line 2")
        );
    }
}
