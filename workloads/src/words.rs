//! Page-aligned memory, and ways to scatter accesses over it.

use std::ops::{Deref, DerefMut};

use rand::Rng;
use rand::rngs::SmallRng;

use crate::error::Error;
use crate::options::{nearest, part};

pub const PAGE_BYTES: usize = 4096;
pub const PAGE_WORDS: usize = PAGE_BYTES / 8;

/// An array that starts on a page boundary, so that a workload knows which page it touches.
pub struct Aligned<T> {
    items: Vec<T>,
    start: usize,
}

impl<T: Default> Aligned<T> {
    /// Writes each item once, in order.
    pub fn new(length: usize, item: impl FnMut(usize) -> T) -> Result<Self, Error> {
        let mut items = Vec::<T>::new();
        items
            .try_reserve_exact(length + PAGE_BYTES / size_of::<T>())
            .map_err(|_| Error::Allocation(length * size_of::<T>()))?;
        let start = items.as_ptr().addr().wrapping_neg() % PAGE_BYTES / size_of::<T>();
        items.resize_with(start, T::default);
        items.extend((0..length).map(item));
        Ok(Self { items, start })
    }
}

impl<T> Deref for Aligned<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.items[self.start..]
    }
}

impl<T> DerefMut for Aligned<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items[self.start..]
    }
}

/// Scrambles a word; no two inputs give one output.
#[inline(always)]
pub fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word ^ (word >> 32)
}

/// Maps a scrambled word evenly onto `0..count`.
#[inline(always)]
pub fn below(word: u64, count: usize) -> usize {
    usize::try_from((u128::from(word) * count as u128) >> 64).unwrap_or_default()
}

/// A one-to-one map of `0..count` that sends neighbours far apart.
#[derive(Clone, Copy)]
pub struct Scatter {
    count: usize,
    step: usize,
}

impl Scatter {
    pub fn new(count: usize) -> Self {
        let coprime = |&step: &usize| {
            let (mut a, mut b) = (step, count);
            while b > 0 {
                (a, b) = (b, a % b);
            }
            a == 1
        };
        // Steps of the golden section spread the most evenly.
        let step = (part(count, 0.618)..).find(coprime).unwrap_or(1);
        Self { count, step }
    }

    #[inline]
    pub fn place(self, index: usize) -> usize {
        usize::try_from(index as u128 * self.step as u128 % self.count as u128).unwrap_or_default()
    }
}

/// Draws ranks from `0..count`; rank 0 is the most popular.
#[derive(Clone, Copy)]
pub struct Zipf(rand_distr::Zipf<f64>, usize);

impl Zipf {
    pub fn new(count: usize, skew: f64) -> Result<Self, Error> {
        rand_distr::Zipf::new(count as f64, skew)
            .map(|ranks| Self(ranks, count))
            .map_err(|error| Error::Usage(error.to_string()))
    }

    #[inline]
    pub fn draw(&self, random: &mut SmallRng) -> usize {
        nearest(random.sample(self.0)).clamp(1, self.1) - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_start_on_a_page() {
        let array = Aligned::new(1000, |index| index as u64).unwrap();
        assert_eq!(array.as_ptr().addr() % PAGE_BYTES, 0);
        assert!(array.iter().copied().eq(0..1000));
    }

    #[test]
    fn scatter_reaches_every_place_once() {
        for count in [1, 2, 30, 1000, 4096] {
            let mut places: Vec<_> = (0..count).map(|i| Scatter::new(count).place(i)).collect();
            places.sort_unstable();
            assert!(places.into_iter().eq(0..count));
        }
    }
}
