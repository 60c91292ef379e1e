//! The futex call, and the futexes that a thread releases as it ends.

use rustix::io::{Errno, Result};
use tiervm_units::EmulatedInstant;

use super::time::NANOSECONDS;
use super::{Argument, valid};
use crate::net::{Channel, Word};
use crate::objects::Waiter;
use crate::thread::{Thread, never_restart};

const ANY: u32 = u32::MAX;
/// Linux's limit, which ends a walk of a circular list.
const MOST_ROBUST_LOCKS: usize = 2048;

/// A signed 12-bit field of `FUTEX_WAKE_OP`'s operation.
fn field(operation: u32, shift: u32) -> i32 {
    (operation << (20 - shift)).cast_signed() >> 20
}

/// Whether these registers hold a call that wakes all of a futex's waiters, as at a barrier's end.
pub fn wakes_all(call: &kvm_bindings::kvm_regs) -> bool {
    call.rax == libc::SYS_futex as u64
        && i32::from_register(call.rsi) & libc::FUTEX_CMD_MASK == libc::FUTEX_WAKE
        && u32::from_register(call.rdx) == i32::MAX.cast_unsigned()
}

/// Linux wakes one waiter before it looks at the count.
fn at_least_one(count: u32) -> u32 {
    count.cast_signed().max(1).cast_unsigned()
}

impl Thread {
    /// `fourth` points at a timeout, or is a second count.
    pub fn futex(
        &mut self,
        address: u64,
        operation: i32,
        value: u32,
        fourth: u64,
        other: u64,
        last: u32,
    ) -> Result<u32> {
        valid(address.is_multiple_of(4))?;
        let (kernel, now) = (self.kernel.clone(), self.clock.now());
        let word = Word::at(self.space(), address);
        let (futexes, second_count) = (&kernel.futexes, u32::from_register(fourth));
        match operation & libc::FUTEX_CMD_MASK {
            libc::FUTEX_WAIT => {
                let deadline = self.duration(fourth, NANOSECONDS)?.map(|span| now + span);
                self.wait_on_futex(address, value, ANY, deadline)
            }
            libc::FUTEX_WAIT_BITSET => {
                valid(last != 0)?;
                let origin = self.clock_origin(match operation & libc::FUTEX_CLOCK_REALTIME {
                    0 => libc::CLOCK_MONOTONIC,
                    _ => libc::CLOCK_REALTIME,
                })?;
                let reading = self.duration(fourth, NANOSECONDS)?;
                let deadline = reading.map(|at| EmulatedInstant::START + at.saturating_sub(origin));
                self.wait_on_futex(address, value, last, deadline)
            }
            command @ (libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET) => {
                let bits = if command == libc::FUTEX_WAKE {
                    ANY
                } else {
                    last
                };
                valid(bits != 0)?;
                // Waking all ends a barrier. The thread that the host ran last may not be the last
                // to arrive on the clock, and none may leave before that one.
                if value == i32::MAX.cast_unsigned() {
                    let last_arrival = futexes.lock().last_arrival(word);
                    last_arrival
                        .into_iter()
                        .for_each(|time| self.catch_up(time));
                    self.received_on(Channel::Futex(word));
                }
                self.sending_on(Channel::Futex(word));
                let now = self.clock.now();
                Ok(futexes.lock().wake(word, bits, at_least_one(value), now))
            }
            command @ (libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE) => {
                valid(other.is_multiple_of(4) && (value | second_count).cast_signed() >= 0)?;
                let to = Word::at(self.space(), other);
                self.sending_on(Channel::Futex(word));
                let mut queue = match command {
                    libc::FUTEX_REQUEUE => futexes.lock(),
                    _ => futexes.lock_if(self.space(), address, last)?,
                };
                Ok(queue.wake(word, ANY, value, now) + queue.requeue(word, to, second_count))
            }
            libc::FUTEX_WAKE_OP => {
                // As in `lock_if`, the page is brought in first.
                self.space().update(other, |same| same)?;
                let second = Word::at(self.space(), other);
                self.sending_on(Channel::Futex(word));
                self.sending_on(Channel::Futex(second));
                let mut queue = futexes.lock();
                let wakes_both = self.apply_wake_operation(other, last)?;
                let second_count = at_least_one(second_count) * u32::from(wakes_both);
                let woken = queue.wake(word, ANY, at_least_one(value), now);
                Ok(woken + queue.wake(second, ANY, second_count, now))
            }
            _ => Err(self.lacks("priority-inheritance futexes", Errno::NOSYS)),
        }
    }

