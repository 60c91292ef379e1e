//! The closing table's part on memory. Each share is followed by what it is a share of.

use tiervm_process::output::columns;
use tiervm_profile::VmProfile;
use tiervm_results::{KindSnapshot, KindUsage, Record, Usage, VmSummary, policy_pressure, ratio};
use tiervm_settings::{Value, round_size};

use super::table::{ABSENT, or_absent, percent, size};

/// One kind of memory, in a run that tells them apart.
#[derive(Clone, Copy)]
struct Kind {
    label: &'static str,
    /// What its saving is a share of.
    base: &'static str,
    usage: fn(Usage) -> Option<KindUsage>,
    peaks: KindSnapshot,
}

struct Table<'a> {
    vm: &'a VmSummary,
    scan: Option<&'a Record>,
    kinds: Vec<Kind>,
    /// A label, the mean and the last scan's figure.
    rows: Vec<Vec<String>>,
    /// One for each row.
    notes: Vec<String>,
}

pub fn draw(vm: &VmSummary, keys: &VmProfile) -> String {
    let kind = |label, base, usage, peaks: Option<KindSnapshot>| {
        Some(Kind {
            label,
            base,
            usage,
            peaks: peaks?,
        })
    };
    let anon: fn(Usage) -> _ = |it| it.anon;
    let kinds = [
        kind(
            "    anonymous",
            "of the anonymous memory held",
            anon,
            vm.anon,
        ),
        kind(
            "    page cache",
            "of the page cache held or dropped",
            |it| it.page_cache,
            vm.page_cache,
        ),
    ];
    let mut table = Table {
        vm,
        scan: vm.last_scan.as_ref(),
        kinds: kinds.into_iter().flatten().collect(),
        rows: Vec::new(),
        notes: Vec::new(),
    };
    let span = match vm.measured.after_warm_up {
        true => "mean after warm-up",
        false => "mean",
    };
    table.add("Memory", [span, "last scan"].map(String::from), "");
    table.sizes();
    if vm.file.dropped > 0 || !vm.tiers.0.is_empty() {
        table.savings();
        table.rates(keys);
        table.hit_rate();
    }
    let figures = columns(&table.rows, 1);
    let line = |(figures, note)| format!("{}\n", format!("{figures}  {note}").trim_end());
    figures.lines().zip(&table.notes).map(line).collect()
}

/// DRAM that is a cache has no pages, and so no peak.
fn peak(bytes: u64) -> String {
    match bytes {
        0 => String::new(),
        _ => format!("peak {}", round_size(bytes)),
    }
}

fn saving(bytes: i64, share: Option<f64>) -> String {
    format!("{} ({})", size(bytes), or_absent(share, percent))
}

impl Table<'_> {
    fn add(&mut self, label: &str, [mean, last]: [String; 2], note: &str) {
        self.rows.push(vec![label.into(), mean, last]);
        self.notes.push(note.into());
    }

    fn usage(&mut self, label: &str, show: impl Fn(Usage) -> Option<String>, note: &str) {
        let both = [
            self.vm.measured.usage,
            self.scan.and_then(|scan| scan.usage),
        ];
        let cell = |usage: Option<Usage>| usage.and_then(&show).unwrap_or(ABSENT.into());
        self.add(label, both.map(cell), note);
    }

    fn by_kind(&mut self, show: fn(KindUsage) -> String, note: fn(Kind) -> String) {
        for kind in self.kinds.clone() {
            self.usage(kind.label, |it| (kind.usage)(it).map(show), &note(kind));
        }
    }

    fn sizes(&mut self) {
        let (vm, scan) = (self.vm, self.scan);
        self.usage(
            "  held",
            |it| Some(size(it.held_bytes)),
            &peak(vm.peak_held_bytes),
        );
        self.by_kind(
            |it| size(it.held_bytes),
            |kind| peak(kind.peaks.peak_held_bytes),
        );
        let in_dram = |it: Usage| Some(size(it.dram_bytes));
        self.usage(
            "  in DRAM, uncompressed",
            in_dram,
            &peak(vm.peak_dram_bytes),
        );
        if !vm.tiers.0.is_empty() {
            self.by_kind(
                |it| size(it.dram_bytes),
                |kind| peak(kind.peaks.peak_dram_bytes),
            );
        }
        let working_set = [
            or_absent(vm.measured.working_set_bytes, size),
            or_absent(scan.and_then(|scan| scan.working_set_bytes), round_size),
        ];
        self.add("  working set", working_set, "");
        if let Some(huge) = vm.huge_pages {
            let last = or_absent(scan.and_then(|scan| scan.huge_pages), |it| {
                round_size(it.bytes)
            });
            let note = format!(
                "peak {}, {} split",
                round_size(huge.peak_bytes),
                huge.splits
            );
            self.add("  in huge pages", [ABSENT.into(), last], &note);
        }
    }

    fn savings(&mut self) {
        let base = match self.vm.file.dropped {
            0 => "all memory held",
            _ => {
                self.usage(
                    "  file pages dropped",
                    |it| Some(size(it.dropped_file_bytes)),
                    "",
                );
                "all memory held or dropped"
            }
        };
        let saved = |it: Usage| Some(saving(it.saved_bytes, Some(it.saved_share)));
        self.usage("  memory saved", saved, &format!("of {base}"));
        self.by_kind(
            |it| saving(it.saved_bytes, it.saved_share),
            |kind| kind.base.into(),
        );
        let cost = |it: Usage| Some(percent(it.cost_saved_share));
        self.usage("  memory cost saved", cost, &format!("of DRAM for {base}"));
    }

    /// Of DRAM as a cache.
    fn hit_rate(&mut self) {
        let counts =
            |state: &serde_json::Value| Some([state["hits"].as_f64()?, state["misses"].as_f64()?]);
        let before = (self.vm.at_warm_up.as_ref()).and_then(|it| counts(&it.policy));
        if let Some([hits, misses]) = counts(&self.vm.policy) {
            let [early_hits, early_misses] = before.unwrap_or_default();
            let (hits, misses) = (hits - early_hits, misses - early_misses);
            let rate = or_absent(ratio(hits, hits + misses), percent);
            let note = "of the reads that miss the L3";
            self.add("  hits in DRAM", [rate, ABSENT.into()], note);
        }
    }

    fn rates(&mut self, keys: &VmProfile) {
        let (mean, scan) = (&self.vm.measured, self.scan);
        let period = scan.map(|scan| scan.period).unwrap_or_default();
        let mut share = |label, shares: [Option<f64>; 2], base: &str, target: Option<&str>| {
            let note = match target.and_then(|key| keys.policy_key(key)) {
                Some(Value::Text(target)) => format!("of {base}; target {target}"),
                _ => format!("of {base}"),
            };
            self.add(label, shares.map(|it| or_absent(it, percent)), &note);
        };
        share(
            "  cold-memory coverage",
            [mean.coverage, period.coverage],
            "cold memory",
            None,
        );
        let promotions = [mean.promotion_rate, period.promotion_rate];
        share(
            "  promotion rate, a minute",
            promotions,
            "the working set",
            Some("promotion_target"),
        );
        let (pressure, target) = (
            [mean.pressure_share, period.pressure_share],
            Some("pressure_target"),
        );
        if tiervm_policies::counts_slow_loads_as_pressure(keys.policy_kind) {
            share("  pressure", pressure, "the time", None);
            let last = scan.and_then(|scan| policy_pressure(&scan.policy));
            share(
                "  pressure with slow loads",
                [mean.policy_pressure_share, last],
                "the time",
                target,
            );
        } else {
            share("  pressure", pressure, "the time", target);
        }
    }
}
