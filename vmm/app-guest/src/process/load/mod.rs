//! Finds a program, and puts it in the guest's address space as `execve` would.

mod elf;
mod program;
mod stack;

use std::path::PathBuf;
use std::sync::Arc;

use kvm_bindings::kvm_regs;
use rustix::io::Result;
use tiervm_firmware::memory_map::{PIE_BASE, VDSO};
use tiervm_units::PAGE_BYTES;

use super::Process;
use crate::base::{page_floor, to_usize};
use crate::files::OpenFile;
use crate::machine::Protection;
use crate::signal::LARGEST_FRAME;
use crate::space::{Area, Backing, Placement, Space};
use elf::{Elf, Segment};
pub use program::{Program, programs_among};

/// An executable that is open and has been checked.
pub struct Image {
    path: PathBuf,
    file: Arc<OpenFile>,
    elf: Elf,
}

/// Maps the program, its interpreter and its stack, and returns its first registers.
pub fn load(process: &Process, program: &Program) -> Result<kvm_regs> {
    let (space, elf) = (&process.space, &program.image.elf);
    let base = if elf.is_relocatable { PIE_BASE } else { 0 };
    map_image(process, &program.image, base)?;
    space.start_heap(base + elf.extent.end);

    let (entry, interpreter_base) = match &program.interpreter {
        Some(image) => {
            let base = match image.elf.is_relocatable {
                true => space.map(Placement::Near(0), image.elf.extent.end, Protection::NONE)?,
                false => 0,
            };
            map_image(process, image, base)?;
            (base + image.elf.entry, base)
        }
        None => (base + elf.entry, 0),
    };
    let (ids, translator) = (process.ids(), process.kernel.machine.translator.as_ref());
    let features =
        translator.map_or_else(|| std::arch::x86_64::__cpuid(1).edx, |it| it.basic_features);
    let facts = [
        (libc::AT_SYSINFO_EHDR, VDSO),
        (libc::AT_MINSIGSTKSZ, LARGEST_FRAME),
        (libc::AT_HWCAP, features.into()),
        (libc::AT_PAGESZ, PAGE_BYTES),
        (libc::AT_CLKTCK, crate::base::TICKS_A_SECOND),
        (libc::AT_PHDR, base + elf.headers),
        (libc::AT_PHENT, elf::HEADER_BYTES),
        (libc::AT_PHNUM, elf.header_count),
        (libc::AT_BASE, interpreter_base),
        (libc::AT_FLAGS, 0),
        (libc::AT_ENTRY, base + elf.entry),
        (libc::AT_UID, ids.user[0].into()),
        (libc::AT_EUID, ids.user[1].into()),
        (libc::AT_GID, ids.group[0].into()),
        (libc::AT_EGID, ids.group[1].into()),
        (libc::AT_SECURE, 0),
    ];
    Ok(kvm_regs {
        rip: entry,
        rsp: stack::build(process, program, &facts)?,
        ..Default::default()
    })
}

fn map_image(process: &Process, image: &Image, base: u64) -> Result<()> {
    let backing = process.kernel.backing_for(&image.file, false)?;
    let mut segments = image.elf.segments.iter();
    segments.try_for_each(|segment| map_segment(&process.space, &backing, segment, base))
}

fn map_segment(space: &Space, backing: &Backing, segment: &Segment, base: u64) -> Result<()> {
    let address = base + segment.address;
    let (start, data_end) = (page_floor(address), address + segment.file_bytes);
    let pages = start..(address + segment.memory_bytes).next_multiple_of(PAGE_BYTES);
    let zeros = match segment.file_bytes {
        0 => start,
        _ => data_end.next_multiple_of(PAGE_BYTES),
    };
    if zeros > start {
        let area = Area {
            backing: backing.clone(),
            shift: page_floor(segment.offset),
            ..Area::anonymous(0..zeros - start, Protection::DATA)
        };
        space.place(Placement::Replacing(start), area)?;
        if segment.memory_bytes > segment.file_bytes {
            space.write(data_end, &vec![0; to_usize(zeros - data_end)])?;
        }
    }
    if pages.end > zeros {
        let place = Placement::Replacing(zeros);
        space.map(place, pages.end - zeros, Protection::DATA)?;
    }
    space.protect(&pages, segment.protection)
}
