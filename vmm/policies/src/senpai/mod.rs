//! `senpai`: the agent of Meta's transparent memory offloading (TMO).
//!
//! It keeps a VM under mild pressure: the further stalls are below a threshold, the more it asks
//! the kernel to reclaim. So a fast device ends up holding more than a slow one, with no tuning.

mod gate;
mod limit;
mod regulation;

use std::any::Any;
use std::mem;
use std::time::Duration;

use serde_json::json;
use tiervm_settings::{SettingError, Settings, round_duration};
use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use crate::context::{refuse_all, share, whole};
use crate::swap::ReadAhead;
use crate::{
    Action, Context, Demotion, Fault, ListRules, Policy, Reclaim, Scan, Status, SwapIn, TierSet,
};
use gate::Gate;
use limit::{MovingLimit, TICKS_PER_PROBE};
use regulation::WriteRegulation;

/// With fewer faults than this to a period's allowed stall, the signal is all or nothing.
const FEWEST_FAULTS: u32 = 4;

enum Mode {
    Stateless(Formula),
    Limit(MovingLimit),
}

struct Formula {
    reclaim_ratio: f64,
    max_reclaim: f64,
    floor_pages: u64,
    /// The part of a page left over, which matters in small VMs.
    owed: f64,
}

impl Formula {
    const KEYS: &[&str] = &[
        "reclaim_ratio",
        "max_reclaim",
        "write_regulation",
        "write_limit",
    ];

    fn pages(&mut self, current_pages: u64, pressure_over_threshold: f64) -> u64 {
        let share = self.reclaim_ratio * (1.0 - pressure_over_threshold).max(0.0);
        let pages = self.owed
            + current_pages.saturating_sub(self.floor_pages) as f64 * share.min(self.max_reclaim);
        self.owed = pages.fract();
        whole(pages)
    }
}

struct Senpai {
    backends: TierSet,
    period: Duration,
    threshold: f64,
    mode: Mode,
    gate: Option<Gate>,
    lists: ListRules,
    read_ahead: ReadAhead,
    write_regulation: Option<WriteRegulation>,
    direct_reclaim: Reclaim,
    warning: Option<String>,

    /// The time and the stall total, at the last tick and at the last scan.
    ticked: (EmulatedInstant, Duration),
    scanned_stall: Duration,
    /// Over the last scan period, so that the timeline leaves no tick out.
    reported_pressure: f64,
    /// Anonymous and file pages: the evictions up to the last tick, and in the period before it.
    evictions: [u64; 2],
    reclaimed: [u64; 2],
}

impl Senpai {
    fn reclaim(&mut self, pages: u64, status: &Status) -> impl Iterator<Item = Action> {
        let (mut held_back, mut unregulated) = (0, TierSet::default());
        if let Some(regulation) = &mut self.write_regulation {
            held_back = pages.saturating_sub(regulation.allowance(status));
            let others = self.backends.iter();
            unregulated = others
                .filter(|&tier| !regulation.ssds.contains(tier))
                .collect();
        }
        // With no tier to go to, only file pages are taken.
        let demotions = [(pages - held_back, self.backends), (held_back, unregulated)];
        let demotions = demotions.into_iter().filter(|(pages, _)| *pages > 0);
        demotions.map(|(pages, to)| Action::Demote(Demotion::coldest(pages, to)))
    }
}

fn evictions(status: &Status) -> [u64; 2] {
    [status.anon.evictions, status.file.evictions]
}

impl Policy for Senpai {
    fn take_over(&mut self, replaced: &mut dyn Any, status: &Status) {
        self.ticked = (status.now, status.some_stall);
        self.scanned_stall = status.some_stall;
        if let Some(regulation) = &mut self.write_regulation {
            regulation.spent(status);
        }
        let replaced = replaced.downcast_mut::<Self>();
        self.evictions = evictions(status);
        if let Some(gate) = &mut self.gate {
            gate.take_over(replaced.as_ref().and_then(|it| it.gate.as_ref()), status);
        }
        if let (Mode::Limit(own), Some(Mode::Limit(replaced))) =
            (&mut self.mode, replaced.map(|it| &it.mode))
        {
            own.inherit(replaced);
        }
    }

    fn on_scan(&mut self, scan: &Scan, status: &Status) -> Vec<Action> {
        let stall = status.some_stall - mem::replace(&mut self.scanned_stall, status.some_stall);
        self.reported_pressure = stall.div_duration_f64(scan.covers);
        vec![Action::Compact]
    }

    fn tick_period(&self) -> Option<Duration> {
        Some(self.period)
    }

