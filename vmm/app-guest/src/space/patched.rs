//! Patching code without changing what is counted.
//!
//! A patch is made in a private copy that comes straight from the host's file. Then the copy moves to
//! a file of the VMM's, so it counts as its original would: as a file page, only once the program runs
//! it, and once for all processes that have the same.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{Errno, Result};
use tiervm_memory::HostFile;
use tiervm_units::{PAGE_BYTES, PAGE_SIZE, Page, PageData};
use vm_memory::{Bytes, GuestAddress};

use super::{Area, Backing, Entry, Frames, Space, page_floor};
use crate::to_usize;

/// They are never freed, so any more stay anonymous.
const MOST_PAGES: usize = 1 << 16;

#[derive(Default)]
pub struct PatchedPages {
    file: Option<Arc<HostFile>>,
    hasher: RandomState,
    /// By the hash of their contents, each with its offset.
    known: HashMap<u64, (Page, u64)>,
}

impl PatchedPages {
    /// A frame that fills with `data`.
    fn frame_for(&mut self, frames: &Frames, data: &PageData) -> io::Result<Option<Page>> {
        let create = || memfd_create("code", MemfdFlags::CLOEXEC).map(File::from);
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(HostFile::new(Arc::new(create()?))),
        };
        let (hash, mut found) = (self.hasher.hash_one(data), [0; PAGE_SIZE]);
        if let Some(&(frame, offset)) = self.known.get(&hash) {
            file.file().read_exact_at(&mut found, offset)?;
            return Ok((found == *data).then_some(frame));
        }
        if self.known.len() >= MOST_PAGES {
            return Ok(None);
        }
        let offset = self.known.len() as u64 * PAGE_BYTES;
        file.file().write_all_at(data, offset)?;
        let frame = frames.allocate_apart(1).map_err(io::Error::other)?;
        file.note_private_mapping();
        frames.memory().bind_file(frame, file.clone(), offset);
        self.known.insert(hash, (frame.start, offset));
        Ok(Some(frame.start))
    }
}

/// Calls `each` with every page's part of `bytes` at `address`, and that part's place in them.
fn by_page(
    address: u64,
    bytes: usize,
    mut each: impl FnMut(u64, std::ops::Range<usize>) -> Result<()>,
) -> Result<()> {
    let mut done = 0;
    while done < bytes {
        let at = address.saturating_add(done as u64);
        let part = (bytes - done).min(PAGE_SIZE - to_usize(at % PAGE_BYTES));
        each(at, done..done + part)?;
        done += part;
    }
    Ok(())
}

impl Space {
    /// What a page of a privately mapped file holds, if it has no frame yet.
    fn page_in_file(&self, area: &Area, address: u64) -> Option<PageData> {
        match &area.backing {
            Backing::PrivateFile(_, pages) if self.tables.get(address).is_none() => {
                pages.read_past_cache(area.offset(page_floor(address)))
            }
            _ => None,
        }
    }

    /// Reads code, and brings no page of its file into the page cache if that can be helped.
    pub fn peek(&self, address: u64, bytes: usize) -> Result<Vec<u8>> {
        let mut code = vec![0; bytes];
        by_page(address, bytes, |at, part| {
            let in_file = |area| self.page_in_file(area, at);
            let layout = self.layout.read();
            let Some(page) = layout.areas.at(at).and_then(in_file) else {
                drop(layout);
                return self.read(at, &mut code[part]);
            };
            code[part.clone()].copy_from_slice(&page[to_usize(at % PAGE_BYTES)..][..part.len()]);
            Ok(())
        })?;
        Ok(code)
    }

    /// Writes to private memory that the program may only read, as a debugger does.
    pub fn overwrite(&self, address: u64, from: &[u8]) -> Result<()> {
        let layout = self.layout.write();
        by_page(address, from.len(), |at, part| {
            let area = layout.areas.at(at).filter(|area| !area.is_shared());
            let (area, page) = (area.ok_or(Errno::ACCESS)?, page_floor(at));
            let owned = match self.page_in_file(area, page) {
                Some(data) => self.give_copy(&layout, area, page, &data),
                None => (self.populate(&layout, area, page..page + PAGE_BYTES))
                    .and_then(|()| self.unshare(&layout, area, page)),
            };
            owned.map_err(|_| Errno::NOMEM)?;
            let frame = self.tables.get(at).ok_or(Errno::FAULT)?.frame();
            let physical = GuestAddress(frame.address() + at % PAGE_BYTES);
            (self
                .frames
                .memory()
                .ram()
                .write_slice(&from[part], physical))
            .map_err(|_| Errno::FAULT)
        })
    }

    /// Moves overwritten pages of code to the file. No thread may be running them yet. After an error
    /// the rest stay anonymous.
    pub fn back_by_file(&self, pages: &[u64]) -> io::Result<()> {
        let (layout, mut data) = (self.layout.write(), [0; PAGE_SIZE]);

        for &page in pages {
            // Another thread may have unmapped it since.
            let Some((area, (_, leaf, entry))) =
                (layout.areas.at(page)).zip(self.tables.entries(page..page + 1).next())
            else {
                continue;
            };
            let ram = self.frames.memory().ram();
            (ram.read_slice(&mut data, GuestAddress(entry.frame().address())))
                .map_err(io::Error::other)?;
            if let Some(frame) = self.frames.patched.lock().frame_for(&self.frames, &data)? {
                self.frames.share(frame.into());
                leaf.set(Entry::borrowed(frame, area.protection).read_only());
                self.frames.free(entry.frame().into());
            }
        }
        Ok(())
    }
}
