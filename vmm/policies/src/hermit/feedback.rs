//! A shortcut that is taken only while it seldom goes wrong (§4.3).

pub struct Feedback {
    /// The most failures in a window, as a share of it.
    limit: f64,
    window: u32,
    trials: u32,
    failures: u32,
    pub is_on: bool,
}

impl Feedback {
    pub fn new(limit: f64, window: u32) -> Self {
        Self {
            limit,
            window,
            trials: 0,
            failures: 0,
            is_on: true,
        }
    }

    /// Counts a fault at which the shortcut failed, or would have, and says whether it was taken.
    pub fn trial(&mut self, failed: bool) -> bool {
        let taken = self.is_on;
        self.trials += 1;
        self.failures += u32::from(failed);
        if self.trials == self.window {
            self.is_on = f64::from(self.failures) <= self.limit * f64::from(self.window);
            (self.trials, self.failures) = (0, 0);
        }
        taken
    }
}
