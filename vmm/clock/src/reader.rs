//! Puts a thread's log through its processor while the thread goes on in the guest.
//!
//! For that time the log and the processor are on *loan*. A spare core reads as far as it can. Whether
//! there is one makes no difference, since the same part of the log is read before each of the thread's
//! faults and exits, and only those change what the processor is told of pages.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tiervm_cpu::Pages;
use tiervm_translate::Backlog;

use super::counting::{Counting, Observer};
use super::thread::{Meter, ThreadClock};

/// A spare core reads so many records at a time.
const PART: usize = 512;
/// One that takes longer over a part has been set aside by the host.
const PATIENCE: Duration = Duration::from_micros(200);

struct Loan {
    core: Box<Counting>,
    backlog: Backlog,
    pages: Arc<dyn Pages + Send + Sync>,
}

impl Loan {
    fn read(&mut self, most: usize) -> usize {
        (self.backlog).read(most, &mut Observer(Some(&mut self.core), &*self.pages))
    }
}

#[derive(Default)]
pub struct Reader {
    /// Its holder waits for nothing.
    loan: Mutex<Option<Loan>>,
    /// The whole parts that a spare core has read in a row.
    streak: AtomicU64,
}

impl Reader {
    /// For a spare core. Returns how many records it has read, and whether there are likely to be more.
    pub fn read_part(&self) -> (usize, bool) {
        let mut loan = self.loan.try_lock();
        let loan = loan.as_mut().and_then(|it| it.as_mut());
        let records = loan.map_or(0, |it| it.read(PART));
        let has_more = records == PART;
        let streak = self.streak.load(Relaxed) + 1;
        self.streak.store(streak * u64::from(has_more), Relaxed);
        (records, has_more)
    }

    /// The spare core turns to something else.
    pub fn leave(&self) {
        self.streak.store(0, Relaxed);
    }

    /// Reads all that can be. A spare core that is at it goes on, since the model is in its caches.
    pub(super) fn catch_up(&self) {
        let mut latest = (0, None);
        while let streak @ 1.. = self.streak.load(Relaxed) {
            match latest {
                (seen, Some(until)) if seen == streak && Instant::now() > until => break,
                (seen, _) if seen == streak => std::thread::yield_now(),
                _ => latest = (streak, Some(Instant::now() + PATIENCE)),
            }
        }
        (self.loan.lock().iter_mut()).for_each(|it| _ = it.read(usize::MAX));
    }
}

impl ThreadClock {
    pub fn reader(&self) -> Arc<Reader> {
        self.reader.clone()
    }

    /// Until [`Self::take_back`], nothing else may be asked of the thread's processor.
    pub fn lend(&mut self, backlog: Backlog, pages: Arc<dyn Pages + Send + Sync>) {
        let Meter::Counting(core) = std::mem::replace(&mut self.meter, Meter::None) else {
            unreachable!("a thread that has a log has a core");
        };
        *self.reader.loan.lock() = Some(Loan {
            core,
            backlog,
            pages,
        });
    }

    pub fn take_back(&mut self) -> Option<Backlog> {
        self.reader.catch_up();
        let loan = self.reader.loan.lock().take()?;
        self.meter = Meter::Counting(loan.core);
        Some(loan.backlog)
    }
}
