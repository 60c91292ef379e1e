//! One core's TLB, caches and prefetchers, and the last level that all cores share.
//!
//! A line that comes from memory enters every level. A dirty line moves down one level when it is
//! evicted, and no level evicts lines from another.

mod cache;
mod dax;
mod devices;
mod dram_cache;
mod pages;
mod prefetch;
mod trip;

use std::sync::Arc;

use tiervm_units::{HUGE_BYTES, PAGE_BYTES};

use crate::{Kind, LINE, Spec, hash, slot};
pub(crate) use cache::Cache;
use cache::Entry;
use dax::Answer;
pub(crate) use dax::Sharer;
use devices::Devices;
use dram_cache::DramCache;
pub use dram_cache::DramCacheSpec;
pub use pages::{Fault, Mapping, Pages};
pub(crate) use pages::{Frame, LINES_A_PAGE, Virtual};
pub use prefetch::Streams;
use prefetch::Strides;
pub(crate) use trip::SOURCES;
pub use trip::{Purpose, Source, Trip};

// A line's flags. The last two say where a prefetcher got it from, until it is used.
const DIRTY: u64 = 1;
const PLACE: u64 = 0x3f << 1;
const FROM_LAST_LEVEL: u64 = 1 << 7;
const FROM_MEMORY: u64 = 1 << 8;

/// The tables of leaves whose addresses a core remembers.
const KNOWN_TABLES: u64 = 32;
const ENTRY_BYTES: u64 = 8;
const ENTRIES: u64 = PAGE_BYTES / ENTRY_BYTES;
/// In a stream, the host fetches the sets of the line that is so far ahead.
const STREAM_LEAD: u64 = 4;
/// The dirty lines that are on their way from the second level to the last.
const LEAVING: usize = 8;
/// The lines that non-temporal stores may be filling at once.
const COMBINED: usize = 8;

/// The last level of cache, and DRAM if that is one too.
pub struct LastLevel(Cache, Option<DramCache>);

impl LastLevel {
    pub fn new(spec: &Spec) -> Arc<Self> {
        let cache = Cache::new(spec.last_level_cache / LINE, spec.figures.last_level_ways);
        Arc::new(Self(cache, spec.dram_cache.map(DramCache::new)))
    }
}

/// One line's part of an access.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub instruction: u64,
    pub address: u64,
    pub purpose: Purpose,
    pub kind: Kind,
    pub frame: Frame,
}

pub(crate) struct Hierarchy {
    vm: u64,
    first: Cache,
    second: Cache,
    last: Arc<LastLevel>,
    recent_pages: Vec<u64>,
    tlb: Cache,
    tables: Cache,
    reads_entries: bool,
    streams: Streams,
    strides: Strides,
    combining: [u64; COMBINED],
    next_combined: usize,
    leaving: [Entry; LEAVING],
    next_leaving: usize,
    pub devices: Devices,
    /// While other VMs can map the DAX devices that its thread does.
    pub sharer: Option<Box<Sharer>>,
    /// Of the accesses since this was last cleared, while it `keeps_trips`.
    pub trips: Vec<Trip>,
    pub keeps_trips: bool,
}

/// What an access's translation has waited for. The first level stands for nothing.
pub(crate) type Translation = [Source; 3];

/// Where an access has found its line.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    pub purpose: Purpose,
    pub source: Source,
    pub origin: Source,
}

fn place_in(flags: u64) -> usize {
    ((flags & PLACE) >> 1) as usize
}

impl Request {
    fn flags(&self) -> u64 {
        u64::from(self.frame.place) << 1
    }

    /// Marks memory by the half of all pages that this one is in.
    fn by_half(&self, source: Source) -> Source {
        match source.is_memory() && self.frame.is_in_far_half {
            true => source.in_far_half(),
            false => source,
        }
    }
}

impl Hierarchy {
    pub fn new(spec: &Spec, last: Arc<LastLevel>, vm: u64) -> Self {
        let figures = &spec.figures;
        Self {
            vm,
            first: Cache::new(figures.first_level_cache / LINE, figures.first_level_ways),
            second: Cache::new(figures.second_level_cache / LINE, figures.second_level_ways),
            last,
            recent_pages: vec![0; figures.first_level_tlb.into()],
            tlb: Cache::new(figures.tlb.into(), 8),
            tables: Cache::new(KNOWN_TABLES, 4),
            reads_entries: spec.page_walk.is_none(),
            streams: Streams::new(spec),
            strides: Strides::new(spec),
            combining: [0; COMBINED],
            next_combined: 0,
            leaving: [Entry::default(); LEAVING],
            next_leaving: 0,
            devices: Devices::default(),
            sharer: None,
            trips: Vec::new(),
            keeps_trips: false,
        }
    }

