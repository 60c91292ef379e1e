//! What `lru` on a page tier costs with less DRAM, from a rehearsal of the pager over the sample's uses.

use std::collections::HashMap;
use std::time::Duration;

use tiervm_devices::{Direction, TierSpec};
use tiervm_memory::{PageEvent, PageSample, Refault, Rehearsal, Stage, Use};
use tiervm_settings::Settings;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page};

use crate::Question;
use crate::curve::Prediction;
use crate::recording::{Event, Recording};
use crate::threads::{Weights, interval_of};

/// That of the profiles that check the advice.
pub const PAGER_SCAN_PERIOD: Duration = Duration::from_secs(1);
/// Beyond this slowdown, and twice the target, the pager thrashes and gets no figure.
const THRASHING: f64 = 10.0;

/// Pages are numbered by their blocks.
#[derive(Clone, Copy)]
enum Step {
    Take(Page, bool),
    /// Whether it is read in one request with the page before it.
    Touch(Page, bool),
    /// What it takes from now on in the compressed store.
    Change(Page, Option<u16>),
    Free(Page),
    /// Milliseconds have passed, and a delay has this weight from now on.
    Pass(u32, f64),
    Warm,
}

/// What a recording has of the sample's members, for one tier.
pub struct Paging<'a> {
    question: &'a Question<'a>,
    tier: &'a TierSpec,
    sample: PageSample,
    steps: Vec<Step>,
    /// The most that were held at once: of members, and of all pages.
    peaks: [u64; 2],
    measured: Duration,
}

impl<'a> Paging<'a> {
    /// `store` is the tier's number among those that compress.
    pub fn new(
        recording: &Recording,
        question: &'a Question,
        tier: &'a TierSpec,
        store: Option<usize>,
    ) -> Self {
        let (sample, mut steps) = (recording.sample, Vec::new());
        let weights = Weights::of(recording);
        let block = |page| Page(sample.block_of(page));
        let (mut held, mut peaks) = ([0_u64; 2], [0; 2]);
        let (mut now, mut warm) = (EmulatedInstant::START, EmulatedInstant::START);
        // A page is weighed some time after a write, and has that size from the write on.
        let mut unweighed = HashMap::new();
        for event in &recording.events {
            let mut change = |steps: &mut Vec<Step>, page| {
                if store.is_some() {
                    unweighed.entry(page).or_insert_with(|| {
                        steps.push(Step::Change(block(page), None));
                        steps.len() - 1
                    });
                }
            };
            match event {
                Event::Pages(PageEvent::Taken {
                    pages, are_files, ..
                }) => {
                    for page in sample.members(*pages) {
                        steps.push(Step::Take(block(page), *are_files));
                        if !are_files {
                            change(&mut steps, page);
                        }
                        held[0] += 1;
                    }
                    held[1] += u64::from(pages.count);
                    peaks = [0, 1].map(|it| held[it].max(peaks[it]));
                }
                Event::Pages(PageEvent::Freed(pages)) => {
                    for page in sample.members(*pages) {
                        steps.push(Step::Free(block(page)));
                        unweighed.remove(&page);
                        held[0] = held[0].saturating_sub(1);
                    }
                    held[1] = held[1].saturating_sub(pages.count.into());
                }
                Event::Pages(PageEvent::Used { at, pages, .. }) => {
                    let passed = u32::try_from((*at - now).as_millis()).unwrap_or(u32::MAX);
                    now += Duration::from_millis(passed.into());
                    let weight = weights.at(interval_of(now));
                    steps.extend((passed > 0).then_some(Step::Pass(passed, weight)));
                    for &(page, used) in pages {
                        steps.push(Step::Touch(block(page), used == Use::ReadsOn));
                        if used == Use::Writes {
                            change(&mut steps, page);
                        }
                    }
                }
                Event::Pages(PageEvent::Weighed { store: own, pages }) if store == Some(*own) => {
                    for &(page, bytes) in pages {
                        if let Some(index) = unweighed.remove(&page) {
                            steps[index] = Step::Change(block(page), bytes);
                        }
                    }
                }
                Event::Warm => {
                    steps.push(Step::Warm);
                    warm = now;
                }
                Event::Pages(PageEvent::Weighed { .. }) | Event::Look(_) => {}
            }
        }
        Self {
            question,
            tier,
            sample,
            steps,
            peaks,
            measured: now - warm,
        }
    }

    /// None if the pager would thrash, or the run would end for want of room.
    pub fn predict(&self, dram_pages: u64, slowdown_a_second: f64) -> Option<Prediction> {
        let context = self.question.context(self.tier, dram_pages);
        let policy = tiervm_policies::build("lru", &mut Settings::default(), &context);
        let stage = Stage {
            sample: self.sample,
            // So that the lot does not decide whether all of them fit.
            dram_pages: (dram_pages * self.peaks[0].max(1)).div_ceil(self.peaks[1].max(1)),
            dram: self.question.dram,
            storage: self.question.storage,
            tier: self.tier,
            policy: policy.expect("it has no keys"),
        };
        stage.rehearse(|pager| {
            Some(Prediction {
                slowdown: self.play(pager, slowdown_a_second)?,
                compressed_bytes: self.tier.compresses().then(|| pager.peak_stored_bytes()),
            })
        })
    }

