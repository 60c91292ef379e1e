//! Reads a suite file.

mod matrix;
mod phase;
mod resolve;
mod values;
mod variation;

use std::error::Error;

use tiervm_settings::{FileError, SettingError, Settings, Written};
use toml::Value;

use crate::suite::definition::AGAINST_BASELINE;
use crate::suite::definition::Condition;
use crate::suite::definition::{
    Against, Comparison, Expectation, FLEET_PREFIX, FORMAT, Labels, Plot, Suite, Take,
};
use matrix::{Changes, Matrix, normal};
use values::flatten;
use variation::Variation;

const RUN_LIMIT: usize = 100_000;

/// The keys that every cell starts from, and that an axis may change.
const CELL_KEYS: [&str; 12] = [
    "profile",
    "workload",
    "command",
    "args",
    "options",
    "timeout",
    "metric",
    "warm_on",
    "warm_after",
    "fast_forward",
    "stop_after",
    "measure_for",
];

type Result<T> = std::result::Result<T, Box<dyn Error>>;
type Read<T> = std::result::Result<T, SettingError>;

/// The keys that mean nothing until the matrix is known.
struct Shape {
    cell: Vec<(&'static str, Written)>,
    set: Option<Written>,
    matrix: Option<Written>,
    baseline: Option<Written>,
    expect: Option<Written>,
    plot: Option<Written>,
    compare: Option<Written>,
    vary: Option<Written>,
}

impl Suite {
    /// `name` is the title of a suite that gives none. An error names the key or the line.
    pub fn parse(name: &str, text: &str) -> std::result::Result<Self, String> {
        Self::read(name, text).map_err(|error| error.to_string())
    }

    fn read(name: &str, text: &str) -> Result<Self> {
        let file = Written::parse(String::new(), text.into())?;
        let (mut suite, shape) = file.read("", |keys| top_keys(keys, name))?;
        let matrix = matrix(&shape)?;
        let baseline = shape.baseline.as_ref().map(Written::to_toml);
        suite.cells = matrix.cells(baseline.transpose()?)?;
        suite.refuse_too_many_runs()?;
        suite.expectations = each(shape.expect, &matrix, expectation)?;
        suite.plots = each(shape.plot, &matrix, plot)?;
        suite.comparisons = each(shape.compare, &matrix, comparison)?;
        suite.axes.clone_from(&matrix.axes);
        for variation in each(shape.vary, &matrix, variation)? {
            suite.vary(&variation, &matrix)?;
            suite.refuse_too_many_runs()?;
        }
        suite.refuse_idle_keys()?;
        suite.cells.iter().try_for_each(phase::check_metric)?;
        Ok(suite)
    }

    fn refuse_too_many_runs(&self) -> Result<()> {
        if self.cells.len() * self.repeat as usize > RUN_LIMIT {
            let problem = format!("the suite passes the limit of {RUN_LIMIT} runs");
            return Err(FileError::new(problem, "lower `repeat` or split it").into());
        }
        Ok(())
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
            Some(column) if !self.fleet => {
                Err(format!("`{column}` needs `fleet = true`; add it").into())
            }
            _ => Ok(()),
        }
    }
}

fn top_keys(keys: &mut Settings, name: &str) -> Read<(Suite, Shape)> {
    if count(keys, "format", FORMAT, 1, u32::MAX)? > FORMAT {
        let problem = format!("this tiervm reads suites of `format = {FORMAT}`");
        return Err(SettingError::new("format", problem, "install a newer one"));
    }
    let parallel = count(keys, "parallel", 0, 1, 256)?;
    let better = keys.choice("better", "higher", &["higher", "lower"], "")?;
    let suite = Suite {
        format: FORMAT,
        title: keys.text("title", name, "")?,
        description: keys.text("description", "", "")?,
        repeat: count(keys, "repeat", 1, 1, 1000)?,
        seed: count(keys, "seed", 1, 0, u32::MAX)?,
        parallel: (parallel > 0).then_some(parallel as usize),
        higher_is_better: keys.has("better").then_some(better == "higher"),
        notes: keys.texts("notes", &[], "")?,
        fleet: keys.flag("fleet", false, "")?,
        expectations: Vec::new(),
        plots: Vec::new(),
        comparisons: Vec::new(),
        variations: Vec::new(),
        cells: Vec::new(),
        axes: Vec::new(),
    };
    let shape = Shape {
        cell: Vec::from_iter(
            CELL_KEYS
                .iter()
                .filter_map(|&key| Some((key, keys.written(key)?))),
        ),
        set: keys.written("set"),
        matrix: keys.written("matrix"),
        baseline: keys.written("baseline"),
        expect: keys.written("expect"),
        plot: keys.written("plot"),
        compare: keys.written("compare"),
        vary: keys.written("vary"),
    };
    Ok((suite, shape))
}

