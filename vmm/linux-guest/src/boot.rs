//! Loads a kernel by Linux's 64-bit boot protocol.

use std::fs::File;
use std::io::Seek;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use kvm_bindings::{kvm_dtable, kvm_regs, kvm_segment, kvm_sregs};
use linux_loader::loader::bootparam::{boot_e820_entry, boot_params, setup_header};
use linux_loader::loader::{BzImage, Elf, KernelLoader};
use object::read::elf::{FileHeader, ProgramHeader};
use tiervm_firmware::acpi;
use tiervm_guest_kernel::linux::{PROMPT_WRITEBACK, boot_arguments};
use tiervm_settings::round_size;
use tiervm_units::PAGE_BYTES;
use vm_memory::{ByteValued, Bytes, GuestAddress, GuestMemoryMmap};

use crate::{Config, Error, host_failed_to};

const GDT: u64 = 0x500;
const BOOT_PARAMETERS: u64 = 0x7000;
/// Six pages, which map the first 4 GiB to themselves.
const PAGE_TABLES: u64 = 0x9000;
const COMMAND_LINE: u64 = 0x2_0000;
const LONGEST_COMMAND_LINE: usize = 2047;
const LEGACY_HOLE: Range<u64> = 0x9_fc00..0x10_0000;
/// The oldest kernels with a 64-bit entry take no initrd above this.
const INITRD_LIMIT: u64 = 1 << 31;
/// Roughly what a kernel needs, beyond its image, to reach init.
const BOOT_ROOM: u64 = 24 << 20;

const SETUP_HEADER: usize = 0x1f1;
const HEADER_MAGIC: u32 = u32::from_le_bytes(*b"HdrS");
const HAS_64_BIT_ENTRY: u16 = 1;
const ENTRY_64_OFFSET: u64 = 0x200;
const UNKNOWN_LOADER: u8 = 0xff;
const E820_RAM: u32 = 1;
const E820_RESERVED: u32 = 2;

/// `quiet`, because each character on the serial port costs two exits. A panic resets the machine,
/// which ends the run. Stalls on far pages would trip the check of the timer. Left alone, Linux
/// reports free memory only in blocks of 2 MiB, and only while 64 MiB is free.
const ARGUMENTS: &str = "quiet console=ttyS0 earlyprintk=ttyS0 panic=-1 no_timer_check \
                         page_reporting.page_reporting_order=3";
/// NUMA balancing's memory-tiering mode.
const PROMOTION: &str = "sysctl.kernel.numa_balancing=2";

pub struct Kernel {
    file: File,
    /// A bzImage's own; none for vmlinux.
    header: Option<setup_header>,
    /// The end of the memory that it takes once it has unpacked itself.
    end: u64,
}

fn open(path: &Path, option: &str) -> Result<File, Error> {
    let file = std::fs::metadata(path).and_then(|found| match found.is_file() {
        true => File::open(path),
        false => Err(std::io::Error::other("it is not a file")),
    });
    file.map_err(|cause| Error::Invalid(format!("cannot read {path:?} ({cause}); check {option}")))
}

pub fn open_initrd(path: &Path) -> Result<File, Error> {
    open(path, "--initrd")
}

impl Kernel {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let file = open(path, "--kernel")?;
        let mut start = vec![0; 4096];
        let found = file.read_exact_at(&mut start, 0).ok().and_then(|()| {
            let header =
                *setup_header::from_slice(&start[SETUP_HEADER..][..size_of::<setup_header>()])?;
            match header.header == HEADER_MAGIC && header.xloadflags & HAS_64_BIT_ENTRY != 0 {
                true => Some((
                    Some(header),
                    header.pref_address.checked_add(header.init_size.into())?,
                )),
                false => Some((None, end_of_vmlinux(&start)?)),
            }
        });
        let (header, end) = found.ok_or_else(|| {
            Error::Invalid(format!(
                "{path:?} is neither an x86-64 bzImage nor a vmlinux; check --kernel"
            ))
        })?;
        Ok(Self { file, header, end })
    }
}

