//! What the tests share: a program of two buffers, and random instructions.

#![expect(unsafe_code, reason = "runs code on the host")]

mod functions;
mod hostile;
mod instructions;
mod native;
mod snippets;

use rand::Rng;
use rand::rngs::SmallRng;

use crate::{Program, Vectors};

#[derive(Clone, Default)]
struct Buffers {
    code_address: u64,
    code: Vec<u8>,
    data_address: u64,
    data: Vec<u8>,
    vectors: Option<Box<Vectors>>,
    fetches: usize,
}

fn from(buffer: &[u8], start: u64, address: u64) -> &[u8] {
    buffer
        .get(address.wrapping_sub(start) as usize..)
        .unwrap_or_default()
}

impl Program for Buffers {
    fn code(&mut self, address: u64, into: &mut [u8]) -> usize {
        let code = from(&self.code, self.code_address, address);
        let length = code.len().min(into.len());
        into[..length].copy_from_slice(&code[..length]);
        length
    }

    fn read(&mut self, address: u64, into: &mut [u8]) -> bool {
        let data = from(&self.data, self.data_address, address).get(..into.len());
        data.map(|data| into.copy_from_slice(data)).is_some()
    }

    fn vectors(&mut self) -> Option<Box<Vectors>> {
        self.fetches += 1;
        self.vectors.clone()
    }
}

/// Eight bytes that are likely to be on an edge, as an integer, as floats or as text.
fn awkward_word(random: &mut SmallRng) -> u64 {
    const EDGES: [f64; 8] = [
        0.0,
        -0.0,
        0.5,
        2.5,
        2147483648.0,
        1e19,
        f64::INFINITY,
        f64::NAN,
    ];
    let float = |random: &mut SmallRng| match random.random_range(0..40) {
        edge @ 0..8 => EDGES[edge],
        _ => random.random_range(-300.0..300.0),
    };
    let single = |random: &mut SmallRng| u64::from((float(random) as f32).to_bits());
    match random.random_range(0..10) {
        0 => random.random_range(-2_i64..3).cast_unsigned(),
        1 => random.random_range(0..70),
        2 => (1_u64 << (8 * random.random_range(1..=8) - 1)) - random.random_range(0..2),
        3 | 4 => float(random).to_bits(),
        5 | 6 => single(random) << 32 | single(random),
        7 => random.random::<u64>() & 0x8303_0303_8303_0303,
        _ => random.random(),
    }
}

/// Random bytes that begin as one of the encodings does, so that many are valid.
fn likely_instruction(random: &mut SmallRng) -> [u8; 15] {
    let mut bytes: [u8; 15] = random.random();
    let [first, second, third]: [u8; 3] = random.random();
    let map = random.random_range(1..4);
    // Instructions of two operands must leave the field for a third empty.
    let third_operand = if random.random() { 0x78 } else { 0 };
    let mut start = |parts: &[&[u8]]| {
        let begun = parts.iter().copied().flatten();
        bytes
            .iter_mut()
            .zip(begun)
            .for_each(|(byte, new)| *byte = *new);
    };
    match random.random_range(0..4) {
        0 => start(&[&[0xc4, first & 0xe0 | map, second | third_operand]]),
        1 => {
            let plain = if random.random() { third & 0x6f } else { third };
            start(&[&[
                0x62,
                first & 0xf0 | map,
                second | 4 | third_operand,
                plain | third_operand & 8,
            ]]);
        }
        _ => {
            let prefixes: [&[u8]; 8] = [
                &[],
                &[],
                &[0x66],
                &[0x66],
                &[0xf2],
                &[0xf3],
                &[0xf0],
                &[0x67],
            ];
            let escapes: [&[u8]; 6] = [&[], &[], &[0xf], &[0xf], &[0xf, 0x38], &[0xf, 0x3a]];
            let rex = &[0x40 | first & 0xf][..usize::from(second % 2)];
            start(&[
                prefixes[usize::from(third % 8)],
                rex,
                escapes[random.random_range(0..6)],
            ]);
        }
    }
    bytes
}
