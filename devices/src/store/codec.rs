//! Compression of single pages.

use parking_lot::Mutex;
use tiervm_units::{PAGE_SIZE, PageData};
use zstd::zstd_safe::{CCtx, DCtx};

/// Room for the worst that either algorithm makes of a page.
pub type Buffer = [u8; PAGE_SIZE + 512];

#[derive(Clone, Copy, Debug)]
pub enum Algorithm {
    Zstd { level: i32 },
    Lz4,
}

pub struct Codec {
    algorithm: Algorithm,
    // zstd's contexts are costly to make, and too large to keep one for each vCPU thread.
    compressors: Mutex<Vec<CCtx<'static>>>,
    decompressors: Mutex<Vec<DCtx<'static>>>,
}

impl Codec {
    pub fn new(algorithm: Algorithm) -> Self {
        Self {
            algorithm,
            compressors: Mutex::default(),
            decompressors: Mutex::default(),
        }
    }

    pub fn compress<'a>(&self, page: &PageData, buffer: &'a mut Buffer) -> Option<&'a [u8]> {
        let length = match self.algorithm {
            Algorithm::Zstd { level } => borrow(&self.compressors, |zstd| {
                zstd.compress(&mut buffer[..], page, level)
            })
            .ok(),
            Algorithm::Lz4 => lz4_flex::compress_into(page, buffer).ok(),
        }?;
        Some(&buffer[..length])
    }

    /// Whether the payload made one whole page.
    pub fn decompress(&self, payload: &[u8], page: &mut PageData) -> bool {
        let length = match self.algorithm {
            Algorithm::Zstd { .. } => borrow(&self.decompressors, |zstd| {
                zstd.decompress(&mut page[..], payload)
            })
            .ok(),
            Algorithm::Lz4 => lz4_flex::decompress_into(payload, page).ok(),
        };
        length == Some(PAGE_SIZE)
    }
}

fn borrow<C: Default, T>(spares: &Mutex<Vec<C>>, work: impl FnOnce(&mut C) -> T) -> T {
    let spare = spares.lock().pop();
    let mut context = spare.unwrap_or_default();
    let result = work(&mut context);
    spares.lock().push(context);
    result
}
