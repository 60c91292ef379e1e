//! One modelled core with its caches, as a thread uses it.

mod bulk;
mod dax;
mod sampler;
mod sharing;

use std::sync::Arc;

use tiervm_units::{PAGE_BYTES, Page, Place};

use crate::memory::{Found, Frame, Hierarchy, Request, Translation, Virtual};
use crate::schedule::Schedule;
use crate::steadiness::Steadiness;
use crate::timer::{Check, Timer, Total};
use crate::{
    Access, Detail, Device, Event, Front, Kind, LINE, Lanes, LastLevel, Miss, Op, Pages, Purpose,
    Source, Spec, Spent, Traffic, Trip, Turn, index_of, place_at, study, table,
};
use sampler::Counter;
pub use sampler::Sampling;
use sharing::Tallies;
pub use sharing::{Exchange, HotLine, Shared};

const KNOWN_PAGES: usize = 512;
/// An address whose page is not known waits for so many others, while the host fetches its entry.
const COMING: usize = 2;
/// Looking ahead pays once one access in so many goes beyond the core.
const WORTH_EXPECTING: u64 = 16;
/// A window comes at once when guessed prices stand for this many nanoseconds of misses, and for more than
/// half of all since the last one.
const MOST_GUESSED: f64 = 100_000.0;

/// A page that the present stretch has looked up.
#[derive(Clone, Copy, Default)]
struct KnownPage {
    number: u64,
    stretch: u64,
    is_written: bool,
    frame: Frame,
    page: Virtual,
}

#[expect(clippy::cast_possible_truncation, reason = "a remainder is small")]
#[inline(always)]
fn place_of(number: u64) -> usize {
    (number ^ number >> 9) as usize % KNOWN_PAGES
}

/// A stretch is [`Self::turn`], its events in order, and [`Self::finish`].
pub struct Processor {
    spec: Arc<Spec>,
    hierarchy: Hierarchy,
    front: Front,
    /// The run's own, and then those of a study.
    timers: Vec<Timer>,
    idle_latency: f64,
    schedule: Schedule,
    steadiness: Steadiness,
    pub sampling: Sampling,
    /// For loads, for stores that miss, and for all stores.
    counters: [Counter; 3],
    /// Whether to fill in [`Spent::shared`].
    pub has_company: bool,
    tallies: Tallies,

    space: u64,
    stretch: u64,
    pages: Box<[KnownPage; KNOWN_PAGES]>,
    /// The first half of what may be a copy.
    repeated: Option<Access>,
    misses: u64,
    /// The lines that it has got from the core's own caches, and from beyond.
    lines: [u64; 2],
    looks_ahead: bool,
    /// The next stretch begins with a reading of the clock.
    is_about_to_read: bool,
    coming: [u64; COMING],
    /// Two different pages, the latest first.
    last_missed: [Page; 2],
    copied: Total,
    spent: Spent,
    /// What has been charged by prices since the last window, with every page in DRAM and in all.
    priced: f64,
}

impl Processor {
    /// `vm` tells the VMs that share the last level apart.
    pub fn new(spec: Arc<Spec>, last_level: Arc<LastLevel>, vm: u64, seed: u64) -> Self {
        Self {
            hierarchy: Hierarchy::new(&spec, last_level, vm),
            front: Front::new(&spec.figures),
            timers: vec![Timer::new(&spec)],
            idle_latency: 0.0,
            schedule: Schedule::new(spec.detail, seed),
            steadiness: Steadiness::new(),
            sampling: Sampling::default(),
            counters: [1, 2, 3].map(|it| Counter::new(seed ^ it << 32)),
            has_company: false,
            tallies: Tallies::new(),
            space: 0,
            stretch: 1,
            pages: table(KnownPage::default()),
            repeated: None,
            misses: 0,
            lines: [0; 2],
            looks_ahead: false,
            is_about_to_read: false,
            coming: [0; COMING],
            last_missed: [Page(0); 2],
            copied: Total::default(),
            spent: Spent::default(),
            priced: 0.0,
            spec,
        }
    }

