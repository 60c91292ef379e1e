//! What a page costs in each place, and how the pressure target is shared out by that.

use tiervm_units::TierId;

use crate::{Context, Place, TierInfo};

/// What Google reports for its fleet's cold pages. A tier's price is for the bytes that it stores.
const COMPRESSION_RATIO: f64 = 3.0;

pub struct Prices(Vec<TierInfo>);

fn price(tier: &TierInfo) -> f64 {
    match tier.kind {
        "compressed" => tier.cost_per_byte / COMPRESSION_RATIO,
        _ => tier.cost_per_byte,
    }
}

fn saving(tier: &TierInfo) -> f64 {
    (1.0 - price(tier)).max(0.0)
}

fn share(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

impl Prices {
    pub fn of(context: &Context) -> Self {
        Self(context.tiers.clone())
    }

    fn find(&self, place: Place) -> Option<&TierInfo> {
        self.0.iter().find(|tier| Place::Tier(tier.id) == place)
    }

    pub fn saves(&self, from: Place, to: TierId) -> bool {
        let [from, to] = [from, Place::Tier(to)].map(|it| self.find(it).map_or(1.0, price));
        to < from
    }

    fn saving_of_page_tiers(&self) -> f64 {
        let page_tiers = self.0.iter().filter(|tier| !tier.byte_addressable);
        page_tiers.map(saving).sum()
    }

    /// They count as one, the one that saves most.
    pub fn share_of_byte_tiers(&self) -> f64 {
        let byte_tiers = self.0.iter().filter(|tier| tier.byte_addressable);
        let most = byte_tiers.map(saving).fold(0.0, f64::max);
        share(most, most + self.saving_of_page_tiers())
    }

    pub fn share_among_page_tiers(&self, tier: TierId) -> f64 {
        let own = self.find(Place::Tier(tier)).map_or(0.0, saving);
        share(own, self.saving_of_page_tiers())
    }
}
