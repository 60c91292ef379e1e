//! `suite`, `report`, `replay` and `tune`.

mod model;
mod suite;

use std::path::PathBuf;

use tiervm_process::Outcome;
use tiervm_process::output::{tell, warn};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a matrix of experiments, and write results.csv and a report
    Suite(suite::Options),
    /// Write DIR/report.html for a run or a suite
    Report {
        /// The --out folder of a run or a suite
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Predict far memory and promotions from recorded histograms, for any K and S
    Replay(model::Replay),
    /// Find the K and S that give the most far memory within the promotion target
    Tune(model::Tune),
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Suite(options) => options.run(),
        Command::Report { folder } => {
            let (path, warnings) = tiervm_lab::report::write(&folder)?;
            warnings.iter().for_each(|warning| warn(warning));
            tell(format!("wrote {}", path.display()));
            Ok(0)
        }
        Command::Replay(options) => options.run(),
        Command::Tune(options) => options.run(),
    }
}