    fn on_tick(&mut self, status: &Status) -> Vec<Action> {
        let (then, stall_then) = mem::replace(&mut self.ticked, (status.now, status.some_stall));
        let stall = status.some_stall - stall_then;
        let mut actions = Vec::from_iter(self.warning.take().map(Action::Warn));
        let before = mem::replace(&mut self.evictions, evictions(status));
        self.reclaimed = [0, 1].map(|kind| self.evictions[kind].saturating_sub(before[kind]));
        match &mut self.mode {
            Mode::Stateless(formula) => {
                let pressure = stall.div_duration_f64(status.now - then);
                let average = (self.gate.as_mut()).map(|it| it.pressure(status.now - then, status));
                let pages = match average.is_some_and(|average| average >= self.threshold) {
                    true => 0,
                    false => formula.pages(status.dram_pages(), pressure / self.threshold),
                };
                actions.extend(self.reclaim(pages, status));
            }
            Mode::Limit(limit) => {
                let limit = limit.tick(stall, status.dram_pages());
                // Whoever lowers a limit reclaims the excess, not the workload.
                actions.extend(self.reclaim(status.dram_pages().saturating_sub(limit), status));
                actions.push(Action::LimitDram { pages: Some(limit) });
            }
        }
        actions
    }

    fn lists(&self) -> Option<ListRules> {
        Some(self.lists)
    }

    fn on_fault(&mut self, fault: &Fault, _status: &Status) -> SwapIn {
        self.read_ahead.plan(fault)
    }

    fn at_limit(&mut self, _status: &Status) -> Option<Reclaim> {
        Some(self.direct_reclaim.clone())
    }

    fn state(&self) -> serde_json::Value {
        let mut state = json!({
            "pressure": self.reported_pressure,
            "pressure_target": self.threshold,
            "reclaim_anon_pages": self.reclaimed[0],
            "reclaim_file_pages": self.reclaimed[1],
        });
        if let Mode::Limit(limit) = &self.mode {
            state["limit_pages"] = json!(limit.pages());
        }
        state
    }
}

pub fn build(keys: &mut Settings, context: &Context) -> Result<Box<dyn Policy>, SettingError> {
    let backends = context.page_tiers()?;
    let doc = "Ask for pages to be reclaimed, or move a limit as the first Senpai did";
    let stateless = keys.choice("mode", "stateless", &["stateless", "limit"], doc)? == "stateless";
    let (seconds, threshold, ticks) = if stateless {
        (6, 0.001, 1)
    } else {
        (1, 0.01 / 6.0, TICKS_PER_PROBE)
    };
    let period =
        context.tick_period(keys, Duration::from_secs(seconds), "How often Senpai acts")?;
    let threshold = share(
        keys,
        "pressure_target",
        threshold,
        "The share of time that some work may be stalled on memory",
    )?;
    let allowed_stall =
        Duration::try_from_secs_f64(period.as_secs_f64() * threshold * f64::from(ticks))
            .unwrap_or(Duration::MAX);
    let (mode, gate, write_regulation) = if stateless {
        refuse_all(keys, MovingLimit::KEYS, "it belongs to mode = \"limit\"")?;
        (
            Mode::Stateless(formula(keys)?),
            Gate::read(keys, context)?,
            WriteRegulation::read(keys, context, period)?,
        )
    } else {
        let idle = [Formula::KEYS, Gate::KEYS].concat();
        refuse_all(keys, &idle, "it belongs to mode = \"stateless\"")?;
        (
            Mode::Limit(MovingLimit::read(keys, allowed_stall, context.dram_pages)?),
            None,
            None,
        )
    };
    Ok(Box::new(Senpai {
        backends,
        period,
        threshold,
        mode,
        gate,
        lists: lists(keys)?,
        read_ahead: ReadAhead::read(keys)?,
        write_regulation,
        direct_reclaim: context.direct_reclaim(keys, backends)?,
        warning: coarse_signal(context, allowed_stall),
        ticked: Default::default(),
        scanned_stall: Duration::ZERO,
        reported_pressure: 0.0,
        evictions: [0; 2],
        reclaimed: [0; 2],
    }))
}

fn lists(keys: &mut Settings) -> Result<ListRules, SettingError> {
    let doc = "Weigh file against anonymous pages by their refaults, or take all file pages first";
    if keys.choice("balance", "refaults", &["refaults", "file-first"], doc)? == "refaults" {
        return ListRules::read(keys, 100.0);
    }
    keys.refuse("swappiness", "balance = \"file-first\" weighs nothing")?;
    ListRules::with_swappiness(keys, 0.0)
}

fn formula(keys: &mut Settings) -> Result<Formula, SettingError> {
    Ok(Formula {
        reclaim_ratio: share(
            keys,
            "reclaim_ratio",
            0.0005,
            "The share of memory reclaimed in a period with no pressure",
        )?,
        max_reclaim: share(
            keys,
            "max_reclaim",
            0.01,
            "The most that is reclaimed in a period",
        )?,
        floor_pages: keys.size("floor", 0, "Steps are a share of the memory above this")?
            / PAGE_BYTES,
        owed: 0.0,
    })
}

/// `time.scale` speeds up the controller and not the workload's faults.
fn coarse_signal(context: &Context, allowed_stall: Duration) -> Option<String> {
    let slowest = context.tiers.iter().max_by_key(|tier| tier.read_latency)?;
    (allowed_stall < slowest.read_latency * FEWEST_FAULTS).then(|| {
        format!(
            "Senpai allows {} of stall a period and one fault on tier {:?} takes {}, so most periods \
             see no pressure or far too much and it will overshoot; lower time.scale and take larger \
             steps instead",
            round_duration(allowed_stall),
            slowest.name,
            round_duration(slowest.read_latency),
        )
    })
}

