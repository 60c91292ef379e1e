//! The emulated clock's driver: a thread's events go through its processor, and their cost to the clock,
//! the links, the policy and advice.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tiervm_cpu::{
    Detail, Event, Kernel, LastLevel, Mapping, Miss, Pages, Processor, Sampling, Spec, Spent, Turn,
    is_dax, place_at,
};
use tiervm_host::tsc;
use tiervm_memory::Memory;
use tiervm_policies::Access;
use tiervm_timing::Span;
use tiervm_timing::clock::Work;
use tiervm_translate::{Observe, Progress, Rates, Stretch};
use tiervm_units::{EmulatedInstant, Page, Place, Site};

use super::in_step::InStep;
use super::sharing::{Alone, Sharer};
use super::thread::{Meter, ThreadClock};
use super::view::AddressSpace;
use super::witness::CoreWitness;
use super::{VmClock, links};

/// The devices' loads change by the millisecond, so their latencies are asked for no more often than this.
const LATENCIES_LAST: Duration = Duration::from_micros(200);
/// The recent instructions that a thread's pace is the mean of, and its limit in nanoseconds.
const PACE_MEMORY: f64 = 200_000.0;
const SLOWEST_PACE: f64 = 200.0;
/// A stop costs the host as much as many times this number of instructions.
const SMALLEST_BUDGET: u64 = 1000;

/// The processor of one machine. Its VMs share the last level of cache.
#[derive(Clone)]
pub struct Socket {
    pub spec: Arc<Spec>,
    last_level: Arc<LastLevel>,
    seed: u64,
}

impl Socket {
    pub fn new(spec: Spec, seed: u64) -> Self {
        Self {
            last_level: LastLevel::new(&spec),
            spec: Arc::new(spec),
            seed,
        }
    }
}

/// A core, with what it has learnt. It goes from an ended thread to the next.
pub(super) struct Counting {
    pub processor: Processor,
    pub fast_forwards: bool,
    latencies_from: Option<EmulatedInstant>,
    /// The recent nanoseconds an instruction, without page faults.
    pace: f64,
    /// By place, the delay that the memory's ledgers have yet to get: less than a nanosecond.
    fractions: Vec<Span>,
    witness: Option<Box<dyn CoreWitness>>,
    sharer: Sharer,
}

impl Counting {
    pub fn new(socket: &Socket, vm: &VmClock, memory: &Memory, number: u64) -> Self {
        let fast_forwards = vm.fast_forwards.load(Relaxed);
        let counted = fast_forwards.then(|| socket.counted());
        let socket = counted.as_ref().unwrap_or(socket);
        let seed = socket.seed ^ number << 32;
        let mut processor = Processor::new(
            socket.spec.clone(),
            socket.last_level.clone(),
            vm.id.number(),
            seed,
        );
        if vm.witness().is_some() {
            processor.study(
                Span::from(
                    memory
                        .pool()
                        .idle_latency(Place::Dram, tiervm_devices::Direction::Read),
                )
                .as_ns(),
            );
        }
        Self {
            pace: processor.an_instruction(),
            processor,
            fast_forwards,
            latencies_from: None,
            fractions: vec![Span::ZERO; memory.pool().tiers().len() + 1],
            sharer: Sharer::default(),
            witness: vm.witness().map(|it| it.clone().of_core()),
        }
    }

    pub fn hand_on(&mut self, memory: &Memory) {
        self.witness.iter_mut().for_each(|it| it.flush(memory));
    }

    pub fn take_over(&mut self) {
        self.sharer = Sharer::default();
        self.processor.begin_phase();
    }
}

pub struct Observer<'a>(
    pub(super) Option<&'a mut Counting>,
    pub(super) &'a dyn Pages,
);

impl Observe for Observer<'_> {
    #[inline(always)]
    fn observe(&mut self, event: Event) {
        if let Self(Some(core), pages) = self {
            core.witness.iter_mut().for_each(|it| it.observe(event));
            core.processor.observe(*pages, event);
        }
    }
}

/// Guest RAM, as its kernel sees it.
struct Frames<'a>(&'a Memory);

/// Where Linux has that.
const DIRECT_MAP: u64 = 0xffff_8880_0000_0000;

impl Pages for Frames<'_> {
    fn id(&self) -> u64 {
        0
    }

    fn touch(&self, address: u64, _: bool) -> Option<Mapping> {
        self.peek(address)
    }

    fn peek(&self, address: u64) -> Option<Mapping> {
        let page = Page::containing(address.wrapping_sub(DIRECT_MAP))?;
        Some(Mapping {
            page,
            place: self.0.places().of(page).place,
            is_huge: self.0.holds_huge(page),
            machine_frame: self.0.places().machine_frame(page),
            fault: None,
        })
    }
}

