//! Sockets, ports, and when their messages arrive.

mod loopback;
mod messages;
mod socket;

pub use loopback::{FREE_PORTS, Loopback, own_address, plain};
pub use messages::{Channel, Messages, Word};
pub use socket::Socket;
