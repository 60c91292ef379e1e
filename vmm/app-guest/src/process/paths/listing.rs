//! What a folder holds, for the guest.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rustix::fs::{Dir, FileType, Mode, OFlags};
use rustix::io::Result;

use super::synthetic::changing_names;
use super::walk::Follow;
use crate::files::{Entry, OpenFile};
use crate::process::Process;

pub fn list(process: &Process, folder: &OpenFile) -> Result<Vec<Entry>> {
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
    let names = fixed.chain(changing_names(process, folder));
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
