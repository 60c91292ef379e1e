//! KVM, the two guests, the sampler and the clock.

pub mod app;
pub mod bench;
pub mod clock;
pub mod confine;
pub mod guest;
mod kick;
pub mod kvm;
pub mod linux;
mod sampler;
pub mod scratch;
