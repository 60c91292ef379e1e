//! One VM's memory: how it starts and ends, and what a guest's kernel may ask of it.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tiervm_policies::Policy;
use tiervm_units::{PAGE_BYTES, Page, PageRange};
use vm_memory::GuestMemoryMmap;

use crate::agent::Message;
use crate::book::{Book, Locked};
use crate::clock::Clock;
use crate::error::{Error, Result, failed_to};
use crate::pool::Pool;
use crate::ram::Ram;
use crate::snapshot::Snapshot;
use crate::table::{Entry, State, flag};
use crate::tracker::{self, Tracker, TrackerKind};

/// With less DRAM, the pages that one instruction needs might never be in it together.
pub const SMALLEST_DRAM: u64 = 1 << 20;

/// On the real clock a handler sleeps through its fault's stall, so several must stand by.
const REAL_CLOCK_HANDLERS: usize = 8;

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
    /// With `time.scale` applied.
    pub scan_period: Duration,
}

#[derive(Debug)]
pub enum MemoryEvent {
    Scan(Box<Snapshot>),
    Warning(String),
    /// The VM has halted.
    Failed(Error),
}

type Events = Box<dyn Fn(MemoryEvent) + Send + Sync>;

pub struct Memory {
    pub(crate) config: VmConfig,
    pub(crate) pool: Arc<Pool>,
    pub(crate) ram: Arc<Ram>,
    pub(crate) tracker: Box<dyn Tracker>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) book: Mutex<Book>,
    /// Signalled when pages stop being `BUSY`.
    pub(crate) settled: Condvar,
    /// Held by the handler whose turn it is to wait for a fault.
    pub(crate) listening: Mutex<()>,
    pub(crate) agent: mpsc::Sender<Message>,
    pub(crate) events: Events,
    pub(crate) final_snapshot: OnceLock<Snapshot>,
    warned: Mutex<HashSet<String>>,
    halted: AtomicBool,
    wound_up: AtomicBool,
}

impl Pool {
    /// Starts a VM's pager. `events` is called from the pager's threads, and must not block or
    /// call back into the [`Memory`].
    pub fn add_vm(
        self: &Arc<Self>,
        config: VmConfig,
        policy: Box<dyn Policy>,
        clock: Arc<dyn Clock>,
        events: Events,
    ) -> Result<Arc<Memory>> {
        let ram = Arc::new(Ram::new(config.span)?);
        let (agent, messages) = mpsc::channel();
        let book = Book::new(self.clone(), policy, config.dram_limit / PAGE_BYTES);
        let memory = Arc::new(Memory {
            tracker: tracker::open(config.tracker, &ram)?,
            pool: self.clone(),
            book: Mutex::new(book),
            settled: Condvar::new(),
            listening: Mutex::new(()),
            final_snapshot: OnceLock::new(),
            warned: Mutex::default(),
            halted: AtomicBool::new(false),
            wound_up: AtomicBool::new(false),
            config,
            ram,
            clock,
            agent,
            events,
        });
        self.members.lock().push(Arc::downgrade(&memory));
        let handlers = if memory.clock.is_real() {
            REAL_CLOCK_HANDLERS
        } else {
            1
        };
        for _ in 0..handlers {
            memory.spawn("fault", Memory::handle_faults)?;
        }
        memory.spawn("agent", move |memory| memory.run_agent(&messages))?;
        Ok(memory)
    }
}

impl Memory {
    /// One sparse region from address zero. Any thread may read and write it: far pages fault
    /// back, count as touched, and are charged to that thread's clock.
    pub fn ram(&self) -> &GuestMemoryMmap {
        self.ram.guest()
    }

