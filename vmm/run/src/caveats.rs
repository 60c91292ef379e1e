//! Warnings about a run's timing that can be given only once it has ended.

use std::time::Duration;

use tiervm_devices::{Direction, TierSpec};
use tiervm_machine::clock::{Breakdown, ClockKind};
use tiervm_profile::Profile;
use tiervm_results::{Host, ratio};
use tiervm_settings::round_duration;

use crate::slowdown::Totals;
use crate::vm::End;

/// A smaller share of the own work, or fewer samples, could not move a result by much.
const NOTABLE_SPINNING: f64 = 0.05;
const FEWEST_SAMPLES: u64 = 50;
/// A call leaves a few microseconds of cold caches, which is a tenth of this.
const DENSE_CALLS: Duration = Duration::from_micros(30);
/// Fewer are a program's start-up.
const FEWEST_CALLS: u64 = 10_000;
const MUCH_UNATTRIBUTED: f64 = 0.2;
/// With fewer, one or two would make up that share.
const FEWEST_TRACES: u64 = 20;
/// The most own work that the cold caches after a fault have been seen to add.
const COLD_AFTER_FAULT: Duration = Duration::from_micros(4);
const NOTABLE_COLD: f64 = 0.1;
/// The same for a fault that only tells the tracker of a touch. Such faults often add nothing, so
/// their share must be larger.
const COLD_AFTER_TRACKING: Duration = Duration::from_nanos(1500);
const NOTABLE_TRACKING: f64 = 0.2;
/// Fewer are a program's start-up.
const FEWEST_FAULTS: u64 = 5000;
const FEWEST_BLURRING_FAULTS: u64 = 1000;
/// The share of the faults that must have come while several threads ran.
const NOTABLE_TOGETHER: f64 = 0.2;
/// Tails near saturation have read alike where faults take 90 to 160 µs, and ten times as long
/// where they take 200.
const SLOW_FAULT: Duration = Duration::from_micros(175);

pub fn of(end: &End, profile: &Profile, host: &Host) -> Vec<String> {
    let (time, totals) = (&end.breakdown, Totals::of(&end.snapshot, &end.breakdown));
    let mut warnings = Vec::from_iter(unattributed(time));
    match profile.clock {
        ClockKind::Real => warnings.extend(floors(time, &profile.tiers)),
        ClockKind::Emulated => {
            warnings.extend(spinning(time).into_iter().chain(dense_calls(time)));
            let seconds = totals.in_dram + totals.delay;
            warnings.extend(dense_faults(time, seconds, host.cpus));
            let processes = end.processes.as_ref().map_or(1, |(ever, _)| *ever);
            let first_touches = end.snapshot.first_touches;
            warnings.extend(dense_tracking(time, first_touches, processes, seconds));
            warnings.extend(rough_slowdown(time.pager_faults, &totals));
        }
    }
    warnings
}

/// Whether the threads of these VMs did clearly more work than one could have.
pub fn have_computed_at_once<'a>(ends: impl Iterator<Item = &'a End>) -> bool {
    let busy = |end: &End| ratio(work(&end.breakdown).as_secs_f64(), end.snapshot.seconds);
    ends.filter_map(busy).sum::<f64>() > 1.0 + NOTABLE_TOGETHER
}

/// What samples are taken of.
fn work(time: &Breakdown) -> Duration {
    time.own_work + time.dram_stall
}

fn unattributed(time: &Breakdown) -> Option<String> {
    let share = time.unattributed.div_duration_f64(work(time));
    (time.tier_samples >= FEWEST_TRACES && share > MUCH_UNATTRIBUTED).then(|| {
        format!(
            "{:.0}% of the program's time is unattributed: the sampler could not follow its code \
             there, and could only guess at its memory stalls, so its time and its slowdown may \
             be far off",
            share.min(1.0) * 100.0
        )
    })
}

