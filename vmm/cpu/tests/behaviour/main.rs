//! Small loops on the modelled processor, against what its figures say that they must take.

#![expect(unsafe_code, reason = "reads assembled code")]

#[macro_use]
mod rig;

mod instructions;
mod memory;
mod sampling;
