//! Reads a suite file.

use toml::{Table, Value};

use super::condition::Condition;
use super::definition::{
    Against, Comparison, Expectation, FLEET_PREFIX, Labels, Plot, Suite, Take,
};
use super::fields::{Fields, Result};
use super::matrix::{Matrix, normal};
use super::results::AGAINST_BASELINE;

pub const FORMAT: u32 = 1;
const RUN_LIMIT: usize = 100_000;

/// The keys that every cell starts from, and those of the suite as a whole.
const CELL_KEYS: &[&str] = &[
    "profile", "workload", "command", "args", "options", "timeout", "metric",
];
const SUITE_KEYS: &[&str] = &[
    "format",
    "title",
    "description",
    "repeat",
    "seed",
    "parallel",
    "set",
    "matrix",
    "baseline",
    "better",
    "expect",
    "plot",
    "compare",
    "notes",
    "fleet",
];
const PLOT_KEYS: &[&str] = &["title", "x", "y", "x_label", "y_label", "log", "where"];
const COMPARE_KEYS: &[&str] = &[
    "what",
    "reference",
    "input",
    "column",
    "where",
    "when",
    "take",
    "over",
    "minus",
    "scale",
];

impl Suite {
    /// `name` is the title of a suite that gives none. An error names the key or the line.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let table: Table = text
            .parse()
            .map_err(|error: toml::de::Error| error.to_string().trim_end().to_owned())?;
        let mut fields = Fields::new("", table, &[CELL_KEYS, SUITE_KEYS].concat())?;
        if fields
            .count("format", 1..=u32::MAX)?
            .is_some_and(|format| format > FORMAT)
        {
            return Err(format!(
                "this tiervm reads suites of `format = {FORMAT}`; install a newer one"
            ));
        }
        let matrix = matrix(&mut fields)?;
        let cells = matrix.cells(fields.take("baseline"))?;
        let repeat = fields.count("repeat", 1..=1000)?.unwrap_or(1);
        if cells.len() * repeat as usize > RUN_LIMIT {
            return Err(format!(
                "the suite passes the limit of {RUN_LIMIT} runs; lower `repeat` or split it"
            ));
        }
        let better = fields.choice("better", &[("higher", true), ("lower", false)])?;
        let suite = Self {
            format: FORMAT,
            title: fields.text("title")?.unwrap_or_else(|| name.into()),
            description: fields.text("description")?.unwrap_or_default(),
            repeat,
            seed: fields.count("seed", 0..=u32::MAX)?.unwrap_or(1),
            parallel: fields
                .count("parallel", 1..=256)?
                .map(|count| count as usize),
            higher_is_better: better,
            expectations: fields
                .items("expect")
                .into_iter()
                .map(|item| expectation(item, &matrix))
                .collect::<Result<_>>()?,
            plots: fields
                .sections("plot", PLOT_KEYS)?
                .into_iter()
                .map(|keys| plot(keys, &matrix))
                .collect::<Result<_>>()?,
            comparisons: (fields
                .sections("compare", COMPARE_KEYS)?
                .into_iter()
                .map(|keys| comparison(keys, &matrix)))
            .collect::<Result<_>>()?,
            notes: fields.texts("notes")?,
            fleet: fields.flag("fleet")?,
            cells,
            axes: matrix.axes,
        };
        suite.refuse_idle_keys()?;
        Ok(suite)
    }

    fn refuse_idle_keys(&self) -> Result<()> {
        let expected = self
            .expectations
            .iter()
            .map(|expected| &expected.condition.column);
        let compared = || self.comparisons.iter().map(|compared| &compared.column);
        let mut columns = expected
            .chain(compared())
            .chain(self.plots.iter().map(|plot| &plot.y));
        if self.cells[0].baseline.is_none()
            && (self.higher_is_better.is_some()
                || columns.any(|column| AGAINST_BASELINE.contains(&column.as_str())))
        {
            return Err("`slowdown`, `relative`, `difference` and `better` need a baseline; add `baseline = \"dram\"`".into());
        }
        match compared().find(|column| column.starts_with(FLEET_PREFIX)) {
            Some(column) if !self.fleet => Err(format!("`{column}` needs `fleet = true`; add it")),
            _ => Ok(()),
        }
    }
}

fn matrix(fields: &mut Fields) -> Result<Matrix> {
    let mut common: Vec<_> = CELL_KEYS
        .iter()
        .filter_map(|&key| Some((key.to_owned(), fields.take(key)?)))
        .collect();
    if common
        .iter()
        .filter(|(key, _)| key == "workload" || key == "command")
        .count()
        == 2
    {
        return Err("`workload` and `command` are both given; keep one, and put a workload's options in `args`".into());
    }
    common.extend(fields.table("set")?.unwrap_or_default());
    Matrix::new(common, fields.table("matrix")?.unwrap_or_default())
}

