//! Which far pages are armed for a hint fault, and the faults that have yet to be served.

use tiervm_units::{EmulatedInstant, Page};

use super::table::Table;

#[derive(Clone, Copy, Default)]
struct Hint {
    armed_at: Option<EmulatedInstant>,
    faults: u32,
}

/// The touch of an armed page.
pub(crate) struct Sprung {
    pub page: Page,
    pub armed_at: EmulatedInstant,
    pub count: u32,
}

#[derive(Default)]
pub(crate) struct Hints {
    table: Table<Hint>,
    sprung: Vec<Sprung>,
}

impl Hints {
    pub fn is_armed(&self, page: Page) -> bool {
        self.table.get(page).armed_at.is_some()
    }

    /// One that is armed already keeps its time.
    pub fn arm(&mut self, page: Page, now: EmulatedInstant) {
        self.table.get_mut(page).armed_at.get_or_insert(now);
    }

    pub fn take_sprung(&mut self) -> Vec<Sprung> {
        std::mem::take(&mut self.sprung)
    }

    pub(super) fn note_touch(&mut self, page: Page) {
        if let Some(armed_at) = self.table.get(page).armed_at {
            let hint = self.table.get_mut(page);
            (hint.armed_at, hint.faults) = (None, hint.faults.saturating_add(1));
            let count = hint.faults;
            self.sprung.push(Sprung {
                page,
                armed_at,
                count,
            });
        }
    }

    /// The page has left its tier.
    pub(super) fn forget(&mut self, page: Page) {
        if self.is_armed(page) || self.table.get(page).faults > 0 {
            *self.table.get_mut(page) = Hint::default();
        }
    }
}
