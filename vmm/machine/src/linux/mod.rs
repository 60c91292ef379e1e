//! The Linux guest: a whole system, booted on the tiers.

mod log;
mod program;
mod relay;
mod terminal;

pub use log::last_lines;
pub use program::find_program;
pub use relay::Relay;
