//! Turns a VM's snapshots into rates and means.
//!
//! Means are weighted by the run's clock, so they do not depend on how fast the host is. They run
//! from the end of the warm-up, or from the start if the program marks none. The last snapshot
//! alone would mislead, as programs free their memory before they exit.

use std::time::Instant;

use tiervm_clock::Breakdown;
use tiervm_memory::{Snapshot, TierSnapshot};
use tiervm_profile::{GuestKind, Profile};
use tiervm_results::{
    Measured, MeasuredTier, Named, Period, Record, Slowdown, policy_pressure, ratio,
};
use tiervm_units::{Age, ClockKind, PAGE_BYTES};

use crate::footprint::{Footprint, Price, whole};
use crate::slowdown::Totals;

/// Guests choose their metrics, so there is a bound.
const MOST_METRICS: usize = 1000;

pub struct Meter {
    vm: String,
    started: Instant,
    time_scale: f64,
    clock: ClockKind,
    /// Whether anonymous memory can be told from page cache. In a Linux guest only its kernel can.
    pub knows_kinds: bool,
    prices: Vec<Price>,
    /// Each tier's pages and footprint when it held most.
    fullest: Vec<(u64, u64)>,
    span: Span,
    metrics: Vec<(String, f64)>,
    at_last_scan: Snapshot,
    pub last_scan: Option<Record>,
    pub at_warm_up: Option<Record>,
    /// Those of the warm-up.
    pub instructions_before: u64,
    pub fast_forwarded_seconds: Option<f64>,
}

/// Sums over the measured span, each weighted by seconds.
#[derive(Default)]
struct Span {
    start: Snapshot,
    time_before: Totals,
    sampled_to: f64,
    /// As of `sampled_to`; none before the first sample.
    latest: Option<Footprint>,
    footprint: Footprint,
    scanned_seconds: f64,
    working_set: f64,
    cold: f64,
    far_cold: f64,
    policy_pressure: Option<f64>,
}

impl Span {
    /// Joins a sample to the one before by a straight line. Snapshots come from several threads, so
    /// one may be older than the last; it then counts for nothing.
    fn extend(&mut self, to: f64, footprint: Footprint) {
        if to >= self.sampled_to {
            let half = (to - std::mem::replace(&mut self.sampled_to, to)) / 2.0;
            let before = self.latest.replace(footprint).unwrap_or_default();
            self.footprint.add(before, half);
            self.footprint.add(footprint, half);
        }
    }
}

impl Meter {
    pub fn new(vm: &str, profile: &Profile, started: Instant) -> Self {
        Self {
            vm: vm.to_owned(),
            started,
            time_scale: profile.time_scale,
            clock: profile.clock,
            knows_kinds: profile.guest == GuestKind::App,
            prices: profile.tiers.iter().map(Price::from).collect(),
            fullest: vec![(0, 0); profile.tiers.len()],
            span: Span::default(),
            metrics: Vec::new(),
            at_last_scan: Snapshot::default(),
            last_scan: None,
            at_warm_up: None,
            instructions_before: 0,
            fast_forwarded_seconds: None,
        }
    }

    pub fn sample(&mut self, snapshot: &Snapshot) {
        let footprint = Footprint::of(snapshot, &self.prices);
        self.span.extend(snapshot.seconds, footprint);
        self.note_fullest(snapshot);
    }

    /// The program may have freed its memory just now, so the sample before holds until the end.
    pub fn sample_last(&mut self, snapshot: &Snapshot) {
        let own = Footprint::of(snapshot, &self.prices);
        let footprint = *self.span.latest.get_or_insert(own);
        self.span.extend(snapshot.seconds, footprint);
        self.note_fullest(snapshot);
    }

    fn note_fullest(&mut self, snapshot: &Snapshot) {
        for (fullest, tier) in self.fullest.iter_mut().zip(&snapshot.tiers) {
            if tier.pages >= fullest.0 {
                *fullest = (tier.pages, tier.stored_bytes);
            }
        }
    }

