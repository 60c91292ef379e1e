//! The guest's memory during one sample, by virtual address. Only resident pages can be seen.

use iced_x86::{Decoder, DecoderOptions, Instruction};
use tiervm_memory::Memory;
use tiervm_policies::Place;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, VolatileSlice};

use super::AddressSpace;
use super::probe::{self, LINE};

const LONGEST_INSTRUCTION: usize = 15;

pub trait Values {
    /// A little-endian value of up to eight bytes.
    fn value(&mut self, address: u64, length: usize) -> Option<u64>;
}

/// What the look-ahead needs of a program's memory.
pub trait Program: Values {
    /// Up to `length` bytes of code; fewer where it ends.
    fn code(&mut self, address: u64, length: usize) -> Vec<u8>;

    /// Whether this page or a neighbour has been looked up already.
    fn has_seen(&self, address: u64) -> bool;

    fn place(&mut self, address: u64) -> Option<Place>;

    /// The nanoseconds that a load takes once its page is translated. It is cached afterwards.
    fn time_load(&mut self, address: u64) -> Option<f64>;

    fn instruction(&mut self, address: u64) -> Option<Instruction> {
        let code = self.code(address, LONGEST_INSTRUCTION);
        let instruction = Decoder::with_ip(64, &code, address, DecoderOptions::NONE).decode();
        (!instruction.is_invalid()).then_some(instruction)
    }
}

pub struct View<'a> {
    memory: &'a Memory,
    space: &'a dyn AddressSpace,
    /// Virtual pages that have been looked up.
    pages: Vec<(u64, Option<(Page, Place)>)>,
}

impl<'a> View<'a> {
    pub fn new(memory: &'a Memory, space: &'a dyn AddressSpace) -> Self {
        Self {
            memory,
            space,
            pages: Vec::new(),
        }
    }

    fn page(&mut self, address: u64) -> Option<(Page, Place)> {
        let number = address / PAGE_BYTES;
        if let Some((_, found)) = self.pages.iter().rfind(|(known, _)| *known == number) {
            return *found;
        }
        let page = self.space.translate(address).and_then(Page::containing);
        let found = page.and_then(|page| Some((page, self.memory.place_of(page)?)));
        self.pages.push((number, found));
        found
    }

    pub fn frame(&mut self, address: u64) -> Option<Page> {
        self.page(address).map(|(page, _)| page)
    }

    /// From `address` to the end of its page. Should the page be evicted just now, reading it is
    /// an ordinary fault.
    fn slice(&mut self, address: u64) -> Option<VolatileSlice<'a>> {
        let (page, _) = self.page(address)?;
        let whole = (self.memory.ram()).get_slice(GuestAddress(page.address()), PAGE_SIZE);
        let offset = usize::try_from(address % PAGE_BYTES).ok()?;
        whole.ok()?.offset(offset).ok()
    }

    /// Whether the guest has touched the page since the last scan, so that a probe of it will not
    /// make it look younger than it is.
    pub fn is_touched(&mut self, address: u64) -> bool {
        (self.page(address)).is_some_and(|(page, _)| self.memory.is_touched(page))
    }

    /// Whether the address is in a page that is far or, if that is asked too, unmapped by a scan.
    pub fn would_fault(&mut self, address: u64, or_unmapped: bool) -> bool {
        match self.page(address) {
            Some(_) => or_unmapped && !self.is_touched(address),
            None => self.space.translate(address).is_some(),
        }
    }

    pub fn flush(&mut self, address: u64) {
        if let Some(line) = self.slice(address) {
            probe::flush(&line);
        }
    }

    fn read(&mut self, address: u64, into: &mut [u8]) -> usize {
        let mut filled = 0;
        while filled < into.len()
            && let Some(slice) = self.slice(address.wrapping_add(filled as u64))
            && let Ok(read @ 1..) = slice.read(&mut into[filled..], 0)
        {
            filled += read;
        }
        filled
    }
}

impl Values for View<'_> {
    fn value(&mut self, address: u64, length: usize) -> Option<u64> {
        let mut bytes = [0; 8];
        (self.read(address, bytes.get_mut(..length)?) == length).then(|| u64::from_le_bytes(bytes))
    }
}

impl Program for View<'_> {
    fn code(&mut self, address: u64, length: usize) -> Vec<u8> {
        let mut code = vec![0; length];
        let read = self.read(address, &mut code);
        code.truncate(read);
        code
    }

    fn has_seen(&self, address: u64) -> bool {
        (self.pages.iter()).any(|(known, _)| known.abs_diff(address / PAGE_BYTES) <= 1)
    }

    fn place(&mut self, address: u64) -> Option<Place> {
        self.page(address).map(|(_, place)| place)
    }

    fn time_load(&mut self, address: u64) -> Option<f64> {
        // A load from the page's other half fetches the translation and none of the target's
        // neighbours. Its distance varies, so that no prefetcher sees a pattern.
        let scramble = address / PAGE_BYTES % 16 * LINE;
        let other = self.slice(address ^ (PAGE_BYTES / 2) ^ scramble)?;
        let target = self.slice(address - address % LINE)?;
        probe::load(&other);
        Some(probe::time(&target))
    }
}
