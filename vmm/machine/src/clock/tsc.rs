//! Wall time from the CPU's time-stamp counter, which the host and the guest both read.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// Nanoseconds on the wall clock since this process first asked.
pub type Wall = i64;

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

pub fn ticks() -> u64 {
    // SAFETY: every x86-64 CPU has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}

pub fn scale() -> u64 {
    CALIBRATION.scale
}

pub fn now() -> Wall {
    LazyLock::force(&CALIBRATION);
    from_ticks(ticks())
}

pub fn from_ticks(ticks: u64) -> Wall {
    let since = i128::from(ticks.wrapping_sub(CALIBRATION.origin).cast_signed());
    // Far beyond any run, and far enough from overflow for sums of a guest's wild stamps.
    const FAR: i128 = 1 << 60;
    Wall::try_from(((since * i128::from(scale())) >> 32).clamp(-FAR, FAR)).unwrap_or(0)
}

pub fn to_ticks(wall: Wall) -> u64 {
    let since = i64::try_from((i128::from(wall) << 32) / i128::from(scale())).unwrap_or(0);
    CALIBRATION.origin.wrapping_add_signed(since)
}

/// Zero for a negative span.
pub fn duration(nanoseconds: i64) -> Duration {
    Duration::from_nanos(nanoseconds.max(0).cast_unsigned())
}

/// Held at 36 years, so that sums cannot overflow.
pub fn nanoseconds(duration: Duration) -> i64 {
    tiervm_units::nanos(duration).min(1 << 60).cast_signed()
}

#[expect(clippy::cast_possible_truncation, reason = "it rounds and saturates")]
pub fn whole(nanoseconds: f64) -> i64 {
    nanoseconds as i64
}

/// Blocks until `deadline`, to within a few microseconds.
pub fn stall_until(deadline: Wall) {
    /// A sleep may overshoot by the timer's slack and the time to wake a core.
    const SPIN: i64 = 120_000;
    if deadline - now() > SPIN {
        std::thread::sleep(duration(deadline - now() - SPIN));
    }
    while now() < deadline {
        std::hint::spin_loop();
    }
}
