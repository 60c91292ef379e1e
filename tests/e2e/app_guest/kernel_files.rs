//! What tools for tiered memory read in /proc and /sys.

use super::kernel_check;
use crate::common::{Finished, compile, run};

fn counting(options: &str, case: &str) -> Finished {
    let call = run(options).arg("--").arg(kernel_check("counting", &[]));
    call.arg(case).succeeds()
}

#[test]
#[ignore = "needs KVM"]
fn counters_follow_allocations_faults_and_moves() {
    counting("--profile cxl-numa", "nodes");
    counting("--profile cxl-numa --set tier.far.capacity=4MiB", "misses");
    counting("--set tier.far.kind=rdma --set policy.kind=lru", "swapping");
}

#[test]
#[ignore = "needs KVM"]
fn the_counters_of_tiering_agree_with_the_summary() {
    let finished = counting("--profile tpp-cxl --set dram.capacity=14MiB", "tiering");
    let counts = Vec::from_iter(finished.stdout.split(' ').flat_map(str::parse::<f64>));
    let [promoted, in_background, directly, migrated, faults, armed] = counts[..] else {
        panic!("{}", finished.stdout);
    };
    for (counted, name) in [
        (promoted, "promotions"),
        (in_background + directly, "demotions"),
    ] {
        let in_summary = finished.figure(&format!("tiers/far/{name}"));
        assert!(counted > 100.0 && (counted..counted + 128.0).contains(&in_summary));
    }
    assert!((migrated - promoted - in_background - directly).abs() < 128.0);
    assert!(promoted <= faults && faults <= armed, "{counts:?}");
}

#[test]
#[ignore = "needs KVM"]
fn pmdk_memkind_hwloc_and_numastat_find_the_nodes() {
    let libraries = ["-Wl,--no-as-needed", "-lpmemobj", "-lmemkind", "-lnuma"];
    let script = "$0; echo; lstopo-no-graphics --memattrs; numastat; numastat -m; numastat -p $$";
    let call = run("--profile cxl-numa --set dram.capacity=256MiB");
    let call = call.words("--set tier.far.read_latency=321ns");
    let call = call
        .words("--set tier.far.capacity=2GiB -- sh -ec")
        .arg(script);
    let output = call.arg(compile("heaps", &libraries)).succeeds().stdout;
    let words = Vec::from_iter(output.split_whitespace()).join(" ");
    for expected in [
        "kept 0 0 1 1",
        "NUMANode L#0 = 110 from",
        "NUMANode L#1 = 321 from",
        "NUMANode L#1 = 24000 from",
        "node0 node1 numa_hit",
        "MemTotal 256.00 2048.00",
        "Heap",
    ] {
        assert!(words.contains(expected), "{expected}: {output}");
    }
}
