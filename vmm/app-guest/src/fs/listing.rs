//! The entries of an open folder, as `getdents64` returns them.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use rustix::fs::{Dir, FileType, Mode, OFlags};
use rustix::io::{Errno, Result};

use super::{Follow, OpenFile, synthetic};
use crate::process::Process;

struct Entry {
    inode: u64,
    kind: FileType,
    name: OsString,
}

/// Read whole at the first call, and again after a rewind.
#[derive(Default)]
pub struct Listing {
    entries: Vec<Entry>,
    pub position: u64,
}

impl Listing {
    /// The next records that fit in `room` bytes.
    pub fn next(&mut self, process: &Process, folder: &OpenFile, room: usize) -> Result<Vec<u8>> {
        const HEADER: usize = 19;
        if self.position == 0 {
            self.entries = list(process, folder)?;
        }
        let mut records = Vec::new();
        for entry in self.entries.iter().skip(crate::to_usize(self.position)) {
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

fn list(process: &Process, folder: &OpenFile) -> Result<Vec<Entry>> {
    let mut entries = added_entries(process, &folder.path());
    if folder.made_up.is_none() {
        let mut hosts = vec![Dir::read_from(&folder.host)?];
        if let Some(beneath) = process.beneath(&folder.path()) {
            hosts.push(Dir::new(beneath.open(OFlags::DIRECTORY, Mode::empty())?)?);
        }
        for entry in hosts.into_iter().flatten() {
            let entry = entry?;
            entries.push(Entry {
                inode: entry.ino(),
                kind: entry.file_type(),
                name: OsString::from_vec(entry.file_name().to_bytes().into()),
            });
        }
    } else {
        entries.extend([".", ".."].map(|name| Entry {
            inode: 1,
            kind: FileType::Directory,
            name: name.into(),
        }));
    }
    let mut seen = HashSet::new();
    entries.retain(|entry| seen.insert(entry.name.clone()));
    Ok(entries)
}

/// What the guest's tree puts in a folder.
fn added_entries(process: &Process, folder: &Path) -> Vec<Entry> {
    let fixed = process.kernel.tree.children(folder).map(OsString::from);
    let names = fixed.chain(synthetic::changing_names(process, folder));
    let entry = |name: OsString| {
        let found = process.locate(&folder.join(&name), Follow::No).ok()?;
        let status = found.status().ok()?;
        Some(Entry {
            inode: status.inode,
            kind: status.kind(),
            name,
        })
    };
    names.filter_map(entry).collect()
}
