//! What the misses that go to a byte-addressable tier cost, under the load that they make.

use std::collections::BTreeMap;
use std::time::Duration;

use tiervm_devices::{Direction, TierSpec};
use tiervm_units::Page;

use crate::recording::{Delays, Event, LATENCY_FACTORS, Look, Recording};
use crate::threads::{INTERVAL, Weights, interval_of};

/// Enough for the load and the latency to settle on each other.
const ROUNDS: usize = 24;

/// DRAM's latency, of which the recorded ones are multiples.
#[derive(Clone, Copy)]
pub struct Scale(pub Duration);

impl Scale {
    /// On the straight line between the nearest two, or through the last two.
    pub fn delay_at(self, delays: &Delays, latency: Duration) -> f64 {
        let factor = latency.div_duration_f64(self.0);
        let above = (LATENCY_FACTORS.partition_point(|it| *it < factor)).min(delays.len() - 1);
        let point = |index: usize| (LATENCY_FACTORS[index], f64::from(delays[index]));
        let (low, high) = (above.checked_sub(1).map_or((1.0, 0.0), point), point(above));
        (low.1 + (high.1 - low.1) * (factor - low.0) / (high.0 - low.0)).max(0.0)
    }
}

#[derive(Default)]
struct Interval {
    /// Summed over threads.
    seconds: f64,
    delays: Delays,
    /// Read and written.
    bytes: [f64; 2],
}

impl Interval {
    fn delay(&self, scale: Scale, tier: &TierSpec, latency: Duration) -> f64 {
        let threads = (self.seconds / INTERVAL).max(1.0);
        let ways = [Direction::Read, Direction::Write];
        let busy = ways.map(|way| {
            tier.bandwidth(way)
                .map_or(0.0, |it| self.bytes[way as usize] / it as f64)
        });
        let (mut factor, mut took) = (1.0_f64, INTERVAL);
        for _ in 0..ROUNDS {
            let added = scale.delay_at(&self.delays, latency.mul_f64(factor));
            took = (INTERVAL + added / threads).max(busy[0]).max(busy[1]);
            factor = factor.midpoint(tier.latency_factor(busy.map(|it| it / took * factor)));
        }
        (took - INTERVAL) * threads
    }
}

/// Those of the measured span, by when they came.
#[derive(Default)]
pub struct FarMisses {
    intervals: BTreeMap<u64, Interval>,
    /// What moving pages has cost the guest.
    pub moves: Duration,
}

impl FarMisses {
    pub fn all(recording: &Recording) -> Self {
        let mut misses = Self::default();
        for event in &recording.events {
            match event {
                Event::Look(look) => _ = misses.add(look, |_| true),
                Event::Warm => misses = Self::default(),
                Event::Pages(_) => {}
            }
        }
        misses
    }

    /// Returns the share of the look's delay with every page far that it has with these.
    #[expect(clippy::cast_possible_truncation, reason = "a count of intervals")]
    pub fn add(&mut self, look: &Look, mut is_far: impl FnMut(Page) -> bool) -> f32 {
        // Each is of the far misses, and then of all.
        let [mut weights, mut lines, mut stored] = [[0.0, f32::MIN_POSITIVE]; 3];
        for miss in &look.misses {
            let (is_far, is_after_far) = (is_far(miss.page), is_far(miss.after));
            weights[0] += miss.weight * miss.more_alone * f32::from(is_far && !is_after_far);
            let add = |sums: &mut [f32; 2], it: f32| {
                *sums = [sums[0] + it * f32::from(is_far), sums[1] + it]
            };
            add(&mut weights, miss.weight);
            add(&mut lines, miss.lines);
            add(&mut stored, miss.lines * f32::from(miss.is_store));
        }
        let [share, of_reads] = [weights, lines].map(|[far, all]| far / all);
        // With no store among the samples, lines are written back where they were read.
        let of_writes = (stored[0] + of_reads) / (stored[1] + 1.0);
        let first = interval_of(look.start);
        // One copy may last for many intervals.
        let parts = ((f64::from(look.seconds) / INTERVAL).ceil() as u64).max(1);
        let part = 1.0 / parts as f32;
        for number in first..first + parts {
            let interval = self.intervals.entry(number).or_default();
            interval.bytes[0] += f64::from(look.bytes[0] * of_reads * part);
            interval.bytes[1] += f64::from(look.bytes[1] * of_writes * part);
            interval.seconds += f64::from(look.seconds * part);
            let sums = interval.delays.iter_mut().zip(look.delays);
            sums.for_each(|(sum, delay)| *sum += delay * share * part);
        }
        share
    }

