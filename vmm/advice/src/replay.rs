//! A policy, run over a recording with some amount of DRAM and one byte-addressable tier.
//!
//! It is the policy's own code. Moves take the time that they would on idle devices.

use std::collections::VecDeque;
use std::time::Duration;

use tiervm_machine::recorder::{Event, Look, Recording};
use tiervm_memory::{PageEvent, copy_time};
use tiervm_policies::{
    Access, Action, Context, MoveCost, Occasion, Policy, Resident, Status, TierStatus,
};
use tiervm_settings::{Settings, Value};
use tiervm_units::{EmulatedInstant, HUGE_PAGES, Page, PageRange, Place, Site, TierId};

use crate::Question;
use crate::far::{FarMisses, Scale};

const FAR: Place = Place::Tier(TierId(0));
/// Ticks grow rarer where their censuses would look at more pages than this in all.
const MOST_LOOKED_AT: f64 = 2e8;

pub struct Replay {
    kind: &'static str,
    keys: Settings,
    context: Context,
}

impl Replay {
    pub fn new(kind: &'static str, ranking: &[String], question: &Question) -> Self {
        let items = Value::List(ranking.iter().cloned().map(Value::Text).collect());
        Self {
            kind,
            keys: Settings::new((kind == "soar").then(|| ("ranking".to_owned(), items))),
            context: question.context(question.byte_tier, 0),
        }
    }

    pub fn run(&self, recording: &Recording, dram_pages: u64) -> FarMisses {
        let context = Context {
            dram_pages,
            ..self.context.clone()
        };
        let policy = tiervm_policies::build(self.kind, &mut self.keys.clone(), &context);
        let mut machine = Machine::new(policy.expect("its keys are our own"), &context);
        let last = recording.events.iter().rev().find_map(|event| match event {
            Event::Look(look) => Some(look.start),
            _ => None,
        });
        machine.length = last.unwrap_or_default() - EmulatedInstant::START;
        for event in &recording.events {
            match event {
                &Event::Pages(PageEvent::Taken {
                    pages,
                    site,
                    are_huge,
                    ..
                }) => machine.take(pages, site, are_huge),
                Event::Pages(PageEvent::Freed(pages)) => {
                    pages.pages().for_each(|it| machine.free(it))
                }
                Event::Pages(PageEvent::Used { .. } | PageEvent::Weighed { .. }) => {}
                Event::Look(look) => machine.look(look),
                Event::Warm => machine.far = FarMisses::default(),
            }
        }
        machine.far
    }
}

#[derive(Clone, Copy, Default)]
struct Frame {
    place: Option<Place>,
    /// It outlasts the page, since a look may end after a page of its misses is freed.
    is_far: bool,
    site: Site,
    is_huge: bool,
}

struct Machine {
    policy: Box<dyn Policy>,
    status: Status,
    frames: Vec<Frame>,
    scale: Scale,
    latency: Duration,
    far: FarMisses,
    /// Of the recorded run.
    length: Duration,
    /// How far the delays so far have put the policy's clock ahead of the recording's, in seconds.
    ahead: f64,
    looked_to: EmulatedInstant,
    next_tick: EmulatedInstant,
    /// The moves that the policy has asked for, and when the one before them ends.
    moves: VecDeque<(Page, Place, MoveCost)>,
    moved_until: EmulatedInstant,
}

impl Machine {
    fn new(policy: Box<dyn Policy>, context: &Context) -> Self {
        let roomy = TierStatus {
            free_pages: u64::MAX / 2,
            ..TierStatus::default()
        };
        Self {
            next_tick: EmulatedInstant::START + policy.tick_period().unwrap_or_default(),
            policy,
            status: Status {
                free_pages: context.dram_pages,
                tiers: vec![roomy],
                ..Status::default()
            },
            frames: Vec::new(),
            scale: Scale(context.dram_latency),
            latency: context.tiers[0].read_latency,
            far: FarMisses::default(),
            length: Duration::ZERO,
            ahead: 0.0,
            looked_to: EmulatedInstant::START,
            moves: VecDeque::new(),
            moved_until: EmulatedInstant::START,
        }
    }

