//! The cached kernels: the default one, which serves the Linux guest and `--nested`, and one for
//! each set of the user's options.

mod build;
mod kconfig;
mod options;

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use tiervm_guest_kernel::linux::CONFIG;

pub use options::{Assignment, Options};

/// Uncompressed, because unpacking a kernel takes seconds under software emulation.
const IMAGE: &str = "vmlinux";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is nowhere to cache the kernel; set HOME or XDG_CACHE_HOME")]
    NoCache,
    #[error("no kernel is cached yet; run `tiervm kernel build`")]
    NotBuilt,
    #[error("no kernel with these options is cached yet; give them to `tiervm kernel build`")]
    NotBuiltWithOptions,
    #[error("cannot read the options in {path}: {problem}")]
    OptionsFile { path: PathBuf, problem: String },
    #[error(
        "the kernel would not have these options:\n{0}\ncorrect or remove them, or add what they \
         depend on"
    )]
    NotGranted(String),
    #[error(
        "found no kernel source in /usr/src; install it (Debian 12: `apt install \
         linux-source-6.12`), or run `tiervm kernel build --source DIR` with a tree from kernel.org"
    )]
    NoSource,
    #[error("{0} is neither a Linux source tree nor a tar archive of one; check --source")]
    NotSource(PathBuf),
    #[error(
        "building the kernel needs {0}; on Debian, `apt install build-essential flex bison bc \
         libelf-dev xz-utils`"
    )]
    MissingTools(String),
    #[error("could not {step}:\n{log}\nfix that and run `tiervm kernel build` again")]
    Step { step: &'static str, log: String },
    #[error("could not use {path} ({cause}); make room there, or set XDG_CACHE_HOME elsewhere")]
    Cache { path: PathBuf, cause: io::Error },
}

/// The default kernel.
pub fn cached() -> Option<PathBuf> {
    cached_with(&Options::default()).ok()
}

pub fn cached_with(options: &Options) -> Result<PathBuf, Error> {
    let image = folder(options)?.join(IMAGE);
    match image.is_file() {
        true => Ok(image),
        false if options.is_empty() => Err(Error::NotBuilt),
        false => Err(Error::NotBuiltWithOptions),
    }
}

/// The default kernel, built first if there is none.
pub fn cached_or_built() -> Result<PathBuf, Error> {
    provide(None, &Options::default())
}

/// The kernel with these options; it is built if there is none, or if a source is given.
pub fn provide(source: Option<&Path>, options: &Options) -> Result<PathBuf, Error> {
    let reusable = || cached_with(options).ok().filter(|_| source.is_none());
    if let Some(image) = reusable() {
        return Ok(image);
    }
    let folder = folder(options)?;
    let _lock = lock(&folder).map_err(cache_error(&folder))?;
    if let Some(image) = reusable() {
        return Ok(image);
    }
    build::build(source, options, &folder)?;
    Ok(folder.join(IMAGE))
}

fn lock(folder: &Path) -> io::Result<File> {
    fs::create_dir_all(folder)?;
    let lock = File::open(folder)?;
    if let Err(TryLockError::WouldBlock) = lock.try_lock() {
        eprintln!("tiervm: waiting for another process to finish building the kernel");
    }
    lock.lock()?;
    Ok(lock)
}

/// Named after the options, so that a release which changes them builds afresh.
fn folder(options: &Options) -> Result<PathBuf, Error> {
    let absolute = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|p| p.is_absolute())
    };
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    let fnv = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let own = CONFIG.lines().filter(|line| line.starts_with("CONFIG_"));
    let hash = own.flat_map(str::bytes).fold(0x811c_9dc5, fnv);
    Ok(cache
        .ok_or(Error::NoCache)?
        .join(format!("tiervm/kernel-{hash:08x}{}", options.suffix())))
}

fn cache_error(path: &Path) -> impl FnOnce(io::Error) -> Error {
    let path = path.to_owned();
    |cause| Error::Cache { path, cause }
}
