//! Builds the kernel out of tree, and keeps only its images and full configuration.

use std::cell::LazyCell;
use std::collections::VecDeque;
use std::fs;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use indicatif::{ProgressBar, ProgressStyle};

use super::kconfig::Kconfig;
use super::{Error, IMAGE, Options, cache_error};
use crate::find_program;

const TOOLS: [&str; 8] = ["make", "gcc", "ld", "flex", "bison", "bc", "gzip", "tar"];
/// About as many lines as `make` prints for Linux 6.12; it only scales the progress bar.
const EXPECTED_LINES: u64 = 2020;
const LOG_LINES_SHOWN: usize = 20;
/// Half of the archive's bytes, and nothing that this configuration builds.
const NOT_UNPACKED: [&str; 2] = [
    "*/drivers/gpu/drm/amd/include",
    "*/Documentation/devicetree",
];
/// What is kept, from where in the output tree. The image goes last: it marks a whole cache.
const PRODUCTS: [(&str, &str); 3] = [
    ("config", ".config"),
    ("bzImage", "arch/x86/boot/bzImage"),
    (IMAGE, "arch/x86/boot/compressed/vmlinux.bin"),
];

pub(super) fn build(source: Option<&Path>, options: &Options, cache: &Path) -> Result<(), Error> {
    let source = match source {
        Some(given) => given
            .canonicalize()
            .map_err(|_| Error::NotSource(given.into()))?,
        None => newest_archive(Path::new("/usr/src")).ok_or(Error::NoSource)?,
    };
    let missing = TOOLS
        .into_iter()
        .filter(|tool| find_program(tool.as_ref()).is_none());
    let missing = missing.collect::<Vec<_>>();
    if !missing.is_empty() {
        return Err(Error::MissingTools(missing.join(", ")));
    }
    let scratch = scratch_folder(cache).map_err(cache_error(cache))?;
    let tree = match source.is_dir() {
        true => source.clone(),
        false => unpack(&source, &scratch.path().join("source"))?,
    };
    if !tree.join("arch/x86/Kconfig").is_file() {
        return Err(Error::NotSource(source));
    }
    let output = scratch.path().join("output");
    check(&tree, options, &configure(&tree, options, &output)?)?;
    eprintln!(
        "tiervm: building a kernel from {}, once, into {}",
        source.display(),
        cache.display()
    );
    compile(&tree, &output)?;
    for (name, product) in PRODUCTS {
        let unfinished = cache.join("unfinished");
        fs::copy(output.join(product), &unfinished)
            .and_then(|_| fs::rename(&unfinished, cache.join(name)))
            .map_err(cache_error(cache))?;
    }
    Ok(())
}

/// Removes what an interrupted build left, which is safe under the cache's lock.
fn scratch_folder(cache: &Path) -> io::Result<tempfile::TempDir> {
    for entry in fs::read_dir(cache)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            fs::remove_dir_all(entry.path())?;
        }
    }
    // The kernel's makefiles refuse paths with spaces or colons.
    match cache.to_string_lossy().contains([' ', ':']) {
        true => tempfile::tempdir(),
        false => tempfile::TempDir::with_prefix_in("build-", cache),
    }
}

fn newest_archive(folder: &Path) -> Option<PathBuf> {
    let versioned = fs::read_dir(folder).ok()?.flatten().filter_map(|entry| {
        let name = entry.file_name().into_string().ok()?;
        let (version, _) = name.strip_prefix("linux-source-")?.split_once(".tar")?;
        let version: Vec<u32> = version.split('.').map_while(|n| n.parse().ok()).collect();
        Some((version, entry.path()))
    });
    versioned.max().map(|(_, path)| path)
}

fn unpack(archive: &Path, tree: &Path) -> Result<PathBuf, Error> {
    eprintln!("tiervm: unpacking {}", archive.display());
    fs::create_dir(tree).map_err(cache_error(tree))?;
    let mut tar = Command::new("tar");
    tar.args(NOT_UNPACKED.map(|pattern| format!("--exclude={pattern}")))
        .args(["--strip-components=1", "--no-same-owner", "-xf"])
        .arg(archive)
        .current_dir(tree);
    perform("unpack the kernel's source", tar, || {})?;
    Ok(tree.to_owned())
}

