//! The keys of `damon`. Defaults are those of Linux's `mm/damon/reclaim.c`, and for migration those of
//! `samples/damon/mtier.c`, unless a comment says otherwise.

use std::collections::VecDeque;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tiervm_settings::{SettingError, Settings, format_duration, parse_percent};
use tiervm_units::PAGE_BYTES;

use super::Damon;
use super::kdamond::Kdamond;
use super::quota::{Quota, QuotaRules};
use super::regions::{Limits, Regions};
use super::scheme::{Prefers, Priorities, Scheme, Treatment, Watermarks};
use super::target::LargestAllocation;
use crate::context::{cost, refuse_all, share, whole};
use crate::{
    Context, Destination, Filter, MoveCost, PageKind, Policy, ProbeResults, Space, Status, TierSet,
    linux,
};

type Result<T> = std::result::Result<T, SettingError>;

const SECOND: Duration = Duration::from_secs(1);
const SHORTEST_SAMPLE: Duration = Duration::from_millis(1);
const MOST_SAMPLES: u32 = 100_000;
const MOST_REGIONS: u64 = 100_000;
const LINUX_MIN_AGE: Duration = Duration::from_secs(120);

const MIGRATION_KEYS: &[&str] = &[
    "hot_accesses",
    "cold_age",
    "migration_quota",
    "headroom",
    "young_filter",
    "move_cost",
    "move_stall",
];
const PAGEOUT_KEYS: &[&str] = &[
    "operations",
    "preset",
    "monitor",
    "min_age",
    "skip_anon",
    "quota_size",
    "quota_time",
    "quota_pressure",
    "watermarks",
    "watermark_interval",
];

/// The intervals, as they pass on the run's clock.
struct Timing {
    sample: Duration,
    aggregation: Duration,
    quota_interval: Duration,
    /// What a quota is multiplied by, if the shortest sample has made its interval longer.
    stretch: f64,
    time_scale: f64,
    limits: Limits,
}

impl Timing {
    fn read(keys: &mut Settings, context: &Context) -> Result<Self> {
        let doc = "The time for which one page of each region is watched";
        let sample = keys.duration("sample_interval", Duration::from_millis(5), doc)?;
        if sample < SHORTEST_SAMPLE {
            let problem = format!("{} is too short", format_duration(sample));
            return refuse("sample_interval", problem, "give at least 1ms");
        }
        let doc = "The time after which regions are aged, merged, acted on and split";
        let written = keys.duration("aggregation_interval", sample.saturating_mul(20), doc)?;
        let samples = u32::try_from(written.as_nanos() / sample.as_nanos()).unwrap_or(u32::MAX);
        if !(1..=MOST_SAMPLES).contains(&samples) {
            let remedy = format!("give from 1 to {MOST_SAMPLES} times sample_interval");
            return refuse("aggregation_interval", "it is out of range", remedy);
        }
        let doc = "No merge makes a region larger than one such part of what is watched";
        let fewest = keys.integer("min_regions", 10, 3..=MOST_REGIONS, doc)?;
        let doc = "The most regions of one node";
        let most = keys.integer("max_regions", fewest.max(1000), fewest..=MOST_REGIONS, doc)?;
        let [fewest, most] = [fewest, most].map(|it| it.try_into().unwrap_or(u32::MAX));
        let doc = "The time after which the quotas are renewed";
        let quota_interval = context.scaled(keys.duration("quota_interval", SECOND, doc)?);
        let scaled = context.scaled(sample);
        let sample = scaled.max(SHORTEST_SAMPLE);
        let [wanted, aggregation] = [scaled, sample].map(|it| it.saturating_mul(samples));
        let [wanted, got] = [wanted, aggregation].map(|it| it.max(quota_interval));
        Ok(Self {
            sample,
            aggregation,
            quota_interval,
            stretch: got.div_duration_f64(wanted.max(Duration::from_nanos(1))),
            time_scale: context.time_scale,
            limits: Limits {
                fewest,
                most,
                samples,
            },
        })
    }

    fn aggregations_in(&self, written: Duration) -> u32 {
        // A whole number of them must not be rounded down to the one below.
        let count = written.div_duration_f64(self.aggregation) / self.time_scale + 1e-6;
        whole(count).try_into().unwrap_or(u32::MAX)
    }

    fn priorities(&self, prefers: Prefers, frequency_weight: u32) -> Priorities {
        Priorities {
            prefers,
            frequency_weight,
            age_weight: 1,
            aggregation: stretched(self.aggregation, self.time_scale),
        }
    }

