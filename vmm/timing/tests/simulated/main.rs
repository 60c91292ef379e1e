//! The clock and the sampler on simulated hosts, whose truth is known. Nothing here is noisy but
//! by a seed, so the bounds are tight.

mod clock;
mod clock_page;
mod host;
mod loops;
mod memory;
mod misses;
mod traced_work;

#[track_caller]
fn assert_near(value: f64, truth: f64, share: f64, case: impl std::fmt::Debug) {
    let error = value / truth - 1.0;
    assert!(
        error.abs() <= share,
        "{value} is {:+.1}% off {truth} in {case:?}",
        error * 100.0
    );
}