    /// Has it fill in [`Spent::studied`], for memory that is slower than DRAM of this idle latency.
    pub fn study(&mut self, idle_latency: f64) {
        self.idle_latency = idle_latency;
        self.timers.resize_with(1 + study::TIMERS, || {
            let mut timer = Timer::new(&self.spec);
            study::level_caches(&mut timer.latencies);
            timer
        });
    }

    pub fn spec(&self) -> &Arc<Spec> {
        &self.spec
    }

    /// DRAM, and then each tier. It must be called before the first event.
    pub fn set_devices(&mut self, devices: &[Device]) {
        let devices = &mut devices.to_vec();
        if let Some(cache) = self.spec.dram_cache {
            // A miss is known only when DRAM has answered.
            devices[index_of(Place::Tier(cache.tier))].read += devices[0].read;
        }
        self.hierarchy.devices.describe(devices);
        self.spent.traffic.resize(devices.len(), Traffic::default());
        self.timers[0].latencies.set_devices(devices);
        for (index, timer) in self.timers[1..].iter_mut().enumerate() {
            study::set_lanes(&mut timer.latencies, index, devices[0], self.idle_latency);
        }
    }

    /// The nanoseconds that each instruction of the next stretch is charged at least.
    pub fn an_instruction(&self) -> f64 {
        self.timers[0]
            .latencies
            .nanoseconds(self.timers[0].an_instruction)
    }

    /// Whether the thread should come back for a new turn.
    pub fn is_turn_over(&self) -> bool {
        self.schedule.is_due()
    }

    /// What the thread is to record from the code at `address` on. It must have no events left from the last turn.
    pub fn turn(&mut self, address: u64) -> Turn {
        if let Some(instructions) = self.schedule.measured() {
            let checks = self
                .timers
                .iter_mut()
                .map(|timer| timer.end_window(instructions));
            if let Some(check) = checks.reduce(|own, _| own) {
                self.note_error(check);
            }
        }
        // Samples of all stores, and a study's stacks, come from windows alone.
        if self.schedule.is_window_due() && self.sampling.stores.is_none() && self.timers.len() == 1
        {
            self.schedule
                .leave_out(self.steadiness.windows_to_leave_out(address));
        }
        let was_timing = self.schedule.is_timing();
        let turn = self.schedule.turn();
        self.hierarchy.keeps_trips = self.schedule.is_timing();
        if !was_timing {
            self.front.interrupt();
        }
        turn
    }

    /// The prices are taken to have been as wrong before the window as they were in it.
    fn note_error(&mut self, Check { timed, priced }: Check) {
        let whole = f64::from(timed.reduce_add().max(priced.reduce_add()).max(1.0));
        let [ideal, cached, in_dram, on_tiers] = (timed - priced).to_array().map(f64::from);
        let before = std::mem::take(&mut self.priced);
        for (variance, error) in self
            .spent
            .variances
            .iter_mut()
            .zip([ideal + cached + in_dram, on_tiers])
        {
            *variance += (error / whole * before).powi(2);
        }
        let error = (timed - priced).abs().reduce_add();
        self.steadiness
            .note_window(error / timed.reduce_add().max(1.0), self.has_company);
        self.spent.windows += 1;
    }

    /// The thread has loaded a new program, or the core has gone to another thread.
    pub fn begin_phase(&mut self) {
        self.schedule.begin_phase();
        self.steadiness.forget();
    }

    /// Its windows then lie as far apart as if it had run what `earlier` has, and so err alike.
    pub fn take_over_from(&mut self, earlier: &Self) {
        self.schedule.take_over_from(&earlier.schedule);
    }

    fn forget_pages(&mut self) {
        self.stretch += 1;
    }

    #[inline(always)]
    fn known(&self, address: u64) -> Option<&KnownPage> {
        let number = address / PAGE_BYTES;
        Some(&self.pages[place_of(number)])
            .filter(|it| it.number == number && it.stretch == self.stretch)
    }

