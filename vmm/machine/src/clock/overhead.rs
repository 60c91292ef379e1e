//! What a fault costs the host, learnt from samples while the guest runs.
//!
//! A fixed, calibrated cost will not do: it drifts by more than the latencies under study. Samples
//! tell work from faults without bias, but only a millisecond at a time. So the clock hides an
//! estimated cost for each fault, which keeps it smooth, and the samples steer the estimate until
//! the work that is left over agrees with theirs.

use super::tsc;

/// The share of a fault's unseen cost that comes before the pager hears of it.
const EXIT_SHARE: f64 = 0.4;
/// Windows that an estimate mostly rests on.
const MEMORY: f64 = 200.0;
/// A disagreement with the samples is made good over about this much overhead, in nanoseconds.
const HORIZON: f64 = 60e6;

/// What a thread did between two samples. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    /// Wall time inside the guest, faults included.
    pub in_guest: f64,
    /// Further wall time that the sample stands for: waits for a core, and the last one's overrun.
    pub set_aside: f64,
    /// What was taken for the guest's own work.
    pub work: f64,
    /// The part of `in_guest` in which the pager was at work, which is known exactly.
    pub in_pager: f64,
    /// Faults that went to the pager.
    pub pager_faults: f64,
    /// Faults that the host's kernel served by itself.
    pub minor_faults: f64,
}

impl Window {
    fn wall(self) -> f64 {
        self.in_guest + self.set_aside
    }

    /// A sample that falls in a fault is `delay`ed to its end, so the next window begins with work.
    /// Unless it takes in the rest of that fault, work is undercounted where faults are slow.
    pub fn overrun(self, delay: f64) -> f64 {
        match self.pager_faults > 0.0 {
            true => delay.min(self.wall() / self.pager_faults).max(0.0),
            false => 0.0,
        }
    }
}

/// What the sample at the end of a window found the thread doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Working,
    /// On the way into a fault or out of it.
    Faulting,
    /// Waiting for the pager, or set aside by the host: time that is known without samples.
    Elsewhere,
}

/// A ratio of two sums that forget the past.
#[derive(Clone, Copy)]
struct Cost {
    time: f64,
    faults: f64,
}

impl Cost {
    /// A first guess that counts for as much as three windows.
    fn guess(each: f64) -> Self {
        const WEIGHT: f64 = 3e6;
        Self {
            time: WEIGHT,
            faults: WEIGHT / each,
        }
    }

    fn each(self) -> f64 {
        self.time / self.faults
    }

    /// A window fades the past by the share of it that these faults took.
    fn learn(&mut self, time: f64, faults: f64, window: f64) {
        let kept = 1.0 - (faults * self.each() / window).min(1.0) / MEMORY;
        self.time = self.time * kept + time;
        self.faults = self.faults * kept + faults;
    }
}

#[derive(Clone, Copy)]
pub struct Overhead {
    pager: Cost,
    minor: Cost,
    /// Work that the clock has counted, less the work that the samples found.
    excess: f64,
}

impl Default for Overhead {
    fn default() -> Self {
        Self {
            pager: Cost::guess(55_000.0),
            minor: Cost::guess(5_000.0),
            excess: 0.0,
        }
    }
}

impl Overhead {
    /// The mean wall time of a fault's way to the pager and back.
    pub fn unseen_cost(&self) -> f64 {
        self.pager.each()
    }

    /// How much to hide for the next such fault.
    fn pager_fault(&self) -> f64 {
        self.pager.each() * self.correction()
    }

    /// The part of it that comes before the pager's work.
    pub fn way_out(&self) -> i64 {
        tsc::whole(self.pager_fault() * EXIT_SHARE)
    }

    pub fn way_back(&self) -> i64 {
        tsc::whole(self.pager_fault() * (1.0 - EXIT_SHARE))
    }

    pub fn minor_fault(&self) -> f64 {
        self.minor.each() * self.correction()
    }

