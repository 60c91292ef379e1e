//! Work that is timed line by line at every detail: copies, fills, and the kernel's part in faults.

use std::ops::Range;
use std::time::Duration;

use tiervm_units::{HUGE_BYTES, HUGE_PAGES, PAGE_BYTES, Page, Place};

use super::{KnownPage, Processor};
use crate::lanes::{CYCLE, steps};
use crate::memory::{Frame, Request};
use crate::{Access, Detail, Fault, KERNEL, Kind, LINE, Lanes, Mapping, Pages, Purpose};

/// No `rep` instruction can reach further without a fault, and the guest's log may say anything.
const MOST_ABSENT_PAGES: u32 = 16;

fn nanoseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e9
}

fn lines(range: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    (range.start / LINE..range.end.div_ceil(LINE)).map(|line| line * LINE)
}

impl Processor {
    /// Adds work of the kernel's that touches none of the program's memory.
    pub fn work(&mut self, time: Duration) {
        self.spent.work += nanoseconds(time);
    }

    /// The kernel copies to or from this range for a system call.
    pub fn copy(&mut self, pages: &dyn Pages, range: Range<u64>, writes: bool) {
        self.spent.work +=
            (range.end - range.start) as f64 * 1e9 / self.spec.kernel.copy_rate as f64;
        self.copy_lines(pages, range, writes);
    }

    /// The same for the kernel's own side of such a copy, which costs only its misses.
    pub fn read_for_copy(&mut self, pages: &dyn Pages, range: Range<u64>) {
        self.copy_lines(pages, range, false);
    }

    fn copy_lines(&mut self, pages: &dyn Pages, range: Range<u64>, writes: bool) {
        if self.spec.detail != Detail::Counted {
            self.forget_pages();
            self.move_lines(
                pages,
                KERNEL,
                lines(&range).map(|address| (address, writes)),
            );
            self.charge_copies([0.0, 0.0, 1.0, 1.0]);
        }
    }

    /// The kernel faults these pages in before the program comes to them.
    pub fn populate(&mut self, pages: &dyn Pages, range: Range<u64>, writes: bool) {
        if self.spec.detail != Detail::Counted {
            self.forget_pages();
            for address in range.step_by(tiervm_units::PAGE_SIZE) {
                self.page(pages, address, writes);
            }
        }
    }

    /// The kernel has given the page at `address` a copy of the frame that it shared.
    pub fn copy_on_write(&mut self, pages: &dyn Pages, address: u64, [from, to]: [Mapping; 2]) {
        self.work(self.spec.kernel.copy_on_write);
        if self.spec.detail != Detail::Counted {
            let [from, to] = [from, to].map(|it| self.hierarchy.frame(it));
            for address in lines(&(address..address + PAGE_BYTES)) {
                self.move_line(pages, KERNEL, address, from, false);
                self.move_line(pages, KERNEL, address, to, true);
            }
            self.charge_copies([0.0, 0.0, 0.0, 1.0]);
        }
    }

    #[cold]
    pub(super) fn serve(
        &mut self,
        pages: &dyn Pages,
        address: u64,
        mapping: Mapping,
        fault: Fault,
    ) {
        if fault == Fault::Minor {
            return self.work(self.spec.kernel.page_fault);
        }
        self.spent.first_writes.push(mapping.page);
        let first_touch = self.spec.kernel.first_touch;
        if first_touch.is_zero() {
            return;
        }
        if mapping.place == Place::Dram && !mapping.is_huge && self.timers.len() == 1 {
            self.spent.first_touches += nanoseconds(first_touch);
            return self.clear_page(mapping);
        }
        // The fault may have come in the middle of a copy.
        self.charge_copies([1.0; 4]);
        let (bytes, count) = if mapping.is_huge {
            (HUGE_BYTES, HUGE_PAGES)
        } else {
            (PAGE_BYTES, 1)
        };
        for (index, start) in
            (0..count).zip((address / bytes * bytes..).step_by(tiervm_units::PAGE_SIZE))
        {
            let page = Page(mapping.page.0 / count * count + index);
            let machine_frame =
                (mapping.machine_frame).and_then(|_| pages.peek(start)?.machine_frame);
            let frame = self.hierarchy.frame(Mapping {
                page,
                machine_frame,
                ..mapping
            });
            lines(&(start..start + PAGE_BYTES))
                .for_each(|it| self.move_line(pages, KERNEL, it, frame, true));
        }
        // The stated cost is that of a small page in DRAM, with its zeroing.
        let [ideal, cached, in_dram, _] = self.charge_copies([0.0, 0.0, 0.0, 1.0]).to_array();
        let zeroing = if mapping.is_huge {
            ideal + cached + in_dram
        } else {
            0.0
        };
        self.spent.first_touches +=
            nanoseconds(first_touch) + self.timers[0].latencies.nanoseconds(zeroing);
    }

