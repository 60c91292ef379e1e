//! Which calls move a file's times, and how the guest reads and sets those.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, FileType, Timespec, Timestamps};
use rustix::io::Result;
use tiervm_units::EmulatedInstant;

use super::Argument;
use crate::base::through_descriptor;
use crate::files::{Kind, Moment, Nanos, OpenFile, SECOND, Status, Touch};
use crate::machine::Protection;
use crate::process::HostEntry;
use crate::thread::Thread;

impl Thread {
    fn moment(&self, at: EmulatedInstant) -> Moment {
        let began = self.kernel.platform.clock.realtime_offset();
        Moment::with_guests(began + (at - EmulatedInstant::START))
    }

    /// The host's status, once it has the mapped stores. They date from when they were made.
    fn with_stores(&self, status: Status) -> Status {
        let status = self.kernel.cache.current(status);
        if let Some(times) = &self.kernel.tree.times
            && let Some(stored) = self.kernel.cache.take_last_store(&status)
        {
            times.note(&status, Touch::Written, self.moment(stored));
        }
        status
    }

    /// A status from the host, as the program is to see it.
    pub fn as_seen(&self, status: Status) -> Status {
        let mut status = self.with_stores(status);
        if status.is_made_up() {
            status = status.with_times([self.moment(EmulatedInstant::START).guest; 3]);
        } else if let Some(times) = &self.kernel.tree.times {
            status = times.show(status, self.moment(self.clock.now()));
        }
        status.seen_by(self.process.ids())
    }

    /// A thread whose clock is ahead may have changed the file, which must not lie in the future.
    pub fn catch_up_with(&mut self, seen: &Status) {
        /// Threads' clocks are much closer than this.
        const MOST_LEAD: Duration = Duration::from_secs(1);
        let ([.., changed], now) = (seen.times(), self.clock.now());
        let lead = u64::try_from(changed - self.moment(now).guest).map(Duration::from_nanos);
        if let Some(lead) = lead.ok().filter(|lead| *lead < MOST_LEAD) {
            self.catch_up(now + lead);
        }
    }

    /// To be called once the host has made the change.
    pub fn stamp(&self, file: impl AsFd, touch: Touch) {
        self.stamp_with(|| rustix::fs::fstat(file).map(Status::from), touch);
    }

    fn stamp_with(&self, status: impl FnOnce() -> Result<Status>, touch: Touch) {
        if let Some(times) = &self.kernel.tree.times
            && let Ok(status) = status()
            && !matches!(status.kind(), FileType::CharacterDevice | FileType::Unknown)
        {
            times.note(&status, touch, self.moment(self.clock.now()));
        }
    }

    /// The name has been made, or has come to stand for another file.
    pub fn stamp_entry(&self, entry: &HostEntry, touch: Touch) {
        self.stamp_with(|| entry.status(), touch);
        self.stamp(&entry.folder, Touch::Written);
    }

    /// For a call on a descriptor that has returned `result`.
    pub fn stamp_after(&mut self, number: i64, arguments: [u64; 6], result: u64) {
        use libc::*;
        #[expect(non_upper_case_globals, reason = "the names of system calls")]
        let (descriptor, touch) = match (number, result) {
            (SYS_write | SYS_writev | SYS_pwrite64 | SYS_pwritev | SYS_pwritev2, 1..)
            | (SYS_sendfile, 1..)
            | (SYS_ftruncate | SYS_fallocate, _) => (arguments[0], Touch::Written),
            (SYS_splice, 1..) => (arguments[2], Touch::Written),
            (SYS_fchmod | SYS_fchown, _) => (arguments[0], Touch::Changed),
            (SYS_fstat, _) => {
                let seen = self.space().get(arguments[1]);
                return seen.iter().for_each(|seen| self.catch_up_with(seen));
            }
            _ => return,
        };
        if let Ok(file) = self.file(i32::from_register(descriptor))
            && !matches!(file.kind, Kind::Socket(_) | Kind::Report(_))
        {
            self.stamp(&file.host, touch);
        }
    }

    /// The file whose time this fault may set.
    pub fn stored_to(&self, address: u64, access: Protection) -> Option<Arc<OpenFile>> {
        if access != Protection::WRITE {
            return None;
        }
        let areas = self.space().areas(&(address..address + 1));
        areas
            .first()
            .filter(|area| area.is_shared() && !area.is_dax())?
            .file()
            .cloned()
    }

    /// A memory file is never written back, so as on Linux only a store that maps a page counts.
    pub fn stamp_after_fault(&self, address: u64, access: Protection) {
        if let Some(file) = self.stored_to(address, access)
            && file.cached().is_ok_and(|it| it.segment.is_some())
        {
            self.stamp(&file.host, Touch::Written);
        }
    }

    pub fn change_times(&self, folder: i32, path: u64, to: u64, flags: i32) -> Result<()> {
        super::valid(flags & !(libc::AT_SYMLINK_NOFOLLOW | libc::AT_EMPTY_PATH) == 0)?;
        let own = if path == 0 { libc::AT_EMPTY_PATH } else { 0 };
        let file = self.locate(folder, path, flags | own)?.to_change()?;
        let given = self.space().get_optional::<[[i64; 2]; 2]>(to)?;
        let given = given.unwrap_or([[0, libc::UTIME_NOW]; 2]);
        if given.iter().all(|time| time[1] == libc::UTIME_OMIT) {
            return Ok(());
        }
        let now = self.moment(self.clock.now());
        let exact = given
            .map(|time| time.map(Nanos::from))
            .map(|[seconds, part]| {
                (0..SECOND)
                    .contains(&part)
                    .then_some(seconds * SECOND + part)
            });
        let for_host = |which: usize| match (exact[which], &self.kernel.tree.times) {
            (Some(time), Some(times)) => Status::split(times.for_host(time, now)),
            _ => given[which],
        };
        let stored = [0, 1].map(for_host);
        let [last_access, last_modification] =
            stored.map(|[tv_sec, tv_nsec]| Timespec { tv_sec, tv_nsec });
        let times = Timestamps {
            last_access,
            last_modification,
        };
        // A store that reached the file later would move its time again.
        self.with_stores(rustix::fs::fstat(&file)?.into());
        rustix::fs::utimensat(CWD, through_descriptor(&file), &times, AtFlags::empty())?;
        let shown = |which: usize| match given[which][1] {
            libc::UTIME_NOW => Some(now.guest),
            _ => exact[which],
        };
        self.stamp(&file, Touch::Set([0, 1].map(shown)));
        Ok(())
    }
}
