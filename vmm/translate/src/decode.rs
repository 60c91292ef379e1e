//! Finds the instructions that can be reached from an address, and what each one needs.

use std::collections::{BTreeSet, VecDeque};

use iced_x86::{
    Code, Decoder, DecoderError, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory,
    Mnemonic, Register,
};
use rustc_hash::FxHashMap;
use tiervm_cpu::Op;

use crate::layout::PAGE;
use crate::mark::RegisterSet;
use crate::operands::{self, Operand, operands};
use crate::region::{Origin, Region};
use crate::runtime::Routine;
use crate::{Detail, to_usize};

const LONGEST: usize = 15;
/// So many instructions are translated at once. That takes about as long as a few exits from a guest.
pub const MOST_STEPS: usize = 1024;

/// The program's code.
pub trait Text {
    /// The page at `address`, if it may be executed. Only a source's pages and the one after them
    /// are asked for.
    fn page(&mut self, address: u64) -> Option<Box<[u8; 4096]>>;
}

/// What comes after an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    Jump(u64),
    /// By the flags or, like `loop`, by RCX.
    Branch(u64),
    Call(u64),
    JumpThrough,
    CallThrough,
    Return,
    InterruptReturn,
    /// The runtime does part of its work.
    Routine(Routine),
    /// It always faults.
    Stop,
}

pub struct Step {
    /// What is to run, which is `ud2` for what must not.
    pub instruction: Instruction,
    /// Whether that differs from the bytes.
    pub is_changed: bool,
    bytes: [u8; LONGEST],
    pub flow: Flow,
    pub used: RegisterSet,
    pub written: RegisterSet,
    pub stores: bool,
    pub stores_to_stack: bool,
    /// Those that are logged.
    pub operands: Vec<Operand>,
    /// For the core, if it is traced.
    pub op: Option<Op>,
}

impl Step {
    pub fn address(&self) -> u64 {
        self.instruction.ip()
    }

    pub fn end(&self) -> u64 {
        self.instruction.next_ip()
    }

    pub fn crosses_page(&self) -> bool {
        (self.end() - 1) / PAGE != self.address() / PAGE
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.instruction.len()]
    }
}

/// The instructions to translate, and those of them that start a block.
#[derive(Default)]
pub struct Plan {
    pub steps: FxHashMap<u64, Step>,
    pub starts: BTreeSet<u64>,
}

impl Plan {
    /// Follows branches but not calls from `root`, as far as the region has no translation. It has no
    /// step if the first instruction cannot be fetched.
    pub fn from(
        root: u64,
        region: &Region,
        detail: Detail,
        stops_at_flushes: bool,
        text: &mut dyn Text,
    ) -> Self {
        let mut reader = Reader {
            text,
            pages: FxHashMap::default(),
            info: InstructionInfoFactory::new(),
            is_system: region.source.origin == Origin::System,
            detail,
            stops_at_flushes,
        };
        let (mut plan, mut queue) = (Self::default(), VecDeque::from([root]));
        while let Some(mut address) = queue.pop_front() {
            plan.starts.insert(address);
            while region.holds(address) && !region.has_block(address) {
                if plan.steps.contains_key(&address) {
                    plan.starts.insert(address);
                    break;
                }
                let has_room = plan.steps.len() < MOST_STEPS;
                let Some(step) = has_room.then(|| reader.step(address)).flatten() else {
                    break;
                };
                let (flow, end) = (step.flow, step.end());
                plan.steps.insert(address, step);
                if let Flow::Jump(target) | Flow::Branch(target) = flow {
                    queue.push_back(target);
                }
                match flow {
                    Flow::Next | Flow::Branch(_) | Flow::Routine(_) => address = end,
                    Flow::Call(_) | Flow::CallThrough => address = end,
                    _ => break,
                }
            }
        }
        plan.starts.retain(|start| plan.steps.contains_key(start));
        plan
    }
}

struct Reader<'a> {
    text: &'a mut dyn Text,
    pages: FxHashMap<u64, Option<Box<[u8; 4096]>>>,
    info: InstructionInfoFactory,
    is_system: bool,
    detail: Detail,
    stops_at_flushes: bool,
}

