//! Pressure stall information, reckoned as Linux does, on the run's clock.
//!
//! Each CPU's stall time is weighted by the time that the CPU was not idle. On the clock each thread
//! has a CPU, so whenever some of its work is stalled all of it is. `full` is less than `some` only
//! where the profile gives the VM fewer CPUs than it keeps busy.

use std::time::Duration;

use tiervm_policies::Status;
pub use tiervm_results::Pressure;
use tiervm_units::EmulatedInstant;

use crate::clock::CpuTime;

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
    vm_cpus: Option<u32>,
    seen: Vec<CpuTime>,
    seen_at: EmulatedInstant,
    some: Line,
    full: Line,
    io: Duration,
    averaged_at: EmulatedInstant,
}

impl PressureGauge {
    pub fn new(vm_cpus: Option<u32>) -> Self {
        Self {
            vm_cpus,
            ..Self::default()
        }
    }

    pub fn update(&mut self, now: EmulatedInstant, cpus: Vec<CpuTime>) {
        self.seen.resize(cpus.len(), CpuTime::default());
        let (mut stalled, mut in_io, mut weights, mut squares) = (0.0, 0.0, 0.0, 0.0);
        for (cpu, before) in cpus.iter().zip(&self.seen) {
            let since = |part: fn(&CpuTime) -> Duration| {
                part(cpu).saturating_sub(part(before)).as_secs_f64()
            };
            let busy = since(|it| it.busy);
            stalled += since(|it| it.under_pressure) * busy;
            in_io += since(|it| it.in_io) * busy;
            (weights, squares) = (weights + busy, squares + busy * busy);
        }
        let elapsed = now - std::mem::replace(&mut self.seen_at, now);
        if weights > 0.0 {
            let some = Duration::from_secs_f64(stalled / weights);
            // A CPU is wholly stalled while its other threads are too, each by its own chance.
            let threads = weights / elapsed.as_secs_f64().max(squares / weights);
            let others = self
                .vm_cpus
                .map_or(0.0, |cpus| threads / f64::from(cpus) - 1.0);
            self.some.total += some;
            self.full.total += some.mul_f64((stalled / squares).min(1.0).powf(others.max(0.0)));
            self.io += Duration::from_secs_f64(in_io / weights);
        }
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
            under_pressure: Duration::from_secs(stalled),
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
    fn full_is_less_than_some_only_where_threads_outnumber_cpus() {
        for (vm_cpus, full_seconds) in [
            (None, 1.0),
            (Some(4), 1.0),
            (Some(2), 0.5),
            (Some(1), 0.125),
        ] {
            let mut gauge = PressureGauge::new(vm_cpus);
            gauge.update(
                EmulatedInstant::START + AVERAGING_PERIOD,
                vec![cpu(2, 1); 4],
            );
            let pressure = gauge.read();
            assert_eq!(
                (pressure.some_seconds, pressure.full_seconds),
                (1.0, full_seconds)
            );
        }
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
