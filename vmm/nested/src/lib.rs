//! `--nested`: runs a command inside QEMU, on a Linux host of our own that has KVM.
//!
//! That host mounts this one's root as its own, so paths mean the same on both sides and results
//! need no copying. Its init is this binary, which gets the command, streams and signals over a
//! serial port.

mod qemu;

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;
use tiervm_guest_kernel::linux::channel::{Ending, Job, Setup};
use tiervm_guest_kernel::linux::init;
use tiervm_linux_guest::{Patience, Relay, find_program, kernel};
use tiervm_process::scratch::{self, LEVEL_VARIABLE, Scratch};
use tiervm_process::signals;

pub use qemu::Accelerator;
pub use qemu::find_qemu;

const PATIENCE: Patience = Patience {
    for_boot: Duration::from_secs(300),
    for_answer: Duration::from_secs(120),
    nudge_period: Duration::from_secs(1),
};
/// So many signals within a second stop the whole machine, in case it hangs.
const INSISTENT_SIGNALS: usize = 3;
/// For the nested kernel, the VMM and the page cache.
const OWN_MEMORY: u64 = 512 << 20;

type Listen = fn(Arc<Relay>) -> io::Result<()>;

/// What the nested host must have room for.
#[derive(Debug, Default)]
pub struct Request {
    /// The guests' memory in bytes, or 0 if it is not known.
    pub memory: u64,
    /// Loopback ports to forward.
    pub ports: Vec<u16>,
    /// If the command is one run, what lets `top` and `ctl` reach it.
    pub listen: Option<Listen>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("running nested needs qemu-system-x86_64; on Debian, `apt install qemu-system-x86`")]
    NoQemu,
    #[error("found no program {0:?}; give its path, or add its folder to PATH")]
    NoProgram(OsString),
    #[error("could not run the program ({0}); check that it is executable")]
    Exec(io::Error),
    #[error("the kernel's command line cannot name {0}; move tiervm to a path without quotes")]
    OwnPath(PathBuf),
    #[error(transparent)]
    Kernel(#[from] kernel::Error),
    #[error("could not start QEMU ({0}); `tiervm doctor` shows what this host can do")]
    Start(#[from] io::Error),
    #[error("could not make a temporary folder ({0}); check TMPDIR")]
    Scratch(io::Error),
    #[error("the nested host stopped early ({cause}); it and QEMU last said:\n{log}")]
    Stopped { cause: String, log: String },
}

/// Does init's work if the kernel started this process for that; then it returns only on failure.
/// It has `ask` put a request to the run with that process id.
pub fn as_init(ask: fn(u32, &[u8]) -> Vec<u8>) -> Option<ExitCode> {
    init::is_this_process().then(|| {
        eprintln!("tiervm init: {}", init::run(ask));
        ExitCode::FAILURE
    })
}

/// How this process is nested, if it is.
pub fn level() -> Option<Accelerator> {
    let name = std::env::var_os(LEVEL_VARIABLE)?;
    [Accelerator::Kvm, Accelerator::Software]
        .into_iter()
        .find(|kind| name == kind.name())
}

pub fn timing_warning() -> Option<&'static str> {
    (level() == Some(Accelerator::Software)).then_some(
        "this ran on the real clock under software emulation, so its results are not valid for timing; \
         use the emulated clock, or a host with KVM, and with VT-x or AMD-V for a Linux guest",
    )
}

/// Runs this process's own command line on the nested host, and returns its status.
pub fn rerun(request: Request) -> Result<u8, Error> {
    execute(
        std::env::current_exe()?,
        std::env::args_os().collect(),
        &request,
    )
}

/// On the nested host already, it just runs the program.
pub fn command(command: Vec<OsString>) -> Result<u8, Error> {
    let program = find_program(&command[0]).ok_or_else(|| Error::NoProgram(command[0].clone()))?;
    if level().is_some() {
        return Err(Error::Exec(
            Command::new(program)
                .arg0(&command[0])
                .args(&command[1..])
                .exec(),
        ));
    }
    execute(program, command, &Request::default())
}