    /// The most that the guest may hold, all tiers together.
    pub fn limit(&self) -> u64 {
        self.config.limit
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Whether a touch of the page would go through without the pager.
    pub fn is_resident(&self, page: Page) -> bool {
        let entry = self.book.lock().table.get(page);
        entry.state.is_resident() && !entry.has(flag::BUSY)
    }

    /// Makes the pages zero and untouched again, out of every count and bound to no file. What was
    /// written to shared file pages goes to the file first.
    pub fn release(&self, range: PageRange) {
        self.or_fail(self.try_release(range));
    }

    pub(crate) fn try_release(&self, range: PageRange) -> Result<()> {
        let range = self.ram.clip(range);
        self.write_back(range)
            .map_err(failed_to("write a mapped file back"))?;
        let mut book = self.book.lock();
        self.note_peak(&mut book)?;
        book.bindings.remove(range);
        for part in book.table.known_parts(range) {
            self.wait_until_settled(&mut book, part);
            // Only after a halt can a page still be busy, and its slot is then its mover's to free.
            let used = |page: &Page| {
                let entry = book.table.get(*page);
                entry.state != State::Untouched && !entry.has(flag::BUSY)
            };
            let pages: Vec<Page> = part.pages().filter(used).collect();
            if pages.is_empty() {
                continue;
            }
            self.ram.punch(part)?;
            self.ram.userfault.unprotect(part)?;
            for page in pages {
                let entry = book.table.get(page);
                if let Some(tier) = entry.state.store() {
                    book.free_slot(tier, entry.slot());
                }
                book.reads.forget(page);
                book.update(page, |entry| {
                    *entry = Entry {
                        flags: entry.flags & (flag::IN_ANON_QUEUE | flag::IN_FILE_QUEUE),
                        ..Entry::default()
                    };
                });
            }
            Locked::bump(&mut book);
        }
        Ok(())
    }

    /// Drops every mapping of the pages, so that each vCPU walks the guest's page tables afresh.
    /// Their data and their accessed bits stay.
    pub fn flush(&self, range: PageRange) {
        let mut book = self.book.lock();
        let parts = book.table.known_parts(self.ram.clip(range));
        let flushed = parts.into_iter().try_for_each(|part| {
            for (page, touched) in part.pages().zip(self.tracker.peek(part)?) {
                if touched {
                    book.note_touch(page);
                }
            }
            self.ram.unmap(part)
        });
        drop(book);
        self.or_fail(flushed);
    }

    /// Stops serving faults and freezes the figures. A thread that touches a missing page from
    /// now on blocks for good, which is safer than letting it read zeros.
    pub fn halt(&self) {
        if !self.halted.swap(true, SeqCst) {
            self.wind_up();
        }
    }

    fn wind_up(&self) {
        self.final_snapshot.get_or_init(|| self.measure());
        self.clock.halt();
        // The agent may have ended already.
        let _ = self.agent.send(Message::Halt);
        self.settled.notify_all();
        let everything = PageRange::new(Page(0), u32::MAX);
        if let Err(error) = self.write_back(everything) {
            self.warn(format!("a mapped file could not be written back: {error}"));
        }
        // The other VMs need the frames. With none left, the process's exit is quicker.
        if !self.pool.running_vms().is_empty() {
            self.or_fail(self.try_release(everything));
            self.book.lock().cancel_reclaim();
        }
        self.wound_up.store(true, SeqCst);
    }

    /// It has halted, and is about to give its frames back.
    pub(crate) fn is_winding_up(&self) -> bool {
        self.is_halted() && !self.wound_up.load(SeqCst)
    }

    pub(crate) fn is_halted(&self) -> bool {
        self.halted.load(SeqCst)
    }

    /// Halts the VM and reports why, unless it has halted already.
    pub(crate) fn fail(&self, error: Error) {
        if !self.halted.swap(true, SeqCst) {
            self.wind_up();
            (self.events)(MemoryEvent::Failed(error));
        }
    }

    pub(crate) fn or_fail(&self, result: Result<()>) {
        if let Err(error) = result {
            self.fail(error);
        }
    }

    /// Gives each warning once.
    pub(crate) fn warn(&self, text: String) {
        if self.warned.lock().insert(text.clone()) {
            (self.events)(MemoryEvent::Warning(text));
        }
    }

    /// After a halt a page may stay `BUSY` for good, so the wait ends then too.
    pub(crate) fn wait_until_settled(&self, book: &mut Locked, range: PageRange) {
        const AFTER_HALT: Duration = Duration::from_millis(100);
        while (range.pages()).any(|page| book.table.get(page).has(flag::BUSY)) {
            if !self.is_halted() {
                self.settled.wait(book);
            } else if self.settled.wait_for(book, AFTER_HALT).timed_out() {
                return;
            }
        }
    }

    /// Ends the `BUSY` state of pages.
    pub(crate) fn settle(&self, book: &mut Book, pages: impl IntoIterator<Item = Page>) {
        for page in pages {
            book.update(page, |entry| entry.flags &= !flag::BUSY);
        }
        self.settled.notify_all();
    }

    fn spawn(
        self: &Arc<Self>,
        role: &'static str,
        work: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let memory = self.clone();
        let guarded = move || match catch_unwind(AssertUnwindSafe(|| work(&memory))) {
            Ok(result) => memory.or_fail(result),
            Err(_) => {
                // What panicked may panic again, and the run must hear of it all the same.
                let died = || Error::ThreadDied(role);
                if catch_unwind(AssertUnwindSafe(|| memory.fail(died()))).is_err() {
                    (memory.events)(MemoryEvent::Failed(died()));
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
