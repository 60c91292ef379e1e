//! From the name that the user typed, or that a program gave, to the executables that will run.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object::ReadCache;
use rustix::fs::{Access, FileType, Mode, OFlags};
use rustix::io::Errno;
use tiervm_guest::{REPORT_PATH, REPORT_VARIABLE};
use tiervm_process::scratch;

use super::{Image, elf};
use crate::base::{Error, through_descriptor};
use crate::files::{Kind, OpenFile};
use crate::objects::Config;
use crate::process::Process;
use crate::process::paths::{Follow, Location};

/// As in Linux.
const MOST_SCRIPTS: usize = 5;
const LONGEST_SCRIPT_LINE: usize = 256;
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

pub struct Program {
    pub image: Image,
    pub interpreter: Option<Image>,
    pub arguments: Vec<OsString>,
    pub environment: Vec<OsString>,
    /// Every file on the way, scripts first, as absolute paths.
    pub files: Vec<PathBuf>,
}

impl Program {
    pub fn find(config: &Config) -> Result<Self, Error> {
        let mut arguments = [std::slice::from_ref(&config.program), &config.args].concat();
        let mut path = search(&config.program)?;
        let mut files = Vec::new();
        let file = loop {
            let file = open(&path)?;
            files.extend(std::path::absolute(&path));
            let Some(mut command) = script_line(&file).and_then(|line| split_script_line(&line))
            else {
                break file;
            };
            if files.len() > MOST_SCRIPTS {
                return Err(Error::cannot_run(&path, "its #! lines lead in a circle"));
            }
            arguments[0] = path.into();
            path = search(&command[0])?;
            command[0] = path.clone().into();
            arguments.splice(..0, command);
        };
        let image = Image::read(path, file)?;
        let interpreter = image.elf.interpreter.as_deref().map(|loader| {
            let file = open(loader).map_err(|_| {
                let why = format!("its dynamic loader {} is missing", loader.display());
                Error::cannot_run(&image.path, why)
            })?;
            files.extend(std::path::absolute(loader));
            Image::read(loader.into(), file)
        });
        Ok(Self {
            interpreter: interpreter.transpose()?,
            image,
            arguments,
            environment: environment(config),
            files,
        })
    }

    /// What `execve` of the file `at` runs, which the caller named `name`.
    pub fn in_guest(
        process: &Process,
        at: &Location,
        name: PathBuf,
        mut arguments: Vec<OsString>,
        environment: Vec<OsString>,
    ) -> rustix::io::Result<Self> {
        let open = |path: &Path| {
            let at = process.locate(&process.current_folder().join(path), Follow::Yes)?;
            open_in_guest(process, &at)
        };
        let (mut file, mut files) = (open_in_guest(process, at)?, vec![name]);
        while let Some(command) = script_line(&file.host).and_then(|line| as_linux_splits(&line)) {
            (files.len() <= MOST_SCRIPTS)
                .then_some(())
                .ok_or(Errno::LOOP)?;
            arguments[0] = files[files.len() - 1].clone().into();
            files.push(command[0].clone().into());
            file = open(command[0].as_ref())?;
            arguments.splice(..0, command);
        }
        let image = Image::of(file).map_err(|_| Errno::NOEXEC)?;
        let load = |path| Image::of(open(path)?).map_err(|_| Errno::LIBBAD);
        Ok(Self {
            interpreter: image.elf.interpreter.as_deref().map(load).transpose()?,
            image,
            arguments,
            environment,
            files,
        })
    }

    /// What /proc/self/exe names.
    pub fn executable(&self) -> &Path {
        &self.image.path
    }
}

impl Image {
    fn read(path: PathBuf, file: File) -> Result<Self, Error> {
        let real = path.canonicalize().unwrap_or_else(|_| path.clone());
        let file = Arc::new(OpenFile::new(file, Kind::Stream, real, OFlags::RDONLY));
        Self::of(file).map_err(|why| Error::cannot_run(&path, why))
    }

    fn of(file: Arc<OpenFile>) -> Result<Self, elf::Error> {
        Ok(Self {
            elf: elf::parse(&ReadCache::new(&*file.host))?,
            path: file.path(),
            file,
        })
    }
}

fn open_in_guest(process: &Process, at: &Location) -> rustix::io::Result<Arc<OpenFile>> {
    match at.status()?.kind() {
        FileType::RegularFile => {}
        FileType::Symlink => return Err(Errno::LOOP),
        _ => return Err(Errno::ACCESS),
    }
    let mut file = process.open(at, OFlags::RDONLY, Mode::empty())?;
    if matches!(file.kind, Kind::Path) {
        let at = process.locate(&file.path(), Follow::No)?;
        file = process.open(&at, OFlags::RDONLY, Mode::empty())?;
    }
    // The program's headers are read from the host's file, which must not be behind.
    file.cached().map_err(|_| Errno::ACCESS)?.publish()?;
    (is_executable(&through_descriptor(&file.host)).then_some(file)).ok_or(Errno::ACCESS)
}