    pub fn frame(&self, mapping: Mapping) -> Frame {
        Frame::new(mapping, self.vm)
    }

    #[inline(always)]
    fn note(&mut self, request: &Request, purpose: Purpose, source: Source) -> Source {
        if self.keeps_trips {
            (self.trips).push(Trip::new(
                request.instruction,
                request.address,
                purpose,
                source,
            ));
        }
        source
    }

    /// `space` tells the VM's address spaces apart.
    #[inline(always)]
    pub fn page_at(&self, address: u64, is_huge: bool, space: u64) -> Virtual {
        let number = address / if is_huge { HUGE_BYTES } else { PAGE_BYTES };
        let key = (hash(space) >> 50 << 1 | u64::from(is_huge)) << 36 | number & ((1 << 36) - 1);
        Virtual {
            key,
            place: slot(key, self.recent_pages.len()),
        }
    }

    /// Looks the page up in the TLB; none if its first level has it.
    #[inline(always)]
    pub fn translate(&mut self, request: &Request, page: Virtual) -> Option<Translation> {
        (std::mem::replace(&mut self.recent_pages[page.place], page.key) != page.key)
            .then(|| self.walk(request, page.key))
    }

    /// The line with the entry for this key, in a table of leaves at level 0.
    #[inline(always)]
    fn line_of_entry(&self, level: u64, key: u64) -> u64 {
        let table = pages::scatter(
            !(hash(self.vm << 1 | level) ^ (key / ENTRIES)),
            LINES_A_PAGE,
        );
        table + key % ENTRIES * ENTRY_BYTES / LINE
    }

    /// Has the host fetch what an access to a line will need, and a walk for `page`.
    #[inline(always)]
    pub fn expect(&self, line: u64, page: Option<Virtual>) {
        let entry = page.map(|page| self.line_of_entry(0, page.key));
        for line in entry.into_iter().chain([line]) {
            self.second.set(line).expect();
            self.last.0.set(line).expect();
        }
    }

    /// A table lies in the same memory as the page that it is read for.
    #[inline(never)]
    fn walk(&mut self, request: &Request, key: u64) -> Translation {
        let mut parts = [Source::FIRST_LEVEL; 3];
        let is_held = self.tlb.set(key).holds_or_takes();
        parts[0] = self.note(
            request,
            Purpose::Translation,
            if is_held { Source::TLB } else { Source::WALKER },
        );
        if is_held || !self.reads_entries {
            return parts;
        }
        let is_known = self.tables.set(key / ENTRIES).holds_or_takes();
        for (level, key) in [(1, key / ENTRIES), (0, key)]
            .into_iter()
            .skip(is_known.into())
        {
            let line = self.line_of_entry(level, key);
            let (source, _) = self.fetch(request, line, false, true);
            parts[1 + usize::from(level == 0)] =
                self.note(request, Purpose::Entry, request.by_half(source));
        }
        parts
    }

    #[inline(always)]
    pub fn access(&mut self, request: &Request, pages: &dyn Pages) -> Found {
        let (line, purpose) = (request.frame.line(request.address), request.purpose);
        let writes = matches!(purpose, Purpose::Store | Purpose::Modify);
        if self.sharer.is_some() {
            self.touch_dax(request);
        }
        match request.kind {
            Kind::NonTemporal if writes => return self.stream_out(request, line),
            Kind::Flush | Kind::WriteBack => return self.flush(request, line),
            _ => {}
        }
        // A line that is overwritten whole is asked for, but not read.
        let is_replaced = writes && request.kind == Kind::Repeated;
        if request.kind == Kind::Repeated {
            self.expect(line + STREAM_LEAD, None);
        }
        let (source, origin) = self.fetch(request, line, writes, !is_replaced);
        let (source, origin) = (request.by_half(source), request.by_half(origin));
        if self.keeps_trips {
            let trip = Trip::new(request.instruction, request.address, purpose, source);
            self.trips.push(Trip { origin, ..trip });
        }
        if origin.is_beyond_core() && !is_replaced {
            self.train(request, pages);
        }
        Found {
            purpose,
            source,
            origin,
        }
    }

