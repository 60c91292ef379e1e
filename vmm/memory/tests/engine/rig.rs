//! One VM's memory under a clock that moves only when a test says so.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use parking_lot::Mutex;
use rand::{RngCore, SeedableRng, rngs::SmallRng};
use tiervm_devices::{DramSpec, Storage, TierContext, TierSpec};
use tiervm_memory::{
    Clock, Errand, Error, FaultKind, HostThread, Memory, MemoryEvent, Pool, PoolConfig, Snapshot,
    VmConfig,
};
use tiervm_policies::{Context, TierInfo};
use tiervm_settings::Settings;
use tiervm_units::{
    CpuTime, EmulatedInstant, PAGE_BYTES, PAGE_SIZE, Page, PageData, PageRange, Shortcuts, TierId,
    TrackerKind,
};
use vm_memory::{Bytes, GuestAddress};

const PERIOD: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(60);

type Alarm = (EmulatedInstant, Box<dyn FnOnce(Errand) + Send>);

#[derive(Default)]
struct ManualClock {
    state: Mutex<(EmulatedInstant, Vec<Alarm>)>,
    /// How far faults have put the test's threads ahead of the clock.
    stalled: Mutex<Duration>,
    minor_faults: Mutex<HashMap<HostThread, u64>>,
    many_handlers: bool,
}

impl ManualClock {
    fn pass(&self, time: Duration) {
        let (now, alarms) = &mut *self.state.lock();
        *now += time;
        (alarms.extract_if(.., |(due, _)| due <= now)).for_each(|(_, wake)| wake(Box::new(())));
    }
}

impl Clock for ManualClock {
    fn now(&self) -> EmulatedInstant {
        self.state.lock().0
    }
    fn is_real(&self) -> bool {
        self.many_handlers
    }
    fn call_at(&self, deadline: EmulatedInstant, _: bool, wake: Box<dyn FnOnce(Errand) + Send>) {
        self.state.lock().1.push((deadline, wake));
        self.pass(Duration::ZERO);
    }
    fn handles_faults(&self, _: HostThread) {}
    fn fault_begins(&self, _: HostThread) -> EmulatedInstant {
        self.now() + *self.stalled.lock()
    }
    fn fault_ends(&self, _: HostThread, began: EmulatedInstant, stall: tiervm_memory::Stall) {
        *self.stalled.lock() += stall.until - began;
    }
    fn steal(&self, _: Duration) {}
    fn count_faults(&self, thread: HostThread, kind: FaultKind, count: u64) {
        if kind == FaultKind::Minor {
            *self.minor_faults.lock().entry(thread).or_default() += count;
        }
    }
    fn cpus(&self) -> Vec<CpuTime> {
        Vec::new()
    }
    fn halt(&self) {}
}

/// Sizes are in pages.
#[derive(Clone, Copy)]
pub struct Setup {
    pub dram: u64,
    pub limit: u64,
    pub policy: &'static str,
    pub priority: i64,
    /// Faults are served side by side, as on the real clock.
    pub many_handlers: bool,
    pub huge_pages: bool,
    pub shortcuts: Shortcuts,
    /// Each tier's kind and capacity.
    pub tiers: &'static [(&'static str, &'static str)],
}

pub const TRACK_ONLY: Setup = Setup {
    dram: 1 << 16,
    limit: 1 << 16,
    policy: "none",
    priority: 0,
    many_handlers: false,
    huge_pages: false,
    shortcuts: Shortcuts::FirstTouch,
    tiers: &[],
};

pub const fn lru(dram: u64, tiers: &'static [(&'static str, &'static str)]) -> Setup {
    Setup {
        dram,
        tiers,
        policy: "lru",
        ..TRACK_ONLY
    }
}

pub struct Rig {
    pub memory: Arc<Memory>,
    pool: Arc<Pool>,
    clock: Arc<ManualClock>,
    events: Mutex<Receiver<MemoryEvent>>,
}

impl Setup {
    pub fn start(self) -> Rig {
        let context = TierContext {
            dram_latency: Duration::from_nanos(110),
            seed: 1,
            default_capacity: 1 << 30,
        };
        let open = |(kind, capacity): &(&str, &str)| {
            let mut keys = Settings::of(&[("capacity", capacity)]);
            let spec = TierSpec::read(kind, kind, &mut keys, &context).unwrap();
            spec.open().unwrap()
        };
        let config = PoolConfig {
            dram_capacity: self.dram * PAGE_BYTES,
            dram: DramSpec::read(&mut Settings::of(&[]), self.many_handlers).unwrap(),
            holds_compressed: false,
            storage: (Storage::read(&mut Settings::of(&[]), &context).unwrap()).open(),
        };
        self.start_in(Pool::new(config, self.tiers.iter().map(open).collect()))
    }

    pub fn start_beside(self, other: &Rig) -> Rig {
        self.start_in(other.pool.clone())
    }

