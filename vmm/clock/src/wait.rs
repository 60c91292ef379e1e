//! How a guest thread sleeps, waits for descriptors, and is woken.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tiervm_host::{kick, tsc};
use tiervm_timing::clock::{ThreadId, Wake};
use tiervm_units::EmulatedInstant;

use super::account::{Account, Spending};
use super::doorbell::any_ready;
use super::thread::ThreadClock;
use super::timekeeper::Timekeeper;

const MOST_POLLED: usize = 256;

impl Timekeeper {
    /// Wakes the threads whose descriptors were made ready at time `at`. Left to the host, they
    /// would wake later, and the delay would count as emulated time.
    pub(super) fn wake_ready_waiters(&self, at: EmulatedInstant) {
        let waiters = Vec::from_iter(self.lock().awaited.iter().map(|(id, it)| (*id, it.clone())));
        let mut all = Vec::from_iter(waiters.iter().flat_map(|(_, it)| it.iter().copied()));
        // Many threads may wait for the same ones, and a call takes no more than a process may have open.
        if !all
            .chunks_mut(MOST_POLLED)
            .fold(false, |found, part| any_ready(part) | found)
        {
            return;
        }
        let (mut shared, mut results) = (self.lock(), all.iter());
        for (id, polled) in waiters {
            let ready = results
                .by_ref()
                .take(polled.len())
                .filter(|it| it.revents != 0);
            // The thread may be in another wait by now.
            if ready.count() > 0
                && shared
                    .awaited
                    .get(&id)
                    .is_some_and(|it| Arc::ptr_eq(it, &polled))
            {
                shared.awaited.remove(&id);
                shared.clock.make_ready(id, at, tsc::now());
            }
        }
        shared.clock.advance(tsc::now());
    }
}

/// Reaches a thread from any other.
#[derive(Clone)]
pub struct Waker {
    pub(super) time: Arc<Timekeeper>,
    pub(super) id: ThreadId,
    pub(super) account: Arc<Account>,
}

impl Waker {
    /// Ends the thread's current or next wait, no earlier than `at`.
    pub fn wake(&self, at: EmulatedInstant) {
        self.time.lock().clock.wake(self.id, at, tsc::now());
    }

    /// What the thread has spent so far, or in all once it has ended.
    pub fn spending(&self) -> Spending {
        self.account.settle(&self.time.lock().clock, self.id)
    }

    pub fn is_waiting(&self) -> bool {
        self.time.lock().clock.is_waiting(self.id)
    }

    /// Makes the thread's current or next `KVM_RUN` return `EINTR`.
    pub fn kick(&self) {
        let in_guest = self.time.lock().peers.get(&self.id).and_then(|peer| {
            peer.doorbell.kicked.store(true, SeqCst);
            peer.thread.filter(|_| peer.in_guest)
        });
        if let Some(thread) = in_guest {
            kick::kick(thread);
        }
    }
}

impl ThreadClock {
    /// Blocks until a descriptor is ready, the deadline comes, or a [`Waker`] ends the wait.
    /// Meanwhile the thread does not hold the other threads' time back.
    pub fn wait(
        &mut self,
        descriptors: &mut [libc::pollfd],
        deadline: Option<EmulatedInstant>,
    ) -> Wake {
        self.notice_descriptors();
        let mut ready = any_ready(descriptors);
        let mut shared = self.lock();
        if !ready && shared.clock.begin_wait(self.id, deadline, tsc::now()) {
            if !descriptors.is_empty() {
                shared.awaited.insert(self.id, Arc::from(&*descriptors));
            }
            drop(shared);
            self.stop_timer();
            if !kick::runs_a_vcpu() {
                // This is its helper, and the thread must not spin in the guest meanwhile.
                kick::kick(self.host_thread);
            }
            self.ticket.vm.time.skip_idle_time();
            self.block(descriptors);
            ready = any_ready(descriptors);
            shared = self.lock();
            shared.awaited.remove(&self.id);
        }
        let wake = shared.clock.end_wait(self.id, deadline, ready, tsc::now());
        let has_halted = shared.clock.has_ended(self.id);
        drop(shared);
        if has_halted {
            // The VM's threads have nothing more to do, and must not spin.
            std::thread::sleep(Duration::from_millis(10));
        }
        wake
    }

    /// A wait that stands for spinning, and so keeps a core busy.
    pub fn spin_until(&mut self, deadline: EmulatedInstant) -> Wake {
        self.lock().clock.begin_spin(self.id);
        let wake = self.wait(&mut [], Some(deadline));
        self.lock().clock.end_spin(self.id);
        wake
    }

    fn block(&self, descriptors: &mut [libc::pollfd]) {
        let (time, doorbell) = (&self.ticket.vm.time, &self.ticket.doorbell);
        loop {
            let shared = self.lock();
            let (is_blocked, is_waiting) = (
                shared.clock.is_blocked(self.id),
                shared.clock.is_waiting(self.id),
            );
            drop(shared);
            if !is_blocked {
                return;
            } else if !doorbell.wait(if is_waiting { descriptors } else { &mut [] }, -1) {
                continue;
            }
            // If a guest's thread is the cause, it is about to end this wait at its own time.
            drop(time.waking.lock());
            let (mut shared, now) = (self.lock(), tsc::now());
            if time.in_turn && shared.clock.seats_wanted() > 0 {
                let is_waiting = shared.clock.is_waiting(self.id);
                drop(shared);
                doorbell.wait(&mut [], is_waiting.into());
            } else {
                // If not, the cause lies outside, and came at the run's time.
                let clock = &mut shared.clock;
                clock.advance(now);
                clock.make_ready(self.id, clock.time(), now);
                clock.advance(now);
            }
        }
    }

    /// Where threads run in turn, none ends its own wait while another runs, since the host would decide
    /// when. The one that runs looks for them.
    pub(super) fn notice_descriptors(&self) {
        let time = &self.ticket.vm.time;
        if time.in_turn {
            time.wake_ready_waiters(self.now());
        }
    }

    /// Makes a host call that does not block and may make descriptors ready. The threads that
    /// wait for those go on at this thread's time.
    pub fn waking<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let time = self.ticket.vm.time.clone();
        if !time.emulated {
            return call();
        }
        let _one_at_a_time = time.waking.lock();
        let result = call();
        time.wake_ready_waiters(self.now());
        result
    }
}
