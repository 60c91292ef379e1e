//! `damon`: Linux 6.12's data access monitor (`mm/damon`), and schemes that page out or migrate.
//!
//! It reads no ages. All that it knows of accesses is one probe for each region in each
//! sampling interval, and a tick is such an interval. Each node has a thread of its own, whose schemes
//! send hot regions to the node before and cold ones to the next, or from the last to the page tiers.

mod kdamond;
mod keys;
mod quota;
mod regions;
mod scheme;
mod target;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::rngs::SmallRng;
use serde_json::{Value, json};
use tiervm_units::{HUGE_PAGES, PAGE_BYTES, PageRange};

use crate::context::whole;
use crate::{
    Action, Destination, Fault, ListRules, Occasion, Place, Policy, ProbeResults, Reclaim,
    Resident, Span, Status, SwapIn, Sweep, Swept, Watch,
};
use kdamond::Kdamond;
pub use keys::build;
use scheme::{Prefers, Treatment};
use target::LargestAllocation;

struct Damon {
    /// DRAM, then the byte-addressable tiers.
    nodes: Vec<Place>,
    /// One for each node.
    threads: Vec<Kdamond>,
    /// DAMON works beside the kernel's own swapping, where there is a page tier.
    kernel: Option<Box<dyn Policy>>,
    sample_interval: Duration,
    watermark_interval: Duration,
    /// The share of a node that is kept free for hot regions.
    headroom: f64,
    huge_pages: bool,
    random: SmallRng,
    findings: ProbeResults,
    /// The thread and the scheme of each sweep that has yet to be answered.
    sweeping: VecDeque<(usize, usize)>,
}

fn pages_of(node: Place, status: &Status) -> u64 {
    status.free_at(node)
        + match node {
            Place::Dram => status.dram_pages(),
            Place::Tier(tier) => status.tiers[tier.index()].pages,
        }
}

impl Damon {
    fn headroom_pages(&self, node: Place, status: &Status) -> u64 {
        let pages = pages_of(node, status);
        let huge_page = u64::from(HUGE_PAGES * u32::from(self.huge_pages));
        whole((pages as f64 * self.headroom).ceil()).max(huge_page.min(pages / 2))
    }

    /// Ends a thread's aggregation. `free` is what each node will have once the moves so far are made.
    fn aggregate(
        &mut self,
        thread: usize,
        free: &mut BTreeMap<Place, u64>,
        status: &Status,
    ) -> Vec<Action> {
        let (node, mut sweeps) = (self.nodes[thread], Vec::new());
        let headroom = self.headroom_pages(node, status);
        let kdamond = &mut self.threads[thread];
        kdamond.regions.age_and_merge();
        for (index, scheme) in kdamond.schemes.iter_mut().enumerate() {
            let Treatment { kind, filter, to } = scheme.treatment;
            let room = match (to, scheme.priorities.prefers) {
                (Destination::Evicted(..), _) => u64::MAX,
                _ if status.pending_moves > 0 => 0,
                (Destination::Moved(to, _), Prefers::Hot) => free[&to],
                (Destination::Moved(to, _), Prefers::Cold) => {
                    free[&to].min(headroom.saturating_sub(free[&node]))
                }
            };
            for addresses in scheme.apply(&mut kdamond.regions, room, status) {
                if let Destination::Moved(to, _) = to {
                    (free.entry(to)).and_modify(|free| *free -= addresses.len() as u64);
                }
                let space = kdamond.space;
                let span = Span { space, addresses };
                sweeps.push(Action::Sweep(Sweep {
                    span,
                    kind,
                    filter,
                    to,
                }));
                self.sweeping.push_back((thread, index));
            }
        }
        kdamond.regions.reset_and_split(&mut self.random);
        kdamond.follow(&self.findings.used);
        kdamond.progress.busy_until = status.now;
        sweeps
    }
}

impl Policy for Damon {
    fn probes(&self) -> bool {
        true
    }

    fn tick_period(&self) -> Option<Duration> {
        Some(self.sample_interval)
    }

    fn watch(&self) -> Watch {
        Watch {
            sites: self.threads[0].target.is_some(),
            ..Watch::default()
        }
    }

