//! KVM, the two guests, the sampler and the clock.

pub mod app;
pub mod guest;
pub mod kvm;
pub mod linux;
