//! Timers that send a signal or make a descriptor readable.

use std::sync::Arc;
use std::time::Duration;

use rustix::event::EventfdFlags;
use rustix::io::{Errno, Result};
use zerocopy::{FromBytes, IntoBytes};

use super::time::{MICROSECONDS, NANOSECONDS, Unit};
use super::valid;
use crate::base::{ThreadId, Timer, errno};
use crate::files::Kind;
use crate::signal::{Info, Signal};
use crate::thread::Thread;

const MOST_TIMERS: i32 = 4096;

/// The start of `struct sigevent`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Notification {
    value: u64,
    signal: i32,
    how: i32,
    thread: ThreadId,
    padding: i32,
}

impl Thread {
    fn signal_timer(
        &self,
        origin: Duration,
        to: Option<ThreadId>,
        info: Option<Info>,
    ) -> Arc<Timer> {
        let signals = Arc::downgrade(&self.process.signals);
        let send = move |at, expirations: u64| {
            if let (Some(signals), Some(info)) = (signals.upgrade(), info) {
                // The thread may have ended.
                let _ = signals.send(to, info.with_overruns(expirations - 1), at);
            }
        };
        Timer::new(self.kernel.platform.clock.clone(), origin, Box::new(send))
    }

    fn real_timer(&self) -> Arc<Timer> {
        let info = Info::new(Signal::ALARM, libc::SI_KERNEL, [0; 2]);
        let create = || self.signal_timer(Duration::ZERO, None, Some(info));
        self.process
            .timers
            .real
            .lock()
            .get_or_insert_with(create)
            .clone()
    }

    /// Reads and writes a period and a time, through pointers that may be null.
    fn exchange(
        &mut self,
        timer: &Arc<Timer>,
        unit: Unit,
        flags: i32,
        new: u64,
        old: u64,
    ) -> Result<()> {
        let previous = timer.setting(self.clock.now()).map(|time| unit.split(time));
        if let Some([period, time]) = self.space().get_optional::<[[u64; 2]; 2]>(new)? {
            let (period, time) = (unit.join(period)?, unit.join(time)?);
            timer.set(
                (!time.is_zero()).then(|| self.due(time, flags, timer.origin)),
                period,
            );
        }
        self.space().put_optional(old, &previous)
    }

    pub fn alarm(&mut self, seconds: u32) -> Result<u64> {
        let (timer, now) = (self.real_timer(), self.clock.now());
        let [_, left] = timer.setting(now);
        let deadline = (seconds > 0).then(|| now + Duration::from_secs(seconds.into()));
        timer.set(deadline, Duration::ZERO);
        let rounded = (left + Duration::from_millis(500)).as_secs();
        Ok(rounded.max((!left.is_zero()).into()))
    }

    pub fn interval_timer(&mut self, which: i32, new: u64, old: u64) -> Result<()> {
        if which != libc::ITIMER_REAL {
            return Err(self.lacks("timers on CPU time", Errno::INVAL));
        }
        self.exchange(&self.real_timer(), MICROSECONDS, 0, new, old)
    }

    pub fn create_timer(&self, clock: i32, event: u64, id_address: u64) -> Result<()> {
        let origin = self.clock_origin(clock);
        let origin = origin.map_err(|error| self.lacks("timers on CPU time", error))?;
        let event = self.space().get_optional::<Notification>(event)?;
        let mut timers = self.process.timers.created.lock();
        let id = ((0..MOST_TIMERS).find(|id| !timers.contains_key(id))).ok_or(Errno::AGAIN)?;
        let number = id.unsigned_abs().into();
        let info = |signal, value| Some(Info::new(signal, libc::SI_TIMER, [number, value]));
        let (to, info) = match event {
            None => (None, info(Signal::ALARM, number)),
            Some(event) if event.how == libc::SIGEV_NONE => (None, None),
            Some(event) => (
                (event.how == libc::SIGEV_THREAD_ID).then_some(event.thread),
                info(Signal::new(event.signal)?, event.value),
            ),
        };
        self.space().put(id_address, &id)?;
        self.process.signals.forget_overruns(id);
        timers.insert(id, self.signal_timer(origin, to, info));
        Ok(())
    }

    pub fn set_timer(&mut self, id: i32, flags: i32, new: u64, old: u64) -> Result<()> {
        let timer = self.process.timers.created.lock().get(&id).cloned();
        self.exchange(&timer.ok_or(Errno::INVAL)?, NANOSECONDS, flags, new, old)
    }

    pub fn timer_overruns(&self, id: i32) -> Result<u64> {
        valid(self.process.timers.created.lock().contains_key(&id))?;
        Ok(self.process.signals.overruns(id))
    }

    pub fn delete_timer(&self, id: i32) -> Result<()> {
        valid(self.process.timers.created.lock().remove(&id).is_some())
    }

    pub fn create_timer_file(&self, clock: i32, flags: i32) -> Result<i32> {
        valid(flags & !(libc::TFD_CLOEXEC | libc::TFD_NONBLOCK) == 0)?;
        let origin = self.clock_origin(clock)?;
        let host = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let counter = host.try_clone().map_err(errno)?;
        let add = move |_, expirations: u64| {
            // Only a full counter refuses, and that is readable already.
            let _ = rustix::io::write(&counter, &expirations.to_le_bytes());
        };
        let timer = Timer::new(self.kernel.platform.clock.clone(), origin, Box::new(add));
        self.add_stream(
            host,
            Kind::Timer(timer),
            "anon_inode:[timerfd]",
            flags | libc::O_RDWR,
        )
    }

    pub fn set_timer_file(&mut self, fd: i32, flags: i32, new: u64, old: u64) -> Result<()> {
        let file = self.file(fd)?;
        let Kind::Timer(timer) = &file.kind else {
            return Err(Errno::INVAL);
        };
        if new != 0 {
            // Setting a timer forgets the expirations that were not read, if there are any.
            let _ = rustix::io::read(&file.host, &mut [0; 8]);
        }
        self.exchange(timer, NANOSECONDS, flags, new, old)
    }
}
