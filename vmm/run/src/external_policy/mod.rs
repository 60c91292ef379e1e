//! `external`: a policy in any language, as a child process that speaks JSON lines.
//!
//! The pager never waits for it. A thread of its own carries each question to the process and the
//! answer back, and the pager collects answers at its ticks. A full DRAM is handled as `lru` does,
//! so a run whose process had died would still give plausible figures. That thread therefore tells
//! the run how the process ended, and the run is good only once it has heard so.

mod process;
mod protocol;
mod tick;

use std::collections::VecDeque;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{io, thread};

use serde_json::{Map, Value};
use tiervm_clock::{Standstill, VmClock};
use tiervm_policies::{
    Access, Action, Context, HintAnswer, HintFault, Occasion, Policy, Reclaim, Resident, Scan,
    Status, Watch,
};
use tiervm_profile::ExternalPolicy;
use tiervm_settings::{SettingError, Settings, format_duration};
use tiervm_units::{EmulatedInstant, PageRange};

use process::Process;
use protocol::{Decision, Wishes};
use tick::Tick;

/// Answers are collected this many times between two questions.
const TICKS_PER_QUESTION: u32 = 16;
/// A process that is this many questions behind misses the next scan.
const MOST_UNANSWERED: usize = 2;
/// Missed scans get a warning beyond this number and this share.
const FEW_MISSED: u64 = 2;
const NOTABLE_MISSED: f64 = 0.25;
/// Between questions, which may be minutes apart.
const LOOK_FOR_DEATH: Duration = Duration::from_millis(200);
/// As under `tpp`.
const HINT_FAULT: Duration = Duration::from_micros(1);
const TICK_PERIODS: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(100));

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("it cannot be started: {0}")]
    Spawn(io::Error),
    #[error("it ended with {0}")]
    Ended(ExitStatus),
    #[error("it closed its input or output")]
    Closed,
    #[error("it gave no answer in {} (flush its output, or raise policy.timeout)", format_duration(*.0))]
    Silent(Duration),
    #[error("{0}")]
    Wrong(String),
}

impl Error {
    fn malformed(line: &[u8], cause: &serde_json::Error) -> Self {
        let start: String = String::from_utf8_lossy(line)
            .trim_end()
            .chars()
            .take(80)
            .collect();
        Self::Wrong(format!("its line {start:?} is no answer: {cause}"))
    }
}

enum Message {
    Scan(Value, Standstill),
    Tick(Value, Tick, Standstill),
    /// No question follows.
    Close,
}

/// Counted by the pager's thread.
#[derive(Default)]
struct Tally {
    questions: AtomicU64,
    scans: AtomicU64,
    missed_scans: AtomicU64,
}

/// The run's hold on the process.
pub struct Handle {
    messages: Sender<Message>,
    tally: Arc<Tally>,
}

impl Handle {
    /// Lets the process answer what it has been asked, and then ends it.
    pub fn close(&self) {
        // It may have failed already.
        let _ = self.messages.send(Message::Close);
    }

    pub fn was_asked(&self) -> bool {
        self.tally.questions.load(Relaxed) > 0
    }

    pub fn caveat(&self) -> Option<String> {
        let (all, missed) = (
            self.tally.scans.load(Relaxed),
            self.tally.missed_scans.load(Relaxed),
        );
        (missed > FEW_MISSED && missed as f64 > all as f64 * NOTABLE_MISSED).then(|| {
            format!(
                "the external policy answered too slowly to be sent {missed} of {all} scans; \
                 make it faster, lower time.scale or raise tracker.period"
            )
        })
    }
}

/// Starts the process and waits for its greeting. After that, `on_end` hears once how it ended:
/// well if it was closed or replaced with every question answered, and else with the cause.
pub fn start(
    spec: ExternalPolicy,
    clock: Arc<VmClock>,
    on_end: impl FnOnce(Result<(), String>) + Send + 'static,
) -> Result<(Box<dyn Policy>, Handle), SettingError> {
    let context = spec.context.clone();
    let fallback = tiervm_policies::build("lru", &mut Settings::of(&[]), &context)?;
    let (messages, asked) = mpsc::channel();
    let (answer, answers) = mpsc::channel();
    let (greet, greeting) = mpsc::channel();
    let problem = format!("the policy {:?} is of no use", spec.program);
    let carry = move || match begin(&spec) {
        Ok((mut process, wishes)) => {
            let _ = greet.send(Ok(wishes));
            let ended = converse(&spec.context, &mut process, &asked, &answer);
            on_end(ended.map_err(|error| {
                format!(
                    "the external policy {:?} failed because {error}; it must answer every line \
                     until the run ends",
                    spec.program
                )
            }));
        }
        Err(error) => drop(greet.send(Err(error))),
    };
    let thread = thread::Builder::new()
        .name("external-policy".into())
        .spawn(carry);
    let greeted = thread
        .map_err(Error::Spawn)
        .and_then(|_| greeting.recv().unwrap_or(Err(Error::Closed)));
    let wishes = greeted.map_err(|error| {
        let remedy = r#"give a program that answers its first line with {"version":1} or 2"#;
        SettingError::new("command", format!("{problem}: {error}"), remedy)
    })?;
    let handle = Handle {
        messages: messages.clone(),
        tally: Arc::default(),
    };
    let policy = External {
        context,
        clock,
        fallback,
        messages,
        answers,
        unanswered: VecDeque::new(),
        tally: handle.tally.clone(),
        wishes,
        tick: Tick::default(),
        ticked_at: EmulatedInstant::START,
        is_ticking: false,
        state: Map::new(),
    };
    Ok((Box::new(policy), handle))
}

