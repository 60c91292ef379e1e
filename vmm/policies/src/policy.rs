//! The contract between a policy and the pager: observations in, decisions out.
//!
//! A policy never touches a page and never reads a clock, so the same code runs live, in unit
//! tests and over recorded histograms. The pager calls it with its books locked: answer quickly.

use std::any::Any;
use std::time::Duration;

use tiervm_units::{PageRange, Site};

use crate::decision::{Action, Background, HintAnswer, ListRules, Place, Reclaim, SwapIn, Watch};
use crate::observation::{Access, Fault, HintFault, Occasion, Resident, Scan, Status};
use crate::probes::{ProbeResults, Swept};

/// What the pager has done that the policy did not ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intervention {
    /// A new page found no room where it was to go.
    PlacedElsewhere,
    /// A named page was gone or locked, or found no room.
    SkippedMove,
    /// DRAM was full and the policy freed nothing, so a batch of file pages was dropped.
    DroppedFilePages,
    /// Nothing more could leave DRAM under [`Action::LimitDram`].
    LiftedLimit,
}

pub trait Policy: Any + Send {
    /// The policy replaces another in a running VM, whose counters are no longer at zero. If
    /// `replaced` is of its own type, it takes what that has learnt.
    fn take_over(&mut self, _replaced: &mut dyn Any, _status: &Status) {}

    /// Asked once: whether DRAM's pages stand in Linux's lists.
    fn lists(&self) -> Option<ListRules> {
        None
    }

    /// Asked once.
    fn watch(&self) -> Watch {
        Watch::default()
    }

    /// Asked before the run starts: whether DRAM is a cache of lines.
    fn dram_cache(&self) -> Option<crate::DramCache> {
        None
    }

    /// More reads have hit and missed that cache.
    fn on_dram_lookups(&mut self, _hits: u64, _misses: u64) {}

    /// If not, scans may sample a large working set.
    fn reads_ages(&self) -> bool {
        true
    }

    /// The misses that one look at a thread has sampled, at most one load and one store a page.
    fn on_samples(&mut self, _accesses: &[Access]) {}

    fn on_hint_fault(&mut self, _fault: &HintFault, _status: &Status) -> HintAnswer {
        HintAnswer::default()
    }

    /// Whether [`Policy::on_census`] is to go through the guest's memory before this question.
    fn begins_census(&mut self, _occasion: Occasion, _status: &Status) -> bool {
        false
    }

    /// The pages that may move within `part`, which is as large as a huge page and aligned like one.
    fn on_census(&mut self, _part: PageRange, _residents: &[Resident]) {}

    /// Asked once: whether it gets [`Policy::on_findings`] before each tick, and may probe and sweep.
    fn probes(&self) -> bool {
        false
    }

    fn on_findings(&mut self, _findings: &ProbeResults) {}

    /// Each [`Action::Sweep`] is answered, in order.
    fn on_swept(&mut self, _swept: Swept) {}

    /// A scan has aged every page.
    fn on_scan(&mut self, _scan: &Scan, _status: &Status) -> Vec<Action> {
        Vec::new()
    }

    /// How often to call [`Policy::on_tick`], with `time.scale` already applied.
    fn tick_period(&self) -> Option<Duration> {
        None
    }

    /// When a scan and a tick fall together, the scan comes first.
    fn on_tick(&mut self, _status: &Status) -> Vec<Action> {
        Vec::new()
    }

    /// After a scan or a tick: a wait, which the pager makes with its books unlocked and the
    /// emulated clock at a standstill, before it asks for [`Policy::late_answer`].
    fn answers_later(&mut self) -> Option<Box<dyn FnOnce()>> {
        None
    }

    fn late_answer(&mut self) -> Vec<Action> {
        Vec::new()
    }

    /// Where a new page goes: DRAM, or a byte-addressable tier that has room.
    fn place(&mut self, _status: &Status) -> Place {
        Place::Dram
    }

    /// The same for a policy that watches sites. A huge page is placed at once, and is `pages` long.
    fn place_from(&mut self, _site: Site, _pages: u32, status: &Status) -> Place {
        self.place(status)
    }

    /// What the software around a page fault costs, and what it reads ahead.
    fn on_fault(&mut self, _fault: &Fault, _status: &Status) -> SwapIn {
        SwapIn::default()
    }

    /// Asked after each charge of DRAM and whenever a reclaim core finishes a batch.
    fn background(&mut self, _status: &Status) -> Option<Background> {
        None
    }

    /// A thread needs a frame and DRAM has none: what it must reclaim for itself.
    ///
    /// When this is `None` or frees nothing, file pages are dropped at no cost; after that the VM with
    /// the lowest priority ends as out of memory.
    fn at_limit(&mut self, _status: &Status) -> Option<Reclaim> {
        None
    }

    fn on_intervention(&mut self, _intervention: Intervention) {}

    /// The policy's state, for the timeline.
    fn state(&self) -> serde_json::Value {
        serde_json::json!({})
    }
}
