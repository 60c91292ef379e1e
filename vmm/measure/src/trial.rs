//! One run in a child process, and statistics over repeats.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::Value;
use tiervm_process::scratch::Scratch;
use tiervm_process::{Failure, HOST};

pub struct Trial {
    /// The VM's part of `summary.json`.
    vm: Value,
    pub wall: Duration,
    pub output: Vec<u8>,
    /// The most anonymous memory that the VMM was seen to hold. Guest RAM is not anonymous.
    pub vmm_bytes: u64,
}

/// This program, to be run again. It ends when this process does.
pub fn tiervm() -> Result<Command, Failure> {
    let mut command = Command::new(std::env::current_exe().map_err(Failure::host)?);
    command.stdin(Stdio::null()).stdout(Stdio::null());
    tiervm_process::end_with_parent(&mut command, rustix::process::Signal::TERM);
    Ok(command)
}

impl Trial {
    /// Runs `workload`, a name and its arguments, under the profile with this text.
    pub fn run(profile: &str, workload: &str) -> Result<Self, Failure> {
        let folder = Scratch::create().map_err(Failure::host)?;
        let mut file = tempfile::NamedTempFile::new_in(folder.path()).map_err(Failure::host)?;
        file.write_all(profile.as_bytes()).map_err(Failure::host)?;
        let (name, arguments) = workload.split_once(' ').unwrap_or((workload, ""));
        let mut command = tiervm()?;
        command
            .args(["run", "--workload", name, "--profile"])
            .arg(file.path());
        Self::finish(command, arguments.split_whitespace(), workload)
    }

    /// Runs the VMs that `list` describes under the profile with this text. The figures are the first's.
    pub fn of_vms(profile: &str, list: &str, what: &str) -> Result<Self, Failure> {
        let (folder, mut command) = (Scratch::create().map_err(Failure::host)?, tiervm()?);
        command.arg("run");
        for (option, text) in [("profile", profile), ("vms", list)] {
            let path = folder.path().join(format!("{option}.toml"));
            std::fs::write(&path, text).map_err(Failure::host)?;
            command.arg(format!("--{option}")).arg(path);
        }
        Self::finish(command, std::iter::empty(), what)
    }

    /// Runs a program's command line in `folder`, with these options of `tiervm run`.
    pub fn of_program(
        options: &[&str],
        line: &[String],
        folder: &Path,
        environment: &[(&str, &str)],
    ) -> Result<Self, Failure> {
        let mut command = tiervm()?;
        command
            .arg("run")
            .args(options)
            .current_dir(folder)
            .envs(environment.iter().copied());
        Self::finish(command, line.iter().map(String::as_str), &line[0])
    }

    fn finish<'a>(
        mut command: Command,
        arguments: impl Iterator<Item = &'a str>,
        workload: &str,
    ) -> Result<Self, Failure> {
        let folder = Scratch::create().map_err(Failure::host)?;
        let [out, log, output] = ["out", "log", "output"].map(|name| folder.path().join(name));
        command
            .args(["--quiet", "--out"])
            .arg(&out)
            .arg("--")
            .args(arguments);
        command.stdout(std::fs::File::create(&output).map_err(Failure::host)?);
        command.stderr(std::fs::File::create(&log).map_err(Failure::host)?);

        let started = Instant::now();
        let mut child = command.spawn().map_err(Failure::host)?;
        let mut vmm_bytes = 0;
        let status = loop {
            if let Some(status) = child.try_wait().map_err(Failure::host)? {
                break status;
            }
            let held = tiervm_process::Reading::of(format!("/proc/{}/status", child.id()))
                .bytes("RssAnon");
            vmm_bytes = vmm_bytes.max(held.unwrap_or(0));
            std::thread::sleep(Duration::from_millis(20));
        };
        let wall = started.elapsed();
        if !status.success() {
            let said = std::fs::read_to_string(log).unwrap_or_default();
            return Err(Failure {
                status: if status.code() == Some(1) { 1 } else { HOST },
                message: format!("the run of `{workload}` failed:\n{}", said.trim_end()),
            });
        }
        let summary = std::fs::read(out.join("summary.json")).map_err(Failure::host)?;
        let mut summary: Value = serde_json::from_slice(&summary).map_err(Failure::host)?;
        Ok(Self {
            vm: summary["vms"][0].take(),
            wall,
            output: std::fs::read(output).map_err(Failure::host)?,
            vmm_bytes,
        })
    }

    /// A number in the VM's summary, by a path such as `metrics/ns_per_load`.
    pub fn figure(&self, path: &str) -> Result<f64, Failure> {
        let figure = self.vm.pointer(&format!("/{path}")).and_then(Value::as_f64);
        figure.ok_or_else(|| Failure::host(format!("a run's summary has no {path}")))
    }
}

/// The median of repeated measurements, and their range.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let (least, most) = (*values.first()?, *values.last()?);
        Some(Self {
            median: values[values.len() / 2].midpoint(values[(values.len() - 1) / 2]),
            least,
            most,
        })
    }

    pub fn range(self, show: impl Fn(f64) -> String) -> String {
        format!("{} to {}", show(self.least), show(self.most))
    }
}

pub fn nanoseconds(time: f64) -> String {
    match time.abs() {
        ..1e3 => format!("{time:.0} ns"),
        ..1e6 => format!("{:.2} µs", time / 1e3),
        ..1e9 => format!("{:.1} ms", time / 1e6),
        _ => format!("{:.2} s", time / 1e9),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_has_the_median_and_the_ends() {
        let spread = Spread::of([9.0, 1.0, 2.0, 4.0]).unwrap();
        assert_eq!((spread.least, spread.median, spread.most), (1.0, 3.0, 9.0));
        assert_eq!(Spread::of([]), None);
    }
}
