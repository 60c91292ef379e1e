//! DRAM as a cache of lines.

use super::{MIB, number};
use crate::common::{Call, Finished, assert_near, run};

const PROFILE: &str = r#"
dram.capacity = "16MiB"
policy.kind = "memory-mode"
[[tier]]
kind = "cxl"
"#;

/// The processor's caches are small, so that they take few of the accesses that would hit.
fn machine(options: &str) -> Call {
    let caches = "--set cpu.last_level_cache=256KiB --set cpu.second_level_cache=128KiB";
    run(&format!("--profile own.toml {caches} {options}")).file("own.toml", PROFILE)
}

fn random_loads(options: &str, mebibytes: u32) -> Finished {
    let program = crate::common::compile("uniform_loads", &[]);
    (machine(options)
        .words("--set dram.page_walk=0ns --")
        .arg(program))
    .arg(mebibytes.to_string())
    .succeeds()
}

fn measured(run: &Finished, path: &str) -> f64 {
    run.figure(path) - number(&run.summary()["vms"][0]["at_warm_up"], path)
}

fn hit_rate(run: &Finished) -> f64 {
    let [hits, misses] = ["policy/hits", "policy/misses"].map(|it| measured(run, it));
    hits / (hits + misses)
}

#[test]
#[ignore = "needs KVM"]
fn random_loads_hit_as_often_as_dram_is_of_the_footprint_and_a_miss_waits_for_both() {
    for (form, mebibytes) in [("cache", 12), ("cache", 24), ("cache", 64), ("flat", 32)] {
        let keys = "--set dram.latency=100ns --set tier.far.read_latency=300ns";
        let run = random_loads(&format!("{keys} --set policy.form={form}"), mebibytes);
        let (found, expected) = (hit_rate(&run), (16.0 / f64::from(mebibytes)).min(1.0));
        assert!(
            (found - expected).abs() < 0.03,
            "{form}, {mebibytes} MiB: {found}"
        );
        let load = run.figure("metrics/load_ns");
        assert_near(form, load, 100.0 + 300.0 * (1.0 - found), 0.06);
        let written = measured(&run, "tiers/far/bytes_written");
        let swapped = measured(&run, "policy/misses") * 64.0 * f64::from(form == "flat");
        assert!((written - swapped).abs() < 0.1 * MIB, "{form}: {written}");
        let in_dram = f64::from(mebibytes).min(16.0) * MIB;
        assert_near(form, run.figure("measured/usage/dram_bytes"), in_dram, 0.1);
    }
}

#[test]
#[ignore = "needs KVM"]
fn random_frames_conflict_though_all_would_fit() {
    // The lines that share a place are a Poisson count, whose mean is footprint over DRAM.
    let expected = (1.0 - (-0.75_f64).exp()) / 0.75;
    let found = hit_rate(&random_loads("--set policy.frames=random", 12));
    assert!((found - expected).abs() < 0.03, "{found}");
}

#[test]
#[ignore = "needs KVM"]
fn only_the_flat_form_adds_to_the_capacity() {
    let fill = |form: &str| {
        machine(&format!(
            "--set tier.far.capacity=16MiB --set policy.form={form}"
        ))
        .words("--workload gups -- --size 24MiB --updates 1000")
    };
    fill("flat").succeeds();
    fill("cache").finish().exited(137).said("adds no room");
}

#[test]
fn what_it_cannot_model_is_refused() {
    for (keys, why) in [
        ("--set time.clock=real", "only the emulated clock"),
        ("--set tier.far.kind=rdma", "no tier that it can use"),
        ("--set tier.other.kind=nvm", "only one tier"),
    ] {
        let call = run(&format!("--profile own.toml {keys} -- true"));
        call.file("own.toml", PROFILE).finish().exited(2).said(why);
    }
}
