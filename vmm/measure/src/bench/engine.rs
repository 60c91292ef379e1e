//! The memory engine's costs, each beside the bare system calls that do the same job under the
//! same guest.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tiervm_clock::{ThreadClock, Timekeeper, VmClock};
use tiervm_devices::{DramSpec, Storage, TierContext, TierSpec};
use tiervm_host::costs::with_bare_pager;
pub use tiervm_host::toucher::Error;
use tiervm_host::toucher::{MOST_RAM, Toucher};
use tiervm_memory::{Memory, MemoryEvent, Pool, PoolConfig, Ram, VmConfig};
use tiervm_policies::{Context, TierInfo};
use tiervm_settings::Settings;
use tiervm_units::{ClockKind, PAGE_SIZE, Page, PageRange, Shortcuts, TierId, TrackerKind};
use vm_memory::{GuestAddress, GuestMemoryMmap};

const PAGES: PageRange = PageRange {
    start: Page(0),
    count: 32_768,
};
/// The bare loops work in the engine's batches.
const SCAN_BATCH: u32 = 512;
const EVICTION_BATCH: u32 = 128;

/// Nanoseconds of wall time.
pub struct Pair {
    pub tiervm: f64,
    pub baseline: f64,
}

fn per_page<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<f64, Error> {
    let started = Instant::now();
    work()?;
    Ok(started.elapsed().as_secs_f64() * 1e9 / f64::from(PAGES.count))
}

fn batches(size: u32) -> impl Iterator<Item = PageRange> {
    let starts = PAGES.pages().step_by(size as usize);
    starts.map(move |start| PageRange::new(start, size))
}

/// The engine under `lru` with an `rdma` tier, on the emulated clock.
pub fn engine(dram: u64) -> Result<(Arc<Memory>, Arc<VmClock>), Error> {
    let devices = TierContext {
        dram_latency: Duration::ZERO,
        seed: 1,
        default_capacity: MOST_RAM,
    };
    let defaults = || Settings::of(&[]);
    let tier = TierSpec::read("far", "rdma", &mut defaults(), &devices)?.open()?;
    let context = Context {
        dram_pages: dram / tiervm_units::PAGE_BYTES,
        tiers: vec![TierInfo {
            id: TierId(0),
            name: tier.name.clone(),
            kind: tier.kind,
            byte_addressable: false,
            read_latency: Duration::ZERO,
            cost_per_byte: tier.cost_per_byte,
        }],
        ..Context::default()
    };
    let pool = PoolConfig {
        dram_capacity: dram,
        dram: DramSpec::read(&mut defaults(), false)?,
        holds_compressed: false,
        storage: Storage::read(&mut defaults(), &devices)?.open(),
    };
    let vm = VmConfig {
        name: "bench".into(),
        limit: MOST_RAM,
        span: PAGES.bytes(),
        dram_limit: dram,
        priority: 0,
        tracker: TrackerKind::Software,
        shortcuts: Shortcuts::FirstTouch,
        scan_period: Duration::from_secs(3600),
        huge_pages: false,
        keeps_journal: false,
    };
    // The guest would wait for its page for ever.
    let on_event = |event| {
        if let MemoryEvent::Failed(error) = event {
            eprintln!("error: {error}");
            std::process::exit(125);
        }
    };
    let time = Timekeeper::new(ClockKind::Emulated, None)?.vm(None, 1);
    let policy = tiervm_policies::build("lru", &mut defaults(), &context)?;
    let pool = Pool::new(pool, vec![tier]);
    let memory = pool.add_vm(vm, policy, time.clone(), Box::new(on_event))?;
    Ok((memory, time))
}

struct Tiered {
    clock: ThreadClock,
    guest: Toucher,
    memory: Arc<Memory>,
}

impl Tiered {
    fn new(dram: u64) -> Result<Self, Error> {
        let (memory, time) = engine(dram)?;
        let mut guest = Toucher::new(memory.ram())?;
        let clock = (time.ticket(time.now())).start(&mut guest.vcpu, memory.clone(), None)?;
        Ok(Self {
            clock,
            guest,
            memory,
        })
    }

