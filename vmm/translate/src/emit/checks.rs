//! What a block makes sure of before it runs. None of it changes a flag that the program may read.

use iced_x86::MemoryOperand;
use iced_x86::Register::{self, AL, GS, R10, R10D, R11, RAX};

use super::assembler::{Assembler, IF_NEGATIVE, IF_NOT_EQUAL};
use super::assembler::{at, put};
use super::{Block, Emitter, Stub};
use crate::layout::{PAGE, slot};
use crate::mark::{Mark, RegisterSet, Role};
use crate::runtime;

/// The byte that stands for the code in its page. Pages differ in it, to share the cache's sets.
fn byte_of_page(address: u64) -> u64 {
    let page = address / PAGE;
    page * PAGE + page % 64 * 64
}

/// Reads the thread's own page if R10 is 0, and faults if it is all ones.
fn trip(asm: &mut Assembler, mark: Mark) {
    asm.mark(mark.in_role(Role::Check));
    let wire = MemoryOperand::new(R10D, Register::None, 1, 0, 0, false, GS);
    put!(asm, Mov_r32_rm32, R10D, wire);
    asm.mark(mark.in_role(Role::Passing));
}

impl Emitter<'_> {
    /// Reads the page of `byte`, with the program at `address`.
    pub(super) fn fetch(&mut self, address: u64, byte: u64) {
        match i32::try_from(byte_of_page(byte)) {
            Ok(low) => self.fetch_from(
                address,
                MemoryOperand::with_displ(low.cast_unsigned().into(), 8),
            ),
            Err(_) => {
                self.asm.set(R10, byte_of_page(byte));
                self.fetch_from(address, at(R10, 0));
            }
        }
    }

    pub(super) fn fetch_from(&mut self, address: u64, byte: MemoryOperand) {
        // A block's first byte must not lie under this mark.
        if self.asm.is_at_start_of_block() {
            put!(self.asm, Nopd);
        }
        self.asm.mark(Mark::between(Role::Fetch, address));
        put!(self.asm, Movzx_r32_rm8, R10D, byte);
        self.asm.mark(Mark::between(Role::Passing, address));
    }

    /// The budget's upper half is all ones once it is spent. A branch is quicker than a fault, but
    /// needs the flags.
    pub(super) fn check_budget(&mut self, address: u64, keeps_flags: bool) {
        self.asm.store(slot::PROGRESS, R11);
        if !keeps_flags {
            self.asm.mark(Mark::between(Role::Passing, address));
            put!(self.asm, Test_rm64_r64, R11, R11);
            let site = self.asm.branch(IF_NEGATIVE);
            return self.stubs.push(Stub::Spent { site, address });
        }
        put!(self.asm, Mov_r64_rm64, R10, R11);
        put!(self.asm, Bswap_r64, R10);
        trip(&mut self.asm, Mark::between(Role::Passing, address));
    }

    pub(super) fn report_spent(&mut self, address: u64) {
        self.asm.mark(Mark::between(Role::Passing, address));
        self.asm.set(R10, address);
        self.asm.jump(runtime::SPENT);
    }

    pub(super) fn check_bytes(&mut self, block: &Block) {
        let address = block.address();
        let bytes = Vec::from_iter(block.steps.iter().flat_map(|step| step.bytes()).copied());
        self.asm.park(RAX);
        self.asm.mark(Mark {
            parked: RegisterSet::TAKEN.with(RAX),
            ..Mark::between(Role::Fetch, address)
        });
        put!(self.asm, Lahf);
        put!(self.asm, Seto_rm8, AL);
        self.asm.set(R10, address);
        let (mut sites, mut done) = (Vec::new(), 0_u16);
        // Each is aligned, since the program may have turned alignment checks on.
        while let rest @ [_, ..] = &bytes[done.into()..] {
            let place = at(R10, done.into());
            done += match ((address + u64::from(done)) % 4, rest) {
                (0, &[a, b, c, d, ..]) => {
                    put!(
                        self.asm,
                        Cmp_rm32_imm32,
                        place,
                        u32::from_le_bytes([a, b, c, d])
                    );
                    4
                }
                (0 | 2, &[a, b, ..]) => {
                    put!(
                        self.asm,
                        Cmp_rm16_imm16,
                        place,
                        u32::from_le_bytes([a, b, 0, 0])
                    );
                    2
                }
                _ => {
                    put!(self.asm, Cmp_rm8_imm8, place, u32::from(rest[0]));
                    1
                }
            };
            sites.push(self.asm.branch(IF_NOT_EQUAL));
        }
        self.stubs.push(Stub::Stale { sites, address });
        self.restore_flags();
        self.asm.mark(Mark::between(Role::Passing, address));
    }

    pub(super) fn report_stale(&mut self, address: u64) {
        self.asm.mark(Mark::between(Role::Stale, address));
        self.restore_flags();
        put!(self.asm, Ud2);
    }

    fn restore_flags(&mut self) {
        put!(self.asm, Add_AL_imm8, AL, 0x7f);
        put!(self.asm, Sahf);
        self.asm.unpark(RAX);
    }
}
