//! The table that closes a run, and the forms in which people read its figures.

use std::time::Duration;

use tiervm_process::output::columns;
use tiervm_profile::{Profile, VmProfile};
use tiervm_results::{
    Host, ProcessSummary, Slowdown, Status, Summary, TierSummary, VmSummary, ratio,
};
use tiervm_settings::{format_duration, round_duration, round_size};
use tiervm_units::PAGE_BYTES;

use super::memory_table;

pub const ABSENT: &str = "-";
const MOST_METRICS: usize = 24;
const MOST_PROCESSES: usize = 8;
const LONGEST_COMMAND: usize = 40;

type Row = Vec<String>;

pub fn size(bytes: i64) -> String {
    let sign = if bytes < 0 { "-" } else { "" };
    format!("{sign}{}", round_size(bytes.unsigned_abs()))
}

pub fn seconds(seconds: f64) -> String {
    round_duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

/// Small shares get more decimals, since targets are as low as 0.1%.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        percent if percent.abs() < 0.001 => "<0.001%".into(),
        percent if percent.abs() < 1.0 => format!("{percent:.3}%"),
        percent => format!("{percent:.1}%"),
    }
}

pub fn or_absent<T>(figure: Option<T>, show: impl FnOnce(T) -> String) -> String {
    figure.map_or_else(|| ABSENT.into(), show)
}

pub fn closing(summary: &Summary, profile: &Profile) -> String {
    let block = |(vm, keys): (&VmSummary, &VmProfile)| {
        let tables = [
            tiers(vm),
            time(vm),
            slowdown(vm),
            processes(vm),
            metrics(vm),
        ];
        let tables = tables
            .iter()
            .filter(|rows| rows.len() > 1)
            .map(|rows| columns(rows, 1));
        let tables = Vec::from_iter([memory_table::draw(vm, keys)].into_iter().chain(tables));
        format!(
            "\n{}\n\n{}{}",
            headline(vm, summary),
            tables.join("\n"),
            footnote(vm, keys)
        )
    };
    let blocks: String = summary.vms.iter().zip(&profile.vms).map(block).collect();
    (blocks + &lacking(&summary.heading.host))
        .trim_end()
        .to_owned()
}

/// No warning, since few hosts have every instruction of another maker's processor.
fn lacking(host: &Host) -> String {
    if host.lacks.is_empty() {
        return String::new();
    }
    format!(
        "\nPrograms were not told of the instructions that this host lacks: {}.\n\
         cpu.instructions narrows the profile's set, so that hosts agree.\n",
        host.lacks.join(", ")
    )
}

fn headline(vm: &VmSummary, summary: &Summary) -> String {
    let ending = match (vm.exit_code, vm.status) {
        (Some(code), _) => format!("exited with status {code}"),
        (_, Status::Ok) if vm.stopped_on_time => "was stopped on time".into(),
        (_, Status::Ok) => "ended with its clients".into(),
        (_, Status::Timeout) => "timed out".into(),
        (_, Status::Interrupted) => "was interrupted".into(),
        (_, Status::OutOfMemory) => "ran out of memory".into(),
        _ => "failed".into(),
    };
    let (own, wall) = (seconds(vm.seconds), seconds(summary.wall_seconds));
    format!(
        "{} {ending} after {own} on the {} clock; the run took {wall}{}",
        vm.name,
        vm.clock,
        phase(vm)
    )
}

fn phase(vm: &VmSummary) -> String {
    let (from, length) = (vm.measured.from_seconds, vm.measured.seconds);
    let mut line = match (vm.measured.after_warm_up, vm.measured.warm_up_unfinished) {
        (true, _) => format!(
            "\nMeasured for {} after a warm-up of {}",
            seconds(length),
            seconds(from)
        ),
        (_, true) => "\nNothing was measured, since the warm-up never ended".into(),
        _ => return String::new(),
    };
    line.extend(
        (vm.fast_forwarded_seconds)
            .map(|it| format!("; the first {} were fast-forwarded", seconds(it))),
    );
    line
}

fn footnote(vm: &VmSummary, keys: &VmProfile) -> String {
    match vm.scans {
        0 => format!(
            "\nThe run ended before its first scan at {}, so there are no ages.\n",
            format_duration(keys.scan_period)
        ),
        _ if vm
            .last_scan
            .as_ref()
            .is_some_and(|it| it.sampled_bytes.is_some()) =>
        {
            "\nAges are from a sample of the pages; tracker.shortcuts=first-touch tracks each one.\n"
                .into()
        }
        _ => String::new(),
    }
}

fn tiers(vm: &VmSummary) -> Vec<Row> {
    let row = |(name, tier): &(String, TierSummary)| {
        let (figures, latency) = (&tier.figures, tier.figures.fault_latency.as_ref());
        let nanos = |nanos| round_duration(Duration::from_nanos(nanos));
        vec![
            format!("  {name} ({})", tier.kind),
            round_size(figures.peak_pages * PAGE_BYTES),
            figures.demotions.to_string(),
            figures.promotions.to_string(),
            or_absent(tier.compression_ratio, |ratio| format!("{ratio:.2}x")),
            or_absent(latency.map(|latency| latency.p50_ns), nanos),
            or_absent(latency.map(|latency| latency.p99_ns), nanos),
        ]
    };
    let titles = [
        "Tier",
        "peak",
        "demoted",
        "promoted",
        "compression",
        // On the real clock the guest may have waited longer than the model says.
        if vm.is_on_real_clock() {
            "modelled fault p50"
        } else {
            "fault p50"
        },
        "p99",
    ];
    let titles = titles.map(String::from).into();
    [titles]
        .into_iter()
        .chain(vm.tiers.0.iter().map(row))
        .collect()
}

