//! A core whose thread shares DAX devices with other VMs. It times every instruction, to know when each
//! access to them comes.

use std::sync::Arc;

use super::Processor;
use crate::memory::Sharer;
use crate::{Access, Detail, Directory, Fetch, Op, Pages, Touch};

impl Processor {
    /// Between two turns. With a `directory`, it fills in [`Spent::dax`](crate::Spent::dax).
    pub fn share_dax(&mut self, directory: Option<&Arc<Directory>>) {
        if directory.is_some() != self.shares_dax() {
            self.hierarchy.sharer = directory.map(|it| Box::new(Sharer::new(it.clone())));
            (self.schedule).set_detail(directory.map_or(self.spec.detail, |_| Detail::Full));
        }
    }

    pub fn shares_dax(&self) -> bool {
        self.hierarchy.sharer.is_some()
    }

    /// Returns whether the caches need not see the access. The filter knows nothing of other VMs.
    #[inline(never)]
    pub(super) fn is_near_for_sharer(&mut self, pages: &dyn Pages, access: &Access) -> bool {
        if let Some(sharer) = &mut self.hierarchy.sharer {
            sharer.accessed = access.address..access.address.saturating_add(access.bytes);
            sharer.polls.note_access(access);
        }
        access.is_near && !pages.may_be_dax(access.address)
    }

    /// In nanoseconds from the stretch's start.
    fn time_so_far(&mut self) -> f64 {
        let (timer, mut copied) = (&mut self.timers[0], self.copied);
        let ticks = (timer.so_far().take() + copied.take()).reduce_add();
        timer.latencies.nanoseconds(ticks) + self.spent.work + self.spent.first_touches
    }

    /// Gives the present time to the touches that have none, up to the first of the instructions `to_come`.
    fn time_touches(&mut self, to_come: std::ops::Range<u64>) {
        let is_due = |it: &&Touch| !to_come.contains(&it.instruction);
        let due = (self.hierarchy.sharer.as_ref()).map_or(0, |it| {
            it.touches[it.timed..].iter().take_while(is_due).count()
        });
        let now = (due > 0).then(|| self.time_so_far());
        if let (Some(sharer), Some(now)) = (&mut self.hierarchy.sharer, now) {
            (sharer.touches[sharer.timed..][..due].iter_mut()).for_each(|it| it.at = now);
            sharer.timed += due;
        }
    }

    /// Runs a block, an instruction at a time if it has touched a device.
    #[inline(never)]
    pub(super) fn run_for_sharer(&mut self, mut fetch: Fetch, start: u64, ops: &[Op]) {
        let length = |ops: &[Op]| ops.iter().map(|op| u64::from(op.bytes)).sum::<u64>();
        let has_touched =
            (self.hierarchy.sharer.as_ref()).is_some_and(|it| it.timed < it.touches.len());
        let (mut address, end, mut trips_run) = (start, start.wrapping_add(length(ops)), 0);
        for part in ops.chunks(if has_touched { 1 } else { usize::MAX }) {
            let (trips, next) = (
                &self.hierarchy.trips[trips_run..],
                address.wrapping_add(length(part)),
            );
            self.timers[0].run(std::mem::take(&mut fetch), address, part, trips);
            if has_touched {
                trips_run += trips
                    .iter()
                    .take_while(|it| it.instruction == address)
                    .count();
                self.time_touches(next..end);
            }
            address = next;
        }
        let time = self.timers[0].so_far();
        if let Some(sharer) = &mut self.hierarchy.sharer {
            sharer
                .polls
                .note_block(start, ops, sharer.touches.len(), time);
        }
    }

    /// At the end of a stretch, before its time is taken.
    pub(super) fn report_dax(&mut self) {
        self.time_touches(0..0);
        let (Some(sharer), timer) = (&mut self.hierarchy.sharer, &mut self.timers[0]) else {
            return;
        };
        if let Some((mut poll, mut time)) = sharer.polls.end(&mut sharer.touches) {
            timer.leave_out(time);
            poll.nanoseconds = timer.latencies.nanoseconds(time.take().reduce_add());
            self.spent.dax.poll = Some(poll);
        }
        (self.spent.dax.touches, sharer.timed) = (std::mem::take(&mut sharer.touches), 0);
    }
}
