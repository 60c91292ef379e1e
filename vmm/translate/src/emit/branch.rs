//! How a block ends.
//!
//! A call is a real call and a return a real return, so that the processor predicts them. The stack
//! holds a translated address for a few instructions of each, and then the program's again.

use iced_x86::Register::{CX, R10, R10W, R11, RCX, RSP};
use iced_x86::{Code, MemoryOperand};

use super::assembler::{CALL, JUMP, SHORT_JUMP, at, put};
use super::{Emitter, Stub};
use crate::Way;
use crate::decode::{Flow, Step};
use crate::layout::{PAGE, slot};
use crate::mark::{Mark, Role};
use crate::region::{Entry, Link};

impl Emitter<'_> {
    /// Adds all of `step`'s branch that does not lead on to the next block. `mark` is for its faults.
    pub(super) fn branch(&mut self, block: u64, step: &Step, mark: Mark) {
        match step.flow {
            Flow::Branch(target) => self.conditional(block, step, target),
            Flow::Call(target) if self.target.region.holds(target) => {
                self.asm.mark(mark);
                self.asm.set(R10, step.end());
                self.link(CALL, target, Entry::Call);
            }
            Flow::Call(target) => {
                self.asm.set(R10, target);
                self.call_through(step, mark);
            }
            Flow::CallThrough => self.call_through(step, mark),
            Flow::JumpThrough => self.jump_through(),
            Flow::Return => self.return_from_call(step, mark),
            Flow::InterruptReturn => {
                self.asm.mark(mark);
                put!(self.asm, Mov_r64_rm64, R10, at(RSP, 32));
                put!(self.asm, Mov_r64_rm64, R10, at(RSP, 0));
                self.asm.add(RSP, 16);
                put!(self.asm, Popfq);
                put!(self.asm, Pop_r64, RSP);
                self.jump_through();
            }
            Flow::Routine(routine) => {
                self.asm.set(R10, step.end());
                if routine.calls_out() {
                    self.asm.store(slot::BUDGET, R11);
                    self.asm.mark(Mark {
                        budget: None,
                        ..Mark::between(Role::Passing, step.end())
                    });
                }
                self.asm.jump(routine as u32);
                self.asm.mark(Mark::between(Role::Passing, step.end()));
            }
            Flow::Next | Flow::Jump(_) | Flow::Stop => {}
        }
    }

    /// Goes from the block at `from` to `target`. Returns it if it is to come next, with no jump.
    pub(super) fn go(&mut self, from: u64, target: u64) -> Option<u64> {
        if !self.target.region.holds(target) {
            self.asm.set(R10, target);
            self.jump_through();
            return None;
        }
        if target / PAGE != from / PAGE {
            self.fetch(target, target);
        }
        if self.is_due(target) {
            return Some(target);
        }
        self.link(JUMP, target, Entry::Block);
        None
    }

    /// Adds the pad by which a call or a routine comes back to `address`, and goes on there.
    pub(super) fn come_back(&mut self, address: u64, way: Way) -> Option<u64> {
        let region = &self.target.region;
        if !region.holds(address) || region.entry(address, Entry::Pad(way)).is_some() {
            put!(self.asm, Int3);
            return None;
        }
        self.start_entry(address, Entry::Pad(way));
        self.go(address, address)
    }

    fn link(&mut self, opcode: &[u8], target: u64, entry: Entry) {
        let is_known =
            self.plan.steps.contains_key(&target) || self.target.region.has_block(target);
        let site = match is_known {
            true => self.asm.branch(opcode),
            false => self.asm.changeable_branch(opcode),
        };
        self.links.push(Link {
            site,
            target,
            entry,
        });
    }

    fn conditional(&mut self, from: u64, step: &Step, target: u64) {
        let (instruction, bytes) = (&step.instruction, step.bytes());
        let condition = [
            0x0f,
            0x80 | (instruction.condition_code() as u8).wrapping_sub(1),
        ];
        if !instruction.is_jcc_short_or_near() {
            // `loop` and `jrcxz` reach only 127 bytes.
            self.asm.bytes.extend(&bytes[..bytes.len() - 1]);
            self.asm.bytes.push(2);
            let site = self.asm.skip(SHORT_JUMP, |asm| asm.branch(JUMP));
            self.stubs.push(Stub::Leave { site, from, target });
        } else if target / PAGE == from / PAGE {
            self.link(&condition, target, Entry::Block);
        } else {
            let site = self.asm.branch(&condition);
            self.stubs.push(Stub::Leave { site, from, target });
        }
    }

    /// Leaves in RCX what, times 8, is the address of R10's place in a table.
    fn find_place(&mut self, way: Way) -> MemoryOperand {
        self.asm.set(RCX, (self.target.tables + way.table()) / 8);
        put!(self.asm, Mov_r16_rm16, CX, R10W);
        MemoryOperand::with_index_scale_displ_size(RCX, 8, 0, 8)
    }

    fn jump_through(&mut self) {
        self.asm.park(RCX);
        let place = self.find_place(Way::Jump);
        put!(self.asm, Jmp_rm64, place);
    }

    fn call_through(&mut self, step: &Step, from: Mark) {
        self.asm.mark(from);
        let (site, returns_to) = (self.asm.branch(CALL), step.end());
        self.stubs.push(Stub::CallThrough {
            site,
            from,
            returns_to,
        });
    }

    pub(super) fn finish_call_through(&mut self, from: Mark, returns_to: u64) {
        self.asm.mark(Mark::between(Role::Passing, from.address));
        self.asm.park(RCX);
        self.asm.set(RCX, returns_to);
        put!(self.asm, Mov_rm64_r64, at(RSP, 0), RCX);
        let place = self.find_place(Way::Jump);
        put!(self.asm, Jmp_rm64, place);
    }

    fn return_from_call(&mut self, step: &Step, mark: Mark) {
        self.asm.mark(mark);
        put!(self.asm, Mov_r64_rm64, R10, at(RSP, 0));
        if step.instruction.code() == Code::Retnq_imm16 {
            self.asm
                .add(RSP, 8 + i32::from(step.instruction.immediate16()));
            return self.jump_through();
        }
        self.asm.park(RCX);
        self.asm.mark(Mark {
            parked: mark.parked.with(RCX),
            ..mark
        });
        let place = self.find_place(Way::Return);
        put!(self.asm, Mov_r64_rm64, RCX, place);
        put!(self.asm, Mov_rm64_r64, at(RSP, 0), RCX);
        put!(self.asm, Retnq);
    }
}
