//! System calls on signals. A guest can signal only its own processes.

use std::sync::Arc;

use rustix::event::EventfdFlags;
use rustix::fs::OFlags;
use rustix::io::{Errno, Result};
use zerocopy::IntoBytes;

use super::time::NANOSECONDS;
use super::valid;
use crate::base::ThreadId;
use crate::files::{Kind, OpenFile};
use crate::process::{Change, Process};
use crate::signal::{Info, Signal, SignalFile, SignalSet};
use crate::thread::{Thread, never_restart};

const SET_BYTES: usize = size_of::<SignalSet>();

impl Thread {
    pub fn signal_action(&self, number: i32, new: u64, old: u64, size: usize) -> Result<()> {
        valid(size == SET_BYTES)?;
        let new = self.space().get_optional(new)?;
        let previous = (self.process.signals).exchange_action(Signal::new(number)?, new)?;
        self.space().put_optional(old, &previous)
    }

    pub fn signal_mask(&mut self, how: i32, new: u64, old: u64, size: usize) -> Result<()> {
        valid(size == SET_BYTES)?;
        let previous = self.process.signals.mask(self.id);
        if let Some(set) = self.space().get_optional(new)? {
            self.set_mask(match how {
                libc::SIG_BLOCK => previous | set,
                libc::SIG_UNBLOCK => previous - set,
                libc::SIG_SETMASK => set,
                _ => return Err(Errno::INVAL),
            });
        }
        self.space().put_optional(old, &previous)
    }

    pub fn signal_return(&mut self) -> Result<u64> {
        self.return_from_handler();
        Ok(self.regs.rax)
    }

    pub fn signal_stack(&mut self, new: u64, old: u64) -> Result<()> {
        let previous = self.alternate_stack.seen_from(self.regs.rsp);
        if let Some(stack) = self.space().get_optional(new)? {
            self.alternate_stack.replace(stack, self.regs.rsp)?;
        }
        self.space().put_optional(old, &previous)
    }

    pub fn pending_signals(&self, address: u64) -> Result<()> {
        (self.space()).put(address, &self.process.signals.pending(self.id))
    }

    /// Waits under the mask at `address`, if any. A signal that ends the wait is handled under it.
    pub fn under_mask<T>(
        &mut self,
        address: u64,
        wait: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let Some(mask) = self.space().get_optional(address)? else {
            return wait(self);
        };
        let previous = self.process.signals.mask(self.id);
        self.set_mask(mask);
        let result = wait(self);
        match result {
            Err(Errno::INTR) => self.saved_mask = Some(previous),
            _ => self.set_mask(previous),
        }
        result
    }

    pub fn suspend(&mut self, mask: u64) -> Result<()> {
        self.under_mask(mask, |thread| {
            loop {
                thread.pause(&[], None).map_err(never_restart)?;
            }
        })
    }

    pub fn wait_for_signal(&mut self, set: u64, info: u64, timeout: u64) -> Result<i32> {
        let set = self.space().get(set)?;
        let deadline = (self.duration(timeout, NANOSECONDS)?).map(|span| self.clock.now() + span);
        let mut paused = Ok(false);
        loop {
            if let Some(found) = self.process.signals.accept(self.id, set, self.clock.now()) {
                self.catch_up(self.process.signals.latest());
                self.space().put_optional(info, &found)?;
                return Ok(found.number);
            }
            if paused != Ok(false) {
                self.process
                    .signals
                    .accept(self.id, SignalSet::EMPTY, self.clock.now());
                return Err(paused.map_or(Errno::INTR, |_| Errno::AGAIN));
            }
            paused = self.pause(&[], deadline);
        }
    }

    pub fn kill(&mut self, id: i32, number: i32) -> Result<()> {
        let (table, own) = (&self.kernel.processes, self.process.id);
        let targets = match id {
            i32::MIN => Vec::new(),
            -1 => table.select(|other, _| other != own),
            _ if id <= 0 => {
                let group = self.group_or_own(-id)?;
                table.select(|_, family| family.group == group)
            }
            _ => match table.find(id) {
                Ok(process) => vec![Some(process)],
                Err(_) => table.select(|other, _| other == id),
            },
        };
        (!targets.is_empty()).then_some(()).ok_or(Errno::SRCH)?;
        let info = self.sent_by_this_process(number, libc::SI_USER)?;
        (targets.iter().flatten()).try_for_each(|process| self.signal(process, None, info))
    }

