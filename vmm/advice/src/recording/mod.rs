//! What a run keeps for advice: the pages that the guest took and freed, and samples of its misses.

mod looks;
mod recorder;
mod uses;
mod witness;

#[cfg(test)]
pub use recorder::Miss;
pub use recorder::{Delays, Event, LATENCY_FACTORS, Look, Recorder, Recording};
