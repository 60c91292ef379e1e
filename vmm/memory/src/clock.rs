//! What the pager needs from the clock that a VM runs on.

use std::ops::Range;
use std::time::Duration;

use tiervm_units::{CpuTime, EmulatedInstant, Page, TierId};

use crate::figures::activity::FaultKind;

/// A thread of this process, by the id that userfaultfd reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct HostThread(pub i32);

impl HostThread {
    pub fn current() -> Self {
        Self(rustix::thread::gettid().as_raw_nonzero().get())
    }
}

/// How a thread waits for a page's data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Decompresses,
    Polls,
    Sleeps,
}

/// How a thread's wait for memory ends, and what it was for.
#[derive(Clone, Copy, Debug)]
pub struct Stall {
    pub until: EmulatedInstant,
    /// The part that is no memory pressure: the read of a page from outside the working set.
    pub excused: Duration,
    pub in_io: Duration,
    /// The part in which the thread leaves its core to others.
    pub asleep: Duration,
    pub awaited: Option<Awaited>,
}

/// The page of a page tier's that a stall is for.
#[derive(Clone, Copy, Debug)]
pub enum Awaited {
    /// With the least that the stall would have lasted had it begun later. That is all of it, unless
    /// the page was read ahead.
    Read(Page, TierId, Duration),
    /// Another thread is reading it.
    Joined(Page),
}

impl From<EmulatedInstant> for Stall {
    fn from(until: EmulatedInstant) -> Self {
        Self::reading(until..until, true, Wait::Polls)
    }
}

impl Stall {
    /// One that ends with the read of a page, which lasts for `read`.
    pub(crate) fn reading(read: Range<EmulatedInstant>, is_pressure: bool, wait: Wait) -> Self {
        let length = read.end - read.start;
        Self {
            until: read.end,
            excused: length * u32::from(!is_pressure),
            in_io: length * u32::from(wait != Wait::Decompresses),
            asleep: length * u32::from(wait == Wait::Sleeps),
            awaited: None,
        }
    }

    /// Adds a stall of the same thread's. What overlaps this one counts once.
    pub(crate) fn extend(&mut self, other: Self) {
        let added = other.until - self.until;
        self.excused += other.excused.min(added);
        self.in_io += other.in_io.min(added);
        self.asleep += other.asleep.min(added);
        self.until += added;
    }
}

/// The emulated clock stands still until this is dropped.
pub type Errand = Box<dyn Send>;

pub trait Clock: Send + Sync {
    /// The time that no running thread is behind.
    fn now(&self) -> EmulatedInstant;

    /// Whether [`Clock::fault_ends`] blocks for the stall.
    fn is_real(&self) -> bool;

    /// Whether the guest's first write to each page is told, by `Memory::note_first_writes`.
    fn follows_stores(&self) -> bool {
        false
    }

    /// Whether the user has traded exactness for speed, until the warm-up ends.
    fn is_fast_forwarding(&self) -> bool {
        false
    }

    /// Calls `wake`, which must not block, once the clock has reached `deadline`. Unless it
    /// `is_urgent`, that may be late while threads run.
    fn call_at(
        &self,
        deadline: EmulatedInstant,
        is_urgent: bool,
        wake: Box<dyn FnOnce(Errand) + Send>,
    );

    fn stand_still(&self) -> Errand {
        Box::new(())
    }

    /// Names a thread that serves faults: they are quickest on the faulting thread's own core.
    fn handles_faults(&self, handler: HostThread);

    /// Stops `thread`'s clock for a fault, and returns the time that it shows.
    fn fault_begins(&self, thread: HostThread) -> EmulatedInstant;

    /// The thread goes on at the end of a stall that has lasted since the fault began.
    fn fault_ends(&self, thread: HostThread, began: EmulatedInstant, stall: Stall);

    /// The pager has done all for a fault but wake its thread.
    fn fault_is_served(&self, _thread: HostThread) {}

    /// When a reclaim thread's work ends. It shares so many cores with the guest, whose own are the first.
    fn reclaim(&self, _cores: u32, from: EmulatedInstant, work: Duration) -> EmulatedInstant {
        from + work
    }

    /// What the guest's threads have waited for cores on which reclaim ran.
    fn lost_to_reclaim(&self) -> Duration {
        Duration::ZERO
    }

    /// Takes this much CPU time from the running threads, shared out among them. If none runs,
    /// the one that ran last pays.
    fn steal(&self, time: Duration);

    /// Adds to the faults that a guest's kernel reports for the thread, where it keeps any.
    fn count_faults(&self, _thread: HostThread, _kind: FaultKind, _count: u64) {}

    /// Indexed by CPU; the list never shrinks.
    fn cpus(&self) -> Vec<CpuTime>;

    /// The VM has ended, and its threads must no longer hold the clock back.
    fn halt(&self);
}
