//! Writing to the standard streams without panicking when the reader has gone.

use std::fmt::Display;
use std::io::{self, Write};

use crate::{Failure, Outcome};

/// Writes a command's result to standard output.
pub fn print(text: &str) -> Outcome {
    let mut out = io::stdout();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Failure::host(format!(
            "cannot write to standard output: {error}"
        ))),
        _ => Ok(0),
    }
}

/// Writes a line to standard error, in one piece so that a guest's output cannot split it.
pub fn tell(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Lines up cells in columns. The first `text_columns` are set to the left, the rest to the right.
pub fn columns(rows: &[Vec<String>], text_columns: usize) -> String {
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let pad = |(column, cell): (usize, &String)| match column < text_columns {
        true => format!("{cell:<0$}", width(column)),
        false => format!("{cell:>0$}", width(column)),
    };
    let line = |row: &Vec<String>| {
        let cells: Vec<String> = row.iter().enumerate().map(pad).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// A guest or a file must not steer the terminal with its part of the text.
pub fn warn(text: &str) {
    tell(format_args!(
        "warning: {}",
        text.replace(char::is_control, " ")
    ));
}
