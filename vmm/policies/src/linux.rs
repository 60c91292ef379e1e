//! `linux`: swap under a cgroup's limit. The thread that finds no free frame reclaims for itself.

use tiervm_settings::{SettingError, Settings};

use crate::swap::{Shortcuts, SwapInPath, SwapOutPath};
use crate::{Context, Fault, ListRules, Policy, Reclaim, Status, SwapIn};

struct Linux {
    swap_in: SwapInPath,
    swap_out: SwapOutPath,
}

impl Policy for Linux {
    fn lists(&self) -> Option<ListRules> {
        Some(self.swap_out.lists)
    }

    fn on_fault(&mut self, fault: &Fault, _status: &Status) -> SwapIn {
        self.swap_in.stages(fault, Shortcuts::default())
    }

    fn at_limit(&mut self, status: &Status) -> Option<Reclaim> {
        Some(self.swap_out.direct_reclaim(status))
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    Ok(Box::new(Linux {
        swap_in: SwapInPath::read(keys)?,
        swap_out: SwapOutPath::read(keys, context, true)?,
    }))
}

#[cfg(test)]
mod tests {
    use crate::Found;
    use crate::testing::{fault, policy, with_free};

    #[test]
    fn the_default_costs_add_up_to_the_papers_figures() {
        let mut linux = policy("linux", &["rdma"], &[]);
        let stages = linux.on_fault(&fault(9, Found::OnDevice), &with_free(0));
        assert_eq!(
            (stages.before_io + stages.after_io).as_nanos() + 9100,
            13_800
        );
        let direct = linux.at_limit(&with_free(0)).unwrap();
        let pages_a_second = direct.cost_per_page.as_secs_f64().recip();
        assert!((pages_a_second - 77e3).abs() < 100.0, "{pages_a_second}");
        assert_eq!(direct.demotion.pages, 32);
        assert_eq!(linux.background(&with_free(0)), None);
    }
}
