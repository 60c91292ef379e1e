//! The guest's NUMA nodes: DRAM, and then each tier with `expose = "numa"`.

use std::time::Duration;

use tiervm_devices::{Direction, Expose};
use tiervm_memory::Pool;
use tiervm_units::{EmulatedInstant, Place, TierId};

/// Linux scales weights to about this sum.
const TOTAL_WEIGHT: f64 = 32.0;
const WAYS: [Direction; 2] = [Direction::Read, Direction::Write];

pub struct NumaNode {
    pub place: Place,
    /// From the CPUs, where DRAM's is 10.
    pub distance: u128,
    /// Its turns in a weighted interleave, which follow its bandwidth.
    pub weight: usize,
    /// When idle, for reads and for writes.
    pub latencies: [Duration; 2],
    /// In bytes a second, where there is a limit.
    pub bandwidths: [Option<u64>; 2],
}

pub fn numa_nodes(pool: &Pool) -> Vec<NumaNode> {
    let exposed = (0..)
        .map(TierId)
        .zip(pool.tiers())
        .filter(|(_, it)| it.expose == Expose::Numa);
    let places = Vec::from_iter(
        [Place::Dram]
            .into_iter()
            .chain(exposed.map(|(id, _)| Place::Tier(id))),
    );
    let latency = |place| {
        pool.loaded_latency(place, Direction::Read, EmulatedInstant::START)
            .as_nanos()
    };
    let bandwidth = |place: &Place| {
        pool.timing(*place)
            .bandwidth(Direction::Read)
            .map(|it| it as f64)
    };
    let total: Option<f64> = places.iter().map(bandwidth).sum();
    let node = |place: &Place| {
        let share = bandwidth(place)
            .zip(total)
            .map_or(0.0, |(own, total)| own / total);
        NumaNode {
            place: *place,
            distance: match place {
                Place::Dram => 10,
                _ => (10 * latency(*place) / latency(Place::Dram).max(1)).clamp(11, 254),
            },
            #[expect(clippy::cast_possible_truncation, reason = "at most the total")]
            weight: ((share * TOTAL_WEIGHT).round() as usize).max(1),
            latencies: WAYS.map(|way| pool.idle_latency(*place, way)),
            bandwidths: WAYS.map(|way| pool.bandwidth(*place, way)),
        }
    };
    places.iter().map(node).collect()
}
