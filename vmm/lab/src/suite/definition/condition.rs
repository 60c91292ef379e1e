//! Bounds on a column, such as `slowdown < 5%`.

use serde::{Deserialize, Serialize};
use tiervm_settings::{parse_duration, quantity};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// As the user wrote it.
    pub text: String,
    pub column: String,
    below: bool,
    or_equal: bool,
    bound: f64,
}

/// Each with whether it means "below" and whether equality passes; longer spellings come first.
const OPERATORS: [(&str, bool, bool); 10] = [
    ("<=", true, true),
    (">=", false, true),
    ("≤", true, true),
    ("≥", false, true),
    ("<", true, false),
    (">", false, false),
    (" under ", true, false),
    (" over ", false, false),
    (" at most ", true, true),
    (" at least ", false, true),
];

impl Condition {
    /// `is_setting` says whether a column is a profile key on one of the axes.
    pub fn parse(text: &str, is_setting: impl Fn(&str) -> bool) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let (at, (operator, below, or_equal)) = OPERATORS
            .into_iter()
            .find_map(|operator| Some((lower.find(operator.0).filter(|&at| at > 0)?, operator)))
            .ok_or_else(|| format!("`{text}` is no condition; write one like \"slowdown < 5%\""))?;
        let (column, bound) = (text[..at].trim(), text[at + operator.len()..].trim());
        let is_setting = is_setting(column);
        let value = quantity(bound, is_setting || column.ends_with("_bytes"))
            .ok_or_else(|| format!("`{bound}` is no number"))?;
        let bound = match parse_duration(bound) {
            // A capital M is never a minute here, and an axis's times are in seconds.
            Ok(time) if !time.is_zero() && !bound.ends_with('M') && !is_setting => value * units_a_second(column).ok_or_else(|| {
                format!(
                    "the name `{column}` shows no unit of time; give the bound as a plain number"
                )
            })?,
            _ => value,
        };
        Ok(Self {
            text: text.trim().into(),
            column: column.into(),
            below,
            or_equal,
            bound,
        })
    }

    pub fn holds(&self, value: f64) -> bool {
        if value == self.bound {
            self.or_equal
        } else {
            (value < self.bound) == self.below
        }
    }
}

fn units_a_second(column: &str) -> Option<f64> {
    column.split(['_', '.']).find_map(|word| match word {
        "seconds" => Some(1.0),
        "ms" => Some(1e3),
        "us" => Some(1e6),
        "ns" => Some(1e9),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_take_the_unit_of_their_column() {
        for (text, passes, fails) in [
            ("slowdown under 5%", 0.049, 0.05),
            ("slowdown<=5 %", 0.05, 0.051),
            ("p99_us < 0.5ms", 499.0, 501.0),
            ("seconds < 2min", 119.0, 121.0),
            ("saved_bytes AT LEAST 1 MiB", 1_048_576.0, 1_048_575.0),
            ("peak_dram_bytes < 1K", 1023.0, 1024.0),
            ("vm.memory <= 1M", 1_048_576.0, 1_048_577.0),
            ("ops_per_second > 1.5M", 1.6e6, 1.4e6),
        ] {
            let condition = Condition::parse(text, |column| column == "vm.memory").unwrap();
            assert!(condition.holds(passes) && !condition.holds(fails), "{text}");
        }
    }

    #[test]
    fn unclear_conditions_are_refused() {
        for text in [
            "slowdown",
            "< 5",
            "slowdown < fast",
            "latency < 5us",
            "x < nan",
        ] {
            assert!(Condition::parse(text, |_| false).is_err(), "{text}");
        }
    }
}
