//! A process, while it runs one program: what its threads share.
//!
//! `fork` copies a [`Process`], and `execve` puts a new one in its place. What outlasts both, such as
//! who its parent is, stands in the `table`. `life` has the steps from one to the next.

mod change;
mod kernel;
mod life;
mod listing;
pub mod load;
mod mapping;
mod paths;
mod table;
mod traits;

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tiervm_firmware::memory_map::{LARGEST_STACK, PROGRAM_END};
use tiervm_units::EmulatedInstant;

use crate::base::{Error, Ids, ProcessId, page_floor};
use crate::files::{Descriptors, RecordLocks};
use crate::machine::Protection;
use crate::objects::Timers;
use crate::signal::Signals;
use crate::space::{Placement, Space, Usage};
pub use change::{Change, Children, Spent, Waited, Wanted};
pub use kernel::{Kernel, RELEASE};
pub use life::Release;
pub use load::{Program, programs_among};
pub use paths::{Follow, HostEntry, Location, Node, Place, Tree, list};
pub use table::{Family, MOST_PROCESSES};
pub use traits::Traits;

const MOST_DESCRIPTORS: u64 = 1 << 20;
const SMALLEST_STACK: u64 = 128 << 10;

/// What a child inherits, and a new program keeps.
#[derive(Clone)]
pub struct Settings {
    pub ids: Ids,
    /// Soft and hard limits, by `RLIMIT_*`.
    pub limits: [[u64; 2]; 16],
    pub umask: u32,
    pub current: PathBuf,
    /// Like the ids, these are only reported.
    pub groups: Vec<u32>,
    pub personality: i32,
    pub is_dumpable: bool,
    /// What the host takes from the mode of each new file.
    pub host_umask: u32,
}

/// The program that a process runs.
#[derive(Clone)]
pub struct Command {
    pub executable: PathBuf,
    /// What was executed: a script, where `executable` is its interpreter.
    path: PathBuf,
    pub arguments: Vec<OsString>,
    /// Where the environment lies on its first stack.
    pub environment: OnceLock<Range<u64>>,
}

/// Why a process's threads must stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Exited(i32),
    Killed(i32),
    /// One of them goes on with another program.
    Replaced,
}

pub struct Process {
    pub kernel: Arc<Kernel>,
    pub id: ProcessId,
    pub started: EmulatedInstant,
    pub command: Command,
    pub space: Arc<Space>,

    pub descriptors: Descriptors,
    pub locks: Arc<RecordLocks>,
    pub signals: Arc<Signals>,
    pub timers: Timers,
    pub settings: Mutex<Settings>,
    /// For the parent, if that waits in `vfork`.
    pub release: Option<Arc<Release>>,
    stack_bytes: Mutex<u64>,
    pub ending: OnceLock<Ending>,
}

impl Settings {
    /// The guest starts with the VMM's. The VMM then takes all the descriptors that it may, since
    /// it needs more than the guest has.
    pub fn first(current: PathBuf) -> Self {
        let mut limits = [[libc::RLIM_INFINITY; 2]; 16];
        for resource in [Resource::Stack, Resource::Nofile] {
            let Rlimit { current, maximum } = getrlimit(resource);
            limits[resource as usize] =
                [current, maximum].map(|n| n.unwrap_or(libc::RLIM_INFINITY));
        }
        limits[Resource::Core as usize][0] = 0;
        limits[Resource::Nproc as usize] = [MOST_PROCESSES as u64; 2];
        let descriptors = &mut limits[Resource::Nofile as usize];
        let maximum = Some(descriptors[1]);
        // If this fails the guest only meets EMFILE sooner.
        let _ = setrlimit(
            Resource::Nofile,
            Rlimit {
                current: maximum,
                maximum,
            },
        );
        *descriptors = descriptors.map(|limit| limit.min(MOST_DESCRIPTORS));
        let umask = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        rustix::process::umask(umask);
        Self {
            ids: Ids {
                user: [rustix::process::geteuid().as_raw(); 3],
                group: [rustix::process::getegid().as_raw(); 3],
                keeps_privilege: false,
            },
            limits,
            umask: umask.as_raw_mode(),
            current,
            groups: Vec::new(),
            personality: 0,
            is_dumpable: true,
            host_umask: umask.as_raw_mode(),
        }
    }

