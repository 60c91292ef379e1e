//! Lets `top` and `ctl` reach a nested run: the outer process listens for it, and init carries each
//! request the rest of the way.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tiervm_linux_guest::Relay;

use crate::control;

/// A request waits this long for the run to start, which is less than its client will.
const START_PATIENCE: Duration = Duration::from_secs(20);
const RETRY_PERIOD: Duration = Duration::from_millis(200);

pub(crate) fn listen_outside(relay: Arc<Relay>) -> io::Result<()> {
    control::serve_lines(move |request| {
        let deadline = Instant::now() + START_PATIENCE;
        while Instant::now() < deadline {
            if let Some(reply) = relay.ask(request) {
                return reply;
            }
            std::thread::sleep(RETRY_PERIOD);
        }
        control::refusal("the nested host is still starting the run; try again")
    })
}

/// Empty if that process does not listen, or has ended meanwhile.
pub fn ask_inside(pid: u32, request: &[u8]) -> Vec<u8> {
    match control::socket_of(pid).map(|socket| control::exchange(&socket, request)) {
        Some(Ok(reply)) => reply,
        Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
            control::refusal("the run on the nested host does not answer; try again")
        }
        _ => Vec::new(),
    }
}
