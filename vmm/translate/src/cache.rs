//! The arena, and what is known of the translations in it.
//!
//! Code is only ever added. When the arena is full, every thread comes out and all is cleared, which
//! starts a new *epoch*.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::{MutexGuard, RwLock, RwLockReadGuard};
use rustc_hash::FxHashMap;

use crate::decode::{Plan, Text};
use crate::emit::{self, Output, Target};
use crate::layout::{
    self, ARENA_BYTES, BUCKET_BITS, BUCKETS, CODE, CPUID, HOOKS, MOST_REGIONS, PAGE,
};
use crate::log::Note;
use crate::lookups::overlapping;
use crate::mark::Mark;
use crate::region::{Entry, Region};
use crate::{Detail, Leaf, Lookups, Source, Way, Words, cpuid, runtime};

const NODE_BYTES: u32 = 24;
/// An opcode of one byte that is invalid in 64-bit code.
const INVALID: u8 = 0x06;

/// The embedder's code. It may use the state of no thread but as is said here.
#[derive(Clone, Copy)]
pub struct Hooks {
    /// Jumped to in place of `syscall`, with the way back in RCX. It may change only RAX and RCX.
    /// The clock makes a call of its own, with [`CLOCK_CALL`](crate::CLOCK_CALL) in RAX.
    pub system_call: u64,

    /// Jumped to when the embedder is needed: see [`Context::left`](crate::Context::left). Serving that
    /// takes only R10 and R11, and changes only those and RIP.
    pub leave: u64,
    /// The offset after GS of the number of the thread's CPU.
    pub cpu: u32,
}

/// Why an address has no translation.
#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The instruction there needs the byte at this address, which cannot be executed.
    Fetch(u64),
    /// The arena is full. Stop the other threads, and call [`Cache::make_room`].
    Full,
}

/// Shared by all threads of all address spaces.
pub struct Cache {
    pub(crate) base: u64,
    arena: Words,
    cpu: u32,
    stops_at_flushes: bool,
    saved_state: Option<u32>,
    contents: RwLock<Contents>,
    epoch: AtomicU64,
    /// The threads whose registers may point into the arena.
    inside: AtomicUsize,
    is_full: AtomicBool,
}

pub(crate) struct Contents {
    /// Between the code and the nodes.
    free: Range<u32>,
    /// By number; none once it has been forgotten.
    regions: Vec<Option<Region>>,
    shared: FxHashMap<(Source, Detail), u32>,
    marks: Vec<Mark>,
    pub notes: Vec<Note>,
}

impl Contents {
    fn empty(arena: &Words) -> Self {
        Self {
            free: CODE..u32::try_from(size_of_val(arena.all())).expect("its size was checked"),
            regions: Vec::new(),
            shared: FxHashMap::default(),
            marks: Vec::new(),
            notes: Vec::new(),
        }
    }

    pub fn mark_at(&self, offset: u64) -> Option<Mark> {
        let after = self
            .marks
            .partition_point(|mark| u64::from(mark.offset) <= offset);
        let mark = self.marks[..after].last();
        mark.filter(|_| offset <= self.free.start.into()).copied()
    }
}

type Regions = BTreeMap<u64, (u64, u32)>;

impl Cache {
    /// # Panics
    /// If the arena's size is not in [`ARENA_BYTES`], or there are hundreds too many leaves.
    pub fn new(arena: Words, base: u64, hooks: Hooks, leaves: &[Leaf]) -> Self {
        let (saved_state, leaves) = (cpuid::narrowed_state(leaves), cpuid::table(leaves));
        assert!(ARENA_BYTES.contains(&(size_of_val(arena.all()) as u64)));
        assert!(leaves.len() < CPUID.len());
        arena.write(0, runtime::code());
        arena.write(CPUID.start, &leaves);
        for (offset, hook) in (HOOKS..).step_by(8).zip([hooks.system_call, hooks.leave]) {
            arena.set(offset, hook);
        }
        Self {
            base,
            cpu: hooks.cpu,
            stops_at_flushes: false,
            saved_state,
            contents: RwLock::new(Contents::empty(&arena)),
            arena,
            epoch: AtomicU64::new(1),
            inside: AtomicUsize::new(0),
            is_full: AtomicBool::new(false),
        }
    }