/// None for other ELF files, which live in the lower half of the address space.
fn end_of_vmlinux(start: &[u8]) -> Option<u64> {
    let header = object::elf::FileHeader64::<object::Endianness>::parse(start).ok()?;
    let order = header.endian().ok()?;
    let segments = header.program_headers(order, start).ok()?.iter();
    let loaded = segments.filter(|segment| segment.p_type(order) == object::elf::PT_LOAD);
    let is_kernel = header.e_machine(order) == object::elf::EM_X86_64
        && loaded
            .clone()
            .any(|segment| segment.p_vaddr(order) >> 63 == 1);
    let ends = loaded.map(|segment| {
        segment
            .p_paddr(order)
            .saturating_add(segment.p_memsz(order))
    });
    ends.max().filter(|_| is_kernel)
}

/// What goes where; making one touches no guest memory.
pub(super) struct Loader {
    command_line: String,
    initrd: Range<u32>,
}

impl Loader {
    pub(super) fn plan(config: &Config) -> Result<Self, Error> {
        let initrd_bytes = config
            .initrd
            .as_ref()
            .map_or(Ok(0), |file| Ok(file.metadata()?.len()));
        let initrd_bytes = initrd_bytes.map_err(host_failed_to("read the initrd"))?;
        let top = config.layout.low_end().min(INITRD_LIMIT);
        let needed = config.kernel.end.saturating_add(initrd_bytes + BOOT_ROOM);
        let start = top.saturating_sub(initrd_bytes) / PAGE_BYTES * PAGE_BYTES;
        let initrd = u32::try_from(start)
            .ok()
            .zip(u32::try_from(start + initrd_bytes).ok());
        let (start, end) = initrd.filter(|_| needed <= top).ok_or_else(|| {
            Error::Invalid(format!(
                "the kernel and initrd need about {} of the guest's first node, which has room for \
                 {}; raise vm.memory, or dram.capacity if a tier is exposed",
                round_size(needed),
                round_size(top)
            ))
        })?;
        Ok(Self {
            command_line: command_line(config)?,
            initrd: start..end,
        })
    }

    /// Returns the kernel's entry point.
    pub(super) fn load(
        self,
        ram: &GuestMemoryMmap,
        config: Config,
        tables: &[u8],
    ) -> Result<u64, Error> {
        let damaged = |cause: &dyn std::fmt::Display| {
            Error::Invalid(format!(
                "the kernel or initrd could not be loaded ({cause}); is it whole?"
            ))
        };
        let Kernel {
            mut file, header, ..
        } = config.kernel;
        let above = Some(GuestAddress(LEGACY_HOLE.end));
        let entry = match header {
            Some(_) => BzImage::load(ram, None, &mut file, above)
                .map(|k| k.kernel_load.0 + ENTRY_64_OFFSET),
            None => Elf::load(ram, None, &mut file, above).map(|kernel| kernel.kernel_load.0),
        };
        let entry = entry.map_err(|cause| damaged(&cause))?;
        if let Some(mut initrd) = config.initrd {
            initrd.rewind().map_err(|cause| damaged(&cause))?;
            let place = GuestAddress(self.initrd.start.into());
            ram.read_exact_volatile_from(place, &mut initrd, self.initrd.len())
                .map_err(|cause| damaged(&cause))?;
        }
        let parameters = self.parameters(header.unwrap_or_default(), &config.layout.ram());
        let words = |words: &[u64]| {
            words
                .iter()
                .flat_map(|word| word.to_le_bytes())
                .collect::<Vec<_>>()
        };
        for (address, bytes) in [
            (
                GDT,
                &words(&[0, 0, 0x00af_9b00_0000_ffff, 0x00cf_9300_0000_ffff])[..],
            ),
            (PAGE_TABLES, &words(&identity_map())),
            (BOOT_PARAMETERS, parameters.as_slice()),
            (COMMAND_LINE, self.command_line.as_bytes()),
            (acpi::TABLES.start, tables),
        ] {
            ram.write_slice(bytes, GuestAddress(address))
                .map_err(|cause| damaged(&cause))?;
        }
        Ok(entry)
    }

