//! Finds this user's runs.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde_json::Value;
use tiervm_process::Failure;
use tiervm_process::output::columns;
use tiervm_run::control::{self, Request};

#[derive(clap::Args)]
pub struct Target {
    /// The run's process id; needed only when several are running
    #[arg(long, global = true)]
    pid: Option<u32>,
    /// The VM's name; it also picks the run that has it
    #[arg(long, global = true, value_name = "NAME")]
    pub vm: Option<String>,
}

pub struct Run {
    pub pid: u32,
    socket: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("found no run{0}; start one with `tiervm run` as this user")]
    NoRun(String),
    #[error("several runs are going; choose one with --pid\n{}", .0.trim_end())]
    SeveralRuns(String),
    #[error("{0}")]
    Refused(String),
    #[error("the run has ended")]
    Ended,
    #[error("the run does not answer ({0}); if its process is suspended, continue it")]
    Silent(io::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Ended | Error::Silent(_) => Self::host(error),
            _ => Self::usage(error),
        }
    }
}

impl Target {
    pub fn runs(&self) -> Vec<Run> {
        let mut runs: Vec<Run> = match self.pid {
            Some(pid) => Run::of(pid).into_iter().collect(),
            None => own_processes().filter_map(Run::of).collect(),
        };
        if runs.len() > 1 && self.vm.is_some() {
            runs.retain(|run| {
                run.ask(&Request::Stats {
                    vm: self.vm.clone(),
                })
                .is_ok()
            });
        }
        runs
    }

    pub fn run(&self) -> Result<Run, Error> {
        let mut runs = self.runs();
        if runs.len() > 1 {
            return Err(Error::SeveralRuns(list(&runs)));
        }
        runs.pop().ok_or_else(|| {
            Error::NoRun(match (self.pid, &self.vm) {
                (Some(pid), _) => format!(" in process {pid}"),
                (_, Some(vm)) => format!(" with a VM named {vm:?}"),
                _ => String::new(),
            })
        })
    }
}

fn own_processes() -> impl Iterator<Item = u32> {
    let user = rustix::process::geteuid().as_raw();
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries
        .filter(move |entry| entry.metadata().is_ok_and(|folder| folder.uid() == user))
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

impl Run {
    fn of(pid: u32) -> Option<Self> {
        let socket = control::socket_of(pid)?;
        Some(Self { pid, socket })
    }

    pub fn ask(&self, request: &Request) -> Result<Value, Error> {
        let reply = control::ask(&self.socket, request).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Error::Silent(error),
            _ => Error::Ended,
        })?;
        reply.map_err(Error::Refused)
    }
}

/// A table with a row for each VM.
pub fn list(runs: &[Run]) -> String {
    let mut rows = vec![
        ["PID", "VM", "POLICY", "SOCKET", "COMMAND"]
            .map(String::from)
            .into(),
    ];
    for run in runs {
        let stats = run.ask(&Request::Stats { vm: None }).unwrap_or_default();
        for vm in stats["vms"].as_array().into_iter().flatten() {
            let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
            let (name, policy) = (text(&vm["vm"]), text(&vm["profile"]["policy"]["kind"]));
            rows.push(vec![
                run.pid.to_string(),
                name,
                policy,
                run.socket.display().to_string(),
                command(vm),
            ]);
        }
    }
    columns(&rows, usize::MAX)
}

/// A VM's command on one line.
pub fn command(vm: &Value) -> String {
    let words = vm["command"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str);
    words
        .collect::<Vec<_>>()
        .join(" ")
        .replace(char::is_control, " ")
}
