//! Makes `rdtsc` and `rdtscp` read the emulated clock, and `pause` tell of a spinning thread.
//!
//! A paravirtual KVM cannot trap them, so they are rewritten as code is mapped. `find` proves which
//! bytes of a file are readings, `patches` replaces each with a jump to a `trampoline`, and that
//! calls the vDSO. The patched pages are a private copy, so the file never sees them.
//! This file connects that to the program's mappings and exceptions.

mod bytes;
mod calls;
mod find;
mod flow;
mod generated;
mod image;
mod patches;
mod trampoline;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use iced_x86::Code;
use parking_lot::Mutex;
use rustix::io::Result;
use tiervm_firmware::memory_map::PROGRAM_END;
use tiervm_machine::tsc;
use tiervm_memory::Clock;
use tiervm_units::PAGE_BYTES;

use crate::process::Process;
use crate::space::{Area, Protection};
use crate::thread::Thread;
use image::Image;
use patches::{Patches, Trapped};

/// As far as a jump reaches.
const REACH: u64 = 1 << 31;
/// Fewer traps than this add only milliseconds to a run.
const TRAPS_BEFORE_WARNING: u64 = 1000;

#[derive(Default)]
pub struct Counter {
    /// Taken before the address space's lock.
    patches: Mutex<Patches>,
    traps: AtomicU64,
    calls: calls::Counts,
}

impl Counter {
    /// A copy of memory must not hold half a patch.
    pub fn between_patches<T>(&self, work: impl FnOnce() -> T) -> T {
        let _no_patch = self.patches.lock();
        work()
    }

    /// For a child, whose memory has the same patches.
    pub fn fork(&self) -> Self {
        Self {
            patches: Mutex::new(self.patches.lock().clone()),
            ..Self::default()
        }
    }
}

/// The host counter's rate, with 32 bits of fraction.
pub fn ticks_a_nanosecond() -> u64 {
    (tsc::kilohertz() << 32) / 1_000_000
}

fn is_code(area: &Area) -> bool {
    area.protection.allows(Protection::EXECUTE)
}

/// The ELF file that an area is a private mapping of.
fn image_of(area: &Area) -> Option<Image<'_>> {
    Image::open(&area.file().filter(|_| !area.is_shared())?.host)
}

fn name_of(area: &Area) -> String {
    match area.file() {
        Some(file) => file.path().display().to_string(),
        None => "generated code".into(),
    }
}

impl Process {
    fn rewrites_counter(&self) -> bool {
        !self.kernel.platform.clock.is_real() && self.kernel.machine.translator.is_none()
    }

    /// To be called when a file has been mapped at `range`.
    pub fn rewrite_mapped(&self, range: &Range<u64>) {
        let mut patches = self.counter.patches.lock();
        patches.forget(range);
        let code = Vec::from_iter(self.space.areas(range).into_iter().filter(is_code));
        if code.is_empty() {
            return;
        }
        let in_use = patches.pages_of_trampolines().clone();
        for area in &code {
            self.rewrite(&mut patches, area, area.within(range));
        }
        let mut written = Vec::from_iter(patches.pages_in(range));
        written.extend(patches.pages_of_trampolines().difference(&in_use));
        if let Err(error) = self.space.back_by_file(&written) {
            self.kernel.warn("patched code", || {
                format!(
                    "cannot keep patched code in a file: {error}; it counts as anonymous memory \
                     instead, which overstates a small program's cold memory; raise `ulimit -n`, \
                     or free memory on the host"
                )
            });
        }
    }

    fn rewrite(&self, patches: &mut Patches, area: &Area, range: Range<u64>) {
        let Some(image) = self.rewrites_counter().then(|| image_of(area)).flatten() else {
            return;
        };
        let offsets = area.offset(range.start)..area.offset(range.end);
        let mut findings = find::find(&image, &offsets);
        for site in &findings.sites {
            let address = range.start + (site.offset - offsets.start);
            let is_done = address + site.code.len() as u64 <= range.end
                && patches.apply(&self.space, address, &site.code);
            if !is_done
                && bytes::decoder(&site.code, 0)
                    .iter()
                    .any(|it| bytes::is_reading(&it))
            {
                findings.doubt.get_or_insert(site.offset);
            }
        }
        if let Some(offset) = findings.doubt {
            self.warn_of_reading(area, &format!(" at offset {offset:#x}"));
        }
    }

    fn warn_of_reading(&self, area: &Area, place: &str) {
        let name = name_of(area);
        self.kernel.warn(&format!("counter in {name}"), || {
            format!(
                "{name} seems to read the time-stamp counter{place}, where tiervm cannot rewrite \
                 the instruction; times taken there are the host's, with the emulator's overhead \
                 and none of the emulated delay; time it with clock_gettime, build it as an \
                 ordinary file with symbols or unwind tables, or set time.clock = \"real\""
            )
        });
    }

