//! Where the delay would be with every page far: in which code, and on whose memory.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use tiervm_memory::PageEvent;
use tiervm_policies::soar::ranking_item;
use tiervm_results::advice::{Function, SiteShare};
use tiervm_symbols::{Location, Names, Origin};
use tiervm_units::{PAGE_BYTES, Site};

use crate::recording::{Delays, Event, Recording};

const MOST_ROWS: usize = 50;
const MOST_RANKED: usize = 256;

/// Libraries, and the starts of names and paths, that allocate only on a program's behalf.
const ALLOCATOR_FILES: [&str; 8] = [
    "libc.",
    "libc++",
    "libstdc++",
    "libpthread",
    "libjemalloc",
    "libtcmalloc",
    "libmimalloc",
    "ld-",
];
const ALLOCATOR_PREFIXES: [&str; 17] = [
    "__",
    "_int_",
    "_mid_",
    "sysmalloc",
    "operator new",
    "std::",
    "<std::",
    "alloc::",
    "<alloc::",
    "core::",
    "<core::",
    "<T as ",
    "je_",
    "mi_",
    "tc_",
    "tcmalloc::",
    "runtime.",
];
const ALLOCATORS: [&str; 10] = [
    "malloc",
    "calloc",
    "realloc",
    "aligned_alloc",
    "posix_memalign",
    "memalign",
    "mmap",
    "mmap64",
    "sbrk",
    "brk",
];
const LIBRARY_SOURCES: [&str; 3] = ["/usr/include/", "/usr/lib/", "/rustc/"];

#[derive(Clone, Copy, Default)]
struct Use {
    pages: u64,
    peak_pages: u64,
    delay: f64,
    /// With half of the other pages far, since what hides its misses may be kept in DRAM.
    delay_among_half: f64,
}

pub struct Blame<'a> {
    recording: &'a Recording,
    names: Names,
    /// Each stack's locations, the innermost first, and how many of them are its first frame's.
    stacks: Vec<(Vec<Location>, usize, f64)>,
    sites: BTreeMap<Site, Use>,
}

/// The kernel's own misses, as in a read of the page cache, have no stack.
fn kernel() -> Location {
    Location {
        function: "[kernel]".into(),
        module: "[kernel]".into(),
        source: None,
    }
}

fn is_in_library_source(location: &Location) -> bool {
    let starts = |(path, _): &(String, u32)| LIBRARY_SOURCES.iter().any(|it| path.starts_with(it));
    location.source.as_ref().is_some_and(starts)
}

fn is_allocator(location: &Location) -> bool {
    ALLOCATOR_FILES
        .iter()
        .any(|it| location.module.starts_with(it))
        || ALLOCATOR_PREFIXES
            .iter()
            .any(|it| location.function.starts_with(it))
        || ALLOCATORS.contains(&location.function.as_str())
        || is_in_library_source(location)
}

fn line_of(location: &Location) -> Option<String> {
    let (path, line) = location.source.as_ref()?;
    Some(format!("{}:{line}", Path::new(path).file_name()?.display()))
}

fn describe(location: &Location) -> String {
    let function = &location.function;
    line_of(location).map_or(function.clone(), |line| format!("{line} in {function}"))
}

/// The largest first, each as a share of them all.
fn shares<K: Ord, V>(rows: BTreeMap<K, (f64, V)>) -> impl Iterator<Item = (K, f64, V)> {
    let total = rows
        .values()
        .map(|it| it.0.max(0.0))
        .sum::<f64>()
        .max(f64::MIN_POSITIVE);
    let mut rows = Vec::from_iter(
        rows.into_iter()
            .map(|(key, (delay, rest))| (key, delay.max(0.0) / total, rest)),
    );
    rows.sort_by(|a, b| b.1.total_cmp(&a.1));
    rows.into_iter()
}

fn uses(recording: &Recording, delay_of: impl Fn(&Delays) -> f64) -> BTreeMap<Site, Use> {
    let (mut uses, mut owners) = (BTreeMap::<Site, Use>::new(), Vec::<Site>::new());
    for event in &recording.events {
        match event {
            Event::Pages(PageEvent::Taken { pages, site, .. }) => {
                owners.resize(owners.len().max(pages.end().index()), Site::default());
                owners[pages.start.index()..pages.end().index()].fill(*site);
                let used = uses.entry(*site).or_default();
                used.pages += u64::from(pages.count);
                used.peak_pages = used.peak_pages.max(used.pages);
            }
            Event::Pages(PageEvent::Freed(pages)) => {
                // The owner stays, since a look may end after a page of its misses is freed.
                for site in pages.pages().filter_map(|it| owners.get(it.index())) {
                    let used = uses.entry(*site).or_default();
                    used.pages = used.pages.saturating_sub(1);
                }
            }
            Event::Look(look) => {
                let delay = delay_of(&look.delays);
                for miss in &look.misses {
                    let site = owners.get(miss.page.index()).copied();
                    let used = uses.entry(site.unwrap_or_default()).or_default();
                    let own = delay * f64::from(miss.weight);
                    used.delay += own;
                    used.delay_among_half += own * f64::from(1.0 + miss.more_alone / 2.0);
                }
            }
            Event::Pages(PageEvent::Used { .. } | PageEvent::Weighed { .. }) => {}
            Event::Warm => uses
                .values_mut()
                .for_each(|used| (used.delay, used.delay_among_half) = (0.0, 0.0)),
        }
    }
    uses
}

