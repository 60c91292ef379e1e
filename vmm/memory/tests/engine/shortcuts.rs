//! Counts and ages where pages are mapped ahead or sampled.

use tiervm_units::{Age, PAGE_SIZE, Shortcuts};

use crate::rig::{Rig, Setup, TRACK_ONLY, pages, range, text};

fn start(shortcuts: Shortcuts) -> Rig {
    Setup {
        shortcuts,
        dram: 1 << 18,
        limit: 1 << 18,
        ..TRACK_ONLY
    }
    .start()
}

fn held(rig: &Rig) -> u64 {
    pages(rig.memory.snapshot().held_bytes)
}

#[test]
#[ignore = "needs userfaultfd"]
fn written_pages_are_counted_exactly_in_any_order() {
    let orders: [Vec<u32>; 4] = [
        (0..5000).collect(),
        (0..5000).rev().collect(),
        (0..2000).chain((2000..9000).step_by(2)).collect(),
        (0..3000).map(|n| n * 7919 % 4096).collect(),
    ];
    for order in orders {
        let rig = start(Shortcuts::All);
        order
            .iter()
            .for_each(|page| rig.write_at(*page, PAGE_SIZE - 1, b"x"));
        assert_eq!(held(&rig), order.len() as u64);
        let scan = rig.scan();
        assert_eq!(
            [scan.first_touches, pages(scan.host_ram_bytes)],
            [order.len() as u64; 2]
        );
        assert!(
            order
                .iter()
                .all(|page| rig.read(*page)[PAGE_SIZE - 1] == b'x')
        );
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn cleared_pages_are_counted_and_an_estimate_misses_only_the_end_of_a_long_stream() {
    let uncounted = |shortcuts, written, cleared| {
        let rig = start(shortcuts);
        rig.fill(0..written, text);
        rig.fill(written..written + cleared, |_| [0; PAGE_SIZE]);
        u64::from(written + cleared) - held(&rig)
    };
    for exact in [Shortcuts::None, Shortcuts::FirstTouch] {
        assert_eq!(uncounted(exact, 0, 9000), 0);
        assert_eq!(uncounted(exact, 1000, 8000), 0);
    }
    assert_eq!(uncounted(Shortcuts::All, 0, 2000), 0);
    assert!(uncounted(Shortcuts::All, 0, 9000) <= 30);
    assert!(uncounted(Shortcuts::All, 1000, 8000) <= 30);
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_large_working_set_is_sampled_without_bias_and_a_small_one_is_exact() {
    const ALL: u32 = 1 << 16;
    let rig = start(Shortcuts::All);
    let scan_after = |touched: &mut dyn Iterator<Item = u32>| {
        touched.for_each(|page| rig.write(page, b"x"));
        rig.scan()
    };
    assert_eq!(
        pages(scan_after(&mut (0..ALL)).working_set_bytes),
        u64::from(ALL)
    );
    let half = scan_after(&mut (ALL / 2..ALL));
    assert!(pages(half.sampled_bytes) > u64::from(ALL / 2));
    assert_eq!(pages(half.working_set_bytes), u64::from(ALL / 2));

    // The error of 512 leaders is about 700 pages.
    let scattered = || (ALL / 2..ALL).filter(|page| page % 4 != 0);
    scan_after(&mut scattered());
    let ages = scan_after(&mut scattered()).age_histogram;
    assert_eq!(ages.at_least(Age(3)), u64::from(ALL / 2));
    assert!(ages.at_least(Age(2)).abs_diff(u64::from(ALL / 2 + ALL / 8)) < 2500);

    rig.memory.release(range(ALL - 100, 100));
    let few = || (0..ALL - 100).step_by(100);
    for _ in 0..3 {
        scan_after(&mut few());
    }
    let small = scan_after(&mut few());
    assert_eq!(
        (pages(small.working_set_bytes), small.sampled_bytes),
        (few().count() as u64, 0)
    );
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_policy_that_reads_ages_gets_no_sample() {
    let rig = Setup {
        shortcuts: Shortcuts::All,
        ..crate::rig::lru(1 << 16, &[("rdma", "1GiB")])
    }
    .start();
    (0..40_000).for_each(|page| rig.write(page, b"x"));
    rig.scan();
    (0..40_000)
        .step_by(3)
        .for_each(|page| rig.write(page, b"x"));
    let scan = rig.scan();
    assert_eq!(
        (pages(scan.working_set_bytes), scan.sampled_bytes),
        (13_334, 0)
    );
}