fn count(keys: &mut Settings, key: &'static str, default: u32, least: u32, most: u32) -> Read<u32> {
    let count = keys.integer(key, default.into(), least.into()..=most.into(), "")?;
    Ok(u32::try_from(count).unwrap_or(most))
}

/// Checked after the table's other keys, so that a misspelt key is named instead.
fn required(text: Option<String>, key: &str, table: &Written) -> Result<String> {
    let missing = || FileError::new(format!("`{key}` is missing"), "add it").at(&table.origin);
    Ok(text.ok_or_else(missing)?)
}

fn each<T>(
    list: Option<Written>,
    matrix: &Matrix,
    read: fn(&Written, &Matrix) -> Result<T>,
) -> Result<Vec<T>> {
    let items = list.iter().flat_map(Written::items);
    items.map(|item| read(item, matrix)).collect()
}

/// A table's entries, with dotted keys joined up again.
fn changes(key: &str, table: Option<&Written>) -> Result<Changes> {
    let Some(table) = table else {
        return Ok(Vec::new());
    };
    match table.to_toml()? {
        Value::Table(table) => Ok(flatten(&table)),
        _ => {
            let remedy = format!("write {key} = {{ KEY = VALUE }}");
            Err(FileError::new(format!("`{key}` must be a table"), remedy)
                .at(&table.origin)
                .into())
        }
    }
}

fn matrix(shape: &Shape) -> Result<Matrix> {
    let is_given = |key| shape.cell.iter().any(|(given, _)| *given == key);
    if is_given("workload") && is_given("command") {
        return Err("`workload` and `command` are both given; keep one, and put a workload's options in `args`".into());
    }
    let mut common = Changes::new();
    for (key, value) in &shape.cell {
        common.push(((*key).into(), value.to_toml()?));
    }
    common.extend(changes("set", shape.set.as_ref())?);
    Ok(Matrix::new(
        common,
        changes("matrix", shape.matrix.as_ref())?,
    )?)
}

/// A list of values allows any of them.
fn filter(key: &str, table: Option<Written>, matrix: &Matrix) -> Result<Labels> {
    let spread = |(axis, values): (String, Value)| match values {
        Value::Array(values) if !values.is_empty() => values
            .into_iter()
            .map(|value| (axis.clone(), value))
            .collect(),
        value => vec![(axis, value)],
    };
    let entries = changes(key, table.as_ref())?.into_iter();
    Ok(matrix.filter(key, entries.flat_map(spread).collect())?)
}

fn expectation(item: &Written, matrix: &Matrix) -> Result<Expectation> {
    let (that, only) = match item.to_toml()? {
        Value::String(text) => (Some(text), None),
        _ => item.read("expect", |keys| {
            Ok((keys.optional_text("that", "")?, keys.written("where")))
        })?,
    };
    Ok(Expectation {
        condition: Condition::parse(&required(that, "expect.that", item)?, |it| matrix.sets(it))
            .map_err(|problem| format!("`expect`: {problem}"))?,
        filter: filter("where", only, matrix)?,
    })
}

fn plot(table: &Written, matrix: &Matrix) -> Result<Plot> {
    let ([title, x, y, x_label, y_label], log, only) = table.read("plot", |keys| {
        let texts = optional_texts(keys, ["title", "x", "y", "x_label", "y_label"])?;
        Ok((texts, keys.flag("log", false, "")?, keys.written("where")))
    })?;
    let (x, y) = (
        normal(&required(x, "plot.x", table)?),
        required(y, "plot.y", table)?,
    );
    if !matrix.axes.iter().any(|axis| axis.name == x) {
        return Err(format!("`plot.x` is `{x}`; name an axis of the matrix").into());
    }
    Ok(Plot {
        title: title.unwrap_or_else(|| format!("{y} against {x}")),
        x,
        y,
        x_label,
        y_label,
        log,
        filter: filter("where", only, matrix)?,
    })
}

