//! Threads that touch pages while the pager works on them with its book unlocked.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;

use tiervm_memory::{Error, HostFile};
use tiervm_units::{EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageData};

use crate::rig::{Rig, Setup, TRACK_ONLY, lru, page_of, pages, range, text};

/// Every test keeps below this page.
const SPAN: u32 = 16_384;

type Chore = fn(&Rig);

const SCAN: Chore = |rig| rig.memory.scan(EmulatedInstant::START).unwrap();
const FLUSH: Chore = |rig| rig.memory.flush(range(0, SPAN));
const MEASURE: Chore = |rig| drop(rig.memory.snapshot());
const EVICT: Chore = |rig| _ = rig.memory.reclaim(64 * PAGE_BYTES);
const WRITE_BACK: Chore = |rig| rig.memory.write_back(range(0, SPAN));

fn start(setup: Setup) -> Rig {
    let setup = Setup {
        many_handlers: true,
        ..setup
    };
    setup.start()
}

/// Runs `work` on each of `workers` threads, and each chore over and over until they have ended.
fn race(rig: &Rig, chores: &[Chore], workers: u32, work: impl Fn(u32) + Sync) {
    let (done, work) = (&AtomicBool::new(false), &work);
    thread::scope(|scope| {
        for chore in chores {
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    chore(rig);
                    thread::yield_now();
                }
            });
        }
        let workers: Vec<_> = (0..workers).map(|n| scope.spawn(move || work(n))).collect();
        let ends: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, Relaxed);
        assert!(ends.iter().all(Result::is_ok), "a worker failed");
    });
}

/// The VM holds this many pages by every count, and nothing once they are released.
fn assert_holds(rig: &Rig, held: u32) {
    let scan = rig.scan();
    let far: u64 = scan.tiers.iter().map(|tier| tier.pages).sum();
    assert_eq!(pages(scan.held_bytes), u64::from(held));
    assert_eq!(pages(scan.dram_bytes) + far, u64::from(held));
    assert_eq!(scan.age_histogram.total(), u64::from(held));
    assert!(scan.host_ram_bytes <= scan.dram_bytes);
    rig.memory.release(range(0, SPAN));
    let empty = rig.scan();
    assert_eq!((empty.held_bytes, empty.host_ram_bytes), (0, 0));
    assert!(empty.tiers.iter().all(|tier| tier.stored_bytes == 0));
}

/// Runs of 48 pages with gaps of 16, so that windows are opened and then only partly used.
fn is_in_a_run(page: u32) -> bool {
    page % 64 < 48
}

