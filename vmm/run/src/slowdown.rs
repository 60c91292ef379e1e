//! A run's own estimate of how much longer it took than it would have with every page in DRAM.
//!
//! Delays are summed over threads, and threads run side by side. The clock says what share of them was on
//! the critical path. Idle time stays as it is. For one thread that gives the run's time less its delays.

use tiervm_clock::Breakdown;
use tiervm_memory::Snapshot;
use tiervm_results::{Slowdown, ratio};

/// Standard deviations to either side of a 95% interval.
const Z_95: f64 = 1.96;

/// A VM's time from its start, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    elapsed: f64,
    idle: f64,
    /// What the threads would have spent with every page in DRAM too, summed over them.
    pub in_dram: f64,
    contention: f64,
    /// What tiers, reclaim and file refaults added to that.
    pub delay: f64,
    /// The part of that which the clock has put down to threads, and what of this has made the VM later.
    of_threads: f64,
    critical: f64,
    /// The sampling variances of those two.
    variances: [f64; 2],
    /// One over the VM's count of cores.
    a_core: f64,
}

impl Totals {
    pub fn of(memory: &Snapshot, clock: &Breakdown) -> Self {
        let tiers = memory.tiers.iter().map(|tier| tier.injected_seconds);
        let reclaim = memory.reclaim.direct_seconds + memory.reclaim.stolen_seconds;
        Self {
            elapsed: memory.seconds,
            idle: clock.idle.as_secs_f64(),
            in_dram: (clock.own_work + clock.dram_stall + clock.first_touches + clock.contention)
                .as_secs_f64(),
            contention: clock.contention.as_secs_f64(),
            delay: tiers.sum::<f64>() + memory.file.injected_seconds + reclaim,
            of_threads: clock.delay.as_secs_f64(),
            critical: clock.critical_delay.as_secs_f64(),
            variances: clock.variances,
            a_core: ratio(1.0, clock.cores as f64).unwrap_or(0.0),
        }
    }

    /// For a span with no delay: the slowdown for each second of one that it might have had.
    pub fn slowdown_a_second_since(&self, start: &Self) -> f64 {
        let (elapsed, in_dram) = (self.elapsed - start.elapsed, self.in_dram - start.in_dram);
        let running = (elapsed - (self.idle - start.idle)).min(in_dram).max(0.0);
        ratio(running, in_dram * elapsed).unwrap_or(0.0)
    }

    pub fn slowdown_since(&self, start: &Self) -> Slowdown {
        let since = |total: fn(&Self) -> f64| (total(self) - total(start)).max(0.0);
        let (elapsed, delay) = (since(|at| at.elapsed), since(|at| at.delay));
        let in_dram = since(|at| at.in_dram);
        if in_dram == 0.0 {
            return Slowdown::default();
        }
        // Idle time is the whole run's, so a VM may also have slept while another ran.
        let running = (elapsed - since(|at| at.idle)).clamp(0.0, in_dram + delay);
        // Stalls that other threads have worked through on the same cores have cost nothing.
        let busy = since(|at| at.in_dram - at.contention) * self.a_core;
        let most = ratio((running - busy).max(0.0), delay).unwrap_or(1.0);
        let evenly = running / (in_dram + delay);
        let critical = ratio(since(|at| at.critical), since(|at| at.of_threads));
        let weight = critical.unwrap_or(evenly).min(most).min(1.0);
        let of = |added: f64| ratio(added.max(0.0) * weight, elapsed - delay * weight);
        // An error in the time in DRAM moves the ratio as one in the delay does, in proportion.
        let variance =
            since(|at| at.variances[1]) + since(|at| at.variances[0]) * (delay / in_dram).powi(2);
        let noise = Z_95 * variance.sqrt();
        Slowdown {
            slowdown: of(delay),
            slowdown_low: of(delay - noise),
            slowdown_high: of(delay + noise),
            thread_slowdown: ratio(delay, in_dram),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn totals([elapsed, idle, in_dram, delay, variance]: [f64; 5]) -> Totals {
        Totals {
            elapsed,
            idle,
            in_dram,
            delay,
            variances: [0.0, variance],
            ..Totals::default()
        }
    }

    #[test]
    fn threads_side_by_side_count_once_and_idle_time_does_not_shrink() {
        for (what, end, slowdown) in [
            ("one thread", [3.0, 0.0, 2.0, 1.0, 0.0], 0.5),
            ("four threads", [3.0, 0.0, 8.0, 4.0, 0.0], 0.5),
            ("a sleep", [5.0, 2.0, 2.0, 1.0, 0.0], 0.25),
            ("a sleep beside another VM", [5.0, 0.0, 2.0, 1.0, 0.0], 0.25),
            ("no delay", [5.0, 2.0, 3.0, 0.0, 0.0], 0.0),
        ] {
            let found = totals(end).slowdown_since(&Totals::default());
            assert_eq!(found.slowdown, Some(slowdown), "{what}");
        }
    }

    #[test]
    fn stalls_behind_other_threads_work_do_not_slow_a_vm_whose_cores_are_busy() {
        let end = Totals {
            a_core: 0.5,
            ..totals([5.0, 0.0, 8.0, 8.0, 0.0])
        };
        assert_eq!(end.slowdown_since(&Totals::default()).slowdown, Some(0.25));
    }

    #[test]
    fn a_span_has_its_own_delay_and_its_own_noise() {
        let start = totals([9.0, 1.0, 1.0, 7.0, 0.75]);
        let found = totals([15.0, 1.0, 5.0, 9.0, 1.0]).slowdown_since(&start);
        assert_eq!(found.interval(), Some((0.5 - 0.245, 0.5 + 0.245)));
        assert_eq!(start.slowdown_since(&start).slowdown, None);
    }
}
