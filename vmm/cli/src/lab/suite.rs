//! `tiervm suite`.

use std::ffi::OsString;
use std::num::NonZero;
use std::path::{Path, PathBuf, absolute};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use clap::Parser;
use tiervm_lab::report::write_suite;
use tiervm_lab::suite::{Folder, Results, Runner, Shard, Suite};
use tiervm_process::output::{columns, print, tell, warn};
use tiervm_process::{Failure, Outcome};
use tiervm_settings::{read_text, suggest};
use tiervm_workloads::{SUITES, in_one_line};

/// A run failed or is missing, or an expectation was missed.
const MISSED: u8 = 1;
const INTERRUPTED: u8 = 130;

#[derive(clap::Args)]
pub struct Options {
    /// A shipped suite's name, or a suite file
    #[arg(value_name = "NAME|FILE", required_unless_present = "list")]
    suite: Option<PathBuf>,
    /// The folder for the runs and the results; an unfinished one is resumed
    #[arg(long, value_name = "DIR", required_unless_present_any = ["list", "show", "dry_run"])]
    out: Option<PathBuf>,
    /// List the shipped suites
    #[arg(long, exclusive = true)]
    list: bool,
    /// Print the suite's file, to start your own from
    #[arg(long, conflicts_with_all = ["out", "dry_run"])]
    show: bool,
    /// Check the suite, and print each run's command
    #[arg(long)]
    dry_run: bool,
    /// Runs at a time [default: one for each core within the host's memory; 1 on the real clock]
    #[arg(long, short, value_name = "N", conflicts_with_all = ["slurm", "merge"])]
    jobs: Option<NonZero<u8>>,
    /// Let runs on the real clock share cores or Slurm nodes, which disturbs their timing
    #[arg(long)]
    share_cores: bool,
    /// Run again what failed before
    #[arg(long)]
    retry_failed: bool,
    /// Carry out only the I-th of N equal parts
    #[arg(long, value_name = "I/N", conflicts_with_all = ["slurm", "merge"])]
    shard: Option<Shard>,
    /// Run nothing; gather these shards' folders
    #[arg(long, value_name = "DIR", num_args = 1.., conflicts_with = "slurm")]
    merge: Vec<PathBuf>,
    /// Submit the runs as a Slurm job array, and wait for them
    #[arg(long)]
    slurm: bool,
    /// An option for sbatch, such as --sbatch=--partition=lab
    #[arg(
        long,
        value_name = "OPTION",
        requires = "slurm",
        allow_hyphen_values = true
    )]
    sbatch: Vec<String>,
    /// Leave results.csv and the report to whoever gathers the shards
    #[arg(long, requires = "shard", hide = true)]
    no_report: bool,
}

/// A suite's text, and where it came from.
struct Source {
    text: String,
    title: String,
    /// A shipped suite's name, or a file's absolute path.
    address: OsString,
}

impl Options {
    pub fn run(self) -> Outcome {
        let Some(name) = &self.suite else {
            return list();
        };
        let source = Source::find(name)?;
        if self.show {
            return print(&source.text);
        }
        let suite = Suite::parse(&source.title, &source.text)
            .map_err(|problem| Failure::usage(format!("{}: {problem}", name.display())))?;
        let out = self
            .out
            .as_ref()
            .map(absolute)
            .transpose()
            .map_err(Failure::usage)?;
        let shards = self
            .merge
            .iter()
            .map(absolute)
            .collect::<Result<Vec<_>, _>>()
            .map_err(Failure::usage)?;
        let program = std::env::current_exe().map_err(Failure::host)?;
        // Paths in a suite file start from its own folder.
        if let Some(home) = Path::new(&source.address)
            .parent()
            .filter(|home| home.is_dir() && !home.starts_with("/dev"))
        {
            std::env::set_current_dir(home).map_err(Failure::host)?;
        }
        let suite = suite.resolve(resolve_profile)?;
        let Some(out) = out.filter(|_| !self.dry_run) else {
            if let Some(warning) = suite.mixed_trackers() {
                warn(&warning);
            }
            return print(&suite.commands());
        };

        let folder = Folder::prepare(&out, suite)?;
        // A whole suite makes such runs again, which is how to repeat one.
        if self.shard.is_some() && !self.no_report {
            folder.refuse_to_lose_runs()?;
        }
        if let Some(warning) = folder.takeover_warning() {
            warn(&warning);
        }
        if self.retry_failed {
            folder.forget_failures()?;
        }
        let stop = Arc::new(AtomicBool::new(false));
        for signal in tiervm_process::signals::stopping() {
            signal_hook::flag::register(signal, stop.clone()).map_err(Failure::host)?;
        }
        let runner = Runner {
            folder: &folder,
            program: &program,
            share_cores: self.share_cores,
            free_memory: tiervm_run::host::free_memory(),
            stop: &stop,
        };
        if self.slurm {
            runner.run_on_slurm(&source.address, &self.sbatch)?;
        } else if shards.is_empty() {
            runner.run_here(self.shard, self.jobs.map(|jobs| jobs.get().into()))?;
        }
        shards.iter().try_for_each(|shard| folder.merge(shard))?;

        if !shards.is_empty() {
            folder.refuse_to_lose_runs()?;
        }
        let passed = self.no_report || report(&folder, self.shard.is_none())?;
        let passed = self.shard.map_or(passed, |shard| runner.succeeded(shard));
        if stop.load(Ordering::Relaxed) {
            tell("interrupted; the same command resumes");
            return Ok(INTERRUPTED);
        }
        Ok(if passed { 0 } else { MISSED })
    }
}

