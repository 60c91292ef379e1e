//! Regions: ranges of addresses that are taken to be accessed alike, so that one page speaks for each.

use std::cmp::Reverse;
use std::ops::Range;

use rand::Rng;
use rand::rngs::SmallRng;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Region {
    pub addresses: Range<u32>,
    /// The samples of this aggregation that found their page accessed.
    pub accesses: u32,
    last_accesses: u32,
    /// The aggregations for which `accesses` has stayed about the same.
    pub age: u32,
}

impl Region {
    pub fn new(addresses: Range<u32>) -> Self {
        Self {
            addresses,
            ..Self::default()
        }
    }

    pub fn pages(&self) -> u32 {
        self.addresses.end - self.addresses.start
    }

    /// The counts are means by size, rounded down.
    fn absorb(&mut self, next: &Self) {
        let [own, other] = [self.pages(), next.pages()].map(u64::from);
        let mean = |a: u32, b: u32| {
            let sum = u64::from(a) * own + u64::from(b) * other;
            (sum / (own + other)).try_into().unwrap_or(u32::MAX)
        };
        self.accesses = mean(self.accesses, next.accesses);
        self.age = mean(self.age, next.age);
        self.addresses.end = next.addresses.end;
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub fewest: u32,
    pub most: u32,
    /// In an aggregation.
    pub samples: u32,
}

pub struct Regions {
    /// Ascending.
    pub all: Vec<Region>,
    pub limits: Limits,
    /// How many there were when they were last split.
    last_count: usize,
}

impl Regions {
    pub fn new(limits: Limits) -> Self {
        Self {
            all: Vec::new(),
            limits,
            last_count: 0,
        }
    }

    /// No merge makes a region larger.
    fn largest(&self) -> u32 {
        (self.all.iter().map(Region::pages).sum::<u32>() / self.limits.fewest).max(1)
    }

    /// Stretches, cuts and adds regions until they cover exactly these ascending ranges.
    pub fn cover(&mut self, ranges: &[Range<u32>]) {
        let old = std::mem::take(&mut self.all);
        for range in ranges.iter().filter(|range| !range.is_empty()) {
            let (first, mut covered) = (self.all.len(), None);
            let overlaps =
                |it: &&Region| it.addresses.start < range.end && range.start < it.addresses.end;
            for region in old.iter().filter(overlaps) {
                let gap = covered.map(|end| end..region.addresses.start);
                (self.all).extend(gap.filter(|gap| !gap.is_empty()).map(Region::new));
                self.all.push(region.clone());
                covered = Some(region.addresses.end);
            }
            (self.all).extend(covered.is_none().then(|| Region::new(range.clone())));
            let last = self.all.len() - 1;
            self.all[first].addresses.start = range.start;
            self.all[last].addresses.end = range.end;
        }
    }

    /// Cuts each into equal parts, as many as the largest size fits into it.
    pub fn divide_evenly(&mut self) {
        let largest = self.largest();
        for index in (0..self.all.len()).rev() {
            let pages = self.all[index].pages();
            let parts = (pages / largest).max(1);
            for part in (1..parts).rev() {
                self.split_at(index, part * (pages / parts));
            }
        }
    }

    /// The region keeps so many pages, and the rest become the next.
    pub fn split_at(&mut self, index: usize, pages: u32) {
        let mut rest = self.all[index].clone();
        rest.addresses.start += pages;
        self.all[index].addresses.end = rest.addresses.start;
        self.all.insert(index + 1, rest);
    }

    /// Ends an aggregation. Counts are alike if they differ by at most a tenth of the highest.
    pub fn age_and_merge(&mut self) {
        let mut threshold = self.all.iter().map(|it| it.accesses).max().unwrap_or(0) / 10;
        for region in &mut self.all {
            let is_steady = region.accesses.abs_diff(region.last_accesses) <= threshold;
            region.age = region.age.saturating_add(1) * u32::from(is_steady);
        }
        let (largest, Limits { most, samples, .. }) = (self.largest(), self.limits);
        loop {
            self.all.dedup_by(|next, region| {
                let merges = region.addresses.end == next.addresses.start
                    && region.accesses.abs_diff(next.accesses) <= threshold
                    && region.pages() + next.pages() <= largest;
                merges.then(|| region.absorb(next)).is_some()
            });
            if self.all.len() <= most as usize || threshold >= samples {
                return;
            }
            threshold = (2 * threshold).clamp(1, samples);
        }
    }

