//! Every store against a list of the pages that it was given.

use std::thread;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use tiervm_units::{PAGE_BYTES, PAGE_SIZE};

use super::*;

const ZSTD: Algorithm = Algorithm::Zstd { level: 1 };

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Default::default()
    }
}

/// A page that compresses to a little over `noise` bytes.
fn page(seed: u64, noise: usize) -> PageData {
    let mut page = [0; PAGE_SIZE];
    page.as_chunks_mut().0.fill(seed.to_ne_bytes());
    SmallRng::seed_from_u64(seed).fill_bytes(&mut page[..noise]);
    page
}

fn read(store: &dyn PageStore, slot: Slot) -> PageData {
    let mut page = [0xee; PAGE_SIZE];
    store.load(slot, &mut page).unwrap();
    page
}

fn every_store(capacity: u64) -> [Box<dyn PageStore>; 4] {
    [
        Box::new(CompressedStore::new(ZSTD, 2990, capacity)),
        Box::new(CompressedStore::new(Algorithm::Lz4, 2990, capacity)),
        Box::new(WholeStore::new(
            PageMapping::new(capacity).unwrap(),
            capacity,
        )),
        Box::new(WholeStore::new(
            PageFile {
                file: tempfile::tempfile().unwrap(),
                description: String::new(),
            },
            capacity,
        )),
    ]
}

#[derive(Clone, Debug)]
enum Step {
    Store { seed: u64, noise: usize },
    Free(Index),
    Compact,
}

fn step() -> impl Strategy<Value = Step> {
    // Few sizes, so that classes fill up and compaction has cells to move.
    let noise = prop_oneof![Just(0), 1..40_usize, 2000..2040_usize, 2900..3100_usize];
    prop_oneof![
        20 => (any::<u64>(), noise).prop_map(|(seed, noise)| Step::Store { seed, noise }),
        12 => any::<Index>().prop_map(Step::Free),
        1 => Just(Step::Compact),
    ]
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn stores_keep_every_page_within_their_capacity(
        steps in prop::collection::vec(step(), 1..500),
        capacity in 0..400_000_u64,
    ) {
        for store in every_store(capacity) {
            let mut model: Vec<(Slot, PageData)> = Vec::new();
            for step in &steps {
                match *step {
                    Step::Store { seed, noise } => match store.store(&page(seed, noise)) {
                        Ok(slot) => model.push((slot, page(seed, noise))),
                        Err(StoreError::Full) => prop_assert!(store.footprint() + 2 * PAGE_BYTES > capacity),
                        Err(StoreError::Incompressible) => prop_assert!(noise >= 2900),
                        Err(error) => panic!("{error}"),
                    },
                    Step::Free(index) if !model.is_empty() => {
                        let (slot, page) = model.swap_remove(index.index(model.len()));
                        prop_assert!(read(&*store, slot) == page);
                        store.free(slot);
                    }
                    Step::Free(_) | Step::Compact => store.compact(),
                }
                let payloads: u32 = model.iter().map(|&(slot, _)| store.payload_bytes(slot)).sum();
                prop_assert!((payloads.into()..=capacity).contains(&store.footprint()));
            }
            for (slot, page) in model {
                prop_assert!(read(&*store, slot) == page);
                store.free(slot);
            }
            store.compact();
            prop_assert_eq!(store.footprint(), 0);
        }
    }
}

#[test]
fn threads_may_store_load_and_compact_at_once() {
    for store in every_store(1 << 30) {
        let work = |thread: u64| {
            for round in 0..3 {
                let pages = (0..600).map(|n| page(thread << 32 | round << 16 | n, 1000));
                let stored: Vec<_> = pages
                    .map(|page| (store.store(&page).unwrap(), page))
                    .collect();
                for (slot, page) in stored {
                    assert!(read(&*store, slot) == page);
                    store.free(slot);
                }
                store.compact();
            }
        };
        thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || work(thread));
            }
        });
    }
}

#[test]
fn a_same_filled_page_takes_one_entry() {
    let store = CompressedStore::new(ZSTD, 2990, 1 << 20);
    let slot = store.store(&page(0x0123_4567_89ab_cdef, 0)).unwrap();
    assert_eq!((store.payload_bytes(slot), store.footprint()), (0, 12));
}

#[test]
fn the_payload_limit_is_exact() {
    let page = page(1, 2960);
    let roomy = CompressedStore::new(ZSTD, PAGE_SIZE, 1 << 20);
    let length = roomy.payload_bytes(roomy.store(&page).unwrap()) as usize;
    assert!(
        CompressedStore::new(ZSTD, length, 1 << 20)
            .store(&page)
            .is_ok()
    );
    let refused = CompressedStore::new(ZSTD, length - 1, 1 << 20).store(&page);
    assert!(matches!(refused, Err(StoreError::Incompressible)));
}

#[test]
fn scattered_frees_shrink_the_arena() {
    let store = CompressedStore::new(ZSTD, 2990, 1 << 30);
    let slots: Vec<_> = (0..4000)
        .map(|seed| store.store(&page(seed, 1300)).unwrap())
        .collect();
    let full = store.footprint();
    assert!((4000 * 1300..4000 * 1420).contains(&full), "{full}");
    slots.iter().step_by(2).for_each(|&slot| store.free(slot));
    let holed = store.footprint();
    store.compact();
    assert!(store.footprint() < holed && holed < full * 52 / 100);
}
