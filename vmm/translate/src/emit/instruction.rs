//! One instruction of a block's body. Most are copied.

use iced_x86::{Code, Instruction, Mnemonic, OpKind, Register};

use super::Emitter;
use super::assembler::{put, state};
use crate::decode::{Flow, Step};
use crate::layout::slot;
use crate::mark::{Mark, Role};
use crate::runtime::Routine;

/// The address that an operand relative to RIP stands for.
fn relative_address(instruction: &Instruction) -> Option<u64> {
    let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
    (has_memory && instruction.is_ip_rel_memory_operand())
        .then(|| instruction.ip_rel_memory_address())
}

fn is_far(instruction: &Instruction) -> bool {
    relative_address(instruction).is_some_and(|address| i32::try_from(address).is_err())
}

pub fn needs_scratch(step: &Step) -> bool {
    matches!(step.flow, Flow::JumpThrough | Flow::CallThrough)
        || is_far(&step.instruction) && step.instruction.code() != Code::Lea_r64_m
}

pub fn needs_low_scratch(instruction: &Instruction) -> bool {
    let is_high = |register| (Register::AH..=Register::BH).contains(&register);
    (is_high(instruction.op0_register()) || is_high(instruction.op1_register()))
        && is_far(instruction)
}

/// Whether it is `xsave` or its like, with a mask in RAX that is no part of its address.
pub fn saves_state(step: &Step) -> bool {
    use Mnemonic::{Xsave, Xsave64, Xsavec, Xsavec64, Xsaveopt, Xsaveopt64};
    let it = &step.instruction;
    let parts = [it.memory_base(), it.memory_index()].map(Register::full_register);
    matches!(
        it.mnemonic(),
        Xsave | Xsave64 | Xsavec | Xsavec64 | Xsaveopt | Xsaveopt64
    ) && !parts.contains(&Register::RAX)
}

impl Emitter<'_> {
    /// Leaves out the components from the sixteenth on, such as AMX's, for which `cpuid` tells of no room.
    pub(super) fn save_state(&mut self, step: &Step, scratch: Register, mark: Mark) {
        self.asm.park(Register::RAX);
        let parked = mark.parked.with(Register::RAX);
        (self.asm).mark(Mark { parked, ..mark }.in_role(Role::Instruction));
        put!(self.asm, Movzx_r32_rm16, Register::EAX, Register::AX);
        self.instruction(step, scratch);
        self.asm.unpark(Register::RAX);
    }

    /// All of it but its branch. An indirect one leaves its target in `scratch`.
    pub(super) fn instruction(&mut self, step: &Step, scratch: Register) {
        let (instruction, first) = (step.instruction, step.instruction.op0_register());
        match (instruction.mnemonic(), step.flow) {
            (_, Flow::JumpThrough | Flow::CallThrough) => {
                let mut load = instruction;
                load.set_code(Code::Mov_r64_rm64);
                load.set_op1_kind(instruction.op0_kind());
                load.set_op1_register(first);
                load.set_op0_kind(OpKind::Register);
                load.set_op0_register(scratch);
                load.set_has_repe_prefix(false);
                load.set_has_repne_prefix(false);
                self.encode(load, scratch);
            }
            (Mnemonic::Rdtscp, Flow::Routine(_)) => self.read_cpu(Register::RCX),
            (Mnemonic::Rdpid, _) => self.read_cpu(first),
            (Mnemonic::Xgetbv, _) if self.target.saved_state.is_some() => {
                self.asm
                    .set(Register::RAX, self.target.saved_state.unwrap_or(0).into());
                self.asm.set(Register::RDX, 0);
            }
            (Mnemonic::Rdgsbase, _) => self.asm.set(first, 0),
            // The transaction aborts at once, and for no reason that a second try would mend.
            (Mnemonic::Xbegin, _) => self.asm.set(Register::RAX, 0),
            (_, Flow::Routine(Routine::Random)) => match first.size() {
                2 => put!(self.asm, Mov_r16_rm16, first, state(slot::RANDOM)),
                4 => put!(self.asm, Mov_r32_rm32, first, state(slot::RANDOM)),
                _ => self.asm.load(first, slot::RANDOM),
            },
            (_, Flow::Next | Flow::Stop | Flow::Routine(Routine::Pause | Routine::Flushed)) => {
                self.copy(step, scratch)
            }
            _ => {}
        }
    }

    fn read_cpu(&mut self, into: Register) {
        put!(
            self.asm,
            Mov_r32_rm32,
            into.full_register32(),
            state(self.target.cpu)
        );
    }

    fn copy(&mut self, step: &Step, scratch: Register) {
        let instruction = step.instruction;
        match relative_address(&instruction) {
            Some(address) if instruction.code() == Code::Lea_r64_m => {
                self.asm.set(instruction.op0_register(), address);
            }
            None if !step.is_changed => self.asm.bytes.extend(step.bytes()),
            _ => self.encode(instruction, scratch),
        }
    }

    fn encode(&mut self, mut instruction: Instruction, scratch: Register) {
        match relative_address(&instruction) {
            Some(address) if is_far(&instruction) => {
                self.asm.set(scratch, address);
                instruction.set_memory_base(scratch);
                instruction.set_memory_displacement64(0);
                instruction.set_memory_displ_size(0);
            }
            Some(_) => {
                instruction.set_memory_base(Register::None);
                instruction.set_memory_displ_size(8);
            }
            None => {}
        }
        // Only an instruction that has grown past 15 bytes has no encoding.
        if self.asm.try_put(&instruction).is_err() {
            put!(self.asm, Ud2);
        }
    }
}
