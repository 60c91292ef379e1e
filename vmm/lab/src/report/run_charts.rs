//! The plots of one VM's run.

use serde::Deserialize;
use serde_json::Value;
use tiervm_settings::parse_percent;
use tiervm_units::{Age, AgeHistogram, PAGE_BYTES};

use super::chart::{Chart, Series, Style};
use super::heat::{self, Heat};
use super::page::Page;
use super::scale::Scale;
use crate::record::{entries, items, number};
use crate::statistics::{mean, round};

const MIB: f64 = (1 << 20) as f64;
/// Longer timelines are averaged down to this many points.
const POINTS: usize = 400;
/// Where each bar of the age histograms begins.
const AGE_BANDS: [u8; 9] = [0, 1, 2, 4, 8, 16, 32, 64, 128];

/// A line of the timeline.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Scan {
    pub vm: String,
    seconds: f64,
    working_set_bytes: f64,
    dram_bytes: f64,
    tiers: Value,
    usage: Value,
    reclaim: Value,
    policy: Value,
    promotion_rate: Option<f64>,
    pressure_share: Option<f64>,
    age_histogram: AgeHistogram,
    promotion_histogram: AgeHistogram,
    heat: Heat,
}

pub struct RunCharts<'a> {
    pub scans: &'a [Scan],
    /// The VM's summary; null after a kill.
    pub vm: &'a Value,
    pub profile: &'a Value,
    /// Sets this VM's file names apart from the others'.
    pub prefix: &'a str,
}

impl RunCharts<'_> {
    pub fn add_to(&self, page: &mut Page) {
        let heats: Vec<_> = self
            .scans
            .iter()
            .map(|scan| (scan.seconds, &scan.heat))
            .collect();
        let (ages, promotions) = self.histograms();
        let plots = [
            (
                "occupancy",
                self.occupancy().draw(),
                "Pages at their full size, before compression.",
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
                "Against holding every page in DRAM, at each tier's cost per byte.",
            ),
        ];
        for (name, svg, caption) in plots {
            page.plot(&format!("{} {name}", self.prefix), svg, caption);
        }
    }

    fn series(&self, name: &str, figure: impl Fn(&Scan) -> Option<f64>) -> Series {
        let point = |group: &[Scan]| {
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
                Some(scan.dram_bytes.min(scan.working_set_bytes) / MIB)
            }),
            self.series("the rest of DRAM", |scan| {
                Some((scan.dram_bytes - scan.working_set_bytes).max(0.0) / MIB)
            }),
        ];
        for (name, _) in self
            .scans
            .iter()
            .take(1)
            .flat_map(|scan| entries(&scan.tiers))
        {
            series.push(self.series(name, |scan| {
                Some(number(&scan.tiers[name], "pages").unwrap_or(0.0) * PAGE_BYTES as f64 / MIB)
            }));
        }
        Chart {
            style: Style::Stacked,
            // As in the heat map: touched, idle, far.
            looks: vec![1, 7, 0, 2, 3, 4, 5, 6],
            ..over_time("Where the pages are", "MiB", series)
        }
    }

    fn promotion_rate(&self) -> Chart {
        let series = self.series("", |scan| Some(scan.promotion_rate? * 100.0));
        self.against_target(
            "Promotion rate",
            "% of the working set a minute",
            series,
            "promotion_target",
        )
    }

    fn pressure(&self) -> Chart {
        // A policy's target is for its own reckoning, which may count slow loads too.
        let share = |scan: &Scan| number(&scan.policy, "pressure").or(scan.pressure_share);
        let series = self.series("", |scan| Some(share(scan)? * 100.0));
        self.against_target(
            "Memory pressure",
            "% of time stalled",
            series,
            "pressure_target",
        )
    }

    fn against_target(&self, title: &str, y_label: &str, series: Series, key: &str) -> Chart {
        let target = self.profile["policy"][key]
            .as_str()
            .and_then(|text| parse_percent(text).ok());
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
        let series = self.series("", |scan| number(&scan.reclaim, "threads"));
        let any = series.points.iter().any(|(_, threads)| threads.mean > 0.0);
        over_time(
            "Reclaim threads",
            "threads",
            any.then_some(series).into_iter().collect(),
        )
    }

    fn savings(&self) -> Chart {
        let share = |name, key| self.series(name, |scan| Some(number(&scan.usage, key)? * 100.0));
        let mut series = vec![
            share("cost saved", "cost_saved_share"),
            share("DRAM saved", "saved_share"),
        ];
        series.dedup_by(|dram, cost| dram.points == cost.points);
        over_time("Memory cost saved", "%", series)
    }

    /// The ages at three points of the run, and the ages at which pages were touched again.
    fn histograms(&self) -> (Chart, Chart) {
        let oldest = self
            .scans
            .iter()
            .filter_map(|scan| scan.age_histogram.iter().next_back())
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
        let ages =
            picked.map(|scan| bars(format!("at {} s", round(scan.seconds)), &scan.age_histogram));
        let mut promotions = AgeHistogram::default();
        self.scans
            .iter()
            .for_each(|scan| promotions.merge(&scan.promotion_histogram));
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
        let tiers = self
            .vm
            .get("tiers")
            .or(self.scans.last().map(|scan| &scan.tiers))
            .unwrap_or(&Value::Null);
        let tail = |(name, tier): (&String, &Value)| {
            let buckets = items(&tier["fault_latency"]["buckets"])
                .iter()
                .filter_map(|pair| pair[0].as_f64().zip(pair[1].as_f64()));
            let total: f64 = buckets.clone().map(|(_, count)| count).sum();
            let points = buckets.scan(total, |left, (nanos, count)| {
                let share = *left / total;
                *left -= count;
                Some((nanos / 1e3, share * 100.0))
            });
            Series::new(name, points)
        };
        let series: Vec<_> = entries(tiers).map(tail).collect();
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
        let part = |name: &str, path| (name.to_owned(), number(self.vm, path));
        let delays = entries(&self.vm["tiers"])
            .map(|(name, tier)| (format!("{name} delay"), number(tier, "injected_seconds")));
        let others = [
            part("file reads", "file/injected_seconds"),
            part("direct reclaim", "reclaim/direct_seconds"),
            part("lost to reclaim", "reclaim/stolen_seconds"),
            part("idle", "time/idle_seconds"),
            part("emulator", "time/overhead_seconds"),
        ];
        let parts = [part("own work", "time/own_work_seconds")]
            .into_iter()
            .chain(delays)
            .chain(
                others
                    .into_iter()
                    .filter(|(_, seconds)| *seconds > Some(0.0)),
            );
        let (names, seconds): (Vec<_>, Vec<_>) = parts
            .filter_map(|(name, seconds)| Some((name, seconds?)))
            .unzip();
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

fn over_time(title: &str, y_label: &str, series: Vec<Series>) -> Chart {
    Chart {
        title: title.into(),
        x_label: "time (s)".into(),
        y_label: y_label.into(),
        series,
        ..Chart::default()
    }
}
