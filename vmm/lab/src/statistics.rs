//! Means with their confidence intervals, and numbers for people to read.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    /// Half the width of the 95% confidence interval; none from one sample.
    pub margin: Option<f64>,
}

impl Estimate {
    pub fn of(samples: &[f64]) -> Option<Self> {
        let (mean, count) = (mean(samples)?, samples.len() as f64);
        let squares: f64 = samples.iter().map(|sample| (sample - mean).powi(2)).sum();
        let margin = (samples.len() > 1)
            .then(|| student(samples.len() - 1) * (squares / (count - 1.0) / count).sqrt());
        // Samples that cancel may leave a mean of rounding error.
        let is_zero = margin.is_some_and(|margin| mean.abs() < margin * 1e-12);
        let mean = if is_zero { 0.0 } else { mean };
        Some(Self { mean, margin })
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self {
            mean: self.mean * factor,
            margin: self.margin.map(|margin| margin * factor),
        }
    }

    pub fn show(self, unit: &str) -> String {
        let gap = if unit.is_empty() || unit.starts_with(['%', '×']) {
            ""
        } else {
            " "
        };
        // Equal samples may leave a margin of rounding error.
        match (self.margin).filter(|&margin| margin > self.mean.abs() * 1e-12) {
            Some(margin) => format!("{} ± {}{gap}{unit}", round(self.mean), digits(margin, 2)),
            None => format!("{}{gap}{unit}", round(self.mean)),
        }
    }
}

pub fn mean(samples: &[f64]) -> Option<f64> {
    (!samples.is_empty()).then(|| samples.iter().sum::<f64>() / samples.len() as f64)
}

/// The 97.5th percentile of Student's t distribution.
fn student(degrees: usize) -> f64 {
    const FEW: [f64; 5] = [12.706, 4.303, 3.182, 2.776, 2.571];
    let inverse = 1.0 / degrees as f64;
    // The Cornish-Fisher series, good to 0.1% past the table.
    let series = 1.96 + inverse * (2.372 + inverse * (2.823 + inverse * 2.556));
    FEW.get(degrees - 1).copied().unwrap_or(series)
}

/// Three significant digits.
pub fn round(value: f64) -> String {
    digits(value, 3)
}

fn digits(value: f64, count: usize) -> String {
    let rounded: f64 = format!("{value:.*e}", count - 1).parse().unwrap_or(value);
    match rounded.abs() {
        0.0 => "0".into(),
        ..1e-5 => format!("{rounded:e}"),
        1e9.. => format!("{}G", rounded / 1e9),
        1e6.. => format!("{}M", rounded / 1e6),
        1e4.. => format!("{}k", rounded / 1e3),
        _ => rounded.to_string(),
    }
}

/// The whole number at or below `value`, held to the range of the type.
#[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
pub fn floor(value: f64) -> usize {
    value as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_follow_students_table() {
        assert_eq!(
            Estimate::of(&[1.0, 2.0, 3.0]).unwrap().show("s"),
            "2 ± 2.5 s"
        );
        assert_eq!(Estimate::of(&[4.0]).unwrap().margin, None);
        assert_eq!(Estimate::of(&[]), None);
        for (degrees, tabled) in [(6, 2.447), (10, 2.228), (30, 2.042)] {
            assert!((student(degrees) - tabled).abs() < 0.003);
        }
    }

    #[test]
    fn numbers_keep_three_digits() {
        let shown = [0.0, -0.012_345, 999.6, 12_345.0, 1_100_000.0].map(round);
        assert_eq!(shown, ["0", "-0.0123", "1000", "12.3k", "1.1M"]);
    }
}
