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
    /// For the line with this key, which is about to be fetched.
    answer: Option<(u64, Answer)>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Answer {
    /// The device must first ask another VM.
    pub is_transfer: bool,
    /// The VM lacked only the right to write.
    pub has_bytes: bool,
}

impl Sharer {
    pub fn new(directory: Arc<Directory>) -> Self {
        Self {
            directory,
            touches: Vec::new(),
            timed: 0,
            polls: Polls::default(),
            accessed: 0..0,
            answer: None,
        }
    }

    pub(super) fn answer_for(&mut self, line: u64) -> Answer {
        (self.answer.take_if(|it| it.0 == line)).map_or_else(Answer::default, |it| it.1)
    }

    fn add(&mut self, touch: Touch, may_continue: bool) {
        // A copy reads and writes by turns.
        let latest = self.touches[self.timed..].iter_mut().rev().take(2);
        let is_continued = |it: &&mut Touch| {
            (it.instruction, it.deed, it.end) == (touch.instruction, touch.deed, touch.offset)
        };
        match latest.filter(|_| may_continue).find(is_continued) {
            Some(run) => (run.end, run.has_asked) = (touch.end, run.has_asked || touch.has_asked),
            None => self.touches.push(touch),
        }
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
            let touch = Touch {
                instruction: request.instruction,
                offset,
                end: offset + LINE,
                bytes: sharer.bytes_of(request),
                deed,
                has_asked,
                at: 0.0,
            };
            sharer.add(touch, request.kind == Kind::Repeated);
        }
    }

    /// Gets the VM the right to read the line, or to write it. Returns whether it lacked that.
    #[inline(never)]
    pub(super) fn claim(&mut self, request: &Request, writes: bool) -> bool {
        let Request { frame, address, .. } = *request;
        let sharer = self.sharer.as_ref().filter(|_| is_dax(frame.page));
        let line = sharer.and_then(|it| it.directory.line(line_offset(frame.page, address)));
        let is_holder = line.as_ref().is_some_and(|it| it.is_held_by(self.vm));
        let Some(others) = line.and_then(|it| it.take(self.vm, writes)) else {
            return false;
        };
        let (key, place) = (frame.line(address), frame.place.into());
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
        let answer = Answer {
            is_transfer: (0..u64::BITS.into()).any(|vm| others >> vm & 1 != 0 && has_it(vm)),
            has_bytes: is_holder && has_it(self.vm),
        };
        (self.sharer.iter_mut()).for_each(|it| it.answer = Some((key, answer)));
        // It was written back when the other VM took it.
        if self.clean(key, true) {
            self.devices.write(place, key);
        }
        true
    }
}