fn access(miss: &Miss) -> Access {
    Access {
        page: miss.page,
        place: miss.place,
        site: Site::default(),
        is_store: miss.is_store,
        misses: miss.count,
        stall: Span::ns(miss.dram_stall + miss.tier_delay).duration(),
        tier_delay: Span::ns(miss.tier_delay).duration(),
    }
}

fn timed(spent: &Spent) -> Work {
    Work {
        own: Span::ns(spent.work),
        dram_stall: Span::ns(spent.dram_stall),
        first_touches: Span::ns(spent.first_touches),
        tier_delay: Span::ns(spent.tier_delay),
    }
}

/// What a stretch from `start` on takes, with its waits for the links.
fn carry(memory: &Memory, spent: &Spent, start: EmulatedInstant, fractions: &mut [Span]) -> Work {
    let mut work = timed(spent);
    for (index, (traffic, owed)) in spent.traffic.iter().zip(fractions).enumerate() {
        let place = place_at(index);
        *owed += links::carry(memory, (place, *traffic), 0.0, start, &mut work);
        if let Place::Tier(tier) = place
            && *owed >= Span::ns(1.0)
        {
            memory.count_delay(tier, owed.duration());
            *owed -= owed.duration().into();
        }
    }
    work
}

/// On the real clock these do nothing.
impl ThreadClock {
    pub(super) fn counting(&mut self) -> Option<&mut Counting> {
        match &mut self.meter {
            Meter::Counting(counting) => Some(counting),
            _ => None,
        }
    }

    fn witness(&mut self) -> Option<&mut Box<dyn CoreWitness>> {
        self.counting()?.witness.as_mut()
    }

    /// For work that the next [`Self::settle`] is to charge.
    pub fn processor(&mut self) -> Option<&mut Processor> {
        let (shared, memory) = (self.lock(), &self.memory);
        let now = shared.clock.time_of(self.id, tsc::now());
        let has_company = shared.clock.thread_count(self.ticket.vm.id) > 1;
        drop(shared);
        let Meter::Counting(own) = &mut self.meter else {
            return None;
        };
        if own
            .latencies_from
            .is_none_or(|then| now < then || now - then > LATENCIES_LAST)
        {
            own.processor.set_devices(&links::devices(memory, now));
            own.latencies_from = Some(now);
        }
        own.processor.has_company = has_company;
        let (loads, stores) = (memory.sample_period(), memory.store_period());
        own.processor.sampling = match &own.witness {
            Some(witness) => witness.sampling(),
            None => Sampling {
                loads,
                store_misses: loads.filter(|_| stores.is_none()),
                stores,
            },
        };
        Some(&mut own.processor)
    }

    /// Lets other threads see how far this one has come while it is in the guest.
    pub fn follow(&mut self, progress: Progress) {
        self.with_peer(|peer| peer.progress = Some(progress));
    }

    /// What the thread is to record next, and for how many instructions. `stack` is where it stands.
    pub fn turn(&mut self, space: &dyn AddressSpace, stack: tiervm_symbols::Stopped) -> Turn {
        self.renew_outdated_core();
        self.keep_in_step(space.maps_dax());
        let (most, memory) = (self.budget(), &self.memory);
        let Meter::Counting(own) = &mut self.meter else {
            return Turn::Count(most);
        };
        match own.processor.turn(stack.rip) {
            Turn::Count(count) => Turn::Count(count.min(most)),
            Turn::Warm(count) => Turn::Warm(count.min(most)),
            Turn::Time(count) => {
                (own.witness.iter_mut()).for_each(|it| it.begin_window(memory, space, stack));
                Turn::Time(count.min(most))
            }
        }
    }

    /// The instructions after which the clock wants to hear of the thread again.
    #[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
    fn budget(&mut self) -> u64 {
        let (id, pace) = (self.id, self.counting().map_or(1.0, |it| it.pace));
        let allowance = Span::from(self.lock().clock.allowance(id));
        self.with_peer(|peer| (peer.pace, peer.allowance) = (Span::ns(pace), allowance));
        (self.budget_in_step(allowance.duration()))
            .unwrap_or(((allowance.as_ns() / pace) as u64).max(SMALLEST_BUDGET))
    }

    /// The same for a thread that goes on with its turn; zero if that is over.
    pub fn rest_of_turn(&mut self) -> u64 {
        match self
            .counting()
            .is_some_and(|it| it.processor.is_turn_over())
            || self.has_outdated_core()
        {
            true => 0,
            false => self.budget(),
        }
    }

    /// Begins a stretch. Returns how the thread's own readings of its clock are to advance.
    pub fn rates(&mut self) -> Rates {
        self.processor();
        let now = self.now();
        (self.counting().into_iter()).for_each(|it| it.sharer.went_on = now);
        let in_step = self.in_step.as_ref().map(InStep::an_instruction);
        self.counting()
            .map_or_else(Rates::default, |Counting { processor, .. }| {
                let spec = processor.spec();
                Rates {
                    an_instruction: in_step
                        .unwrap_or(Some(processor.an_instruction()))
                        .filter(|_| spec.detail != Detail::Full),
                    a_reading: Span::from(spec.kernel.clock_read).as_ns(),
                    a_tick: 1e9 / spec.hertz as f64,
                }
            })
    }

