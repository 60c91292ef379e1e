//! What a kind of tier makes of its keys, and the keys that several kinds share.

use std::sync::Arc;

use tiervm_settings::{SettingError, Settings, format_duration};

use super::preset::{FigureKeys, Preset, READ, WRITE};
use super::{DeviceError, Expose, TierContext};
use crate::curves;
use crate::store::PageStore;
use crate::timing::{Curve, Figures, LINE_BYTES};

const COHERENT_KEY: &str = "coherent";

/// Opens a store of the given capacity.
pub type OpenStore = Arc<dyn Fn(u64) -> Result<Box<dyn PageStore>, DeviceError> + Send + Sync>;

pub struct Device {
    pub read: Figures,
    pub write: Figures,
    pub queue_depth: Option<u64>,
    pub curve: Curve,
    pub block: u64,
    pub cost_per_byte: f64,
    pub expose: Expose,
    /// None where pages stay mapped.
    pub store: Option<OpenStore>,
}

impl Device {
    /// A device that the CPU loads from and stores to.
    pub fn byte_addressable(
        keys: &mut Settings,
        context: &TierContext,
        preset: &Preset,
        cost: f64,
    ) -> Result<Self, SettingError> {
        for key in [READ.p99, WRITE.p99, "queue_depth"] {
            keys.refuse(
                key,
                "cache misses on this kind of tier all cost the mean latency for the load",
            )?;
        }
        let read = fixed(keys, &READ, preset.read)?;
        if read.latency < context.dram_latency {
            let dram = format_duration(context.dram_latency);
            return Err(SettingError::new(
                READ.latency,
                format!(
                    "{} is below DRAM's {dram}, and a tier can only add latency",
                    format_duration(read.latency)
                ),
                "give the device's whole latency, not the extra, or lower `dram.latency`",
            ));
        }
        let write = fixed(keys, &WRITE, preset.write(read))?;
        let cost_per_byte = cost_per_byte(keys, cost)?;
        let expose = expose(keys, &["hidden", "numa", "swap", "dax"])?;
        let curve = match expose {
            Expose::Swap => no_curve(keys)?,
            _ => curves::read(keys, preset.curve)?,
        };
        Ok(Self {
            read,
            write,
            queue_depth: None,
            curve,
            block: LINE_BYTES,
            cost_per_byte,
            expose,
            // Swap takes whole pages out of the guest's memory, whatever the device.
            store: (expose == Expose::Swap).then(|| Arc::new(super::rdma::open) as OpenStore),
        })
    }

    /// A device that whole pages are sent to and fetched from.
    pub fn paged(
        keys: &mut Settings,
        preset: &Preset,
        depth: u64,
        cost: f64,
        store: OpenStore,
    ) -> Result<Self, SettingError> {
        let read = READ.all(keys, preset.read)?;
        Ok(Self {
            read,
            write: WRITE.all(keys, preset.write(read))?,
            queue_depth: Some(queue_depth(keys, depth)?),
            curve: no_curve(keys)?,
            block: LINE_BYTES,
            cost_per_byte: cost_per_byte(keys, cost)?,
            expose: expose(keys, &["hidden", "swap"])?,
            store: Some(store),
        })
    }
}

pub fn no_curve(keys: &Settings) -> Result<Curve, SettingError> {
    let why = "the curve is for cache misses, and this tier moves whole pages";
    keys.refuse(curves::KEY, why)?;
    keys.refuse(curves::PEAKS_KEY, why)?;
    keys.refuse(curves::MIXED_KEY, why)
        .map(|()| Curve::default())
}

pub fn queue_depth(keys: &mut Settings, default: u64) -> Result<u64, SettingError> {
    keys.integer(
        "queue_depth",
        default,
        1..=1024,
        "Requests in flight in each direction; more wait their turn",
    )
}

fn fixed(
    keys: &mut Settings,
    names: &FigureKeys,
    default: Figures,
) -> Result<Figures, SettingError> {
    let latency = names.latency(keys, default.latency)?;
    Ok(Figures {
        latency,
        p99: latency,
        bandwidth: names.bandwidth(keys, default.bandwidth)?,
    })
}

fn cost_per_byte(keys: &mut Settings, default: f64) -> Result<f64, SettingError> {
    keys.number(
        "cost_per_byte",
        default,
        0.0..=1000.0,
        "Cost of a byte, where one of DRAM costs 1",
    )
}

fn expose(keys: &mut Settings, choices: &[&'static str]) -> Result<Expose, SettingError> {
    let doc = "How the guest sees the tier: not at all, as a NUMA node, a swap disk or /dev/daxN.0";
    let choice = keys.choice("expose", "hidden", choices, doc)?;
    if choice != "dax" {
        let why = r#"VMs share only a tier with expose = "dax""#;
        keys.refuse(COHERENT_KEY, why)?;
    }
    Ok(match choice {
        "numa" => Expose::Numa,
        "swap" => Expose::Swap,
        "dax" => Expose::Dax {
            is_coherent: keys.flag(
                COHERENT_KEY,
                true,
                "Whether a VM sees the others' stores without flushes, as with CXL 3 and not 2.0",
            )?,
        },
        _ => Expose::Hidden,
    })
}
