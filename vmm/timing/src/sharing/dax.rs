//! When a thread may see what a thread of another VM has written to a DAX device.
//!
//! Such threads run one at a time, so each sees all that the host has run before it. Some of that lies in its
//! future, and it waits for that. The opposite, a write in the past of a thread that has not seen it, cannot
//! be mended. It is a *conflict*, after which both threads run in shorter stretches.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tiervm_units::EmulatedInstant;

use crate::clock::{ThreadId, VmId};

/// A stretch may last for one such part of the time since the thread's last conflict.
const PRECISION: u32 = 16;
const SMALL_TABLE: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub enum Use {
    /// It cannot end sooner than this after another VM's write has arrived.
    Read(Duration),
    /// It arrives this much later.
    Write(Duration),
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub line: u64,
    /// From the stretch's start, if the thread waits for nobody.
    pub after: Duration,
    pub how: Use,
    /// Accesses that are less far apart could have come in either order.
    pub latency: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sharer {
    pub vm: VmId,
    pub thread: ThreadId,
}

#[derive(Clone, Copy)]
struct Writes {
    by: Sharer,
    /// The first and the last since another thread has used the line, and when all have arrived.
    first: EmulatedInstant,
    last: EmulatedInstant,
    arrival: EmulatedInstant,
    is_seen: bool,
    /// Of the last one's stretch.
    stretch: u64,
}

#[derive(Default)]
struct Line {
    writes: Option<Writes>,
    /// The latest read, and the time from which a write would have arrived too late for it.
    read: Option<(Sharer, EmulatedInstant)>,
}

#[derive(Default)]
struct Member {
    conflict: EmulatedInstant,
    /// Its last.
    stretch: u64,
    /// A thread's writes arrive in order.
    arrival: EmulatedInstant,
}

#[derive(Default)]
pub struct Order {
    lines: FxHashMap<u64, Line>,
    kept: usize,
    members: FxHashMap<ThreadId, Member>,
    /// The threads that are parked, with the lines that they poll.
    pollers: Vec<(Sharer, Vec<u64>)>,
    /// The stretches so far, and the last that has written.
    stretches: u64,
    last_to_write: u64,
}

/// What comes of a stretch.
#[derive(Default)]
pub struct Outcome {
    pub waited: Duration,
    /// The pollers whose lines it has written, with when each goes on.
    pub woken: Vec<(ThreadId, EmulatedInstant)>,
}

impl Order {
    pub fn join(&mut self, thread: ThreadId, now: EmulatedInstant) {
        self.members.entry(thread).or_default().conflict = now;
    }

    pub fn leave(&mut self, thread: ThreadId) {
        self.members.remove(&thread);
        self.unpark(thread);
    }

    pub fn park(&mut self, sharer: Sharer, lines: Vec<u64>) {
        self.pollers.push((sharer, lines));
    }

    pub fn unpark(&mut self, thread: ThreadId) {
        self.pollers.retain(|(it, _)| it.thread != thread);
    }

    /// How long the thread's next stretch may be.
    pub fn allowance(&self, thread: ThreadId, now: EmulatedInstant) -> Duration {
        (self.members.get(&thread)).map_or(Duration::ZERO, |it| (now - it.conflict) / PRECISION)
    }

    /// Whether another thread has written anything since this one's last stretch.
    pub fn has_news(&self, thread: ThreadId) -> bool {
        (self.members.get(&thread)).is_some_and(|it| it.stretch < self.last_to_write)
    }

    /// The same for these lines.
    pub fn have_changed(&self, thread: ThreadId, lines: &[u64]) -> bool {
        let since = self.members.get(&thread).map_or(0, |it| it.stretch);
        (lines.iter().filter_map(|it| self.lines.get(it)?.writes)).any(|it| it.stretch > since)
    }

    /// Puts in order the accesses of a stretch from `start` on. It ends by polling the lines `polled`, and
    /// no thread is behind `slowest`.
    pub fn add(
        &mut self,
        sharer: Sharer,
        [start, slowest]: [EmulatedInstant; 2],
        accesses: impl Iterator<Item = Access>,
        polled: &[u64],
    ) -> Outcome {
        self.forget_before(slowest);
        self.stretches += 1;
        self.member(sharer.thread).stretch = self.stretches;
        let mut outcome = Outcome::default();
        for access in accesses {
            let at = start + access.after + outcome.waited;
            let other = match access.how {
                Use::Read(takes) => {
                    let (end, other) = self.read(sharer, &access, at, takes, polled);
                    outcome.waited += end - at;
                    other
                }
                Use::Write(takes) => self.write(sharer, &access, at, takes, &mut outcome),
            };
            for thread in other.into_iter().flat_map(|it| [it, sharer.thread]) {
                if let Some(member) = self.members.get_mut(&thread) {
                    member.conflict = member.conflict.max(at);
                }
            }
        }
        outcome
    }

    fn member(&mut self, thread: ThreadId) -> &mut Member {
        self.members.entry(thread).or_default()
    }

    /// Returns when it ends, and the thread with which it is in conflict.
    fn read(
        &mut self,
        sharer: Sharer,
        access: &Access,
        at: EmulatedInstant,
        takes: Duration,
        polled: &[u64],
    ) -> (EmulatedInstant, Option<ThreadId>) {
        let (line, mut end, mut other) = (self.lines.entry(access.line).or_default(), at, None);
        if let Some(writes) = line.writes.as_mut().filter(|it| it.by != sharer) {
            end = at.max(match writes.by.vm == sharer.vm {
                true => writes.last,
                false => writes.arrival + takes,
            });
            // It should have seen one of the earlier values.
            let has_skipped = at.max(writes.first) + access.latency < writes.last;
            (other, writes.is_seen) = (has_skipped.then_some(writes.by.thread), true);
        }
        // A poller is woken by the write, and so has missed nothing.
        let sampled =
            EmulatedInstant::START + ((end - EmulatedInstant::START).saturating_sub(takes));
        if !polled.contains(&access.line) && line.read.is_none_or(|it| it.1 <= sampled) {
            line.read = Some((sharer, sampled));
        }
        (end, other)
    }

    /// Returns the thread with which it is in conflict.
    fn write(
        &mut self,
        sharer: Sharer,
        access: &Access,
        at: EmulatedInstant,
        takes: Duration,
        outcome: &mut Outcome,
    ) -> Option<ThreadId> {
        let own = &mut self.member(sharer.thread).arrival;
        *own = (at + takes).max(*own);
        let (arrival, line) = (*own, self.lines.entry(access.line).or_default());
        let is_later =
            |(by, time): &(Sharer, EmulatedInstant)| *by != sharer && *time > at + access.latency;
        let mut uses = line
            .read
            .into_iter()
            .chain(line.writes.map(|it| (it.by, it.last)));
        let other = uses.find(is_later).map(|(by, _)| by.thread);
        let before = line.writes;
        let writes = Writes {
            by: sharer,
            first: (before.filter(|it| it.by == sharer && !it.is_seen)).map_or(at, |it| it.first),
            last: before.map_or(at, |it| it.last.max(at)),
            arrival: before.map_or(arrival, |it| it.arrival.max(arrival)),
            is_seen: false,
            stretch: self.stretches,
        };
        (line.writes, self.last_to_write) = (Some(writes), self.stretches);
        for (poller, _) in (self.pollers).extract_if(.., |(_, lines)| lines.contains(&access.line))
        {
            let time = if poller.vm == sharer.vm {
                at
            } else {
                writes.arrival
            };
            outcome.woken.push((poller.thread, time));
        }
        other
    }

    /// Whenever the table has doubled, drops the lines that can delay nobody any more.
    fn forget_before(&mut self, slowest: EmulatedInstant) {
        /// More than a transfer takes on any device that exists.
        const MARGIN: Duration = Duration::from_micros(100);
        if self.lines.len() > SMALL_TABLE.max(2 * self.kept) {
            self.lines.retain(|_, line| {
                let latest = line
                    .writes
                    .map(|it| it.arrival)
                    .max(line.read.map(|it| it.1));
                latest.is_some_and(|it| it + MARGIN > slowest)
            });
            self.kept = self.lines.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Wall;
    use crate::clock::{Clock, ClockKind};

    const LATENCY: Duration = Duration::from_nanos(500);
    const READ: Use = Use::Read(Duration::from_nanos(1000));
    const WRITE: Use = Use::Write(LATENCY);

    fn two_vms() -> (Order, [Sharer; 2]) {
        let (mut clock, mut order) = (
            Clock::new(ClockKind::Emulated, Wall::ORIGIN),
            Order::default(),
        );
        let sharers = [(); 2].map(|()| {
            let vm = clock.add_vm(1);
            let thread = clock.add_thread(vm, EmulatedInstant::START, Wall::ORIGIN);
            order.join(thread, EmulatedInstant::START);
            Sharer { vm, thread }
        });
        (order, sharers)
    }

    /// Each access has its line and its time.
    fn run(order: &mut Order, sharer: Sharer, accesses: &[(Use, u64, u64)]) -> Outcome {
        let access = |&(how, line, after)| Access {
            line,
            after: Duration::from_nanos(after),
            how,
            latency: LATENCY,
        };
        order.add(
            sharer,
            [EmulatedInstant::START; 2],
            accesses.iter().map(access),
            &[],
        )
    }

    #[test]
    fn a_read_waits_for_a_write_from_its_future_and_so_does_all_after_it() {
        let (mut order, [a, b]) = two_vms();
        run(&mut order, a, &[(WRITE, 1, 100), (WRITE, 2, 9_000)]);
        order.park(a, vec![3]);
        let outcome = run(
            &mut order,
            b,
            &[(READ, 1, 2_000), (READ, 2, 3_000), (WRITE, 3, 3_100)],
        );
        assert_eq!(outcome.waited.as_nanos(), 7_500);
        assert_eq!(outcome.woken, [(a.thread, EmulatedInstant(11_100))]);
        assert_eq!(
            order
                .allowance(b.thread, EmulatedInstant(16_000))
                .as_nanos(),
            1_000
        );
    }

    #[test]
    fn a_write_in_another_threads_past_shortens_the_stretches_of_both() {
        let (mut order, [a, b]) = two_vms();
        run(&mut order, a, &[(READ, 1, 50_000)]);
        run(&mut order, b, &[(WRITE, 1, 40_000)]);
        assert!(order.has_news(a.thread) && !order.has_news(b.thread));
        for sharer in [a, b] {
            assert_eq!(
                order
                    .allowance(sharer.thread, EmulatedInstant(56_000))
                    .as_nanos(),
                1_000
            );
        }
    }
}
