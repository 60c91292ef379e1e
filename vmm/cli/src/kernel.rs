//! `tiervm kernel`.

use std::path::PathBuf;

use tiervm_guest_kernel::linux::CONFIG;
use tiervm_linux_guest::kernel::{Error, cached, provide};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Build the kernel and cache it, unless it is cached already
    Build {
        /// A Linux source tree or tar archive to build, even if a kernel is cached
        /// [default: the newest /usr/src/linux-source-*]
        #[arg(long, value_name = "DIR|FILE")]
        source: Option<PathBuf>,
    },
    /// Print the path of the cached kernel
    Path,
    /// Print the options that the kernel is built with
    Config,
}

pub fn run(command: Command) -> Result<(), Error> {
    match command {
        Command::Build { source } => println!("{}", provide(source.as_deref())?.display()),
        Command::Path => println!("{}", cached().ok_or(Error::NotBuilt)?.display()),
        Command::Config => print!("{CONFIG}"),
    }
    Ok(())
}
