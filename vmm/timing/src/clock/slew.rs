//! Correcting a clock that the guest is reading, by degrees, as NTP slews one.
//!
//! What a slice was really worth is known only at its end, and by then the guest may have read its
//! clock thousands of times. The difference is an *offset*, which later slices make good. Where it
//! is made good decides what the guest sees of single requests:
//!
//! - Modelled delay has no exact moment, and is spread over all time.
//! - The host's own faults fall in the long gaps between two readings, so only those are shrunk.
//!   A short gap cannot hold a fault, and is shown as it is.
//! - After a very long gap the guest leaves for a checkpoint before it reads, which shows whether
//!   the host had set it aside.
//!
//! The constants here decide when time is shown, never how much.

use super::sample::SAMPLE_INTERVAL;
use crate::Span;

/// For a guest that polls its clock: shorter than a turn of the host's scheduler, and long enough
/// for an exit to be worth it. For any other, a very long gap is a window.
const VERY_LONG_GAP: Span = Span::us(40.0);
/// A gap as long as this is more likely the start of other work than noise.
const LONGEST_NOISE: Span = Span::ms(1.0);
/// An offset is made good over about this many windows.
const WINDOWS: f64 = 4.0;
/// Windows that a thread may pass waiting for a core or a page, and still be taken for a reader.
const MOST_IDLE_WINDOWS: u32 = 8;
/// Where the profile says that the guest polls, the work after which a thread that has not read its
/// clock is taken to have stopped. With many threads to a core, switching alone passes for less.
const MOST_UNREAD_WORK: Span = Span::ms(2.0);
/// Overhead that the guest has seen is made good only up to this; more would freeze its clock.
const FURTHEST_AHEAD: Span = Span::ms(20.0);
/// The least speed of a clock that is ahead.
const SLOWEST: f64 = 0.05;
/// An offset this small is not worth a sample.
const NEGLIGIBLE: Span = Span::us(20.0);
/// What is left of the recent sums after one more window.
const KEPT: f64 = 0.9;
/// A guest *polls* its clock if this share of its work is in short gaps. A profile with a noise
/// cutoff says that it does, and then the second share is enough.
const POLLING: f64 = 0.75;
const POLLING_BY_PROFILE: f64 = 0.1;
/// The share of the time that minor faults are assumed to take, until a window has shown it.
const EXPECTED_FAULTS: f64 = 0.7;

/// How the guest turns wall time into the time that it reads.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub speed: f64,
    /// A gap between readings that is longer than this may hold a fault.
    pub long_gap: Span,
    /// The share of a gap's excess over that which is left out.
    pub withheld: f64,
    /// After a gap this long, the guest makes an exit before it reads.
    pub leaves_after: Option<Span>,
}

/// What a thread ran between two checkpoints.
#[derive(Clone, Copy, Default)]
pub(super) struct Slice {
    pub length: Span,
    /// The guest's own work in it. It is negative where too much was hidden before.
    pub work: Span,
    /// The wall time up to the guest's last reading, the long gaps' excess in that, and how far
    /// the readings took its clock.
    pub observed: Span,
    pub long_gaps: Span,
    pub shown: Span,
}

/// Over the slices of one window.
#[derive(Clone, Copy, Default)]
struct Sums {
    length: Span,
    long_gaps: Span,
    work: Span,
    was_read: bool,
}

impl Sums {
    fn short_gaps(self) -> Span {
        self.length - self.long_gaps
    }

    fn work_in_long_gaps(self) -> Span {
        (self.work - self.short_gaps()).positive()
    }
}

