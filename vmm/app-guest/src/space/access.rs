//! The VMM's reads and writes of the program's memory, with the program's own rights.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, VolatileMemory, VolatileSlice};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Protection, Space, page_floor};
use crate::to_usize;

impl Space {
    /// Calls `visit` with each page's part of `bytes` at `address`, and that part's place in them.
    fn visit(
        &self,
        address: u64,
        bytes: usize,
        access: Protection,
        mut visit: impl FnMut(VolatileSlice, Range<usize>),
    ) -> Result<()> {
        if bytes > 0 && address.saturating_add(bytes as u64) > PROGRAM_END {
            return Err(Errno::FAULT);
        }
        let mut done = 0;
        while done < bytes {
            let at = address + done as u64;
            let frames_stay = self.layout.read();
            let entry = self.tables().get(at);
            let Some(entry) = entry.filter(|e| e.allows(access == Protection::WRITE)) else {
                drop(frames_stay);
                self.fault(at, access).map_err(|_| Errno::FAULT)?;
                continue;
            };
            let part = (bytes - done).min(PAGE_SIZE - to_usize(at % PAGE_BYTES));
            let physical = GuestAddress(entry.frame().address() + at % PAGE_BYTES);
            let slice = self.frames.memory().ram().get_slice(physical, part);
            visit(slice.map_err(|_| Errno::FAULT)?, done..done + part);
            done += part;
        }
        Ok(())
    }

    pub fn read(&self, address: u64, into: &mut [u8]) -> Result<()> {
        self.visit(address, into.len(), Protection::READ, |memory, part| {
            memory.copy_to(&mut into[part]);
        })
    }

    pub fn write(&self, address: u64, from: &[u8]) -> Result<()> {
        self.visit(address, from.len(), Protection::WRITE, |memory, part| {
            memory.copy_from(&from[part]);
        })
    }

    /// Writes to private memory that the program may only read, as a debugger does.
    pub fn overwrite(&self, address: u64, from: &[u8]) -> Result<()> {
        let layout = self.layout.write();
        let mut rest = from;
        while !rest.is_empty() {
            let at = address.saturating_add((from.len() - rest.len()) as u64);
            let (part, page) = (
                rest.len().min(PAGE_SIZE - to_usize(at % PAGE_BYTES)),
                page_floor(at),
            );
            let area = layout.areas.at(at).filter(|area| !area.is_shared());
            let area = area.ok_or(Errno::ACCESS)?;
            (self.populate(&layout, area, page..page + PAGE_BYTES))
                .and_then(|()| self.unshare(&layout, area, page))
                .map_err(|_| Errno::NOMEM)?;
            let frame = self.tables().get(at).ok_or(Errno::FAULT)?.frame();
            let physical = GuestAddress(frame.address() + at % PAGE_BYTES);
            let written = self
                .frames
                .memory()
                .ram()
                .write_slice(&rest[..part], physical);
            written.map_err(|_| Errno::FAULT)?;
            rest = &rest[part..];
        }
        Ok(())
    }

    /// Moves overwritten pages of code to a file, so that they count as they would without a patch:
    /// only once the program runs them, and as file pages. No thread may be running them yet. After
    /// an error the rest stay anonymous.
    pub fn back_by_file(&self, pages: &[u64]) -> io::Result<()> {
        if pages.is_empty() {
            return Ok(());
        }
        let copy = Arc::new(File::from(memfd_create("code", MemfdFlags::CLOEXEC)?));
        let (_frames_stay, mut data) = (self.layout.write(), [0; PAGE_SIZE]);
        for (page, offset) in pages.iter().zip((0..).step_by(PAGE_SIZE)) {
            // Another thread may have unmapped it since.
            let frame = self.tables().get(*page).map(|entry| entry.frame());
            let Some(frame) = frame.filter(|&frame| !self.frames.is_shared(frame.into())) else {
                continue;
            };
            let ram = self.frames.memory().ram();
            (ram.read_slice(&mut data, GuestAddress(frame.address()))).map_err(io::Error::other)?;
            copy.write_all_at(&data, offset)?;
            self.frames.bind_patched(frame, copy.clone(), offset);
        }
        Ok(())
    }

    pub fn get<T: FromBytes + IntoBytes>(&self, address: u64) -> Result<T> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes())?;
        Ok(value)
    }

    /// Reads through a pointer that may be null.
    pub fn get_optional<T: FromBytes + IntoBytes>(&self, address: u64) -> Result<Option<T>> {
        (address != 0).then(|| self.get(address)).transpose()
    }

    /// Reads an array. The caller limits `count`.
    pub fn get_many<T: FromBytes + IntoBytes>(&self, address: u64, count: usize) -> Result<Vec<T>> {
        let mut values: Vec<T> = (0..count).map(|_| T::new_zeroed()).collect();
        self.read(address, values.as_mut_bytes())?;
        Ok(values)
    }

    pub fn put<T: IntoBytes + Immutable + ?Sized>(&self, address: u64, value: &T) -> Result<()> {
        self.write(address, value.as_bytes())
    }

    /// Writes through a pointer that may be null.
    pub fn put_optional<T: IntoBytes + Immutable>(&self, address: u64, value: &T) -> Result<()> {
        match address {
            0 => Ok(()),
            _ => self.put(address, value),
        }
    }

    /// A C string of fewer than `limit` bytes, without its terminator.
    pub fn string(&self, address: u64, limit: usize) -> Result<Vec<u8>> {
        const STEP: u64 = 256;
        let mut text = Vec::new();
        while text.len() < limit {
            let (start, at) = (text.len(), address.wrapping_add(text.len() as u64));
            text.resize(limit.min(start + to_usize(STEP - at % STEP)), 0);
            self.read(at, &mut text[start..])?;
            if let Some(end) = text[start..].iter().position(|&byte| byte == 0) {
                text.truncate(start + end);
                return Ok(text);
            }
        }
        Err(Errno::NAMETOOLONG)
    }

    /// Reads an aligned word atomically.
    pub fn load(&self, address: u64) -> Result<u32> {
        let mut word = None;
        self.visit(address, 4, Protection::READ, |memory, _| {
            word = memory.load(0, Ordering::SeqCst).ok();
        })?;
        word.ok_or(Errno::INVAL)
    }

    /// Changes an aligned word atomically, and returns what it held.
    pub fn update(&self, address: u64, change: impl Fn(u32) -> u32) -> Result<u32> {
        let mut old = None;
        self.visit(address, 4, Protection::WRITE, |memory, _| {
            if let Ok(word) = memory.get_atomic_ref::<AtomicU32>(0) {
                let order = Ordering::SeqCst;
                old = word.fetch_update(order, order, |n| Some(change(n))).ok();
            }
        })?;
        old.ok_or(Errno::INVAL)
    }
}
