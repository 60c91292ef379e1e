//! The thread that scans, ticks the policy, and carries out what it decides in the background.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use tiervm_policies::{Action, Occasion, Policy, Status};
use tiervm_units::EmulatedInstant;

use crate::advice::use_sample;
use crate::clock::Errand;
use crate::error::Result;
use crate::figures::measure::measure;
use crate::figures::pressure::AVERAGING_PERIOD;
use crate::locks::Locked;
use crate::moves::demoter;
use crate::moves::migrate::{promote, step_mover};
use crate::pages::Lists;
use crate::reclaim;
use crate::steering::watch;
use crate::tracking::hint_faults::HintScanner;
use crate::tracking::probes::{self, Prober};
use crate::tracking::scan;
use crate::vm::{MemoryEvent, Vm};

/// A VM is measured at gaps of one such part of its time since the start or the mark: the first while that lies in this range,
/// and the second in a long run.
const SAMPLES: [u32; 2] = [32, 1000];
const SAMPLE_GAPS: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(25)];

pub(crate) enum Message {
    /// The clock has reached the deadline of this alarm.
    Due(EmulatedInstant, Errand),
    /// A new span begins at this time, whose means need samples of their own.
    Marked(EmulatedInstant, Errand),
    PolicyChanged,
    Halt,
}

#[derive(Clone)]
pub(crate) struct Mailbox(Sender<Message>);

pub(crate) fn mailbox() -> (Mailbox, Receiver<Message>) {
    let (sender, receiver) = mpsc::channel();
    (Mailbox(sender), receiver)
}

impl Mailbox {
    pub fn policy_changed(&self) {
        self.send(Message::PolicyChanged);
    }

    pub fn halt(&self) {
        self.send(Message::Halt);
    }

    fn send(&self, message: Message) {
        // An agent that has ended has nothing more to do.
        let _ = self.0.send(message);
    }
}

/// Something that happens once a period.
struct Beat {
    period: Duration,
    due: EmulatedInstant,
}

impl Beat {
    fn starting(now: EmulatedInstant, period: Duration) -> Self {
        let due = now + period;
        Self { period, due }
    }

    /// Whether it is due. Beats that were missed are not made up for.
    fn strikes(&mut self, now: EmulatedInstant) -> bool {
        let strikes = now >= self.due;
        while self.due <= now {
            self.due += self.period.max(Duration::from_micros(1));
        }
        strikes
    }
}

pub(crate) fn sample_afresh(vm: &Vm) {
    let (mailbox, now) = (vm.agent.clone(), vm.clock.now());
    let wake = move |errand| mailbox.send(Message::Marked(now, errand));
    vm.clock.call_at(now, false, Box::new(wake));
}

pub(crate) fn run(vm: &Vm, messages: &Receiver<Message>, starting: Errand) -> Result<()> {
    let mut agent = Agent::start(vm);
    agent.set_alarm();
    drop(starting);
    loop {
        agent.set_alarm();
        match messages.recv() {
            Ok(Message::Due(deadline, errand)) => {
                agent.work(vm.clock.now().max(deadline))?;
                agent.set_alarm();
                drop(errand);
            }
            Ok(Message::Marked(at, _until_set)) => {
                agent.sampled_from = at;
                agent.next_sample = agent.next_sample.map(|due| due.min(at + SAMPLE_GAPS[0]));
                agent.set_alarm();
            }
            Ok(Message::PolicyChanged) => agent.ticks = ticks_from(vm, vm.clock.now()),
            Ok(Message::Halt) | Err(_) => return Ok(()),
        }
    }
}

fn ticks_from(vm: &Vm, now: EmulatedInstant) -> Option<Beat> {
    let book = &mut vm.book.lock();
    probes::follow_policy(book);
    Some(Beat::starting(now, book.advisor.tick_period()?))
}

struct Agent<'a> {
    vm: &'a Vm,
    scans: Beat,
    averages: Beat,
    ticks: Option<Beat>,
    next_sample: Option<EmulatedInstant>,
    sampled_from: EmulatedInstant,
    hints: HintScanner,
    prober: Prober,
    late_scans: u64,
    /// Of the sample, under a journal.
    next_poll: Option<EmulatedInstant>,
    /// The deadlines that the clock was last given: for samples, and for all else.
    alarms: [Option<EmulatedInstant>; 2],
}

impl<'a> Agent<'a> {
    fn start(vm: &'a Vm) -> Self {
        let now = vm.clock.now();
        vm.book.lock().last_scan.begin_first_period(now);
        Self {
            vm,
            scans: Beat::starting(now, vm.config.scan_period),
            averages: Beat::starting(now, AVERAGING_PERIOD),
            ticks: ticks_from(vm, now),
            next_sample: (!vm.clock.is_real()).then_some(now + SAMPLE_GAPS[0]),
            sampled_from: EmulatedInstant::START,
            hints: HintScanner::default(),
            prober: Prober::default(),
            late_scans: 0,
            next_poll: vm.config.keeps_journal.then_some(now),
            alarms: [None; 2],
        }
    }

