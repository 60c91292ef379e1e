//! Hardware accessed bits (EPT or NPT), through the kernel's idle-page bitmap.
//!
//! A page was touched if it is mapped and the bitmap does not call it idle. The bitmap errs in two
//! ways, and both are mended by unmapping a few pages, which makes their bits the software ones:
//!
//! - It cannot mark a page that is not on an LRU list, such as one still in a per-CPU batch, and
//!   that page would look touched for ever. So the marks are read back.
//! - It clears accessed bits without flushing TLBs, and a processor sets no bit for a page whose
//!   translation it still holds: the hottest pages would look idle. Unmapping any page that KVM
//!   has mapped makes it flush every vCPU's TLB. That follows the kernel's source: QEMU flushes at
//!   every exit, so no test has seen it matter.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tiervm_units::{PAGE_BYTES, Page, PageRange};

use super::Tracker;
use crate::error::{Result, failed_to};
use crate::locks::assert_unlocked;
use crate::ram::{PAGEMAP_PRESENT, Ram};

const BITMAP: &str = "/sys/kernel/mm/page_idle/bitmap";
const SECOND_LEVEL_SWITCHES: [&str; 2] = [
    "/sys/module/kvm_intel/parameters/ept",
    "/sys/module/kvm_amd/parameters/npt",
];
const GENERATIONS_SWITCH: &str = "/sys/kernel/mm/lru_gen/enabled";
const PAGEMAP_FRAME: u64 = (1 << 55) - 1;
const WORD_BYTES: u64 = 8;
const FRAMES_A_WORD: u64 = 64;

pub(super) struct Hardware {
    ram: Arc<Ram>,
    bitmap: File,
}

/// A mapped page, and the host's frame that holds it.
#[derive(Clone, Copy)]
struct Mapped {
    page: Page,
    frame: u64,
}

/// Says what stops the hardware tracker on this host, if anything does.
pub fn check_hardware_tracker() -> std::result::Result<(), String> {
    open_bitmap().map(drop)
}

fn open_bitmap() -> std::result::Result<File, String> {
    let is_on = |path| fs::read_to_string(path).is_ok_and(|flag| matches!(flag.trim(), "Y" | "1"));
    if !SECOND_LEVEL_SWITCHES.into_iter().any(is_on) {
        return Err("KVM uses neither EPT nor NPT".into());
    }
    let has_generations =
        fs::read_to_string(GENERATIONS_SWITCH).is_ok_and(|features| features.trim() != "0x0000");
    // Without swap it leaves shared memory alone.
    if has_generations && rustix::system::sysinfo().totalswap > 0 {
        return Err("the host's multi-generational LRU clears accessed bits unseen".into());
    }
    let bitmap = File::options().read(true).write(true).open(BITMAP);
    let bitmap = bitmap.map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => "the kernel was built without CONFIG_IDLE_PAGE_TRACKING".into(),
        _ => format!("it needs root, to write {BITMAP} ({cause})"),
    })?;
    match sees_frame_numbers() {
        Ok(true) => Ok(bitmap),
        _ => Err("it needs CAP_SYS_ADMIN, to see frame numbers in /proc/self/pagemap".into()),
    }
}

/// Without the capability they all read as zero.
fn sees_frame_numbers() -> io::Result<bool> {
    let mut entry = [0; 8];
    let on_the_stack = entry.as_ptr() as u64 / PAGE_BYTES;
    File::open("/proc/self/pagemap")?.read_exact_at(&mut entry, on_the_stack * WORD_BYTES)?;
    Ok(u64::from_ne_bytes(entry) & PAGEMAP_FRAME != 0)
}

impl Hardware {
    pub(super) fn open(ram: &Arc<Ram>) -> std::result::Result<Self, String> {
        Ok(Self {
            bitmap: open_bitmap()?,
            ram: ram.clone(),
        })
    }

    /// The touched pages of `range`, by frame.
    fn touched(&self, range: PageRange) -> Result<Vec<Mapped>> {
        let entries = range.pages().zip(self.ram.pagemap(range)?);
        let mapped = entries.filter(|(_, entry)| entry & PAGEMAP_PRESENT != 0);
        let mut mapped: Vec<_> = mapped
            .map(|(page, entry)| Mapped {
                page,
                frame: entry & PAGEMAP_FRAME,
            })
            .collect();
        mapped.sort_unstable_by_key(|mapped| mapped.frame);
        self.not_idle(&mapped)
    }

