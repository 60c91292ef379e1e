//! The files that a guest's code is mapped from.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use framehop::x86_64::UnwinderX86_64;
use framehop::{ExplicitModuleSectionInfo, Unwinder};
use object::{Object, ObjectSection, ObjectSegment, ReadCache};
use parking_lot::Mutex;

/// Each keeps a descriptor, and its tables in memory.
const MOST_MODULES: usize = 256;
const LARGEST_UNWIND_TABLE: u64 = 256 << 20;

/// Reads a file without moving its position, which the guest may share.
pub(crate) struct Reader<'a> {
    file: &'a File,
    position: u64,
}

pub(crate) fn cached(file: &File) -> ReadCache<Reader<'_>> {
    ReadCache::new(Reader { file, position: 0 })
}

impl Read for Reader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(into, self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Reader<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = match to {
            SeekFrom::Start(position) => position,
            SeekFrom::End(by) => self.file.metadata()?.len().saturating_add_signed(by),
            SeekFrom::Current(by) => self.position.saturating_add_signed(by),
        };
        Ok(self.position)
    }
}

pub struct Module {
    path: PathBuf,
    pub(crate) file: Arc<File>,
    /// Each loaded part of the file, and the address that it was linked at.
    segments: Vec<(Range<u64>, u64)>,
    /// By linked addresses, so it serves wherever a process has the file.
    pub(crate) unwinder: UnwinderX86_64<Vec<u8>>,
}

impl Module {
    fn read(file: Arc<File>, path: PathBuf) -> Self {
        let (mut segments, mut unwinder) = (Vec::new(), UnwinderX86_64::new());
        let data = cached(&file);
        if let Ok(elf) = object::File::parse(&data) {
            segments.extend(elf.segments().map(|segment| {
                let (offset, bytes) = segment.file_range();
                (offset..offset.saturating_add(bytes), segment.address())
            }));
            let table = |name| {
                let section = elf.section_by_name(name)?;
                let end = section.address().checked_add(section.size())?;
                (section.size() <= LARGEST_UNWIND_TABLE).then_some(())?;
                Some((section.address()..end, section.data().ok()?.to_vec()))
            };
            let (eh_frame_svma, eh_frame) = table(".eh_frame").unzip();
            let (eh_frame_hdr_svma, eh_frame_hdr) = table(".eh_frame_hdr").unzip();
            let tables = ExplicitModuleSectionInfo {
                eh_frame_svma,
                eh_frame,
                eh_frame_hdr_svma,
                eh_frame_hdr,
                ..Default::default()
            };
            let all = 0..u64::from(u32::MAX);
            unwinder.add_module(framehop::Module::new(String::new(), all, 0, tables));
        }
        drop(data);
        Self {
            path,
            file,
            segments,
            unwinder,
        }
    }

    pub fn name(&self) -> String {
        let name = self.path.file_name().unwrap_or_default();
        name.to_string_lossy().into_owned()
    }

    pub(crate) fn linked_address(&self, offset: u64) -> Option<u64> {
        let (part, address) = self.segments.iter().find(|it| it.0.contains(&offset))?;
        address.checked_add(offset - part.start)
    }
}

/// By device and inode, which no other file can take while a module holds it open.
#[derive(Default)]
pub struct Modules(Mutex<HashMap<(u64, u64), Arc<Module>>>);

impl Modules {
    pub fn of(&self, file: &Arc<File>, path: &Path) -> Option<Arc<Module>> {
        let status = file.metadata().ok()?;
        let (key, mut known) = ((status.dev(), status.ino()), self.0.lock());
        if known.len() >= MOST_MODULES && !known.contains_key(&key) {
            return None;
        }
        let read = || Arc::new(Module::read(file.clone(), path.into()));
        Some(known.entry(key).or_insert_with(read).clone())
    }
}