    /// A process of -1 is whichever the thread is in.
    pub fn kill_thread(&mut self, id: i32, thread: ThreadId, number: i32) -> Result<()> {
        valid(thread > 0 && (id > 0 || id == -1))?;
        let process = self.kernel.processes.find(thread)?;
        let is_there =
            [-1, process.id].contains(&id) && process.signals.thread_ids().contains(&thread);
        is_there.then_some(()).ok_or(Errno::SRCH)?;
        self.signal(
            &process,
            Some(thread),
            self.sent_by_this_process(number, libc::SI_TKILL)?,
        )
    }

    /// None for signal zero, which only asks whether there is a process.
    fn sent_by_this_process(&self, number: i32, code: i32) -> Result<Option<Info>> {
        let user = self.process.ids().user[0];
        let sender = u64::from(self.process.id.unsigned_abs()) | u64::from(user) << 32;
        let signal = (number != 0).then(|| Signal::new(number)).transpose()?;
        Ok(signal.map(|signal| Info::new(signal, code, [sender, 0])))
    }

    fn signal(
        &mut self,
        process: &Process,
        to: Option<ThreadId>,
        info: Option<Info>,
    ) -> Result<()> {
        let (Some(info), now) = (info, self.clock.now()) else {
            return Ok(());
        };
        if process.is_first() && info.number == libc::SIGSTOP {
            self.ignores("SIGSTOP for the first process", "that goes on running");
        }
        // It may make a signalfd ready.
        if self.clock.waking(|| process.signals.send(to, info, now))? {
            self.kernel
                .processes
                .report(process.id, Change::Continued, now);
        }
        Ok(())
    }

    /// A thread of zero means the process.
    pub fn queue_signal(
        &mut self,
        id: i32,
        thread: ThreadId,
        number: i32,
        info: u64,
    ) -> Result<()> {
        let process = self.kernel.processes.find(id)?;
        let mut info: Info = self.space().get(info)?;
        info.number = number;
        self.signal(
            &process,
            (thread != 0).then_some(thread),
            (number != 0).then_some(info),
        )
    }

    pub fn signal_file(&self, descriptor: i32, mask: u64, size: usize, flags: i32) -> Result<i32> {
        valid(size == SET_BYTES && flags & !(libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) == 0)?;
        let mask = self.space().get(mask)?;
        let file = match descriptor {
            -1 => {
                let host =
                    rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
                let flags = OFlags::from_bits_retain(flags.cast_unsigned());
                let mut file = OpenFile::new(host, Kind::Stream, "anon_inode:[signalfd]", flags);
                file.kind = Kind::Signals(SignalFile::new(file.host.clone()));
                Arc::new(file)
            }
            _ => self.file(descriptor)?,
        };
        let Kind::Signals(signals) = &file.kind else {
            return Err(Errno::INVAL);
        };
        self.process.signals.watch(signals, mask);
        match descriptor {
            -1 => (self.process.descriptors).add(file, flags & libc::SFD_CLOEXEC != 0),
            _ => Ok(descriptor),
        }
    }

    /// The records of as many pending signals as `bytes` holds.
    pub fn read_signals(
        &mut self,
        file: &OpenFile,
        signals: &Arc<SignalFile>,
        bytes: usize,
        blocks: bool,
    ) -> Result<Vec<u8>> {
        let most = bytes / size_of::<[u64; 16]>();
        valid(most > 0)?;
        let (own, mask) = (self.process.signals.clone(), signals.mask());
        // After a fork it is the reader's signals that count.
        own.watch(signals, mask);
        loop {
            let pending = std::iter::from_fn(|| own.take(self.id, mask)).take(most);
            let records = Vec::from_iter(pending.map(|info| info.as_read()));
            if !records.is_empty() {
                self.catch_up(own.latest());
                return Ok(records.as_bytes().to_vec());
            } else if !blocks {
                return Err(Errno::AGAIN);
            }
            self.pause(&[(file, libc::POLLIN)], None)?;
        }
    }
}
