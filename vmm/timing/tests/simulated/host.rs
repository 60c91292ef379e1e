//! A simulated host, which runs scripted threads and drives the clock as the VMM does.

use rand::{Rng, SeedableRng, rngs::SmallRng};
use tiervm_timing::clock::{Breakdown, Clock, ClockKind, Effect, Exit, Sampling};
use tiervm_timing::clock::{ThreadId, Usage, VmId};
use tiervm_timing::sampler::{Activity, Basis, Cost};
use tiervm_timing::{Host, Span, Wall};
use tiervm_units::EmulatedInstant;

use crate::clock_page::ClockPage;
use crate::memory::STREAMED_IN_A_MISS;

/// Threads are simulated in turn, by at most this much wall time each.
const QUANTUM: Span = Span::us(200.0);
/// The pager's own work on a fault, and the VMM's on an exit.
const IN_PAGER: Span = Span::us(3.0);
const IN_VMM: Span = Span::us(1.0);
/// What the host's scheduler lets a thread run for, on average, while others want its core.
const TURN: Span = Span::ms(3.0);

pub const CYCLE: Span = Span::ns(0.3);

/// What is true of a host. Each cost varies by a tenth from one time to the next, and drifts.
#[derive(Clone, Copy, Debug)]
pub struct Machine {
    /// Out of the guest and back.
    pub exit: Span,
    pub pager_fault: Span,
    pub minor_fault: Span,
    pub miss: Span,
    /// The share of the wall time for which a thread that could run has no core.
    pub stolen: f64,
    /// What the sampler finds the work to take on the profile's memory, over what it takes here.
    pub scale: f64,
}

pub const EPT: Machine = Machine {
    exit: Span::us(1.0),
    pager_fault: Span::us(5.0),
    minor_fault: Span::us(2.0),
    miss: Span::ns(80.0),
    stolen: 0.0,
    scale: 1.0,
};

pub const SHADOW_PAGING: Machine = Machine {
    exit: Span::us(60.0),
    pager_fault: Span::us(80.0),
    minor_fault: Span::us(5.0),
    miss: Span::ns(300.0),
    stolen: 0.0,
    scale: 1.0,
};

