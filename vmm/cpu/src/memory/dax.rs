//! Keeps a core's caches coherent with those of other VMs, for the lines of DAX devices.
//!
//! Each VM's copy of a line has a key of its own. One that another VM has taken stays in the caches until
//! it is next used, and is dropped then.

use std::ops::Range;
use std::sync::Arc;

use super::{Frame, Hierarchy, Mapping, Request};
use crate::dax::{Deed, Directory, Polls, Touch, is_dax, line_offset};
use crate::{Kind, LINE, Purpose, place_at};

pub(crate) struct Sharer {
    directory: Arc<Directory>,
    /// Of the present stretch. Those from `timed` on have no time yet.
    pub touches: Vec<Touch>,
    pub timed: usize,
    pub polls: Polls,
    /// The addresses of the present access.
    pub accessed: Range<u64>,
    /// The key of the line that is about to come from another VM.
    transferred: Option<u64>,
}

impl Sharer {
    pub fn new(directory: Arc<Directory>) -> Self {
        Self {
            directory,
            touches: Vec::new(),
            timed: 0,
            polls: Polls::default(),
            accessed: 0..0,
            transferred: None,
        }
    }

    pub(super) fn is_transferred(&mut self, line: u64) -> bool {
        self.transferred.take_if(|it| *it == line).is_some()
    }

    fn bytes_of(&self, request: &Request) -> u64 {
        let start = request.address / LINE * LINE;
        let below = |at: u64| {
            ((1_u128 << at.saturating_sub(start).min(LINE)) - 1)
                .try_into()
                .unwrap_or(u64::MAX)
        };
        match request.kind {
            Kind::Repeated => u64::MAX,
            _ => below(self.accessed.end) & !below(self.accessed.start),
        }
    }
}

impl Hierarchy {
    /// Before the caches see an access.
    #[inline(never)]
    pub(super) fn touch_dax(&mut self, request: &Request) {
        if !is_dax(request.frame.page) {
            return;
        }
        let deed = match (request.kind, request.purpose) {
            (Kind::Flush, _) => Deed::Flush,
            (Kind::WriteBack, _) => Deed::WriteBack,
            (Kind::NonTemporal, Purpose::Store) => Deed::Stream,
            (_, Purpose::Store) => Deed::Store,
            (_, Purpose::Modify) => Deed::Modify,
            _ => Deed::Load,
        };
        let has_asked = match deed {
            Deed::Load => self.claim(request, false),
            Deed::Store | Deed::Modify => self.claim(request, true),
            Deed::Stream | Deed::Flush | Deed::WriteBack => true,
        };
        let Some(sharer) = &mut self.sharer else {
            return;
        };
        let offset = line_offset(request.frame.page, request.address);
        if let (Deed::Stream | Deed::Flush | Deed::WriteBack, Some(line)) =
            (deed, sharer.directory.line(offset))
        {
            line.clean(deed != Deed::WriteBack);
        }
        // A prefetch waits for nothing, and the program learns nothing from it.
        if request.purpose != Purpose::Hint {
            sharer.touches.push(Touch {
                instruction: request.instruction,
                offset,
                bytes: sharer.bytes_of(request),
                deed,
                has_asked,
                at: 0.0,
            });
        }
    }

    /// Gets the VM the right to read the line, or to write it. Returns whether it lacked that.
    #[inline(never)]
    pub(super) fn claim(&mut self, request: &Request, writes: bool) -> bool {
        let Request { frame, address, .. } = *request;
        let sharer = self.sharer.as_ref().filter(|_| is_dax(frame.page));
        let line = sharer.and_then(|it| it.directory.line(line_offset(frame.page, address)));
        let Some(others) = line.and_then(|it| it.take(self.vm, writes)) else {
            return false;
        };
        let (key, place) = (frame.line(address), frame.place.into());
        // It was written back when the other VM took it.
        if self.clean(key, true) {
            self.devices.write(place, key);
        }
        let mapping = Mapping {
            page: frame.page,
            place: place_at(place),
            is_huge: frame.is_huge,
            machine_frame: None,
            fault: None,
        };
        // A VM that has evicted the line need not be asked.
        let has_it = |vm| {
            (self
                .last
                .0
                .set(Frame::new(mapping, vm).line(address))
                .find())
            .is_some()
        };
        let is_transfer = (0..u64::BITS.into()).any(|vm| others >> vm & 1 != 0 && has_it(vm));
        if let Some(sharer) = &mut self.sharer {
            sharer.transferred = is_transfer.then_some(key);
        }
        true
    }
}