    /// Whether a thread is to come out after each `clflush`, `clflushopt` and `clwb`.
    pub fn stopping_at_flushes(mut self, stops: bool) -> Self {
        self.stops_at_flushes = stops;
        self
    }

    pub(crate) fn contents(&self) -> RwLockReadGuard<'_, Contents> {
        self.contents.read()
    }

    pub(crate) fn try_contents(&self) -> Option<RwLockReadGuard<'_, Contents>> {
        self.contents.try_read()
    }

    /// The program's instruction that the translated code at `address` stands for.
    pub fn original_of(&self, address: u64) -> Option<u64> {
        let mark = self.contents().mark_at(address.checked_sub(self.base)?);
        mark.map(|mark| mark.address)
    }

    /// Makes `address` reachable by a jump and by `way`, and translates what is likely to run next.
    /// The source holds the address, and must not change meanwhile unless it says that it may.
    pub fn translate(
        &self,
        lookups: &Lookups,
        (address, way): (u64, Way),
        source: &Source,
        text: &mut dyn Text,
    ) -> Result<(), Refusal> {
        let (mut mapped, mut contents) = (lookups.regions.lock(), self.contents.write());
        let contents = &mut *contents;
        self.catch_up(lookups, &mut mapped);
        if contents.free.len() < emit::MOST_BYTES as usize
            || contents.regions.len() == MOST_REGIONS as usize
        {
            self.is_full.store(true, SeqCst);
            return Err(Refusal::Full);
        }
        let number = self.map(contents, lookups, &mut mapped, source);
        let region = contents.regions[number as usize]
            .as_mut()
            .expect("it has just been mapped");
        let plan = Plan::from(address, region, lookups.detail, self.stops_at_flushes, text);
        if plan.steps.is_empty() && !region.has_block(address) {
            let page = address / PAGE * PAGE;
            return Err(Refusal::Fetch(
                text.page(page).map_or(address, |_| page + PAGE),
            ));
        }
        let target = Target {
            region,
            notes: &mut contents.notes,
            detail: lookups.detail,
            tables: layout::lookups(self.base, lookups.detail),
            cpu: self.cpu,
            saved_state: self.saved_state,
            offset: contents.free.start.next_multiple_of(16),
        };
        let offset = target.offset;
        let output = emit::emit(&plan, address, way, target);
        self.publish(contents, number, offset, output);
        Ok(())
    }

    /// The code comes first, and then what leads to it.
    fn publish(&self, contents: &mut Contents, region: u32, offset: u32, output: Output) {
        self.arena.write(offset, &output.code);
        contents.free.start = offset + u32::try_from(output.code.len()).expect("a plan is small");
        contents.marks.extend(output.marks);
        for (address, way, pad) in output.pads {
            let index = address.wrapping_mul(runtime::SPREAD) >> (64 - BUCKET_BITS);
            let bucket = BUCKETS + 4 * u32::try_from(index).expect("it has few bits");
            let next = self.arena.get(bucket) >> (bucket % 8 * 8) & 0xffff_ffff;
            contents.free.end -= NODE_BYTES;
            let node = contents.free.end;
            self.arena.set(node, address);
            self.arena.set(node + 8, u64::from(pad) << 32 | next);
            self.arena
                .set(node + 16, u64::from(region) << 1 | way as u64);
            self.arena.write(bucket, &node.to_le_bytes());
        }
        for (site, target) in output.relinks {
            self.arena.write(site, &emit::distance(site, target));
        }
    }

    /// The number of the source's region, which takes the place of any other in the address space.
    fn map(
        &self,
        contents: &mut Contents,
        lookups: &Lookups,
        mapped: &mut Regions,
        source: &Source,
    ) -> u32 {
        let is_its = |number: &u32| {
            contents.regions[*number as usize]
                .as_ref()
                .is_some_and(|it| it.source == *source)
        };
        if let Some(number) = mapped
            .get(&source.range.start)
            .map(|it| it.1)
            .filter(is_its)
        {
            return number;
        }
        let key = (source.clone(), lookups.detail);
        let number = contents
            .shared
            .get(&key)
            .copied()
            .filter(is_its)
            .unwrap_or_else(|| {
                let number = u32::try_from(contents.regions.len()).expect("there is a limit");
                let region = Region::new(source.clone());
                if region.is_shared() {
                    contents.shared.insert(key, number);
                }
                contents.regions.push(Some(region));
                number
            });
        for start in overlapping(mapped, &source.range) {
            self.unmap(contents, lookups, mapped, start, false);
        }
        mapped.insert(source.range.start, (source.range.end, number));
        lookups.set_mapped(number, true);
        number
    }

    /// To be called before the code in `range` changes, or stops being executable. A thread that is in
    /// it runs to the end of its block, or in a file's code, to its next lookup.
    pub fn forget(&self, lookups: &Lookups, range: &Range<u64>) {
        self.forget_regions(lookups, |mapped| overlapping(mapped, range), false);
    }

    /// A thread has found the block at `address` invalid. If it `has_changed`, it is so for all.
    pub(crate) fn forget_block(&self, lookups: &Lookups, address: u64, has_changed: bool) {
        if has_changed {
            let block = address..address + 1;
            self.forget_regions(lookups, |mapped| overlapping(mapped, &block), true);
        }
        let (mut mapped, mut contents) = (lookups.regions.lock(), self.contents.write());
        // Another address space may have found a shared region stale.
        for start in overlapping(&mapped, &(address..address + 1)) {
            if contents.regions[mapped[&start].1 as usize].is_none() {
                self.unmap(&mut contents, lookups, &mut mapped, start, false);
            }
        }
        // A search that began before the region was forgotten may have put a pad back.
        for way in [Way::Jump, Way::Return] {
            lookups.drop_pad(self.base, address, way);
        }
    }

    fn forget_regions(
        &self,
        lookups: &Lookups,
        choose: impl Fn(&Regions) -> Vec<u64>,
        for_all: bool,
    ) {
        let mut mapped = lookups.regions.lock();
        if choose(&mapped).is_empty() {
            return;
        }
        let mut contents = self.contents.write();
        self.catch_up(lookups, &mut mapped);
        for start in choose(&mapped) {
            self.unmap(&mut contents, lookups, &mut mapped, start, for_all);
        }
    }

    fn unmap(
        &self,
        contents: &mut Contents,
        lookups: &Lookups,
        mapped: &mut Regions,
        start: u64,
        for_all: bool,
    ) {
        let Some((_, number)) = mapped.remove(&start) else {
            return;
        };
        lookups.set_mapped(number, false);
        let place = &mut contents.regions[number as usize];
        let Some(region) = place else {
            return;
        };
        let ends = for_all || !region.is_shared();
        for (&(address, entry), &offset) in &region.entries {
            match entry {
                Entry::Pad(way) => lookups.drop_pad(self.base, address, way),
                Entry::Block if ends => self.arena.write(offset, &[INVALID]),
                Entry::Block | Entry::Call => {}
            }
        }
        place.take_if(|_| ends);
    }

    /// Clears lookups that are from an earlier epoch. The caller keeps the epoch from changing.
    fn catch_up(&self, lookups: &Lookups, mapped: &mut MutexGuard<Regions>) {
        let epoch = self.epoch.load(SeqCst);
        if lookups.epoch.load(SeqCst) != epoch {
            mapped.clear();
            lookups.clear(self.base);
            lookups.epoch.store(epoch, SeqCst);
        }
    }

    /// Lets a thread in, unless the arena is waiting to be cleared.
    pub(crate) fn admit(&self, lookups: &Lookups) -> bool {
        self.inside.fetch_add(1, SeqCst);
        if self.is_full() {
            self.release();
            return false;
        }
        if lookups.epoch.load(SeqCst) != self.epoch.load(SeqCst) {
            self.catch_up(lookups, &mut lookups.regions.lock());
        }
        true
    }

    pub(crate) fn release(&self) {
        self.inside.fetch_sub(1, SeqCst);
    }

    /// While it is, every thread must be brought to a stop, and none can enter.
    pub fn is_full(&self) -> bool {
        self.is_full.load(SeqCst)
    }

    /// Clears a full arena. False if a thread is still inside.
    pub fn make_room(&self) -> bool {
        let mut contents = self.contents.write();
        if self.is_full() && self.inside.load(SeqCst) == 0 {
            *contents = Contents::empty(&self.arena);
            self.arena.fill(BUCKETS.into(), (CODE - BUCKETS).into(), 0);
            self.epoch.fetch_add(1, SeqCst);
            self.is_full.store(false, SeqCst);
        }
        !self.is_full()
    }
}
