//! The block device (section 5.2), over a disk image or a tier.
//!
//! Data moves at once; a request is handed back when its storage says that it is due, so many can
//! be in flight and finish out of order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use vmm_sys_util::timerfd::TimerFd;

use super::queues::{LONGEST_QUEUE, Request};
use super::{Description, Device, Error, Queues};

const SECTOR: u32 = 512;
/// How much of a request is copied at a time: a multiple of every block size.
const PIECE: usize = 128 * 1024;
const SERIAL_BYTES: usize = 20;

/// What a block device holds. Offsets and lengths are whole blocks, and in range.
pub trait Storage: Send {
    fn bytes(&self) -> u64;
    fn block_bytes(&self) -> u32;
    fn is_read_only(&self) -> bool;
    /// Returns when the request is due.
    fn read(&mut self, offset: u64, into: &mut [u8]) -> io::Result<Instant>;
    /// Returns when the request is due, or None if there is no room for the data.
    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<Option<Instant>>;
    fn flush(&mut self) -> io::Result<()>;
    /// The guest no longer needs these bytes; they may read as anything.
    fn discard(&mut self, _offset: u64, _bytes: u64) {}
    /// A read that arrived at the first instant and was due at the second has just been handed back.
    fn finished_read(&mut self, _arrived: Instant, _due: Instant) {}
}

pub struct Block {
    storage: Box<dyn Storage>,
    serial: [u8; SERIAL_BYTES],
    in_flight: BinaryHeap<Reverse<InFlight>>,
    timer: TimerFd,
    buffer: Vec<u8>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct InFlight {
    due: Instant,
    head: u16,
    written: usize,
    read_since: Option<Instant>,
}

enum Outcome {
    DueAt(Instant),
    Refused,
    Unsupported,
}

impl Block {
    /// The guest reads the first 20 bytes of `name` as the serial number.
    pub fn new(name: &str, storage: Box<dyn Storage>) -> io::Result<Self> {
        let mut serial = [0; SERIAL_BYTES];
        serial
            .iter_mut()
            .zip(name.bytes())
            .for_each(|(to, from)| *to = from);
        Ok(Self {
            storage,
            serial,
            in_flight: BinaryHeap::new(),
            timer: TimerFd::new()?,
            buffer: vec![0; PIECE],
        })
    }

    fn start(&mut self, mut request: Request, writes_through: bool) -> Result<InFlight, Error> {
        let arrived = Instant::now();
        let (mut kind, mut sector) = ([0; 4], [0; 8]);
        request.read(&mut kind)?;
        request.read(&mut [0; 4])?;
        request.read(&mut sector)?;
        let (kind, sector) = (u32::from_le_bytes(kind), u64::from_le_bytes(sector));
        let data_bytes = request.output.available_bytes().checked_sub(1);
        let status_buffer = data_bytes.and_then(|bytes| request.output.split_at(bytes).ok());
        let mut status_buffer = status_buffer.ok_or(Error::Driver("left no room for a status"))?;
        let outcome = match kind {
            VIRTIO_BLK_T_IN => self.read(sector, &mut request)?,
            VIRTIO_BLK_T_OUT => self.write(sector, &mut request, writes_through)?,
            VIRTIO_BLK_T_DISCARD => self.discard(&mut request)?,
            VIRTIO_BLK_T_FLUSH => self.storage.flush().map(|()| Outcome::DueAt(arrived))?,
            VIRTIO_BLK_T_GET_ID => request
                .write(&self.serial)
                .map(|()| Outcome::DueAt(arrived))?,
            _ => Outcome::Unsupported,
        };
        let (status, due) = match outcome {
            Outcome::DueAt(due) => (VIRTIO_BLK_S_OK, due),
            Outcome::Refused => (VIRTIO_BLK_S_IOERR, arrived),
            Outcome::Unsupported => (VIRTIO_BLK_S_UNSUPP, arrived),
        };
        status_buffer.write_obj(status.to_le_bytes()[0])?;
        // The length counts only bytes written without a gap from the first.
        let is_filled = request.output.available_bytes() == 0;
        Ok(InFlight {
            due,
            head: request.head,
            written: request.output.bytes_written() + usize::from(is_filled),
            read_since: (kind == VIRTIO_BLK_T_IN).then_some(arrived),
        })
    }

    /// The offset of `bytes` from `sector` on, if they are whole blocks of the device.
    fn place(&self, sector: u64, bytes: u64) -> Option<u64> {
        let block = u64::from(self.storage.block_bytes());
        let offset = sector.checked_mul(SECTOR.into())?;
        let is_aligned = offset.is_multiple_of(block) && bytes.is_multiple_of(block);
        (is_aligned && offset.checked_add(bytes)? <= self.storage.bytes()).then_some(offset)
    }

    fn read(&mut self, sector: u64, request: &mut Request) -> Result<Outcome, Error> {
        let Some(mut offset) = self.place(sector, request.output.available_bytes() as u64) else {
            return Ok(Outcome::Refused);
        };
        let mut due = Instant::now();
        while let length @ 1.. = request.output.available_bytes().min(PIECE) {
            due = due.max(self.storage.read(offset, &mut self.buffer[..length])?);
            request.write(&self.buffer[..length])?;
            offset += length as u64;
        }
        Ok(Outcome::DueAt(due))
    }

    fn write(&mut self, sector: u64, request: &mut Request, flush: bool) -> Result<Outcome, Error> {
        let place = self.place(sector, request.input.available_bytes() as u64);
        let Some(mut offset) = place.filter(|_| !self.storage.is_read_only()) else {
            return Ok(Outcome::Refused);
        };
        let mut due = Instant::now();
        while let length @ 1.. = request.input.available_bytes().min(PIECE) {
            request.read(&mut self.buffer[..length])?;
            match self.storage.write(offset, &self.buffer[..length])? {
                Some(piece_due) => due = due.max(piece_due),
                None => return Ok(Outcome::Refused),
            }
            offset += length as u64;
        }
        if flush {
            self.storage.flush()?;
        }
        Ok(Outcome::DueAt(due))
    }

