//! Data that compresses by a chosen ratio, and that can be computed again to check any word.

use std::ops::Range;

use crate::options::{self, nearest};
use crate::words::{PAGE_WORDS, mix};

/// A compressible page is a run of records: some words of noise, then words that recur.
pub const RECORD_WORDS: usize = 32;

#[derive(clap::Args, Clone, Copy)]
pub struct Compressibility {
    /// How far the compressible pages compress, from 1 to 16
    #[arg(long, default_value = "3", value_name = "RATIO", value_parser = ratio)]
    compression: f64,
    /// The share of pages that do not compress
    #[arg(long, default_value = "31%", value_name = "PERCENT", value_parser = options::share)]
    incompressible: f64,
}

#[cfg(test)]
impl Compressibility {
    /// What Google measured over its fleet's cold pages.
    pub const TYPICAL: Self = Self {
        compression: 3.0,
        incompressible: 0.31,
    };
}

fn ratio(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|ratio| (1.0..=16.0).contains(ratio))
        .ok_or_else(|| "give a ratio from 1 to 16".into())
}

#[derive(Clone, Copy)]
pub struct Content {
    seed: u64,
    /// The mean words of noise in a record, in 65,536ths. Each page has a whole number of them.
    noise: usize,
    /// Pages whose 16-bit hash is below this are all noise.
    noise_pages: u64,
}

impl Content {
    pub fn new(shape: Compressibility, seed: u64) -> Self {
        // What zstd spends in each record on saying what recurs.
        const RECURRING_WORDS: f64 = 0.8;
        let noise_words = RECORD_WORDS as f64 / shape.compression - RECURRING_WORDS;
        Self {
            seed: mix(seed.wrapping_add(1)),
            noise: nearest(noise_words * 65536.0),
            noise_pages: nearest(shape.incompressible * 65536.0) as u64,
        }
    }

    /// The word at `index` after `version` rewrites.
    #[inline(always)]
    pub fn word(&self, index: usize, version: u32) -> u64 {
        self.word_of(self.noise_words_at(index), index, version)
    }

    /// Whether `read` finds the right word at every index of `range`.
    #[inline(always)]
    pub fn matches(&self, range: Range<usize>, version: u32, read: impl Fn(usize) -> u64) -> bool {
        let (mut index, mut difference) = (range.start, 0);
        while index < range.end {
            let noise_words = self.noise_words_at(index);
            let page_end = range.end.min((index / PAGE_WORDS + 1) * PAGE_WORDS);
            while index < page_end {
                difference |= read(index) ^ self.word_of(noise_words, index, version);
                index += 1;
            }
        }
        difference == 0
    }

    #[inline(always)]
    fn noise_words_at(&self, index: usize) -> usize {
        let page = (index / PAGE_WORDS) as u64;
        let hash = mix(!page ^ self.seed);
        if hash >> 48 < self.noise_pages {
            RECORD_WORDS
        } else {
            (self.noise + (hash & 0xffff) as usize) >> 16
        }
    }

    #[inline(always)]
    fn word_of(&self, noise_words: usize, index: usize, version: u32) -> u64 {
        if index % RECORD_WORDS < noise_words {
            mix(self.seed ^ index as u64 ^ (u64::from(version) << 38))
        } else {
            u64::from_le_bytes(*b"\"flag\":0")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of pages that zswap would refuse, and the ratio of the others.
    fn measure(shape: Compressibility) -> (f64, f64) {
        let content = Content::new(shape, 7);
        let kept: Vec<usize> = (0..1000)
            .map(|page| {
                let words = page * PAGE_WORDS..(page + 1) * PAGE_WORDS;
                let data: Vec<u8> = words
                    .flat_map(|i| content.word(i, 0).to_le_bytes())
                    .collect();
                zstd::bulk::compress(&data, 1).unwrap().len()
            })
            .filter(|&bytes| bytes <= 2990)
            .collect();
        let ratio = (kept.len() * 4096) as f64 / kept.iter().sum::<usize>() as f64;
        (1.0 - kept.len() as f64 / 1000.0, ratio)
    }

    #[test]
    fn pages_compress_as_asked() {
        for (compression, incompressible) in [
            (3.0, 0.31),
            (2.0, 0.0),
            (6.0, 0.8),
            (8.0, 0.0),
            (11.0, 0.0),
            (16.0, 0.0),
        ] {
            let (refused, ratio) = measure(Compressibility {
                compression,
                incompressible,
            });
            assert!((refused - incompressible).abs() < 0.04, "{refused}");
            assert!(
                (ratio / compression - 1.0).abs() < 0.1,
                "{ratio} for {compression}"
            );
        }
    }

    #[test]
    fn a_stale_moved_or_damaged_word_is_noticed() {
        let content = Content::new(Compressibility::TYPICAL, 1);
        let range = || 500..1100;
        assert!(content.matches(range(), 2, |i| content.word(i, 2)));
        assert!(!content.matches(range(), 2, |i| content.word(i, 1)));
        assert!(!content.matches(range(), 2, |i| content.word(i + PAGE_WORDS, 2)));
        assert!(!content.matches(range(), 2, |i| content.word(i, 2) ^ u64::from(i == 1099)));
    }
}
