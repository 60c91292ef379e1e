//! When a line that misses arrives: fill buffers, page walks, the prefetcher and write-backs.

use tiervm_units::Place;

use super::times::{Case, Queue, Times, nanoseconds};
use super::{HostNow, Touch};
use crate::sampler::lines::{Miss, Source};
use crate::{Host, Span};

/// Lines that the first level of cache may wait for at once, and that the second may, prefetches
/// included. As many may be on their way out.
const FILL_BUFFERS: usize = 12;
const SECOND_LEVEL_QUEUE: usize = 48;
const PAGE_WALKERS: usize = 2;
/// The prefetcher takes up a stream at its second line. It then asks for two lines for each that
/// the program does, until this many are on their way. It knows only physical addresses, so it stops
/// at the end of a page, and goes on at full depth once the program has come to the next.
const TRAINING: u32 = 2;
pub const PREFETCH_DISTANCE: u32 = 20;
/// In cycles, a load from the second level of cache, where prefetched lines wait.
const SECOND_LEVEL: f32 = 14.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Latency {
    pub read: Span,
    pub write: Span,
}

impl Latency {
    pub fn one_way(self, writes: bool) -> Span {
        if writes { self.write } else { self.read }
    }
}

/// The profile's memory, under its present load.
#[derive(Clone, Debug, Default)]
pub struct Latencies {
    pub page_walk: Span,
    /// The mean for a huge page, which the TLB may well have.
    pub huge_page_walk: Span,
    pub dram: Latency,
    pub tiers: Vec<Latency>,
}

