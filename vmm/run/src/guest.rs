//! The one place where a run tells the two guests apart.

use std::sync::Arc;

use tiervm_guest::{Guest, Platform};
use tiervm_process::Failure;
use tiervm_profile::{GuestKind, VmProfile};
use tiervm_settings::Value;
use {tiervm_app_guest as app, tiervm_linux_guest as linux};

use crate::{Plan, linux_guest};

pub enum GuestConfig {
    App(app::Config),
    Linux(Box<linux::Config>),
}

impl GuestConfig {
    /// Checks that each VM's job can run, and creates nothing.
    pub fn all(plan: &Plan) -> Result<Vec<Self>, Failure> {
        let vms = &plan.profile.vms;
        let servers = vms.iter().filter(|vm| !vm.is_client).count();
        let shared = Arc::new(app::Loopback::shared_with_clients(servers));
        let each = |index: usize| {
            let (role, loopback) = match vms[index].is_client {
                true => (app::Role::Client, shared.clone()),
                false if servers < vms.len() => (app::Role::Server, shared.clone()),
                false => (app::Role::Alone, Arc::default()),
            };
            Self::new(plan, index, role, loopback)
        };
        (0..vms.len()).map(each).collect()
    }

    fn new(
        plan: &Plan,
        index: usize,
        role: app::Role,
        loopback: Arc<app::Loopback>,
    ) -> Result<Self, Failure> {
        let (job, profile) = (&plan.jobs[index], &plan.profile);
        let mut command = job.command().map_err(Failure::host)?;
        match profile.guest {
            GuestKind::App => {
                let config = app::Config {
                    program: command.remove(0),
                    args: command,
                    shares: job.shares.clone(),
                    inputs: job.inputs(),
                    ports: job.ports.clone(),
                    loopback,
                    role,
                    cpus: visible_cpus(&profile.vms[index]),
                    seed: (profile.is_deterministic).then_some(profile.seed ^ (index as u64) << 48),
                    awaits_text: plan.phase.warm_on.is_some(),
                };
                app::check(&config).map_err(app_failure)?;
                Ok(Self::App(config))
            }
            GuestKind::Linux => {
                let job = linux_guest::Job {
                    command,
                    shares: job.shares.clone(),
                    inputs: job.inputs(),
                    vcpus: profile.vms[index].cpus,
                    memory: profile.vms[index].memory,
                    huge_pages: profile.vms[index].huge_pages,
                    dram_capacity: profile.dram.capacity,
                    dram_latency: profile.dram.device.latency(),
                    tiers: &profile.tiers,
                    log: plan.out.as_ref().map(|out| out.join("console.log")),
                };
                let config = linux_guest::config(&plan.linux, job)?;
                Ok(Self::Linux(Box::new(config)))
            }
        }
    }

    /// The size of the guest-physical address space.
    pub fn span(&self, memory: u64) -> u64 {
        match self {
            Self::App(_) => app::span(memory),
            Self::Linux(config) => linux::span(config),
        }
    }

    pub fn start(self, platform: Platform) -> Result<Box<dyn Guest>, Failure> {
        match self {
            Self::App(config) => app::start(config, platform).map_err(app_failure),
            Self::Linux(config) => linux::start(*config, platform).map_err(Failure::host),
        }
    }
}

fn visible_cpus(vm: &VmProfile) -> u32 {
    let hosts = || rustix::thread::sched_getaffinity(None).map_or(1, |cpus| cpus.count());
    Some(vm.cpus).filter(|cpus| *cpus > 0).unwrap_or_else(hosts)
}

/// Those that the guest's threads share. A policy that reclaims in the background may state fewer.
pub fn cores(vm: &VmProfile) -> u32 {
    let stated = vm.policy_key("cores").and_then(|it| match it {
        Value::Integer(count) => u32::try_from(*count).ok(),
        _ => None,
    });
    visible_cpus(vm).min(stated.unwrap_or(u32::MAX))
}

fn app_failure(error: app::Error) -> Failure {
    Failure::new(error.exit_status(), &error)
}
