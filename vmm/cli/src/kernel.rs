//! `tiervm kernel`.

use std::path::PathBuf;

use tiervm_linux_guest::kernel::{Assignment, Error, Options, cached_with, provide};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Build the kernel and cache it, unless it is cached already, and print its path
    Build {
        /// A Linux source tree or tar archive to build, even if a kernel is cached
        /// [default: the newest /usr/src/linux-source-*]
        #[arg(long, value_name = "DIR|FILE")]
        source: Option<PathBuf>,
        #[command(flatten)]
        changes: Changes,
    },
    /// Print the path of the cached kernel
    Path(Changes),
    /// Print the options that the kernel is built with
    Config(Changes),
}

#[derive(Debug, clap::Args)]
pub struct Changes {
    /// Set a Kconfig option. That makes another kernel, which `run --kernel PATH` boots
    #[arg(long, value_name = "NAME=VALUE")]
    option: Vec<Assignment>,
    /// Set the options in a file with the lines of a .config; --option overrides them
    #[arg(long, value_name = "FILE")]
    options_file: Vec<PathBuf>,
}

impl Changes {
    fn read(self) -> Result<Options, Error> {
        Options::read(&self.options_file, self.option)
    }
}

pub fn run(command: Command) -> Result<(), Error> {
    match command {
        Command::Build { source, changes } => {
            let image = provide(source.as_deref(), &changes.read()?)?;
            println!("{}", image.display());
        }
        Command::Path(changes) => println!("{}", cached_with(&changes.read()?)?.display()),
        Command::Config(changes) => print!("{}", changes.read()?.over_own()),
    }
    Ok(())
}
