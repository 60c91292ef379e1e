//! oomd's gate: nothing is reclaimed while an average of recent pressure is at the target or over.

use std::time::Duration;

use tiervm_settings::{SettingError, Settings};

use crate::{Context, Status};

/// Those of `avg10` and `avg60`. The kernel's own cannot serve, since `time.scale` leaves them alone.
const SPANS: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(60)];

/// For one kind of stall.
#[derive(Clone, Copy, Default)]
struct Averages {
    total: Duration,
    shares: [f64; 2],
}

pub struct Gate {
    spans: [Duration; 2],
    watches_io: bool,
    /// Of memory, and of I/O.
    averages: [Averages; 2],
}

impl Gate {
    pub const KEYS: &[&str] = &["gate"];

    pub fn read(keys: &mut Settings, context: &Context) -> Result<Option<Self>, SettingError> {
        let doc = "The pressure whose averages over 10 and 60 s must be under the target";
        let choice = keys.choice("gate", "memory", &["memory", "memory-and-io", "off"], doc)?;
        Ok((choice != "off").then(|| Self {
            spans: SPANS.map(|span| context.scaled(span)),
            watches_io: choice == "memory-and-io",
            averages: Default::default(),
        }))
    }

    pub fn take_over(&mut self, replaced: Option<&Self>, status: &Status) {
        self.averages = replaced.map_or(self.averages, |it| it.averages);
        [self.averages[0].total, self.averages[1].total] = [status.some_stall, status.io_stall];
    }

    /// Takes in the last `period`, and returns the highest average.
    pub fn pressure(&mut self, period: Duration, status: &Status) -> f64 {
        for (averages, total) in
            (self.averages.iter_mut()).zip([status.some_stall, status.io_stall])
        {
            let latest =
                (total - std::mem::replace(&mut averages.total, total)).div_duration_f64(period);
            for (share, span) in averages.shares.iter_mut().zip(self.spans) {
                *share = latest + (*share - latest) * (-period.div_duration_f64(span)).exp();
            }
        }
        let watched = &self.averages[..1 + usize::from(self.watches_io)];
        watched.iter().flat_map(|it| it.shares).fold(0.0, f64::max)
    }
}
