//! Answers 9P2000.L requests from a [`View`] of the host.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, Stat, Timespec, Timestamps};
use rustix::io::{Errno, Result};

use super::listing::{Listing, Total};
use super::nodes::Nodes;
use super::view::{Access, View};
use super::wire::{self, Decoder, Encoder, LONGEST_MESSAGE};

const DIALECT: &str = "9P2000.L";
const MOST_FIDS: usize = 1 << 18;
const MOST_NAMES_A_WALK: u16 = 16;
/// Leaves room for the header of a read's reply.
const LONGEST_READ: u32 = LONGEST_MESSAGE - 24;
const BASIC_ATTRIBUTES: u64 = 0x7ff;
const UNLOCKED: u8 = 2;

// Which fields of a SETATTR count.
const SET_MODE: u32 = 0x1;
const SET_SIZE: u32 = 0x8;
const SET_ATIME: u32 = 0x10;
const SET_MTIME: u32 = 0x20;
const ATIME_GIVEN: u32 = 0x80;
const MTIME_GIVEN: u32 = 0x100;

pub(super) struct Server {
    view: View,
    fids: HashMap<u32, Fid>,
    listed: Total,
    nodes: Nodes,
    /// The guest sees one file system, so each host device, with the top 16 bits of its inode
    /// numbers, gets a range of numbers.
    inodes: HashMap<(u64, u64), u64>,
}

/// The guest's handle on a path.
#[derive(Default)]
struct Fid {
    path: PathBuf,
    file: Option<OwnedFd>,
    /// A folder's names, as they were when the guest began to read it.
    listing: Listing,
}

type Reply = Result<Encoder>;

fn reply() -> Encoder {
    Encoder::default()
}

/// Never set-user-ID or set-group-ID: the files belong to the user who runs tiervm.
fn permissions(mode: u32) -> Mode {
    Mode::from_raw_mode(mode & 0o1777)
}

/// Appending is left out: the guest says where each write goes.
fn open_flags(guest_flags: u32) -> OFlags {
    OFlags::from_bits_truncate(guest_flags) & (OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC)
}

impl Server {
    pub(super) fn new(view: View) -> Self {
        Self {
            view,
            fids: HashMap::new(),
            listed: Total::default(),
            nodes: Nodes::default(),
            inodes: HashMap::new(),
        }
    }

    pub(super) fn forget_session(&mut self) {
        self.fids.clear();
    }

    /// None if the message is too short even to be refused.
    pub(super) fn answer(&mut self, message: &[u8]) -> Option<Vec<u8>> {
        let mut request = Decoder(message);
        let (_size, kind, tag) = (request.u32().ok()?, request.u8().ok()?, request.u16().ok()?);
        Some(match self.dispatch(kind, &mut request) {
            Ok(body) => wire::message(kind + 1, tag, &body),
            Err(errno) => {
                let body = reply().u32(errno.raw_os_error().cast_unsigned());
                wire::message(wire::ERROR + 1, tag, &body)
            }
        })
    }

    fn dispatch(&mut self, kind: u8, request: &mut Decoder) -> Reply {
        // Every request is answered before the next is read, so there is never one to cancel.
        if kind == wire::FLUSH {
            return Ok(reply());
        }
        let fid = request.u32()?;
        match kind {
            wire::VERSION => self.version(fid, request.text()?),
            wire::ATTACH => self.attach(fid),
            wire::WALK => self.walk(fid, request),
            wire::CLUNK => self.fids.remove(&fid).map(|_| reply()).ok_or(Errno::BADF),
            wire::OPEN => self.open(fid, open_flags(request.u32()?)),
            wire::CREATE => self.create(fid, request),
            wire::READ => self.read(fid, request.u64()?, request.u32()?),
            wire::WRITE => {
                let (offset, count) = (request.u64()?, request.u32()?);
                let data = request.bytes(count as usize)?;
                Ok(reply().count(rustix::io::pwrite(self.file(fid)?, data, offset)?))
            }
            wire::FSYNC => self
                .fid(fid)?
                .file
                .as_ref()
                .map_or(Ok(()), fs::fsync)
                .map(|()| reply()),
            wire::READDIR => self.read_folder(fid, request.u64()?, request.u32()?),
            wire::READLINK => {
                let target = fs::readlinkat(self.locate(fid, Access::Passage)?, "", [])?;
                Ok(reply().text(target.as_bytes()))
            }
            wire::GETATTR => self.attributes(fid),
            wire::SETATTR => self.set_attributes(fid, request),
            wire::STATFS => self.file_system(fid),
            wire::MKDIR | wire::MKNOD | wire::SYMLINK => self.make(kind, fid, request),
            wire::LINK => self.link(fid, request.u32()?, request.name()?),
            wire::RENAMEAT => self.rename(fid, request.name()?, request.u32()?, request.name()?),
            wire::UNLINKAT => {
                let (folder, name) = (self.locate(fid, Access::Write)?, request.name()?);
                let flags = AtFlags::from_bits_truncate(request.u32()?) & AtFlags::REMOVEDIR;
                fs::unlinkat(folder, name, flags).map(|()| reply())
            }
            // The guest's kernel enforces locks among its own processes; the host's are not seen.
            wire::LOCK => Ok(reply().u8(0)),
            wire::GETLOCK => Ok(reply().u8(UNLOCKED).u64(0).u64(0).u32(0).text(b"")),
            _ => Err(Errno::OPNOTSUPP),
        }
    }