fn comparison(table: &Written, matrix: &Matrix) -> Result<Comparison> {
    let (texts, tables, input, take, scale) = table.read("compare", |keys| {
        let column = keys.text("column", "", "")?;
        if column.starts_with(FLEET_PREFIX) {
            for key in ["where", "when", "take", "over", "minus"] {
                keys.refuse(key, &format!("`{column}` is one figure for all runs"))?;
            }
        }
        Ok((
            optional_texts(keys, ["what", "reference", "column", "when"])?,
            ["where", "over", "minus"].map(|key| keys.written(key)),
            keys.flag("input", false, "")?,
            keys.choice("take", "mean", &["mean", "min", "max"], "")?,
            keys.number("scale", 1.0, f64::MIN..=f64::MAX, "")?,
        ))
    })?;
    let ([what, reference, column, when], [only, over, minus]) = (texts, tables);
    let against = match (over.is_some(), minus.is_some()) {
        (true, true) => return Err("`compare` has both `over` and `minus`; keep one".into()),
        (true, false) => Some((Against::Over, filter("over", over, matrix)?)),
        (false, true) => Some((Against::Minus, filter("minus", minus, matrix)?)),
        (false, false) => None,
    };
    Ok(Comparison {
        what: required(what, "compare.what", table)?,
        reference: required(reference, "compare.reference", table)?,
        input,
        column: required(column, "compare.column", table)?,
        filter: filter("where", only, matrix)?,
        condition: when
            .map(|text| Condition::parse(&text, |it| matrix.sets(it)))
            .transpose()?,
        take: match take {
            "min" => Take::Min,
            "max" => Take::Max,
            _ => Take::Mean,
        },
        against,
        scale,
    })
}

fn variation(table: &Written, matrix: &Matrix) -> Result<Variation> {
    let (name, [only, set, args]) = table.read("vary", |keys| {
        let tables = ["where", "set", "args"].map(|key| keys.written(key));
        Ok((keys.optional_text("name", "")?, tables))
    })?;
    let set = changes("set", set.as_ref())?.into_iter();
    let mut changes = Vec::from_iter(set.map(|(key, value)| (normal(&key), value)));
    if let Some(args) = args {
        changes.push(("args".into(), args.to_toml()?));
    }
    Ok(Variation {
        name: required(name, "vary.name", table)?,
        filter: filter("where", only, matrix)?,
        changes,
    })
}

fn optional_texts<const N: usize>(
    keys: &mut Settings,
    names: [&'static str; N],
) -> Read<[Option<String>; N]> {
    let mut texts = [const { None }; N];
    for (text, name) in texts.iter_mut().zip(names) {
        *text = keys.optional_text(name, "")?;
    }
    Ok(texts)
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

    fn parse(text: &str) -> std::result::Result<Suite, String> {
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
    fn axes_keep_their_order_their_spelling_and_their_digits() {
        let suite = parse(
            r#"command = ["./program"]
            [matrix]
            dram.capacity = ["1G"]
            "-n" = [1e-7]
            "-N" = [0x10]
            "--a-b" = [1]
            "--a_b" = [2]"#,
        )
        .unwrap();
        assert_eq!(suite.axes[0].name, "dram.capacity");
        let call = call(&suite, 0, 0);
        assert!(
            call.ends_with("./program -n 0.0000001 -N 16 --a-b 1 --a_b 2"),
            "{call}"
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
            ("repeat = 2", "repeat = 0", "write a whole number from 1"),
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
            ("seed = 10", "seed = ", "6 | seed = "),
            (
                "seed = 10",
                "title.text = 'a'",
                "title: { ... } is not allowed",
            ),
            ("y = ", "y_labl = ", "did you mean `y_label`?"),
            ("y = ", "title = ", "`plot.y` is missing"),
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
