//! Rewrites a frequent `syscall` as a jump to the stub.
//!
//! On a paravirtual KVM the instruction takes microseconds, and the code after it runs several times
//! slower for some more, as if the core had forgotten its branches.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::bytes::{decoder, is_pause, is_reading};
use super::flow::{falls_through, may_cover};
use super::image_of;
use super::trampoline::{JUMP_BYTES, SYSCALL};
use crate::thread::Thread;

/// A patch costs about as much time as so many traps, and a page or two of the program's.
const FREQUENT: u32 = 256;
const MOST_SITES: usize = 4096;
const LONGEST_WINDOW: u64 = 24;

/// How many calls have returned to each address.
#[derive(Default)]
pub struct Counts(Mutex<HashMap<u64, u32>>);

impl Counts {
    fn becomes_frequent(&self, address: u64) -> bool {
        let mut counts = self.0.lock();
        if counts.len() >= MOST_SITES {
            counts.clear();
        }
        let count = counts.entry(address).or_default();
        *count = count.saturating_add(1);
        *count == FREQUENT
    }
}

/// The call at the start of `code`, with as many instructions after it as a jump needs.
fn window(code: &[u8]) -> Option<&[u8]> {
    let (mut rest, mut has_left) = (decoder(code.strip_prefix(SYSCALL)?, 0), false);
    while SYSCALL.len() + rest.position() < JUMP_BYTES {
        let next = rest.decode();
        (may_cover(&next, has_left) && !is_reading(&next) && !is_pause(&next)).then_some(())?;
        has_left |= !falls_through(&next);
    }
    Some(&code[..SYSCALL.len() + rest.position()])
}

impl Thread {
    /// To be called at each system call.
    pub fn rewrite_if_frequent(&self) -> Option<()> {
        let (process, next) = (&self.process, self.regs.rip);
        let is_worth_it = self.vcpu.is_paravirtual
            && process.rewrites_counter()
            && process.counter.calls.becomes_frequent(next)
            // Sites are found by unwinding from the call.
            && !self.kernel.platform.memory.wants_sites();
        let address = next
            .checked_sub(SYSCALL.len() as u64)
            .filter(|_| is_worth_it)?;
        let area = process.space.areas(&(address..next)).into_iter().next()?;
        image_of(&area).filter(|_| super::is_code(&area) && area.range.contains(&address))?;
        let bytes = LONGEST_WINDOW.min(area.range.end - address);
        let mut patches = process.counter.patches.lock();
        let code = process
            .space
            .get_many(address, crate::to_usize(bytes))
            .ok()?;
        let code =
            window(&code).filter(|it| !patches.overlaps(&(address..address + it.len() as u64)))?;
        patches.apply(&process.space, address, code);
        Some(())
    }

    /// Where the thread is, by its address in the program if that is at a rewritten call.
    pub fn address_around_call(&self) -> u64 {
        let patches = self.process.counter.patches.lock();
        let own = patches.original_of(self.regs.rip);
        own.filter(|own| patches.is_of_call(*own))
            .unwrap_or(self.regs.rip)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_takes_what_can_move_and_padding_after_a_return() {
        let length = |code: &[u8]| window(code).map(<[u8]>::len);
        // cmp rax, -4096; ja
        assert_eq!(length(b"\x0f\x05\x48\x3d\x00\xf0\xff\xff\x77\x10"), Some(8));
        // ret; nop dword [rax]
        assert_eq!(length(b"\x0f\x05\xc3\x0f\x1f\x00"), Some(6));
        // ret and the next function; a call; no system call; the end of the mapping
        for code in [
            &b"\x0f\x05\xc3\x55\x53\x50"[..],
            b"\x0f\x05\xe8\0\0\0\0",
            b"\x90\x90\x90\x90\x90",
            b"\x0f\x05\x48",
        ] {
            assert_eq!(length(code), None);
        }
    }
}
