//! The look at the filter that comes before each plain access. Most hit, and cost six instructions.
//!
//! A look changes the flags. So it goes where they are dead, which may be some steps before its access,
//! and saves them only if there is no such place.

use iced_x86::MemoryOperand;
use iced_x86::Register::{self, AL, EAX, GS, RAX};
use tiervm_cpu::{Kind, LINE};

use super::assembler::{IF_ABOVE, IF_NOT_EQUAL, put, state};
use super::{Block, Emitter, Stub};
use crate::layout::{FILTER_LINES, USED_TAGS, WRITTEN_TAGS, slot};
use crate::mark::{Mark, Role};
use crate::operands::Operand;
use crate::{Detail, runtime};

pub struct Look<'a> {
    operand: &'a Operand,
    /// The index of the step that it comes before.
    pub before: usize,
    saves_flags: bool,
}

/// The way from a look that has missed to the runtime.
pub struct Missed {
    site: u32,
    mark: Mark,
    memory: MemoryOperand,
    scratch: Register,
    tag: u32,
    routine: u32,
}

impl Emitter<'_> {
    /// The runtime sees to all other accesses.
    pub(super) fn is_looked_up(&self, operand: &Operand) -> bool {
        let MemoryOperand {
            index, displ_size, ..
        } = operand.memory;
        self.target.detail == Detail::Lines
            && operand.site.access.kind == Kind::Plain
            && displ_size == 8
            && index != AL
    }

    /// `live` has the flags that may be read from each step on.
    pub(super) fn place_looks<'a>(&self, block: &Block<'a>, live: &[u32]) -> Vec<Look<'a>> {
        let (mut looks, steps) = (Vec::<Look>::new(), &block.steps);
        // What the runtime records may change the filter, so no look goes before that.
        let mut earliest = 0;
        for (index, step) in steps.iter().enumerate() {
            for operand in &step.operands {
                if !self.is_looked_up(operand) {
                    earliest = index + 1;
                    continue;
                }
                let parts = [operand.memory.base, operand.memory.index];
                let changes = |it: &usize| {
                    (parts.iter()).any(|part| part.is_gpr() && steps[*it].written.has(*part))
                };
                let first = (0..index)
                    .rfind(changes)
                    .map_or(0, |it| it + 1)
                    .max(earliest);
                let dead = (first.min(index)..=index).rfind(|it| live[*it] == 0);
                looks.push(Look {
                    operand,
                    before: dead.unwrap_or(index),
                    saves_flags: dead.is_none(),
                });
            }
        }
        looks
    }

    pub(super) fn look_at_filter(&mut self, look: &Look, scratch: Register, mark: Mark) {
        let (memory, site) = (look.operand.memory, look.operand.site);
        let (tags, routine) = match site.access.writes {
            true => (WRITTEN_TAGS, runtime::MISSED_STORE),
            false => (USED_TAGS, runtime::MISSED_LOAD),
        };
        if look.saves_flags {
            put!(self.asm, Mov_r64_rm64, scratch, RAX);
            put!(self.asm, Lahf);
            put!(self.asm, Seto_rm8, AL);
            put!(self.asm, Mov_rm32_r32, state(slot::KEPT_FLAGS), EAX);
            put!(self.asm, Mov_r64_rm64, RAX, scratch);
        }
        let branch = self.compare_tag(memory, tags, scratch);
        let (tag, site) = (self.tag_access(site), self.asm.branch(branch));
        let mark = mark.in_role(Role::Passing);
        self.stubs.push(Stub::Missed(Missed {
            site,
            mark,
            memory,
            scratch,
            tag,
            routine,
        }));
        if look.saves_flags {
            put!(self.asm, Mov_r64_rm64, scratch, RAX);
            put!(self.asm, Mov_r32_rm32, EAX, state(slot::KEPT_FLAGS));
            put!(self.asm, Add_AL_imm8, AL, 0x7f);
            put!(self.asm, Sahf);
            put!(self.asm, Mov_r64_rm64, RAX, scratch);
        }
    }

    /// Returns the branch that a miss takes.
    #[expect(clippy::cast_possible_truncation, reason = "a remainder is small")]
    fn compare_tag(
        &mut self,
        memory: MemoryOperand,
        tags: u32,
        scratch: Register,
    ) -> &'static [u8] {
        let (low, none) = (scratch.full_register32(), Register::None);
        if (memory.base, memory.index) == (none, none) {
            let line = memory.displacement.cast_unsigned() / LINE;
            self.asm.set(scratch, (line * LINE).wrapping_neg());
            put!(
                self.asm,
                Cmp_r64_rm64,
                scratch,
                state(tags + 8 * (line as u32 % FILTER_LINES))
            );
            return IF_NOT_EQUAL;
        }
        // With the smallest displacement that will do.
        let memory = MemoryOperand {
            displ_size: u32::from(memory.displacement != 0),
            ..memory
        };
        put!(self.asm, Lea_r32_m, low, memory);
        put!(self.asm, Shr_rm32_imm8, low, 3);
        put!(self.asm, And_rm32_imm32, low, 8 * FILTER_LINES - 8);
        put!(
            self.asm,
            Mov_r64_rm64,
            scratch,
            MemoryOperand::new(scratch, none, 1, tags.into(), 8, false, GS)
        );
        let sum = match memory.index == none {
            true => MemoryOperand {
                index: scratch,
                scale: 1,
                ..memory
            },
            false => {
                if memory.base != none {
                    put!(self.asm, Add_r64_rm64, scratch, memory.base);
                }
                MemoryOperand {
                    base: scratch,
                    ..memory
                }
            }
        };
        put!(self.asm, Lea_r64_m, scratch, sum);
        put!(self.asm, Cmp_rm64_imm8, scratch, LINE as i32 - 1);
        IF_ABOVE
    }

    pub(super) fn finish_look(&mut self, missed: &Missed) {
        self.asm.aim_here(missed.site);
        self.asm.mark(missed.mark);
        self.address_to(missed.scratch, missed.memory);
        self.asm.store(slot::WORD, missed.scratch);
        self.asm.store_constant(slot::TAG, missed.tag);
        self.asm.store_constant(slot::TAG + 4, missed.site + 4);
        self.asm.jump(missed.routine);
        // The next stub runs between blocks, where the budget is in R11 again.
        (self.asm).mark(Mark::between(Role::Passing, missed.mark.address));
    }
}
