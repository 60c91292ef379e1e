//! Where the translator gets a space's code from, and how it hears of changes to it.
//!
//! An unwritten mapping of a file that nobody has open for writing is one source, which processes
//! share. It is read from the host's file, so that translating ahead touches no page. Any other page is
//! a source by itself. If the program may write it, it is *guarded*: its leaf is read-only until the
//! next write. After that its blocks check their own bytes, until it has been left alone for a while.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rangemap::RangeMap;
use tiervm_firmware::memory_map::{TRANSLATIONS, VDSO};
use tiervm_guest_kernel::vdso;
use tiervm_translate::layout::{self, LOOKUPS_BYTES};
use tiervm_translate::{Detail, FileId, Lookups, Origin, Refusal, Source, Text, Way};
use tiervm_units::{PAGE_BYTES, PAGE_SIZE};
use vm_memory::{Bytes, GuestAddress};

use super::areas::{Area, Backing};
use super::{EVERYTHING, Layout, Space};
use crate::base::{Error, page_floor};
use crate::files::CachedFile;
use crate::machine::Protection;

/// A written page checks its bytes for two turns, and twice as long after each further write.
const MOST_DOUBLINGS: u32 = 10;

#[derive(Default)]
pub struct Code {
    files: RangeMap<u64, FileId>,
    written: BTreeMap<u64, Written>,
    /// A turn is some millions of instructions of one of the space's threads.
    turns: u64,
}

#[derive(Default)]
struct Written {
    times: u32,
    /// The turn at which it is guarded again.
    until: u64,
}

struct Reader<'a> {
    space: &'a Space,
    layout: &'a Layout,
    source: &'a Source,
}

impl Text for Reader<'_> {
    fn page(&mut self, address: u64) -> Option<Box<[u8; PAGE_SIZE]>> {
        let mut page = Box::new([0; PAGE_SIZE]);
        if address == VDSO {
            let image = vdso::image();
            page[..image.len()].copy_from_slice(&image);
            return Some(page);
        }
        let area = self.layout.code_area(address)?;
        if matches!(self.source.origin, Origin::File(_)) && self.source.range.contains(&address) {
            let length = area.file()?.host.read_at(&mut *page, area.offset(address));
            return length.is_ok_and(|length| length > 0).then_some(page);
        }
        self.space.give_frame(self.layout, area, address)?;
        if let Some(slice) = self.space.dax_slice(address, PAGE_SIZE, false) {
            slice.copy_to(&mut page[..]);
            return Some(page);
        }
        let frame = GuestAddress(self.space.tables.get(address)?.frame().address());
        let ram = self.space.frames.memory().ram();
        ram.read_slice(&mut *page, frame).is_ok().then_some(page)
    }
}

impl Layout {
    fn code_area(&self, address: u64) -> Option<&Area> {
        (self.areas.at(address)).filter(|area| area.protection.allows(Protection::EXECUTE))
    }
}

impl Space {
    pub fn lookups(&self, detail: Detail) -> Result<&Arc<Lookups>, Error> {
        let own = &self.lookups[detail as usize];
        if let Some(lookups) = own.get() {
            return Ok(lookups);
        }
        let (_one_at_a_time, start) = (self.layout.write(), layout::lookups(TRANSLATIONS, detail));
        let range = start..start + LOOKUPS_BYTES;
        let words = (self.machine).map_for_translator(Some(&self.tables), range)?;
        Ok(own.get_or_init(|| Arc::new(Lookups::new(detail, words))))
    }

    pub fn translate_code(
        &self,
        address: u64,
        way: Way,
        detail: Detail,
    ) -> Result<Result<(), Refusal>, Error> {
        let (lookups, mut layout) = (self.lookups(detail)?, self.layout.write());
        let source = self.source_at(&mut layout, page_floor(address));
        let Some((source, translator)) = source.zip(self.machine.translator.as_ref()) else {
            return Ok(Err(Refusal::Fetch(address)));
        };
        let mut reader = Reader {
            space: self,
            layout: &layout,
            source: &source,
        };
        Ok((translator.cache).translate(lookups, (address, way), &source, &mut reader))
    }

