//! How likely a page of each age is to be touched before the next scan.

use tiervm_units::{Age, AgeHistogram};

use crate::Scan;

/// What is left of a scan's evidence one scan later.
const MEMORY: f64 = 0.8;
/// With little evidence, a class is taken to behave as the younger one, as if this many pages had.
const PRIOR_PAGES: f64 = 8.0;
/// Ages are pooled: 0, 1, 2 to 3, 4 to 7 and so on.
const CLASSES: usize = 9;

fn class(age: Age) -> usize {
    (u8::BITS - age.0.leading_zeros()) as usize
}

#[derive(Default)]
pub struct Reuse {
    /// Decayed sums, by class: the pages that there were, and those of them that were touched.
    watched: [f64; CLASSES],
    touched: [f64; CLASSES],
    last_ages: AgeHistogram,
}

impl Reuse {
    pub fn observe(&mut self, scan: &Scan) {
        for sum in self.watched.iter_mut().chain(&mut self.touched) {
            *sum *= MEMORY;
        }
        for (age, pages) in self.last_ages.iter() {
            self.watched[class(age)] += pages as f64;
            self.touched[class(age)] += scan.promotions.at(age) as f64;
        }
        self.last_ages = scan.ages.clone();
    }

    /// The working set is sure to be touched.
    pub fn chance(&self, age: Age) -> f64 {
        (1..=class(age)).fold(1.0, |younger, class| {
            (self.touched[class] + younger * PRIOR_PAGES) / (self.watched[class] + PRIOR_PAGES)
        })
    }
}
