//! Standing orders: an external policy's answers to the questions that cannot wait for it.

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tiervm_policies::{
    Background, Context, Demotion, Fault, Found, HintAnswer, HintFault, Reclaim, Status, SwapIn,
    TierSet, Writes,
};
use tiervm_units::Age;

use super::Error;
use super::placement::{Placement, WrittenRule};
use super::words::{self, Cost, Kind, page_kind, wrong};

/// These four are as for the built-in policies.
const USUAL_BATCH: u64 = 32;
const MOST_THREADS: u32 = 256;
const MOST_CORES: u32 = 4096;
const MOST_READ_AHEAD: u32 = 256;
/// Each thread's batch is evicted as it starts.
const LARGEST_BATCH: u64 = 4096;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Written {
    Place(Option<Vec<WrittenRule>>),
    AtLimit(Option<WrittenBatch>),
    Background(Option<WrittenBackground>),
    OnFault(Option<Faults>),
    OnHintFault(Option<Hints>),
    Census(bool),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct WrittenBatch {
    to: Option<Vec<String>>,
    pages: Option<u64>,
    kind: Option<Kind>,
    min_age: Age,
    batch_ns: Cost,
    page_ns: Option<Cost>,
    locked_ns: Cost,
    free_writes: bool,
}

impl WrittenBatch {
    fn read(self, context: &Context) -> Result<Reclaim, Error> {
        let to: TierSet = match &self.to {
            Some(names) => (names.iter().map(|name| Ok(words::tier(context, name)?.id)))
                .collect::<Result<_, Error>>()?,
            None => context.tiers.iter().map(|tier| tier.id).collect(),
        };
        let pages = (self.pages).unwrap_or((context.dram_pages / 16).clamp(1, USUAL_BATCH));
        let Cost(cost_per_page) = self.page_ns.unwrap_or(Cost::RECLAIM);
        if !(1..=LARGEST_BATCH).contains(&pages) {
            return wrong(format!("a batch has from 1 to {LARGEST_BATCH} pages"));
        } else if self.locked_ns.0 > cost_per_page {
            return wrong("a batch's locked_ns is a part of its page_ns, and exceeds that");
        }
        Ok(Reclaim {
            demotion: Demotion {
                kind: page_kind(self.kind),
                min_age: self.min_age,
                ..Demotion::coldest(pages, to)
            },
            cost_per_batch: self.batch_ns.0,
            cost_per_page,
            locked_per_page: self.locked_ns.0,
            writes: [Writes::Awaited, Writes::Free][usize::from(self.free_writes)],
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenBackground {
    free_pages: u64,
    threads: Option<u32>,
    cores: Option<u32>,
    #[serde(default)]
    batch: WrittenBatch,
}

impl WrittenBackground {
    fn read(self, context: &Context) -> Result<(u64, Background), Error> {
        let (threads, cores) = (self.threads.unwrap_or(1), self.cores);
        if threads > MOST_THREADS || cores.is_some_and(|it| !(1..=MOST_CORES).contains(&it)) {
            return wrong(format!(
                "`background` has at most {MOST_THREADS} threads, on 1 to {MOST_CORES} cores"
            ));
        }
        let background = Background {
            threads,
            batch: self.batch.read(context)?,
            cores,
        };
        Ok((self.free_pages, background))
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Faults {
    before_ns: Cost,
    locked_ns: Cost,
    during_ns: Cost,
    after_ns: Cost,
    /// In place of those, for a page that was read ahead.
    hit_ns: Option<Cost>,
    cluster: u32,
    pages_before: u32,
    pages_after: u32,
    eager: bool,
}

impl Faults {
    fn checked(self) -> Result<Self, Error> {
        let around = self.pages_before.max(self.pages_after);
        if around.max(self.cluster) > MOST_READ_AHEAD || around > 0 && self.cluster > 1 {
            return wrong(format!(
                "`on_fault` reads a cluster or the pages around, and at most {MOST_READ_AHEAD}"
            ));
        } else if self.locked_ns.0 > self.before_ns.0 {
            return wrong("locked_ns of `on_fault` is a part of before_ns, and exceeds that");
        }
        Ok(self)
    }

    pub fn stages(&self, fault: &Fault) -> SwapIn {
        let hit = self.hit_ns.filter(|_| fault.found == Found::ReadAhead);
        let unless_hit = |Cost(cost)| cost * u32::from(hit.is_none());
        SwapIn {
            before_io: hit.unwrap_or(self.before_ns).0,
            locked: unless_hit(self.locked_ns),
            during_io: unless_hit(self.during_ns),
            after_io: unless_hit(self.after_ns),
            cluster_pages: self.cluster,
            pages_before: self.pages_before,
            pages_after: self.pages_after,
            eager: self.eager,
            discards_read: false,
        }
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Hints {
    fault_ns: Option<Cost>,
    promote_after: Option<u32>,
    within_seconds: Option<f64>,
    /// What may still be promoted.
    pages: Option<u64>,
    promotion_ns: Option<Cost>,
}

impl Hints {
    pub fn answer(&mut self, fault: &HintFault) -> HintAnswer {
        let promotes = self.promote_after.is_some_and(|count| fault.count >= count)
            && (self.within_seconds).is_none_or(|most| fault.latency.as_secs_f64() < most)
            && self.pages != Some(0);
        let promoted = u64::from(fault.pages.count * u32::from(promotes));
        self.pages = self.pages.map(|left| left.saturating_sub(promoted));
        HintAnswer {
            cost: self.fault_ns.unwrap_or(Cost::HINT_FAULT).0,
            promotion: promotes.then(|| self.promotion_ns.unwrap_or(Cost::HINTED_PROMOTION).0),
        }
    }
}

/// It replaces the last of its kind.
pub enum Order {
    Place(Placement),
    AtLimit(Option<Reclaim>),
    Background(Option<(u64, Background)>),
    OnFault(Faults),
    OnHintFault(Hints),
    Census(bool),
}

pub fn read(context: &Context, orders: Map<String, Value>) -> Result<Vec<Order>, Error> {
    let read = |(name, order): (String, Value)| {
        let written = serde_json::from_value(json!({ &name: order }))
            .or_else(|cause| wrong(format!("its order {name:?} is wrong: {cause}")))?;
        Ok(match written {
            Written::Place(it) => Order::Place(Placement::read(context, it.unwrap_or_default())?),
            Written::AtLimit(it) => Order::AtLimit(it.map(|it| it.read(context)).transpose()?),
            Written::Background(it) => {
                Order::Background(it.map(|it| it.read(context)).transpose()?)
            }
            Written::OnFault(it) => Order::OnFault(it.unwrap_or_default().checked()?),
            Written::OnHintFault(it) => Order::OnHintFault(it.unwrap_or_default()),
            Written::Census(it) => Order::Census(it),
        })
    };
    orders.into_iter().map(read).collect()
}

#[derive(Default)]
pub struct Orders {
    /// Without one, new pages go to DRAM.
    pub placement: Option<Placement>,
    pub at_limit: Option<Reclaim>,
    /// With the free pages under which it runs.
    background: Option<(u64, Background)>,
    pub faults: Faults,
    pub hints: Hints,
    pub census: bool,
}

impl Orders {
    pub fn follow(&mut self, order: Order) {
        match order {
            Order::Place(placement) => self.placement = Some(placement),
            Order::AtLimit(batch) => self.at_limit = batch,
            Order::Background(background) => self.background = background,
            Order::OnFault(faults) => self.faults = faults,
            Order::OnHintFault(hints) => self.hints = hints,
            Order::Census(census) => self.census = census,
        }
    }

    pub fn background(&self, status: &Status) -> Option<Background> {
        let (free_pages, background) = self.background.as_ref()?;
        (status.free_pages < *free_pages).then(|| background.clone())
    }
}
