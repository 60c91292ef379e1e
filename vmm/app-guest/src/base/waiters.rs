//! Threads that wait for something that has no descriptor, such as a child or a semaphore.

use tiervm_clock::Waker;
use tiervm_units::EmulatedInstant;

use super::ids::ThreadId;

pub type Waiter = (ThreadId, Waker);

/// Keep it under the lock of what is waited for. Each is woken once, and looks again.
#[derive(Default)]
pub struct Waiters(Vec<Waiter>);

impl Waiters {
    pub fn extend(&mut self, waiter: Option<Waiter>) {
        if let Some(new) = waiter {
            // After `execve` the id may be another thread's.
            self.0.retain(|(id, _)| *id != new.0);
            self.0.push(new);
        }
    }

    pub fn wake_all(&mut self, now: EmulatedInstant) {
        self.0.drain(..).for_each(|(_, waker)| waker.wake(now));
    }
}