impl Reader<'_> {
    /// Copies from `address` to the end of its page, or of `into`.
    fn read(&mut self, address: u64, into: &mut [u8]) -> Option<usize> {
        let start = address / PAGE * PAGE;
        let page = self
            .pages
            .entry(start)
            .or_insert_with(|| self.text.page(start));
        let rest = &page.as_ref()?[to_usize(address - start)..];
        let length = rest.len().min(into.len());
        into[..length].copy_from_slice(&rest[..length]);
        Some(length)
    }

    /// The next page is read only if the instruction reaches into it.
    fn decode(&mut self, address: u64, bytes: &mut [u8; LONGEST]) -> Option<Instruction> {
        let mut length = 0;
        loop {
            length += self.read(address + length as u64, &mut bytes[length..])?;
            let mut decoder = Decoder::with_ip(64, &bytes[..length], address, DecoderOptions::NONE);
            let instruction = decoder.decode();
            if decoder.last_error() != DecoderError::NoMoreBytes || length == LONGEST {
                return Some(instruction);
            }
        }
    }

    fn step(&mut self, address: u64) -> Option<Step> {
        let mut bytes = [0; LONGEST];
        let original = self.decode(address, &mut bytes)?;
        let instruction = match self.is_system {
            true => original,
            false => allowed(original),
        };
        let info = self.info.info(&instruction);
        let (mut used, mut written) = <(RegisterSet, RegisterSet)>::default();
        for it in info
            .used_registers()
            .iter()
            .filter(|it| it.register().is_gpr())
        {
            used = used.with(it.register());
            if operands::writes(it.access()) {
                written = written.with(it.register());
            }
        }
        let mut operands = match self.detail == Detail::Counts || self.is_system {
            true => Vec::new(),
            false => operands(&instruction, info),
        };
        operands.retain(|it| self.detail == Detail::Trace || !it.is_plain_stack());
        let op = (self.detail == Detail::Trace).then(|| Op::new(&instruction, info));
        let stores = || (info.used_memory().iter()).filter(|it| operands::writes(it.access()));
        Some(Step {
            is_changed: instruction != original,
            flow: match instruction.mnemonic() {
                Mnemonic::Clflush | Mnemonic::Clflushopt | Mnemonic::Clwb
                    if self.stops_at_flushes =>
                {
                    Flow::Routine(Routine::Flushed)
                }
                _ => flow(&instruction, self.is_system),
            },
            stores: stores().next().is_some(),
            stores_to_stack: stores().any(|it| it.base() == Register::RSP),
            instruction,
            bytes,
            used,
            written,
            operands,
            op,
        })
    }
}

/// The program's GS has the base 0, as on Linux, and it cannot change that or its code segment.
fn allowed(mut instruction: Instruction) -> Instruction {
    use Code::{Call_rel32_64, Call_rm64, Jmp_rel8_64, Jmp_rel32_64, Jmp_rm64, Retnq, Retnq_imm16};
    use Mnemonic::*;
    let is_near = matches!(
        instruction.code(),
        Call_rel32_64 | Call_rm64 | Jmp_rel8_64 | Jmp_rel32_64 | Jmp_rm64 | Retnq | Retnq_imm16
    );
    let in_its_place = match (instruction.mnemonic(), instruction.flow_control()) {
        (In | Out | Insb | Insw | Insd | Outsb | Outsw | Outsd | Cli | Sti, _) => Some(Code::Hlt),
        (INVALID | Wrgsbase | Lgs, _) => Some(Code::Ud2),
        (Mov | Pop, _) if instruction.op0_register() == Register::GS => Some(Code::Ud2),
        (Syscall | Iretq, _) => None,
        (_, FlowControl::Next | FlowControl::ConditionalBranch | FlowControl::Interrupt) => None,
        (_, FlowControl::Exception | FlowControl::XbeginXabortXend) => None,
        _ => (!is_near).then_some(Code::Ud2),
    };
    if let Some(code) = in_its_place {
        let mut other = Instruction::with(code);
        other.set_len(instruction.len().max(1));
        other.set_ip(instruction.ip());
        return other;
    }
    if instruction.segment_prefix() == Register::GS {
        instruction.set_segment_prefix(Register::None);
    }
    instruction
}

fn flow(instruction: &Instruction, is_system: bool) -> Flow {
    let target = instruction.near_branch_target();
    match (instruction.mnemonic(), instruction.flow_control()) {
        (Mnemonic::Syscall, _) => Flow::Routine(Routine::SystemCall),
        (Mnemonic::Rdtsc, _) if is_system => Flow::Routine(Routine::Nanoseconds),
        (Mnemonic::Rdtsc | Mnemonic::Rdtscp, _) => Flow::Routine(Routine::Counter),
        (Mnemonic::Cpuid, _) => Flow::Routine(Routine::Cpuid),
        (Mnemonic::Pause, _) => Flow::Routine(Routine::Pause),
        (Mnemonic::Rdrand | Mnemonic::Rdseed, _) => Flow::Routine(Routine::Random),
        (Mnemonic::Iretq, _) => Flow::InterruptReturn,
        (Mnemonic::Xbegin, _) | (_, FlowControl::UnconditionalBranch) => Flow::Jump(target),
        (_, FlowControl::ConditionalBranch) => Flow::Branch(target),
        (_, FlowControl::Call) => Flow::Call(target),
        (_, FlowControl::IndirectBranch) => Flow::JumpThrough,
        (_, FlowControl::IndirectCall) => Flow::CallThrough,
        (_, FlowControl::Return) => Flow::Return,
        (Mnemonic::Hlt, _) | (_, FlowControl::Exception) => Flow::Stop,
        _ => Flow::Next,
    }
}
