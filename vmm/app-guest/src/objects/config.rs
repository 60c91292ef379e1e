//! What a guest is started with.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use crate::net::Loopback;

/// The program also gets the VMM's environment, current folder and standard streams.
#[derive(Clone, Default)]
pub struct Config {
    /// A path, or a name to look up in PATH.
    pub program: OsString,
    pub args: Vec<OsString>,
    /// Folders that the guest may read and write.
    pub shares: Vec<PathBuf>,
    /// Files and folders that it may read, wherever they are.
    pub inputs: Vec<PathBuf>,
    /// The ports that it shares with the host's loopback.
    pub ports: Vec<u16>,
    /// Its other ports.
    pub loopback: Arc<Loopback>,
    pub role: Role,
    /// How many CPUs it is told that it has.
    pub cpus: u32,
    /// For its random bytes and process ids, which are otherwise the host's.
    pub seed: Option<u64>,
    /// A line of its output ends the warm-up, so none should wait in a buffer.
    pub awaits_text: bool,
}

/// A guest's part among those that share its [`Loopback`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Alone,
    Server,
    /// It starts once a server listens.
    Client,
}
