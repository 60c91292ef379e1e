//! Seeded runs of random operations, against a map from page to contents.

use std::collections::HashMap;

use rand::{Rng, SeedableRng, rngs::SmallRng};
use tiervm_units::PageData;

use crate::rig::{Rig, Setup, lru, noise, pages, range, text};

const SPAN: u32 = 2048;
const EVERY_TIER: &[(&str, &str)] = &[
    ("cxl", "512KiB"),
    ("compressed", "512KiB"),
    ("rdma", "1MiB"),
    ("ssd", "1GiB"),
];

/// Works on the pages from `base` on, and returns how many of them it holds in the end.
fn exercise(rig: &Rig, base: u32, seed: u64) -> u64 {
    let mut random = SmallRng::seed_from_u64(seed);
    let mut model: HashMap<u32, PageData> = HashMap::new();
    for _ in 0..600 {
        let start = base + random.random_range(0..SPAN - 64);
        let span = range(start, random.random_range(1..64));
        let touched = span.pages().map(|page| page.0);
        match random.random_range(0..20) {
            0..8 => touched.for_each(|page| {
                let same_filled = |seed: u32| [seed.to_le_bytes()[0] | 1; 4096];
                let data = [text, noise, same_filled][random.random_range(0..3)](random.random());
                rig.write(page, &data);
                model.insert(page, data);
            }),
            8..15 => touched.for_each(|page| {
                let expected = model.entry(page).or_insert([0; 4096]);
                assert!(rig.read(page) == *expected, "seed {seed}: page {page}");
            }),
            15 => {
                rig.memory.release(span);
                model.retain(|page, _| !(span.start.0..span.end().0).contains(page));
            }
            16 => rig.memory.flush(span),
            17 => drop(rig.memory.reclaim(span.bytes())),
            _ if base == 0 => drop(rig.scan()),
            _ => {}
        }
    }
    for (page, expected) in &model {
        assert!(rig.read(*page) == *expected, "seed {seed}: page {page}");
    }
    model.len() as u64
}

#[test]
#[ignore = "needs userfaultfd"]
fn the_pager_agrees_with_a_simple_model_under_racing_threads() {
    let page_tiers = &EVERY_TIER[1..];
    let setups = [
        lru(600, EVERY_TIER),
        Setup {
            policy: "linux",
            ..lru(600, page_tiers)
        },
        Setup {
            policy: "hermit",
            ..lru(3000, page_tiers)
        },
        Setup {
            policy: "hierarchy",
            ..lru(600, EVERY_TIER)
        },
    ];
    for (seed, setup) in (0..).step_by(2).zip(setups) {
        let rig = setup.start();
        let held = std::thread::scope(|scope| {
            let other = scope.spawn(|| exercise(&rig, SPAN, seed + 1));
            exercise(&rig, 0, seed) + other.join().unwrap()
        });
        let scan = rig.scan();
        let far: u64 = scan.tiers.iter().map(|tier| tier.pages).sum();
        assert_eq!(pages(scan.held_bytes), held, "{}", setup.policy);
        assert_eq!(pages(scan.dram_bytes) + far, held);
        assert_eq!(scan.age_histogram.total(), held);
        assert!(pages(scan.peak_dram_bytes) <= setup.dram);

        rig.memory.release(range(0, 2 * SPAN));
        let empty = rig.scan();
        assert_eq!((empty.held_bytes, empty.host_ram_bytes), (0, 0));
        assert!(empty.tiers.iter().all(|tier| tier.stored_bytes == 0));
    }
}
