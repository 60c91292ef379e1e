//! Commands that measure tiervm itself.

mod bench;
mod calibrate;
mod soak;
mod trial;

use tiervm_process::Outcome;

pub use bench::engine::engine;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare each tier's configured latency and bandwidth with what a guest measures
    Calibrate(calibrate::Args),
    /// Measure the emulator's own costs, each beside its baseline
    Bench(bench::Args),
    /// Migrate pages under threads on every kind of tier, and check every byte
    Soak(soak::Args),
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Calibrate(args) => calibrate::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Soak(args) => soak::run(&args),
    }
}
