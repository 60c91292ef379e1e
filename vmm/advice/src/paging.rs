//! The faults of `lru` with less DRAM, from a miniature of it that has the panel's pages alone.
//!
//! As in the pager, pages that scans have aged go first, and the rest in the order of their arrival
//! with a second chance.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use tiervm_machine::recorder::{Event, Recording};
use tiervm_memory::{PageEvent, Panel};
use tiervm_units::{EmulatedInstant, Page, PageRange};

/// That of the profiles that check the advice.
pub const PAGER_SCAN_PERIOD: Duration = Duration::from_secs(1);

/// After the warm-up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    pub from_tier: f64,
    pub from_storage: f64,
}

/// The panel as the run left it, whose members were followed throughout.
pub fn panel_of(recording: &Recording) -> Option<Panel> {
    recording.events.iter().rev().find_map(|event| match event {
        Event::Pages(PageEvent::Used { panel, .. }) => Some(*panel),
        _ => None,
    })
}

#[derive(Clone, Copy, Default)]
struct Member {
    is_held: bool,
    /// The number of its entry in the queue, while it is in DRAM.
    arrival: Option<u64>,
    is_young: bool,
    /// The scans before its last touch.
    used_after: u32,
    /// The number of the last poll that found it used, from one on.
    used_by: u32,
}

#[derive(Default)]
struct Miniature {
    panel: Panel,
    /// By block.
    members: Vec<Member>,
    queue: VecDeque<(usize, u64)>,
    arrivals: u64,
    /// The oldest last.
    aged: Vec<usize>,
    scans: u32,
    polls: u32,
    /// Held members that the last poll found used but not this one, and those that this one has.
    in_use: [u64; 2],
    in_dram: u64,
    held: u64,
    /// Members or not.
    all_held: u64,
    dram_pages: u64,
}

impl Miniature {
    fn members_in(&mut self, pages: PageRange) -> Vec<usize> {
        let blocks = self
            .panel
            .members(pages)
            .map(|it| self.panel.block_of(it) as usize);
        let blocks = Vec::from_iter(blocks);
        let length = blocks.last().map_or(0, |last| last + 1);
        (self.members).resize(self.members.len().max(length), Member::default());
        blocks
    }

    /// The same share of the members as fits of all pages, so that the lot does not decide what fits.
    fn room(&self) -> u64 {
        (self.held * self.dram_pages).div_ceil(self.all_held.max(1))
    }

    /// With a margin for the lot, since a little too little DRAM is then far too little.
    fn may_thrash(&self) -> bool {
        let in_use = self.in_use[0] + self.in_use[1];
        (in_use + in_use.isqrt()).min(self.held) > self.room()
    }

    fn enqueue(&mut self, block: usize) {
        self.arrivals += 1;
        self.members[block].arrival = Some(self.arrivals);
        self.queue.push_back((block, self.arrivals));
    }

    fn take_out(&mut self, block: usize) {
        self.in_dram -= u64::from(self.members[block].arrival.take().is_some());
    }

    fn victim(&mut self) -> Option<usize> {
        while let Some(block) = self.aged.pop() {
            let member = self.members[block];
            if member.arrival.is_some() && member.used_after < self.scans {
                return Some(block);
            }
        }
        loop {
            let (block, arrival) = self.queue.pop_front()?;
            let member = &mut self.members[block];
            if member.arrival != Some(arrival) {
                continue;
            }
            if !std::mem::take(&mut member.is_young) {
                return Some(block);
            }
            self.enqueue(block);
        }
    }

    /// Returns whether it had to be brought in.
    fn touch(&mut self, block: usize) -> bool {
        let was_out = self.members[block].arrival.is_none();
        if was_out {
            while self.in_dram >= self.room()
                && let Some(victim) = self.victim()
            {
                self.take_out(victim);
            }
            self.in_dram += 1;
            self.enqueue(block);
        }
        let member = &mut self.members[block];
        (member.is_young, member.used_after) = (true, self.scans);
        was_out
    }

    fn take(&mut self, pages: PageRange) {
        let mut counted = pages.start.0;
        for block in self.members_in(pages) {
            let Page(member) = self.panel.member(u32::try_from(block).unwrap_or_default());
            self.all_held += u64::from(member + 1 - std::mem::replace(&mut counted, member + 1));
            self.held += u64::from(!std::mem::replace(&mut self.members[block].is_held, true));
            self.touch(block);
        }
        self.all_held += u64::from(pages.end().0 - counted);
    }

