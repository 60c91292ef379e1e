//! Signals: what each one does, who blocks it, and which are pending.
//!
//! A signal for the process wakes one thread that accepts it. Before a thread gives up a wait for
//! it, the thread claims it, so no call fails with `EINTR` unless a handler then runs.

mod abi;
mod files;
mod stack;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::io::{Errno, Result};
use tiervm_clock::{Spending, Waker};
use tiervm_units::EmulatedInstant;

use crate::base::ThreadId;
pub use abi::{Action, Info, Signal, SignalSet};
pub use files::SignalFile;
pub use stack::{AlternateStack, LARGEST_FRAME};

const MOST_QUEUED: usize = 4096;
const FIRST_REAL_TIME: i32 = 32;

struct Member {
    mask: SignalSet,
    /// What it waits for in `sigtimedwait`.
    awaited: SignalSet,
    pending: Vec<Info>,
    waker: Waker,
}

impl Member {
    fn interrupt(&self, now: EmulatedInstant) {
        self.waker.wake(now);
        self.waker.kick();
    }

    fn wants(&self, signal: Signal) -> bool {
        !(self.mask - self.awaited).has(signal)
    }
}

#[derive(Default)]
struct State {
    actions: BTreeMap<i32, Action>,
    pending: Vec<Info>,
    threads: BTreeMap<ThreadId, Member>,
    /// The first thread's exit code, once it has ended.
    exit_code: i32,
    /// Of the threads that have been removed.
    past_spending: Spending,
    is_stopped: bool,
    /// By timer, those of the signal that was last taken.
    overruns: BTreeMap<u64, u64>,
    /// When the latest signal was sent.
    latest: EmulatedInstant,
    files: Vec<Weak<SignalFile>>,
}

/// Also the list of the process's threads.
#[derive(Default)]
pub struct Signals(Mutex<State>);

/// Removes the oldest of the lowest-numbered signals that are not in `blocked`.
fn take_from(queue: &mut Vec<Info>, blocked: SignalSet) -> Option<Info> {
    let open = (queue.iter().enumerate()).filter(|(_, info)| !blocked.has(info.signal()));
    let (index, _) = open.min_by_key(|(_, info)| info.number)?;
    Some(queue.remove(index))
}

fn signals_of<'a>(infos: impl Iterator<Item = &'a Info>) -> SignalSet {
    infos.fold(SignalSet::EMPTY, |set, it| set | SignalSet::of(it.signal()))
}

impl State {
    fn action(&self, signal: Signal) -> Action {
        self.actions.get(&signal.0).copied().unwrap_or_default()
    }

    fn member(&mut self, thread: ThreadId) -> &mut Member {
        let member = self.threads.get_mut(&thread);
        member.expect("a thread asks only about itself, and only while it lives")
    }

    fn take(&mut self, thread: ThreadId, blocked: SignalSet) -> Option<Info> {
        let info = take_from(&mut self.member(thread).pending, blocked)
            .or_else(|| take_from(&mut self.pending, blocked));
        self.overruns.extend(info.and_then(|info| info.timer()));
        info.inspect(|_| self.show_pending())
    }

    fn queues(&mut self) -> impl Iterator<Item = &mut Vec<Info>> {
        let own = self.threads.values_mut().map(|member| &mut member.pending);
        own.chain([&mut self.pending])
    }

    fn all_pending(&mut self) -> SignalSet {
        signals_of(self.queues().flat_map(|queue| queue.iter()))
    }

    fn pending_for(&mut self, thread: ThreadId) -> SignalSet {
        signals_of(self.member(thread).pending.iter()) | signals_of(self.pending.iter())
    }

    /// Whether a pending signal that the thread does not block passes `test`.
    fn has_open(&mut self, thread: ThreadId, test: fn(Signal, Action) -> bool) -> bool {
        let open = self.pending_for(thread) - self.member(thread).mask;
        open.0 != 0
            && (1..=64)
                .map(Signal)
                .any(|it| open.has(it) && test(it, self.action(it)))
    }

