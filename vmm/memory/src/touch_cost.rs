//! What first touches cost the guest: the fault and the zeroing that Linux would have done.
//!
//! Each page is paid for once, when it is seen touched. A touch of a prepared page makes no fault,
//! so while such touches go on, a thread watches for them.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use tiervm_policies::Place;
use tiervm_units::{EmulatedInstant, PAGE_BYTES, Page, PageRange};

use crate::clock::HostThread;
use crate::error::Result;
use crate::locks::Locked;
use crate::pages::chunk_around;
use crate::vm::Vm;
use crate::{activity, byte_tiers, windows};

/// The watcher rests this much wall time between looks, and more for each prepared page, so that
/// looking takes a small part of a core.
const SHORTEST_REST: Duration = Duration::from_millis(1);
const REST_A_PAGE: Duration = Duration::from_nanos(500);
/// A page that is mapped ahead must be read, which costs this many times as much.
const READING: u64 = 8;
/// It stops once it has found nothing for this long. Snapshots and scans find later touches.
const LONGEST_REST: Duration = Duration::from_millis(100);

/// Of a first touch, the zeroing is this share, and a huge page pays only for that. Our own round figure.
const ZEROING: f64 = 0.25;

#[derive(Default)]
pub(crate) struct TouchLedger {
    /// For each chunk, the thread that last opened a window in it, which is taken for its toucher.
    touchers: HashMap<Page, HostThread>,
    pages: u64,
    delay: Duration,
}

impl TouchLedger {
    pub fn note_window(&mut self, window: PageRange, thread: HostThread) {
        // No window is longer than a chunk.
        for page in [window.start, Page(window.end().0 - 1)] {
            self.touchers.insert(chunk_around(page).start, thread);
        }
    }

    pub fn toucher(&self, page: Page) -> HostThread {
        let toucher = self.touchers.get(&chunk_around(page).start);
        toucher.copied().unwrap_or_default()
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub fn delay(&self) -> Duration {
        self.delay
    }
}

/// Delays threads for the first touches that have been seen since the last call.
pub(crate) fn pay(vm: &Vm, book: &mut Locked, now: EmulatedInstant) {
    let touched = book.pages.take_first_touches();
    book.touches.pages += touched.len() as u64;
    activity::count_first_touches(vm, book, &touched);
    if vm.pool.first_touch().is_zero() || touched.is_empty() {
        return;
    }
    let mut counts: Vec<((HostThread, Place, bool), u32)> = Vec::new();
    for (page, place) in touched {
        let whose = (book.touches.toucher(page), place, vm.huge.is_held(page));
        match counts.iter_mut().find(|(other, _)| *other == whose) {
            Some((_, count)) => *count += 1,
            None => counts.push((whose, 1)),
        }
    }
    let mut delays = Vec::new();
    for ((thread, place, is_huge), count) in counts {
        let whole = vm.pool.first_touch() * count;
        let cost = if is_huge {
            whole.mul_f64(ZEROING)
        } else {
            whole
        };
        book.touches.delay += cost;
        let zeroes = u64::from(count) * PAGE_BYTES;
        let mut late = byte_tiers::carry(vm, book, place, [0, zeroes], now..now + cost);
        match place {
            Place::Tier(tier) => book.ledgers.add_delay(tier, late),
            // The stated cost includes zeroing in DRAM.
            Place::Dram => late = Duration::ZERO,
        }
        delays.push((thread, cost + late));
    }
    book.unlocked(|| (delays.into_iter()).for_each(|(thread, time)| vm.clock.delay(thread, time)));
}

/// Wakes the watcher: a window has opened, or the VM has halted.
pub(crate) struct Bell(SyncSender<()>);

pub(crate) fn bell() -> (Bell, Receiver<()>) {
    let (sender, rings) = mpsc::sync_channel(1);
    (Bell(sender), rings)
}

impl Bell {
    pub fn ring(&self) {
        // It may have been rung already, and there is no watcher where first touches are free.
        let _ = self.0.try_send(());
    }
}

pub(crate) fn watch(vm: &Vm, rings: &Receiver<()>) -> Result<()> {
    while rings.recv().is_ok() && !vm.is_halted() {
        let (mut quiet, mut paid) = (Duration::ZERO, 0);
        while quiet < LONGEST_REST {
            let book = vm.book.lock();
            let prepared = book.pages.counts().prepared + book.windows.mapped_pages() * READING;
            drop(book);
            let rest = SHORTEST_REST + REST_A_PAGE * u32::try_from(prepared).unwrap_or(u32::MAX);
            std::thread::sleep(rest);
            let was_rung = rings.recv_timeout(quiet).is_ok();
            if vm.is_halted() {
                return Ok(());
            }
            let now = vm.clock.now();
            let book = &mut vm.book.lock();
            windows::count_touched(vm, book)?;
            pay(vm, book, now);
            let found_more = std::mem::replace(&mut paid, book.touches.pages) != paid;
            quiet = match was_rung || found_more {
                true => Duration::ZERO,
                false => quiet * 2 + rest,
            };
        }
    }
    Ok(())
}
