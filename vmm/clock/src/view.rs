//! The guest's memory during one sample, by virtual address. Only resident pages can be seen.

use kvm_ioctls::VcpuFd;
use rustc_hash::FxHashMap;
use tiervm_cpu::LINE;
use tiervm_host::probe;
use tiervm_memory::Memory;
use tiervm_symbols::Frame;
use tiervm_timing::Span;
use tiervm_timing::sampler::{Program, Vectors};
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page, Place};
use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileSlice};
use zerocopy::transmute;

/// A guest's virtual memory, as the sampler may see it.
pub trait AddressSpace {
    /// The guest-physical address, if it is readable and in tiered RAM. Looking changes nothing.
    fn translate(&self, address: u64) -> Option<u64>;

    /// False for an instruction in the app guest's kernel.
    fn is_program(&self, instruction: u64) -> bool;

    /// Reads from one page that is mapped and not in tiered RAM, such as the vDSO. False for any other.
    fn read_untiered(&self, _address: u64, _into: &mut [u8]) -> bool {
        false
    }

    /// Whether it has ever mapped a DAX device.
    fn maps_dax(&self) -> bool {
        false
    }

    /// Where the code at this address comes from.
    fn frame_at(&self, address: u64) -> Frame {
        Frame {
            module: None,
            offset: address,
        }
    }
}

/// Guest RAM at its own addresses.
pub struct Physical;

impl AddressSpace for Physical {
    fn translate(&self, address: u64) -> Option<u64> {
        Some(address)
    }

    fn is_program(&self, _: u64) -> bool {
        true
    }
}

#[derive(Clone, Copy)]
struct Resident<'a> {
    page: Page,
    place: Place,
    /// Should the page be evicted just now, reading it is an ordinary fault.
    data: VolatileSlice<'a>,
}

pub struct View<'a> {
    memory: &'a Memory,
    space: &'a dyn AddressSpace,
    vcpu: Option<&'a VcpuFd>,
    /// Virtual pages that have been looked up.
    pages: FxHashMap<u64, Option<Resident<'a>>>,
}

fn offset_in_page(address: u64) -> usize {
    usize::try_from(address % PAGE_BYTES).unwrap_or(0)
}

impl<'a> View<'a> {
    pub fn new(memory: &'a Memory, space: &'a dyn AddressSpace, vcpu: Option<&'a VcpuFd>) -> Self {
        Self {
            memory,
            space,
            vcpu,
            pages: FxHashMap::default(),
        }
    }

    pub fn frame_of(&self, address: u64) -> Option<Page> {
        Page::containing(self.space.translate(address)?)
    }

    fn page(&mut self, address: u64) -> Option<Resident<'a>> {
        let look_up = || {
            let page = Page::containing(self.space.translate(address)?)?;
            let place = self.memory.place_of(page)?;
            let data = (self.memory.ram()).get_slice(GuestAddress(page.address()), PAGE_SIZE);
            data.ok().map(|data| Resident { page, place, data })
        };
        *self
            .pages
            .entry(address / PAGE_BYTES)
            .or_insert_with(look_up)
    }

    /// From `address` to the end of its page.
    fn slice(&mut self, address: u64) -> Option<VolatileSlice<'a>> {
        self.page(address)?
            .data
            .offset(offset_in_page(address))
            .ok()
    }
}

impl Program for View<'_> {
    fn read(&mut self, address: u64, into: &mut [u8]) -> usize {
        let mut filled = 0;
        while filled < into.len() {
            let at = address.wrapping_add(filled as u64);
            let end = into.len().min(filled + PAGE_SIZE - offset_in_page(at));
            let part = &mut into[filled..end];
            match self.slice(at) {
                Some(slice) => drop(slice.copy_to(part)),
                None if self.space.read_untiered(at, part) => {}
                None => break,
            }
            filled = end;
        }
        filled
    }

    fn vectors(&mut self) -> Option<Box<Vectors>> {
        let area: [u8; 4096] = transmute!(self.vcpu?.get_xsave().ok()?.region);
        Some(Box::new(Vectors::from_xsave(&area)))
    }

    fn is_touched(&mut self, address: u64) -> bool {
        (self.page(address)).is_some_and(|it| self.memory.is_touched(it.page))
    }

    fn is_absent(&mut self, address: u64) -> bool {
        self.page(address).is_none() && self.space.translate(address).is_some()
    }

    fn flush(&mut self, address: u64) {
        if let Some(line) = self.slice(address) {
            probe::flush(&line);
        }
    }

    fn place(&mut self, address: u64) -> Option<Place> {
        self.page(address).map(|it| it.place)
    }

    fn time_load(&mut self, address: u64) -> Option<Span> {
        // A load from the page's other half fetches the translation and none of the target's
        // neighbours. Its distance varies, so that no prefetcher sees a pattern.
        let scramble = address / PAGE_BYTES % 16 * LINE;
        let other = self.slice(address ^ (PAGE_BYTES / 2) ^ scramble)?;
        let target = self.slice(address - address % LINE)?;
        probe::load(&other);
        Some(probe::time(&target))
    }
}
