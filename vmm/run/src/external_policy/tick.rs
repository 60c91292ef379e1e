//! A tick of the protocol's version 2: the samples and hint faults since the last, and the census.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use tiervm_policies::{Access, Context, HintFault, Place, Resident};
use tiervm_units::{PageRange, nanos};

use super::protocol::DRAM;

/// Of samples and of hint faults, for a process that is slow to answer.
const MOST_KEPT: usize = 1 << 20;

#[derive(Default)]
pub struct Tick {
    samples: Vec<Access>,
    hint_faults: Vec<HintFault>,
    dropped: usize,
    /// Neighbours in one place are joined.
    runs: Vec<(Place, PageRange)>,
    huge_pages: Vec<u32>,
}

#[derive(Serialize)]
pub struct Line<'a> {
    #[serde(flatten)]
    counters: Value,
    samples: Vec<Sample<'a>>,
    hint_faults: Vec<Fault<'a>>,
    dropped: usize,
    pages: BTreeMap<&'a str, Vec<[u32; 2]>>,
    huge_pages: Vec<u32>,
}

#[derive(Serialize)]
struct Sample<'a> {
    page: u32,
    place: &'a str,
    store: bool,
    misses: u64,
    stall_ns: u64,
}

#[derive(Serialize)]
struct Fault<'a> {
    page: u32,
    place: &'a str,
    count: u32,
    seconds_armed: f64,
}

impl Tick {
    pub fn add_samples(&mut self, accesses: &[Access]) {
        match self.samples.len() < MOST_KEPT {
            true => self.samples.extend(accesses),
            false => self.dropped += accesses.len(),
        }
    }

    pub fn add_hint_fault(&mut self, fault: &HintFault) {
        match self.hint_faults.len() < MOST_KEPT {
            true => self.hint_faults.push(*fault),
            false => self.dropped += 1,
        }
    }

    pub fn add_residents(&mut self, residents: &[Resident]) {
        for &Resident { pages, place, .. } in residents {
            self.huge_pages
                .extend((pages.count > 1).then_some(pages.start.0));
            match self.runs.last_mut() {
                Some((last, run)) if (*last, run.end()) == (place, pages.start) => {
                    run.count += pages.count
                }
                _ => self.runs.push((place, pages)),
            }
        }
    }

    pub fn line(self, context: &Context, counters: Value) -> Line<'_> {
        let name = |place| {
            let tier = context.tiers.iter().find(|it| Place::Tier(it.id) == place);
            tier.map_or(DRAM, |tier| &tier.name)
        };
        let is_known = |place: Place| place == Place::Dram || name(place) != DRAM;
        #[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
        let sample = |access: &Access| Sample {
            page: access.page.0,
            place: name(access.place),
            store: access.is_store,
            misses: access.misses.round() as u64,
            stall_ns: nanos(access.stall),
        };
        let fault = |fault: &HintFault| Fault {
            page: fault.pages.start.0,
            place: name(Place::Tier(fault.tier)),
            count: fault.count,
            seconds_armed: fault.latency.as_secs_f64(),
        };
        let mapped = context.tiers.iter().filter(|tier| tier.byte_addressable);
        let names = mapped.map(|tier| tier.name.as_str()).chain([DRAM]);
        let mut pages = BTreeMap::from_iter(names.map(|name| (name, Vec::new())));
        for (place, run) in self.runs.iter().filter(|it| is_known(it.0)) {
            (pages.entry(name(*place)).or_default()).push([run.start.0, run.count]);
        }
        let faults = self.hint_faults.iter();
        Line {
            counters,
            samples: (self
                .samples
                .iter()
                .filter(|it| is_known(it.place))
                .map(sample))
            .collect(),
            hint_faults: (faults
                .filter(|it| is_known(Place::Tier(it.tier)))
                .map(fault))
            .collect(),
            dropped: self.dropped,
            pages,
            huge_pages: self.huge_pages,
        }
    }
}
