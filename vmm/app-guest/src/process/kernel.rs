//! What all of a guest's processes share.

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use tiervm_clock::IdleHold;
use tiervm_guest::{GuestEvent, Platform};
use tiervm_units::EmulatedInstant;

use super::paths::Tree;
use super::table::Table;
use crate::base::{Chance, Error};
use crate::files::{Kind, OpenFile, PageCache};
use crate::frames::Frames;
use crate::machine::{Machine, NumaNode};
use crate::net::{Channel, Messages};
use crate::objects::{Config, Futexes, Ipc, Network, Role, Spinners};
use crate::space::{Origins, Space, Usage};

/// The release whose system calls the guest follows.
pub const RELEASE: &str = "5.15.0-tiervm";
const MOST_WARNINGS: usize = 100;

pub struct Kernel {
    pub platform: Platform,
    pub machine: Arc<Machine>,
    pub frames: Arc<Frames>,
    origins: Arc<Origins>,
    pub tree: Tree,
    pub chance: Chance,
    pub cache: Arc<PageCache>,
    pub network: Network,
    pub futexes: Futexes,
    pub spinners: Spinners,
    messages: Messages,
    pub ipc: Ipc,
    pub processes: Table,
    /// The terminal that a program has changed, and its modes before that.
    terminal: OnceLock<(Arc<File>, Termios)>,
    /// Set once something outside the run may wake a thread at any time.
    exposure: OnceLock<IdleHold>,
    warned: Mutex<HashSet<String>>,
    ended: AtomicBool,
}

impl Kernel {
    pub fn new(
        platform: Platform,
        tree: Tree,
        config: &Config,
        cpus: u32,
        host_descriptors: u64,
    ) -> Result<Self, Error> {
        let machine = Arc::new(Machine::new(
            platform.memory.clone(),
            cpus,
            platform.clock.cpu(),
            platform.clock.dax().cloned(),
        )?);
        let frames = Arc::new(Frames::new(machine.clone())?);
        let most_files = crate::base::to_usize(host_descriptors / 4);
        Ok(Self {
            cache: Arc::new(PageCache::new(frames.clone(), most_files)),
            origins: Arc::new(Origins::new(platform.clock.witness().cloned())),
            chance: Chance::new(config.seed),
            network: Network::new(config),
            futexes: Futexes::default(),
            spinners: Spinners::default(),
            messages: Messages::default(),
            ipc: Ipc::default(),
            processes: Table::default(),
            terminal: OnceLock::new(),
            exposure: match config.ports.is_empty() {
                true => OnceLock::new(),
                false => platform.clock.hold_idle().into(),
            },
            warned: Mutex::default(),
            ended: AtomicBool::new(false),
            platform,
            machine,
            frames,
            tree,
        })
    }

    pub fn new_space(&self) -> Result<Space, Error> {
        Space::new(
            self.machine.clone(),
            self.frames.clone(),
            self.origins.clone(),
        )
    }

    pub fn nodes(&self) -> &[NumaNode] {
        &self.machine.nodes
    }

    /// Where a channel's sending times are kept. A TCP connection may lead to another VM.
    pub fn messages(&self, channel: Channel) -> &Messages {
        match channel {
            Channel::Tcp { .. } => &self.network.loopback.messages,
            _ => &self.messages,
        }
    }

    pub fn now(&self) -> EmulatedInstant {
        self.platform.clock.now()
    }

    /// From now on no idle time is skipped.
    pub fn expose(&self) {
        self.exposure
            .get_or_init(|| self.platform.clock.hold_idle());
    }

    /// The guest can wait for what is done to this file, and so may the host's processes.
    pub fn waits_on(&self, path: &Path) {
        if self.tree.is_hosts(path) {
            self.expose();
        }
    }

    pub fn uptime(&self) -> Duration {
        self.now() - EmulatedInstant::START
    }

    pub fn usage(&self) -> Usage {
        let snapshot = self.platform.memory.snapshot();
        Usage {
            held: snapshot.held_bytes - snapshot.dax_bytes,
            peak: snapshot.peak_held_bytes,
            files: snapshot.file.dram_bytes.min(snapshot.held_bytes),
        }
    }

    pub fn tell(&self, event: GuestEvent) {
        (self.platform.events)(event);
    }

    /// Gives the first warning about each subject.
    pub fn warn(&self, subject: &str, text: impl FnOnce() -> String) {
        let mut warned = self.warned.lock();
        if warned.len() < MOST_WARNINGS && warned.insert(subject.into()) {
            drop(warned);
            self.tell(GuestEvent::Warning(text()));
        }
    }

    /// Reports what was written to the report file with no line end after it.
    pub fn finish_report(&self, file: &OpenFile) {
        if let Kind::Report(lines) = &file.kind {
            lines.take(b"\n").into_iter().for_each(|e| self.tell(e));
        }
    }

    pub fn remember_terminal(&self, file: &OpenFile) -> Result<(), Errno> {
        let modes = tcgetattr(&file.host)?;
        self.terminal.get_or_init(|| (file.host.clone(), modes));
        Ok(())
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::SeqCst)
    }

    /// Stops every thread of every process. Only the first outcome is reported.
    pub fn end(&self, outcome: Option<GuestEvent>) {
        if self.ended.swap(true, Ordering::SeqCst) {
            return;
        }
        self.processes.close();
        let processes = self.processes.living();
        for process in &processes {
            process.signals.interrupt_all(self.now());
        }
        if let Some((terminal, modes)) = self.terminal.get() {
            // A terminal that has gone needs nothing.
            let _ = tcsetattr(terminal, OptionalActions::Now, modes);
        }
        // Files are closed only after the outcome's figures have been taken.
        let files = Vec::from_iter(processes.iter().flat_map(|it| it.descriptors.remove_all()));
        files.iter().for_each(|file| self.finish_report(file));
        self.leave_network();
        if let Some(outcome) = outcome {
            self.tell(outcome);
        }
        self.cache.write_all_back();
    }

    fn leave_network(&self) {
        if self.network.role == Role::Server {
            self.network.loopback.server_ended(self.now());
        }
        // Only now is it known that the program was not just waiting for a server of its own.
        for port in self.network.loopback.take_missed_ports() {
            self.warn(&format!("port {port}"), || {
                format!(
                    "a program was refused TCP port {port}, on which no guest listened; to reach \
                     the host's, add --port {port}"
                )
            });
        }
    }

    /// Ends the run, and gives a system call something to return that nobody will see.
    pub fn fail(&self, error: Error) -> Errno {
        self.end(Some(GuestEvent::Failed(Box::new(error))));
        Errno::INTR
    }
}