    /// What is to be told of the events of the stretch that [`Self::rates`] has begun.
    pub fn observer<'a>(&'a mut self, pages: &'a dyn Pages) -> Observer<'a> {
        Observer(self.counting(), pages)
    }

    /// Moves the thread's time on by all that it has done since the last call.
    pub fn settle(&mut self, space: &(impl Pages + AddressSpace), stretch: Stretch) {
        self.settle_in(space, Some(space), stretch);
    }

    fn settle_in(&mut self, pages: &dyn Pages, space: Option<&dyn AddressSpace>, stretch: Stretch) {
        let (start, memory) = (self.now(), &self.memory);
        let Meter::Counting(own) = &mut self.meter else {
            return;
        };
        let mut dax = None;
        let (mut work, windows, variances, shared) =
            own.processor
                .finish(pages, stretch.instructions, stretch.readings, |spent| {
                    if !spent.misses.is_empty() && memory.sample_period().is_some() {
                        let in_ram = spent.misses.iter().filter(|it| !is_dax(it.page));
                        memory.report_samples(&mut Vec::from_iter(in_ram.map(access)));
                    }
                    if spent.dram_lookups != [0; 2] {
                        memory.report_dram_lookups(spent.dram_lookups);
                    }
                    if !spent.first_writes.is_empty() {
                        memory.note_first_writes(&spent.first_writes);
                    }
                    let work = carry(memory, spent, start, &mut own.fractions);
                    dax = (self.in_step.as_ref())
                        .map(|_| (std::mem::take(&mut spent.dax), [timed(spent), work]));
                    (own.witness.iter_mut())
                        .for_each(|it| it.end_stretch(memory, space, start, (&*spent, work)));
                    (
                        work,
                        spent.windows,
                        spent.variances,
                        std::mem::take(&mut spent.shared),
                    )
                });
        work.own += (Span::ns(stretch.shown as f64) - work.total()).positive();
        let instructions = stretch.instructions as f64;
        if instructions > 0.0 {
            let pace = (work.total().as_ns() / instructions).min(SLOWEST_PACE);
            own.pace += (pace - own.pace) * (instructions / PACE_MEMORY).min(1.0);
        }
        if own.processor.has_company {
            let alone = Alone {
                shared,
                instructions: stretch.instructions,
                work: work.total().duration(),
            };
            (own.sharer).meet_others(
                (&self.ticket.vm, self.id),
                memory,
                own.processor.spec(),
                alone,
                start,
            );
        }

        if let Some((used, works)) = dax {
            let readings =
                Span::from(own.processor.spec().kernel.clock_read) * stretch.readings as f64;
            self.settle_dax(used, (start, stretch), works, readings);
        }

        let (clock, vm) = (&mut self.lock().clock, self.ticket.vm.id);
        let counts = clock.count(vm);
        counts.samples += windows;
        counts.tier_samples += windows;
        (counts.variances.iter_mut().zip(variances)).for_each(|(sum, it)| *sum += it / 1e18);
        clock.add_work(self.id, work, tsc::now());
    }

    /// Charges what the profile states for some work of the guest's kernel.
    pub fn kernel_work(&mut self, cost: impl FnOnce(&Kernel) -> Duration) {
        if let Some(time) = self.counting().map(|it| cost(&it.processor.spec().kernel)) {
            let work = Work {
                own: time.into(),
                ..Work::default()
            };
            self.lock().clock.add_work(self.id, work, tsc::now());
        }
    }

    /// Advice must hear of all that came before a mark, or the thread's end.
    pub fn flush_witness(&mut self) {
        if let Meter::Counting(own) = &mut self.meter {
            own.hand_on(&self.memory);
        }
    }

    /// Charges a copy that the VMM has made to or from the program's memory.
    pub fn copied(&mut self, space: &(impl Pages + AddressSpace), range: Range<u64>, writes: bool) {
        if let Some(witness) = self.witness() {
            witness.copied(range.clone(), writes);
        }
        if let Some(processor) = self.processor() {
            processor.copy(space, range, writes);
            self.settle(space, Stretch::default());
        }
    }

    /// The same for a read of the page cache, by guest-physical addresses.
    pub fn read_frames(&mut self, range: Range<u64>) {
        let memory = self.memory.clone();
        if let Some(witness) = self.witness() {
            witness.read_frames(range.clone());
        }
        if let Some(processor) = self.processor() {
            processor.read_for_copy(
                &Frames(&memory),
                DIRECT_MAP + range.start..DIRECT_MAP + range.end,
            );
            self.settle_in(&Frames(&memory), None, Stretch::default());
        }
    }
}
