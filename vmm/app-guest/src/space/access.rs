//! The VMM's reads and writes of the program's memory, with the program's own rights.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::io::{Errno, Result};
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, VolatileMemory, VolatileSlice};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Space;
use crate::base::to_usize;
use crate::machine::Protection;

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
        let (mut done, writes) = (0, access == Protection::WRITE);
        while done < bytes {
            let at = address + done as u64;
            let frames_stay = self.layout.read();
            let (leaf, offset) = (self.tables().leaf(at), to_usize(at % PAGE_BYTES));
            let part = (bytes - done).min(PAGE_SIZE - offset);
            if let Some(leaf) = &leaf
                && let Some(entry) = leaf.get().filter(|entry| entry.allows(writes))
            {
                let physical = GuestAddress(entry.frame().address() + at % PAGE_BYTES);
                let slice = self.frames.memory().ram().get_slice(physical, part);
                visit(slice.map_err(|_| Errno::FAULT)?, done..done + part);
                if writes {
                    leaf.set_dirty_bit(entry.frame(), true);
                    self.note_write(at, entry);
                }
            } else if let Some(slice) = self.dax_slice(at, part, writes) {
                visit(slice, done..done + part);
            } else if !writes && leaf.is_some_and(|leaf| leaf.zeros().is_some()) {
                let mut zeros = [0_u64; PAGE_SIZE / 8];
                visit(
                    (&mut zeros.as_mut_bytes()[offset..][..part]).into(),
                    done..done + part,
                );
            } else {
                drop(frames_stay);
                self.fault(at, access).map_err(|_| Errno::FAULT)?;
                continue;
            }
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
