//! Keeps in step the threads that share DAX devices with other VMs.
//!
//! They run one at a time, the one that is furthest behind first, and every instruction of theirs is timed.
//! [`Order`](tiervm_timing::sharing::dax::Order) says what each must wait for. One that has ended a stretch by
//! polling is parked where that loop began, for as long as the loop has run or until its line is written.

use std::time::Duration;

use tiervm_cpu::{DaxUse, Deed, Device, Poll, Touch, index_of};
use tiervm_host::tsc;
use tiervm_timing::Span;
use tiervm_timing::clock::{Wake, Work};
use tiervm_timing::sharing::dax::{Access, Sharer, Use};
use tiervm_translate::Stretch;
use tiervm_units::{EmulatedInstant, Place};

use super::links;
use super::thread::ThreadClock;
use crate::dax::{Moved, Port, Shared};

/// In instructions: the shortest stretch, and how far one goes past where the last poll began.
const SMALLEST_BUDGET: u64 = 48;
const FEWEST_POLLED: u64 = 256;
/// A loop that can only end by another thread's write is parked for this part of its wait so far, up to a limit.
const PARKED_PART: u32 = 8;
const LONGEST_PARKED: Duration = Duration::from_millis(1);
/// A thread waits for its clock after so many stretches in a row that have read it so often, and missed nothing.
const STEADY_STRETCHES: u32 = 8;
const MOST_BETWEEN_READINGS: u64 = 200;

/// What is known of a thread that is kept in step.
#[derive(Default)]
pub(super) struct InStep {
    /// The nanoseconds an instruction in its last stretch, and the most instructions for the next.
    pace: f64,
    reach: u64,
    /// The same for the one after a poll. To poll in vain takes wall time, and the last work is a guess at the next.
    after_poll: u64,
    /// The loop that it has yet to be parked for, and since when it has polled in vain.
    poll: Option<Poll>,
    polls_since: Option<EmulatedInstant>,
    /// The stretches in a row that have waited for the clock, the price of their instructions, and what the
    /// last has loaded from the devices.
    steady: u32,
    an_instruction: f64,
    watched: Vec<u64>,
}

impl InStep {
    /// For readings of the clock within a stretch. Without it, each ends the stretch, and so is exact.
    pub fn an_instruction(&self) -> Option<f64> {
        (self.steady >= STEADY_STRETCHES).then_some(self.an_instruction)
    }

    fn learn(&mut self, stretch: Stretch, timed: Work, readings: Span, used: &DaxUse) {
        let polled = used
            .poll
            .as_ref()
            .map(|it| (it.instructions, it.nanoseconds));
        let (in_loop, polled) = polled.unwrap_or_default();
        let (count, useful) = (
            stretch.instructions as f64,
            stretch.instructions.saturating_sub(in_loop),
        );
        self.pace = (timed.total().as_ns() + polled) / count;
        match &used.poll {
            Some(_) if self.polls_since.is_none() => self.after_poll = 2 * useful + FEWEST_POLLED,
            _ => self.reach = self.reach.max(2 * stretch.instructions),
        }
        self.polls_since.take_if(|_| used.poll.is_none());
        let is_steady = stretch.instructions < stretch.readings * MOST_BETWEEN_READINGS
            && timed.total() == timed.own
            && used.touches.iter().all(|it| it.deed == Deed::Load);
        self.steady = (self.steady.saturating_add(1)) * u32::from(is_steady);
        self.watched.clear();
        if is_steady {
            self.an_instruction = self.pace - readings.as_ns() / count;
            self.watched.extend(used.touches.iter().map(|it| it.offset));
            self.watched.sort_unstable();
            self.watched.dedup();
        }
    }
}