    fn set_alarm(&mut self) {
        let next_tick = self.ticks.as_ref().map(|ticks| ticks.due);
        let errands = [
            next_tick,
            self.next_poll,
            self.hints.due(),
            self.vm.book.lock().mover.due(),
        ];
        let due =
            (errands.into_iter().flatten()).fold(self.scans.due.min(self.averages.due), Ord::min);
        for (due, is_urgent) in [(Some(due), true), (self.next_sample, false)] {
            let alarm = &mut self.alarms[usize::from(is_urgent)];
            if let Some(due) = due.filter(|due| alarm.replace(*due) != Some(*due)) {
                let mailbox = self.vm.agent.clone();
                let wake = move |errand| mailbox.send(Message::Due(due, errand));
                self.vm.clock.call_at(due, is_urgent, Box::new(wake));
            }
        }
    }

    fn work(&mut self, now: EmulatedInstant) -> Result<()> {
        let vm = self.vm;
        if self.averages.strikes(now) {
            let mut book = vm.book.lock();
            book.pressure.update(now, vm.clock.cpus());
            book.pages.lists_mut().map(Lists::publish);
        }
        let is_late = now >= self.scans.due + self.scans.period;
        self.late_scans += u64::from(is_late);
        let scanned = self.scans.strikes(now);
        // A scan would take the members' bits.
        if self.next_poll.is_some_and(|due| scanned || now >= due) {
            self.next_poll = Some(use_sample::poll(vm, &mut vm.book.lock(), now)?);
        }
        if scanned {
            scan::scan(vm, now)?;
            let scan = vm.book.lock().last_scan.result().clone();
            self.consult(Occasion::Scan, now, |policy, status| {
                policy.on_scan(&scan, status)
            })?;
        }
        if self.ticks.as_mut().is_some_and(|ticks| ticks.strikes(now)) {
            self.consult(Occasion::Tick, now, |policy, status| policy.on_tick(status))?;
        }
        self.hints.poll(vm, &mut vm.book.lock(), now)?;
        step_mover(vm, &mut vm.book.lock(), now);
        if scanned && !vm.is_halted() {
            let snapshot = measure(vm);
            if self.late_scans > 2 && self.late_scans * 10 > snapshot.scans {
                self.warn_of_late_scans();
            }
            vm.send(MemoryEvent::Scan(Box::new(snapshot)));
        }
        if self.next_sample.is_some_and(|due| now >= due) {
            let [short, long] = SAMPLES.map(|part| (now - self.sampled_from) / part);
            self.next_sample = Some(now + short.clamp(SAMPLE_GAPS[0], SAMPLE_GAPS[1]).max(long));
            if !vm.is_halted() {
                vm.send(MemoryEvent::Sample(Box::new(measure(vm))));
            }
        }
        Ok(())
    }

    fn warn_of_late_scans(&self) {
        self.vm.warn(format!(
            "scanning and moving pages often takes longer than the scan period ({}), so one step \
             of age stands for more time than it should; lower time.scale or raise tracker.period",
            tiervm_settings::format_duration(self.scans.period)
        ));
    }

    fn consult(
        &mut self,
        occasion: Occasion,
        now: EmulatedInstant,
        question: impl FnOnce(&mut dyn Policy, &mut Status) -> Vec<Action>,
    ) -> Result<()> {
        let book = &mut self.vm.book.lock();
        reclaim::step_cores(self.vm, book, now)?;
        if occasion == Occasion::Tick {
            self.prober.report(self.vm, book)?;
        }
        watch::census(self.vm, book, occasion, now);
        book.pressure.update(now, self.vm.clock.cpus());
        book.traffic.read(&self.vm.pool, now);
        let asked = book.advisor.generation();
        let mut actions = book.ask(now, question);
        if let Some(wait) = book.advisor.policy().answers_later() {
            book.unlocked(wait);
            actions.extend(book.advisor.policy().late_answer());
        }
        for action in actions {
            // An action unlocks the book, and another policy may take over meanwhile.
            if book.advisor.generation() == asked {
                self.act(book, action, now)?;
            }
        }
        reclaim::step_cores(self.vm, book, now)
    }

    fn act(&mut self, book: &mut Locked, action: Action, now: EmulatedInstant) -> Result<()> {
        let vm = self.vm;
        match action {
            Action::Demote(demotion) => {
                let tick = book.advisor.tick_period().unwrap_or_default();
                demoter::demote(vm, book, demotion, Some(tick.max(self.scans.period)))?;
            }
            Action::Promote {
                from,
                min_accesses,
                pages,
                cost_per_page,
            } => promote(vm, book, from, min_accesses, pages, cost_per_page)?,
            Action::Move(moves) => book.queue_moves(moves, now),
            Action::Probe(probes) => self.prober.probe(vm, book, probes)?,
            Action::Sweep(sweep) => self.prober.sweep(vm, book, &sweep, now)?,
            Action::Split(pages) => pages.into_iter().for_each(|page| vm.huge.split(page)),
            Action::ArmHints { pages } => self.hints.arm(vm, book, pages)?,
            Action::LimitDram { pages } => {
                book.pages.frames_mut().set_policy_limit(pages);
            }
            Action::Compact => book.unlocked(|| vm.pool.compact()),
            Action::Warn(text) => book.unlocked(|| vm.warn(text)),
        }
        Ok(())
    }
}
