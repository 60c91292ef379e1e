//! What a kernel or a process keeps between calls, beside memory and files.

mod config;
pub mod futex;
mod in_flight;
mod ipc;
mod network;
mod semaphores;
mod spinners;
mod timers;
mod watched;

pub use config::{Config, Role};
pub use futex::{Futexes, Waiter};
pub use in_flight::Files;
pub use ipc::{Ipc, SharedMemory};
pub use network::{Bound, Network};
pub use semaphores::{HIGHEST, Request, Set};
pub use spinners::{Spinner, Spinners};
pub use timers::Timers;
pub use watched::{Loop, Word, watched};