    /// The share of a window's time outside the pager that minor faults are thought to have taken.
    pub fn minor_share(&self, window: Window) -> f64 {
        let unknown = (window.in_guest - window.in_pager).max(1.0);
        (window.minor_faults * self.minor.each() / unknown).min(1.0)
    }

    fn correction(&self) -> f64 {
        1.0 + self.excess / HORIZON
    }

    pub fn learn(&mut self, window: Window, seen: Seen) {
        let pager = window.pager_faults * self.pager.each();
        let minor = window.minor_faults * self.minor.each();
        if pager + minor == 0.0 {
            return;
        }
        // Every window counts: those that end in a wait hide their faults differently from the rest.
        let span = match window.pager_faults > 0.0 {
            true => window.wall(),
            false => window.in_guest,
        };
        let disagreement = window.work - span * f64::from(u8::from(seen == Seen::Working));
        self.excess = (self.excess + disagreement).clamp(-HORIZON / 2.0, HORIZON / 2.0);

        // Only a sample outside the pager can tell what a fault costs there.
        let unknown = window.in_guest - window.in_pager;
        if unknown <= 0.0 || seen == Seen::Elsewhere {
            return;
        }
        let faulting = unknown * f64::from(u8::from(seen == Seen::Faulting)) / (pager + minor);
        (self.pager).learn(faulting * pager, window.pager_faults, unknown);
        (self.minor).learn(faulting * minor, window.minor_faults, unknown);
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    /// The work that the clock would count for each fault of a loop that works for `work` and then
    /// faults, on a host whose floor drifts about `floor`.
    fn counted_work(work: f64, floor: f64) -> f64 {
        let mut random = SmallRng::seed_from_u64(7);
        let mut overhead = Overhead::default();
        let (mut total, mut faults) = (0.0, 0.0);
        for step in 0..6000 {
            let floor = floor * (1.0 + 0.15 * (f64::from(step) / 500.0).sin());
            let mut window = Window::default();
            while window.in_guest < 1e6 {
                let gap = work + floor * random.random_range(0.9..1.1);
                window.in_guest += gap;
                window.work += (gap - overhead.pager_fault()).max(0.0);
                window.pager_faults += 1.0;
            }
            let working = random.random_bool(work / (work + floor));
            overhead.learn(
                window,
                [Seen::Faulting, Seen::Working][usize::from(working)],
            );
            total += window.work;
            faults += window.pager_faults;
        }
        total / faults
    }

    #[test]
    fn work_is_found_when_most_faults_wait_for_a_core() {
        let (work, on_core, floor) = (10_000.0, 30_000.0, 70_000.0);
        let mut random = SmallRng::seed_from_u64(7);
        let mut overhead = Overhead::default();
        let (mut total, mut faults) = (0.0, 0.0);
        for _ in 0..40_000 {
            let (mut window, wait) = (
                Window::default(),
                [0.0, 400_000.0][random.random_range(0..2)],
            );
            while window.wall() < 1e6 {
                // As the clock does, which counts no more than the thread's time on a core.
                let by_wall = work + floor + wait - overhead.pager_fault();
                let counted = by_wall.min(work + on_core - overhead.way_out() as f64);
                window.work += counted;
                window.set_aside += by_wall - counted;
                window.in_guest += counted + overhead.pager_fault();
                window.pager_faults += 1.0;
            }
            let seen = match random.random_range(0.0..work + floor + wait) {
                moment if moment < work => Seen::Working,
                moment if moment < work + floor => Seen::Faulting,
                _ => Seen::Elsewhere,
            };
            overhead.learn(window, seen);
            total += window.work;
            faults += window.pager_faults;
        }
        assert!((total / faults - work).abs() < 700.0, "{}", total / faults);
    }

    #[test]
    fn work_is_found_under_a_drifting_fault_cost_on_fast_and_slow_hosts() {
        for floor in [8_000.0, 70_000.0, 120_000.0] {
            for work in [0.0, 10_000.0, 100_000.0] {
                let counted = counted_work(work, floor);
                let allowed = 1_200_f64.max(work * 0.03);
                assert!((counted - work).abs() < allowed, "{counted} for {work}");
            }
        }
    }
}
