//! Random programs that end: any instruction that the decoder knows, between branches of every kind.

use iced_x86::{CpuidFeature, Decoder, DecoderOptions, FlowControl, Instruction};
use iced_x86::{InstructionInfoFactory, Mnemonic, OpAccess, Register};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngCore};

use crate::machine::{DATA, DATA_BYTES, Machine, PAGE, Program};
use crate::processor::{PROGRAM_FLAGS, State, avx512_parts};

const LONG_JUMP: usize = 5;
/// Random stores seldom reach this part of the data, where loops keep their counts.
const COUNTERS: u64 = DATA + DATA_BYTES - 2 * PAGE;

pub fn program(machine: &Machine, rng: &mut SmallRng) -> Program {
    // The code crosses a page's end at a random place.
    let start = rng.random_range(3000..4096);
    let mut writer = Writer {
        machine,
        rng,
        code: vec![0x90; start],
        loops: 0,
    };
    writer.pieces(3);
    let mut program = machine.program(&writer.code);
    program.state.registers.rip += start as u64;
    program.may_write_code = false;
    rng.fill_bytes(&mut program.data);
    for (number, register) in program.state.registers.general.iter_mut().enumerate() {
        *register = if number == 4 {
            *register - 4 * PAGE
        } else {
            value(machine, rng)
        };
    }
    program.state.flags = rng.next_u64() & PROGRAM_FLAGS;
    let mut parts = vec![(1, 160..416)];
    parts.extend(is_x86_feature_detected!("avx").then_some((2, 576..832)));
    for (bit, part) in parts.into_iter().chain(avx512_parts()) {
        program.state.vectors[State::COMPONENTS] |= 1 << bit;
        // Small numbers make indices for gathers.
        for word in program.state.vectors[part].as_chunks_mut().0 {
            let most = *[0, 64, u32::MAX].choose(rng).unwrap();
            *word = rng.random_range(0..=most).to_le_bytes();
        }
    }
    program
}

fn value(machine: &Machine, rng: &mut SmallRng) -> u64 {
    match rng.random_range(0..10) {
        0 => rng.next_u64(),
        1..4 => rng.random_range(0..64),
        _ => machine.data() + rng.random_range(0..DATA_BYTES / 2 / 64) * 64,
    }
}

/// Whether it does the same each time, leaves the test's process whole, and goes on to the next.
fn is_tame(instruction: &Instruction, info: &mut InstructionInfoFactory) -> bool {
    use {CpuidFeature as Feature, Mnemonic::*};
    let asks_the_machine = matches!(
        instruction.mnemonic(),
        Rdtsc
            | Rdtscp
            | Rdrand
            | Rdseed
            | Rdpid
            | Rdpmc
            | Rdpru
            | Cpuid
            | Xgetbv
            | Lsl
            | Lar
            | Sgdt
            | Sidt
            | Sldt
            | Str
            | Smsw
            | Pushf
            | Pushfq
            | Popf
            | Popfq
            | Fnstenv
            | Fnsave
            | Rdpkru
            | Wrpkru
            | Clzero
            | Maskmovq
    );
    let is_wild = |feature: &Feature| {
        use Feature::*;
        matches!(
            feature,
            FSGSBASE
                | FXSR
                | XSAVE
                | XSAVEC
                | XSAVEOPT
                | RTM
                | HLE_or_RTM
                | WAITPKG
                | MONITORX
                | VMX
                | SVM
                | AMX_TILE
                | CET_SS
                | MPX
                | SGX1
                | ENQCMD
                | UINTR
                | LWP
                | MCOMMIT
                | PTWRITE
        )
    };
    let moves_stack_or_segment = info.info(instruction).used_registers().iter().any(|it| {
        let register = it.register().full_register();
        let is_special = register == Register::RSP || register.is_segment_register();
        is_special && !matches!(it.access(), OpAccess::Read | OpAccess::CondRead)
    });
    instruction.flow_control() == FlowControl::Next
        && !matches!(instruction.segment_prefix(), Register::FS | Register::GS)
        && !instruction.is_privileged()
        && !asks_the_machine
        && !moves_stack_or_segment
        && !instruction.cpuid_features().iter().any(is_wild)
}

struct Writer<'a> {
    machine: &'a Machine,
    rng: &'a mut SmallRng,
    code: Vec<u8>,
    loops: usize,
}

