//! Mounts, swap and the network: what a distribution's boot would set up.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::super::channel::Setup;
use super::streams::Streams;
use super::{forward, sys};

const MOUNTS: [(&str, &str); 4] = [
    ("proc", "/proc"),
    ("sysfs", "/sys"),
    ("devpts", "/dev/pts"),
    ("tmpfs", "/dev/shm"),
];
/// Programs run well enough on a kernel that was built without these.
const OPTIONAL_MOUNTS: [(&str, &str); 3] = [
    ("cgroup2", "/sys/fs/cgroup"),
    ("debugfs", "/sys/kernel/debug"),
    ("tracefs", "/sys/kernel/tracing"),
];
const LINKS: [(&str, &str); 4] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "fd/0"),
    ("/dev/stdout", "fd/1"),
    ("/dev/stderr", "fd/2"),
];
const OPEN_FILES: Option<u64> = Some(65536);

pub(super) fn prepare(setup: &[Setup], streams: &mut Streams) -> io::Result<()> {
    for (kind, place) in MOUNTS {
        let mount = || fs::create_dir_all(place).and_then(|()| sys::mount(kind, Path::new(place)));
        mount().map_err(failed_to(format!("mount {place}")))?;
    }
    for (kind, place) in OPTIONAL_MOUNTS {
        let _ = sys::mount(kind, Path::new(place));
    }
    // As systemd does, so that a new cgroup has memory.max. A kernel may lack the controller.
    let _ = fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory");
    for (link, target) in LINKS {
        symlink(target, link)?;
    }
    let limit = Rlimit {
        current: OPEN_FILES,
        maximum: OPEN_FILES,
    };
    setrlimit(Resource::Nofile, limit)?;
    sys::raise_loopback().map_err(failed_to("start the loopback interface".into()))?;
    for step in setup {
        take(step, streams).map_err(failed_to(describe(step)))?;
    }
    Ok(())
}

fn take(step: &Setup, streams: &mut Streams) -> io::Result<()> {
    match step {
        Setup::PrivateTmp => cover_with_tmpfs(Path::new("/tmp")),
        Setup::ReportFile(path) => streams.add_report_file(path),
        Setup::Swap(device) => {
            // Linux takes a virtio disk to rotate, and would then read ahead by place on the disk.
            let disk = Path::new("/sys/block").join(device.file_name().unwrap_or_default());
            fs::write(disk.join("queue/rotational"), "0")?;
            sys::swap_on(device)
        }
        Setup::Demotion => fs::write("/sys/kernel/mm/numa/demotion_enabled", "1"),
        Setup::Forward(port) => forward::start(*port),
    }
}

fn describe(step: &Setup) -> String {
    match step {
        Setup::PrivateTmp => "mount /tmp".into(),
        Setup::ReportFile(path) => format!("create {}", path.display()),
        Setup::Swap(device) => format!("swap to {}", device.display()),
        Setup::Demotion => "turn on NUMA demotion".into(),
        Setup::Forward(port) => format!("forward port {port}"),
    }
}

fn failed_to(action: String) -> impl FnOnce(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("could not {action}: {cause}"))
}

/// Mounts a tmpfs on `folder`, and puts back what the host shows there.
fn cover_with_tmpfs(folder: &Path) -> io::Result<()> {
    let covered = rustix::fs::open(folder, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    sys::mount("tmpfs", folder)?;
    for entry in entries {
        let old =
            Path::new(&format!("/proc/self/fd/{}", covered.as_raw_fd())).join(entry.file_name());
        let (new, kind) = (entry.path(), entry.file_type()?);
        if kind.is_symlink() {
            symlink(fs::read_link(old)?, new)?;
            continue;
        }
        match kind.is_dir() {
            true => fs::create_dir(&new)?,
            false => drop(File::create(&new)?),
        }
        sys::bind(&old, &new)?;
    }
    Ok(())
}
