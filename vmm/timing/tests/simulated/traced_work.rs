//! Which of a thread's work its traces stand for.

use tiervm_timing::clock::{Clock, ClockKind, Effect, Exit, Sampling, ThreadId, Usage, VmId};
use tiervm_timing::sampler::Activity;
use tiervm_timing::{Span, Wall};
use tiervm_units::EmulatedInstant;

use crate::host::SHADOW_PAGING;

/// One thread, driven from sample to sample.
struct Driven {
    clock: Clock,
    vm: VmId,
    id: ThreadId,
    now: Wall,
    usage: Usage,
}

impl Driven {
    fn new() -> Self {
        let now = Wall::ORIGIN + Span::ms(5.0);
        let mut clock = Clock::new(ClockKind::Emulated, SHADOW_PAGING.as_measured(), now);
        let vm = clock.add_vm();
        let id = clock.add_thread(vm, EmulatedInstant::START, now);
        clock.start_thread(id, now);
        Self {
            clock,
            vm,
            id,
            now,
            usage: Usage::default(),
        }
    }

    fn spend(&mut self, time: Span) {
        self.now += time;
        self.usage.cpu += time;
    }

    /// Returns when the next sample is due.
    fn enter(&mut self) -> Wall {
        let sampling = Sampling {
            often: true,
            ..Sampling::default()
        };
        self.clock.start_timer(self.id, self.now, sampling);
        self.clock.enter(self.id, self.now, self.usage);
        let timers = self.clock.effects().filter_map(|(_, effect)| match effect {
            Effect::SetTimer(expires) => Some(expires),
            _ => None,
        });
        timers.last().unwrap()
    }

    fn sample(&mut self, activity: Activity) {
        self.spend(SHADOW_PAGING.exit);
        let exit = Exit {
            at: self.now,
            usage: self.usage,
            stamps: None,
            is_in_place: false,
        };
        self.clock.exit(self.id, exit);
        self.clock.sample(self.id, activity, &[]);
    }

    /// Works until the next sample, and returns for how long.
    fn work(&mut self) -> Span {
        let work = self.enter() - self.now;
        self.spend(work);
        self.sample(Activity::Working);
        work
    }

    /// Until the next sample, takes faults that are far quicker than the host's were measured to be.
    fn fault(&mut self, stall: Span) {
        let due = self.enter();
        while self.now < due {
            self.spend(SHADOW_PAGING.pager_fault / 4.0);
            let began = (self.clock).fault_begins(self.id, self.now, self.usage.cpu, None);
            let (id, stall) = (Some(self.id), began..began + stall);
            (self.clock).fault_ends(self.vm, id, stall, Default::default(), self.now);
        }
        self.sample(Activity::Faulting);
    }

    /// The work that a trace would now stand for.
    fn traced(&mut self) -> Option<Span> {
        let is_put_off = (self.clock).puts_off_trace(self.id, self.now, self.usage.cpu);
        let sampled = (!is_put_off).then(|| self.clock.take_unsampled(self.id))?;
        Some(sampled?.work)
    }
}

#[test]
fn a_trace_is_put_off_after_a_wait_for_a_core_but_not_for_ever() {
    let (mut thread, long) = (Driven::new(), Span::ms(5.0));
    (0..3).for_each(|_| _ = thread.work());
    // A slow host is not a busy one.
    thread.spend(long);
    assert!(thread.traced().is_some());
    let mut samples = (1..100).map(|_| {
        thread.work();
        thread.now += long;
        thread.traced()
    });
    let work = samples.find_map(|it| it).unwrap();
    assert!((Span::ms(4.0)..Span::ms(6.0)).contains(&work), "{work:?}");
}

/// The share of the work after a burst of faults that traces stand for.
fn traced_after_faults(stall: Span) -> f64 {
    let mut thread = Driven::new();
    (0..30).for_each(|_| thread.fault(stall));
    let (mut worked, mut traced) = (Span::ZERO, Span::ZERO);
    for _ in 0..20 {
        worked += thread.work();
        traced += thread.traced().unwrap_or_default();
    }
    traced / worked
}

#[test]
fn time_hidden_for_first_touches_is_not_taken_from_the_work_after_them() {
    let share = traced_after_faults(Span::ZERO);
    assert!((0.9..1.0).contains(&share), "{share}");
}

#[test]
fn time_hidden_for_faults_that_may_come_again_is_made_up_for() {
    let share = traced_after_faults(Span::us(9.0));
    assert!(share < 0.8, "{share}");
}