    pub fn scan(&mut self, snapshot: Snapshot) -> &Record {
        self.sample(&snapshot);
        let cold_bytes = snapshot.age_histogram.at_least(Age::COLD) * PAGE_BYTES;
        let (cold, far_cold) = (cold_bytes as f64, snapshot.far_cold_bytes as f64);
        let working_set = snapshot.working_set_bytes as f64;
        // A period that began before the mark holds the warm-up's touches.
        if snapshot.seconds - snapshot.scan_seconds >= self.span.start.seconds - f64::EPSILON.sqrt()
        {
            let (span, seconds) = (&mut self.span, snapshot.scan_seconds);
            span.scanned_seconds += seconds;
            span.working_set += working_set * seconds;
            span.cold += cold * seconds;
            span.far_cold += far_cold * seconds;
            if let Some(pressure) = policy_pressure(&snapshot.policy) {
                *span.policy_pressure.get_or_insert(0.0) += pressure * seconds;
            }
        }
        let before = &std::mem::replace(&mut self.at_last_scan, snapshot.clone());
        let period = Period {
            cold_bytes: Some(cold_bytes),
            coverage: ratio(far_cold, cold),
            promotion_rate: self.promotion_rate(before, &snapshot, working_set),
            pressure_share: pressure_share(before, &snapshot),
        };
        let record = Record {
            period,
            // A long demotion can delay the snapshot until the next scan is due. Both snapshots
            // may then show one time, while the scans' own times always rise.
            seconds: snapshot.scanned_at_seconds,
            counters_seconds: Some(snapshot.seconds),
            ..self.record(snapshot)
        };
        self.last_scan.insert(record)
    }

    /// Keeps a metric's last value, or says why not.
    pub fn report(&mut self, name: String, value: f64) -> Result<(), String> {
        if let Some(metric) = self.metrics.iter_mut().find(|(known, _)| *known == name) {
            metric.1 = value;
        } else if self.metrics.len() < MOST_METRICS {
            self.metrics.push((name, value));
        } else {
            return Err(format!(
                "only the first {MOST_METRICS} metrics of a program are kept"
            ));
        }
        Ok(())
    }

    pub fn metrics(&self) -> Named<f64> {
        Named(self.metrics.clone())
    }

    /// Starts the measured span afresh.
    pub fn warmed_up(&mut self, snapshot: Snapshot, time: &Breakdown) {
        self.sample(&snapshot);
        self.span = Span {
            start: snapshot.clone(),
            time_before: Totals::of(&snapshot, time),
            sampled_to: snapshot.seconds,
            latest: Some(Footprint::of(&snapshot, &self.prices)),
            ..Span::default()
        };
        self.at_warm_up = Some(self.record(snapshot));
    }

    pub fn record(&self, snapshot: Snapshot) -> Record {
        let is_scanned = snapshot.scans > 0;
        let by_name = |tier: &TierSnapshot| (tier.name.clone(), tier.clone());
        Record {
            vm: self.vm.clone(),
            wall_seconds: self.started.elapsed().as_secs_f64(),
            warm: self.at_warm_up.is_some(),
            usage: Footprint::of(&snapshot, &self.prices).usage(1.0, self.knows_kinds),
            period: self
                .last_scan
                .as_ref()
                .map(|scan| scan.period)
                .unwrap_or_default(),
            seconds: snapshot.seconds,
            tracker: snapshot.tracker.into(),
            dram_bytes: snapshot.dram_bytes,
            peak_dram_bytes: snapshot.peak_dram_bytes,
            held_bytes: snapshot.held_bytes,
            peak_held_bytes: snapshot.peak_held_bytes,
            anon: self.knows_kinds.then_some(snapshot.anon),
            page_cache: self.knows_kinds.then_some(snapshot.page_cache),
            host_ram_bytes: snapshot.host_ram_bytes,
            scans: snapshot.scans,
            scan_seconds: is_scanned.then_some(snapshot.scan_seconds),
            working_set_bytes: is_scanned.then_some(snapshot.working_set_bytes),
            sampled_bytes: Some(snapshot.sampled_bytes).filter(|bytes| *bytes > 0),
            far_cold_bytes: is_scanned.then_some(snapshot.far_cold_bytes),
            age_histogram: is_scanned.then_some(snapshot.age_histogram),
            promotion_histogram: is_scanned.then_some(snapshot.promotion_histogram),
            heat: is_scanned.then_some(snapshot.heat),
            tiers: Named(snapshot.tiers.iter().map(by_name).collect()),
            file: snapshot.file,
            huge_pages: snapshot.huge_pages,
            reclaim: snapshot.reclaim,
            pressure: snapshot.pressure,
            policy: snapshot.policy,
            counters_seconds: None,
        }
    }

    /// On the real clock the time holds the emulator's overhead, of which an all-DRAM run would
    /// have had an unknown part.
    pub fn slowdown(&self, start: &Totals, end: &Totals) -> Slowdown {
        match self.clock {
            ClockKind::Emulated => end.slowdown_since(start),
            ClockKind::Real => Slowdown::default(),
        }
    }

    /// What one more second of delay would add to the measured span's slowdown.
    pub fn slowdown_a_second(&self, end: &Snapshot, time: &Breakdown) -> f64 {
        Totals::of(end, time).slowdown_a_second_since(&self.span.time_before)
    }

