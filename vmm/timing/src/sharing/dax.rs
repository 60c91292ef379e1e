//! When a thread may see what a thread of another VM has written to a DAX device.
//!
//! Such threads run one at a time, so each sees all that the host has run before it. Some of that lies in its
//! future, and it waits for that. The opposite, a write in the past of a thread that has not seen it, cannot
//! be mended. It is a *conflict*, after which both threads run in shorter stretches.

use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tiervm_cpu::LINE;
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use crate::clock::{ThreadId, VmId};

/// A stretch may last for one such part of the time since the thread's last conflict.
const PRECISION: u32 = 16;
const SMALL_TABLE: usize = 4096;
/// What lies so far behind every thread can delay none: it is more than a transfer takes on any real device.
const FORGOTTEN_AFTER: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, Debug)]
pub enum Use {
    /// It cannot end sooner than this after another VM's write has arrived.
    Read(Duration),
    /// It arrives this much later.
    Write(Duration),
    /// No later write can leave before this line has come, which takes so long.
    Fetch(Duration),
}

#[derive(Clone, Debug)]
pub struct Access {
    /// Of whole lines.
    pub offsets: Range<u64>,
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
    /// The number of the last one's stretch.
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
    /// The stretches that there had been when it last entered the guest, and whether another has written since.
    entered: u64,
    has_news: bool,
    /// A thread's writes leave and arrive in order.
    fetched: EmulatedInstant,
    arrival: EmulatedInstant,
}

#[derive(Default)]
pub struct Order {
    /// By offset.
    lines: FxHashMap<u64, Line>,
    kept: usize,
    /// Long writes, which would fill that table.
    fills: Vec<(Range<u64>, Writes)>,
    members: FxHashMap<ThreadId, Member>,
    /// The threads that are parked, with the lines that they poll.
    pollers: Vec<(Sharer, Vec<u64>)>,
    stretches: u64,
}

/// What comes of a stretch.
#[derive(Default)]
pub struct Outcome {
    pub waited: Duration,
    /// The pollers whose lines it has written, with when each goes on.
    pub woken: Vec<(ThreadId, EmulatedInstant)>,
}

impl Access {
    fn lines(&self) -> impl Iterator<Item = u64> {
        (self.offsets.start / LINE..self.offsets.end / LINE).map(|it| it * LINE)
    }

    fn is_long(&self) -> bool {
        self.offsets.end - self.offsets.start > 16 * PAGE_BYTES
    }
}

impl Writes {
    /// When a read that `takes` so long from another VM can have their bytes.
    fn readable(&self, reader: Sharer, takes: Duration) -> EmulatedInstant {
        match self.by {
            by if by == reader => EmulatedInstant::START,
            by if by.vm == reader.vm => self.last,
            _ => self.arrival + takes,
        }
    }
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

    /// The thread enters the guest. Returns whether another has written anything since it last did.
    pub fn enter(&mut self, thread: ThreadId) -> bool {
        let stretches = self.stretches;
        let member = self.member(thread);
        member.entered = stretches;
        std::mem::take(&mut member.has_news)
    }

    /// Whether any of these lines has been written since then.
    pub fn have_changed(&self, thread: ThreadId, lines: &[u64]) -> bool {
        let since = self.members.get(&thread).map_or(0, |it| it.entered);
        let fills = (self.fills.iter()).filter(|it| lines.iter().any(|line| it.0.contains(line)));
        let writes = lines.iter().filter_map(|it| self.lines.get(it)?.writes);
        writes
            .chain(fills.map(|it| it.1))
            .any(|it| it.stretch > since)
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
        let (mut outcome, mut has_written) = (Outcome::default(), false);
        for access in accesses {
            let at = start + access.after + outcome.waited;
            match access.how {
                Use::Read(takes) => {
                    outcome.waited += self.read(sharer, &access, at, takes, polled) - at
                }
                Use::Write(takes) => {
                    let arrival = self.write(sharer, &access, at, takes);
                    let polls = |it: &mut (_, Vec<u64>)| {
                        it.1.iter().any(|line| access.offsets.contains(line))
                    };
                    let woken = self.pollers.extract_if(.., polls);
                    let time = |vm| if vm == sharer.vm { at } else { arrival };
                    (outcome.woken).extend(woken.map(|(it, _)| (it.thread, time(it.vm))));
                    has_written = true;
                }
                Use::Fetch(takes) => self.member(sharer.thread).fetched = at + takes,
            }
        }
        for (thread, member) in &mut self.members {
            member.has_news |= has_written && *thread != sharer.thread;
        }
        outcome
    }

