//! The command line, profiles and the run's folder.

mod control;
mod endings;
mod errors;
mod several_vms;

use serde_json::Value;

use crate::common::{Running, run, tiervm, wait_for};

/// A small guest that runs until it is stopped, with a scan every 50 ms.
const ENDLESS: &str = "--set tracker.period=50ms --workload phases -- --size 16MiB --pattern steady \
                       --pause 5ms --duration 1h";
const SWAPPING: &str = "--set tier.far.kind=rdma --set policy.kind=lru";

/// Starts an endless run, and waits until a scan has seen it warm.
fn start_endless(options: &str) -> Running {
    let running = run(options).words(ENDLESS).spawn();
    wait_until_warm(&running);
    running
}

fn wait_until_warm(running: &Running) {
    wait_for("a scan after the warm-up", || {
        let lines = std::fs::read_to_string(running.path("out/timeline.jsonl")).ok()?;
        lines.contains(r#""warm":true"#).then_some(())
    });
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn every_listed_profile_passes_its_check() {
    let list = tiervm("profile list").succeeds().stdout;
    assert_eq!(list.lines().count(), tiervm_profile::SHIPPED.len());
    for name in list.lines().filter_map(|line| line.split(' ').next()) {
        tiervm("profile check").arg(name).succeeds();
    }
}

#[test]
fn a_profile_saved_by_notepad_is_read() {
    let text = "\u{feff}[[tier]]\r\nkind = \"RDMA\"\r\nread_latency = \"8.5 µs\"\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let shown = tiervm("profile show p.toml --json")
        .file("p.toml", utf16)
        .succeeds();
    assert_eq!(json(&shown.stdout)["tier"][0]["read_latency"], "8.5us");
}

#[test]
fn completions_manual_and_schema_come_from_the_binary() {
    for (call, text) in [
        ("completions bash", "--timeout"),
        ("completions zsh", "--timeout"),
        ("manual", ".TH tiervm 1"),
        ("profile schema", "promotion_target"),
    ] {
        assert!(tiervm(call).succeeds().stdout.contains(text), "{call}");
    }
    assert!(
        tiervm("manual --out man")
            .succeeds()
            .path("man/tiervm-run.1")
            .is_file()
    );
}

#[test]
#[ignore = "needs KVM"]
fn the_folder_has_every_field_of_the_interface() {
    let finished =
        run("--set tier.far.kind=compressed --set policy.kind=lru --set dram.capacity=8MiB")
            .words("--set tracker.period=20ms --workload phases -- --size 12MiB --period 50ms")
            .words("--warmup 50ms --duration 150ms --pause 1ms --incompressible 0%")
            .succeeds()
            .said("memory saved")
            .said("delay on far");
    let summary = finished.summary();
    assert_eq!(
        (&summary["format"], &summary["status"]),
        (&1.into(), &"ok".into())
    );
    assert_eq!(summary["profile"]["dram"]["capacity"], "8MiB");
    assert!(
        summary["wall_seconds"].is_f64()
            && summary["host"].is_object()
            && summary["warnings"].is_array()
    );
    for name in ["name", "guest", "tracker", "clock"] {
        assert!(summary["vms"][0][name].is_string(), "{name}");
    }
    assert_eq!(finished.figure("exit_code"), 0.0);
    assert!(finished.figure("peak_dram_bytes") <= f64::from(8 << 20));
    for figure in [
        "seconds",
        "direct_reclaims",
        "pressure/some_seconds",
        "pressure/full_seconds",
        "tiers/far/peak_pages",
        "tiers/far/peak_stored_bytes",
        "tiers/far/demotions",
        "tiers/far/promotions",
        "tiers/far/injected_seconds",
        "tiers/far/compression_ratio",
        "measured/from_seconds",
        "measured/usage/saved_bytes",
        "measured/usage/cost_saved_share",
    ] {
        assert!(finished.figure(figure) > 0.0, "{figure}");
    }
    let (whole, warm) = ("tiers/far/demotions", "measured/tiers/far/demotions");
    assert_eq!(
        finished.figure(whole) - finished.figure(warm),
        finished.figure("at_warm_up/tiers/far/demotions")
    );

    let timeline = finished.timeline();
    assert!(timeline.is_sorted_by(|a, b| a["seconds"].as_f64() < b["seconds"].as_f64()));
    let line = timeline.last().unwrap();
    assert!(
        line["vm"] == "vm" && line["tiers"]["far"]["pages"].is_u64() && line["policy"].is_object()
    );
    assert!(line["working_set_bytes"].is_u64() && line["dram_bytes"].is_u64());
    assert!(line["age_histogram"].is_array() && line["promotion_histogram"].is_array());
    assert!(!finished.path("out/start.json").exists());
}

#[test]
#[ignore = "needs KVM"]
fn figures_that_need_a_scan_are_absent_without_one() {
    let finished = run("--set tracker.period=1h -- /bin/true")
        .succeeds()
        .said("before its first scan");
    let vm = &finished.summary()["vms"][0];
    assert!(vm["last_scan"].is_null() && vm["measured"]["working_set_bytes"].is_null());
    assert!(finished.timeline().is_empty());
}

#[test]
#[ignore = "needs KVM"]
fn any_program_can_report_metrics_and_its_warm_up() {
    let script =
        r#"{ echo "speed 1"; echo warm; echo "speed 2.5"; echo "no number"; } >"$TIERVM_METRICS""#;
    let finished = run("-- /bin/sh -c")
        .arg(script)
        .succeeds()
        .said("ignored the report line");
    assert_eq!(finished.figure("metrics/speed"), 2.5);
    assert_eq!(
        finished.summary()["vms"][0]["measured"]["after_warm_up"],
        true
    );
}

#[test]
#[ignore = "needs KVM"]
fn the_real_clock_names_a_latency_that_the_host_cannot_reach() {
    let finished = run(SWAPPING)
        .words("--set time.clock=real --set tier.far.read_latency=200ns --set dram.capacity=2MiB")
        .words("--workload chase -- --size 8MiB --stride 4KiB --loads 2k")
        .succeeds()
        .said("tier far is configured for 200 ns, but a fault costs this host");
    assert!(
        finished.summary()["warnings"]
            .to_string()
            .contains("200 ns")
    );
}
