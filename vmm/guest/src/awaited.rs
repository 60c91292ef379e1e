//! Looks in the guests' output for the text that ends the warm-up.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use memchr::memmem;
use parking_lot::Mutex;

use crate::GuestEvent;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StandardStream {
    Output,
    Errors,
}

/// Each VM has its own, so that no text is made of two VMs' pieces.
pub struct AwaitedText {
    text: Vec<u8>,
    /// By stream, the last bytes, in which the text may have begun.
    tails: Mutex<[Vec<u8>; 2]>,
    is_over: AtomicBool,
}

impl AwaitedText {
    pub fn new(text: &str) -> Self {
        Self {
            text: text.into(),
            tails: Mutex::default(),
            is_over: AtomicBool::new(false),
        }
    }

    pub fn is_awaited(&self) -> bool {
        !self.is_over.load(Relaxed)
    }

    pub fn give_up(&self) {
        self.is_over.store(true, Relaxed);
    }

    /// The event, for the first write that completes the text.
    pub fn find(&self, stream: StandardStream, written: &[u8]) -> Option<GuestEvent> {
        if !self.is_awaited() {
            return None;
        }
        let tail = &mut self.tails.lock()[stream as usize];
        tail.extend(written);
        let is_found = memmem::find(tail, &self.text).is_some();
        tail.drain(..tail.len().saturating_sub(self.text.len()));
        (is_found && !self.is_over.swap(true, Relaxed)).then_some(GuestEvent::TextWritten {
            stream,
            bytes: written.len(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::StandardStream::{Errors, Output};
    use super::*;

    #[test]
    fn the_text_is_found_once_across_the_writes_of_one_stream() {
        let awaited = AwaitedText::new("is ready");
        let writes = [
            (Output, "it is\n ready, it is", false),
            (Errors, " ready\n", false),
            (Output, " ", false),
            (Output, "rea", false),
            (Output, "dy", true),
            (Errors, "is ready\n", false),
        ];
        for (stream, text, is_found) in writes {
            let event = awaited.find(stream, text.as_bytes());
            assert_eq!(event.is_some(), is_found, "{text:?}");
        }
    }
}
