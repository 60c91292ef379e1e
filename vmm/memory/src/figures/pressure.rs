//! Pressure stall information, reckoned as Linux does, on the run's clock.
//!
//! Each CPU's stall time is weighted by the time that the CPU was not idle.

use std::time::Duration;

use tiervm_policies::Status;
pub use tiervm_results::Pressure;
use tiervm_units::{CpuTime, EmulatedInstant};

pub(crate) const AVERAGING_PERIOD: Duration = Duration::from_secs(2);
/// What is left of the 10, 60 and 300 second averages after a period.
const DECAY: [f64; 3] = [1677.0 / 2048.0, 1981.0 / 2048.0, 2034.0 / 2048.0];

/// One line of a pressure file.
#[derive(Default)]
struct Line {
    total: Duration,
    averages: [f64; 3],
    /// The part of the total that the averages have taken in.
    averaged: Duration,
}

impl Line {
    fn end_period(&mut self) {
        // What exceeds a period is carried into the next.
        let stalled = (self.total - self.averaged).min(AVERAGING_PERIOD);
        let percent = 100.0 * stalled.div_duration_f64(AVERAGING_PERIOD);
        for (average, decay) in self.averages.iter_mut().zip(DECAY) {
            *average = *average * decay + percent * (1.0 - decay);
        }
        self.averaged += stalled;
    }
}

#[derive(Default)]
pub(crate) struct PressureGauge {
    seen: Vec<CpuTime>,
    some: Line,
    full: Line,
    io: Duration,
    averaged_at: EmulatedInstant,
}

impl PressureGauge {
    pub fn update(&mut self, now: EmulatedInstant, cpus: Vec<CpuTime>) {
        self.seen.resize(cpus.len(), CpuTime::default());
        let gains = |part: fn(&CpuTime) -> Duration| {
            (cpus.iter().zip(&self.seen))
                .map(move |(cpu, before)| part(cpu).saturating_sub(part(before)).as_secs_f64())
        };
        let weights: f64 = gains(|it| it.busy).sum();
        let mean = |part| {
            let sum: f64 = gains(part)
                .zip(gains(|it| it.busy))
                .map(|(gain, busy)| gain * busy)
                .sum();
            Duration::try_from_secs_f64(sum / weights).unwrap_or_default()
        };
        self.some.total += mean(|it| it.some_stalled);
        self.full.total += mean(|it| it.all_stalled);
        self.io += mean(|it| it.in_io);
        self.seen = cpus;
        while self.averaged_at + AVERAGING_PERIOD <= now {
            self.some.end_period();
            self.full.end_period();
            self.averaged_at += AVERAGING_PERIOD;
        }
    }

    pub fn report(&self, status: &mut Status) {
        status.busy_time = self.seen.iter().map(|cpu| cpu.busy).sum();
        status.some_stall = self.some.total;
        status.full_stall = self.full.total;
        status.io_stall = self.io;
    }

    pub fn read(&self) -> Pressure {
        Pressure {
            some_seconds: self.some.total.as_secs_f64(),
            full_seconds: self.full.total.as_secs_f64(),
            some_averages: self.some.averages,
            full_averages: self.full.averages,
            io_seconds: Some(self.io.as_secs_f64()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cpu(busy: u64, stalled: u64) -> CpuTime {
        CpuTime {
            busy: Duration::from_secs(busy),
            some_stalled: Duration::from_secs(stalled),
            all_stalled: Duration::from_secs(stalled),
            in_io: Duration::ZERO,
        }
    }

    #[test]
    fn one_stalled_cpu_of_four_busy_ones_gives_a_quarter_and_idle_ones_do_not_count() {
        let mut gauge = PressureGauge::default();
        let cpus = vec![cpu(2, 2), cpu(2, 0), cpu(2, 0), cpu(2, 0), cpu(0, 0)];
        gauge.update(EmulatedInstant::START + AVERAGING_PERIOD, cpus);
        assert_eq!(
            gauge.read().to_string().lines().next(),
            Some("some avg10=4.53 avg60=0.82 avg300=0.17 total=500000")
        );
    }

    #[test]
    fn averages_reach_a_steady_share_and_decay_without_stalls() {
        let mut gauge = PressureGauge::default();
        let at = |periods: u32| EmulatedInstant::START + AVERAGING_PERIOD * periods;
        for period in 1..=50 {
            gauge.update(at(period), vec![cpu(2 * u64::from(period), period.into())]);
        }
        assert!((gauge.some.averages[0] - 50.0).abs() < 0.01);
        gauge.update(at(55), vec![cpu(110, 50)]);
        assert!((gauge.some.averages[0] - 50.0 / std::f64::consts::E).abs() < 0.1);
    }
}
