//! The machine code that takes a reading's place: a jump, and the trampoline that it leads to.
//!
//! A jump is longer than a reading, so it covers neighbours too, and the trampoline runs copies of
//! those. Nothing can prove that no code jumps to one of them. So each byte of the jump's distance
//! is an invalid opcode: what lands there traps, and the VMM sends it on to the copy.

use iced_x86::{Code, FlowControl, Instruction, Register};
use tiervm_firmware::memory_map::{STUBS, VDSO};
use tiervm_guest_kernel::{stubs, vdso};

use super::bytes::{decoder, is_pause, is_reading};
use crate::to_usize;

pub const JUMP_BYTES: usize = 5;
const JUMP: u8 = 0xe9;
/// Whole instructions that are invalid in 64-bit mode.
const INVALID: [u8; 14] = [
    0x06, 0x07, 0x0e, 0x16, 0x17, 0x1e, 0x1f, 0x27, 0x2f, 0x37, 0x3f, 0x60, 0x61, 0xce,
];

/// `lea rsp, [rsp - 128]` and back, which step over the red zone and keep the flags.
const BELOW_RED_ZONE: &[u8] = b"\x48\x8d\x64\x24\x80";
const ABOVE_RED_ZONE: &[u8] = b"\x48\x8d\xa4\x24\x80\0\0\0";
const LOAD_RAX: &[u8] = b"\x48\xb8";
pub const SYSCALL: &[u8] = b"\x0f\x05";
/// `lea rcx, [rip + 15]`, which is past the rest and a `syscall`; `mov r11, ...`; `jmp r11`.
const LOAD_RCX_AND_R11: &[u8] = b"\x48\x8d\x0d\x0f\0\0\0\x49\xbb";
const JUMP_R11: &[u8] = b"\x41\xff\xe3";
const PUSH_RAX: &[u8] = b"\x50";
const POP_RAX: &[u8] = b"\x58";
const CALL_RAX: &[u8] = b"\xff\xd0";

/// Whether a copy of the instruction elsewhere can do the same.
pub fn can_move(instruction: &Instruction) -> bool {
    // The loader may yet relocate an absolute address, in the original's place.
    let is_absolute = instruction.code() == Code::Mov_r64_imm64
        || (instruction.memory_displ_size() == 8 && instruction.memory_base() == Register::None);
    match instruction.flow_control() {
        FlowControl::Next => !is_absolute && instruction.memory_base() != Register::EIP,
        FlowControl::Return => instruction.code() == Code::Retnq,
        _ => instruction.is_jmp_short_or_near() || instruction.is_jcc_short_or_near(),
    }
}

/// The distances that a jump may have, in groups that lead to about the same place.
pub fn distances() -> impl Iterator<Item = impl Iterator<Item = i32>> {
    let pairs = || (INVALID.into_iter()).flat_map(|high| INVALID.map(|low| [low, high]));
    pairs().map(move |[c, d]| pairs().map(move |[a, b]| i32::from_le_bytes([a, b, c, d])))
}

/// `bytes` of code that jump by `distance`, or with none, that only trap.
pub fn replacement(bytes: usize, distance: Option<i32>) -> Vec<u8> {
    let mut code = Vec::new();
    if let Some(distance) = distance {
        code.push(JUMP);
        code.extend(distance.to_le_bytes());
    }
    code.resize(bytes, INVALID[0]);
    code
}

#[derive(Clone)]
pub struct Trampoline {
    pub address: u64,
    pub code: Vec<u8>,
    /// Each instruction's own address, and that of its copy.
    pub copies: Vec<(u64, u64)>,
}

impl Trampoline {
    /// Does at `address` what `original` does at `from`. None if something is out of reach.
    pub fn new(original: &[u8], from: u64, address: u64) -> Option<Self> {
        let mut this = Self {
            address,
            code: Vec::new(),
            copies: Vec::new(),
        };
        let mut decoder = decoder(original, from);
        while decoder.can_decode() {
            let instruction = decoder.decode();
            let bytes = original.get(to_usize(instruction.ip() - from)..decoder.position())?;
            this.copies.push((instruction.ip(), this.end()));
            if is_reading(&instruction) {
                this.call_routine(&instruction);
            } else if bytes == SYSCALL {
                let stub = (STUBS + stubs::REWRITTEN_CALL).to_le_bytes();
                this.code
                    .extend([LOAD_RCX_AND_R11, &stub, JUMP_R11].concat());
                // A call that is to start again goes back by two bytes.
                this.copies.push((instruction.ip(), this.end()));
                this.code.extend(SYSCALL);
            } else if is_pause(&instruction) {
                let routine = (VDSO + vdso::AFTER_PAUSE).to_le_bytes();
                let call = [PUSH_RAX, LOAD_RAX, &routine, CALL_RAX, POP_RAX].concat();
                this.code
                    .extend([bytes, BELOW_RED_ZONE, &call, ABOVE_RED_ZONE].concat());
            } else if instruction.is_jmp_short_or_near() {
                this.jump(&[JUMP], instruction.near_branch64())?;
            } else if instruction.is_jcc_short_or_near() {
                // The decoder numbers the conditions as the opcodes do, but from one.
                let opcode = [0x0f, 0x80 + instruction.condition_code() as u8 - 1];
                this.jump(&opcode, instruction.near_branch64())?;
            } else {
                let start = this.code.len();
                this.code.extend(bytes);
                if instruction.is_ip_rel_memory_operand() {
                    let field = decoder
                        .get_constant_offsets(&instruction)
                        .displacement_offset();
                    let distance = this.distance_to(instruction.ip_rel_memory_address())?;
                    this.code[start + field..][..4].copy_from_slice(&distance);
                }
            }
        }
        this.jump(&[JUMP], from + original.len() as u64)?;
        Some(this)
    }

