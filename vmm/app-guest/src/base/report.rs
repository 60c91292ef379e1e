//! Cuts what a program writes to the report file into lines.

use parking_lot::Mutex;
use tiervm_guest::{GuestEvent, parse_report_line};

/// Longer than any valid line; the rest of such a line is dropped.
const LONGEST_LINE: usize = 512;

#[derive(Default)]
pub struct ReportLines(Mutex<Vec<u8>>);

impl ReportLines {
    /// The events of the lines that `bytes` complete.
    pub fn take(&self, bytes: &[u8]) -> Vec<GuestEvent> {
        let mut line = self.0.lock();
        let mut events = Vec::new();
        for &byte in bytes {
            if byte == b'\n' {
                events.extend(parse_report_line(&String::from_utf8_lossy(&line)));
                line.clear();
            } else if line.len() < LONGEST_LINE {
                line.push(byte);
            }
        }
        events
    }
}
