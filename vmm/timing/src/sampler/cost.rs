//! Scaling a trace up to all the work that it stands for.

use tiervm_cpu::{Device, index_of};
use tiervm_units::Place;

use super::trace::{Took, Transfer};
use crate::Span;

/// About so many lines of a stream, or writes, are on their way at once.
pub const IN_FLIGHT: f64 = 20.0;

/// One line that was seen to cross to or from memory, and all that it stands for.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub address: u64,
    pub place: Place,
    pub writes: bool,
    /// It is written, or read only in order to be.
    pub is_store: bool,
    /// Each moves a line.
    pub misses: f64,
    /// Its share of the stall and of the tiers' part of that, by its latency and how far it overlaps.
    pub stall: Span,
    pub tier_delay: Span,
}

/// The measured part of a trace.
pub struct Traced {
    pub took: Took,
    /// Most of the loads that may have missed had unknown addresses.
    pub is_blind: bool,
    pub transfers: Vec<Transfer>,
    /// More of the same, from after the trace.
    pub extra_pages: Vec<Transfer>,
    pub devices: Vec<Device>,
}

/// The latency of DRAM, and what the place adds to it.
pub fn latencies(devices: &[Device], place: Place, writes: bool) -> [Span; 2] {
    let [dram, own] = [0, index_of(place)].map(|it| {
        Span::ns(if writes {
            devices[it].write
        } else {
            devices[it].read
        })
    });
    [dram, (own - dram).positive()]
}

impl Traced {
    /// The transfers of a trace that has run so many times over.
    pub fn samples(&self, scale: f64) -> Vec<Sample> {
        let all = || self.transfers.iter().chain(&self.extra_pages);
        let weights = |it: &Transfer| {
            let at_once = if it.in_stream || it.writes {
                IN_FLIGHT
            } else {
                1.0
            };
            latencies(&self.devices, it.place, it.writes).map(|latency| latency / at_once)
        };
        let [in_dram, on_tiers] = [0, 1].map(|part| all().map(|it| weights(it)[part]).sum());
        let misses = scale * self.transfers.len() as f64 / all().count() as f64;
        let sample = |transfer: &Transfer| {
            let [dram, tier] = weights(transfer);
            let tier_delay = self.took.tier_delay * scale * tier.share_of(on_tiers);
            Sample {
                address: transfer.address,
                place: transfer.place,
                writes: transfer.writes,
                is_store: transfer.is_store,
                misses,
                stall: self.took.dram_stall * scale * dram.share_of(in_dram) + tier_delay,
                tier_delay,
            }
        };
        all().map(sample).collect()
    }
}