    fn touched(dram: u64) -> Result<Self, Error> {
        let mut this = Self::new(dram)?;
        this.touch()?;
        Ok(this)
    }

    fn touch(&mut self) -> Result<(), Error> {
        self.guest.touch(PAGES, &mut self.clock).map(drop)
    }
}

impl Drop for Tiered {
    fn drop(&mut self) {
        self.memory.release(PAGES);
        self.memory.halt();
    }
}

fn bare_touched() -> Result<(Arc<Ram>, Toucher), Error> {
    let ram = Arc::new(Ram::new(PAGES.bytes())?);
    ram.allocate(PAGES)?;
    let mut guest = Toucher::new(ram.guest())?;
    guest.touch(PAGES, &mut ())?;
    Ok((ram, guest))
}

/// Every touch faults and evicts. The baseline only copies a page in, on the guest's own core.
pub fn fault() -> Result<Pair, Error> {
    let mut tiered = Tiered::touched(PAGES.bytes() / 8)?;
    let tiervm = per_page(|| tiered.touch())?;
    drop(tiered);

    let (ram, mut guest) = bare_touched()?;
    ram.punch(PAGES)?;
    let baseline = with_bare_pager(&ram, PAGES.count, || {
        per_page(|| guest.touch(PAGES, &mut ()))
    })?;
    Ok(Pair { tiervm, baseline })
}

pub fn scan() -> Result<Pair, Error> {
    let tiered = Tiered::touched(MOST_RAM)?;
    let tiervm = per_page(|| Ok(tiered.memory.scan(tiered.clock.now())?))?;
    let (ram, _guest) = bare_touched()?;
    let scan = |batch| ram.mapped(batch).and_then(|_| ram.unmap(batch));
    let baseline = per_page(|| Ok(batches(SCAN_BATCH).try_for_each(scan)?))?;
    Ok(Pair { tiervm, baseline })
}

/// Of pages that scans have found cold, as a policy would evict them. Both sides copy to memory
/// that the host has allocated already.
pub fn eviction() -> Result<Pair, Error> {
    let mut tiered = Tiered::new(MOST_RAM)?;
    let mut tiervm = 0.0;
    for _ in 0..2 {
        tiered.memory.release(PAGES);
        tiered.touch()?;
        // The device must be idle again, as it was before the first round.
        let rested = tiered.clock.now() + Duration::from_millis(50);
        tiered.clock.wait(&mut [], Some(rested));
        (0..2).try_for_each(|_| tiered.memory.scan(tiered.clock.now()))?;
        tiervm = per_page(|| match tiered.memory.reclaim(PAGES.bytes()) {
            bytes if bytes == PAGES.bytes() => Ok(()),
            _ => Err("the engine did not evict every page".into()),
        })?;
    }

    let (ram, _guest) = bare_touched()?;
    ram.unmap(PAGES)?;
    let mut far = vec![[1; PAGE_SIZE]; PAGES.count as usize];
    let baseline = per_page(|| {
        for (batch, far) in batches(EVICTION_BATCH).zip(far.chunks_mut(EVICTION_BATCH as usize)) {
            ram.userfault.protect(batch)?;
            ram.read(batch.start.address(), far.as_flattened_mut())?;
            ram.punch(batch)?;
        }
        Ok(())
    })?;
    Ok(Pair { tiervm, baseline })
}

/// The baseline guest has ordinary anonymous memory.
pub fn first_touch() -> Result<Pair, Error> {
    let mut tiered = Tiered::new(MOST_RAM)?;
    let tiervm = per_page(|| tiered.touch())?;
    drop(tiered);
    let plain =
        GuestMemoryMmap::from_ranges(&[(GuestAddress(0), PAGES.count as usize * PAGE_SIZE)])?;
    let mut guest = Toucher::new(&plain)?;
    let baseline = per_page(|| guest.touch(PAGES, &mut ()))?;
    Ok(Pair { tiervm, baseline })
}
