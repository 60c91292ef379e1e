//! File-backed pages.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tiervm_memory::Sharing;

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
        .bind_file(range(0, 2000), file_of(2000), 0, Sharing::Shared);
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
fn a_written_private_page_turns_anonymous_and_leaves_the_file_alone() {
    let rig = lru(512, &[("compressed", "1GiB")]).start();
    let file = file_of(100);
    rig.memory
        .bind_file(range(0, 100), file.clone(), 0, Sharing::Private);
    rig.check(0..100, noise);
    rig.fill(0..40, text);
    assert_eq!(pages(rig.memory.snapshot().file.dram_bytes), 60);
    rig.fill(1000..4000, text);
    rig.check(0..40, text);
    rig.check(40..100, noise);
    assert!(page_of(&file, 3) == noise(3));
}

#[test]
#[ignore = "needs userfaultfd"]
fn written_shared_pages_reach_the_file_by_eviction_release_or_halt() {
    let rig = lru(512, &[("compressed", "1GiB")]).start();
    let file = file_of(1000);
    rig.memory
        .bind_file(range(0, 1000), file.clone(), 0, Sharing::Shared);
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
        .bind_file(range(0, 4), file.clone(), 0, Sharing::Shared);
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
        .bind_file(range(0, 1), Arc::new(unreadable), 0, Sharing::Shared);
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
        .bind_file(range(0, 600), file.clone(), 0, Sharing::Shared);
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
    rig.memory.write_back(range(0, 600)).unwrap();
    assert_eq!([page_of(&file, 102), page_of(&file, 411)], [text(8); 2]);
    assert_eq!(pages(rig.scan().held_bytes), 152);
    rig.check(412..600, text);
}