/// Looks a bare name up in PATH, as a shell does.
fn search(name: &OsStr) -> Result<PathBuf, Error> {
    if name.as_bytes().contains(&b'/') {
        return Ok(name.into());
    }
    let folders = std::env::var_os("PATH").unwrap_or(DEFAULT_PATH.into());
    let candidates = std::env::split_paths(&folders).map(|folder| folder.join(name));
    let files: Vec<PathBuf> = candidates.filter(|path| path.is_file()).collect();
    let best = files.iter().find(|path| is_executable(path));
    (best.or(files.first()).cloned()).ok_or_else(|| Error::NotInPath(name.display().to_string()))
}

/// The arguments that are paths of programs, as those of `numactl`, `time` and `env` are.
pub fn programs_among(arguments: &[OsString]) -> Vec<PathBuf> {
    let paths = arguments
        .iter()
        .filter(|word| word.as_bytes().contains(&b'/'));
    let programs = paths
        .map(Path::new)
        .filter(|path| path.is_file() && is_executable(path));
    programs.flat_map(std::path::absolute).collect()
}

fn is_executable(path: &Path) -> bool {
    rustix::fs::access(path, Access::EXEC_OK).is_ok()
}

fn open(path: &Path) -> Result<File, Error> {
    let failed = |cause: std::io::Error| match cause.kind() {
        std::io::ErrorKind::NotFound => Error::NotFound(path.into()),
        _ => Error::cannot_run(path, cause),
    };
    if !path.metadata().map_err(failed)?.is_file() {
        return Err(Error::cannot_run(path, "it is not a regular file"));
    }
    if !is_executable(path) {
        return Err(Error::NotExecutable(path.into()));
    }
    File::open(path).map_err(failed)
}

/// What follows `#!`, if the file starts with that.
fn script_line(file: &File) -> Option<Vec<u8>> {
    let mut head = [0; LONGEST_SCRIPT_LINE];
    let length = file.read_at(&mut head, 0).ok()?;
    let line = head[..length].strip_prefix(b"#!")?;
    Some(
        line.split(|byte| b"\n\0".contains(byte))
            .next()?
            .trim_ascii()
            .to_vec(),
    )
}

/// The interpreter, and all the rest as one argument.
fn as_linux_splits(line: &[u8]) -> Option<Vec<OsString>> {
    let line = line.trim_ascii();
    let interpreter = line
        .split(u8::is_ascii_whitespace)
        .next()
        .filter(|it| !it.is_empty())?;
    let words = [interpreter, line[interpreter.len()..].trim_ascii()].into_iter();
    Some(
        (words
            .filter(|it| !it.is_empty())
            .map(|it| OsStr::from_bytes(it).into()))
        .collect(),
    )
}

/// For the first program, `env`'s work is done here, so that the guest may read what it finds.
fn split_script_line(line: &[u8]) -> Option<Vec<OsString>> {
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|w| !w.is_empty());
    let is_env = words.next()?.ends_with(b"/env");
    let command: Vec<&[u8]> = words.skip_while(|word| word == b"-S").collect();
    let is_name = |word: &&[u8]| !word.starts_with(b"-") && !word.contains(&b'=');
    match is_env && command.first().is_some_and(is_name) {
        true => Some(
            (command
                .into_iter()
                .map(|word| OsStr::from_bytes(word).into()))
            .collect(),
        ),
        false => as_linux_splits(line),
    }
}

fn environment(config: &Config) -> Vec<OsString> {
    let shares = &config.shares;
    let is_shared = |path: &Path| {
        let real = |path: &Path| path.canonicalize().ok();
        let mut shares = shares.iter().filter_map(|share| real(share));
        real(path).is_some_and(|path| shares.any(|share| path.starts_with(share)))
    };
    // The program's time must not depend on what `--nested` adds, nor on the order that it leaves.
    let own = [
        REPORT_VARIABLE,
        scratch::LEVEL_VARIABLE,
        scratch::OUTER_VARIABLE,
    ];
    let inherited = std::env::vars_os().filter(|(name, _)| !own.iter().any(|own| name == own));
    // Python has buffers of its own, in which an awaited line would wait.
    let unbuffered = config.awaits_text.then_some(("PYTHONUNBUFFERED", "1"));
    let added = unbuffered
        .into_iter()
        .chain([(REPORT_VARIABLE, REPORT_PATH)]);
    let added = added.map(|(name, value)| (name.into(), value.into()));
    let variables = BTreeMap::from_iter(inherited.chain(added)).into_iter();
    let assignment = |(name, mut value): (OsString, OsString)| {
        if name == "TMPDIR" && !is_shared(Path::new(&value)) {
            value = "/tmp".into();
        }
        [name, value].join(OsStr::new("="))
    };
    variables.map(assignment).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn script_lines_give_one_argument_unless_env_is_asked_to_look() {
        let split = |line: &str| split_script_line(line.as_bytes());
        assert_eq!(
            split(" /bin/awk -v a -f\r").unwrap(),
            ["/bin/awk", "-v a -f"]
        );
        assert_eq!(split("/usr/bin/env python3").unwrap(), ["python3"]);
        assert_eq!(split("/usr/bin/env -S perl -w").unwrap(), ["perl", "-w"]);
        assert_eq!(split("/usr/bin/env").unwrap(), ["/usr/bin/env"]);
        assert_eq!(split("  "), None);
    }
}
