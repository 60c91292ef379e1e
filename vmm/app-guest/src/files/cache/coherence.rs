//! Keeping a cached file's frames and the host's file in step.
//!
//! Stores through mappings are newer than the host's file until they are written back, and every
//! other change is made to the host's file first. So whoever looks at that file has all VMs write
//! back, and whoever changes it has them read the pages again. What the host's own processes do is
//! noticed by the file's size and time.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Weak;
use std::sync::atomic::Ordering::SeqCst;

use rustix::io::{Errno, Result};
use tiervm_units::PAGE_BYTES;

use super::file::{CachedFile, State};
use super::{WHOLE_FILE, peers};
use crate::base::{errno, page_floor};

/// The rest of a file's last page. Stores to it are not the file's, and must not show once it grows.
fn tail(size: u64) -> Range<u64> {
    size..size.next_multiple_of(PAGE_BYTES)
}

impl CachedFile {
    /// Catches up with what others have done to the file, and then runs `work`. The caller must hold
    /// no address space's lock, since mappings lose their pages beyond a new end.
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        let outcome = self
            .notice_changes(&mut state)
            .and_then(|()| work(&mut state));
        let cut = state.cut_at.take();
        drop(state);
        if let Some((size, mappers)) = cut.zip(self.mapped_in.get().and_then(Weak::upgrade)) {
            mappers.cut_off(self, size);
        }
        outcome
    }

    /// Returns the file's size.
    pub fn catch_up(&self) -> Result<u64> {
        self.with_state(|state| Ok(state.size))
    }

    fn notice_changes(&self, state: &mut State) -> Result<()> {
        let (size, has_changed) = self.host.look().map_err(errno)?;
        // Opening a file may truncate it.
        self.resize(state, size)?;
        if has_changed {
            self.read_again(state, &WHOLE_FILE);
        }
        Ok(())
    }

    fn resize(&self, state: &mut State, size: u64) -> Result<()> {
        let old = std::mem::replace(&mut state.size, size);
        if size < old {
            state.cut_at = Some(size);
            return self.clear(state, &(size..u64::MAX));
        }
        if size > old {
            self.read_again(state, &tail(old));
        }
        Ok(())
    }

    /// The host's file has zeros in `range` now, or ends before it. Whole pages leave every count.
    fn clear(&self, state: &State, range: &Range<u64>) -> Result<()> {
        if let Some(segment) = &self.segment {
            return segment.clear(range).map_err(|_| Errno::NOMEM);
        }
        let whole = range.start.next_multiple_of(PAGE_BYTES)..page_floor(range.end);
        state
            .overlapping(&whole)
            .for_each(|chunk| chunk.bind(&whole));
        self.read_again(state, range);
        Ok(())
    }

    fn read_again(&self, state: &State, range: &Range<u64>) {
        for chunk in state.overlapping(range) {
            self.memory().refresh_resident(chunk.frames_of(range));
        }
    }

    /// Returns whether there was anything to write.
    fn write_stores(&self, state: &State, range: &Range<u64>) -> bool {
        let mut wrote = false;
        if self.may_have_stores.load(SeqCst) {
            let runs = state.overlapping(range).map(|chunk| chunk.frames_of(range));
            for run in runs.filter(|run| self.memory().has_stores(*run)) {
                self.memory().write_back(run);
                wrote = true;
            }
        }
        wrote
    }

    /// Writes what this VM's mappings have stored in `range`. Returns whether there was anything.
    pub fn write_own_stores(&self, range: &Range<u64>) -> bool {
        self.may_have_stores.load(SeqCst) && self.write_stores(&self.state.lock(), range)
    }

    /// Brings in what other VMs' mappings have stored in `range`.
    pub fn fetch_stores(&self, range: &Range<u64>) {
        let writers = peers::of(self).into_iter();
        if writers.filter(|peer| peer.write_own_stores(range)).count() > 0 {
            self.read_again(&self.state.lock(), range);
        }
    }

    fn tell_peers(&self, range: &Range<u64>) {
        for peer in peers::of(self) {
            peer.read_again(&peer.state.lock(), range);
        }
    }

    /// Shows this VM's stores in `range` to the host and to the other VMs.
    pub fn write_back(&self, range: &Range<u64>) {
        if self.may_have_stores.load(SeqCst) {
            self.write_own_stores(range);
            // An eviction may have written some before.
            self.tell_peers(range);
        }
    }

    /// Afterwards the host's file and every VM's pages hold the same in `range`.
    pub fn synchronise(&self, range: &Range<u64>) -> Result<()> {
        let peers = peers::of(self);
        peers
            .iter()
            .for_each(|peer| _ = peer.write_own_stores(range));
        self.write_back(range);
        self.with_state(|state| {
            if !peers.is_empty() {
                self.read_again(state, range);
            }
            Ok(())
        })
    }

    /// Writes `data` with `write`, at `offset` or else at the end. Returns the range written.
    pub fn write(
        &self,
        offset: Option<u64>,
        data: &[u8],
        write: impl FnOnce(u64) -> Result<usize>,
    ) -> Result<Range<u64>> {
        let from = |start: u64| start..start.saturating_add(data.len() as u64);
        offset.inspect(|start| self.fetch_stores(&from(*start)));
        let range = self.with_state(|state| {
            let Range { start, end } = from(offset.unwrap_or(state.size));
            let written = match &self.segment {
                Some(segment) => {
                    if end > state.size && !data.is_empty() {
                        rustix::fs::ftruncate(self.host.file(), end)?;
                    }
                    let written = segment.write(start, data);
                    written.map(|()| data.len()).map_err(|_| Errno::NOSPC)?
                }
                None => {
                    // An earlier store to these bytes must not land after them.
                    self.write_stores(state, &(start.min(state.size)..end));
                    write(start)?
                }
            };
            let range = start..start + written as u64;
            for chunk in state.overlapping(&range) {
                self.memory().refresh(chunk.frames_of(&range));
            }
            self.note_own_change(state).map(|()| range)
        })?;
        self.tell_peers(&range);
        Ok(range)
    }

    /// Applies a change of size or allocation, after which `cleared` holds zeros or nothing.
    pub fn change(&self, cleared: Range<u64>, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.fetch_stores(&cleared);
        self.with_state(|state| {
            self.write_stores(state, &cleared);
            self.write_stores(state, &tail(state.size));
            change()?;
            self.clear(state, &cleared)?;
            self.note_own_change(state)
        })?;
        self.tell_peers(&cleared);
        self.all_catch_up()
    }

    /// After anything that may have truncated the file, as opening it may.
    pub fn all_catch_up(&self) -> Result<()> {
        (peers::all(self.identity).iter()).try_for_each(|file| file.catch_up().map(drop))
    }

    fn note_own_change(&self, state: &mut State) -> Result<()> {
        self.resize(state, self.host.look().map_err(errno)?.0)
    }

    /// Brings the host's file up to date, even with shared memory, for those who read it there.
    pub fn publish(&self) -> Result<()> {
        let (Some(segment), host) = (&self.segment, self.host.file()) else {
            return self.synchronise(&WHOLE_FILE);
        };
        self.with_state(|state| {
            let mut written = Ok(());
            // What was published before may be a hole now.
            if self.status()?.blocks > 0 && state.size > 0 {
                written = rustix::fs::fallocate(host, super::PUNCH, 0, state.size);
            }
            segment.read(&(0..state.size), |at, part| {
                written = written.and_then(|()| host.write_all_at(part, at).map_err(errno));
            });
            written
        })
    }
}
