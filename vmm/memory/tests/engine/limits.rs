//! Running out of room.

use tiervm_memory::Error;

use crate::rig::{Setup, TRACK_ONLY, lru, noise, pages, text};

#[test]
#[ignore = "needs userfaultfd"]
fn a_guest_may_hold_its_limit_and_not_a_page_more() {
    let rig = Setup {
        limit: 1000,
        ..TRACK_ONLY
    }
    .start();
    rig.fill(0..1000, text);
    rig.fill_until_failure(1000..1001, text);
    assert!(matches!(rig.failure(), Error::MemoryLimit(_)));
    assert_eq!(pages(rig.memory.snapshot().peak_held_bytes), 1000);
}

#[test]
#[ignore = "needs userfaultfd"]
fn full_dram_names_its_cause() {
    let failure = |setup: Setup, content| {
        let rig = setup.start();
        rig.fill_until_failure(0..5000, content);
        let error = rig.failure();
        assert!(error.is_out_of_memory());
        error.to_string()
    };
    assert!(failure(lru(512, &[("rdma", "1MiB")]), text).contains("so is tier \"rdma\""));
    assert!(failure(lru(512, &[("compressed", "1GiB")]), noise).contains("do not compress"));
    let no_tiers = Setup {
        dram: 512,
        ..TRACK_ONLY
    };
    assert!(failure(no_tiers, text).contains("raise dram.capacity"));
}

#[test]
#[ignore = "needs userfaultfd"]
fn copies_of_resident_pages_give_way_to_pages_that_need_the_tier() {
    let rig = lru(1024, &[("ssd", "8MiB")]).start();
    rig.fill(0..1600, text);
    rig.check(0..1600, text);
    rig.fill(1600..3000, text);
    rig.check(0..3000, text);
}

#[test]
#[ignore = "needs userfaultfd"]
fn the_lowest_priority_is_evicted_when_shared_dram_runs_out() {
    let setup = |priority| Setup {
        dram: 2000,
        priority,
        ..TRACK_ONLY
    };
    let low = setup(1).start();
    let high = setup(2).start_beside(&low);
    low.fill(0..1500, text);
    high.fill(0..1500, text);
    assert!(matches!(low.failure(), Error::Evicted(by) if by == "priority 2"));
    high.check(0..1500, text);
}
