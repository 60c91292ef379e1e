//! The order in which the guest took pages and freed them, for replaying a run on other memory.

use tiervm_units::{Page, PageRange, Site};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageEvent {
    Taken {
        pages: PageRange,
        site: Site,
        are_huge: bool,
    },
    Freed(PageRange),
}

#[derive(Default)]
pub(crate) struct Journal(Vec<PageEvent>);

impl Journal {
    pub fn take(&mut self) -> Vec<PageEvent> {
        std::mem::take(&mut self.0)
    }

    pub(super) fn taken(&mut self, page: Page, site: Site, is_huge: bool) {
        match self.0.last_mut() {
            Some(PageEvent::Taken {
                pages,
                site: last,
                are_huge,
            }) if (pages.end(), *last, *are_huge) == (page, site, is_huge) => pages.count += 1,
            _ => self.0.push(PageEvent::Taken {
                pages: page.into(),
                site,
                are_huge: is_huge,
            }),
        }
    }

    pub(super) fn freed(&mut self, page: Page) {
        match self.0.last_mut() {
            Some(PageEvent::Freed(pages)) if pages.end() == page => pages.count += 1,
            _ => self.0.push(PageEvent::Freed(page.into())),
        }
    }
}
