//! The faults of an ideal pager with less DRAM, from the scans' histograms.
//!
//! Pages of one age are followed together: how many of them are in DRAM, and so how many of those
//! that are touched again must fault. The oldest are evicted first.

use tiervm_memory::Snapshot;
use tiervm_units::{Age, PAGE_BYTES};

const AGES: usize = Age::MAX.0 as usize + 1;
/// Each fault evicts a page, which may be the next to be touched. This is followed so far.
const ROUNDS: usize = 32;

type ByAge = [f64; AGES];

fn by_age(histogram: &tiervm_units::AgeHistogram) -> ByAge {
    let mut pages = [0.0; AGES];
    (histogram.iter()).for_each(|(age, count)| pages[usize::from(age.0)] = count as f64);
    pages
}

fn evict_down_to(mut resident: ByAge, mut room: f64) -> ByAge {
    for pages in &mut resident {
        *pages = pages.min(room.max(0.0));
        room -= *pages;
    }
    resident
}

/// After the warm-up. None if more pages than fit are in use within one period: scans cannot tell
/// how often those come and go.
pub fn faults(scans: &[(Snapshot, bool)], dram_pages: u64) -> Option<f64> {
    let (room, mut total) = (dram_pages as f64, 0.0);
    let (mut before, mut resident) = ([0.0; AGES], [0.0; AGES]);
    for (scan, is_measured) in scans {
        let (now, mut touched) = (
            by_age(&scan.age_histogram),
            by_age(&scan.promotion_histogram),
        );
        let (in_use, cold) = (
            (scan.working_set_bytes / PAGE_BYTES) as f64,
            touched.iter().sum::<f64>(),
        );
        touched[0] = (before[0] - now[1]).min(in_use - cold).max(0.0);
        if *is_measured && touched[0] + cold > room {
            return None;
        }
        let new = in_use - cold - touched[0];
        let mut faults = 0.0;
        for _ in 0..ROUNDS {
            let left = evict_down_to(resident, room - new - faults);
            let missing = |age: usize| touched[age] * (1.0 - left[age] / before[age].max(1.0));
            // Of the last period's pages, those that are used again are taken to be the latest.
            let found = (1..AGES).map(missing).sum::<f64>() + (touched[0] - resident[0]).max(0.0);
            if found - std::mem::replace(&mut faults, found) < 0.5 {
                break;
            }
        }
        total += faults * f64::from(u8::from(*is_measured));
        let aged = |age: usize| match age {
            0 => now[0],
            _ => now[age] * resident[age - 1] / before[age - 1].max(1.0),
        };
        (resident, before) = (evict_down_to(std::array::from_fn(aged), room), now);
    }
    Some(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten scans of 1,000 pages after `new` were first touched in each of the periods before them.
    fn cycle(new: u64) -> Vec<(Snapshot, bool)> {
        let parts = u8::try_from(1000 / new).unwrap();
        let scan = |nth: u8| Snapshot {
            working_set_bytes: new * PAGE_BYTES,
            age_histogram: (0..parts.min(nth + 1)).map(|age| (Age(age), new)).collect(),
            promotion_histogram: (nth >= parts && parts > 1)
                .then_some((Age(parts - 1), new))
                .into_iter()
                .collect(),
            ..Snapshot::default()
        };
        (0..parts + 10).map(|nth| (scan(nth), true)).collect()
    }

    #[test]
    fn a_loop_faults_throughout_unless_it_fits() {
        let found = [1000, 900, 300].map(|pages| faults(&cycle(250), pages).map(f64::round));
        assert_eq!(found, [Some(0.0), Some(2500.0), Some(2500.0)]);
    }

    #[test]
    fn nothing_is_said_of_less_dram_than_one_periods_pages() {
        assert_eq!(
            [1000, 999].map(|pages| faults(&cycle(1000), pages)),
            [Some(0.0), None]
        );
    }
}