    /// In weighted seconds summed over threads, on this tier but with this idle latency.
    pub fn delay(
        &self,
        scale: Scale,
        tier: &TierSpec,
        latency: Duration,
        weights: &Weights,
    ) -> f64 {
        let delays = (self.intervals.iter())
            .map(|(number, it)| it.delay(scale, tier, latency) * weights.at(*number));
        delays.sum::<f64>() + self.moves.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{DRAM, chase, cxl};

    fn even() -> Weights {
        Weights::of(&Recording::default())
    }

    fn second_of_chase(keys: &[(&str, &str)], nanos: u64, is_far: fn(Page) -> bool) -> f64 {
        let mut misses = FarMisses::default();
        (0..500).for_each(|nth| _ = misses.add(&chase(nth, &[0, 1, 2, 3]), is_far));
        misses.delay(
            Scale(DRAM),
            &cxl(keys),
            Duration::from_nanos(nanos),
            &even(),
        )
    }

    #[test]
    fn one_long_look_loads_the_link_as_many_short_ones_do() {
        let mut look = chase(0, &[0]);
        look.seconds *= 500.0;
        (look.delays.iter_mut().chain(&mut look.bytes)).for_each(|it| *it *= 500.0);
        let (keys, mut misses) = ([("read_bandwidth", "400MB/s")], FarMisses::default());
        misses.add(&look, |_| true);
        let delay = misses.delay(Scale(DRAM), &cxl(&keys), DRAM * 2, &even());
        let of_short_ones = second_of_chase(&keys, 200, |_| true);
        assert!((delay / of_short_ones - 1.0).abs() < 0.02, "{delay}");
    }

    #[test]
    fn a_miss_that_hides_behind_another_costs_its_latency_when_it_alone_is_far() {
        let mut look = chase(0, &[0, 1]);
        (look.misses[0].weight, look.misses[1].weight) = (0.9, 0.1);
        (look.misses[1].after, look.misses[1].more_alone) = (Page(0), 8.0);
        let share = |far: &[u32]| FarMisses::default().add(&look, |page| far.contains(&page.0));
        for (far, expected) in [(&[0, 1][..], 1.0), (&[0], 0.9), (&[1], 0.9), (&[], 0.0)] {
            assert!((share(far) - expected).abs() < 1e-6, "{far:?}");
        }
    }

    #[test]
    fn a_chase_is_delayed_by_its_far_share_at_any_latency_and_by_a_slow_link() {
        let flat = [("load_curve", "off")];
        for (delay, expected) in [
            (second_of_chase(&flat, 120, |_| true), 0.2),
            (second_of_chase(&flat, 500, |_| true), 4.0),
            (second_of_chase(&flat, 2000, |page| page.0 == 0), 4.75),
            // 640 MB take ten seconds.
            (
                second_of_chase(&[flat[0], ("read_bandwidth", "64MB/s")], 200, |_| true),
                9.0,
            ),
        ] {
            assert!(
                (delay / expected - 1.0).abs() < 0.01,
                "{delay} for {expected}"
            );
        }
        let loaded = second_of_chase(&[("read_bandwidth", "400MB/s")], 200, |_| true);
        assert!((1.15..1.5).contains(&loaded), "{loaded}");
    }
}
