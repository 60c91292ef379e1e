//! Reports: one self-contained HTML page for a run, a suite or advice, with its plots as SVG files too.

mod advice;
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

use crate::record::Account;
use crate::suite::{Folder, Results};
use crate::{Error, files};

pub use advice::write_advice;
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
    let advice = files::read_json(&folder.join(tiervm_results::advice::FILE))?;
    let page = match (advice, account.as_ref().and_then(Account::summary)) {
        (Some(advice), Some(summary)) => advice::page(&advice, summary),
        _ => run::page(folder, account.as_ref())?,
    };
    Ok((page.save(folder)?, Vec::new()))
}