/// What a touch means to other VMs. On a device that is not coherent, only the lines that have `moved` do.
fn uses(touch: &Touch, device: &Device, moved: Option<Option<Moved>>) -> [Option<Use>; 2] {
    let time = |nanoseconds: f64| Span::ns(nanoseconds).duration();
    let read = Use::Read(time(device.transfer()));
    // The others' copies are gone once the device has heard of the store and has told them.
    let write = Use::Write(time(device.read * f64::from(touch.has_asked)));
    match (moved, touch.deed) {
        (Some(Some(Moved::In)), deed) => [
            Some(Use::Read(time(device.read / 2.0))),
            (deed == Deed::Store).then(|| Use::Fetch(time(device.read))),
        ],
        (Some(Some(Moved::Out)), _) => [None, Some(Use::Write(time(device.write / 2.0)))],
        (Some(None), _) | (None, Deed::Flush | Deed::WriteBack) => [None, None],
        (None, Deed::Load) => [Some(read), None],
        (None, Deed::Store) => [None, Some(write)],
        // It needs no answer, and the reader then needs none from this VM, which makes one transfer in all.
        (None, Deed::Stream) => [None, Some(Use::Write(Duration::ZERO))],
        (None, Deed::Modify) => [Some(read), Some(Use::Write(Duration::ZERO))],
    }
}

impl ThreadClock {
    fn shared_dax(&self) -> Option<(&Port, &Shared)> {
        let port = self.ticket.vm.dax()?;
        Some((port, port.shared()?))
    }

    fn sharer(&self) -> Sharer {
        Sharer {
            vm: self.ticket.vm.id,
            thread: self.id,
        }
    }

    pub fn is_in_step(&self) -> bool {
        self.in_step.is_some()
    }

    /// Whether the thread needs a new turn, now that its process `maps_dax`.
    pub fn must_fall_in_step(&self, maps_dax: bool) -> bool {
        maps_dax && !self.is_in_step() && self.shared_dax().is_some()
    }

    /// Between two turns.
    pub(super) fn keep_in_step(&mut self, maps_dax: bool) {
        let vm = self.ticket.vm.clone();
        let shared = vm.dax().and_then(Port::shared);
        let Some(shared) = shared.filter(|_| maps_dax != self.is_in_step()) else {
            return;
        };
        let now = self.now();
        match maps_dax {
            true => shared.order.lock().join(self.id, now),
            false => shared.order.lock().leave(self.id),
        }
        self.lock().clock.keep_in_step(self.id, maps_dax);
        self.in_step = maps_dax.then(InStep::default);
        if let Some(core) = self.counting() {
            core.processor
                .share_dax(maps_dax.then_some(&shared.directory));
        }
    }

    /// Just before a stretch: whether a line that the thread has used may have changed since its last.
    pub fn take_dax_news(&self) -> bool {
        let shared = self.shared_dax().filter(|_| self.is_in_step());
        shared.is_some_and(|(_, it)| it.order.lock().enter(self.id))
    }

    /// The instructions that a thread in step may run next, in at most so long.
    #[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
    pub(super) fn budget_in_step(&self, most: Duration) -> Option<u64> {
        let (own, (port, shared)) = self.in_step.as_ref().zip(self.shared_dax())?;
        let (now, others) = (self.now(), self.lock().clock.next_of_others(self.id));
        let order = shared.order.lock();
        let mut time = order.allowance(self.id, now);
        // A loop that reads the clock as it polls cannot be parked, so it stays behind whoever might write.
        if !own.watched.is_empty() {
            let free = others.map_or(most, |it| (it - now) / 2);
            time = free * u32::from(!order.have_changed(self.id, &own.watched));
        }
        // No write reaches another VM sooner than this.
        let latency = |tier| {
            (self.memory.pool()).idle_latency(Place::Tier(tier), tiervm_devices::Direction::Read)
        };
        let least = port.devices().iter().map(|it| latency(it.tier)).min()?;
        let count = Span::from(time.max(least).min(most)).as_ns() / own.pace;
        Some((count as u64).min(own.reach).max(SMALLEST_BUDGET))
    }

