//! The thread that scans, ticks the policy, and carries out what it decides in the background.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use tiervm_policies::{Action, Demotion, Policy, Status};
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use crate::book::Locked;
use crate::error::Result;
use crate::evict::BATCH_PAGES;
use crate::memory::{Memory, MemoryEvent, SMALLEST_DRAM};
use crate::pressure::AVERAGING_PERIOD;

pub(crate) enum Message {
    /// The clock has reached the deadline of this alarm.
    Due(EmulatedInstant),
    PolicyChanged,
    Halt,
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

impl Memory {
    pub(crate) fn run_agent(&self, messages: &Receiver<Message>) -> Result<()> {
        let start = self.clock.now();
        self.book.lock().last_scan.at = start;
        let new_ticks = |now| Some(Beat::starting(now, self.book.lock().policy.tick_period()?));
        let mut scans = Beat::starting(start, self.config.scan_period);
        let mut averages = Beat::starting(start, AVERAGING_PERIOD);
        let mut ticks = new_ticks(start);
        let mut late_scans = 0;
        let mut alarm = None;
        loop {
            let next_tick = ticks.as_ref().map_or(scans.due, |ticks| ticks.due);
            let due = scans.due.min(averages.due).min(next_tick);
            if alarm.replace(due) != Some(due) {
                let agent = self.agent.clone();
                let wake = move || drop(agent.send(Message::Due(due)));
                self.clock.call_at(due, Box::new(wake));
            }
            let now = match messages.recv() {
                Ok(Message::Due(deadline)) => self.clock.now().max(deadline),
                Ok(Message::PolicyChanged) => {
                    ticks = new_ticks(self.clock.now());
                    continue;
                }
                Ok(Message::Halt) | Err(_) => return Ok(()),
            };
            if averages.strikes(now) {
                self.update_pressure(&mut self.book.lock(), now);
            }
            late_scans += u64::from(now >= scans.due + scans.period);
            let scanned = scans.strikes(now);
            if scanned {
                self.scan(now)?;
                let scan = self.book.lock().last_scan.scan.clone();
                self.consult(now, |policy, status| policy.on_scan(&scan, status))?;
            }
            if ticks.as_mut().is_some_and(|ticks| ticks.strikes(now)) {
                self.consult(now, |policy, status| policy.on_tick(status))?;
            }
            if scanned && !self.is_halted() {
                let snapshot = self.measure();
                if late_scans > 2 && late_scans * 10 > snapshot.scans {
                    self.warn_of_late_scans();
                }
                (self.events)(MemoryEvent::Scan(Box::new(snapshot)));
            }
        }
    }

    fn warn_of_late_scans(&self) {
        self.warn(format!(
            "scanning and moving pages often takes longer than the scan period ({}), so one step \
             of age stands for more time than it should; lower time.scale or raise tracker.period",
            tiervm_settings::format_duration(self.config.scan_period)
        ));
    }

    fn consult(
        &self,
        now: EmulatedInstant,
        question: impl FnOnce(&mut dyn Policy, &Status) -> Vec<Action>,
    ) -> Result<()> {
        let book = &mut self.book.lock();
        self.run_reclaim_cores(book, now)?;
        self.update_pressure(book, now);
        let asked = book.policies_replaced;
        for action in book.ask(now, question) {
            // A demotion unlocks the books, and another policy may take over meanwhile.
            if book.policies_replaced == asked {
                self.act(book, action)?;
            }
        }
        self.run_reclaim_cores(book, now)
    }

    fn act(&self, book: &mut Locked, action: Action) -> Result<()> {
        match action {
            Action::Demote(demotion) => {
                let period =
                    (book.policy.tick_period().unwrap_or_default()).max(self.config.scan_period);
                self.demote_in_background(book, demotion, Some(period))?;
            }
            Action::Promote {
                from,
                min_accesses,
                pages,
                cost_per_page,
            } => self.promote(book, from, min_accesses, pages, cost_per_page)?,
            Action::LimitDram { pages } => {
                book.policy_limit = pages.map(|pages| pages.max(SMALLEST_DRAM / PAGE_BYTES));
            }
            Action::Compact => Locked::unlocked(book, || {
                let stores = self
                    .pool
                    .tier_ids()
                    .filter_map(|tier| self.pool.store(tier));
                stores.for_each(|store| store.compact());
            }),
            Action::Warn(text) => self.warn(text),
        }
        Ok(())
    }

    /// One batch at a time is on the devices, as from one kernel thread. That thread takes on no
    /// more than it can write `within` that time.
    fn demote_in_background(
        &self,
        book: &mut Locked,
        demotion: Demotion,
        within: Option<Duration>,
    ) -> Result<u64> {
        let mut done = 0;
        while done < demotion.pages {
            let now = self.clock.now();
            if within.is_some_and(|time| book.demoting_until > now + time) {
                self.warn(
                    "the policy demotes faster than the tiers can be written, so pages move later \
                     than it asks; time.scale speeds up the policy and not the devices"
                        .into(),
                );
                break;
            }
            let pages = (demotion.pages - done).min(BATCH_PAGES);
            let moved = self.demote(book, &Demotion { pages, ..demotion })?;
            book.demoting_until = self.issue(&moved, book.demoting_until.max(now), Duration::ZERO);
            done += moved.pages;
            if moved.pages < pages {
                break;
            }
        }
        Ok(done)
    }

    /// Moves the coldest `bytes` out of DRAM now, to any tier that the guest does not see, and
    /// returns how many bytes went.
    pub fn reclaim(&self, bytes: u64) -> u64 {
        let hidden = |tier: &_| self.pool.tier(*tier).expose == tiervm_devices::Expose::Hidden;
        let to = self.pool.tier_ids().filter(hidden).collect();
        let demotion = Demotion::coldest(bytes.div_ceil(PAGE_BYTES), to);
        let mut book = self.book.lock();
        let moved = (self.close_windows(&mut book))
            .and_then(|()| self.demote_in_background(&mut book, demotion, None));
        drop(book);
        moved.map_err(|error| self.fail(error)).unwrap_or(0) * PAGE_BYTES
    }

    /// Puts another policy in charge from now on.
    pub fn configure(&self, policy: Box<dyn Policy>) {
        let now = self.clock.now();
        let mut book = self.book.lock();
        let mut replaced = std::mem::replace(&mut book.policy, policy);
        book.policies_replaced += 1;
        self.update_pressure(&mut book, now);
        book.ask(now, |policy, status| {
            policy.take_over(replaced.as_mut(), status)
        });
        book.policy_limit = None;
        drop((book, replaced));
        // After a halt there is no agent, and nothing to tick.
        let _ = self.agent.send(Message::PolicyChanged);
    }
}
