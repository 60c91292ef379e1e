//! Wall time from the CPU's time-stamp counter, which the host and the guest both read.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tiervm_timing::{Span, Wall};

/// One, in a number with 32 bits of fraction.
const ONE: f64 = (1_u64 << 32) as f64;

struct Calibration {
    origin: u64,
    /// Nanoseconds a tick, with 32 bits of fraction.
    scale: u64,
}

static CALIBRATION: LazyLock<Calibration> = LazyLock::new(|| {
    let (origin, start) = paired_reading();
    std::thread::sleep(Duration::from_millis(3));
    let (end, stop) = paired_reading();
    let scale = ((stop - start).as_nanos() << 32) / u128::from(end.wrapping_sub(origin).max(1));
    Calibration {
        origin,
        scale: u64::try_from(scale).unwrap_or(u64::MAX).max(1),
    }
});

/// The counter and the system's clock at one moment: the least disturbed of several tries.
fn paired_reading() -> (u64, Instant) {
    let reading = |_| {
        let (before, instant, after) = (ticks(), Instant::now(), ticks());
        (after.wrapping_sub(before), before.midpoint(after), instant)
    };
    let (_, tick, instant) = (0..16).map(reading).fold(reading(0), Ord::min);
    (tick, instant)
}

#[expect(unsafe_code, reason = "reads the counter")]
pub fn ticks() -> u64 {
    // SAFETY: every x86-64 CPU has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// The counter's rate.
pub fn kilohertz() -> u64 {
    (1_000_000 << 32) / CALIBRATION.scale
}

pub fn now() -> Wall {
    LazyLock::force(&CALIBRATION);
    wall_at(ticks())
}

pub fn span_of(ticks: u64) -> Span {
    Span::ns(ticks.cast_signed() as f64 * CALIBRATION.scale as f64 / ONE)
}

#[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
pub fn ticks_in(span: Span) -> u64 {
    ((span.as_ns() * ONE / CALIBRATION.scale as f64) as i64).cast_unsigned()
}

fn wall_at(ticks: u64) -> Wall {
    Wall::ORIGIN + span_of(ticks.wrapping_sub(CALIBRATION.origin))
}

pub fn ticks_at(wall: Wall) -> u64 {
    (CALIBRATION.origin).wrapping_add(ticks_in(wall - Wall::ORIGIN))
}

/// A number with 32 bits of fraction.
#[expect(clippy::cast_possible_truncation, reason = "the cast saturates")]
pub fn fixed_point(number: f64) -> u64 {
    (number * ONE) as u64
}

/// Blocks until `deadline`, to within a few microseconds.
pub fn stall_until(deadline: Wall) {
    /// A sleep may overshoot by the timer's slack and the time to wake a core.
    const SPIN: Span = Span::us(120.0);
    if deadline - now() > SPIN {
        std::thread::sleep((deadline - now() - SPIN).duration());
    }
    while now() < deadline {
        std::hint::spin_loop();
    }
}
