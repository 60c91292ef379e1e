//! How much of a VM's delay has made it later, where threads run side by side.
//!
//! Each running thread has a *lag*: how much earlier it would be with every page in DRAM. A *section* ends
//! when at most one thread is left running and another starts, as at a barrier or a join. The thread that
//! would have finished the section last then sets the lag of all.
//!
//! That takes each thread's work as given. Threads that share work out as they go would have shared it
//! otherwise, and they stop together. So the lag is never further below the threads' mean than their stops
//! lie apart.

use rustc_hash::FxHashMap;
use tiervm_units::EmulatedInstant;

use super::{ThreadId, between};
use crate::Span;

struct Runner {
    time: EmulatedInstant,
    lag: Span,
    /// In this section, since it last started.
    ran: Span,
}

#[derive(Default)]
struct Section {
    began: EmulatedInstant,
    lag_before: Span,
    /// Summed over threads: their work and delays, and the delays alone.
    ran: Span,
    delay: Span,
    /// Of those that have stopped, from `began`: the latest time, and the latest less its lag.
    last_stop: Option<(Span, Span)>,
    /// What they had run, and the sum of each one's product with its time in nanoseconds.
    stopped: (Span, Span),
}

#[derive(Default)]
pub(super) struct CriticalPath {
    running: FxHashMap<ThreadId, Runner>,
    section: Section,
    /// Summed over threads and sections.
    pub delay: Span,
}

impl Section {
    fn share_of(&self, part: Span) -> f64 {
        part.as_ns() / self.ran.as_ns().max(1.0)
    }

    fn mean_lag_after(&self, length: Span) -> Span {
        self.lag_before + length * self.share_of(self.delay)
    }
}

impl CriticalPath {
    pub fn start(&mut self, id: ThreadId, time: EmulatedInstant) {
        if self.running.len() <= 1 {
            let lag = self.lag();
            let survivor = self.running.values_mut().next();
            self.section = Section {
                began: survivor.as_ref().map_or(time, |it| it.time.min(time)),
                lag_before: lag,
                ..Section::default()
            };
            (survivor.into_iter()).for_each(|it| (it.lag, it.ran) = (lag, Span::ZERO));
        }
        let lag = (self.section).mean_lag_after(between(self.section.began, time));
        let ran = Span::ZERO;
        self.running.insert(id, Runner { time, lag, ran });
    }

    pub fn stop(&mut self, id: ThreadId) {
        let (Some(runner), section) = (self.running.remove(&id), &mut self.section) else {
            return;
        };
        let time = between(section.began, runner.time);
        let (latest, undelayed) = section.last_stop.unwrap_or((time, time - runner.lag));
        section.last_stop = Some((latest.max(time), undelayed.max(time - runner.lag)));
        section.stopped.0 += runner.ran;
        section.stopped.1 += runner.ran * time.as_ns();
    }

    /// The thread has come to `time`, of which it `ran` so much. It waited for other threads or a core in the
    /// rest, which would have shrunk as their time would.
    pub fn advance(&mut self, id: ThreadId, time: EmulatedInstant, ran: Span) {
        if let (Some(runner), section) = (self.running.get_mut(&id), &mut self.section) {
            let waited = (between(runner.time, time) - ran).positive();
            runner.lag += waited * section.share_of(section.delay);
            runner.time = time;
            runner.ran += ran;
            section.ran += ran;
        }
    }

    /// So much of what the thread has run was delay.
    pub fn add_delay(&mut self, id: ThreadId, delay: Span) {
        if let Some(runner) = self.running.get_mut(&id) {
            runner.lag += delay;
            self.section.delay += delay;
            self.delay += delay;
        }
    }

    /// The VM's, were the section to end now.
    pub fn lag(&self) -> Span {
        let (section, runners) = (&self.section, || self.running.values());
        let times = runners().map(|it| between(section.began, it.time));
        let times = times.chain(section.last_stop.map(|it| it.0));
        let length = times.fold(Span::ZERO, Span::max);
        let of_stopped = section.last_stop.map(|it| length - it.1);
        let least = runners()
            .map(|it| it.lag)
            .chain(of_stopped)
            .reduce(Span::min);
        // Stops that are spread evenly lie twice as far apart as they are early on average.
        let early = length * section.share_of(section.stopped.0)
            - Span::ns(section.share_of(section.stopped.1));
        let balanced = section.mean_lag_after(length) - early * 2.0;
        least.map_or(balanced, |least| least.max(balanced))
    }
}
