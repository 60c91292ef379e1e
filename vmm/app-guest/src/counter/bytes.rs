//! What bytes alone can tell of a reading of the counter.

use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Instruction, Register};
use memchr::memmem;

/// `rdtsc` and `rdtscp`.
const OPCODES: [&[u8]; 2] = [b"\x0f\x31", b"\x0f\x01\xf9"];
/// `lfence` and `mfence`.
const FENCES: [&[u8]; 2] = [b"\x0f\xae\xe8", b"\x0f\xae\xf0"];
/// How far from a hit [`resembles_reading`] looks, on either side.
pub const CONTEXT: usize = 32;

pub fn decoder(code: &[u8], address: u64) -> Decoder<'_> {
    Decoder::with_ip(64, code, address, DecoderOptions::NONE)
}

pub fn is_reading(instruction: &Instruction) -> bool {
    matches!(instruction.code(), Code::Rdtsc | Code::Rdtscp)
}

pub fn is_pause(instruction: &Instruction) -> bool {
    instruction.code() == Code::Pause
}

pub fn pauses(code: &[u8]) -> impl Iterator<Item = usize> {
    memmem::find_iter(code, b"\xf3\x90")
}

/// Where either opcode occurs, in no order. Most hits lie inside other instructions.
pub fn hits(code: &[u8]) -> impl Iterator<Item = usize> {
    (OPCODES.into_iter()).flat_map(|opcode| memmem::find_iter(code, opcode))
}

/// Whether a hit stands in company that chance does not give it: beside a fence, or before the
/// shift that joins the counter's halves. That is enough for a warning, and never for a patch.
pub fn resembles_reading(code: &[u8], hit: usize) -> bool {
    let (before, from) = code.split_at(hit);
    let mut after = decoder(&from[..from.len().min(CONTEXT)], 0)
        .into_iter()
        .skip(1);
    let is_fence = |next: &Instruction| matches!(next.code(), Code::Lfence | Code::Mfence);
    let is_shift = |next: &Instruction| {
        next.code() == Code::Shl_rm64_imm8
            && next.op0_register() != Register::None
            && next.immediate8() == 32
    };
    let goes_on = |next: &Instruction| next.flow_control() == FlowControl::Next;
    let near = Vec::from_iter(after.by_ref().take(4).take_while(goes_on));
    FENCES.iter().any(|fence| before.ends_with(fence))
        || near.first().is_some_and(is_fence)
        || near.iter().any(is_shift)
}

/// Whether decoding from the first byte on meets a reading at `hit`. None if it first meets what
/// no program runs, which shows that the bytes are not all code.
pub fn sweeps_to_reading(code: &[u8], hit: usize) -> Option<bool> {
    for instruction in decoder(code, 0) {
        let is_zeros = instruction.code() == Code::Add_rm8_r8
            && code[crate::to_usize(instruction.ip())..].starts_with(&[0, 0]);
        if instruction.next_ip() > hit as u64 {
            return Some(is_reading(&instruction));
        } else if instruction.is_invalid()
            || is_zeros
            || (instruction.is_privileged() && instruction.code() != Code::Hlt)
        {
            break;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use rand::{RngCore, SeedableRng};

    use super::*;

    fn resembles(code: &[u8]) -> bool {
        hits(code).any(|hit| resembles_reading(code, hit))
    }

    #[test]
    fn the_usual_idioms_resemble_a_reading() {
        assert!(resembles(b"\x0f\x31\x48\xc1\xe2\x20\x48\x09\xd0"));
        assert!(resembles(b"\x0f\x01\xf9\x89\xc0\x48\xc1\xe2\x20"));
        assert!(resembles(b"\x0f\xae\xe8\x0f\x31\xc3"));
        // cmp al, 15; xor ebx, eax
        assert!(!resembles(b"\x3c\x0f\x31\xc3\x48\xc1\xe2\x20"));
    }

    #[test]
    fn random_bytes_do_not() {
        let mut noise = vec![0; 32 << 20];
        rand::rngs::SmallRng::seed_from_u64(1).fill_bytes(&mut noise);
        assert!(hits(&noise).count() > 400);
        assert!(!resembles(&noise));
    }
}
