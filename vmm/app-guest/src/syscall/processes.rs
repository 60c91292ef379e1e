//! Making processes, giving them programs, and waiting for them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use rustix::io::{Errno, Result};
use rustix::process::Resource;

use super::threads::{CLONE_CLEAR_SIGHAND, CloneRequest};
use super::valid;
use crate::base::ProcessId;
use crate::process::{Change, Children, MOST_PROCESSES, Program, Release, Spent, Waited, Wanted};
use crate::signal::Signal;
use crate::thread::{NewThread, Thread};

/// Linux's limit on one argument, and its most for all of them with their pointers.
const LONGEST_ARGUMENT: usize = 128 << 10;
const MOST_ARGUMENT_BYTES: u64 = 6 << 20;

impl Thread {
    pub fn fork(&mut self, flags: i32) -> Result<ProcessId> {
        self.clone_thread(flags | libc::SIGCHLD, 0, 0, 0, 0)
    }

    pub fn clone_process(&mut self, request: &CloneRequest) -> Result<ProcessId> {
        const HALF_SHARED: i32 =
            libc::CLONE_FILES | libc::CLONE_FS | libc::CLONE_SIGHAND | libc::CLONE_THREAD;
        if request.has(HALF_SHARED) {
            return Err(self.lacks("processes that share descriptors or handlers", Errno::INVAL));
        }
        if request.has(libc::CLONE_SYSVSEM) {
            self.ignores("CLONE_SYSVSEM", "each process undoes its own semaphores");
        }
        let (kernel, own) = (self.kernel.clone(), self.process.clone());
        let exit_signal = (request.exit_signal != 0)
            .then(|| Signal::new(request.exit_signal))
            .transpose()?;
        let parent = match request.has(libc::CLONE_PARENT) {
            true => kernel.processes.family(own.id)?.parent,
            false => own.id,
        };
        let too_many = || {
            kernel.warn("processes", || {
                format!(
                    "the program could not start another process; a guest has at most \
                     {MOST_PROCESSES}, and as many threads as KVM and `ulimit -n` allow"
                )
            });
            Errno::AGAIN
        };
        let [most, _] = own.settings.lock().limit(Resource::Nproc);
        // Copying memory takes long, so a fork that must fail is refused before that.
        if kernel.processes.select(|_, _| true).len() as u64 >= most {
            return Err(too_many());
        }
        let start = self.start_of_child(request)?;
        let space = (!request.has(libc::CLONE_VM))
            .then(|| own.space.fork())
            .transpose();
        let space = space.map_err(|_| Errno::NOMEM)?;
        self.settle_chores();

        let release = request
            .has(libc::CLONE_VFORK)
            .then(|| Release::new(self.waker.clone()));
        let id = kernel.processes.new_id();
        let child = Arc::new(own.fork(id, space, release.clone()));
        if request.flags & CLONE_CLEAR_SIGHAND != 0 {
            child.signals.forget_handlers();
        }
        let thread = NewThread::new(&child, id, self.clock.now(), own.signals.mask(self.id));
        let added = |_: &NewThread| {
            (kernel.processes)
                .add(
                    child.clone(),
                    parent,
                    exit_signal,
                    crate::base::to_usize(most),
                )
                .is_ok()
        };
        let thread = thread.map_err(|error| kernel.fail(error))?.filter(added);
        kernel.processes.forget_thread(id);
        let Some(thread) = thread else {
            child.space.leave();
            return Err(too_many());
        };
        start.spawn(self, thread)?;

        while let Some(release) = &release
            && !own.has_ended()
            && !own.signals.is_killed(self.id)
        {
            if let Some(time) = release.time() {
                self.catch_up(time);
                break;
            }
            self.clock.wait(&mut [], None);
        }
        Ok(id)
    }

    pub fn execute(
        &mut self,
        folder: i32,
        path: u64,
        arguments: u64,
        environment: u64,
        flags: i32,
    ) -> Result<()> {
        valid(flags & !(libc::AT_EMPTY_PATH | libc::AT_SYMLINK_NOFOLLOW) == 0)?;
        let at = self.locate(folder, path, flags)?;
        let mut name = self
            .space()
            .string(path, libc::PATH_MAX as usize)
            .unwrap_or_default();
        if folder != libc::AT_FDCWD && !name.starts_with(b"/") {
            let separator = if name.is_empty() { "" } else { "/" };
            name.splice(..0, format!("/dev/fd/{folder}{separator}").bytes());
        }
        let [stack, _] = self.process.settings.lock().limit(Resource::Stack);
        let mut room = (stack / 4).clamp(LONGEST_ARGUMENT as u64 / 2, MOST_ARGUMENT_BYTES);
        let mut arguments = self.strings(arguments, &mut room)?;
        let environment = self.strings(environment, &mut room)?;
        if arguments.is_empty() {
            arguments.push(OsString::new());
        }
        let name = OsString::from_vec(name).into();
        let program = Program::in_guest(&self.process, &at, name, arguments, environment)?;
        self.replace_program(&program)
    }

