//! Passing descriptors over Unix sockets.
//!
//! No file of the guest's goes to the host. One end of a new pipe goes in the place of a message's
//! files, which keeps them in step with the data. Whoever receives it trades it back for them.

use rustix::io::{Errno, Result};
use zerocopy::IntoBytes;

use super::valid;
use crate::objects::Files;
use crate::thread::Thread;

/// Linux's limit for one message.
const MOST_FILES: usize = 253;
const LONGEST_CONTROL: u64 = 20 << 10;
/// `struct cmsghdr`.
const HEADER_BYTES: usize = 16;

impl Thread {
    pub fn drop_undeliverable_files(&mut self) {
        for file in self.kernel.network.in_flight.take_finished() {
            self.let_go(file);
        }
    }

    /// The files that a message's control data names.
    pub fn files_to_send(&self, control: u64, bytes: u64) -> Result<Files> {
        (bytes <= LONGEST_CONTROL)
            .then_some(())
            .ok_or(Errno::NOBUFS)?;
        let (mut files, mut offset) = (Vec::new(), 0);
        while offset + HEADER_BYTES as u64 <= bytes {
            let at = control.wrapping_add(offset);
            let (length, kind): (u64, [i32; 2]) =
                (self.space().get(at)?, self.space().get(at + 8)?);
            valid((HEADER_BYTES as u64..=bytes - offset).contains(&length))?;
            if kind != [libc::SOL_SOCKET, libc::SCM_RIGHTS] {
                return Err(self.lacks("control messages other than descriptors", Errno::OPNOTSUPP));
            }
            let count = (crate::base::to_usize(length) - HEADER_BYTES) / size_of::<i32>();
            valid(files.len() + count <= MOST_FILES)?;
            for number in self.space().get_many(at + HEADER_BYTES as u64, count)? {
                files.push(self.file(number)?);
            }
            offset += length.next_multiple_of(8);
        }
        Ok(files)
    }

    /// Gives received files descriptors, as far as `room` goes. Returns the length of the control
    /// data, and whether any file was lost.
    pub fn accept_files(
        &self,
        files: Files,
        control: u64,
        room: u64,
        close_on_exec: bool,
    ) -> Result<(u64, bool)> {
        let (count, room) = (files.len(), crate::base::to_usize(room));
        let fitting = files
            .into_iter()
            .take(room.saturating_sub(HEADER_BYTES) / size_of::<i32>());
        let add = |file| self.process.descriptors.add(file, close_on_exec).ok();
        let numbers = Vec::from_iter(fitting.map_while(add));
        if numbers.is_empty() {
            return Ok((0, count > 0));
        }
        let length = HEADER_BYTES + numbers.as_bytes().len();
        let kind = [libc::SOL_SOCKET, libc::SCM_RIGHTS];
        (self.space()).write(
            control,
            &[length.as_bytes(), kind.as_bytes(), numbers.as_bytes()].concat(),
        )?;
        Ok((
            length.next_multiple_of(8).min(room) as u64,
            numbers.len() < count,
        ))
    }
}
