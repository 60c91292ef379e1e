//! `external`: a policy in any language, as a child process that speaks JSON lines.
//!
//! No fault waits for it: those follow its standing orders. A thread of its own carries each question
//! to the process and the answer back. The orders outlast the process, so a run whose process had died
//! would still give plausible figures. That thread therefore tells the run how the process ended, and
//! the run is good only once it has heard so.

mod answer;
mod counters;
mod greeting;
mod orders;
mod placement;
mod policy;
mod process;
mod tally;
#[cfg(test)]
mod testing;
mod tick;
mod words;

use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{io, thread};

use serde_json::Value;
use tiervm_clock::VmClock;
use tiervm_policies::{Context, Policy};
use tiervm_profile::ExternalPolicy;
use tiervm_settings::{SettingError, format_duration};

use answer::Decision;
use greeting::Wishes;
use orders::Order;
use policy::External;
use process::Process;
use tally::Tally;
use tick::Tick;

/// Between questions, which may be minutes apart.
const LOOK_FOR_DEATH: Duration = Duration::from_millis(200);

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

/// It is dropped once its question has been answered, or never will be.
type Hold = Box<dyn Send>;

enum Message {
    Scan(Value, Hold),
    Tick(Value, Box<Tick>, Hold),
    /// No question follows.
    Close,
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
        self.tally.decisions.get() > 0
    }

    pub fn caveat(&self) -> Option<String> {
        self.tally.caveat()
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
    let (messages, asked) = mpsc::channel();
    let (answer, answers) = mpsc::channel();
    let (greet, greeting) = mpsc::channel();
    let problem = format!("the policy {:?} is of no use", spec.program);
    let carry = move || match begin(&spec) {
        Ok((mut process, (wishes, orders))) => {
            let _ = greet.send(Ok((wishes, orders)));
            let ended = converse(&spec.context, &wishes, &mut process, &asked, &answer);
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
    let (wishes, orders) = greeted.map_err(|error| {
        let remedy = r#"give a program that answers its first line with {"version":1}, 2 or 3"#;
        SettingError::new("command", format!("{problem}: {error}"), remedy)
    })?;
    let handle = Handle {
        messages: messages.clone(),
        tally: Arc::default(),
    };
    let policy = External::new(context, clock, &handle, answers, wishes, orders)?;
    Ok((Box::new(policy), handle))
}

fn begin(spec: &ExternalPolicy) -> Result<(Process, (Wishes, Vec<Order>)), Error> {
    let mut process =
        Process::spawn(&spec.program, &spec.args, spec.timeout).map_err(Error::Spawn)?;
    let greeting = process.ask(&greeting::hello(&spec.context))?;
    Ok((process, greeting::read(&spec.context, &greeting)?))
}

fn converse(
    context: &Context,
    wishes: &Wishes,
    process: &mut Process,
    messages: &Receiver<Message>,
    answers: &Sender<Decision>,
) -> Result<(), Error> {
    loop {
        let (line, _until_answered) = match messages.recv_timeout(LOOK_FOR_DEATH) {
            Ok(Message::Scan(scan, hold)) => (process.ask(&scan)?, hold),
            Ok(Message::Tick(counters, tick, hold)) => {
                (process.ask(&tick.line(context, wishes, counters))?, hold)
            }
            Ok(Message::Close) | Err(RecvTimeoutError::Disconnected) => return process.check(),
            Err(RecvTimeoutError::Timeout) => {
                process.check()?;
                continue;
            }
        };
        // The VM may have ended meanwhile.
        let _ = answers.send(answer::decision(context, wishes, &line)?);
    }
}