fn runs_of_text(page: u32) -> PageData {
    if is_in_a_run(page) {
        text(page)
    } else {
        [0; PAGE_SIZE]
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn no_first_touch_is_lost_or_invented_while_its_window_closes() {
    const EACH: u32 = SPAN / 4;
    let rig = start(TRACK_ONLY);
    race(&rig, &[SCAN, SCAN, FLUSH, MEASURE], 4, |worker| {
        let own = worker * EACH..(worker + 1) * EACH;
        for page in own.filter(|page| is_in_a_run(*page)) {
            rig.write(page, &text(page));
            thread::yield_now();
        }
    });
    assert_eq!(pages(rig.scan().held_bytes), u64::from(SPAN / 4 * 3));
    rig.check(0..SPAN, runs_of_text);
    // A page that was mapped ahead and only read shows no touch.
    rig.fill(0..SPAN, text);
    assert_holds(&rig, SPAN);
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_touch_shows_at_once_even_if_another_thread_has_its_window() {
    let rig = start(TRACK_ONLY);
    race(&rig, &[MEASURE, FLUSH], 1, |_| {
        for page in 0..3000 {
            rig.write(page, &text(page));
            assert!(rig.memory.is_resident(Page(page)), "page {page}");
            if page % 8 == 0 {
                // A flush may hide a touch from all but the closing of its window.
                SCAN(&rig);
                assert_eq!(pages(rig.memory.snapshot().held_bytes), u64::from(page + 1));
            }
        }
    });
    rig.check(0..3000, text);
    assert_holds(&rig, 3000);
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_release_takes_its_own_pages_and_none_of_a_neighbours() {
    const STRIP: u32 = 24;
    const WORKERS: u32 = 3;
    const STRIPS_EACH: u32 = 8;
    let rig = start(lru(4096, &[("compressed", "1GiB")]));
    race(&rig, &[SCAN, FLUSH, EVICT], WORKERS, |worker| {
        for round in 0..20 {
            // The workers' strips alternate, so each one's windows reach into the others'.
            for start in (0..STRIPS_EACH).map(|strip| (strip * WORKERS + worker) * STRIP) {
                let content = |page: u32, round: u32| text(page + round * SPAN);
                for page in (start..start + STRIP).filter(|_| round > 0) {
                    let expected = match page - start < STRIP / 2 {
                        true => content(page, round - 1),
                        false => [0; PAGE_SIZE],
                    };
                    assert!(rig.read(page) == expected, "page {page}, round {round}");
                }
                (start..start + STRIP).for_each(|page| rig.write(page, &content(page, round)));
                rig.memory.release(range(start + STRIP / 2, STRIP / 2));
            }
        }
    });
    assert_holds(&rig, WORKERS * STRIPS_EACH * STRIP / 2);
}

#[test]
#[ignore = "needs userfaultfd"]
fn the_book_and_the_host_agree_after_first_touches_race_a_release_of_the_same_pages() {
    const PAGES: u32 = 600;
    let rig = start(lru(4096, &[("compressed", "1GiB")]));
    for _ in 0..40 {
        // With slots to free, a release is unlocked for longer before it punches.
        rig.fill(0..PAGES, text);
        rig.memory.reclaim(u64::MAX);
        let both = Barrier::new(2);
        race(&rig, &[], 2, |worker| {
            both.wait();
            match worker {
                0 => rig.memory.release(range(0, PAGES)),
                _ => rig.fill(0..PAGES, |_| [1; PAGE_SIZE]),
            }
        });
        let scan = rig.scan();
        assert_eq!(scan.host_ram_bytes, scan.dram_bytes);
        // A release may cut a write in two, but leaves nothing of it except zeros.
        let is_written_or_zero = |page| rig.read(page).iter().all(|byte| *byte <= 1);
        assert!((0..PAGES).all(is_written_or_zero));
        rig.fill(0..PAGES, text);
        rig.check(0..PAGES, text);
        assert_holds(&rig, PAGES);
    }
}

const COUNTERS: u32 = 96;
const COUNTING_THREADS: u32 = 3;
const ROUNDS: u8 = 60;

/// Each thread has a part of every page, which it reads, checks and writes anew in each round. The
/// read brings the page back clean and protected, and the write has the protection lifted.
fn count_in_every_page(rig: &Rig, chores: &[Chore]) {
    const PART: usize = PAGE_SIZE / COUNTING_THREADS as usize;
    race(rig, chores, COUNTING_THREADS, |worker| {
        let offset = worker as usize * PART;
        for round in 0..ROUNDS {
            for page in 0..COUNTERS {
                let seen = &rig.read(page)[offset..][..PART];
                assert!(seen == [round; PART], "page {page} lost write {round}");
                rig.write_at(page, offset, &[round + 1; PART]);
                thread::yield_now();
            }
        }
    });
}

fn counted(_page: u32) -> PageData {
    let mut data = [ROUNDS; PAGE_SIZE];
    data[PAGE_SIZE - PAGE_SIZE % COUNTING_THREADS as usize..].fill(0);
    data
}

#[test]
#[ignore = "needs userfaultfd"]
fn lifting_a_protection_never_lets_a_write_slip_past_an_eviction() {
    let rig = start(lru(4096, &[("rdma", "1GiB")]));
    count_in_every_page(&rig, &[EVICT, EVICT, SCAN]);
    rig.check(0..COUNTERS, counted);
    assert_holds(&rig, COUNTERS);
}

#[test]
#[ignore = "needs userfaultfd"]
fn lifting_a_protection_never_lets_a_write_slip_past_a_write_back() {
    let rig = start(TRACK_ONLY);
    let (file, all) = (Arc::new(tempfile::tempfile().unwrap()), range(0, COUNTERS));
    file.set_len(all.bytes()).unwrap();
    rig.memory.bind_file(all, HostFile::new(file.clone()), 0);
    count_in_every_page(&rig, &[WRITE_BACK, EVICT, FLUSH]);
    rig.memory.halt();
    for page in 0..COUNTERS {
        assert!(page_of(&file, page.into()) == counted(page), "page {page}");
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn threads_that_reclaim_side_by_side_keep_to_dram_and_lose_no_page() {
    const EACH: u32 = 1500;
    let rig = start(lru(1024, &[("rdma", "4MiB"), ("compressed", "1GiB")]));
    race(&rig, &[SCAN, FLUSH, MEASURE], 3, |worker| {
        let own = worker * EACH..(worker + 1) * EACH;
        rig.fill(own.clone(), text);
        rig.check(own, text);
    });
    rig.check(0..3 * EACH, text);
    assert!(pages(rig.memory.snapshot().peak_dram_bytes) <= 1024);
    assert_holds(&rig, 3 * EACH);
}

#[test]
#[ignore = "needs userfaultfd"]
fn racing_first_touches_stop_exactly_at_the_limit() {
    for _ in 0..10 {
        let rig = start(Setup {
            limit: 513,
            // Reclaim unlocks the book between the look at the limit and the taking of the page.
            ..lru(512, &[("compressed", "1GiB")])
        });
        for start in (0..SPAN).step_by(SPAN as usize / 4) {
            rig.fill_until_failure(start..start + 1000, text);
        }
        assert!(matches!(rig.failure(), Error::MemoryLimit(_)));
        assert_eq!(pages(rig.memory.snapshot().peak_held_bytes), 513);
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_halt_counts_and_frees_the_pages_of_a_window_that_is_closing() {
    let setup = Setup {
        dram: 2000,
        ..TRACK_ONLY
    };
    let survivor = setup.start();
    for _ in 0..30 {
        let rig = setup.start_beside(&survivor);
        rig.fill(0..100, text);
        race(&rig, &[SCAN], 1, |_| rig.memory.halt());
        assert_eq!(pages(rig.memory.snapshot().held_bytes), 100);
    }
    survivor.fill(0..2000, text);
    survivor.check(0..2000, text);
}