fn make(tree: &Path, output: &Path) -> Command {
    let mut make = Command::new("make");
    make.current_dir(tree)
        .env("KBUILD_OUTPUT", output)
        .env("KBUILD_BUILD_USER", "tiervm")
        .env("KBUILD_BUILD_HOST", "tiervm");
    make
}

/// Returns what Kconfig has made of the options.
fn configure(tree: &Path, options: &Options, output: &Path) -> Result<Options, Error> {
    let wanted = output.with_file_name("options");
    fs::write(&wanted, options.over_own()).map_err(cache_error(&wanted))?;
    let mut make = make(tree, output);
    make.env("KCONFIG_ALLCONFIG", wanted).arg("allnoconfig");
    perform("configure the kernel", make, || {})?;
    let granted = fs::read_to_string(output.join(".config")).map_err(cache_error(output))?;
    Ok(Options::written(&granted))
}

/// The user's options must all hold. Some of tiervm's may give way to them, or to another source.
fn check(tree: &Path, options: &Options, granted: &Options) -> Result<(), Error> {
    let kconfig = LazyCell::new(|| Kconfig::of(tree));
    let lost = |asked: &Options| {
        let doubtful = asked.iter().filter(|option| !granted.has(option));
        Vec::from_iter(doubtful.filter_map(|option| {
            let why = kconfig.why_not(&option, granted)?;
            Some(format!("{option}: {why}"))
        }))
    };
    let refused = lost(options);
    if !refused.is_empty() {
        return Err(Error::NotGranted(format!("  {}", refused.join("\n  "))));
    }
    for option in lost(&options.rest_of_own()) {
        eprintln!("tiervm: warning: this kernel lacks tiervm's {option}");
    }
    Ok(())
}

fn compile(tree: &Path, output: &Path) -> Result<(), Error> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut make = make(tree, output);
    make.arg(format!("-j{cores}")).arg("bzImage");
    let style = ProgressStyle::with_template("compiling {wide_bar} {percent}% {elapsed}");
    let bar = ProgressBar::new(EXPECTED_LINES)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let result = perform("compile the kernel", make, || {
        let done = bar.position() + 1;
        if done < EXPECTED_LINES {
            bar.set_position(done);
            if bar.is_hidden() && done.is_multiple_of(EXPECTED_LINES / 10) {
                eprintln!(
                    "tiervm: compiling, about {}% done",
                    done * 100 / EXPECTED_LINES
                );
            }
        }
    });
    bar.finish_and_clear();
    result
}

/// Runs `command`, calling `on_line` for each line that it prints; shows the last if it fails.
fn perform(
    step: &'static str,
    mut command: Command,
    mut on_line: impl FnMut(),
) -> Result<(), Error> {
    let mut tail = VecDeque::new();
    let run = || {
        let (reader, writer) = io::pipe()?;
        command
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer);
        tiervm_process::end_with_parent(&mut command, rustix::process::Signal::TERM);
        let mut child = command.spawn()?;
        drop(command);
        for line in BufReader::new(reader).split(b'\n').map_while(Result::ok) {
            on_line();
            if tail.len() == LOG_LINES_SHOWN {
                tail.pop_front();
            }
            tail.push_back(String::from_utf8_lossy(&line).into_owned());
        }
        child.wait()
    };
    let log = match run() {
        Ok(status) if status.success() => return Ok(()),
        Ok(_) => Vec::from(tail).join("\n"),
        Err(cause) => cause.to_string(),
    };
    Err(Error::Step { step, log })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_source_is_chosen_by_number() {
        let folder = tempfile::tempdir().unwrap();
        for name in [
            "linux-source-6.8.0.tar.bz2",
            "linux-source-6.12.tar.xz",
            "linux-source-7.0",
        ] {
            fs::write(folder.path().join(name), "").unwrap();
        }
        let newest = newest_archive(folder.path()).unwrap();
        assert!(newest.ends_with("linux-source-6.12.tar.xz"));
    }
}
