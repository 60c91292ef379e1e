//! Reads masim's file format.
//!
//! A phase is known by its second line, a lone length of time, so blank lines carry no meaning and
//! spare ones do no harm.

use std::fmt;
use std::time::Duration;

use crate::options;

const SEPARATORS: [char; 3] = [',', ';', '\t'];

#[derive(Debug, PartialEq)]
pub struct Script {
    pub regions: Vec<Region>,
    pub phases: Vec<Phase>,
}

#[derive(Debug, PartialEq)]
pub struct Region {
    pub name: String,
    pub bytes: usize,
    pub data_file: Option<String>,
}

#[derive(Debug, PartialEq)]
pub struct Phase {
    pub length: Duration,
    pub patterns: Vec<Pattern>,
}

#[derive(Debug, PartialEq)]
pub struct Pattern {
    pub region: usize,
    pub random: bool,
    pub stride: usize,
    pub weight: u32,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Read,
    Write,
    ReadWrite,
}

impl Script {
    /// An error names its line.
    pub fn parse(text: &str) -> Result<Self, String> {
        let trim =
            |line| str::trim_matches(line, |c: char| c.is_whitespace() || SEPARATORS.contains(&c));
        let mut lines = (1..)
            .zip(text.lines().map(trim))
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let mut script = Self {
            regions: Vec::new(),
            phases: Vec::new(),
        };
        while let Some((number, line)) = lines.next() {
            let at = |problem| format!("line {number}: {problem}");
            // Of two lone numbers the first is a phase's name, and the second its length.
            let mut ahead = lines.clone().map(|(_, line)| phase_length(line));
            if let (Some(Some(length)), None) = (ahead.next(), ahead.next().flatten()) {
                lines.next();
                script.phases.push(Phase {
                    length,
                    patterns: Vec::new(),
                });
            } else if let Some(phase) = script.phases.last_mut() {
                phase
                    .patterns
                    .push(pattern(line, &script.regions).map_err(at)?);
            } else {
                let region = region(line, &script.regions).map_err(at)?;
                script.regions.push(region);
            }
        }
        if script.regions.is_empty() || script.phases.is_empty() {
            return Err(
                "it needs a region (`name, bytes`), then a phase: a line with its name, a \
                        line with its milliseconds, and its patterns"
                    .into(),
            );
        }
        Ok(script)
    }
}

impl fmt::Display for Script {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (
            index,
            Region {
                bytes, data_file, ..
            },
        ) in self.regions.iter().enumerate()
        {
            let source = data_file.as_deref().unwrap_or("generated data");
            writeln!(out, "region {index}: {bytes} bytes of {source}")?;
        }
        for (index, phase) in self.phases.iter().enumerate() {
            writeln!(out, "phase {index}: {:?}", phase.length)?;
            for Pattern {
                region,
                random,
                stride,
                weight,
                mode,
            } in &phase.patterns
            {
                let order = if *random {
                    "at random".into()
                } else {
                    format!("every {stride} bytes")
                };
                writeln!(out, "  weight {weight}: {mode:?} region {region} {order}")?;
            }
        }
        Ok(())
    }
}

const OR_A_PHASE: &str = "or a phase's name with its milliseconds alone on the next line";
const REGION_LIMIT: usize = 10_000;

fn fields(line: &str) -> Vec<&str> {
    // Tabs separate only where nothing else does; elsewhere they align columns.
    let separator = SEPARATORS
        .into_iter()
        .find(|&c| line.contains(c))
        .unwrap_or(',');
    line.split(separator)
        .map(|field| field.trim().trim_matches('"'))
        .collect()
}

fn phase_length(line: &str) -> Option<Duration> {
    let milliseconds = line
        .parse::<u32>()
        .map(|count| Duration::from_millis(count.into()));
    milliseconds.or_else(|_| options::duration(line)).ok()
}

fn region(line: &str, earlier: &[Region]) -> Result<Region, String> {
    let (name, size, data_file) = match fields(line)[..] {
        [name, size] => (name, size, None),
        [name, size, file] => (
            name,
            size,
            Some(file).filter(|f| !f.eq_ignore_ascii_case("none")),
        ),
        _ => return Err(format!("expected `name, bytes[, data file]`, {OR_A_PHASE}")),
    };
    let bytes = options::bytes(size).map_err(|problem| format!("size `{size}`: {problem}"))?;
    if bytes == 0 {
        return Err(format!(
            "region `{name}` is empty; give it at least one byte"
        ));
    }
    if earlier.len() == REGION_LIMIT {
        return Err(format!("the limit is {REGION_LIMIT} regions"));
    }
    if earlier.iter().any(|region| region.name == name) {
        return Err(format!("region `{name}` is defined twice; rename one"));
    }
    Ok(Region {
        name: name.into(),
        bytes,
        data_file: data_file.map(Into::into),
    })
}

