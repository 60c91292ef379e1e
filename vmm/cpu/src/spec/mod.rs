//! `[cpu]` and `[kernel]`.

mod figures;
mod identity;
mod kernel;

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};

pub use figures::Figures;
pub use identity::{Feature, Identity, Vendor};
pub use kernel::{Call, Kernel};

const PRESETS: [&str; 5] = ["skylake", "sapphire-rapids", "zen3", "zen4", "zen5"];
const DEFAULT_PRESET: usize = 1;
const MEGAHERTZ: [u64; PRESETS.len()] = [2200, 3000, 3200, 3550, 3700];
const HERTZ: std::ops::RangeInclusive<u64> = 100_000_000..=20_000_000_000;
const LAST_LEVEL: u64 = 32 << 20;
pub(crate) const CODE_WAYS: u16 = 8;
const CROSSES_PAGES: &str = "prefetch_across_pages";

/// The keys to which a preset gives their defaults.
pub const PRESET_KEYS: [&[&str]; 2] = [&["frequency", CROSSES_PAGES], figures::KEYS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    Sampled,
    Full,
    Counted,
}

#[derive(Clone, Debug)]
pub struct Spec {
    pub detail: Detail,
    pub hertz: u64,
    pub last_level_cache: u64,
    /// Until a window has shown better, and throughout under [`Detail::Counted`].
    pub instruction_cycles: f64,
    pub prefetches_across_pages: bool,
    pub figures: Figures,
    pub identity: Identity,
    /// What every page walk takes, if the profile says so.
    pub page_walk: Option<Duration>,
    pub kernel: Kernel,
    pub dram_cache: Option<crate::DramCacheSpec>,
}

/// Under the names and numbers that Linux and `cpuid` give them.
#[derive(Clone, Copy, Debug)]
pub enum Holds {
    Data = 1,
    Instruction,
    Unified,
}

#[derive(Clone, Copy, Debug)]
pub struct CacheLevel {
    pub level: u32,
    pub holds: Holds,
    pub bytes: u64,
    pub ways: u16,
}

impl CacheLevel {
    pub fn sets(&self) -> u64 {
        (self.bytes / crate::LINE / u64::from(self.ways)).max(1)
    }
}

impl Spec {
    pub fn caches(&self) -> [CacheLevel; 4] {
        let it = &self.figures;
        [
            (1, Holds::Data, it.first_level_cache, it.first_level_ways),
            (1, Holds::Instruction, it.instruction_cache, CODE_WAYS),
            (
                2,
                Holds::Unified,
                it.second_level_cache,
                it.second_level_ways,
            ),
            (3, Holds::Unified, self.last_level_cache, it.last_level_ways),
        ]
        .map(|(level, holds, bytes, ways)| CacheLevel {
            level,
            holds,
            bytes,
            ways,
        })
    }

    /// Reads `[cpu]`. The kernel's costs and the page walk are left at their defaults.
    pub fn read(keys: &mut Settings) -> Result<Self, SettingError> {
        let doc = "The processor whose figures are the other keys' defaults";
        let name = keys.choice("preset", PRESETS[DEFAULT_PRESET], &PRESETS, doc)?;
        let preset = (PRESETS.iter().position(|it| *it == name)).unwrap_or(DEFAULT_PRESET);

        let doc = "sampled times the core in windows; full times every instruction; counted gives each a fixed time";
        let detail = match keys.choice("detail", "sampled", &["sampled", "full", "counted"], doc)? {
            "full" => Detail::Full,
            "counted" => Detail::Counted,
            _ => Detail::Sampled,
        };
        let doc = "Of the cores, and of the time-stamp counter";
        let hertz = keys.frequency("frequency", MEGAHERTZ[preset] * 1_000_000, doc)?;
        if !HERTZ.contains(&hertz) {
            let problem = "no server's core runs at that rate";
            return Err(SettingError::new(
                "frequency",
                problem,
                "give 100MHz to 20GHz",
            ));
        }
        let (doc, sizes) = ("The cache that the run's VMs share", 64 << 10..=2 << 30);
        let last_level_cache = figures::size(keys, "last_level_cache", LAST_LEVEL, sizes, doc)?;
        let identity = Identity::read(keys, preset)?;
        let doc = "An instruction's time where the core is not modelled";
        let instruction_cycles = keys.number("instruction_cycles", 0.5, 0.01..=100.0, doc)?;
        let doc = "The prefetchers follow a stream or a stride into the next page";
        let is_amd = identity.vendor == Vendor::Amd;
        Ok(Self {
            detail,
            hertz,
            last_level_cache,
            instruction_cycles,
            prefetches_across_pages: keys.flag(CROSSES_PAGES, is_amd, doc)?,
            figures: Figures::read(keys, preset)?,
            kernel: Kernel::read(&mut Settings::default(), &identity, hertz)?,
            identity,
            page_walk: None,
            dram_cache: None,
        })
    }

    /// A spec with these keys.
    ///
    /// # Panics
    /// If one is refused.
    pub fn of(keys: &[(&str, &str)]) -> Self {
        Self::read(&mut Settings::of(keys)).expect("the keys are valid")
    }
}
