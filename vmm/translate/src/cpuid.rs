//! What `cpuid` answers. Translated code reads it from a table, so the host never does.

use std::arch::x86_64::__cpuid_count;

/// One answer. Whatever has none reads as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leaf {
    pub leaf: u32,
    /// None if ECX does not matter.
    pub subleaf: Option<u32>,
    /// EAX, EBX, ECX and EDX.
    pub registers: [u32; 4],
}

const EXTENDED: u32 = 0x8000_0000;
const MOST_LEAVES: u32 = 0x30;
const SUBLEAVES: u32 = 16;
const WITH_SUBLEAVES: [u32; 13] = [
    4,
    7,
    0xb,
    0xd,
    0xf,
    0x10,
    0x14,
    0x18,
    0x1f,
    0x24,
    0x8000_001d,
    0x8000_0020,
    0x8000_0026,
];

const EAX: usize = 0;
const EBX: usize = 1;
const ECX: usize = 2;
const EDX: usize = 3;
/// Bits that are cleared, by leaf, subleaf (any if none) and register.
const HIDDEN: [(u32, Option<u32>, usize, u32); 12] = [
    // The number of the host's core, which changes as the thread moves.
    (1, None, EBX, 0xff << 24),
    (0xb, None, EDX, !0),
    (0x1f, None, EDX, !0),
    (0x8000_0026, None, EDX, !0),
    (0x8000_001e, None, EAX, !0),
    (0x8000_001e, None, EBX, 0xff),
    // Transactions, which would always abort.
    (7, Some(0), EBX, 1 << 4 | 1 << 11),
    // Protection keys, shadow stacks, and waits by the host's counter.
    (7, Some(0), ECX, 1 << 3 | 1 << 4 | 1 << 5 | 1 << 7),
    (0x8000_0001, None, ECX, 1 << 29),
    (0x8000_0008, None, EBX, 1 << 4),
    // AMX, whose state is not saved, and APX, which the decoder lacks.
    (7, Some(0), EDX, 1 << 22 | 1 << 24 | 1 << 25),
    (7, Some(1), EDX, 1 << 21),
];

/// The host's answers, without what translated code cannot use.
pub fn host_leaves() -> Vec<Leaf> {
    let from = |first| {
        first
            ..=__cpuid_count(first, 0)
                .eax
                .clamp(first, first + MOST_LEAVES)
    };
    let mut leaves = Vec::new();
    for leaf in from(0).chain(from(EXTENDED)) {
        let has_subleaves = WITH_SUBLEAVES.contains(&leaf);
        for subleaf in 0..if has_subleaves { SUBLEAVES } else { 1 } {
            let answer = __cpuid_count(leaf, subleaf);
            let mut registers = [answer.eax, answer.ebx, answer.ecx, answer.edx];
            for (of, only, register, bits) in HIDDEN {
                if of == leaf && only.is_none_or(|only| only == subleaf) {
                    registers[register] &= !bits;
                }
            }
            leaves.push(Leaf {
                leaf,
                subleaf: has_subleaves.then_some(subleaf),
                registers,
            });
        }
    }
    leaves.retain(|leaf| leaf.registers != [0; 4]);
    leaves
}

/// As the runtime reads them, but for the entry of zeros that ends the table.
pub(crate) fn table(leaves: &[Leaf]) -> Vec<u8> {
    let entry = |it: &Leaf| {
        let [a, b, c, d] = it.registers;
        let subleaf_mask = it.subleaf.map_or(0, |_| !0);
        [
            !0,
            subleaf_mask,
            it.leaf,
            it.subleaf.unwrap_or(0),
            a,
            b,
            c,
            d,
        ]
    };
    let words = leaves.iter().flat_map(entry);
    words.flat_map(u32::to_le_bytes).collect()
}
