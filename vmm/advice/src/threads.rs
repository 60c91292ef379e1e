//! What a delay weighs by when it comes: four threads that run side by side are delayed side by side, and
//! one that runs alone holds up the whole program.

use std::collections::BTreeMap;

use tiervm_units::EmulatedInstant;

use crate::recording::{Event, Recording};

/// Traffic and the number of threads are taken to be even within so many seconds.
pub const INTERVAL: f64 = 0.01;

#[expect(clippy::cast_possible_truncation, reason = "an interval's number")]
pub fn interval_of(time: EmulatedInstant) -> u64 {
    ((time - EmulatedInstant::START).as_secs_f64() / INTERVAL) as u64
}

/// By interval. The mean over the threads' time in the measured span is 1.
pub struct Weights {
    threads: BTreeMap<u64, f64>,
    mean_threads: f64,
}

impl Weights {
    pub fn of(recording: &Recording) -> Self {
        let mut threads = BTreeMap::<u64, f64>::new();
        for event in &recording.events {
            match event {
                Event::Look(look) => {
                    let start = (look.start - EmulatedInstant::START).as_secs_f64() / INTERVAL;
                    let end = start + f64::from(look.seconds) / INTERVAL;
                    for number in (interval_of(look.start)..).take_while(|it| (*it as f64) < end) {
                        let overlap = end.min(number as f64 + 1.0) - start.max(number as f64);
                        *threads.entry(number).or_default() += overlap;
                    }
                }
                Event::Warm => threads.clear(),
                Event::Pages(_) => {}
            }
        }
        let running: f64 = threads.values().map(|it| it.min(1.0)).sum();
        Self {
            mean_threads: (threads.values().sum::<f64>() / running).max(1.0),
            threads,
        }
    }

    pub fn at(&self, interval: u64) -> f64 {
        self.mean_threads / self.threads.get(&interval).map_or(1.0, |it| it.max(1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::chase;

    #[test]
    fn a_thread_that_runs_alone_weighs_as_much_as_four_side_by_side() {
        let mut recording = Recording::default();
        for nth in 0..500 {
            for _ in 0..if nth < 250 { 1 } else { 4 } {
                recording.push(Event::Look(Box::new(chase(nth, &[0]))));
            }
        }
        let weights = Weights::of(&recording);
        for (interval, expected) in [(10, 2.5), (70, 0.625)] {
            assert!((weights.at(interval) - expected).abs() < 1e-3, "{interval}");
        }
        assert_eq!(Weights::of(&Recording::default()).at(3), 1.0);
    }
}
