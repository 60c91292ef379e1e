//! What a guest's kernel and the run may ask of one VM's memory. `byte_tiers` adds what the
//! sampler asks.

use std::sync::Arc;
use std::time::Duration;

use tiervm_devices::{Slot, StoreError};
use tiervm_policies::Policy;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page, PageData, PageRange, Place, TierId};
use vm_memory::GuestMemoryMmap;

use crate::clock::Clock;
use crate::error::Error;
use crate::figures::snapshot::Snapshot;
use crate::files::{Backing, HostFile};
use crate::moves::demoter;
use crate::pages::places::Places;
use crate::pages::{CHUNK_PAGES, Entry, State, flag};
use crate::pool::Pool;
use crate::prepared::{Neighbour, Sequel};
use crate::requests::{release, swap};
use crate::steering::advisor;
use crate::tracking::scan;
use crate::vm::{Events, Vm, VmConfig};
use crate::{fault, files, prepared};

pub struct Memory {
    pub(crate) vm: Arc<Vm>,
}

/// A page that the guest holds.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    pub place: Place,
    pub is_file: bool,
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
    ) -> Result<Arc<Memory>, Error> {
        let vm = Vm::start(self, config, policy, clock, events)?;
        Ok(Arc::new(Memory { vm }))
    }
}

impl Memory {
    /// One sparse region from address zero. Any thread may read and write it: far pages fault
    /// back, count as touched, and delay that thread's clock.
    pub fn ram(&self) -> &GuestMemoryMmap {
        self.vm.ram.guest()
    }

    /// The most that the guest may hold, all tiers together.
    pub fn limit(&self) -> u64 {
        self.vm.config.limit
    }

    pub fn pool(&self) -> &Pool {
        &self.vm.pool
    }

    /// Whether a touch of the page would go through without the pager.
    pub fn is_resident(&self, page: Page) -> bool {
        self.vm.book.lock().resident_state(page).is_some()
    }

    /// The pages of `range` that hold nothing: a touch would find zeros, or their file's bytes.
    pub fn untouched(&self, range: PageRange) -> Vec<bool> {
        self.look_at(range, |entry| {
            entry.state.is_unwritten() && !entry.is_busy()
        })
    }

    /// Where each page of `range` is, if the guest holds it.
    pub fn holdings(&self, range: PageRange) -> Vec<Option<Holding>> {
        self.vm
            .or_fail(prepared::count_touched_among(&self.vm, range));
        self.look_at(range, |entry| {
            Some(Holding {
                place: entry.state.place()?,
                is_file: entry.has(flag::FILE),
            })
        })
    }

    pub(crate) fn look_at<T>(&self, range: PageRange, look: impl Fn(Entry) -> T) -> Vec<T> {
        let (mut book, mut seen) = (self.vm.book.lock(), Vec::new());
        for page in range.pages() {
            seen.push(look(book.pages.get(page)));
            if seen.len().is_multiple_of(CHUNK_PAGES as usize) {
                book.give_way();
            }
        }
        seen
    }

    pub fn places(&self) -> &Places {
        &self.vm.places
    }

