//! How a run goes from its warm-up to the measured phase, and ends that on time.
//!
//! A program's own mark is taken on its thread. All else is a *cue*, which comes with an alarm. So it finds
//! every thread stopped, where the emulated time has put it and not the host.

use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use tiervm_guest::awaited::StandardStream;
use tiervm_settings::round_duration;
use tiervm_units::{ClockKind, EmulatedInstant};

use crate::ending::Ending;
use crate::session::{Event, Session};
use crate::vm::Vm;

/// Output in a write of this size has most likely waited in a buffer.
const SMALLEST_BUFFER: usize = 4096;
/// So has output after which the program ends within both this time and this share of its run.
const LAST_MOMENT: (f64, f64) = (0.05, 0.01);

pub enum Cue {
    /// One VM has ended its own warm-up.
    OneIsWarm,
    /// All are to end theirs. The sender is dropped when they have.
    AllAreWarm(Option<Sender<()>>),
    TimeIsUp,
}

impl Session {
    pub(super) fn set_cues(&mut self) {
        let from_start = |time: Option<Duration>| Some(EmulatedInstant::START + time?);
        if let Some(due) = from_start(self.plan.phase.warm_after) {
            self.cue_at(due, Cue::AllAreWarm(None));
        }
        if let Some(due) = from_start(self.plan.phase.stop_after) {
            self.cue_at(due, Cue::TimeIsUp);
        }
    }

    fn cue_at(&mut self, due: EmulatedInstant, cue: Cue) {
        let (events, time) = (self.events.clone(), self.time.clone());
        let ring = move || drop(events.send(Event::Cue(cue, time.stand_still())));
        (self.alarms).push(self.vms[0].clock.alarm(due, Box::new(ring)));
    }

    fn cue_at_once(&mut self, cue: Cue) {
        match self.plan.profile.clock {
            ClockKind::Emulated => self.cue_at(EmulatedInstant::START, cue),
            ClockKind::Real => self.follow(cue),
        }
    }

    /// After the VM at `index` has ended its warm-up.
    pub(super) fn spread_mark(&mut self, index: usize) {
        let phase = &self.plan.phase;
        if phase.places_the_mark() || self.plan.profile.vms[index].is_client {
            self.cue_at_once(Cue::AllAreWarm(None));
        } else if phase.needs_a_mark() {
            self.cue_at_once(Cue::OneIsWarm);
        }
    }

    /// For `ctl warm`. The receiver hangs up once it is done.
    pub(super) fn warm_now(&mut self) -> Result<mpsc::Receiver<()>, String> {
        if self.vms.iter().all(|vm| vm.is_warm() || vm.end.is_some()) {
            return Err("the warm-up has ended already".into());
        }
        let (until_done, done) = mpsc::channel();
        self.cue_at_once(Cue::AllAreWarm(Some(until_done)));
        Ok(done)
    }

    pub(super) fn follow(&mut self, cue: Cue) {
        match cue {
            Cue::OneIsWarm => self.begin_phase(),
            Cue::AllAreWarm(_until_done) => {
                self.vms.iter_mut().for_each(Vm::mark_warm);
                self.begin_phase();
            }
            Cue::TimeIsUp => {
                (self.vms.iter_mut()).for_each(|vm| vm.finish(Ending::on_time(), None))
            }
        }
    }

    /// The first mark does this for all VMs, since one that was still fast-forwarded would leave the others
    /// its share of the cache and the links. A VM's own mark may still come later.
    fn begin_phase(&mut self) {
        if std::mem::replace(&mut self.phase_has_begun, true) || !self.plan.phase.needs_a_mark() {
            return;
        }
        for index in 0..self.vms.len() {
            self.end_fast_forward(index);
            if self.vms[index].meter.at_warm_up.is_none() {
                self.vms[index].begin_span();
            }
        }
        if let Some(length) = self.plan.phase.measure_for {
            self.cue_at(self.time.now() + length, Cue::TimeIsUp);
        }
    }

    pub(super) fn end_fast_forward(&mut self, index: usize) {
        if !self.vms[index].end_fast_forward() {
            return;
        }
        let profile = self.steered.as_ref().unwrap_or(&self.plan.profile);
        let learner = match self.vms[index].memory.sample_period() {
            _ if self.plan.witness.is_some() => "the policies that advice replays".into(),
            Some(_) => format!("the policy `{}`", profile.vms[index].policy_kind),
            None => return,
        };
        let text = format!(
            "{learner} got no samples of accesses while the run was fast-forwarded, and so learnt \
             nothing from the warm-up; if that matters, remove --fast-forward"
        );
        self.warn(self.about(index, &text));
    }

    /// For a VM that has ended.
    pub(super) fn phase_caveat(&self, index: usize) -> Option<String> {
        let (vm, phase) = (&self.vms[index], &self.plan.phase);
        let end = vm.end.as_ref().filter(|end| !end.ending.spoils_the_run())?;
        let Some(mark) = &vm.meter.at_warm_up else {
            return phase.needs_a_mark().then(|| phase.why_unfinished());
        };
        let (bytes, left) = match vm.text_written? {
            (StandardStream::Output, bytes) => (bytes, end.snapshot.seconds - mark.seconds),
            (StandardStream::Errors, _) => return None,
        };
        let evidence = if bytes >= SMALLEST_BUFFER {
            format!("in a write of {bytes} bytes")
        } else if end.ending.exit_code.is_some()
            && left < LAST_MOMENT.0.min(LAST_MOMENT.1 * end.snapshot.seconds)
        {
            let left = Duration::from_secs_f64(left.max(0.0));
            format!("only {} before the program ended", round_duration(left))
        } else {
            return None;
        };
        Some(format!(
            "the text of --warm-on came {evidence}, so it may have waited in a buffer and ended the \
             warm-up late; have the program flush that line, or write it to standard error"
        ))
    }
}
