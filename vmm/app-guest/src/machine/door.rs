//! The words through which a thread's stub hands a system call or a stop to its helper, with no exit.
//!
//! The guest can write them all. It can make any call that way, and nothing else.

use std::sync::atomic::Ordering::SeqCst;

use kvm_bindings::kvm_regs;
use tiervm_firmware::memory_map::STUBS;
use tiervm_guest_kernel::stubs;
use tiervm_guest_kernel::thread_page::{self, ANSWER, DOOR, Door as State};

use super::system_memory::SystemPage;

pub struct Door(pub SystemPage);

impl Door {
    fn turn(&self, from: State, to: State) -> bool {
        (self
            .0
            .word(DOOR)
            .compare_exchange(from as u64, to as u64, SeqCst, SeqCst))
        .is_ok()
    }

    /// Fails while the thread is on its way out with a call.
    pub fn open(&self) -> bool {
        self.turn(State::Closed, State::Open)
    }

    /// Fails if a call has been posted, which must then be answered.
    pub fn close(&self) -> bool {
        self.turn(State::Open, State::Closed)
    }

    /// The thread has left the guest with a call or a stop, which it posted first.
    pub fn forget(&self, posted: State) {
        self.turn(posted, State::Closed);
    }

    /// Whether an open door has a call.
    pub fn has_call(&self) -> bool {
        self.0.word(DOOR).load(SeqCst) != State::Open as u64
    }

    /// If what it has is a stop of translated code, the registers that the translator needs.
    pub fn stop(&self) -> Option<kvm_regs> {
        (self.0.word(DOOR).load(SeqCst) == State::Stopped as u64).then(|| kvm_regs {
            r10: self.0.get(thread_page::ARGUMENTS),
            r11: self.0.get(thread_page::ARGUMENTS + 8),
            ..kvm_regs::default()
        })
    }

    /// Only the registers that hold the call's number and arguments, and where it returns to.
    pub fn call(&self) -> kvm_regs {
        let [rdi, rsi, r10, r8, r9] =
            [0, 1, 2, 3, 4].map(|n| self.0.get(thread_page::ARGUMENTS + 8 * n));
        let (rax, rdx) = (self.0.get(thread_page::RAX), self.0.get(thread_page::RDX));
        kvm_regs {
            rip: self.0.get(thread_page::RIP),
            rax,
            rdi,
            rsi,
            rdx,
            r10,
            r8,
            r9,
            ..kvm_regs::default()
        }
    }

    /// Lets the thread go on with `result`, or without one, leave the guest.
    pub fn answer(&self, result: Option<u64>, stays_open: bool) {
        result
            .iter()
            .for_each(|rax| self.0.set(thread_page::RAX, *rax));
        self.reply(result.map_or(stubs::LEAVE, |_| stubs::ANSWERED), stays_open);
    }

    /// The same after a stop, with the registers that the translator has changed.
    pub fn answer_stop(&self, regs: Option<kvm_regs>, stays_open: bool) {
        let Some(regs) = regs else {
            return self.reply(stubs::STOP_LEAVES, stays_open);
        };
        self.0.set(thread_page::RIP, regs.rip);
        self.0.set(thread_page::ARGUMENTS, regs.r10);
        self.0.set(thread_page::ARGUMENTS + 8, regs.r11);
        self.reply(stubs::STOP_ANSWERED, stays_open);
    }

    fn reply(&self, stub: u64, stays_open: bool) {
        let state = match stays_open {
            true => State::Open,
            false => State::Closed,
        };
        self.0.word(DOOR).store(state as u64, SeqCst);
        self.0.word(ANSWER).store(STUBS + stub, SeqCst);
    }
}
