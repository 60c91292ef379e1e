//! Pages out and back.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use vm_memory::{Bytes, GuestAddress};

use crate::rig::{Setup, lru, noise, pages, text};

#[test]
#[ignore = "needs userfaultfd"]
fn eviction_frees_the_hosts_memory_and_every_byte_comes_back() {
    for tiers in [
        &[("compressed", "1GiB")],
        &[("rdma", "1GiB")],
        &[("ssd", "1GiB")],
    ] {
        let rig = lru(512, tiers).start();
        rig.fill(0..4000, text);
        let full = rig.memory.snapshot();
        assert!(pages(full.peak_dram_bytes) <= 512 && pages(full.host_ram_bytes) <= 512);
        assert_eq!(pages(full.dram_bytes) + full.tiers[0].pages, 4000);
        rig.check(0..4000, text);
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_hot_set_stays_in_dram_between_scans_while_cold_pages_stream_by() {
    let rig = lru(1024, &[("rdma", "1GiB")]).start();
    rig.fill(0..200, text);
    for page in 1000..9000 {
        rig.write(page, b"cold");
        rig.read(page % 200);
    }
    let tier = &rig.memory.snapshot().tiers[0];
    assert!(tier.demotions > 7000);
    assert!(
        tier.promotions <= 200,
        "{} hot pages faulted",
        tier.promotions
    );
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_clean_page_is_not_written_twice_but_a_rewritten_one_is() {
    let rig = lru(4096, &[("ssd", "1GiB")]).start();
    let evict_all = || {
        rig.scan();
        rig.scan();
        rig.memory.reclaim(u64::MAX);
        pages(rig.memory.snapshot().tiers[0].bytes_written)
    };
    rig.fill(0..1000, text);
    assert_eq!(evict_all(), 1000);
    rig.check(0..500, text);
    // Writing what is there already is a write all the same.
    rig.fill(0..100, text);
    assert_eq!(evict_all(), 1000 + 100);
}

#[test]
#[ignore = "needs userfaultfd"]
fn an_incompressible_page_is_not_tried_again_until_it_is_written() {
    let rig = lru(4096, &[("compressed", "1GiB")]).start();
    rig.fill(0..100, noise);
    rig.fill(100..1000, text);
    let refusals = || {
        rig.scan();
        rig.scan();
        rig.memory.reclaim(u64::MAX);
        rig.memory.snapshot().tiers[0].refusals
    };
    assert_eq!(refusals(), 100);
    rig.check(
        0..1000,
        |page| if page < 100 { noise(page) } else { text(page) },
    );
    assert_eq!(refusals(), 100);
    rig.fill(0..10, noise);
    rig.check(100..1000, text);
    assert_eq!(refusals(), 110);
}

#[test]
#[ignore = "needs userfaultfd"]
fn pages_spill_past_a_full_tier_and_past_one_that_refuses_them() {
    let rig = lru(
        512,
        &[("cxl", "1MiB"), ("compressed", "1GiB"), ("ssd", "1GiB")],
    )
    .start();
    let mixed = |page| {
        if page % 2 == 0 {
            noise(page)
        } else {
            text(page)
        }
    };
    rig.fill(0..3000, mixed);
    let tiers = rig.memory.snapshot().tiers;
    assert_eq!(tiers[0].pages, 256);
    assert!(tiers[1].pages > 1000 && tiers[2].pages > 1000);
    rig.check(0..3000, mixed);
}

#[test]
#[ignore = "needs userfaultfd"]
fn static_placement_fills_dram_and_then_the_tier() {
    let setup = lru(1000, &[("cxl", "1GiB")]);
    let rig = Setup {
        policy: "static",
        ..setup
    }
    .start();
    rig.fill(0..3000, text);
    let scan = rig.scan();
    assert_eq!((pages(scan.dram_bytes), scan.tiers[0].pages), (1000, 2000));
}

/// Each write adds one to a counter, so one that lands between copy and punch is missed for good.
#[test]
#[ignore = "needs userfaultfd"]
fn no_write_is_lost_when_it_races_eviction() {
    const PAGES: u64 = 256;
    let rig = lru(4096, &[("compressed", "1GiB")]).start();
    let done = AtomicBool::new(false);
    let counter = |page: u64| GuestAddress(page << 12);
    let rounds = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut rounds = 0_u64;
            while !done.load(Relaxed) {
                for address in (0..PAGES).map(counter) {
                    let count: u64 = rig.memory.ram().read_obj(address).unwrap();
                    rig.memory.ram().write_obj(count + 1, address).unwrap();
                }
                rounds += 1;
            }
            rounds
        });
        while rig.memory.snapshot().tiers[0].demotions < 20_000 {
            rig.memory.reclaim(PAGES << 12);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        done.store(true, Relaxed);
        writer.join().unwrap()
    });
    for page in 0..PAGES {
        let count: u64 = rig.memory.ram().read_obj(counter(page)).unwrap();
        assert_eq!(count, rounds, "page {page} lost writes");
    }
}
