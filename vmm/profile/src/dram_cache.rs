//! DRAM as a cache is a matter of the whole machine, though each VM has a policy of its own.

use tiervm_cpu::DramCacheSpec;
use tiervm_devices::Expose;
use tiervm_policies::DramCache;
use tiervm_settings::SettingError;

use super::draft::Draft;
use super::{ChosenPolicy, Error, Profile, VmProfile};

fn asked_for_by(vm: &VmProfile) -> Option<DramCache> {
    match vm.policy() {
        Ok(ChosenPolicy::BuiltIn(policy)) => policy.dram_cache(),
        _ => None,
    }
}

impl Profile {
    pub(super) fn add_dram_cache(&mut self, draft: &Draft) -> Result<(), Error> {
        let servers = || (self.vms.iter().zip(&draft.vms)).filter(|(vm, _)| !vm.is_client);
        let Some((cache, asker)) = servers().find_map(|(vm, it)| Some((asked_for_by(vm)?, it)))
        else {
            return Ok(());
        };
        let refuse = |problem: &str, remedy: &str| {
            let error = SettingError::new("kind", problem, remedy);
            Err(asker.policy.locate("policy", error))
        };
        if servers().any(|(vm, _)| asked_for_by(vm) != Some(cache)) {
            return refuse(
                "`memory-mode` is a setting of the whole machine",
                "give every VM but the clients the same [policy]",
            );
        }
        if (self.tiers.iter()).any(|tier| tier.expose() == Expose::Numa) {
            return refuse(
                "under `memory-mode` a program sees one memory, and no node for a tier",
                "remove the tier that has expose = \"numa\"",
            );
        }
        let why = "under `memory-mode` the VMs' lines compete for all of DRAM";
        for (_, vm) in servers() {
            let refused = vm.vm.settings().refuse("dram_limit", why);
            refused.map_err(|error| vm.vm.locate("vm", error))?;
        }
        let Some(cpu) = &mut self.cpu else {
            return refuse(
                "`memory-mode` follows each cache line, which only the emulated clock does",
                "use the app guest with time.clock = \"emulated\", or another policy",
            );
        };
        cpu.dram_cache = Some(DramCacheSpec {
            bytes: self.dram.capacity,
            tier: cache.tier,
            swaps: cache.is_flat,
        });
        self.dram_cache = Some(cache);
        Ok(())
    }
}
