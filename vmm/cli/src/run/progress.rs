//! The live line on a terminal.
//!
//! The guest writes to the same terminal. The line is wiped before it does, and comes back only
//! once the guest has ended its own line and been quiet for a moment.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::termios::{tcgetpgrp, tcgetwinsize};
use tiervm_process::output::warn;
use tiervm_results::Record;
use tiervm_run::Observer;
use tiervm_settings::round_size;

use super::table::{percent, seconds, size};

const QUIET: Duration = Duration::from_millis(400);
const WIPE: &str = "\r\x1b[K";

pub struct Progress(Mutex<Line>);

struct Line {
    is_wanted: bool,
    is_drawn: bool,
    /// None while the guest is in the middle of a line.
    free_since: Option<Instant>,
}

impl Progress {
    pub fn new(is_wanted: bool) -> Self {
        let is_capable = std::env::var_os("TERM").is_some_and(|term| term != "dumb");
        Self(Mutex::new(Line {
            is_wanted: is_wanted && is_capable && io::stderr().is_terminal() && !is_piped(),
            is_drawn: false,
            free_since: Some(Instant::now()),
        }))
    }

    fn draw(&self, text: impl FnOnce() -> String) {
        let mut line = self.0.lock();
        let is_free = line
            .free_since
            .is_some_and(|since| since.elapsed() >= QUIET);
        let is_in_front = || tcgetpgrp(io::stderr()) == Ok(rustix::process::getpgrp());
        if line.is_wanted && is_free && is_in_front() {
            let columns = tcgetwinsize(io::stderr()).map_or(0, |size| size.ws_col);
            // The last column would wrap, and the terminal may echo ^C before it.
            let width = usize::from(columns).checked_sub(3).unwrap_or(77);
            let _ = io::stderr().write_all(format!("\r{:.width$}\x1b[K", text()).as_bytes());
            line.is_drawn = true;
        }
    }

    /// Makes way for other output.
    pub fn wipe(&self, output_ends_line: bool) {
        let mut line = self.0.lock();
        if std::mem::take(&mut line.is_drawn) {
            let _ = io::stderr().write_all(WIPE.as_bytes());
        }
        line.free_since = output_ends_line.then(Instant::now);
    }
}

impl Observer for Progress {
    fn show(&self, records: &[Record], is_paused: bool) {
        self.draw(|| describe(records, is_paused));
    }

    fn warn(&self, text: &str) {
        self.wipe(true);
        warn(text);
    }

    fn before_guest_output(&self, ends_line: bool) {
        self.wipe(ends_line);
    }
}

/// Whatever reads a pipe may print to the terminal, and cannot be seen doing so.
fn is_piped() -> bool {
    use rustix::fs::{FileType, fstat};
    fstat(io::stdout()).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Fifo)
}

fn describe(records: &[Record], is_paused: bool) -> String {
    let total = |bytes: fn(&Record) -> Option<i64>| records.iter().filter_map(bytes).sum::<i64>();
    let now = records
        .iter()
        .map(|record| record.seconds)
        .fold(0.0, f64::max);
    let mut parts = vec![
        seconds(now),
        format!(
            "DRAM {}",
            size(total(|record| Some(record.usage?.dram_bytes)))
        ),
    ];
    if records.iter().any(|record| !record.tiers.0.is_empty()) {
        parts.push(format!(
            "far {}",
            size(total(|record| Some(record.usage?.far_bytes)))
        ));
        parts.push(match records.iter().all(|record| record.anon.is_some()) {
            true => format!(
                "anon saved {}",
                size(total(|record| Some(record.usage?.anon?.saved_bytes)))
            ),
            false => format!(
                "saved {}",
                size(total(|record| Some(record.usage?.saved_bytes)))
            ),
        });
    }
    match records {
        [one] if let Some(working_set_bytes) = one.working_set_bytes => {
            parts.push(format!("hot {}", round_size(working_set_bytes)));
            parts.extend(
                one.period
                    .pressure_share
                    .map(|share| format!("pressure {}", percent(share))),
            );
        }
        [_] => {}
        several => parts.insert(0, format!("{} VMs", several.len())),
    }
    if is_paused {
        parts.insert(0, "paused".into());
    }
    parts.join("  ")
}
