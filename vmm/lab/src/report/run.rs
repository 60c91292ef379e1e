//! The report of one run.

use std::path::Path;

use serde_json::Value;
use tiervm_settings::{round_duration, round_size};

use super::page::{self, Page, Table, Tone};
use super::run_charts::{RunCharts, Scan};
use crate::Error;
use crate::record::{self, entries, items, number, text};
use crate::statistics::round;

pub fn page(folder: &Path, summary: &Value) -> Result<Page, Error> {
    let timelines = timelines(folder, summary)?;
    let (first, name) = (
        &summary["vms"][0],
        std::path::absolute(folder).unwrap_or_default(),
    );
    let mut page = Page::new(&format!(
        "tiervm run: {}",
        name.file_name().unwrap_or_default().display()
    ));
    match summary["status"].as_str() {
        Some("ok") => {}
        Some(status) => page.notice(
            Tone::Bad,
            format!(
                "the run's status is \"{status}\". {}",
                text(&summary["error"])
            )
            .trim_end(),
        ),
        None => page.notice(
            Tone::Warning,
            "the run has no summary: it is under way, or was killed. This is its timeline so far.",
        ),
    }
    page::warnings(summary)
        .iter()
        .for_each(|warning| page.notice(Tone::Warning, warning));
    let command = &summary["command_line"];
    page.facts(&[
        (
            "Command",
            command.as_array().map_or_else(
                || text(command),
                |words| words.iter().map(text).collect::<Vec<_>>().join(" "),
            ),
        ),
        ("Host", page::describe_host(&summary["host"])),
        (
            "Clock",
            page::describe_clock(&summary["profile"]["time"]["clock"]),
        ),
        ("Tracker", text(&first["tracker"])),
        (
            "Wall time",
            number(summary, "wall_seconds")
                .map(time)
                .unwrap_or_default(),
        ),
        ("Version", text(&summary["version"])),
    ]);

    for (name, scans) in &timelines {
        let vm = items(&summary["vms"])
            .iter()
            .find(|vm| vm["name"] == name.as_str())
            .unwrap_or(&Value::Null);
        let (profile, several) = (
            vm.get("profile")
                .filter(|own| own.is_object())
                .unwrap_or(&summary["profile"]),
            timelines.len() > 1,
        );
        page.heading(&if several {
            format!("VM {name}")
        } else {
            "Results".into()
        });
        headline(&mut page, vm);
        if scans.is_empty() {
            page.paragraph("The run ended before its first scan, so it has no plots over time. Raise time.scale, or lower tracker.period.");
        }
        RunCharts {
            scans,
            vm,
            profile,
            prefix: if several { name } else { "" },
        }
        .add_to(&mut page);
        page.table(&tiers(vm));
        let metrics = entries(&vm["metrics"]).map(|(name, value)| {
            vec![name.clone(), value.as_f64().unwrap_or_default().to_string()]
        });
        page.table(&Table::new(
            &["The program's metric", "Value"],
            1,
            metrics.collect(),
        ));
    }

    let mut keys = Vec::new();
    list_keys("", &summary["profile"], &mut keys);
    if !keys.is_empty() {
        page.heading("Profile");
        page.table(&Table::new(&["Key", "Value"], 2, keys));
    }
    Ok(page)
}

/// Each VM's name with its scans.
fn timelines(folder: &Path, summary: &Value) -> Result<Vec<(String, Vec<Scan>)>, Error> {
    let mut timelines: Vec<_> = items(&summary["vms"])
        .iter()
        .map(|vm| (text(&vm["name"]), Vec::new()))
        .collect();
    let path = folder.join(record::TIMELINE);
    if path.exists() {
        record::read_timeline(&path, |scan: Scan| {
            match timelines.iter_mut().find(|(name, _)| *name == scan.vm) {
                Some((_, scans)) => scans.push(scan),
                None => timelines.push((scan.vm.clone(), vec![scan])),
            }
            Ok(())
        })?;
    }
    Ok(timelines)
}

fn headline(page: &mut Page, vm: &Value) {
    let figure = |path, show: fn(f64) -> String| number(vm, path).map(show).unwrap_or_default();
    let percent = |share| format!("{}%", round(share * 100.0));
    if vm["measured"]["after_warm_up"] == true {
        page.paragraph(&format!(
            "These figures cover the time after the program's warm-up, which ended at {}.",
            figure("measured/from_seconds", time)
        ));
    }
    page.tiles(&[
        ("Time", figure("measured/seconds", time)),
        ("Memory held", figure("measured/usage/held_bytes", size)),
        ("Working set", figure("measured/working_set_bytes", size)),
        ("DRAM saved", figure("measured/usage/saved_share", percent)),
        (
            "Memory cost saved",
            figure("measured/usage/cost_saved_share", percent),
        ),
        ("Cold memory coverage", figure("measured/coverage", percent)),
        (
            "Promotions a minute",
            figure("measured/promotion_rate", percent),
        ),
        (
            "Pressure (some)",
            figure("measured/pressure_share", percent),
        ),
        ("Direct reclaims", figure("measured/direct_reclaims", round)),
    ]);
}

fn tiers(vm: &Value) -> Table {
    let row = |(name, tier): (&String, &Value)| {
        let figure = |path, show: fn(f64) -> String| number(tier, path).map_or("–".into(), show);
        vec![
            name.clone(),
            text(&tier["kind"]),
            figure("peak_pages", |pages| size(pages * 4096.0)),
            figure("peak_stored_bytes", size),
            figure("demotions", round),
            figure("promotions", round),
            figure("injected_seconds", time),
            figure("fault_latency/p50_ns", |nanos| time(nanos / 1e9)),
            figure("fault_latency/p99_ns", |nanos| time(nanos / 1e9)),
        ]
    };
    let head = [
        "Tier, whole run",
        "Kind",
        "Peak held",
        "Peak stored",
        "Demotions",
        "Promotions",
        "Delay",
        "Fault p50",
        "Fault p99",
    ];
    Table::new(&head, 2, entries(&vm["tiers"]).map(row).collect())
}

/// A profile's keys as `--set` names them.
fn list_keys(path: &str, value: &Value, rows: &mut Vec<Vec<String>>) {
    let within = |key: &str| {
        if path.is_empty() {
            key.into()
        } else {
            format!("{path}.{key}")
        }
    };
    match value {
        Value::Object(table) => table
            .iter()
            .for_each(|(key, inner)| list_keys(&within(key), inner, rows)),
        Value::Array(tables) if tables.iter().all(Value::is_object) => {
            tables
                .iter()
                .for_each(|table| list_keys(&within(&text(&table["name"])), table, rows));
        }
        Value::Null => {}
        _ => rows.push(vec![path.into(), text(value)]),
    }
}

fn time(seconds: f64) -> String {
    round_duration(std::time::Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

fn size(bytes: f64) -> String {
    round_size(crate::statistics::floor(bytes) as u64)
}
