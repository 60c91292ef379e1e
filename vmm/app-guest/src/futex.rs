//! Who waits on which word.

use parking_lot::Mutex;
use rustix::io::{Errno, Result};
use tiervm_units::EmulatedInstant;

use crate::space::Space;
use crate::thread::ThreadId;
use tiervm_machine::clock::Waker;

/// Names a futex.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Word {
    /// By its address space and its address there.
    Private(u64, u64),
    /// By its physical address.
    Shared(u64),
}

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
pub struct Futexes(Mutex<Vec<(Waiter, Option<EmulatedInstant>)>>);

impl Futexes {
    /// Joins the queue if the word still holds `expected`; no wake-up can come between the two.
    pub fn join(&self, space: &Space, address: u64, waiter: Waiter, expected: u32) -> Result<()> {
        // A far page comes back now, not while other threads wait for the lock.
        space.load(address)?;
        let mut waiters = self.0.lock();
        if space.load(address)? != expected {
            return Err(Errno::AGAIN);
        }
        waiters.push((waiter, None));
        Ok(())
    }

    /// Leaves the queue if the thread was woken or gives up. Returns when it was woken.
    pub fn leave(&self, thread: ThreadId, gives_up: bool) -> Option<EmulatedInstant> {
        let mut waiters = self.0.lock();
        let index = waiters.iter().position(|(w, _)| w.thread == thread)?;
        (gives_up || waiters[index].1.is_some()).then(|| waiters.remove(index).1)?
    }

    /// When the last of a word's waiters began to wait.
    pub fn last_arrival(&self, word: Word) -> Option<EmulatedInstant> {
        let waiters = self.0.lock();
        let waiting = (waiters.iter()).filter(|(w, woken)| w.word == word && woken.is_none());
        waiting.map(|(waiter, _)| waiter.since).max()
    }

    pub fn wake(&self, word: Word, bits: u32, most: u32, now: EmulatedInstant) -> u32 {
        let mut waiters = self.0.lock();
        let waiting = waiters.iter_mut().filter(|(waiter, woken)| {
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

    /// Makes waiters on one word wait on another, and returns how many.
    pub fn requeue(&self, from: Word, to: Word, most: u32) -> u32 {
        let mut waiters = self.0.lock();
        let waiting = (waiters.iter_mut()).filter(|(w, woken)| w.word == from && woken.is_none());
        waiting.take(most as usize).fold(0, |count, (waiter, _)| {
            waiter.word = to;
            count + 1
        })
    }
}
