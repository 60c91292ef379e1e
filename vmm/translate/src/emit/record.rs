//! The code that writes a block's records.

use iced_x86::{Code, Instruction, MemoryOperand, Register};
use tiervm_cpu::Kind;

use super::assembler::{put, state};
use super::{Block, Emitter};
use crate::decode::Step;
use crate::layout::{COSTLY, MORE, NEAR, NOTE_SHIFT, TRACED, UNFILTERED, WRITES, slot};
use crate::log::{Note, Site};
use crate::operands::{Mask, Operand, Shape};
use crate::{Detail, runtime};

impl Emitter<'_> {
    fn note(&mut self, note: Note) -> u32 {
        self.target.notes.push(note);
        u32::try_from(self.target.notes.len() - 1).expect("each note has code in the arena")
    }

    pub(super) fn note_block(&mut self, block: &Block) -> u32 {
        let ops = block.steps.iter().filter_map(|step| step.op);
        self.note(Note::Block(tiervm_cpu::Block::new(block.address(), ops)))
    }

    pub(super) fn tag_access(&mut self, site: Site) -> u32 {
        let bits = match site.access.kind {
            _ if site.access.is_near => NEAR,
            Kind::Plain => WRITES * u32::from(site.access.writes),
            Kind::Repeated | Kind::NonTemporal | Kind::Flush | Kind::WriteBack => {
                UNFILTERED | COSTLY
            }
            _ => UNFILTERED,
        };
        let traced = (TRACED | MORE) * u32::from(self.target.detail == Detail::Trace);
        self.note(Note::Access(site)) << NOTE_SHIFT | bits | traced
    }

    /// Has the runtime make a record of the word in the thread's state.
    fn record(&mut self, tag: u32) {
        self.asm.store_constant(slot::TAG, tag);
        let way_back = self.asm.store_constant(slot::TAG + 4, 0);
        self.asm.jump(runtime::RECORD);
        self.asm.name_here(way_back);
    }

    /// Records what the scratch register holds, for the accesses that follow.
    fn record_scratch(&mut self, scratch: Register, note: Note) {
        let note = self.note(note);
        self.asm.store(slot::WORD, scratch);
        self.record(note << NOTE_SHIFT | NEAR | MORE);
    }

    fn record_access(
        &mut self,
        site: Site,
        memory: MemoryOperand,
        scratch: Register,
        has_more: bool,
    ) {
        let tag = self.tag_access(site);
        self.address_to(scratch, memory);
        self.asm.store(slot::WORD, scratch);
        self.record(tag | (MORE * u32::from(has_more)));
    }

    pub(super) fn address_to(&mut self, scratch: Register, mut memory: MemoryOperand) {
        if memory.index == Register::AL {
            put!(
                self.asm,
                Movzx_r32_rm8,
                scratch.full_register32(),
                Register::AL
            );
            memory.index = sized_as(scratch, memory);
        }
        if (memory.base, memory.index) == (Register::None, Register::None) {
            return self.asm.set(scratch, memory.displacement.cast_unsigned());
        }
        put!(self.asm, Lea_r64_m, scratch, memory);
    }

    /// The value that is to be stored, and then the budget, which is in `budget` or else parked.
    fn record_exchange(&mut self, stored: Register, budget: Option<Register>, scratch: Register) {
        let code = match stored.size() {
            1 => Code::Movzx_r32_rm8,
            2 => Code::Movzx_r32_rm16,
            _ => Code::Mov_r32_rm32,
        };
        self.asm
            .put(Instruction::with2(code, scratch.full_register32(), stored));
        self.record_scratch(scratch, Note::Before(false));
        match budget {
            Some(register) => put!(self.asm, Mov_r64_rm64, scratch, register),
            None => self.asm.load(scratch, slot::BUDGET),
        }
        self.record_scratch(scratch, Note::Before(true));
    }

    pub(super) fn record_before(
        &mut self,
        step: &Step,
        scratch: Register,
        budget: Option<Register>,
    ) {
        for (index, operand) in step.operands.iter().enumerate() {
            match operand.shape {
                Shape::Single if self.is_looked_up(operand) => continue,
                Shape::Single => {}
                Shape::Exchange(stored) => self.record_exchange(stored, budget, scratch),
                Shape::Repeated => {
                    self.address_to(scratch, operand.memory);
                    let mut site = operand.site;
                    site.before = index > 0;
                    self.record_scratch(scratch, Note::Start(site, operand.memory.base));
                    continue;
                }
                Shape::Gathered {
                    mask,
                    lanes,
                    index_bytes,
                } => {
                    self.record_mask(mask, scratch);
                    self.record_lanes(operand, lanes, index_bytes, scratch);
                    continue;
                }
            }
            let mut site = operand.site;
            site.access.is_near = operand.is_plain_stack();
            self.record_access(site, operand.memory, scratch, false);
        }
    }

    /// Where a `rep` instruction ends is known only after it.
    pub(super) fn record_after(&mut self, step: &Step, scratch: Register) {
        for (index, operand) in step.operands.iter().enumerate() {
            if let Shape::Repeated = operand.shape {
                let mut site = operand.site;
                site.before = index > 0;
                self.record_access(
                    site,
                    operand.memory,
                    scratch,
                    index + 1 < step.operands.len(),
                );
            }
        }
    }

    fn record_mask(
        &mut self,
        Mask {
            register,
            lane_bytes,
        }: Mask,
        scratch: Register,
    ) {
        let code = match (lane_bytes, register.size()) {
            _ if register.is_k() => Code::VEX_Kmovw_r32_kr,
            (4, 16) => Code::VEX_Vmovmskps_r32_xmm,
            (4, _) => Code::VEX_Vmovmskps_r32_ymm,
            (_, 16) => Code::VEX_Vmovmskpd_r32_xmm,
            _ => Code::VEX_Vmovmskpd_r32_ymm,
        };
        let into = scratch.full_register32();
        self.asm.put(Instruction::with2(code, into, register));
        self.record_scratch(scratch, Note::Before(false));
    }

    fn record_lanes(&mut self, operand: &Operand, lanes: u8, index_bytes: u8, scratch: Register) {
        let indices = operand.memory.index;
        let code = match (indices.size(), indices.number() < 16) {
            (16, true) => Code::VEX_Vmovdqu_xmmm128_xmm,
            (32, true) => Code::VEX_Vmovdqu_ymmm256_ymm,
            (16, false) => Code::EVEX_Vmovdqu32_xmmm128_k1z_xmm,
            (32, false) => Code::EVEX_Vmovdqu32_ymmm256_k1z_ymm,
            _ => Code::EVEX_Vmovdqu32_zmmm512_k1z_zmm,
        };
        self.asm
            .put(Instruction::with2(code, state(slot::VECTOR), indices));
        for lane in 0..lanes {
            let index = slot::VECTOR + u32::from(lane * index_bytes);
            match index_bytes {
                4 => put!(self.asm, Movsxd_r64_rm32, scratch, state(index)),
                _ => self.asm.load(scratch, index),
            }
            let memory = MemoryOperand {
                index: sized_as(scratch, operand.memory),
                ..operand.memory
            };
            let mut site = operand.site;
            site.lane = lane;
            self.record_access(site, memory, scratch, lane + 1 < lanes);
        }
    }

    /// Ends a traced block's records.
    pub(super) fn record_block(&mut self, note: u32) {
        self.record(note << NOTE_SHIFT | NEAR);
    }
}

/// The part of `register` that can be an index in `memory`.
fn sized_as(register: Register, memory: MemoryOperand) -> Register {
    match memory.displ_size {
        4 => register.full_register32(),
        _ => register,
    }
}
