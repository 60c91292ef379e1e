//! The short answer, for the terminal.

use std::path::Path;

use tiervm_process::output::columns;
use tiervm_results::VmSummary;
use tiervm_results::advice::{Advice, Curve, Device, Function, SiteShare};
use tiervm_settings::{format_percent, round_size};

use crate::run::table::{or_absent, seconds};

const MOST_ROWS: usize = 5;
const LONGEST_NAME: usize = 64;
/// A row with less of the delay is left to the report, unless it is much memory.
const NEGLIGIBLE: f64 = 0.01;

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// Names come from the guest's files, and must not steer the terminal.
fn plain(name: &str) -> String {
    let mut letters = name
        .chars()
        .map(|it| if it.is_control() { ' ' } else { it });
    let start = String::from_iter(letters.by_ref().take(LONGEST_NAME));
    start + if letters.next().is_some() { "…" } else { "" }
}

fn table<const N: usize>(
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Option<String> {
    let rows = Vec::from_iter(
        [head.map(String::from)]
            .into_iter()
            .chain(rows)
            .map(Vec::from),
    );
    (rows.len() > 1).then(|| columns(&rows, 1))
}

pub fn answer(advice: &Advice, vm: &VmSummary, report: &Path) -> String {
    let device = |it: &Device| {
        [
            it.name.clone(),
            format!("{:.0} ns", it.latency_ns),
            percent(it.slowdown),
        ]
    };
    let is_other = |it: &&Device| (it.latency_ns - advice.tier.latency_ns).abs() > 1.0;
    let mut devices = Vec::from_iter(advice.presets.iter().filter(is_other).chain([&advice.tier]));
    devices.sort_by(|a, b| a.latency_ns.total_cmp(&b.latency_ns));
    let least = |curve: &Curve| {
        let point = curve.least?;
        Some([
            format!("{} on {}", curve.policy, curve.tier),
            round_size(point.dram_bytes),
            percent(point.share_of_base()),
            or_absent(point.slowdown, percent),
            or_absent(point.cost_of_base(), percent),
        ])
    };
    let site = |it: &SiteShare| {
        let caller = it.caller.iter().map(|caller| format!(", from {caller}"));
        let name = it.name.clone() + &String::from_iter(caller);
        [
            plain(&name),
            round_size(it.peak_bytes),
            percent(it.delay_share),
        ]
    };
    let matters =
        |it: &&SiteShare| it.delay_share >= NEGLIGIBLE || it.peak_bytes * 10 >= advice.peak_bytes;
    let function = |it: &Function| {
        let name = it
            .line
            .as_ref()
            .map_or(it.name.clone(), |line| format!("{line} in {}", it.name));
        [plain(&name), percent(it.delay_share)]
    };
    let functions = advice
        .functions
        .iter()
        .filter(|it| it.delay_share >= NEGLIGIBLE);
    let for_target = format!("least DRAM for {}", format_percent(advice.target));
    let (in_use, words) = advice.base();
    let base = format!(
        "share and cost are of DRAM for the {} {words}\n",
        round_size(in_use)
    );
    let peak = |label: &str, bytes| [label.to_owned(), round_size(bytes)];
    let peaks = advice.peaks.iter().flat_map(|it| {
        [
            peak("anonymous", it.anon_bytes),
            peak("page cache", it.page_cache_bytes),
            peak(
                "in use: all but page cache that is used once",
                it.in_use_bytes,
            ),
        ]
    });
    let tables = [
        table(["memory", "peak"], peaks),
        table(
            ["all memory on", "latency", "slowdown"],
            devices.into_iter().map(device),
        ),
        table(
            [&for_target, "DRAM", "share", "slowdown", "cost"],
            advice.by_dram.iter().filter_map(least),
        )
        .map(|rows| rows + &base),
        table(
            ["memory from", "size", "of the delay"],
            advice
                .sites
                .iter()
                .filter(matters)
                .take(MOST_ROWS)
                .map(site),
        ),
        table(
            ["waited for in", "of the delay"],
            functions.take(MOST_ROWS).map(function),
        ),
    ];
    let check = advice
        .check
        .iter()
        .map(|check| format!("check:  {}\n", check.command));
    format!(
        "\n{} in DRAM{}\n\n{}\n{}report: {}",
        seconds(vm.measured.seconds),
        if vm.measured.after_warm_up {
            " after the warm-up"
        } else {
            ""
        },
        Vec::from_iter(tables.into_iter().flatten()).join("\n"),
        String::from_iter(check),
        report.display()
    )
}
