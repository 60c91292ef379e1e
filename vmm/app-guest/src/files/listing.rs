//! The entries of an open folder, as `getdents64` returns them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::FileType;
use rustix::io::{Errno, Result};

pub struct Entry {
    pub inode: u64,
    pub kind: FileType,
    pub name: OsString,
}

/// Read whole at the first call, and again after a rewind.
#[derive(Default)]
pub struct Listing {
    entries: Vec<Entry>,
    pub position: u64,
}

impl Listing {
    /// The next records that fit in `room` bytes.
    pub fn next(
        &mut self,
        list: impl FnOnce() -> Result<Vec<Entry>>,
        room: usize,
    ) -> Result<Vec<u8>> {
        const HEADER: usize = 19;
        if self.position == 0 {
            self.entries = list()?;
        }
        let mut records = Vec::new();
        for entry in self
            .entries
            .iter()
            .skip(crate::base::to_usize(self.position))
        {
            let length = (HEADER + entry.name.len() + 1).next_multiple_of(8);
            let end = records.len() + length;
            if end > room {
                return (end > length).then_some(records).ok_or(Errno::INVAL);
            }
            self.position += 1;
            records.extend(entry.inode.to_le_bytes());
            records.extend(self.position.to_le_bytes());
            records.extend(&length.to_le_bytes()[..2]);
            records.push(match entry.kind {
                FileType::Unknown => libc::DT_UNKNOWN,
                kind => (kind.as_raw_mode() >> 12).to_le_bytes()[0],
            });
            records.extend(entry.name.as_bytes());
            records.resize(end, 0);
        }
        Ok(records)
    }
}
