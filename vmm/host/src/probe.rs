//! Timing loads on the host: to learn whether a line is in any cache, and how quick its memory is.

#![expect(unsafe_code, reason = "times single loads")]

use std::arch::x86_64::{_mm_clflush, _mm_lfence, _mm_mfence};
use std::sync::LazyLock;

use tiervm_timing::{Host, Span};
use vm_memory::VolatileSlice;

use crate::tsc;

/// This host's memory, as timed loads see it.
pub struct Calibration {
    /// What timing a load costs by itself.
    timing: Span,
    pub slowest_hit: Span,
    pub miss: Span,
}

pub static MEMORY: LazyLock<Calibration> = LazyLock::new(|| {
    const TRIES: usize = 256;
    // An odd stride of many lines, out of the prefetchers' reach.
    const STRIDE: usize = 4096 + 5 * 64;
    let mut buffer = vec![1_u8; TRIES * STRIDE];
    let buffer = VolatileSlice::from(buffer.as_mut_slice());

    let sorted = |time: &dyn Fn(&VolatileSlice) -> Span| {
        let lines = (0..TRIES).filter_map(|line| buffer.subslice(line * STRIDE, 1).ok());
        sorted(lines.inspect(load).map(|line| time(&line)))
    };
    let timing = sorted(&raw_time)[TRIES / 2];
    let misses = sorted(&|line| {
        flush(line);
        raw_time(line)
    });
    let usual = &misses[..TRIES * 49 / 50];
    let mean = usual.iter().copied().sum::<Span>() / usual.len() as f64;
    let has_caches = mean - timing > Host::FASTEST_DRAM / 2.0;
    Calibration {
        timing,
        slowest_hit: match has_caches {
            true => (misses[TRIES / 10] - timing) * 0.75,
            false => Span::ns(-1.0),
        },
        miss: (mean - timing).max(Host::FASTEST_DRAM),
    }
});

pub fn sorted(times: impl Iterator<Item = Span>) -> Vec<Span> {
    let mut times = Vec::from_iter(times);
    times.sort_by(|a, b| a.as_ns().total_cmp(&b.as_ns()));
    times
}

/// One cycle of this core, from a chain of multiplications, which take three on every x86-64 server.
pub fn cycle() -> Span {
    const MULTIPLICATIONS: u32 = 4096;
    let time = |_| {
        let (began, mut value) = (fenced_ticks(), 3_u64);
        for _ in 0..MULTIPLICATIONS {
            // SAFETY: it changes only its operand and the flags.
            unsafe { std::arch::asm!("imul {0}, {0}", inout(reg) value, options(nomem, nostack)) };
        }
        tsc::span_of(fenced_ticks().wrapping_sub(began)) / f64::from(3 * MULTIPLICATIONS)
    };
    sorted((0..9).map(time))[4]
}

fn fenced_ticks() -> u64 {
    // SAFETY: every x86-64 CPU has the fence, and it touches no memory.
    unsafe { _mm_lfence() };
    let ticks = tsc::ticks();
    // SAFETY: as above.
    unsafe { _mm_lfence() };
    ticks
}

fn raw_time(line: &VolatileSlice) -> Span {
    let pointer = line.ptr_guard();
    let began = fenced_ticks();
    // SAFETY: callers pass a slice that is not empty, and a volatile one may be read at any time.
    unsafe { pointer.as_ptr().read_volatile() };
    tsc::span_of(fenced_ticks().wrapping_sub(began))
}

/// Loads the first byte of a slice that is not empty.
///
/// Not with the instruction that times loads: a prefetcher would learn the step between the two.
#[inline(never)]
pub fn load(line: &VolatileSlice) {
    // SAFETY: as in `raw_time`.
    unsafe { line.ptr_guard().as_ptr().read_volatile() };
}

/// What loading the first byte of a slice takes. It must not be empty.
pub fn time(line: &VolatileSlice) -> Span {
    let timing = MEMORY.timing;
    (raw_time(line) - timing).positive()
}

/// Puts the line of the slice's first byte out of every cache. The slice must not be empty.
pub fn flush(line: &VolatileSlice) {
    // SAFETY: the address is mapped, and a flush changes no data.
    unsafe {
        _mm_clflush(line.ptr_guard().as_ptr());
        _mm_mfence();
    }
}
