//! One VM's book: the state of every job, under one lock.
//!
//! Each part keeps its fields to its own module. What is here needs several parts at once.

use std::sync::Arc;

use tiervm_policies::{Policy, Status};
use tiervm_units::{EmulatedInstant, Page};

use crate::advisor::Advisor;
use crate::demoter::Demoter;
use crate::fault::Reads;
use crate::files::{Bindings, FileLedger};
use crate::huge::HugePages;
use crate::ledgers::Ledgers;
use crate::migrate::Mover;
use crate::pages::{Pages, State};
use crate::placement::Placement;
use crate::pool::Pool;
use crate::prepared::Batches;
use crate::pressure::PressureGauge;
use crate::reclaim::{DirectReclaim, ReclaimCores};
use crate::sampled_scan::SampledScan;
use crate::scan::LastScan;
use crate::touches::TouchLedger;
use crate::traffic::TrafficGauges;
use crate::use_sample::Following;
use crate::victims::Victims;
use crate::vm::VmConfig;
use crate::zeros::Filled;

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
        places: Arc<crate::places::Places>,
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
