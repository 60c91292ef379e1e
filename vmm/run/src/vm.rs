//! One VM of a run, from its start to its summary.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;

use tiervm_clock::{Breakdown, VmClock};
use tiervm_guest::awaited::{AwaitedText, StandardStream};
use tiervm_guest::{Guest, GuestEvent, Platform, ProcessUsage};
use tiervm_memory::{Memory, MemoryEvent, Pool, Snapshot, VmConfig};
use tiervm_process::{Failure, HOST};
use tiervm_profile::{ChosenPolicy, VmProfile};
use tiervm_sandbox::Reach;
use tiervm_units::TrackerKind;

use crate::ending::Ending;
use crate::guest::GuestConfig;
use crate::meter::Meter;
use crate::session::Event;
use crate::{Observer, Phase, external_policy};

/// What a VM's threads tell the session. Snapshots are taken on those threads, so that they hold
/// the instant of the event however busy the host is.
pub enum VmEvent {
    Scan(Box<Snapshot>),
    Sample(Box<Snapshot>),
    WarmedUp(Box<Snapshot>, Box<Breakdown>),
    /// As [`GuestEvent::TextWritten`].
    TextWritten(StandardStream, usize),
    Metric(String, f64),
    Warning(String),
    Ended(Ending, Option<Box<Snapshot>>),
    /// The pager has, which it may do even as the VM is being stopped.
    MemoryFailed(Ending),
    /// An external policy's process has, with the cause if it failed.
    PolicyEnded(Result<(), String>),
}

pub struct Vm {
    pub memory: Arc<Memory>,
    pub clock: Arc<VmClock>,
    pub meter: Meter,
    pub end: Option<End>,
    guest: Option<Box<dyn Guest>>,
    external_policy: Option<external_policy::Handle>,
    /// An external policy may yet turn out to have failed.
    pub awaits_policy: bool,
    mailbox: Mailbox,
    /// The first mark counts, whichever thread makes it.
    is_warm: Arc<AtomicBool>,
    awaited: Option<Arc<AwaitedText>>,
    pub text_written: Option<(StandardStream, usize)>,
    fast_forwards: bool,
}

/// A VM as it was when it ended.
pub struct End {
    pub ending: Ending,
    pub snapshot: Snapshot,
    pub breakdown: Breakdown,
    /// As [`Guest::processes`] gives them.
    pub processes: Option<(u64, Vec<ProcessUsage>)>,
    pub instructions: Option<u64>,
}

/// Sends one VM's events to the session.
#[derive(Clone)]
pub struct Mailbox {
    pub index: usize,
    pub events: Sender<Event>,
}

impl Mailbox {
    fn send(&self, event: VmEvent) {
        // The session is gone only when the process is about to exit.
        let _ = self.events.send(Event::Vm(self.index, event, None));
    }

    /// For what concerns the other VMs, which must not run on until the session has seen to it.
    fn send_at_standstill(&self, event: VmEvent, clock: &VmClock) {
        let _ = (self.events).send(Event::Vm(self.index, event, Some(clock.stand_still())));
    }
}