    fn show_pending(&mut self) {
        let pending = self.all_pending();
        (self.files).retain(|file| file.upgrade().map(|file| file.show(pending)).is_some());
    }

    fn interrupt_all(&self, now: EmulatedInstant) {
        self.threads
            .values()
            .for_each(|member| member.interrupt(now));
    }

    /// SIGCONT and the signals that stop cancel each other. Returns whether the process goes on.
    fn control_job(&mut self, signal: Signal, now: EmulatedInstant) -> bool {
        let cancels = |other: Signal| match signal.0 {
            libc::SIGCONT => other.stops_by_default(),
            _ => signal.stops_by_default() && other.0 == libc::SIGCONT,
        };
        (self.queues()).for_each(|queue| queue.retain(|info| !cancels(info.signal())));
        let goes_on = self.is_stopped && [libc::SIGCONT, libc::SIGKILL].contains(&signal.0);
        if goes_on {
            self.is_stopped = false;
            self.interrupt_all(now);
        }
        goes_on && signal.0 == libc::SIGCONT
    }

    fn take_deliverable(&mut self, thread: ThreadId) -> Option<Info> {
        let mask = self.member(thread).mask;
        loop {
            let info = self.take(thread, mask)?;
            if !self.action(info.signal()).ignores(info.signal()) {
                return Some(info);
            }
        }
    }

    /// Finds a thread for each signal that the process has pending.
    fn offer_pending(&self, now: EmulatedInstant) {
        let pending = signals_of(self.pending.iter());
        for signal in (1..=64).map(Signal).filter(|&signal| pending.has(signal)) {
            if let Some(member) = self.threads.values().find(|m| m.wants(signal)) {
                member.interrupt(now);
            }
        }
    }
}

impl Signals {
    /// For a child: the same actions, with no thread and nothing pending.
    pub fn fork(&self) -> Self {
        Self(Mutex::new(State {
            actions: self.0.lock().actions.clone(),
            ..State::default()
        }))
    }

    /// Only what is ignored stays as it is.
    pub fn forget_handlers(&self) {
        let actions = &mut self.0.lock().actions;
        actions.retain(|_, action| action.handler == Action::IGNORE);
        actions.values_mut().for_each(|action| action.flags = 0);
    }

    /// The only thread that is left starts another program, under the process's id.
    pub fn begin_program(&self, thread: ThreadId, process: ThreadId) {
        self.forget_handlers();
        let threads = &mut self.0.lock().threads;
        let member = threads.remove(&thread);
        threads.extend(member.map(|member| (process, member)));
    }

    pub fn add_thread(&self, id: ThreadId, mask: SignalSet, waker: Waker) {
        let member = Member {
            mask,
            awaited: SignalSet::EMPTY,
            pending: Vec::new(),
            waker,
        };
        self.0.lock().threads.insert(id, member);
    }

    /// Returns the first thread's exit code if that was the last thread.
    pub fn remove_thread(
        &self,
        thread: ThreadId,
        first: ThreadId,
        code: Option<i32>,
        now: EmulatedInstant,
    ) -> Option<i32> {
        let mut state = self.0.lock();
        let member = state.threads.remove(&thread)?;
        state.past_spending = state.past_spending + member.waker.spending();
        // SIGKILL is for the whole process, whichever thread had it.
        (state.pending).extend(
            member
                .pending
                .iter()
                .filter(|it| it.number == libc::SIGKILL),
        );
        state.offer_pending(now);
        if let Some(code) = code.filter(|_| thread == first) {
            state.exit_code = code;
        }
        state.threads.is_empty().then_some(state.exit_code)
    }

    /// Of all threads that the process has had.
    pub fn spending(&self) -> Spending {
        let state = self.0.lock();
        (state.threads.values()).fold(state.past_spending, |sum, it| sum + it.waker.spending())
    }

    pub fn spending_of(&self, thread: ThreadId) -> Option<Spending> {
        Some(self.0.lock().threads.get(&thread)?.waker.spending())
    }

