//! Threads that wait by spinning on a word of memory.
//!
//! Left to spin, such a thread would count as its own work all the time in which the awaited one
//! has no host core. So translated code comes out after a few pauses in a row.
//! The thread then waits on the clock until a word that its loop reads has
//! changed, and goes on at the writer's time. Others look for such a change at their checkpoints,
//! which come sooner while a thread waits so.

use std::time::Duration;

use kvm_bindings::kvm_regs;
use tiervm_clock::Wake;
use tiervm_lookahead::{Lookahead, Registers};
use tiervm_translate::PAUSES_A_LOOK;
use tiervm_units::{EmulatedInstant, nanos};

use super::Thread;
use crate::net::Channel;
use crate::objects::{Loop, Spinner, Word, watched};
use crate::process::Kernel;
use crate::space::Space;

/// A loop may also count its turns and give up. So a wait ends after this long, and twice as long
/// each further time, and the thread really spins for a quarter of that.
const FIRST_WAIT: Duration = Duration::from_micros(500);
const MOST_DOUBLINGS: u32 = 3;
const A_TURN: Duration = Duration::from_nanos(40);
/// A loop that cannot be sat out is looked at ever more rarely, down to once in this many pauses.
const MOST_PAUSES_UNSEEN: u64 = 1 << 12;

#[derive(Default)]
pub struct Spin {
    lookahead: Option<Box<Lookahead>>,
    /// What it last waited for in vain, and how often in a row.
    awaited: Vec<Word>,
    timeouts: u32,
    pauses_unseen: u64,
    /// If its last stretch has ended by polling a DAX device, its registers then.
    polled_with: Option<kvm_regs>,
}

fn channel(space: &Space, word: &Word) -> Channel {
    Channel::Futex(crate::net::Word::at(space, word.address))
}

impl Kernel {
    /// Wakes the spinners whose words have changed, and returns when they go on. `written` is asked
    /// for the time of that change.
    fn release_spinners(
        &self,
        is_barrier: bool,
        written: impl FnOnce() -> EmulatedInstant,
    ) -> Option<EmulatedInstant> {
        let mut spinners = self.spinners.waiting.lock();
        let is_over = |it: &mut Spinner| it.words.iter().any(|word| word.has_changed(&it.space));
        let released = Vec::from_iter(spinners.extract_if(.., is_over));
        let last_arrival = released.iter().map(|spinner| spinner.since).max()?;
        // The thread that the host ran last may not be the last to come to a barrier on the clock.
        let time = match is_barrier || released.len() > 1 {
            true => written().max(last_arrival),
            false => written(),
        };
        for spinner in &released {
            for channel in spinner
                .words
                .iter()
                .map(|word| channel(&spinner.space, word))
            {
                self.messages(channel).note(channel, time, || self.now());
            }
        }
        released.iter().for_each(|spinner| spinner.waker.wake(time));
        Some(time)
    }
}

impl Thread {
    /// At a checkpoint of a thread that may have written what others wait for.
    /// It may be about to wake all waiters at a barrier.
    pub fn release_spinners(&mut self, is_barrier: bool) {
        if let Some(time) = self
            .kernel
            .release_spinners(is_barrier, || self.clock.now())
        {
            self.catch_up(time);
        }
    }

    fn watched_words(&mut self) -> (Vec<Word>, Loop) {
        let registers = Registers {
            general: tiervm_host::kvm::general_registers(&self.regs),
            rip: self.regs.rip,
            rflags: self.regs.rflags,
            fs_base: self.vcpu.thread_pointer(),
            gs_base: self.vcpu.page_address(),
        };

        let lookahead = self.spin.lookahead.get_or_insert_default();
        watched(lookahead, &self.process.space, &registers)
    }

    /// After a stretch. The clock itself finds the loops that wait for a DAX device that VMs share.
    pub fn sit_out_poll(&mut self) {
        let now = self.clock.has_polled().then_some(self.regs);
        let before = std::mem::replace(&mut self.spin.polled_with, now);
        if now.is_some() {
            self.release_spinners(false);
            self.clock.sit_out_poll(now == before);
        }
    }

    /// The thread has come out in the middle of many pauses.
    pub fn sit_out_spin(&mut self) {
        let (words, mut kind) = self.watched_words();
        // Only this VM's threads would look for a change.
        if self.clock.is_in_step() && words.iter().any(|it| self.space().is_dax(it.address)) {
            kind = Loop::Other;
        }
        let pauses = match kind {
            Loop::Waits => self.wait_for_change(words),
            Loop::HasEnded | Loop::Other => {
                self.release_spinners(false);
                // The wait may have ended since the thread left the guest.
                for word in words {
                    self.received_on(channel(self.space(), &word));
                }
                let unseen = &mut self.spin.pauses_unseen;
                let growth = if kind == Loop::Other { *unseen } else { 1 };
                *unseen = (*unseen + growth).clamp(PAUSES_A_LOOK, MOST_PAUSES_UNSEEN);
                *unseen
            }
        };

        (self.translated.iter()).for_each(|it| it.context.allow_pauses(pauses));
    }

    /// Returns for how many pauses the thread is then to spin.
    fn wait_for_change(&mut self, words: Vec<Word>) -> u64 {
        let (kernel, space, now) = (
            self.kernel.clone(),
            self.process.space.clone(),
            self.clock.now(),
        );
        let before = std::mem::take(&mut self.spin.awaited);
        if before.is_empty() || before.iter().any(|word| word.has_changed(&space)) {
            self.spin.timeouts = 0;
        }
        let wait = FIRST_WAIT * (1 << self.spin.timeouts.min(MOST_DOUBLINGS));
        kernel.spinners.waiting.lock().push(Spinner {
            thread: self.id,
            space,
            words: words.clone(),
            since: now,
            waker: self.waker.clone(),
        });
        // A change by now is this thread's, or came at an unknown time since its last checkpoint.
        kernel.release_spinners(false, || now);
        let wake = match self.has_to_stop() {
            true => Wake::Woken,
            false => self.clock.spin_until(now + wait),
        };
        kernel
            .spinners
            .waiting
            .lock()
            .retain(|it| it.thread != self.id);
        self.spin.pauses_unseen = 0;
        if wake != Wake::TimedOut {
            return 0;
        }
        (self.spin.awaited, self.spin.timeouts) = (words, self.spin.timeouts.saturating_add(1));
        nanos(wait / 4) / nanos(A_TURN)
    }
}