impl Vm {
    /// Starts the pager; the guest follows with [`Vm::start`].
    pub fn new(
        profile: &VmProfile,
        guest: &GuestConfig,
        pool: &Arc<Pool>,
        clock: Arc<VmClock>,
        meter: Meter,
        mailbox: Mailbox,
    ) -> Result<Self, Failure> {
        // A Linux guest's huge pages are its own kernel's business.
        let is_app = matches!(guest, GuestConfig::App(_));
        let config = VmConfig {
            name: profile.name.clone(),
            limit: profile.memory,
            span: guest.span(profile.memory),
            dram_limit: profile.dram_limit,
            priority: profile.priority,
            tracker: match profile.tracker {
                // The hardware's bits lag in ways that differ from host to host.
                TrackerKind::Auto if clock.cpu().is_some() => TrackerKind::Software,
                kind => kind,
            },
            shortcuts: profile.shortcuts,
            scan_period: profile.scan_period,
            huge_pages: profile.huge_pages && is_app,
            keeps_journal: clock.witness().is_some(),
        };
        let (policy, external_policy) = match profile.policy().map_err(Failure::usage)? {
            ChosenPolicy::BuiltIn(policy) => (policy, None),
            ChosenPolicy::External(spec) => {
                let to_session = mailbox.clone();
                let on_end = move |ended| to_session.send(VmEvent::PolicyEnded(ended));
                let (policy, handle) =
                    external_policy::start(spec, clock.clone(), on_end).map_err(Failure::usage)?;
                (policy, Some(handle))
            }
        };
        let to_session = mailbox.clone();
        let events = Box::new(move |event| {
            to_session.send(match event {
                MemoryEvent::Scan(snapshot) => VmEvent::Scan(snapshot),
                MemoryEvent::Sample(snapshot) => VmEvent::Sample(snapshot),
                MemoryEvent::Warning(text) => VmEvent::Warning(text),
                MemoryEvent::Failed(error) => VmEvent::MemoryFailed(Ending::of_memory(&error)),
            });
        });
        let memory = pool
            .add_vm(config, policy, clock.clone(), events)
            .map_err(Failure::host)?;
        Ok(Self {
            memory,
            clock,
            meter,
            end: None,
            guest: None,
            awaits_policy: external_policy.is_some(),
            external_policy,
            mailbox,
            is_warm: Arc::default(),
            awaited: None,
            text_written: None,
            fast_forwards: false,
        })
    }

    pub fn start(
        &mut self,
        config: GuestConfig,
        phase: &Phase,
        observer: Arc<dyn Observer>,
    ) -> Result<(), Failure> {
        let (memory, mailbox) = (self.memory.clone(), self.mailbox.clone());
        let clock = self.clock.clone();
        let (is_warm, ignores_own_mark) = (self.is_warm.clone(), phase.places_the_mark());
        self.awaited = (phase.warm_on.as_deref()).map(|text| Arc::new(AwaitedText::new(text)));
        self.fast_forwards = phase.fast_forwards;
        clock.set_fast_forward(phase.fast_forwards);
        let events = Arc::new(move |event| {
            let now = || Box::new(memory.snapshot());
            let event = match event {
                GuestEvent::TerminalOutput { ends_line } => {
                    return observer.before_guest_output(ends_line);
                }
                GuestEvent::WarmedUp if ignores_own_mark => return,
                GuestEvent::WarmedUp | GuestEvent::TextWritten { .. } => {
                    if is_warm.swap(true, Ordering::Relaxed) {
                        return;
                    } else if let GuestEvent::TextWritten { stream, bytes } = event {
                        mailbox.send(VmEvent::TextWritten(stream, bytes));
                    }
                    (clock.witness().iter()).for_each(|it| it.warmed_up(&memory));
                    VmEvent::WarmedUp(now(), Box::new(clock.breakdown()))
                }
                GuestEvent::Metric { name, value } => VmEvent::Metric(name, value),
                GuestEvent::Warning(text) => VmEvent::Warning(text),
                GuestEvent::Exited(code) => VmEvent::Ended(Ending::exited(code), Some(now())),
                GuestEvent::Killed {
                    signal,
                    address,
                    instruction,
                } => VmEvent::Ended(Ending::killed(signal, address, instruction), Some(now())),
                GuestEvent::OutOfMemory => {
                    let cause = "the guest's kernel ran out of memory and killed the program; raise vm.memory";
                    VmEvent::Ended(Ending::out_of_memory(cause.into()), Some(now()))
                }
                GuestEvent::Failed(error) => {
                    VmEvent::Ended(Failure::new(HOST, &*error).into(), None)
                }
            };
            match event {
                VmEvent::Ended(..) | VmEvent::WarmedUp(..) => {
                    mailbox.send_at_standstill(event, &clock)
                }
                _ => mailbox.send(event),
            }
        });
        let platform = Platform {
            memory: self.memory.clone(),
            clock: self.clock.clone(),
            events,
            awaited: self.awaited.clone(),
        };
        self.guest = Some(config.start(platform)?);
        Ok(())
    }

    pub fn is_warm(&self) -> bool {
        self.is_warm.load(Ordering::Relaxed)
    }

