//! What a thread was doing when its timer interrupted it, with no performance counters.
//!
//! An interrupt waits for the oldest instruction to retire, so a sample taken during a cache miss
//! finds the thread just after the load. The share of such samples is the share of time spent
//! stalled. That time, divided by what one miss takes on this host, is the number of misses that
//! did not overlap, and each of those costs a far tier's extra latency.
//!
//! - `activity` tells work from faults, which is what the clock needs.
//! - `decode` finds the instruction that the thread waited for.
//! - `lookahead` runs a little of the program in advance, on `machine`, to see what it touches.
//! - `misses` tells misses from hits, and `probe` times the loads for that.
//! - `chains` counts misses in loops that hide part of each.
//! - `traffic` measures bytes moved from how far loops get between samples.

mod activity;
mod arithmetic;
mod chains;
mod decode;
mod lookahead;
mod machine;
mod misses;
mod probe;
#[cfg(test)]
mod tests;
mod traffic;
mod view;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use kvm_bindings::kvm_regs;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tiervm_memory::Memory;
use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use self::activity::FaultSites;
pub use self::activity::{Activity, RecentFaults};
use self::chains::{Chains, Sighting};
use self::lookahead::{Access, Trace};
use self::machine::Machine;
use self::misses::Misses;
use self::probe::{HOST, LINE};
use self::traffic::{Bill, Measured, Progress, Stream};
use self::view::{Program, View};

/// A guest's virtual memory, as the sampler may see it.
pub trait AddressSpace {
    /// The guest-physical address, if it is readable and in tiered RAM. Looking changes nothing.
    fn translate(&self, address: u64) -> Option<u64>;

    /// False for an instruction in the app guest's kernel.
    fn is_program(&self, instruction: u64) -> bool;
}

/// The nanoseconds of a load from this host's DRAM, without a page walk.
pub fn host_miss_latency() -> f64 {
    HOST.miss
}

/// Guest RAM at its own addresses.
pub struct Physical;

impl AddressSpace for Physical {
    fn translate(&self, address: u64) -> Option<u64> {
        Some(address)
    }

    fn is_program(&self, _: u64) -> bool {
        true
    }
}

/// A load to be timed inside the guest, where it pays for the guest's own page walk.
#[derive(Clone, Copy, Debug)]
pub struct GuestProbe {
    /// Loaded first, to warm the upper levels of the page tables again after the exit.
    pub warm_up: u64,
    pub target: u64,
}

/// What byte-addressable tiers cost the work that a sample stands for.
pub struct Charge {
    pub delay: Duration,
    /// False if the thread was stalled on memory whose address could not be found.
    pub attributed: bool,
    pub probe: Option<GuestProbe>,
}

pub struct Sampler {
    memory: Arc<Memory>,
    fault_sites: FaultSites,
    chains: Chains,
    misses: Misses,
    progress: Progress,
    random: SmallRng,
}

impl Sampler {
    pub fn new(memory: Arc<Memory>) -> Self {
        Self {
            memory,
            fault_sites: FaultSites::default(),
            chains: Chains::default(),
            misses: Misses::default(),
            progress: Progress::default(),
            random: SmallRng::seed_from_u64(0),
        }
    }

    pub fn activity(
        &mut self,
        registers: &kvm_regs,
        space: &dyn AddressSpace,
        recent: RecentFaults,
    ) -> Activity {
        if !space.is_program(registers.rip) {
            return Activity::InKernel;
        }
        let mut view = View::new(&self.memory, space);
        (self.fault_sites).classify(&mut view, registers, recent, &mut self.random)
    }

    /// Takes in the counter ticks that the last [`GuestProbe`] took.
    pub fn note_guest_probe(&mut self, ticks: u64) {
        self.misses.note_guest_probe(ticks);
    }

