//! All that timing needs to know about the machine that it runs on.

use crate::Span;

/// Measured when a run starts. The costs of exits, faults and misses drift, so for those the
/// clock and the sampler only begin here, and follow the run's own from then on.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    /// From calling `KVM_RUN` to the guest's first instruction. The way out takes as long.
    pub entry: Span,
    /// A guest's fault that goes to the pager, without the pager's own work.
    pub pager_fault: Span,
    /// A guest's fault that the host's kernel serves by itself, as after a scan.
    pub minor_fault: Span,
    /// A system call that does nothing, made by a program of the host's.
    pub null_call: Span,
    /// One cycle of a core.
    pub cycle: Span,
    /// A load from DRAM whose address is translated already.
    pub miss: Span,
    /// A load that takes longer than this came from DRAM. On a host with no caches it is negative.
    pub slowest_hit: Span,
    /// Each further line of a stream from DRAM.
    pub streamed_line: Span,
}

impl Host {
    /// No DRAM is faster. A host whose misses seem to be is an emulated one, with no caches.
    pub const FASTEST_DRAM: Span = Span::ns(50.0);

    pub fn has_caches(&self) -> bool {
        self.slowest_hit >= Span::ZERO
    }

    /// A gap between two readings of the clock that is shorter than this holds no fault. It is
    /// kept short on a slow host too, since whatever fits in it is never corrected.
    pub(crate) fn faultless_gap(&self) -> Span {
        (self.minor_fault / 2.0).min(Span::us(1.5))
    }
}