    /// Reading folds the accessed bits into the bitmap, where they stay until the next marking.
    fn not_idle(&self, pages: &[Mapped]) -> Result<Vec<Mapped>> {
        let mut found = Vec::new();
        for (offset, mut bytes, pages) in stretches(pages) {
            at_any_frame(self.bitmap.read_exact_at(&mut bytes, offset))?;
            let is_idle = |mapped: &Mapped| {
                let (byte, bit) = position(mapped.frame, offset);
                bytes[byte] & bit != 0
            };
            found.extend(pages.iter().filter(|mapped| !is_idle(mapped)));
        }
        Ok(found)
    }

    /// The kernel ORs what is written, so other processes' frames are left alone.
    fn mark_idle(&self, pages: &[Mapped]) -> Result<()> {
        stretches(pages).try_for_each(|(offset, mut bytes, pages)| {
            for mapped in pages {
                let (byte, bit) = position(mapped.frame, offset);
                bytes[byte] |= bit;
            }
            at_any_frame(self.bitmap.write_all_at(&bytes, offset))
        })
    }
}

impl Tracker for Hardware {
    fn name(&self) -> &'static str {
        "hardware"
    }

    fn peek(&self, range: PageRange) -> Result<Vec<bool>> {
        assert_unlocked();
        Ok(as_bits(range, &self.touched(range)?))
    }

    /// Only touched pages are marked, so a first touch of any other meanwhile is not lost.
    fn take(&self, range: PageRange) -> Result<Vec<bool>> {
        assert_unlocked();
        let touched = self.touched(range)?;
        self.mark_idle(&touched)?;
        // Several, since KVM has not mapped a page that only the VMM has touched.
        let to_flush = [
            touched.first(),
            touched.get(touched.len() / 2),
            touched.last(),
        ];
        let unmarked = self.not_idle(&touched)?;
        let mut pages: Vec<Page> = unmarked
            .iter()
            .chain(to_flush.into_iter().flatten())
            .map(|m| m.page)
            .collect();
        pages.sort_unstable();
        pages.dedup();
        PageRange::runs(pages)
            .into_iter()
            .try_for_each(|run| self.ram.unmap(run))?;
        Ok(as_bits(range, &touched))
    }

    /// The bitmap counts a read of the file as a touch, but an unmapped page is never asked about.
    fn overlook_read(&self, range: PageRange) -> Result<()> {
        self.ram.unmap(range)
    }
}

/// Splits pages that are sorted by frame into stretches of neighbouring words: each one's offset
/// in the bitmap, zeros for its length, and its pages. The kernel works for every frame it reads.
fn stretches(pages: &[Mapped]) -> impl Iterator<Item = (u64, Vec<u8>, &[Mapped])> {
    let word = |mapped: &Mapped| mapped.frame / FRAMES_A_WORD;
    pages
        .chunk_by(move |a, b| word(b) - word(a) <= 1)
        .map(move |pages| {
            let words = word(&pages[0])..=word(&pages[pages.len() - 1]);
            (
                words.start() * WORD_BYTES,
                vec![0; words.count() * size_of::<u64>()],
                pages,
            )
        })
}

/// A frame's byte in a stretch, and its bit. Words are in the host's order: little-endian.
fn position(frame: u64, offset: u64) -> (usize, u8) {
    (
        usize::try_from(frame / 8 - offset).unwrap_or(usize::MAX),
        1 << (frame % 8),
    )
}

/// The file ends before a last word that the host's frames only part fill. Those frames are then
/// never marked, which is mended like any other failure to mark.
fn at_any_frame(result: io::Result<()>) -> Result<()> {
    match result {
        Err(end)
            if matches!(
                end.kind(),
                io::ErrorKind::UnexpectedEof | io::ErrorKind::WriteZero
            ) =>
        {
            Ok(())
        }
        result => result.map_err(failed_to("use the idle-page bitmap")),
    }
}

fn as_bits(range: PageRange, touched: &[Mapped]) -> Vec<bool> {
    let mut bits = vec![false; range.count as usize];
    for mapped in touched {
        bits[mapped.page.index() - range.start.index()] = true;
    }
    bits
}