    /// The kernel fills a line with zeros, which leaves it in the second level.
    #[inline(always)]
    pub fn clear(&mut self, request: &Request) {
        let key = request.frame.line(request.address);
        self.second.set(key + STREAM_LEAD).expect();
        self.write_to_second(
            request,
            Entry {
                key,
                flags: request.flags() | DIRTY,
            },
        );
    }

    #[inline(never)]
    fn train(&mut self, request: &Request, pages: &dyn Pages) {
        let number = request.address / LINE;
        for target in self.streams.after(number) {
            self.prefetch(request, target, pages);
        }
        if let Some(target) = self.strides.after(request.instruction, number) {
            self.prefetch(request, target, pages);
        }
    }

    /// Brings a line to the first level. Returns its source and its origin.
    #[inline(always)]
    fn fetch(
        &mut self,
        request: &Request,
        line: u64,
        writes: bool,
        reads: bool,
    ) -> (Source, Source) {
        let (first, dirty) = (self.first.set(line), DIRTY * u64::from(writes));
        if let Some((way, flags)) = first.find() {
            first.refresh(way);
            first.set_flags(way, flags | dirty);
            return (Source::FIRST_LEVEL, Source::FIRST_LEVEL);
        }
        let evicted = first.insert(request.flags() | dirty);
        if evicted.flags & DIRTY != 0 {
            self.write_to_second(request, evicted);
        }
        let second = self.second.set(line);
        let Some((way, flags)) = second.find() else {
            let source = self.fetch_beyond(request, line, reads, [0, 0]);
            return (source, source);
        };
        second.refresh(way);
        second.set_flags(way, flags & (DIRTY | PLACE));
        let origin = match flags & (FROM_LAST_LEVEL | FROM_MEMORY) {
            0 => Source::SECOND_LEVEL,
            FROM_LAST_LEVEL => Source::LAST_LEVEL,
            _ => Source::read(place_in(flags)),
        };
        (Source::SECOND_LEVEL, origin)
    }

    /// Brings a line to the second level, with one of these `marks`: for the last level, and for memory.
    #[inline(never)]
    fn fetch_beyond(
        &mut self,
        request: &Request,
        line: u64,
        reads: bool,
        marks: [u64; 2],
    ) -> Source {
        let (last, mut place) = (self.last.0.set(line), request.frame.place.into());
        let source = match last.find() {
            Some((way, _)) => {
                last.refresh(way);
                Source::LAST_LEVEL
            }
            None => {
                let evicted = last.insert(request.flags());
                self.write_back(request, evicted);
                let answer =
                    (self.sharer.as_mut()).map_or_else(Answer::default, |it| it.answer_for(line));
                let reads = reads && !answer.has_bytes;
                let source;
                (place, source) = match self.last.1.as_ref().filter(|it| it.covers(place)) {
                    Some(cache) if reads => self.devices.through(cache, line, false),
                    Some(_) => (0, Source::read(0)),
                    None if reads => (place, self.devices.read(place, line)),
                    None => (place, Source::read(place)),
                };
                match answer.is_transfer {
                    true => Source::transfer(place),
                    false => source,
                }
            }
        };
        let flags = (place as u64) << 1 | marks[usize::from(source.is_memory())];
        self.add_to_second(request, line, flags);
        source
    }

    #[inline(always)]
    fn write_to_memory(&mut self, place: usize, line: u64) -> Source {
        match self.last.1.as_ref().filter(|it| it.covers(place)) {
            Some(cache) => self.devices.through(cache, line, true).1,
            None => self.devices.write(place, line),
        }
    }

    #[inline(always)]
    fn add_to_second(&mut self, request: &Request, line: u64, flags: u64) {
        let evicted = self.second.set(line).insert(flags);
        if evicted.flags & DIRTY != 0 {
            self.write_to_last(request, evicted);
        }
    }

