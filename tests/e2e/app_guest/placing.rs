//! Programs that place their own pages.

use super::kernel_check;
use crate::common::{Finished, compile, run};

fn placing(options: &str, case: &str) -> Finished {
    let call = run(options).arg("--").arg(kernel_check("placing", &[]));
    call.arg(case).succeeds()
}

#[test]
#[ignore = "needs KVM"]
fn policies_place_pages_and_calls_move_them() {
    let finished = placing("--profile cxl-numa", "nodes");
    assert!(finished.figure("tiers/far/demotions") >= 2048.0);
    assert!(finished.figure("tiers/far/promotions") >= 4096.0);
}

#[test]
#[ignore = "needs KVM"]
fn a_full_node_spills_into_the_next_unless_memory_is_bound_to_it() {
    placing("--profile cxl-numa --set dram.capacity=4MiB", "spills");
    let small = run("--profile cxl-numa --set tier.far.capacity=4MiB -- numactl --membind=1");
    let call = small.arg(kernel_check("placing", &[])).arg("spills");
    call.finish().exited(137).said("bound its memory");
}

#[test]
#[ignore = "needs KVM"]
fn locked_pages_stay_and_advised_ones_go() {
    let paged = "--set tier.far.kind=rdma --set policy.kind=lru --set dram.capacity=30MiB";
    placing(paged, "advice");
}

#[test]
#[ignore = "needs KVM"]
fn numactl_sees_two_nodes_and_binds_a_program_to_either() {
    let hardware = run("--profile cxl-numa -- numactl --hardware")
        .succeeds()
        .stdout;
    assert!(
        hardware.contains("2 nodes (0-1)") && hardware.contains("node 1 cpus:\n"),
        "{hardware}"
    );
    for (option, far_share) in [
        ("--membind=0", 0.0),
        ("--membind=1", 1.0),
        ("--interleave=0,1", 0.5),
    ] {
        let call = run("--profile cxl-numa -- numactl")
            .arg(option)
            .arg(compile("chases", &[]));
        let finished = call.words("plain 64 1000").succeeds();
        let share = finished.figure("tiers/far/peak_pages") / f64::from(64 << 8);
        assert!((share - far_share).abs() < 0.05, "{option}: {share}");
    }
}