    /// `end` must have been sampled.
    pub fn measured(&self, end: &Snapshot, time: &Breakdown) -> Measured {
        let (span, start) = (&self.span, &self.span.start);
        let working_set = ratio(span.working_set, span.scanned_seconds);
        let untouched = TierSnapshot::default();
        let tier = |(index, tier): (usize, &TierSnapshot)| {
            let before = start.tiers.get(index).unwrap_or(&untouched);
            (tier.name.clone(), tier_between(before, tier))
        };
        Measured {
            after_warm_up: self.at_warm_up.is_some(),
            warm_up_unfinished: false,
            instructions_per_second: None,
            from_seconds: start.seconds,
            seconds: end.seconds - start.seconds,
            slowdown: self.slowdown(&span.time_before, &Totals::of(end, time)),
            usage: span
                .footprint
                .usage(span.sampled_to - start.seconds, self.knows_kinds),
            working_set_bytes: working_set.map(whole),
            coverage: ratio(span.far_cold, span.cold),
            promotion_rate: working_set.and_then(|bytes| self.promotion_rate(start, end, bytes)),
            pressure_share: pressure_share(start, end),
            policy_pressure_share: (span.policy_pressure)
                .and_then(|sum| ratio(sum, span.scanned_seconds)),
            direct_reclaims: end
                .reclaim
                .direct_reclaims
                .saturating_sub(start.reclaim.direct_reclaims),
            tiers: Named(end.tiers.iter().enumerate().map(tier).collect()),
        }
    }

    /// Page bytes for each byte of real footprint, when a compressed tier held most.
    pub fn compression_ratio(&self, tier: usize) -> Option<f64> {
        let (pages, stored_bytes) = self.fullest[tier];
        let ratio = ratio((pages * PAGE_BYTES) as f64, stored_bytes as f64);
        ratio.filter(|_| pages > 0 && self.prices[tier].is_compressed)
    }

    fn promotion_rate(
        &self,
        from: &Snapshot,
        to: &Snapshot,
        working_set_bytes: f64,
    ) -> Option<f64> {
        let promotions = |at: &Snapshot| at.tiers.iter().map(|tier| tier.promotions).sum::<u64>();
        let bytes = promotions(to).saturating_sub(promotions(from)) * PAGE_BYTES;
        let minutes = (to.seconds - from.seconds) * self.time_scale / 60.0;
        ratio(bytes as f64, working_set_bytes * minutes)
    }
}

fn pressure_share(from: &Snapshot, to: &Snapshot) -> Option<f64> {
    ratio(
        to.pressure.some_seconds - from.pressure.some_seconds,
        to.seconds - from.seconds,
    )
}

