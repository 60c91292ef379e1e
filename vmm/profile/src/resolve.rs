//! Reads a draft's tables in order, and makes the checks that need more than one of them.

use tiervm_cpu::{Detail, Kernel, MOST_DAX_BYTES, Spec};
use tiervm_devices::{BLOCK_KEY, Direction, Expose, Storage, TierContext, TierSpec};
use tiervm_policies::{Context, TierInfo};
use tiervm_settings::{SettingError, Table, format_size, normal_key};
use tiervm_units::{ClockKind, PAGE_BYTES, TierId};

use super::draft::{Draft, VmDraft, tier_name, without_write_figures};
use super::keys::{
    NOISE_CUTOFF, TimeKeys, VmKeys, read_dram, read_format, read_policy, read_tier, read_time,
    read_tracker, read_vm,
};
use super::section::Section;
use super::{Error, GuestKind, Profile, VmProfile};

impl Draft {
    pub fn resolve(&self, guest: GuestKind) -> Result<Profile, Error> {
        let (seed, root_keys) = self.root.read("", |keys| {
            read_format(keys)?;
            keys.integer(
                "seed",
                1,
                0..=u64::MAX,
                "Seeds the devices' latencies, the processor's samples, and the guest under time.deterministic",
            )
        })?;
        let read_vm = |vm: &VmDraft| {
            vm.vm
                .read("vm", |keys| read_vm(keys, guest, self.vms.len() > 1))
        };
        let vms = self
            .vms
            .iter()
            .map(read_vm)
            .collect::<Result<Vec<_>, _>>()?;
        let names = vms.iter().map(|(vm, _)| vm.name.as_str());
        refuse_repeats("vm", self.vms.iter().map(|vm| &vm.vm).zip(names))?;
        if vms[0].0.is_client {
            let remedy = "list the servers first and their clients after them, in a file for --vms";
            let error = SettingError::new("client", "the first VM cannot be a client", remedy);
            return Err(self.vms[0].vm.locate("vm", error));
        }
        let studied = vms.iter().filter(|(vm, _)| !vm.is_client);
        let memory = studied.map(|(vm, _)| vm.memory).sum();

        let (
            TimeKeys {
                clock,
                time_scale,
                skips_idle,
                is_deterministic,
            },
            time_keys,
        ) = self.time.read("time", |keys| read_time(keys, guest))?;
        let (dram, dram_keys) = self
            .dram
            .read("dram", |keys| read_dram(keys, memory, clock))?;
        let context = TierContext {
            dram_latency: dram.device.latency(),
            seed,
            default_capacity: memory,
        };
        let (storage, storage_keys) = self
            .storage
            .read("storage", |keys| Storage::read(keys, &context))?;
        let mut profile = Profile {
            guest,
            clock,
            time_scale,
            skips_idle,
            is_deterministic,
            seed,
            cpu: None,
            dram,
            dram_cache: None,
            storage,
            tiers: Vec::new(),
            vms: Vec::new(),
            warnings: Vec::new(),
            sections: vec![
                Section::new("", root_keys),
                Section::new("time", time_keys),
                Section::new("dram", dram_keys),
                Section::new("storage", storage_keys),
            ],
        };
        profile.add_tiers(&self.tiers, &context)?;
        profile.add_cpu(self)?;
        for (draft, (vm, keys)) in self.vms.iter().zip(vms) {
            profile.add_vm(draft, vm, Section::new("vm", keys))?;
        }
        profile.add_dram_cache(self)?;
        profile.check_dax(self)?;
        profile.refuse_idle_keys(self, &context)?;
        Ok(profile)
    }
}

impl Profile {
    /// Whether several VMs can map the same DAX device. A client has no tier.
    pub fn shares_dax(&self) -> bool {
        self.tiers.iter().any(|tier| tier.expose().is_dax())
            && self.vms.iter().filter(|vm| !vm.is_client).count() > 1
    }

