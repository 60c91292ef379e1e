//! Submits a suite's runs as a Slurm job array, each task a shard, and waits for them.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fmt, fs, thread};

use super::{Progress, Runner, Shard};
use crate::shell::quote;
use crate::{Error, files};

/// Slurm's default refuses higher array indices, so past this a task takes several runs.
const TASK_LIMIT: usize = 1000;
/// The queue is asked often at first, then less, to spare the controller.
const POLLS: std::ops::Range<Duration> = Duration::from_millis(500)..Duration::from_secs(15);
const QUEUE_FAILURE_LIMIT: usize = 20;

/// Each cluster numbers its own jobs, so every command about one must name its cluster too.
struct Job {
    id: String,
    cluster: Option<String>,
}

impl Job {
    /// From `ID` or `ID;CLUSTER`, the last line of `sbatch --parsable`.
    fn submitted(answer: &str) -> Result<Self, Error> {
        let line = answer.lines().last().unwrap_or_default();
        let (id, cluster) = line.split_once(';').unwrap_or((line, ""));
        if id.parse::<u64>().is_err() {
            return Err(Error::Slurm(format!(
                "sbatch answered {answer:?}, which names no job; look for one with squeue, and \
                 check the options given with --sbatch"
            )));
        }
        Ok(Self {
            id: id.into(),
            cluster: (!cluster.is_empty()).then(|| cluster.into()),
        })
    }

    fn ask(&self, program: &str, options: &[&str]) -> Result<String, Error> {
        let cluster = (self.cluster.iter()).map(|name| format!("--clusters={name}"));
        ask(Command::new(program)
            .args(cluster)
            .args(options)
            .arg(&self.id))
    }

    fn is_queued(&self) -> Result<bool, Error> {
        match self.ask("squeue", &["--noheader", "--format=%T", "--jobs"]) {
            Ok(states) => Ok(states.lines().any(|line| !line.starts_with("CLUSTER:"))),
            // The controller forgets a job some minutes after it ends.
            Err(error) if error.to_string().contains("Invalid job id") => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl fmt::Display for Job {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.id)?;
        (self.cluster.iter()).try_for_each(|name| write!(out, " on cluster {name}"))
    }
}

impl Runner<'_> {
    /// `suite` is the name or path by which a task finds the suite; `options` go to sbatch.
    pub fn run_on_slurm(&self, suite: &OsStr, options: &[String]) -> Result<(), Error> {
        let count = self.folder.suite.runs().count().min(TASK_LIMIT);
        let tasks = (1..=count).filter(|&index| !self.pending(Shard { index, count }).is_empty());
        let tasks: Vec<String> = tasks.map(|index| index.to_string()).collect();
        if tasks.is_empty() {
            return Ok(());
        }
        let mut pending = self.pending(Shard::WHOLE);
        let job = self.submit(suite, &tasks, count, options)?;
        let progress = Progress::new(pending.len());
        progress.say(&format!(
            "submitted Slurm job {job} with {} task(s)",
            tasks.len()
        ));

        let (mut pause, mut failures) = (POLLS.start, 0);
        loop {
            let queued = match job.is_queued() {
                Ok(queued) => {
                    failures = 0;
                    queued
                }
                Err(error) if failures == QUEUE_FAILURE_LIMIT => return Err(error),
                Err(_) => {
                    failures += 1;
                    true
                }
            };
            pending.retain(|&run| !progress.note(self.folder, run));
            if !queued {
                if !pending.is_empty() {
                    let logs = self.folder.path.join("slurm");
                    progress.say(&format!(
                        "Slurm job {job} ended with runs left; its logs are in {}",
                        logs.display()
                    ));
                }
                return Ok(());
            }
            for _ in 0..pause.as_millis() / 100 {
                if self.stopping() {
                    return job.ask("scancel", &[]).map(drop);
                }
                thread::sleep(Duration::from_millis(100));
            }
            pause = pause.mul_f64(1.1).min(POLLS.end);
        }
    }

    fn submit(
        &self,
        suite: &OsStr,
        tasks: &[String],
        count: usize,
        options: &[String],
    ) -> Result<Job, Error> {
        let logs = self.folder.path.join("slurm");
        fs::create_dir_all(&logs).map_err(Error::io("create", &logs))?;
        let here = std::env::current_dir().map_err(Error::io("find", Path::new(".")))?;
        let script = logs.join("task.sh");
        let line = [
            &b"#!/bin/sh\ncd "[..],
            &quote(here.as_os_str()),
            b" && exec ",
            &quote(self.program.as_os_str()),
            b" suite ",
            &quote(suite),
            b" --out ",
            &quote(self.folder.path.as_os_str()),
            format!(" --shard \"$SLURM_ARRAY_TASK_ID/{count}\" --no-report\n").as_bytes(),
        ]
        .concat();
        files::write(&script, line)?;

        let mut sbatch = Command::new("sbatch");
        // Logs are named from within their folder, because Slurm reads `%` in a path as a pattern.
        sbatch.current_dir(&logs).args([
            "--parsable",
            "--job-name=tiervm",
            "--nodes=1",
            "--output=%A_%a.log",
        ]);
        sbatch.arg(format!("--array={}", tasks.join(",")));
        sbatch
            .args((!self.may_share_cores()).then_some("--exclusive"))
            .args(options)
            .arg(&script);
        Job::submitted(&ask(&mut sbatch)?)
    }
}

/// Runs one of Slurm's commands and returns what it printed.
fn ask(command: &mut Command) -> Result<String, Error> {
    let name = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().map_err(|cause| {
        Error::Slurm(format!(
            "cannot run {name}: {cause}; use --slurm on a cluster's login node"
        ))
    })?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(Error::Slurm(format!(
            "{name} failed: {}; give the options that your cluster needs with --sbatch",
            said.trim()
        )));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn any_path_reaches_the_task_as_one_word() {
        let word = "it's $(false) `x` \"a\\b\"\n; *";
        let line = [&b"printf %s "[..], &quote(word.as_ref())].concat();
        assert_eq!(
            ask(Command::new("sh").arg("-c").arg(OsStr::from_bytes(&line))).unwrap(),
            word
        );
    }
}
