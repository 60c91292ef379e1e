//! What a fault costs the host, learnt from samples while the guest runs.
//!
//! A fixed, calibrated cost will not do: it drifts by more than the latencies under study. Samples
//! tell work from faults without bias, but only a millisecond at a time. So the clock hides an
//! estimated cost for each fault, which keeps it smooth, and the samples steer the estimate until
//! the work that is left over agrees with theirs.

/// Windows that an estimate mostly rests on.
const MEMORY: f64 = 200.0;
/// A disagreement with the samples is made good over about this much overhead, in nanoseconds.
const HORIZON: f64 = 60e6;

/// What a thread did between two samples. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    /// Wall time inside the guest, faults included.
    pub in_guest: f64,
    /// What was taken for the guest's own work.
    pub work: f64,
    /// The part of it in which the pager was at work, which is known exactly.
    pub in_pager: f64,
    /// Faults that went to the pager.
    pub pager_faults: f64,
    /// Faults that the host's kernel served by itself.
    pub minor_faults: f64,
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
    pub fn pager_fault(&self) -> f64 {
        self.pager.each() * self.correction()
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
        // Only the time outside the pager is in question, and only a sample in it can answer.
        let unknown = window.in_guest - window.in_pager;
        if pager + minor == 0.0 || unknown <= 0.0 || seen == Seen::Elsewhere {
            return;
        }
        let share = |state| unknown * f64::from(u8::from(seen == state));
        let disagreement = window.work - share(Seen::Working);
        self.excess = (self.excess + disagreement).clamp(-HORIZON / 2.0, HORIZON / 2.0);
        let faulting = share(Seen::Faulting) / (pager + minor);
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
