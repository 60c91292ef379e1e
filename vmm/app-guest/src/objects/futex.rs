//! Who waits on which word.

use parking_lot::{Mutex, MutexGuard};
use rustix::io::{Errno, Result};
use tiervm_clock::Waker;
use tiervm_units::EmulatedInstant;

use crate::base::ThreadId;
use crate::net::Word;
use crate::space::Space;

impl Word {
    pub fn at(space: &Space, address: u64) -> Self {
        (space.shared_address(address)).map_or(Self::Private(space.root(), address), Self::Shared)
    }
}

pub struct Waiter {
    pub thread: ThreadId,
    pub word: Word,
    pub bits: u32,
    pub waker: Waker,
    pub since: EmulatedInstant,
}

/// Waiters in order of arrival, each with the time at which it was woken, once it has been.
/// A waiter stays until it takes itself off.
#[derive(Default)]
pub struct Queue(Vec<(Waiter, Option<EmulatedInstant>)>);

/// An operation that looks at a word or changes it does so under the lock, so that no thread joins
/// the queue or is woken between that and the operation's wake-ups.
#[derive(Default)]
pub struct Futexes(Mutex<Queue>);

impl Futexes {
    /// The queue, if the word still holds `expected`.
    pub fn lock_if(
        &self,
        space: &Space,
        address: u64,
        expected: u32,
    ) -> Result<MutexGuard<'_, Queue>> {
        // A far page comes back now, not while other threads wait for the lock.
        space.load(address)?;
        let queue = self.lock();
        (space.load(address)? == expected)
            .then_some(queue)
            .ok_or(Errno::AGAIN)
    }

    pub fn lock(&self) -> MutexGuard<'_, Queue> {
        self.0.lock()
    }
}

impl Queue {
    pub fn join(&mut self, waiter: Waiter) {
        self.0.push((waiter, None));
    }

    /// Leaves the queue if the thread was woken or gives up. Returns when it was woken.
    pub fn leave(&mut self, thread: ThreadId, gives_up: bool) -> Option<EmulatedInstant> {
        let index = self.0.iter().position(|(w, _)| w.thread == thread)?;
        (gives_up || self.0[index].1.is_some()).then(|| self.0.remove(index).1)?
    }

    /// When the last of a word's waiters began to wait.
    pub fn last_arrival(&self, word: Word) -> Option<EmulatedInstant> {
        let waiting = (self.0.iter()).filter(|(w, woken)| w.word == word && woken.is_none());
        waiting.map(|(waiter, _)| waiter.since).max()
    }

    pub fn wake(&mut self, word: Word, bits: u32, most: u32, now: EmulatedInstant) -> u32 {
        let waiting = self.0.iter_mut().filter(|(waiter, woken)| {
            waiter.word == word && waiter.bits & bits != 0 && woken.is_none()
        });
        waiting
            .take(most as usize)
            .fold(0, |count, (waiter, woken)| {
                *woken = Some(now);
                waiter.waker.wake(now);
                count + 1
            })
    }

    /// Makes waiters on one word wait on another, behind those that do already. Returns how many.
    pub fn requeue(&mut self, from: Word, to: Word, most: u32) -> u32 {
        let waiting = (self.0).extract_if(.., |(w, woken)| w.word == from && woken.is_none());
        let moved = Vec::from_iter(waiting.take(most as usize));
        moved.into_iter().fold(0, |count, (waiter, _)| {
            self.join(Waiter { word: to, ..waiter });
            count + 1
        })
    }
}
