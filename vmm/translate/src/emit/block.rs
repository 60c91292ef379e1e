//! One block: where it ends, which registers it borrows, and the order of its parts.

use std::cell::LazyCell;

use iced_x86::FlowControl;
use iced_x86::Register::{self, R8, R9, R10, R11, R12, R13, R14, R15};
use iced_x86::Register::{RBP, RBX, RDI, RDX, RSI};

use super::Emitter;
use super::assembler::{at, put};
use super::instruction::{needs_low_scratch, needs_scratch, saves_state};

use crate::decode::{Flow, Plan, Step};
use crate::layout::{PAGE, slot};
use crate::mark::{Mark, RegisterSet, Role};
use crate::operands::Operand;
use crate::region::{Entry, Origin, Region};
use crate::{Detail, flags};

const MOST_STEPS: usize = 100;
/// With the last step's, they fit in the log's slack.
const MOST_RECORDS: u32 = 200;
/// Those that need no saving come first. The runtime and the flags need RAX and RCX.
const SPARES: [Register; 13] = [
    R10, R11, R9, R8, R15, R14, R13, R12, RBP, RBX, RDI, RSI, RDX,
];

pub struct Block<'a> {
    pub steps: Vec<&'a Step>,
    /// A register that no step uses, for addresses.
    pub scratch: Register,
    used: RegisterSet,
    pub checks_bytes: bool,
}

/// An instruction with AH or its like can name only the first eight registers.
fn spare(used: RegisterSet, is_low: bool) -> Option<Register> {
    (SPARES.into_iter()).find(|it| !used.has(*it) && (!is_low || it.number() < 8))
}

impl<'a> Block<'a> {
    pub fn at(address: u64, plan: &'a Plan, region: &Region) -> Self {
        let may_change = region.source.origin == Origin::Changing;
        let mut block = Self {
            steps: Vec::new(),
            scratch: R10,

            used: RegisterSet::default(),
            checks_bytes: may_change,
        };
        let (mut next, mut is_low, mut records) = (address, false, 0);
        while let Some(step) = plan.steps.get(&next) {
            let used = block.used.union(step.used);
            is_low |= needs_low_scratch(&step.instruction);
            // The next page is read where the block starts.
            let spare = spare(used, is_low).filter(|_| !step.crosses_page() || next == address);
            let Some(scratch) = spare else {
                break;
            };
            (block.scratch, block.used) = (scratch, used);
            block.checks_bytes |= step.end() > region.source.range.end;
            block.steps.push(step);
            records += step.operands.iter().map(Operand::records).sum::<u32>();
            next = step.end();
            // A store may change the very next instruction.
            if step.flow != Flow::Next
                || (may_change && step.stores)
                || next / PAGE != address / PAGE
                || plan.starts.contains(&next)
                || region.has_block(next)
                || block.steps.len() == MOST_STEPS
                || records >= MOST_RECORDS
            {
                break;
            }
        }
        block
    }

    pub fn address(&self) -> u64 {
        self.steps[0].address()
    }

    pub fn last(&self) -> &'a Step {
        self.steps[self.steps.len() - 1]
    }

    /// A return closes a cycle that has no call only if the program has put its address on the stack.
    fn may_close_cycle(&self) -> bool {
        match self.last().flow {
            Flow::Jump(to) | Flow::Branch(to) | Flow::Call(to) => to <= self.last().address(),
            Flow::Next | Flow::Routine(_) | Flow::Stop => false,
            Flow::Return => self.steps.iter().any(|step| step.stores_to_stack),
            _ => true,
        }
    }

    fn borrowed(&self) -> RegisterSet {
        let needs = |step: &&Step| !step.operands.is_empty() || needs_scratch(step);
        match self.steps.iter().any(needs) {
            true => RegisterSet::default().with(self.scratch),
            false => RegisterSet::default(),
        }
    }
}

