//! Machines and observations for the policies' tests.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};
use tiervm_units::{Age, AgeHistogram, EmulatedInstant, Page, PageRange, Site, TierId};

use crate::{
    Access, Action, Context, Demotion, Fault, Found, HintFault, Occasion, Place, Policy, Resident,
    Status, TierInfo, TierStatus,
};

pub const DRAM_PAGES: u64 = 1 << 20;
pub const FAR: Place = Place::Tier(TierId(0));

pub fn context(kinds: &[&'static str]) -> Context {
    let tier = |(id, &kind): (u8, &&'static str)| TierInfo {
        id: TierId(id),
        name: kind.into(),
        kind,
        byte_addressable: kind == "cxl",
        read_latency: Duration::from_nanos(match kind {
            "cxl" => 250,
            "ssd" => 100_000,
            _ => 10_000,
        }),
        cost_per_byte: match kind {
            "compressed" => 1.0,
            "ssd" => 0.033,
            _ => 0.5,
        },
    };
    Context {
        time_scale: 1.0,
        scan_period: Duration::from_secs(120),
        dram_pages: DRAM_PAGES,
        dram_latency: Duration::from_nanos(110),
        huge_pages: false,
        tiers: (0..).zip(kinds).map(tier).collect(),
    }
}

pub fn try_build(
    kind: &str,
    context: &Context,
    pairs: &[(&str, &str)],
) -> Result<Box<dyn Policy>, SettingError> {
    let mut keys = Settings::of(pairs);
    let policy = crate::build(kind, &mut keys, context)?;
    keys.finish().map(|_| policy)
}

pub fn policy(kind: &str, tiers: &[&'static str], pairs: &[(&str, &str)]) -> Box<dyn Policy> {
    try_build(kind, &context(tiers), pairs).unwrap()
}

/// A VM with a million anonymous pages in DRAM, and three roomy tiers.
pub fn status(seconds: f64) -> Status {
    let mut status = Status {
        now: EmulatedInstant::START + Duration::from_secs_f64(seconds),
        free_pages: 40_000,
        tiers: vec![
            TierStatus {
                free_pages: DRAM_PAGES,
                ..TierStatus::default()
            };
            3
        ],
        ..Status::default()
    };
    status.anon.dram_pages = 1_000_000;
    status
}

pub fn with_free(free_pages: u64) -> Status {
    Status {
        free_pages,
        ..status(0.0)
    }
}

pub fn histogram(counts: &[(u8, u64)]) -> AgeHistogram {
    counts
        .iter()
        .map(|&(age, pages)| (Age(age), pages))
        .collect()
}

pub fn fault(page: u32, found: Found) -> Fault {
    Fault {
        page: Page(page),
        mapping: 0,
        address: page,
        tier: TierId(0),
        found,
        refault_distance: 1000,
    }
}

pub fn demotions(actions: &[Action]) -> Vec<Demotion> {
    let demotion = |action: &Action| match action {
        Action::Demote(demotion) => Some(*demotion),
        _ => None,
    };
    actions.iter().filter_map(demotion).collect()
}

pub fn hint_fault(milliseconds: u64, count: u32) -> HintFault {
    HintFault {
        pages: Page(0).into(),
        tier: TierId(0),
        latency: Duration::from_millis(milliseconds),
        count,
    }
}

/// A policy over a few pages, whose moves are carried out at once.
pub struct Machine {
    pub policy: Box<dyn Policy>,
    pub residents: Vec<Resident>,
    pub status: Status,
    dram_pages: u64,
}

impl Machine {
    /// `count` pages of this size, which fill DRAM first. Each half is a site.
    pub fn new(kind: &str, keys: &[(&str, &str)], dram_pages: u64, count: u32, size: u32) -> Self {
        let context = Context {
            dram_pages,
            huge_pages: size > 1,
            ..context(&["cxl"])
        };
        let resident = |nth| Resident {
            pages: PageRange::new(Page(nth * size), size),
            place: [FAR, Place::Dram][usize::from(u64::from((nth + 1) * size) <= dram_pages)],
            site: Site(1 + nth * 2 / count),
        };
        Self {
            policy: try_build(kind, &context, keys).unwrap(),
            residents: (0..count).map(resident).collect(),
            status: status(0.0),
            dram_pages,
        }
    }

    fn index_of(&self, page: Page) -> usize {
        (self.residents).partition_point(|it| it.pages.end() <= page)
    }

    /// Samples a load of each page so many times, with this stall in DRAM.
    pub fn load(&mut self, pages: impl Iterator<Item = u32>, times: usize, nanos: u64) {
        let access = |page| {
            let Resident { place, site, .. } = self.residents[self.index_of(page)];
            let tier_delay = Duration::from_nanos(nanos) * u32::from(place != Place::Dram);
            Access {
                page,
                place,
                site,
                is_store: false,
                misses: 199.0,
                stall: Duration::from_nanos(nanos) + tier_delay,
                tier_delay,
            }
        };
        let accesses = Vec::from_iter(pages.map(Page).map(access));
        (0..times).for_each(|_| self.policy.on_samples(&accesses));
    }

    pub fn in_dram(&self, pages: std::ops::Range<u32>) -> u64 {
        let is_near = |page: &u32| self.residents[self.index_of(Page(*page))].place == Place::Dram;
        pages.filter(is_near).count() as u64
    }

    fn free_pages(&self) -> u64 {
        let near = self.residents.iter().filter(|it| it.place == Place::Dram);
        self.dram_pages - near.map(|it| u64::from(it.pages.count)).sum::<u64>()
    }

    pub fn census(&mut self, occasion: Occasion) {
        self.status.free_pages = self.free_pages();
        if self.policy.begins_census(occasion, &self.status) {
            let first = |it: &Resident| Page(it.pages.start.0 / 512 * 512);
            for part in self.residents.chunk_by(|a, b| first(a) == first(b)) {
                (self.policy).on_census(PageRange::new(first(&part[0]), 512), part);
            }
        }
    }

    /// Returns how many pages were told to move.
    pub fn tick(&mut self) -> usize {
        self.status.now += self.policy.tick_period().unwrap();
        self.census(Occasion::Tick);
        let actions = self.policy.on_tick(&self.status);
        self.act(actions)
    }

    pub fn act(&mut self, actions: Vec<Action>) -> usize {
        let mut named = 0;
        for action in actions {
            match action {
                Action::Move(moves) => {
                    named += moves.pages.len();
                    for page in moves.pages {
                        let (index, free) = (self.index_of(page), self.free_pages());
                        let resident = &mut self.residents[index];
                        if moves.to != Place::Dram || free >= resident.pages.count.into() {
                            resident.place = moves.to;
                        }
                    }
                }
                Action::Split(pages) => pages.into_iter().for_each(|page| self.split(page)),
                _ => {}
            }
        }
        named
    }

    fn split(&mut self, page: Page) {
        let index = self.index_of(page);
        let huge = self.residents[index];
        let small = huge.pages.pages().map(|page| Resident {
            pages: page.into(),
            ..huge
        });
        self.residents.splice(index..=index, small);
    }
}
