//! What a thread was doing when its timer interrupted it.

use std::sync::Arc;
use std::time::Duration;

use kvm_bindings::kvm_regs;
use kvm_ioctls::VcpuFd;
use tiervm_memory::Memory;
use tiervm_units::EmulatedInstant;

/// A guest's virtual memory, as the sampler may see it. Looking must change nothing.
pub trait AddressSpace {
    /// The guest-physical address, if it is mapped and in tiered RAM.
    fn translate(&self, address: u64) -> Option<u64>;

    /// False for an instruction in the app guest's kernel.
    fn is_program(&self, instruction: u64) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Working,
    Spinning,
    Faulting,
    InKernel,
}

pub struct Charge {
    pub delay: Duration,
    pub attributed: bool,
}

pub struct Sampler {
    memory: Arc<Memory>,
}

impl Sampler {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self { memory }
    }

    pub fn activity(&self, registers: &kvm_regs, space: &dyn AddressSpace) -> Activity {
        let mut before = [0; 2];
        if !space.is_program(registers.rip) {
            Activity::InKernel
        } else if registers.rflags & 1 << 16 != 0 {
            Activity::Faulting
        } else if space
            .translate(registers.rip.wrapping_sub(2))
            .is_some_and(|at| self.memory.peek(at, &mut before))
            && before == [0xf3, 0x90]
        {
            Activity::Spinning
        } else {
            Activity::Working
        }
    }

    pub fn charge(
        &mut self,
        _: &mut VcpuFd,
        _: &dyn AddressSpace,
        _: EmulatedInstant,
        _: Duration,
    ) -> Charge {
        Charge {
            delay: Duration::ZERO,
            attributed: false,
        }
    }
}
