//! Finds the counter's readings and the pauses in an ELF file: by their bytes first, and then by decoding
//! only the functions in which those occur.

use std::ops::Range;

use super::bytes::{self, CONTEXT};
use super::flow::{ALIGNMENT, Flow};
use super::image::{Extent, Function, Image};
use crate::to_usize;

/// Small enough to be searched in the cache that reading it has filled.
const CHUNK_BYTES: u64 = 128 << 10;
// No file may make a mapping take long.
const MOST_HITS: usize = 1 << 16;
const MOST_DECODED_BYTES: u64 = 256 << 20;
const LARGEST_FUNCTION: u64 = 8 << 20;

/// Whole instructions, of which at least one is a reading or a pause.
#[derive(Debug, PartialEq, Eq)]
pub struct Site {
    pub offset: u64,
    pub code: Vec<u8>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub sites: Vec<Site>,
    /// The file offset of the first bytes that seem to be a reading, and cannot be proved one.
    pub doubt: Option<u64>,
}

struct Hit {
    address: u64,
    /// One that is missed changes no result, so it raises no doubt.
    is_pause: bool,
    code: Extent,
    /// The function that holds it.
    owner: Option<Function>,
    /// Of the functions that end between the last hit and this one, the last.
    before: Option<Function>,
}

/// Searches the part of the file at `offsets`.
pub fn find(image: &Image, offsets: &Range<u64>) -> Findings {
    let mut hits = search(image, offsets);
    let mut examiner = Examiner {
        image,
        budget: MOST_DECODED_BYTES,
        findings: Findings::default(),
    };
    if let Some(excess) = hits.get(MOST_HITS) {
        examiner.doubt(excess);
        hits.truncate(MOST_HITS);
    }
    attribute(image, &mut hits);
    for hits in hits.chunk_by(|a, b| a.owner.is_some() && a.owner == b.owner) {
        if examiner.examine(hits).is_none()
            && let Some(reading) = hits.iter().find(|hit| !hit.is_pause)
        {
            examiner.doubt(reading);
        }
    }
    let mut findings = examiner.findings;
    findings.sites.retain(|site| offsets.contains(&site.offset));
    findings
}

/// The hits, in the order of their addresses.
fn search(image: &Image, offsets: &Range<u64>) -> Vec<Hit> {
    let mut hits = Vec::new();
    for code in image.code() {
        let addresses = code.in_file(offsets).addresses();
        for start in addresses.clone().step_by(to_usize(CHUNK_BYTES)) {
            // An opcode may straddle two chunks.
            let chunk = image.read(code.at(start..addresses.end.min(start + CHUNK_BYTES + 2)));
            let Some(chunk) = chunk.filter(|_| hits.len() <= MOST_HITS) else {
                break;
            };
            let readings = bytes::hits(&chunk).map(|hit| (hit, false));
            let found = readings.chain(bytes::pauses(&chunk).map(|hit| (hit, true)));
            let found = found.filter(|&(hit, _)| (hit as u64) < CHUNK_BYTES);
            hits.extend(found.map(|(hit, is_pause)| Hit {
                is_pause,
                address: start + hit as u64,
                code,
                owner: None,
                before: None,
            }));
        }
    }
    hits.sort_by_key(|hit| hit.address);
    hits
}

/// Gives each hit its function, or else the one before it. Tables are read only while needed.
fn attribute(image: &Image, hits: &mut [Hit]) {
    let addresses = Vec::from_iter(hits.iter().map(|hit| hit.address));
    for table in [
        Image::unwound_functions,
        Image::go_functions,
        Image::named_functions,
    ] {
        if hits.iter().all(|hit| hit.owner.is_some()) {
            return;
        }
        table(image, &mut |function| {
            let Range { start, end } = function.range;
            let index = |limit| addresses.partition_point(|&address| address < limit);
            let (first, after) = (index(start), index(end));
            for hit in hits[first..after]
                .iter_mut()
                .take_while(|hit| hit.owner.is_none())
            {
                hit.owner = Some(function.clone());
            }
            let rank = |function: &Function| (function.range.end, function.range.start);
            if let Some(next) = hits.get_mut(after)
                && next.before.as_ref().map(rank) < Some(rank(&function))
            {
                next.before = Some(function);
            }
        });
    }
    let mut last = None;
    for hit in hits {
        last = hit.before.take().or(last);
        hit.before = last.clone().filter(|it| it.range.end >= hit.code.address);
    }
}