    fn check_dax(&mut self, draft: &Draft) -> Result<(), Error> {
        let (is_shared, mut bytes) = (self.shares_dax(), 0_u64);
        let is_counted = (self.cpu.as_ref()).is_some_and(|cpu| cpu.detail == Detail::Counted);
        let tiers = self.tiers.iter().zip(&draft.tiers);
        for (tier, table) in tiers.filter(|(tier, _)| tier.expose().is_dax()) {
            bytes = bytes.saturating_add(tier.capacity());
            let error = if self.guest == GuestKind::Linux {
                let problem = "only the app guest has DAX devices";
                SettingError::new("expose", problem, r#"remove --guest linux, or use "numa""#)
            } else if self.clock == ClockKind::Real {
                let problem = "the real clock cannot time a DAX device";
                SettingError::new("expose", problem, r#"remove time.clock, or use "numa""#)
            } else if is_shared && is_counted {
                let problem = r#"cpu.detail = "counted" sees no access, so it cannot keep the VMs that share this device in order"#;
                SettingError::new("expose", problem, "remove cpu.detail")
            } else if bytes > MOST_DAX_BYTES {
                let remedy = format!("give them at most {} in all", format_size(MOST_DAX_BYTES));
                SettingError::new("capacity", "the DAX devices are too large", remedy)
            } else {
                if !is_shared && tier.expose() == (Expose::Dax { is_coherent: false }) {
                    self.warnings.push(format!(
                        "tier.{}.coherent changes nothing for one VM; start several with --vms",
                        tier.name()
                    ));
                }
                continue;
            };
            return Err(table.locate(&format!("tier.{}", tier.name()), error));
        }
        Ok(())
    }

    fn add_cpu(&mut self, draft: &Draft) -> Result<(), Error> {
        if draft.time.settings().has(NOISE_CUTOFF) {
            let text = "time.noise_cutoff is ignored, since the host's noise no longer reaches the clock; remove it";
            self.warnings.push(text.into());
        }
        if self.clock == ClockKind::Real {
            let why = "the real clock runs the guest on the host's own processor";
            for table in [&draft.cpu, &draft.kernel] {
                (table.entries.iter()).try_for_each(|entry| self.forget(table, &entry.key, why))?;
            }
            let mut with_blocks = draft
                .tiers
                .iter()
                .filter(|it| it.word("kind").is_some_and(|kind| kind == "nvm"));
            return with_blocks.try_for_each(|table| {
                self.forget(table, BLOCK_KEY, "the real clock knows only cache lines")
            });
        }
        let (mut cpu, cpu_keys) = draft.cpu.read("cpu", Spec::read)?;
        let (kernel, kernel_keys) = (draft.kernel).read("kernel", |keys| {
            Kernel::read(keys, &cpu.identity, cpu.hertz)
        })?;
        cpu.kernel = kernel;
        (cpu.kernel.first_touch, cpu.page_walk) =
            (self.dram.device.first_touch, self.dram.device.page_walk);
        if cpu.detail == Detail::Counted && self.tiers.iter().any(TierSpec::is_byte_addressable) {
            let text = r#"cpu.detail = "counted" models no cache miss, so pages on cxl and nvm tiers cost no time"#;
            self.warnings.push(text.into());
        }
        self.cpu = Some(cpu);
        (self.sections).extend([
            Section::new("cpu", cpu_keys),
            Section::new("kernel", kernel_keys),
        ]);
        Ok(())
    }

    fn add_tiers(&mut self, tables: &[Table], context: &TierContext) -> Result<(), Error> {
        if let Some(extra) = tables.get(TierId::LIMIT) {
            let remedy = format!("keep at most {}", TierId::LIMIT);
            return Err(Error::new("there are too many tiers", remedy).at(&extra.origin));
        }
        for table in tables {
            let path = format!("tier.{}", tier_name(table));
            let (tier, keys) = table.read(&path, |keys| read_tier(keys, context, self.guest))?;
            if tier.expose() == Expose::Swap {
                self.warnings.push(format!(
                    "tier {}'s pages, and the memory saved, are upper bounds: Linux tells a swap \
                     device only of whole free clusters",
                    tier.name()
                ));
            }
            self.tiers.push(tier);
            self.sections.push(Section::new("tier", keys));
        }
        refuse_repeats(
            "tier",
            tables.iter().zip(self.tiers.iter().map(TierSpec::name)),
        )
    }

    fn add_vm(&mut self, draft: &VmDraft, vm: VmKeys, vm_section: Section) -> Result<(), Error> {
        let defaults = Table::default();
        let (tracker, policy, tiers, dram_limit) = match vm.is_client {
            true => (&defaults, &defaults, Vec::new(), vm.memory),
            false => {
                let dram_limit = vm.dram_limit.min(self.dram.capacity);
                (
                    &draft.tracker,
                    &draft.policy,
                    self.hidden_tiers(),
                    dram_limit,
                )
            }
        };
        // A client's scans would only cost time.
        let scale = if vm.is_client { 1.0 } else { self.time_scale };
        let ((tracker, scan_period, shortcuts), tracker_keys) =
            tracker.read("tracker", |keys| read_tracker(keys, scale))?;
        let policy_context = Context {
            time_scale: self.time_scale,
            scan_period,
            dram_pages: dram_limit / PAGE_BYTES,
            dram_latency: self.dram.device.latency(),
            huge_pages: vm.huge_pages,
            tiers,
        };
        let (policy_kind, policy_keys) =
            policy.read("policy", |keys| read_policy(keys, &policy_context))?;
        if self.guest == GuestKind::Linux {
            refuse_under_linux(
                draft,
                vm.huge_pages && !policy_context.tiers.is_empty(),
                policy_kind,
            )?;
        }
        self.vms.push(VmProfile {
            name: vm.name,
            memory: vm.memory,
            cpus: vm.cpus,
            huge_pages: vm.huge_pages,
            priority: vm.priority,
            dram_limit,
            is_client: vm.is_client,
            tracker,
            shortcuts,
            scan_period,
            policy_kind,
            policy: policy.clone(),
            policy_context,
            sections: vec![
                vm_section,
                Section::new("tracker", tracker_keys),
                Section::new("policy", policy_keys),
            ],
        });
        Ok(())
    }

    /// The tiers that policies may move pages to.
    fn hidden_tiers(&self) -> Vec<TierInfo> {
        ((0..=u8::MAX).map(TierId).zip(&self.tiers))
            .filter(|(_, tier)| tier.expose() == Expose::Hidden)
            .map(|(id, tier)| TierInfo {
                id,
                name: tier.name().to_owned(),
                kind: tier.kind(),
                byte_addressable: tier.is_byte_addressable(),
                read_latency: tier.latency(Direction::Read),
                cost_per_byte: tier.cost_per_byte(),
            })
            .collect()
    }

    /// Refuses what has no effect, given the other tables.
    fn refuse_idle_keys(&mut self, draft: &Draft, context: &TierContext) -> Result<(), Error> {
        if !self.tiers.iter().any(|tier| tier.kind() == "compressed") {
            self.forget(
                &draft.dram,
                "holds_compressed",
                "the profile has no compressed tier",
            )?;
        }
        if self.guest == GuestKind::Linux {
            if let Some(entry) = draft.storage.entries.first() {
                self.forget(
                    &draft.storage,
                    &entry.key,
                    "a Linux guest keeps its own page cache",
                )?;
            }
            self.sections.retain(|section| section.name != "storage");
        }
        for tier in self.hidden_tiers() {
            let (name, table) = (&tier.name, &draft.tiers[tier.id.index()]);
            if !draft.is_running
                && (self.vms.iter()).all(|vm| tiervm_policies::ignores(vm.policy_kind, &tier))
            {
                let kind = self.vms[0].policy_kind;
                let problem =
                    format!("tier.{name} has no effect: policy `{kind}` moves no page there");
                let remedy =
                    format!("choose another policy.kind, or remove the tier (--set tier.{name}=)");
                return Err(Error::new(problem, remedy).at(&table.origin));
            }
            // Not refused: `ctl` can make these keys matter, by a reclaim or another policy.
            if !tier.byte_addressable
                && self
                    .vms
                    .iter()
                    .all(|vm| vm.is_client || tiervm_policies::evicts_at_no_cost(vm.policy_kind))
                && self.has_own_write_figures(tier.id, table, context)
            {
                self.warnings.push(format!(
                    "policy `{}` evicts at no cost, so tier {name}'s write figures delay nothing",
                    self.vms[0].policy_kind
                ));
            }
        }
        Ok(())
    }

    /// A resolved profile states the defaults too, and those are nobody's choice.
    fn has_own_write_figures(&self, id: TierId, table: &Table, context: &TierContext) -> bool {
        let figures = |tier: &TierSpec| {
            let way = Direction::Write;
            (tier.latency(way), tier.p99(way), tier.bandwidth(way))
        };
        let usual =
            without_write_figures(table).read("tier", |keys| read_tier(keys, context, self.guest));
        usual.is_ok_and(|(usual, _)| figures(&usual) != figures(&self.tiers[id.index()]))
    }

    /// Refuses a key that was given, and leaves its default out of the resolved profile.
    fn forget(&mut self, table: &Table, key: &str, why: &str) -> Result<(), Error> {
        (table.settings().refuse(key, why)).map_err(|error| table.locate(&table.name, error))?;
        for section in self
            .sections
            .iter_mut()
            .filter(|section| section.name == table.name)
        {
            section.keys.retain(|known| known.name != key);
        }
        Ok(())
    }
}

/// The host sees neither a Linux guest's huge pages nor its allocations.
fn refuse_under_linux(draft: &VmDraft, hides_huge_pages: bool, policy: &str) -> Result<(), Error> {
    if hides_huge_pages {
        let problem = "a hidden tier would still move a Linux guest's memory in small pages";
        let error = SettingError::new(
            "huge_pages",
            problem,
            "expose the tiers, or use the app guest",
        );
        return Err(draft.vm.locate("vm", error));
    }
    if tiervm_policies::needs_sites(policy) {
        let problem = format!("policy `{policy}` cannot see a Linux guest's allocations");
        let error = SettingError::new("kind", problem, "use the app guest, or another policy");
        return Err(draft.policy.locate("policy", error));
    }
    Ok(())
}

fn refuse_repeats<'a>(
    path: &str,
    named: impl Iterator<Item = (&'a Table, &'a str)>,
) -> Result<(), Error> {
    let mut seen = std::collections::HashSet::new();
    for (table, name) in named {
        if !seen.insert(normal_key(name)) {
            let problem = format!("{name:?} is taken");
            let error = SettingError::new("name", problem, "give each a name of its own");
            return Err(table.locate(path, error));
        }
    }
    Ok(())
}