fn time(vm: &VmSummary) -> Vec<Row> {
    let time = &vm.time;
    let seen_overhead = vm.is_on_real_clock().then_some(time.overhead_seconds);
    let work = time.own_work_seconds + time.dram_stall_seconds.unwrap_or(0.0);
    // Reclaim's part of the wait for cores is a delay.
    let waits = [
        (
            "waiting for a core",
            time.core_wait_seconds.unwrap_or(0.0) - vm.reclaim.stolen_seconds,
        ),
        ("contention", time.contention_seconds.unwrap_or(0.0)),
        ("spinning", time.spinning_seconds),
    ];
    let total = work
        + waits.iter().map(|(_, seconds)| seconds).sum::<f64>()
        + time.first_touch_seconds.unwrap_or(0.0)
        + time.delay_seconds
        + time.idle_seconds
        + seen_overhead.unwrap_or(0.0);
    let part = |label: &str, part: f64| {
        vec![
            format!("  {label}"),
            seconds(part),
            or_absent(ratio(part, total), percent),
        ]
    };
    let mut rows = vec![
        ["Time, all threads", "", "of the sum"]
            .map(String::from)
            .into(),
        part("own work", time.own_work_seconds),
    ];
    rows.extend(
        time.dram_stall_seconds
            .map(|stall| part("DRAM stall", stall)),
    );
    rows.extend(
        time.first_touch_seconds
            .map(|cost| part("first touches", cost)),
    );
    for (name, tier) in &vm.tiers.0 {
        rows.push(part(
            &format!("delay on {name}"),
            tier.figures.injected_seconds,
        ));
    }
    let others = [
        ("reading files back", vm.file.injected_seconds),
        ("direct reclaim", vm.reclaim.direct_seconds),
        ("lost to reclaim cores", vm.reclaim.stolen_seconds),
    ];
    let others = others
        .into_iter()
        .chain(waits)
        .filter(|(_, seconds)| *seconds > 0.0);
    rows.extend(others.map(|(label, seconds)| part(label, seconds)));
    rows.push(part("idle", time.idle_seconds));
    rows.push(match seen_overhead {
        Some(overhead) => part("emulator's overhead", overhead),
        None => vec![
            "  emulator's overhead".into(),
            seconds(time.overhead_seconds),
            "hidden".into(),
        ],
    });
    let unattributed = time.unattributed_seconds.filter(|part| *part > 0.0);
    rows.extend(unattributed.map(|part| {
        vec![
            "  work and stall unattributed".into(),
            seconds(part),
            or_absent(ratio(part, work), percent),
            "of work and stall".into(),
        ]
    }));
    rows
}

fn slowdown(vm: &VmSummary) -> Vec<Row> {
    let row = |label: &str, of: Slowdown| {
        let range = |(low, high)| format!("{} to {}", percent(low), percent(high));
        Some(vec![
            format!("  {label}"),
            percent(of.slowdown?),
            or_absent(of.interval().filter(|(low, high)| low < high), range),
            or_absent(of.thread_slowdown, percent),
        ])
    };
    let titles = [
        "Slowdown against all-DRAM",
        "run",
        "95% of sampling noise",
        "threads' time",
    ];
    let mut rows = vec![titles.map(String::from).into()];
    if !vm.tiers.0.is_empty() || vm.time.delay_seconds > 0.0 {
        rows.extend(row("whole run", vm.slowdown));
        rows.extend(
            row("after warm-up", vm.measured.slowdown).filter(|_| vm.measured.after_warm_up),
        );
    }
    rows
}

/// Those that took longest, if there was more than one.
fn processes(vm: &VmSummary) -> Vec<Row> {
    let count = vm.process_count.unwrap_or(0);
    let mut longest = Vec::from_iter(vm.processes.iter().filter(|_| count > 1));
    let time = |process: &ProcessSummary| process.cpu_seconds + process.delay_seconds;
    longest.sort_by(|a, b| time(b).total_cmp(&time(a)));
    let row = |process: &&ProcessSummary| {
        let command = process.command.join(" ");
        let shown = command
            .chars()
            .map(|it| if it.is_control() { ' ' } else { it });
        vec![
            format!("  {}", String::from_iter(shown.take(LONGEST_COMMAND))),
            round_size(process.peak_held_bytes),
            seconds(process.cpu_seconds),
            seconds(process.delay_seconds),
        ]
    };
    let heading = [
        &format!("Processes, of {count}"),
        "peak",
        "CPU time",
        "delay",
    ];
    let rows = longest.iter().take(MOST_PROCESSES).map(row);
    std::iter::once(heading.map(String::from).to_vec())
        .chain(rows)
        .collect()
}

fn metrics(vm: &VmSummary) -> Vec<Row> {
    let row = |(name, value): &(String, f64)| {
        let shown = match value.abs() {
            _ if value.fract() == 0.0 && value.abs() < 1e15 => format!("{value}"),
            0.01..1e3 => format!("{value:.3}"),
            1e3..1e15 => format!("{value:.0}"),
            _ => format!("{value:.3e}"),
        };
        vec![format!("  {name}"), shown]
    };
    let mut rows = vec![vec!["Reported by the program".into()]];
    rows.extend(vm.metrics.0.iter().take(MOST_METRICS).map(row));
    if vm.metrics.0.len() > MOST_METRICS {
        rows.push(vec!["  (the rest are in summary.json)".into()]);
    }
    rows
}
