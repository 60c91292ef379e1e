//! Between a thread's misses and the devices: their latencies go one way, and its traffic the other.

use tiervm_cpu::{Device, Traffic, place_at};
use tiervm_devices::Direction;
use tiervm_memory::Memory;
use tiervm_timing::Span;
use tiervm_timing::clock::Work;
use tiervm_units::{EmulatedInstant, Place};

/// DRAM, and then each tier.
pub fn devices(memory: &Memory, at: EmulatedInstant) -> Vec<Device> {
    let device = |index| {
        let timing = memory.pool().timing(place_at(index));
        let [read, write] = [Direction::Read, Direction::Write]
            .map(|way| Span::from(timing.loaded_latency(way, at)).as_ns());
        Device {
            read,
            write,
            block: timing.block(),
        }
    };
    (0..=memory.pool().tiers().len()).map(device).collect()
}

/// Puts one place's traffic on its link from `start` on, and adds to `work` any wait for that but for the
/// last `uncertain` bytes. Returns what the place has cost beyond DRAM.
pub fn carry(
    memory: &Memory,
    (place, traffic): (Place, Traffic),
    uncertain: f64,
    start: EmulatedInstant,
    work: &mut Work,
) -> Span {
    let bytes = [traffic.read, traffic.written];
    // The links work side by side, so a wait for one gives the others time.
    let waited = match bytes {
        [0, 0] => Span::ZERO,
        _ => memory
            .move_bytes(place, bytes, uncertain, start..start + work.total())
            .into(),
    };
    let delay = Span::ns(traffic.delay) + waited;
    // A tier can be quicker than DRAM that is under load.
    if place == Place::Dram || delay < Span::ZERO {
        work.dram_stall += delay;
        work.tier_delay -= Span::ns(traffic.delay);
        return Span::ZERO;
    }
    work.tier_delay += waited;
    delay
}
