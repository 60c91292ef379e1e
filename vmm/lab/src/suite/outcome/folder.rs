//! A suite's folder: what it was made for, and which of its runs are done.

use std::fs;
use std::path::{Path, PathBuf};

use tiervm_results::{SUMMARY, Status, Summary};

use super::row::{Ending, Row};
use crate::suite::definition::FORMAT;
use crate::suite::definition::{Run, Suite};
use crate::{Error, files};

pub const TABLE: &str = "results.csv";
const DEFINITION: &str = "suite.json";
/// Stands in a run's folder for the summary that the run failed to write.
pub const FAILURE: &str = "failure.txt";

pub struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) suite: Suite,
    taken_over_from: Option<String>,
}

impl Folder {
    /// Makes the folder, or takes up one that holds earlier runs of the same cells.
    pub fn prepare(path: &Path, suite: Suite) -> Result<Self, Error> {
        let mut folder = Self {
            path: path.into(),
            suite,
            taken_over_from: None,
        };
        match Self::open(path)? {
            Some(earlier) => {
                folder.accept(&earlier)?;
                let version = earlier.suite.version();
                folder.taken_over_from =
                    (version != folder.suite.version()).then(|| version.into());
            }
            None if [SUMMARY, TABLE, "report.html", "report.md", "plots"]
                .iter()
                .any(|name| path.join(name).exists()) =>
            {
                return Err(Error::in_file(
                    path,
                    "it holds other results; choose another --out",
                ));
            }
            None => fs::create_dir_all(path).map_err(Error::io("create", path))?,
        }
        let definition =
            serde_json::to_vec(&folder.suite).map_err(|error| Error::in_file(path, error))?;
        files::write(&path.join(DEFINITION), definition)?;
        Ok(folder)
    }

    /// None if `path` is no suite's folder.
    pub(crate) fn open(path: &Path) -> Result<Option<Self>, Error> {
        let file = path.join(DEFINITION);
        let Some(suite) = files::read_json::<Suite>(&file)? else {
            return Ok(None);
        };
        let sound = suite.cells.iter().all(|cell| {
            cell.baseline
                .max(cell.varies.as_ref().map(|it| it.original))
                < Some(suite.cells.len())
        });
        if suite.format > FORMAT || !sound || suite.cells.is_empty() {
            return Err(Error::in_file(
                &file,
                "it is damaged, or from a newer tiervm",
            ));
        }
        Ok(Some(Self {
            path: path.into(),
            suite,
            taken_over_from: None,
        }))
    }

    /// Plots, expectations and the number of repeats may change, and variations be added; what each run does may not.
    fn accept(&self, other: &Self) -> Result<(), Error> {
        let version = other.suite.version();
        let problem = if version == self.suite.version() {
            let (own, known) = (&self.suite, other.suite.cells.len());
            let has_grown = own.cells.get(known).is_none_or(|it| it.varies.is_some());
            if has_grown && (runs_as_resolved(own).take(known)).eq(runs_as_resolved(&other.suite)) {
                return Ok(());
            }
            "it holds runs with other cells, seeds or profiles; choose another folder, or remove this one".into()
        } else {
            if runs_as_written(&self.suite) == runs_as_written(&other.suite) {
                return Ok(());
            }
            format!(
                "it holds runs of tiervm {version} with other cells or seeds; choose another \
                 folder, or if they are of a shipped suite that has changed since, give that \
                 version's file of it"
            )
        };
        Err(Error::in_file(&other.path, problem))
    }

    /// What to say before any run starts in a folder that was taken over from another version.
    pub fn takeover_warning(&self) -> Option<String> {
        let (earlier, now) = (self.taken_over_from.as_ref()?, self.suite.version());
        Some(format!(
            "tiervm {earlier} last worked in this folder; its runs are kept, and any that are \
             left will be made by {now}"
        ))
    }

    pub(crate) fn of(&self, run: Run) -> PathBuf {
        self.path.join(run.name())
    }

    /// None for a run that has not ended: not started, under way, interrupted or killed.
    pub(crate) fn ending(&self, run: Run) -> Option<Ending> {
        let folder = self.of(run);
        let summary = fs::read(folder.join(SUMMARY));
        match summary.map(|text| serde_json::from_slice::<Summary>(&text)) {
            Ok(Ok(summary)) if summary.status != Status::Interrupted => {
                Some(Ending::Summary(Box::new(summary.judged_now())))
            }
            // Were it taken for a run that has not ended, resuming would write over it.
            Ok(Err(error)) if error.is_data() => Some(Ending::Failure(format!(
                "{SUMMARY}: {error}; it is damaged, or from a newer tiervm"
            ))),
            _ => fs::read_to_string(folder.join(FAILURE))
                .ok()
                .map(Ending::Failure),
        }
    }

    /// Removes the runs that ended badly, so that they run again.
    pub fn forget_failures(&self) -> Result<(), Error> {
        let failed = self.suite.runs().filter(|&run| {
            self.ending(run)
                .is_some_and(|ending| !Row::new(&self.suite, run, Some(ending)).succeeded())
        });
        failed
            .map(|run| self.of(run))
            .try_for_each(|path| fs::remove_dir_all(&path).map_err(Error::io("remove", &path)))
    }

    /// Copies in the finished runs of a shard's folder that this one lacks.
    pub fn merge(&self, shard: &Path) -> Result<(), Error> {
        let shard = Self::open(shard)?.ok_or_else(|| {
            Error::in_file(shard, "it has no suite.json; name a shard's --out folder")
        })?;
        self.accept(&shard)?;
        for run in self
            .suite
            .runs()
            .filter(|&run| self.ending(run).is_none() && shard.ending(run).is_some())
        {
            let target = self.of(run);
            fs::create_dir_all(&target).map_err(Error::io("create", &target))?;
            let mut sources = files::entries(&shard.of(run))?;
            // What marks the run as done comes last, and whole.
            sources.sort_by_key(|path| path.ends_with(SUMMARY) || path.ends_with(FAILURE));
            for source in sources.iter().filter(|path| path.is_file()) {
                let content = fs::read(source).map_err(Error::io("read", source))?;
                files::write(
                    &target.join(source.file_name().unwrap_or_default()),
                    content,
                )?;
            }
        }
        Ok(())
    }
}

/// Each cell's call, and the digest of its profile.
fn runs_as_resolved(suite: &Suite) -> impl Iterator<Item = (Vec<String>, &str)> {
    let call = |cell| suite.arguments(Run { cell, repeat: 0 });
    let cells = suite.cells.iter().enumerate();
    cells.map(move |(index, cell)| (call(index), cell.profile_digest.as_str()))
}

/// Each cell's call, as far as the suite's file decides it. Another version resolves the same
/// profile to other keys and values, and so may hand an added baseline other keys of its cells.
fn runs_as_written(suite: &Suite) -> Vec<Vec<String>> {
    let mut written = suite.clone();
    for (index, cell) in written.cells.iter_mut().enumerate() {
        if suite.is_outside(index) {
            cell.setup.set.clear();
        }
    }
    runs_as_resolved(&written).map(|(call, _)| call).collect()
}