    /// For a page whose zeroing needs no timing.
    fn clear_page(&mut self, mapping: Mapping) {
        let (frame, before) = (self.hierarchy.frame(mapping), self.hierarchy.trips.len());
        for address in lines(&(0..PAGE_BYTES)) {
            let (purpose, kind) = (Purpose::Store, Kind::Repeated);
            self.hierarchy.clear(&Request {
                instruction: KERNEL,
                address,
                purpose,
                kind,
                frame,
            });
        }
        self.hierarchy.trips.truncate(before);
    }

    /// One pointer's part of a `rep` instruction. The two of a copy come one after the other.
    #[cold]
    pub(super) fn repeat(&mut self, pages: &dyn Pages, access: &Access) {
        match self.repeated.take() {
            Some(first)
                if first.instruction == access.instruction && first.writes != access.writes =>
            {
                let [a, b] = [&first, access].map(|it| {
                    let writes = it.writes;
                    lines(&(it.address..it.address.saturating_add(it.bytes)))
                        .map(move |address| (address, writes))
                });
                let count = access.bytes.div_ceil(LINE) + 1;
                let (mut a, mut b) = (a.fuse(), b.fuse());
                let both = (0..count).flat_map(|_| a.next().into_iter().chain(b.next()));
                self.move_lines(pages, access.instruction, both);
                self.charge_copies([1.0; 4]);
            }
            first => {
                self.repeated = first;
                self.finish_repeat(pages);
                self.repeated = Some(*access);
            }
        }
    }

    /// Runs a `rep` instruction that has turned out to have one pointer.
    #[cold]
    pub(super) fn finish_repeat(&mut self, pages: &dyn Pages) {
        if let Some(it) = self.repeated.take() {
            let range = it.address..it.address.saturating_add(it.bytes);
            self.move_lines(
                pages,
                it.instruction,
                lines(&range).map(|address| (address, it.writes)),
            );
            self.charge_copies([1.0; 4]);
            if !it.writes {
                // A search or a comparison goes a byte at a time.
                self.spent.work += self.timers[0]
                    .latencies
                    .nanoseconds(it.bytes.min(1 << 32) as f32 * CYCLE);
            }
        }
    }

    fn move_lines(
        &mut self,
        pages: &dyn Pages,
        instruction: u64,
        lines: impl Iterator<Item = (u64, bool)>,
    ) {
        let mut absent = 0;
        for (address, writes) in lines {
            match self.page(pages, address, writes) {
                Some(&KnownPage { frame, .. }) => {
                    self.move_line(pages, instruction, address, frame, writes)
                }
                None if absent < MOST_ABSENT_PAGES * 64 => absent += 1,
                None => break,
            }
        }
    }

    fn move_line(
        &mut self,
        pages: &dyn Pages,
        instruction: u64,
        address: u64,
        frame: Frame,
        writes: bool,
    ) {
        let purpose = if writes {
            Purpose::Store
        } else {
            Purpose::Load
        };
        let request = Request {
            instruction,
            address,
            purpose,
            kind: Kind::Repeated,
            frame,
        };
        let before = self.hierarchy.trips.len();
        let kept_trips = std::mem::replace(&mut self.hierarchy.keeps_trips, true);
        let page = self.hierarchy.page_at(address, frame.is_huge, self.space);
        self.hierarchy.translate(&request, page);
        let origin = self.hierarchy.access(&request, pages).origin;
        self.hierarchy.keeps_trips = kept_trips;
        for timer in &mut self.timers {
            timer
                .copier
                .run(&self.hierarchy.trips[before..], &timer.latencies);
        }
        self.hierarchy.trips.truncate(before);
        if origin.is_memory() {
            let at_once = Lanes::splat(self.spec.figures.fill_buffers.into());
            let prices = [0, 1].map(|it| {
                (self.timers.get(it))
                    .map_or(Lanes::ZERO, |it| it.latencies.added_by(origin) / at_once)
            });
            self.timers[0].share(origin, prices[0]);
            self.note_miss(&request, prices);
        }
    }

    /// Charges what the lanes that are `counted` have added since the last call, and returns all of it.
    fn charge_copies(&mut self, counted: [f32; 4]) -> Lanes {
        let (own, studies) = self.timers.split_first_mut().expect("there is a timer");
        for (index, timer) in studies.iter_mut().enumerate() {
            self.spent
                .studied
                .add_lanes(index, steps(timer.copier.finish()), &timer.latencies);
        }
        let time = steps(own.copier.finish());
        self.copied.add(time * Lanes::new(counted));
        time
    }
}
