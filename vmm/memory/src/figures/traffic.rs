//! The misses on DRAM and on each byte-addressable tier, and what they have lately taken.

use std::time::Duration;

use tiervm_devices::Direction;
use tiervm_policies::{Place, Status, Traffic};
use tiervm_units::EmulatedInstant;

use crate::pool::Pool;

#[derive(Clone, Copy, Default)]
struct Gauge {
    misses: u64,
    /// The sum of the latencies since the last reading.
    seconds: f64,
    read: Traffic,
}

/// DRAM's, and then each tier's.
pub(crate) struct TrafficGauges(Vec<Gauge>);

impl TrafficGauges {
    pub fn new(tiers: usize) -> Self {
        Self(vec![Gauge::default(); tiers + 1])
    }

    pub fn count(&mut self, place: Place, misses: u64, latency: Duration) {
        let gauge = &mut self.0[match place {
            Place::Dram => 0,
            Place::Tier(tier) => tier.index() + 1,
        }];
        gauge.misses += misses;
        gauge.seconds += latency.as_secs_f64() * misses as f64;
    }

    /// A place with no misses gives what one would take now.
    pub fn read(&mut self, pool: &Pool, now: EmulatedInstant) {
        let places = std::iter::once(Place::Dram).chain(pool.tier_ids().map(Place::Tier));
        for (gauge, place) in self.0.iter_mut().zip(places) {
            let mean =
                std::mem::take(&mut gauge.seconds) / (gauge.misses - gauge.read.misses) as f64;
            let unused = |_| pool.loaded_latency(place, Direction::Read, now);
            gauge.read = Traffic {
                misses: gauge.misses,
                latency: Duration::try_from_secs_f64(mean).unwrap_or_else(unused),
            };
        }
    }

    pub fn report(&self, status: &mut Status) {
        status.dram_traffic = self.0[0].read;
        for (tier, gauge) in status.tiers.iter_mut().zip(&self.0[1..]) {
            tier.traffic = gauge.read;
        }
    }
}
