//! Reports: one self-contained HTML page for a run or a suite, with its plots as SVG files too.

mod chart;
mod fleet;
mod heat;
mod page;
mod run;
mod run_charts;
mod scale;
mod suite;
mod suite_charts;
mod svg;

use std::path::{Path, PathBuf};

use crate::suite::{Folder, Results};
use crate::{Error, record};

pub use suite::write_suite;

/// Writes the report of the run or the suite in `folder`, and returns its path.
pub fn write(folder: &Path) -> Result<PathBuf, Error> {
    if let Some(suite) = Folder::open(folder)? {
        let results = Results::gather(&suite);
        results.refuse_to_lose_runs()?;
        if results.verdict().missing == results.rows.len() {
            return Err(Error::in_file(
                folder,
                "it holds no finished run; run the suite first",
            ));
        }
        return write_suite(&results).map(|(path, _)| path);
    }
    let summary = record::summary_or_start(folder)?;
    if summary.is_none() && !folder.join(record::TIMELINE).exists() {
        let problem =
            "it holds no run and no suite; name the --out folder of `tiervm run` or `tiervm suite`";
        return Err(Error::in_file(folder, problem));
    }
    run::page(folder, &summary.unwrap_or_default())?.save(folder)
}
