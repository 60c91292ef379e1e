//! Work on pages that the guest's kernel is to be charged for.
//!
//! A space does not know which thread it works for. But that is the one whose host thread this is.

use std::cell::RefCell;
use std::ops::Range;

use tiervm_units::Page;

use super::Space;

pub enum Chore {
    /// The VMM has used these pages, where Linux would have faulted them in.
    Touched {
        range: Range<u64>,
        writes: bool,
    },
    /// From the first frame to the second.
    Copied {
        address: u64,
        frames: [Page; 2],
    },
    /// So many pages that had been touched.
    Released(u32),
    Shared(u32),
}

thread_local! {
    /// Each with the root of its space.
    static CHORES: RefCell<Vec<(u64, Chore)>> = const { RefCell::new(Vec::new()) };
}

/// Those since the last call on this host thread.
pub fn take_chores() -> Vec<(u64, Chore)> {
    CHORES.take()
}

impl Space {
    pub fn note_chore(&self, chore: Chore) {
        if self.machine.translator.is_none()
            || matches!(chore, Chore::Released(0) | Chore::Shared(0))
        {
            return;
        }
        CHORES.with_borrow_mut(|chores| match (chores.last_mut(), chore) {
            (
                Some((root, Chore::Touched { range, writes })),
                Chore::Touched {
                    range: next,
                    writes: too,
                },
            ) if (*root, range.end, *writes) == (self.root(), next.start, too) => {
                range.end = next.end
            }
            (_, chore) => chores.push((self.root(), chore)),
        });
    }
}
