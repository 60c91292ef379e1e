//! Lines that the program uses too often for a timed load to judge them.
//!
//! While a thread is stopped for a trace, the caches lose a few lines that it would have kept in
//! them by running. Timed, those look like misses. Traces see about a thousandth of a program, so a
//! line that two recent ones have both met is used every few hundred microseconds, which is as long
//! as the stop. If it hit the first time, one miss after that is put down to the stop.

/// Enough for the largest second-level caches, with no two lines of an array in one slot.
const SLOTS: usize = 1 << 15;
/// Traces for which a hit is remembered. Together they see some 200 µs of the program.
const REMEMBERED: u32 = 64;

#[derive(Clone, Copy, Default)]
struct Hit {
    /// The rest of the line's number, cut short: a rare mix-up hides one miss.
    tag: u32,
    /// Zero for an empty slot.
    trace: u32,
}

#[derive(Default)]
pub struct HotLines {
    /// Empty until the first hit.
    slots: Vec<Hit>,
    trace: u32,
}

#[expect(clippy::cast_possible_truncation, reason = "see `Hit::tag`")]
fn slot_and_tag(line: u64) -> (usize, u32) {
    ((line % SLOTS as u64) as usize, (line / SLOTS as u64) as u32)
}

impl HotLines {
    pub fn start_trace(&mut self) {
        self.trace = self.trace.wrapping_add(1);
    }

    pub fn note_hit(&mut self, line: u64) {
        let ((slot, tag), trace) = (slot_and_tag(line), self.trace);
        self.slots.resize(SLOTS, Hit::default());
        self.slots[slot] = Hit { tag, trace };
    }

    /// Whether a miss of this line is the stop's doing. Its next miss will not be.
    pub fn excuses(&mut self, line: u64) -> bool {
        let ((slot, tag), now) = (slot_and_tag(line), self.trace);
        let hit = self.slots.get_mut(slot).filter(|hit| hit.tag == tag);
        hit.map(std::mem::take)
            .is_some_and(|hit| hit.trace != 0 && now.wrapping_sub(hit.trace) <= REMEMBERED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recent_hit_excuses_one_miss_of_its_own_line() {
        let mut hot = HotLines::default();
        hot.start_trace();
        [7, 8].into_iter().for_each(|line| hot.note_hit(line));
        hot.start_trace();
        assert!(!hot.excuses(6) && !hot.excuses(7 + SLOTS as u64));
        assert!(hot.excuses(7) && !hot.excuses(7));
        (0..REMEMBERED).for_each(|_| hot.start_trace());
        assert!(!hot.excuses(8));
    }
}
