//! The app guest: unmodified Linux programs in ring 3, with the VMM as their kernel.
//!
//! Each thread is a host thread with a vCPU of its own. A system call or an exception leaves the guest and is
//! served on that thread.
//!
//! Each layer uses only those before it: `base`, `machine`, `frames`, `signal`, `net`, `files`, `space`,
//! `objects`, `process`, `thread` and `syscall`.

mod base;
mod files;
mod frames;
mod machine;
mod net;
mod objects;
mod process;
mod signal;
mod space;
mod syscall;
mod thread;

use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::Resource;
use tiervm_guest::{Guest, Platform, ProcessUsage};
use tiervm_memory::Clock;
use tiervm_process::scratch::Scratch;
use tiervm_sandbox::Reach;

pub use base::Error;
use files::{FileTimes, Moment};
use machine::{numa_nodes, physical_bytes};
pub use net::Loopback;
pub use objects::{Config, Role};
use process::{Kernel, Process, Program, Settings, Tree, programs_among};

/// As many as `cpu_set_t` holds.
const MOST_CPUS: u32 = 1024;

/// The guest-physical bytes for a guest that may hold `limit`. Frames are handed out ahead of
/// their use, and mapped files need them even while their pages are dropped.
pub fn span(limit: u64) -> u64 {
    const GIB: u64 = 1 << 30;
    // The kernel's own pages come after the span.
    let most = physical_bytes() / 16 * 15;
    let wanted = limit.saturating_mul(4).saturating_add(32 * GIB);
    wanted.min(most).next_multiple_of(GIB)
}

/// Finds what would stop the guest from starting, and creates nothing.
pub fn check(config: &Config) -> Result<(), Error> {
    for share in &config.shares {
        Tree::real_path(share).map_err(Error::share(share))?;
    }
    Program::find(config).map(drop)
}

pub fn start(config: Config, platform: Platform) -> Result<Box<dyn Guest>, Error> {
    let program = Program::find(&config)?;
    let current = std::env::current_dir().map_err(Error::host("find the current folder"))?;
    let scratch = Scratch::create().map_err(Error::host("make a temporary folder"))?;
    let cpus = config.cpus.clamp(1, MOST_CPUS);

    let programs = [&program.files[..], &programs_among(&config.args)].concat();
    let readable = tiervm_sandbox::readable::paths(&current, &programs, &config.inputs);
    let mut tree = Tree::new(&current, &readable, &config.shares, scratch.path())?;
    let nodes = numa_nodes(platform.memory.pool());
    let cpu = platform.clock.cpu().map(|spec| &**spec);
    let dax = platform.clock.dax().map_or(&[][..], |it| it.devices());
    tree.describe((cpus, cpu), (&nodes, dax), platform.memory.has_huge_pages());
    let began = Moment::with_guests(platform.clock.realtime_offset());
    tree.times = (!platform.clock.is_real()).then(|| FileTimes::since(began));
    let settings = Settings::first(current);
    let [_, host_descriptors] = settings.limit(Resource::Nofile);
    let kernel = Arc::new(Kernel::new(
        platform,
        tree,
        &config,
        cpus,
        host_descriptors,
    )?);
    let process = Process::first(kernel.clone(), settings, &program)?;
    process.warn_of_hidden_arguments();
    thread::start_first(&process, program)?;
    Ok(Box::new(Running {
        kernel,
        scratch: Mutex::new(Some(scratch)),
    }))
}

struct Running {
    kernel: Arc<Kernel>,
    scratch: Mutex<Option<Scratch>>,
}

impl Guest for Running {
    fn reach(&self) -> Reach {
        let paths = |wanted: bool| {
            let reach = self.kernel.tree.reach.iter();
            let chosen = reach.filter(|(_, writable)| *writable == wanted);
            chosen.map(|(path, _)| path.clone()).collect()
        };
        let network = &self.kernel.network;
        let ports = network.ports.iter().copied();
        Reach {
            readable: paths(false),
            writable: paths(true),
            ports: ports.chain(network.loopback.host_port()).collect(),
        }
    }

    fn processes(&self) -> Option<(u64, Vec<ProcessUsage>)> {
        let table = &self.kernel.processes;
        Some((table.count_ever(), table.usages()))
    }

    fn instructions(&self) -> Option<u64> {
        Some(self.kernel.machine.translator.as_ref()?.instructions())
    }

    fn settle_first_touches(&self) {
        self.kernel.platform.memory.fill_written_pages();
        for process in self.kernel.processes.living() {
            process.space.see_used_pages();
        }
    }

    fn stop(&self) {
        self.kernel.end(None);
        self.scratch.lock().take();
    }
}