    fn begins_census(&mut self, occasion: Occasion, _status: &Status) -> bool {
        let thread = &mut self.threads[0];
        let is_due = occasion == Occasion::Tick && thread.is_about_to_follow();
        let target = thread.target.as_mut().filter(|_| is_due);
        target.map(LargestAllocation::begin_census).is_some()
    }

    fn on_census(&mut self, _part: PageRange, residents: &[Resident]) {
        (self.threads[0].target.iter_mut()).for_each(|target| target.count(residents));
    }

    fn on_findings(&mut self, findings: &ProbeResults) {
        self.findings.clone_from(findings);
    }

    /// The farthest node goes first, so that each makes room for as much as has just come to it.
    fn on_tick(&mut self, status: &Status) -> Vec<Action> {
        let mut free = BTreeMap::from_iter(self.nodes.iter().map(|it| (*it, status.free_at(*it))));
        let mut accessed = std::mem::take(&mut self.findings.accessed).into_iter();
        let (mut actions, mut probes) = (Vec::new(), Vec::new());
        let is_idle = |thread: &Kdamond, slack| thread.progress.busy_until <= status.now + slack;
        let interval = self.sample_interval;
        for thread in (0..self.threads.len()).rev() {
            let kdamond = &mut self.threads[thread];
            let probed = std::mem::take(&mut kdamond.progress.probes);
            let own = Vec::from_iter(accessed.by_ref().take(probed));
            // Probes that a long sweep has overtaken are void.
            if is_idle(kdamond, Duration::ZERO) && kdamond.count(&own) {
                actions.extend(self.aggregate(thread, &mut free, status));
            }
            let (node, kdamond) = (self.nodes[thread], &mut self.threads[thread]);
            if is_idle(kdamond, interval / 2) {
                let free = status.free_at(node) as f64 / pages_of(node, status).max(1) as f64;
                kdamond.follow_watermarks(free, status.now, self.watermark_interval);
            }
            if kdamond.regions.all.is_empty() {
                kdamond.follow(&self.findings.used);
            }
            if is_idle(kdamond, interval / 2) {
                probes.extend(kdamond.probe(&mut self.random));
            }
        }
        actions.push(Action::Probe(probes));
        actions
    }

    fn on_swept(&mut self, swept: Swept) {
        if let Some((thread, index)) = self.sweeping.pop_front() {
            let kdamond = &mut self.threads[thread];
            kdamond.progress.busy_until += swept.time;
            kdamond.schemes[index].quota.time_spent += swept.time;
            kdamond.schemes[index].progress.applied_pages += swept.pages;
        }
    }

    fn place(&mut self, status: &Status) -> Place {
        status.first_with_room(self.nodes.iter().copied())
    }

    fn lists(&self) -> Option<ListRules> {
        self.kernel.as_ref()?.lists()
    }

    fn on_fault(&mut self, fault: &Fault, status: &Status) -> SwapIn {
        (self.kernel.as_mut()).map_or_else(SwapIn::default, |it| it.on_fault(fault, status))
    }

    fn at_limit(&mut self, status: &Status) -> Option<Reclaim> {
        self.kernel.as_mut()?.at_limit(status)
    }

    fn state(&self) -> Value {
        let regions = self.threads.iter().map(|it| it.regions.all.len());
        let mut state = BTreeMap::from([("regions".to_owned(), regions.sum::<usize>() as u64)]);
        for scheme in self.threads.iter().flat_map(|thread| &thread.schemes) {
            for (figure, count) in [
                ("tried_bytes", scheme.progress.tried_pages * PAGE_BYTES),
                ("applied_bytes", scheme.progress.applied_pages * PAGE_BYTES),
                ("quota_exceeded", scheme.quota.exceeded),
            ] {
                *state
                    .entry(format!("{}_{figure}", scheme.name))
                    .or_default() += count;
            }
        }
        json!(state)
    }
}

/// With byte-addressable tiers nothing need be paged out, since those come first.
pub fn caveat(state: &Value) -> Option<String> {
    (state["pageout_applied_bytes"] == 0 && state["migrate_cold_tried_bytes"].is_null()).then(|| {
        "the policy `damon` paged nothing out, so any swapping was that of `linux` at a full DRAM; \
         raise time.scale, or lower policy.min_age, and see that the watermarks let it run"
            .into()
    })
}
