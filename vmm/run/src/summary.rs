//! Fills in `summary.json`.

use tiervm_clock::Breakdown;
use tiervm_guest::ProcessUsage;
use tiervm_memory::{Snapshot, TierSnapshot};
use tiervm_profile::{GuestKind, Profile};
use tiervm_results::{
    FORMAT, Heading, Host, Measured, Named, ProcessSummary, ProfileKeys, Slowdown, TierSummary,
    Time, VERSION, VmSummary, ratio,
};
use tiervm_units::ClockKind;

use crate::meter::Meter;
use crate::slowdown::Totals;
use crate::vm::End;
use crate::{Plan, host};

pub fn heading(profile: &Profile) -> Heading {
    let words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    let host = host::describe();
    Heading {
        format: FORMAT,
        version: VERSION.into(),
        command_line: words.collect(),
        host: Host {
            dram_latency_ns: (profile.dram.device.is_hosts)
                .then(|| tiervm_units::nanos(profile.dram.device.latency())),
            lacks: (profile.cpu.iter().flat_map(tiervm_translate::lacking))
                .map(|it| it.name.into())
                .collect(),
            timing_valid: profile.cpu.is_some() || host.timing_valid,
            ..host
        },
        profile: ProfileKeys(profile.to_json(&profile.vms[0])),
        warnings: Vec::new(),
    }
}

fn of_process(usage: ProcessUsage) -> ProcessSummary {
    ProcessSummary {
        id: usage.id,
        parent: usage.parent,
        command: usage.command,
        exit_code: usage.exit_code,
        peak_held_bytes: usage.peak_bytes,
        cpu_seconds: usage.cpu_time.as_secs_f64(),
        delay_seconds: usage.tier_delay.as_secs_f64(),
    }
}

fn measured(plan: &Plan, meter: &Meter, end: &End) -> Measured {
    if plan.phase.needs_a_mark() && meter.at_warm_up.is_none() {
        return Measured {
            warm_up_unfinished: true,
            from_seconds: end.snapshot.seconds,
            ..Measured::default()
        };
    }
    let measured = meter.measured(&end.snapshot, &end.breakdown);
    let instructions = (end.instructions).map(|all| (all - meter.instructions_before) as f64);
    Measured {
        instructions_per_second: instructions.and_then(|it| ratio(it, measured.seconds)),
        ..measured
    }
}

/// Sums up the VM at `index` in the profile.
pub fn of_vm(plan: &Plan, index: usize, meter: &Meter, end: End) -> VmSummary {
    let (profile, job, measured) = (
        &plan.profile,
        &plan.jobs[index],
        measured(plan, meter, &end),
    );
    let (
        vm,
        End {
            ending,
            snapshot: end,
            breakdown,
            processes,
            instructions,
        },
    ) = (&profile.vms[index], end);
    let tier = |(index, figures): (usize, &TierSnapshot)| {
        let summary = TierSummary {
            kind: profile.tiers[index].kind().into(),
            compression_ratio: meter.compression_ratio(index),
            figures: figures.clone(),
        };
        (figures.name.clone(), summary)
    };
    let (process_count, processes) = processes.unzip();
    VmSummary {
        process_count,
        processes: processes.into_iter().flatten().map(of_process).collect(),
        name: vm.name.clone(),
        guest: match profile.guest {
            GuestKind::App => "app",
            GuestKind::Linux => "linux",
        }
        .into(),
        tracker: end.tracker.into(),
        clock: match profile.clock {
            ClockKind::Emulated => "emulated",
            ClockKind::Real => "real",
        }
        .into(),
        command: job.shown(),
        status: ending.status,
        exit_code: ending.exit_code,
        error: ending.error,
        seconds: end.seconds,
        fast_forwarded_seconds: meter.fast_forwarded_seconds,
        stopped_on_time: ending.is_on_time,
        slowdown: match meter.fast_forwarded_seconds {
            // The misses of that part cost nothing, wherever their pages were.
            Some(_) => Slowdown::default(),
            None => meter.slowdown(&Totals::default(), &Totals::of(&end, &breakdown)),
        },
        peak_dram_bytes: end.peak_dram_bytes,
        peak_held_bytes: end.peak_held_bytes,
        anon: meter.knows_kinds.then_some(end.anon),
        page_cache: meter.knows_kinds.then_some(end.page_cache),
        direct_reclaims: end.reclaim.direct_reclaims,
        tiers: Named(end.tiers.iter().enumerate().map(tier).collect()),
        time: time(&breakdown, &end, profile),
        instructions,
        metrics: meter.metrics(),
        scans: end.scans,
        measured,
        at_warm_up: meter.at_warm_up.clone(),
        last_scan: meter.last_scan.clone(),
        profile: (profile.vms.len() > 1).then(|| ProfileKeys(profile.to_json(vm))),
        pressure: end.pressure,
        file: end.file,
        huge_pages: end.huge_pages,
        reclaim: end.reclaim,
        policy: end.policy,
    }
}

fn time(clock: &Breakdown, end: &Snapshot, profile: &Profile) -> Time {
    let is_emulated = profile.clock == ClockKind::Emulated;
    Time {
        own_work_seconds: clock.own_work.as_secs_f64(),
        dram_stall_seconds: is_emulated.then_some(clock.dram_stall.as_secs_f64()),
        first_touch_seconds: is_emulated.then_some(clock.first_touches.as_secs_f64()),
        first_touches: Some(end.first_touches),
        delay_seconds: Totals::of(end, clock).delay,
        idle_seconds: clock.idle.as_secs_f64(),
        traps: clock.traps,
        spinning_seconds: clock.spinning.as_secs_f64(),
        core_wait_seconds: Some(clock.core_wait.as_secs_f64()),
        contention_seconds: is_emulated.then_some(clock.contention.as_secs_f64()),
        noise_cut_seconds: 0.0,
        overhead_seconds: clock.overhead.as_secs_f64(),
        fault_floor_ns: clock.fault_floor.map(tiervm_units::nanos),
        samples: clock.samples,
        tier_samples: clock.tier_samples,
        unattributed_share: ratio(clock.unattributed_samples as f64, clock.tier_samples as f64),
        unattributed_seconds: Some(clock.unattributed.as_secs_f64()),
    }
}
