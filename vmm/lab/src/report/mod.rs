//! Reports: one self-contained HTML page for a run or a suite, with its plots as SVG files too.

mod chart;
mod comparisons;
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

use tiervm_results::TIMELINE;

use crate::Error;
use crate::record::Account;
use crate::suite::{Folder, Results};

pub use suite::write_suite;

/// Writes the report of the run or the suite in `folder`, and returns its path with what the
/// terminal must say of a suite's versions.
pub fn write(folder: &Path) -> Result<(PathBuf, Vec<String>), Error> {
    if let Some(suite) = Folder::open(folder)? {
        suite.refuse_to_lose_runs()?;
        let results = Results::gather(&suite);
        if results.verdict().missing == results.rows.len() {
            return Err(Error::in_file(
                folder,
                "it holds no finished run; run the suite first",
            ));
        }
        return write_suite(&results).map(|(path, _)| (path, results.warnings()));
    }
    let account = Account::read(folder)?;
    if account.is_none() && !folder.join(TIMELINE).exists() {
        let problem =
            "it holds no run and no suite; name the --out folder of `tiervm run` or `tiervm suite`";
        return Err(Error::in_file(folder, problem));
    }
    let page = run::page(folder, account.as_ref())?;
    Ok((page.save(folder)?, Vec::new()))
}