/// A list of values allows any of them.
fn filter(fields: &mut Fields, key: &str, matrix: &Matrix) -> Result<Option<Labels>> {
    let spread = |(axis, values): (String, Value)| match values {
        Value::Array(values) if !values.is_empty() => values
            .into_iter()
            .map(|value| (axis.clone(), value))
            .collect(),
        value => vec![(axis, value)],
    };
    let labels =
        |entries: Vec<_>| matrix.filter(key, entries.into_iter().flat_map(spread).collect());
    fields.table(key)?.map(labels).transpose()
}

fn expectation(item: Value, matrix: &Matrix) -> Result<Expectation> {
    let table = match item {
        Value::Table(table) => table,
        text => Table::from_iter([("that".into(), text)]),
    };
    let mut fields = Fields::new("expect.", table, &["that", "where"])?;
    Ok(Expectation {
        condition: Condition::parse(&fields.required("that")?, &matrix.axes)
            .map_err(|problem| format!("`expect`: {problem}"))?,
        filter: filter(&mut fields, "where", matrix)?.unwrap_or_default(),
    })
}

fn plot(mut fields: Fields, matrix: &Matrix) -> Result<Plot> {
    let (x, y) = (normal(&fields.required("x")?), fields.required("y")?);
    if !matrix.axes.iter().any(|axis| axis.name == x) {
        return Err(format!("`plot.x` is `{x}`; name an axis of the matrix"));
    }
    Ok(Plot {
        title: fields
            .text("title")?
            .unwrap_or_else(|| format!("{y} against {x}")),
        x,
        y,
        x_label: fields.text("x_label")?,
        y_label: fields.text("y_label")?,
        log: fields.flag("log")?,
        filter: filter(&mut fields, "where", matrix)?.unwrap_or_default(),
    })
}

