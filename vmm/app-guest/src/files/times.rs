//! Files' times, on the guest's wall clock.
//!
//! The host stamps files by its own clock, which the emulated one may be behind or far ahead of.
//! Those stamps stay, since they are the right ones once the run is over, and the guest is shown others:
//!
//! - for a change of its own, the time at which it made the change;
//! - for a time that it has set, that time;
//! - for any other stamp from during the run, a time that keeps the stamp's place among all those.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::fs::FileType;

use super::status::Status;

/// Since 1970.
pub type Nanos = i128;

pub const SECOND: Nanos = 1_000_000_000;
/// A file server's clock may be so far ahead of the host's.
const SERVER_LEAD: Nanos = 10 * SECOND;
const MOST_PERIODS: usize = 1 << 16;
/// Of pipes and deleted files. Older ones are shown like files that the host has changed.
const MOST_NAMELESS: usize = 1 << 16;

// Indices into `Status::times`.
const ACCESSED: usize = 0;
const MODIFIED: usize = 1;
const CHANGED: usize = 2;

/// One moment, on both clocks.
#[derive(Clone, Copy)]
pub struct Moment {
    pub host: Nanos,
    pub guest: Nanos,
}

impl Moment {
    /// Now, when the guest's clock shows so much since 1970.
    pub fn with_guests(time: Duration) -> Self {
        let [host, guest] = [SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), time]
            .map(|it| it.as_nanos().cast_signed());
        Self { host, guest }
    }
}

/// What the guest has done to a file.
#[derive(Clone, Copy)]
pub enum Touch {
    Created,
    Written,
    /// Its name, mode or owner.
    Changed,
    /// It has these times of access and modification from now on.
    Set([Option<Nanos>; 2]),
}

/// A file that the guest has changed. Each time is shown for as long as the host's stamp stays.
#[derive(Clone, Copy, Default)]
struct Known {
    host: [Nanos; 3],
    shown: [Nanos; 3],
    written: Nanos,
    is_nameless: bool,
}

/// The guest's times of the first and the last of its changes that the host gave one stamp.
struct Period {
    host: Nanos,
    first: Nanos,
    last: Nanos,
}

struct Book {
    /// When the run began.
    began: Moment,
    files: HashMap<(u64, u64), Known>,
    nameless: VecDeque<(u64, u64)>,
    /// In the order of both clocks.
    periods: Vec<Period>,
    /// The other stamps that the guest has seen, and what it saw.
    seen: BTreeMap<Nanos, Nanos>,
    /// The same, the other way round.
    stamps: HashMap<Nanos, Nanos>,
}

pub struct FileTimes(Mutex<Book>);

impl Book {
    fn shown(&mut self, status: &Status, which: usize, now: Moment) -> Nanos {
        let (stamps, known) = (status.times(), self.files.get(&status.identity()));
        let stamp = stamps[which];
        let latest = now.host + SERVER_LEAD;
        match known.filter(|known| known.host[which] == stamp) {
            Some(known) => known.shown[which],
            // Only a time that somebody has set is later than the file's last change.
            None if which == MODIFIED && stamp > stamps[CHANGED] => stamp,
            None if (self.began.host..latest).contains(&stamp) => self.place(stamp, now),
            // The guest's date was fixed a moment before it began. A stamp from between would lie in its
            // future, and a thread that saw it would wait for as long as the host took.
            None if stamp < self.began.host => stamp.min(self.began.guest),
            None => stamp,
        }
    }

    /// As late as it can be, so that it is after whatever the guest did to cause the change.
    fn place(&mut self, stamp: Nanos, now: Moment) -> Nanos {
        if let Some(seen) = self.seen.get(&stamp) {
            return *seen;
        }
        let (earlier, later) =
            (self.periods).split_at(self.periods.partition_point(|it| it.host <= stamp));
        let seen_before = self.seen.range(..stamp).next_back().map(|(_, seen)| *seen);
        let least = seen_before.max(earlier.last().map(|it| it.last));
        let seen_after = self.seen.range(stamp..).next();
        let after = (seen_after.map(|(host, seen)| (*host, *seen)).into_iter())
            .chain(later.first().map(|it| (it.host, it.first)));
        // A millionth of the distance keeps the order of those that come to lie before the same one.
        let most = after.map(|(host, guest)| guest - 1 - (host - stamp) / 1_000_000);
        let time = most.min().unwrap_or(now.guest);
        let time = time.max(least.unwrap_or(self.began.guest));
        self.seen.insert(stamp, time);
        self.stamps.insert(time, stamp);
        time
    }

    fn add_to_periods(&mut self, host: Nanos, guest: Nanos) {
        match self.periods.last_mut() {
            Some(latest) if host <= latest.host => latest.last = latest.last.max(guest),
            latest => {
                let first = latest.map_or(guest, |it| it.last.max(guest));
                let last = first;
                self.periods.push(Period { host, first, last });
            }
        }
        if self.periods.len() > MOST_PERIODS {
            let mut stays = false;
            self.periods.retain(|_| {
                stays = !stays;
                stays
            });
        }
    }

    fn add_nameless(&mut self, file: (u64, u64)) {
        self.nameless.push_back(file);
        if self.nameless.len() > MOST_NAMELESS
            && let Some(oldest) = self.nameless.pop_front()
            && self.files.get(&oldest).is_some_and(|it| it.is_nameless)
        {
            self.files.remove(&oldest);
        }
    }
}

