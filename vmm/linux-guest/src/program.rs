//! A program of the host's, and what of the host the guest needs in order to run it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use rustix::fs::Access;
use tiervm_devices::virtio::View;
use tiervm_guest::{GuestEvent, REPORT_PATH, REPORT_VARIABLE, parse_report_line};
use tiervm_guest_kernel::linux::channel::{Ending, Job, Setup};

use crate::board::Board;
use crate::{Error, Notice, Relay, host_failed_to, spawn};

/// The app guest makes these up, and a Linux guest reads the host's.
const ACCOUNTS_AND_NAMES: [&str; 4] = [
    "/etc/group",
    "/etc/hosts",
    "/etc/nsswitch.conf",
    "/etc/passwd",
];
/// The system's own loader, which can list a program's libraries without running any of it.
const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";
const LONGEST_REPORT_LINE: usize = 4096;

pub struct Program {
    job: Job,
    pub(super) view: View,
}

impl Program {
    /// The guest will read the system's folders, the current one and `inputs`, and write to `shares`.
    pub fn new(
        command: Vec<OsString>,
        inputs: &[PathBuf],
        shares: &[PathBuf],
    ) -> Result<Self, Error> {
        let name = command.first().cloned().unwrap_or_default();
        let program = find_program(&name).ok_or_else(|| Error::NoProgram(name.into()))?;
        if !is_executable(&program) {
            return Err(Error::NotExecutable(program));
        }
        let folder = std::env::current_dir().map_err(host_failed_to("find the current folder"))?;
        let init = std::env::current_exe().map_err(host_failed_to("find tiervm's own path"))?;
        let mut view = View::new();
        let programs = [Some(init), Some(program.clone()), interpreter(&program)];
        let programs = Vec::from_iter(programs.into_iter().flatten().flat_map(with_libraries));
        let readable = tiervm_sandbox::readable::paths(&folder, &programs, inputs);
        for path in readable
            .into_iter()
            .chain(ACCOUNTS_AND_NAMES.map(PathBuf::from))
        {
            view.allow_reading(&folder.join(path));
        }
        if !view.allow_reading(&folder) {
            return Err(Error::Invalid(format!(
                "a guest cannot run in {folder:?}; change folder"
            )));
        }
        for share in shares {
            if !share.is_dir() || !view.allow_writing(&folder.join(share)) {
                return Err(Error::Invalid(format!(
                    "cannot share {share:?}; give a folder that exists, outside /dev, /proc and /sys"
                )));
            }
        }
        let mut environment: Vec<_> = std::env::vars_os()
            .filter(|(name, _)| name != "TMPDIR")
            .collect();
        environment.push((REPORT_VARIABLE.into(), REPORT_PATH.into()));
        let job = Job {
            program,
            arguments: command,
            environment,
            folder,
            ..Job::default()
        };
        Ok(Self { job, view })
    }

    /// Hands the program to init once that is up, and ends the machine when the program ends.
    pub(super) fn supervise(
        self,
        setup: Vec<Setup>,
        relay: Arc<Relay>,
        board: Arc<Board>,
    ) -> Result<(), Error> {
        let mut job = Job { setup, ..self.job };
        if !(self.view.writable()).any(|share| Path::new("/tmp").starts_with(share)) {
            job.setup.push(Setup::PrivateTmp);
        }
        job.setup.push(Setup::ReportFile(REPORT_PATH.into()));
        spawn("relay", &board, move |board| {
            let mut line = Vec::new();
            let ending = relay.run(job, None, |notice| match notice {
                Notice::Report(bytes) => take_report(bytes, &mut line, board),
                Notice::Output(stream, bytes) => board.look_for_text(stream, bytes),
                Notice::TerminalOutput(bytes) => board.report(GuestEvent::TerminalOutput {
                    ends_line: bytes.ends_with(b"\n"),
                }),
            });
            take_report(b"\n", &mut line, board);
            board.end(conclude(ending, board));
        })
    }
}

/// `line` holds what has come of the current line.
fn take_report(bytes: &[u8], line: &mut Vec<u8>, board: &Board) {
    for &byte in bytes {
        if byte == b'\n' {
            if let Some(event) = parse_report_line(&String::from_utf8_lossy(line)) {
                board.report(event);
            }
            line.clear();
        } else if line.len() < LONGEST_REPORT_LINE {
            line.push(byte);
        }
    }
}

fn conclude(ending: io::Result<Ending>, board: &Board) -> GuestEvent {
    match ending {
        Ok(Ending::Exited(status)) => GuestEvent::Exited(status.into()),
        Ok(Ending::Killed(signal))
            if i32::from(signal) == libc::SIGKILL && board.has_run_out_of_memory() =>
        {
            GuestEvent::OutOfMemory
        }
        Ok(Ending::Killed(signal)) => {
            let warning = format!("the program was killed by signal {signal}");
            board.report(GuestEvent::Warning(warning));
            GuestEvent::Exited(128 + i32::from(signal))
        }
        Ok(Ending::Failed(cause)) => {
            GuestEvent::Failed(board.crash(&super::last_lines(cause.as_bytes())).into())
        }
        Err(cause) => {
            GuestEvent::Failed(host_failed_to("carry the program's streams")(cause).into())
        }
    }
}

/// The absolute path of what a shell would run for `name`.
pub fn find_program(name: &OsStr) -> Option<PathBuf> {
    let found = match name.as_bytes().contains(&b'/') {
        true => Some(PathBuf::from(name)).filter(|path| path.exists()),
        false => std::env::split_paths(&std::env::var_os("PATH")?)
            .map(|folder| folder.join(name))
            .find(|path| is_executable(path)),
    };
    std::path::absolute(found?).ok()
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok()
}

/// What a script's first line names.
fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    File::open(script)
        .ok()?
        .take(256)
        .read_to_end(&mut start)
        .ok()?;
    let mut words = start
        .strip_prefix(b"#!")?
        .trim_ascii_start()
        .split(u8::is_ascii_whitespace);
    Some(OsStr::from_bytes(words.next()?).into())
}

/// Finds those outside the system's folders too. A script or a static program has none.
fn with_libraries(program: PathBuf) -> Vec<PathBuf> {
    let listing = Command::new(LOADER)
        .arg("--list")
        .arg(program.canonicalize().unwrap_or_default())
        .output();
    let listing = listing.map(|listing| listing.stdout).unwrap_or_default();
    let library = |line: &str| Some(line.split_once(" => ")?.1.rsplit_once(" (0x")?.0.into());
    String::from_utf8_lossy(&listing)
        .lines()
        .filter_map(library)
        .chain([program])
        .collect()
}
