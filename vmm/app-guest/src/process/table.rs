//! Every process, living or waiting to be reaped, and how they are related.
//!
//! A process's signals may be locked under the table's lock, and never the other way round.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::{Errno, Result};
use tiervm_guest::ProcessUsage;
use tiervm_units::EmulatedInstant;

use super::change::{Change, Spent, Waited, Wanted};
use super::listing::{list, usage};
use super::traits::Traits;
use super::{Ending, Process};
use crate::base::{ProcessId, ThreadId, Waiter, Waiters};
use crate::signal::{Info, Signal};

/// Zombies included. Each living one needs a vCPU too, of which KVM usually allows 1,024.
pub const MOST_PROCESSES: usize = 512;
/// Linux's own ceiling, which leaves room for the flags in a futex word.
const MOST_ID: ThreadId = 1 << 22;
/// The parent of the first process and of orphans. It reaps them, and is no process.
const INIT: ProcessId = 1;

#[derive(Clone, Copy)]
pub struct Family {
    pub parent: ProcessId,
    pub group: ProcessId,
    pub session: ProcessId,
    /// What its parent gets when it ends, and what it gets when its parent does.
    pub exit_signal: Option<Signal>,
    pub orphan_signal: Option<Signal>,
    /// It becomes the parent of its orphaned descendants.
    pub adopts: bool,
}

struct Entry {
    family: Family,
    /// None once it has ended.
    process: Option<Arc<Process>>,
    /// The change that its parent has not waited for yet, and when that came.
    change: Option<(Change, EmulatedInstant)>,
    /// The peak of its earlier programs; once it has ended, all that it spent.
    spent: Spent,
    reaped: Spent,
    has_executed: bool,
    waiters: Waiters,
}

impl Entry {
    fn new(family: Family, process: Arc<Process>) -> Self {
        Self {
            family,
            process: Some(process),
            change: None,
            spent: Spent::default(),
            reaped: Spent::default(),
            has_executed: false,
            waiters: Waiters::default(),
        }
    }

    /// All but the peak of a program that is still running, which takes long to count.
    fn spent_so_far(&self) -> Spent {
        let threads = self.process.as_ref().map(|it| it.signals.spending());
        self.spent.and(Spent {
            threads: threads.unwrap_or_default(),
            peak_bytes: 0,
        })
    }
}

#[derive(Default)]
struct State {
    entries: BTreeMap<ProcessId, Entry>,
    /// Each has its id from before it is made.
    threads: HashMap<ThreadId, Traits>,
    last_id: ThreadId,
    ever: u64,
    ended: Vec<ProcessUsage>,
    is_closed: bool,
}

#[derive(Default)]
pub struct Table(Mutex<State>);

impl State {
    fn entry(&mut self, id: ProcessId) -> Result<&mut Entry> {
        self.entries.get_mut(&id).ok_or(Errno::SRCH)
    }

    fn is_used(&self, id: ThreadId) -> bool {
        let names = |(own, it): (&ProcessId, &Entry)| {
            [*own, it.family.group, it.family.session].contains(&id)
        };
        self.threads.contains_key(&id) || self.entries.iter().any(names)
    }

    /// Tells a process's parent of a change. One that has ended goes at once if nobody will wait.
    fn report(&mut self, id: ProcessId, change: Change, now: EmulatedInstant) {
        let Ok(entry) = self.entry(id) else {
            return;
        };
        entry.change = Some((change, now));
        let (family, has_ended) = (entry.family, entry.process.is_none());
        let (spent, mut is_awaited) = (entry.spent_so_far(), false);
        if let Ok(Entry {
            process: Some(parent),
            waiters,
            ..
        }) = self.entry(family.parent)
        {
            let signal = match has_ended {
                true => family.exit_signal,
                false => parent.signals.hears_of_stops().then_some(Signal::CHILD),
            };
            // Only a full queue refuses.
            let _ = signal.map(|it| parent.signals.send(None, change.info(it, id, spent), now));
            is_awaited = parent.signals.reaps_children();
            waiters.wake_all(now);
        }
        if has_ended && !is_awaited {
            self.entries.remove(&id);
        }
    }

    /// Gives a process's children to its nearest ancestor that adopts.
    fn orphan_children(&mut self, of: ProcessId, now: EmulatedInstant) {
        let parent = |id: &ProcessId| Some(self.entries.get(id)?.family.parent);
        let adopts = |id: &ProcessId| self.entries.get(id).is_some_and(|it| it.family.adopts);
        let heir = std::iter::successors(parent(&of), parent)
            .find(adopts)
            .unwrap_or(INIT);
        let mut zombies = Vec::new();
        for (id, child) in self
            .entries
            .iter_mut()
            .filter(|(_, it)| it.family.parent == of)
        {
            (child.family.parent, child.family.exit_signal) = (heir, Some(Signal::CHILD));
            match (&child.process, child.family.orphan_signal) {
                (Some(child), Some(signal)) => {
                    let _ = child
                        .signals
                        .send(None, Info::new(signal, libc::SI_USER, [0; 2]), now);
                }
                (Some(_), None) => {}
                (None, _) => zombies.extend(child.change.map(|(change, _)| (*id, change))),
            }
        }
        for (id, change) in zombies {
            self.report(id, change, now);
        }
    }
}