    /// A list of strings that a null pointer ends, which must fit in `room` bytes.
    fn strings(&self, mut list: u64, room: &mut u64) -> Result<Vec<OsString>> {
        let too_long = |error| {
            if error == Errno::NAMETOOLONG {
                Errno::TOOBIG
            } else {
                error
            }
        };
        let mut strings = Vec::new();
        while let Some(address @ 1..) = self.space().get_optional::<u64>(list)? {
            let string = self
                .space()
                .string(address, LONGEST_ARGUMENT)
                .map_err(too_long)?;
            *room = (room.checked_sub(string.len() as u64 + 9)).ok_or(Errno::TOOBIG)?;
            strings.push(OsString::from_vec(string));
            list += 8;
        }
        Ok(strings)
    }

    pub fn wait_for_child(
        &mut self,
        id: i32,
        status: u64,
        flags: i32,
        usage: u64,
    ) -> Result<ProcessId> {
        valid(flags & (libc::WEXITED | libc::WNOWAIT) == 0)?;
        let children = match id {
            i32::MIN => return Err(Errno::SRCH),
            -1 => Children::Any,
            1.. => Children::One(id),
            _ => Children::InGroup(self.group_or_own(-id)?),
        };
        let Some(Waited { id, change, .. }) =
            self.next_change(children, flags | libc::WEXITED, usage)?
        else {
            return Ok(0);
        };
        let word = match change {
            Change::Exited(code) => code << 8,
            Change::Killed(signal) => signal,
            Change::Stopped(signal) => signal << 8 | 0x7f,
            Change::Continued => 0xffff,
        };
        self.space().put_optional(status, &word).map(|()| id)
    }

    pub fn wait_with_info(
        &mut self,
        kind: u32,
        id: i32,
        info: u64,
        flags: i32,
        usage: u64,
    ) -> Result<()> {
        valid(flags & (libc::WEXITED | libc::WSTOPPED | libc::WCONTINUED) != 0)?;
        let children = match kind {
            libc::P_ALL => Children::Any,
            libc::P_PID if id > 0 => Children::One(id),
            libc::P_PGID if id >= 0 => Children::InGroup(self.group_or_own(id)?),
            _ => return Err(Errno::INVAL),
        };
        match self.next_change(children, flags, usage)? {
            Some(Waited { id, change, .. }) => {
                // Here Linux leaves the CPU time to `usage`.
                let found = change.info(Signal::CHILD, id, Spent::default());
                self.space().put_optional(info, &found)
            }
            None => self.space().put_optional(info, &[0_u64; 4]),
        }
    }

    fn next_change(
        &mut self,
        children: Children,
        flags: i32,
        usage: u64,
    ) -> Result<Option<Waited>> {
        const KNOWN: i32 = libc::WNOHANG
            | libc::WSTOPPED
            | libc::WEXITED
            | libc::WCONTINUED
            | libc::WNOWAIT
            | libc::__WALL
            | libc::__WCLONE
            | libc::__WNOTHREAD;
        valid(flags & !KNOWN == 0)?;
        if flags & libc::__WNOTHREAD != 0 && self.process.signals.thread_ids().len() > 1 {
            self.ignores("__WNOTHREAD", "a thread waits for other threads' children");
        }
        let (blocks, wanted) = (flags & libc::WNOHANG == 0, Wanted { children, flags });
        let mut paused = Ok(false);
        loop {
            let waiter = (blocks && paused.is_ok()).then(|| self.as_waiter());
            // A child's change comes before the signal that tells of it.
            match self
                .kernel
                .processes
                .wait(self.process.id, wanted, waiter)?
            {
                Some(waited) => {
                    self.catch_up(waited.at);
                    self.put_usage(usage, waited.spent)?;
                    return Ok(Some(waited));
                }
                None if blocks => paused = Ok(paused?).and_then(|_| self.pause(&[], None)),
                None => return Ok(None),
            }
        }
    }

    /// All CPU time counts as the user's.
    pub fn put_usage(&self, address: u64, spent: Spent) -> Result<()> {
        let mut usage = [0; 18];
        usage[..2].copy_from_slice(&super::time::MICROSECONDS.split(spent.threads.cpu_time));
        usage[4] = spent.peak_bytes / 1024;
        usage[8..10].copy_from_slice(&spent.threads.faults);
        self.space().put_optional(address, &usage)
    }

    pub fn id_or_own(&self, id: ProcessId) -> ProcessId {
        if id == 0 { self.process.id } else { id }
    }

    pub fn group_or_own(&self, group: ProcessId) -> Result<ProcessId> {
        if group == 0 { self.group(0) } else { Ok(group) }
    }

    pub fn process_id(&self) -> Result<ProcessId> {
        Ok(self.process.id)
    }

    pub fn parent_id(&self) -> Result<ProcessId> {
        Ok(self.kernel.processes.family(self.process.id)?.parent)
    }

    pub fn group(&self, id: ProcessId) -> Result<ProcessId> {
        Ok(self.kernel.processes.family(self.id_or_own(id))?.group)
    }

    pub fn session(&self, id: ProcessId) -> Result<ProcessId> {
        Ok(self.kernel.processes.family(self.id_or_own(id))?.session)
    }

    pub fn set_group(&self, id: ProcessId, group: ProcessId) -> Result<()> {
        valid(group >= 0)?;
        let id = self.id_or_own(id);
        (self.kernel.processes).set_group(self.process.id, id, if group == 0 { id } else { group })
    }

    pub fn start_session(&self) -> Result<ProcessId> {
        (self.kernel.processes.start_session(self.process.id)).map(|()| self.process.id)
    }
}
