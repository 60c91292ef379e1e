//! Decoded instructions, kept between runs.
//!
//! They lie in the order in which they were first met, so straight code is read from consecutive
//! lines and needs no look-up. Each is compared with the program's code once in a run. When the
//! cache is full, the oldest make way.

use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory};

use crate::Stop;
use crate::decode::Decoded;
use crate::program::Source;

const CAPACITY: usize = 1 << 14;
const BUCKETS: usize = CAPACITY / 2;
const LONGEST_INSTRUCTION: usize = 15;
const FETCHED_BYTES: usize = 64;

/// An instruction's bytes, the first in the lowest bits, and zeros after its end.
type Encoding = u128;

pub struct Cache {
    decoded: Vec<Decoded>,
    encodings: Vec<Encoding>,
    /// Hints, newest first: the low bits of an address, and where its instruction was put.
    buckets: Vec<[(u16, u16); 4]>,
    /// A bit for each instruction that this run has compared with the code.
    trusted: [u64; CAPACITY / 64],
    previous: usize,
    oldest: usize,
    fetched: Fetched,
    factory: InstructionInfoFactory,
}

/// The code that was read last, which spares asking the program for every instruction.
struct Fetched {
    address: u64,
    length: usize,
    bytes: [u8; FETCHED_BYTES],
}

impl Fetched {
    fn at(&mut self, address: u64, program: &mut dyn Source) -> &[u8] {
        let mut offset = address.wrapping_sub(self.address) as usize;
        if offset.saturating_add(LONGEST_INSTRUCTION) >= self.length {
            self.length = program.code(address, &mut self.bytes).min(FETCHED_BYTES);
            (self.address, offset) = (address, 0);
        }
        &self.bytes[offset..self.length]
    }
}

fn encoding(code: &[u8], length: u8) -> Option<Encoding> {
    let mut bytes = [0; 16];
    match code.first_chunk() {
        Some(whole) => bytes = *whole,
        None => bytes[..code.len()].copy_from_slice(code),
    }
    let kept = (1 << (8 * length)) - 1;
    (code.len() >= length.into()).then_some(Encoding::from_le_bytes(bytes) & kept)
}

/// Neighbouring instructions get neighbouring buckets.
fn bucket_of(address: u64) -> usize {
    let region = (address >> 12).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
    ((address >> 1) + region) as usize % BUCKETS
}

impl Default for Cache {
    fn default() -> Self {
        // `vzeroupper` uses the most registers and `enter 0, 31` the most memory. Decoding them
        // builds every table and grows the factory's lists, so that no step has to.
        const GREEDIEST: [u8; 7] = [0xc5, 0xf8, 0x77, 0xc8, 0, 0, 31];
        let mut factory = InstructionInfoFactory::new();
        for instruction in Decoder::new(64, &GREEDIEST, DecoderOptions::NONE) {
            Decoded::new(&instruction, factory.info(&instruction));
        }
        Self {
            decoded: Vec::with_capacity(CAPACITY),
            encodings: Vec::with_capacity(CAPACITY),
            buckets: vec![[(0, 0); 4]; BUCKETS],
            trusted: [0; _],
            previous: 0,
            oldest: 0,
            fetched: Fetched {
                address: 0,
                length: 0,
                bytes: [0; FETCHED_BYTES],
            },
            factory,
        }
    }
}

impl Cache {
    /// The code may have changed since it was last read.
    pub fn distrust(&mut self) {
        self.trusted[..self.decoded.len().div_ceil(64)].fill(0);
        self.fetched.length = 0;
    }

    #[inline(always)]
    pub fn at(&mut self, address: u64, program: &mut dyn Source) -> Result<&mut Decoded, Stop> {
        self.previous = match self.find(address) {
            Some(index) if self.trusted[index / 64] >> (index % 64) & 1 == 1 => index,
            found => self.check(found, address, program).ok_or(Stop::Lost)?,
        };
        Ok(&mut self.decoded[self.previous])
    }

    #[inline(always)]
    fn find(&self, address: u64) -> Option<usize> {
        let is_at = |index: &usize| {
            self.decoded
                .get(*index)
                .is_some_and(|d| d.address == address)
        };
        Some(self.previous + 1).filter(is_at).or_else(|| {
            let hints = self.buckets[bucket_of(address)].iter();
            let likely = hints.filter(|(low_bits, _)| *low_bits == address as u16);
            likely.map(|(_, index)| usize::from(*index)).find(is_at)
        })
    }

    /// Returns the index of an instruction that agrees with the code.
    #[inline(never)]
    fn check(
        &mut self,
        found: Option<usize>,
        address: u64,
        program: &mut dyn Source,
    ) -> Option<usize> {
        let code = self.fetched.at(address, program);
        let is_unchanged = |index: &usize| {
            encoding(code, self.decoded[*index].length) == Some(self.encodings[*index])
        };
        let index = match found.filter(is_unchanged) {
            Some(index) => index,
            None => {
                // iced's decoder subtracts pointers cut to 32 bits, which overflows in a buffer
                // that crosses a multiple of 4 GiB. An aligned one cannot.
                #[repr(align(16))]
                struct Aligned([u8; 16]);
                let length = code.len().min(LONGEST_INSTRUCTION);
                let copy = Aligned(encoding(code, length as u8)?.to_le_bytes());
                let code = &copy.0[..length];
                let instruction =
                    Decoder::with_ip(64, code, address, DecoderOptions::NONE).decode();
                if instruction.is_invalid() {
                    return None;
                }
                let decoded = Decoded::new(&instruction, self.factory.info(&instruction));
                self.insert(found, decoded, encoding(code, decoded.length)?)
            }
        };
        self.trusted[index / 64] |= 1 << (index % 64);
        Some(index)
    }

    fn insert(&mut self, stale: Option<usize>, decoded: Decoded, encoding: Encoding) -> usize {
        let index = stale.unwrap_or_else(|| {
            let index = self.oldest;
            self.oldest = (index + 1) % CAPACITY;
            let bucket = &mut self.buckets[bucket_of(decoded.address)];
            bucket.rotate_right(1);
            bucket[0] = (decoded.address as u16, index as u16);
            index
        });
        if index == self.decoded.len() {
            self.decoded.push(decoded);
            self.encodings.push(encoding);
        } else {
            (self.decoded[index], self.encodings[index]) = (decoded, encoding);
        }
        index
    }
}
