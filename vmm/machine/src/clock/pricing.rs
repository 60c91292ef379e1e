//! Between the sampler and the devices: their latencies go one way, and its traffic the other.

use tiervm_devices::Direction;
use tiervm_memory::{Memory, Pool};
use tiervm_timing::Span;
use tiervm_timing::sampler::{Cost, LINE, Latencies, Latency, Sample};
use tiervm_units::{EmulatedInstant, Place, TierId};

/// A place that few samples find gets its traffic in lumps, which the program's own is not. So a
/// link may fall behind by this many samples before the thread waits.
const UNCERTAIN_SAMPLES: f64 = 8.0;

fn tiers(pool: &Pool) -> impl Iterator<Item = Place> {
    (0..).map(TierId).map(Place::Tier).take(pool.tiers().len())
}

pub fn latencies(memory: &Memory, at: EmulatedInstant) -> Latencies {
    let pool = memory.pool();
    let of = |place| Latency {
        read: pool.loaded_latency(place, Direction::Read, at).into(),
        write: pool.loaded_latency(place, Direction::Write, at).into(),
    };
    Latencies {
        page_walk: pool.page_walk().into(),
        huge_page_walk: Span::from(pool.page_walk()) * memory.huge_walk_chance(),
        dram: of(Place::Dram),
        tiers: tiers(pool).map(of).collect(),
    }
}

/// Puts the samples' traffic on the links from `start` on, and returns `cost` with any wait for them.
pub fn carry(memory: &Memory, mut cost: Cost, samples: &[Sample], start: EmulatedInstant) -> Cost {
    for place in std::iter::once(Place::Dram).chain(tiers(memory.pool())) {
        let own = || samples.iter().filter(|sample| sample.place == place);
        #[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
        let [read, written] = [false, true].map(|writes| {
            let misses: f64 = own()
                .filter(|it| it.writes == writes)
                .map(|it| it.misses)
                .sum();
            (misses * LINE as f64) as u64
        });
        if read == 0 && written == 0 {
            continue;
        }
        let count = own().count() as f64;
        let elsewhere = 1.0 - count / samples.len() as f64;
        let uncertain = UNCERTAIN_SAMPLES * elsewhere * (read + written) as f64 / count;
        // The links work side by side, so a wait for one gives the others time.
        let waited = Span::from(memory.move_bytes(
            place,
            [read, written],
            uncertain,
            start..start + cost.total(),
        ));
        match place {
            Place::Dram => cost.dram_stall += waited,
            Place::Tier(tier) => {
                let latency: Span = own().map(|sample| sample.tier_delay).sum();
                memory.count_delay(tier, (latency + waited).duration());
                cost.tier_delay += waited;
            }
        }
    }
    cost
}