impl Machine {
    /// What is measured at the start, which is a fifth off.
    pub fn as_measured(&self) -> Host {
        Host {
            entry: self.exit / 2.0 * 1.2,
            pager_fault: self.pager_fault * 0.8,
            minor_fault: self.minor_fault * 1.2,
            cycle: CYCLE,
            miss: self.miss * 0.8,
            slowest_hit: self.miss * 0.5,
            null_call: Span::ZERO,
            streamed_line: self.miss / STREAMED_IN_A_MISS * 0.8,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Op {
    Work(Span),
    ReadClock,
    MinorFault,
    /// A fault that the profile says takes this long.
    Fault(Span),
    SystemCall,
    Sleep(Span),
    /// Waits to be woken, and wakes the thread with this index.
    Wait,
    Wake(usize),
}

/// A thread goes through its operations this many times. First it makes two system calls back to
/// back, as every program does while it starts.
pub type Script = (Vec<Op>, usize);
const FIRST_CALLS: usize = 2;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Entering,
    Held(Wall),
    InGuest,
    InPager(EmulatedInstant, Span),
    Waiting(Wall, Option<EmulatedInstant>),
    Ended,
}

struct Thread {
    id: ThreadId,
    script: Script,
    done: usize,
    /// How much of the present operation's work is done.
    worked: Span,
    state: State,
    wall: Wall,
    usage: Usage,
    timer: Wall,
    through_stub: bool,
    page: ClockPage,
    outcome: Outcome,
}

#[derive(Clone, Default)]
pub struct Outcome {
    pub ended: EmulatedInstant,
    pub readings: Vec<EmulatedInstant>,
}

pub struct Run {
    pub threads: Vec<Outcome>,
    pub breakdown: Breakdown,
    /// The most that one running thread was ahead of the run's time.
    pub greatest_lead: Span,
}

struct Simulation {
    machine: Machine,
    clock: Clock,
    vm: VmId,
    threads: Vec<Thread>,
    random: SmallRng,
    greatest_lead: Span,
}

pub fn run(machine: Machine, scripts: Vec<Script>) -> Run {
    let start = Wall::ORIGIN + Span::ms(5.0);
    let mut clock = Clock::new(ClockKind::Emulated, machine.as_measured(), start);
    let vm = clock.add_vm();
    let threads = scripts.into_iter().map(|script| {
        let id = clock.add_thread(vm, EmulatedInstant::START, start);
        clock.start_thread(id, start);
        Thread {
            id,
            script,
            done: 0,
            worked: Span::ZERO,
            state: State::Entering,
            wall: start,
            usage: Usage::default(),
            timer: start,
            through_stub: false,
            page: ClockPage::default(),
            outcome: Outcome::default(),
        }
    });
    let mut simulation = Simulation {
        threads: threads.collect(),
        random: SmallRng::seed_from_u64(1),
        greatest_lead: Span::ZERO,
        machine,
        clock,
        vm,
    };
    simulation.run(start);
    Run {
        threads: (simulation.threads.into_iter().map(|it| it.outcome)).collect(),
        breakdown: simulation.clock.breakdown(vm),
        greatest_lead: simulation.greatest_lead,
    }
}

impl Simulation {
    fn run(&mut self, mut now: Wall) {
        while self.threads.iter().any(|it| it.state != State::Ended) {
            let can_run = |(_, thread): &(usize, &Thread)| match thread.state {
                State::Held(_) => !self.clock.must_hold(thread.id),
                State::Waiting(..) => !self.clock.is_waiting(thread.id),
                state => state != State::Ended,
            };
            let runnable = self.threads.iter().enumerate().filter(can_run);
            match runnable.min_by(|a, b| a.1.wall.partial_cmp(&b.1.wall).unwrap()) {
                Some((index, thread)) => {
                    now = now.max(thread.wall);
                    self.step(index, now);
                }
                None => {
                    now = self.clock.next_advance(now).expect("all wait for ever");
                    self.clock.advance(now);
                }
            }
            self.apply_effects();
        }
    }

    fn apply_effects(&mut self) {
        for (id, effect) in self.clock.effects() {
            let thread = self.threads.iter_mut().find(|it| it.id == id).unwrap();
            match effect {
                Effect::Show { anchor, time, rate } => thread.page.show(anchor, time, rate),
                Effect::Withhold(share) => thread.page.withhold(share),
                Effect::SetTimer(expires) => thread.timer = expires,
                Effect::Unblock => {}
            }
        }
    }

    /// Passes about `cost` on a thread's core.
    fn spend(&mut self, index: usize, cost: Span) {
        let thread = &mut self.threads[index];
        let drift = 1.0 + 0.15 * ((thread.wall - Wall::ORIGIN) / Span::ms(500.0)).sin();
        let cost = cost * drift * self.random.random_range(0.9..1.1);
        thread.wall += cost;
        thread.usage.cpu += cost;
    }

    /// After a thread has run for `time`, the host may set it aside.
    fn may_preempt(&mut self, index: usize, time: Span) {
        let stolen = self.machine.stolen;
        if (self.random).random_bool((time / TURN).min(1.0)) && stolen > 0.0 {
            self.spend(index, self.machine.exit * 2.0);
            self.threads[index].wall += TURN * stolen / (1.0 - stolen);
            self.threads[index].usage.preemptions += 1;
        }
    }

    fn step(&mut self, index: usize, now: Wall) {
        let thread = &mut self.threads[index];
        let id = thread.id;
        match std::mem::replace(&mut thread.state, State::Entering) {
            State::Entering => self.enter(index),
            State::Held(since) => {
                thread.wall = now;
                self.clock.was_held(id, since);
            }
            State::InGuest => self.run_guest(index),
            State::InPager(began, latency) => {
                thread.state = State::InGuest;
                (self.clock).fault_ends(
                    self.vm,
                    Some(id),
                    began..began + latency,
                    Default::default(),
                    thread.wall,
                );
                self.spend(index, self.machine.pager_fault / 2.0);
                self.sample_if_due(index, Activity::Faulting);
            }
            State::Waiting(since, deadline) => {
                thread.wall = now;
                self.clock.waited(id, since, now);
                self.clock.end_wait(id, deadline, false, now);
            }
            State::Ended => unreachable!(),
        }
    }

    fn enter(&mut self, index: usize) {
        let Thread {
            id, wall, usage, ..
        } = self.threads[index];
        self.clock.advance(wall);
        let lead = self.clock.time_of(id, wall) - self.clock.time();
        self.greatest_lead = self.greatest_lead.max(lead.into());
        if self.clock.must_hold(id) {
            self.threads[index].state = State::Held(wall);
            return;
        }
        let sampling = Sampling {
            often: false,
            misses: self.machine.scale != 1.0,
            addresses: false,
        };
        self.clock.start_timer(id, wall, sampling);
        self.clock.enter(id, wall, usage);
        self.apply_effects();
        self.spend(index, self.machine.exit / 2.0);
        let thread = &mut self.threads[index];
        thread.state = State::InGuest;
        if thread.wall >= thread.timer && thread.through_stub {
            self.sample_if_due(index, Activity::InKernel);
        } else if std::mem::take(&mut thread.through_stub) {
            thread.page.stamps.entered = thread.wall;
        }
    }

    fn run_guest(&mut self, index: usize) {
        let until = self.threads[index].wall + QUANTUM;
        self.threads[index].state = State::InGuest;
        while let thread = &mut self.threads[index]
            && thread.state == State::InGuest
            && thread.wall < until
        {
            let (ops, times) = &thread.script;
            if thread.done == FIRST_CALLS + ops.len() * times {
                return self.end(index);
            }
            let index_of_op = thread.done.checked_sub(FIRST_CALLS);
            let op = index_of_op.map_or(Op::SystemCall, |at| ops[at % ops.len()]);
            thread.done += 1;
            self.execute(index, op);
        }
    }

    fn execute(&mut self, index: usize, op: Op) {
        let thread = &mut self.threads[index];
        match op {
            Op::Work(work) => {
                let part = (thread.timer - thread.wall).clamp(Span::ZERO, QUANTUM);
                if part < work - thread.worked {
                    thread.done -= 1;
                    thread.worked += part;
                    self.work(index, part);
                } else {
                    let rest = work - thread.worked.take();
                    self.work(index, rest);
                }
            }
            Op::ReadClock => match thread.page.read(thread.wall) {
                Some(time) => thread.outcome.readings.push(time),
                None => {
                    thread.done -= 1;
                    self.system_call(index);
                }
            },
            Op::MinorFault => {
                thread.usage.minor_faults += 1;
                self.spend(index, self.machine.minor_fault);
                self.may_preempt(index, self.machine.minor_fault);
                self.sample_if_due(index, Activity::Faulting);
            }
            Op::Fault(latency) => {
                self.spend(index, self.machine.pager_fault / 2.0);
                self.may_preempt(index, self.machine.pager_fault);
                let thread = &mut self.threads[index];
                let (cpu, stamps) = (thread.usage.cpu, Some(thread.page.stamps));
                let began = self.clock.fault_begins(thread.id, thread.wall, cpu, stamps);
                thread.wall += IN_PAGER;
                thread.state = State::InPager(began, latency);
            }
            Op::SystemCall => drop(self.system_call(index)),
            Op::Sleep(time) => {
                let now = self.system_call(index);
                self.wait(index, Some(now + time));
            }
            Op::Wait => {
                self.system_call(index);
                self.wait(index, None);
            }
            Op::Wake(other) => {
                let now = self.system_call(index);
                (self.clock).wake(self.threads[other].id, now, self.threads[index].wall);
            }
        }
    }

    fn work(&mut self, index: usize, work: Span) {
        let thread = &mut self.threads[index];
        thread.wall += work;
        thread.usage.cpu += work;
        self.may_preempt(index, work);
        self.sample_if_due(index, Activity::Working);
    }

    fn exit(&mut self, index: usize) {
        self.spend(index, self.machine.exit / 2.0);
        let thread = &mut self.threads[index];
        let exit = Exit {
            at: thread.wall,
            usage: thread.usage,
            stamps: Some(thread.page.stamps),
            is_in_place: false,
        };
        self.clock.exit(thread.id, exit);
        thread.state = State::Entering;
        self.spend(index, IN_VMM);
    }

    fn sample_if_due(&mut self, index: usize, activity: Activity) {
        let Thread {
            id, wall, timer, ..
        } = self.threads[index];
        if wall + Span::ns(0.01) >= timer {
            self.exit(index);
            assert!(self.clock.sample_due(id).is_some());
            if self.clock.sample(id, activity, &[]) {
                self.clock.resumes_through_stub(id);
                self.threads[index].through_stub = true;
                if let Some(sampled) = self.clock.take_unsampled(id) {
                    let cost = Cost {
                        dram_stall: sampled.work * self.machine.scale,
                        ..Cost::default()
                    };
                    if self.machine.scale != 1.0 {
                        self.clock.traced(id, &sampled, cost, Basis::Counter);
                    }
                }
            }
        }
    }

    /// Returns the thread's time in the call.
    fn system_call(&mut self, index: usize) -> EmulatedInstant {
        let thread = &mut self.threads[index];
        (thread.page.stamps.exited, thread.through_stub) = (thread.wall, true);
        self.exit(index);
        (self.clock).time_of(self.threads[index].id, self.threads[index].wall)
    }

    fn wait(&mut self, index: usize, deadline: Option<EmulatedInstant>) {
        let thread = &mut self.threads[index];
        if self.clock.begin_wait(thread.id, deadline, thread.wall) {
            thread.state = State::Waiting(thread.wall, deadline);
        } else {
            self.clock.end_wait(thread.id, deadline, false, thread.wall);
        }
    }

    fn end(&mut self, index: usize) {
        self.system_call(index);
        let thread = &mut self.threads[index];
        self.clock.catch_up(thread.id);
        thread.outcome.ended = self.clock.time_of(thread.id, thread.wall);
        thread.state = State::Ended;
        self.clock.end_thread(thread.id, thread.wall);
    }
}
