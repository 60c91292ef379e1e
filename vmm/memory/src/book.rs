//! One VM's book: the state of every job, under one lock.
//!
//! Each part keeps its fields to its own module. What is here needs several parts at once.

use std::sync::Arc;

use tiervm_policies::{Policy, Status};
use tiervm_units::{EmulatedInstant, Page};

use crate::advice::use_sample::Following;
use crate::fault::Reads;
use crate::figures::ledgers::Ledgers;
use crate::figures::pressure::PressureGauge;
use crate::figures::touches::TouchLedger;
use crate::figures::traffic::TrafficGauges;
use crate::files::{Bindings, FileLedger};
use crate::moves::demoter::Demoter;
use crate::moves::migrate::Mover;
use crate::moves::victims::Victims;
use crate::new_pages::huge::HugePages;
use crate::new_pages::placement::Placement;
use crate::new_pages::zeros::Filled;
use crate::pages::{Pages, State};
use crate::pool::Pool;
use crate::prepared::Batches;
use crate::reclaim::{DirectReclaim, ReclaimCores};
use crate::steering::advisor::Advisor;
use crate::tracking::sampled_scan::SampledScan;
use crate::tracking::scan::LastScan;
use crate::vm::VmConfig;

pub(crate) struct Book {
    pub pages: Pages,
    pub ledgers: Ledgers,
    pub advisor: Advisor,
    pub placement: Placement,
    pub batches: Batches,
    pub zeros: Filled,
    pub touches: TouchLedger,
    pub bindings: Bindings,
    pub files: FileLedger,
    pub reads: Reads,
    pub victims: Victims,
    pub cores: ReclaimCores,
    pub direct_reclaim: DirectReclaim,
    pub demoter: Demoter,
    pub mover: Mover,
    pub following: Following,
    pub traffic: TrafficGauges,
    pub last_scan: LastScan,
    pub sampled_scan: SampledScan,
    pub pressure: PressureGauge,
}

impl Book {
    pub fn new(
        pool: &Arc<Pool>,
        config: &VmConfig,
        huge: Arc<HugePages>,
        places: Arc<crate::pages::places::Places>,
        policy: Box<dyn Policy>,
    ) -> Self {
        Self {
            pages: Pages::new(pool.clone(), config, huge, places, policy.lists()),
            ledgers: Ledgers::new(pool.clone()),
            advisor: Advisor::new(policy, pool.tiers().len()),
            placement: Placement::default(),
            batches: Batches::default(),
            zeros: Filled::default(),
            touches: TouchLedger::default(),
            bindings: Bindings::default(),
            files: FileLedger::default(),
            reads: Reads::default(),
            victims: Victims::default(),
            cores: ReclaimCores::default(),
            direct_reclaim: DirectReclaim::default(),
            demoter: Demoter::default(),
            mover: Mover::default(),
            following: Following::default(),
            traffic: TrafficGauges::new(pool.tiers().len()),
            last_scan: LastScan::default(),
            sampled_scan: SampledScan::default(),
            pressure: PressureGauge::default(),
        }
    }

    /// Puts a question to the policy, with the status as of `now`.
    pub fn ask<T>(
        &mut self,
        now: EmulatedInstant,
        question: impl FnOnce(&mut dyn Policy, &mut Status) -> T,
    ) -> T {
        let (policy, status) = self.advisor.at(now);
        self.pages.report(status);
        self.ledgers.report(status);
        self.files.report(status);
        self.cores.report(status);
        self.direct_reclaim.report(status);
        self.pressure.report(status);
        self.mover.report(status);
        self.traffic.report(status);
        question(policy, status)
    }

    /// Frees the tier's copy of a page in DRAM, if it has one.
    pub fn drop_copy(&mut self, page: Page) {
        let entry = self.pages.get(page);
        if let State::DramWithCopy(tier) = entry.state {
            self.ledgers.free_copy(tier, entry.slot());
            self.pages.update(page, |entry| entry.state = State::Dram);
        }
    }
}