    #[inline(always)]
    fn page(&mut self, pages: &dyn Pages, address: u64, writes: bool) -> Option<&KnownPage> {
        if self
            .known(address)
            .is_none_or(|it| writes && !it.is_written)
        {
            self.look_up(pages, address, writes)?;
        }
        Some(&self.pages[place_of(address / PAGE_BYTES)])
    }

    #[inline(never)]
    fn look_up(&mut self, pages: &dyn Pages, address: u64, writes: bool) -> Option<()> {
        let (number, stretch) = (address / PAGE_BYTES, self.stretch);
        let mapping = pages.touch(address, writes)?;
        self.space = pages.id();
        if let Some(fault) = mapping.fault {
            self.serve(pages, address, mapping, fault);
        }
        if self.has_company {
            self.spent.shared.pages.push(mapping.page);
        }
        let frame = self.hierarchy.frame(mapping);
        self.pages[place_of(number)] = KnownPage {
            number,
            stretch,
            is_written: writes,
            frame,
            page: self.hierarchy.page_at(address, frame.is_huge, self.space),
        };
        Some(())
    }

    /// Most of the model's time would go to the host's own misses.
    #[inline(never)]
    fn expect(&mut self, pages: &dyn Pages, address: u64) {
        if let Some(known) = self.known(address) {
            return self.hierarchy.expect(known.frame.line(address), None);
        }
        pages.expect(address);
        self.coming.rotate_left(1);
        let address = std::mem::replace(&mut self.coming[COMING - 1], address);
        if let Some(frame) = pages.peek(address).map(|it| self.hierarchy.frame(it)) {
            let page = self.hierarchy.page_at(address, frame.is_huge, self.space);
            self.hierarchy.expect(frame.line(address), Some(page));
        }
    }

    #[inline(always)]
    pub fn observe(&mut self, pages: &dyn Pages, event: Event) {
        match event {
            Event::Access(access) if access.is_plain_line() && self.has_only_gap_to_see() => {
                self.plain_line(pages, access.instruction, access.address, access.purpose());
            }
            Event::Access(access) => self.access(pages, &access),
            Event::Coming(address) if self.looks_ahead => self.expect(pages, address),
            Event::Block(address, ops) => self.block(address, ops),
            Event::Exchange(exchange) if self.has_company => {
                let word = sharing::physical(pages, exchange.word);
                (self.spent.shared.exchanges)
                    .extend(word.map(|word| Exchange { word, ..exchange }));
            }
            Event::Exchange(_) | Event::Coming(_) => {}
        }
    }

    #[inline(always)]
    fn has_only_gap_to_see(&self) -> bool {
        self.repeated.is_none() && !self.schedule.is_timing()
    }

    /// Nearly all accesses come this way, which is [`Self::access`] with what is known of them.
    #[inline(never)]
    fn plain_line(&mut self, pages: &dyn Pages, instruction: u64, address: u64, purpose: Purpose) {
        if let Some(&KnownPage { frame, page, .. }) =
            self.page(pages, address, purpose != Purpose::Load)
        {
            let request = Request {
                instruction,
                address,
                purpose,
                kind: Kind::Plain,
                frame,
            };
            self.access_line(pages, &request, page);
        }
    }

    #[inline(never)]
    fn access(&mut self, pages: &dyn Pages, access: &Access) {
        let is_near = match self.shares_dax() {
            true => self.is_near_for_sharer(pages, access),
            false => access.is_near,
        };
        if access.kind == Kind::Repeated {
            return self.repeat(pages, access);
        } else if self.repeated.is_some() {
            self.finish_repeat(pages);
        }
        let purpose = access.purpose();
        if self.schedule.is_timing() {
            if access.writes && self.sampling.stores.is_some() {
                self.note_store(pages, access);
            }
            if self.has_company && matches!(access.kind, Kind::Plain | Kind::Atomic) {
                self.tallies.add(access);
            }
        }
        if is_near {
            return (self.hierarchy.trips).push(Trip::new(
                access.instruction,
                access.address,
                purpose,
                Source::FIRST_LEVEL,
            ));
        }
        let Some(last) = access.last() else {
            return self.hierarchy.fence();
        };
        let mut address = access.address;
        loop {
            let found = match purpose {
                Purpose::Hint => pages.peek(address).map(|it| {
                    let page = self.hierarchy.page_at(address, it.is_huge, self.space);
                    (self.hierarchy.frame(it), page)
                }),
                _ => (self.page(pages, address, access.writes)).map(|it| (it.frame, it.page)),
            };
            if let Some((frame, page)) = found {
                let request = Request {
                    instruction: access.instruction,
                    address,
                    purpose,
                    kind: access.kind,
                    frame,
                };
                self.access_line(pages, &request, page);
            }
            if address / LINE == last / LINE {
                break;
            }
            address = (address / LINE + 1) * LINE;
        }
    }

