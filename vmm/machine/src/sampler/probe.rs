//! Timing one load on the host, to learn whether its line is in any cache.

use std::arch::x86_64::{_mm_clflush, _mm_lfence, _mm_mfence};
use std::sync::LazyLock;

use vm_memory::VolatileSlice;

use crate::clock::tsc;

pub const LINE: u64 = 64;
/// In nanoseconds. An emulated processor flushes nothing, so its misses seem to take no time, and
/// every stall would count as hundreds of them.
pub const FASTEST_DRAM: f64 = 50.0;

/// This host's figures, in nanoseconds.
pub struct Calibration {
    /// What timing a load costs by itself.
    timing: f64,
    /// A load that takes longer came from DRAM.
    pub miss_above: f64,
    /// A load from DRAM whose translation is at hand.
    pub miss: f64,
    /// Each further byte from DRAM, to a plain loop over words.
    pub streamed_byte: f64,
}

pub static HOST: LazyLock<Calibration> = LazyLock::new(|| {
    const TRIES: usize = 256;
    // An odd stride of many lines, out of the prefetchers' reach.
    const STRIDE: usize = 4096 + 5 * 64;
    let mut buffer = vec![1_u8; TRIES * STRIDE];
    let buffer = VolatileSlice::from(buffer.as_mut_slice());
    let sorted = |time: &dyn Fn(&VolatileSlice) -> f64| {
        let lines = (0..TRIES).filter_map(|line| buffer.subslice(line * STRIDE, 1).ok());
        let mut times: Vec<f64> = lines.inspect(load).map(|line| time(&line)).collect();
        times.sort_by(f64::total_cmp);
        times
    };
    let timing = sorted(&raw_time)[TRIES / 2];
    let misses = sorted(&|line| {
        flush(line);
        raw_time(line)
    });
    let usual = &misses[..TRIES * 49 / 50];
    Calibration {
        timing,
        miss_above: 0.75 * (misses[TRIES / 10] - timing),
        miss: (usual.iter().sum::<f64>() / usual.len() as f64 - timing).max(FASTEST_DRAM),
        streamed_byte: streamed_byte(&buffer),
    }
});

fn streamed_byte(buffer: &VolatileSlice) -> f64 {
    const PARTS: usize = 8;
    let length = buffer.len() / PARTS;
    let parts = (0..PARTS).filter_map(|part| buffer.subslice(part * length, length).ok());
    let time = |part: VolatileSlice| {
        let (start, offsets) = (part.ptr_guard(), |step| (0..length).step_by(step));
        // SAFETY: every offset lies in the part, and neither a flush nor a load changes it.
        unsafe {
            offsets(64).for_each(|at| _mm_clflush(start.as_ptr().add(at)));
            _mm_mfence();
            let began = fenced_ticks();
            offsets(8).for_each(|at| _ = start.as_ptr().add(at).read_volatile());
            nanoseconds(fenced_ticks().wrapping_sub(began)) / length as f64
        }
    };
    let mut times: Vec<f64> = parts.map(time).collect();
    times.sort_by(f64::total_cmp);
    times[PARTS / 2]
}

impl Calibration {
    /// A load's own time, from the ticks between the fences around it.
    pub fn latency(&self, ticks: u64) -> f64 {
        (nanoseconds(ticks) - self.timing).max(0.0)
    }
}

fn nanoseconds(ticks: u64) -> f64 {
    ticks as f64 * tsc::scale() as f64 / 2_f64.powi(32)
}

fn fenced_ticks() -> u64 {
    // SAFETY: every x86-64 CPU has the fence, and it touches no memory.
    unsafe { _mm_lfence() };
    let ticks = tsc::ticks();
    // SAFETY: as above.
    unsafe { _mm_lfence() };
    ticks
}

fn raw_time(line: &VolatileSlice) -> f64 {
    let pointer = line.ptr_guard();
    let began = fenced_ticks();
    // SAFETY: callers pass a slice that is not empty, and a volatile one may be read at any time.
    unsafe { pointer.as_ptr().read_volatile() };
    nanoseconds(fenced_ticks().wrapping_sub(began))
}

/// Loads the first byte of a slice that is not empty.
///
/// Not with the instruction that times loads: a prefetcher would learn the step between the two.
#[inline(never)]
pub fn load(line: &VolatileSlice) {
    // SAFETY: as in `raw_time`.
    unsafe { line.ptr_guard().as_ptr().read_volatile() };
}

/// The nanoseconds that loading the first byte of a slice takes. It must not be empty.
pub fn time(line: &VolatileSlice) -> f64 {
    let timing = HOST.timing;
    (raw_time(line) - timing).max(0.0)
}

/// Puts the line of the slice's first byte out of every cache. The slice must not be empty.
pub fn flush(line: &VolatileSlice) {
    // SAFETY: the address is mapped, and a flush changes no data.
    unsafe {
        _mm_clflush(line.ptr_guard().as_ptr());
        _mm_mfence();
    }
}
