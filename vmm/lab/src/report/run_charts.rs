//! The plots of one VM's run.

use tiervm_results::{
    KindSnapshot, ProfileKeys, Record, TierSnapshot, Usage, VmSummary, policy_pressure,
};
use tiervm_settings::parse_percent;
use tiervm_units::{Age, AgeHistogram, PAGE_BYTES};

use super::chart::{Chart, Series, Style};
use super::heat;
use super::page::Page;
use super::scale::Scale;
use crate::statistics::{mean, round};

const MIB: f64 = (1 << 20) as f64;
/// Longer timelines are averaged down to this many points.
const POINTS: usize = 400;
/// Where each bar of the age histograms begins.
const AGE_BANDS: [u8; 9] = [0, 1, 2, 4, 8, 16, 32, 64, 128];

pub struct RunCharts<'a> {
    pub scans: &'a [Record],
    /// None after a kill.
    pub vm: Option<&'a VmSummary>,
    pub profile: Option<&'a ProfileKeys>,
    /// Sets this VM's file names apart from the others'.
    pub prefix: &'a str,
}

impl RunCharts<'_> {
    pub fn add_to(&self, page: &mut Page) {
        let heats: Vec<_> = self
            .scans
            .iter()
            .filter_map(|scan| Some((scan.seconds, scan.heat.as_ref()?)))
            .collect();
        let (ages, promotions) = self.histograms();
        let plots = [
            (
                "occupancy",
                self.occupancy().draw(),
                "Pages at their full size, before compression.",
            ),
            (
                "kinds",
                self.kinds().draw(),
                "Page cache that was dropped is no longer held.",
            ),
            (
                "heat",
                heat::draw("Addresses over time", &heats),
                "Guest-physical addresses; mixed colours are mixed pages.",
            ),
            (
                "ages",
                ages.draw(),
                "A page's age is the number of scan periods since it was last touched.",
            ),
            (
                "promotion ages",
                promotions.draw(),
                "What a threshold below each age would have cost in promotions, over the run.",
            ),
            (
                "promotion rate",
                self.promotion_rate().draw(),
                "Pages brought back to DRAM, by the minute as the profile writes it.",
            ),
            (
                "pressure",
                self.pressure().draw(),
                "The share of each period in which some thread waited for memory.",
            ),
            (
                "fault latency",
                self.fault_latency().draw(),
                "Whole faults: software, direct reclaim, queueing and the device.",
            ),
            (
                "reclaim threads",
                self.reclaim_threads().draw(),
                "Modelled threads at work at each scan.",
            ),
            (
                "time",
                self.time_split().draw(),
                "Summed over threads. The emulator's overhead is no part of the emulated clock.",
            ),
            (
                "savings",
                self.savings().draw(),
                "Against holding every page in DRAM, dropped page cache too. Cost is by each tier's cost per byte.",
            ),
        ];
        for (name, svg, caption) in plots {
            page.plot(&format!("{} {name}", self.prefix), svg, caption);
        }
    }

    fn series(&self, name: &str, figure: impl Fn(&Record) -> Option<f64>) -> Series {
        let point = |group: &[Record]| {
            Some((
                group.last()?.seconds,
                mean(&group.iter().filter_map(&figure).collect::<Vec<_>>())?,
            ))
        };
        Series::new(
            name,
            self.scans
                .chunks(self.scans.len().div_ceil(POINTS).max(1))
                .filter_map(point),
        )
    }

    fn occupancy(&self) -> Chart {
        let mut series = vec![
            self.series("DRAM, up to the working set", |scan| {
                Some(scan.dram_bytes.min(scan.working_set_bytes?) as f64 / MIB)
            }),
            self.series("the rest of DRAM", |scan| {
                Some(scan.dram_bytes.saturating_sub(scan.working_set_bytes?) as f64 / MIB)
            }),
        ];
        for (name, _) in self.scans.iter().take(1).flat_map(|scan| &scan.tiers.0) {
            series.push(self.series(name, |scan| {
                Some(scan.tiers.get(name)?.pages as f64 * PAGE_BYTES as f64 / MIB)
            }));
        }
        Chart {
            style: Style::Stacked,
            // As in the heat map: touched, idle, far.
            looks: vec![1, 7, 0, 2, 3, 4, 5, 6],
            ..over_time("Where the pages are", "MiB", series)
        }
    }

    fn kinds(&self) -> Chart {
        let mib = |name, bytes: fn(&Record) -> Option<u64>| {
            self.series(name, |scan| Some(bytes(scan)? as f64 / MIB))
        };
        let series = vec![
            mib("anonymous, in DRAM", |it| Some(it.anon?.dram_bytes)),
            mib("anonymous, far", |it| it.anon.map(far_bytes)),
            mib("page cache, in DRAM", |it| Some(it.page_cache?.dram_bytes)),
            mib("page cache, far", |it| it.page_cache.map(far_bytes)),
            mib("page cache, dropped", |it| {
                it.page_cache.and(Some(it.file.dropped_bytes))
            }),
        ];
        let is_ever = |series: &Series| series.points.iter().any(|(_, mib)| mib.mean > 0.0);
        Chart {
            style: Style::Stacked,
            ..over_time(
                "Anonymous memory and page cache",
                "MiB",
                series.into_iter().filter(is_ever).collect(),
            )
        }
    }

    fn promotion_rate(&self) -> Chart {
        let series = self.series("", |scan| Some(scan.period.promotion_rate? * 100.0));
        self.against_target(
            "Promotion rate",
            "% of the working set a minute",
            series,
            "promotion_target",
        )
    }

    fn pressure(&self) -> Chart {
        // A policy's target is for its own reckoning, which may count slow loads too.
        let share = |scan: &Record| policy_pressure(&scan.policy).or(scan.period.pressure_share);
        let series = self.series("", |scan| Some(share(scan)? * 100.0));
        self.against_target(
            "Memory pressure",
            "% of time stalled",
            series,
            "pressure_target",
        )
    }

    fn against_target(&self, title: &str, y_label: &str, series: Series, key: &str) -> Chart {
        let target = self
            .profile
            .and_then(|profile| parse_percent(profile.policy_text(key)?).ok());
        let rule =
            target.map(|target| (format!("target {}%", round(target * 100.0)), target * 100.0));
        let peak = series
            .points
            .iter()
            .fold(0.0, |peak, (_, y)| y.mean.max(peak));
        // A spike would flatten the target against the axis.
        let log = rule
            .as_ref()
            .is_some_and(|(_, level)| *level > 0.0 && peak > 30.0 * level);
        let shown = rule.is_some() || peak > 0.0;
        Chart {
            rule,
            log,
            ..over_time(
                title,
                y_label,
                shown.then_some(series).into_iter().collect(),
            )
        }
    }

    fn reclaim_threads(&self) -> Chart {
        let series = self.series("", |scan| Some(scan.reclaim.threads as f64));
        let any = series.points.iter().any(|(_, threads)| threads.mean > 0.0);
        over_time(
            "Reclaim threads",
            "threads",
            any.then_some(series).into_iter().collect(),
        )
    }

    fn savings(&self) -> Chart {
        let share =
            |name, of: fn(Usage) -> f64| self.series(name, |scan| Some(of(scan.usage?) * 100.0));
        let mut series = vec![
            share("cost, of all memory", |usage| usage.cost_saved_share),
            share("DRAM, of all memory", |usage| usage.saved_share),
        ];
        series.dedup_by(|dram, cost| dram.points == cost.points);
        let anon = self.series("anonymous, of anonymous", |scan| {
            Some(scan.usage?.anon?.saved_share? * 100.0)
        });
        series.extend(Some(anon).filter(|it| !it.points.is_empty()));
        over_time("Savings", "% saved", series)
    }

    /// The ages at three points of the run, and the ages at which pages were touched again.
    fn histograms(&self) -> (Chart, Chart) {
        let oldest = self
            .scans
            .iter()
            .filter_map(|scan| scan.age_histogram.as_ref()?.iter().next_back())
            .map(|(age, _)| age)
            .max();
        let bands: Vec<u8> = AGE_BANDS
            .into_iter()
            .filter(|&first| Some(Age(first)) <= oldest)
            .collect();
        let last_of = |first: u8| first.saturating_add(first.saturating_sub(1));
        let names: Vec<_> = bands
            .iter()
            .map(|&first| {
                if first < 2 {
                    first.to_string()
                } else {
                    format!("{first}–{}", last_of(first))
                }
            })
            .collect();
        let bars = |name: String, histogram: &AgeHistogram| {
            let pages = |first| {
                (first..=last_of(first))
                    .map(|age| histogram.at(Age(age)) as f64)
                    .sum::<f64>()
            };
            Series::new(
                name,
                (0..).map(f64::from).zip(
                    bands
                        .iter()
                        .map(|&first| pages(first) * PAGE_BYTES as f64 / MIB),
                ),
            )
        };
        let chart = |title: &str, series| Chart {
            title: title.into(),
            x_label: "age (scan periods)".into(),
            y_label: "MiB".into(),
            style: Style::Bars,
            x_scale: Some(Scale::categories(&names)),
            series,
            ..Chart::default()
        };
        let mut picks = [1, 2, 3]
            .map(|third| (self.scans.len() * third).div_ceil(3).saturating_sub(1))
            .to_vec();
        picks.dedup();
        let picked = picks.into_iter().filter_map(|index| self.scans.get(index));
        let ages = picked.filter_map(|scan| {
            let name = format!("at {} s", round(scan.seconds));
            Some(bars(name, scan.age_histogram.as_ref()?))
        });
        let mut promotions = AgeHistogram::default();
        self.scans
            .iter()
            .flat_map(|scan| &scan.promotion_histogram)
            .for_each(|histogram| promotions.merge(histogram));
        let touched = (promotions.total() > 0).then(|| bars(String::new(), &promotions));
        (
            chart("Memory by age", ages.collect()),
            chart(
                "Cold memory touched again, by age",
                touched.into_iter().collect(),
            ),
        )
    }

    fn fault_latency(&self) -> Chart {
        let tail = |tier: &TierSnapshot| {
            let buckets = tier.fault_latency.iter().flat_map(|all| &all.buckets);
            let buckets = buckets.map(|&(nanos, count)| (nanos as f64, count as f64));
            let total: f64 = buckets.clone().map(|(_, count)| count).sum();
            let points = buckets.scan(total, |left, (nanos, count)| {
                let share = *left / total;
                *left -= count;
                Some((nanos / 1e3, share * 100.0))
            });
            Series::new(&tier.name, points)
        };
        let series: Vec<_> = match (self.vm, self.scans.last()) {
            (Some(vm), _) => vm
                .tiers
                .0
                .iter()
                .map(|(_, tier)| tail(&tier.figures))
                .collect(),
            (None, Some(scan)) => scan.tiers.0.iter().map(|(_, tier)| tail(tier)).collect(),
            (None, None) => Vec::new(),
        };
        Chart {
            title: "Fault latency".into(),
            x_label: "latency (µs)".into(),
            y_label: "% of faults this slow or slower".into(),
            x_scale: Some(Scale::logarithmic(
                series
                    .iter()
                    .flat_map(|series| &series.points)
                    .map(|(x, _)| *x),
            )),
            log: true,
            series,
            ..Chart::default()
        }
    }

    fn time_split(&self) -> Chart {
        let (names, seconds): (Vec<_>, Vec<_>) =
            self.vm.into_iter().flat_map(parts_of_time).unzip();
        Chart {
            title: "Where the time went".into(),
            y_label: "seconds".into(),
            style: Style::Bars,
            x_scale: Some(Scale::categories(&names)),
            series: vec![Series::new("", (0..).map(f64::from).zip(seconds))],
            ..Chart::default()
        }
    }
}