impl FileTimes {
    pub fn since(began: Moment) -> Self {
        Self(Mutex::new(Book {
            began,
            files: HashMap::new(),
            nameless: VecDeque::new(),
            periods: Vec::new(),
            seen: BTreeMap::new(),
            stamps: HashMap::new(),
        }))
    }

    /// A status from the host, as the guest is to see it.
    pub fn show(&self, status: Status, now: Moment) -> Status {
        let mut book = self.0.lock();
        status.with_times([ACCESSED, MODIFIED, CHANGED].map(|it| book.shown(&status, it, now)))
    }

    /// `status` is the host's, after a change that the guest made at `now`.
    pub fn note(&self, status: &Status, touch: Touch, now: Moment) {
        let (book, host) = (&mut *self.0.lock(), status.times());
        let old = book.files.get(&status.identity()).copied();
        let old = (old.filter(|_| !matches!(touch, Touch::Created))).unwrap_or_default();
        // Another thread, whose clock is ahead, may have come first.
        let (changed, written) = (
            old.shown[CHANGED].max(now.guest),
            old.written.max(now.guest),
        );
        let (set, written) = match touch {
            Touch::Created => ([Some(written); 2], written),
            Touch::Written => ([None, Some(written)], written),
            Touch::Changed => ([None; 2], old.written),
            Touch::Set(times) => (times, old.written),
        };
        let [accessed, modified] = [ACCESSED, MODIFIED]
            .map(|which| set[which].unwrap_or_else(|| book.shown(status, which, now)));
        let known = Known {
            host,
            shown: [accessed, modified, changed],
            written,
            is_nameless: status.links == 0 || status.kind() == FileType::Fifo,
        };
        book.files.insert(status.identity(), known);
        if known.is_nameless && !old.is_nameless {
            book.add_nameless(status.identity());
        }
        if (book.began.host..=now.host).contains(&host[CHANGED]) {
            book.add_to_periods(host[CHANGED], now.guest);
        }
    }

    /// What to store for a time that the guest sets. One from during the run, such as another file's,
    /// becomes the host's time of that moment.
    pub fn for_host(&self, time: Nanos, now: Moment) -> Nanos {
        let book = self.0.lock();
        if !(book.began.guest..=now.guest).contains(&time) {
            return time;
        }
        if let Some(stamp) = book.stamps.get(&time) {
            return *stamp;
        }
        let (earlier, later) =
            (book.periods).split_at(book.periods.partition_point(|it| it.first <= time));
        let from =
            (earlier.last()).map_or((book.began.host, book.began.guest), |it| (it.host, it.last));
        let to = (later.first()).map_or((now.host, now.guest), |it| (it.host, it.first));
        from.0 + (to.0 - from.0).max(0) * (time - from.1).max(0) / (to.1 - from.1).max(1)
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    const BEGAN: Nanos = 1000 * SECOND;

    /// In seconds since the run began.
    fn at(host: Nanos, guest: Nanos) -> Moment {
        let [host, guest] = [host, guest].map(|it| BEGAN + it * SECOND);
        Moment { host, guest }
    }

    fn file(inode: u64, stamp: Nanos) -> Status {
        let mut status = Status::new_zeroed().with_times([at(stamp, 0).host; 3]);
        (status.inode, status.links) = (inode, 1);
        status
    }

    #[test]
    fn the_hosts_changes_keep_their_order_among_the_guests_whenever_they_are_seen() {
        // The guest's clock is far ahead, or behind.
        for (written, seen) in [(500, 900), (1, 2)] {
            let times = FileTimes::since(at(0, 0));
            times.note(&file(4, 4), Touch::Created, at(4, written));
            let modified = |n: u8, later| {
                let status = times.show(file(n.into(), n.into()), at(9, seen + later));
                status.times()[MODIFIED]
            };
            let first_seen = [6, 2, 5, 1, 3, 4].map(|n| (n, modified(n, 0)));
            let in_order = [1, 2, 3, 4, 5, 6].map(|n| modified(n, 50));
            assert!(first_seen.iter().all(|it| modified(it.0, 99) == it.1));
            assert!(in_order.is_sorted_by(|a, b| a < b) && in_order[0] > BEGAN);
            assert_eq!(in_order[3], at(0, written).guest);
            assert_eq!(in_order[5], at(0, seen).guest);
        }
    }

    #[test]
    fn stamps_from_outside_the_run_are_shown_and_stored_as_they_are() {
        let (times, now) = (FileTimes::since(at(0, 0)), at(5, 500));
        for status in [file(1, -1), file(2, 9999)] {
            assert_eq!(times.show(status, now).times(), status.times());
            assert_eq!(times.for_host(status.times()[0], now), status.times()[0]);
        }
    }

    #[test]
    fn a_stamp_from_while_the_guest_was_being_started_is_not_in_its_future() {
        let shown = FileTimes::since(at(2, 0)).show(file(1, 1), at(3, 0));
        assert_eq!(shown.times(), [BEGAN; 3]);
    }

    #[test]
    fn a_time_from_during_the_run_is_stored_as_the_hosts_of_that_moment() {
        let (times, now) = (FileTimes::since(at(0, 0)), at(8, 900));
        times.note(&file(1, 2), Touch::Created, at(2, 100));
        times.note(&file(2, 2), Touch::Created, at(2, 300));
        times.show(file(3, 3), at(7, 800));
        for (host, guest) in [(1, 50), (2, 100), (2, 300), (5, 600), (3, 800), (8, 900)] {
            let moment = at(host, guest);
            assert_eq!(times.for_host(moment.guest, now), moment.host);
        }
    }
}
