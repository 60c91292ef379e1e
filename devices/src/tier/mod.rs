//! The kinds of tier. A new one is a file here and a line in [`REGISTRY`].

mod compressed;
mod cxl;
mod device;
mod nvm;
mod preset;
mod rdma;
mod ssd;
mod storage;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

use tiervm_settings::{SettingError, Settings};
use tiervm_units::{HUGE_BYTES, PAGE_BYTES};

use crate::store::PageStore;
use crate::timing::{Direction, Model, Timing};
use device::{Device, OpenStore};
pub use preset::{BLOCK_KEY, PRESET_KEYS};
pub(crate) use preset::{MB, READ, WRITE};
pub use storage::Storage;

type ReadDevice = fn(&mut Settings, &TierContext) -> Result<Device, SettingError>;

const REGISTRY: &[(&str, ReadDevice)] = &[
    ("compressed", compressed::read),
    ("cxl", cxl::read),
    ("nvm", nvm::read),
    ("rdma", rdma::read),
    ("ssd", ssd::read),
];

/// The values of a tier's `kind`.
pub const KINDS: &[&str] = &{
    let mut kinds = [""; REGISTRY.len()];
    let mut index = 0;
    while index < kinds.len() {
        kinds[index] = REGISTRY[index].0;
        index += 1;
    }
    kinds
};

/// The kind and the name of each preset whose pages stay mapped.
pub fn byte_addressable_presets() -> impl Iterator<Item = (&'static str, &'static str)> {
    let kinds = [("cxl", cxl::PRESETS), ("nvm", nvm::PRESETS)].into_iter();
    kinds.flat_map(|(kind, presets)| presets.iter().map(move |preset| (kind, preset.name)))
}

#[derive(Debug, thiserror::Error)]
pub enum DeviceError {
    #[error("cannot create the ssd tier's file in {}: {cause}; set the tier's `directory` to a folder that you can write to", directory.display())]
    SsdFile {
        directory: PathBuf,
        cause: io::Error,
    },
    #[error(
        "cannot create the memory behind an rdma tier: {cause}; lower its `capacity`, or lift the limit on address space (ulimit -v)"
    )]
    RemoteMemory { cause: io::Error },
}

/// What a tier needs to know of the rest of the profile.
#[derive(Clone, Copy, Debug)]
pub struct TierContext {
    pub dram_latency: Duration,
    pub seed: u64,
    pub default_capacity: u64,
}

/// How the guest sees a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expose {
    Hidden,
    Numa,
    Swap,
    /// A device that programs map. Unless it `is_coherent`, no VM's caches hear of another's stores.
    Dax {
        is_coherent: bool,
    },
}

impl Expose {
    pub fn is_dax(self) -> bool {
        matches!(self, Self::Dax { .. })
    }
}

/// A tier as a profile describes it, with nothing opened yet.
#[derive(Clone)]
pub struct TierSpec {
    name: String,
    kind: &'static str,
    capacity: u64,
    cost_per_byte: f64,
    expose: Expose,
    model: Model,
    store: Option<OpenStore>,
}

/// A tier that is ready for pages.
pub struct Tier {
    pub name: String,
    pub kind: &'static str,
    pub capacity: u64,
    /// The cost of a byte of footprint, where a byte of DRAM costs 1.
    pub cost_per_byte: f64,
    pub expose: Expose,
    pub timing: Timing,
    /// None for a byte-addressable tier, whose pages stay mapped.
    pub store: Option<Box<dyn PageStore>>,
}

impl Tier {
    /// A thread sleeps while such a device reads for it, where it would poll a network card.
    pub fn is_block_device(&self) -> bool {
        self.kind == "ssd"
    }
}

impl TierSpec {
    /// Reads every key of a `[[tier]]` table but `name` and `kind`.
    pub fn read(
        name: &str,
        kind: &str,
        keys: &mut Settings,
        context: &TierContext,
    ) -> Result<Self, SettingError> {
        let &(kind, read_device) = REGISTRY
            .iter()
            .find(|(known, _)| *known == kind)
            .ok_or_else(|| {
                let remedy = format!("use one of {}", KINDS.join(", "));
                SettingError::new("kind", format!("there is no tier of kind `{kind}`"), remedy)
            })?;
        let doc = "The most that the tier holds; for a compressed tier, after compression";
        let capacity = keys.size("capacity", context.default_capacity, doc)?;
        if capacity < PAGE_BYTES {
            return Err(SettingError::new(
                "capacity",
                "the tier could not hold one page",
                "give at least 4KiB, or remove the tier",
            ));
        }
        let Device {
            read,
            write,
            queue_depth,
            curve,
            block,
            cost_per_byte,
            expose,
            store,
        } = read_device(keys, context)?;
        if expose.is_dax() && !capacity.is_multiple_of(HUGE_BYTES) {
            return Err(SettingError::new(
                "capacity",
                "a DAX device is mapped in pages of 2MiB",
                "give a multiple of that",
            ));
        }
        // Two tiers of one run must not draw the same latencies.
        let seed = context.seed ^ (u64::from(crc32fast::hash(name.as_bytes())) << 32);
        let model = Model {
            read,
            write,
            queue_depth,
            curve,
            block,
            seed,
        };
        Ok(Self {
            name: name.into(),
            kind,
            capacity,
            cost_per_byte,
            expose,
            model,
            store,
        })
    }

    pub fn open(&self) -> Result<Tier, DeviceError> {
        let store = self.store.as_ref().map(|open| open(self.capacity));
        Ok(self.with_store(store.transpose()?))
    }

    /// The same with no file or mapping behind it. Only a compressed tier, which needs none, has its store.
    pub fn open_for_no_data(&self) -> Tier {
        let open = self.store.as_ref().filter(|_| self.compresses());
        self.with_store(open.and_then(|open| open(self.capacity).ok()))
    }

    fn with_store(&self, store: Option<Box<dyn PageStore>>) -> Tier {
        Tier {
            name: self.name.clone(),
            kind: self.kind,
            capacity: self.capacity,
            cost_per_byte: self.cost_per_byte,
            expose: self.expose,
            timing: Timing::new(self.model.clone()),
            store,
        }
    }

    pub fn compresses(&self) -> bool {
        self.kind == "compressed"
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn kind(&self) -> &'static str {
        self.kind
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    pub fn cost_per_byte(&self) -> f64 {
        self.cost_per_byte
    }

    pub fn expose(&self) -> Expose {
        self.expose
    }

    pub fn is_byte_addressable(&self) -> bool {
        self.store.is_none()
    }

    pub fn latency(&self, direction: Direction) -> Duration {
        self.model.figures(direction).latency
    }

    /// A miss's latency over the idle one. For reads and for writes, `in_flight` is the share of
    /// the bandwidth that is used, times that factor.
    pub fn latency_factor(&self, in_flight: [f64; 2]) -> f64 {
        self.model.curve.factor(in_flight)
    }

    pub fn p99(&self, direction: Direction) -> Duration {
        self.model.figures(direction).p99
    }

    pub fn bandwidth(&self, direction: Direction) -> Option<u64> {
        self.model.figures(direction).bandwidth
    }
}

impl fmt::Debug for TierSpec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} tier `{}`", self.kind, self.name)
    }
}