impl Source {
    fn find(name: &Path) -> Result<Self, Failure> {
        let typed = name.to_string_lossy();
        if let Some(&(title, text)) = SUITES
            .iter()
            .find(|(shipped, _)| shipped.eq_ignore_ascii_case(&typed))
        {
            return Ok(Self {
                text: text.into(),
                title: title.into(),
                address: title.into(),
            });
        }
        if !name.exists() && !typed.contains(['/', '.']) {
            let names: Vec<_> = SUITES.iter().map(|(name, _)| *name).collect();
            return Err(Failure::usage(format!(
                "there is no shipped suite or file named {typed:?}; {}",
                suggest(&typed, &names)
            )));
        }
        Ok(Self {
            text: read_text(name)
                .map_err(|error| Failure::usage(format!("cannot read {typed}: {error}")))?,
            title: name
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            address: absolute(name).map_err(Failure::usage)?.into(),
        })
    }
}

fn list() -> Outcome {
    let row = |&(name, text): &(&str, &str)| {
        Suite::parse(name, text).map(|suite| vec![name.into(), suite.title])
    };
    let rows: Result<Vec<_>, _> = SUITES.iter().map(row).collect();
    print(&columns(&rows.map_err(Failure::host)?, 2))
}

fn resolve_profile(arguments: &[String]) -> Result<serde_json::Value, String> {
    let words = ["tiervm", "run"]
        .into_iter()
        .chain(arguments.iter().map(String::as_str));
    let call = crate::Call::try_parse_from(words).map_err(|usage| in_one_line(&usage, "run"))?;
    let crate::Command::Run(args) = call.command else {
        unreachable!("the words start with `run`");
    };
    crate::run::resolved_profile(*args).map_err(|failure| failure.message)
}

/// Writes the results, and says whether the suite passed. One shard cannot judge expectations.
fn report(folder: &Folder, whole: bool) -> Result<bool, Failure> {
    let results = Results::gather(folder);
    let (path, verdict) = write_suite(&results)?;
    for (held, line) in verdict.expectations.iter().filter(|_| whole) {
        tell(format!(
            "{} {line}",
            if *held { "passed:" } else { "FAILED:" }
        ));
    }
    let (runs, failed, missing) = (verdict.runs, verdict.failed, verdict.missing);
    tell(format!(
        "{} of {runs} runs ok, {failed} failed, {missing} not run",
        runs - failed - missing
    ));
    if failed > 0 {
        tell("each run's folder has its stderr.txt; --retry-failed runs the failed ones again");
    }
    if verdict.warned > 0 {
        tell(format!(
            "{} of the good runs warned; read their warnings in the report or in results.csv",
            verdict.warned
        ));
    }
    if results.repeats_add_nothing() {
        tell(
            "every cell's repeats agree within 0.1%, since only their seeds differ; `repeat = 1` would do",
        );
    }
    results.warnings().iter().for_each(|warning| warn(warning));
    tell(format!(
        "wrote {} and results.csv beside it",
        path.display()
    ));
    Ok(verdict.passed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cell_of_every_shipped_suite_is_sound() {
        for (name, text) in SUITES {
            let suite =
                Suite::parse(name, text).unwrap_or_else(|problem| panic!("{name}: {problem}"));
            assert_ne!(suite.title, *name);
            suite
                .resolve(resolve_profile)
                .unwrap_or_else(|problem| panic!("{name}: {problem}"));
        }
    }

    fn commands(profile: &str, suite: &str) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, profile).unwrap();
        let text = suite.replace("FILE", &file.path().to_string_lossy());
        let suite = Suite::parse("", &text)?.resolve(resolve_profile);
        Ok(suite.map_err(|error| error.to_string())?.commands())
    }

    #[test]
    fn a_baseline_gets_the_guest_of_its_cells_profile() {
        let profile = "vm.memory = '9GiB'\ntime.clock = 'real'";
        let suite = "workload = 'kv'\nbaseline = 'dram'\n[matrix]\nprofile = ['FILE']";
        let calls = commands(profile, suite).unwrap();
        let baseline = calls.lines().find(|call| call.contains("--profile=dram"));
        for setting in ["time.clock=real", "vm.memory=9GiB", "tracker.period=120s"] {
            assert!(
                baseline.unwrap().contains(&format!("--set={setting} ")),
                "{calls}"
            );
        }
        let error = commands(profile, &suite.replace("['FILE'", "['FILE', 'cxl'")).unwrap_err();
        assert!(error.contains("differ in `time.clock`"), "{error}");
    }

    #[test]
    fn a_call_that_cannot_run_is_refused() {
        for (line, cause) in [
            ("timeout = '0s'", "--timeout"),
            ("timeout = 10", "--timeout"),
            ("options = ['--bogus']", "--bogus"),
            ("args = ['--cold', '100%']", "no key is left"),
        ] {
            let error = commands("", &format!("workload = 'kv'\n{line}")).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