    fn free(&mut self, pages: PageRange) {
        self.all_held = self.all_held.saturating_sub(pages.count.into());
        for block in self.members_in(pages) {
            self.set_used_by(block, 0);
            self.held -= u64::from(std::mem::take(&mut self.members[block].is_held));
            self.take_out(block);
        }
    }

    fn set_used_by(&mut self, block: usize, poll: u32) {
        let index = |poll: u32| poll.checked_sub(self.polls).filter(|_| poll > 0);
        if let Some(old) = index(std::mem::replace(&mut self.members[block].used_by, poll)) {
            self.in_use[old as usize] -= 1;
        }
        if let Some(new) = index(poll) {
            self.in_use[new as usize] += 1;
        }
    }

    fn scan(&mut self) {
        let members = &mut self.members;
        let is_aged = |block: &usize| members[*block].used_after < self.scans;
        self.aged = (0..members.len()).filter(is_aged).collect();
        (self.aged).sort_by_key(|block| Reverse((members[*block].used_after, *block)));
        (self.aged.iter()).for_each(|block| members[*block].is_young = false);
        (self.queue).retain(|(block, arrival)| members[*block].arrival == Some(*arrival));
        self.scans += 1;
    }
}

/// None if two polls in a row find more pages in use than fit. Those may come and go any number
/// of times between polls.
pub fn faults(recording: &Recording, panel: Panel, dram_pages: u64) -> Option<Faults> {
    let mut lru = Miniature {
        panel,
        dram_pages,
        ..Miniature::default()
    };
    let (mut faults, each) = (Some(Faults::default()), f64::from(1_u32 << panel.level));
    let mut next_scan = EmulatedInstant::START + PAGER_SCAN_PERIOD;
    for event in &recording.events {
        match event {
            Event::Pages(PageEvent::Taken { pages, .. }) => lru.take(*pages),
            Event::Pages(PageEvent::Freed(pages)) => lru.free(*pages),
            Event::Pages(PageEvent::Used {
                until,
                is_poll,
                pages,
                ..
            }) => {
                for &(page, is_file) in pages {
                    let block = lru.members_in(page.into()).pop();
                    let Some(block) = block.filter(|it| lru.members[*it].is_held) else {
                        continue;
                    };
                    lru.set_used_by(block, lru.polls + 1);
                    match (lru.touch(block), &mut faults) {
                        (true, Some(faults)) if is_file => faults.from_storage += each,
                        (true, Some(faults)) => faults.from_tier += each,
                        _ => {}
                    }
                }
                faults = faults.filter(|_| !lru.may_thrash());
                if *is_poll {
                    (lru.polls, lru.in_use) = (lru.polls + 1, [lru.in_use[1], 0]);
                }
                if *until >= next_scan {
                    next_scan = *until + PAGER_SCAN_PERIOD;
                    lru.scan();
                }
            }
            Event::Warm => faults = Some(Faults::default()),
            Event::Look(_) => {}
        }
    }
    faults
}

#[cfg(test)]
mod tests {
    use tiervm_units::Site;

    use super::*;

    const PANEL: Panel = Panel { level: 4 };

    /// Of 8,000 pages, the first `looped` are then touched in order, `step` in each 100 ms for 10 s.
    /// The first lap is a warm-up.
    fn faults_with(dram_pages: u64, looped: u32, step: u32) -> Option<f64> {
        let mut recording = Recording::default();
        recording.events.push(Event::Pages(PageEvent::Taken {
            pages: PageRange::new(Page(0), 8000),
            site: Site::default(),
            are_huge: false,
            are_files: false,
        }));
        for nth in 0..100 + looped / step {
            let first = PANEL.block_of(Page(nth * step % looped));
            let blocks = first..first + PANEL.block_of(Page(step));
            (recording.events).extend((nth == looped / step).then_some(Event::Warm));
            recording.events.push(Event::Pages(PageEvent::Used {
                until: EmulatedInstant::START + Duration::from_millis(100) * nth,
                panel: PANEL,
                is_poll: true,
                pages: blocks.map(|block| (PANEL.member(block), false)).collect(),
            }));
        }
        faults(&recording, panel_of(&recording)?, dram_pages).map(|it| it.from_tier)
    }

    #[test]
    fn a_loop_faults_throughout_unless_it_fits() {
        assert_eq!(faults_with(8000, 8000, 800), Some(0.0));
        assert_eq!(faults_with(7000, 8000, 800), Some(80_000.0));
        assert_eq!(faults_with(2500, 1600, 800), Some(0.0));
    }

    #[test]
    fn nothing_is_said_of_less_dram_than_two_polls_pages() {
        assert_eq!(faults_with(3000, 4000, 2000), None);
    }
}