    #[inline(always)]
    fn access_line(&mut self, pages: &dyn Pages, request: &Request, page: Virtual) {
        let translation = self.hierarchy.translate(request, page);
        let found = self.hierarchy.access(request, pages);
        if translation.is_none() && found.origin == Source::FIRST_LEVEL {
            return;
        }
        self.lines[usize::from(found.source.is_beyond_core())] += 1;
        let own = self.timers[0].price(request.instruction, translation, found);
        let studied = match self.timers.len() {
            1 => Lanes::ZERO,
            _ => self.price_studies(request.instruction, translation, found),
        };
        if found.origin.is_memory() {
            self.note_miss(request, [own, studied]);
        }
    }

    /// Returns what [`study::weigh`] makes of their prices.
    #[inline(never)]
    fn price_studies(
        &mut self,
        instruction: u64,
        translation: Option<Translation>,
        found: Found,
    ) -> Lanes {
        let price = |index: usize| self.timers[1 + index].price(instruction, translation, found);
        study::weigh(std::array::from_fn(price), found.origin)
    }

    /// The prices are the run's own and the first of a study.
    #[inline(always)]
    fn note_miss(&mut self, request: &Request, prices: [Lanes; 2]) {
        self.misses += 1;
        if self.sampling.loads.or(self.sampling.store_misses).is_some() {
            self.sample_miss(request, prices);
        }
    }

    fn sample_miss(&mut self, request: &Request, [price, studied]: [Lanes; 2]) {
        let is_store = request.purpose == Purpose::Store
            || matches!(request.kind, Kind::Flush | Kind::WriteBack);
        let [_, _, dram_stall, tier_delay] = price.to_array();
        let more_alone = studied.to_array()[0];
        let weight = (studied.reduce_add() - more_alone).max(0.0);
        if self.last_missed[0] != request.frame.page {
            self.last_missed = [request.frame.page, self.last_missed[0]];
        }
        let period = if is_store {
            self.sampling.store_misses
        } else {
            self.sampling.loads
        };
        if let Some(count) = self.counters[usize::from(is_store)].count(1.0, period) {
            let all = |ticks: f32| self.timers[0].latencies.nanoseconds(ticks) * count;
            self.spent.misses.push(Miss {
                instruction: request.instruction,
                page: request.frame.page,
                place: place_at(request.frame.place.into()),
                is_store,
                count,
                dram_stall: all(dram_stall),
                tier_delay: all(tier_delay),
                weight: all(weight),
                after: self.last_missed[1],
                more_alone: all(more_alone),
            });
        }
    }

    /// Only windows see the stores that are near, so each stands for those in the gap before.
    fn note_store(&mut self, pages: &dyn Pages, access: &Access) {
        if let Some(count) = self.counters[2].count(self.schedule.scale(), self.sampling.stores)
            && let Some(mapping) = pages.peek(access.address)
        {
            self.spent.misses.push(Miss {
                instruction: access.instruction,
                page: mapping.page,
                place: mapping.place,
                is_store: true,
                count,
                dram_stall: 0.0,
                tier_delay: 0.0,
                weight: 0.0,
                after: mapping.page,
                more_alone: 0.0,
            });
        }
    }

