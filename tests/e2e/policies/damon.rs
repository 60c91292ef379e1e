use super::{MIB, all_succeed, median, phases, scans};
use crate::common::{Call, Finished};

/// Sets only what the policy must make do with, and scans for the timeline's sake.
fn under(tiers: &str, dram: &str, keys: &str, workload: &str) -> Call {
    let profile = format!("dram.capacity = '{dram}'\ntier = [{tiers}]\npolicy.kind = 'damon'");
    let options = format!("--profile bare.toml --set tracker.period=500ms {keys}");
    phases(&options, workload).file("bare.toml", profile)
}

fn far_mibs(run: &Finished, from: f64, to: f64) -> f64 {
    median(&scans(run, from, to), "tiers/far/pages") / 256.0
}

#[test]
#[ignore = "needs KVM"]
fn the_cold_part_is_paged_out_and_the_hot_part_stays() {
    let workload = "--size 16MiB --hot 25% --duration 4.2s --verify";
    let calls = [
        under("{ kind = 'compressed' }", "64MiB", "", workload),
        under(
            "{ kind = 'rdma' }",
            "64MiB",
            "--set policy.operations=vaddr",
            workload,
        ),
        under(
            "{ kind = 'ssd' }",
            "64MiB",
            "--set policy.operations=fvaddr",
            workload,
        ),
    ];
    for run in all_succeed(calls) {
        run.lacked_nothing();
        assert_eq!(far_mibs(&run, 0.0, 0.9), 0.0);
        let (far, last) = (far_mibs(&run, 3.9, 4.1), scans(&run, 3.9, 4.1));
        assert!((11.0..13.2).contains(&far), "{far}");
        assert!(median(&last, "tiers/far/promotions") < 200.0);
        // Probes take accessed bits, and the scans must miss none of them.
        let working_set = median(&last, "working_set_bytes") / MIB;
        assert!((4.0..4.3).contains(&working_set), "{working_set}");
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_hot_set_that_moves_onto_far_pages_is_brought_up() {
    let shifting =
        "--size 16MiB --hot 12.5% --pattern shift --shift 100% --period 2s --duration 3.9s";
    let keys = "--set policy.headroom=5%";
    let run = under("{ kind = 'cxl' }", "4MiB", keys, shifting).succeeds();
    run.lacked_nothing();
    let promoted = |at: f64| median(&scans(&run, at - 0.1, at + 0.1), "tiers/far/promotions");
    let since_the_shift = (promoted(3.5) - promoted(2.0)) / 256.0;
    assert!((1.5..3.0).contains(&since_the_shift), "{since_the_shift}");
}

#[test]
#[ignore = "needs KVM"]
fn every_kind_of_tier_at_once_loses_no_page_of_a_guest_that_overflows_them() {
    let tiers = "{ name = 'a', kind = 'cxl', capacity = '4MiB' }, \
                 { name = 'b', kind = 'nvm', capacity = '4MiB' }, { kind = 'ssd' }";
    let keys = "--set vm.huge_pages=true --set time.scale=5 --set policy.min_age=500ms \
                --set policy.young_filter=true";
    let workload =
        "--size 16MiB --hot 10% --pattern shift --period 200ms --duration 600ms --verify";
    let run = under(tiers, "4MiB", keys, workload).succeeds();
    for scheme in ["pageout", "migrate_hot", "migrate_cold"] {
        assert!(
            run.figure(&format!("policy/{scheme}_applied_bytes")) > 0.0,
            "{scheme}"
        );
    }
}

#[test]
#[ignore = "needs KVM"]
fn a_run_that_is_too_short_for_linuxs_own_defaults_swaps_and_says_so() {
    let keys = "--set policy.preset=linux";
    let run = under(
        "{ kind = 'rdma' }",
        "8MiB",
        keys,
        "--size 12MiB --duration 100ms --verify",
    );
    let run = run.succeeds().said("`damon` paged nothing out");
    assert!(run.figure("tiers/far/demotions") > 1024.0);
}
