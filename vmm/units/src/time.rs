//! Points on the run's clock.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

/// A point on the run's clock, in nanoseconds since the run began.
///
/// With `clock = "real"` that clock keeps pace with the wall.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EmulatedInstant(pub u64);

impl EmulatedInstant {
    pub const START: Self = Self(0);

    pub fn seconds(self) -> f64 {
        (self - Self::START).as_secs_f64()
    }
}

/// A duration in nanoseconds, held at 584 years.
pub fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for EmulatedInstant {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl AddAssign<Duration> for EmulatedInstant {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub for EmulatedInstant {
    type Output = Duration;

    /// Zero when `earlier` is in fact later: threads' clocks may differ a little.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}
