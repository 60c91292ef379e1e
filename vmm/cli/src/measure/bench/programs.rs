//! Real programs that load their data and compute, against their native wall time.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tiervm_machine::scratch::Scratch;
use tiervm_process::Failure;
use tiervm_settings::round_size;

use super::{Args, NOT_RUN, python_with, show_ratio, succeeds};
use crate::measure::trial::{Spread, Trial, nanoseconds};
use crate::output::{columns, tell};

const PROFILES: [&str; 2] = ["dram", "cxl"];
/// So that `sort` compares bytes.
const LOCALE: [(&str, &str); 1] = [("LC_ALL", "C")];

/// 320 MB for each GiB that the programs are to hold.
fn write_words(path: &Path, gibibytes: f64) -> io::Result<()> {
    let (mut random, mut file) = (
        SmallRng::seed_from_u64(1),
        BufWriter::new(File::create(path)?),
    );
    let word = |_| {
        Vec::from_iter((0..random.random_range(6..=24)).map(|_| random.random_range(b'a'..=b'z')))
    };
    let words = Vec::from_iter((0..200_000).map(word));
    let mut bytes = 0.0;
    while bytes < 320e6 * gibibytes {
        let line =
            Vec::from_iter(words.choose_multiple(&mut random, 6).map(Vec::as_slice)).join(&b' ');
        bytes += line.len() as f64 + 1.0;
        file.write_all(&line).and_then(|()| file.write_all(b"\n"))?;
    }
    file.flush()
}

/// What each does, and its command line if the host has it.
fn programs(gibibytes: f64) -> [(&'static str, Option<Vec<String>>); 6] {
    let line = |words: &[&str]| Vec::from_iter(words.iter().map(|word| word.to_string()));
    let installed = |words: &[&str]| succeeds(&[words[0], "--version"]).then(|| line(words));
    let python = |module, script: &str| Some(line(&[&python_with(module)?, "-c", script]));
    let split = "import collections; print(len(collections.Counter(open('words').read().split())))";
    let arrays = format!(
        "import numpy; a = numpy.random.default_rng(1).random({:.0}); print(numpy.cumsum(a * numpy.sort(a))[-1])",
        70e6 * gibibytes
    );
    let hash = r#"$h{$_} = [++$n, length]; END { $sum += $_->[1] for values %h; print "$sum\n" }"#;
    let map = format!(
        "const map = new Map; for (let i = 0; i < {:.0}; i++) map.set('k' + i, {{i, a: [i, i]}}); \
         let sum = 0; for (const value of map.values()) sum += value.i; console.log(sum)",
        9e6 * gibibytes.min(1.8)
    );
    let buffer = format!("{:.0}K", 2_097_152.0 * gibibytes);
    [
        (
            "python: split a file, count words",
            python("collections", split),
        ),
        ("numpy: sort and sum an array", python("numpy", &arrays)),
        (
            "sort: three files",
            installed(&[
                "sort",
                "-u",
                "--parallel=1",
                "-S",
                &buffer,
                "-o",
                "/dev/null",
                "words",
                "words",
                "words",
            ]),
        ),
        (
            "perl: hash a file's lines",
            installed(&["perl", "-ne", hash, "words"]),
        ),
        (
            "node: fill a map",
            installed(&["node", "--max-old-space-size=8192", "-e", &map]),
        ),
        (
            "sqlite3: import, copy, index",
            installed(&[
                "sqlite3",
                ":memory:",
                "create table t(line)",
                ".import words t",
                "create table u as select upper(line) from t",
                "create index i on t(line)",
                "select count(distinct substr(line, 1, 5)) from t",
            ]),
        ),
    ]
}

/// The native time, and the ratio to it under each profile, by repeat; and the most memory held.
fn compare(line: &[String], folder: &Path, repeat: u8) -> Result<([Vec<f64>; 3], f64), Failure> {
    let (mut figures, mut held) = (<[Vec<f64>; 3]>::default(), 0.0_f64);
    for _ in 0..repeat {
        let (mut command, started) = (Command::new(&line[0]), Instant::now());
        let native = command
            .args(&line[1..])
            .current_dir(folder)
            .envs(LOCALE)
            .output();
        let (native, wall) = (native.map_err(Failure::host)?, started.elapsed());
        figures[0].push(wall.as_secs_f64() * 1e9);
        for (profile, ratios) in PROFILES.into_iter().zip(&mut figures[1..]) {
            let options = ["--profile", profile, "--set", "vm.memory=64GiB"];
            let trial = Trial::of_program(&options, line, folder, &LOCALE)?;
            if trial.output != native.stdout {
                return Err(Failure::host(format!(
                    "{} printed something else in the guest",
                    line[0]
                )));
            }
            ratios.push(trial.wall.div_duration_f64(wall));
            held = held.max(trial.figure("peak_held_bytes")?);
        }
    }
    Ok((figures, held))
}

pub fn measure(args: &Args) -> Result<String, Failure> {
    let gibibytes = args.footprint as f64 / f64::from(1 << 30) / 10.0;
    let folder = Scratch::create().map_err(Failure::host)?;
    write_words(&folder.path().join("words"), gibibytes).map_err(Failure::host)?;
    let mut lines = vec![
        ["", "held", "native", PROFILES[0], PROFILES[1]]
            .map(String::from)
            .to_vec(),
    ];
    let mut ratios = [Vec::new(), Vec::new()];
    for (what, line) in programs(gibibytes) {
        let Some(line) = line else {
            lines.push([what, "", NOT_RUN, "", ""].map(String::from).to_vec());
            continue;
        };
        tell(format_args!("measuring {what}"));
        let (figures, held) = compare(&line, folder.path(), args.repeat.div_ceil(5))?;
        let [native, dram, cxl] = figures.map(|it| Spread::of(it).map_or(f64::NAN, |it| it.median));
        (ratios.iter_mut().zip([dram, cxl])).for_each(|(all, ratio)| all.push(ratio));
        #[expect(clippy::cast_possible_truncation, reason = "a whole number of bytes")]
        let held = round_size(held as u64);
        lines.push(vec![
            what.into(),
            held,
            nanoseconds(native),
            show_ratio(dram),
            show_ratio(cxl),
        ]);
    }
    let [dram, cxl] =
        ratios.map(|it| Spread::of(it).map_or(String::new(), |it| show_ratio(it.median)));
    lines.push(vec![
        "median".into(),
        String::new(),
        String::new(),
        dram,
        cxl,
    ]);
    Ok(columns(&lines, 1))
}
