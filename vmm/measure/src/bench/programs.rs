//! Real programs that load their data and compute: their wall time under tiervm, and under other tools
//! that count or emulate, against native.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tiervm_process::Failure;
use tiervm_process::output::{columns, tell, warn};
use tiervm_process::scratch::Scratch;
use tiervm_settings::round_size;

use super::tools::{self, TOOLS, Tool};
use super::{Args, NOT_RUN, python_with, show_ratio, succeeds};
use crate::trial::{Spread, Trial, nanoseconds};

const ON_CXL: [&str; 4] = ["--profile", "cxl", "--set", "vm.memory=64GiB"];
/// Each column's heading, and its further options of `tiervm run`.
const MODES: [(&str, &[&str]); 2] = [
    ("cxl", &[]),
    // The programs mark no end of a warm-up, so it covers them whole.
    ("fast-forwarded", &["--fast-forward"]),
];
const AIMS: &str = "aims: under cxl a median of 3 and at most 5; fast-forwarded a median of 1.6; \
                    Cachegrind at least 4 times cxl\n";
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
fn programs(gibibytes: f64) -> [(&'static str, Option<Vec<String>>); 7] {
    let line = |words: &[&str]| Vec::from_iter(words.iter().map(|word| word.to_string()));
    let installed = |words: &[&str]| succeeds(&[words[0], "--version"]).then(|| line(words));
    let python = |module, script: &str| Some(line(&[&python_with(module)?, "-c", script]));
    let split = "print(len(open('words').read().split()))";
    let count = "import collections; print(len(collections.Counter(open('words').read().split())))";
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
        ("python: split a file", python("os", split)),
        (
            "python: split a file, count words",
            python("collections", count),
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

/// Wall time over native, or the word that stands in its place.
type Cell = Result<f64, &'static str>;

struct Row {
    held_bytes: f64,
    native_ns: f64,
    /// For the modes, and then the tools.
    ratios: Vec<Cell>,
}

fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    Spread::of(values).map(|it| it.median)
}

/// A tool that cannot run a program does not end the benchmark.
fn under_tool(tool: &Tool, line: &[String], folder: &Path, expected: &[u8]) -> Cell {
    let line = tool.line(line).ok_or(NOT_RUN)?;
    let cause = match tools::timed(&line, folder, &LOCALE) {
        Ok((wall, output)) if output == expected => return Ok(wall.as_secs_f64()),
        Ok(_) => "the program printed something else".into(),
        Err(failure) => failure.message,
    };
    warn(&format!("{} has no figure: {cause}", tool.name));
    Err("failed")
}

/// Native runs come between the others, and each ratio is to their median.
fn compare(line: &[String], folder: &Path, repeat: u8) -> Result<Row, Failure> {
    let (mut natives, mut held_bytes) = (Vec::new(), 0.0_f64);
    let mut native = || {
        let (wall, output) = tools::timed(line, folder, &LOCALE)?;
        natives.push(wall.as_secs_f64());
        Ok::<_, Failure>(output)
    };
    let mut walls = vec![Vec::new(); MODES.len() + TOOLS.len()];
    for _ in 0..repeat {
        let mut expected = native()?;
        for ((_, options), walls) in MODES.iter().zip(&mut walls) {
            let trial = Trial::of_program(&[&ON_CXL, *options].concat(), line, folder, &LOCALE)?;
            if trial.output != expected {
                return Err(Failure::host(format!(
                    "{} printed something else in the guest",
                    line[0]
                )));
            }
            walls.push(Ok(trial.wall.as_secs_f64()));
            held_bytes = held_bytes.max(trial.figure("peak_held_bytes")?);
            expected = native()?;
        }
        for (tool, walls) in TOOLS.iter().zip(&mut walls[MODES.len()..]) {
            walls.push(under_tool(tool, line, folder, &expected));
        }
    }
    let native = median(natives).unwrap_or(f64::NAN);
    let ratio = |walls: Vec<Cell>| {
        let walls: Vec<f64> = walls.into_iter().collect::<Result<_, _>>()?;
        Ok(median(walls).ok_or(NOT_RUN)? / native)
    };
    Ok(Row {
        held_bytes,
        native_ns: native * 1e9,
        ratios: walls.into_iter().map(ratio).collect(),
    })
}

fn table(programs: &[(&str, Option<Row>)]) -> String {
    let names = (MODES.iter().map(|it| it.0)).chain(TOOLS.iter().map(|it| it.name));
    let heading = ["", "held", "native"].into_iter().chain(names);
    let mut lines = vec![Vec::from_iter(heading.map(String::from))];
    for (what, row) in programs {
        let mut line = vec![(*what).into()];
        if let Some(row) = row {
            #[expect(clippy::cast_possible_truncation, reason = "a whole number of bytes")]
            let held = round_size(row.held_bytes as u64);
            line.extend([held, nanoseconds(row.native_ns)]);
            let show = |cell: &Cell| cell.map_or_else(String::from, show_ratio);
            line.extend(row.ratios.iter().map(show));
        } else {
            line.extend([String::new(), NOT_RUN.into()]);
        }
        lines.push(line);
    }
    let mut sum_up = |what: &str, figure: &dyn Fn(usize) -> Option<f64>| {
        let cells = (0..MODES.len() + TOOLS.len()).map(|it| figure(it).map(show_ratio));
        let cells = [Some(what.into()), None, None].into_iter().chain(cells);
        lines.push(cells.map(Option::unwrap_or_default).collect());
    };
    let rows = || programs.iter().filter_map(|(_, row)| row.as_ref());
    let spread = |column: usize| Spread::of(rows().filter_map(|it| it.ratios[column].ok()));
    sum_up("median", &|column| Some(spread(column)?.median));
    sum_up("most", &|column| Some(spread(column)?.most));
    sum_up("median, as a multiple of cxl", &|column| {
        median(rows().filter_map(|it| Some(it.ratios[column].ok()? / it.ratios[0].ok()?)))
    });
    columns(&lines, 1)
}

pub fn measure(args: &Args) -> Result<String, Failure> {
    let gibibytes = args.footprint as f64 / f64::from(1 << 30) / 10.0;
    let folder = Scratch::create().map_err(Failure::host)?;
    write_words(&folder.path().join("words"), gibibytes).map_err(Failure::host)?;
    let mut rows = Vec::new();
    for (what, line) in programs(gibibytes) {
        let row = line.map(|line| {
            tell(format_args!("measuring {what}"));
            compare(&line, folder.path(), args.repeat.div_ceil(5))
        });
        rows.push((what, row.transpose()?));
    }
    Ok(format!("{}{AIMS}", table(&rows)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_missing_or_failed_is_said_and_left_out_of_the_medians() {
        let row = |cxl, cachegrind| {
            Some(Row {
                held_bytes: 1024.0,
                native_ns: 2e9,
                ratios: vec![Ok(cxl), Ok(1.5), cachegrind, Err(NOT_RUN)],
            })
        };
        let text = table(&[
            ("a", row(2.0, Ok(40.0))),
            ("b", row(3.0, Ok(30.0))),
            ("c", row(9.0, Err("failed"))),
            ("d", None),
        ]);
        let words = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
        let lines = Vec::from_iter(text.lines().map(words));
        assert_eq!(lines[0], "held native cxl fast-forwarded Cachegrind QEMU");
        assert!(lines[3].ends_with("2.00 s 9.00 1.50 failed not installed"));
        assert_eq!(
            lines[4..],
            [
                "d not installed",
                "median 3.00 1.50 35.00",
                "most 9.00 1.50 40.00",
                "median, as a multiple of cxl 1.00 0.50 15.00"
            ]
        );
    }

    #[test]
    fn a_tool_has_a_figure_only_if_the_program_ran_under_it_as_it_does_natively() {
        let line = ["echo", "42"].map(String::from);
        let under = |command| {
            let tool = Tool {
                name: "a tool",
                command,
            };
            under_tool(&tool, &line, Path::new("/"), b"42\n")
        };
        assert!(under(&["env"]).is_ok());
        assert_eq!(under(&["echo"]), Err("failed"));
        assert_eq!(under(&["false"]), Err("failed"));
        assert_eq!(under(&["no-such-tool"]), Err(NOT_RUN));
    }
}
