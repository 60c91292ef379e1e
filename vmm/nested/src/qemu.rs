//! The QEMU process of the nested host.

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, OFlags};
use rustix::process::Signal;
use tiervm_guest_kernel::linux::{NESTED_ADDRESS, PROMPT_WRITEBACK, ROOT_TAG, boot_arguments};
use tiervm_linux_guest::{MOST_VCPUS, find_program, last_lines};

use super::Error;

const EXIT_PATIENCE: Duration = Duration::from_secs(30);
/// Emulated timers jitter too much for the kernel's checks.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet panic=-1 no_timer_check tsc=reliable";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accelerator {
    /// The host's nested virtualisation.
    Kvm,
    /// QEMU's emulation of a processor with AMD-V.
    Software,
}

impl Accelerator {
    pub fn best() -> Self {
        let nests = |module| {
            let flag = fs::read_to_string(format!("/sys/module/{module}/parameters/nested"));
            flag.is_ok_and(|flag| matches!(flag.trim(), "Y" | "1"))
        };
        match (nests("kvm_intel") || nests("kvm_amd")) && tiervm_host::kvm::open().is_ok() {
            true => Self::Kvm,
            false => Self::Software,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Software => "software",
        }
    }
}

pub fn find_qemu() -> Result<PathBuf, Error> {
    find_program("qemu-system-x86_64".as_ref()).ok_or(Error::NoQemu)
}

pub(super) struct Machine<'a> {
    pub qemu: PathBuf,
    pub kernel: PathBuf,
    pub accelerator: Accelerator,
    pub memory: u64,
    pub ports: &'a [u16],
}

pub(super) struct Running {
    process: Child,
    /// What QEMU and the kernel print.
    log: File,
}

impl Machine<'_> {
    /// QEMU lives no longer than the calling thread.
    pub(super) fn start(&self, port: UnixStream) -> Result<Running, Error> {
        let log = rustix::fs::memfd_create("log", MemfdFlags::CLOEXEC)
            .and_then(|log| rustix::fs::fcntl_setfl(&log, OFlags::APPEND).map(|()| File::from(log)))
            .map_err(std::io::Error::from)?;
        let mut command = self.command()?;
        command
            .stdin(OwnedFd::from(port))
            .stdout(log.try_clone()?)
            .stderr(log.try_clone()?)
            // Out of reach of Ctrl-C, which the program inside is to get instead.
            .process_group(0);
        tiervm_process::end_with_parent(&mut command, Signal::KILL);
        let process = command.spawn()?;
        Ok(Running { process, log })
    }

    fn command(&self) -> Result<Command, Error> {
        let binary = std::env::current_exe()?;
        let boot = boot_arguments(&binary).ok_or(Error::OwnPath(binary))?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        // Emulated processors spin for one another, which is ruinous once they share cores.
        let share = if self.accelerator == Accelerator::Software {
            2
        } else {
            1
        };
        let cpus = (cores / share).clamp(1, MOST_VCPUS as usize);
        let mut command = Command::new(&self.qemu);
        command
            .args([
                "-nodefaults",
                "-no-user-config",
                "-no-reboot",
                "-display",
                "none",
            ])
            .args(match self.accelerator {
                Accelerator::Kvm => ["-accel", "kvm", "-cpu", "host"],
                Accelerator::Software => ["-accel", "tcg", "-cpu", "max"],
            })
            .args([
                "-smp",
                &cpus.to_string(),
                "-m",
                &(self.memory >> 20).to_string(),
            ])
            .args([
                "-chardev",
                "file,id=log,path=/dev/stdout,append=on",
                "-serial",
                "chardev:log",
            ])
            .args([
                "-chardev",
                "socket,id=init,fd=0",
                "-device",
                "virtio-serial-pci,max_ports=2",
            ])
            .args(["-device", "virtserialport,chardev=init"])
            .args([
                "-fsdev",
                "local,id=root,path=/,security_model=none,multidevs=remap",
            ])
            .args([
                "-device",
                &format!("virtio-9p-pci,fsdev=root,mount_tag={ROOT_TAG}"),
            ])
            .arg("-kernel")
            .arg(&self.kernel);
        let mut arguments = format!("{KERNEL_ARGUMENTS} {PROMPT_WRITEBACK}");
        if self.accelerator == Accelerator::Software {
            // The emulated counter is the host's. Left to measure it on a busy host, the kernel is
            // 0.1% off at first; KVM keeps that rate, later refuses it, and its guests' timers stop.
            arguments += &format!(" tsc_early_khz={}", tiervm_host::tsc::kilohertz());
        }
        if !self.ports.is_empty() {
            let forward = |port| format!(",hostfwd=tcp:127.0.0.1:{port}-{NESTED_ADDRESS}:{port}");
            let forwards: String = self.ports.iter().map(forward).collect();
            command.args(["-netdev", &format!("user,id=net,restrict=on{forwards}")]);
            command.args(["-device", "virtio-net-pci,netdev=net,romfile="]);
            arguments += &format!(" ip={NESTED_ADDRESS}:::255.255.255.0::eth0:off");
        }
        command.args(["-append", &format!("{arguments} {boot}")]);
        Ok(command)
    }
}

impl Running {
    /// Ends QEMU, and returns the end of the log. If it `has_hung_up`, that says how it ended.
    pub(super) fn stop(mut self, has_hung_up: bool) -> String {
        let own_end = has_hung_up.then(|| self.await_end()).flatten();
        let mut log = Vec::new();
        let read = (self.process.kill())
            .and_then(|()| self.process.wait())
            .and_then(|_| self.log.rewind())
            .and_then(|()| self.log.read_to_end(&mut log));
        let log = read.map_or_else(|cause| cause.to_string(), |_| last_lines(&log));
        // By itself QEMU says nothing of a signal that kills it.
        match own_end.map(|status| (status.signal(), status.code())) {
            Some((Some(signal), _)) => format!("{log}\nQEMU was killed by signal {signal}"),
            Some((_, Some(code))) => format!("{log}\nQEMU exited with status {code}"),
            _ => log,
        }
    }

    /// A process closes its sockets a while before it can be waited for.
    fn await_end(&mut self) -> Option<ExitStatus> {
        let deadline = Instant::now() + EXIT_PATIENCE;
        loop {
            match self.process.try_wait() {
                Ok(None) if Instant::now() < deadline => thread::sleep(Duration::from_millis(10)),
                status => return status.ok().flatten(),
            }
        }
    }
}