struct Examiner<'a> {
    image: &'a Image<'a>,
    budget: u64,
    findings: Findings,
}

impl Examiner<'_> {
    fn doubt(&mut self, hit: &Hit) {
        let offset = hit.code.at(hit.address..hit.address).offset;
        self.findings.doubt.get_or_insert(offset);
    }

    fn read(&mut self, extent: Extent) -> Option<Vec<u8>> {
        (extent.bytes <= LARGEST_FUNCTION).then_some(())?;
        self.budget = self.budget.checked_sub(extent.bytes)?;
        self.image.read(extent)
    }

    /// Takes the hits of one function, or one hit that has none. None if it cannot be read.
    fn examine(&mut self, hits: &[Hit]) -> Option<()> {
        let first = hits.first()?;
        let unsized_before = first.before.as_ref().filter(|function| {
            function.range.is_empty() && first.address - function.range.start < CHUNK_BYTES
        });
        let Some(function) = first.owner.as_ref().or(unsized_before) else {
            return self.judge(first, false);
        };
        let Range { start, end } = function.range;
        let end = end.max(first.address + CONTEXT as u64) + ALIGNMENT;
        let extent = first.code.at(start..end);
        let code = self.read(extent).filter(|_| extent.address == start)?;
        let mut flow = Flow::of(function, &code);
        let mut windows = flow.windows();
        windows.retain(|window| first.owner.is_some() || window.contains(&first.address));
        for hit in hits {
            let next = windows.partition_point(|window| window.end <= hit.address);
            let is_handled = (windows.get(next)).is_some_and(|it| it.start <= hit.address);
            if !is_handled && !flow.is_other_code(hit.address) {
                self.judge(hit, flow.names(hit.address))?;
            }
        }
        self.findings
            .sites
            .extend(windows.iter().map(|window| Site {
                offset: extent.at(window.clone()).offset,
                code: code[to_usize(window.start - start)..to_usize(window.end - start)].to_vec(),
            }));
        Some(())
    }

    /// Decides whether a hit that no known instruction holds deserves a warning.
    fn judge(&mut self, hit: &Hit, is_named: bool) -> Option<()> {
        if hit.is_pause {
            return Some(());
        }
        let (code, address, context) = (hit.code, hit.address, CONTEXT as u64);
        let near = code.at(address.saturating_sub(context)..address + context);
        let resembles =
            bytes::resembles_reading(&self.read(near)?, to_usize(address - near.address));
        // Between known functions there is data, and code that has no tables.
        let mut is_swept_to = || {
            let start = hit.before.as_ref().map_or(code.address, |it| it.range.end);
            let hit = to_usize(address - start);
            // Data shows itself within a few instructions, and then the rest is not read.
            let ends = [address.min(start + 4096), address].map(|end| end + context);
            let head = self.read(code.at(start..ends[0]))?;
            bytes::sweeps_to_reading(&head, hit.min(4096))?;
            bytes::sweeps_to_reading(&self.read(code.at(start..ends[1]))?, hit)
        };
        if resembles || (hit.owner.is_none() && !is_named && is_swept_to() == Some(true)) {
            self.doubt(hit);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::Write;

    use proptest::prelude::*;
    use zerocopy::IntoBytes;

    use super::*;

    const ADDRESS: u64 = 0x40_0000;
    const TEXT: u64 = 0x400;
    /// rdtsc; shl rdx, 32; ret
    const READING: &[u8] = b"\x0f\x31\x48\xc1\xe2\x20\xc3";

    #[derive(Clone, Copy, Debug)]
    enum Table {
        None,
        Frames,
        Symbols,
        Go,
    }

    /// A file whose one function fills the first `bytes` of `text`.
    fn elf(text: &[u8], bytes: u32, table: Table) -> Vec<u8> {
        let size = u64::from(bytes);
        let (name, kind, words): (u64, u64, Vec<u64>) = match table {
            Table::None => (0, 0, vec![]),
            // A common entry with no augmentation, and one function.
            Table::Frames => (1, 1, vec![12, 0x10_7801_0001, 20 << 32 | 20, ADDRESS, size]),
            Table::Symbols => (0, 2, vec![1 << 48 | 2 << 32, ADDRESS, size]),
            Table::Go => {
                let magic = 0x0801_0000_ffff_fff1;
                (11, 1, vec![magic, 1, 0, ADDRESS, 0, 0, 0, 0, 72, 0, size])
            }
        };
        let (names, contents) = (b"\0.eh_frame\0.gopclntab\0", words.as_bytes());
        let headers: [[u64; 8]; 4] = [
            [
                0x01_0102_464c_457f,
                0,
                62 << 16 | 2,
                0,
                0,
                64,
                0,
                3 << 32 | 64 << 16,
            ],
            [3 << 32, 0, 0, 0x100, names.len() as u64, 0, 0, 0],
            [1 << 32, 6, ADDRESS, TEXT, text.len() as u64, 0, 0, 0],
            [
                kind << 32 | name,
                0,
                0,
                0x200,
                contents.len() as u64,
                0,
                0,
                0,
            ],
        ];
        let mut file = headers.as_bytes().to_vec();
        for (offset, part) in [(0x100, &names[..]), (0x200, contents), (TEXT, text)] {
            file.resize(to_usize(offset), 0);
            file.extend(part);
        }
        file
    }

    fn find_in(contents: &[u8]) -> Option<Findings> {
        let flags = rustix::fs::MemfdFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::memfd_create("image", flags).unwrap());
        file.write_all(contents).unwrap();
        Some(find(&Image::open(&file)?, &(0..u64::MAX)))
    }

    fn site(offset: u64) -> Findings {
        let code = READING[..6].to_vec();
        Findings {
            sites: vec![Site { offset, code }],
            doubt: None,
        }
    }

    #[test]
    fn each_table_of_functions_proves_a_reading() {
        for table in [Table::Frames, Table::Symbols, Table::Go] {
            assert_eq!(find_in(&elf(READING, 7, table)), Some(site(TEXT)));
        }
        assert_eq!(find_in(&elf(READING, 0, Table::Symbols)), Some(site(TEXT)));
    }

    #[test]
    fn a_reading_across_two_chunks_is_found_once() {
        let mut text = vec![0x90; to_usize(CHUNK_BYTES) - 1];
        text.extend(READING);
        let file = elf(&text, text.len().try_into().unwrap(), Table::Frames);
        assert_eq!(find_in(&file), Some(site(TEXT + CHUNK_BYTES - 1)));
    }

    #[test]
    fn a_reading_in_no_known_function_is_a_doubt() {
        for text in [READING, b"\x0f\x31\xc3"] {
            let findings = find_in(&elf(text, 0, Table::None)).unwrap();
            assert_eq!((findings.sites.len(), findings.doubt), (0, Some(TEXT)));
        }
    }

    #[test]
    fn data_after_a_function_is_neither() {
        let file = elf(b"\xc3\x12\xc4\x06\x0f\x31\x66\x99", 1, Table::Frames);
        assert_eq!(find_in(&file), Some(Findings::default()));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 5_000,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn sites_in_a_damaged_file_are_still_its_own_bytes(
            table in prop::sample::select(&[Table::Frames, Table::Symbols, Table::Go][..]),
            words in prop::collection::vec((2..76_usize, 0..64_u32, -9..9_i64), 1..4),
        ) {
            let mut file = elf(READING, 7, table);
            for (index, bit, near) in words {
                let word = (2_u64 << bit).wrapping_add_signed(near);
                file[index * 8..][..8].copy_from_slice(&word.to_le_bytes());
            }
            for Site { offset, code } in find_in(&file).unwrap_or_default().sites {
                prop_assert!(file[to_usize(offset)..].starts_with(&code));
            }
        }
    }
}