fn execute(program: PathBuf, arguments: Vec<OsString>, request: &Request) -> Result<u8, Error> {
    let machine = qemu::Machine {
        qemu: find_qemu()?,
        kernel: kernel::cached_or_built()?,
        accelerator: Accelerator::best(),
        memory: memory_for(request.memory),
        ports: &request.ports,
    };
    let mut environment: Vec<_> = std::env::vars_os().collect();
    environment.push((LEVEL_VARIABLE.into(), machine.accelerator.name().into()));
    let scratch = Scratch::create().map_err(Error::Scratch)?;
    environment.push((scratch::OUTER_VARIABLE.into(), scratch.path().into()));
    let job = Job {
        program,
        arguments,
        environment,
        folder: std::env::current_dir()?,
        setup: request.ports.iter().copied().map(Setup::Forward).collect(),
        ..Job::default()
    };
    let (relay, port) = Relay::new()?;
    let relay = Arc::new(relay);
    if let Some(listen) = request.listen
        && let Err(error) = listen(relay.clone())
    {
        eprintln!("tiervm: warning: `top` and `ctl` cannot reach this run: {error}");
    }
    let signals = Signals::new(signals::stopping())?;
    let running = machine.start(port)?;
    let (ending, fatal_signal) = thread::scope(|scope| {
        let stop_listening = signals.handle();
        let listener = scope.spawn(|| pass_on(signals, &relay));
        let ending = relay.run(job, Some(PATIENCE), |_| {});
        stop_listening.close();
        (ending, listener.join().ok().flatten())
    });
    let has_hung_up = fatal_signal.is_none()
        && ending.as_ref().is_err_and(|cause| {
            use io::ErrorKind::{ConnectionReset, UnexpectedEof};
            matches!(cause.kind(), UnexpectedEof | ConnectionReset)
        });
    let log = running.stop(has_hung_up);
    let cause = match (ending, fatal_signal) {
        (Ok(Ending::Exited(status)), _) => return Ok(status),
        (Ok(Ending::Killed(signal)), _) | (_, Some(signal)) => return Ok(128 + signal),
        (Ok(Ending::Failed(cause)), _) => cause,
        (Err(cause), _) => match cause.kind() {
            _ if has_hung_up => "QEMU ended".into(),
            io::ErrorKind::WouldBlock => "no sign of life for minutes".into(),
            _ => cause.to_string(),
        },
    };
    Err(Error::Stopped { cause, log })
}

/// Returns the signal that closed the relay, if one did.
fn pass_on(mut signals: Signals, relay: &Relay) -> Option<u8> {
    let mut recent = Vec::new();
    let mut numbers = signals
        .forever()
        .filter_map(|signal| u8::try_from(signal).ok());
    let fatal = numbers.find(|&signal| {
        recent.retain(|at: &Instant| at.elapsed() < Duration::from_secs(1));
        recent.push(Instant::now());
        recent.len() >= INSISTENT_SIGNALS || !relay.signal(signal)
    })?;
    relay.close();
    if recent.len() >= INSISTENT_SIGNALS {
        // The main thread may be blocked on its output. QEMU ends with this process.
        let _ = emulate_default_handler(fatal.into());
    }
    Some(fatal)
}

/// QEMU takes memory only as it is touched, but every gigabyte slows the boot a little.
fn memory_for(guests: u64) -> u64 {
    let host = rustix::system::sysinfo();
    let host = host.totalram * u64::from(host.mem_unit);
    match guests {
        0 => host / 2,
        // Tiers may hold a copy of a page that is also in DRAM.
        _ => guests
            .saturating_mul(2)
            .saturating_add(OWN_MEMORY)
            .min(host / 8 * 7),
    }
}
