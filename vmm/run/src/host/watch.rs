//! Watches, while a run goes on, for what the host does to memory that would spoil it.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tiervm_memory::{HugeSharedMemory, RAM_FILE_NAME};
use tiervm_process::{Gauge, Reading, bytes_of};
use tiervm_settings::round_size;

use super::room::Limit;

/// With less room the run is ended, while it can still write its results.
const LEAST_ROOM: u64 = 16 << 20;
/// The watch looks again before a guest could fill the room at this many bytes a second.
const FASTEST_GROWTH: f64 = 8e9;
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// The host unmaps a page that it swaps out, which erases its accessed bit. So at most this much of
/// the guests' memory may look colder than it is.
const MOST_SWAPPED: u64 = 1 << 20;

#[derive(Clone)]
pub struct Watch(Arc<Mutex<Gauges>>);

struct Gauges {
    limits: Vec<Limit>,
    machine: Option<Gauge>,
    mappings: Option<Gauge>,
    free_swap: Option<u64>,
    /// None if guest RAM is safe from it whatever it is set to.
    huge_pages: Option<HugeSharedMemory>,
}

impl Watch {
    /// Calls `end` with the cause and the remedy, if the run cannot go on.
    pub fn start(end: impl FnOnce(String) + Send + 'static) -> io::Result<Self> {
        let machine = Gauge::open("/proc/meminfo");
        let watch = Self(Arc::new(Mutex::new(Gauges {
            limits: Limit::all(),
            free_swap: machine.as_ref().and_then(|it| it.read().bytes("SwapFree")),
            machine,
            mappings: Gauge::open("/proc/self/smaps"),
            huge_pages: Some(HugeSharedMemory::setting()).filter(|it| !it.is_guarded_against()),
        })));
        let shared = watch.clone();
        let keep_looking = move || loop {
            let look = |gauges: &mut Gauges| {
                let machine = gauges.read_machine();
                gauges.check(&machine).and_then(|()| gauges.pause(&machine))
            };
            match shared.with(look) {
                Ok(pause) => std::thread::sleep(pause),
                Err(cause) => return end(cause),
            }
        };
        let thread = std::thread::Builder::new().name("tiervm-host".into());
        thread.spawn(keep_looking).map(|_| watch)
    }

    /// Says whether the results so far are sound.
    pub fn check(&self) -> Result<(), String> {
        self.with(|gauges| gauges.check(&gauges.read_machine()))
    }

    fn with<T>(&self, look: impl FnOnce(&mut Gauges) -> T) -> T {
        look(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Gauges {
    fn read_machine(&self) -> Reading {
        self.machine.as_ref().map(Gauge::read).unwrap_or_default()
    }

    fn check(&mut self, machine: &Reading) -> Result<(), String> {
        if self.huge_pages.as_ref().is_some_and(|it| it.is_on()) {
            return Err(
                "the host turned on huge pages for shared memory during the run, which \
                        may have spoilt the guest's memory; run it again"
                    .into(),
            );
        }
        // Reading the mappings walks their page tables, so that waits for a change in swap.
        let free_swap = machine.bytes("SwapFree");
        let swapped = match &self.mappings {
            Some(mappings) if free_swap != self.free_swap => swapped_guest_bytes(&mappings.read()),
            _ => 0,
        };
        if swapped > MOST_SWAPPED {
            return Err(format!(
                "the host has swapped out {} of guest memory, which would then look cold whether \
                 it is or not; give the run more memory, or keep it out of swap with `systemd-run \
                 --user --scope -p MemorySwapMax=0 tiervm ...`",
                round_size(swapped)
            ));
        }
        self.free_swap = free_swap;
        Ok(())
    }

    /// How long the room will last.
    fn pause(&self, machine: &Reading) -> Result<Duration, String> {
        let rooms = (self.limits.iter()).filter_map(|limit| Some((limit.room(machine)?, limit)));
        match rooms.min_by_key(|(room, _)| *room) {
            Some((..LEAST_ROOM, limit)) => Err(limit.describe()),
            Some((room, _)) => Ok(Duration::from_secs_f64(room as f64 / FASTEST_GROWTH)
                .clamp(SHORTEST_PAUSE, LONGEST_PAUSE)),
            None => Ok(LONGEST_PAUSE),
        }
    }
}

/// From `smaps`. Each mapping of a file shows all that is swapped of it.
fn swapped_guest_bytes(mappings: &Reading) -> u64 {
    let (mut by_inode, mut inode) = (HashMap::new(), None);
    for line in mappings.0.lines() {
        if line.contains(RAM_FILE_NAME) {
            inode = line.split_whitespace().nth(4);
        } else if let Some(size) = line.strip_prefix("Swap:") {
            by_inode.extend(inode.take().zip(bytes_of(size)));
        }
    }
    by_inode.values().sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_guests_swapped_memory_counts_once_and_the_vmms_not_at_all() {
        let mapping = |inode, name, swapped| {
            format!("1000-2000 rw-s 0 00:01 {inode}  {name}\nRss: 4 kB\nSwap: {swapped} kB\n")
        };
        let ram = format!("/memfd:{RAM_FILE_NAME} (deleted)");
        let all = [(7, &*ram, 8), (0, "", 400), (7, &ram, 8), (9, &ram, 4)];
        let text = all.map(|(inode, name, size)| mapping(inode, name, size));
        assert_eq!(swapped_guest_bytes(&Reading(text.concat())), 12 << 10);
    }
}
