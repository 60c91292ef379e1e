//! The phase of a run that is measured, as its options choose it.

use std::time::Duration;

use tiervm_process::Failure;
use tiervm_profile::{GuestKind, Profile};
use tiervm_settings::format_duration;
use tiervm_units::ClockKind;

/// Times are on the run's clock.
#[derive(Clone, Debug, Default)]
pub struct Phase {
    pub warm_on: Option<String>,
    pub warm_after: Option<Duration>,
    pub fast_forwards: bool,
    pub stop_after: Option<Duration>,
    pub measure_for: Option<Duration>,
}

impl Phase {
    pub fn check(&self, profile: &Profile) -> Result<(), Failure> {
        let is_real = profile.clock == ClockKind::Real;
        let problem = match self.warm_after.zip(self.stop_after) {
            _ if self.fast_forwards && profile.guest == GuestKind::Linux => {
                "--fast-forward needs the emulated clock, and a Linux guest runs on the real one; \
                 remove it, or --guest linux"
            }
            _ if self.fast_forwards && is_real => {
                "--fast-forward needs the emulated clock, since the real one counts no instructions; \
                 remove it, or time.clock"
            }
            _ if self.fast_forwards && profile.shares_dax() => {
                "--fast-forward sees no access, so it cannot keep the VMs that share a DAX device in \
                 order; remove it"
            }
            Some((warm, stop)) if stop <= warm => {
                "--stop-after counts from the start, so the run would end in its warm-up; make it \
                 longer than --warm-after, or use --measure-for"
            }
            _ => return Ok(()),
        };
        Err(Failure::usage(problem))
    }

    /// The options of `tiervm run` that give it.
    pub fn options(&self) -> Vec<String> {
        let values = [
            ("warm-on", self.warm_on.clone()),
            ("warm-after", self.warm_after.map(format_duration)),
            ("stop-after", self.stop_after.map(format_duration)),
            ("measure-for", self.measure_for.map(format_duration)),
        ];
        (values.into_iter())
            .filter_map(|(name, value)| Some(format!("--{name}={}", value?)))
            .chain(self.fast_forwards.then(|| "--fast-forward".into()))
            .collect()
    }

    /// Then the programs' own marks are ignored.
    pub(crate) fn places_the_mark(&self) -> bool {
        self.warm_on.is_some() || self.warm_after.is_some()
    }

    /// Then the whole run's figures cannot stand in for the phase's.
    pub(crate) fn needs_a_mark(&self) -> bool {
        self.places_the_mark() || self.fast_forwards || self.measure_for.is_some()
    }

    /// Why a VM that ended in its warm-up did so, and what to do.
    pub(crate) fn why_unfinished(&self) -> String {
        let on_text = (self.warm_on.as_ref()).map(|text| format!("no output held {text:?}"));
        let on_time = (self.warm_after)
            .map(|time| format!("the program ended before {}", format_duration(time)));
        let (cause, remedy) = match (on_text, on_time) {
            (Some(text), Some(time)) => (format!("{text}, and {time}"), "change either option"),
            (Some(text), None) => (text, "give --warm-on a part of a line, in its exact case"),
            (None, Some(time)) => (time, "shorten --warm-after"),
            (None, None) => (
                "the program marked no end of it".into(),
                "add --warm-on TEXT or --warm-after TIME",
            ),
        };
        let speed = match self.fast_forwards {
            true => " and all of the run was fast-forwarded, with no cache miss in its times",
            false => "",
        };
        format!("the warm-up never ended, so nothing was measured{speed}: {cause}; {remedy}")
    }
}
