//! What the two guests have in common: what they run on, and what they report.

pub mod awaited;

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tiervm_clock::VmClock;
use tiervm_memory::Memory;
use tiervm_sandbox::Reach;

use crate::awaited::{AwaitedText, StandardStream};

/// The file in a guest to which programs write report lines, and the variable that names it.
pub const REPORT_PATH: &str = "/dev/tiervm";
pub const REPORT_VARIABLE: &str = "TIERVM_METRICS";

const LONGEST_METRIC_NAME: usize = 64;

#[derive(Clone)]
pub struct Platform {
    pub memory: Arc<Memory>,
    pub clock: Arc<VmClock>,
    pub events: Arc<dyn Fn(GuestEvent) + Send + Sync>,
    /// What must see all that the guest writes to the standard streams.
    pub awaited: Option<Arc<AwaitedText>>,
}

#[derive(Debug)]
pub enum GuestEvent {
    Exited(i32),
    Killed {
        signal: i32,
        address: Option<u64>,
        instruction: u64,
    },
    /// The guest's own kernel has killed the program for lack of memory.
    OutOfMemory,
    /// The emulator or the host failed, not the program.
    Failed(Box<dyn Error + Send + Sync>),
    Warning(String),
    Metric {
        name: String,
        value: f64,
    },
    WarmedUp,
    /// The awaited text has come, in a write of so many bytes.
    TextWritten {
        stream: StandardStream,
        bytes: usize,
    },
    /// Sent just before the guest uses a terminal, so that a progress line can make way.
    TerminalOutput {
        ends_line: bool,
    },
}

/// What one of a guest's processes has used.
#[derive(Clone, Debug)]
pub struct ProcessUsage {
    pub id: i32,
    pub parent: i32,
    /// Of the program that it ran last.
    pub command: Vec<String>,
    /// None if it was still running; 128 + N for a signal.
    pub exit_code: Option<i32>,
    /// Pages that it shares count for each sharer.
    pub peak_bytes: u64,
    pub cpu_time: Duration,
    pub tier_delay: Duration,
}

/// A running guest.
pub trait Guest: Send + Sync {
    /// What the VMM opens on this guest's behalf while it runs.
    fn reach(&self) -> Reach;

    /// How many processes there have been, and those that used most, in the order of their ids.
    fn processes(&self) -> Option<(u64, Vec<ProcessUsage>)> {
        None
    }

    /// How many instructions the guest has executed, if it counts them.
    fn instructions(&self) -> Option<u64> {
        None
    }

    /// Fast-forwarding sees no access, so at its end the pages in use are taken as paid for. Every
    /// thread must be stopped.
    fn settle_first_touches(&self) {}

    /// Stops the vCPUs and removes what the guest left on the host, without waiting for threads
    /// that are blocked in a fault.
    fn stop(&self);
}

/// Reads one line that a program wrote to [`REPORT_PATH`]: `NAME VALUE`, or `warm`.
pub fn parse_report_line(line: &str) -> Option<GuestEvent> {
    let is_name = |name: &str| {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
        name.len() <= LONGEST_METRIC_NAME && name.chars().all(allowed)
    };
    let words: Vec<&str> = line.split_whitespace().take(3).collect();
    Some(match words[..] {
        [] => return None,
        ["warm"] => GuestEvent::WarmedUp,
        [name, value] if is_name(name) && value.parse().is_ok_and(f64::is_finite) => {
            GuestEvent::Metric {
                name: name.to_owned(),
                value: value.parse().ok()?,
            }
        }
        _ => GuestEvent::Warning(format!(
            "ignored the report line {:?}: write `warm`, or a name of letters, digits, `_`, `.` \
             and `-`, a space and a finite number",
            line.chars().take(80).collect::<String>()
        )),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn report_lines_give_metrics_marks_or_warnings() {
        assert!(matches!(
            parse_report_line("p99_us 12.5\r"),
            Some(GuestEvent::Metric { name, value: 12.5 }) if name == "p99_us"
        ));
        assert!(matches!(
            parse_report_line("warm"),
            Some(GuestEvent::WarmedUp)
        ));
        assert!(parse_report_line(" ").is_none());
        for bad in ["speed NaN", "=cmd 1", "a 1 2", "speed"] {
            assert!(matches!(
                parse_report_line(bad),
                Some(GuestEvent::Warning(_))
            ));
        }
    }
}
