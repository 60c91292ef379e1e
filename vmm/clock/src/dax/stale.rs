//! The VMs' caches in front of a device that is not coherent.
//!
//! Each VM maps a *view* of its own, which has the bytes of the lines that it has cached, and the device's
//! elsewhere. A line is cached from its first use until it is flushed, and is never evicted. That shows
//! every missing flush that hardware could.
//!
//! A stretch's accesses are followed after they have been made. That is sound since only one thread runs at a
//! time, and a flush ends its stretch.

use std::io;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tiervm_cpu::{Deed, LINE, Touch};
use tiervm_units::PAGE_BYTES;
use vm_memory::{MmapRegion, VolatileMemory};

use super::{Device, Port, new_memory, to_usize};

type Bytes = [u8; 64];

pub(crate) struct StaleCaches {
    /// By port.
    views: Vec<MmapRegion>,
    caches: Mutex<Vec<Cache>>,
}

/// All is by a line's offset in the device. A mask has a bit for each byte of a line.
#[derive(Default)]
struct Cache {
    /// By page, a bit for each line.
    cached: FxHashMap<u64, u64>,
    stored: FxHashMap<u64, u64>,
    /// What non-temporal stores have written in the present stretch.
    streamed: FxHashMap<u64, u64>,
    /// For a stale line, what the device held when it was cached.
    originals: FxHashMap<u64, Bytes>,
}

/// Which way an access has moved its line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Moved {
    In,
    Out,
}

fn read(memory: &MmapRegion, line: u64) -> Bytes {
    let bytes = memory.get_ref::<[u64; 8]>(to_usize(line));
    zerocopy::transmute!(bytes.expect("the line lies in the device").load())
}

fn write(memory: &MmapRegion, line: u64, bytes: Bytes) {
    let place = memory.get_ref::<[u64; 8]>(to_usize(line));
    place
        .expect("the line lies in the device")
        .store(zerocopy::transmute!(bytes));
}

fn blend(mask: u64, chosen: Bytes, others: Bytes) -> Bytes {
    std::array::from_fn(|it| {
        if mask >> it & 1 != 0 {
            chosen[it]
        } else {
            others[it]
        }
    })
}

fn differences(a: Bytes, b: Bytes) -> u64 {
    (0..a.len()).fold(0, |mask, it| mask | u64::from(a[it] != b[it]) << it)
}

impl Cache {
    fn has(&self, line: u64) -> bool {
        (self.cached.get(&(line / PAGE_BYTES)))
            .is_some_and(|it| it >> (line % PAGE_BYTES / LINE) & 1 != 0)
    }

    /// Returns whether that is a change.
    fn set(&mut self, line: u64, is_cached: bool) -> bool {
        let changes = self.has(line) != is_cached;
        *self.cached.entry(line / PAGE_BYTES).or_default() ^=
            u64::from(changes) << (line % PAGE_BYTES / LINE);
        changes
    }
}

impl StaleCaches {
    pub(super) fn new(vms: usize, bytes: u64) -> io::Result<Self> {
        Ok(Self {
            views: (0..vms)
                .map(|_| new_memory(bytes))
                .collect::<Result<_, _>>()?,
            caches: Mutex::new((0..vms).map(|_| Cache::default()).collect()),
        })
    }

    pub(super) fn view(&self, port: usize) -> &MmapRegion {
        &self.views[port]
    }
}

/// One VM's side of one device.
struct Side<'a> {
    device: &'a MmapRegion,
    views: &'a [MmapRegion],
    caches: &'a mut [Cache],
    own: usize,
}

impl Side<'_> {
    fn follow(&mut self, line: u64, touch: &Touch) -> Option<Moved> {
        let cache = &mut self.caches[self.own];
        match touch.deed {
            Deed::Load => cache.set(line, true).then_some(Moved::In),
            Deed::Store | Deed::Modify => {
                *cache.stored.entry(line).or_default() |= touch.bytes;
                cache.set(line, true).then_some(Moved::In)
            }
            // It first evicts the line, which takes all of a dirty one to the device.
            Deed::Stream => {
                let evicted = cache.stored.remove(&line).map_or(0, |_| u64::MAX);
                *cache.streamed.entry(line).or_default() |= touch.bytes | evicted;
                cache.set(line, false);
                Some(Moved::Out)
            }
            Deed::Flush | Deed::WriteBack => {
                self.finish_streams();
                self.flush(line, touch.deed == Deed::Flush)
                    .then_some(Moved::Out)
            }
        }
    }

    /// The bytes that the VM has stored. The log lacks some, such as a masked store's later lanes.
    fn stored(&self, line: u64) -> u64 {
        let cache = &self.caches[self.own];
        let original =
            (cache.originals.get(&line).copied()).unwrap_or_else(|| read(self.device, line));
        cache.stored.get(&line).unwrap_or(&0)
            | differences(read(&self.views[self.own], line), original)
    }

    /// Returns whether the line was dirty.
    fn flush(&mut self, line: u64, removes: bool) -> bool {
        let is_dirty = self.stored(line) != 0;
        if is_dirty {
            self.write_to_device(line, read(&self.views[self.own], line));
        }
        let cache = &mut self.caches[self.own];
        cache.stored.remove(&line);
        if (is_dirty || removes) && cache.originals.remove(&line).is_some() {
            write(&self.views[self.own], line, read(self.device, line));
        }
        if removes {
            cache.set(line, false);
        }
        is_dirty
    }

    fn finish_streams(&mut self) {
        for (line, mask) in std::mem::take(&mut self.caches[self.own].streamed) {
            let (own, kept) = (read(&self.views[self.own], line), self.stored(line));
            let bytes = blend(mask, own, read(self.device, line));
            self.write_to_device(line, bytes);
            self.caches[self.own].originals.remove(&line);
            write(&self.views[self.own], line, blend(kept, own, bytes));
        }
    }

    /// The VMs that have the line keep what they have.
    fn write_to_device(&mut self, line: u64, bytes: Bytes) {
        let old = read(self.device, line);
        let vms = self.caches.iter_mut().zip(self.views).enumerate();
        for (_, (cache, view)) in vms.filter(|(vm, _)| *vm != self.own) {
            if cache.has(line) || read(view, line) != old {
                cache.set(line, true);
                cache.originals.entry(line).or_insert(old);
            } else {
                write(view, line, bytes);
            }
        }
        write(self.device, line, bytes);
    }
}

impl Port {
    /// Follows a stretch on the devices that are not coherent, and says what each touch has moved there.
    pub(crate) fn follow(&self, touches: &[Touch]) -> Vec<Option<Moved>> {
        let mut moves = vec![None; touches.len()];
        for Device {
            offsets,
            memory,
            caches,
            ..
        } in self.devices()
        {
            let Some(StaleCaches { views, caches }) = caches else {
                continue;
            };
            let mut side = Side {
                device: memory,
                views,
                caches: &mut caches.lock(),
                own: self.number,
            };
            for (touch, moved) in touches.iter().zip(&mut moves) {
                let lines = touch.offset.max(offsets.start)..touch.end.min(offsets.end);
                for line in lines.step_by(size_of::<Bytes>()) {
                    *moved = side.follow(line - offsets.start, touch).or(*moved);
                }
            }
            side.finish_streams();
        }
        moves
    }
}
