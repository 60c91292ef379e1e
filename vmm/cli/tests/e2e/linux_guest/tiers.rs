//! Linux on hidden and exposed tiers.

use super::{linux, shell};
use crate::common::{Call, Finished, TIERVM, compile};

/// Reads every value back at the end, and fails if one is wrong.
const KV: &str = "--workload kv -- --size 8MiB --threads 2 --warmup 0s --duration 2s --verify";

fn kv_on_two_vcpus(words: &str) {
    let ran = linux("--set vm.vcpus=2").words(words).words(KV).succeeds();
    assert!(ran.figure("metrics/ops_per_second") > 0.0);
    assert!(ran.figure("tiers/far/demotions") > 1000.0);
    assert!(ran.figure("tiers/far/promotions") > 100.0);
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn kv_keeps_its_data_under_google() {
    kv_on_two_vcpus("--profile google-zswap");
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn kv_keeps_its_data_under_senpai() {
    kv_on_two_vcpus(
        "--profile tmo-zswap --set policy.reclaim_ratio=4% --set policy.max_reclaim=4% --set policy.pressure_target=1%",
    );
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn kv_keeps_its_data_under_hermit() {
    kv_on_two_vcpus("--profile hermit-rdma --set dram.capacity=24MiB");
}

/// The call, on a 128 MiB guest with 64 MiB of DRAM and the rest on a tier of these keys.
fn with_exposed_tier(keys: &str) -> Call {
    let profile = format!("[dram]\ncapacity = \"64MiB\"\n[[tier]]\nname = \"far\"\n{keys}");
    linux("--profile exposed.toml").file("exposed.toml", profile)
}

/// The number after `name` in what the guest printed.
fn printed(ran: &Finished, name: &str) -> f64 {
    let mut words = ran
        .stdout
        .split_whitespace()
        .skip_while(|word| *word != name);
    let number = words.nth(1).and_then(|number| number.parse().ok());
    number.unwrap_or_else(|| panic!("no {name} in:\n{}", ran.stdout))
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_numa_tier_is_a_far_node_that_linux_demotes_to() {
    let script = "cd /sys/devices/system/node
        cat online has_cpu node0/distance node1/access0/initiators/read_latency
        dd if=/dev/zero of=/tmp/file bs=1M count=48
        grep pgdemote_kswapd /proc/vmstat";
    let call = with_exposed_tier("kind = \"cxl\"\nexpose = \"numa\"\nread_latency = \"330ns\"");
    let ran = shell(call, script).succeeds();
    assert!(
        ran.stdout.starts_with("0-1\n0\n10 30\n330\n"),
        "{}",
        ran.stdout
    );
    let demoted = printed(&ran, "pgdemote_kswapd");
    assert!(demoted > 0.0, "{}", ran.stdout);
    assert!(ran.figure("tiers/far/peak_pages") > 1000.0);
    assert!(ran.figure("tiers/far/injected_seconds") > 0.0);
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_swap_tier_counts_what_linux_swaps() {
    let script = format!(
        "{TIERVM} workload kv --size 48MiB --value 4KiB --warmup 0s --duration 100ms --verify
         grep pswp /proc/vmstat"
    );
    let ran = shell(
        with_exposed_tier("kind = \"ssd\"\nexpose = \"swap\""),
        &script,
    )
    .succeeds();
    for (in_guest, on_tier) in [("pswpout", "demotions"), ("pswpin", "promotions")] {
        let (seen, counted) = (
            printed(&ran, in_guest),
            ran.figure(&format!("tiers/far/{on_tier}")),
        );
        // The guest goes on a little after it has printed its count.
        assert!(
            seen > 500.0 && (seen..seen + 500.0).contains(&counted),
            "{seen} and {counted}"
        );
    }
    assert!(ran.figure("tiers/far/injected_seconds") > 0.0);
}

/// Returns how many times the guest was told that a page was ready.
fn survives_a_fault_storm(append: &str) -> u64 {
    let profile = "[dram]\ncapacity = \"24MiB\"\n[policy]\nkind = \"lru\"\n\
                   [[tier]]\nname = \"far\"\nkind = \"rdma\"\nread_latency = \"1ms\"";
    let program = compile("fault_storm", &[]);
    let call = linux("--profile slow.toml --set vm.vcpus=2 --append").arg(append);
    let call = call
        .file("slow.toml", profile)
        .arg("--share")
        .arg(program.parent().unwrap());
    let script = format!("{}; grep HYP /proc/interrupts || true", program.display());
    let ran = shell(call, &script).succeeds();
    assert!(ran.stdout.starts_with("16\n"), "{}", ran.stdout);
    assert!(ran.figure("tiers/far/promotions") > 1000.0);
    ran.stdout
        .split_whitespace()
        .skip(1)
        .filter_map(|count| count.parse::<u64>().ok())
        .sum()
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_storm_of_slow_faults_leaves_no_task_stuck_with_asynchronous_faults() {
    assert!(survives_a_fault_storm("") > 100);
}

#[test]
#[ignore = "needs QEMU or KVM, and the guest kernel"]
fn a_storm_of_slow_faults_leaves_no_task_stuck_without_them() {
    assert_eq!(survives_a_fault_storm("no-kvmapf"), 0);
}
