//! Moving pages between DRAM and byte-addressable tiers. They stay mapped, so only the book
//! changes; the copy that it would take is timed, and loads both links.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use tiervm_devices::Direction;
use tiervm_policies::{Intervention, MoveCost, Moves, Place, Status};
use tiervm_units::{EmulatedInstant, Page, TierId};

use crate::book::Book;
use crate::error::Result;
use crate::figures::activity::Reclaimer;
use crate::locks::Locked;
use crate::pages::{CHUNK_PAGES, Entry, State};
use crate::reclaim;
use crate::requests::byte_tiers::{LINE_BYTES, carry};
use crate::vm::Vm;

/// The lines that one core keeps in flight as it copies.
const LINES_IN_FLIGHT: f64 = 20.0;
/// Of a saturated link, a copy gets this much.
const LEAST_SHARE: f64 = 0.5;
/// The moving thread is brought up to date this often.
const STEP: Duration = Duration::from_millis(4);
/// Each page once, for a guest of 16 GiB.
const LONGEST_QUEUE: usize = 1 << 22;

/// What one core takes to copy from memory of this latency, if no link holds it up.
pub fn copy_time(bytes: u64, latency: Duration) -> Duration {
    latency.mul_f64((bytes / LINE_BYTES) as f64 / LINES_IN_FLIGHT)
}

/// A move that has been made.
pub(crate) struct Migration {
    /// The tier at one end of it.
    pub tier: TierId,
    pub ends: EmulatedInstant,
}

/// A move that the policy has asked for.
pub(crate) fn migrate(
    vm: &Vm,
    book: &mut Book,
    page: Page,
    to: Place,
    at: EmulatedInstant,
) -> Option<Migration> {
    let moved = move_page(vm, book, page, to, at)?;
    let (pages, activity) = (vm.huge.unit_of(page).count.into(), &mut book.pages.activity);
    match to {
        Place::Dram => activity.promoted += pages,
        Place::Tier(_) => activity.count_reclaim(Reclaimer::Background, pages, pages),
    }
    Some(moved)
}

/// Moves a page, with the rest of its huge page, in a copy that begins `at`. None if it is there
/// already or cannot go.
pub(crate) fn move_page(
    vm: &Vm,
    book: &mut Book,
    page: Page,
    to: Place,
    at: EmulatedInstant,
) -> Option<Migration> {
    let (pages, state) = (vm.huge.unit_of(page), book.pages.get(page).state);
    let from = (state.place()).filter(|from| *from != to && state.is_resident())?;
    let takes_mapped_pages = |tier: TierId| vm.pool.store(tier).is_none();
    let tier = match (from, to) {
        (_, Place::Tier(tier)) => Some(tier).filter(|it| takes_mapped_pages(*it))?,
        (Place::Tier(tier), _) => tier,
        (Place::Dram, Place::Dram) => return None,
    };
    if book.pages.frames().free(to) < pages.count.into() || book.pages.any(pages, Entry::is_busy) {
        return None;
    }
    for page in pages.pages() {
        book.drop_copy(page);
        (book.pages).update(page, |entry| entry.enter(State::at(to)));
        match to {
            Place::Dram => book.ledgers.count_promotion(tier),
            Place::Tier(_) => book.ledgers.count_demotion(tier),
        }
    }
    let (bytes, latency) = (pages.bytes(), vm.pool.idle_latency(from, Direction::Read));
    let copied = at + copy_time(bytes, latency);
    let read = carry(vm, book, from, [bytes, 0], at..copied);
    let written = carry(vm, book, to, [0, bytes], at..copied);
    // A link is booked ahead by whole samples, which the copy would overtake.
    let at_its_share = |late: Duration, place, way| {
        let rate = vm.pool.timing(place).bandwidth(way).unwrap_or(u64::MAX) as f64 * LEAST_SHARE;
        late.min(Duration::from_secs_f64(bytes as f64 / rate))
    };
    let read = at_its_share(read, from, Direction::Read);
    let ends = copied + read.max(at_its_share(written, to, Direction::Write));
    Some(Migration { tier, ends })
}

/// The modelled thread that carries out [`Moves`], one page after another.
#[derive(Default)]
pub(crate) struct Mover {
    queue: VecDeque<(Page, Place, MoveCost)>,
    busy_until: EmulatedInstant,
}

impl Book {
    pub fn queue_moves(&mut self, moves: Moves, now: EmulatedInstant) {
        let room = LONGEST_QUEUE - self.mover.queue.len();
        let beyond = moves.pages.len().saturating_sub(room);
        let pages = moves.pages.into_iter().take(room);
        (self.mover.queue).extend(pages.map(|page| (page, moves.to, moves.cost)));
        self.mover.busy_until = self.mover.busy_until.max(now);
        (0..beyond).for_each(|_| self.advisor.tell(Intervention::SkippedMove));
    }
}

impl Mover {
    pub fn cancel(&mut self) {
        self.queue.clear();
    }

    pub fn due(&self) -> Option<EmulatedInstant> {
        (!self.queue.is_empty()).then_some(self.busy_until)
    }

    pub fn report(&self, status: &mut Status) {
        status.pending_moves = self.queue.len() as u64;
    }
}

/// Makes the moves that begin within a step from `now`.
pub(crate) fn step_mover(vm: &Vm, book: &mut Locked, now: EmulatedInstant) {
    let (mut stalled, mut has_moved) = (Duration::ZERO, false);
    for nth in 1_u32.. {
        if book.mover.busy_until >= now + STEP {
            break;
        }
        let Some((page, to, cost)) = book.mover.queue.pop_front() else {
            break;
        };
        let at = book.mover.busy_until + cost.work;
        if book.placement.may_move(page)
            && let Some(Migration { tier, ends }) = migrate(vm, book, page, to, at)
        {
            book.mover.busy_until = ends;
            book.ledgers.add_delay(tier, cost.stall);
            (stalled, has_moved) = (stalled + cost.stall, true);
        } else if book.pages.get(page).state.place() != Some(to) {
            book.advisor.tell(Intervention::SkippedMove);
        }
        if nth.is_multiple_of(CHUNK_PAGES) || vm.huge.is_held(page) {
            book.give_way();
        }
    }
    if has_moved {
        book.unlocked(|| vm.clock.steal(stalled));
    }
}

/// Brings the pages that most scans in a row found touched into free frames, and holds the guest
/// for that.
pub(crate) fn promote(
    vm: &Vm,
    book: &mut Locked,
    from: TierId,
    min_accesses: u32,
    most: u64,
    cost_per_page: Duration,
) -> Result<()> {
    let is_due =
        |entry: Entry| entry.state == State::Mapped(from) && entry.streak() >= min_accesses;
    let mut due = book.select(|book, page, entry| is_due(entry) && book.placement.may_move(page));
    let start = book.unlocked(|| {
        due.sort_by_key(|(_, entry)| Reverse(entry.streak()));
        vm.clock.now()
    });
    let mut now = start;
    for (nth, (page, _)) in (1..=most).zip(due) {
        if nth.is_multiple_of(CHUNK_PAGES.into()) {
            book.give_way();
        }
        reclaim::step_cores(vm, book, now)?;
        if book.pages.frames().free(Place::Dram) == 0 {
            break;
        }
        if is_due(book.pages.get(page)) {
            now =
                migrate(vm, book, page, Place::Dram, now + cost_per_page).map_or(now, |it| it.ends);
        }
    }
    book.ledgers.add_delay(from, now - start);
    book.unlocked(|| vm.clock.steal(now - start));
    Ok(())
}