impl Emitter<'_> {
    pub(super) fn block(&mut self, block: &Block) {
        let (address, last, plan) = (block.address(), block.last(), self.plan);
        let is_traced = self.target.detail == Detail::Trace && !self.is_system();

        (self.target.region.entries).insert((address, Entry::Block), self.asm.here());
        self.asm.mark(Mark::between(Role::Start, address));
        if last.crosses_page() {
            self.fetch(address, last.end() - 1);
        }
        if block.checks_bytes {
            self.check_bytes(block);
        }
        let live = LazyCell::new(|| flags::live_before(&block.steps, plan, !block.checks_bytes));
        if block.may_close_cycle() && !self.is_system() {
            self.check_budget(address, live[0] != 0);
        }

        let count = u8::try_from(block.steps.len()).expect("a block is short");
        let counted = u8::from(!self.is_system());

        let borrowed = block.borrowed();
        let mut mark = Mark {
            unretired: count * counted,
            block: is_traced.then(|| self.note_block(block)),
            ..Mark::between(Role::Passing, address)
        };
        self.take_registers(block, borrowed, &mut mark);
        let looks = match block.steps.iter().all(|step| step.operands.is_empty()) {
            true => Vec::new(),
            false => self.place_looks(block, &live),
        };
        let mut of_last = mark;
        for (index, step) in block.steps.iter().enumerate() {
            of_last = mark;
            self.asm.mark(mark.in_role(Role::Instruction));
            for look in looks.iter().filter(|it| it.before == index) {
                self.look_at_filter(look, block.scratch, mark);
            }
            self.record_before(step, block.scratch, mark.budget);
            match saves_state(step) {
                true => self.save_state(step, block.scratch, mark),
                false => self.instruction(step, block.scratch),
            }
            self.record_after(step, block.scratch);
            mark.address = step.end();
            mark.unretired -= counted;
            // A breakpoint is reported after its instruction, where the next may have no code.
            if step.instruction.flow_control() == FlowControl::Interrupt {
                self.asm.mark(mark.in_role(Role::Instruction));
                put!(self.asm, Nopd);
            }
        }
        self.asm.mark(mark);
        if let Some(note) = mark.block {
            self.record_block(note);
        }
        self.give_registers_back(block, borrowed, mark);
        let before_branch = Mark {
            role: Role::Instruction,
            parked: RegisterSet::TAKEN,
            budget: Some(R11),
            block: None,
            ..of_last
        };
        self.branch(address, last, before_branch);
    }

    /// Pays for the block, gives the program R10 and R11 if it uses them, and parks what is borrowed.
    fn take_registers(&mut self, block: &Block, borrowed: RegisterSet, mark: &mut Mark) {
        let wanted = block.used.union(borrowed);
        mark.budget = [R11, R10].into_iter().find(|it| !wanted.has(*it));
        put!(
            self.asm,
            Lea_r64_m,
            mark.budget.unwrap_or(R11),
            at(R11, -i32::from(mark.unretired))
        );
        if mark.budget.is_none() {
            self.asm.store(slot::BUDGET, R11);
        }
        self.asm.mark(*mark);
        let kept = RegisterSet::TAKEN.without(block.used);
        (RegisterSet::TAKEN.without(kept).iter()).for_each(|it| self.asm.unpark(it));
        (borrowed.without(RegisterSet::TAKEN).iter()).for_each(|it| self.asm.park(it));
        mark.parked = kept.union(borrowed);
    }

    /// The target of an indirect branch ends in R10.
    fn give_registers_back(&mut self, block: &Block, borrowed: RegisterSet, mark: Mark) {
        for register in RegisterSet::TAKEN.iter() {
            if block.steps.iter().any(|step| step.written.has(register)) {
                self.asm.park(register);
            }
        }
        let has_target = matches!(block.last().flow, Flow::JumpThrough | Flow::CallThrough);
        if has_target && block.scratch != R10 {
            put!(self.asm, Mov_r64_rm64, R10, block.scratch);
        }
        (borrowed.without(RegisterSet::TAKEN).iter()).for_each(|it| self.asm.unpark(it));
        match mark.budget {
            Some(R11) => return,
            Some(register) => put!(self.asm, Mov_r64_rm64, R11, register),
            None => self.asm.load(R11, slot::BUDGET),
        }
        self.asm.mark(Mark::between(Role::Passing, mark.address));
    }
}
