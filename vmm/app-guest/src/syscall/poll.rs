//! poll, select and epoll. The host says what is ready; the guest's clock says when time is up.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::{PollFd, PollFlags, Timespec, epoll};
use rustix::io::{Errno, Result};
use tiervm_units::EmulatedInstant;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::time::{MICROSECONDS, NANOSECONDS, Unit};
use super::valid;
use crate::files::{Kind, OpenFile};
use crate::thread::{Thread, never_restart};

const MOST_WATCHED: usize = 1 << 20;
const MOST_EVENTS: usize = 4096;

/// `struct pollfd`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Watch {
    descriptor: i32,
    events: i16,
    ready: i16,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
struct EpollEvent {
    events: u32,
    data: u64,
}

fn milliseconds(timeout: i32) -> Option<Duration> {
    timeout.try_into().ok().map(Duration::from_millis)
}

impl Thread {
    /// Calls `check` until it counts something or the time is up.
    fn wait_for_any(
        &mut self,
        files: &[(&OpenFile, i16)],
        timeout: Option<Duration>,
        mut check: impl FnMut() -> Result<usize>,
    ) -> Result<usize> {
        let deadline = timeout.map(|span| self.clock.now() + span);
        let mut is_last = timeout == Some(Duration::ZERO);
        loop {
            match check() {
                Ok(0) if !is_last => {
                    is_last = self.pause(files, deadline).map_err(never_restart)?
                }
                Err(Errno::INTR) => {}
                result => return result,
            }
        }
    }

    fn watch(&mut self, watches: &mut [Watch], mut timeout: Option<Duration>) -> Result<usize> {
        let mut open: Vec<(Arc<OpenFile>, &mut Watch)> = Vec::new();
        for watch in watches.iter_mut() {
            watch.ready = 0;
            match self.file(watch.descriptor) {
                Ok(file) => {
                    self.show_own_signals(&file);
                    open.push((file, watch));
                }
                Err(_) if watch.descriptor < 0 => {}
                Err(_) => (watch.ready, timeout) = (libc::POLLNVAL, Some(Duration::ZERO)),
            }
        }
        let files = Vec::from_iter(open.iter().map(|(file, watch)| (&**file, watch.events)));
        let mut entries = Vec::from_iter(files.iter().map(|(file, events)| {
            PollFd::new(
                &file.host,
                PollFlags::from_bits_retain(events.cast_unsigned()),
            )
        }));
        let check = || rustix::event::poll(&mut entries, Some(&Timespec::default()));
        // Even with no time to wait, a signal that the call's mask lets in is taken.
        if self.wait_for_any(&files, timeout, check)? == 0
            && !self.sit_out_stop()
            && self.process.signals.claim(self.id)
        {
            return Err(Errno::INTR);
        }
        let ready = Vec::from_iter(entries.iter().map(|e| e.revents().bits().cast_signed()));
        (open.iter_mut().zip(ready)).for_each(|((_, watch), ready)| watch.ready = ready);
        Ok(watches.iter().filter(|watch| watch.ready != 0).count())
    }

    /// An inherited signalfd tells of the signals of the process that asks.
    fn show_own_signals(&self, file: &OpenFile) {
        if let Kind::Signals(signals) = &file.kind {
            self.process.signals.watch(signals, signals.mask());
        }
    }

    pub fn poll(&mut self, list: u64, count: usize, timeout: i32) -> Result<usize> {
        self.poll_list(list, count, milliseconds(timeout))
    }

    pub fn poll_with_mask(&mut self, list: u64, n: usize, time: u64, mask: u64) -> Result<usize> {
        self.timed(time, NANOSECONDS, |thread, timeout| {
            thread.under_mask(mask, |thread| thread.poll_list(list, n, timeout))
        })
    }

    fn poll_list(&mut self, list: u64, count: usize, timeout: Option<Duration>) -> Result<usize> {
        valid(count <= MOST_WATCHED)?;
        let mut watches: Vec<Watch> = self.space().get_many(list, count)?;
        let ready = self.watch(&mut watches, timeout)?;
        self.space().put(list, &watches[..]).map(|()| ready)
    }

    /// Waits with the timeout at `address`, and leaves there what remains of it.
    fn timed(
        &mut self,
        address: u64,
        unit: Unit,
        wait: impl FnOnce(&mut Self, Option<Duration>) -> Result<usize>,
    ) -> Result<usize> {
        let timeout = self.duration(address, unit)?;
        let deadline: Option<EmulatedInstant> = timeout.map(|span| self.clock.now() + span);
        let result = wait(self, timeout);
        if let Some(deadline) = deadline {
            let left = unit.split(deadline - self.clock.now());
            // As on Linux, a timeout in read-only memory is no error.
            let _ = self.space().put(address, &left);
        }
        result
    }

    pub fn select(&mut self, n: i32, r: u64, w: u64, x: u64, time: u64) -> Result<usize> {
        self.timed(time, MICROSECONDS, |thread, timeout| {
            thread.select_sets(n, [r, w, x], timeout)
        })
    }

    pub fn select_with_mask(
        &mut self,
        count: i32,
        reads: u64,
        writes: u64,
        exceptions: u64,
        time: u64,
        mask: u64,
    ) -> Result<usize> {
        let mask = self.space().get_optional(mask)?.unwrap_or(0);
        self.timed(time, NANOSECONDS, |thread, timeout| {
            let sets = [reads, writes, exceptions];
            thread.under_mask(mask, |thread| thread.select_sets(count, sets, timeout))
        })
    }

