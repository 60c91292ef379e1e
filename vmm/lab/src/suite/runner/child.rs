//! Carries out one run in a child process.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tiervm_results::SUMMARY;

use super::Runner;
use crate::suite::definition::Run;
use crate::suite::outcome::FAILURE;
use crate::{Error, files};

const LOG: &str = "stderr.txt";
const POLL: Duration = Duration::from_millis(20);

impl Runner<'_> {
    /// Does nothing if another process turns out to have done the run.
    pub(super) fn carry_out(&self, run: Run) -> Result<(), Error> {
        let path = self.folder.of(run);
        fs::create_dir_all(&path).map_err(Error::io("create", &path))?;
        let Some(log) = self.claim(&path.join(LOG))? else {
            return Ok(());
        };
        if self.folder.ending(run).is_some() {
            return Ok(());
        }
        for stale in files::entries(&path)?
            .iter()
            .filter(|file| file.is_file() && !file.ends_with(LOG))
        {
            fs::remove_file(stale).map_err(Error::io("remove", stale))?;
        }
        log.set_len(0).map_err(Error::io("write in", &path))?;

        let mut command = Command::new(self.program);
        command
            .arg("run")
            .arg("--out")
            .arg(&path)
            .args(self.folder.suite.arguments(run));
        command.stdin(Stdio::null());
        command
            .stdout(File::create(path.join("stdout.txt")).map_err(Error::io("write in", &path))?);
        command.stderr(log.try_clone().map_err(Error::io("write in", &path))?);
        let status = self
            .wait_for(&mut command)
            .map_err(Error::io("run", self.program))?;

        let interrupted = self.stopping() || path.join(SUMMARY).exists();
        if self.folder.ending(run).is_some() || interrupted {
            return Ok(());
        }
        let said = fs::read(path.join(LOG)).unwrap_or_default();
        let said = String::from_utf8_lossy(&said);
        let cause = said
            .lines()
            .rev()
            .find_map(|line| line.strip_prefix("error: "));
        files::write(
            &path.join(FAILURE),
            cause.map_or_else(|| format!("tiervm ended with {status}"), Into::into),
        )
    }

    /// Locks the run's log. The child inherits the lock, so a run that outlives a killed suite, or
    /// that another shard has begun, is waited for and not run twice.
    fn claim(&self, path: &Path) -> Result<Option<File>, Error> {
        let log = File::options()
            .append(true)
            .create(true)
            .open(path)
            .map_err(Error::io("write", path))?;
        // Some cluster file systems have no locks; there the shards' own division must do.
        while let Err(TryLockError::WouldBlock) = log.try_lock() {
            if self.stopping() {
                return Ok(None);
            }
            thread::sleep(POLL);
        }
        Ok(Some(log))
    }

    fn wait_for(&self, command: &mut Command) -> std::io::Result<ExitStatus> {
        tiervm_process::end_with_parent(command, Signal::TERM);
        let mut child = command.spawn()?;
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            if self.stopping() {
                kill_process(Pid::from_child(&child), Signal::TERM)?;
                return child.wait();
            }
            thread::sleep(POLL);
        }
    }
}
