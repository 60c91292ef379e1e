//! The order in which the guest took, used and freed pages, for replaying a run on other memory.

use tiervm_units::{EmulatedInstant, Page, PageRange, Site};

use crate::panel::Panel;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PageEvent {
    Taken {
        pages: PageRange,
        site: Site,
        are_huge: bool,
        are_files: bool,
    },
    Freed(PageRange),
    /// The panel's members that were touched since the last of these, each with whether it is a file's.
    Used {
        until: EmulatedInstant,
        panel: Panel,
        /// All members were looked at, and not just some that are about to be freed.
        is_poll: bool,
        pages: Box<[(Page, bool)]>,
    },
}

#[derive(Default)]
pub(crate) struct Journal(Vec<PageEvent>);

impl Journal {
    pub fn take(&mut self) -> Vec<PageEvent> {
        std::mem::take(&mut self.0)
    }

    pub(super) fn add(&mut self, event: PageEvent) {
        self.0.push(event);
    }

    pub(super) fn taken(&mut self, page: Page, site: Site, is_huge: bool, is_file: bool) {
        match self.0.last_mut() {
            Some(PageEvent::Taken {
                pages,
                site: last,
                are_huge,
                are_files,
            }) if (pages.end(), *last, *are_huge, *are_files) == (page, site, is_huge, is_file) => {
                pages.count += 1
            }
            _ => self.0.push(PageEvent::Taken {
                pages: page.into(),
                site,
                are_huge: is_huge,
                are_files: is_file,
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
