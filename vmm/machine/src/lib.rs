//! KVM, vCPUs and confinement: what both guests stand on.

pub mod awaited;
pub mod bench;
pub mod clock;
pub mod confine;
pub mod dax;
pub mod guest;
pub mod host;
pub mod kick;
pub mod kvm;
mod probe;
pub mod readable;
pub mod recorder;
pub mod scratch;
mod toucher;
pub mod tsc;