    /// Says in which of the guest's mappings the pages lie, and from which address on, for swap
    /// read-ahead. Any number that tells the mapping from the others will do.
    pub fn label(&self, range: PageRange, mapping: u32, address: u64) {
        #[expect(
            clippy::cast_possible_truncation,
            reason = "neighbours differ in the low bits"
        )]
        let shift = ((address / tiervm_units::PAGE_BYTES) as u32).wrapping_sub(range.start.0);
        if let Some(lists) = self.vm.book.lock().pages.lists_mut() {
            lists.set_label(
                self.vm.ram.clip(range),
                crate::pages::Label { mapping, shift },
            );
        }
    }

    /// Faults pages in on the calling thread, which is cheaper than touching them one by one.
    /// The storage is asked for all file pages at once, as a read of that length would.
    pub fn prefault(&self, range: PageRange, write: bool) {
        self.vm
            .or_fail(fault::prefault(&self.vm, range, write, None));
    }

    /// Counts file pages as read for the first time, if the caller may take their data from the file
    /// itself. Returns where they are.
    pub fn count_as_read(&self, range: PageRange, now: EmulatedInstant) -> Option<Vec<Place>> {
        let counted = files::count_as_read(&self.vm, self.vm.ram.clip(range), now);
        counted.map_err(|error| self.vm.fail(error)).ok().flatten()
    }

    /// Serves the first touch of a run of frames at its end beside a neighbour, as one more step of
    /// whatever touches came there.
    pub fn touch_sequel(&self, sequel: Sequel) {
        let page = match sequel.from {
            Neighbour::Below(_) => sequel.run.start,
            Neighbour::Above(_) => Page(sequel.run.end().0 - 1),
        };
        (self.vm).or_fail(fault::prefault(&self.vm, page.into(), true, Some(sequel)));
    }

    /// Makes the pages zero and untouched again, out of every count and bound to no file. What was
    /// written to file pages goes to the file first.
    pub fn release(&self, range: PageRange) {
        self.vm.places.empty(self.vm.ram.clip(range));
        self.vm.or_fail(release::release(&self.vm, range));
    }

    /// Drops every mapping of the pages, so that each vCPU walks the guest's page tables afresh.
    /// Their data and their accessed bits stay.
    pub fn flush(&self, range: PageRange) {
        self.vm.or_fail(scan::flush(&self.vm, range));
    }

    /// Makes `range` fill from `file` on a touch and count as file pages. What it held is released.
    pub fn bind_file(&self, range: PageRange, file: Arc<HostFile>, offset: u64) {
        let backing = Backing::new(file, offset);
        self.vm.or_fail(files::bind(&self.vm, range, &backing));
    }

    /// Whether the guest has stored anything in `range` that its file lacks.
    pub fn has_stores(&self, range: PageRange) -> bool {
        self.vm.twins.any_in(self.vm.ram.clip(range))
    }

    /// Writes those bytes, and no others, to the file. If that fails, so does the VM.
    pub fn write_back(&self, range: PageRange) {
        self.vm.or_fail(files::write_back(&self.vm, range));
    }

    /// The guest has written the file under `range`: what is resident is written back and read
    /// again, at no modelled cost.
    pub fn refresh(&self, range: PageRange) {
        self.vm.or_fail(files::refresh(&self.vm, range, |_| true));
    }

    /// The file may have changed under `range`. Dropped pages stay dropped, and cost their refault.
    pub fn refresh_resident(&self, range: PageRange) {
        let refreshed = files::refresh(&self.vm, range, |entry| entry.state != State::Dropped);
        self.vm.or_fail(refreshed);
    }

    /// Stores a page in a tier that the guest drives as a swap device. Nothing stalls: `now` is
    /// when the request arrived, and the result says how long from then the device takes.
    pub fn swap_out(
        &self,
        tier: TierId,
        page: &PageData,
        now: EmulatedInstant,
    ) -> Result<(Slot, Duration), StoreError> {
        swap::write(&self.vm, tier, page, now)
    }

    /// Reads back what [`Memory::swap_out`] stored, with time reckoned in the same way.
    pub fn swap_in(
        &self,
        tier: TierId,
        slot: Slot,
        page: &mut PageData,
        now: EmulatedInstant,
    ) -> Result<Duration, StoreError> {
        swap::read(&self.vm, tier, slot, page, now)
    }

    pub fn swap_free(&self, tier: TierId, slot: Slot) {
        swap::free(&self.vm, tier, slot);
    }

    /// Ages every page, and keeps the result for the policy and for snapshots.
    pub fn scan(&self, now: EmulatedInstant) -> Result<(), Error> {
        scan::scan(&self.vm, now)
    }

    /// Moves the coldest `bytes` out of DRAM now, to any tier that the guest does not see, and
    /// returns how many bytes went.
    pub fn reclaim(&self, bytes: u64) -> u64 {
        let moved = demoter::demote_coldest(&self.vm, bytes.div_ceil(PAGE_BYTES));
        moved.map_err(|error| self.vm.fail(error)).unwrap_or(0) * PAGE_BYTES
    }

    /// Hands the VM to another policy from now on.
    pub fn configure(&self, policy: Box<dyn Policy>) {
        advisor::replace_policy(&self.vm, policy);
    }

    /// The figures now; after a halt, as they were then.
    pub fn snapshot(&self) -> Snapshot {
        self.vm.snapshot()
    }

    /// The same for an onlooker, who must not change the run's course. The latest first touches may be missing.
    pub fn glance(&self) -> Snapshot {
        self.vm.glance()
    }

    /// To be called when the warm-up ends, so that a short span after it has enough samples.
    pub fn sample_afresh(&self) {
        crate::steering::agent::sample_afresh(&self.vm);
    }

    /// The time that no running thread is behind.
    pub fn now(&self) -> tiervm_units::EmulatedInstant {
        self.vm.clock.now()
    }

    /// Stops serving faults and freezes the figures. A thread that touches a missing page from
    /// now on blocks for good, which is safer than letting it read zeros. Stores to files are
    /// written back, and a failure of that is reported before this returns.
    pub fn halt(&self) {
        self.vm.halt();
    }
}
