//! Encodes instructions for a place in the arena, and keeps their marks.

use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};

use crate::layout::slot;
use crate::mark::{Mark, Role};

/// A word of the thread's state.
pub fn state(offset: u32) -> MemoryOperand {
    MemoryOperand::new(
        Register::None,
        Register::None,
        1,
        offset.into(),
        8,
        false,
        Register::GS,
    )
}

pub fn at(base: Register, displacement: i32) -> MemoryOperand {
    MemoryOperand::with_base_displ(base, displacement.into())
}

/// Adds an instruction that the translator has made up, by its [`Code`] and operands.
macro_rules! put {
    ($asm:expr, $code:ident) => {
        $asm.put(Ok(iced_x86::Instruction::with(iced_x86::Code::$code)))
    };
    ($asm:expr, $code:ident, $a:expr) => {
        $asm.put(iced_x86::Instruction::with1(iced_x86::Code::$code, $a))
    };
    ($asm:expr, $code:ident, $a:expr, $b:expr) => {
        $asm.put(iced_x86::Instruction::with2(iced_x86::Code::$code, $a, $b))
    };
}
pub(super) use put;

pub const JUMP: &[u8] = &[0xe9];
pub const CALL: &[u8] = &[0xe8];
pub const SHORT_JUMP: &[u8] = &[0xeb];
pub const IF_RCX_IS_ZERO: &[u8] = &[0xe3];
pub const IF_NOT_EQUAL: &[u8] = &[0x0f, 0x85];
pub const IF_ABOVE: &[u8] = &[0x0f, 0x87];
pub const IF_NEGATIVE: &[u8] = &[0x0f, 0x88];
const PADDING: [&[u8]; 4] = [&[], &[0x90], &[0x66, 0x90], &[0x0f, 0x1f, 0]];

pub struct Assembler {
    origin: u32,
    pub bytes: Vec<u8>,
    pub marks: Vec<Mark>,
    encoder: Encoder,
}

impl Assembler {
    pub fn new(origin: u32) -> Self {
        Self {
            origin,
            bytes: Vec::with_capacity(4096),
            marks: Vec::with_capacity(256),
            encoder: Encoder::new(64),
        }
    }

    /// The next byte's offset in the arena.
    pub fn here(&self) -> u32 {
        self.origin + u32::try_from(self.bytes.len()).expect("a plan is small")
    }

    pub fn mark(&mut self, mark: Mark) {
        let offset = self.here();
        self.marks.pop_if(|last| last.offset == offset);
        self.marks.push(Mark { offset, ..mark });
    }

    pub fn is_at_start_of_block(&self) -> bool {
        (self.marks.last()).is_some_and(|it| it.role == Role::Start && it.offset == self.here())
    }

    /// Adds nothing if the instruction has no encoding.
    pub fn try_put(&mut self, instruction: &Instruction) -> Result<(), IcedError> {
        let length = self.bytes.len();
        self.encoder.set_buffer(std::mem::take(&mut self.bytes));
        let result = self.encoder.encode(instruction, 0);
        self.bytes = self.encoder.take_buffer();
        result
            .map(drop)
            .inspect_err(|_| self.bytes.truncate(length))
    }

    pub fn put(&mut self, instruction: Result<Instruction, IcedError>) {
        (instruction.and_then(|it| self.try_put(&it))).expect("the translator's own code is valid");
    }

    pub fn set(&mut self, register: Register, value: u64) {
        match u32::try_from(value) {
            Ok(small) => put!(self, Mov_r32_imm32, register.full_register32(), small),
            Err(_) => put!(self, Mov_r64_imm64, register, value),
        }
    }

    pub fn load(&mut self, register: Register, slot: u32) {
        self.with_state(0x8b, register, slot);
    }

    pub fn store(&mut self, slot: u32, register: Register) {
        self.with_state(0x89, register, slot);
    }

    /// These are so many that they are encoded by hand.
    #[expect(clippy::cast_possible_truncation, reason = "there are 16 registers")]
    fn with_state(&mut self, opcode: u8, register: Register, slot: u32) {
        let number = register.number() as u8;
        (self.bytes).extend([
            0x65,
            0x48 | number >> 3 << 2,
            opcode,
            (number & 7) << 3 | 4,
            0x25,
        ]);
        self.bytes.extend(slot.to_le_bytes());
    }

    /// Stores four bytes, and returns their offset.
    pub fn store_constant(&mut self, slot: u32, value: u32) -> u32 {
        self.bytes.extend([0x65, 0xc7, 4, 0x25]);
        self.bytes.extend(slot.to_le_bytes());
        self.bytes.extend(value.to_le_bytes());
        self.here() - 4
    }

    /// Puts the next byte's offset in place of such a constant.
    pub fn name_here(&mut self, site: u32) {
        let here = self.here().to_le_bytes();
        self.bytes[(site - self.origin) as usize..][..4].copy_from_slice(&here);
    }

    pub fn park(&mut self, register: Register) {
        self.store(slot::register(register.number()), register);
    }

    pub fn unpark(&mut self, register: Register) {
        self.load(register, slot::register(register.number()));
    }

    /// Changes no flag.
    pub fn add(&mut self, register: Register, amount: i32) {
        self.put(Instruction::with2(
            Code::Lea_r64_m,
            register,
            at(register, amount),
        ));
    }

    /// An instruction that ends in a 32-bit distance, and that distance's offset.
    pub fn branch(&mut self, opcode: &[u8]) -> u32 {
        self.bytes.extend(opcode);
        self.bytes.extend([0; 4]);
        self.here() - 4
    }

    /// The same, with the distance in one word, so that it can be changed while it runs.
    pub fn changeable_branch(&mut self, opcode: &[u8]) -> u32 {
        let in_word = (self.here() as usize + opcode.len()) % 8;
        self.bytes
            .extend(PADDING[if in_word > 4 { 8 - in_word } else { 0 }]);
        self.branch(opcode)
    }

    pub fn aim(&mut self, site: u32, target: u32) {
        self.bytes[(site - self.origin) as usize..][..4].copy_from_slice(&distance(site, target));
    }

    pub fn aim_here(&mut self, site: u32) {
        self.aim(site, self.here());
    }

    pub fn jump(&mut self, target: u32) {
        let site = self.branch(JUMP);
        self.aim(site, target);
    }

    /// A short branch over what `skipped` adds.
    pub fn skip<T>(&mut self, opcode: &[u8], skipped: impl FnOnce(&mut Self) -> T) -> T {
        self.bytes.extend(opcode);
        self.bytes.push(0);
        let start = self.bytes.len();
        let result = skipped(self);
        let length = i8::try_from(self.bytes.len() - start).expect("little is skipped");
        self.bytes[start - 1] = length.cast_unsigned();
        result
    }
}

pub fn distance(site: u32, target: u32) -> [u8; 4] {
    target.wrapping_sub(site + 4).to_le_bytes()
}
