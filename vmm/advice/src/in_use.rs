//! The memory in use: all but the page cache that is used only as it is brought in.
//!
//! Linux drops such pages at no cost, so nobody buys DRAM for them. The sample's members show which
//! they are: those whose uses all come within a moment.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tiervm_memory::PageEvent;
use tiervm_units::{PAGE_BYTES, Page};

use crate::Recorded;
use crate::recording::{Event, Recording};

/// A smaller share of the peak is within the sample's error.
const LEAST_USED_ONCE: f64 = 0.01;

/// A page that is used for no longer than this is used once.
const ONE_USE: Duration = Duration::from_millis(10);

pub fn peak_bytes(recorded: &Recorded) -> u64 {
    let found = peak_pages(&recorded.recording) * PAGE_BYTES;
    let in_use = found.max(recorded.peak_anon_bytes).min(recorded.peak_bytes);
    match (recorded.peak_bytes - in_use) as f64 > recorded.peak_bytes as f64 * LEAST_USED_ONCE {
        true => in_use,
        false => recorded.peak_bytes,
    }
}

/// A member's time in the page cache, by its page and the number of the event that began it.
type Stay = (Page, usize);

/// The stays in which the page was used again, after the warm-up if there is one.
fn used_again(recording: &Recording) -> HashSet<Stay> {
    let (mut again, mut arrivals, sample) = (HashSet::new(), HashMap::new(), recording.sample);
    for (number, event) in recording.events.iter().enumerate() {
        match event {
            Event::Pages(PageEvent::Taken {
                pages,
                are_files: true,
                ..
            }) => {
                arrivals.extend(sample.members(*pages).map(|page| (page, (number, None))));
            }
            Event::Pages(PageEvent::Freed(pages)) => {
                sample
                    .members(*pages)
                    .for_each(|page| _ = arrivals.remove(&page));
            }
            Event::Pages(PageEvent::Used { at, pages, .. }) => {
                again.extend(pages.iter().filter_map(|(page, _)| {
                    let (arrival, first) = arrivals.get_mut(page)?;
                    (*at - *first.get_or_insert(*at) > ONE_USE).then_some((*page, *arrival))
                }));
            }
            Event::Warm => again.clear(),
            _ => {}
        }
    }
    again
}

fn peak_pages(recording: &Recording) -> u64 {
    let (again, sample) = (used_again(recording), recording.sample);
    let (mut is_anon, mut counted) = (Vec::new(), HashSet::new());
    let (mut anon, mut peak) = (0, 0);
    for (number, event) in recording.events.iter().enumerate() {
        match event {
            Event::Pages(PageEvent::Taken {
                pages,
                are_files: true,
                ..
            }) => {
                counted.extend(
                    sample
                        .members(*pages)
                        .filter(|page| again.contains(&(*page, number))),
                );
            }
            Event::Pages(PageEvent::Taken { pages, .. }) => {
                is_anon.resize(is_anon.len().max(pages.end().index()), false);
                is_anon[pages.start.index()..pages.end().index()].fill(true);
                anon += u64::from(pages.count);
            }
            Event::Pages(PageEvent::Freed(pages)) => {
                let freed = pages
                    .pages()
                    .filter(|it| is_anon.get_mut(it.index()).is_some_and(std::mem::take));
                anon -= freed.count() as u64;
                sample
                    .members(*pages)
                    .for_each(|page| _ = counted.remove(&page));
            }
            _ => {}
        }
        peak = peak.max(anon + ((counted.len() as u64) << sample.level));
    }
    peak
}

#[cfg(test)]
mod tests {
    use tiervm_memory::{PageSample, Use};
    use tiervm_units::{EmulatedInstant, PageRange, Site};

    use super::*;

    const SAMPLE: PageSample = PageSample { level: 4 };

    fn pages(first: u32, count: u32) -> PageRange {
        PageRange::new(Page(first), count)
    }

    fn take(pages: PageRange, are_files: bool) -> Event {
        Event::Pages(PageEvent::Taken {
            pages,
            site: Site::default(),
            are_huge: false,
            are_files,
        })
    }

    fn uses(used: PageRange) -> Event {
        Event::Pages(PageEvent::Used {
            at: EmulatedInstant::START,
            sample: SAMPLE,
            pages: SAMPLE
                .members(used)
                .map(|page| (page, Use::Reads))
                .collect(),
        })
    }

    #[test]
    fn page_cache_is_in_use_only_if_it_is_used_again() {
        let (heap, file, index) = (pages(0, 1000), pages(1600, 3200), pages(1600, 800));
        let free = |pages| Event::Pages(PageEvent::Freed(pages));
        let loaded = || vec![take(heap, false), take(file, true), uses(file)];
        for (what, then, in_use) in [
            ("read once", vec![uses(heap)], 1000),
            ("a part read again", vec![uses(index), uses(index)], 1800),
            (
                "read again only in the warm-up",
                vec![uses(file), Event::Warm, uses(index)],
                1800,
            ),
            (
                "another file in its frames",
                vec![free(file), take(file, true), uses(file)],
                1000,
            ),
            (
                "a file read twice after the heap is freed",
                vec![
                    free(heap),
                    free(file),
                    take(index, true),
                    uses(index),
                    uses(index),
                ],
                1000,
            ),
        ] {
            let mut recording = Recording::default();
            for (nth, mut event) in (0..).zip(loaded().into_iter().chain(then)) {
                if let Event::Pages(PageEvent::Used { at, .. }) = &mut event {
                    *at += ONE_USE * 2 * nth;
                }
                recording.push(event);
            }
            assert_eq!(peak_pages(&recording), in_use, "{what}");
        }
    }
}
