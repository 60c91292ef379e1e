//! A tick's line: the samples, faults, probes and sweeps since the last, and the census.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};
use tiervm_policies::{
    Access, Context, Fault, Found, HintFault, Place, ProbeResults, Resident, Space, Swept,
};
use tiervm_units::{PageRange, Site, nanos};

use super::greeting::Wishes;
use super::words::{self, site_name};

/// Of samples and of each kind of fault, for a process that is slow to answer.
const MOST_KEPT: usize = 1 << 20;

/// Pages by some trait of theirs, with neighbours joined.
type Runs<Key> = BTreeMap<Key, Vec<[u32; 2]>>;

fn join<Key: Ord>(runs: &mut Runs<Key>, key: Key, pages: PageRange) {
    let runs = runs.entry(key).or_default();
    match runs.last_mut() {
        Some([first, count]) if *first + *count == pages.start.0 => *count += pages.count,
        _ => runs.push([pages.start.0, pages.count]),
    }
}

#[derive(Default)]
pub struct Tick {
    samples: Vec<Access>,
    hint_faults: Vec<HintFault>,
    faults: Vec<Fault>,
    dropped: usize,
    by_place: Runs<Place>,
    by_site: Runs<Site>,
    huge_pages: Vec<u32>,
    pub findings: ProbeResults,
    pub swept: Vec<Swept>,
}

#[derive(Serialize)]
pub struct Line<'a> {
    #[serde(flatten)]
    counters: Value,
    samples: Vec<Sample<'a>>,
    hint_faults: Vec<Hint<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    faults: Option<Vec<SwapIn<'a>>>,
    dropped: usize,
    pages: Runs<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sites: Option<Runs<String>>,
    huge_pages: Vec<u32>,
}

#[derive(Serialize)]
struct Sample<'a> {
    page: u32,
    place: &'a str,
    store: bool,
    misses: u64,
    stall_ns: u64,
    tier_delay_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    site: Option<String>,
}

#[derive(Serialize)]
struct Hint<'a> {
    page: u32,
    place: &'a str,
    count: u32,
    seconds_armed: f64,
}

#[derive(Serialize)]
struct SwapIn<'a> {
    page: u32,
    place: &'a str,
    found: &'static str,
    refault_distance: u64,
}

fn keep<T: Copy>(kept: &mut Vec<T>, new: &[T], dropped: &mut usize) {
    match kept.len() < MOST_KEPT {
        true => kept.extend(new),
        false => *dropped += new.len(),
    }
}

impl Tick {
    pub fn add_samples(&mut self, accesses: &[Access]) {
        keep(&mut self.samples, accesses, &mut self.dropped);
    }

    pub fn add_hint_fault(&mut self, fault: &HintFault) {
        keep(&mut self.hint_faults, &[*fault], &mut self.dropped);
    }

    pub fn add_fault(&mut self, fault: &Fault) {
        keep(&mut self.faults, &[*fault], &mut self.dropped);
    }

    pub fn add_residents(&mut self, residents: &[Resident]) {
        for &Resident { pages, place, site } in residents {
            (self.huge_pages).extend((pages.count > 1).then_some(pages.start.0));
            join(&mut self.by_place, place, pages);
            join(&mut self.by_site, site, pages);
        }
    }

    fn add_findings(&self, context: &Context, line: &mut Value) {
        let mut frames = BTreeMap::from_iter(words::nodes(context).map(|node| (node, 0)));
        let mut used = Vec::new();
        for span in &self.findings.used {
            let std::ops::Range { start, end } = span.addresses;
            match span.space {
                Space::Virtual => used.push([start, end - start]),
                Space::Physical(node) => drop(frames.insert(node, end)),
            }
        }
        let named = |(node, count)| Some((words::name(context, node)?, count));
        let swept = |it: &Swept| json!({ "pages": it.pages, "seconds": it.time.as_secs_f64() });
        line["accessed"] = json!(self.findings.accessed);
        line["used"] = json!(used);
        line["frames"] = frames.into_iter().filter_map(named).collect();
        line["swept"] = self.swept.iter().map(swept).collect();
    }

    pub fn line<'a>(mut self, context: &'a Context, wishes: &Wishes, counters: Value) -> Line<'a> {
        let mut counters = counters;
        if wishes.probes {
            self.add_findings(context, &mut counters);
        }
        let name = |place| words::name(context, place);
        #[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
        let sample = |access: &Access| {
            Some(Sample {
                page: access.page.0,
                place: name(access.place)?,
                store: access.is_store,
                misses: access.misses.round() as u64,
                stall_ns: nanos(access.stall),
                tier_delay_ns: nanos(access.tier_delay),
                site: wishes.watch.sites.then(|| site_name(access.site)),
            })
        };
        let hint = |fault: &HintFault| {
            Some(Hint {
                page: fault.pages.start.0,
                place: name(Place::Tier(fault.tier))?,
                count: fault.count,
                seconds_armed: fault.latency.as_secs_f64(),
            })
        };
        let swap_in = |fault: &Fault| {
            Some(SwapIn {
                page: fault.page.0,
                place: name(Place::Tier(fault.tier))?,
                found: match fault.found {
                    Found::OnDevice => "on_device",
                    Found::ReadAhead => "read_ahead",
                    Found::InFlight => "in_flight",
                },
                refault_distance: fault.refault_distance,
            })
        };
        let pages = |node| Some((name(node)?, self.by_place.remove(&node).unwrap_or_default()));
        let sites = (self.by_site.into_iter()).map(|(site, runs)| (site_name(site), runs));
        Line {
            counters,
            samples: self.samples.iter().filter_map(sample).collect(),
            hint_faults: self.hint_faults.iter().filter_map(hint).collect(),
            faults: (wishes.faults).then(|| self.faults.iter().filter_map(swap_in).collect()),
            dropped: self.dropped,
            pages: words::nodes(context).filter_map(pages).collect(),
            sites: wishes.watch.sites.then(|| sites.collect()),
            huge_pages: self.huge_pages,
        }
    }
}
