//! The reclaim scheduler (§4.2). As in the authors' code, the watermarks count free pages, so the
//! low-water mark is the larger number.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::EmulatedInstant;

use crate::Status;
use crate::context::whole;
use crate::swap::MOST_THREADS;

const UPDATE_PERIOD: Duration = Duration::from_millis(1);
const CHARGES_PER_UPDATE: u64 = 128;
/// The low-water mark is at least this many high-water marks.
const LOW_OVER_HIGH: u64 = 16;
/// The low-water mark is probed in steps of the memory in use, divided by this.
const PROBE_DIVISOR: u64 = 2000;
/// One thread works below this, until there are rates to go by.
const FIRST_LOW_WATER: u64 = 2048;

/// The refault distances since the last update: the paper's page turnaround.
#[derive(Default)]
struct Turnaround {
    sum: u64,
    refaults: u64,
    last_mean: u64,
}

pub struct AdaptiveScheduler {
    /// Free pages for each thread.
    alpha: u64,
    most_threads: u64,
    most_free_pages: u64,
    adapts_high_water: bool,
    adapts_low_water: bool,

    /// The time and the pages charged, at the last update.
    updated: Option<(EmulatedInstant, u64)>,
    peak_charge_rate: f64,
    /// The threads that it takes to match the peak; none before any thread has worked.
    swap_intensity: Option<u64>,
    turnaround: Turnaround,
    probed_low_water: u64,
}

impl AdaptiveScheduler {
    pub const KEYS: &[&str] = &[
        "alpha",
        "max_threads",
        "adaptive_high_water",
        "adaptive_low_water",
    ];

    pub fn read(keys: &mut Settings, most_free_pages: u64) -> Result<Self, SettingError> {
        let doc = "The most reclaim threads";
        let most_threads = keys.integer("max_threads", 16, 1..=MOST_THREADS, doc)?;
        let default = (most_free_pages / most_threads).clamp(1, 128);
        let doc = "Free pages that the high-water mark holds for each unit of swap intensity";
        Ok(Self {
            alpha: keys.integer("alpha", default, 1..=1 << 20, doc)?,
            most_threads,
            most_free_pages,
            adapts_high_water: keys.flag(
                "adaptive_high_water",
                true,
                "Move the high-water mark with the swap intensity, or hold that at 1",
            )?,
            adapts_low_water: keys.flag(
                "adaptive_low_water",
                true,
                "Start reclaim earlier while pages come back no sooner for it",
            )?,
            updated: None,
            peak_charge_rate: 0.0,
            swap_intensity: None,
            turnaround: Turnaround::default(),
            probed_low_water: 0,
        })
    }

    pub fn inherit(&mut self, other: &Self) {
        (self.peak_charge_rate, self.swap_intensity) =
            (other.peak_charge_rate, other.swap_intensity);
    }

    pub fn note_refault(&mut self, distance: u64) {
        self.turnaround.sum += distance;
        self.turnaround.refaults += 1;
    }

    /// The curve of figure 5: none, then one, then more in proportion to the shortage.
    pub fn threads(&mut self, status: &Status) -> u64 {
        self.update(status);
        if status.free_pages > self.low_water() {
            return 0;
        }
        (self.high_water().saturating_sub(status.free_pages) / self.alpha)
            .clamp(1, self.most_threads)
    }

    pub fn high_water(&self) -> u64 {
        let intensity = self.swap_intensity.unwrap_or(0);
        let most = if self.adapts_high_water {
            self.most_threads
        } else {
            1
        };
        (self.alpha * intensity.min(most)).min(self.most_free_pages)
    }

    pub fn low_water(&self) -> u64 {
        let pages = match self.swap_intensity {
            None => FIRST_LOW_WATER,
            Some(_) => self.probed_low_water.max(LOW_OVER_HIGH * self.high_water()),
        };
        pages.min(self.most_free_pages)
    }