    /// Zero is no limit, as in Linux.
    fn size_quota(
        &self,
        keys: &mut Settings,
        key: &'static str,
        default: u64,
        doc: &'static str,
    ) -> Result<QuotaRules> {
        let bytes = keys.size(key, default, doc)?;
        if (1..PAGE_BYTES).contains(&bytes) {
            let remedy = "give at least 4KiB, or 0 for no limit";
            return refuse(key, "no page fits in it", remedy);
        }
        Ok(QuotaRules {
            interval: self.quota_interval,
            bytes: (bytes > 0).then(|| whole(bytes as f64 * self.stretch)),
            ..QuotaRules::default()
        })
    }

    fn time_quota(&self, time: Duration) -> Option<Duration> {
        (!time.is_zero()).then(|| stretched(time, self.stretch))
    }
}

fn stretched(time: Duration, by: f64) -> Duration {
    Duration::try_from_secs_f64(time.as_secs_f64() * by).unwrap_or(Duration::MAX)
}

fn refuse<T>(key: &str, problem: impl Into<String>, remedy: impl Into<String>) -> Result<T> {
    Err(SettingError::new(key, problem, remedy))
}

/// Hermit (NSDI '23) measured 1.7 µs for a walk of the reverse map.
fn filter(keys: &mut Settings, takes_accessed: bool) -> Result<Filter> {
    let doc = "DAMON's time to check one page's accessed bit before it acts";
    Ok(Filter {
        takes_accessed,
        cost: cost(keys, "check_cost", 1700, doc)?,
    })
}

fn watermarks(keys: &mut Settings, default: &[&str]) -> Result<Option<Watermarks>> {
    let doc = "Free memory's high, middle and low marks for paging out; none for always";
    let texts = keys.texts("watermarks", default, doc)?;
    let shares: Option<Vec<_>> = texts.iter().map(|it| parse_percent(it).ok()).collect();
    match shares.as_deref() {
        Some([]) => Ok(None),
        Some(&[high, middle, low]) if high >= middle && middle >= low => {
            Ok(Some(Watermarks { high, middle, low }))
        }
        _ => refuse(
            "watermarks",
            format!("{texts:?} are not three falling percentages"),
            r#"write them as ["50%", "40%", "20%"], or give [] for none"#,
        ),
    }
}

/// Gives the last node's thread its scheme.
fn add_pageout(
    damon: &mut Damon,
    keys: &mut Settings,
    context: &Context,
    timing: &Timing,
    to: TierSet,
) -> Result<()> {
    let mut kernel = linux::build(keys, context)?;
    let work = (kernel.at_limit(&Status::default())).map(|it| it.cost_per_page);
    damon.kernel = Some(kernel);
    let is_alone = damon.threads.len() == 1;
    let thread = &mut damon.threads[damon.nodes.len() - 1];

    let doc = "Defaults that act within seconds, or all of DAMON_RECLAIM's";
    let is_linux = keys.choice("preset", "short", &["short", "linux"], doc)? == "linux";
    let doc = "Watch DRAM's frames, the program's addresses, or those of its largest allocation";
    let operations = match is_alone {
        true => keys.choice("operations", "paddr", &["paddr", "vaddr", "fvaddr"], doc)?,
        false => "paddr",
    };
    let is_physical = operations == "paddr";
    if is_alone && is_physical {
        let doc = "The frames that have been in use, or all of DRAM";
        let default = if is_linux { "all" } else { "used" };
        if keys.choice("monitor", default, &["used", "all"], doc)? == "all" {
            thread.least_frames = context.dram_pages.try_into().unwrap_or(u32::MAX);
        }
    } else if is_alone {
        thread.space = Space::Virtual;
        thread.target = (operations == "fvaddr").then(LargestAllocation::default);
        let why = "only paddr watches frames, and checks each page before it goes";
        refuse_all(keys, &["monitor", "check_cost"], why)?;
    } else {
        let why = "migration needs paddr, on the frames in use";
        refuse_all(keys, &["operations", "monitor"], why)?;
    }

    // Our own: DAMON_RECLAIM would rest through a run of seconds, and whenever DRAM is nearly full.
    let (min_age, time, marks): (_, _, &[&str]) = match is_linux {
        true => (LINUX_MIN_AGE, SECOND / 100, &["50%", "40%", "20%"]),
        false => {
            let a_second = stretched(SECOND, context.time_scale);
            (LINUX_MIN_AGE.min(a_second), Duration::ZERO, &[])
        }
    };
    let doc = "A region is paged out once no sample has found it accessed for this long";
    let min_age = timing.aggregations_in(keys.duration("min_age", min_age, doc)?);
    let doc = "The most bytes of regions that are tried in a quota_interval; 0 for no limit";
    let mut quota = timing.size_quota(keys, "quota_size", 128 << 20, doc)?;
    let doc = "The most of DAMON's time for that; 0 for no limit";
    quota.time = timing.time_quota(keys.duration("quota_time", time, doc)?);
    let doc =
        "The memory pressure in a quota_interval that the quota is steered towards; 0 for none";
    let pressure = context.scaled(keys.duration("quota_pressure", Duration::ZERO, doc)?);
    quota.pressure = timing.time_quota(pressure);
    let watermarks = watermarks(keys, marks)?;
    if watermarks.is_some() {
        let doc = "The time between looks at free memory while the watermarks stop DAMON";
        let interval = keys.duration("watermark_interval", 5 * SECOND, doc)?;
        damon.watermark_interval = context.scaled(interval);
    } else {
        keys.refuse("watermark_interval", "there are no watermarks")?;
    }
    let skips_anon = keys.flag("skip_anon", false, "Page out only file pages")?;
    thread.schemes.push(Scheme {
        name: "pageout",
        treatment: Treatment {
            kind: [PageKind::Any, PageKind::File][usize::from(skips_anon)],
            filter: is_physical.then(|| filter(keys, false)).transpose()?,
            to: Destination::Evicted(to, work.unwrap_or_default()),
        },
        accesses: 0..=0,
        min_age,
        priorities: timing.priorities(Prefers::Cold, 0),
        watermarks,
        quota: Quota::new(quota),
        progress: Default::default(),
    });
    Ok(())
}