    #[inline(never)]
    fn block(&mut self, address: u64, ops: &[Op]) {
        if self.schedule.begins_measuring(ops.len() as u64) {
            self.timers.iter_mut().for_each(Timer::begin_measuring);
        }
        self.steadiness.note_block(address);
        let fetch = self.front.fetch(address, ops);
        if self.shares_dax() {
            self.run_for_sharer(fetch, address, ops);
        } else {
            for timer in &mut self.timers {
                timer.run(fetch, address, ops, &self.hierarchy.trips);
            }
        }
        self.hierarchy.trips.clear();
    }

    /// The thread is about to read its clock, which waits for all that it has begun.
    pub fn wait_for_earlier(&mut self) {
        self.timers.iter_mut().for_each(Timer::serialize);
        self.is_about_to_read = true;
    }

    /// Ends a stretch with so many instructions and readings of the clock, and lets `report` see its cost.
    pub fn finish<T>(
        &mut self,
        pages: &dyn Pages,
        instructions: u64,
        readings: u64,
        report: impl FnOnce(&mut Spent) -> T,
    ) -> T {
        self.finish_repeat(pages);
        if self.shares_dax() {
            self.report_dax();
        }
        self.forget_pages();
        self.hierarchy.trips.clear();
        let [near, far] = std::mem::take(&mut self.lines);
        if near + far > 0 {
            self.looks_ahead = far * WORTH_EXPECTING > near;
        }
        if self.has_company && self.schedule.is_timing() {
            self.tallies.instructions += instructions;
            self.spent.shared.lines = self.schedule.measured().map(|_| self.tallies.take(pages));
        }

        // A thread that has been reading its clock has seen the prices, and must see no jump.
        let was_timed = self.schedule.is_timing()
            && (readings <= 1 || self.spec.detail == Detail::Full || self.shares_dax());
        for (index, timer) in self.timers[1..].iter_mut().enumerate() {
            let time = timer.end_stretch(instructions, was_timed);
            self.spent.studied.add_lanes(index, time, &timer.latencies);
        }
        let (timer, spent) = (&mut self.timers[0], &mut self.spent);
        let time = timer.end_stretch(instructions, was_timed);
        if !was_timed {
            let nanoseconds = timer.latencies.nanoseconds(time.reduce_add());
            self.priced += nanoseconds;
            self.steadiness.note_stretch(nanoseconds, instructions);
        }
        let [ideal, cached, in_dram, on_tiers] = (time + self.copied.take())
            .to_array()
            .map(|it| timer.latencies.nanoseconds(it));
        spent.work +=
            ideal + cached + self.spec.kernel.clock_read.as_secs_f64() * 1e9 * readings as f64;
        (spent.dram_stall, spent.tier_delay) = (in_dram, on_tiers);

        self.hierarchy.devices.report(&mut spent.traffic);
        spent.dram_lookups = std::mem::take(&mut self.hierarchy.devices.lookups);
        let shares = &mut timer.shares[..spent.traffic.len()];
        let whole = f64::from(shares.iter().skip(1).sum::<f32>());
        for (traffic, share) in spent.traffic.iter_mut().zip(shares).skip(1) {
            traffic.delay = on_tiers * f64::from(std::mem::take(share)) / whole.max(1.0);
        }
        // What is left of an earlier stretch's misses is no tier's.
        if whole == 0.0 {
            spent.dram_stall += std::mem::take(&mut spent.tier_delay);
        }

        let guessed = timer.guessed.reduce_add();
        if timer.latencies.nanoseconds(guessed) > MOST_GUESSED
            && guessed * 2.0 > timer.nominal.reduce_add()
        {
            self.schedule.end_gap();
            self.steadiness.forget();
        }
        let has_read_clock = std::mem::take(&mut self.is_about_to_read) || readings > 0;
        if (self.schedule).end_stretch(
            instructions,
            std::mem::take(&mut self.misses),
            has_read_clock,
        ) {
            self.begin_phase();
        }
        let result = report(&mut self.spent);
        self.spent.clear();
        result
    }
}
