//! `static`: a page is placed when it is first touched, and never moves.

use tiervm_settings::{SettingError, Settings};

use crate::{Context, Place, Policy, Status};

/// As in Linux's weighted interleave.
const LARGEST_WEIGHT: u64 = 255;

struct Static {
    /// DRAM, then the byte-addressable tiers.
    places: Vec<Place>,
    /// One round of interleaving; empty for first touch.
    round: Vec<Place>,
    placed: usize,
}

impl Policy for Static {
    fn reads_ages(&self) -> bool {
        false
    }

    fn place(&mut self, status: &Status) -> Place {
        let turn = self
            .placed
            .checked_rem(self.round.len())
            .map(|index| self.round[index]);
        self.placed = self.placed.wrapping_add(1);
        status.first_with_room(turn.into_iter().chain(self.places.iter().copied()))
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let places: Vec<_> = context.byte_tiers()?.after_dram().collect();
    let doc = "Fill DRAM and then each tier, or deal pages out by weight";
    let round = if keys.choice(
        "placement",
        "first-touch",
        &["first-touch", "interleave"],
        doc,
    )? == "interleave"
    {
        round(keys, &places)?
    } else {
        keys.refuse("weights", "only placement = \"interleave\" has weights")?;
        Vec::new()
    };
    Ok(Box::new(Static {
        places,
        round,
        placed: 0,
    }))
}

fn round(keys: &mut Settings, places: &[Place]) -> Result<Vec<Place>, SettingError> {
    let doc = "Pages in a row for DRAM, then for each cxl or nvm tier";
    let weights = keys.integers("weights", &vec![1; places.len()], doc)?;
    let largest = weights.iter().copied().max().unwrap_or(0);
    if weights.len() != places.len() || !(1..=LARGEST_WEIGHT).contains(&largest) {
        return Err(SettingError::new(
            "weights",
            format!("{weights:?} does not weigh DRAM and each cxl or nvm tier"),
            format!(
                "give {} numbers from 0 to {LARGEST_WEIGHT}, not all zero",
                places.len()
            ),
        ));
    }
    let turns = |(&place, weight)| (0..weight).map(move |_| place);
    Ok(places.iter().zip(weights).flat_map(turns).collect())
}

#[cfg(test)]
mod tests {
    use tiervm_units::TierId;

    use super::*;
    use crate::testing::{FAR, context, policy, try_build, with_free};

    #[test]
    fn first_touch_fills_each_place_in_turn() {
        let mut policy = policy("static", &["cxl", "cxl"], &[]);
        let mut status = with_free(0);
        assert_eq!(
            [policy.place(&with_free(1)), policy.place(&status)],
            [Place::Dram, FAR]
        );
        status.tiers[0].free_pages = 0;
        assert_eq!(policy.place(&status), Place::Tier(TierId(1)));
    }

    #[test]
    fn interleaving_follows_the_weights_while_there_is_room() {
        let mut policy = policy(
            "static",
            &["cxl"],
            &[("placement", "interleave"), ("weights", "[3, 1]")],
        );
        let mut far = |free| {
            (0..100)
                .filter(|_| policy.place(&with_free(free)) == FAR)
                .count()
        };
        assert_eq!((far(1), far(0)), (25, 100));
    }

    #[test]
    fn weights_must_fit_the_tiers() {
        for weights in ["[1]", "[0, 0]", "[1, 256]"] {
            let built = try_build(
                "static",
                &context(&["cxl"]),
                &[("placement", "interleave"), ("weights", weights)],
            );
            assert_eq!(built.err().unwrap().key, "weights");
        }
    }
}