    fn discard(&mut self, request: &mut Request) -> Result<Outcome, Error> {
        let (mut sector, mut sectors, mut flags) = ([0; 8], [0; 4], [0; 4]);
        request.read(&mut sector)?;
        request.read(&mut sectors)?;
        request.read(&mut flags)?;
        if flags != [0; 4] {
            return Ok(Outcome::Unsupported);
        }
        let bytes = u64::from(u32::from_le_bytes(sectors)) * u64::from(SECTOR);
        let is_allowed = !self.storage.is_read_only() && request.input.available_bytes() == 0;
        Ok(
            match self
                .place(u64::from_le_bytes(sector), bytes)
                .filter(|_| is_allowed)
            {
                Some(offset) => {
                    self.storage.discard(offset, bytes);
                    Outcome::DueAt(Instant::now())
                }
                None => Outcome::Refused,
            },
        )
    }

    /// Hands back what is due, and sets the timer for what is not.
    fn finish_due(&mut self, queues: &mut Queues) -> Result<(), Error> {
        while let Some(Reverse(next)) = self.in_flight.peek() {
            let wait = next.due.saturating_duration_since(Instant::now());
            if !wait.is_zero() {
                return Ok(self.timer.reset(wait, None).map_err(io::Error::from)?);
            }
            queues.complete(0, next.head, next.written)?;
            if let Some(arrived) = next.read_since {
                self.storage.finished_read(arrived, next.due);
            }
            self.in_flight.pop();
        }
        Ok(())
    }
}

impl Device for Block {
    fn description(&self) -> Description {
        let block_bytes = self.storage.block_bytes();
        let mut configuration = vec![0; 48];
        configuration[..8]
            .copy_from_slice(&(self.storage.bytes() / u64::from(SECTOR)).to_le_bytes());
        for (offset, value) in [
            (12, u32::from(LONGEST_QUEUE) - 2), // seg_max
            (20, block_bytes),                  // blk_size
            (36, u32::MAX / 1024 * 8),          // max_discard_sectors
            (40, 1),                            // max_discard_seg
            (44, block_bytes / SECTOR),         // discard_sector_alignment
        ] {
            configuration[offset..][..4].copy_from_slice(&value.to_le_bytes());
        }
        let access = match self.storage.is_read_only() {
            true => VIRTIO_BLK_F_RO,
            false => VIRTIO_BLK_F_DISCARD,
        };
        Description {
            id: VIRTIO_ID_BLOCK,
            features: vec![
                VIRTIO_BLK_F_SEG_MAX,
                VIRTIO_BLK_F_BLK_SIZE,
                VIRTIO_BLK_F_FLUSH,
                access,
            ],
            queues: 1,
            configuration,
            source: Some(self.timer.as_raw_fd()),
        }
    }

    fn serve(&mut self, queues: &mut Queues) -> Result<(), Error> {
        // A driver that cannot ask for a flush may count on every write being stable.
        let writes_through = !queues.has_feature(VIRTIO_BLK_F_FLUSH);
        self.finish_due(queues)?;
        while let Some(request) = queues.pop(0)? {
            if self.in_flight.len() >= LONGEST_QUEUE.into() {
                return Err(Error::Driver("reused descriptors that were in flight"));
            }
            let started = self.start(request, writes_through)?;
            self.in_flight.push(Reverse(started));
            self.finish_due(queues)?;
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.in_flight.clear();
    }
}

/// A raw disk image.
pub struct Disk {
    file: File,
    bytes: u64,
    is_read_only: bool,
}

impl Disk {
    /// Opens and locks the image; for reading only if it cannot be written.
    pub fn open(path: &Path) -> io::Result<Self> {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        let (mut file, is_read_only) = match File::options().read(true).write(true).open(path) {
            Err(e) if matches!(e.kind(), PermissionDenied | ReadOnlyFilesystem) => {
                (File::open(path)?, true)
            }
            opened => (opened?, false),
        };
        let lock = if is_read_only {
            file.try_lock_shared()
        } else {
            file.try_lock()
        };
        if let Err(std::fs::TryLockError::WouldBlock) = lock {
            return Err(io::Error::other(
                "it is in use; give each guest a copy of its own",
            ));
        }
        let bytes = file.seek(io::SeekFrom::End(0))?;
        let mut magic = [0; 4];
        if file.read_exact_at(&mut magic, 0).is_ok() && magic == *b"QFI\xfb" {
            return Err(io::Error::other(
                "it is qcow2; convert it with `qemu-img convert -O raw`",
            ));
        }
        if bytes == 0 || !bytes.is_multiple_of(SECTOR.into()) {
            return Err(io::Error::other(
                "it is not one or more whole 512-byte sectors; size it with `truncate -s`",
            ));
        }
        Ok(Self {
            file,
            bytes,
            is_read_only,
        })
    }
}

impl Storage for Disk {
    fn bytes(&self) -> u64 {
        self.bytes
    }

    fn block_bytes(&self) -> u32 {
        SECTOR
    }

    fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    fn read(&mut self, offset: u64, into: &mut [u8]) -> io::Result<Instant> {
        self.file
            .read_exact_at(into, offset)
            .map(|()| Instant::now())
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<Option<Instant>> {
        self.file
            .write_all_at(data, offset)
            .map(|()| Some(Instant::now()))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }
}