    /// A thread that has ended is.
    pub fn is_asleep(&self, thread: ThreadId) -> bool {
        (self.0.lock().threads.get(&thread)).is_none_or(|member| member.waker.is_waiting())
    }

    pub fn thread_ids(&self) -> Vec<ThreadId> {
        self.0.lock().threads.keys().copied().collect()
    }

    pub fn interrupt_all(&self, now: EmulatedInstant) {
        self.0.lock().interrupt_all(now);
    }

    /// Returns the old action.
    pub fn exchange_action(&self, signal: Signal, new: Option<Action>) -> Result<Action> {
        let state = &mut *self.0.lock();
        let old = state.action(signal);
        if let Some(action) = new {
            if SignalSet::UNBLOCKABLE.has(signal) {
                return Err(Errno::INVAL);
            }
            state.actions.insert(signal.0, action);
            for queue in state.queues() {
                queue.retain(|info| info.signal() != signal || !action.ignores(signal));
            }
        }
        Ok(old)
    }

    pub fn mask(&self, thread: ThreadId) -> SignalSet {
        self.0.lock().member(thread).mask
    }

    pub fn set_mask(&self, thread: ThreadId, mask: SignalSet, now: EmulatedInstant) {
        let mut state = self.0.lock();
        state.member(thread).mask = mask - SignalSet::UNBLOCKABLE;
        // The thread that was chosen for a signal may just have blocked it.
        state.offer_pending(now);
    }

    pub fn pending(&self, thread: ThreadId) -> SignalSet {
        self.0.lock().pending_for(thread)
    }

    /// Whether the thread has a signal to act on, which another may still take.
    pub fn is_signalled(&self, thread: ThreadId) -> bool {
        (self.0.lock()).has_open(thread, |signal, action| !action.ignores(signal))
    }

    /// Sends to a thread, or else to the process. Returns whether that has ended a stop.
    pub fn send(&self, to: Option<ThreadId>, info: Info, now: EmulatedInstant) -> Result<bool> {
        let signal = Signal::new(info.number)?;
        let state = &mut *self.0.lock();
        let goes_on = state.control_job(signal, now);
        let is_open = |member: &Member| !(member.mask | member.awaited).has(signal);
        if state.action(signal).ignores(signal) && state.threads.values().all(is_open) {
            return Ok(goes_on);
        }
        state.latest = state.latest.max(now);
        let queue = match to {
            Some(thread) => &mut state.threads.get_mut(&thread).ok_or(Errno::SRCH)?.pending,
            None => &mut state.pending,
        };
        let merges = signal.0 < FIRST_REAL_TIME || info.code == libc::SI_TIMER;
        // Each timer queues its own, whatever the number.
        let timer = |info: &Info| info.timer().map(|(id, _)| id);
        let is_same = |other: &&mut Info| {
            other.number == signal.0 && (timer(&info).is_none() || timer(other) == timer(&info))
        };
        if merges && let Some(pending) = queue.iter_mut().find(is_same) {
            *pending = pending.with_overruns(info.timer().map_or(0, |(_, more)| more + 1));
            return Ok(goes_on);
        }
        if (!merges || info.code == libc::SI_TIMER) && queue.len() >= MOST_QUEUED {
            return Err(Errno::AGAIN);
        }
        queue.push(info);
        match to.map(|thread| &state.threads[&thread]) {
            Some(member) if member.wants(signal) => member.interrupt(now),
            Some(_) => {}
            None => state.offer_pending(now),
        }
        state.show_pending();
        Ok(goes_on)
    }

    /// Whether the thread has a signal to act on. No other thread can take that signal now.
    pub fn claim(&self, thread: ThreadId) -> bool {
        let mut state = self.0.lock();
        let info = state.take_deliverable(thread);
        state.member(thread).pending.splice(..0, info);
        info.is_some()
    }

