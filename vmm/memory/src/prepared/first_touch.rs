//! First touches of anonymous memory.
//!
//! A fault through userfaultfd costs ten times what the kernel takes to map a page that is already
//! in the memfd. So where touches run in sequence or thick in one chunk, a batch of pages around
//! them is prepared too, and if it can be, mapped ahead.

use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, Page, PageRange};

use super::ahead::{History, Mapping};
use super::batches::{self, Batch};
use crate::book::Book;
use crate::error::Result;
use crate::fault::Resume;
use crate::figures::touches;
use crate::locks::Locked;
use crate::memory::Memory;
use crate::new_pages::{huge, placement};
use crate::pages::{CHUNK_PAGES, State, chunk_around};
use crate::ram::userfault::PageFault;
use crate::reclaim;
use crate::vm::Vm;

/// How much longer a batch is than the one that it continues.
const GROWTH: u32 = 8;
/// Allocating a chunk in vain costs about as much as this many faults.
const THICK_TOUCHES: u32 = 16;

/// A frame that lies next to a run of others in the guest's own addresses.
#[derive(Clone, Copy, Debug)]
pub enum Neighbour {
    Below(Page),
    Above(Page),
}

/// The guest has gone on from a frame into a new run, wherever that lies in RAM.
#[derive(Clone, Copy, Debug)]
pub struct Sequel {
    pub from: Neighbour,
    pub run: PageRange,
}

impl Memory {
    /// The guest has written to pages that held nothing. It may have written zeros, which do not show.
    pub fn note_first_writes(&self, pages: &[Page]) {
        let (vm, mut missing) = (&self.vm, Vec::new());
        let mut book = vm.book.lock();
        for part in pages.chunks(CHUNK_PAGES as usize) {
            for &page in part {
                match book.resident_state(page) {
                    Some(state) if state.prepared_for().is_some() => book.pages.note_touch(page),
                    Some(State::Zeros) | None => missing.push(page),
                    Some(_) => {}
                }
            }
            book.give_way();
        }
        // Their batches were closed before this was known. Another thread may have freed them since.
        missing
            .retain(|it| book.pages.get(*it).state.is_unwritten() && vm.places.of(*it).is_filled);
        let closed = batches::close_passed(vm, &mut book);
        drop(book);
        vm.or_fail(closed);
        (PageRange::runs(missing).into_iter()).for_each(|run| self.prefault(run, true));
    }
}

/// Gives `page`, which the caller has claimed, its memory.
pub(crate) fn serve_first_touch(
    vm: &Vm,
    book: &mut Locked,
    fault: PageFault,
    sequel: Option<Sequel>,
    now: EmulatedInstant,
    resume: Resume,
) -> Result<()> {
    if huge::touch_first(vm, book, fault, now, resume)? {
        return Ok(());
    }
    let PageFault { page, thread, .. } = fault;
    let is_protected = book.pages.get(page).state == State::Zeros;
    let continued = batches::close_before(vm, book, page, sequel.map(|it| it.from))?;
    let (place, now) = placement::admit(vm, book, page, now)?;
    book.pages.touch_first(page, place);
    let run = sequel.map(|it| it.run);
    let mut batch = choose_batch(vm, book, page, place, continued, run)?;
    batch.pages = vm.ram.clip(batch.pages);
    if vm.watching.wants_sites() {
        batch.pages = within_site(book, batch.pages, page);
    }
    book.touches.note_batch(batch.pages, thread);
    let allocated = batches::open(vm, book, batch, page, now)?;
    reclaim::step_cores(vm, book, now)?;
    touches::count(vm, book);
    book.unlocked(|| {
        if !allocated {
            vm.ram.allocate(page.into())?;
        }
        if is_protected {
            vm.ram.userfault.unprotect(page.into())?;
        }
        resume(now.into());
        Ok(())
    })
}

/// A page is placed as it is prepared, and the pages beyond a heap's end have no site yet.
fn within_site(book: &Book, batch: PageRange, page: Page) -> PageRange {
    let is_other = |it: &u32| book.pages.site(Page(*it)) != book.pages.site(page);
    let start = (batch.start.0..page.0).rfind(is_other);
    let start = start.map_or(batch.start.0, |other| other + 1);
    let end = (page.0..batch.end().0).find(is_other);
    PageRange::new(Page(start), end.unwrap_or(batch.end().0) - start)
}

fn choose_batch(
    vm: &Vm,
    book: &mut Locked,
    page: Page,
    place: Place,
    continued: Option<(u32, History)>,
    run: Option<PageRange>,
) -> Result<Batch> {
    let room = book.pages.room_in(place);
    let thick = book.batches.count_fault(page) >= THICK_TOUCHES;
    let is_roomy = book.pages.can_spare(CHUNK_PAGES, place);
    let Some((last, stream)) = continued else {
        if !(thick && is_roomy) {
            return Ok(Batch::unmapped(page.into()));
        }
        book.batches.forget_faults(page);
        return Batch::thick(vm, book, chunk_around(page), page);
    };
    let most = u32::try_from(room / 2 + 1).unwrap_or(u32::MAX);
    let count = (last * GROWTH).min(CHUNK_PAGES).min(most);
    let pages = match run {
        Some(run) if run.count <= count => run,
        Some(run) if run.start != page => page.into(),
        _ => PageRange::new(page, count),
    };
    Ok(Batch {
        pages,
        stream,
        mapping: match is_roomy {
            true => stream.mapping(vm),
            false => Mapping::None,
        },
    })
}