    pub fn limit(&self, resource: Resource) -> [u64; 2] {
        self.limits[resource as usize]
    }
}

impl Command {
    fn of(program: &Program) -> Self {
        Self {
            executable: program.executable().into(),
            path: program.files.first().cloned().unwrap_or_default(),
            arguments: program.arguments.clone(),
            environment: OnceLock::new(),
        }
    }
}

impl Process {
    pub fn first(
        kernel: Arc<Kernel>,
        settings: Settings,
        program: &Program,
    ) -> Result<Arc<Self>, Error> {
        let descriptors = Descriptors::standard(settings.limit(Resource::Nofile)[0]);
        let process = Arc::new(Self {
            id: kernel.chance.first_process,
            started: kernel.now(),
            command: Command::of(program),
            space: Arc::new(kernel.new_space()?),

            descriptors: descriptors.map_err(Error::host("pass on the standard streams"))?,
            locks: Arc::default(),
            signals: Arc::default(),
            timers: Timers::default(),
            settings: Mutex::new(settings),
            release: None,
            stack_bytes: Mutex::new(0),
            ending: OnceLock::new(),
            kernel,
        });
        process.kernel.processes.add_first(process.clone());
        Ok(process)
    }

    /// The run lasts as long as this one does.
    pub fn is_first(&self) -> bool {
        self.id == self.kernel.chance.first_process
    }

    pub fn current_folder(&self) -> PathBuf {
        self.settings.lock().current.clone()
    }

    pub fn ids(&self) -> Ids {
        self.settings.lock().ids
    }

    /// The first thread's name until it is changed, padded with zeros.
    pub fn name(&self) -> [u8; 16] {
        let program = self.command.path.file_name();
        let mut name = [0; 16];
        let bytes = program.unwrap_or_default().as_bytes();
        name.iter_mut()
            .take(15)
            .zip(bytes)
            .for_each(|(to, from)| *to = *from);
        name
    }

    pub fn cpu_time(&self) -> Duration {
        self.signals.spending().cpu_time
    }

    /// While it is the only process that there has been, all anonymous memory is its own, and the
    /// VM has the exact peak of that. Of the page cache it has only what it maps.
    pub fn usage(&self) -> Usage {
        let counted = self.space.recent_count();
        if self.kernel.processes.count_ever() > 1 {
            return counted;
        }
        let all = self.kernel.platform.memory.snapshot();
        let peak = (all.anon.peak_held_bytes + counted.files).max(counted.peak);
        Usage {
            held: all.anon.held_bytes + counted.files,
            peak: peak.min(all.peak_held_bytes),
            ..counted
        }
    }

    pub fn spent(&self) -> Spent {
        Spent {
            // First, since counting memory finds the latest first touches.
            peak_bytes: self.usage().peak,
            threads: self.signals.spending(),
        }
    }

    /// As [`Self::spent`], counted afresh.
    pub fn spent_in_all(&self) -> Spent {
        self.space.count();
        self.spent()
    }

    /// Extends the first thread's stack to its limit. Like any area, it is free until touched.
    pub fn grow_stack(&self, protection: Protection) -> Result<(), Errno> {
        let [limit, _] = self.settings.lock().limit(Resource::Stack);
        let wanted = page_floor(limit.clamp(SMALLEST_STACK, LARGEST_STACK));
        let mut bytes = self.stack_bytes.lock();
        if wanted > *bytes {
            let place = Placement::Exactly(PROGRAM_END - wanted);
            self.space.map(place, wanted - *bytes, protection)?;
            *bytes = wanted;
        }
        Ok(())
    }

    /// The program's own "no such file" would not say why.
    pub fn warn_of_hidden_arguments(&self) {
        for argument in &self.command.arguments[1..] {
            let path = self.current_folder().join(argument);
            let found = || self.locate(&path, Follow::Yes)?.status();
            if path.exists() && found().is_err() {
                self.kernel.warn("hidden argument", || {
                    format!(
                        "the guest cannot see {argument:?}, which lies outside the current folder; \
                         if the program needs it, give its folder with --read, or with --share to \
                         let it write there"
                    )
                });
            }
        }
    }

    pub fn has_ended(&self) -> bool {
        self.ending.get().is_some() || self.kernel.has_ended()
    }
}