/// Gives the threads of each two neighbouring nodes their schemes.
fn add_migration(damon: &mut Damon, keys: &mut Settings, timing: &Timing) -> Result<()> {
    let doc = "A region is hot if this many samples of an aggregation found it accessed";
    let hot = keys.integer("hot_accesses", 1, 1..=timing.limits.samples.into(), doc)?;
    let doc = "A region is cold once no sample has found it accessed for this long";
    let cold_age = timing.aggregations_in(keys.duration("cold_age", Duration::ZERO, doc)?);
    let doc = "The most bytes of regions that go each way in a quota_interval; 0 for no limit";
    let quota = timing.size_quota(keys, "migration_quota", 200 << 20, doc)?;
    // As `tpp` has it. Linux 6.12 cannot steer a quota by a node's free memory.
    let doc = "The share of a node that migrating cold regions keeps free";
    damon.headroom = share(keys, "headroom", 0.02, doc)?;
    let doc = "Check each page too, and move only the accessed up and the idle down";
    let filters = keys.flag("young_filter", false, doc)?;
    let cost = MoveCost::read(keys)?;
    for near in 0..damon.nodes.len() - 1 {
        let hot = hot.try_into().unwrap_or(u32::MAX)..=u32::MAX;
        for (from, to, name, prefers, accesses, min_age) in [
            (near + 1, near, "migrate_hot", Prefers::Hot, hot, 0),
            (
                near,
                near + 1,
                "migrate_cold",
                Prefers::Cold,
                0..=0,
                cold_age,
            ),
        ] {
            let filter = filters.then(|| filter(keys, prefers == Prefers::Hot));
            damon.threads[from].schemes.push(Scheme {
                name,
                treatment: Treatment {
                    kind: PageKind::Any,
                    filter: filter.transpose()?,
                    to: Destination::Moved(damon.nodes[to], cost),
                },
                accesses,
                min_age,
                priorities: timing.priorities(prefers, 1),
                watermarks: None,
                quota: Quota::new(quota),
                progress: Default::default(),
            });
        }
    }
    Ok(())
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>> {
    context.all_tiers()?;
    let timing = Timing::read(keys, context)?;
    let nodes = Vec::from_iter(context.byte_tiers().unwrap_or_default().after_dram());
    let thread = |node: &_| Kdamond {
        space: Space::Physical(*node),
        regions: Regions::new(timing.limits),
        schemes: Vec::new(),
        least_frames: 0,
        target: None,
        progress: Default::default(),
    };
    let doc = "Seeds the choice of sampled pages and of splits";
    let mut damon = Damon {
        threads: nodes.iter().map(thread).collect(),
        nodes,
        kernel: None,
        sample_interval: timing.sample,
        watermark_interval: Duration::ZERO,
        headroom: 0.0,
        huge_pages: context.huge_pages,
        random: SmallRng::seed_from_u64(keys.integer("seed", 1, 0..=u32::MAX.into(), doc)?),
        findings: ProbeResults::default(),
        sweeping: VecDeque::new(),
    };
    match damon.nodes.len() {
        1 => refuse_all(
            keys,
            MIGRATION_KEYS,
            "there is no cxl or nvm tier to migrate to",
        )?,
        _ => add_migration(&mut damon, keys, &timing)?,
    }
    match context.page_tiers() {
        Ok(to) => add_pageout(&mut damon, keys, context, &timing, to)?,
        Err(_) => refuse_all(keys, PAGEOUT_KEYS, "there is no tier to page out to")?,
    }
    Ok(Box::new(damon))
}
