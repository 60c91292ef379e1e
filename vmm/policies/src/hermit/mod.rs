//! `hermit`: feedback-directed asynchrony (Qiao et al., NSDI '23).
//!
//! Reclaim runs in the background on as many threads as the scheduler asks for (§4.2), swap-in
//! skips and overlaps stages while that pays (§4.3), and each reclaimed page costs less (§4.4).

mod feedback;
mod scheduler;

use std::any::Any;

use serde_json::json;
use tiervm_settings::{SettingError, Settings};

use crate::context::refuse_all;
use crate::swap::{Backend, ReclaimThreads, Shortcuts, StaticScheduler, SwapInPath, SwapOutPath};
use crate::{
    Action, Background, Context, Fault, Found, ListRules, Policy, Reclaim, Scan, Status, SwapIn,
    TierSet,
};
use feedback::Feedback;
use scheduler::AdaptiveScheduler;

/// Faults between two judgements. The first is the authors' code's; the second is our own.
const ASYNC_IO_WINDOW: u32 = 100_000;
const EAGER_WINDOW: u32 = 1000;

enum Scheduler {
    Adaptive(AdaptiveScheduler),
    /// The paper's Hermit*.
    Static(StaticScheduler),
}

struct Hermit {
    swap_in: SwapInPath,
    swap_out: SwapOutPath,
    scheduler: Scheduler,
    threads: ReclaimThreads,
    eager_swap_in: Option<Feedback>,
    async_io: Option<Feedback>,
    /// The tiers that asynchronous I/O reads.
    read_early_from: TierSet,
}

impl Policy for Hermit {
    fn take_over(&mut self, replaced: &mut dyn Any, status: &Status) {
        self.threads.newly_worked(status);
        let replaced = replaced.downcast_mut::<Self>().map(|it| &it.scheduler);
        if let (Scheduler::Adaptive(own), Some(Scheduler::Adaptive(replaced))) =
            (&mut self.scheduler, replaced)
        {
            own.inherit(replaced);
        }
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        self.threads.end_period(scan, status);
        Vec::new()
    }

    fn lists(&self) -> Option<ListRules> {
        Some(self.swap_out.lists)
    }

    fn on_fault(&mut self, fault: &Fault, status: &Status) -> SwapIn {
        if fault.found == Found::ReadAhead {
            return self.swap_in.stages(fault, Shortcuts::default());
        }
        let conflicts = fault.found == Found::InFlight;
        if let (Scheduler::Adaptive(scheduler), false) = (&mut self.scheduler, conflicts) {
            scheduler.note_refault(fault.refault_distance);
        }
        let charge_fails = status.free_pages == 0 && !conflicts;
        let eager = self
            .eager_swap_in
            .as_mut()
            .is_some_and(|eager| eager.trial(conflicts));
        let read_early = (self.async_io.as_mut())
            .filter(|_| self.read_early_from.contains(fault.tier))
            .is_some_and(|io| io.trial(charge_fails));
        let shortcuts = Shortcuts {
            eager,
            asynchronous: read_early && !charge_fails,
        };
        SwapIn {
            discards_read: read_early && charge_fails,
            ..self.swap_in.stages(fault, shortcuts)
        }
    }

    fn background(&mut self, status: &Status) -> Option<Background> {
        let threads = match &mut self.scheduler {
            Scheduler::Adaptive(scheduler) => scheduler.threads(status),
            Scheduler::Static(scheduler) => scheduler.threads(status),
        };
        self.threads.run(threads, &mut self.swap_out, status)
    }

    fn at_limit(&mut self, status: &Status) -> Option<Reclaim> {
        Some(self.swap_out.direct_reclaim(status))
    }

