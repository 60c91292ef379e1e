//! A run's own slowdown, and the profile's costs that it is measured against.

use std::fs;

use crate::common::{assert_near, compile, run, tiervm};

const SLOW_SWAP: &str = "--profile tmo-ssd --set policy.kind=lru --set dram.capacity=4MiB \
    --set tier.far.read_latency=1ms -- perl -e";
const WORK_THEN_FAULT: &str = "$x = 'a' x 8e6; $n++ for 1 .. 3e5; $x =~ tr/a//";

#[test]
#[ignore = "needs KVM"]
fn one_threads_slowdown_is_its_delay_over_the_rest_of_its_time() {
    let run = run(SLOW_SWAP).arg(WORK_THEN_FAULT).succeeds();
    let run = run.said("Slowdown against all-DRAM");
    let delay = run.figure("time/delay_seconds");
    let lost = run.figure("seconds") * (1.0 - 1.0 / (1.0 + run.figure("slowdown")));
    assert!((lost / delay - 1.0).abs() < 0.001, "{lost} of {delay}");
    assert_eq!(run.figure("measured/slowdown"), run.figure("slowdown"));
    assert!(run.figure("slowdown_low") <= run.figure("slowdown_high"));
    tiervm("report").arg(run.path("out")).succeeds();
    let report = fs::read_to_string(run.path("out/report.md")).unwrap();
    assert!(report.contains("Slowdown against all-DRAM"), "{report}");
}

#[test]
#[ignore = "needs KVM"]
fn threads_that_are_delayed_unevenly_have_the_slowdown_of_a_pair_of_runs() {
    let program = compile("teams", &[]);
    let caches = "--set cpu.last_level_cache=256KiB --set cpu.second_level_cache=128KiB";
    for team in ["fixed", "shared", "barriers", "helpers"] {
        let [near, far] = ["dram", "cxl-switch --set dram.capacity=9MiB"].map(|profile| {
            let options = format!("--profile {profile} {caches} --set time.deterministic=true --");
            run(&options).arg(&program).arg(team).succeeds()
        });
        let of_the_pair = far.figure("seconds") / near.figure("seconds") - 1.0;
        assert_near(team, far.figure("slowdown"), of_the_pair, 0.12);
    }
}

#[test]
#[ignore = "needs KVM"]
fn the_real_clock_has_no_slowdown_and_warns_even_when_quiet() {
    let words = "--quiet --profile linux-rdma --set time.clock=real --set dram.capacity=4MiB \
        --set tier.far.read_latency=400ns --workload chase -- --size 8MiB --stride 4KiB --loads 500";
    let summary = run(words).succeeds().said("warning: tier far").summary();
    let vm = &summary["vms"][0];
    assert_eq!(vm.get("slowdown"), Some(&serde_json::Value::Null));
    assert!(vm["time"]["first_touch_seconds"].is_null());
}

#[test]
#[ignore = "needs KVM"]
fn first_touches_are_in_the_time_but_are_no_pressure_and_no_slowdown() {
    let [run, larger] = [8, 16].map(|mib| {
        let call = run("--set dram.first_touch=1ms --workload chase -- --loads 1k --size");
        call.arg(format!("{mib}MiB"))
            .succeeds()
            .said("first touches")
    });
    let gain = |figure| larger.figure(figure) - run.figure(figure);
    assert_near("pages", gain("time/first_touches"), 2048.0, 0.001);
    assert_near("their time", gain("time/first_touch_seconds"), 2.048, 0.001);
    assert_near("the run's time", gain("seconds"), 2.048, 0.01);
    assert_eq!(run.figure("pressure/some_seconds"), 0.0);
    assert_eq!(run.figure("slowdown"), 0.0);
}

#[test]
fn a_baseline_takes_its_cells_tracker_and_dram() {
    let baselines = |matrix: &str| {
        let suite = format!("command = ['true']\nbaseline = 'dram'\n[matrix]\n{matrix}");
        let call = tiervm("suite suite.toml --dry-run").file("suite.toml", suite);
        let calls = call
            .file("own.toml", "dram.latency = 'host'")
            .succeeds()
            .stdout;
        let sets = |call: &str| {
            Some(
                call.split_once("--profile=dram --set=seed=1 ")?
                    .1
                    .to_owned(),
            )
        };
        Vec::from_iter(calls.lines().filter_map(sets))
    };
    let swept = baselines("profile = ['cxl']\n'dram.latency' = ['90ns', '110ns']");
    let expected = [
        "--set=dram.latency=90ns --set=tracker.period=5s -- true",
        "--set=tracker.period=5s -- true",
    ];
    assert_eq!(swept, expected);
    let mixed = baselines("profile = ['cxl', './own.toml', 'nvm']");
    assert!(
        mixed.len() == 2 && mixed[1].contains("dram.latency=host"),
        "{mixed:?}"
    );
}

#[test]
fn a_baseline_runs_on_its_cells_processor_and_kernel() {
    let suite = "command = ['true']\nbaseline = 'dram'\n[matrix]\nprofile = ['cxl', './own.toml']";
    // The width is the default processor's, and not this one's.
    let own = "cpu = { preset = 'zen5', frequency = '2GHz', width = 6 }\nkernel.signal = '9us'";
    let call = tiervm("suite suite.toml --dry-run").file("suite.toml", suite);
    let calls = call.file("own.toml", own).succeeds().stdout;
    let of_machine = |call: &str| {
        let words = call
            .split(' ')
            .filter_map(|word| word.strip_prefix("--set="));
        let is_machines = |key: &&str| key.starts_with("cpu.") || key.starts_with("kernel.");
        let mut keys = Vec::from_iter(words.filter(is_machines));
        keys.sort_unstable();
        keys.join(" ")
    };
    let baselines = calls
        .lines()
        .filter(|call| call.contains("--profile=dram --set=seed=1 "));
    assert_eq!(
        Vec::from_iter(baselines.map(of_machine)),
        [
            "",
            "cpu.frequency=2GHz cpu.preset=zen5 cpu.width=6 kernel.signal=9us"
        ]
    );
}

#[test]
fn a_dry_run_warns_of_cells_whose_tracker_is_not_their_baselines() {
    let warnings = |set: &str| {
        let matrix = "[matrix]\nprofile = ['cxl', 'google-zswap']";
        let suite = format!("command = ['true']\nbaseline = 'dram'\n{set}\n{matrix}");
        let call = tiervm("suite suite.toml --dry-run").file("suite.toml", suite);
        call.succeeds().stderr
    };
    assert!(warnings("").contains("differs from its baseline in `time.scale`"));
    assert_eq!(
        warnings("set = { tracker.period = '1s', time.scale = 1 }"),
        ""
    );
}