impl Writer<'_> {
    fn pieces(&mut self, depth: u32) {
        for _ in 0..self.rng.random_range(1..4 + 6 * depth) {
            match self.rng.random_range(0..if depth == 0 { 12 } else { 19 }) {
                0..9 => self.instruction(),
                9 | 10 => {
                    let (register, value) = (self.register(), value(self.machine, self.rng));
                    self.set(register, value);
                }
                11 => self.code.extend(
                    *[&[0xcc][..], &[0x0f, 0x0b], &[0xf4], &[0xf3, 0x90]]
                        .choose(self.rng)
                        .unwrap(),
                ),
                12 | 13 => self.forward_branch(depth),
                14 => self.repeat(depth),
                15 => self.push_and_pop(depth),
                _ => self.call(depth),
            }
        }
    }

    fn instruction(&mut self) {
        let mut info = InstructionInfoFactory::new();
        loop {
            let (rng, mut bytes) = (&mut *self.rng, Vec::new());
            for (prefix, odds) in [
                (0x66, 4),
                (0xf3, 8),
                (0xf2, 12),
                (0xf0, 12),
                (0x67, 24),
                (0x3e, 40),
            ] {
                bytes.extend(rng.random_ratio(1, odds).then_some(prefix));
            }
            match rng.random_range(0..10) {
                0 => bytes = vec![0xc5],
                1 | 2 => bytes = vec![0xc4, rng.random::<u8>() & 0xe3],
                3 if is_x86_feature_detected!("avx512f") => {
                    bytes = vec![0x62, rng.random::<u8>() & 0xf3]
                }
                map => {
                    bytes.extend(
                        rng.random_bool(0.7)
                            .then(|| rng.random_range(0x40..0x50_u8)),
                    );
                    bytes.extend(
                        *[&[][..], &[0x0f], &[0x0f, 0x38], &[0x0f, 0x3a]]
                            .choose(rng)
                            .filter(|_| map < 7)
                            .unwrap_or(&&[][..]),
                    );
                }
            }
            bytes.resize_with(15, || rng.random());
            let mut decoder = Decoder::new(64, &bytes, DecoderOptions::NONE);
            let instruction = decoder.decode();
            if instruction.is_invalid() || !is_tame(&instruction, &mut info) {
                continue;
            }
            // Where a long repeat stands at a fault depends on whether it is stepped.
            if instruction.is_string_instruction() {
                self.code.extend([0xb9, rng.random_range(0..9), 0, 0, 0]);
            }
            // Most long displacements are made to reach the data.
            let offsets = decoder.get_constant_offsets(&instruction);
            if offsets.displacement_size() == 4 && rng.random_bool(0.9) {
                let to_data = DATA - (self.code.len() + instruction.len()) as u64;
                let near = rng.random_range(0..64) * 64;
                let displacement =
                    near + to_data * u64::from(instruction.is_ip_rel_memory_operand());
                bytes[offsets.displacement_offset()..][..4]
                    .copy_from_slice(&displacement.to_le_bytes()[..4]);
            }
            return self.code.extend(&bytes[..instruction.len()]);
        }
    }

    /// Any but RSP, and most often one that the translator takes.
    fn register(&mut self) -> u8 {
        *[0, 1, 1, 2, 3, 5, 6, 7, 8, 9, 10, 10, 11, 11, 12, 13, 14, 15]
            .choose(self.rng)
            .unwrap()
    }

    fn set(&mut self, register: u8, value: u64) {
        self.code
            .extend([0x48 | register >> 3, 0xb8 | register & 7]);
        self.code.extend(value.to_le_bytes());
    }

    /// Adds an opcode and a distance, and returns where that ends.
    fn relative(&mut self, opcode: &[u8]) -> usize {
        self.code.extend(opcode);
        self.code.extend([0; 4]);
        self.code.len()
    }

    fn aim(&mut self, end: usize, target: usize) {
        let distance = target.wrapping_sub(end).to_le_bytes();
        self.code[end - 4..end].copy_from_slice(&distance[..4]);
    }

    /// A jump (4) or a call (2) through a register or memory. Returns what to aim.
    fn indirect(&mut self, kind: u8) -> usize {
        let register = self.register();
        let (high, low) = (register >> 3, register & 7);
        let address = self.relative(&[0x48 | high << 2, 0x8d, low << 3 | 5]);
        if self.rng.random() {
            self.code
                .extend([0x40 | high, 0xff, 0xc0 | kind << 3 | low]);
        } else {
            for opcode in [
                &[0x48 | high << 2, 0x89, low << 3 | 5][..],
                &[0xff, kind << 3 | 5],
            ] {
                let end = self.relative(opcode);
                self.aim(end, usize::try_from(DATA).unwrap());
            }
        }
        address
    }

    fn forward_branch(&mut self, depth: u32) {
        let condition = self.rng.random_range(0..16);
        let end = match self.rng.random_range(0..6) {
            0 => self.relative(&[0xe9]),
            1 => self.indirect(4),
            // `loop` or `jrcxz`, over a jump.
            2 => self.relative(&[0xe0 | condition & 3, LONG_JUMP.to_le_bytes()[0], 0xe9]),
            _ => self.relative(&[0x0f, 0x80 | condition]),
        };
        self.pieces(depth - 1);
        self.aim(end, self.code.len());
    }

    fn repeat(&mut self, depth: u32) {
        let counter = usize::try_from(COUNTERS).unwrap() + self.loops;
        self.loops += 1;
        let end = self.relative(&[0xc6, 0x05]);
        self.aim(end, counter - 1);
        self.code.push(self.rng.random_range(1..4));
        let top = self.code.len();
        self.pieces(depth - 1);
        let (decrement, branch) = (self.relative(&[0xfe, 0x0d]), self.relative(&[0x0f, 0x8f]));
        self.aim(decrement, counter);
        self.aim(branch, top);
    }

    fn push_and_pop(&mut self, depth: u32) {
        let (from, to) = (self.register(), self.register());
        self.code.extend([0x40 | from >> 3, 0x50 | from & 7]);
        self.pieces(depth - 1);
        self.code.extend([0x40 | to >> 3, 0x58 | to & 7]);
    }

    /// A function, and some calls of it.
    fn call(&mut self, depth: u32) {
        let over = self.relative(&[0xe9]);
        self.pieces(depth - 1);
        let pops = self.rng.random_ratio(1, 5);
        self.code
            .extend(if pops { &[0xc2, 8, 0][..] } else { &[0xc3] });
        self.aim(over, self.code.len());
        for _ in 0..self.rng.random_range(1..3) {
            self.code.extend(pops.then_some(0x50));
            let end = if self.rng.random() {
                self.indirect(2)
            } else {
                self.relative(&[0xe8])
            };
            self.aim(end, over);
        }
    }
}
