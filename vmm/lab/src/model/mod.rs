//! Google's fast far memory model and its autotuner (ASPLOS '19, §5.3).

mod far_memory;
mod gaussian;
mod replay;
mod source;
mod synthetic;
mod trace;
mod tuner;

pub use replay::{Outcome, Setting, replay};
pub use source::{Source, load};
pub use trace::Trace;
pub use tuner::{Grid, Tuning, hold_out, tune};