impl Table {
    pub fn add_first(&self, process: Arc<Process>) {
        let (mut state, id) = (self.0.lock(), process.id);
        let family = Family {
            parent: INIT,
            group: id,
            session: id,
            exit_signal: None,
            orphan_signal: None,
            adopts: false,
        };
        let traits = Traits {
            name: process.name(),
            ..Traits::default()
        };
        state.threads.insert(id, traits);
        state.entries.insert(id, Entry::new(family, process));
        (state.last_id, state.ever) = (id, 1);
    }

    /// An id for a thread or a process, which is taken until [`Self::forget_thread`].
    pub fn new_id(&self) -> ThreadId {
        let mut state = self.0.lock();
        let mut ids = (state.last_id + 1..MOST_ID).chain(INIT + 1..);
        let id = ids.find(|id| !state.is_used(*id)).unwrap_or(MOST_ID);
        state.threads.insert(id, Traits::default());
        state.last_id = id;
        id
    }

    pub fn forget_thread(&self, id: ThreadId) {
        self.0.lock().threads.remove(&id);
    }

    pub fn add_thread(&self, id: ThreadId, traits: Traits) {
        self.0.lock().threads.insert(id, traits);
    }

    pub fn traits(&self, id: ThreadId) -> Result<Traits> {
        self.0.lock().threads.get(&id).cloned().ok_or(Errno::SRCH)
    }

    pub fn change_traits(&self, id: ThreadId, change: impl FnOnce(&mut Traits)) -> Result<()> {
        (self.0.lock().threads.get_mut(&id).map(change)).ok_or(Errno::SRCH)
    }

    /// Fails if there are `most` processes already.
    pub fn add(
        &self,
        child: Arc<Process>,
        parent: ProcessId,
        exit_signal: Option<Signal>,
        most: usize,
    ) -> Result<()> {
        let mut state = self.0.lock();
        if state.entries.len() >= most.min(MOST_PROCESSES) || state.is_closed {
            return Err(Errno::AGAIN);
        }
        let family = Family {
            parent,
            exit_signal,
            orphan_signal: None,
            adopts: false,
            ..state.entry(parent)?.family
        };
        state.entries.insert(child.id, Entry::new(family, child));
        state.ever += 1;
        Ok(())
    }

    /// No process is added from now on.
    pub fn close(&self) {
        self.0.lock().is_closed = true;
    }

    /// A process has executed another program, after one whose memory had this peak.
    pub fn replace(&self, process: Arc<Process>, peak_bytes: u64) {
        if let Ok(entry) = self.0.lock().entry(process.id) {
            entry.spent.peak_bytes = entry.spent.peak_bytes.max(peak_bytes);
            entry.family.exit_signal = Some(Signal::CHILD);
            (entry.process, entry.has_executed) = (Some(process), true);
        }
    }

    pub fn bury(&self, id: ProcessId, ending: Ending, spent: Spent, now: EmulatedInstant) {
        let mut state = self.0.lock();
        let change = match ending {
            Ending::Exited(code) => Change::Exited(code),
            Ending::Killed(signal) => Change::Killed(signal),
            Ending::Replaced => return,
        };
        if let Ok(entry) = state.entry(id)
            && let Some(process) = entry.process.take()
        {
            entry.spent = entry.spent.and(spent);
            let usage = usage(
                &process,
                entry.family.parent,
                entry.spent,
                change.exit_code(),
            );
            list(&mut state.ended, usage);
            state.orphan_children(id, now);
            state.report(id, change, now);
        }
    }

    /// A living process has stopped, or gone on.
    pub fn report(&self, id: ProcessId, change: Change, now: EmulatedInstant) {
        let mut state = self.0.lock();
        if state.entry(id).is_ok_and(|entry| entry.process.is_some()) {
            state.report(id, change, now);
        }
    }