impl Latencies {
    pub fn of(&self, place: Place) -> Latency {
        match place {
            Place::Dram => self.dram,
            Place::Tier(tier) => self.tiers.get(tier.index()).copied().unwrap_or(self.dram),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Line {
    /// None until something has asked for it.
    arrives: Option<Times>,
    is_dirty: bool,
}

/// When each of a stream's lines in one page was asked for and arrived, from position `first` on.
#[derive(Default)]
struct Stream {
    first: u32,
    asked: Vec<Times>,
    arrived: Vec<Times>,
}

impl Stream {
    /// What came before the trace is taken to have come at the pace of what has come since.
    fn asked_at(&self, position: u32, now: Times) -> Times {
        let start = self.asked.first().copied().unwrap_or(now);
        match position.checked_sub(self.first) {
            Some(index) => self.asked.get(index as usize).copied().unwrap_or(now),
            // The trace began halfway through the line before its first, on average.
            None => {
                let pace = now * (self.asked.len() as f32 + 0.5).recip();
                start - pace * (self.first - position) as f32
            }
        }
    }
}

pub struct Memory {
    latencies: Latencies,
    second_level: f32,
    /// The host's own misses: without a page walk; and with one, which are taken in turn.
    host_miss: f32,
    host_walks: Vec<f32>,
    next_walk: usize,
    /// Its time for a line of a stream.
    host_line: f32,
    /// When the host will have fetched all the lines of streams so far.
    host_streamed: f32,
    lines: Vec<Line>,
    streams: Vec<Stream>,
    fill_buffers: Queue<FILL_BUFFERS>,
    reads: Queue<SECOND_LEVEL_QUEUE>,
    writes: Queue<SECOND_LEVEL_QUEUE>,
    walkers: Queue<PAGE_WALKERS>,
}

impl Memory {
    pub fn new(host: &Host) -> Self {
        Self {
            latencies: Latencies::default(),
            second_level: 0.0,
            host_miss: nanoseconds(host.miss),
            host_walks: Vec::new(),
            next_walk: 0,
            host_line: 0.0,
            host_streamed: 0.0,
            lines: Vec::new(),
            streams: Vec::new(),
            fill_buffers: Queue::default(),
            reads: Queue::default(),
            writes: Queue::default(),
            walkers: Queue::default(),
        }
    }

    pub fn start(&mut self, latencies: &Latencies, host: HostNow) {
        self.latencies.clone_from(latencies);
        self.second_level = SECOND_LEVEL * nanoseconds(host.cycle);
        self.host_walks.clear();
        (self.host_walks).extend(host.misses.iter().copied().map(nanoseconds));
        (self.host_line, self.host_streamed) = (nanoseconds(host.streamed_line), 0.0);
        self.lines.clear();
        self.streams.clear();
        self.fill_buffers.clear();
        self.reads.clear();
        self.writes.clear();
        self.walkers.clear();
    }

    /// When the line is there for a load that is issued then.
    pub fn load(&mut self, touch: &Touch, issued: Times) -> Times {
        match (self.line(touch).arrives, touch.source) {
            // A store asks for its line late, and a load does not wait for that.
            (Some(arrives), Source::Memory(miss)) if self.line(touch).is_dirty => {
                let by_itself = issued + self.walk_time(&miss) + self.read_time(&miss);
                arrives.min(by_itself)
            }
            (Some(arrives), _) => arrives,
            (None, _) => self.fetch(touch, issued),
        }
    }

    /// When a software prefetch has found a fill buffer.
    pub fn prefetch(&mut self, touch: &Touch, issued: Times) -> Times {
        let is_new =
            self.line(touch).arrives.is_none() && matches!(touch.source, Source::Memory(_));
        let buffer_is_free = self.fill_buffers.next_free();
        self.load(touch, issued);
        if is_new { buffer_is_free } else { Times::ZERO }
    }

    /// When a store that has retired can be written. Its line is read first, and written back later.
    pub fn store(&mut self, touch: &Touch, retired: Times) -> Times {
        let arrives = match self.line(touch).arrives {
            Some(arrives) => arrives,
            None => self.fetch(touch, retired),
        };
        match touch.source {
            Source::Memory(miss) if !std::mem::replace(&mut self.line(touch).is_dirty, true) => {
                let accepted = arrives.max(self.writes.next_free());
                self.writes.push(accepted + self.write_time(&miss));
                accepted
            }
            _ => arrives,
        }
    }

    /// When a store that bypasses the caches has a fill buffer, which it holds until the line is out.
    pub fn stream_out(&mut self, touch: &Touch, retired: Times) -> Times {
        match touch.source {
            Source::Memory(miss) if !std::mem::replace(&mut self.line(touch).is_dirty, true) => {
                let accepted = retired.max(self.fill_buffers.next_free());
                let out = accepted + self.write_time(&miss);
                let out = self.at_hosts_pace(out, accepted);
                self.fill_buffers.push(out);
                accepted
            }
            _ => Times::ZERO,
        }
    }

    fn line(&mut self, touch: &Touch) -> &mut Line {
        if self.lines.len() <= touch.line {
            self.lines.resize(touch.line + 1, Line::default());
        }
        &mut self.lines[touch.line]
    }

    fn fetch(&mut self, touch: &Touch, issued: Times) -> Times {
        let arrives = match touch.source {
            Source::Cache(time) => issued + nanoseconds(time),
            Source::Memory(miss) => self.miss(&miss, issued),
        };
        self.line(touch).arrives = Some(arrives);
        arrives
    }

    fn miss(&mut self, miss: &Miss, issued: Times) -> Times {
        let mut translated = issued;
        if miss.walks {
            self.next_walk += 1;
            translated = issued.max(self.walkers.next_free()) + self.walk_time(miss);
            // The host's walks are part of its misses, as those are measured.
            let mut walker_is_free = translated;
            for case in [Case::Host, Case::NoMisses] {
                walker_is_free[case] = 0.0;
            }
            self.walkers.push(walker_is_free);
        }
        let asked = translated.max(self.fill_buffers.next_free());

        if self.streams.len() <= miss.stream {
            self.streams.resize_with(miss.stream + 1, Stream::default);
        }
        let stream = &mut self.streams[miss.stream];
        if stream.asked.is_empty() {
            stream.first = miss.position;
        }
        let is_prefetched = miss.ongoing || miss.position >= TRAINING;
        let mut requested = asked;
        if is_prefetched {
            let distant = miss.position.saturating_sub(PREFETCH_DISTANCE);
            let training = if miss.ongoing { 0 } else { miss.position / 2 };
            requested = stream.asked_at(training.max(distant), asked);
        }
        if let Some(oldest) = (stream.arrived.iter()).nth_back(PREFETCH_DISTANCE as usize - 1) {
            requested = requested.max(*oldest);
        }
        stream.asked.push(asked);

        let mut arrives = requested.max(self.reads.next_free()) + self.read_time(miss);
        if is_prefetched {
            arrives = self.at_hosts_pace(arrives, asked);
        }
        self.reads.push(arrives);
        self.streams[miss.stream].arrived.push(arrives);
        let arrives = arrives.max(asked + self.second_level);
        self.fill_buffers.push(arrives);
        arrives
    }

    /// The host's prefetchers are not modelled: its streams simply go at the rate that it was measured at.
    fn at_hosts_pace(&mut self, mut arrives: Times, asked: Times) -> Times {
        let earliest = asked[Case::Host] - self.host_line * PREFETCH_DISTANCE as f32;
        self.host_streamed = self.host_streamed.max(earliest) + self.host_line;
        arrives[Case::Host] = self.host_streamed;
        arrives
    }

    fn walk_time(&self, miss: &Miss) -> Times {
        let walk = nanoseconds(match (miss.walks, miss.is_huge) {
            (false, _) => Span::ZERO,
            (true, false) => self.latencies.page_walk,
            (true, true) => self.latencies.huge_page_walk,
        });
        Times([0.0, 0.0, walk, walk])
    }

    fn read_time(&self, miss: &Miss) -> Times {
        let host = match miss.walks {
            true => self.host_walks[self.next_walk % self.host_walks.len()],
            false => self.host_miss,
        };
        by_case(
            host,
            self.latencies.dram.read,
            self.latencies.of(miss.place).read,
        )
    }

    fn write_time(&self, miss: &Miss) -> Times {
        by_case(
            self.host_miss,
            self.latencies.dram.write,
            self.latencies.of(miss.place).write,
        )
    }
}

fn by_case(host: f32, dram: Span, own: Span) -> Times {
    Times([host, 0.0, nanoseconds(dram), nanoseconds(own)])
}
