//! What a spinning thread waits for, found by interpreting its loop.

use std::collections::BTreeSet;

use tiervm_clock::AddressSpace;
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_lookahead::{AccessKind, Lookahead, Program, Registers, Vectors};

use crate::space::Space;

/// A loop that ends within this many pauses by itself is left to do so.
const PAUSES: u32 = 24;
const PAUSE: [u8; 2] = [0xf3, 0x90];
const MOST_STEPS: u32 = 2000;
const MOST_WORDS: usize = 8;
/// Below and above the stack pointer lies what the loop keeps for itself.
const OWN_FRAME: (u64, u64) = (512, 384);

/// Some bytes, and what they held when the loop was seen to go round.
#[derive(Clone)]
pub struct Word {
    pub address: u64,
    value: Vec<u8>,
}

impl Word {
    pub fn has_changed(&self, space: &Space) -> bool {
        let mut now = [0; 64];
        let now = &mut now[..self.value.len()];
        space.read(self.address, now).is_err() || *now != *self.value
    }
}

/// Gives each address the value that it had when it was first read, which is also quicker.
struct Frozen<'a> {
    space: &'a Space,
    seen: Vec<Word>,
}

impl Frozen<'_> {
    fn fetch(&self, address: u64, into: &mut [u8]) -> bool {
        match address < PROGRAM_END {
            true => self.space.read(address, into).is_ok(),
            false => self.space.read_untiered(address, into),
        }
    }

    fn find(&self, address: u64, bytes: usize) -> Option<&Word> {
        (self.seen.iter()).find(|word| word.address == address && word.value.len() == bytes)
    }
}

impl Program for Frozen<'_> {
    fn code(&mut self, address: u64, into: &mut [u8]) -> usize {
        let to_page_end =
            crate::base::to_usize(tiervm_units::PAGE_BYTES - address % tiervm_units::PAGE_BYTES);
        let (first, rest) = into.split_at_mut(to_page_end.min(into.len()));
        match self.fetch(address, first) {
            true if self.fetch(address + first.len() as u64, rest) => into.len(),
            true => first.len(),
            false => 0,
        }
    }

    fn read(&mut self, address: u64, into: &mut [u8]) -> bool {
        if let Some(word) = self.find(address, into.len()) {
            into.copy_from_slice(&word.value);
        } else if self.fetch(address, into) {
            self.seen.push(Word {
                address,
                value: into.to_vec(),
            });
        } else {
            return false;
        }
        true
    }

    fn vectors(&mut self) -> Option<Box<Vectors>> {
        None
    }
}

#[derive(PartialEq, Eq)]
pub enum Loop {
    /// It only goes round until one of its words changes.
    Waits,
    HasEnded,
    /// It does more than that, or ends soon by itself.
    Other,
}

/// The words that a thread reads from here on, and what it does with them.
pub fn watched(
    lookahead: &mut Lookahead,
    space: &Space,
    registers: &Registers,
) -> (Vec<Word>, Loop) {
    let stack = registers.general[4];
    let own = stack.saturating_sub(OWN_FRAME.0)..stack.saturating_add(OWN_FRAME.1);
    let is_shared = |address: &u64| *address < PROGRAM_END && !own.contains(address);
    let mut program = Frozen {
        space,
        seen: Vec::new(),
    };
    let (mut loads, mut pauses) = (BTreeSet::new(), 0);
    lookahead.start(registers);
    'steps: for _ in 0..MOST_STEPS {
        let Ok(step) = lookahead.step(&mut program) else {
            break;
        };
        let mut code = [0; PAUSE.len()];
        pauses += u32::from(program.fetch(step.address, &mut code) && code == PAUSE);
        if pauses == PAUSES || loads.len() > MOST_WORDS || step.branch.is_some_and(|it| it.guessed)
        {
            break;
        }
        for access in step
            .accesses()
            .iter()
            .filter(|it| it.address.is_none_or(|at| is_shared(&at)))
        {
            match (access.address, access.kind) {
                // Locks are tried with an exchange, which changes nothing while they are held.
                (Some(at), AccessKind::Load | AccessKind::Modify) => {
                    loads.insert((at, access.bytes));
                }
                (_, AccessKind::Prefetch) => {}
                _ => break 'steps,
            }
        }
    }
    let words = loads
        .into_iter()
        .filter_map(|(at, bytes)| program.find(at, bytes.into()).cloned());
    let words = Vec::from_iter(words);
    let kind = match pauses {
        0 => Loop::HasEnded,
        PAUSES if !words.is_empty() => Loop::Waits,
        _ => Loop::Other,
    };
    (words, kind)
}
