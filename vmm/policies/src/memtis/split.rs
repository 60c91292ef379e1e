//! Which huge pages MEMTIS splits: the most skewed, and more the more hits small pages would gain.

use tiervm_settings::{SettingError, Settings};
use tiervm_units::Page;

use crate::context::whole;
use crate::heat::{BINS, bin_of, threshold};
use crate::{Action, Context, Place};

/// The hits that small pages are expected to get are discounted to this.
const DISCOUNT: f64 = 0.95;
/// The share of the estimate that is split at once.
const CAUTION: f64 = 0.4;

pub struct Splitter {
    /// How much slower the nearest tier is than DRAM, over DRAM's latency.
    latency_gap: f64,
    /// As if every page were small, and the lowest bin that would then be hot.
    histogram: [u64; BINS],
    hot: usize,
    /// Since the last cooling: samples, those in DRAM, and those on a small page that was hot.
    samples: u64,
    hits: u64,
    possible_hits: u64,
    /// The huge pages that have a hot small one, and their skew.
    skewed: Vec<(Page, f64)>,
}

impl Splitter {
    pub fn read(keys: &mut Settings, context: &Context) -> Result<Option<Self>, SettingError> {
        if !context.huge_pages {
            keys.refuse("split", "there are no huge pages without vm.huge_pages")?;
            return Ok(None);
        }
        let splits = keys.flag("split", true, "Split huge pages that are hot only in part")?;
        let nearest = context.tiers.iter().find(|tier| tier.byte_addressable);
        let ratio = nearest.map_or(1.0, |it| {
            it.read_latency.div_duration_f64(context.dram_latency)
        });
        Ok(splits.then(|| Self {
            latency_gap: ratio - 1.0,
            histogram: [0; BINS],
            hot: 1,
            samples: 0,
            hits: 0,
            possible_hits: 0,
            skewed: Vec::new(),
        }))
    }

    fn is_hot(&self, count: u16) -> bool {
        bin_of(count.into(), 1) >= self.hot
    }

    /// `count` is the small page's before this sample.
    pub fn note_sample(&mut self, count: u16, place: Place) {
        self.samples += 1;
        self.hits += u64::from(place == Place::Dram);
        self.possible_hits += u64::from(self.is_hot(count));
    }

    pub fn begin_census(&mut self) {
        self.histogram = [0; BINS];
        self.skewed.clear();
    }

    pub fn census(&mut self, first: Page, counts: &[u16], is_huge: bool) {
        let (mut squares, mut hot) = (0.0, 0.0);
        for &count in counts {
            self.histogram[bin_of(count.into(), 1)] += 1;
            squares += f64::from(count).powi(2);
            hot += f64::from(u8::from(self.is_hot(count)));
        }
        if is_huge && hot > 0.0 {
            self.skewed.push((first, squares / (hot * hot)));
        }
    }

    pub fn end_census(&mut self, room: u64, has_cooled: bool) -> Option<Action> {
        (self.hot, _) = threshold(&self.histogram, room);
        if !has_cooled {
            return None;
        }
        let [samples, hits, possible] =
            [&mut self.samples, &mut self.hits, &mut self.possible_hits]
                .map(|count| std::mem::take(count) as f64);
        let gain = (possible * DISCOUNT - hits) / samples.max(1.0);
        let count = whole((gain * self.latency_gap * CAUTION * self.skewed.len() as f64).ceil());
        self.skewed.sort_by(|a, b| b.1.total_cmp(&a.1));
        let most_skewed = (0..count).zip(&self.skewed).map(|(_, (page, _))| *page);
        (count > 0).then(|| Action::Split(most_skewed.collect()))
    }
}