    fn fid(&self, fid: u32) -> Result<&Fid> {
        self.fids.get(&fid).ok_or(Errno::BADF)
    }

    fn file(&self, fid: u32) -> Result<&OwnedFd> {
        self.fid(fid)?.file.as_ref().ok_or(Errno::BADF)
    }

    /// A descriptor that names the file without opening it; still good if it was unlinked open.
    fn locate(&self, fid: u32, needs: Access) -> Result<OwnedFd> {
        let Fid { path, file, .. } = self.fid(fid)?;
        match file {
            Some(file) if self.view.access(path) >= needs => {
                rustix::io::fcntl_dupfd_cloexec(file, 0)
            }
            _ => self.view.open(path, OFlags::PATH, needs),
        }
    }

    fn bind(&mut self, fid: u32, path: PathBuf, file: Option<OwnedFd>) -> Result<()> {
        if self.fids.len() >= MOST_FIDS && !self.fids.contains_key(&fid) {
            return Err(Errno::NFILE);
        }
        self.fids.insert(
            fid,
            Fid {
                path,
                file,
                ..Fid::default()
            },
        );
        Ok(())
    }

    /// A file's type, version and number. Linux would not cache a file whose version is 0.
    fn qid(&mut self, stat: &Stat) -> Vec<u8> {
        let kind = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => 0x80,
            FileType::Symlink => 0x02,
            _ => 0,
        };
        let ranges = self.inodes.len() as u64;
        let range = *self
            .inodes
            .entry((stat.st_dev, stat.st_ino >> 48))
            .or_insert(ranges);
        reply()
            .u8(kind)
            .u32(1)
            .u64(range << 48 | stat.st_ino & ((1 << 48) - 1))
            .finish()
    }

    fn version(&mut self, longest_message: u32, dialect: &OsStr) -> Reply {
        self.forget_session();
        let dialect = if dialect == DIALECT {
            DIALECT
        } else {
            "unknown"
        };
        Ok(reply()
            .u32(longest_message.min(LONGEST_MESSAGE))
            .text(dialect.as_bytes()))
    }

    fn attach(&mut self, fid: u32) -> Reply {
        let root = self.view.stat(Path::new("/"))?;
        self.bind(fid, "/".into(), None)?;
        Ok(reply().bytes(&self.qid(&root)))
    }

    /// A walk that fails part of the way lists the steps that it took, and binds nothing.
    fn walk(&mut self, from: u32, request: &mut Decoder) -> Reply {
        let (to, steps) = (request.u32()?, request.u16()?);
        if steps > MOST_NAMES_A_WALK {
            return Err(Errno::INVAL);
        }
        let mut path = self.fid(from)?.path.clone();
        let mut qids = Vec::new();
        for step in 0..steps {
            path.push(request.name()?);
            match self.view.stat(&path) {
                Ok(stat) => qids.extend(self.qid(&stat)),
                Err(errno) if step == 0 => return Err(errno),
                Err(_) => return Ok(reply().u16(step).bytes(&qids)),
            }
        }
        self.bind(to, path, None)?;
        Ok(reply().u16(steps).bytes(&qids))
    }

    fn open(&mut self, fid: u32, flags: OFlags) -> Reply {
        let path = self.fid(fid)?.path.clone();
        let stat = self.view.stat(&path)?;
        let needs = if flags.is_empty() {
            Access::Read
        } else {
            Access::Write
        };
        let file = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => {
                Some(self.view.open(&path, flags | OFlags::NONBLOCK, needs)?)
            }
            FileType::Directory => None,
            _ => return Err(Errno::PERM),
        };
        self.bind(fid, path, file)?;
        Ok(reply().bytes(&self.qid(&stat)).u32(0))
    }

    fn create(&mut self, fid: u32, request: &mut Decoder) -> Reply {
        let (name, flags, mode) = (request.name()?, request.u32()?, request.u32()?);
        let flags = open_flags(flags) | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(
            self.locate(fid, Access::Write)?,
            name,
            flags,
            permissions(mode),
        )?;
        let qid = self.qid(&fs::fstat(&file)?);
        self.bind(fid, self.fid(fid)?.path.join(name), Some(file))?;
        Ok(reply().bytes(&qid).u32(0))
    }

    fn read(&self, fid: u32, offset: u64, count: u32) -> Reply {
        let mut data = vec![0; count.min(LONGEST_READ) as usize];
        let count = rustix::io::pread(self.file(fid)?, &mut data, offset)?;
        Ok(reply().count(count).bytes(&data[..count]))
    }

    fn list(&self, folder: &Path) -> Result<Vec<OsString>> {
        let mut names = vec![".".into(), "..".into()];
        if self.view.access(folder) == Access::Passage {
            names.extend(self.view.names_in_passage(folder));
            return Ok(names);
        }
        for entry in fs::Dir::new(self.view.open(folder, OFlags::DIRECTORY, Access::Read)?)? {
            let name = OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned();
            names.extend(Some(name).filter(|name| name != "." && name != ".."));
        }
        Ok(names)
    }

    /// An entry's offset is the index of the one after it.
    fn read_folder(&mut self, fid: u32, offset: u64, room: u32) -> Reply {
        let folder = self.fid(fid)?.path.clone();
        let listing = match offset {
            0 => Listing::new(self.list(&folder)?, &self.listed)?,
            _ => std::mem::take(&mut self.fids.entry(fid).or_default().listing),
        };
        let mut entries = Vec::new();
        for (next, name) in (1..)
            .zip(&listing.names)
            .skip(usize::try_from(offset).unwrap_or(usize::MAX))
        {
            let path = match name.as_bytes() {
                b"." => folder.clone(),
                b".." => folder.parent().unwrap_or(&folder).to_owned(),
                _ => folder.join(name),
            };
            let Ok(stat) = self.view.stat(&path) else {
                continue;
            };
            let kind = (self.nodes.mode(&stat) >> 12).to_le_bytes()[0];
            let entry = reply()
                .bytes(&self.qid(&stat))
                .u64(next)
                .u8(kind)
                .text(name.as_bytes());
            if entries.len() + entry.len() > room.min(LONGEST_READ) as usize {
                break;
            }
            entries.extend(entry.finish());
        }
        self.fids.entry(fid).or_default().listing = listing;
        Ok(reply().count(entries.len()).bytes(&entries))
    }

    fn attributes(&mut self, fid: u32) -> Reply {
        let stat = fs::fstat(self.locate(fid, Access::Passage)?)?;
        let start = reply().u64(BASIC_ATTRIBUTES).bytes(&self.qid(&stat));
        let start = start
            .u32(self.nodes.mode(&stat))
            .u32(stat.st_uid)
            .u32(stat.st_gid);
        let sizes = [stat.st_size, stat.st_blksize, stat.st_blocks].map(i64::cast_unsigned);
        let times = [
            (stat.st_atime, stat.st_atime_nsec),
            (stat.st_mtime, stat.st_mtime_nsec),
            (stat.st_ctime, stat.st_ctime_nsec),
        ];
        let times = times
            .into_iter()
            .flat_map(|(seconds, nanos)| [seconds.cast_unsigned(), nanos]);
        let fields = [stat.st_nlink, stat.st_rdev]
            .into_iter()
            .chain(sizes)
            .chain(times);
        // Then the birth time, generation and data version, which the mask leaves out.
        Ok(fields.chain([0; 4]).fold(start, Encoder::u64))
    }

    /// A change of owner is ignored, as every file is the user's.
    fn set_attributes(&self, fid: u32, request: &mut Decoder) -> Reply {
        let (fields, mode) = (request.u32()?, request.u32()?);
        let (_owner_and_group, size) = (request.u64()?, request.u64()?);
        let mut time = |set: u32, given: u32| -> Result<Timespec> {
            let (tv_sec, nanos) = (request.u64()?.cast_signed(), request.u64()?.cast_signed());
            let tv_nsec = match (fields & set != 0, fields & given != 0) {
                (true, true) => nanos,
                (true, false) => fs::UTIME_NOW,
                (false, _) => fs::UTIME_OMIT,
            };
            Ok(Timespec { tv_sec, tv_nsec })
        };
        let times = Timestamps {
            last_access: time(SET_ATIME, ATIME_GIVEN)?,
            last_modification: time(SET_MTIME, MTIME_GIVEN)?,
        };
        let target = self.locate(fid, Access::Write)?;
        let kind = FileType::from_raw_mode(fs::fstat(&target)?.st_mode);
        // This leads to the very file, even a symbolic link, and never through it.
        let pinned = format!("/proc/self/fd/{}", target.as_raw_fd());
        if fields & SET_SIZE != 0 && kind == FileType::RegularFile {
            fs::ftruncate(&target, size).or_else(|_| {
                let flags = OFlags::WRONLY | OFlags::CLOEXEC;
                fs::ftruncate(fs::open(&pinned, flags, Mode::empty())?, size)
            })?;
        }
        if fields & SET_MODE != 0 && kind != FileType::Symlink {
            fs::chmodat(CWD, &pinned, permissions(mode), AtFlags::empty())?;
        }
        if fields & (SET_ATIME | SET_MTIME) != 0 {
            fs::utimensat(CWD, &pinned, &times, AtFlags::empty())?;
        }
        Ok(reply())
    }

    fn file_system(&self, fid: u32) -> Reply {
        let stat = fs::fstatvfs(self.locate(fid, Access::Passage)?)?;
        let narrow = |value| u32::try_from(value).map_err(|_| Errno::OVERFLOW);
        let counts = [
            stat.f_blocks,
            stat.f_bfree,
            stat.f_bavail,
            stat.f_files,
            stat.f_ffree,
            0,
        ];
        let start = reply().u32(0x0102_1997).u32(narrow(stat.f_frsize)?);
        Ok(counts
            .into_iter()
            .fold(start, Encoder::u64)
            .u32(narrow(stat.f_namemax)?))
    }

    fn make(&mut self, kind: u8, fid: u32, request: &mut Decoder) -> Reply {
        let (folder, name) = (self.locate(fid, Access::Write)?, request.name()?);
        match kind {
            wire::MKDIR => fs::mkdirat(&folder, name, permissions(request.u32()?))?,
            wire::MKNOD => {
                let mode = request.u32()?;
                (self.nodes).make(
                    &folder,
                    name,
                    FileType::from_raw_mode(mode),
                    permissions(mode),
                )?;
            }
            _ => fs::symlinkat(request.text()?, &folder, name)?,
        }
        Ok(reply().bytes(&self.qid(&fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?)))
    }

    /// The file must be writable already, or a link in a share would make it so.
    fn link(&self, folder: u32, file: u32, name: &OsStr) -> Reply {
        let old = &self.fid(file)?.path;
        let (old_folder, old_name) = old.parent().zip(old.file_name()).ok_or(Errno::PERM)?;
        let old_folder = self.view.open(old_folder, OFlags::PATH, Access::Write);
        let (old_folder, folder) = (
            old_folder.or(Err(Errno::XDEV))?,
            self.locate(folder, Access::Write)?,
        );
        fs::linkat(old_folder, old_name, folder, name, AtFlags::empty()).map(|()| reply())
    }

    fn rename(&mut self, from: u32, old_name: &OsStr, to: u32, new_name: &OsStr) -> Reply {
        let folders = (
            self.locate(from, Access::Write)?,
            self.locate(to, Access::Write)?,
        );
        fs::renameat(folders.0, old_name, folders.1, new_name)?;
        let old = self.fid(from)?.path.join(old_name);
        let new = self.fid(to)?.path.join(new_name);
        for fid in self.fids.values_mut() {
            if let Ok(rest) = fid.path.strip_prefix(&old) {
                fid.path = new.iter().chain(rest).collect();
            }
        }
        Ok(reply())
    }
}

#[cfg(test)]
mod tests;
