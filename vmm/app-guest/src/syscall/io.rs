//! Reading and writing. Data passes through a buffer of the VMM's, a piece at a time.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::os::unix::fs::FileExt;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{FileType, OFlags};
use rustix::io::{Errno, Result};
use rustix::net::sockopt::{Timeout, socket_timeout};
use tiervm_clock::ThreadClock;
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_guest::GuestEvent;

use super::valid;
use crate::base::{errno, to_usize};
use crate::files::{Kind, OpenFile};
use crate::net::Channel;
use crate::signal::{Info, Signal};
use crate::space::Space;
use crate::thread::Thread;

/// More than the largest datagram.
pub const PIECE: usize = 256 << 10;
/// Linux's limits on one call.
const MOST_BYTES: u64 = 0x7fff_f000;
const MOST_BUFFERS: usize = 1024;

/// The parts of the guest's buffers that are still to be read or filled.
pub struct Buffers {
    parts: VecDeque<[u64; 2]>,
    pub left: usize,
}

impl Buffers {
    pub fn one(address: u64, bytes: u64) -> Result<Self> {
        Self::new(vec![[address, bytes]])
    }

    pub fn vector(space: &Space, address: u64, count: usize) -> Result<Self> {
        valid(count <= MOST_BUFFERS)?;
        Self::new(space.get_many(address, count)?)
    }

    fn new(mut parts: Vec<[u64; 2]>) -> Result<Self> {
        let mut total = 0;
        for [address, bytes] in &mut parts {
            if *bytes > 0 && address.saturating_add(*bytes) > PROGRAM_END {
                return Err(Errno::FAULT);
            }
            *bytes = (MOST_BYTES - total).min(*bytes);
            total += *bytes;
        }
        Ok(Self {
            parts: parts.into(),
            left: to_usize(total),
        })
    }

    /// Uses up `bytes`, and tells `each` where they are in the guest and among themselves.
    fn advance(
        &mut self,
        bytes: usize,
        mut each: impl FnMut(u64, std::ops::Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while done < bytes
            && let Some([address, length]) = self.parts.pop_front()
        {
            let used = length.min((bytes - done) as u64);
            each(address, done..done + to_usize(used))?;
            if used < length {
                self.parts.push_front([address + used, length - used]);
            }
            done += to_usize(used);
        }
        self.left -= done;
        Ok(())
    }

    pub fn take_piece(&mut self, thread: &mut Thread) -> Result<Vec<u8>> {
        self.take_from(&thread.process.space, &mut thread.clock, PIECE)
    }

    pub fn take_from(
        &mut self,
        space: &Space,
        clock: &mut ThreadClock,
        most: usize,
    ) -> Result<Vec<u8>> {
        let mut data = vec![0; self.left.min(most)];
        self.advance(data.len(), |at, part| {
            let range = at..at + part.len() as u64;
            clock.will_copy(space, range.clone(), false);
            space
                .read(at, &mut data[part])
                .map(|()| clock.copied(space, range, false))
        })?;
        Ok(data)
    }

    pub fn fill(&mut self, thread: &mut Thread, data: &[u8]) -> Result<()> {
        self.fill_in(&thread.process.space, &mut thread.clock, data)
    }

    pub fn fill_in(&mut self, space: &Space, clock: &mut ThreadClock, data: &[u8]) -> Result<()> {
        self.advance(data.len(), |at, part| {
            let range = at..at + part.len() as u64;
            clock.will_copy(space, range.clone(), true);
            space
                .write(at, &data[part])
                .map(|()| clock.copied(space, range, true))
        })
    }
}

/// Repeats `step` while it asks for more. An error counts only if nothing was moved before it.
pub fn in_pieces(mut step: impl FnMut(u64) -> Result<(usize, bool)>) -> Result<usize> {
    let mut done = 0;
    loop {
        match step(done as u64) {
            Ok((moved, true)) => done += moved,
            Ok((moved, false)) => return Ok(done + moved),
            Err(error) => return (done > 0).then_some(done).ok_or(error),
        }
    }
}

pub fn is_ready(file: &OpenFile, events: PollFlags) -> bool {
    let mut entry = [PollFd::new(&file.host, events)];
    rustix::event::poll(&mut entry, Some(&Timespec::default())) == Ok(1)
}

/// An offset of -1 stands for the file's own position.
fn offset(raw: i64) -> Result<Option<u64>> {
    valid(raw >= -1)?;
    Ok(raw.try_into().ok())
}

/// A flag that would change what a transfer does gets the error of a kernel without it.
fn only_hints(flags: i32) -> Result<()> {
    (flags & !libc::RWF_HIPRI == 0)
        .then_some(())
        .ok_or(Errno::OPNOTSUPP)
}

impl Thread {
    /// Makes a host call that never blocks, again each time the file may have become ready.
    pub fn when_ready<T>(
        &mut self,
        file: &OpenFile,
        events: PollFlags,
        blocks: bool,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let sends = events == PollFlags::OUT;
        let (channel, mut deadline) = (Channel::of(file, sends), None);
        loop {
            if let Some(channel) = channel.filter(|_| sends) {
                // Requests must reach a server in the order of their times. One from the future
                // would move its clock on, and the earlier ones would seem to have queued.
                if matches!(channel, Channel::Tcp { .. }) {
                    self.wait_for_slowest();
                }
                self.sending_on(channel);
            }
            if !matches!(file.kind, Kind::Inherited) || is_ready(file, events) {
                // This may wake another thread, be it a reader or a writer short of room.
                match self.clock.waking(&mut attempt) {
                    Err(Errno::AGAIN | Errno::INTR) => {}
                    result => {
                        if let Some(channel) = channel.filter(|_| !sends) {
                            self.received_on(channel);
                        }
                        return result;
                    }
                }
            }
            if blocks && deadline.is_none() && matches!(file.kind, Kind::Socket(_)) {
                let which = if sends { Timeout::Send } else { Timeout::Recv };
                deadline = socket_timeout(&file.host, which)?.map(|span| self.clock.now() + span);
            }
            if !blocks || self.pause(&[(file, events.bits().cast_signed())], deadline)? {
                return Err(Errno::AGAIN);
            }
        }
    }

