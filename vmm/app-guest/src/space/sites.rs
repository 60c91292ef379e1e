//! Which allocation or mapping each page belongs to, for the policies and the advice that ask.
//!
//! An allocation is the call stack of the system call that got the memory. A large block has a call
//! of its own. A heap grows by the call of whichever small one found it full, which is a fair sample.

use std::ops::Range;
use std::sync::Arc;

use tiervm_clock::Witness;
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_symbols::{Frame, Modules, Origin, Stopped, unwind};
use tiervm_units::{PAGE_BYTES, Page, PageRange, Site};

use super::areas::Area;
use super::{Layout, Space};

/// Enough to get through an allocator and its wrappers to the program's own lines.
const FRAMES_A_SITE: usize = 16;

/// What all of a guest's spaces share.
pub struct Origins {
    modules: Modules,
    witness: Option<Arc<dyn Witness>>,
}

impl Origins {
    pub fn new(witness: Option<Arc<dyn Witness>>) -> Self {
        Self {
            modules: Modules::default(),
            witness,
        }
    }

    fn site_of(&self, origin: Origin) -> Site {
        let site = origin.site();
        if let Some(witness) = &self.witness {
            witness.name_site(site, origin);
        }
        site
    }
}

impl Space {
    pub fn code_at(&self, address: u64) -> Frame {
        let in_file = |area: &Area| {
            let module = area.file()?.module(&self.origins.modules)?;
            Some((Some(module), area.offset(address)))
        };
        let found = self.layout.read().areas.at(address).and_then(in_file);
        let (module, offset) = found.unwrap_or((None, address));
        Frame { module, offset }
    }

    /// The thread that is stopped there has just asked for `range`.
    pub fn note_allocation(&self, range: Range<u64>, stopped: Stopped) {
        if range.is_empty() || !self.frames.memory().wants_sites() {
            return;
        }
        let (frame_at, read_word) = (
            |address| self.code_at(address),
            |address| self.get(address).ok(),
        );
        let stack = unwind(stopped, FRAMES_A_SITE, frame_at, read_word);
        let site = self.origins.site_of(Origin::Allocation(stack));
        let mut layout = self.layout.write();
        layout.sites.insert(range.clone(), site);
        (self.runs(range).into_iter()).for_each(|run| self.frames.memory().set_site(run, site));
    }

    /// For frames that are about to be mapped from `address` on.
    pub fn name_new(&self, layout: &Layout, area: &Area, address: u64, run: PageRange) {
        let (memory, range) = (self.frames.memory(), address..address + run.bytes());
        if !memory.wants_sites() {
            return;
        }
        if layout.sites.gaps(&range).next().is_some() {
            let name = match area.file() {
                Some(file) => file.path().display().to_string(),
                None if area.is_shared() => "shared memory".into(),
                None if area.range.end == PROGRAM_END => "the stack".into(),
                None => "static data".into(),
            };
            memory.set_site(run, self.origins.site_of(Origin::Mapping(name)));
        }
        for (part, site) in layout.sites.overlapping(&range) {
            let frame = |at: u64| {
                let pages = (at.clamp(range.start, range.end) - address) / PAGE_BYTES;
                run.start.0 + u32::try_from(pages).unwrap_or(run.count)
            };
            let (start, end) = (frame(part.start), frame(part.end));
            memory.set_site(PageRange::new(Page(start), end - start), *site);
        }
    }
}

impl Layout {
    /// A block that is resized or moved stays the allocation that it was.
    pub fn keep_site(&mut self, site: Option<Site>, range: Range<u64>) {
        if let Some(site) = site.filter(|_| !range.is_empty()) {
            self.sites.insert(range, site);
        }
    }
}
