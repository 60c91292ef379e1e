//! One of DAMON's threads, which samples one space of addresses and applies its schemes there.

use std::time::Duration;

use rand::Rng;
use rand::rngs::SmallRng;
use tiervm_units::EmulatedInstant;

use super::regions::{Regions, without_widest_gaps};
use super::scheme::Scheme;
use super::target::LargestAllocation;
use crate::{Probe, Space, Span};

pub struct Kdamond {
    pub space: Space,
    pub regions: Regions,
    pub schemes: Vec<Scheme>,
    /// So many frames are watched even if they have never been used.
    pub least_frames: u32,
    /// In place of all addresses in use.
    pub target: Option<LargestAllocation>,
    pub progress: Progress,
}

#[derive(Default)]
pub struct Progress {
    /// How many of its probes are out.
    pub probes: usize,
    /// Of this aggregation.
    samples: u32,
    /// It samples nothing while it sweeps, or sleeps on its watermarks.
    pub busy_until: EmulatedInstant,
}

impl Kdamond {
    /// Counts its probes' results, and returns whether they end an aggregation.
    pub fn count(&mut self, accessed: &[bool]) -> bool {
        for (region, accessed) in self.regions.all.iter_mut().zip(accessed) {
            region.accesses += u32::from(*accessed);
        }
        self.progress.samples += u32::from(!accessed.is_empty());
        let is_over = self.progress.samples == self.regions.limits.samples;
        if is_over {
            self.progress.samples = 0;
        }
        is_over
    }

    /// Whether its next tick may [follow](Self::follow) the addresses in use.
    pub fn is_about_to_follow(&self) -> bool {
        self.regions.all.is_empty() || self.progress.samples + 1 == self.regions.limits.samples
    }

    /// Makes the regions cover the addresses in use.
    pub fn follow(&mut self, used: &[Span]) {
        if let Some(target) = &mut self.target {
            if let Some(runs) = target.take_larger() {
                self.regions.cover(&without_widest_gaps(&runs));
                self.regions.divide_evenly();
            }
            return;
        }
        let own = used.iter().filter(|span| span.space == self.space);
        let mut ranges = Vec::from_iter(own.map(|span| span.addresses.clone()));
        if self.space != Space::Virtual {
            let end = ranges.pop().map_or(0, |frames| frames.end);
            ranges.push(0..end.max(self.least_frames));
        }
        let is_first = self.regions.all.is_empty();
        self.regions.cover(&without_widest_gaps(&ranges));
        if is_first && self.space == Space::Virtual {
            self.regions.divide_evenly();
        }
    }

    /// Sleeps if the watermarks stop every scheme at this share of free memory.
    pub fn follow_watermarks(&mut self, free: f64, now: EmulatedInstant, sleep: Duration) {
        (self.schemes.iter_mut()).for_each(|scheme| scheme.follow_watermarks(free));
        if self.schemes.iter().all(|scheme| scheme.progress.is_stopped) {
            self.progress.busy_until = now + sleep;
        }
    }

    /// A random page of each region.
    pub fn probe(&mut self, random: &mut SmallRng) -> impl Iterator<Item = Probe> {
        self.progress.probes = self.regions.all.len();
        self.regions.all.iter().map(|region| Probe {
            space: self.space,
            address: random.random_range(region.addresses.clone()),
        })
    }
}