    pub fn read(&mut self, descriptor: i32, address: u64, bytes: u64) -> Result<usize> {
        self.read_into(descriptor, Buffers::one(address, bytes)?, None)
    }

    pub fn read_at(&mut self, fd: i32, address: u64, bytes: u64, at: i64) -> Result<usize> {
        valid(at >= 0)?;
        self.read_into(fd, Buffers::one(address, bytes)?, offset(at)?)
    }

    pub fn read_vector(
        &mut self,
        fd: i32,
        list: u64,
        n: usize,
        at: i64,
        flags: i32,
    ) -> Result<usize> {
        only_hints(flags)?;
        self.read_into(fd, Buffers::vector(self.space(), list, n)?, offset(at)?)
    }

    fn read_into(&mut self, fd: i32, mut buffers: Buffers, at: Option<u64>) -> Result<usize> {
        let file = self.file(fd)?;
        if !file.is_readable() {
            return Err(Errno::BADF);
        }
        let mut position = match &file.kind {
            Kind::Regular { position, .. } if at.is_none() => Some(position.lock()),
            _ => None,
        };
        if at == Some(0) {
            self.renew_text(&file);
        }
        let at = at.or(position.as_deref().copied());
        let read = in_pieces(|done| {
            let (at, blocks) = (at.map(|at| at + done), file.blocks() && done == 0);
            let data = self.read_piece(&file, buffers.left.min(PIECE), at, blocks)?;
            buffers.fill(self, &data)?;
            Ok((data.len(), data.len() == PIECE && buffers.left > 0))
        })?;
        position.iter_mut().for_each(|at| **at += read as u64);
        Ok(read)
    }