    fn start_in(self, pool: Arc<Pool>) -> Rig {
        let describe = |(id, tier): (u8, &tiervm_devices::Tier)| TierInfo {
            id: TierId(id),
            name: tier.name.clone(),
            kind: tier.kind,
            byte_addressable: tier.store.is_none(),
            read_latency: Duration::from_micros(1),
            cost_per_byte: tier.cost_per_byte,
        };
        let context = Context {
            time_scale: 1.0,
            scan_period: PERIOD,
            dram_pages: self.dram,
            dram_latency: Duration::from_nanos(110),
            huge_pages: self.huge_pages,
            tiers: (0..).zip(pool.tiers()).map(describe).collect(),
        };
        let policy = tiervm_policies::build(self.policy, &mut Settings::of(&[]), &context).unwrap();
        let config = VmConfig {
            name: format!("priority {}", self.priority),
            limit: self.limit * PAGE_BYTES,
            span: 1 << 30,
            dram_limit: self.dram * PAGE_BYTES,
            priority: self.priority,
            tracker: TrackerKind::Software,
            shortcuts: self.shortcuts,
            scan_period: PERIOD,
            huge_pages: self.huge_pages,
            keeps_journal: false,
        };
        let clock = Arc::new(ManualClock {
            many_handlers: self.many_handlers,
            ..ManualClock::default()
        });
        let (sender, events) = channel();
        let report = Box::new(move |event| drop(sender.send(event)));
        let memory = pool.add_vm(config, policy, clock.clone(), report).unwrap();
        // The agent takes the time of its start as the start of the first period.
        while clock.state.lock().1.is_empty() {
            std::thread::yield_now();
        }
        Rig {
            memory,
            pool,
            clock,
            events: events.into(),
        }
    }
}

impl Rig {
    pub fn minor_faults_of(&self, thread: HostThread) -> u64 {
        (self.clock.minor_faults.lock().get(&thread)).map_or(0, |count| *count)
    }

    pub fn write(&self, page: u32, data: &[u8]) {
        write(&self.memory, page, data);
    }

    pub fn write_at(&self, page: u32, offset: usize, data: &[u8]) {
        let address = GuestAddress(Page(page).address() + offset as u64);
        self.memory.ram().write_slice(data, address).unwrap();
    }

    pub fn read(&self, page: u32) -> PageData {
        let mut data = [0; PAGE_SIZE];
        let address = GuestAddress(Page(page).address());
        self.memory.ram().read_slice(&mut data, address).unwrap();
        data
    }

    pub fn fill(&self, pages: std::ops::Range<u32>, content: fn(u32) -> PageData) {
        pages.for_each(|page| self.write(page, &content(page)));
    }

    /// Writes from a thread that is left behind, since a halted VM never lets it go on.
    pub fn fill_until_failure(&self, pages: std::ops::Range<u32>, content: fn(u32) -> PageData) {
        let memory = self.memory.clone();
        std::thread::spawn(move || pages.for_each(|page| write(&memory, page, &content(page))));
    }

    pub fn check(&self, pages: std::ops::Range<u32>, content: fn(u32) -> PageData) {
        pages.for_each(|page| assert!(self.read(page) == content(page), "page {page} is wrong"));
    }

    /// The modelled time that the faults of `work` take.
    pub fn stall_of(&self, work: impl FnOnce()) -> Duration {
        let before = *self.clock.stalled.lock();
        work();
        *self.clock.stalled.lock() - before
    }

    pub fn scan(&self) -> Snapshot {
        self.clock.pass(PERIOD);
        self.next(|event| match event {
            MemoryEvent::Scan(snapshot) => Some(*snapshot),
            MemoryEvent::Warning(_) | MemoryEvent::Sample(_) => None,
            MemoryEvent::Failed(error) => panic!("{error}"),
        })
    }

    pub fn failure(&self) -> Error {
        self.next(|event| match event {
            MemoryEvent::Failed(error) => Some(error),
            _ => None,
        })
    }

    fn next<T>(&self, pick: impl Fn(MemoryEvent) -> Option<T>) -> T {
        let events = self.events.lock();
        let mut events = std::iter::repeat_with(|| events.recv_timeout(PATIENCE).unwrap());
        events.find_map(pick).unwrap()
    }
}

fn write(memory: &Memory, page: u32, data: &[u8]) {
    let address = GuestAddress(Page(page).address());
    memory.ram().write_slice(data, address).unwrap();
}

pub fn range(start: u32, count: u32) -> PageRange {
    PageRange::new(Page(start), count)
}

pub fn pages(bytes: u64) -> u64 {
    bytes / PAGE_BYTES
}

pub fn page_of(file: &File, page: u64) -> PageData {
    let mut data = [0; PAGE_SIZE];
    file.read_exact_at(&mut data, page * PAGE_BYTES).unwrap();
    data
}

pub fn noise(seed: u32) -> PageData {
    let mut data = [0; PAGE_SIZE];
    SmallRng::seed_from_u64(seed.into()).fill_bytes(&mut data);
    data
}

/// Compresses about four to one.
pub fn text(seed: u32) -> PageData {
    let mut data = noise(seed);
    data[PAGE_SIZE / 4..].fill(b' ');
    data
}
