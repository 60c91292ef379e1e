//! The program's output, while a text in it is awaited.

use std::io::IsTerminal;

use tiervm_guest::awaited::StandardStream;

use super::Thread;
use crate::files::{OpenFile, Status};

impl Thread {
    pub fn look_for_text(&mut self, file: &OpenFile, written: &[u8]) {
        let awaited = self.kernel.platform.awaited.as_ref().zip(file.standard);
        if let Some(event) = awaited.and_then(|(text, stream)| text.find(stream, written)) {
            self.clock.flush_witness();
            self.kernel.tell(event);
        }
    }

    /// glibc keeps lines for a file or a pipe in a buffer, so the mark would come late. It writes each at
    /// once to what has a terminal's device number. `isatty` still says no, so programs add no colours.
    pub fn with_line_buffering(&self, file: &OpenFile, status: Status) -> Status {
        let is_awaited = (self.kernel.platform.awaited.as_ref()).is_some_and(|it| it.is_awaited());
        match is_awaited
            && file.standard == Some(StandardStream::Output)
            && !file.host.is_terminal()
        {
            true => status.of_pseudoterminal(),
            false => status,
        }
    }
}