fn tier_between(from: &TierSnapshot, to: &TierSnapshot) -> MeasuredTier {
    let faults = |at: &TierSnapshot| {
        let latency = at.fault_latency.as_ref();
        latency.map_or((0, 0.0), |all| (all.count, all.mean_ns * all.count as f64))
    };
    let ((count_before, nanos_before), (count, nanos)) = (faults(from), faults(to));
    let faults = count.saturating_sub(count_before);
    MeasuredTier {
        demotions: to.demotions.saturating_sub(from.demotions),
        promotions: to.promotions.saturating_sub(from.promotions),
        injected_seconds: to.injected_seconds - from.injected_seconds,
        faults,
        mean_fault_ns: ratio(nanos - nanos_before, faults as f64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tiervm_profile::Draft;

    const PAGE: u64 = PAGE_BYTES;

    fn meter() -> Meter {
        let keys = [
            "tier.far.kind=compressed",
            "policy.kind=lru",
            "time.scale=60",
        ];
        let draft = Draft::load("dram").unwrap().with(&keys).unwrap();
        Meter::new(
            "vm",
            &draft.resolve(GuestKind::App).unwrap(),
            Instant::now(),
        )
    }

    /// 1,000 pages, of which `far` are compressed four to one.
    fn snapshot(seconds: f64, far: u64, promotions: u64) -> Snapshot {
        let tier = TierSnapshot {
            pages: far,
            stored_bytes: far * PAGE / 4,
            promotions,
            ..Default::default()
        };
        Snapshot {
            seconds,
            held_bytes: 1000 * PAGE,
            dram_bytes: (1000 - far) * PAGE,
            tiers: vec![tier],
            ..Snapshot::default()
        }
    }

    fn scanned(snapshot: Snapshot) -> Snapshot {
        Snapshot {
            scans: 1,
            scan_seconds: 2.0,
            working_set_bytes: 200 * PAGE,
            far_cold_bytes: snapshot.tiers[0].pages * PAGE,
            age_histogram: [(Age::HOT, 200), (Age(3), 800)].into_iter().collect(),
            ..snapshot
        }
    }

    #[test]
    fn means_are_weighted_by_time_and_leave_out_the_warm_up() {
        let mut meter = meter();
        meter.scan(scanned(snapshot(2.0, 0, 500)));
        meter.warmed_up(snapshot(2.0, 0, 500), &Breakdown::default());
        let period = meter.scan(scanned(snapshot(4.0, 400, 504))).period;
        assert_eq!(
            (period.coverage, period.promotion_rate),
            (Some(0.5), Some(0.01))
        );
        let end = snapshot(10.0, 800, 508);
        meter.sample(&end);
        let measured = meter.measured(&end, &Breakdown::default());
        let usage = measured.usage.unwrap();
        assert_eq!(usage.far_bytes, (500 * PAGE).cast_signed());
        assert_eq!((usage.saved_share, usage.cost_saved_share), (0.375, 0.375));
        assert_eq!(measured.promotion_rate, Some(0.005));
        assert_eq!(measured.tiers.0[0].1.promotions, 8);
        assert_eq!(meter.compression_ratio(0), Some(4.0));
    }

    #[test]
    fn dropped_page_cache_is_no_saving_of_anonymous_memory() {
        // Of the 1,000 pages held, 200 are page cache, and 600 more were dropped.
        let mut now = snapshot(1.0, 400, 0);
        (now.page_cache.held_bytes, now.page_cache.dram_bytes) = (200 * PAGE, 200 * PAGE);
        now.file.dropped_bytes = 600 * PAGE;
        let usage = meter().record(now.clone()).usage.unwrap();
        let figures = |kind: Option<tiervm_results::KindUsage>| {
            let it = kind.unwrap();
            let bytes = [it.held_bytes, it.dram_bytes, it.saved_bytes];
            (bytes.map(|it| it / PAGE.cast_signed()), it.saved_share)
        };
        assert_eq!(figures(usage.anon), ([800, 400, 300], Some(0.375)));
        assert_eq!(figures(usage.page_cache), ([200, 200, 600], Some(0.75)));
        assert_eq!(usage.saved_share, 900.0 / 1600.0);

        let of_linux = Meter {
            knows_kinds: false,
            ..meter()
        };
        let line = serde_json::to_string(&of_linux.record(now)).unwrap();
        assert!(
            !line.contains("anon") && !line.contains("page_cache"),
            "{line}"
        );
    }

    #[test]
    fn memory_that_is_freed_at_the_end_was_held_until_then() {
        let mean_pages_held = |meter: &mut Meter, end: Snapshot| {
            meter.sample_last(&end);
            let usage = meter.measured(&end, &Breakdown::default()).usage.unwrap();
            usage.held_bytes / PAGE.cast_signed()
        };
        let mut steady = meter();
        steady.warmed_up(snapshot(1.0, 0, 0), &Breakdown::default());
        steady.sample(&snapshot(2.0, 0, 0));
        let freed = Snapshot {
            seconds: 3.0,
            ..Snapshot::default()
        };
        assert_eq!(mean_pages_held(&mut steady, freed), 1000);
        // One that ends before its first sample has only the last.
        assert_eq!(mean_pages_held(&mut meter(), snapshot(0.001, 0, 0)), 1000);
    }

    #[test]
    fn scans_whose_counters_were_read_at_one_time_keep_their_own_times() {
        let mut meter = meter();
        let records = [2.0, 5.0].map(|scanned_at_seconds| {
            let late = Snapshot {
                scanned_at_seconds,
                ..scanned(snapshot(5.0, 400, 10))
            };
            let record = meter.scan(late);
            (
                record.seconds,
                record.counters_seconds,
                record.period.promotion_rate,
            )
        });
        // A rate is over the time between two readings of its counter.
        assert_eq!(
            records,
            [(2.0, Some(5.0), Some(0.01)), (5.0, Some(5.0), None)]
        );
    }

    #[test]
    fn figures_without_data_are_absent() {
        let (mut meter, end) = (meter(), snapshot(1.0, 0, 0));
        assert!(meter.measured(&end, &Breakdown::default()).usage.is_none());
        meter.sample(&end);
        let measured = meter.measured(&end, &Breakdown::default());
        assert_eq!(measured.working_set_bytes, None);
        assert_eq!((measured.coverage, measured.promotion_rate), (None, None));
        assert_eq!(meter.compression_ratio(0), None);
        assert!(serde_json::json!(meter.record(end))["working_set_bytes"].is_null());
    }
}