fn comparison(mut fields: Fields, matrix: &Matrix) -> Result<Comparison> {
    let column = fields.required("column")?;
    if column.starts_with(FLEET_PREFIX)
        && let Some(key) = ["where", "when", "take", "over", "minus"]
            .into_iter()
            .find(|key| fields.take(key).is_some())
    {
        return Err(format!(
            "`{column}` is one figure for all runs; remove `compare.{key}`"
        ));
    }
    let against = match (
        filter(&mut fields, "over", matrix)?,
        filter(&mut fields, "minus", matrix)?,
    ) {
        (Some(_), Some(_)) => return Err("`compare` has both `over` and `minus`; keep one".into()),
        (Some(other), None) => Some((Against::Over, other)),
        (None, other) => other.map(|other| (Against::Minus, other)),
    };
    let takes = [("mean", Take::Mean), ("min", Take::Min), ("max", Take::Max)];
    Ok(Comparison {
        what: fields.required("what")?,
        reference: fields.required("reference")?,
        input: fields.flag("input")?,
        column,
        filter: filter(&mut fields, "where", matrix)?.unwrap_or_default(),
        condition: fields
            .text("when")?
            .map(|text| Condition::parse(&text, &matrix.axes))
            .transpose()?,
        take: fields.choice("take", &takes)?.unwrap_or(Take::Mean),
        against,
        scale: fields.number("scale")?.unwrap_or(1.0),
    })
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::suite::definition::Run;

    const SAMPLE: &str = r#"
format = 1
profile = "cxl"
command = ["./program", "-n{size}", "{seed}", "{other}"]
repeat = 2
seed = 10
baseline = "dram"
expect = ["slowdown < 5%", { that = "seconds < 3s", where = { size = "1G" } }]
[set]
"vm.memory" = "4GiB"
"dram.capacity" = "1GiB"
[matrix]
size = ["1G", "2G"]
"tier.far.read_latency" = ["200ns", "300ns"]
[[plot]]
x = "size"
y = "slowdown"
"#;

    fn parse(text: &str) -> Result<Suite> {
        Suite::parse("sample", text)
    }

    fn call(suite: &Suite, cell: usize, repeat: u32) -> String {
        suite.arguments(Run { cell, repeat }).join(" ")
    }

    #[test]
    fn a_baseline_profile_runs_once_for_each_program() {
        let suite = parse(SAMPLE).unwrap();
        let baselines: Vec<_> = suite
            .cells
            .iter()
            .map(|cell| cell.baseline.unwrap())
            .collect();
        assert_eq!(baselines, [4, 4, 5, 5, 4, 5]);
        assert_eq!(
            call(&suite, 1, 1),
            "--profile=cxl --set=seed=11 --set=vm.memory=4GiB --set=dram.capacity=1GiB \
             --set=tier.far.read_latency=300ns -- ./program -n1G 11 {other}"
        );
        assert_eq!(
            call(&suite, 5, 0),
            "--profile=dram --set=seed=10 --set=vm.memory=4GiB -- ./program -n2G 10 {other}"
        );
    }

    #[test]
    fn cases_and_options_are_axes_and_a_baseline_may_be_in_the_matrix() {
        let suite = parse(
            r#"workload = "kv"
            baseline = { system = "local" }
            [matrix]
            system = [{ name = "local" }, { name = "far", profile = "cxl", dram.capacity = "10%" }]
            "--load" = ["1k", "2k"]
            "--verify" = [true]"#,
        )
        .unwrap();
        assert_eq!(suite.cells[3].baseline, Some(1));
        assert_eq!(
            call(&suite, 3, 0),
            "--profile=cxl --set=seed=1 --set=dram.capacity=10% --workload=kv -- --seed=1 --load 2k --verify"
        );
    }

    #[test]
    fn files_as_people_type_them_read_like_the_clean_one() {
        for typed in [
            SAMPLE
                .replace("repeat = 2", "Repeat = \"2\"")
                .replace("[matrix]", "[MATRIX]"),
            SAMPLE.replace("\"tier.far.read_latency\"", "tier.far.Read_Latency"),
            SAMPLE
                .replace("size = \"1G\"", "Size = \"1024 mib\"")
                .replace('\n', "\n\n"),
        ] {
            assert_eq!(parse(&typed), parse(SAMPLE), "{typed}");
        }
    }

    #[test]
    fn errors_name_the_key_and_the_remedy() {
        for (from, to, expected) in [
            ("repeat", "repeats", "`repeat`"),
            (
                "repeat = 2",
                "repeat = 0",
                "`repeat` must be a whole number from 1",
            ),
            ("format = 1", "format = 2", "install a newer one"),
            ("-n{size}", "-n", "`size` changes nothing"),
            ("\"2G\"", "\"1G\"", "lists `1G` twice"),
            ("[\"200ns\", \"300ns\"]", "[]", "one value or more"),
            ("baseline = \"dram\"", "", "need a baseline"),
            (
                "baseline = \"dram\"",
                "baseline = { size = \"3G\" }",
                "use one of 1G, 2G",
            ),
            ("baseline = \"dram\"", "baseline = {}", "`baseline` must"),
            (
                "size = [",
                "case = [{ name = \"a\", tier.far.read-latency = \"1us\" }]\nsize = [",
                "both set `tier.far.read_latency`",
            ),
            (
                "[[plot]]",
                "[[compare]]\nwhat = 'a'\nreference = '1'\ncolumn = 'fleet.coverage'\n[[plot]]",
                "`fleet = true`",
            ),
            ("seed = 10", "workload = \"kv\"", "keep one"),
            ("seed = 10", "seed = ", "line 6"),
        ] {
            let error = parse(&SAMPLE.replace(from, to)).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_huge_matrix_is_refused_before_it_is_built() {
        let axes: String = (0..80)
            .map(|axis| format!("\"--a{axis}\" = [1, 2]\n"))
            .collect();
        let error = parse(&format!("workload = \"kv\"\n[matrix]\n{axes}")).unwrap_err();
        assert!(error.contains("limit of 10000 cells"), "{error}");
    }

    #[test]
    fn damaged_files_give_an_error_or_a_sound_suite() {
        let mut random = SmallRng::seed_from_u64(1);
        let pieces = [
            "",
            "[]",
            "{}",
            "-1",
            "\"µ\"",
            "[[1]]",
            "[{}]",
            "true",
            "1e400",
            "{ a.b = 1 }",
            "[{ name = 1 }]",
            "\"\"",
        ];
        let mut accepted = 0;
        for _ in 0..3000 {
            let mut lines: Vec<String> = SAMPLE.lines().map(Into::into).collect();
            for _ in 0..random.random_range(1..3) {
                let (place, other) = (
                    random.random_range(0..lines.len()),
                    random.random_range(0..lines.len()),
                );
                match lines[place].split_once('=') {
                    Some((key, _)) => {
                        lines[place] =
                            format!("{key}= {}", pieces[random.random_range(0..pieces.len())])
                    }
                    None => lines.swap(place, other),
                }
            }
            if let Ok(suite) = parse(&lines.join("\n")) {
                assert!(
                    suite
                        .runs()
                        .all(|run| suite.arguments(run).contains(&"--".into()))
                );
                assert!(
                    suite
                        .cells
                        .iter()
                        .all(|cell| cell.baseline < Some(suite.cells.len()))
                );
                accepted += 1;
            }
        }
        assert!(accepted > 100, "{accepted}");
    }
}
