//! What of the host a guest of either kind may read without being given it.

use std::path::{Path, PathBuf};

const SYSTEM_PATHS: &str = "/usr /opt /bin /sbin /lib /lib32 /lib64 /libx32 /nix/store /gnu/store";
/// What libraries and runtimes read from /etc, by the start of its name. The rest may be secret.
const SYSTEM_SETTINGS: &str = "alternatives fonts gai.conf host.conf inputrc java- ld.so.c \
    locale. localtime magic matplotlibrc mime.types os-release perl protocols python R services \
    terminfo timezone";
const TLS_SETTINGS: &str = "/etc/ssl/openssl.cnf /etc/ssl/certs";
/// What a program in PREFIX/bin needs from PREFIX.
const INSTALLED_BESIDE: &str = "lib lib64 libexec pyvenv.cfg";
/// What the scripts in ROOT/shims need from ROOT, for pyenv and its relatives.
const BESIDE_SHIMS: &str = "bin libexec plugins pyenv.d rbenv.d version versions";

/// The names beside a folder of programs that those need; none if it is no such folder.
fn beside(folder: &Path) -> Option<&'static str> {
    match folder.file_name()?.to_str()? {
        "bin" | "sbin" => Some(INSTALLED_BESIDE),
        "shims" => Some(BESIDE_SHIMS),
        _ => None,
    }
}

fn installed_with(folder: &Path) -> Vec<PathBuf> {
    let prefix = folder.parent().unwrap_or(folder);
    let (Some(names), Ok(real_prefix)) =
        (beside(folder), Path::new(".").join(prefix).canonicalize())
    else {
        return Vec::new();
    };
    // A link that came with a program must not choose what it may read.
    let stays_inside = |path: &PathBuf| {
        (path.canonicalize())
            .is_ok_and(|real| real.parent().is_some_and(|it| it.starts_with(&real_prefix)))
    };
    (names
        .split(' ')
        .map(|name| prefix.join(name))
        .filter(stays_inside))
    .collect()
}

/// `programs` are the program and its interpreters, as they were named.
pub fn paths(current: &Path, programs: &[PathBuf], inputs: &[PathBuf]) -> Vec<PathBuf> {
    let fixed = SYSTEM_PATHS.split(' ').chain(TLS_SETTINGS.split(' '));
    let mut paths: Vec<PathBuf> = fixed.map(PathBuf::from).collect();
    paths.push(current.into());
    // The shell may know the current folder by a path that goes through a link.
    let by_name = std::env::var_os("PWD").map(PathBuf::from);
    paths.extend(by_name.filter(|path| path.canonicalize().is_ok_and(|real| real == current)));

    let is_setting = |name: &str| {
        let mut settings = SYSTEM_SETTINGS.split(' ');
        settings.any(|start| name == start || start.len() > 1 && name.starts_with(start))
    };
    let settings = std::fs::read_dir("/etc").into_iter().flatten().flatten();
    let settings = settings.filter(|entry| entry.file_name().to_str().is_some_and(is_setting));
    paths.extend(settings.map(|entry| entry.path()));

    let libraries = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    paths.extend(std::env::split_paths(&libraries).filter(|path| path.is_absolute()));

    // A script runs other programs. Any other folder in PATH may hold more than programs.
    let tools = std::env::var_os("PATH").unwrap_or_default();
    for folder in
        std::env::split_paths(&tools).filter(|it| it.is_absolute() && beside(it).is_some())
    {
        paths.extend(installed_with(&folder));
        paths.push(folder);
    }

    for program in programs {
        for named in [Ok(program.clone()), program.canonicalize()]
            .iter()
            .flatten()
        {
            paths.extend(named.parent().into_iter().flat_map(installed_with));
        }
        paths.push(program.clone());
    }
    paths.extend_from_slice(inputs);
    paths
}