    /// Takes a signal of `set` whether it is blocked or not. Until one is found, or this is called
    /// with no signals, such signals wake the thread.
    pub fn accept(&self, thread: ThreadId, set: SignalSet, now: EmulatedInstant) -> Option<Info> {
        let mut state = self.0.lock();
        let set = set - SignalSet::UNBLOCKABLE;
        let info = state.take(thread, SignalSet(!set.0));
        state.member(thread).awaited = info.map_or(set, |_| SignalSet::EMPTY);
        // It may have been chosen for more than it takes.
        if state.member(thread).awaited.0 == 0 {
            state.offer_pending(now);
        }
        info
    }

    pub fn overruns(&self, timer: i32) -> u64 {
        let state = self.0.lock();
        (state.overruns.get(&timer.unsigned_abs().into())).map_or(0, |count| *count)
    }

    pub fn forget_overruns(&self, timer: i32) {
        self.0.lock().overruns.remove(&timer.unsigned_abs().into());
    }

    /// A thread that takes a signal must not be behind its sender.
    pub fn latest(&self) -> EmulatedInstant {
        self.0.lock().latest
    }

    /// Has `file` show whether one of `mask` is pending for this process.
    pub fn watch(&self, file: &Arc<SignalFile>, mask: SignalSet) {
        let mut state = self.0.lock();
        file.set_mask(mask);
        state
            .files
            .retain(|other| other.as_ptr() != Arc::as_ptr(file));
        state.files.push(Arc::downgrade(file));
        state.show_pending();
    }

    /// Takes a signal of `set` if one is pending, blocked or not.
    pub fn take(&self, thread: ThreadId, set: SignalSet) -> Option<Info> {
        self.0.lock().take(thread, SignalSet(!set.0))
    }

    pub fn is_stopped(&self) -> bool {
        self.0.lock().is_stopped
    }

    /// Whether a signal is pending that will end the process once this thread sees to it.
    pub fn is_killed(&self, thread: ThreadId) -> bool {
        let is_fatal = |signal: Signal, action: Action| {
            action.handler == Action::DEFAULT
                && !action.ignores(signal)
                && !signal.stops_by_default()
        };
        let mut state = self.0.lock();
        state.all_pending().has(Signal(libc::SIGKILL)) || state.has_open(thread, is_fatal)
    }

    /// Takes a pending signal whose action is to stop the process, and stops it if it `may`.
    pub fn take_stop(
        &self,
        thread: ThreadId,
        may: bool,
        now: impl Fn() -> EmulatedInstant,
    ) -> Option<Signal> {
        let mut state = self.0.lock();
        let stops = (libc::SIGSTOP..=libc::SIGTTOU).map(Signal);
        let stops = stops.filter(|it| state.action(*it).handler == Action::DEFAULT);
        let others = stops.fold(SignalSet(u64::MAX), |set, it| set - SignalSet::of(it));
        let blocked = others | state.member(thread).mask;
        let signal = std::iter::from_fn(|| state.take(thread, blocked))
            .last()?
            .signal();
        state.is_stopped = may && !state.all_pending().has(Signal(libc::SIGKILL));
        state.interrupt_all(now());
        state.is_stopped.then_some(signal)
    }

    /// Whether a child that ends is kept for `wait`.
    pub fn reaps_children(&self) -> bool {
        let action = self.0.lock().action(Signal::CHILD);
        action.handler != Action::IGNORE && !action.has(libc::SA_NOCLDWAIT)
    }

    pub fn hears_of_stops(&self) -> bool {
        !self.0.lock().action(Signal::CHILD).has(libc::SA_NOCLDSTOP)
    }

    pub fn next(&self, thread: ThreadId) -> Option<Info> {
        self.0.lock().take_deliverable(thread)
    }

    /// The action to take now, which a one-shot handler gives up.
    pub fn use_action(&self, signal: Signal) -> Action {
        let mut state = self.0.lock();
        let action = state.action(signal);
        if action.has(libc::SA_RESETHAND) {
            let handler = Action::DEFAULT;
            state.actions.insert(signal.0, Action { handler, ..action });
        }
        action
    }
}
