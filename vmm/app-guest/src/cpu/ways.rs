//! Which of the stubs' ways a thread's system calls take.

use tiervm_firmware::memory_map::STUBS;
use tiervm_guest_kernel::{stubs, thread_page};

use super::{Door, Vcpu};

/// A system call's way to its stub is timed after one in so many.
const CALLS_A_TIMING: u32 = 8;

impl Vcpu {
    /// After a system call that left the registers as `syscall` does, lets the next take the shorter
    /// ways, and now and then has the guest time one. [`Self::resume`] comes first.
    pub fn resume_after_call(&mut self, process: i32, thread: i32) {
        self.page
            .set(thread_page::PROCESS_ID, process.cast_unsigned().into());
        self.page
            .set(thread_page::THREAD_ID, thread.cast_unsigned().into());
        if self.is_translated {
            return self.set_ways_in([stubs::ALWAYS_LEAVING, stubs::KNOWN_OR_POSTED]);
        }
        // A slow `syscall` must come to the VMM, to be rewritten.
        let way_in = if self.is_paravirtual {
            stubs::ALWAYS_POSTED
        } else {
            stubs::KNOWN_OR_POSTED
        };
        self.set_ways_in([way_in, stubs::KNOWN_OR_POSTED]);
        self.calls = self.calls.wrapping_add(1);
        if self.calls < CALLS_A_TIMING || self.calls.is_multiple_of(CALLS_A_TIMING) {
            self.fd.sync_regs_mut().regs.rip = STUBS + stubs::TIME_TRAP;
        }
    }

    pub(super) fn set_ways_in(&self, [trapped, rewritten]: [u64; 2]) {
        self.page.set(thread_page::WAY_IN, STUBS + trapped);
        self.page
            .set(thread_page::REWRITTEN_WAY_IN, STUBS + rewritten);
    }

    pub fn door(&self) -> Door {
        Door(self.page.clone())
    }

    /// Lets so many pauses go by before the thread is next taken to spin.
    pub fn allow_pauses(&self, count: u64) {
        self.page.set(thread_page::PAUSES_LEFT, count);
    }
}
