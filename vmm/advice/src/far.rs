//! What the misses that go to a byte-addressable tier cost, under the load that they make.

use std::collections::BTreeMap;
use std::time::Duration;

use tiervm_devices::{Direction, TierSpec};
use tiervm_machine::recorder::{Delays, Event, LATENCY_FACTORS, Look, Recording};
use tiervm_units::{EmulatedInstant, Page};

/// The traffic within this many seconds is taken to be even.
const WINDOW: f64 = 0.1;
const LINE_BYTES: f64 = 64.0;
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
struct Window {
    /// Summed over threads.
    seconds: f64,
    delays: Delays,
    /// Read and written.
    bytes: [f64; 2],
}

impl Window {
    fn delay(&self, scale: Scale, tier: &TierSpec, latency: Duration) -> f64 {
        let threads = (self.seconds / WINDOW).max(1.0);
        let ways = [Direction::Read, Direction::Write];
        let busy = ways.map(|way| {
            tier.bandwidth(way)
                .map_or(0.0, |it| self.bytes[way as usize] / it as f64)
        });
        let (mut factor, mut took) = (1.0_f64, WINDOW);
        for _ in 0..ROUNDS {
            let added = scale.delay_at(&self.delays, latency.mul_f64(factor));
            took = (WINDOW + added / threads).max(busy[0]).max(busy[1]);
            factor = factor.midpoint(tier.latency_factor(busy.map(|it| it / took * factor)));
        }
        (took - WINDOW) * threads
    }
}

/// Those of the measured span, by when they came.
#[derive(Default)]
pub struct FarMisses {
    windows: BTreeMap<u64, Window>,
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
    #[expect(clippy::cast_possible_truncation, reason = "a window's number")]
    pub fn add(&mut self, look: &Look, mut is_far: impl FnMut(Page) -> bool) -> f32 {
        let number = ((look.start - EmulatedInstant::START).as_secs_f64() / WINDOW) as u64;
        let window = self.windows.entry(number).or_default();
        let (mut far, mut all) = (0.0, f32::MIN_POSITIVE);
        for miss in &look.misses {
            all += miss.weight;
            if is_far(miss.page) {
                far += miss.weight;
                window.bytes[usize::from(miss.is_store)] += f64::from(miss.lines) * LINE_BYTES;
            }
        }
        let share = far / all;
        let share = (share + 4.0 * look.bend * share * (1.0 - share)).clamp(0.0, 1.0);
        window.seconds += f64::from(look.seconds);
        (window.delays.iter_mut().zip(look.delays)).for_each(|(sum, delay)| *sum += delay * share);
        share
    }

    /// In seconds summed over threads, on this tier but with this idle latency.
    pub fn delay(&self, scale: Scale, tier: &TierSpec, latency: Duration) -> f64 {
        let delays = self
            .windows
            .values()
            .map(|it| it.delay(scale, tier, latency));
        delays.sum::<f64>() + self.moves.as_secs_f64()
    }
}

#[cfg(test)]
pub mod tests {
    use tiervm_devices::TierContext;
    use tiervm_machine::recorder::Miss;
    use tiervm_settings::Settings;

    use super::*;

    pub const DRAM: Duration = Duration::from_nanos(100);

    pub fn cxl(keys: &[(&str, &str)]) -> TierSpec {
        let context = TierContext {
            dram_latency: DRAM,
            seed: 1,
            default_capacity: 1 << 40,
        };
        TierSpec::read("far", "cxl", &mut Settings::of(keys), &context).unwrap()
    }

    /// A chase of 2 ms through these pages, all of it stall.
    #[expect(clippy::cast_possible_truncation, reason = "small numbers")]
    pub fn chase(nth: u32, pages: &[u32]) -> Look {
        let miss = |page: &u32| Miss {
            page: Page(*page),
            is_store: false,
            lines: 20_000.0 / pages.len() as f32,
            weight: 1.0 / pages.len() as f32,
        };
        Look {
            start: EmulatedInstant::START + Duration::from_millis(2) * nth,
            seconds: 0.002,
            stall: 0.002,
            delays: LATENCY_FACTORS.map(|factor| 0.002 * (factor - 1.0) as f32),
            bend: 0.0,
            misses: pages.iter().map(miss).collect(),
        }
    }

    fn second_of_chase(keys: &[(&str, &str)], nanos: u64, is_far: fn(Page) -> bool) -> f64 {
        let mut misses = FarMisses::default();
        (0..500).for_each(|nth| _ = misses.add(&chase(nth, &[0, 1, 2, 3]), is_far));
        misses.delay(Scale(DRAM), &cxl(keys), Duration::from_nanos(nanos))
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
