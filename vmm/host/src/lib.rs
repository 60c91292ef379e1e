//! The host's KVM and processor, and what they cost.

pub mod costs;
pub mod kick;
pub mod kvm;
pub mod probe;
pub mod toucher;
pub mod tsc;