    /// Begins the next aggregation. Each region is split at a random tenth, and its first part once
    /// more if the last splits were all merged away, since those may have hidden a hot middle.
    pub fn reset_and_split(&mut self, random: &mut SmallRng) {
        for region in &mut self.all {
            region.last_accesses = std::mem::take(&mut region.accesses);
        }
        let (count, most) = (self.all.len(), self.limits.most as usize);
        if count > most / 2 {
            return;
        }
        let splits = 1 + usize::from(count == self.last_count && count < most / 3);
        self.last_count = count;
        for index in (0..count).rev() {
            for _ in 0..splits {
                let pages = u64::from(self.all[index].pages());
                let first = random.random_range(1..10_u64) * pages / 10;
                if pages > 2 && first > 0 {
                    self.split_at(index, first.try_into().unwrap_or(1));
                }
            }
        }
    }
}

/// All from the first address to the last, but for the two widest gaps.
pub fn without_widest_gaps(used: &[Range<u32>]) -> Vec<Range<u32>> {
    let mut gaps = Vec::from_iter(1..used.len());
    gaps.sort_by_key(|next| Reverse(used[*next].start - used[next - 1].end));
    gaps.truncate(2);
    let mut ranges: Vec<Range<u32>> = Vec::new();
    for (index, range) in used.iter().enumerate() {
        match ranges.last_mut().filter(|_| !gaps.contains(&index)) {
            Some(last) => last.end = range.end,
            None => ranges.push(range.clone()),
        }
    }
    ranges
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    /// Of 100 pages each, with these counts now and before, and an age of 4.
    fn row(most: u32, counts: &[(u32, u32)]) -> Regions {
        let region = |(nth, &(accesses, last_accesses)): (u32, _)| Region {
            addresses: nth * 100..(nth + 1) * 100,
            accesses,
            last_accesses,
            age: 4,
        };
        let mut regions = Regions::new(Limits {
            fewest: 3,
            most,
            samples: 20,
        });
        regions.all = (0..).zip(counts).map(region).collect();
        regions
    }

    fn ends(regions: &Regions) -> Vec<u32> {
        regions.all.iter().map(|it| it.addresses.end).collect()
    }

    #[test]
    fn neighbours_within_a_tenth_merge_up_to_a_size_and_a_change_resets_the_age() {
        let counts = [(20, 20), (18, 9), (15, 15), (0, 0), (0, 0), (0, 0)];
        let mut regions = row(1000, &counts);
        regions.age_and_merge();
        let found = (regions.all.iter()).map(|it| (it.addresses.end, it.accesses, it.age));
        let expected = [(200, 19, 2), (300, 15, 5), (500, 0, 5), (600, 0, 5)];
        assert_eq!(Vec::from_iter(found), expected);
    }

    #[test]
    fn too_many_regions_merge_though_they_differ() {
        let counts = [0, 7, 0, 7, 0, 20].map(|count| (count, count));
        let mut regions = row(4, &counts);
        regions.age_and_merge();
        assert_eq!(ends(&regions), [200, 400, 500, 600]);
    }

    #[test]
    fn regions_split_in_two_then_in_three_and_not_beyond_half_of_the_most() {
        let random = &mut SmallRng::seed_from_u64(1);
        let mut split = |most, last_count| {
            let mut regions = row(most, &[(0, 0); 6]);
            regions.last_count = last_count;
            regions.reset_and_split(random);
            assert_eq!(regions.all.iter().map(Region::pages).sum::<u32>(), 600);
            regions.all.len()
        };
        assert_eq!([split(100, 5), split(100, 6), split(11, 6)], [12, 18, 6]);
    }

    #[test]
    fn covering_keeps_what_is_known_and_leaves_the_two_widest_gaps_out() {
        let ranges = without_widest_gaps(&[50..120, 130..250, 400..500, 900..950]);
        assert_eq!(ranges, [50..250, 400..500, 900..950]);
        let mut regions = row(1000, &[(0, 0); 3]);
        regions.cover(&ranges);
        assert_eq!(ends(&regions), [100, 200, 250, 500, 950]);
        regions.cover(&[0..600, 900..999]);
        let ages = Vec::from_iter(regions.all.iter().map(|it| it.age));
        assert_eq!(ends(&regions), [100, 200, 250, 400, 600, 999]);
        assert_eq!(ages, [4, 4, 4, 0, 0, 0]);
    }
}
