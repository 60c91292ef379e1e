//! Where each page is, for the processor's model, which asks at every miss and can take no lock.

use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tiervm_units::{PAGE_BYTES, Page, PageRange, Place, TierId};

use crate::new_pages::machine_frames::MachineFrames;
use crate::pages::{Entry, flag};

const PART: usize = 1 << 15;
/// A page's byte is 0 for DRAM or its tier's number from 1, and these.
const FILE: u8 = 1 << 6;
const FILLED: u8 = 1 << 7;

/// Its parts are allocated as they are needed.
struct ByPage<T>(Box<[OnceLock<Box<[T]>>]>);

pub struct Places {
    bytes: ByPage<AtomicU8>,
    /// Where DRAM is a cache, the frame that each page has or last had, from 1.
    machine_frames: Option<(ByPage<AtomicU32>, Arc<Mutex<MachineFrames>>)>,
}

#[derive(Clone, Copy, Debug)]
pub struct Location {
    /// DRAM for a page that has no frame: it had one there when it was last used, or will have.
    pub place: Place,
    pub is_file: bool,
    /// The guest's kernel has paid for filling it, since it was last released.
    pub is_filled: bool,
}

impl<T: Default> ByPage<T> {
    fn for_span(bytes: u64) -> Self {
        let parts = bytes.div_ceil(PAGE_BYTES * PART as u64);
        Self((0..parts).map(|_| OnceLock::new()).collect())
    }

    #[inline]
    fn get(&self, page: Page) -> Option<&T> {
        let empty = || (0..PART).map(|_| T::default()).collect();
        let part = self.0.get(page.index() / PART)?;
        part.get_or_init(empty).get(page.index() % PART)
    }

    fn get_if_allocated(&self, page: Page) -> Option<&T> {
        let part = self.0.get(page.index() / PART)?;
        part.get()?.get(page.index() % PART)
    }
}

impl Places {
    pub(crate) fn for_span(bytes: u64, frames: Option<Arc<Mutex<MachineFrames>>>) -> Self {
        Self {
            bytes: ByPage::for_span(bytes),
            machine_frames: frames.map(|it| (ByPage::for_span(bytes), it)),
        }
    }

    #[inline]
    pub fn machine_frame(&self, page: Page) -> Option<u32> {
        let (of_pages, _) = self.machine_frames.as_ref()?;
        of_pages.get(page)?.load(Relaxed).checked_sub(1)
    }

    #[inline]
    pub fn of(&self, page: Page) -> Location {
        let byte = self.bytes.get(page).map_or(0, |it| it.load(Relaxed));
        Location {
            place: (byte % FILE)
                .checked_sub(1)
                .map_or(Place::Dram, |it| Place::Tier(TierId(it))),
            is_file: byte & FILE != 0,
            is_filled: byte & FILLED != 0,
        }
    }

    /// Returns whether it was not filled before.
    pub fn fill(&self, page: Page) -> bool {
        (self.bytes.get(page)).is_some_and(|it| it.fetch_or(FILLED, Relaxed) & FILLED == 0)
    }

    pub(crate) fn empty(&self, range: PageRange) {
        let bytes = (range.pages()).filter_map(|page| self.bytes.get_if_allocated(page));
        (bytes.filter(|it| it.load(Relaxed) & FILLED != 0))
            .for_each(|it| _ = it.fetch_and(!FILLED, Relaxed));
    }

    pub(crate) fn follow(&self, page: Page, old: Entry, new: Entry) {
        let code = |entry: Entry| {
            let tier = match entry.state.frame() {
                Some(Place::Tier(tier)) => tier.0 + 1,
                _ => 0,
            };
            tier | (FILE * u8::from(entry.has(flag::FILE)))
        };
        if let Some(byte) = self.bytes.get(page).filter(|_| code(old) != code(new)) {
            byte.fetch_xor(code(old) ^ code(new), Relaxed);
        }
        if let Some((of_pages, free)) = &self.machine_frames
            && let Some(frame) = of_pages.get(page)
        {
            match (old.state.frame(), new.state.frame()) {
                (None, Some(_)) => frame.store(free.lock().take() + 1, Relaxed),
                (Some(_), None) => free.lock().free(frame.load(Relaxed) - 1),
                _ => {}
            }
        }
    }
}
