//! Writing back only the bytes that the guest has stored.
//!
//! Another VM, another run or the host may write other bytes of the same page of a file. So a page
//! keeps a *twin* while it is dirty: what it held before its first store. Only the bytes that
//! differ from the twin go to the file.

#![expect(unsafe_code, reason = "maps a file")]

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use rustix::mm::{MapFlags, ProtFlags};
use tiervm_units::{PAGE_SIZE, Page, PageData, PageRange};

use super::Backing;
use crate::error::{Error, Result};
use crate::locks::assert_unlocked;
use crate::vm::Vm;

/// Up to this many runs of changed bytes take a call each.
const MOST_SEPARATE_RUNS: usize = 8;
/// A call takes 1,024 buffers, and a run needs one for the gap before it too.
const RUNS_A_CALL: usize = 512;
const ZEROS: &PageData = &[0; PAGE_SIZE];

/// None for a twin of zeros. Only a page's claimant adds or takes its twin, and no lock is taken
/// under this one.
#[derive(Default)]
pub(crate) struct Twins(Mutex<BTreeMap<Page, Option<Box<PageData>>>>);

impl Twins {
    pub fn keep(&self, page: Page, data: &PageData) {
        let twin = (data != ZEROS).then(|| Box::new(*data));
        self.0.lock().insert(page, twin);
    }

    /// Whether a page of `range` may hold stores that its file lacks.
    pub fn any_in(&self, range: PageRange) -> bool {
        (self.0.lock().range(range.start..range.end()).next()).is_some()
    }
}

/// Writes the stores in `data`, which a claimed and write-protected page holds.
pub(crate) fn write(vm: &Vm, page: Page, backing: &Backing, data: &PageData) -> Result<()> {
    assert_unlocked();
    // It stays listed meanwhile, so that whoever needs the file to be current waits for the claim.
    let Some(twin) = vm.twins.0.lock().get(&page).cloned() else {
        return Ok(());
    };
    let (host, offset) = (backing.host(), backing.offset());
    let written = host.write_back(|size| {
        // A store through a mapping never makes a file longer.
        let length = usize::try_from(size.saturating_sub(offset)).unwrap_or(PAGE_SIZE);
        let runs = changed_runs(
            &data[..length.min(PAGE_SIZE)],
            twin.as_deref().unwrap_or(ZEROS),
        );
        let scatter = |part| scatter(vm.ram.file(), page.address(), host.file(), offset, part);
        // Where that fails, plain writes may work, or else they tell the cause.
        if runs.len() > MOST_SEPARATE_RUNS && runs.chunks(RUNS_A_CALL).all(scatter) {
            return Ok(());
        }
        (runs.into_iter()).try_for_each(|run| {
            (host.file()).write_all_at(&data[run.clone()], offset + run.start as u64)
        })
    });
    written.map_err(|source: io::Error| Error::Unwritten {
        file: host.name().into(),
        source,
    })?;
    vm.twins.0.lock().remove(&page);
    Ok(())
}

fn changed_runs(data: &[u8], twin: &PageData) -> Vec<Range<usize>> {
    const BLOCK: usize = 64;
    let mut runs: Vec<Range<usize>> = Vec::new();
    for (start, (new, old)) in (0..)
        .step_by(BLOCK)
        .zip(data.chunks(BLOCK).zip(twin.chunks(BLOCK)))
    {
        if new == old {
            continue;
        }
        for index in (0..new.len()).filter(|index| new[*index] != old[*index]) {
            let at = start + index;
            match runs.last_mut() {
                Some(run) if run.end == at => run.end += 1,
                _ => runs.push(at..at + 1),
            }
        }
    }
    runs
}

/// Copies these runs of a page in one call, by reading them into a mapping of the target. The kernel
/// makes the stores, so a full disk or a shorter file gives an error, and no `SIGBUS`.
fn scatter(source: &File, from: u64, target: &File, to: u64, runs: &[Range<usize>]) -> bool {
    let (rights, anywhere) = (ProtFlags::READ | ProtFlags::WRITE, std::ptr::null_mut());
    // SAFETY: the kernel picks the address, so nothing that is in use is replaced.
    let mapped =
        unsafe { rustix::mm::mmap(anywhere, PAGE_SIZE, rights, MapFlags::SHARED, target, to) };
    let Ok(mapping) = mapped else {
        return false;
    };
    let (mut skipped, mut end) = ([0_u8; PAGE_SIZE], runs[0].start);
    let mut buffers = Vec::with_capacity(2 * runs.len());
    let gap = skipped.as_mut_ptr().cast();
    for run in runs {
        let parts = [
            (gap, run.start - end),
            (mapping.wrapping_byte_add(run.start), run.len()),
        ];
        buffers.extend(parts.map(|(iov_base, iov_len)| libc::iovec { iov_base, iov_len }));
        end = run.end;
    }
    let count = libc::c_int::try_from(buffers.len()).unwrap_or(0);
    let start = (from + runs[0].start as u64).cast_signed();
    // SAFETY: the runs lie within a page, so each buffer lies in the mapping or in `skipped`. Nothing
    // refers to the mapping afterwards.
    let copied = unsafe {
        let copied = libc::preadv(source.as_raw_fd(), buffers.as_ptr(), count, start);
        let _ = rustix::mm::munmap(mapping, PAGE_SIZE);
        copied
    };
    usize::try_from(copied) == Ok(end - runs[0].start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_hold_exactly_the_changed_bytes() {
        let mut data = *ZEROS;
        for at in [0, 62, 63, 64, 66, 4095] {
            data[at] = 1;
        }
        assert_eq!(
            changed_runs(&data, ZEROS),
            [0..1, 62..65, 66..67, 4095..4096]
        );
        assert_eq!(changed_runs(&data[..63], ZEROS), [0..1, 62..63]);
    }

    #[test]
    fn scattering_leaves_the_gaps_alone_and_fails_beyond_the_end() {
        let [source, target] = [b"abcdefgh", b"........"].map(|text| {
            let file = tempfile::tempfile().unwrap();
            file.write_all_at(text, 0).unwrap();
            file
        });
        assert!(scatter(&source, 0, &target, 0, &[1..2, 4..7]));
        assert_eq!(io::read_to_string(&target).unwrap(), ".b..efg.");
        assert!(!scatter(&source, 0, &target, 4096, &[1..2, 4..7]));
    }
}
