//! The emulated clock where the host makes it hard: idle time, barriers and dense system calls.

use std::path::Path;
use std::process::Command;

use tiervm_process::Failure;
use tiervm_process::scratch::Scratch;

use super::engine::Pair;
use super::{Args, Comparison, python_with, succeeds, table};
use crate::trial::Trial;

const SLEEPER: &str = "import time
for _ in range(1000):
    until = time.perf_counter() + 0.001
    while time.perf_counter() < until: pass
    time.sleep(0.099)";
const SENPAI: &str =
    "phases --size 512MiB --hot 65% --pattern steady --sweep 48s --stray 17 --duration 1h";
const STATS: &str = "import os, time
began = time.perf_counter()
for _ in range(200_000): os.stat('/usr/bin')
print((time.perf_counter() - began) / 200_000 * 1e9)";
/// A step of `barriers.c` has about this many rounds in 100 µs.
const ROUNDS: &str = "55000";

fn number(output: &[u8]) -> Result<f64, Failure> {
    let number = String::from_utf8_lossy(output).trim().parse();
    number.map_err(|_| Failure::host("a benchmark's program printed no number"))
}

fn against_its_clock(trial: &Trial) -> Result<Pair, Failure> {
    Ok(Pair {
        tiervm: trial.wall.as_secs_f64() * 1e9,
        baseline: trial.figure("seconds")? * 1e9,
    })
}

fn stats(python: &str, folder: &Path) -> Result<Pair, Failure> {
    let line = [python, "-c", STATS].map(String::from);
    let native = Command::new(python)
        .args(&line[1..])
        .output()
        .map_err(Failure::host)?;
    Ok(Pair {
        baseline: number(&native.stdout)?,
        tiervm: number(&Trial::of_program(&[], &line, folder, &[])?.output)?,
    })
}

/// The program prints its time over the true one, which it has from running a step alone.
fn barriers(folder: &Path, cpus: &str, steps: &[&str]) -> Result<Pair, Failure> {
    let line = Vec::from_iter(
        ["./barriers", ROUNDS, "1000"]
            .iter()
            .chain(steps)
            .map(|it| it.to_string()),
    );
    let options = ["--set", &format!("vm.visible_cpus={cpus}")];
    let trial = Trial::of_program(&options, &line, folder, &[("OMP_NUM_THREADS", "8")])?;
    let step = trial.figure("metrics/step_ns")?;
    Ok(Pair {
        tiervm: number(&trial.output)? * step,
        baseline: step,
    })
}

pub fn measure(args: &Args) -> Result<String, Failure> {
    let scratch = Scratch::create().map_err(Failure::host)?;
    let (folder, python) = (scratch.path(), python_with("os"));
    let sleeper = |python: &String| {
        let line = [python, "-c", SLEEPER].map(String::from);
        against_its_clock(&Trial::of_program(&[], &line, folder, &[])?)
    };
    let senpai = || {
        let profile = tiervm_profile::SHIPPED
            .iter()
            .find(|it| it.name == "tmo-ssd-production");
        against_its_clock(&Trial::run(profile.map_or("", |it| it.text), SENPAI)?).map(Some)
    };
    let mut rows = vec![
        Comparison::of("guest asleep 99%", "its clock", args.repeat, || {
            python.as_ref().map(sleeper).transpose()
        })?,
        Comparison::of(
            "an hour of Senpai",
            "its clock",
            args.repeat.div_ceil(5),
            senpai,
        )?,
        Comparison::of("stat in Python, its clock", "native", args.repeat, || {
            python
                .as_ref()
                .map(|python| stats(python, folder))
                .transpose()
        })?,
    ];
    let (source, program) = (folder.join("barriers.c"), folder.join("barriers"));
    std::fs::write(&source, include_str!("barriers.c")).map_err(Failure::host)?;
    let is_built = succeeds(&[
        "cc",
        "-O2",
        "-fopenmp",
        &source.to_string_lossy(),
        "-o",
        &program.to_string_lossy(),
    ]);
    // OpenMP spins for long only if it is told of a CPU for each thread.
    for cpus in ["2", "8"] {
        for (name, steps) in [("even", &["even"][..]), ("uneven", &[])] {
            let what = format!("8 OpenMP threads, {cpus} CPUs, {name}");
            rows.push(Comparison::of(&what, "a step alone", args.repeat, || {
                is_built.then(|| barriers(folder, cpus, steps)).transpose()
            })?);
        }
    }
    Ok(table(&rows))
}