    #[inline(always)]
    fn write_to_second(&mut self, request: &Request, line: Entry) {
        let second = self.second.set(line.key);
        match second.find() {
            Some((way, _)) => second.set_flags(way, line.flags),
            None => self.add_to_second(request, line.key, line.flags),
        }
    }

    /// It arrives some lines later, by when the host has fetched its set.
    #[inline(never)]
    fn write_to_last(&mut self, request: &Request, line: Entry) {
        self.last.0.set(line.key).expect();
        self.next_leaving = (self.next_leaving + 1) % LEAVING;
        let line = std::mem::replace(&mut self.leaving[self.next_leaving], line);
        if line.flags & DIRTY == 0 {
            return;
        }
        let (last, flags) = (self.last.0.set(line.key), line.flags & (DIRTY | PLACE));
        match last.find() {
            Some((way, _)) => last.set_flags(way, flags),
            None => {
                let evicted = last.insert(flags);
                self.write_back(request, evicted);
            }
        }
    }

    #[inline(always)]
    fn write_back(&mut self, request: &Request, line: Entry) {
        if line.flags & DIRTY != 0 {
            let source = self.write_to_memory(place_in(line.flags), line.key);
            self.note(request, Purpose::WriteBack, source);
        }
    }

    /// Brings the line of this virtual number to the second level.
    #[inline(always)]
    fn prefetch(&mut self, cause: &Request, number: u64, pages: &dyn Pages) {
        let mut request = Request {
            address: number.wrapping_mul(LINE),
            ..*cause
        };
        if request.address / PAGE_BYTES != cause.address / PAGE_BYTES {
            let Some(frame) = self.frame_ahead(request, pages) else {
                return;
            };
            request.frame = frame;
        }
        let line = request.frame.line(request.address);
        self.expect(line + STREAM_LEAD, None);
        if self.sharer.is_some() {
            self.claim(&request, false);
        }
        if self.second.set(line).find().is_none() {
            let source = self.fetch_beyond(&request, line, true, [FROM_LAST_LEVEL, FROM_MEMORY]);
            self.note(&request, Purpose::Prefetch, request.by_half(source));
        }
    }

    /// The walk is made ahead of the program too, which then does not wait for it.
    #[inline(never)]
    fn frame_ahead(&mut self, mut request: Request, pages: &dyn Pages) -> Option<Frame> {
        request.frame = self.frame(pages.peek(request.address)?);
        let before = self.trips.len();
        let page = self.page_at(request.address, request.frame.is_huge, pages.id());
        self.translate(&request, page);
        self.trips.truncate(before);
        Some(request.frame)
    }

    /// Cleans the line at every level, and with `removes`, drops it. Returns whether it was dirty.
    fn clean(&mut self, line: u64, removes: bool) -> bool {
        let clean = |cache: &&Cache| {
            let set = cache.set(line);
            set.find().is_some_and(|(way, flags)| {
                match removes {
                    true => set.remove(way),
                    false => set.set_flags(way, flags & !DIRTY),
                }
                flags & DIRTY != 0
            })
        };
        let leaving = (self.leaving.iter_mut()).filter(|it| it.key == line);
        let levels = [&self.first, &self.second, &self.last.0];
        leaving.map(std::mem::take).count() + levels.iter().filter(|it| clean(it)).count() > 0
    }

    fn write_out(&mut self, request: &Request, line: u64, is_needed: bool) -> Found {
        let source = match is_needed {
            true => request.by_half(self.write_to_memory(request.frame.place.into(), line)),
            false => Source::FIRST_LEVEL,
        };
        self.note(request, Purpose::WriteOut, source);
        Found {
            purpose: Purpose::WriteOut,
            source,
            origin: source,
        }
    }

    #[inline(never)]
    fn flush(&mut self, request: &Request, line: u64) -> Found {
        let was_dirty = self.clean(line, request.kind == Kind::Flush);
        self.write_out(request, line, was_dirty)
    }

    /// The stores to one line leave together.
    #[inline(never)]
    fn stream_out(&mut self, request: &Request, line: u64) -> Found {
        let is_first = !self.combining.contains(&line);
        if is_first {
            self.clean(line, true);
            self.combining[self.next_combined] = line;
            self.next_combined = (self.next_combined + 1) % COMBINED;
        }
        self.write_out(request, line, is_first)
    }

    pub fn fence(&mut self) {
        self.combining = [0; COMBINED];
    }
}
