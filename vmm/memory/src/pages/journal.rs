//! The order in which the guest took, used and freed pages, for replaying a run on other memory.

use std::time::Duration;

use tiervm_units::{EmulatedInstant, Page, PageRange, Site};

use crate::advice::use_sample::{PageSample, Use};

/// Uses within this time share an event.
const ONE_MOMENT: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PageEvent {
    Taken {
        pages: PageRange,
        site: Site,
        are_huge: bool,
        are_files: bool,
    },
    Freed(PageRange),
    /// The sample's members in the order of their use, without repeats that follow closely.
    Used {
        at: EmulatedInstant,
        sample: PageSample,
        pages: Vec<(Page, Use)>,
    },
    /// What members that have changed would take in the compressed store of this number. None if it
    /// refuses them.
    Weighed {
        store: usize,
        pages: Vec<(Page, Option<u16>)>,
    },
}

#[derive(Default)]
pub(crate) struct Journal(Vec<PageEvent>);

impl Journal {
    pub fn take(&mut self) -> Vec<PageEvent> {
        std::mem::take(&mut self.0)
    }

    pub(super) fn add(&mut self, event: PageEvent) {
        if let Some(PageEvent::Used { at, sample, pages }) = self.0.last_mut()
            && let PageEvent::Used {
                at: now,
                sample: same,
                pages: more,
            } = &event
            && sample == same
            && *now - *at < ONE_MOMENT
        {
            return pages.extend_from_slice(more);
        }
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
