//! The signals by which a user stops a command.

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::Reading;

/// Under `nohup` SIGHUP is not among them, so that a run outlives its terminal.
pub fn stopping() -> impl Iterator<Item = i32> {
    let status = Reading::of("/proc/self/status");
    let mask = status.value("SigIgn");
    let ignored = mask.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    let heeds_hangup = ignored.unwrap_or(0) >> (SIGHUP - 1) & 1 == 0;
    [SIGINT, SIGTERM, SIGQUIT]
        .into_iter()
        .chain(heeds_hangup.then_some(SIGHUP))
}
