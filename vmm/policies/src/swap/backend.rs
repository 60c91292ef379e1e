//! What Linux 6.12 does to write a page to each kind of tier, and what that costs the core.
//!
//! `shrink_folio_list` flushes the TLB before each write, whatever the device. Then
//! `swap_writepage` has zswap compress the page, or submits it to a block device and goes on.
//! Fastswap's driver for RDMA polls until it has arrived. The times are Hermit's (§6.4.2).

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::TierId;

use crate::context::within_reason;
use crate::{Context, Status, TierInfo};

const SHOOTDOWN_NANOS: u64 = 2450;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    Zswap,
    Block,
    Rdma,
}

impl Backend {
    /// None where pages migrate, and stay mapped.
    pub fn of(tier: &TierInfo) -> Option<Self> {
        match tier.kind {
            _ if tier.byte_addressable => None,
            "compressed" => Some(Self::Zswap),
            "rdma" => Some(Self::Rdma),
            _ => Some(Self::Block),
        }
    }

    /// Compression is not in this: it is the tier's `write_latency`.
    pub fn write_nanos(self) -> u64 {
        match self {
            Self::Zswap => 0,
            // Hermit's write that nobody waits for stands in for the block layer's.
            Self::Block => 760,
            Self::Rdma => 6470,
        }
    }

    pub fn flush_nanos(self) -> u64 {
        SHOOTDOWN_NANOS + self.write_nanos()
    }

    /// In a batch of 32, a page takes 0.20 µs of shootdown and 0.76 of any write to a device. This
    /// is what remains of those beside its share of one flush.
    pub fn batched_page_nanos(self) -> u64 {
        match self {
            Self::Zswap => 120,
            Self::Block => 860,
            Self::Rdma => 680,
        }
    }
}

/// A cost of reclaim that depends on where the pages go, unless the profile states it.
pub struct WriteCost {
    /// Empty if one cost holds for every page tier.
    tiers: Vec<TierCost>,
    mean: Duration,
}

struct TierCost {
    id: TierId,
    cost: Duration,
    pages_written: u64,
}

impl WriteCost {
    pub fn read(
        keys: &mut Settings,
        context: &Context,
        key: &'static str,
        default_nanos: fn(Backend) -> u64,
        doc: &'static str,
    ) -> Result<Self, SettingError> {
        let tiers = Vec::from_iter(context.tiers.iter().filter_map(|tier| {
            Some(TierCost {
                id: tier.id,
                cost: Duration::from_nanos(default_nanos(Backend::of(tier)?)),
                pages_written: 0,
            })
        }));
        let nearest = tiers.first().map_or(Duration::ZERO, |tier| tier.cost);
        let common = Some(nearest).filter(|cost| tiers.iter().all(|tier| tier.cost == *cost));
        Ok(match keys.duration_or(key, "by-tier", common, doc)? {
            Some(cost) => Self {
                tiers: Vec::new(),
                mean: within_reason(key, cost)?,
            },
            None => Self {
                tiers,
                mean: nearest,
            },
        })
    }

    /// Where a page goes is known only once it is compressed. So the next batch is priced by the
    /// pages that were written last.
    pub fn next(&mut self, status: &Status) -> Duration {
        let (mut pages, mut total) = (0.0, Duration::ZERO);
        for tier in &mut self.tiers {
            let written = (status.tiers.get(tier.id.index())).map_or(0, |it| it.pages_written);
            let new = written.saturating_sub(std::mem::replace(&mut tier.pages_written, written));
            pages += new as f64;
            total += tier.cost.mul_f64(new as f64);
        }
        if pages > 0.0 {
            self.mean = total.div_f64(pages);
        }
        self.mean
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{context, policy, try_build, with_free};

    /// Of direct reclaim, in nanoseconds.
    fn page_cost(kind: &str, tiers: &[&'static str], pairs: &[(&str, &str)]) -> u128 {
        let direct = policy(kind, tiers, pairs).at_limit(&with_free(0)).unwrap();
        direct.cost_per_page.as_nanos()
    }

    #[test]
    fn only_rdma_is_polled_and_zswap_submits_nothing() {
        for (kind, costs) in [
            ("linux", [6520, 7280, 12_990]),
            ("fastswap", [6520, 7280, 12_990]),
            ("hermit", [5510, 6270, 11_980]),
            ("senpai", [6500, 7260, 12_970]),
            ("google", [6500, 7260, 12_970]),
            ("hierarchy", [6500, 7260, 12_970]),
        ] {
            let found = ["compressed", "ssd", "rdma"].map(|tier| page_cost(kind, &[tier], &[]));
            assert_eq!(found, costs, "{kind}");
        }
    }

    #[test]
    fn a_byte_addressable_tier_is_no_swap_device() {
        assert!(try_build("linux", &context(&["cxl"]), &[]).is_err());
        assert_eq!(page_cost("linux", &["cxl", "rdma"], &[]), 12_990);
        assert_eq!(page_cost("hierarchy", &["cxl", "rdma"], &[]), 6500);
    }

    #[test]
    fn a_batch_of_hermits_pays_the_papers_shootdown_and_any_write_to_a_device() {
        for (tier, nanos) in [("compressed", 200), ("ssd", 960), ("rdma", 960)] {
            let mut hermit = policy("hermit", &[tier], &[("page_cost", "0s")]);
            let batch = hermit.background(&with_free(0)).unwrap().batch;
            let page = batch.cost_per_page + batch.cost_per_batch / 32;
            assert!(page.as_nanos().abs_diff(nanos) < 5, "{tier}: {page:?}");
        }
    }

    #[test]
    fn over_several_kinds_the_cost_follows_the_pages_unless_it_is_stated() {
        let costs = |pairs| {
            let mut linux = policy("linux", &["compressed", "rdma"], pairs);
            let mut status = with_free(0);
            [[0, 0], [16, 16], [16, 16], [16, 48], [48, 48]].map(|written| {
                (status.tiers[0].pages_written, status.tiers[1].pages_written) = written.into();
                linux.at_limit(&status).unwrap().cost_per_page.as_nanos()
            })
        };
        assert_eq!(costs(&[]), [6520, 9755, 9755, 12_990, 6520]);
        assert_eq!(costs(&[("flush_cost", "8.92us")]), [12_990; 5]);
    }
}
