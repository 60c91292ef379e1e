//! What a run keeps for advice: the pages that the guest took and freed, and each trace's misses.

use std::collections::HashMap;

use parking_lot::Mutex;
use tiervm_memory::{Memory, PageEvent};
use tiervm_symbols::{Frame, Origin};
pub use tiervm_timing::sampler::LATENCY_FACTORS;
use tiervm_units::{EmulatedInstant, Page, Site};

/// Beyond this every other miss is dropped, and stands in its neighbour.
const MOST_MISSES: usize = 1 << 23;
/// Beyond these nothing more is kept. They take about a gigabyte, and hours to reach.
const MOST_EVENTS: usize = 1 << 23;
const MOST_STACKS: usize = 1 << 18;

/// In seconds, what each of [`LATENCY_FACTORS`] would add with every page far.
pub type Delays = [f32; LATENCY_FACTORS.len()];

/// A page's loads, or its stores, in one trace.
#[derive(Clone, Copy, Debug)]
pub struct Miss {
    pub page: Page,
    pub is_store: bool,
    /// Lines, over all the work that the trace stands for.
    pub lines: f32,
    /// Its share of the trace's stall, and of any delay.
    pub weight: f32,
}

/// One trace of one thread, scaled to the work that it stands for.
#[derive(Clone, Debug, Default)]
pub struct Look {
    pub start: EmulatedInstant,
    /// The time that the work took, and its stall in DRAM, in seconds.
    pub seconds: f32,
    pub stall: f32,
    pub delays: Delays,
    /// As [`tiervm_timing::sampler::Studied::bend`].
    pub bend: f32,
    pub misses: Vec<Miss>,
}

#[derive(Clone, Debug)]
pub enum Event {
    Pages(PageEvent),
    Look(Box<Look>),
    /// The program has ended its warm-up.
    Warm,
}

#[derive(Default)]
pub struct Recording {
    pub events: Vec<Event>,
    /// Since the warm-up, by call stack with the innermost frame first.
    pub stacks: HashMap<Vec<Frame>, Delays>,
    pub origins: HashMap<Site, Origin>,
    /// The run went on for longer than could be kept.
    pub is_cut_short: bool,
    misses: usize,
    halvings: u32,
}

#[derive(Default)]
pub struct Recorder(Mutex<Recording>);

fn halve(misses: &mut Vec<Miss>) {
    let join = |pair: &[Miss]| {
        let (weight, lines) =
            (pair.iter()).fold((0.0, 0.0), |sum, it| (sum.0 + it.weight, sum.1 + it.lines));
        // By lot, so that the heavier is more often the one that stays.
        let lot = (pair[0].page.0.wrapping_mul(0x9e37_79b9) >> 16) as f32 / 65_536.0;
        let kept = pair[usize::from(lot * weight > pair[0].weight) % pair.len()];
        Miss {
            weight,
            lines,
            ..kept
        }
    };
    *misses = misses.chunks(2).map(join).collect();
}

impl Recording {
    fn push(&mut self, event: Event) {
        self.is_cut_short |= self.events.len() >= MOST_EVENTS;
        if !self.is_cut_short {
            self.events.push(event);
        }
    }

    fn catch_up(&mut self, memory: &Memory) {
        (memory.take_page_events().into_iter()).for_each(|event| self.push(Event::Pages(event)));
    }

    fn thin_out(&mut self) {
        (self.misses, self.halvings) = (0, self.halvings + 1);
        for event in &mut self.events {
            if let Event::Look(look) = event {
                halve(&mut look.misses);
                self.misses += look.misses.len();
            }
        }
    }
}

impl Recorder {
    /// `stacks` has each call stack's share of the look's delays.
    pub(crate) fn add(&self, memory: &Memory, mut look: Look, stacks: Vec<(Vec<Frame>, f32)>) {
        let recording = &mut *self.0.lock();
        recording.catch_up(memory);
        if recording.is_cut_short {
            return;
        }
        for (mut stack, share) in stacks {
            if recording.stacks.len() >= MOST_STACKS && !recording.stacks.contains_key(&stack) {
                stack.truncate(1);
            }
            let sums = recording.stacks.entry(stack).or_default();
            (sums.iter_mut().zip(look.delays)).for_each(|(sum, delay)| *sum += delay * share);
        }
        (0..recording.halvings).for_each(|_| halve(&mut look.misses));
        recording.misses += look.misses.len();
        recording.push(Event::Look(Box::new(look)));
        // Each look keeps a miss, however often it is halved.
        if recording.misses > MOST_MISSES + recording.events.len() {
            recording.thin_out();
        }
    }

    pub fn name_site(&self, site: Site, origin: Origin) {
        let origins = &mut self.0.lock().origins;
        if origins.len() < MOST_STACKS {
            origins.entry(site).or_insert(origin);
        }
    }

    pub fn mark_warm(&self, memory: &Memory) {
        let mut recording = self.0.lock();
        recording.catch_up(memory);
        recording.push(Event::Warm);
        recording.stacks.clear();
    }

    pub fn finish(&self, memory: &Memory) -> Recording {
        let mut recording = self.0.lock();
        recording.catch_up(memory);
        std::mem::take(&mut recording)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn halving_keeps_the_sums_and_each_kind_of_pages_share() {
        let miss = |page: u32| Miss {
            page: Page(page),
            is_store: false,
            lines: 2.0,
            weight: [1.0, 3.0][page as usize % 2],
        };
        let mut misses = Vec::from_iter((0..2001).map(miss));
        halve(&mut misses);
        let odd = misses.iter().filter(|it| it.page.0 % 2 == 1);
        assert!((odd.map(|it| it.weight).sum::<f32>() - 3000.0).abs() < 100.0);
        assert_eq!(misses.iter().map(|it| it.lines).sum::<f32>(), 4002.0);
    }
}
