//! Affinity, priorities and scheduling policies. Each thread has a CPU of its own, so they are kept
//! and reported, and the run warns where Linux would have made threads take turns.

use std::time::Duration;

use rustix::io::{Errno, Result};
use tiervm_units::EmulatedInstant;

use super::{Argument, valid};
use crate::base::ThreadId;
use crate::process::Traits;
use crate::thread::Thread;

const HIGHEST_PRIORITY: i32 = 99;

impl Thread {
    pub fn yield_now(&mut self) -> Result<()> {
        if let Some(until) = self.yields.rest_until(self.clock.now()) {
            self.clock.spin_until(until);
            self.yields.rested(self.clock.now());
        }
        Ok(())
    }

    fn thread_or_own(&self, id: ThreadId) -> ThreadId {
        if id == 0 { self.id } else { id }
    }

    pub fn traits(&self, id: ThreadId) -> Result<Traits> {
        self.kernel.processes.traits(self.thread_or_own(id))
    }

    pub fn change_traits(&self, id: ThreadId, to: impl FnOnce(&mut Traits)) -> Result<()> {
        (self.kernel.processes).change_traits(self.thread_or_own(id), to)
    }

    pub fn show_cpu(&self) {
        let traits = self.traits(0).unwrap_or_default();
        (self.vcpu).show_cpu_among(&traits.cpus(self.kernel.machine.cpus));
    }

    pub fn affinity(&self, id: ThreadId, room: u32, address: u64) -> Result<usize> {
        let mask = self.traits(id)?.cpus(self.kernel.machine.cpus);
        valid(room as usize >= mask.len() && room.is_multiple_of(8))?;
        self.space().write(address, &mask).map(|()| mask.len())
    }

    pub fn set_affinity(&self, id: ThreadId, bytes: u32, address: u64) -> Result<()> {
        let all = Traits::default().cpus(self.kernel.machine.cpus);
        let mut mask: Vec<u8> = (self.space()).get_many(address, all.len().min(bytes as usize))?;
        mask.resize(all.len(), 0);
        (mask.iter_mut().zip(&all)).for_each(|(given, all)| *given &= all);
        valid(mask.iter().any(|byte| *byte != 0))?;
        let id = self.thread_or_own(id);
        let spent = self.kernel.processes.find(id)?.signals.spending_of(id);
        let since = (self.clock.now(), spent.unwrap_or_default().cpu_time);
        self.change_traits(id, |it| {
            (it.affinity, it.bound_since) = ((mask != all).then_some(mask), since);
        })?;
        self.show_cpu();
        Ok(())
    }

    /// As threads end: have they, and others on their CPUs, had more time than those CPUs have?
    pub fn warn_of_shared_cpus(&self, ending: &[ThreadId]) {
        /// Threads' clocks may differ by so much.
        const SKEW: Duration = Duration::from_millis(2);
        let bound = |id| {
            let traits = self.traits(id).ok()?;
            Some((traits.affinity?, traits.bound_since))
        };
        let own = Vec::from_iter(ending.iter().filter_map(|id| bound(*id)));
        if own.is_empty() {
            return;
        }
        let mut all = Vec::new();
        for process in self.kernel.processes.living() {
            all.extend(process.signals.thread_ids().into_iter().filter_map(|id| {
                let (mask, (since, before)) = bound(id)?;
                let spent = process.signals.spending_of(id)?.cpu_time;
                Some((mask, since, spent.saturating_sub(before + SKEW)))
            }));
        }
        let now = self.clock.now();
        let is_overdrawn = |(mask, (from, _)): &(Vec<u8>, (EmulatedInstant, _))| {
            let within = (all.iter()).filter(|it| it.0.iter().zip(mask).all(|(a, b)| a & !b == 0));
            // Each may have spent all the time before `from` on a CPU.
            let least = within.map(|(_, since, spent)| spent.saturating_sub(*from - *since));
            let cpus: u32 = mask.iter().map(|byte| byte.count_ones()).sum();
            least.sum::<Duration>() > (now - *from) * cpus
        };
        if own.iter().any(is_overdrawn) {
            self.ignores(
                "CPU affinity",
                "threads that were bound to the same CPUs did not take turns, and ended too soon",
            );
        }
    }

    pub fn current_cpu(&self, cpu: u64, node: u64) -> Result<()> {
        (self.space()).put_optional(cpu, &u32::from_register(self.vcpu.cpu()))?;
        self.space().put_optional(node, &0_u32)
    }

    /// Those that `getpriority` and `setpriority` mean.
    fn threads_named(&self, kind: u32, id: i32) -> Result<Vec<ThreadId>> {
        let table = &self.kernel.processes;
        let processes = match kind {
            libc::PRIO_PROCESS => return Ok(vec![id]),
            libc::PRIO_PGRP => {
                let group = self.group_or_own(id)?;
                Vec::from_iter(
                    table
                        .select(|_, it| it.group == group)
                        .into_iter()
                        .flatten(),
                )
            }
            libc::PRIO_USER => {
                let user = match id {
                    0 => self.process.ids().user[0],
                    _ => id.cast_unsigned(),
                };
                let living = table.living().into_iter();
                living.filter(|it| it.ids().user[0] == user).collect()
            }
            _ => return Err(Errno::INVAL),
        };
        let threads = processes.iter().flat_map(|it| it.signals.thread_ids());
        Ok(threads.collect())
    }

    pub fn priority(&self, kind: u32, id: i32) -> Result<i32> {
        let threads = self.threads_named(kind, id)?.into_iter();
        let priorities = threads.flat_map(|id| self.traits(id).map(|it| 20 - it.niceness));
        priorities.max().ok_or(Errno::SRCH)
    }

    pub fn set_priority(&self, kind: u32, id: i32, niceness: i32) -> Result<()> {
        let set = |id| self.change_traits(id, |it| it.niceness = niceness.clamp(-20, 19));
        let threads = self.threads_named(kind, id)?.into_iter();
        threads.map(set).fold(Err(Errno::SRCH), Result::or)
    }

    pub fn priority_bound(&self, policy: i32, is_highest: u32) -> Result<i32> {
        let bound = if is_highest == 0 { 1 } else { HIGHEST_PRIORITY };
        Ok(bound * i32::from(Traits::is_real_time(policy)))
    }

    pub fn scheduler(&self, id: ThreadId) -> Result<i32> {
        Ok(self.traits(id)?.policy)
    }

    pub fn scheduling_parameters(&self, id: ThreadId, address: u64) -> Result<()> {
        self.space().put(address, &self.traits(id)?.priority)
    }

    pub fn set_scheduling_parameters(&self, id: ThreadId, address: u64) -> Result<()> {
        self.set_scheduler(id, self.scheduler(id)?, address)
    }

    pub fn set_scheduler(&self, id: ThreadId, policy: i32, address: u64) -> Result<()> {
        valid(id >= 0 && address != 0)?;
        let priority = self.space().get(address)?;
        valid(match policy & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_FIFO | libc::SCHED_RR => (1..=HIGHEST_PRIORITY).contains(&priority),
            libc::SCHED_OTHER | libc::SCHED_BATCH | libc::SCHED_IDLE => priority == 0,
            _ => false,
        })?;
        self.change_traits(id, |it| (it.policy, it.priority) = (policy, priority))?;
        if Traits::is_real_time(policy) {
            self.ignores("real-time priorities", "no thread keeps another off a CPU");
        }
        Ok(())
    }
}