    pub fn swap_intensity(&self) -> Option<u64> {
        self.swap_intensity
    }

    fn update(&mut self, status: &Status) {
        let (then, charged_then) = *self
            .updated
            .get_or_insert((status.now, status.charged_pages));
        let (elapsed, charged) = (status.now - then, status.charged_pages - charged_then);
        if elapsed < UPDATE_PERIOD || charged < CHARGES_PER_UPDATE {
            return;
        }
        self.updated = Some((status.now, status.charged_pages));
        self.peak_charge_rate = self
            .peak_charge_rate
            .max(charged as f64 / elapsed.as_secs_f64());
        if status.background_pages > 0 {
            let seconds_per_page =
                status.background_time.as_secs_f64() / status.background_pages as f64;
            self.swap_intensity = Some(whole(self.peak_charge_rate * seconds_per_page).max(1));
        }
        if self.adapts_low_water {
            self.probe_low_water(status);
        }
    }

    /// Pages that come back sooner than before were taken too early. The paper words this rule the
    /// other way round; this is what the authors' code does.
    fn probe_low_water(&mut self, status: &Status) {
        let Turnaround {
            sum,
            refaults,
            last_mean,
        } = self.turnaround;
        let Some(mean) = sum.checked_div(refaults) else {
            return;
        };
        self.turnaround = Turnaround {
            last_mean: mean,
            ..Turnaround::default()
        };
        self.probed_low_water = if mean < last_mean {
            0
        } else {
            self.low_water() + status.dram_pages() / PROBE_DIVISOR
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{status, with_free};

    /// The status after `millis` in which 1,000 pages a millisecond were charged, and one thread
    /// was seen to reclaim 250.
    fn swapping(millis: u32, free_pages: u64) -> Status {
        Status {
            free_pages,
            charged_pages: 1000 * u64::from(millis),
            background_pages: 256,
            background_time: Duration::from_micros(1025),
            now: EmulatedInstant::START + UPDATE_PERIOD * millis,
            ..status(0.0)
        }
    }

    fn scheduler(pairs: &[(&str, &str)], most_free_pages: u64) -> AdaptiveScheduler {
        let mut scheduler =
            AdaptiveScheduler::read(&mut Settings::of(pairs), most_free_pages).unwrap();
        scheduler.threads(&swapping(0, 0));
        scheduler
    }

    #[test]
    fn one_thread_works_before_there_are_rates() {
        let mut scheduler = scheduler(&[], 100_000);
        assert_eq!(
            [2049, 2048, 0].map(|free| scheduler.threads(&with_free(free))),
            [0, 1, 1]
        );
    }

    #[test]
    fn threads_ramp_up_to_the_swap_intensity() {
        let mut scheduler = scheduler(&[], 100_000);
        let threads =
            [8193, 8192, 512, 256, 128, 0].map(|free| scheduler.threads(&swapping(1, free)));
        assert_eq!(threads, [0, 1, 1, 2, 3, 4]);
    }

    #[test]
    fn a_small_dram_or_a_switch_holds_the_marks_down() {
        let mut small = scheduler(&[], 320);
        assert_eq!(
            [321, 320, 0].map(|free| small.threads(&swapping(1, free))),
            [0, 1, 4]
        );
        let mut fixed = scheduler(&[("adaptive_high_water", "false")], 100_000);
        assert_eq!(fixed.threads(&swapping(1, 0)), 1);
    }

    #[test]
    fn the_low_water_mark_grows_until_the_refault_distance_falls() {
        let mut scheduler = scheduler(&[], 100_000);
        let marks = [(1, 50), (2, 50), (3, 60), (4, 59)].map(|(millis, distance)| {
            scheduler.note_refault(distance);
            scheduler.threads(&swapping(millis, 0));
            scheduler.low_water()
        });
        assert_eq!(marks, [8692, 9192, 9692, 8192]);
    }
}
