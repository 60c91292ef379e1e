//! Reads and checks an executable's headers, so that the loader's arithmetic cannot overflow.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use object::elf::{self, FileHeader64, ProgramHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadRef};
use tiervm_firmware::memory_map::{MAPPINGS_END, PIE_BASE, PROGRAM_START};
use tiervm_units::PAGE_BYTES;

use crate::base::page_floor;
use crate::machine::Protection;

pub const HEADER_BYTES: u64 = size_of::<ProgramHeader64<LE>>() as u64;
const MOST_HEADERS: u16 = 1024;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it is neither an ELF executable nor a script that starts with #!")]
    NotElf,
    #[error("it is not a 64-bit x86 program")]
    OtherMachine,
    #[error("it is an object file or a core dump, not an executable")]
    NotExecutable,
    #[error("it is cut short or its ELF headers are damaged")]
    Damaged,
}

pub struct Segment {
    pub address: u64,
    pub offset: u64,
    pub file_bytes: u64,
    pub memory_bytes: u64,
    pub protection: Protection,
}

/// Addresses are relative to the load base if the executable is relocatable.
pub struct Elf {
    pub is_relocatable: bool,
    pub entry: u64,
    pub segments: Vec<Segment>,
    /// The pages that the segments span.
    pub extent: Range<u64>,
    /// The address of the program headers.
    pub headers: u64,
    pub header_count: u64,
    pub interpreter: Option<PathBuf>,
    pub runs_stack: bool,
}

pub fn parse<'a>(data: impl ReadRef<'a>) -> Result<Elf, Error> {
    match data.read_bytes_at(0, 6) {
        Ok(b"\x7fELF\x02\x01") => {}
        Ok([0x7f, b'E', b'L', b'F', ..]) => return Err(Error::OtherMachine),
        _ => return Err(Error::NotElf),
    }
    let file = FileHeader64::<LE>::parse(data).map_err(|_| Error::Damaged)?;
    if file.e_machine(LE) != elf::EM_X86_64 {
        return Err(Error::OtherMachine);
    }
    let (is_relocatable, allowed) = match file.e_type(LE) {
        elf::ET_DYN => (true, 0..MAPPINGS_END - PIE_BASE),
        elf::ET_EXEC => (false, PROGRAM_START..MAPPINGS_END),
        _ => return Err(Error::NotExecutable),
    };
    describe(data, file, is_relocatable, allowed).ok_or(Error::Damaged)
}

fn describe<'a>(
    data: impl ReadRef<'a>,
    file: &FileHeader64<LE>,
    is_relocatable: bool,
    allowed: Range<u64>,
) -> Option<Elf> {
    (file.e_phnum(LE) <= MOST_HEADERS).then_some(())?;
    let headers = file.program_headers(LE, data).ok()?;
    let of_type = |kind| headers.iter().filter(move |h| h.p_type(LE) == kind);
    let size = data.len().ok()?;
    let loaded = of_type(elf::PT_LOAD).filter(|header| header.p_memsz(LE) > 0);
    let segments: Vec<Segment> = loaded
        .map(|header| segment(header, size, &allowed))
        .collect::<Option<_>>()?;
    let start = segments.iter().map(|s| s.address).min()?;
    let end = segments.iter().map(|s| s.address + s.memory_bytes).max()?;
    let offset = file.e_phoff(LE);
    let holds_headers = |s: &&Segment| (s.offset..s.offset + s.file_bytes).contains(&offset);
    let interpreter = match of_type(elf::PT_INTERP).next() {
        Some(header) if header.p_filesz(LE) > PAGE_BYTES => return None,
        Some(header) => header.interpreter(LE, data).ok()?,
        None => None,
    };
    Some(Elf {
        is_relocatable,
        entry: Some(file.e_entry(LE)).filter(|entry| (start..end).contains(entry))?,
        extent: page_floor(start)..end.next_multiple_of(PAGE_BYTES),
        headers: (segments.iter().find(holds_headers)).map_or(0, |s| s.address + offset - s.offset),
        header_count: headers.len() as u64,
        interpreter: interpreter.map(|path| OsStr::from_bytes(path).into()),
        runs_stack: of_type(elf::PT_GNU_STACK).any(|h| h.p_flags(LE) & elf::PF_X != 0),
        segments,
    })
}

fn segment(header: &ProgramHeader64<LE>, file_size: u64, allowed: &Range<u64>) -> Option<Segment> {
    let has = |flag| header.p_flags(LE) & flag != 0;
    let segment = Segment {
        address: header.p_vaddr(LE),
        offset: header.p_offset(LE),
        file_bytes: header.p_filesz(LE),
        memory_bytes: header.p_memsz(LE),
        protection: Protection::new(has(elf::PF_R), has(elf::PF_W), has(elf::PF_X)),
    };
    let is_in_file = segment.offset.checked_add(segment.file_bytes)? <= file_size
        && segment.offset % PAGE_BYTES == segment.address % PAGE_BYTES;
    let is_sound = segment.address >= allowed.start
        && segment.address.checked_add(segment.memory_bytes)? <= allowed.end
        && segment.file_bytes <= segment.memory_bytes
        && (is_in_file || segment.file_bytes == 0);
    is_sound.then_some(segment)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The vDSO, given an entry point, is a small sound executable.
    fn sound() -> Vec<u8> {
        let mut image = tiervm_guest_kernel::vdso::image();
        image[24..32].copy_from_slice(&0x800_u64.to_le_bytes());
        image
    }

    #[test]
    fn each_kind_of_wrong_file_is_named() {
        let with = |index: usize, byte| {
            let mut image = sound();
            image[index] = byte;
            parse(&image[..]).err()
        };
        assert_eq!(parse(&sound()[..]).unwrap().extent, 0..PAGE_BYTES);
        assert_eq!(with(0, b'#'), Some(Error::NotElf));
        assert_eq!(with(4, 1), Some(Error::OtherMachine));
        assert_eq!(with(18, 183), Some(Error::OtherMachine));
        assert_eq!(with(16, 1), Some(Error::NotExecutable));
        assert_eq!(parse(&sound()[..2000]).err(), Some(Error::Damaged));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn damaged_headers_are_refused_or_stay_inside_the_address_space(
            bytes in prop::collection::vec((0..176_usize, any::<u8>()), 0..4),
            words in prop::collection::vec((2..22_usize, 0..64_u32, -4097..4097_i64), 0..3),
        ) {
            let mut image = sound();
            bytes.iter().for_each(|&(index, byte)| image[index] = byte);
            for (index, bit, near) in words {
                let word = (2_u64 << bit).wrapping_add_signed(near);
                image[index * 8..][..8].copy_from_slice(&word.to_le_bytes());
            }
            if let Ok(elf) = parse(&image[..]) {
                let base = if elf.is_relocatable { PIE_BASE } else { 0 };
                prop_assert!(base + elf.extent.start >= PROGRAM_START);
                prop_assert!(base + elf.extent.end.max(elf.headers) <= MAPPINGS_END);
                for s in elf.segments.iter().filter(|s| s.file_bytes > 0) {
                    prop_assert!(s.offset + s.file_bytes <= image.len() as u64);
                }
            }
        }
    }
}
