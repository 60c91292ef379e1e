//! An axis's range and ticks.

use crate::statistics::{floor, round};

#[derive(Clone)]
pub struct Scale {
    low: f64,
    high: f64,
    log: bool,
    pub ticks: Vec<(f64, String)>,
}

impl Scale {
    /// From zero, or from below it if a value is, out to a round number.
    pub fn linear(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = range(values.chain([0.0]));
        let step = step(high - low);
        // A value a hair below zero is noise, and should not cost a whole step.
        let low = if low > -step / 4.0 {
            low
        } else {
            (low / step).floor() * step
        };
        Self::between(low, ((high / step).ceil() * step).max(low + step), step)
    }

    /// From zero to exactly `high`.
    pub fn up_to(high: f64) -> Self {
        let high = if high > 0.0 { high } else { 1.0 };
        Self::between(0.0, high, step(high * 0.75))
    }

    /// Round the values with a little room, wherever zero may be.
    pub fn around(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = range(values);
        let room = if high > low {
            (high - low) * 0.04
        } else {
            low.abs().max(1.0) / 2.0
        };
        Self::between(low - room, high + room, step(high - low + 2.0 * room))
    }

    /// Through ticks in rising order; logarithmic if they would crowd at the low end.
    pub fn through(mut ticks: Vec<(f64, String)>) -> Self {
        let (low, high) = range(ticks.iter().map(|(value, _)| *value));
        let mut scale = Self::around([low, high].into_iter());
        if low > 0.0 && high >= 8.0 * low && scale.share(ticks[ticks.len() / 2].0) < 0.4 {
            let room = (high / low).powf(0.04);
            (scale.low, scale.high, scale.log) = (low / room, high * room, true);
        }
        ticks.dedup_by(|next, kept| scale.share(next.0) - scale.share(kept.0) < 0.04);
        scale.ticks = ticks;
        scale
    }

    /// Whole decades; values that are not above zero sit on the axis.
    pub fn logarithmic(values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = range(values.filter(|&value| value > 0.0).map(f64::log10));
        let (low, high) = (low.floor(), high.ceil().max(low.floor() + 1.0));
        let decades = floor(high - low);
        let within: &[f64] = if decades <= 2 {
            &[1.0, 2.0, 5.0]
        } else {
            &[1.0]
        };
        let powers = (0..=decades)
            .step_by(decades / 9 + 1)
            .map(|decade| 10_f64.powf(low + decade as f64));
        let (low, high) = (10_f64.powf(low), 10_f64.powf(high));
        let ticks = powers
            .flat_map(|power| within.iter().map(move |factor| power * factor))
            .filter(|&tick| tick <= high);
        Self {
            low,
            high,
            log: true,
            ticks: ticks.map(|tick| (tick, round(tick))).collect(),
        }
    }

    /// Places 0, 1, 2 and so on, each with its name.
    pub fn categories(names: &[String]) -> Self {
        let ticks = names
            .iter()
            .enumerate()
            .step_by(names.len() / 30 + 1)
            .map(|(index, name)| (index as f64, name.clone()));
        Self {
            low: -0.5,
            high: names.len() as f64 - 0.5,
            log: false,
            ticks: ticks.collect(),
        }
    }

    fn between(low: f64, high: f64, step: f64) -> Self {
        let first = (low / step).ceil();
        let ticks = (0..20)
            .map(|index| (first + f64::from(index)) * step)
            .take_while(|&tick| tick <= high + step * 1e-6);
        Self {
            low,
            high,
            log: false,
            ticks: ticks.map(|tick| (tick, round(tick))).collect(),
        }
    }

    /// How far along the axis a value lies, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        let value = value.max(self.low).min(self.high);
        if self.log {
            (value / self.low).ln() / (self.high / self.low).ln()
        } else {
            (value - self.low) / (self.high - self.low)
        }
    }
}

fn range(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let ranges = values
        .filter(|value| value.is_finite())
        .map(|value| (value, value));
    ranges
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
        .unwrap_or((0.0, 1.0))
}

/// A round step that cuts `span` into three to seven parts.
fn step(span: f64) -> f64 {
    let rough = if span > 0.0 { span / 6.0 } else { 1.0 };
    let power = 10_f64.powf(rough.log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .find(|factor| factor * power >= rough)
        .unwrap_or(10.0)
        * power
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: &Scale) -> String {
        scale
            .ticks
            .iter()
            .map(|(_, label)| label.as_str())
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn ticks_are_round_and_cover_the_values() {
        assert_eq!(
            labels(&Scale::linear([0.13, 0.27].into_iter())),
            "0 0.05 0.1 0.15 0.2 0.25 0.3"
        );
        assert_eq!(
            labels(&Scale::linear([-12.0, 31.0].into_iter())),
            "-20 -10 0 10 20 30 40"
        );
        assert_eq!(
            labels(&Scale::logarithmic([0.0, 3.0, 4e3].into_iter())),
            "1 10 100 1000 10k"
        );
    }

    #[test]
    fn no_data_and_flat_data_still_give_an_axis() {
        for values in [&[][..], &[0.0], &[5.0, 5.0], &[-2.0], &[f64::NAN]] {
            let values = || values.iter().copied();
            for scale in [
                Scale::linear(values()),
                Scale::around(values()),
                Scale::logarithmic(values()),
            ] {
                assert!((0.0..=1.0).contains(&scale.share(5.0)) && !scale.ticks.is_empty());
            }
        }
    }
}
