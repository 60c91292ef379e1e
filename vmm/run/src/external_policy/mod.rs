//! `external`: a policy in any language, as a child process that speaks JSON lines.
//!
//! The pager never waits for it. A thread of its own carries each question to the process and the
//! answer back, and the pager collects answers at its ticks. A full DRAM is handled as `lru` does,
//! so the guest goes on whatever becomes of the process.

mod process;
mod protocol;
mod tick;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{io, thread};

use serde_json::{Map, Value};
use tiervm_machine::clock::{IdleHold, VmClock};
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
const MOST_UNANSWERED: u32 = 2;
/// As under `tpp`.
const HINT_FAULT: Duration = Duration::from_micros(1);
const TICK_PERIODS: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(100));

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("it cannot be started: {0}")]
    Spawn(io::Error),
    #[error("it ended, or closed its input or output")]
    Ended,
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

type Answer = Result<Decision, Error>;

enum Question {
    Scan(Value),
    Tick(Value, Tick),
}

/// Starts the process and waits for its greeting. It ends when the policy is dropped.
pub fn start(spec: ExternalPolicy, clock: Arc<VmClock>) -> Result<Box<dyn Policy>, SettingError> {
    let context = spec.context.clone();
    let fallback = tiervm_policies::build("lru", &mut Settings::of(&[]), &context)?;
    let (questions, asked) = mpsc::channel();
    let (answer, answers) = mpsc::channel();
    let (greet, greeting) = mpsc::channel();
    let problem = format!("the policy {:?} is of no use", spec.program);
    let carry = move || match begin(&spec) {
        Ok((mut process, wishes)) => {
            let _ = greet.send(Ok(wishes));
            let ended = converse(&spec.context, &mut process, &asked, &answer);
            let _ = ended.map_err(|error| answer.send(Err(error)));
        }
        Err(error) => drop(greet.send(Err(error))),
    };
    let thread = thread::Builder::new()
        .name("external-policy".into())
        .spawn(carry);
    let greeted = thread
        .map_err(Error::Spawn)
        .and_then(|_| greeting.recv().unwrap_or(Err(Error::Ended)));
    let wishes = greeted.map_err(|error| {
        let remedy = r#"give a program that answers its first line with {"version":1} or 2"#;
        SettingError::new("command", format!("{problem}: {error}"), remedy)
    })?;
    Ok(Box::new(External {
        context,
        clock,
        fallback,
        questions,
        answers,
        unanswered: 0,
        wishes,
        tick: Tick::default(),
        ticked_at: EmulatedInstant::START,
        is_ticking: false,
        state: Map::new(),
    }))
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
    questions: &Receiver<(Question, IdleHold)>,
    answers: &Sender<Answer>,
) -> Result<(), Error> {
    for (question, _until_answered) in questions {
        let line = match question {
            Question::Scan(scan) => process.ask(&scan)?,
            Question::Tick(counters, tick) => process.ask(&tick.line(context, counters))?,
        };
        // Nobody is left to ask either.
        let _ = answers.send(Ok(protocol::decision(context, &line)?));
    }
    Ok(())
}

struct External {
    context: Context,
    clock: Arc<VmClock>,
    fallback: Box<dyn Policy>,
    questions: Sender<(Question, IdleHold)>,
    answers: Receiver<Answer>,
    unanswered: u32,
    /// None under version 1, and once the process has failed.
    wishes: Option<Wishes>,
    /// What has gathered since the process was last told.
    tick: Tick,
    ticked_at: EmulatedInstant,
    /// The pager's next tick is one for the process too.
    is_ticking: bool,
    state: Map<String, Value>,
}

impl External {
    fn ask(&mut self, question: Question) {
        self.unanswered += u32::from(
            self.questions
                .send((question, self.clock.hold_idle()))
                .is_ok(),
        );
    }
}

impl Policy for External {
    fn watch(&self) -> Watch {
        let period = self.wishes.map(|wishes| wishes.sample_period);
        Watch {
            sample_period: period.filter(|period| *period > 0),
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
        if self.unanswered < MOST_UNANSWERED {
            self.ask(Question::Scan(protocol::observation(
                &self.context,
                scan,
                status,
            )));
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
            occasion == Occasion::Tick && self.unanswered == 0 && status.pending_moves == 0;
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
            self.ask(Question::Tick(counters, tick));
        }
        match self.answers.try_recv() {
            Ok(Ok(decision)) => {
                self.unanswered -= 1;
                self.state = decision.state;
                decision.actions
            }
            Ok(Err(error)) => {
                self.wishes = None;
                self.state = Map::from_iter([("failed".into(), error.to_string().into())]);
                let warning = format!(
                    "the external policy was stopped at {:.1} s because {error}; from then on pages \
                     moved only when DRAM was full, as under lru",
                    status.now.seconds()
                );
                vec![Action::LimitDram { pages: None }, Action::Warn(warning)]
            }
            Err(_) => Vec::new(),
        }
    }

    fn at_limit(&mut self, status: &Status) -> Option<Reclaim> {
        self.fallback.at_limit(status)
    }

    fn state(&self) -> Value {
        self.state.clone().into()
    }
}