    fn select_sets(&mut self, n: i32, sets: [u64; 3], timeout: Option<Duration>) -> Result<usize> {
        const WANTED: [i16; 3] = [libc::POLLIN, libc::POLLOUT, libc::POLLPRI];
        const ALSO: [i16; 3] = [libc::POLLHUP | libc::POLLERR, libc::POLLERR, 0];
        let count = usize::try_from(n)
            .map_err(|_| Errno::INVAL)?
            .min(MOST_WATCHED)
            // As on Linux, a count past every open descriptor does not lengthen the sets.
            .min(self.process.descriptors.table_size());
        let words = count.div_ceil(64);
        let given = || (0..3).filter(|&set| sets[set] != 0);
        let mut events = vec![0; count];
        for set in given() {
            let bits: Vec<u64> = self.space().get_many(sets[set], words)?;
            for (number, events) in events.iter_mut().enumerate() {
                *events |= WANTED[set] * i16::from(bits[number / 64] >> (number % 64) & 1 != 0);
            }
        }
        let wanted = (0..).zip(events).filter(|&(_, events)| events != 0);
        let mut watches = Vec::from_iter(wanted.map(|(descriptor, events)| Watch {
            descriptor,
            events,
            ready: 0,
        }));
        let is_in = |watch: &Watch, set: usize| {
            watch.events & WANTED[set] != 0 && watch.ready & (WANTED[set] | ALSO[set]) != 0
        };
        let counts = |it: &Watch| it.ready == libc::POLLNVAL || (0..3).any(|set| is_in(it, set));
        let deadline = timeout.map(|span| self.clock.now() + span);
        // A hang-up ends a poll, but counts here only for a reader.
        while self.watch(&mut watches, deadline.map(|end| end - self.clock.now()))? > 0
            && !watches.iter().any(counts)
        {
            watches.retain(|watch| watch.ready == 0);
        }
        if watches.iter().any(|watch| watch.ready == libc::POLLNVAL) {
            return Err(Errno::BADF);
        }
        let mut total = 0;
        for set in given() {
            let mut bits = vec![0_u64; words];
            for watch in &watches {
                if is_in(watch, set) {
                    let number = watch.descriptor.unsigned_abs() as usize;
                    bits[number / 64] |= 1 << (number % 64);
                    total += 1;
                }
            }
            self.space().put(sets[set], &bits[..])?;
        }
        Ok(total)
    }

    pub fn create_epoll(&self, flags: i32) -> Result<i32> {
        valid(flags & !libc::EPOLL_CLOEXEC == 0)?;
        let host = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        self.add_stream(
            host,
            Kind::Stream,
            "anon_inode:[eventpoll]",
            flags | libc::O_RDWR,
        )
    }

    pub fn control_epoll(&mut self, set: i32, change: i32, fd: i32, event: u64) -> Result<()> {
        let (set, file) = (self.file(set)?, self.file(fd)?);
        let event: EpollEvent = match change {
            libc::EPOLL_CTL_DEL => FromZeros::new_zeroed(),
            _ => self.space().get(event)?,
        };
        if change == libc::EPOLL_CTL_ADD && matches!(file.kind, Kind::Inherited) {
            self.kernel.expose();
        }
        self.show_own_signals(&file);
        let data = epoll::EventData::new_u64(event.data);
        let events = epoll::EventFlags::from_bits_retain(event.events) - epoll::EventFlags::WAKEUP;
        let apply = |host: &File| match change {
            libc::EPOLL_CTL_ADD => epoll::add(&set.host, host, data, events).map(|()| 1),
            libc::EPOLL_CTL_MOD => epoll::modify(&set.host, host, data, events).map(|()| 0),
            libc::EPOLL_CTL_DEL => epoll::delete(&set.host, host).map(|()| -1),
            _ => Err(Errno::INVAL),
        };
        (self.clock).waking(|| file.change_watches(fd, apply))
    }

    pub fn wait_on_epoll(
        &mut self,
        set: i32,
        list: u64,
        room: i32,
        timeout: i32,
        mask: u64,
    ) -> Result<usize> {
        self.under_mask(mask, |t| {
            t.epoll_events(set, list, room, milliseconds(timeout))
        })
    }

    pub fn wait_on_epoll_precisely(
        &mut self,
        set: i32,
        list: u64,
        room: i32,
        time: u64,
        mask: u64,
    ) -> Result<usize> {
        let timeout = self.duration(time, NANOSECONDS)?;
        self.under_mask(mask, |thread| thread.epoll_events(set, list, room, timeout))
    }

    fn epoll_events(
        &mut self,
        set: i32,
        list: u64,
        room: i32,
        time: Option<Duration>,
    ) -> Result<usize> {
        valid(room > 0)?;
        let set = self.file(set)?;
        let mut ready = Vec::with_capacity(MOST_EVENTS.min(room.unsigned_abs() as usize));
        let now = Timespec::default();
        let check = || epoll::wait(&set.host, spare_capacity(&mut ready), Some(&now));
        self.wait_for_any(&[(&set, libc::POLLIN)], time, check)?;
        let events = Vec::from_iter(ready.iter().map(|event| EpollEvent {
            events: { event.flags }.bits(),
            data: { event.data }.u64(),
        }));
        self.space().put(list, &events[..]).map(|()| events.len())
    }
}
