//! Walks the guest's page tables, so that the sampler can find the page behind an address.

use kvm_bindings::kvm_sregs;
use tiervm_clock::AddressSpace;
use tiervm_memory::Memory;

const LONG_MODE_ACTIVE: u64 = 1 << 10;
const FIVE_LEVELS: u64 = 1 << 12;
const PRESENT: u64 = 1;
const HUGE: u64 = 1 << 7;
const FRAME: u64 = 0x000f_ffff_ffff_f000;

/// The address space that a vCPU was in when it stopped.
pub(super) struct PageTables<'a> {
    memory: &'a Memory,
    root: u64,
    /// None before the vCPU has reached long mode.
    levels: u32,
    is_idle: bool,
}

impl<'a> PageTables<'a> {
    pub(super) fn of(sregs: &kvm_sregs, is_idle: bool, memory: &'a Memory) -> Self {
        let levels = match (sregs.efer & LONG_MODE_ACTIVE, sregs.cr4 & FIVE_LEVELS) {
            (0, _) => 0,
            (_, 0) => 4,
            _ => 5,
        };
        Self {
            memory,
            root: sregs.cr3 & FRAME,
            levels,
            is_idle,
        }
    }
}

impl AddressSpace for PageTables<'_> {
    fn translate(&self, address: u64) -> Option<u64> {
        walk(self.root, self.levels, address, |place| {
            let mut entry = [0; 8];
            self.memory
                .peek(place, &mut entry)
                .then(|| u64::from_le_bytes(entry))
        })
    }

    /// The guest's kernel runs on the tiers too, but a halted vCPU is no sample of any work.
    fn is_program(&self, _: u64) -> bool {
        !self.is_idle
    }
}

fn walk(root: u64, levels: u32, address: u64, read: impl Fn(u64) -> Option<u64>) -> Option<u64> {
    let mut table = root;
    for level in (0..levels).rev() {
        let shift = 12 + 9 * level;
        let entry = read(table + (address >> shift & 511) * 8).filter(|e| e & PRESENT != 0)?;
        table = entry & FRAME;
        if level == 0 || level <= 2 && entry & HUGE != 0 {
            let within = (1 << shift) - 1;
            return Some(table & !within | address & within);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_huge_and_absent_pages_translate_as_the_processor_would() {
        let read = |place| match place {
            0x1ff8 => Some(0x2001),
            0x2000 => Some(0x3001),
            0x3000 => Some(0x4001),
            0x3008 => Some(0x8000_0000_0060_1081), // huge, not executable, with the PAT bit
            0x4008 => Some(0x9081),
            _ => Some(0),
        };
        let base = 0xffff_ff80_0000_0000;
        assert_eq!(walk(0x1000, 4, base + 0x1234, read), Some(0x9234));
        assert_eq!(walk(0x1000, 4, base + 0x20_0234, read), Some(0x60_0234));
        assert_eq!(walk(0x1000, 4, base + 0x2000, read), None);
    }
}
