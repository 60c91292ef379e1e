//! The pager's side of an external policy.
//!
//! Under version 3 the pager's agent waits for each answer. Under versions 1 and 2 it collects
//! answers at ticks of its own, new pages go to DRAM, and a full DRAM is handled as `lru` does.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use serde_json::{Map, Value};
use tiervm_clock::VmClock;
use tiervm_policies::{
    Access, Action, Background, Context, Fault, HintAnswer, HintFault, Intervention, ListRules,
    Occasion, Place, Policy, ProbeResults, Reclaim, Resident, Scan, Status, SwapIn, Swept, Watch,
};
use tiervm_settings::{SettingError, Settings};
use tiervm_units::{EmulatedInstant, PageRange, Site};

use super::answer::Decision;
use super::greeting::Wishes;
use super::orders::{Order, Orders};
use super::tally::Tally;
use super::tick::Tick;
use super::{Handle, Hold, Message, counters};

/// Answers are collected this many times between two questions.
const TICKS_PER_QUESTION: u32 = 16;
const TICK_PERIODS: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(100));
/// A process that is this many questions behind misses the next scan.
const MOST_UNANSWERED: usize = 2;

pub struct External {
    context: Context,
    clock: Arc<VmClock>,
    messages: Sender<Message>,
    answers: Receiver<Decision>,
    /// When each question was asked whose answer has not been taken.
    unanswered: VecDeque<EmulatedInstant>,
    /// It is disconnected once the last question has been answered.
    awaited: Option<Receiver<()>>,
    tally: Arc<Tally>,
    wishes: Wishes,
    orders: Orders,
    has_limited_dram: bool,
    /// What has gathered since the process was last told.
    tick: Box<Tick>,
    ticked_at: EmulatedInstant,
    /// The pager's next tick is one for the process too.
    is_ticking: bool,
    state: Map<String, Value>,
}

impl External {
    pub fn new(
        context: Context,
        clock: Arc<VmClock>,
        handle: &Handle,
        answers: Receiver<Decision>,
        wishes: Wishes,
        first_orders: Vec<Order>,
    ) -> Result<Self, SettingError> {
        let mut orders = Orders::default();
        first_orders.into_iter().for_each(|it| orders.follow(it));
        if wishes.is_in_charge {
            handle.tally.decisions.add_one();
        } else {
            let mut lru = tiervm_policies::build("lru", &mut Settings::of(&[]), &context)?;
            orders.at_limit = lru.at_limit(&Status::default());
        }
        Ok(Self {
            context,
            clock,
            messages: handle.messages.clone(),
            answers,
            unanswered: VecDeque::new(),
            awaited: None,
            tally: handle.tally.clone(),
            wishes,
            orders,
            has_limited_dram: false,
            tick: Box::default(),
            ticked_at: EmulatedInstant::START,
            is_ticking: false,
            state: Map::new(),
        })
    }

    fn counters(&self, line_type: &str, status: &Status) -> Value {
        let mut line = counters::line(line_type, &self.context, status);
        line["interventions"] = self.tally.interventions();
        line
    }

    /// The emulated clock stands still until the answer has come.
    fn ask(&mut self, question: impl FnOnce(Hold) -> Message, now: EmulatedInstant) {
        self.tally.decisions.add_one();
        let hold: Hold = if self.wishes.is_in_charge {
            let (hold, awaited) = mpsc::channel();
            self.awaited = Some(awaited);
            Box::new(hold)
        } else {
            Box::new(self.clock.stand_still())
        };
        (self.unanswered).extend(self.messages.send(question(hold)).ok().map(|()| now));
    }

    fn take_answer(&mut self) -> Vec<Action> {
        let Ok(decision) = self.answers.try_recv() else {
            return Vec::new();
        };
        self.unanswered.pop_front();
        self.state = decision.state;
        (decision.orders.into_iter()).for_each(|order| self.orders.follow(order));
        for action in &decision.actions {
            if let Action::LimitDram { pages } = action {
                self.has_limited_dram = pages.is_some();
            }
        }
        decision.actions
    }
}

impl Drop for External {
    fn drop(&mut self) {
        let _ = self.messages.send(Message::Close);
    }
}

