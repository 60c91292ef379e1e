//! What a thread has recorded of its accesses and blocks.
//!
//! A record is a word and the number of a *note*, which the translator made of what the word means.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use iced_x86::{Instruction, Register};
use tiervm_cpu::{Access, Block, Event, Exchange, Kind};

use crate::layout::{FILTER, LOG_SLACK, NEAR, NOTE_SHIFT, RECORD_BYTES, TAGS_END, slot};
use crate::{Cache, Registers, Words, to_usize};

/// An access is recorded before it is made, so the latest records may still be about to fault.
const UNSETTLED: usize = to_usize(LOG_SLACK / RECORD_BYTES as u64);
/// An observer hears of an address so many records before its access.
const FORESIGHT: usize = 16;

/// What is known of an access before it is made.
#[derive(Clone, Copy)]
pub struct Site {
    pub access: Access,
    is_thread_local: bool,
    pub lane: u8,
    /// What it stores and the budget come before it.
    pub is_exchange: bool,
    /// Which [`Note::Before`] it goes by.
    pub before: bool,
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
                is_near: false,
            },
            is_thread_local: segment == Register::FS,
            lane: 0,
            is_exchange: false,
            before: false,
        }
    }

    #[inline(always)]
    fn made(&self, word: u64, before: u64, thread_pointer: u64) -> Option<Access> {
        let mut access = Access {
            address: word,
            ..self.access
        };
        match access.kind {
            Kind::Gathered if before >> self.lane & 1 == 0 => return None,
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
    /// A mask or a value, for the accesses that follow. An exchange has two.
    Before(bool),
    /// Where a `rep` instruction's pointer starts, and its register. A copy has two.
    Start(Site, Register),
    Block(Block),
}

/// What is told of a log's events. They are too many for a call through a pointer.
pub trait Observe {
    fn observe(&mut self, event: Event);
}

/// One thread's log and filter.
pub struct Log {
    filter: Words,
    records: Words,
    address: u64,
    /// The records that have been read, and the latest words of each kind of [`Note::Before`] among them.
    read: usize,
    before: [u64; 2],
    /// The pointers of a `rep` instruction whose end has not been read.
    unfinished: [Option<(Site, Register)>; 2],
    /// If the budget has been changed: the records until then, and the origin that theirs go by.
    early_origin: Option<(usize, u64)>,
}

impl Log {
    /// `filter` lies at [`FILTER`], and `records`, which are more than [`LOG_SLACK`], at `address`.
    pub fn new(filter: Words, records: Words, address: u64) -> Self {
        let log = Self {
            filter,
            records,
            address,
            read: 0,
            before: [0; 2],
            unfinished: [None; 2],
            early_origin: None,
        };
        log.forget_lines();
        log
    }

    /// To be called when an address may have come to mean another line.
    pub fn forget_lines(&self) {
        self.filter.fill(0, (TAGS_END - FILTER.start).into(), 0);
    }

    pub(crate) fn rewind(&mut self, state: &Words) {
        let bytes = size_of_val(self.records.all()) as u64;
        state.set(slot::CURSOR, self.address);
        state.set(slot::LIMIT, self.address + bytes - LOG_SLACK);
        (self.read, self.early_origin) = (0, None);
    }

    /// The records that have been made.
    pub(crate) fn count(&self, state: &Words) -> usize {
        let bytes = state
            .word(slot::CURSOR)
            .load(Acquire)
            .wrapping_sub(self.address);
        to_usize(bytes).min(size_of_val(self.records.all())) / RECORD_BYTES as usize
    }

    /// The budget is about to be changed.
    pub(crate) fn keep_origin(&mut self, state: &Words) {
        let count = self.count(state);
        if count > 0 {
            (self.early_origin).get_or_insert((count, state.get(slot::ORIGIN)));
        }
    }

    /// Tells `observer` of all records that are left.
    pub(crate) fn finish(
        &mut self,
        state: &Words,
        notes: &[Note],
        thread_pointer: u64,
        observer: &mut impl Observe,
    ) {
        self.read_until(self.count(state), state, notes, thread_pointer, observer);
        self.rewind(state);
    }

    /// If a fault has stopped a `rep` instruction, tells of what that had done. The rest starts afresh.
    pub(crate) fn break_off(&mut self, registers: &Registers, observer: &mut impl Observe) {
        for (site, pointer) in std::mem::take(&mut self.unfinished).into_iter().flatten() {
            let whole = registers.general[pointer.full_register().number()];
            let word = whole & u64::MAX >> (64 - 8 * pointer.size());
            let before = self.before[usize::from(site.before)];
            let done = site.made(word, before, registers.thread_pointer);
            (done.into_iter()).for_each(|it| observer.observe(Event::Access(it)));
        }
    }

    fn read_until(
        &mut self,
        end: usize,
        state: &Words,
        notes: &[Note],
        thread_pointer: u64,
        observer: &mut impl Observe,
    ) {
        let (records, _) = (self.records.all()).as_chunks::<{ RECORD_BYTES as usize / 8 }>();
        let (records, before) = (&records[..end], &mut self.before);
        for (index, [word, tag]) in records.iter().enumerate().skip(self.read) {
            if let Some([coming, _]) = records.get(index + FORESIGHT) {
                observer.observe(Event::Coming(coming.load(Relaxed)));
            }
            let (word, tag) = (word.load(Relaxed), tag.load(Relaxed));
            match notes.get(to_usize(tag >> NOTE_SHIFT)) {
                Some(Note::Access(site)) => {
                    if site.access.kind == Kind::Repeated {
                        self.unfinished = [None; 2];
                    }
                    let is_near = tag & u64::from(NEAR) != 0;
                    if let Some(access) =
                        site.made(word, before[usize::from(site.before)], thread_pointer)
                    {
                        observer.observe(Event::Access(Access { is_near, ..access }));
                        if site.is_exchange {
                            let early = self.early_origin.filter(|it| index < it.0);
                            let origin = early.map_or_else(|| state.get(slot::ORIGIN), |it| it.1);
                            observer.observe(Event::Exchange(Exchange {
                                word: access.address,
                                stores_zero: before[0] == 0,
                                instructions: origin.wrapping_sub(before[1]),
                            }));
                        }
                    }
                }
                Some(Note::Before(which)) => before[usize::from(*which)] = word,
                Some(Note::Start(site, pointer)) => {
                    before[usize::from(site.before)] = word;
                    self.unfinished[usize::from(site.before)] = Some((*site, *pointer));
                }
                Some(Note::Block(block)) => {
                    observer.observe(Event::Block(block.address, &block.ops))
                }
                None => {}
            }
        }
        self.read = self.read.max(end);
    }
}

/// The log of a thread that is still running.
pub struct Backlog {
    pub(crate) log: Log,
    pub(crate) state: Words,
    pub(crate) cache: Arc<Cache>,
    pub(crate) thread_pointer: u64,
}

impl Backlog {
    /// Tells `observer` of at most so many more records, and returns how many. It reads none while another
    /// thread translates, which may be waiting for the caller to serve its fault.
    pub fn read(&mut self, most: usize, observer: &mut impl Observe) -> usize {
        let (log, state) = (&mut self.log, &self.state);
        let count = log
            .count(state)
            .saturating_sub(UNSETTLED + log.read)
            .min(most);
        let contents = (count > 0).then(|| self.cache.try_contents()).flatten();
        contents.map_or(0, |it| {
            log.read_until(
                log.read + count,
                state,
                &it.notes,
                self.thread_pointer,
                observer,
            );
            count
        })
    }
}
