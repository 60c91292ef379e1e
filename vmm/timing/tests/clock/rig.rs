//! A clock with one VM, and its events in microseconds.

use std::time::Duration;

use tiervm_timing::clock::{
    AlarmId, Breakdown, Clock, Effect, Owner, Stall, ThreadId, VmId, Wake, Work,
};
use tiervm_timing::{Host, Span, Wall};
use tiervm_units::{ClockKind, CpuTime, EmulatedInstant};

const HOST: Host = Host {
    entry: Span::us(1.0),
    pager_fault: Span::us(10.0),
    cycle: Span::ns(0.5),
    miss: Span::ns(100.0),
    slowest_hit: Span::ns(50.0),
};

pub const SECOND: u64 = 1_000_000;

pub fn us(microseconds: u64) -> Duration {
    Duration::from_micros(microseconds)
}

pub fn at(microseconds: u64) -> EmulatedInstant {
    EmulatedInstant::START + us(microseconds)
}

pub fn own(time: Span) -> Work {
    Work {
        own: time,
        ..Work::default()
    }
}

pub fn stall(from: EmulatedInstant, length: u64, parts: [u64; 3]) -> Stall {
    let [excused, in_io, asleep] = parts.map(us);
    Stall {
        during: from..from + us(length),
        excused,
        in_io,
        asleep,
    }
}

pub struct Rig {
    pub clock: Clock,
    pub vm: VmId,
    pub now: Wall,
}

impl Rig {
    pub fn new<const THREADS: usize>(kind: ClockKind) -> (Self, [ThreadId; THREADS]) {
        Self::of(kind, 8, usize::MAX)
    }

    pub fn of<const THREADS: usize>(
        kind: ClockKind,
        cores: usize,
        seats: usize,
    ) -> (Self, [ThreadId; THREADS]) {
        let now = Wall::ORIGIN + Span::ms(7.0);
        let mut clock = Clock::new(kind, now);
        clock.set_seats(seats);
        let vm = clock.add_vm(cores);
        let threads = std::array::from_fn(|_| clock.add_thread(vm, at(0), now));
        clock.effects().for_each(drop);
        (Self { clock, vm, now }, threads)
    }

    pub fn emulated<const THREADS: usize>() -> (Self, [ThreadId; THREADS]) {
        Self::new(ClockKind::Emulated)
    }

    /// Moves the wall on.
    pub fn pass(&mut self, time: u64) {
        self.now = self.wall_in(time);
        self.clock.advance(self.now);
    }

    pub fn wall_in(&self, time: u64) -> Wall {
        self.now + Span::from(us(time))
    }

    pub fn work(&mut self, id: ThreadId, time: u64) {
        self.clock.add_work(id, own(us(time).into()), self.now);
    }

    /// A fault whose stall is all memory pressure, served in no wall time.
    pub fn fault(&mut self, id: ThreadId, stall: u64) {
        self.stall(id, stall, [0; 3]);
    }

    /// `parts` are as in [`stall`].
    pub fn stall(&mut self, id: ThreadId, length: u64, parts: [u64; 3]) {
        let began = self.clock.fault_begins(id, Span::ZERO, self.now);
        (self.clock).fault_ends(
            (self.vm, Some(id)),
            &stall(began, length, parts),
            [self.now; 2],
        );
        self.clock.check_turn(id);
    }

    pub fn cpus(&self) -> Vec<CpuTime> {
        self.clock.cpus(self.vm).collect()
    }

    #[track_caller]
    pub fn wait(&mut self, id: ThreadId, deadline: Option<u64>) {
        assert!(self.clock.begin_wait(id, deadline.map(at), self.now));
    }

    pub fn end_wait(&mut self, id: ThreadId, deadline: Option<u64>) -> Wake {
        self.clock.end_wait(id, deadline.map(at), false, self.now)
    }

    pub fn wake(&mut self, id: ThreadId, time: u64) {
        self.clock.wake(id, at(time), self.now);
    }

    pub fn hold(&mut self, id: ThreadId) -> bool {
        self.clock.hold(id, self.now)
    }

    pub fn alarm(&mut self, due: u64, owner: Owner) -> AlarmId {
        self.clock.add_alarm(at(due), owner, self.now)
    }

    /// Has these threads come to a checkpoint, rings the alarms that are due, and returns them.
    pub fn ring(&mut self, threads: &[ThreadId]) -> Vec<AlarmId> {
        threads.iter().for_each(|id| _ = self.hold(*id));
        let ring = || {
            self.clock
                .take_alarm()
                .inspect(|_| self.clock.alarm_rung(self.now))
        };
        std::iter::from_fn(ring).collect()
    }

    /// Returns the run's time afterwards.
    pub fn skip(&mut self) -> EmulatedInstant {
        self.clock.skip_idle_time(self.now);
        self.clock.time()
    }

    pub fn time_of(&self, id: ThreadId) -> EmulatedInstant {
        self.clock.time_of(id, self.now)
    }

    pub fn effects(&mut self) -> Vec<(ThreadId, Effect)> {
        self.clock.effects().collect()
    }

    pub fn breakdown(&self) -> Breakdown {
        self.clock.breakdown(self.vm, &HOST, self.now)
    }
}
