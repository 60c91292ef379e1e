//! Finding out which prepared pages were touched, and giving the others back.

use tiervm_units::{Page, PageRange};

use crate::error::Result;
use crate::locks::Locked;
use crate::new_pages::zeros::Writes;
use crate::pages::{Entry, flag};
use crate::ram::Ram;
use crate::vm::Vm;

/// What is to become of the pages that are not found touched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Count,
    /// Those that were mapped ahead are so no longer.
    Unmap,
    GiveBack,
}

type Claimed = (Page, Entry);

/// Claims the prepared pages of `batch`, looks at them with the book unlocked, and enters what it
/// has found, even if it then failed.
pub(super) fn inspect(
    vm: &Vm,
    book: &mut Locked,
    batch: PageRange,
    purpose: Purpose,
) -> Result<()> {
    book.wait_for_prepared(batch);
    let entries = batch.pages().map(|page| (page, book.pages.get(page)));
    let pages = Vec::from_iter(entries.filter(|(_, it)| it.is_prepared() && !it.is_busy()));
    if pages.is_empty() {
        return Ok(());
    }
    pages.iter().for_each(|(page, _)| book.pages.claim(*page));
    let mut inspection = Inspection {
        writes: book.pages.writes().clone(),
        ..Inspection::default()
    };
    let looked = book.unlocked_briefly(|| inspection.gather(&vm.ram, batch, &pages, purpose));
    book.settle(pages.iter().map(|(page, _)| *page));
    if purpose != Purpose::Count && pages.iter().any(|(_, entry)| entry.is_mapped_ahead()) {
        book.pages.begin_epoch();
    }
    for page in inspection.unmapped {
        book.pages.forget_mapping_ahead(page);
    }
    for page in inspection.touched {
        book.pages.note_touch(page);
    }
    for page in inspection.punched {
        book.pages.reset(page);
    }
    looked
}

/// What has become of claimed prepared pages. Those neither touched nor punched stay prepared.
#[derive(Default)]
struct Inspection {
    writes: Writes,
    touched: Vec<Page>,
    punched: Vec<Page>,
    unmapped: Vec<Page>,
}

fn runs(pages: &[Claimed], test: impl Fn(Entry) -> bool) -> Vec<PageRange> {
    PageRange::runs((pages.iter().filter(|(_, entry)| test(*entry))).map(|(page, _)| *page))
}

impl Inspection {
    fn gather(
        &mut self,
        ram: &Ram,
        range: PageRange,
        pages: &[Claimed],
        purpose: Purpose,
    ) -> Result<()> {
        let rest = self.sort(ram, range, pages)?;
        match purpose {
            Purpose::Count => Ok(()),
            Purpose::Unmap => {
                let mapped = runs(&rest, Entry::is_mapped_ahead);
                mapped.into_iter().try_for_each(|run| self.unmap(ram, run))
            }
            Purpose::GiveBack => {
                for run in runs(&rest, |entry| entry.has(flag::FILE)) {
                    // They have been write-protected from the start, so they equal their file.
                    ram.punch(run)?;
                    self.punched.extend(run.pages());
                    ram.userfault.unprotect(run)?;
                }
                let anonymous = Vec::from_iter(rest.into_iter().filter(|it| !it.1.has(flag::FILE)));
                (anonymous.chunk_by(|a, b| a.0.0 + 1 == b.0.0))
                    .try_for_each(|run| self.give_back(ram, run))
            }
        }
    }

    /// Of `pages`, which lie in `range`, takes those that show a touch and returns the rest.
    fn sort(&mut self, ram: &Ram, range: PageRange, pages: &[Claimed]) -> Result<Vec<Claimed>> {
        let bits = ram.mapped(range)?;
        let shows_touch = |(page, entry): &&Claimed| match entry.is_mapped_ahead() {
            true => !ram.holds_zeros_in_place(*page),
            false => bits[page.index() - range.start.index()] && !self.writes.have_missed(*page),
        };
        let (touched, rest): (Vec<Claimed>, _) = pages.iter().partition(shows_touch);
        self.touched.extend(touched.iter().map(|(page, _)| *page));
        Ok(rest)
    }

    /// A write may have come just before the mapping went.
    fn unmap(&mut self, ram: &Ram, run: PageRange) -> Result<()> {
        run.pages().for_each(|page| self.writes.watch(page, true));
        ram.unmap(run)?;
        self.unmapped.extend(run.pages());
        for page in run.pages() {
            if !ram.holds_zeros(page)? {
                self.touched.push(page);
            }
        }
        Ok(())
    }

    /// A page may be written though unmapped: just now, or before a scan or the host's own reclaim
    /// unmapped it. Only its contents, with writes held off, prove it unused.
    fn give_back(&mut self, ram: &Ram, pages: &[Claimed]) -> Result<()> {
        let run = runs(pages, |_| true)[0];
        ram.userfault.protect(run)?;
        let mut unused = Vec::new();
        for (page, entry) in self.sort(ram, run, pages)? {
            match entry.is_mapped_ahead() || ram.holds_zeros(page)? {
                true => unused.push(page),
                false => self.touched.push(page),
            }
        }
        for unused in PageRange::runs(unused) {
            ram.punch(unused)?;
            self.punched.extend(unused.pages());
        }
        ram.userfault.unprotect(run)
    }
}
