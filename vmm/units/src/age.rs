//! Page ages and histograms over them.

use serde::{Deserialize, Serialize};

/// Whole scan periods in which a page was not touched; it stops at 255.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Age(pub u8);

impl Age {
    /// The age of the working set.
    pub const HOT: Self = Self(0);
    /// The lowest age that counts as cold.
    pub const COLD: Self = Self(1);
    pub const MAX: Self = Self(u8::MAX);

    pub fn older(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Pages counted by age. Stored as a list indexed by age that ends at the oldest age counted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct AgeHistogram(Vec<u64>);

impl AgeHistogram {
    pub fn add(&mut self, age: Age, pages: u64) {
        let index = usize::from(age.0);
        if pages > 0 {
            if self.0.len() <= index {
                self.0.resize(index + 1, 0);
            }
            self.0[index] += pages;
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.iter().for_each(|(age, pages)| self.add(age, pages));
    }

    pub fn at(&self, age: Age) -> u64 {
        self.0.get(usize::from(age.0)).copied().unwrap_or(0)
    }

    /// Pages of this age or older.
    pub fn at_least(&self, age: Age) -> u64 {
        self.0.iter().skip(usize::from(age.0)).sum()
    }

    pub fn total(&self) -> u64 {
        self.at_least(Age::HOT)
    }

    /// Counts from the youngest age up.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Age, u64)> {
        (0..=u8::MAX).map(Age).zip(self.0.iter().copied())
    }
}

impl FromIterator<(Age, u64)> for AgeHistogram {
    fn from_iter<I: IntoIterator<Item = (Age, u64)>>(counts: I) -> Self {
        let mut histogram = Self::default();
        for (age, pages) in counts {
            histogram.add(age, pages);
        }
        histogram
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_accumulate_from_the_old_end() {
        let histogram: AgeHistogram = [(Age(0), 5), (Age(2), 3), (Age::MAX.older(), 1)]
            .into_iter()
            .collect();
        assert_eq!(histogram.total(), 9);
        assert_eq!(histogram.at_least(Age::COLD), 4);
        assert_eq!(histogram.at(Age::MAX), 1);
    }
}
