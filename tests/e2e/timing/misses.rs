//! A program that times its own misses reads the latencies and bandwidths of the profile.

use super::*;

const FAR_NS: f64 = 1000.0;
const WALK_NS: f64 = 20.0;

/// With every page on the profile's tier.
fn all_far(profile: &str, keys: &str) -> String {
    let placement = "--set policy.placement=interleave --set policy.weights=[0,1]";
    format!("--profile {profile} {placement} {SMALL_CACHES} {keys}")
}

fn slow_tier() -> String {
    format!("--set tier.far.read_latency={FAR_NS}ns --set dram.page_walk={WALK_NS}ns")
}

#[test]
#[ignore = "needs KVM"]
fn a_chase_reads_the_tiers_latency_however_it_is_written() {
    for chase in [
        "plain 16 50000",
        "through-stack 16 50000",
        "called 16 50000",
        "between-calls 16 20000 10",
    ] {
        let far = timed_by("chases", &all_far("cxl", &slow_tier()), chase);
        assert_near(chase, far.step, FAR_NS + WALK_NS, 0.025);
    }
}

#[test]
#[ignore = "needs KVM"]
fn misses_delay_a_program_by_what_the_tier_counts_and_the_rest_is_its_time_in_dram() {
    for chase in [
        "chase 16 50000",
        "chase-requests 16 50000 500",
        "chase-threads 16 50000 500",
    ] {
        let far = timed(&all_far("cxl", &slow_tier()), chase);
        let near = timed(
            &format!("{SMALL_CACHES} --set dram.page_walk={WALK_NS}ns"),
            chase,
        );
        let delay = far.per_step("injected_seconds") * 1e9;
        assert_near(chase, far.step, near.step + delay, 0.01);
    }
}

#[test]
#[ignore = "needs KVM"]
fn the_hosts_dram_latency_is_measured_once_and_then_charged() {
    let keys = format!("{SMALL_CACHES} --set dram.latency=host");
    let chase = timed(&keys, "chase 16 50000");
    let latency = chase.run.summary()["host"]["dram_latency_ns"].as_f64();
    assert!(chase.step > 0.97 * latency.unwrap(), "{latency:?}");
    assert!(chase.run.figure("time/dram_stall_seconds") > 0.0);
}

#[test]
#[ignore = "needs KVM"]
fn a_loop_over_a_small_table_reads_next_to_nothing_from_its_tier() {
    let far = timed(&all_far("cxl", ""), "mostly-cached 1 100 10000");
    // Of a step's 10,000 loads one leaves the table.
    assert!(far.per_step("bytes_read") < 4.0 * 64.0);
}

#[test]
#[ignore = "needs KVM"]
fn requests_in_dram_and_on_a_far_tier_each_read_their_own_time() {
    let keys = format!(
        "--profile cxl-numa {SMALL_CACHES} --set dram.latency=100ns {}",
        slow_tier()
    );
    let run = timed_by("two_nodes", &keys, "alternate 16 500 100").run;
    for (node, latency) in [100.0, FAR_NS].into_iter().enumerate() {
        for rank in [10, 50, 90] {
            let metric = format!("metrics/node{node}_p{rank}_ns");
            assert_near(
                &metric,
                run.figure(&metric),
                100.0 * (latency + WALK_NS),
                0.2,
            );
        }
    }
}

const LIMITS: &str = "--set tier.far.read_bandwidth=200MB/s --set tier.far.write_bandwidth=100MB/s";

#[test]
#[ignore = "needs KVM"]
fn no_more_bytes_cross_a_link_than_its_bandwidth_allows() {
    for (stream, counter, limit) in [
        ("read", "bytes_read", 0.2),
        ("memset", "bytes_written", 0.1),
        ("read-blocks", "bytes_read", 0.2),
        ("call-blocks", "bytes_written", 0.1),
    ] {
        let far = timed(
            &all_far("cxl", LIMITS),
            &format!("{stream} 16 33554432 65536"),
        );
        let rate = far.per_step(counter) / far.step;
        println!("{stream}: {rate} GB/s of {limit}");
        assert_within(rate / limit, 0.5..1.01);
        assert_within(far.per_step(counter), 0.95..1.1);
    }
}

#[test]
#[ignore = "needs KVM"]
fn not_even_the_best_pass_over_records_or_an_array_beats_the_bandwidth() {
    let bytes = f64::from(32 << 20);
    for (passes, moved, limit) in [
        ("records 32 6 64", bytes, 0.2),
        ("records 32 6 256", bytes / 4.0, 0.2),
        ("scale 32 6", bytes / 2.0, 0.1),
    ] {
        let rate = moved / timed_by("traffic", &all_far("cxl", LIMITS), passes).step;
        println!("{passes}: {rate} GB/s of {limit}");
        // A little of the array is still in the caches.
        assert_within(rate / limit, 0.4..1.03);
    }
}

#[test]
#[ignore = "needs KVM and a host with clwb"]
fn a_fence_waits_for_a_write_back_or_a_non_temporal_store() {
    // The loop is too short for windows to price it within 2% wherever they fall.
    let keys = all_far(
        "nvm",
        "--set tier.far.read_latency=1us --set tier.far.write_latency=3us --set cpu.detail=full",
    );
    for write in ["write-back", "stream"] {
        let step = |fences| timed_by("traffic", &keys, &format!("{write} 1 20000 {fences}")).step;
        let (fenced, posted) = (step(1), step(0));
        assert_near(write, fenced, 3000.0, 0.02);
        assert!(posted < fenced / 4.0, "{write}: {posted}");
    }
}

#[test]
#[ignore = "needs KVM"]
fn nvm_moves_a_whole_block_for_a_line() {
    // Neither a page walk nor a prefetch is to use the tier.
    let quiet = "--set dram.page_walk=0 --set cpu.stream_distance=0 --set cpu.stride_distance=0";
    for (way, direction) in [("read", "read"), ("stream", "write")] {
        let limit = format!("--set tier.far.{direction}_bandwidth=200MB/s");
        let keys = all_far("nvm", &format!("{limit} {quiet}"));
        for (block, share) in [(64, 0.25), (256, 1.0)] {
            let blocks = format!("{way}-blocks 32 8388608 {block}");
            let rate = 1.0 / timed_by("traffic", &keys, &blocks).step;
            assert_near(&blocks, rate, 0.2 * share, 0.02);
        }
    }
}
