//! Guest-physical memory that is never tiered: page tables, stubs, translations and each vCPU's page.

#![expect(unsafe_code, reason = "shares words with the guest")]

use super::tables::WINDOW;
use crate::base::{Error, to_usize};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::mm::MprotectFlags;
use tiervm_translate::Words;
use tiervm_units::{PAGE_BYTES, Page};
use vm_memory::MmapRegion;

/// What the host lets a guest address. Page numbers have 32 bits.
pub fn physical_bytes() -> u64 {
    1 << (std::arch::x86_64::__cpuid(0x8000_0008).eax & 0xff).clamp(36, 44)
}

/// Page tables for all of RAM take 1/512 of it; the rest is for sparse address spaces.
const RAM_BYTES_PER_BYTE: u64 = 64;

pub struct SystemMemory {
    mapping: MmapRegion,
    base: u64,
    used: AtomicU64,
    /// Single pages below this address are writable.
    open_end: AtomicU64,
    /// Single pages come from below this offset, and runs from above.
    pages_end: u64,
    used_apart: AtomicU64,
}

impl SystemMemory {
    /// Places it after guest RAM, with so many bytes `apart` from the pages.
    pub fn above(ram_bytes: u64, apart: u64) -> Result<Self, Error> {
        let bytes = (ram_bytes / RAM_BYTES_PER_BYTE).next_multiple_of(WINDOW);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let mapping = MmapRegion::build(None, to_usize(bytes + apart), libc::PROT_NONE, flags)
            .map_err(|cause| Error::host("map page tables")(std::io::Error::other(cause)))?;
        Ok(Self {
            mapping,
            base: ram_bytes,
            used: AtomicU64::new(0),
            open_end: AtomicU64::new(ram_bytes),
            pages_end: bytes,
            used_apart: AtomicU64::new(bytes),
        })
    }

    /// Strict overcommit and `ulimit -d` count all that is writable, so memory becomes so as it is taken.
    fn open(&self, address: u64, bytes: u64) -> Result<(), Error> {
        let start = (self.mapping.as_ptr()).wrapping_add(to_usize(address - self.base));
        let rights = MprotectFlags::READ | MprotectFlags::WRITE;
        // SAFETY: the range lies in the mapping, and only gains rights.
        unsafe { rustix::mm::mprotect(start.cast(), to_usize(bytes), rights) }
            .map_err(|cause| Error::host("map page tables or translations")(cause.into()))
    }

    /// Its guest-physical address, size and host address.
    pub fn extent(&self) -> (u64, u64, *mut u8) {
        (self.base, self.mapping.size() as u64, self.mapping.as_ptr())
    }

    /// The guest-physical address of a new zeroed page. Pages are never given back.
    pub fn allocate(&self) -> Result<u64, Error> {
        let address = self.take(&self.used, PAGE_BYTES, self.pages_end)?;
        let open_end = self.open_end.load(Ordering::Acquire);
        if address >= open_end {
            let end = self.base + (address - self.base + 1).next_multiple_of(WINDOW);
            self.open(open_end, end - open_end)?;
            self.open_end.fetch_max(end, Ordering::Release);
        }
        Ok(address)
    }

    /// The same for a run of pages, which [`Self::used_bytes`] leaves out.
    pub fn allocate_apart(&self, bytes: u64) -> Result<u64, Error> {
        let address = self.take(&self.used_apart, bytes, self.mapping.size() as u64)?;
        self.open(address, bytes).map(|()| address)
    }

    fn take(&self, next: &AtomicU64, bytes: u64, end: u64) -> Result<u64, Error> {
        let take = |used| Some(used + bytes).filter(|used| *used <= end);
        next.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take)
            .map(|offset| self.base + offset)
            .map_err(|_| Error::Exhausted)
    }

    pub fn used_bytes(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    /// The word at a guest-physical address inside an allocated page.
    pub fn word(&self, address: u64) -> &AtomicU64 {
        &self.words_in(address..address + 8)[0]
    }

    /// The addresses are allocated ones.
    fn words_in(&self, addresses: Range<u64>) -> &[AtomicU64] {
        let [start, end] = [addresses.start, addresses.end].map(|it| to_usize(it - self.base) / 8);
        assert!(start <= end && end <= self.mapping.size() / 8);
        let words = self.mapping.as_ptr().cast::<AtomicU64>();
        // SAFETY: the range lies in the mapping, which is page-aligned and lives as long as `self`.
        // What is allocated is readable and writable, and the VMM reaches it only as atomic words.
        unsafe { std::slice::from_raw_parts(words.add(start), end - start) }
    }

    pub fn words(self: &Arc<Self>, addresses: Range<u64>) -> Words {
        Words::new(Run(self.clone(), addresses))
    }
}

struct Run(Arc<SystemMemory>, Range<u64>);

impl AsRef<[AtomicU64]> for Run {
    fn as_ref(&self) -> &[AtomicU64] {
        self.0.words_in(self.1.clone())
    }
}

#[derive(Clone)]
pub struct SystemPage {
    memory: Arc<SystemMemory>,
    address: u64,
}

impl SystemPage {
    pub fn allocate(memory: &Arc<SystemMemory>) -> Result<Self, Error> {
        Ok(Self {
            address: memory.allocate()?,
            memory: memory.clone(),
        })
    }

    pub fn words(&self) -> Words {
        self.memory.words(self.address..self.address + PAGE_BYTES)
    }

    pub fn frame(&self) -> Page {
        Page::containing(self.address).expect("`span` keeps the guest below 16 TiB")
    }

    pub fn host_address(&self) -> *mut u8 {
        self.memory.word(self.address).as_ptr().cast()
    }

    pub fn word(&self, offset: u64) -> &AtomicU64 {
        self.memory.word(self.address + offset)
    }

    pub fn get(&self, offset: u64) -> u64 {
        self.memory
            .word(self.address + offset)
            .load(Ordering::Relaxed)
    }

    pub fn set(&self, offset: u64, value: u64) {
        self.memory
            .word(self.address + offset)
            .store(value, Ordering::Relaxed);
    }

    /// Writes a whole number of words.
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        for (offset, word) in (offset..).step_by(8).zip(bytes.as_chunks().0) {
            self.set(offset, u64::from_le_bytes(*word));
        }
    }
}