    fn frame(&self, page: Page) -> Frame {
        self.frames.get(page.index()).copied().unwrap_or_default()
    }

    fn put(&mut self, pages: PageRange, place: Option<Place>) {
        let end = pages.end().0.next_multiple_of(HUGE_PAGES) as usize;
        self.frames
            .resize(self.frames.len().max(end), Frame::default());
        for frame in &mut self.frames[pages.start.index()..pages.end().index()] {
            let old = std::mem::replace(&mut frame.place, place);
            frame.is_far = place.map_or(frame.is_far, |it| it == FAR);
            self.status.free_pages += u64::from(old == Some(Place::Dram));
            self.status.free_pages -= u64::from(place == Some(Place::Dram));
        }
    }

    fn take(&mut self, pages: PageRange, site: Site, are_huge: bool) {
        let size = if are_huge { HUGE_PAGES } else { 1 };
        for first in pages.pages().step_by(size as usize) {
            let unit = PageRange::new(first, size);
            let free = self.status.free_pages;
            self.status.hide_room_under(size.into());
            let place = self.policy.place_from(site, size, &self.status);
            self.status.free_pages = free;
            self.put(unit, Some(place));
            for frame in &mut self.frames[first.index()..unit.end().index()] {
                (frame.site, frame.is_huge) = (site, are_huge);
            }
        }
    }

    fn free(&mut self, page: Page) {
        self.split(page);
        self.put(page.into(), None);
    }

    fn unit_of(&self, page: Page) -> PageRange {
        match self.frame(page).is_huge {
            true => PageRange::new(Page(page.0 - page.0 % HUGE_PAGES), HUGE_PAGES),
            false => page.into(),
        }
    }

    fn split(&mut self, page: Page) {
        for page in self.unit_of(page).pages() {
            (self.frames.get_mut(page.index()).into_iter()).for_each(|it| it.is_huge = false);
        }
    }

    fn look(&mut self, look: &Look) {
        let frame = |page: Page| self.frames.get(page.index()).copied().unwrap_or_default();
        let share = self.far.add(look, |page| frame(page).is_far);
        if self.policy.watch().sample_period.is_some() {
            let loads = look.misses.iter().filter(|it| !it.is_store);
            let loads = loads.map(|it| (it.page, false, it.lines));
            let stores = look.stores.iter().map(|&(page, count)| (page, true, count));
            let access = |(page, is_store, count): (Page, bool, f32)| Access {
                page,
                place: if frame(page).is_far { FAR } else { Place::Dram },
                site: frame(page).site,
                is_store,
                misses: count.into(),
                stall: Duration::ZERO,
                tier_delay: Duration::ZERO,
            };
            (self.policy).on_samples(&Vec::from_iter(loads.chain(stores).map(access)));
        }
        // Threads that run side by side are delayed side by side.
        let passed = (look.start - self.looked_to)
            .as_secs_f64()
            .min(look.seconds.into());
        let slowdown = self.scale.delay_at(&look.delays, self.latency) / f64::from(look.seconds);
        self.ahead += (passed * slowdown * f64::from(share)).max(0.0);
        self.looked_to = self.looked_to.max(look.start);
        self.status.now =
            self.looked_to + Duration::try_from_secs_f64(self.ahead).unwrap_or_default();
        self.make_moves();
        if let Some(period) = self
            .policy
            .tick_period()
            .filter(|_| self.status.now >= self.next_tick)
        {
            let affordable = self
                .length
                .mul_f64(self.frames.len() as f64 / MOST_LOOKED_AT);
            self.next_tick = self.status.now + period.max(affordable);
            self.tick();
        }
    }

