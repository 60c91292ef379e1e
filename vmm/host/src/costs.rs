//! Measures this host for the real clock, in a few milliseconds as a run starts.

use std::sync::{Arc, mpsc};

use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use tiervm_memory::Ram;
use tiervm_timing::{Host, Span};
use tiervm_units::{PAGE_SIZE, Page, PageRange};

pub use crate::probe::cycle;
use crate::probe::{self, MEMORY};
use crate::toucher::{self, Toucher};

/// Each cost is the median of this many rounds, over this many pages each.
const ROUNDS: u32 = 3;
const PAGES: PageRange = PageRange {
    start: Page(0),
    count: 8,
};
/// No exit or fault is quicker than a system call. A cost that seems to be was lost in noise.
const QUICKEST: Span = Span::ns(200.0);

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(toucher::Error);

/// A load from this host's DRAM, without a page walk.
pub fn miss_latency() -> Span {
    MEMORY.miss
}

pub fn measure() -> Result<Host, Error> {
    // KVM takes many milliseconds to destroy a VM, and the run need not wait for that.
    let (sender, costs) = mpsc::channel();
    let measure = move || match test_guest() {
        Ok((ram, mut guest)) => drop(sender.send(time_exits(&ram, &mut guest))),
        Err(error) => drop(sender.send(Err(error))),
    };
    let thread = std::thread::Builder::new().name("tiervm-measure".into());
    thread.spawn(measure).map_err(|error| Error(error.into()))?;
    let (memory, cycle) = (&*MEMORY, cycle());
    let costs = costs.recv().map_err(|error| Error(error.into()))?;
    let [entry, pager_fault] = costs.map_err(Error)?.map(|cost| cost.max(QUICKEST));
    Ok(Host {
        entry,
        pager_fault,
        cycle,
        miss: memory.miss,
        slowest_hit: memory.slowest_hit,
    })
}

fn test_guest() -> Result<(Arc<Ram>, Toucher), toucher::Error> {
    let ram = Arc::new(Ram::new(PAGES.bytes())?);
    ram.allocate(PAGES)?;
    let mut guest = Toucher::new(ram.guest())?;
    guest.touch(PAGES, &mut ())?;
    Ok((ram, guest))
}

/// An entry, and a fault to the pager.
fn time_exits(ram: &Arc<Ram>, guest: &mut Toucher) -> Result<[Span; 2], toucher::Error> {
    let mut median = |prepare: &dyn Fn() -> Result<(), tiervm_memory::Error>| {
        let round = |_| {
            prepare()?;
            guest.touch(PAGES, &mut ())
        };
        let times: Result<Vec<Span>, toucher::Error> = (0..ROUNDS).map(round).collect();
        times.map(|times| probe::sorted(times.into_iter())[ROUNDS as usize / 2])
    };
    let exit = median(&|| Ok(()))?;

    let pager = with_bare_pager(ram, ROUNDS * PAGES.count, || median(&|| ram.punch(PAGES)))?;
    let each = |time: Span| (time - exit) / f64::from(PAGES.count);
    Ok([exit / 2.0, each(pager)])
}

pub fn this_core() -> CpuSet {
    let mut here = CpuSet::new();
    here.set(sched_getcpu().min(CpuSet::MAX_CPU - 1));
    here
}

/// Runs `work` beside a thread on the same core that fills this many missing pages.
pub fn with_bare_pager<T>(
    ram: &Arc<Ram>,
    faults: u32,
    work: impl FnOnce() -> Result<T, toucher::Error>,
) -> Result<T, toucher::Error> {
    let cores = sched_getaffinity(None)?;
    // Only for speed, so a refusal changes nothing that matters.
    let _ = sched_setaffinity(None, &this_core());
    let ram = ram.clone();
    let pager = std::thread::Builder::new().spawn(move || -> Result<(), toucher::Error> {
        for _ in 0..faults {
            let page = ram.userfault.next_fault()?.page;
            ram.userfault.fill(page, &[1; PAGE_SIZE], false)?;
            ram.userfault.wake(page)?;
        }
        Ok(())
    });
    let result = pager
        .map_err(toucher::Error::from)
        .and_then(|pager| Ok((work()?, pager)));
    let _ = sched_setaffinity(None, &cores);
    let (result, pager) = result?;
    pager.join().map_err(|_| "the fault handler died")??;
    Ok(result)
}