    fn read_piece(
        &mut self,
        file: &OpenFile,
        bytes: usize,
        at: Option<u64>,
        blocks: bool,
    ) -> Result<Vec<u8>> {
        match (&file.kind, at) {
            (Kind::Regular { .. }, Some(at)) => return self.read_regular(file, at, bytes),
            (Kind::Signals(signals), _) => return self.read_signals(file, signals, bytes, blocks),
            (Kind::Folder(_), _) => return Err(Errno::ISDIR),
            (Kind::Dax(_), _) => return Err(Errno::INVAL),
            _ if bytes == 0 => return Ok(Vec::new()),
            _ => self.make_way_on_terminal(file, false),
        }
        self.write_stores_under(file);
        let mut data = vec![0; bytes];
        if self.kernel.chance.is_seeded() && file.is_random_device() {
            return self.kernel.chance.fill(&mut data).map(|()| data);
        }
        let read = self.when_ready(file, PollFlags::IN, blocks, || match at {
            Some(at) => rustix::io::pread(&file.host, &mut data[..], at),
            None => rustix::io::read(&file.host, &mut data[..]),
        })?;
        data.truncate(read);
        Ok(data)
    }

    fn read_regular(&mut self, file: &OpenFile, at: u64, bytes: usize) -> Result<Vec<u8>> {
        if !file.is_direct() {
            return file.cached()?.read(at, bytes, &mut self.clock);
        }
        file.cached()?
            .synchronise(&(at..at.saturating_add(bytes as u64)))?;
        let mut data = vec![0; bytes];
        let read = rustix::io::pread(&file.host, &mut data[..], at)?;
        data.truncate(read);
        (self.kernel.platform.memory).wait_for_storage(false, read as u64);
        Ok(data)
    }

    fn make_way_on_terminal(&self, file: &OpenFile, ends_line: bool) {
        if matches!(file.kind, Kind::Inherited) && file.host.is_terminal() {
            self.kernel.tell(GuestEvent::TerminalOutput { ends_line });
        }
    }

    pub fn write(&mut self, descriptor: i32, address: u64, bytes: u64) -> Result<usize> {
        self.write_from(descriptor, Buffers::one(address, bytes)?, None)
    }

    pub fn write_at(&mut self, fd: i32, address: u64, bytes: u64, at: i64) -> Result<usize> {
        valid(at >= 0)?;
        self.write_from(fd, Buffers::one(address, bytes)?, offset(at)?)
    }

    pub fn write_vector(
        &mut self,
        fd: i32,
        list: u64,
        n: usize,
        at: i64,
        flags: i32,
    ) -> Result<usize> {
        only_hints(flags)?;
        self.write_from(fd, Buffers::vector(self.space(), list, n)?, offset(at)?)
    }

    fn write_from(&mut self, fd: i32, mut buffers: Buffers, at: Option<u64>) -> Result<usize> {
        let file = self.file(fd)?;
        let written = in_pieces(|done| {
            let data = buffers.take_piece(self)?;
            let written = self.write_piece(&file, &data, at.map(|at| at + done))?;
            Ok((written, written == data.len() && buffers.left > 0))
        });
        self.signal_broken_pipe(written)
    }

    pub fn signal_broken_pipe(&mut self, written: Result<usize>) -> Result<usize> {
        if written == Err(Errno::PIPE) {
            let info = Info::new(Signal::PIPE, libc::SI_USER, [0; 2]);
            (self.process.signals).send(Some(self.id), info, self.clock.now())?;
        }
        written
    }

    fn write_piece(&mut self, file: &OpenFile, data: &[u8], at: Option<u64>) -> Result<usize> {
        match &file.kind {
            _ if !file.is_writable() => Err(Errno::BADF),
            Kind::Dax(_) => Err(Errno::INVAL),
            Kind::Regular { cached, position } => {
                let mut position = position.lock();
                let start =
                    (!file.flags().contains(OFlags::APPEND)).then(|| at.unwrap_or(*position));
                let write = |at| file.host.write_at(data, at).map_err(errno);
                let written = cached.write(start, data, write)?;
                if at.is_none() {
                    *position = written.end;
                }
                if file.is_direct() {
                    (self.kernel.platform.memory)
                        .wait_for_storage(true, written.end - written.start);
                }
                Ok(to_usize(written.end - written.start))
            }
            Kind::Report(lines) => {
                self.clock.flush_witness();
                (lines.take(data).into_iter()).for_each(|event| self.kernel.tell(event));
                Ok(data.len())
            }
            Kind::Timer(_) | Kind::Signals(_) => Err(Errno::INVAL),
            _ => self.write_stream(file, data, at),
        }
    }