/// `seconds` is all of the threads' time, delays included.
fn dense_faults(time: &Breakdown, seconds: f64, cores: Option<usize>) -> Vec<String> {
    let faults = time.pager_faults as f64;
    let cold = COLD_AFTER_FAULT
        .mul_f64(faults)
        .min(time.work_in_fault_windows);
    let share = ratio(cold.as_secs_f64(), seconds).unwrap_or(0.0);
    if time.pager_faults < FEWEST_FAULTS || share < NOTABLE_COLD {
        return Vec::new();
    }
    let mut warnings = vec![format!(
        "the program took {} faults, and each leaves the caches cold for up to {}, which counts \
         as its own work: up to {:.0}% of its time may be that, so its time is overstated and its \
         own slowdown understated",
        time.pager_faults,
        round_duration(COLD_AFTER_FAULT),
        share * 100.0
    )];
    if cores != Some(1) && time.faults_on_shared_cores as f64 > faults * NOTABLE_TOGETHER {
        warnings.push(
            "those faults came while several threads ran, and each disturbs the other cores too, \
             which overstates the work further; run under `taskset -c 0` to avoid that"
                .into(),
        );
    }
    if let Some(floor) = time.fault_floor.filter(|floor| *floor > SLOW_FAULT) {
        warnings.push(format!(
            "each of those faults cost this host {}; on so slow a host, a server near saturation \
             may read ten times its tail latency and a fraction of its load capacity; compare \
             systems on one host, and repeat each run",
            round_duration(floor)
        ));
    }
    warnings
}

/// A page's first touch may be a minor fault too, but is one on the emulated machine as well.
fn dense_tracking(
    time: &Breakdown,
    first_touches: u64,
    processes: u64,
    seconds: f64,
) -> Option<String> {
    let faults = time.minor_faults.saturating_sub(first_touches);
    let cold = COLD_AFTER_TRACKING.mul_f64(faults as f64).min(work(time));
    let share = ratio(cold.as_secs_f64(), seconds)?;
    if faults < FEWEST_FAULTS || share < NOTABLE_TRACKING {
        return None;
    }
    // The host's count does not tell a child's faults on what it inherited from the tracker's.
    let (cause, remedy) = if processes > 1 {
        (
            format!(
                "{processes} processes took {faults} faults, on pages that they inherited or read \
                 first, or that scans and reclaim watch"
            ),
            ", or raise tracker.period if the processes are long-lived",
        )
    } else {
        (
            format!("scans, reclaim and first reads took {faults} faults"),
            ", raise tracker.period, or use a host with the hardware tracker",
        )
    };
    Some(format!(
        "{cause}, and each leaves the caches cold for up to {}: up to {:.0}% of its time may be \
         that, so its time is overstated; go by its own slowdown{remedy}",
        round_duration(COLD_AFTER_TRACKING),
        share * 100.0
    ))
}

/// The own slowdown divides by the work, which faults blur even where delays dwarf the blur.
fn rough_slowdown(faults: u64, totals: &Totals) -> Option<String> {
    let blur = COLD_AFTER_FAULT.as_secs_f64() * faults as f64;
    let is_slowed = totals.delay > totals.in_dram * NOTABLE_COLD;
    (faults >= FEWEST_BLURRING_FAULTS && is_slowed && blur > totals.in_dram / 2.0).then(|| {
        "the program did too little work between faults for that to be measured well, so its own \
         slowdown may be off severalfold; compare its time with a run under --profile dram"
            .into()
    })
}

/// On the real clock a fault takes what it costs the host, if that is more than the profile's.
fn floors(time: &Breakdown, tiers: &[TierSpec]) -> Vec<String> {
    let warning = |tier: &TierSpec| {
        let latency = tier.latency(Direction::Read);
        let floor =
            (time.fault_floor).filter(|&floor| !tier.is_byte_addressable() && latency < floor)?;
        Some(format!(
            "tier {} is configured for {}, but a fault costs this host {}, and on the real clock \
             the guest waits for that; the app guest's emulated clock has no such floor",
            tier.name(),
            round_duration(latency),
            round_duration(floor)
        ))
    };
    tiers.iter().filter_map(warning).collect()
}

/// A thread that spins waits out the other's overhead too, and the clock cannot see what it is for.
fn spinning(time: &Breakdown) -> Option<String> {
    let share = time
        .spinning
        .div_duration_f64(work(time).max(time.spinning));
    (time.samples >= FEWEST_SAMPLES && share > NOTABLE_SPINNING).then(|| {
        format!(
            "threads spent {:.0}% of their time spinning for each other in a way that the emulated \
             clock cannot follow: its time may be wrong severalfold; have them sleep instead, or \
             spin in a loop that only reads and pauses",
            share * 100.0
        )
    })
}