fn begin(spec: &ExternalPolicy) -> Result<(Process, Option<Wishes>), Error> {
    let mut process =
        Process::spawn(&spec.program, &spec.args, spec.timeout).map_err(Error::Spawn)?;
    let greeting = process.ask(&protocol::hello(&spec.context))?;
    Ok((process, protocol::greeting(&spec.context, &greeting)?))
}

fn converse(
    context: &Context,
    process: &mut Process,
    messages: &Receiver<Message>,
    answers: &Sender<Decision>,
) -> Result<(), Error> {
    loop {
        let (line, _until_answered) = match messages.recv_timeout(LOOK_FOR_DEATH) {
            Ok(Message::Scan(scan, hold)) => (process.ask(&scan)?, hold),
            Ok(Message::Tick(counters, tick, hold)) => {
                (process.ask(&tick.line(context, counters))?, hold)
            }
            Ok(Message::Close) | Err(RecvTimeoutError::Disconnected) => return process.check(),
            Err(RecvTimeoutError::Timeout) => {
                process.check()?;
                continue;
            }
        };
        // The VM may have ended meanwhile.
        let _ = answers.send(protocol::decision(context, &line)?);
    }
}

struct External {
    context: Context,
    clock: Arc<VmClock>,
    fallback: Box<dyn Policy>,
    messages: Sender<Message>,
    answers: Receiver<Decision>,
    /// When each question was asked whose answer has not been taken.
    unanswered: VecDeque<EmulatedInstant>,
    tally: Arc<Tally>,
    /// None under version 1.
    wishes: Option<Wishes>,
    /// What has gathered since the process was last told.
    tick: Tick,
    ticked_at: EmulatedInstant,
    /// The pager's next tick is one for the process too.
    is_ticking: bool,
    state: Map<String, Value>,
}

impl External {
    /// The emulated clock stands still until the answer has come, and a later tick takes that.
    fn ask(&mut self, question: Message, now: EmulatedInstant) {
        self.tally.questions.fetch_add(1, Relaxed);
        self.unanswered
            .extend(self.messages.send(question).ok().map(|()| now));
    }
}

impl Drop for External {
    fn drop(&mut self) {
        let _ = self.messages.send(Message::Close);
    }
}

impl Policy for External {
    fn watch(&self) -> Watch {
        let period = self.wishes.map(|wishes| wishes.sample_period);
        Watch {
            sample_period: period.filter(|period| *period > 0),
            store_period: None,
            ..Watch::default()
        }
    }

    fn on_samples(&mut self, accesses: &[Access]) {
        self.tick.add_samples(accesses);
    }

    fn on_hint_fault(&mut self, fault: &HintFault, _status: &Status) -> HintAnswer {
        self.tick.add_hint_fault(fault);
        HintAnswer {
            cost: HINT_FAULT,
            promotion: None,
        }
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        self.tally.scans.fetch_add(1, Relaxed);
        if self.unanswered.len() < MOST_UNANSWERED {
            let line = protocol::observation(&self.context, scan, status);
            self.ask(Message::Scan(line, self.clock.stand_still()), status.now);
        } else {
            self.tally.missed_scans.fetch_add(1, Relaxed);
        }
        Vec::new()
    }

    fn tick_period(&self) -> Option<Duration> {
        let ticks = self
            .wishes
            .map_or(Duration::MAX, |wishes| wishes.tick_period());
        let between_questions = self.context.scan_period.min(ticks);
        Some((between_questions / TICKS_PER_QUESTION).clamp(TICK_PERIODS.0, TICK_PERIODS.1))
    }

    /// A tick waits for the last answer to be carried out, so that it tells of the result.
    fn begins_census(&mut self, occasion: Occasion, status: &Status) -> bool {
        let is_due = |wishes: &Wishes| status.now - self.ticked_at >= wishes.tick_period();
        let is_settled =
            occasion == Occasion::Tick && self.unanswered.is_empty() && status.pending_moves == 0;
        let wishes = self.wishes.filter(|it| is_settled && is_due(it));
        self.is_ticking = wishes.is_some();
        wishes.is_some_and(|wishes| wishes.census)
    }

    fn on_census(&mut self, _part: PageRange, residents: &[Resident]) {
        self.tick.add_residents(residents);
    }

    fn on_tick(&mut self, status: &Status) -> Vec<Action> {
        if std::mem::take(&mut self.is_ticking) {
            let counters = protocol::counters("tick", &self.context, status);
            let tick = std::mem::take(&mut self.tick);
            self.ticked_at = status.now;
            self.ask(
                Message::Tick(counters, tick, self.clock.stand_still()),
                status.now,
            );
        }
        let is_due = self.unanswered.front().is_some_and(|at| *at < status.now);
        let Some(Ok(decision)) = is_due.then(|| self.answers.try_recv()) else {
            return Vec::new();
        };
        self.unanswered.pop_front();
        self.state = decision.state;
        decision.actions
    }

    fn at_limit(&mut self, status: &Status) -> Option<Reclaim> {
        self.fallback.at_limit(status)
    }

    fn state(&self) -> Value {
        self.state.clone().into()
    }
}