fn pattern(line: &str, regions: &[Region]) -> Result<Pattern, String> {
    let (name, random, stride, weight, mode) = match fields(line)[..] {
        [name, random, stride, weight] => (name, random, stride, weight, "wo"),
        [name, random, stride, weight, mode] => (name, random, stride, weight, mode),
        _ => {
            return Err(format!(
                "expected `region, random, stride, weight[, mode]`, {OR_A_PHASE}"
            ));
        }
    };
    let region = (regions.iter().position(|region| region.name == name))
        .or_else(|| {
            regions
                .iter()
                .position(|region| region.name.eq_ignore_ascii_case(name))
        })
        .ok_or_else(|| format!("no region is named `{name}`; define it in the first paragraph"))?;
    Ok(Pattern {
        region,
        random: match random {
            "0" => false,
            "1" => true,
            _ => return Err(format!("random is `{random}`; give 0 or 1")),
        },
        stride: options::bytes(stride)
            .map_err(|problem| format!("stride `{stride}`: {problem}"))?,
        weight: weight
            .parse()
            .map_err(|_| format!("weight is `{weight}`; give a whole number"))?,
        mode: match mode.to_ascii_lowercase().as_str() {
            "ro" => Mode::Read,
            "wo" => Mode::Write,
            "rw" => Mode::ReadWrite,
            _ => return Err(format!("mode is `{mode}`; give ro, wo or rw")),
        },
    })
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    const CLEAN: &str = "# regions\nfront, 8192\nback, 100, none\n\nfirst, with a comma\n250\n\
                         front, 1, 64, 3, ro\nback, 0, 4096, 0\n\n2\n10\nback, 0, 0, 1, rw\n";

    #[test]
    fn optional_fields_take_their_defaults() {
        let script = Script::parse(CLEAN).unwrap();
        assert_eq!(
            script.regions[1],
            Region {
                name: "back".into(),
                bytes: 100,
                data_file: None
            }
        );
        assert_eq!(script.phases[0].length, Duration::from_millis(250));
        let expected = Pattern {
            region: 1,
            random: false,
            stride: 4096,
            weight: 0,
            mode: Mode::Write,
        };
        assert_eq!(script.phases[0].patterns[1], expected);
        assert_eq!(script.phases[1].length, Duration::from_millis(10));
    }

    #[test]
    fn files_as_people_type_them_read_like_the_clean_one() {
        for typed in [
            CLEAN.replace('\n', " \r\n\r\n"),
            CLEAN.replace("\n\n", "\n"),
            CLEAN.replace(", ", ";"),
            CLEAN.replace(", ", ",\t"),
            CLEAN.replace("8192", "8 kib").replace("250", "0.25 s"),
            CLEAN.replace("front, 1, 64, 3, ro", "FRONT,1,64,3,RO,,"),
        ] {
            assert_eq!(Script::parse(&typed), Script::parse(CLEAN), "{typed}");
        }
    }

    #[test]
    fn errors_name_the_line_and_the_cause() {
        for (from, to, expected) in [
            (
                "front, 1, 64",
                "side, 1, 64",
                "line 7: no region is named `side`",
            ),
            (
                "back, 100",
                "front, 100",
                "line 3: region `front` is defined twice",
            ),
            ("8192", "0", "line 2: region `front` is empty"),
            ("8192", "9000TiB", "line 2: size `9000TiB`"),
            ("3, ro", "3, rx", "line 7: mode is `rx`"),
        ] {
            let error = Script::parse(&CLEAN.replace(from, to)).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn damaged_files_give_an_error_or_a_sound_script() {
        let mut random = SmallRng::seed_from_u64(1);
        let pieces = [
            "",
            "\n",
            ",",
            "-1",
            "0",
            "µ",
            "99999999999999999999",
            "#",
            "1e400",
            "\"",
            "s",
        ];
        for _ in 0..20_000 {
            let mut parts: Vec<&str> = CLEAN.split_inclusive([' ', ',', '\n']).collect();
            for _ in 0..random.random_range(1..4) {
                let place = random.random_range(0..parts.len());
                parts[place] = pieces[random.random_range(0..pieces.len())];
            }
            if let Ok(script) = Script::parse(&parts.concat()) {
                let mut patterns = script.phases.iter().flat_map(|phase| &phase.patterns);
                assert!(patterns.all(|pattern| script.regions[pattern.region].bytes > 0));
            }
        }
    }
}
