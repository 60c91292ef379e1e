//! Warnings about a run's timing that can be given only once it has ended.

use tiervm_devices::{Direction, TierSpec};
use tiervm_machine::clock::{Breakdown, ClockKind};
use tiervm_settings::round_duration;

use crate::profile::Profile;

/// A smaller share of the own work, or fewer samples, could not move a result by much.
const NOTABLE_SPINNING: f64 = 0.05;
const FEWEST_SAMPLES: u64 = 50;

pub fn of(time: &Breakdown, profile: &Profile) -> Vec<String> {
    match profile.clock {
        ClockKind::Real => floors(time, &profile.tiers),
        ClockKind::Emulated => Vec::from_iter(spinning(time)),
    }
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
    let share = time.spinning.div_duration_f64(time.own_work).min(1.0);
    (time.samples >= FEWEST_SAMPLES && share > NOTABLE_SPINNING).then(|| {
        format!(
            "threads spent {:.0}% of their time spinning for each other, which the emulated clock \
             cannot follow: its time may be wrong severalfold; have them sleep instead, as OpenMP \
             does under OMP_WAIT_POLICY=passive",
            share * 100.0
        )
    })
}