    pub fn end(&self) -> u64 {
        self.address + self.code.len() as u64
    }

    fn distance_to(&self, target: u64) -> Option<[u8; 4]> {
        let distance = target.wrapping_sub(self.end()).cast_signed();
        i32::try_from(distance).ok().map(i32::to_le_bytes)
    }

    fn jump(&mut self, opcode: &[u8], target: u64) -> Option<()> {
        self.code.extend(opcode);
        self.code.extend([0; 4]);
        let distance = self.distance_to(target)?;
        *self.code.last_chunk_mut()? = distance;
        Some(())
    }

    fn call_routine(&mut self, reading: &Instruction) {
        let routine = match reading.code() {
            Code::Rdtscp => VDSO + vdso::READ_COUNTER_AND_CPU,
            _ => VDSO + vdso::READ_COUNTER,
        };
        let routine = routine.to_le_bytes();
        let parts = [BELOW_RED_ZONE, LOAD_RAX, &routine, CALL_RAX, ABOVE_RED_ZONE];
        self.code.extend(parts.concat());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FROM: u64 = 0x40_0000;
    const TO: u64 = 0x700_0000;

    fn moved(original: &[u8]) -> Vec<Instruction> {
        let trampoline = Trampoline::new(original, FROM, TO).unwrap();
        Vec::from_iter(decoder(&trampoline.code, TO))
    }

    #[test]
    fn every_byte_after_the_jumps_first_traps() {
        for distance in distances().flatten().step_by(97) {
            let code = replacement(9, Some(distance));
            let target = (FROM + 5).wrapping_add_signed(distance.into());
            assert_eq!(decoder(&code, FROM).decode().near_branch64(), target);
            for byte in &code[1..] {
                assert!(
                    decoder(&[*byte, 0, 0, 0, 0, 0, 0, 0], 0)
                        .decode()
                        .is_invalid()
                );
            }
        }
    }

    #[test]
    fn copies_name_the_same_addresses_and_lead_back() {
        // rdtsc; and byte [rip + 0x100], 0xdf
        let code = moved(b"\x0f\x31\x80\x25\x00\x01\x00\x00\xdf");
        assert_eq!(code[1].immediate64(), VDSO + vdso::READ_COUNTER);
        assert_eq!(code[4].ip_rel_memory_address(), FROM + 9 + 0x100);
        assert_eq!(code[4].immediate8(), 0xdf);
        assert_eq!(code[5].near_branch64(), FROM + 9);
        assert!(Trampoline::new(b"\x0f\x31\x8b\x05\0\0\0\x80", FROM, TO).is_none());
    }

    #[test]
    fn short_jumps_keep_their_conditions_and_targets() {
        for opcode in (0x70..0x80).chain([0xeb]) {
            let original = [opcode, 0xf0];
            let (before, after) = (decoder(&original, FROM).decode(), moved(&original)[0]);
            assert_eq!(after.mnemonic(), before.mnemonic());
            assert_eq!(after.near_branch64(), before.near_branch64());
        }
    }

    #[test]
    fn what_depends_on_its_own_place_does_not_move() {
        let moves = |code: &[u8]| can_move(&decoder(code, FROM).decode());
        assert!(moves(b"\x48\x89\x45\xf8") && moves(b"\xc3"));
        // call, syscall, loop, int3 and mov rax, imm64
        for code in [
            &b"\xe8\0\0\0\0"[..],
            b"\x0f\x05",
            b"\xe2\x00",
            b"\xcc",
            b"\x48\xb8abcdefgh",
        ] {
            assert!(!moves(code), "{code:x?}");
        }
    }
}