    fn state(&self) -> serde_json::Value {
        let is_on = |shortcut: &Option<Feedback>| shortcut.as_ref().is_some_and(|it| it.is_on);
        let mut state = self.threads.state();
        state["eager_swap_in"] = json!(is_on(&self.eager_swap_in));
        state["async_io"] = json!(is_on(&self.async_io));
        if let Scheduler::Adaptive(scheduler) = &self.scheduler {
            state["swap_intensity"] = json!(scheduler.swap_intensity());
            state["low_water_pages"] = json!(scheduler.low_water());
            state["high_water_pages"] = json!(scheduler.high_water());
        }
        state
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let batched = keys.flag(
        "batched_reclaim",
        true,
        "Reclaim threads pay flush_cost once a batch, not once a page",
    )?;
    let eliminated = keys.flag(
        "reverse_map_elimination",
        true,
        "Reclaim skips the reverse map",
    )?;
    let swap_out = SwapOutPath::read(keys, context, !eliminated)?;
    let threads = ReclaimThreads::read(keys, context, batched)?;
    // A thread that decompresses can do nothing meanwhile, unless the profile says otherwise.
    let is_device = |backend| backend != Backend::Zswap;
    let devices = context.tiers_where(|tier| Backend::of(tier).is_some_and(is_device));
    let has_devices = devices != TierSet::default();
    Ok(Box::new(Hermit {
        scheduler: scheduler(keys, threads.most_free_pages)?,
        eager_swap_in: eager_swap_in(keys)?,
        async_io: async_io(keys, has_devices || keys.has("max_failure_rate"))?,
        read_early_from: match has_devices {
            true => devices,
            false => context.page_tiers()?,
        },
        swap_in: SwapInPath::read(keys)?,
        swap_out,
        threads,
    }))
}

fn scheduler(keys: &mut Settings, most_free_pages: u64) -> Result<Scheduler, SettingError> {
    let doc = "Hermit's reclaim scheduler, or Fastswap's fixed number of threads";
    if keys.choice("scheduler", "adaptive", &["adaptive", "static"], doc)? == "static" {
        refuse_all(
            keys,
            AdaptiveScheduler::KEYS,
            "it belongs to scheduler = \"adaptive\"",
        )?;
        StaticScheduler::read(keys, most_free_pages).map(Scheduler::Static)
    } else {
        refuse_all(
            keys,
            StaticScheduler::KEYS,
            "it belongs to scheduler = \"static\"",
        )?;
        AdaptiveScheduler::read(keys, most_free_pages).map(Scheduler::Adaptive)
    }
}

fn eager_swap_in(keys: &mut Settings) -> Result<Option<Feedback>, SettingError> {
    if !keys.flag(
        "eager_swap_in",
        true,
        "Skip deduplication, at the risk of reading a page twice",
    )? {
        return keys
            .refuse("max_conflict_rate", "eager_swap_in is off")
            .map(|()| None);
    }
    let doc = "Eager swap-in stops while more faults than this find their page being read";
    Ok(Some(Feedback::new(
        keys.percent("max_conflict_rate", 0.1, doc)?,
        EAGER_WINDOW,
    )))
}

fn async_io(keys: &mut Settings, default: bool) -> Result<Option<Feedback>, SettingError> {
    if !keys.flag(
        "async_io",
        default,
        "Overlap accounting and metadata with the read",
    )? {
        return keys
            .refuse("max_failure_rate", "async_io is off")
            .map(|()| None);
    }
    let doc = "Asynchronous I/O stops while more faults than this find no free frame";
    Ok(Some(Feedback::new(
        keys.percent("max_failure_rate", 0.01, doc)?,
        ASYNC_IO_WINDOW,
    )))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{fault, policy, with_free};

    #[test]
    fn nothing_overlaps_decompression_unless_the_profile_says_so() {
        let overlaps = |tiers: &[&'static str], pairs: &[(&str, &str)]| {
            let mut hermit = policy("hermit", tiers, pairs);
            let stages = hermit.on_fault(&fault(9, Found::OnDevice), &with_free(100));
            !stages.during_io.is_zero()
        };
        assert!(overlaps(&["ssd"], &[]) && overlaps(&["rdma", "compressed"], &[]));
        assert!(!overlaps(&["compressed"], &[]) && !overlaps(&["compressed", "rdma"], &[]));
        assert!(overlaps(&["compressed"], &[("async_io", "true")]));
    }

    /// With the paper's read of 9.1 µs.
    fn fault_nanos(hermit: &mut dyn Policy) -> u128 {
        let stages = hermit.on_fault(&fault(9, Found::OnDevice), &with_free(100));
        stages.before_io.as_nanos()
            + stages.during_io.as_nanos().max(9100)
            + stages.after_io.as_nanos()
    }

    #[test]
    fn the_swap_in_shortcuts_give_figure_10() {
        for (eager, overlap, nanos) in [
            ("false", "false", 13_800),
            ("true", "false", 11_000),
            ("true", "true", 10_200),
        ] {
            let mut hermit = policy(
                "hermit",
                &["rdma"],
                &[("eager_swap_in", eager), ("async_io", overlap)],
            );
            assert_eq!(fault_nanos(&mut *hermit), nanos);
        }
    }

    #[test]
    fn the_reclaim_optimisations_save_what_the_paper_profiled() {
        for (eliminated, batched, saved) in [
            ("false", "false", 0.0),
            ("true", "false", 1.70 - 0.69),
            ("true", "true", 1.70 - 0.69 + 2.45 - 0.20 + 6.47 - 0.76),
        ] {
            let pairs = [
                ("reverse_map_elimination", eliminated),
                ("batched_reclaim", batched),
            ];
            let batch = policy("hermit", &["rdma"], &pairs)
                .background(&with_free(0))
                .unwrap()
                .batch;
            let micros = (batch.cost_per_batch / 32 + batch.cost_per_page).as_secs_f64() * 1e6;
            assert!((1e3 / 77.0 - saved - micros).abs() < 0.01, "{micros}");
        }
    }

    #[test]
    fn eager_swap_in_pauses_while_conflicts_are_common() {
        let mut hermit = policy("hermit", &["rdma"], &[]);
        for n in 0..EAGER_WINDOW {
            let found = if n % 5 == 0 {
                Found::InFlight
            } else {
                Found::OnDevice
            };
            assert!(hermit.on_fault(&fault(9, found), &with_free(100)).eager);
        }
        assert!((0..EAGER_WINDOW).all(|_| fault_nanos(&mut *hermit) == 13_000));
        assert_eq!(fault_nanos(&mut *hermit), 10_200);
    }

    #[test]
    fn asynchronous_io_falls_back_above_one_percent_of_failures() {
        for (failures, nanos) in [(1000, 10_200), (1001, 11_000)] {
            let mut hermit = policy("hermit", &["rdma"], &[]);
            for n in 0..ASYNC_IO_WINDOW {
                let stages = hermit.on_fault(
                    &fault(9, Found::OnDevice),
                    &with_free((n >= failures).into()),
                );
                assert_eq!(stages.discards_read, n < failures);
            }
            assert_eq!(fault_nanos(&mut *hermit), nanos);
        }
    }
}
