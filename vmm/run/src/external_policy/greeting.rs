//! The first exchange: the machine, and the policy's version and wishes.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tiervm_policies::{Context, ListRules, TierInfo, Watch};
use tiervm_units::{PAGE_BYTES, nanos};

use super::Error;
use super::orders::{self, Order};
use super::placement::Placement;
use super::words::{DRAM, wrong};

const LONGEST_TICK: f64 = 86_400.0;

pub fn hello(context: &Context) -> Value {
    let tier = |tier: &TierInfo| {
        json!({
            "name": tier.name,
            "kind": tier.kind,
            "byte_addressable": tier.byte_addressable,
            "read_latency_ns": nanos(tier.read_latency),
            "cost_per_byte": tier.cost_per_byte,
        })
    };
    json!({
        "type": "hello",
        "version": 1,
        "versions": [1, 2, 3],
        "page_bytes": PAGE_BYTES,
        "dram_pages": context.dram_pages,
        "dram_latency_ns": nanos(context.dram_latency),
        "huge_pages": context.huge_pages,
        "scan_seconds": context.scan_period.as_secs_f64(),
        "time_scale": context.time_scale,
        "tiers": Vec::from_iter(context.tiers.iter().map(tier)),
    })
}

/// What a policy asks for as it greets, which holds for the whole run.
#[derive(Clone, Copy, Default)]
pub struct Wishes {
    /// Version 3: it gives orders, its answers take effect at once, and nothing stands in for it.
    pub is_in_charge: bool,
    pub tick_period: Option<Duration>,
    pub watch: Watch,
    pub faults: bool,
    pub probes: bool,
    pub skips_ages: bool,
    pub lists: Option<ListRules>,
}

impl Wishes {
    /// Refuses orders that could have no effect.
    pub fn orders(
        &self,
        context: &Context,
        written: Map<String, Value>,
    ) -> Result<Vec<Order>, Error> {
        if !self.is_in_charge && !written.is_empty() {
            return wrong("it gives orders, which need version 3");
        }
        let orders = orders::read(context, written)?;
        for order in &orders {
            match order {
                Order::Place(rules) if rules.names_sites() && !self.watch.sites => {
                    return wrong(r#"it places by site, and did not greet with "sites": true"#);
                }
                Order::Census(true) if self.tick_period.is_none() => {
                    return wrong("it wants a census, and did not greet with tick_seconds");
                }
                _ => {}
            }
        }
        Ok(orders)
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Second {
    version: u64,
    tick_seconds: f64,
    sample_period: u32,
    census: bool,
}

impl Default for Second {
    fn default() -> Self {
        Self {
            version: 2,
            tick_seconds: 0.25,
            sample_period: 199,
            census: false,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Third {
    version: u64,
    tick_seconds: Option<f64>,
    sample_period: u32,
    store_period: u32,
    sites: bool,
    faults: bool,
    probes: bool,
    ages: Option<bool>,
    swappiness: Option<f64>,
    orders: Map<String, Value>,
}

fn tick_period(seconds: f64, shortest: f64) -> Result<Duration, Error> {
    match (shortest..=LONGEST_TICK).contains(&seconds) {
        true => Ok(Duration::from_secs_f64(seconds)),
        false => wrong(format!(
            "its tick_seconds must be from {shortest} to {LONGEST_TICK}"
        )),
    }
}

fn period(period: u32) -> Option<u32> {
    (period > 0).then_some(period)
}

impl Second {
    fn read(self) -> Result<(Wishes, Vec<Order>), Error> {
        let mut wishes = Wishes {
            tick_period: Some(tick_period(self.tick_seconds, 0.01)?),
            ..Wishes::default()
        };
        wishes.watch.sample_period = period(self.sample_period);
        Ok((wishes, vec![Order::Census(self.census)]))
    }
}

impl Third {
    fn read(self, context: &Context) -> Result<(Wishes, Vec<Order>), Error> {
        if self.tick_seconds.is_none() && (self.sample_period > 0 || self.faults || self.probes) {
            return wrong("samples, faults and probes come in ticks, and it gives no tick_seconds");
        } else if self.store_period > 0 && self.sample_period == 0 {
            return wrong("its store_period needs a sample_period");
        } else if (self.swappiness).is_some_and(|it| !(0.0..=200.0).contains(&it)) {
            return wrong("its swappiness must be from 0 to 200");
        } else if self.probes && self.ages == Some(false) {
            return wrong("probes need every accessed bit, so its `ages` cannot be false");
        }
        let lists = |swappiness| ListRules {
            swappiness,
            counter_lag: 0.25,
            every_refault_is_pressure: false,
        };
        let wishes = Wishes {
            is_in_charge: true,
            tick_period: (self.tick_seconds.map(|it| tick_period(it, 0.001))).transpose()?,
            watch: Watch {
                sample_period: period(self.sample_period),
                store_period: period(self.store_period),
                sites: self.sites,
            },
            faults: self.faults,
            probes: self.probes,
            skips_ages: self.ages == Some(false),
            lists: self.swappiness.map(lists),
        };
        let mut orders = vec![Order::Place(Placement::read(context, Vec::new())?)];
        orders.extend(wishes.orders(context, self.orders)?);
        Ok((wishes, orders))
    }
}

pub fn read(context: &Context, line: &[u8]) -> Result<(Wishes, Vec<Order>), Error> {
    let malformed = |cause| Error::malformed(line, &cause);
    let greeting: Value = serde_json::from_slice(line).map_err(malformed)?;
    match greeting["version"].as_u64() {
        Some(1) => Ok(Default::default()),
        Some(version @ (2 | 3)) if context.tiers.iter().any(|tier| tier.name == DRAM) => wrong(
            format!("version {version} cannot tell a tier named {DRAM:?} from DRAM"),
        ),
        Some(2) => Second::deserialize(greeting).map_err(malformed)?.read(),
        Some(3) => (Third::deserialize(greeting).map_err(malformed)?).read(context),
        _ => wrong(format!(
            "its first line is {greeting}, not {{\"version\":1}}, 2 or 3"
        )),
    }
}
