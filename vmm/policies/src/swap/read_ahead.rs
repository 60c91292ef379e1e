//! Linux's swap read-ahead: an aligned cluster that grows while its pages get used.

use tiervm_settings::{SettingError, Settings};
use tiervm_units::Page;

pub struct ReadAhead {
    largest: u32,
    adaptive: bool,
    hits: u32,
    last_page: Page,
    last_cluster: u32,
}

impl ReadAhead {
    pub fn read(keys: &mut Settings) -> Result<Self, SettingError> {
        let doc = "The most pages that one fault reads, its own included; 1 turns read-ahead off";
        let largest = keys.integer("read_ahead", 8, 1..=256, doc)?;
        if !largest.is_power_of_two() {
            let problem = format!("clusters are aligned, and {largest} is no power of two");
            return Err(SettingError::new(
                "read_ahead",
                problem,
                "give 1, 2, 4, 8, 16 and so on",
            ));
        }
        let adaptive = if largest == 1 {
            keys.refuse("adaptive_read_ahead", "read_ahead = 1 reads nothing ahead")?;
            false
        } else {
            keys.flag(
                "adaptive_read_ahead",
                true,
                "Size each cluster by recent hits, as Linux does",
            )?
        };
        Ok(Self {
            largest: largest.try_into().unwrap_or(1),
            adaptive,
            hits: 0,
            last_page: Page(0),
            last_cluster: 0,
        })
    }

    /// A page that was read ahead has been touched.
    pub fn hit(&mut self) {
        self.hits = (self.hits + 1).min(self.largest);
    }

    /// The size of the cluster to read for a fault on `page`.
    pub fn miss(&mut self, page: Page) -> u32 {
        if !self.adaptive {
            return self.largest;
        }
        let wanted = match std::mem::take(&mut self.hits) {
            0 if page
                .0
                .abs_diff(std::mem::replace(&mut self.last_page, page).0)
                == 1 =>
            {
                2
            }
            0 => 1,
            hits => (hits + 2).next_power_of_two(),
        };
        self.last_cluster = wanted.min(self.largest).max(self.last_cluster / 2);
        self.last_cluster
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cluster_grows_in_a_scan_and_halves_under_random_faults() {
        let mut read_ahead = ReadAhead::read(&mut Settings::of(&[])).unwrap();
        let mut clusters = Vec::new();
        let mut page = 103;
        while page < 128 {
            let cluster = read_ahead.miss(Page(page));
            let next = (page + 1).next_multiple_of(cluster);
            (page + 1..next).for_each(|_| read_ahead.hit());
            clusters.push(cluster);
            page = next;
        }
        assert_eq!(clusters, [1, 2, 4, 4, 8, 8]);
        assert_eq!(
            [900, 30, 500, 70, 2000].map(|page| read_ahead.miss(Page(page))),
            [8, 4, 2, 1, 1]
        );
    }
}