impl Policy for External {
    fn lists(&self) -> Option<ListRules> {
        self.wishes.lists
    }

    fn watch(&self) -> Watch {
        self.wishes.watch
    }

    fn reads_ages(&self) -> bool {
        !self.wishes.skips_ages
    }

    fn probes(&self) -> bool {
        self.wishes.probes
    }

    fn on_samples(&mut self, accesses: &[Access]) {
        self.tick.add_samples(accesses);
    }

    fn on_findings(&mut self, findings: &ProbeResults) {
        self.tick.findings.clone_from(findings);
    }

    fn on_swept(&mut self, swept: Swept) {
        self.tick.swept.push(swept);
    }

    fn on_hint_fault(&mut self, fault: &HintFault, _status: &Status) -> HintAnswer {
        self.tick.add_hint_fault(fault);
        self.orders.hints.answer(fault)
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        self.tally.scans.add_one();
        if self.unanswered.len() < MOST_UNANSWERED {
            let mut line = self.counters("scan", status);
            counters::add_scan(&mut line, scan);
            line["groups"] = counters::groups(&self.context, scan);
            self.ask(|hold| Message::Scan(line, hold), status.now);
        } else {
            self.tally.missed_scans.add_one();
        }
        Vec::new()
    }

    fn tick_period(&self) -> Option<Duration> {
        if self.wishes.is_in_charge {
            return self.wishes.tick_period;
        }
        let ticks = self.wishes.tick_period.unwrap_or(Duration::MAX);
        let between_questions = self.context.scan_period.min(ticks);
        Some((between_questions / TICKS_PER_QUESTION).clamp(TICK_PERIODS.0, TICK_PERIODS.1))
    }

    /// Under version 2 a tick waits for the last answer to be carried out, so that it tells of the result.
    fn begins_census(&mut self, occasion: Occasion, status: &Status) -> bool {
        let is_due = (self.wishes.tick_period).is_some_and(|it| status.now - self.ticked_at >= it);
        let is_settled = self.unanswered.is_empty() && status.pending_moves == 0;
        self.is_ticking =
            occasion == Occasion::Tick && (self.wishes.is_in_charge || is_due && is_settled);
        self.is_ticking && self.orders.census
    }

    fn on_census(&mut self, _part: PageRange, residents: &[Resident]) {
        self.tick.add_residents(residents);
    }

    fn on_tick(&mut self, status: &Status) -> Vec<Action> {
        if std::mem::take(&mut self.is_ticking) {
            let (counters, tick) = (
                self.counters("tick", status),
                std::mem::take(&mut self.tick),
            );
            self.ticked_at = status.now;
            self.ask(|hold| Message::Tick(counters, tick, hold), status.now);
        }
        match self.unanswered.front().is_some_and(|at| *at < status.now) {
            true => self.take_answer(),
            false => Vec::new(),
        }
    }

    fn answers_later(&mut self) -> Option<Box<dyn FnOnce()>> {
        let awaited = self.awaited.take()?;
        Some(Box::new(move || _ = awaited.recv()))
    }

    fn late_answer(&mut self) -> Vec<Action> {
        self.take_answer()
    }

    fn place_from(&mut self, site: Site, pages: u32, status: &Status) -> Place {
        (self.orders.placement.as_mut()).map_or(Place::Dram, |it| it.place(site, pages, status))
    }

    fn on_fault(&mut self, fault: &Fault, _status: &Status) -> SwapIn {
        if self.wishes.faults {
            self.tick.add_fault(fault);
        }
        self.orders.faults.stages(fault)
    }

    fn background(&mut self, status: &Status) -> Option<Background> {
        self.orders.background(status)
    }

    fn at_limit(&mut self, _status: &Status) -> Option<Reclaim> {
        if !self.wishes.is_in_charge && !self.has_limited_dram {
            self.tally.stand_ins.add_one();
        }
        self.orders.at_limit.clone()
    }

    fn on_intervention(&mut self, intervention: Intervention) {
        self.tally.count(intervention);
    }

    fn state(&self) -> Value {
        self.state.clone().into()
    }
}
