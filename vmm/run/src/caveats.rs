//! Warnings about the real clock's timing that can be given only once it has ended.

use tiervm_clock::Breakdown;
use tiervm_devices::{Direction, TierSpec};
use tiervm_profile::Profile;
use tiervm_results::ratio;
use tiervm_settings::round_duration;
use tiervm_units::ClockKind;

use crate::vm::End;

const MUCH_UNATTRIBUTED: f64 = 0.2;
/// With fewer, one or two would make up that share.
const FEWEST_TRACES: u64 = 20;
/// The share of the time in which several threads must have run.
const NOTABLE_TOGETHER: f64 = 0.2;

pub fn of(end: &End, profile: &Profile) -> Vec<String> {
    match profile.clock {
        ClockKind::Real => (unattributed(&end.breakdown).into_iter())
            .chain(floors(&end.breakdown, &profile.tiers))
            .collect(),
        ClockKind::Emulated => Vec::new(),
    }
}

/// Whether the threads of these VMs did clearly more work than one could have.
pub fn have_computed_at_once<'a>(ends: impl Iterator<Item = &'a End>) -> bool {
    let busy = |end: &End| ratio(end.breakdown.own_work.as_secs_f64(), end.snapshot.seconds);
    ends.filter_map(busy).sum::<f64>() > 1.0 + NOTABLE_TOGETHER
}

fn unattributed(time: &Breakdown) -> Option<String> {
    let share = time.unattributed.div_duration_f64(time.own_work);
    (time.tier_samples >= FEWEST_TRACES && share > MUCH_UNATTRIBUTED).then(|| {
        format!(
            "{:.0}% of the program's time is unattributed: the sampler could not follow its code \
             there, and could only guess at its memory stalls, so its time and its slowdown may \
             be far off",
            share.min(1.0) * 100.0
        )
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