    fn write_stream(&mut self, file: &OpenFile, data: &[u8], at: Option<u64>) -> Result<usize> {
        // A blocking pipe that polls as ready has room for this much, and maybe no more.
        let most = match file.kind {
            Kind::Inherited => libc::PIPE_BUF,
            _ => PIECE,
        };
        self.make_way_on_terminal(file, data.ends_with(b"\n"));
        self.write_stores_under(file);
        in_pieces(|done| {
            let rest = &data[to_usize(done)..];
            let part = &rest[..rest.len().min(most)];
            let written = self.when_ready(file, PollFlags::OUT, file.blocks(), || match at {
                Some(at) => rustix::io::pwrite(&file.host, part, at + done),
                None => rustix::io::write(&file.host, part),
            })?;
            self.look_for_text(file, &part[..written]);
            Ok((written, (1..rest.len()).contains(&written)))
        })
    }

    /// Data passes through the VMM, so what has been read is written even if that must wait.
    pub fn splice(
        &mut self,
        from: i32,
        from_at: u64,
        to: i32,
        to_at: u64,
        bytes: usize,
        flags: u32,
    ) -> Result<usize> {
        let (from, to) = (self.file(from)?, self.file(to)?);
        (from.is_readable() && to.is_writable())
            .then_some(())
            .ok_or(Errno::BADF)?;
        let is_pipe = |file: &OpenFile| file.status().is_ok_and(|it| it.kind() == FileType::Fifo);
        valid((is_pipe(&from) || is_pipe(&to)) && !to.flags().contains(OFlags::APPEND))?;
        let [read_at, write_at] = [(&from, from_at), (&to, to_at)].map(|(file, at)| {
            match self.space().get_optional::<i64>(at)? {
                Some(_) if file.cached().is_err() => Err(Errno::SPIPE),
                at => at
                    .map(|at| u64::try_from(at).map_err(|_| Errno::INVAL))
                    .transpose(),
            }
        });
        let (read_at, write_at, may_block) =
            (read_at?, write_at?, flags & libc::SPLICE_F_NONBLOCK == 0);
        while !is_ready(&to, PollFlags::OUT) {
            (may_block && to.blocks())
                .then_some(())
                .ok_or(Errno::AGAIN)?;
            self.pause(&[(&to, libc::POLLOUT)], None)?;
        }
        // What polls as ready takes this much at once.
        let bytes = bytes.min(if to.cached().is_ok() {
            PIECE
        } else {
            libc::PIPE_BUF
        });
        let mut position = match &from.kind {
            Kind::Regular { position, .. } if read_at.is_none() => Some(position.lock()),
            _ => None,
        };
        let start = read_at.or(position.as_deref().copied());
        let data = self.read_piece(&from, bytes, start, may_block && from.blocks())?;
        position.iter_mut().for_each(|at| **at += data.len() as u64);
        drop(position);
        let written = self.write_piece(&to, &data, write_at);
        let written = self.signal_broken_pipe(written)?;
        for (address, at) in [(from_at, read_at), (to_at, write_at)] {
            at.map_or(Ok(()), |at| {
                self.space().put(address, &(at + written as u64))
            })?;
        }
        Ok(written)
    }

    pub fn send_file(&mut self, to: i32, from: i32, at: u64, bytes: usize) -> Result<usize> {
        let (to, from) = (self.file(to)?, self.file(from)?);
        let Kind::Regular { position, .. } = &from.kind else {
            return Err(Errno::INVAL);
        };
        if !from.is_readable() {
            return Err(Errno::BADF);
        }
        let start = (self.space().get_optional(at)?).unwrap_or_else(|| *position.lock());
        valid(i64::try_from(start).is_ok())?;
        let bytes = bytes.min(to_usize(MOST_BYTES));
        let sent = in_pieces(|done| {
            let piece = (bytes - to_usize(done)).min(PIECE);
            let data = self.read_regular(&from, start + done, piece)?;
            let written = self.write_piece(&to, &data, None)?;
            Ok((written, written == PIECE))
        });
        let sent = self.signal_broken_pipe(sent)?;
        match at {
            0 => *position.lock() = start + sent as u64,
            _ => self.space().put(at, &(start + sent as u64))?,
        }
        Ok(sent)
    }
}