fn dense_calls(time: &Breakdown) -> Option<String> {
    let between = work(time).div_f64(time.traps.max(1) as f64);
    (time.traps >= FEWEST_CALLS && between < DENSE_CALLS).then(|| {
        format!(
            "the program left the guest for a system call after every {} of work; each leaves the \
             caches cold, which counts as work, so its time is overstated and a tier's slowdown \
             understated; calls that do not wait are served in place if the host has a core to spare",
            round_duration(between)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slowdown_over_next_to_no_work_is_warned_of() {
        let warns = |in_dram, delay| {
            let mut totals = Totals::default();
            (totals.in_dram, totals.delay) = (in_dram, delay);
            rough_slowdown(2500, &totals).is_some()
        };
        assert!(warns(0.002, 2.5) && !warns(0.1, 2.5) && !warns(0.002, 0.0));
    }

    #[test]
    fn over_a_fifth_of_work_and_stalls_unattributed_is_warned_of() {
        let warning = |tier_samples, milliseconds| {
            unattributed(&Breakdown {
                tier_samples,
                own_work: Duration::from_millis(100),
                dram_stall: Duration::from_millis(900),
                unattributed: Duration::from_millis(milliseconds),
                ..Breakdown::default()
            })
        };
        assert!(warning(500, 190).is_none() && warning(3, 970).is_none());
        assert!(warning(500, 970).unwrap().starts_with("97%"));
    }

    #[test]
    fn a_run_with_no_work_to_speak_of_has_not_spun() {
        let time = Breakdown {
            samples: 1000,
            ..Breakdown::default()
        };
        assert_eq!(spinning(&time), None);
    }

    #[test]
    fn faults_are_warned_of_if_their_cold_caches_could_be_a_tenth_of_the_time() {
        let warnings = |work_ms, together, seconds, cores| {
            let time = Breakdown {
                pager_faults: 50_000,
                work_in_fault_windows: Duration::from_millis(work_ms),
                faults_on_shared_cores: together,
                ..Breakdown::default()
            };
            dense_faults(&time, seconds, Some(cores)).len()
        };
        assert_eq!(
            [warnings(500, 0, 1.0, 2), warnings(500, 40_000, 1.0, 2)],
            [1, 2]
        );
        assert_eq!(warnings(500, 40_000, 1.0, 1), 1);
        assert_eq!(
            [warnings(50, 0, 1.0, 2), warnings(500, 40_000, 3.0, 2)],
            [0, 0]
        );
    }

    #[test]
    fn the_trackers_faults_are_warned_of_if_they_could_be_a_fifth_of_the_time() {
        let warning = |first_touches, work_ms, seconds| {
            let time = Breakdown {
                minor_faults: 200_000,
                own_work: Duration::from_millis(work_ms),
                ..Breakdown::default()
            };
            dense_tracking(&time, first_touches, 1, seconds)
        };
        assert!(warning(0, 1000, 1.0).unwrap().contains("up to 30%"));
        assert_eq!(warning(0, 1000, 2.0), None);
        assert_eq!(warning(100_000, 1000, 1.0), None);
        assert_eq!(warning(0, 100, 1.0), None);
    }

    #[test]
    fn the_faults_of_several_processes_are_not_all_blamed_on_scans() {
        let time = Breakdown {
            minor_faults: 200_000,
            own_work: Duration::from_secs(1),
            ..Breakdown::default()
        };
        let names_forks = |processes| {
            let warning = dense_tracking(&time, 0, processes, 1.0).unwrap();
            warning.contains("inherited")
        };
        assert!(names_forks(300) && !names_forks(1));
    }

    #[test]
    fn a_host_with_slow_faults_is_warned_of_only_if_they_are_dense() {
        let warns = |pager_faults, floor_us| {
            let time = Breakdown {
                pager_faults,
                work_in_fault_windows: Duration::from_millis(500),
                fault_floor: Some(Duration::from_micros(floor_us)),
                ..Breakdown::default()
            };
            let warnings = dense_faults(&time, 1.0, Some(1));
            warnings.iter().any(|it| it.contains("cost this host"))
        };
        assert!(warns(50_000, 200) && !warns(50_000, 100) && !warns(6000, 200));
    }

    #[test]
    fn only_many_calls_close_together_are_warned_of() {
        let warns = |traps, milliseconds| {
            let own_work = Duration::from_millis(milliseconds);
            dense_calls(&Breakdown {
                traps,
                own_work,
                ..Breakdown::default()
            })
            .is_some()
        };
        assert!(warns(20_000, 200) && !warns(20_000, 2000) && !warns(2000, 2));
    }
}
