//! How a thread's time is shown to a guest that reads it between checkpoints.
//!
//! What a stretch of running was really worth is known only at its end, and by then the guest may
//! have read its clock thousands of times. The difference is a backlog, which later stretches make
//! good. Where it is made good decides what the guest sees of single requests:
//!
//! - Modelled delay has no exact moment, and is spread over all time.
//! - The host's own faults fall in the long gaps between two readings, so only those are shrunk.
//!   A short gap cannot hold a fault, and is shown as it is.
//! - A guest that reads all the time leaves for a checkpoint after a very long gap, which shows
//!   whether the host had set it aside.

use super::tsc::whole;

/// A gap between readings that is shorter than this holds no fault.
pub const LONG_GAP: i64 = 1_500;
const VERY_LONG_GAP: i64 = 40_000;
/// A gap as long as this is more likely the start of other work.
const LONGEST_NOISE: i64 = 1_000_000;
/// A backlog is made good over about this many windows, each a millisecond.
const WINDOWS: f64 = 4.0;
const WINDOW: f64 = 1e6;
const MOST_IDLE: u32 = 8;
/// Overhead that the guest has seen is made good only up to this; more would freeze its clock.
const DEEPEST_DEBT: f64 = 20e6;
/// A backlog this small is not worth a sample.
const NEGLIGIBLE: f64 = 20e3;

/// What the guest's clock page is set to.
#[derive(Clone, Copy)]
pub struct Setting {
    pub rate: f64,
    /// The share of a gap's excess over [`LONG_GAP`] that is left out.
    pub withheld: f64,
    pub leaves_after: Option<i64>,
}

/// A stretch of running, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Stretch {
    pub length: i64,
    /// The guest's own work in it. It is negative where too much was hidden before.
    pub work: i64,
    /// The wall time up to the guest's last reading, the long gaps' excess in that, and how far
    /// the readings took its clock.
    pub observed: i64,
    pub long: i64,
    pub shown: i64,
}

#[derive(Clone, Copy, Default)]
struct Sums {
    length: f64,
    long: f64,
    work: f64,
    watched: bool,
}

pub struct Dial {
    /// The profile's `time.noise_cutoff`.
    cutoff: Option<i64>,
    /// Own work that has not been shown; negative when overhead has been.
    backlog: f64,
    delay: f64,
    window: Sums,
    last: Sums,
    idle_windows: u32,
    /// Over the last few windows: the time in short gaps, and all own work.
    recent_short: f64,
    recent_work: f64,
    /// The factors on the rate by which delay is shown, and debt is repaid.
    faster: f64,
    slower: f64,
    withheld: f64,
}

impl Dial {
    pub fn new(cutoff: Option<i64>) -> Self {
        Self {
            cutoff,
            backlog: 0.0,
            delay: 0.0,
            window: Sums::default(),
            last: Sums::default(),
            idle_windows: 0,
            recent_short: 0.0,
            recent_work: 0.0,
            faster: 1.0,
            slower: 1.0,
            withheld: 0.0,
        }
    }

    pub fn is_watched(&self) -> bool {
        self.window.watched || self.last.watched
    }

    pub fn is_settled(&self) -> bool {
        self.backlog.abs() < NEGLIGIBLE && self.delay < NEGLIGIBLE
    }

    /// What the clock should show, less what it shows.
    pub fn behind(&self) -> i64 {
        whole(self.backlog + self.delay)
    }

    pub fn add_delay(&mut self, delay: i64) {
        self.delay += delay as f64;
    }

    pub fn take_back(&mut self, work: i64) {
        self.backlog -= work as f64;
    }

    /// Before a wait: returns what must be shown now. A guest that reads its clock keeps its delay
    /// for later work, since the wait would hide it from requests and a sleep would swallow it.
    pub fn rest(&mut self) -> i64 {
        let kept = if self.is_watched() {
            std::mem::take(&mut self.delay)
        } else {
            0.0
        };
        let due = self.flush();
        self.delay = kept;
        due
    }

    /// Returns all that is still to be shown.
    pub fn flush(&mut self) -> i64 {
        let due = self.behind().max(0);
        self.backlog += std::mem::take(&mut self.delay) - due as f64;
        due
    }

    /// After idle time, which has taken up whatever the clock was ahead by.
    pub fn forgive(&mut self) {
        self.backlog = self.backlog.max(0.0);
    }

    /// The setting for the next stretch.
    pub fn set(&mut self) -> Setting {
        self.faster = 1.0 + self.delay / (WINDOWS * WINDOW);
        Setting {
            rate: self.faster * self.slower,
            withheld: self.withheld,
            leaves_after: (self.is_polled()).then_some(
                self.cutoff
                    .map_or(VERY_LONG_GAP, |gap| gap.min(VERY_LONG_GAP)),
            ),
        }
    }

    /// Whether the guest reads its clock all the time. A profile with a cutoff says that it does.
    fn is_polled(&self) -> bool {
        let least = if self.cutoff.is_some() { 0.1 } else { 0.75 };
        self.last.watched && self.recent_short > least * self.recent_work
    }

    /// The part of a stretch's work that the profile says to take for noise: a last gap that is
    /// longer than its cutoff, on a thread that reads its clock all the time.
    pub fn noise_in(&self, stretch: Stretch) -> i64 {
        let gap = stretch.work - stretch.observed;
        let is_noise = |cutoff| self.is_polled() && (cutoff..LONGEST_NOISE).contains(&gap);
        gap * i64::from(self.cutoff.is_some_and(is_noise))
    }