    /// Follows a stretch from `start` on, before its `work` is added to the thread's time. The core has
    /// `timed` it, and `readings` is the part of that for the clock.
    pub(super) fn settle_dax(
        &mut self,
        mut used: DaxUse,
        (start, stretch): (EmulatedInstant, Stretch),
        [timed, work]: [Work; 2],
        readings: Span,
    ) {
        let Some((port, shared)) = self.shared_dax() else {
            return;
        };
        let (devices, moves) = (
            links::devices(&self.memory, start),
            port.follow(&used.touches),
        );
        // Waits for the links are spread evenly.
        let scale = (work.total() - readings).as_ns() / (timed.total() - readings).as_ns().max(1.0);
        let accesses = used.touches.iter().zip(moves).filter_map(|(touch, moved)| {
            let mapped = port.device_at(touch.offset)?;
            let device = &devices[index_of(Place::Tier(mapped.tier))];
            let mut after = readings + Span::ns(touch.at * scale);
            // What may miss comes after the stretch's readings, or they would have ended it.
            if touch.deed != Deed::Load || touch.has_asked || moved.is_some() {
                after += (Span::ns(stretch.shown as f64) - after).positive();
            }
            let uses = uses(touch, device, mapped.caches.as_ref().map(|_| moved));
            Some(uses.into_iter().flatten().map(move |how| Access {
                offsets: touch.offset..touch.end,
                after: after.duration(),
                how,
                latency: Span::ns(device.read).duration(),
            }))
        });
        // A reading of the clock cannot be taken back.
        let polled = used.poll.as_ref().filter(|_| stretch.readings <= 1);
        let (polled, slowest) = (
            polled.map_or(&[][..], |it| &it.offsets),
            self.lock().clock.time(),
        );
        let outcome =
            (shared.order.lock()).add(self.sharer(), [start, slowest], accesses.flatten(), polled);

        let mut locked = self.lock();
        for (thread, time) in outcome.woken {
            locked.clock.wake(thread, time, tsc::now());
        }
        if !outcome.waited.is_zero() {
            (locked.clock).wait_for_other(self.id, outcome.waited, false, tsc::now());
        }
        drop(locked);
        if let Some(own) = self.in_step.as_mut().filter(|_| stretch.instructions > 0) {
            own.learn(stretch, timed, readings, &used);
            let shown = Span::ns(stretch.shown as f64) - timed.total();
            (used.poll.iter_mut()).for_each(|it| it.nanoseconds -= shown.positive().as_ns());
            own.poll = used.poll;
        }
    }

    /// Whether the last stretch has ended in a loop that polls a device.
    pub fn has_polled(&self) -> bool {
        self.in_step.as_ref().is_some_and(|it| it.poll.is_some())
    }

    /// Spends that loop's time, unless its line is written before. The loop `has_same_registers` if the
    /// stretch before has left them as they are now.
    pub fn sit_out_poll(&mut self, has_same_registers: bool) {
        let (now, sharer, vm) = (self.now(), self.sharer(), self.ticket.vm.clone());
        let (Some(own), Some(shared)) = (&mut self.in_step, vm.dax().and_then(Port::shared)) else {
            return;
        };
        let Some(poll) = own.poll.take() else {
            return;
        };
        let mut time = Span::ns(poll.nanoseconds).positive().duration();
        if own.polls_since.is_none() {
            own.reach = FEWEST_POLLED;
        }
        let since = *own.polls_since.get_or_insert(now);
        if poll.is_plain && has_same_registers {
            time = time.max(((now - since) / PARKED_PART).min(LONGEST_PARKED));
            own.reach = FEWEST_POLLED;
        }
        shared.order.lock().park(sharer, poll.offsets);
        let wake = self.spin_until(now + time);
        shared.order.lock().unpark(self.id);
        if let Some(own) = self.in_step.as_mut().filter(|_| wake != Wake::TimedOut) {
            (own.polls_since, own.reach) = (None, own.after_poll);
        }
    }
}