    /// Where the heap of a program that ends at `end` has no trampoline in its way.
    pub fn start_of_heap(&self, end: u64) -> u64 {
        let patches = self.counter.patches.lock();
        patches.end_of_trampolines(end..end + REACH).unwrap_or(end)
    }

    /// `mprotect`, which may turn data into code.
    pub fn protect_code(&self, range: &Range<u64>, protection: Protection) -> Result<()> {
        let before = self.space.areas(range);
        let will_run = protection.allows(Protection::EXECUTE);
        for area in before.iter().filter(|area| is_code(area) && !will_run) {
            if area.protection.allows(Protection::WRITE) {
                self.inspect(area, range, false);
            }
        }
        self.space.protect(range, protection)?;
        for area in before.iter().filter(|area| !is_code(area) && will_run) {
            self.rewrite(&mut self.counter.patches.lock(), area, area.within(range));
            self.inspect(area, range, false);
        }
        Ok(())
    }

    /// To be called when `mremap` has moved `old`.
    pub fn rewrite_moved(&self, old: &Range<u64>, new: u64) {
        if !(self.counter.patches.lock()).follow_move(&self.space, old, new)
            && let Some(area) = self.space.areas(&(new..new + 1)).first()
        {
            self.warn_of_reading(area, "");
        }
    }

    /// `MADV_DONTNEED`, but for patched pages, which would get the file's bytes back.
    pub fn discard_unpatched(&self, range: &Range<u64>) -> Result<()> {
        let mut start = range.start;
        let patched = self.counter.patches.lock().pages_in(range);
        for page in patched {
            let areas = self.space.areas(&(page..page + PAGE_BYTES));
            if areas.iter().any(|area| area.file().is_some()) {
                self.space.discard(&(start..page))?;
                start = page + PAGE_BYTES;
            }
        }
        self.space.discard(&(start..range.end))
    }

    /// To be called before `range` goes away. Writable code may have changed at any time till then.
    pub fn inspect_leaving(&self, range: &Range<u64>) {
        for area in self.space.areas(range).iter().filter(|area| is_code(area)) {
            self.inspect(area, range, true);
        }
    }

    pub fn inspect_at_exit(&self) {
        self.inspect_leaving(&(0..PROGRAM_END));
    }

    /// Warns of readings in generated code. Looking must not change the run, so it brings no page
    /// back, and makes none look used unless it `is_leaving`.
    fn inspect(&self, area: &Area, range: &Range<u64>, is_leaving: bool) {
        if self.rewrites_counter() && image_of(area).is_none() {
            let pages = self.space.resident_pages(area.within(range), !is_leaving);
            if generated::seems_to_read(&self.space, &pages, area.range.start) {
                self.warn_of_reading(area, "");
            }
        }
    }
}

impl Thread {
    /// Serves an invalid opcode if it is part of a patch, and says whether it was.
    pub fn serve_patch(&mut self) -> bool {
        let (process, address) = (&self.process, self.regs.rip);
        let trapped = process
            .counter
            .patches
            .lock()
            .trapped(&process.space, address);
        match trapped {
            None => return false,
            Some(Trapped::Moved(copy)) => self.regs.rip = copy,
            Some(Trapped::Reading(reading)) => {
                let ticks =
                    (u128::from(self.clock.now().0) * u128::from(ticks_a_nanosecond())) >> 32;
                let ticks = u64::try_from(ticks).unwrap_or(u64::MAX);
                (self.regs.rax, self.regs.rdx) = (ticks & 0xffff_ffff, ticks >> 32);
                if reading.code() == Code::Rdtscp {
                    self.regs.rcx = self.vcpu.cpu();
                }
                self.regs.rip = reading.next_ip();
            }
        }
        if !process.counter.patches.lock().is_of_call(address)
            && process.counter.traps.fetch_add(1, Ordering::Relaxed) + 1 == TRAPS_BEFORE_WARNING
        {
            let areas = process.space.areas(&(address..address + 1));
            let name = areas.first().map_or("the program".into(), name_of);
            process.kernel.warn("counter traps", || {
                format!(
                    "{name} often passes a reading of the time-stamp counter at {address:#x} that \
                     needs an exit; each adds a few microseconds to its time, as a system call \
                     does; put three bytes of nop after the instruction, or use clock_gettime"
                )
            });
        }
        true
    }

    /// Where the thread is, by the address that the program knows a moved instruction by.
    pub fn address_in_program(&self) -> u64 {
        let own = self
            .process
            .counter
            .patches
            .lock()
            .original_of(self.regs.rip);
        own.unwrap_or(self.regs.rip)
    }
}