impl<'a> Blame<'a> {
    pub fn of(recording: &'a Recording, delay_of: impl Fn(&Delays) -> f64) -> Self {
        let sites = uses(recording, &delay_of);
        let allocating = sites
            .keys()
            .filter_map(|site| match recording.origins.get(site)? {
                Origin::Allocation(frames) => Some(frames),
                Origin::Mapping(_) => None,
            });
        let names = Names::of(recording.stacks.keys().chain(allocating).flatten());
        let stacks = recording.stacks.iter().map(|(frames, delays)| {
            let Some(innermost) = frames.first() else {
                return (vec![kernel()], 1, delay_of(delays));
            };
            let locations = frames.iter().flat_map(|frame| names.at(frame)).collect();
            (locations, names.at(innermost).len(), delay_of(delays))
        });
        Self {
            stacks: stacks.filter(|(.., delay)| *delay > 0.0).collect(),
            recording,
            names,
            sites,
        }
    }

    /// In microseconds, the outermost frame first.
    pub fn folded_stacks(&self) -> String {
        let mut folded = BTreeMap::<String, f64>::new();
        for (locations, _, delay) in &self.stacks {
            let name = |it: &Location| {
                it.function
                    .replace(|c: char| c == ';' || c.is_control(), " ")
            };
            let stack = Vec::from_iter(locations.iter().rev().map(name)).join(";");
            *folded.entry(stack).or_default() += delay * 1e6;
        }
        let lines = folded.into_iter().filter(|(_, delay)| *delay >= 0.5);
        lines
            .map(|(stack, delay)| format!("{stack} {delay:.0}\n"))
            .collect()
    }

    /// What is inlined counts for the function that it is in.
    pub fn functions(&self) -> Vec<Function> {
        let mut rows = BTreeMap::<_, (f64, HashMap<String, f64>)>::new();
        for (locations, inlined, delay) in &self.stacks {
            let (frame, outer) = (&locations[..*inlined], &locations[inlined - 1]);
            let (sum, lines) = rows
                .entry((outer.function.clone(), outer.module.clone()))
                .or_default();
            *sum += delay;
            let own = frame.iter().find(|it| !is_in_library_source(it));
            if let Some(line) = line_of(own.unwrap_or(outer)) {
                *lines.entry(line).or_default() += delay;
            }
        }
        let row = |((name, file), delay_share, lines): (_, _, HashMap<String, f64>)| Function {
            name,
            file,
            line: (lines.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))).map(|(line, _)| line),
            delay_share,
        };
        shares(rows).take(MOST_ROWS).map(row).collect()
    }

    /// The first line of the program's own, and the one that called it.
    fn name_of(&self, site: Site) -> (String, Option<String>) {
        match self.recording.origins.get(&site) {
            None => ("the page cache".into(), None),
            Some(Origin::Mapping(name)) => (name.clone(), None),
            Some(Origin::Allocation(frames)) => {
                let all = Vec::from_iter(frames.iter().flat_map(|frame| self.names.at(frame)));
                let first = all.iter().position(|it| !is_allocator(it));
                let rest = &all[first.unwrap_or(all.len() - 1)..];
                let caller = rest[1..].iter().find(|it| !is_allocator(it));
                (
                    describe(&rest[0]),
                    caller.filter(|it| it.function != "_start").map(describe),
                )
            }
        }
    }

    /// Stacks that differ only beyond those two lines count together.
    pub fn sites(&self) -> Vec<SiteShare> {
        let mut rows = BTreeMap::<_, (f64, u64)>::new();
        for (site, used) in &self.sites {
            let (delay, pages) = rows.entry(self.name_of(*site)).or_default();
            (*delay, *pages) = (*delay + used.delay, *pages + used.peak_pages);
        }
        let largest = rows.values().map(|it| it.1).max().unwrap_or(0);
        let row = |((name, caller), delay_share, pages)| SiteShare {
            name,
            caller,
            peak_bytes: pages * PAGE_BYTES,
            delay_share,
        };
        // A large site that costs nothing is the best to move.
        let matters =
            |(_, share, pages): &(_, f64, u64)| *share >= 0.001 || *pages * 100 >= largest;
        shares(rows)
            .filter(matters)
            .take(MOST_ROWS)
            .map(row)
            .collect()
    }

    /// By delay for each byte.
    pub fn ranking(&self) -> Vec<String> {
        let costly = self
            .sites
            .iter()
            .filter(|(_, it)| it.delay > 0.0 && it.peak_pages > 0);
        let mut sites = Vec::from_iter(costly);
        sites.sort_by(|a, b| b.1.delay.total_cmp(&a.1.delay));
        sites.truncate(MOST_RANKED);
        let density = |used: &Use| used.delay_among_half / used.peak_pages as f64;
        sites.sort_by(|a, b| density(b.1).total_cmp(&density(a.1)));
        let item = |(site, used): (&Site, &Use)| ranking_item(*site, used.peak_pages * PAGE_BYTES);
        sites.into_iter().map(item).collect()
    }
}