    fn parameters(&self, mut header: setup_header, ram: &[Range<u64>]) -> boot_params {
        (header.boot_flag, header.header) = (0xaa55, HEADER_MAGIC);
        header.type_of_loader = UNKNOWN_LOADER;
        header.cmd_line_ptr = COMMAND_LINE.try_into().unwrap_or_default();
        if !self.initrd.is_empty() {
            header.ramdisk_image = self.initrd.start;
            header.ramdisk_size = self.initrd.end - self.initrd.start;
        }
        let mut parameters = boot_params {
            hdr: header,
            acpi_rsdp_addr: acpi::TABLES.start,
            ..Default::default()
        };
        let usable = ram
            .iter()
            .map(|range| (range.start.max(LEGACY_HOLE.end)..range.end, E820_RAM));
        let map = [
            (0..LEGACY_HOLE.start, E820_RAM),
            (LEGACY_HOLE, E820_RESERVED),
        ];
        for (range, kind) in map.into_iter().chain(usable) {
            parameters.e820_table[usize::from(parameters.e820_entries)] = boot_e820_entry {
                addr: range.start,
                size: range.end - range.start,
                r#type: kind,
            };
            parameters.e820_entries += 1;
        }
        parameters
    }
}

/// Later arguments win, so the user's follow the defaults.
fn command_line(config: &Config) -> Result<String, Error> {
    let mut words = vec![ARGUMENTS.to_owned()];
    if config.layout.nodes.len() > 1 {
        words.push(PROMOTION.into());
    }
    if config.program.is_none() && !config.disks.is_empty() && config.initrd.is_none() {
        words.push("root=/dev/vda rw".into());
    }
    if (config.program.as_ref()).is_some_and(|program| program.view.writable().next().is_some()) {
        words.push(PROMPT_WRITEBACK.into());
    }
    words.push(config.append.clone());
    if config.program.is_some() {
        let binary = std::env::current_exe().map_err(host_failed_to("find tiervm's own path"))?;
        words.push(boot_arguments(&binary).ok_or_else(|| {
            Error::Invalid(format!(
                "a kernel's command line cannot name {binary:?}; move tiervm"
            ))
        })?);
    }
    let line = words.join(" ");
    match line.len().checked_sub(LONGEST_COMMAND_LINE) {
        Some(excess @ 1..) => Err(Error::Invalid(format!(
            "the kernel's command line is {excess} bytes too long; shorten --append"
        ))),
        _ => Ok(line),
    }
}

fn identity_map() -> Vec<u64> {
    let (present_and_writable, huge) = (0x3, 0x80);
    let table = |index: u64| (PAGE_TABLES + index * PAGE_BYTES) | present_and_writable;
    let mut entries = vec![0; 1024];
    entries[0] = table(1);
    entries[512..516].copy_from_slice(&[2, 3, 4, 5].map(table));
    entries.extend((0..2048).map(|page| page << 21 | huge | present_and_writable));
    entries
}

/// Turns the boot processor's reset state into what the kernel's 64-bit entry expects.
pub(super) fn enter(entry: u64, sregs: &mut kvm_sregs) -> kvm_regs {
    let flat = kvm_segment {
        limit: u32::MAX,
        present: 1,
        s: 1,
        g: 1,
        ..Default::default()
    };
    let data = kvm_segment {
        selector: 0x18,
        type_: 3,
        db: 1,
        ..flat
    };
    sregs.cs = kvm_segment {
        selector: 0x10,
        type_: 11,
        l: 1,
        ..flat
    };
    (sregs.ds, sregs.es, sregs.fs, sregs.gs, sregs.ss) = (data, data, data, data, data);
    sregs.gdt = kvm_dtable {
        base: GDT,
        limit: 31,
        ..Default::default()
    };
    sregs.cr0 = 0x8000_0031; // PE, ET, NE and PG
    sregs.cr3 = PAGE_TABLES;
    sregs.cr4 = 0x20; // PAE
    sregs.efer = 0x500; // LME and LMA
    kvm_regs {
        rip: entry,
        rsi: BOOT_PARAMETERS,
        rflags: 2,
        ..Default::default()
    }
}
