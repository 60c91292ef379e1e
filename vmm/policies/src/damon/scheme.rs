//! A scheme: an action for the regions of some pattern, the likeliest first, within a quota.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use tiervm_units::PAGE_BYTES;

use super::quota::Quota;
use super::regions::{Region, Regions};
use crate::{Destination, Filter, PageKind, Status};

const TOP_SCORE: usize = 99;
/// An age counts by the bits of its seconds, up to this many.
const AGE_BITS: u32 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefers {
    Hot,
    Cold,
}

#[derive(Clone, Copy)]
pub struct Priorities {
    pub prefers: Prefers,
    pub frequency_weight: u32,
    pub age_weight: u32,
    /// One step of age, before `time.scale`.
    pub aggregation: Duration,
}

impl Priorities {
    fn score(&self, region: &Region, samples: u32) -> usize {
        let frequency = region.accesses * 100 / samples;
        let seconds = self.aggregation.saturating_mul(region.age).as_secs();
        let bits = (u64::BITS - seconds.leading_zeros()).min(AGE_BITS);
        // Age makes an idle region colder, and a busy one hotter.
        let age = match frequency {
            0 => AGE_BITS - bits,
            _ => AGE_BITS + bits,
        } * 100
            / (2 * AGE_BITS);
        let weighted = self.frequency_weight * frequency + self.age_weight * age;
        let hotness = (weighted / (self.frequency_weight + self.age_weight)) as usize;
        let hotness = hotness * TOP_SCORE / 100;
        match self.prefers {
            Prefers::Hot => hotness,
            Prefers::Cold => TOP_SCORE - hotness,
        }
    }
}

/// Shares of free memory. A scheme stops outside `low` to `high`, and starts again under `middle`.
#[derive(Clone, Copy)]
pub struct Watermarks {
    pub high: f64,
    pub middle: f64,
    pub low: f64,
}

/// What a scheme does with a region's pages.
#[derive(Clone, Copy)]
pub struct Treatment {
    pub kind: PageKind,
    pub filter: Option<Filter>,
    pub to: Destination,
}

pub struct Scheme {
    pub name: &'static str,
    pub treatment: Treatment,
    pub accesses: RangeInclusive<u32>,
    pub min_age: u32,
    pub priorities: Priorities,
    pub watermarks: Option<Watermarks>,
    pub quota: Quota,
    pub progress: Progress,
}

#[derive(Default)]
pub struct Progress {
    pub is_stopped: bool,
    /// Where the quota last ran out. The next pass begins there, so that every region has its turn.
    resumes_at: u32,
    pub tried_pages: u64,
    pub applied_pages: u64,
}

impl Scheme {
    pub fn follow_watermarks(&mut self, free: f64) {
        if let Some(Watermarks { high, middle, low }) = self.watermarks {
            let is_stopped = &mut self.progress.is_stopped;
            *is_stopped = !(low..=high).contains(&free) || *is_stopped && free >= middle;
        }
    }

    fn suits(&self, region: &Region) -> bool {
        self.accesses.contains(&region.accesses) && region.age >= self.min_age
    }

    /// The score from which the regions that suit it fill so many bytes.
    fn lowest_score(&self, regions: &Regions, bytes: u64) -> usize {
        let mut by_score = [0; TOP_SCORE + 1];
        for region in regions.all.iter().filter(|region| self.suits(region)) {
            let score = self.priorities.score(region, regions.limits.samples);
            by_score[score] += u64::from(region.pages()) * PAGE_BYTES;
        }
        let mut sum = 0;
        let fills = |size: &u64| {
            sum += size;
            sum >= bytes
        };
        by_score.iter().rposition(fills).unwrap_or(0)
    }

    /// Chooses the addresses to act on, at most `room` of them, and makes their regions young.
    pub fn apply(&mut self, regions: &mut Regions, room: u64, status: &Status) -> Vec<Range<u32>> {
        let (mut chosen, room) = (Vec::new(), room.saturating_mul(PAGE_BYTES));
        if self.progress.is_stopped {
            return chosen;
        }
        self.quota.renew(status);
        let lowest_score = self.lowest_score(regions, self.quota.bytes.min(room));
        let mut left = self
            .quota
            .bytes
            .saturating_sub(self.quota.charged)
            .min(room);
        for index in 0.. {
            if left == 0 || index == regions.all.len() {
                break;
            }
            let is_skipped = self.skips(regions, index);
            let (region, samples) = (&regions.all[index], regions.limits.samples);
            let pages = (region.pages()).min((left / PAGE_BYTES).try_into().unwrap_or(u32::MAX));
            if is_skipped
                || pages == 0
                || !self.suits(region)
                || self.priorities.score(region, samples) < lowest_score
            {
                continue;
            }
            if pages < region.pages() {
                regions.split_at(index, pages);
            }
            let (region, bytes) = (&mut regions.all[index], u64::from(pages) * PAGE_BYTES);
            region.age = 0;
            chosen.push(region.addresses.clone());
            self.progress.tried_pages += u64::from(pages);
            self.quota.charged += bytes;
            left -= bytes;
            if left == 0 {
                self.progress.resumes_at = region.addresses.end;
            }
        }
        chosen
    }

    /// Whether the region has had its turn. Of one that has in part, it is cut down to that.
    fn skips(&mut self, regions: &mut Regions, index: usize) -> bool {
        let (Range { start, end }, at) = (
            regions.all[index].addresses.clone(),
            self.progress.resumes_at,
        );
        if start < at && at < end {
            regions.split_at(index, at - start);
        }
        if index + 1 == regions.all.len() {
            self.progress.resumes_at = 0;
        }
        start < at
    }
}