    fn play(&self, pager: &mut Rehearsal, slowdown_a_second: f64) -> Option<f64> {
        let storage = self.question.storage.open();
        let rate = storage.bandwidth(Direction::Read);
        let [from_tier, from_storage, reading_on] = [
            self.tier.latency(Direction::Read).as_secs_f64(),
            storage.latency(Direction::Read).as_secs_f64(),
            rate.map_or(0.0, |it| PAGE_BYTES as f64 / it as f64),
        ]
        .map(|seconds| seconds * f64::from(1_u32 << self.sample.level) * slowdown_a_second);
        let mut is_warm = !self.steps.iter().any(|it| matches!(it, Step::Warm));
        let most = THRASHING.max(self.question.target * 2.0);
        let (mut slowdown, mut since_scan, mut scanned) = (0.0, 0.0, EmulatedInstant::START);
        let mut weight = 1.0;
        for &step in &self.steps {
            match step {
                Step::Take(page, is_file) => pager.take(page, is_file)?,
                Step::Touch(page, reads_on) => {
                    let added = match pager.touch(page)? {
                        None => continue,
                        Some(Refault::Tier) => from_tier,
                        Some(Refault::Storage) if reads_on => reading_on,
                        Some(Refault::Storage) => from_storage,
                    };
                    let added = added * weight;
                    slowdown += added;
                    since_scan += added * self.measured.as_secs_f64();
                    if is_warm && slowdown > most {
                        return None;
                    }
                }
                Step::Change(page, bytes) => pager.change(page, bytes),
                Step::Free(page) => pager.free(page),
                Step::Pass(milliseconds, from_now) => {
                    since_scan += f64::from(milliseconds) / 1e3;
                    weight = from_now;
                }
                Step::Warm => (slowdown, is_warm) = (0.0, true),
            }
            while since_scan >= PAGER_SCAN_PERIOD.as_secs_f64() {
                since_scan -= PAGER_SCAN_PERIOD.as_secs_f64();
                scanned += PAGER_SCAN_PERIOD;
                pager.scan(scanned);
            }
        }
        Some(slowdown)
    }
}

#[cfg(test)]
mod tests {
    use tiervm_units::{PageRange, Site};

    use super::*;
    use crate::testing::{Machine, tier};

    const SAMPLE: PageSample = PageSample { level: 2 };
    const PAGES: u32 = 8000;

    /// All pages are taken. The first `looped` are then used in order ten times, after one lap of warm-up.
    fn recording(looped: u32, are_files: bool, used: Use) -> Recording {
        let mut recording = Recording::default();
        recording.push(Event::Pages(PageEvent::Taken {
            pages: PageRange::new(Page(0), PAGES),
            site: Site::default(),
            are_huge: false,
            are_files,
        }));
        for lap in 0..11 {
            let members = SAMPLE.members(PageRange::new(Page(0), looped));
            recording.events.extend((lap == 1).then_some(Event::Warm));
            recording.push(Event::Pages(PageEvent::Used {
                at: EmulatedInstant::START + Duration::from_millis(10) * lap,
                sample: SAMPLE,
                pages: members.map(|page| (page, used)).collect(),
            }));
        }
        recording
    }

    /// The slowdown is the delay in seconds.
    fn predict(recording: &Recording, tier: &TierSpec, dram_pages: u64) -> Option<Prediction> {
        let machine = Machine::default();
        let question = machine.question(tier);
        let store = tier.compresses().then_some(0);
        Paging::new(recording, &question, tier, store).predict(dram_pages, 1.0)
    }

    fn milliseconds(prediction: Option<Prediction>) -> Option<f64> {
        prediction.map(|it| (it.slowdown * 1e3).round())
    }

    #[test]
    fn a_loop_faults_throughout_unless_it_fits() {
        let rdma = tier("rdma", &[("read_latency", "10us")]);
        for (looped, dram, delay) in [(8000, 8000, 0.0), (8000, 6000, 800.0), (1600, 2500, 0.0)] {
            let recording = recording(looped, false, Use::Reads);
            assert_eq!(milliseconds(predict(&recording, &rdma, dram)), Some(delay));
        }
    }

    #[test]
    fn a_pager_that_thrashes_or_fills_its_tier_has_no_figure() {
        let slow = tier("rdma", &[("read_latency", "1ms")]);
        assert!(predict(&recording(8000, false, Use::Reads), &slow, 6000).is_none());
        let (idle, small) = (recording(4, false, Use::Reads), [("capacity", "16MiB")]);
        assert!(predict(&idle, &tier("rdma", &small), 4500).is_some());
        assert!(predict(&idle, &tier("rdma", &small), 3500).is_none());
    }

    #[test]
    fn a_file_comes_back_from_storage_and_a_long_read_at_its_bandwidth() {
        let delay = |used| predict(&recording(8000, true, used), &tier("rdma", &[]), 6000);
        assert_eq!(milliseconds(delay(Use::Reads)), Some(80.0 * 78.0));
        assert_eq!(milliseconds(delay(Use::ReadsOn)), Some(479.0));
    }

    #[test]
    fn pages_that_do_not_compress_stay_in_dram_and_the_rest_take_their_size() {
        let mut recording = recording(4000, false, Use::Reads);
        let size = |page: Page| (page, (page.0 >= 4000).then_some(1024));
        let all = SAMPLE.members(PageRange::new(Page(0), PAGES));
        recording.push(Event::Pages(PageEvent::Weighed {
            store: 0,
            pages: all.map(size).collect(),
        }));
        let compressed = tier("compressed", &[]);
        let fitting = predict(&recording, &compressed, 4200).unwrap();
        assert_eq!(fitting.slowdown, 0.0);
        let stored = fitting.compressed_bytes.unwrap() / 1024;
        assert!((3800..3900).contains(&stored), "{stored}");
        assert!(predict(&recording, &compressed, 3800).is_none());
    }
}
