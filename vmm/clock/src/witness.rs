//! How advice follows a run. Nothing that it hears changes the run's time.

use std::ops::Range;
use std::sync::Arc;

use tiervm_cpu::{Event, Sampling, Spent};
use tiervm_memory::Memory;
use tiervm_symbols::{Origin, Stopped};
use tiervm_timing::clock::Work;
use tiervm_units::{EmulatedInstant, Site};

use crate::AddressSpace;

/// Of one VM.
pub trait Witness: Send + Sync {
    /// Before its first thread starts.
    fn begins(&self, memory: &Memory);

    fn of_core(self: Arc<Self>) -> Box<dyn CoreWitness>;

    fn name_site(&self, site: Site, origin: Origin);

    fn warmed_up(&self, memory: &Memory);

    /// While its pages are still there.
    fn ends(&self, memory: &Memory, now: EmulatedInstant);

    /// It has halted, and there is no more to hear.
    fn has_ended(&self, memory: &Memory);
}

/// Of one modelled core.
pub trait CoreWitness: Send {
    /// The misses that it is to find in [`Spent`].
    fn sampling(&self) -> Sampling;

    fn begin_window(&mut self, memory: &Memory, space: &dyn AddressSpace, at: Stopped);

    fn observe(&mut self, event: Event);

    /// The kernel copies to or from these virtual addresses.
    fn copied(&mut self, range: Range<u64>, writes: bool);

    /// It reads these guest-physical addresses of the page cache.
    fn read_frames(&mut self, range: Range<u64>);

    /// A stretch from `start` on has ended. With no `space`, it is the kernel's.
    fn end_stretch(
        &mut self,
        memory: &Memory,
        space: Option<&dyn AddressSpace>,
        start: EmulatedInstant,
        cost: (&Spent, Work),
    );

    /// All so far must be known before what comes next, such as a mark or the thread's end.
    fn flush(&mut self, memory: &Memory);
}
