//! `--guest linux`: its options, and whether this host can run it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tiervm_devices::TierSpec;
use tiervm_devices::virtio::Disk;
use tiervm_linux_guest::{self as linux, Config, Dram, Kernel, Layout, Program, Tap, kernel};
use tiervm_nested::{self as nested, Accelerator};
use tiervm_process::Failure;

/// The flags of `tiervm run` that are for this guest alone.
pub struct Options {
    pub kernel: Option<PathBuf>,
    pub initrd: Option<PathBuf>,
    pub disk: Vec<PathBuf>,
    pub append: Vec<String>,
    pub tap: Option<String>,
}

/// What the rest of the command line and the profile say about the guest.
pub(crate) struct Job<'a> {
    /// Empty for a system on the console.
    pub command: Vec<OsString>,
    /// Files that the program may read.
    pub inputs: Vec<PathBuf>,
    pub shares: Vec<PathBuf>,
    pub vcpus: u32,
    pub memory: u64,
    pub huge_pages: bool,
    pub dram_capacity: u64,
    pub dram_latency: Duration,
    pub tiers: &'a [TierSpec],
    pub log: Option<PathBuf>,
}

/// Something that `doctor` reports: what was found, or what is wrong and its remedy.
pub struct Fact {
    pub name: &'static str,
    pub found: Result<String, String>,
}

/// Opens and checks all that the guest needs. Builds the kernel last, if there is none.
pub(crate) fn config(options: &Options, job: Job) -> Result<Config, Failure> {
    let failure = |error: linux::Error| Failure::new(error.exit_status(), &error);
    let has_system = options.initrd.is_some() || !options.disk.is_empty();
    let program = match (job.command.is_empty(), has_system) {
        (false, _) if options.initrd.is_some() => {
            return Err(Failure::usage(
                "--initrd boots a system of its own; drop it, or the program",
            ));
        }
        (false, _) => Some(Program::new(job.command, &job.inputs, &job.shares).map_err(failure)?),
        (true, true) if job.shares.is_empty() => None,
        (true, true) => {
            return Err(Failure::usage(
                "--share needs a program to run; give a system a --disk",
            ));
        }
        (true, false) => {
            return Err(Failure::usage(
                "there is nothing to boot; give `-- PROGRAM`, --workload, --initrd or --disk",
            ));
        }
    };
    let dram = Dram {
        capacity: job.dram_capacity,
        latency: job.dram_latency,
    };
    let huge_pages = job
        .huge_pages
        .then(|| "transparent_hugepage=always".to_owned());
    let config = Config {
        program,
        layout: Layout::new(job.memory, dram, job.tiers).map_err(failure)?,
        initrd: options
            .initrd
            .as_deref()
            .map(linux::open_initrd)
            .transpose()
            .map_err(failure)?,
        disks: options
            .disk
            .iter()
            .map(|path| open_disk(path))
            .collect::<Result<_, _>>()?,
        tap: options
            .tap
            .as_deref()
            .map(Tap::open)
            .transpose()
            .map_err(failure)?,
        append: [Vec::from_iter(huge_pages), options.append.clone()]
            .concat()
            .join(" "),
        vcpus: job.vcpus,
        log: job.log,
        kernel: match &options.kernel {
            Some(path) => Kernel::open(path),
            None => Kernel::open(&kernel::cached_or_built().map_err(Failure::host)?),
        }
        .map_err(failure)?,
    };
    linux::check(&config).map_err(failure)?;
    Ok(config)
}

fn open_disk(path: &Path) -> Result<Disk, Failure> {
    Disk::open(path).map_err(|cause| Failure::usage(format!("cannot use --disk {path:?}: {cause}")))
}

/// Whether the run has to go nested; if so, it says why.
pub(crate) fn must_nest() -> bool {
    let obstacle = obstacle().filter(|_| nested::level().is_none());
    obstacle
        .inspect(|why| eprintln!("tiervm: {why}, so the Linux guest runs nested in QEMU"))
        .is_some()
}

fn obstacle() -> Option<&'static str> {
    if !linux::has_hardware_virtualization() {
        Some("this host has neither VT-x nor AMD-V")
    } else if tiervm_host::kvm::open().is_err() {
        Some("/dev/kvm cannot be opened")
    } else {
        None
    }
}

pub fn facts() -> Vec<Fact> {
    let direct = obstacle().map_or(Ok("runs directly".into()), |why| {
        Err(format!(
            "{why}, so it runs nested, with results that are not valid for timing"
        ))
    });
    let nested = nested::find_qemu()
        .map_err(|error| error.to_string())
        .map(|qemu| {
            let how = match Accelerator::best() {
                Accelerator::Kvm => "nested virtualization",
                Accelerator::Software => "software emulation",
            };
            format!("{}, with {how}", qemu.display())
        });
    let kernel = kernel::cached().map(|image| image.display().to_string());
    let kernel = kernel.ok_or_else(|| kernel::Error::NotBuilt.to_string());
    let facts = [
        ("Linux guest", direct),
        ("--nested", nested),
        ("guest kernel", kernel),
    ];
    facts
        .into_iter()
        .map(|(name, found)| Fact { name, found })
        .collect()
}
