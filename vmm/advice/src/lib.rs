//! What a run with all its pages in DRAM would have done on other memory, and where its stall is.
//!
//! - `replay` runs a policy over the recorded pages and misses, to find which would have been far.
//! - `far` prices those on a byte-addressable tier, and `paging` counts a page tier's faults.
//! - `curve` asks those for less and less DRAM, against the memory that `in_use` finds in use.
//! - `blame` adds the delay up by function and by allocation site.

#![forbid(unsafe_code)]

mod blame;
mod curve;
mod far;
mod in_use;
mod paging;
mod replay;

use std::time::Duration;

use tiervm_devices::{Direction, TierSpec};
use tiervm_machine::recorder::{LATENCY_FACTORS, Recording};
use tiervm_results::advice::{Advice, Device, FORMAT, Peaks};

use blame::Blame;
use curve::Sweep;
use far::{FarMisses, Scale};
pub use paging::PAGER_SCAN_PERIOD;
use replay::Replay;

/// What a run leaves for advice.
pub struct Recorded {
    pub recording: Recording,
    pub peak_bytes: u64,
    pub peak_anon_bytes: u64,
    pub peak_page_cache_bytes: u64,
    /// What one second of delay, summed over threads, adds to the measured span's slowdown.
    pub slowdown_a_second: f64,
}

/// The machines to give advice for.
pub struct Question<'a> {
    pub dram_latency: Duration,
    /// What a file's page takes to read again.
    pub storage_latency: Duration,
    pub huge_pages: bool,
    pub byte_tier: &'a TierSpec,
    pub page_tiers: &'a [TierSpec],
    pub presets: &'a [TierSpec],
    /// The slowdown that is acceptable.
    pub target: f64,
}

pub struct Answer {
    pub advice: Advice,
    /// For flame-graph tools.
    pub folded_stacks: String,
    /// The value of `soar`'s key.
    pub ranking: Vec<String>,
}

pub fn advise(recorded: &Recorded, question: &Question) -> Answer {
    let (recording, tier) = (&recorded.recording, question.byte_tier);
    let scale = Scale(question.dram_latency);
    let slowdown = |misses: &FarMisses, tier: &TierSpec, latency| {
        misses.delay(scale, tier, latency) * recorded.slowdown_a_second
    };
    let (all_far, own_latency) = (FarMisses::all(recording), tier.latency(Direction::Read));
    let at = |tier: &TierSpec, latency: Duration| Device {
        name: tier.name().into(),
        latency_ns: latency.as_secs_f64() * 1e9,
        slowdown: slowdown(&all_far, tier, latency),
    };
    let as_it_is = |tier: &TierSpec| at(tier, tier.latency(Direction::Read));
    let blame = Blame::of(recording, |delays| scale.delay_at(delays, own_latency));
    let ranking = blame.ranking();

    let panel = paging::panel_of(recording).unwrap_or_default();
    let sweep = Sweep {
        peak_bytes: recorded.peak_bytes,
        in_use_bytes: in_use::peak_bytes(recorded, panel),
        target: question.target,
    };
    let replayed = |policy: &'static str| {
        let replay = Replay::new(policy, &ranking, question);
        let predict = |pages| Some(slowdown(&replay.run(recording, pages), tier, own_latency));
        sweep.curve(policy, tier, predict)
    };
    let mut by_dram = std::thread::scope(|scope| {
        let policies = ["static", "soar", "memtis"].into_iter();
        let policies = policies.filter(|policy| *policy != "soar" || !ranking.is_empty());
        let threads = Vec::from_iter(policies.map(|policy| scope.spawn(move || replayed(policy))));
        let join = |thread: std::thread::ScopedJoinHandle<_>| {
            thread
                .join()
                .unwrap_or_else(|cause| std::panic::resume_unwind(cause))
        };
        Vec::from_iter(threads.into_iter().map(join))
    });
    by_dram.extend(question.page_tiers.iter().map(|tier| {
        let predict = |pages| {
            let faults = paging::faults(recording, panel, pages)?;
            let delay = tier.latency(Direction::Read).mul_f64(faults.from_tier)
                + question.storage_latency.mul_f64(faults.from_storage);
            Some(delay.as_secs_f64() * recorded.slowdown_a_second)
        };
        sweep.curve("lru", tier, predict)
    }));

    let factors = std::iter::once(1.0).chain(LATENCY_FACTORS);
    let advice = Advice {
        format: FORMAT,
        target: question.target,
        peak_bytes: recorded.peak_bytes,
        peaks: Some(Peaks {
            anon_bytes: recorded.peak_anon_bytes,
            page_cache_bytes: recorded.peak_page_cache_bytes,
            in_use_bytes: sweep.in_use_bytes,
        }),
        tier: as_it_is(tier),
        by_latency: (factors.map(|it| at(tier, question.dram_latency.mul_f64(it)))).collect(),
        presets: question.presets.iter().map(as_it_is).collect(),
        by_dram,
        functions: blame.functions(),
        sites: blame.sites(),
        check: None,
        warnings: Vec::new(),
    };
    Answer {
        advice,
        folded_stacks: blame.folded_stacks(),
        ranking,
    }
}
