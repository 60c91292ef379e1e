//! The words through which a thread's stub hands a system call to its helper, with no exit.
//!
//! The guest can write them all. It can make any call that way, and nothing else.

use std::sync::atomic::Ordering::SeqCst;

use kvm_bindings::kvm_regs;
use tiervm_firmware::memory_map::STUBS;
use tiervm_guest_kernel::stubs;
use tiervm_guest_kernel::thread_page::{self, ANSWER, DOOR, Door as State};

use super::SystemPage;

pub struct Door(pub(super) SystemPage);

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

    /// The thread has left the guest with a call, which it posted first.
    pub(super) fn forget_call(&self) {
        self.turn(State::Posted, State::Closed);
    }

    /// Whether an open door has a call.
    pub fn has_call(&self) -> bool {
        self.0.word(DOOR).load(SeqCst) != State::Open as u64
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
        let state = if stays_open {
            State::Open
        } else {
            State::Closed
        };
        self.0.word(DOOR).store(state as u64, SeqCst);
        let stub = match result {
            None => stubs::LEAVE,
            Some(_) => stubs::ANSWERED,
        };
        self.0.word(ANSWER).store(STUBS + stub, SeqCst);
    }
}