    /// Ends the warm-up now, unless it has ended.
    pub fn mark_warm(&mut self) {
        self.awaited.iter().for_each(|text| text.give_up());
        if !self.is_warm.swap(true, Ordering::Relaxed) {
            self.begin_span();
        }
    }

    /// Starts the measured span now, if the VM still runs.
    pub fn begin_span(&mut self) {
        if self.end.is_none() {
            (self.clock.witness().iter()).for_each(|it| it.warmed_up(&self.memory));
            self.begin_span_at(self.memory.snapshot(), &self.clock.breakdown());
        }
    }

    pub fn begin_span_at(&mut self, snapshot: Snapshot, time: &Breakdown) {
        self.meter.warmed_up(snapshot, time);
        self.meter.instructions_before = self.instructions().unwrap_or(0);
        self.memory.sample_afresh();
    }

    /// Returns whether it was being fast-forwarded. Every thread must be stopped.
    pub fn end_fast_forward(&mut self) -> bool {
        let was_on = std::mem::take(&mut self.fast_forwards);
        if was_on {
            self.meter.fast_forwarded_seconds = Some(self.snapshot().seconds);
            let running = self.guest.iter().filter(|_| self.end.is_none());
            running.for_each(|guest| guest.settle_first_touches());
            self.clock.set_fast_forward(false);
        }
        was_on
    }

    fn instructions(&self) -> Option<u64> {
        self.guest.as_ref()?.instructions()
    }

    pub fn reach(&self) -> Option<Reach> {
        self.guest.as_ref().map(|guest| guest.reach())
    }

    /// Stops the VM, unless it has ended already: the first cause is the one that counts.
    pub fn finish(&mut self, ending: Ending, snapshot: Option<Snapshot>) {
        if self.end.is_some() {
            return;
        }
        let snapshot = snapshot.unwrap_or_else(|| self.memory.snapshot());
        let breakdown = self.clock.breakdown();
        let processes = self.guest.as_ref().and_then(|guest| guest.processes());
        let instructions = self.instructions();
        (self.clock.witness().iter()).for_each(|it| it.ends(&self.memory, self.clock.now()));
        // The guest goes first, as it may need the pager to write its shared files back.
        if let Some(guest) = &self.guest {
            guest.stop();
        }
        self.memory.halt();
        if let Some(policy) = &self.external_policy {
            policy.close();
        }
        self.meter.sample_last(&snapshot);
        self.end = Some(End {
            ending,
            snapshot,
            breakdown,
            processes,
            instructions,
        });
    }

    /// Stops the VM with this ending, in place of any that it has.
    pub fn overrule(&mut self, ending: Ending) {
        self.awaits_policy = false;
        match &mut self.end {
            Some(end) => end.ending = ending,
            None => self.finish(ending, None),
        }
    }

    /// Whether its status is not yet known.
    pub fn is_undecided(&self) -> bool {
        self.end.is_none() || self.awaits_policy
    }

    /// Says so if the figures of a VM that has ended are hardly its policy's doing.
    pub fn policy_caveat(&self, profile: &VmProfile) -> Option<String> {
        let end = self
            .end
            .as_ref()
            .filter(|end| !end.ending.spoils_the_run())?;
        let was_idle = match &self.external_policy {
            Some(policy) => !policy.was_asked(),
            None => {
                tiervm_policies::waits_for_scans(profile.policy_kind) && end.snapshot.scans == 0
            }
        };
        match was_idle {
            true => Some(format!(
                "the policy `{}` decided nothing, since the program ended before the first scan at \
                 {}; raise time.scale, or lower tracker.period",
                profile.policy_kind,
                tiervm_settings::format_duration(profile.scan_period)
            )),
            false => match &self.external_policy {
                Some(policy) => policy.caveat(),
                None => tiervm_policies::caveat(profile.policy_kind, &end.snapshot.policy),
            },
        }
    }

    pub fn slowdown_a_second(&self) -> Option<f64> {
        let end = self.end.as_ref()?;
        Some(self.meter.slowdown_a_second(&end.snapshot, &end.breakdown))
    }

    pub fn snapshot(&self) -> Snapshot {
        (self.end.as_ref()).map_or_else(|| self.memory.glance(), |end| end.snapshot.clone())
    }
}