    /// The own work in the last window's long gaps.
    fn long_work(&self) -> f64 {
        (self.last.work - (self.last.length - self.last.long)).max(0.0)
    }

    /// Faults are about to take most of the time. Returns the new share to withhold.
    pub fn expect_faults(&mut self) -> f64 {
        let long_share = self.long_work() / self.last.length.max(1.0);
        self.withheld = self.withheld.max(1.0 - long_share / 0.7).min(1.0);
        self.withheld
    }

    /// Ends a stretch, and returns how far the thread's time moves.
    pub fn settle(&mut self, stretch: Stretch) -> i64 {
        let unobserved = (stretch.length - stretch.observed).max(0);
        let excess = (unobserved - LONG_GAP).max(0);
        self.window.watched |= stretch.shown > 0;
        self.window.length += (stretch.observed + unobserved) as f64;
        self.window.long += (stretch.long + excess) as f64;
        self.window.work += stretch.work as f64;
        self.backlog += stretch.work as f64;
        if !self.is_watched() {
            return self.flush();
        }
        let shown = stretch.shown as f64 / self.faster;
        let rest = (unobserved as f64 - excess as f64 * self.withheld) * self.slower;
        let step = shown + rest.min(self.backlog - shown).max(0.0);
        self.backlog = (self.backlog - step).max(-DEEPEST_DEBT);
        self.delay = (self.delay - step * (self.faster - 1.0)).max(0.0);
        whole(step * self.faster).max(stretch.shown)
    }

    /// Returns the work that the short gaps proved to have been done, beyond what was counted.
    pub fn end_window(&mut self, had_faults: bool) -> i64 {
        let window = std::mem::take(&mut self.window);
        // A thread that waited for a core or a page all this while has not stopped reading.
        self.idle_windows += 1;
        if window.work < WINDOW / 10.0 && !window.watched && self.idle_windows <= MOST_IDLE {
            return 0;
        }
        self.idle_windows = 0;
        self.last = window;
        self.recent_short = 0.9 * self.recent_short + window.length - window.long;
        self.recent_work = 0.9 * self.recent_work + window.work;
        let to_show = self.long_work() + self.backlog / WINDOWS;
        let share = to_show / window.long.max(1.0);
        (self.withheld, self.slower) = (0.0, 1.0);
        if had_faults {
            self.withheld = (1.0 - share).clamp(0.0, 1.0);
        } else if self.backlog < -NEGLIGIBLE {
            self.slower = (1.0 + self.backlog / WINDOW).max(0.05);
        }
        if self.backlog > 0.0 && self.withheld == 0.0 {
            self.delay += std::mem::take(&mut self.backlog);
        }
        let proved = (window.length - window.long - window.work).min(-self.backlog);
        let proved = proved.max(0.0) * f64::from(u8::from(had_faults && window.watched));
        self.backlog += proved;
        whole(proved)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays windows of requests that each work for `work`, and of which every `every`th also takes
    /// a 6 µs fault. Returns the total shown over the total worked, and the last window's longest.
    fn play(work: i64, every: i64) -> (f64, f64) {
        let mut dial = Dial::new(None);
        let (mut shown_in_all, mut worked, mut longest) = (0, 0, 0.0_f64);
        for _ in 0..400 {
            let setting = dial.set();
            let mut stretch = Stretch::default();
            let mut shown = 0.0;
            longest = 0.0;
            for request in (0..).take_while(|n| n * (work + 6_000 / every) < 1_000_000) {
                let gap = work + 6_000 * i64::from(request % every == 0);
                let excess = (gap - LONG_GAP).max(0);
                let read = (gap as f64 - excess as f64 * setting.withheld) * setting.rate;
                (shown, longest) = (shown + read, longest.max(read));
                stretch.length += gap;
                stretch.work += work;
                stretch.long += excess;
            }
            (stretch.observed, stretch.shown) = (stretch.length, whole(shown));
            worked += stretch.work;
            shown_in_all += dial.settle(stretch);
            dial.end_window(true);
        }
        (shown_in_all as f64 / worked as f64, longest)
    }

    #[test]
    fn faults_stay_out_of_short_requests_tails() {
        let (total, longest) = play(500, 20);
        assert!((1.0..1.12).contains(&total), "{total}");
        assert!(longest <= LONG_GAP as f64, "{longest}");
    }

    #[test]
    fn long_requests_add_up_to_their_work() {
        let (total, _) = play(20_000, 1);
        assert!((total - 1.0).abs() < 0.01, "{total}");
    }

    #[test]
    fn an_unwatched_clock_shows_a_delay_at_once_and_a_watched_one_by_degrees() {
        let mut dial = Dial::new(None);
        dial.add_delay(4_000_000);
        assert_eq!(dial.settle(Stretch::default()), 4_000_000);
        dial.add_delay(4_000_000);
        assert_eq!(dial.set().rate, 2.0);
        let read = Stretch {
            length: 1_000_000,
            work: 1_000_000,
            observed: 1_000_000,
            shown: 2_000_000,
            long: 0,
        };
        assert_eq!((dial.settle(read), dial.behind()), (2_000_000, 3_000_000));
        assert_eq!((dial.rest(), dial.flush()), (0, 3_000_000));
    }
}