pub(super) struct Slew {
    long_gap: Span,
    /// The profile's `time.noise_cutoff`.
    cutoff: Option<Span>,
    /// The two parts of the offset: own work that has not been shown, which is negative when
    /// overhead has been; and modelled delay that has not, which is negative where the profile's
    /// memory is quicker than the host's.
    work: Span,
    delay: Span,
    window: Sums,
    last: Sums,
    /// The windows since `last`, and the work in them with its noise.
    idle_windows: u32,
    unread_work: Span,
    recent_short_gaps: Span,
    recent_work: Span,
    /// The factors on the speed by which delay is shown, and overhead that was shown is taken back.
    faster: f64,
    slower: f64,
    withheld: f64,
}

impl Slew {
    pub fn new(long_gap: Span, cutoff: Option<Span>) -> Self {
        Self {
            long_gap,
            cutoff,
            work: Span::ZERO,
            delay: Span::ZERO,
            window: Sums::default(),
            last: Sums::default(),
            idle_windows: 0,
            unread_work: Span::ZERO,
            recent_short_gaps: Span::ZERO,
            recent_work: Span::ZERO,
            faster: 1.0,
            slower: 1.0,
            withheld: 0.0,
        }
    }

    /// Whether the guest has read its clock lately. One that has not is simply stepped.
    pub fn is_read(&self) -> bool {
        self.window.was_read || self.last.was_read
    }

    pub fn is_settled(&self) -> bool {
        self.work.abs() < NEGLIGIBLE && self.delay.abs() < NEGLIGIBLE
    }

    /// What the clock should show, less what it shows.
    pub fn offset(&self) -> Span {
        self.work + self.delay
    }

    pub fn add_delay(&mut self, delay: Span) {
        self.delay += delay;
    }

    pub fn take_back(&mut self, work: Span) {
        self.work -= work;
    }

    /// Returns all that the clock is behind by, to be shown at once.
    pub fn step(&mut self) -> Span {
        let step = self.offset().positive();
        let rest = self.offset() - step;
        // Of what it is ahead by, the overhead's part is kept apart: idle time takes that up.
        self.work = self.work.clamp(rest, Span::ZERO);
        self.delay = rest - self.work;
        step
    }

    /// Returns the modelled delay that has not been shown, for another thread to show.
    pub fn hand_over(&self) -> Span {
        self.delay
    }

    /// Returns what must be shown before a wait. A guest that reads its clock keeps its delay for
    /// later work, since the wait would hide it from requests and a sleep would swallow it.
    pub fn before_wait(&mut self) -> Span {
        let kept = match self.is_read() {
            true => self.delay.take(),
            false => Span::ZERO,
        };
        let step = self.step();
        self.delay += kept;
        step
    }

    /// Idle time has taken up whatever the clock was ahead by.
    pub fn after_idle(&mut self) {
        self.work = self.work.positive();
    }

    /// The rate for the next slice, in a window of this length.
    pub fn rate(&mut self, window: Span) -> Rate {
        self.faster = (1.0 + self.delay / window.max(SAMPLE_INTERVAL * WINDOWS)).max(SLOWEST);
        let leaves_after = match self.is_polled() {
            true => self.cutoff.unwrap_or(VERY_LONG_GAP).min(VERY_LONG_GAP),
            false => SAMPLE_INTERVAL,
        };
        Rate {
            speed: self.faster * self.slower,
            long_gap: self.long_gap,
            withheld: self.withheld,
            leaves_after: Some(leaves_after),
        }
    }

    fn is_polled(&self) -> bool {
        let least = self.cutoff.map_or(POLLING, |_| POLLING_BY_PROFILE);
        self.last.was_read && self.recent_short_gaps > self.recent_work * least
    }

    /// The part of a slice's work that the profile says to take for noise: a last gap that is
    /// longer than its cutoff, on a thread that polls its clock.
    pub fn cut_noise(&mut self, slice: Slice) -> Span {
        let gap = slice.work - slice.observed;
        let noise = match self.cutoff {
            Some(cutoff) if self.is_polled() && (cutoff..LONGEST_NOISE).contains(&gap) => gap,
            _ => Span::ZERO,
        };
        self.unread_work += noise;
        noise
    }