fn far_bytes(kind: KindSnapshot) -> u64 {
    kind.held_bytes.saturating_sub(kind.dram_bytes)
}

fn parts_of_time(vm: &VmSummary) -> Vec<(String, f64)> {
    let mut parts = vec![("own work".into(), vm.time.own_work_seconds)];
    let in_dram = [
        ("DRAM stall", vm.time.dram_stall_seconds),
        ("first touches", vm.time.first_touch_seconds),
    ];
    parts.extend(
        in_dram
            .into_iter()
            .filter_map(|(name, seconds)| Some((name.into(), seconds?))),
    );
    for (name, tier) in &vm.tiers.0 {
        parts.push((format!("{name} delay"), tier.figures.injected_seconds));
    }
    let others = [
        ("file reads", vm.file.injected_seconds),
        ("direct reclaim", vm.reclaim.direct_seconds),
        ("lost to reclaim", vm.reclaim.stolen_seconds),
        ("idle", vm.time.idle_seconds),
        ("emulator", vm.time.overhead_seconds),
    ];
    let others = others.into_iter().filter(|(_, seconds)| *seconds > 0.0);
    parts.extend(others.map(|(name, seconds)| (name.into(), seconds)));
    parts
}

fn over_time(title: &str, y_label: &str, series: Vec<Series>) -> Chart {
    Chart {
        title: title.into(),
        x_label: "time (s)".into(),
        y_label: y_label.into(),
        series,
        ..Chart::default()
    }
}
