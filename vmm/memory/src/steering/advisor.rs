//! The policy that steers a VM, and what it was last told.

use std::time::Duration;

use tiervm_policies::{Intervention, Policy, Status, TierStatus};
use tiervm_units::EmulatedInstant;

use crate::locks::Walk;
use crate::pages::{EVERY_PAGE, List};
use crate::vm::Vm;

pub(crate) struct Advisor {
    policy: Box<dyn Policy>,
    /// How many policies came before this one.
    generation: u64,
    /// Filled in afresh for each question.
    status: Status,
}

impl Advisor {
    pub fn new(policy: Box<dyn Policy>, tiers: usize) -> Self {
        Self {
            policy,
            generation: 0,
            status: Status {
                tiers: vec![TierStatus::default(); tiers],
                ..Status::default()
            },
        }
    }

    /// For `Book::ask`, which fills in the rest of the status.
    pub fn at(&mut self, now: EmulatedInstant) -> (&mut dyn Policy, &mut Status) {
        // Threads' clocks differ a little, and a policy should never see time run backwards.
        self.status.now = self.status.now.max(now);
        (self.policy.as_mut(), &mut self.status)
    }

    /// For what needs no status.
    pub fn policy(&mut self) -> &mut dyn Policy {
        self.policy.as_mut()
    }

    pub fn tell(&mut self, intervention: Intervention) {
        self.policy.on_intervention(intervention);
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn tick_period(&self) -> Option<Duration> {
        self.policy.tick_period()
    }

    pub fn state(&self) -> serde_json::Value {
        self.policy.state()
    }
}

pub(crate) fn replace_policy(vm: &Vm, policy: Box<dyn Policy>) {
    let now = vm.clock.now();
    let mut book = vm.book.lock();
    book.pages.set_list_rules(policy.lists());
    vm.watching.follow(policy.watch());
    book.mover.cancel();
    let mut replaced = std::mem::replace(&mut book.advisor.policy, policy);
    book.advisor.generation += 1;
    book.pressure.update(now, vm.clock.cpus());
    book.ask(now, |policy, status| {
        policy.take_over(replaced.as_mut(), status)
    });
    book.pages.frames_mut().set_policy_limit(None);
    let mut walk = Walk::over(EVERY_PAGE);
    while book.pages.lists().is_some()
        && let Some(part) = walk.next(&mut book)
    {
        (part.pages()).for_each(|page| book.pages.relist(page, List::inactive));
    }
    // In this order: a policy may end a process as it is dropped.
    drop((book, replaced));
    vm.agent.policy_changed();
}