    /// Faults are about to take most of the time. Returns the new share to withhold.
    pub fn expect_faults(&mut self) -> f64 {
        let working = self.last.work_in_long_gaps().share_of(self.last.length);
        self.withheld = self.withheld.max(1.0 - working / EXPECTED_FAULTS).min(1.0);
        self.withheld
    }

    /// Returns how far the thread's time moves.
    pub fn end_slice(&mut self, slice: Slice) -> Span {
        let last_gap = (slice.length - slice.observed).positive();
        let excess = (last_gap - self.long_gap).positive();
        self.window.was_read |= slice.shown > Span::ZERO;
        self.window.length += slice.observed + last_gap;
        self.window.long_gaps += slice.long_gaps + excess;
        self.window.work += slice.work;
        self.work += slice.work;
        if !self.is_read() {
            return self.step();
        }
        // The last gap is shown as a reading at its end would have shown it, if there is work for it.
        let shown = slice.shown / self.faster;
        let rest = (last_gap - excess * self.withheld) * self.slower;
        let step = shown + rest.clamp(Span::ZERO, self.work - shown);
        self.work = (self.work - step).max(-FURTHEST_AHEAD);
        self.delay -= step * (self.faster - 1.0);
        (step * self.faster).max(slice.shown)
    }

    /// Chooses how the next window is shown. Returns the work that this one's short gaps proved to
    /// have been done, beyond what was counted.
    pub fn end_window(&mut self, had_faults: bool) -> Span {
        let window = std::mem::take(&mut self.window);
        self.idle_windows += 1;
        self.unread_work += window.work.positive();
        let was_idle = match self.cutoff.is_some() && self.is_polled() {
            true => self.unread_work < MOST_UNREAD_WORK,
            false => window.work < SAMPLE_INTERVAL / 10.0 && self.idle_windows <= MOST_IDLE_WINDOWS,
        };
        if was_idle && !window.was_read {
            return Span::ZERO;
        }
        (self.idle_windows, self.unread_work) = (0, Span::ZERO);
        self.last = window;
        self.recent_short_gaps = self.recent_short_gaps * KEPT + window.short_gaps();
        self.recent_work = self.recent_work * KEPT + window.work;

        (self.withheld, self.slower) = (0.0, 1.0);
        if had_faults {
            let to_show = window.work_in_long_gaps() + self.work / WINDOWS;
            self.withheld = (1.0 - to_show.share_of(window.long_gaps)).clamp(0.0, 1.0);
        } else if self.work < -NEGLIGIBLE {
            self.slower = (1.0 + self.work / SAMPLE_INTERVAL).max(SLOWEST);
        }
        // With nothing left to withhold less of, only a faster clock can catch up.
        if self.work > Span::ZERO && self.withheld == 0.0 {
            self.delay += self.work.take();
        }

        if !(had_faults && window.was_read) {
            return Span::ZERO;
        }
        let proved = (window.short_gaps() - window.work).clamp(Span::ZERO, -self.work);
        self.work += proved;
        proved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_clock_shows_a_delay_at_once_and_a_read_one_by_degrees() {
        let mut slew = Slew::new(Span::us(1.5), None);
        slew.add_delay(Span::ms(4.0));
        assert_eq!(slew.end_slice(Slice::default()), Span::ms(4.0));
        slew.add_delay(Span::ms(4.0));
        assert_eq!(slew.rate(SAMPLE_INTERVAL).speed, 2.0);
        let read = Slice {
            length: Span::ms(1.0),
            work: Span::ms(1.0),
            observed: Span::ms(1.0),
            shown: Span::ms(2.0),
            long_gaps: Span::ZERO,
        };
        assert_eq!(slew.end_slice(read), Span::ms(2.0));
        assert_eq!(slew.offset(), Span::ms(3.0));
        assert_eq!(
            (slew.before_wait(), slew.step()),
            (Span::ZERO, Span::ms(3.0))
        );
    }
}