    /// Takes a child's change. If there is none yet, the next one wakes `waiter`.
    pub fn wait(
        &self,
        parent: ProcessId,
        wanted: Wanted,
        waiter: Option<Waiter>,
    ) -> Result<Option<Waited>> {
        let mut state = self.0.lock();
        let is_meant = |id, family: Family| family.parent == parent && wanted.means(id, family);
        let mut children = (state
            .entries
            .iter_mut()
            .filter(|(id, it)| is_meant(**id, it.family)))
        .peekable();
        children.peek().ok_or(Errno::CHILD)?;
        let found = children.find_map(|(id, entry)| {
            let (change, at) = entry.change?;
            let flag = match change {
                Change::Exited(_) | Change::Killed(_) => libc::WEXITED,
                Change::Stopped(_) => libc::WSTOPPED,
                Change::Continued => libc::WCONTINUED,
            };
            (wanted.flags & flag != 0).then_some(())?;
            entry.change.take_if(|_| wanted.flags & libc::WNOWAIT == 0);
            let is_reaped = entry.change.is_none() && entry.process.is_none();
            let spent = entry.spent_so_far().and(entry.reaped);
            Some((
                Waited {
                    id: *id,
                    change,
                    at,
                    spent,
                },
                is_reaped,
            ))
        });
        let own = state.entry(parent)?;
        match &found {
            Some((waited, true)) => {
                own.reaped = own.reaped.and(waited.spent);
                state.entries.remove(&waited.id);
            }
            Some(_) => {}
            None => own.waiters.extend(waiter),
        }
        Ok(found.map(|(waited, _)| waited))
    }

    pub fn family(&self, id: ProcessId) -> Result<Family> {
        Ok(self.0.lock().entry(id)?.family)
    }

    pub fn change_family(&self, id: ProcessId, change: impl FnOnce(&mut Family)) -> Result<()> {
        change(&mut self.0.lock().entry(id)?.family);
        Ok(())
    }

    /// `setpgid`, by `caller`.
    pub fn set_group(&self, caller: ProcessId, id: ProcessId, group: ProcessId) -> Result<()> {
        let mut state = self.0.lock();
        let session = state.entry(caller)?.family.session;
        let is_in_it = |it: &Entry| (it.family.group, it.family.session) == (group, session);
        let exists = group == id || state.entries.values().any(is_in_it);
        let entry = state.entry(id)?;
        match entry.family {
            own if id != caller && own.parent != caller => Err(Errno::SRCH),
            _ if id != caller && entry.has_executed => Err(Errno::ACCESS),
            own if own.group == group => Ok(()),
            own if own.session != session || own.session == id || !exists => Err(Errno::PERM),
            _ => {
                entry.family.group = group;
                Ok(())
            }
        }
    }

    /// The first process leads its group only for want of a shell, so it is not refused.
    pub fn start_session(&self, id: ProcessId) -> Result<()> {
        let mut state = self.0.lock();
        let leads_a_group = state.entries.values().any(|it| it.family.group == id);
        let entry = state.entry(id)?;
        if leads_a_group && !entry.process.as_ref().is_some_and(|it| it.is_first()) {
            return Err(Errno::PERM);
        }
        (entry.family.group, entry.family.session) = (id, id);
        Ok(())
    }

    /// Each process that passes `test`; none in the place of one that has ended.
    pub fn select(&self, test: impl Fn(ProcessId, Family) -> bool) -> Vec<Option<Arc<Process>>> {
        let state = self.0.lock();
        let chosen = state
            .entries
            .iter()
            .filter(|(id, it)| test(**id, it.family));
        chosen.map(|(_, entry)| entry.process.clone()).collect()
    }

    pub fn living(&self) -> Vec<Arc<Process>> {
        self.select(|_, _| true).into_iter().flatten().collect()
    }

    /// The living process with this id, or with a thread of this id.
    pub fn find(&self, id: ThreadId) -> Result<Arc<Process>> {
        let has_it = |it: &Arc<Process>| it.id == id || it.signals.thread_ids().contains(&id);
        self.living().into_iter().find(has_it).ok_or(Errno::SRCH)
    }

    /// What the children that a process has waited for have spent.
    pub fn reaped_by(&self, id: ProcessId) -> Spent {
        self.0
            .lock()
            .entry(id)
            .map_or_else(|_| Spent::default(), |entry| entry.reaped)
    }

    pub fn count_ever(&self) -> u64 {
        self.0.lock().ever
    }

    pub fn usages(&self) -> Vec<ProcessUsage> {
        let state = self.0.lock();
        let living = |it: &Entry| Some((it.process.clone()?, it.family.parent, it.spent));
        let living = Vec::from_iter(state.entries.values().filter_map(living));
        let mut all = state.ended.clone();
        drop(state);
        all.extend(living.into_iter().map(|(process, parent, before)| {
            let exit_code = match process.ending.get() {
                Some(Ending::Exited(code)) => Some(*code),
                Some(Ending::Killed(signal)) => Change::Killed(*signal).exit_code(),
                _ => None,
            };
            usage(
                &process,
                parent,
                before.and(process.spent_in_all()),
                exit_code,
            )
        }));
        all.sort_by_key(|usage| usage.id);
        all
    }
}
