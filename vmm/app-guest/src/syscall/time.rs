//! Clocks and sleeps. The vDSO answers most clock calls without coming here.

use std::time::Duration;

use rustix::io::{Errno, Result};
use tiervm_guest_kernel::vdso::{MONOTONIC_CLOCKS, REALTIME_CLOCKS};
use tiervm_units::EmulatedInstant;

use super::valid;
use crate::base::ticks;
use crate::process::Spent;
use crate::thread::Thread;

/// The nanoseconds in the small part of a `timespec` or a `timeval`.
#[derive(Clone, Copy)]
pub struct Unit(u32);

pub const NANOSECONDS: Unit = Unit(1);
pub const MICROSECONDS: Unit = Unit(1000);

impl Unit {
    pub fn join(self, [seconds, parts]: [u64; 2]) -> Result<Duration> {
        let nanoseconds = u32::try_from(parts).map_or(u32::MAX, |n| n.saturating_mul(self.0));
        valid(i64::try_from(seconds).is_ok() && nanoseconds < 1_000_000_000)?;
        Ok(Duration::new(seconds, nanoseconds))
    }

    pub fn split(self, time: Duration) -> [u64; 2] {
        [time.as_secs(), (time.subsec_nanos() / self.0).into()]
    }
}

impl Thread {
    /// Reads a time through a pointer that may be null.
    pub fn duration(&self, address: u64, unit: Unit) -> Result<Option<Duration>> {
        let time = self.space().get_optional(address)?;
        time.map(|time| unit.join(time)).transpose()
    }

    /// What a clock read when the run began. Clocks of CPU time have no such thing.
    pub fn clock_origin(&self, clock: i32) -> Result<Duration> {
        match 1_u32.checked_shl(clock.cast_unsigned()).unwrap_or(0) {
            bit if bit & MONOTONIC_CLOCKS != 0 => Ok(Duration::ZERO),
            bit if bit & REALTIME_CLOCKS != 0 => Ok(self.kernel.platform.clock.realtime_offset()),
            _ => Err(Errno::INVAL),
        }
    }

    fn reading(&mut self, clock: i32) -> Result<Duration> {
        // A negative id holds the complement of a process or thread id, above three bits of kind.
        let (owner, is_thread) = (!(clock >> 3), clock & 4 != 0);
        match clock {
            libc::CLOCK_PROCESS_CPUTIME_ID => Ok(self.process.cpu_time()),
            libc::CLOCK_THREAD_CPUTIME_ID => Ok(self.clock.cpu_time()),
            ..0 if is_thread => {
                let thread = if owner == 0 { self.id } else { owner };
                let spent = self.process.signals.spending_of(thread);
                Ok(spent.ok_or(Errno::INVAL)?.cpu_time)
            }
            ..0 => {
                let process = self.kernel.processes.find(self.id_or_own(owner));
                Ok(process.map_err(|_| Errno::INVAL)?.cpu_time())
            }
            _ => Ok(self.clock_origin(clock)? + (self.clock.now() - EmulatedInstant::START)),
        }
    }

    pub fn clock_time(&mut self, clock: i32, address: u64) -> Result<()> {
        let time = self.reading(clock)?;
        self.space().put(address, &NANOSECONDS.split(time))
    }

    pub fn clock_resolution(&mut self, clock: i32, address: u64) -> Result<()> {
        self.reading(clock)?;
        self.space().put_optional(address, &[0_u64, 1])
    }

    pub fn time_of_day(&mut self, address: u64, zone: u64) -> Result<()> {
        let time = self.reading(libc::CLOCK_REALTIME)?;
        (self.space()).put_optional(address, &MICROSECONDS.split(time))?;
        self.space().put_optional(zone, &0_u64)
    }

    pub fn seconds(&mut self, address: u64) -> Result<u64> {
        let seconds = self.reading(libc::CLOCK_REALTIME)?.as_secs();
        self.space()
            .put_optional(address, &seconds)
            .map(|()| seconds)
    }

    /// When a time is due that is relative, or with `TIMER_ABSTIME` a clock's reading.
    pub fn due(&mut self, time: Duration, flags: i32, origin: Duration) -> EmulatedInstant {
        match flags & libc::TIMER_ABSTIME {
            0 => self.clock.now() + time,
            _ => EmulatedInstant::START + time.saturating_sub(origin),
        }
    }

    pub fn sleep(&mut self, clock: i32, flags: i32, time: u64, remainder: u64) -> Result<()> {
        let time = self.duration(time, NANOSECONDS)?.ok_or(Errno::FAULT)?;
        let deadline = self.due(time, flags, self.clock_origin(clock)?);
        loop {
            match self.pause(&[], Some(deadline)) {
                Ok(false) => {}
                Ok(true) => return Ok(()),
                Err(_) => break,
            }
        }
        if flags & libc::TIMER_ABSTIME == 0 {
            let left = NANOSECONDS.split(deadline - self.clock.now());
            self.space().put_optional(remainder, &left)?;
        }
        Err(Errno::INTR)
    }

    pub fn process_times(&mut self, address: u64) -> Result<u64> {
        let children = self
            .kernel
            .processes
            .reaped_by(self.process.id)
            .threads
            .cpu_time;
        let times = [ticks(self.process.cpu_time()), 0, ticks(children), 0];
        self.space().put_optional(address, &times)?;
        self.reading(libc::CLOCK_MONOTONIC).map(ticks)
    }

    pub fn resource_usage(&mut self, who: i32, address: u64) -> Result<()> {
        let spent = match who {
            libc::RUSAGE_SELF => self.process.spent(),
            libc::RUSAGE_THREAD => Spent {
                peak_bytes: self.process.usage().peak,
                threads: self.waker.spending(),
            },
            libc::RUSAGE_CHILDREN => self.kernel.processes.reaped_by(self.process.id),
            _ => return Err(Errno::INVAL),
        };
        (address != 0).then_some(()).ok_or(Errno::FAULT)?;
        self.put_usage(address, spent)
    }
}
