//! Senpai's formula on a real kernel, through a cgroup's `memory.pressure` and `memory.reclaim`.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, io};

use super::cgroup::Cgroup;
use crate::options::nearest;

/// As in the shipped TMO profiles.
const PERIOD: Duration = Duration::from_millis(500);
const RECLAIM_RATIO: f64 = 0.01;

/// Reclaims once a period, until the sender of `done` is dropped.
pub fn hold(cgroup: &Cgroup, target: f64, done: &Receiver<()>) -> io::Result<()> {
    // The first line is `some`, and ends in the total of its stall in microseconds.
    let stall = || Ok::<_, io::Error>(last_number(cgroup, "memory.pressure")? / 1e6);
    let (mut then, mut stall_then) = (Instant::now(), stall()?);
    let left = |then: Instant| PERIOD.saturating_sub(then.elapsed());
    while done.recv_timeout(left(then)) == Err(RecvTimeoutError::Timeout) {
        let (now, stall_now) = (Instant::now(), stall()?);
        let pressure = (stall_now - stall_then) / (now - then).as_secs_f64();
        (then, stall_then) = (now, stall_now);
        let share = RECLAIM_RATIO * (1.0 - pressure / target).max(0.0);
        let bytes = nearest(last_number(cgroup, "memory.current")? * share);
        match fs::write(cgroup.file("memory.reclaim"), bytes.to_string()) {
            // The kernel found less than that.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            written => written?,
        }
    }
    Ok(())
}

/// The number that ends a file's first line.
fn last_number(cgroup: &Cgroup, file: &str) -> io::Result<f64> {
    let text = fs::read_to_string(cgroup.file(file))?;
    let number = text.lines().next().and_then(|it| it.rsplit('=').next());
    number.unwrap_or_default().parse().map_err(io::Error::other)
}
