//! File-backed pages.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tiervm_memory::HostFile;

use crate::rig::{Setup, TRACK_ONLY, lru, noise, page_of, pages, range, text};

fn file_of(pages: u32) -> Arc<File> {
    let file = tempfile::tempfile().unwrap();
    for page in 0..pages {
        file.write_all_at(&noise(page), u64::from(page) << 12)
            .unwrap();
    }
    Arc::new(file)
}

#[test]
#[ignore = "needs userfaultfd"]
fn clean_file_pages_are_dropped_at_the_limit_and_cost_a_read_to_get_back() {
    let rig = Setup {
        limit: 512,
        ..TRACK_ONLY
    }
    .start();
    rig.memory
        .bind_file(range(0, 2000), HostFile::new(file_of(2000)), 0);
    rig.check(0..2000, noise);
    let first = rig.memory.snapshot();
    assert_eq!((first.file.refaults, first.file.injected_seconds), (0, 0.0));
    assert_eq!(first.file.dram_bytes, first.dram_bytes);
    // A file's new modification time is no reason for its dropped pages to be free.
    rig.memory.refresh_resident(range(0, 2000));
    rig.check(0..1000, noise);
    let second = rig.memory.snapshot();
    assert_eq!(second.file.refaults, 1000);
    assert!(second.file.injected_seconds > 0.0);
}

#[test]
#[ignore = "needs userfaultfd"]
fn only_stored_bytes_reach_the_file_however_a_page_leaves() {
    let (rig, file) = (TRACK_ONLY.start(), file_of(8));
    let whole = range(0, 8);
    rig.memory.bind_file(whole, HostFile::new(file.clone()), 0);
    let mut expected = Vec::from_iter((0..8).map(noise));
    // The guest changes one byte or every third, and then another writer the bytes after those.
    for (page, data) in (0..).zip(&mut expected) {
        for at in (0..4095).step_by([4096, 3][page as usize % 2]) {
            (data[at], data[at + 1]) = (!data[at], !data[at + 1]);
            rig.write_at(page, at, &data[at..][..1]);
            let offset = u64::from(page) * 4096 + at as u64 + 1;
            file.write_all_at(&data[at + 1..][..1], offset).unwrap();
        }
    }
    rig.memory.write_back(range(0, 2));
    rig.memory.drop_file_pages(range(2, 2));
    rig.memory.refresh(range(4, 2));
    assert!((2..6).all(|page| rig.read(page) == expected[page as usize]));
    rig.memory.halt();
    assert!(Vec::from_iter((0..8).map(|page| page_of(&file, page))) == expected);
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_write_back_that_fails_at_the_halt_is_a_failure() {
    let (rig, named) = (TRACK_ONLY.start(), tempfile::NamedTempFile::new().unwrap());
    named.as_file().set_len(4096).unwrap();
    let unwritable = Arc::new(File::open(named.path()).unwrap());
    rig.memory
        .bind_file(range(0, 1), HostFile::new(unwritable), 0);
    rig.fill(0..1, text);
    rig.memory.halt();
    assert!(rig.failure().to_string().contains("could not be written"));
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_prefetched_page_waits_only_for_what_is_left_of_its_read() {
    let rig = TRACK_ONLY.start();
    rig.memory
        .bind_file(range(0, 2), HostFile::new(file_of(2)), 0);
    for (page, is_late) in [(1, false), (0, true)] {
        rig.memory.drop_file_pages(range(page, 1));
        assert!(
            rig.stall_of(|| rig.memory.prefetch(range(page, 1), false))
                .is_zero()
        );
        if is_late {
            rig.scan();
        }
        let stall = rig.stall_of(|| rig.check(page..page + 1, noise));
        assert_eq!(stall.is_zero(), is_late);
    }
    assert_eq!(rig.memory.snapshot().file.refaults, 2);
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_page_with_no_data_is_not_taken_for_an_incompressible_one() {
    for lacks_data in [false, true] {
        let rig = lru(4096, &[("compressed", "1GiB"), ("cxl", "1GiB")]).start();
        let all = range(0, 64);
        rig.memory.bind_file(all, HostFile::new(file_of(64)), 0);
        match lacks_data {
            true => assert!(rig.memory.count_as_read(all, Default::default()).is_some()),
            false => rig.check(0..64, noise),
        }
        rig.memory.cool(all, true);
        assert_eq!(rig.memory.snapshot().file.dropped, 64);
        rig.check(0..64, noise);
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn written_shared_pages_reach_the_file_by_eviction_release_or_halt() {
    let rig = lru(512, &[("compressed", "1GiB")]).start();
    let file = file_of(1000);
    rig.memory
        .bind_file(range(0, 1000), HostFile::new(file.clone()), 0);
    rig.fill(0..1000, text);
    rig.memory.release(range(900, 50));
    rig.memory.halt();
    for page in 0..1000 {
        assert!(page_of(&file, page.into()) == text(page), "page {page}");
    }
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_refresh_shows_what_was_written_to_the_file() {
    let rig = TRACK_ONLY.start();
    let file = file_of(4);
    rig.memory
        .bind_file(range(0, 4), HostFile::new(file.clone()), 0);
    rig.memory.prefault(range(0, 4), false);
    file.write_all_at(&text(2), 2 << 12).unwrap();
    rig.memory.refresh(range(0, 4));
    rig.check(2..3, text);
}

#[test]
#[ignore = "needs userfaultfd"]
fn a_failed_read_ends_the_vm_and_writes_nothing_to_the_file() {
    let rig = TRACK_ONLY.start();
    let named = tempfile::NamedTempFile::new().unwrap();
    named.as_file().write_all_at(&noise(0), 0).unwrap();
    let unreadable = File::options().write(true).open(named.path()).unwrap();
    rig.memory
        .bind_file(range(0, 1), HostFile::new(Arc::new(unreadable)), 0);
    rig.fill_until_failure(0..1, text);
    assert!(rig.failure().to_string().contains("read a mapped file"));
    assert!(page_of(named.as_file(), 0) == noise(0));
}

#[test]
#[ignore = "needs userfaultfd"]
fn pages_read_around_a_fault_or_straight_from_the_file_count_once_touched_and_stay_true() {
    let (rig, file) = (TRACK_ONLY.start(), Arc::new(tempfile::tempfile().unwrap()));
    let put = |page: u32, data| {
        file.write_all_at(&text(data), u64::from(page) * 4096)
            .unwrap()
    };
    (0..600).for_each(|page| put(page, page));
    rig.memory
        .bind_file(range(0, 600), HostFile::new(file.clone()), 0);
    rig.check(0..100, text);
    let counted = |first, count| {
        rig.memory
            .count_as_read(range(first, count), Default::default())
    };
    assert_eq!(counted(400, 50).map(|places| places.len()), Some(50));
    assert!(counted(400, 50).is_none() && counted(50, 1).is_none());
    assert_eq!(pages(rig.memory.snapshot().held_bytes), 150);

    // One was read around a fault, and the other is not in RAM at all.
    for page in [101, 410] {
        put(page, 7);
        rig.memory.refresh(range(page, 1));
        assert_eq!(rig.read(page), text(7));
        rig.write(page + 1, &text(8));
    }
    rig.memory.write_back(range(0, 600));
    assert_eq!([page_of(&file, 102), page_of(&file, 411)], [text(8); 2]);
    assert_eq!(pages(rig.scan().held_bytes), 152);
    rig.check(412..600, text);
}
