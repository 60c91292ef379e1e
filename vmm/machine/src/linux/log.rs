//! The kernel's log, as it comes out of the serial port.

const LINES_SHOWN: usize = 40;

/// The end of a kernel's log, made safe to print.
pub fn last_lines(log: &[u8]) -> String {
    let text = String::from_utf8_lossy(log).replace(|c: char| c.is_control() && c != '\n', "");
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n")
}
