//! Other tools that count or emulate a program, and the wall time of a run on the host.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tiervm_process::Failure;

pub struct Tool {
    pub name: &'static str,
    /// What goes before a program's command line.
    pub command: &'static [&'static str],
}

pub const TOOLS: [Tool; 2] = [
    Tool {
        name: "Cachegrind",
        command: &[
            "valgrind",
            "--quiet",
            "--tool=cachegrind",
            "--cache-sim=yes",
            "--cachegrind-out-file=/dev/null",
        ],
    },
    Tool {
        name: "QEMU",
        command: &["qemu-x86_64", "-cpu", "max"],
    },
];

fn in_path(program: &str) -> Option<String> {
    let folders = std::env::var_os("PATH")?;
    let mut paths = std::env::split_paths(&folders).map(|folder| folder.join(program));
    let path = std::path::absolute(paths.find(|path| path.is_file())?).ok()?;
    path.into_os_string().into_string().ok()
}

impl Tool {
    /// The command line that runs `program` under the tool, if that is installed.
    pub fn line(&self, program: &[String]) -> Option<Vec<String>> {
        let mut line = vec![in_path(self.command[0])?];
        line.extend(self.command[1..].iter().map(|word| word.to_string()));
        // QEMU does not search for it.
        line.push(in_path(&program[0])?);
        line.extend_from_slice(&program[1..]);
        Some(line)
    }
}

/// The wall time of a run that succeeds, and what it printed.
pub fn timed(
    line: &[String],
    folder: &Path,
    environment: &[(&str, &str)],
) -> Result<(Duration, Vec<u8>), Failure> {
    let mut command = Command::new(&line[0]);
    command.args(&line[1..]).current_dir(folder);
    command.envs(environment.iter().copied());
    tiervm_process::end_with_parent(&mut command, rustix::process::Signal::KILL);
    let started = Instant::now();
    let ran = (command.stdin(Stdio::null()).output()).map_err(Failure::host)?;
    let wall = started.elapsed();
    if !ran.status.success() {
        let said = String::from_utf8_lossy(&ran.stderr);
        let last = said.trim_end().lines().last().unwrap_or_default();
        let (program, status) = (&line[0], ran.status);
        return Err(Failure::host(format!(
            "{program} ended with {status}. {last}"
        )));
    }
    Ok((wall, ran.stdout))
}
