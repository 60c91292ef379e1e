//! What a policy is told. Counters run from the start of the VM; policies take differences.

use std::time::Duration;

use tiervm_units::{Age, AgeHistogram, EmulatedInstant, Page, PageRange, Site, TierId};

use crate::Place;

/// The machine that a policy is built for.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// `time.scale`: written periods are divided by it.
    pub time_scale: f64,
    /// The tracker's period, with the scale already applied.
    pub scan_period: Duration,
    /// The DRAM that this VM may use.
    pub dram_pages: u64,
    /// Of a miss on idle DRAM.
    pub dram_latency: Duration,
    /// `vm.huge_pages`.
    pub huge_pages: bool,
    /// Nearest first, and only those that the policy may move pages to.
    pub tiers: Vec<TierInfo>,
}

#[derive(Clone, Debug)]
pub struct TierInfo {
    pub id: TierId,
    pub name: String,
    pub kind: &'static str,
    pub byte_addressable: bool,
    pub read_latency: Duration,
    /// For each byte that it stores, where one of DRAM costs 1.
    pub cost_per_byte: f64,
}

/// The result of one scan.
#[derive(Clone, Debug, Default)]
pub struct Scan {
    /// The time since the scan before.
    pub covers: Duration,
    /// Pages touched in that time.
    pub working_set_pages: u64,
    /// Every page that the VM holds, in any tier, by age.
    pub ages: AgeHistogram,
    /// Cold pages touched in that time, in any tier, by the age that they had reached.
    pub promotions: AgeHistogram,
    /// The pages of `ages` again, by where and what they are.
    pub groups: Vec<Group>,
}

#[derive(Clone, Debug)]
pub struct Group {
    pub place: Place,
    pub contents: Contents,
    pub ages: AgeHistogram,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Anon,
    /// Anonymous pages that a compressed tier has refused.
    Incompressible,
    File,
}

impl Scan {
    /// Counts a page that the VM holds.
    pub fn count(&mut self, place: Place, contents: Contents, age: Age) {
        self.ages.add(age, 1);
        let is_its = |group: &&mut Group| group.place == place && group.contents == contents;
        match self.groups.iter_mut().find(is_its) {
            Some(group) => group.ages.add(age, 1),
            None => self.groups.push(Group {
                place,
                contents,
                ages: [(age, 1)].into_iter().collect(),
            }),
        }
    }
}

/// The VM's memory at one instant.
#[derive(Clone, Debug, Default)]
pub struct Status {
    pub now: EmulatedInstant,
    pub anon: KindStatus,
    pub file: KindStatus,
    /// Frames free under the tightest limit. Those still being reclaimed are not free.
    pub free_pages: u64,
    /// DRAM frames taken so far, by first touches, faults, read-ahead and promotions.
    pub charged_pages: u64,
    /// Pages that reclaim cores have freed, and the core time that it took.
    pub background_pages: u64,
    pub background_time: Duration,
    pub direct_reclaims: u64,
    /// Pressure stall totals. They are brought up to date for scans and ticks only.
    pub some_stall: Duration,
    pub full_stall: Duration,
    /// Likewise for waits on a device, whether or not they count as memory pressure.
    pub io_stall: Duration,
    /// Time that guest threads were not idle, summed over threads; as fresh as the stall totals.
    pub busy_time: Duration,
    /// As fresh as the stall totals.
    pub dram_traffic: Traffic,
    /// Pages that [`crate::Action::Move`] has named and that have yet to go.
    pub pending_moves: u64,
    /// Indexed by [`TierId`].
    pub tiers: Vec<TierStatus>,
}

impl Status {
    pub fn dram_pages(&self) -> u64 {
        self.anon.dram_pages + self.file.dram_pages
    }

    pub fn free_at(&self, place: Place) -> u64 {
        match place {
            Place::Dram => self.free_pages,
            Place::Tier(tier) => self.tiers[tier.index()].free_pages,
        }
    }

    /// For placing a huge page: a place with fewer frames free is as good as full.
    pub fn hide_room_under(&mut self, frames: u64) {
        let tiers = self.tiers.iter_mut().map(|tier| &mut tier.free_pages);
        for free in tiers.chain([&mut self.free_pages]) {
            *free *= u64::from(*free >= frames);
        }
    }

    /// The first of `places` with a free frame, or else DRAM, where room must then be made.
    pub(crate) fn first_with_room(&self, mut places: impl Iterator<Item = Place>) -> Place {
        (places.find(|place| self.free_at(*place) > 0)).unwrap_or(Place::Dram)
    }
}

/// Figures for anonymous pages or for file pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct KindStatus {
    pub dram_pages: u64,
    /// Pages that were evicted or dropped and then read back.
    pub refaults: u64,
    /// Pages written to a page tier or to their file.
    pub pages_written: u64,
    /// Pages that have left Linux's lists, for a policy that keeps them.
    pub evictions: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct TierStatus {
    pub pages: u64,
    /// Pages that still fit, whole, beside those of every VM.
    pub free_pages: u64,
    pub demotions: u64,
    pub promotions: u64,
    pub pages_written: u64,
    /// Delay that this tier has cost the guest's threads.
    pub injected: Duration,
    /// As fresh as the stall totals.
    pub traffic: Traffic,
}

/// The cache misses on DRAM or on a byte-addressable tier.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// Lines that the VM has read.
    pub misses: u64,
    /// What a read has taken since the last scan or tick, under the load of all VMs and with any
    /// wait for the link.
    pub latency: Duration,
}

/// A sampled cache miss, and the others that it stands for.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The 4 KiB page, within a huge one too.
    pub page: Page,
    pub place: Place,
    pub site: Site,
    pub is_store: bool,
    pub misses: f64,
    /// What they held their thread up by, which is less where they overlap.
    pub stall: Duration,
    /// The part of that which they would not have cost in DRAM.
    pub tier_delay: Duration,
}

/// A page in DRAM or on a byte-addressable tier that a policy may move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resident {
    /// One page, or all of a huge one.
    pub pages: PageRange,
    pub place: Place,
    pub site: Site,
}

/// What a policy is about to be asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Scan,
    Tick,
}

/// The first touch of a page since [`crate::Action::ArmHints`] came to it.
#[derive(Clone, Copy, Debug)]
pub struct HintFault {
    /// One page, or all of a huge one.
    pub pages: PageRange,
    pub tier: TierId,
    /// From the arming to the touch.
    pub latency: Duration,
    /// Its hint faults since it came to the tier, this one included.
    pub count: u32,
}

/// A touch of a page that a page tier holds.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub page: Page,
    /// Under Linux's lists, which of the guest's mappings it lies in, and the low bits of its page
    /// number there. Otherwise zero, and its frame's number.
    pub mapping: u32,
    pub address: u32,
    pub tier: TierId,
    pub found: Found,
    /// Pages that left DRAM between this page's leaving and this fault.
    pub refault_distance: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// It must be read from the device.
    OnDevice,
    /// Read-ahead has asked for it already.
    ReadAhead,
    /// Another thread's fault is reading it: a conflict.
    InFlight,
}