    fn make_moves(&mut self) {
        while self.moved_until < self.status.now
            && let Some((page, to, cost)) = self.moves.pop_front()
        {
            let unit = self.unit_of(page);
            if self.frame(page).place.is_some_and(|from| from != to)
                && self.status.free_at(to) >= unit.count.into()
            {
                let from = if to == FAR {
                    self.scale.0
                } else {
                    self.latency
                };
                self.moved_until += cost.work + copy_time(unit.bytes(), from);
                self.put(unit, Some(to));
                self.far.moves += cost.stall;
                self.ahead += cost.stall.as_secs_f64();
            }
        }
        self.status.pending_moves = self.moves.len() as u64;
    }

    fn tick(&mut self) {
        if self.policy.begins_census(Occasion::Tick, &self.status) {
            let parts = (0..)
                .step_by(HUGE_PAGES as usize)
                .zip(self.frames.chunks(HUGE_PAGES as usize));
            for (first, frames) in parts {
                let size = if frames[0].is_huge { HUGE_PAGES } else { 1 };
                let resident = |(page, frame): (u32, &Frame)| {
                    let (pages, site) = (PageRange::new(Page(page), size), frame.site);
                    frame.place.map(|place| Resident { pages, place, site })
                };
                let units = (first..).zip(frames).step_by(size as usize);
                let residents = Vec::from_iter(units.filter_map(resident));
                (self.policy).on_census(PageRange::new(Page(first), HUGE_PAGES), &residents);
            }
        }
        for action in self.policy.on_tick(&self.status) {
            match action {
                Action::Move(moves) => {
                    let each = |page| (page, moves.to, moves.cost);
                    self.moves.extend(moves.pages.iter().copied().map(each));
                    self.moved_until = self.moved_until.max(self.status.now);
                }
                Action::Split(pages) => pages.into_iter().for_each(|page| self.split(page)),
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tiervm_policies::soar::ranking_item;

    use super::*;
    use crate::testing::{self, DRAM, chase, cxl};

    /// Two sites of 1,024 pages. The second is chased for ten seconds, and DRAM has room for one.
    fn delay_under(policy: &'static str) -> f64 {
        delay_with(policy, |_| ())
    }

    fn delay_with(policy: &'static str, change: fn(&mut Look)) -> f64 {
        let mut recording = Recording::default();
        recording.events.extend([0, 1].map(|nth| {
            Event::Pages(PageEvent::Taken {
                pages: PageRange::new(Page(nth * 1024), 1024),
                site: Site(nth + 1),
                are_huge: false,
                are_files: false,
            })
        }));
        let pages =
            |nth: u32| Vec::from_iter((0..100).map(|it| 1024 + (nth * 100 + it) * 37 % 1024));
        (recording.events).extend((0..5000).map(|nth| Event::Look(chase(nth, &pages(nth)).into())));
        for event in &mut recording.events {
            if let Event::Look(look) = event {
                change(look);
            }
        }
        let tier = cxl(&[("read_latency", "200ns"), ("load_curve", "off")]);
        let machine = testing::Machine::default();
        let question = machine.question(&tier);
        let replay = Replay::new(policy, &[ranking_item(Site(2), 4 << 20)], &question);
        let weights = crate::threads::Weights::of(&recording);
        (replay.run(&recording, 1100)).delay(Scale(DRAM), &tier, DRAM * 2, &weights)
    }

    #[test]
    fn memtis_sees_samples_of_all_stores_and_not_those_of_the_stores_that_miss() {
        let unseen = delay_with("memtis", |look| {
            look.misses.iter_mut().for_each(|it| it.is_store = true)
        });
        assert!(unseen > 9.0, "{unseen}");
        let seen = delay_with("memtis", |look| {
            look.misses.iter_mut().for_each(|it| it.is_store = true);
            look.stores = look.misses.iter().map(|it| (it.page, 100_003.0)).collect();
        });
        assert!(seen < 1.0, "{seen}");
    }

    #[test]
    fn each_policy_leaves_far_what_it_would_in_a_run() {
        assert!((delay_under("static") - 10.0 * 948.0 / 1024.0).abs() < 0.1);
        assert!(delay_under("soar") < 1e-6);
        assert!((0.1..1.0).contains(&delay_under("memtis")));
    }
}