    fn member(&mut self, thread: ThreadId) -> &mut Member {
        self.members.entry(thread).or_default()
    }

    fn note_conflict(&mut self, between: [Sharer; 2], at: EmulatedInstant) {
        for sharer in between {
            if let Some(member) = self.members.get_mut(&sharer.thread) {
                member.conflict = member.conflict.max(at);
            }
        }
    }

    /// Returns when it ends.
    fn read(
        &mut self,
        sharer: Sharer,
        access: &Access,
        at: EmulatedInstant,
        takes: Duration,
        polled: &[u64],
    ) -> EmulatedInstant {
        let Range { start, end } = access.offsets;
        let fills = self
            .fills
            .iter()
            .filter(|it| it.0.start < end && start < it.0.end);
        let mut done = fills.fold(at, |time, it| time.max(it.1.readable(sharer, takes)));
        for offset in access.lines() {
            let writes = self
                .lines
                .get_mut(&offset)
                .and_then(|it| it.writes.as_mut());
            if let Some(writes) = writes.filter(|it| it.by != sharer) {
                (done, writes.is_seen) = (done.max(writes.readable(sharer, takes)), true);
                // It should have seen one of the earlier values.
                if at.max(writes.first) + access.latency < writes.last {
                    let writer = writes.by;
                    self.note_conflict([sharer, writer], at);
                }
            }
        }
        let sampled =
            EmulatedInstant::START + (done - EmulatedInstant::START).saturating_sub(takes);
        // A poller is woken by the write, and so misses nothing.
        for offset in access
            .lines()
            .filter(|it| !access.is_long() && !polled.contains(it))
        {
            let read = &mut self.lines.entry(offset).or_default().read;
            *read = read.filter(|it| it.1 > sampled).or(Some((sharer, sampled)));
        }
        done
    }

    /// Returns when it arrives.
    fn write(
        &mut self,
        sharer: Sharer,
        access: &Access,
        at: EmulatedInstant,
        takes: Duration,
    ) -> EmulatedInstant {
        let (stretch, own) = (self.stretches, self.member(sharer.thread));
        own.arrival = own.arrival.max(at.max(own.fetched) + takes);
        let new = Writes {
            by: sharer,
            first: at,
            last: at,
            arrival: own.arrival,
            is_seen: false,
            stretch,
        };
        if access.is_long() {
            self.fills.push((access.offsets.clone(), new));
            return new.arrival;
        }
        for offset in access.lines() {
            let line = self.lines.entry(offset).or_default();
            let (before, read) = (line.writes.unwrap_or(new), line.read);
            line.writes = Some(Writes {
                first: if before.by == sharer && !before.is_seen {
                    before.first
                } else {
                    at
                },
                last: before.last.max(at),
                arrival: before.arrival.max(new.arrival),
                ..new
            });
            for (other, time) in read.into_iter().chain([(before.by, before.last)]) {
                if other != sharer && time > at + access.latency {
                    self.note_conflict([sharer, other], at);
                }
            }
        }
        new.arrival
    }

    fn forget_before(&mut self, slowest: EmulatedInstant) {
        let matters = |time: EmulatedInstant| time + FORGOTTEN_AFTER > slowest;
        self.fills.retain(|it| matters(it.1.arrival));
        if self.lines.len() > SMALL_TABLE.max(2 * self.kept) {
            self.lines.retain(|_, line| {
                let latest = (line.writes.map(|it| it.arrival)).max(line.read.map(|it| it.1));
                latest.is_some_and(matters)
            });
            self.kept = self.lines.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Wall;
    use crate::clock::Clock;
    use tiervm_units::ClockKind;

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
        let access = |&(how, line, after): &(Use, u64, u64)| Access {
            offsets: line * LINE..(line + 1) * LINE,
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
        order.park(a, vec![3 * LINE]);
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
        assert!(order.enter(a.thread) && !order.enter(b.thread));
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
