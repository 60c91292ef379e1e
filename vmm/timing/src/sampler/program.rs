//! The stopped thread, as the sampler sees it.

use tiervm_lookahead::Vectors;
use tiervm_units::Place;

use crate::Span;

/// The bytes in a cache line.
pub const LINE: u64 = 64;

/// A thread's memory by virtual address. Only resident pages can be seen.
pub trait Program {
    /// Fills `into` as far as there is memory to see, and returns how far that is.
    fn read(&mut self, address: u64, into: &mut [u8]) -> usize;

    /// The vector registers, which are slow to get.
    fn vectors(&mut self) -> Option<Box<Vectors>>;

    fn place(&mut self, address: u64) -> Option<Place>;

    /// Whether the guest has the page in a huge one. The host never does.
    fn is_huge(&mut self, address: u64) -> bool;

    /// What a load takes once its page is translated. The line is cached afterwards.
    fn time_load(&mut self, address: u64) -> Option<Span>;

    /// What each line of a stream from DRAM takes the host just now. It touches none of the program's.
    fn time_streamed_line(&mut self) -> Span;

    /// Puts a line out of every cache.
    fn flush(&mut self, address: u64);

    /// Whether the guest has touched the page since the last scan. If not, its next touch is a minor
    /// fault, and a look at it would make it seem younger than it is.
    fn is_touched(&mut self, address: u64) -> bool;

    /// Whether the address is mapped, and a touch of it would go to the pager.
    fn is_absent(&mut self, address: u64) -> bool;

    /// Whether the address is in the page that the thread last waited for.
    fn was_last_fault(&mut self, address: u64) -> bool;
}