    /// Charges a copy that has yet to be made, and returns its delay. Each page's part of it is
    /// taken to be as cached as one of its lines.
    pub fn charge_copy(
        &mut self,
        space: &dyn AddressSpace,
        range: Range<u64>,
        writes: bool,
        start: EmulatedInstant,
    ) -> Duration {
        let mut bill = Bill::new(self.memory.pool());
        let (mut view, mut at) = (View::new(&self.memory, space), range.start);
        while at < range.end {
            let end = range.end.min((at / PAGE_BYTES + 1) * PAGE_BYTES);
            // Not the same line of each page, which a prefetcher would fetch ahead of the probe.
            let probed = self.random.random_range(at..end);
            if let Some(place @ Place::Tier(_)) = view.place(at)
                && view
                    .time_load(probed)
                    .is_some_and(|nanos| nanos > HOST.miss_above)
            {
                let bytes = (end - at).next_multiple_of(LINE) as f64;
                let is_first = f64::from(u8::from(at == range.start));
                bill.add_misses(
                    place,
                    writes,
                    misses::misses_in_block(bytes) - 1.0 + is_first,
                );
                bill.add_bytes(place, writes, bytes);
            }
            at = end;
        }
        bill.pay(&self.memory, start, Duration::ZERO)
    }

    /// Charges `work`, which began at `start`, as if all of it had been like this sample.
    pub fn charge(
        &mut self,
        registers: &kvm_regs,
        space: &dyn AddressSpace,
        start: EmulatedInstant,
        work: Duration,
    ) -> Charge {
        let mut view = View::new(&self.memory, space);
        let nanos = work.as_secs_f64() * 1e9;
        let before = decode::instructions_before(&mut view, registers.rip);
        let suspect = decode::stalled_instruction(&mut view, registers.rip, &before);
        let trace = Trace::run(&mut view, Machine::from(registers), suspect.is_some());
        let stalled = match trace.predecessors() {
            Some(path) => decode::stalled_instruction(&mut view, registers.rip, &path),
            None => suspect,
        };

        let mut bill = Bill::new(self.memory.pool());
        let Measured { rate, blocks } =
            (self.progress).measure(&mut view, &trace, nanos, &mut self.random, &mut bill);
        let mut attributed = true;
        if let Some(instruction) = stalled {
            let upcoming: Vec<&Access> = trace
                .accesses_of(instruction.ip())
                .filter(|next| next.iteration >= trace.telling_iterations().start)
                .collect();
            let is_chain = |_: &f64| {
                upcoming.iter().any(|next| next.missed().is_some())
                    && lookahead::depends_on_itself(&mut view, registers.into(), &instruction)
            };
            let sighting = rate.filter(is_chain).map(|rate| Sighting {
                loop_head: trace.loop_head,
                now: self.progress.now(),
                stalled: nanos,
                iterations_a_nanosecond: rate,
                upcoming: &upcoming,
            });
            let stall = misses::Stall {
                site: instruction.ip(),
                nanos,
                writes: decode::only_writes(&instruction),
                bytes: rate.map_or(LINE as f64, |_| 0.0),
                block: None,
                delays: true,
                alone: (trace.accesses.iter())
                    .all(|next| next.site == instruction.ip() || next.missed().is_none()),
                timed: trace.frontier.is_some(),
                chain: sighting.and_then(|sighting| self.chains.stall_of_a_miss(&sighting)),
            };
            let is_own = |block: &Stream| block.sites.contains(&stall.site);
            if let Some(own) = blocks.iter().position(is_own) {
                let (machine, stride) = (registers.into(), blocks[own].stride);
                let length = lookahead::rest_of_stride(&mut view, machine, &instruction, stride);
                for (index, block) in blocks.iter().enumerate() {
                    let stall = misses::Stall {
                        delays: index == own,
                        ..stall
                    };
                    (self.misses).charge_block(&mut view, stall, block, length, &mut bill);
                }
            } else if let Some(places) = self.progress.stream_at(stall.site) {
                self.misses.charge_stream(stall, places, &mut bill);
            } else {
                let address = decode::address_of(&mut view, &instruction, &before, registers);
                let guess = || Machine::from(registers).address(&instruction);
                attributed = address.is_some() || !upcoming.is_empty();
                let address = address.or_else(|| guess().filter(|_| !attributed));
                (self.misses).charge(&mut view, stall, address, &upcoming, &mut bill);
            }
        }
        let overdue = self.misses.settle_deferred(&mut view, nanos, &mut bill);
        let probe = trace.frontier.or(overdue).map(|target| GuestProbe {
            warm_up: trace.last_probed.unwrap_or(registers.rip),
            target,
        });
        Charge {
            delay: bill.pay(&self.memory, start, work),
            attributed,
            probe,
        }
    }
}
