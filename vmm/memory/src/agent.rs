//! The thread that scans, ticks the policy, and carries out what it decides in the background.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use tiervm_policies::{Action, Policy, Status};
use tiervm_units::EmulatedInstant;

use crate::error::Result;
use crate::locks::Locked;
use crate::measure::measure;
use crate::pages::Lists;
use crate::pressure::AVERAGING_PERIOD;
use crate::promote::promote;
use crate::vm::{MemoryEvent, Vm};
use crate::{demoter, reclaim, scan};

pub(crate) enum Message {
    /// The clock has reached the deadline of this alarm.
    Due(EmulatedInstant),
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

pub(crate) fn run(vm: &Vm, messages: &Receiver<Message>) -> Result<()> {
    let mut agent = Agent::start(vm);
    loop {
        agent.set_alarm();
        match messages.recv() {
            Ok(Message::Due(deadline)) => agent.work(vm.clock.now().max(deadline))?,
            Ok(Message::PolicyChanged) => agent.ticks = ticks_from(vm, vm.clock.now()),
            Ok(Message::Halt) | Err(_) => return Ok(()),
        }
    }
}

fn ticks_from(vm: &Vm, now: EmulatedInstant) -> Option<Beat> {
    Some(Beat::starting(now, vm.book.lock().advisor.tick_period()?))
}

struct Agent<'a> {
    vm: &'a Vm,
    scans: Beat,
    averages: Beat,
    ticks: Option<Beat>,
    late_scans: u64,
    /// The deadline that the clock was last given.
    alarm: Option<EmulatedInstant>,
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
            late_scans: 0,
            alarm: None,
        }
    }

    fn set_alarm(&mut self) {
        let next_tick = self.ticks.as_ref().unwrap_or(&self.scans).due;
        let due = self.scans.due.min(self.averages.due).min(next_tick);
        if self.alarm.replace(due) != Some(due) {
            let mailbox = self.vm.agent.clone();
            let wake = move || mailbox.send(Message::Due(due));
            self.vm.clock.call_at(due, Box::new(wake));
        }
    }

    fn work(&mut self, now: EmulatedInstant) -> Result<()> {
        let vm = self.vm;
        if self.averages.strikes(now) {
            let mut book = vm.book.lock();
            book.pressure.update(now, vm.clock.cpus());
            book.pages.lists_mut().map(Lists::publish);
        }
        self.late_scans += u64::from(now >= self.scans.due + self.scans.period);
        let scanned = self.scans.strikes(now);
        if scanned {
            scan::scan(vm, now)?;
            let scan = vm.book.lock().last_scan.result().clone();
            self.consult(now, |policy, status| policy.on_scan(&scan, status))?;
        }
        if self.ticks.as_mut().is_some_and(|ticks| ticks.strikes(now)) {
            self.consult(now, |policy, status| policy.on_tick(status))?;
        }
        if scanned && !vm.is_halted() {
            let snapshot = measure(vm);
            if self.late_scans > 2 && self.late_scans * 10 > snapshot.scans {
                self.warn_of_late_scans();
            }
            vm.send(MemoryEvent::Scan(Box::new(snapshot)));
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
        &self,
        now: EmulatedInstant,
        question: impl FnOnce(&mut dyn Policy, &Status) -> Vec<Action>,
    ) -> Result<()> {
        let book = &mut self.vm.book.lock();
        reclaim::step_cores(self.vm, book, now)?;
        book.pressure.update(now, self.vm.clock.cpus());
        let asked = book.advisor.generation();
        for action in book.ask(now, question) {
            // An action unlocks the book, and another policy may take over meanwhile.
            if book.advisor.generation() == asked {
                self.act(book, action)?;
            }
        }
        reclaim::step_cores(self.vm, book, now)
    }

    fn act(&self, book: &mut Locked, action: Action) -> Result<()> {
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
            Action::LimitDram { pages } => {
                book.pages.frames_mut().set_policy_limit(pages);
            }
            Action::Compact => book.unlocked(|| vm.pool.compact()),
            Action::Warn(text) => book.unlocked(|| vm.warn(text)),
        }
        Ok(())
    }
}
