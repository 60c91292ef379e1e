//! What the modelled swap paths cost a thread that does no work of its own.

use std::time::Duration;

use crate::rig::{Rig, Setup, lru, text};

const DRAM: u32 = 2048;
const PAGES: u32 = 2 * DRAM;

fn swapping(policy: &'static str) -> Rig {
    let rig = Setup {
        policy,
        ..lru(DRAM.into(), &[("rdma", "1GiB")])
    }
    .start();
    rig.fill(0..PAGES, text);
    rig
}

/// The mean stall of a fault and the number of direct reclaims, for reads in this order.
fn read_all(rig: &Rig, stride: u32) -> (Duration, u64) {
    let before = rig.memory.snapshot();
    let stall = rig.stall_of(|| (0..PAGES).for_each(|n| _ = rig.read(n * stride % PAGES)));
    let after = rig.memory.snapshot();
    let read = after.tiers[0].promotions - before.tiers[0].promotions;
    (
        stall / u32::try_from(read).unwrap(),
        after.reclaim.direct_reclaims - before.reclaim.direct_reclaims,
    )
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_random_fault_costs_its_stages_and_linux_adds_its_own_reclaim() {
    let [linux, fastswap, hermit] =
        ["linux", "fastswap", "hermit"].map(|policy| read_all(&swapping(policy), 1237));
    // A mapping's first faults read ahead, which lowers the mean a little. Some wait for the lock
    // that a reclaim thread has.
    assert!(
        (10_000..=10_500).contains(&hermit.0.as_nanos()) && hermit.1 == 0,
        "{hermit:?}"
    );
    // The preset reads in 9 µs, and Linux reclaims a page in 12.99.
    assert!(
        fastswap.0.abs_diff(Duration::from_nanos(13_700)).as_nanos() < 500,
        "{fastswap:?}"
    );
    assert!(
        linux.0.abs_diff(Duration::from_nanos(26_660)).as_nanos() < 500,
        "{linux:?}"
    );
    assert!(linux.1 > 20 && fastswap.1 <= 1, "{linux:?} {fastswap:?}");
}

#[test]
#[ignore = "needs userfaultfd"]
fn read_ahead_outruns_one_reclaim_core_but_not_hermits() {
    let [fastswap, hermit] = ["fastswap", "hermit"].map(|policy| read_all(&swapping(policy), 1));
    assert!(
        hermit.0 < Duration::from_micros(5) && hermit.1 == 0,
        "{hermit:?}"
    );
    assert!(
        fastswap.0 > Duration::from_micros(6) && fastswap.1 > 5,
        "{fastswap:?}"
    );
}

#[test]
#[ignore = "needs userfaultfd"]
fn direct_reclaim_compresses_its_pages_one_after_another() {
    let rig = Setup {
        policy: "google",
        ..lru(DRAM.into(), &[("compressed", "1GiB")])
    }
    .start();
    let stall = rig.stall_of(|| rig.fill(0..PAGES, text));
    assert_eq!(stall, Duration::from_nanos(6500 + 15_000) * DRAM);
}

#[test]
#[ignore = "needs userfaultfd"]
fn reclaim_pays_for_compression_and_for_polling_but_waits_for_no_ssd_that_keeps_up() {
    const TIERS: [(&str, &str); 3] = [("compressed", "1GiB"), ("ssd", "1GiB"), ("rdma", "1GiB")];
    for (tier, nanos) in TIERS.chunks(1).zip([6520 + 15_000, 7280, 12_990]) {
        let rig = Setup {
            policy: "linux",
            ..lru(DRAM.into(), tier)
        }
        .start();
        let stall = rig.stall_of(|| rig.fill(0..PAGES, text));
        let pages = u32::try_from(rig.memory.snapshot().tiers[0].demotions).unwrap();
        assert_eq!(stall, Duration::from_nanos(nanos) * pages, "{tier:?}");
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_slow_ssd_sets_the_pace_of_reclaim() {
    // Hermit's threads could reclaim several times the 167,000 pages a second that it writes.
    let rig = Setup {
        policy: "hermit",
        ..lru(DRAM.into(), &[("ssd", "1GiB")])
    }
    .start();
    let pages = 8 * DRAM;
    let stall = rig.stall_of(|| rig.fill(0..pages, text));
    let rate = f64::from(pages - DRAM) / stall.as_secs_f64();
    assert!((150e3..175e3).contains(&rate), "{rate}");
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_page_that_is_read_back_keeps_its_copy_while_its_kind_of_tier_has_room() {
    // The tiers have 4,096 pages, so the smaller heap fills under half of one and the larger more.
    const TIERS: [(&str, &str); 3] = [("compressed", "16MiB"), ("ssd", "16MiB"), ("rdma", "16MiB")];
    let keeps = [[false, false], [true, false], [true, true]];
    for (tier, keeps) in TIERS.chunks(1).zip(keeps) {
        let kept = [1500, 3000].map(|pages| {
            let rig = lru(512, tier).start();
            rig.fill(0..pages, text);
            // This takes the dirty pages out of DRAM.
            rig.check(0..pages, text);
            let written = || rig.memory.snapshot().tiers[0].bytes_written;
            let before = written();
            rig.check(0..pages, text);
            written() == before
        });
        assert_eq!(kept, keeps, "{tier:?}");
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn pages_read_ahead_from_compressed_memory_cost_their_decompression() {
    let rig = Setup {
        policy: "hermit",
        ..lru(DRAM.into(), &[("compressed", "1GiB")])
    }
    .start();
    rig.fill(0..PAGES, text);
    let before = rig.memory.snapshot().tiers.remove(0);
    rig.check(0..PAGES, text);
    let after = rig.memory.snapshot().tiers.remove(0);
    let pages = (after.promotions - before.promotions) as f64;
    let each = (after.injected_seconds - before.injected_seconds) / pages;
    assert!(each > 6.4e-6, "{each}");
}

#[test]
#[ignore = "needs userfaultfd"]
fn background_demotion_keeps_to_what_the_tier_can_write_in_a_period() {
    let rig = Setup {
        policy: "google",
        limit: 1 << 17,
        ..lru(1 << 17, &[("compressed", "1GiB")])
    }
    .start();
    (0..70_000).for_each(|page| rig.write(page, &[1]));
    // The policy warms up for 300 scans. A second has room for 66,667 compressions of 15 µs.
    let far = std::iter::repeat_with(|| rig.scan().tiers[0].pages);
    let far: Vec<u64> = far.take(400).filter(|pages| *pages > 0).take(2).collect();
    assert!(
        (66_667..66_667 + 128).contains(&far[0]) && far[1] == 70_000,
        "{far:?}"
    );
}
