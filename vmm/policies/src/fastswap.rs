//! `fastswap` (Amaro et al., EuroSys '20): Linux's swap, with reclaim moved to a fixed number of
//! cores. When they fall behind by the whole slack, the application reclaims for itself again.

use std::any::Any;

use tiervm_settings::{SettingError, Settings};

use crate::swap::{ReclaimThreads, Shortcuts, StaticScheduler, SwapInPath, SwapOutPath};
use crate::{Action, Background, Context, Fault, ListRules, Policy, Reclaim, Scan, Status, SwapIn};

struct Fastswap {
    swap_in: SwapInPath,
    swap_out: SwapOutPath,
    scheduler: StaticScheduler,
    threads: ReclaimThreads,
}

impl Policy for Fastswap {
    fn take_over(&mut self, _replaced: &mut dyn Any, status: &Status) {
        self.threads.newly_worked(status);
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        self.threads.end_period(scan, status);
        Vec::new()
    }

    fn lists(&self) -> Option<ListRules> {
        Some(self.swap_out.lists)
    }

    fn on_fault(&mut self, fault: &Fault, _status: &Status) -> SwapIn {
        self.swap_in.stages(fault, Shortcuts::default())
    }

    fn background(&mut self, status: &Status) -> Option<Background> {
        let threads = self.scheduler.threads(status);
        self.threads.run(threads, &mut self.swap_out, status)
    }

    fn at_limit(&mut self, status: &Status) -> Option<Reclaim> {
        Some(self.swap_out.direct_reclaim(status))
    }

    fn state(&self) -> serde_json::Value {
        self.threads.state()
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let swap_in = SwapInPath::read(keys)?;
    let swap_out = SwapOutPath::read(keys, context, true)?;
    let threads = ReclaimThreads::read(keys, context, false)?;
    let scheduler = StaticScheduler::read(keys, threads.most_free_pages)?;
    Ok(Box::new(Fastswap {
        swap_in,
        swap_out,
        scheduler,
        threads,
    }))
}

#[cfg(test)]
mod tests {
    use crate::testing::{policy, with_free};

    #[test]
    fn a_fixed_number_of_cores_work_inside_the_slack() {
        let mut fastswap = policy("fastswap", &["rdma"], &[("reclaim_threads", "4")]);
        let threads =
            [2048, 2047, 0].map(|free| Some(fastswap.background(&with_free(free))?.threads));
        assert_eq!(threads, [None, Some(4), Some(4)]);
    }
}