#[cfg(test)]
mod tests {
    use tiervm_units::{PAGE_BYTES, TierId};

    use super::*;
    use crate::testing::{context, demotions, policy, status, try_build};

    fn reclaimed(senpai: &mut dyn Policy, status: &Status) -> u64 {
        demotions(&senpai.on_tick(status))
            .iter()
            .map(|demotion| demotion.pages)
            .sum()
    }

    #[test]
    fn reclaim_falls_to_nothing_as_pressure_reaches_the_threshold() {
        for (stall_ms, pages) in [(0, 500), (3, 250), (6, 0), (600, 0)] {
            let status = Status {
                some_stall: Duration::from_millis(stall_ms),
                ..status(6.0)
            };
            assert_eq!(
                reclaimed(&mut *policy("senpai", &["compressed"], &[]), &status),
                pages
            );
        }
    }

    #[test]
    fn reclaim_waits_until_the_averages_have_fallen_under_the_target() {
        let first_reclaim = |gate, some_ms, io_ms| {
            let mut senpai = policy("senpai", &["compressed"], &[("gate", gate)]);
            (1..).find(|tick| {
                let status = Status {
                    some_stall: Duration::from_millis(some_ms),
                    io_stall: Duration::from_millis(io_ms),
                    ..status(6.0 * f64::from(*tick))
                };
                reclaimed(&mut *senpai, &status) > 0
            })
        };
        // A tenth of one period makes avg60 0.95%, which takes 23 more to fall under 0.1%.
        assert_eq!(first_reclaim("memory", 600, 0), Some(24));
        assert_eq!(first_reclaim("off", 600, 0), Some(2));
        assert_eq!(first_reclaim("memory", 0, 600), Some(1));
        assert_eq!(first_reclaim("memory-and-io", 0, 600), Some(24));
    }

    #[test]
    fn a_step_is_a_share_of_the_memory_above_the_floor() {
        let mut senpai = policy("senpai", &["compressed"], &[("floor", "2400000KiB")]);
        assert_eq!(reclaimed(&mut *senpai, &status(6.0)), 200);
    }

    #[test]
    fn reclaim_is_capped_and_parts_of_pages_add_up() {
        let mut senpai = policy("senpai", &["compressed"], &[("reclaim_ratio", "5%")]);
        assert_eq!(reclaimed(&mut *senpai, &status(6.0)), 10_000);
        let mut senpai = policy("senpai", &["compressed"], &[]);
        let pages = [6.0, 12.0, 18.0, 24.0].map(|seconds| {
            let mut status = status(seconds);
            status.anon.dram_pages = 1000;
            reclaimed(&mut *senpai, &status)
        });
        assert_eq!(pages, [0, 1, 0, 1]);
    }

    #[test]
    fn ssd_writes_are_held_to_a_megabyte_a_second() {
        let mut senpai = policy("senpai", &["ssd"], &[("reclaim_ratio", "1%")]);
        let mut written = 0;
        for tick in 1..=100 {
            let mut status = status(6.0 * f64::from(tick));
            status.tiers[0].pages_written = written;
            written += demotions(&senpai.on_tick(&status))[0].pages;
        }
        assert!(
            (written * PAGE_BYTES).abs_diff(600_000_000) < 600_000,
            "{written}"
        );
    }

    #[test]
    fn the_ssds_limit_does_not_hold_back_a_compressed_tier() {
        let keys = [("reclaim_ratio", "1%")];
        let actions = policy("senpai", &["compressed", "ssd"], &keys).on_tick(&status(6.0));
        let shares = demotions(&actions).into_iter();
        let shares: Vec<_> = shares
            .map(|it| (it.pages, it.to.contains(TierId(1))))
            .collect();
        assert_eq!(shares, [(1464, true), (8536, false)]);
    }

    #[test]
    fn the_first_senpai_reclaims_down_to_its_limit() {
        let mut senpai = policy("senpai", &["compressed"], &[("mode", "limit")]);
        let actions = (1..=6)
            .map(|second| senpai.on_tick(&status(second.into())))
            .collect::<Vec<_>>();
        assert_eq!(demotions(&actions[5])[0].pages, 10_000);
        assert_eq!(
            actions[5][1],
            Action::LimitDram {
                pages: Some(990_000)
            }
        );
    }

    #[test]
    fn a_scale_that_makes_the_signal_coarse_is_warned_of() {
        let warns = |time_scale| {
            let context = Context {
                time_scale,
                ..context(&["ssd"])
            };
            let actions = try_build("senpai", &context, &[])
                .unwrap()
                .on_tick(&status(1.0));
            matches!(actions[0], Action::Warn(_))
        };
        assert_eq!((warns(10.0), warns(240.0)), (false, true));
    }
}