    fn source_at(&self, layout: &mut Layout, page: u64) -> Option<Source> {
        let of_page = |origin| {
            Some(Source {
                range: page..page + PAGE_BYTES,
                origin,
            })
        };
        if page == VDSO {
            return of_page(Origin::System);
        }
        let area = layout.code_area(page)?.clone();
        if !layout.code.files.contains_key(&page)
            && let Some(file) = self.file_of(&area)
        {
            layout.code.files.insert(area.range.clone(), file);
        }
        if let Some((range, file)) = layout.code.files.get_key_value(&page) {
            return Some(Source {
                range: range.clone(),
                origin: Origin::File(*file),
            });
        }
        self.give_frame(layout, &area, page)?;
        if area.is_dax() {
            return of_page(Origin::Changing);
        }
        let (leaf, entry) = self.tables.leaf(page).zip(self.tables.get(page))?;
        let is_files =
            entry.is_borrowed() && area.cached().is_none_or(|it| it.version_to_run().is_none());
        let is_unsettled =
            (layout.code.written.get(&page)).is_some_and(|it| it.until > layout.code.turns);
        if area.is_shared() || is_files || is_unsettled {
            return of_page(Origin::Changing);
        }
        if area.protection.allows(Protection::WRITE) && !entry.is_guarded() {
            leaf.set(entry.guarded());
            self.flush(page..page + PAGE_BYTES);
        }
        of_page(Origin::Fixed)
    }

    fn give_frame(&self, layout: &Layout, area: &Area, page: u64) -> Option<()> {
        match area.is_dax() {
            true => self.map_dax(area, page).ok(),
            false => self.populate(layout, area, page..page + PAGE_BYTES).ok(),
        }
    }

    /// What the area is, if it holds what its file does and will go on to.
    fn file_of(&self, area: &Area) -> Option<FileId> {
        let Backing::PrivateFile(file, _) = &area.backing else {
            return None;
        };
        let is_unwritten = !area.protection.allows(Protection::WRITE)
            && (self.tables.entries(area.range.clone())).all(|(.., entry)| entry.is_borrowed());
        let version = area.cached().filter(|_| is_unwritten)?.version_to_run()?;
        // The host's programs may have written it too.
        let status = rustix::fs::fstat(&file.host).ok()?;
        let [size, changed] = [status.st_size, status.st_ctime].map(i64::cast_unsigned);
        Some(FileId([
            version,
            size,
            changed,
            status.st_ctime_nsec,
            area.shift,
        ]))
    }

    /// To be called before the contents or the rights of `range` change.
    pub fn forget_code(&self, layout: &mut Layout, range: &Range<u64>) {
        if self.machine.translator.is_some() && !range.is_empty() {
            self.forget_translations(range);
            layout.code.files.remove(range.clone());
            (layout.code.written.extract_if(range.clone(), |_, _| true)).for_each(drop);
        }
    }

    fn forget_translations(&self, range: &Range<u64>) {
        if let Some(translator) = &self.machine.translator {
            let in_use = self.lookups.iter().filter_map(|it| it.get());
            in_use.for_each(|lookups| translator.cache.forget(lookups, range));
        }
    }

    /// The file is about to be open for writing.
    pub fn forget_code_of(&self, file: &CachedFile) {
        let mut layout = self.layout.write();
        let areas = layout
            .areas
            .overlapping(&EVERYTHING)
            .filter(|area| area.maps(file));
        for range in Vec::from_iter(areas.map(|area| area.range.clone())) {
            self.forget_code(&mut layout, &range);
        }
    }

    /// The page is about to be written. Its leaf still needs its rights.
    pub fn drop_guard(&self, layout: &mut Layout, page: u64) -> Option<()> {
        let entry = self.tables.get(page).filter(|entry| entry.is_guarded())?;
        let times = layout
            .code
            .written
            .get(&page)
            .map_or(1, |it| it.times.saturating_add(1));
        self.forget_code(layout, &(page..page + PAGE_BYTES));
        let until = layout.code.turns + (1 << times.min(MOST_DOUBLINGS));
        layout.code.written.insert(page, Written { times, until });
        self.tables
            .leaf(page)
            .map(|leaf| leaf.set(entry.unguarded()))
    }

    /// At the end of a turn. Pages whose time has come are guarded when they next run.
    pub fn guard_settled_code(&self) {
        let code = &mut self.layout.write().code;
        code.turns += 1;
        let settled = code.written.iter().filter(|(_, it)| it.until == code.turns);
        settled.for_each(|(page, _)| self.forget_translations(&(*page..page + PAGE_BYTES)));
    }
}