    fn wait_on_futex(
        &mut self,
        address: u64,
        expected: u32,
        bits: u32,
        deadline: Option<EmulatedInstant>,
    ) -> Result<u32> {
        let word = Word::at(self.space(), address);
        let waiter = Waiter {
            thread: self.id,
            word,
            bits,
            waker: self.waker.clone(),
            since: self.clock.now(),
        };
        let queue = self.kernel.futexes.lock_if(self.space(), address, expected);
        let joined = queue.map(|mut queue| queue.join(waiter));
        joined.inspect_err(|_| self.received_on(Channel::Futex(word)))?;
        loop {
            let paused = self.pause(&[], deadline);
            let left = (self.kernel.futexes.lock()).leave(self.id, paused != Ok(false));
            if let Some(woken) = left {
                self.catch_up(woken);
                return Ok(0);
            }
            match paused {
                Ok(false) => {}
                Ok(true) => return Err(Errno::TIMEDOUT),
                Err(error) if deadline.is_some() => return Err(never_restart(error)),
                Err(error) => return Err(error),
            }
        }
    }

    /// Changes the word, and returns how its old value compares.
    fn apply_wake_operation(&self, address: u64, operation: u32) -> Result<bool> {
        let (change, comparison) = (operation >> 28 & 7, operation >> 24 & 15);
        valid(change <= 4 && comparison <= 5)?;
        let operand = match field(operation, 12).cast_unsigned() {
            shift if operation >> 31 != 0 => 1 << (shift & 31),
            operand => operand,
        };
        let old = self.space().update(address, |old| {
            let results = [
                operand,
                old.wrapping_add(operand),
                old | operand,
                old & !operand,
            ];
            results
                .get(change as usize)
                .copied()
                .unwrap_or(old ^ operand)
        })?;
        let (old, to) = (old.cast_signed(), field(operation, 0));
        Ok([
            old == to,
            old != to,
            old < to,
            old <= to,
            old > to,
            old >= to,
        ][comparison as usize])
    }

    fn wake_one(&self, address: u64) {
        let (word, now) = (Word::at(self.space(), address), self.clock.now());
        self.kernel.futexes.lock().wake(word, ANY, 1, now);
    }

    /// Lets whoever joins the thread go on.
    pub fn wake_joiner(&self) {
        if self.clear_on_exit != 0 && self.space().update(self.clear_on_exit, |_| 0).is_ok() {
            self.wake_one(self.clear_on_exit);
        }
    }

    /// Marks the robust locks that the thread still holds.
    pub fn abandon_robust_locks(&self) {
        // A bad pointer ends this quietly, as it does on Linux.
        let _ = self.walk_robust_list();
    }

    fn walk_robust_list(&self) -> Result<()> {
        let [first, offset, pending]: [u64; 3] = self.space().get(self.robust_list)?;
        let next = |entry: &u64| self.space().get::<u64>(entry & !1).ok();
        let listed = std::iter::successors(Some(first), next).take(MOST_ROBUST_LOCKS);
        let listed = Vec::from_iter(listed.take_while(|&entry| entry != self.robust_list));
        for entry in listed.into_iter().chain((pending != 0).then_some(pending)) {
            let word = (entry & !1).wrapping_add(offset);
            let is_mine = |lock: u32| lock & libc::FUTEX_TID_MASK == self.id.cast_unsigned();
            let abandon = |lock| match is_mine(lock) {
                true => lock & libc::FUTEX_WAITERS | libc::FUTEX_OWNER_DIED,
                false => lock,
            };
            let lock = self.space().update(word, abandon)?;
            // It may have let go of the pending one, and not yet woken the next.
            if is_mine(lock) || (entry == pending && lock & libc::FUTEX_TID_MASK == 0) {
                self.wake_one(word);
            }
        }
        Ok(())
    }
}
