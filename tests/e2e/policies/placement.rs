//! `static` and `hierarchy`.

use super::{median, phases, scans};

#[test]
#[ignore = "needs KVM"]
fn interleaving_splits_pages_by_weight() {
    let options = "--profile cxl --set dram.capacity=100% --set policy.placement=interleave --set policy.weights=[1,3]";
    let run = phases(options, "--size 32MiB --duration 100ms").succeeds();
    let far_share = run.figure("tiers/far/peak_pages") * 4096.0 / run.figure("peak_held_bytes");
    assert!((far_share - 0.75).abs() < 0.02, "{far_share}");
}

#[test]
#[ignore = "needs KVM"]
fn the_hierarchy_uses_every_tier_within_its_target() {
    let workload =
        "--size 32MiB --hot 10% --stray 2000 --incompressible 20% --warmup 3s --duration 2s";
    let run = phases("--profile hierarchy --set tracker.period=200ms", workload).succeeds();
    let settled = scans(&run, 3.0, 5.0);
    for tier in ["cxl", "zswap", "ssd"] {
        assert!(
            median(&settled, &format!("tiers/{tier}/pages")) > 50.0,
            "{tier} is unused"
        );
    }
    assert!(median(&settled, "policy/pressure") < 0.02);
    assert!(run.figure("measured/usage/cost_saved_share") > 0.4);
}
