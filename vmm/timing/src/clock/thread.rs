//! One thread's time.

use std::time::Duration;

use tiervm_units::EmulatedInstant;

use super::{Effect, VmId};
use crate::{Span, Wall};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// It has a seat.
    Running,
    /// These count as running too. It wants a seat to enter the guest, or to end its wait.
    Held,
    Ready,
    Waiting {
        deadline: Option<EmulatedInstant>,
    },
}

impl Phase {
    /// What lets a thread go on from it.
    pub fn way_out(self) -> Effect {
        match self {
            Self::Running | Self::Held => Effect::Release,
            Self::Ready | Self::Waiting { .. } => Effect::Unblock,
        }
    }
}

pub(super) struct Thread {
    pub vm: VmId,
    /// The lowest that none of the VM's other threads had, and the core that it was last on.
    pub number: usize,
    pub core: usize,
    pub phase: Phase,
    pub time: EmulatedInstant,
    /// What it has spent beyond that: less than a nanosecond.
    pub fraction: Span,
    /// On a CPU, as the guest would count it.
    pub cpu_time: Duration,
    /// What it has waited for pages, for reclaim and on byte-addressable tiers.
    pub tier_delay: Span,
    /// A wake that has not ended a wait yet.
    pub woken_at: Option<EmulatedInstant>,
    pub spins_since: Option<EmulatedInstant>,
    /// It gives its seat to any thread that is behind it.
    pub keeps_step: bool,
    /// Whether its last fault took any time, and how many such have found it overdue since its last report.
    pub has_stalled: bool,
    pub overruns: u32,
    /// On the real clock, a stall that the thread has yet to sit through.
    pub real_stall: Span,
    pub fault_began: Wall,
}

impl Thread {
    pub fn new(vm: VmId, number: usize, core: usize) -> Self {
        Self {
            vm,
            number,
            core,
            phase: Phase::Waiting { deadline: None },
            time: EmulatedInstant::START,
            fraction: Span::ZERO,
            cpu_time: Duration::ZERO,
            tier_delay: Span::ZERO,
            woken_at: None,
            spins_since: None,
            keeps_step: false,
            has_stalled: false,
            overruns: 0,
            real_stall: Span::ZERO,
            fault_began: Wall::ORIGIN,
        }
    }

    pub fn is_running(&self) -> bool {
        !matches!(self.phase, Phase::Waiting { .. })
    }
}
