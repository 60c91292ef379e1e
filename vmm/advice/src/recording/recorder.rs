//! The recording, and the thread that keeps it.

use std::collections::HashMap;
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
pub use tiervm_cpu::LATENCY_FACTORS;
use tiervm_devices::TierSpec;
use tiervm_memory::{Memory, PageEvent, PageSample};
use tiervm_symbols::{Frame, Origin};
use tiervm_units::{EmulatedInstant, Page, Site};

/// Beyond this every other miss is dropped, and stands in its neighbour.
const MOST_MISSES: usize = 1 << 23;
/// Beyond these nothing more is kept. They take about a gigabyte, and hours to reach.
const MOST_EVENTS: usize = 1 << 23;
const MOST_STACKS: usize = 1 << 18;
/// Looks are taken in in batches, so that the guest's threads seldom have a thread to wake.
const BATCH_PERIOD: Duration = Duration::from_millis(20);
const MOST_WAITING: usize = 1024;

/// In seconds, what each of [`LATENCY_FACTORS`] would add with every page far.
pub type Delays = [f32; LATENCY_FACTORS.len()];

/// One sampled miss.
#[derive(Clone, Copy, Debug)]
pub struct Miss {
    pub page: Page,
    pub is_store: bool,
    /// The lines that it stands for.
    pub lines: f32,
    /// Its share of the look's stall, and of any delay.
    pub weight: f32,
    /// As in [`tiervm_cpu::Miss`], but as a multiple of the weight.
    pub after: Page,
    pub more_alone: f32,
}

/// A few milliseconds of one thread.
#[derive(Clone, Debug, Default)]
pub struct Look {
    pub start: EmulatedInstant,
    /// The time that the work took, and its stall in DRAM, in seconds.
    pub seconds: f32,
    pub stall: f32,
    pub delays: Delays,
    /// Read from memory and written back to it, prefetches included.
    pub bytes: [f32; 2],
    pub misses: Vec<Miss>,
    /// Samples of all stores, cached or not, each with how many it stands for.
    pub stores: Vec<(Page, f32)>,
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
    /// As the run left it. Its members were followed throughout.
    pub sample: PageSample,
    misses: usize,
    halvings: u32,
}

/// Call stacks, each with its share of a look.
type Stacks = Vec<(Vec<Frame>, f32)>;

pub(super) enum Job {
    /// There are only the pages' events.
    None,
    Look(Look, Stacks),
    Name(Site, Origin),
    Warm,
    Finish(mpsc::Sender<Recording>),
}

/// Hands jobs to the recording's own thread, each with the pages' events since the last. The lock
/// keeps those in order.
pub struct Recorder {
    jobs: Mutex<mpsc::SyncSender<(Vec<PageEvent>, Job)>>,
    /// Those that advice is to be given for.
    pub(super) page_tiers: Vec<TierSpec>,
}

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
    pub fn push(&mut self, event: Event) {
        if let Event::Pages(PageEvent::Used { sample, .. }) = event
            && sample != self.sample
        {
            self.narrow_to(sample);
        }
        self.is_cut_short |= self.events.len() >= MOST_EVENTS;
        if !self.is_cut_short {
            self.events.push(event);
        }
    }

    /// Forgets the pages that are members no longer.
    fn narrow_to(&mut self, sample: PageSample) {
        fn narrow<T>(pages: &mut Vec<(Page, T)>, sample: PageSample) -> bool {
            pages.retain(|(page, _)| sample.has(*page));
            pages.shrink_to_fit();
            !pages.is_empty()
        }
        self.sample = sample;
        self.events.retain_mut(|event| match event {
            Event::Pages(PageEvent::Used { pages, .. }) => narrow(pages, sample),
            Event::Pages(PageEvent::Weighed { pages, .. }) => narrow(pages, sample),
            _ => true,
        });
    }

    fn add(&mut self, mut look: Look, stacks: Stacks) {
        for (mut stack, share) in stacks {
            if self.stacks.len() >= MOST_STACKS && !self.stacks.contains_key(&stack) {
                stack.truncate(1);
            }
            let sums = self.stacks.entry(stack).or_default();
            (sums.iter_mut().zip(look.delays)).for_each(|(sum, delay)| *sum += delay * share);
        }
        (0..self.halvings).for_each(|_| halve(&mut look.misses));
        self.misses += look.misses.len();
        self.push(Event::Look(Box::new(look)));
        // Each look keeps a miss, however often it is halved.
        if self.misses > MOST_MISSES + self.events.len() {
            self.thin_out();
        }
    }

    fn work(&mut self, job: Job) {
        match job {
            Job::Look(look, stacks) if !self.is_cut_short => self.add(look, stacks),
            Job::Name(site, origin) if self.origins.len() < MOST_STACKS => {
                self.origins.entry(site).or_insert(origin);
            }
            Job::None | Job::Look(..) | Job::Name(..) => {}
            Job::Warm => {
                self.push(Event::Warm);
                self.stacks.clear();
            }
            Job::Finish(owner) => drop(owner.send(std::mem::take(self))),
        }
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
    pub fn start(page_tiers: Vec<TierSpec>) -> std::io::Result<Self> {
        let (sender, jobs) = mpsc::sync_channel::<(Vec<PageEvent>, Job)>(MOST_WAITING);
        let mut recording = Recording::default();
        std::thread::Builder::new()
            .name("tiervm-recorder".into())
            .spawn(move || {
                while let Ok(first) = jobs.recv() {
                    for (events, job) in std::iter::once(first).chain(jobs.try_iter()) {
                        (events.into_iter()).for_each(|event| recording.push(Event::Pages(event)));
                        recording.work(job);
                    }
                    std::thread::sleep(BATCH_PERIOD);
                }
            })?;
        Ok(Self {
            jobs: Mutex::new(sender),
            page_tiers,
        })
    }

    pub(super) fn send(&self, memory: Option<&Memory>, job: Job) {
        let sender = self.jobs.lock();
        sender
            .send((
                memory.map(Memory::take_page_events).unwrap_or_default(),
                job,
            ))
            .ok();
    }

    /// After the run.
    pub fn finish(&self) -> Option<Recording> {
        let (owner, finished) = mpsc::channel();
        self.send(None, Job::Finish(owner));
        finished.recv().ok()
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
            after: Page(page),
            more_alone: 0.0,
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
