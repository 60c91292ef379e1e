//! What a thread has recorded of its accesses and blocks.
//!
//! A record is a word and the number of a *note*, which the translator made of what the word means.
//! Blocks write records unfiltered at the log's start, and the runtime moves on those that pass.

use iced_x86::{Instruction, Register};

use crate::Words;
use crate::layout::{FILTER_LINES, FILTERED, LOG_BYTES, NOTE_SHIFT, RECORD_BYTES};
use crate::layout::{TAGS, UNFILTERED, WRITES, slot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain,
    Atomic,
    NonTemporal,
    /// All that a `rep` instruction read or wrote through one pointer.
    Repeated,
    /// One lane of a gather or a scatter.
    Gathered,
    /// Bit N of `lanes` says whether the Nth lane took part.
    Masked {
        lane_bytes: u8,
        lanes: u64,
    },
    Prefetch,
    /// `clflush` and `clflushopt`.
    Flush,
    /// `clwb`.
    WriteBack,
    /// It has no address.
    Fence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The address of the instruction that made it.
    pub instruction: u64,
    pub address: u64,
    pub bytes: u64,
    pub reads: bool,
    pub writes: bool,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    Access(Access),
    /// These have run, and made the accesses since the last block.
    Block(&'a [Instruction]),
}

/// What is known of an access before it is made.
#[derive(Clone, Copy)]
pub struct Site {
    pub access: Access,
    is_thread_local: bool,
    pub lane: u8,
}

impl Site {
    pub fn new(instruction: &Instruction, kind: Kind, bytes: u64, segment: Register) -> Self {
        Self {
            access: Access {
                instruction: instruction.ip(),
                address: 0,
                bytes,
                reads: false,
                writes: false,
                kind,
            },
            is_thread_local: segment == Register::FS,
            lane: 0,
        }
    }

    /// `before` is the word of the last [`Note::Before`].
    fn made(&self, word: u64, before: u64, thread_pointer: u64) -> Option<Access> {
        let mut access = Access {
            address: word,
            ..self.access
        };
        match &mut access.kind {
            Kind::Gathered if before >> self.lane & 1 == 0 => return None,
            Kind::Masked { lane_bytes, lanes } => {
                let count = access.bytes / u64::from(*lane_bytes).max(1);
                *lanes = before & u64::MAX >> 64_u64.saturating_sub(count.max(1));
            }
            Kind::Repeated if word == before => return None,
            Kind::Repeated => {
                access.address = before.min(word.wrapping_add(access.bytes));
                access.bytes = word.abs_diff(before);
            }
            _ => {}
        }
        let segment = if self.is_thread_local {
            thread_pointer
        } else {
            0
        };
        access.address = access.address.wrapping_add(segment);
        Some(access)
    }
}

pub enum Note {
    Access(Site),
    /// A mask or a starting address, for the accesses that follow.
    Before,
    Block(Box<[Instruction]>),
}

/// One thread's log.
pub struct Log {
    words: Words,
    address: u64,
}

impl Log {
    /// `address` is where translated code finds the words.
    pub fn new(words: Words, address: u64) -> Self {
        words.fill(TAGS, 8 * FILTER_LINES, 0);
        Self { words, address }
    }

    pub(crate) fn rewind(&self, state: &Words) {
        state.set(slot::RAW, self.address);
        state.set(slot::FILTERED, self.address + FILTERED);
    }

    /// Tells `observe` of all records, those of an unfinished block up to `unfinished` bytes included.
    pub(crate) fn read(
        &self,
        state: &Words,
        unfinished: i16,
        (notes, thread_pointer): (&[Note], u64),
        observe: &mut dyn FnMut(Event),
    ) {
        let records = |start: u64, end: u64, limit: u64| {
            let end = end.wrapping_sub(self.address).clamp(start, limit) / 16 * 16;
            let offsets = (start..end).step_by(RECORD_BYTES as usize);
            offsets.map(|at| (self.words.get(at), self.words.get(at + 8)))
        };
        let raw_end = state.get(slot::RAW).wrapping_add_signed(unfinished.into());
        let raw = records(0, raw_end, TAGS).filter(|record| self.passes(*record));
        let mut before = 0;
        for (word, tag) in records(FILTERED, state.get(slot::FILTERED), LOG_BYTES).chain(raw) {
            match notes.get(crate::to_usize(tag >> NOTE_SHIFT)) {
                Some(Note::Access(site)) => (site.made(word, before, thread_pointer))
                    .into_iter()
                    .for_each(|access| observe(Event::Access(access))),
                Some(Note::Before) => before = word,
                Some(Note::Block(instructions)) => observe(Event::Block(instructions)),
                None => {}
            }
        }
        self.rewind(state);
    }

    /// The runtime's filter. What is not filtered may have taken its line from the caches.
    fn passes(&self, (address, tag): (u64, u64)) -> bool {
        let (line, writes) = (address >> 6, tag & u64::from(WRITES));
        let place = TAGS + 8 * (line % FILTER_LINES);
        if tag & u64::from(UNFILTERED) != 0 {
            self.words.set(place, 0);
            return true;
        }
        let held = self.words.get(place);
        let misses = held >> 1 != line || writes > held & 1;
        if misses {
            self.words.set(place, line << 1 | writes);
        }
        misses
    }
}
