//! The vDSO: a one-page shared library that serves clock calls with no exit.

#![expect(unsafe_code, reason = "assembly")]

use zerocopy::{Immutable, IntoBytes};

use crate::clock_page::field;
use crate::thread_page;

const CLOCK_GETTIME: u64 = 0;
const GETTIMEOFDAY: u64 = 0x80;
const TIME: u64 = 0xc0;
const GETCPU: u64 = 0x100;
const CODE_BYTES: usize = 0x800;

const SONAME: &str = "linux-vdso.so.1";
const VERSION: &str = "LINUX_2.6";
const SYMBOLS: [(&str, u64); 4] = [
    ("__vdso_clock_gettime", CLOCK_GETTIME),
    ("__vdso_gettimeofday", GETTIMEOFDAY),
    ("__vdso_time", TIME),
    ("__vdso_getcpu", GETCPU),
];

/// Bit N is set if clock N counts from the start of the run.
pub const MONOTONIC_CLOCKS: u32 = 1 << libc::CLOCK_MONOTONIC
    | 1 << libc::CLOCK_MONOTONIC_RAW
    | 1 << libc::CLOCK_MONOTONIC_COARSE
    | 1 << libc::CLOCK_BOOTTIME;
/// Bit N is set if clock N counts from 1970.
pub const REALTIME_CLOCKS: u32 =
    1 << libc::CLOCK_REALTIME | 1 << libc::CLOCK_REALTIME_COARSE | 1 << libc::CLOCK_TAI;

std::arch::global_asm!(
    ".pushsection .rodata.tiervm_vdso, \"a\"",
    ".globl tiervm_vdso",
    ".hidden tiervm_vdso",
    "tiervm_vdso:",
    include_str!("vdso.s"),

    ".org tiervm_vdso + {bytes}",
    ".popsection",
    clock_gettime = const CLOCK_GETTIME,
    gettimeofday = const GETTIMEOFDAY,
    time = const TIME,
    getcpu = const GETCPU,

    bytes = const CODE_BYTES,
    monotonic_clocks = const MONOTONIC_CLOCKS,
    realtime_clocks = const REALTIME_CLOCKS,
    sys_clock_gettime = const libc::SYS_clock_gettime,
    cpu = const thread_page::CPU,
    origin = const field!(origin),
    scale = const field!(scale),
    realtime_offset_ns = const field!(realtime_offset_ns),
);

// SAFETY: the assembly above defines the symbol in read-only data and pads it to this size.
unsafe extern "C" {
    safe static tiervm_vdso: [u8; CODE_BYTES];
}

// Where the parts of the image lie.
const SEGMENTS: u64 = 0x40;
const DYNAMIC: u64 = 0x100;
const HASH: u64 = 0x200;
const SYMBOL_VERSIONS: u64 = 0x240;
const VERSIONS: u64 = 0x280;
const SYMBOL_TABLE: u64 = 0x300;
const STRINGS: u64 = 0x400;
const CODE: u64 = 0x800;
const IMAGE_BYTES: u64 = CODE + CODE_BYTES as u64;

struct Image(Vec<u8>);

impl Image {
    fn at(&mut self, offset: u64) -> &mut Self {
        while (self.0.len() as u64) < offset {
            self.0.push(0);
        }
        self
    }

    fn put(&mut self, fields: &(impl IntoBytes + Immutable + ?Sized)) -> &mut Self {
        self.0.extend(fields.as_bytes());
        self
    }
}

/// The library as an ELF image, to be mapped as it is.
pub fn image() -> Vec<u8> {
    let mut image = Image(Vec::new());
    write_headers(&mut image);

    // One bucket, whose chain leads through every symbol.
    image.at(HASH).put(&[1_u32, 5, 1]).put(&[0_u32, 2, 3, 4, 0]);

    // Go's runtime needs the versions. The first names the library, and every symbol has the second.
    let mut strings = format!("\0{SONAME}\0");
    image.at(SYMBOL_VERSIONS).put(&[0_u16, 2, 2, 2, 2]);
    image.at(VERSIONS).put(&[1_u16, 1, 1, 1]);
    image.put(&[elf_hash(SONAME), 20, 28]).put(&1_u64);
    image
        .put(&[1_u16, 0, 2, 1])
        .put(&[elf_hash(VERSION), 20, 0]);
    image.put(&(strings.len() as u64));
    strings.extend([VERSION, "\0"]);

    image.at(SYMBOL_TABLE).put(&[0_u64; 3]);
    for (name, offset) in SYMBOLS {
        let (global_function, some_section) = (0x12, 1);
        let name_and_kind = strings.len() as u64 | global_function << 32 | some_section << 48;
        image.put(&[name_and_kind, CODE + offset, 0]);
        strings.extend([name, "\0"]);
    }
    image.at(STRINGS).put(strings.as_bytes());
    image.at(CODE).put(&tiervm_vdso);
    image.0
}

fn elf_hash(name: &str) -> u32 {
    name.bytes().fold(0, |hash: u32, byte| {
        let hash = (hash << 4).wrapping_add(byte.into());
        (hash ^ (hash >> 24 & 0xf0)) & 0x0fff_ffff
    })
}

fn write_headers(image: &mut Image) {
    let (hash, strings, symbols, strings_size, symbol_size, soname) = (4, 5, 6, 10, 11, 14);
    let (symbol_versions, versions, version_count) = (0x6fff_fff0, 0x6fff_fffc, 0x6fff_fffd);
    let dynamic = [
        [hash, HASH],
        [strings, STRINGS],
        [symbols, SYMBOL_TABLE],
        [strings_size, CODE - STRINGS],
        [symbol_size, 24],
        [soname, 1],
        [symbol_versions, SYMBOL_VERSIONS],
        [versions, VERSIONS],
        [version_count, 2],
        [0, 0],
    ];
    let dynamic_bytes = size_of_val(&dynamic) as u64;

    image.put(b"\x7fELF\x02\x01\x01").at(16);
    image.put(&[libc::ET_DYN, libc::EM_X86_64]).put(&1_u32);
    image.put(&[0, SEGMENTS, 0]).put(&0_u32);
    image.put(&[64_u16, 56, 2, 64, 0, 0]);

    image.put(&[libc::PT_LOAD, libc::PF_R | libc::PF_X]);
    image.put(&[0, 0, 0, IMAGE_BYTES, IMAGE_BYTES, IMAGE_BYTES]);
    image.put(&[libc::PT_DYNAMIC, libc::PF_R]);
    image.put(&[DYNAMIC, DYNAMIC, DYNAMIC, dynamic_bytes, dynamic_bytes, 8]);
    image.at(DYNAMIC).put(&dynamic);
}
