//! Process 1: prepares the system, runs the host's job, and reports its end.

mod forward;
mod streams;
mod sys;
mod system;

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, WaitOptions};
use rustix::system::{RebootCommand, reboot};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::channel::{Ending, FromInit, Job, ToInit};
use streams::{Input, Streams};

/// Tells init from a tiervm that merely is the first process of a container.
pub(super) const ARGUMENT: &str = "as-init";

const PORT_PATIENCE: Duration = Duration::from_secs(60);

/// Whether the kernel started this process with [`super::boot_arguments`].
pub fn is_this_process() -> bool {
    std::process::id() == 1
        && std::env::args_os()
            .last()
            .is_some_and(|last| last == ARGUMENT)
}

/// Passes a control request to the process with this id, and returns its answer.
pub type Ask = fn(u32, &[u8]) -> Vec<u8>;

/// Serves the host. Returns only when that is impossible, with the reason.
pub fn run(ask: Ask) -> io::Error {
    if let Err(error) = serve(ask) {
        return error;
    }
    match reboot(RebootCommand::PowerOff) {
        Ok(()) => io::Error::other("the machine did not power off"),
        Err(errno) => errno.into(),
    }
}

/// The sending side of the channel, for any thread.
#[derive(Clone)]
struct Host(Arc<Mutex<File>>);

impl Host {
    fn send(&self, message: &FromInit) -> io::Result<()> {
        message.send(&*self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

fn serve(ask: Ask) -> io::Result<()> {
    let port = open_port()?;
    let host = Host(Arc::new(Mutex::new(port.try_clone()?)));
    let mut port = BufReader::new(port);
    host.send(&FromInit::Ready)?;
    let ToInit::Run(job) = ToInit::receive(&mut port)? else {
        return Err(io::Error::other("the host sent no job"));
    };
    let ending =
        supervise(&job, &host, port, ask).unwrap_or_else(|e| Ending::Failed(e.to_string()));
    rustix::fs::sync();
    host.send(&FromInit::Ended(ending))?;
    // The host stops the machine once it has read everything; powering off now could lose that.
    thread::sleep(PORT_PATIENCE);
    Ok(())
}

/// The driver adds ports in the background, and numbers them after their device.
fn open_port() -> io::Result<File> {
    let deadline = Instant::now() + PORT_PATIENCE;
    while Instant::now() < deadline {
        let mut devices = fs::read_dir("/dev")?.flatten();
        let port = devices.find(|entry| entry.file_name().to_string_lossy().starts_with("vport"));
        if let Some(Ok(port)) = port.map(|p| File::options().read(true).write(true).open(p.path()))
        {
            return Ok(port);
        }
        thread::sleep(Duration::from_millis(5));
    }
    Err(io::Error::other(
        "no virtio serial port; the kernel needs CONFIG_VIRTIO_CONSOLE and CONFIG_DEVTMPFS_MOUNT",
    ))
}

fn supervise(job: &Job, host: &Host, port: BufReader<File>, ask: Ask) -> io::Result<Ending> {
    let mut streams = Streams::new(host);
    system::prepare(&job.setup, &mut streams)?;
    let (input, [stdin, stdout, stderr]) = streams.standard(job)?;
    let mut arguments = job.arguments.iter();
    let started = Command::new(&job.program)
        .arg0(
            arguments
                .next()
                .map_or(job.program.as_os_str(), |name| name),
        )
        .args(arguments)
        .env_clear()
        .envs(job.environment.iter().cloned())
        .current_dir(&job.folder)
        .stdin(stdin)
        .stdout(stdout)
        .stderr(stderr)
        .spawn();
    let program = match started {
        Ok(child) => Pid::from_child(&child),
        Err(cause) => {
            let message = format!("tiervm: cannot run {}: {cause}\n", job.program.display());
            host.send(&FromInit::Errors(message.into_bytes()))?;
            let is_missing = cause.kind() == io::ErrorKind::NotFound;
            return Ok(Ending::Exited(if is_missing { 127 } else { 126 }));
        }
    };
    let host = host.clone();
    thread::spawn(move || obey(port, &host, program, &input, ask));
    let ending = reap_until(program)?;
    // What the program left running would keep its streams open for ever.
    sys::kill_all_others();
    while rustix::process::wait(WaitOptions::empty()).is_ok() {}
    streams.finish();
    Ok(ending)
}

fn obey(mut port: BufReader<File>, host: &Host, program: Pid, input: &Input, ask: Ask) {
    while let Ok(message) = ToInit::receive(&mut port) {
        match message {
            // Nobody is listening once the program has closed its input.
            ToInit::Input(bytes) => drop(input.chunks.send(bytes)),
            ToInit::Signal(signal) => match (signal.into(), &input.keyboard) {
                (libc::SIGINT | libc::SIGQUIT, Some(keyboard)) => {
                    sys::signal_foreground(keyboard, signal)
                }
                _ => sys::signal(program, signal),
            },
            ToInit::Closed(stream) => input.is_closed[usize::from(stream)].store(true, Relaxed),
            ToInit::Nudge => {
                visit_every_processor().ok();
                host.send(&FromInit::Ready).ok();
            }
            ToInit::Ask(line) => {
                // A run may be slow to answer, and signals and nudges must not wait for that.
                let (host, id) = (host.clone(), program.as_raw_pid().cast_unsigned());
                thread::spawn(move || host.send(&FromInit::Answer(ask(id, &line))));
            }
            ToInit::Run(_) => {}
        }
    }
    sys::kill_all_others();
}

fn visit_every_processor() -> io::Result<()> {
    let all = sched_getaffinity(None)?;
    for processor in (0..CpuSet::MAX_CPU).filter(|it| all.is_set(*it)) {
        let mut one = CpuSet::new();
        one.set(processor);
        sched_setaffinity(None, &one).ok();
    }
    Ok(sched_setaffinity(None, &all)?)
}

fn reap_until(program: Pid) -> io::Result<Ending> {
    let byte = |number: i32| number.to_le_bytes()[0];
    loop {
        let Some((pid, status)) = rustix::process::wait(WaitOptions::empty())? else {
            continue;
        };
        match (status.exit_status(), status.terminating_signal()) {
            (Some(code), _) if pid == program => return Ok(Ending::Exited(byte(code))),
            (_, Some(signal)) if pid == program => return Ok(Ending::Killed(byte(signal))),
            _ => {}
        }
    }
}
