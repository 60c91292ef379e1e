//! Huge pages are placed, aged and moved whole, and split for a page tier.

use tiervm_units::{HUGE_BYTES, Page};

use crate::rig::{Rig, Setup, TRACK_ONLY, lru, pages, range, text};

/// Offers the first four chunks.
fn start(setup: Setup) -> Rig {
    let huge_pages = true;
    let rig = Setup {
        huge_pages,
        ..setup
    }
    .start();
    (0..4).for_each(|chunk| rig.memory.offer_huge(Page(chunk * 512)));
    rig
}

fn huge_and_split(rig: &Rig) -> (u64, u64) {
    let huge = rig.memory.snapshot().huge_pages.unwrap();
    (huge.bytes / HUGE_BYTES, huge.splits)
}

#[test]
#[ignore = "needs userfaultfd"]
fn one_touch_takes_all_of_one_and_keeps_all_of_it_young() {
    let rig = start(TRACK_ONLY);
    [5, 600].into_iter().for_each(|page| rig.write(page, &[1]));
    assert_eq!(pages(rig.scan().held_bytes), 1024);
    rig.read(1000);
    assert_eq!(pages(rig.scan().working_set_bytes), 512);
    rig.memory.release(range(512, 512));
    assert_eq!(huge_and_split(&rig), (1, 0));
    rig.memory.release(range(7, 1));
    assert_eq!(huge_and_split(&rig), (0, 1));
    assert_eq!((pages(rig.scan().held_bytes), rig.read(5)[0]), (511, 1));
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_byte_addressable_tier_takes_one_whole_and_a_page_tier_splits_it() {
    let cxl = (lru(2048, &[("cxl", "1GiB")]), 512, (4, 0));
    for (setup, moved, after) in [cxl, (lru(2048, &[("rdma", "1GiB")]), 1, (3, 1))] {
        let rig = start(setup);
        rig.fill(0..2048, text);
        assert_eq!(pages(rig.memory.reclaim(1)), moved);
        assert_eq!(huge_and_split(&rig), after);
        rig.check(0..2048, text);
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn with_no_room_for_one_the_pages_are_small() {
    let rig = start(lru(700, &[("rdma", "1GiB")]));
    [0, 512].into_iter().for_each(|page| rig.write(page, &[1]));
    assert_eq!(pages(rig.scan().held_bytes), 513);
    assert_eq!(huge_and_split(&rig), (1, 0));
}
