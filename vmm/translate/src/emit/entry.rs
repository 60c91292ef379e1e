//! The ways into a block from outside its page: calls and pads.

use iced_x86::MemoryOperand;
use iced_x86::Register::{R10, RCX, RSP};

use super::Emitter;
use super::assembler::{IF_RCX_IS_ZERO, at, put};
use crate::Way;
use crate::mark::{Mark, Role};
use crate::region::{Entry, Link};
use crate::runtime::Routine;

impl Emitter<'_> {
    /// The offset of an entry to a block that has been translated. It is added if it is missing.
    pub(super) fn entry(&mut self, address: u64, entry: Entry) -> u32 {
        self.target.region.entry(address, entry).unwrap_or_else(|| {
            let offset = self.asm.here();
            self.start_entry(address, entry);
            let block = self.target.region.entry(address, Entry::Block);
            self.asm.jump(block.expect("the block has been translated"));
            offset
        })
    }

    /// Adds what comes before the block.
    pub(super) fn start_entry(&mut self, address: u64, entry: Entry) {
        let offset = self.asm.here();
        self.asm.mark(Mark::between(Role::Passing, address));
        match entry {
            Entry::Block => return,
            Entry::Call => {
                put!(self.asm, Mov_rm64_r64, at(RSP, 0), R10);
                self.fetch(address, address);
            }
            Entry::Pad(way) => {
                self.pad(address, way);
                self.pads.push((address, way, offset));
            }
        }
        self.target.region.entries.insert((address, entry), offset);
    }

    /// RCX is parked.
    fn pad(&mut self, address: u64, way: Way) {
        let difference = match i32::try_from(address) {
            Ok(small) => at(R10, -small),
            Err(_) => {
                self.asm.set(RCX, address.wrapping_neg());
                MemoryOperand::with_base_index(RCX, R10)
            }
        };
        put!(self.asm, Lea_r64_m, RCX, difference);
        self.asm.skip(IF_RCX_IS_ZERO, |asm| asm.jump(way.search()));
        if way == Way::Return {
            put!(self.asm, Mov_rm64_r64, at(RSP, -8), R10);
        }
        self.asm.unpark(RCX);
        self.fetch_from(address, at(R10, 0));
    }

    /// The offset of a stub that looks the link's target up, until that has been translated.
    pub(super) fn wait_for_target(&mut self, link: Link) -> u32 {
        let offset = self.asm.here();
        self.asm.mark(Mark::between(Role::Passing, link.target));
        if link.entry == Entry::Call {
            put!(self.asm, Mov_rm64_r64, at(RSP, 0), R10);
        }
        self.asm.set(R10, link.target);
        self.asm.jump(Routine::Jump as u32);
        (self.target.region.waiting.entry(link.target).or_default()).push(link);
        offset
    }
}
