//! What all jobs of one VM's pager share, and how that VM starts and ends.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tiervm_policies::Policy;
use tiervm_units::{Shortcuts, TrackerKind};

use crate::book::Book;
use crate::clock::Clock;
use crate::error::{Error, Result, failed_to};
use crate::figures::measure::{glance, measure};
use crate::figures::snapshot::Snapshot;
use crate::files::stores::Twins;
use crate::locks::{BookLock, assert_unlocked};
use crate::new_pages::huge::HugePages;
use crate::pages::EVERY_PAGE;
use crate::pages::places::Places;
use crate::pool::Pool;
use crate::ram::Ram;
use crate::requests::release;
use crate::steering::agent;
use crate::steering::watch::Watching;
use crate::tracking::tracker::{self, Tracker};
use crate::{fault, files, reclaim};

pub struct VmConfig {
    pub name: String,
    /// The most that the guest may hold, all tiers together.
    pub limit: u64,
    /// The size of the guest-physical address space.
    pub span: u64,
    /// The most of the pool's DRAM that this VM may take.
    pub dram_limit: u64,
    /// When DRAM runs out, the lowest goes first.
    pub priority: i64,
    pub tracker: TrackerKind,
    pub shortcuts: Shortcuts,
    /// With `time.scale` applied.
    pub scan_period: Duration,
    pub huge_pages: bool,
    /// For advice: first touches, uses and frees are kept for [`crate::Memory::take_page_events`].
    pub keeps_journal: bool,
}

#[derive(Debug)]
pub enum MemoryEvent {
    Scan(Box<Snapshot>),
    /// Taken for the means over time, on the emulated clock.
    Sample(Box<Snapshot>),
    Warning(String),
    /// The VM has halted.
    Failed(Error),
}

pub(crate) type Events = Box<dyn Fn(MemoryEvent) + Send + Sync>;

pub(crate) struct Vm {
    pub config: VmConfig,
    pub pool: Arc<Pool>,
    pub ram: Arc<Ram>,
    pub tracker: Box<dyn Tracker>,
    pub clock: Arc<dyn Clock>,
    pub book: BookLock,
    pub huge: Arc<HugePages>,
    pub watching: Watching,
    pub twins: Twins,
    pub agent: agent::Mailbox,
    pub places: Arc<Places>,
    events: Events,
    warned: Mutex<HashSet<String>>,
    final_snapshot: OnceLock<Snapshot>,
    /// Held by the thread that halts the VM, until it has said why.
    halting: Mutex<()>,
    halted: AtomicBool,
    wound_up: AtomicBool,
}

impl Vm {
    pub fn start(
        pool: &Arc<Pool>,
        config: VmConfig,
        policy: Box<dyn Policy>,
        clock: Arc<dyn Clock>,
        events: Events,
    ) -> Result<Arc<Self>> {
        let ram = Arc::new(Ram::new(config.span)?);
        let (agent, messages) = agent::mailbox();
        let places = Arc::new(Places::for_span(config.span, pool.machine_frames()));
        let huge = Arc::new(HugePages::for_span(
            config.span * u64::from(config.huge_pages),
        ));
        let watching = Watching::default();
        watching.follow(policy.watch());
        let vm = Arc::new(Self {
            tracker: tracker::open(config.tracker, &ram)?,
            pool: pool.clone(),
            book: BookLock::new(Book::new(
                pool,
                &config,
                huge.clone(),
                places.clone(),
                policy,
            )),
            huge,
            watching,
            twins: Twins::default(),
            halting: Mutex::default(),
            warned: Mutex::default(),
            final_snapshot: OnceLock::new(),
            halted: AtomicBool::new(false),
            wound_up: AtomicBool::new(false),
            config,
            ram,
            clock,
            agent,
            places,
            events,
        });
        pool.join(&vm);
        for handler in fault::handlers(vm.clock.as_ref()) {
            vm.spawn("fault", move |vm| handler.run(vm))?;
        }
        let starting = vm.clock.stand_still();
        vm.spawn("agent", move |vm| agent::run(vm, &messages, starting))?;
        Ok(vm)
    }

    pub fn snapshot(&self) -> Snapshot {
        (self.final_snapshot.get().cloned()).unwrap_or_else(|| measure(self))
    }

    pub fn glance(&self) -> Snapshot {
        match self.final_snapshot.get() {
            None if !self.clock.is_real() => glance(self),
            _ => self.snapshot(),
        }
    }

    pub fn send(&self, event: MemoryEvent) {
        assert_unlocked();
        (self.events)(event);
    }

    /// Gives each warning once.
    pub fn warn(&self, text: String) {
        assert_unlocked();
        if self.warned.lock().insert(text.clone()) {
            self.send(MemoryEvent::Warning(text));
        }
    }

    /// When this returns, any failure has been reported, even one that another thread has met.
    pub fn halt(&self) {
        let _halting = self.halting.lock();
        if !self.halted.swap(true, SeqCst)
            && let Err(error) = self.wind_up()
        {
            self.send(MemoryEvent::Failed(error));
        }
    }

    /// Halts the VM and reports why, unless it has halted already.
    pub fn fail(&self, error: Error) {
        if let Some(_halting) = self.halting.try_lock()
            && !self.halted.swap(true, SeqCst)
        {
            if let Err(also) = self.wind_up()
                && !matches!(error, Error::Unwritten { .. })
            {
                self.warn(also.to_string());
            }
            self.send(MemoryEvent::Failed(error));
        }
    }

    pub fn or_fail(&self, result: Result<()>) {
        if let Err(error) = result {
            self.fail(error);
        }
    }

    pub fn is_halted(&self) -> bool {
        self.halted.load(SeqCst)
    }

    /// It has halted, and is about to give its frames back.
    pub fn is_winding_up(&self) -> bool {
        self.is_halted() && !self.wound_up.load(SeqCst)
    }

    /// Fails if stores to a file are lost.
    fn wind_up(&self) -> Result<()> {
        // First, because measuring waits for claims too.
        self.book.limit_waits();
        self.final_snapshot.get_or_init(|| measure(self));
        self.clock.halt();
        self.agent.halt();

        let written = files::write_back(self, EVERY_PAGE);
        // The other VMs need the frames. With none left, the process's exit is quicker.
        if !self.pool.running_vms().is_empty() {
            self.or_fail(release::release(self, EVERY_PAGE));
            reclaim::cancel_batches(&mut self.book.lock());
        }
        self.wound_up.store(true, SeqCst);
        written
    }

    fn spawn(
        self: &Arc<Self>,
        role: &'static str,
        work: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let vm = self.clone();
        let guarded = move || match catch_unwind(AssertUnwindSafe(|| work(&vm))) {
            Ok(result) => vm.or_fail(result),
            Err(_) => {
                // What panicked may panic again, and the run must hear of it all the same.
                let died = || Error::ThreadDied(role);
                if catch_unwind(AssertUnwindSafe(|| vm.fail(died()))).is_err() {
                    vm.send(MemoryEvent::Failed(died()));
                }
            }
        };
        std::thread::Builder::new()
            .name(format!("tiervm-{role}"))
            .spawn(guarded)
            .map(drop)
            .map_err(failed_to("start a thread"))
    }
}
