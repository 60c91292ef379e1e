//! Functions and source lines for frames, from symbols and debug information.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use gimli::{EndianSlice, LittleEndian};
use object::{Object, ObjectSection, ObjectSymbol, ReadRef, SymbolKind};

use crate::module::cached;
use crate::{Frame, Module};

/// Where distributions put the debug information that they strip, by build id.
const DEBUG_FILES: &str = "/usr/lib/debug/.build-id";
const LARGEST_SECTION: u64 = 2 << 30;

/// A place in a function. Several stand for one frame where functions are inlined.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// With no symbol, the file's name and an offset in it.
    pub function: String,
    /// The mapped file's name; empty for generated code.
    pub module: String,
    /// A path and a line.
    pub source: Option<(String, u32)>,
}

pub struct Names(HashMap<Frame, Vec<Location>>);

impl Names {
    /// Reads each file once, for all of its frames.
    pub fn of<'a>(frames: impl IntoIterator<Item = &'a Frame>) -> Self {
        let mut by_module: HashMap<_, (&Arc<Module>, Vec<u64>)> = HashMap::new();
        for Frame { module, offset } in frames {
            if let Some(module) = module {
                let known = by_module.entry(Arc::as_ptr(module));
                known.or_insert((module, Vec::new())).1.push(*offset);
            }
        }
        let mut names = HashMap::new();
        for (module, mut offsets) in by_module.into_values() {
            offsets.sort_unstable();
            offsets.dedup();
            for (offset, locations) in offsets.iter().zip(locate(module, &offsets)) {
                let (module, offset) = (Some(module.clone()), *offset);
                names.insert(Frame { module, offset }, locations);
            }
        }
        Self(names)
    }

    /// At least one, the innermost first.
    pub fn at(&self, frame: &Frame) -> Vec<Location> {
        let known = self.0.get(frame).filter(|known| !known.is_empty());
        known
            .cloned()
            .unwrap_or_else(|| vec![unnamed(frame.module.as_deref(), frame.offset)])
    }
}

fn unnamed(module: Option<&Module>, offset: u64) -> Location {
    let name = module.map(Module::name);
    Location {
        function: (name.as_ref())
            .map_or("[generated code]".into(), |it| format!("{it}+{offset:#x}")),
        module: name.unwrap_or_default(),
        source: None,
    }
}

fn debug_file<'a>(elf: &object::File<'a, impl ReadRef<'a>>) -> Option<File> {
    let (first, rest) = elf.build_id().ok()??.split_first()?;
    let rest = String::from_iter(rest.iter().map(|byte| format!("{byte:02x}")));
    File::open(format!("{DEBUG_FILES}/{first:02x}/{rest}.debug")).ok()
}

/// For each offset, or for none if the file is no ELF file.
fn locate(module: &Module, offsets: &[u64]) -> Vec<Vec<Location>> {
    let data = cached(&module.file);
    let Ok(elf) = object::File::parse(&data) else {
        return Vec::new();
    };
    let apart = debug_file(&elf).filter(|_| !elf.has_debug_symbols());
    let apart = apart.as_ref().map(cached);
    let apart = apart
        .as_ref()
        .and_then(|data| object::File::parse(data).ok());
    let described = apart.as_ref().unwrap_or(&elf);
    let mut symbols = functions(&elf);
    symbols.extend(apart.iter().flat_map(functions));
    symbols.sort_by_key(|(range, name)| (range.start, std::cmp::Reverse(name.len())));

    let sections = gimli::DwarfSections::load(|id| Ok::<_, ()>(section(described, id.name())));
    let sections = sections.unwrap_or_default();
    let dwarf = sections.borrow(|data| EndianSlice::new(data, LittleEndian));
    let lines = addr2line::Context::from_dwarf(dwarf).ok();
    let at = |&offset: &u64| {
        let Some(address) = module.linked_address(offset) else {
            return Vec::new();
        };
        let before = symbols.partition_point(|(range, _)| range.start <= address);
        let symbol = symbols[..before]
            .last()
            .filter(|it| it.0.contains(&address));
        let mut plain = unnamed(Some(module), offset);
        if let Some((_, name)) = symbol {
            plain.function = addr2line::demangle_auto(name.into(), None).into_owned();
        }
        let inlined = lines
            .as_ref()
            .map(|lines| with_lines(lines, address, &plain));
        inlined.filter(|it| !it.is_empty()).unwrap_or(vec![plain])
    };
    offsets.iter().map(at).collect()
}

fn functions<'a>(elf: &object::File<'a, impl ReadRef<'a>>) -> Vec<(Range<u64>, String)> {
    let all = elf.symbols().chain(elf.dynamic_symbols());
    let defined = all.filter(|it| it.kind() == SymbolKind::Text && it.size() > 0);
    let named = defined.filter_map(|it| {
        let extent = it.address()..it.address().saturating_add(it.size());
        Some((extent, it.name().ok()?.to_owned()))
    });
    named.collect()
}

fn section<'a>(elf: &object::File<'a, impl ReadRef<'a>>, name: &str) -> Cow<'a, [u8]> {
    let read = || {
        let data = elf.section_by_name(name)?.compressed_data().ok()?;
        (data.uncompressed_size <= LARGEST_SECTION).then(|| data.decompress().ok())?
    };
    read().unwrap_or_default()
}

fn with_lines(
    lines: &addr2line::Context<EndianSlice<LittleEndian>>,
    address: u64,
    plain: &Location,
) -> Vec<Location> {
    let Ok(mut frames) = lines.find_frames(address).skip_all_loads() else {
        return Vec::new();
    };
    let describe = |frame: addr2line::Frame<_>| {
        let name = (frame.function).and_then(|it| Some(it.demangle().ok()?.into_owned()));
        Location {
            function: name.unwrap_or_else(|| plain.function.clone()),
            module: plain.module.clone(),
            source: (frame.location).and_then(|it| Some((it.file?.to_owned(), it.line?))),
        }
    };
    (std::iter::from_fn(|| frames.next().ok()?).map(describe)).collect()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::{Modules, Stopped, unwind};

    fn module_of(bytes: &[u8]) -> Arc<Module> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        (Modules::default().of(&Arc::new(file), "/bin/damaged".as_ref())).unwrap()
    }

    #[test]
    fn a_damaged_file_gives_offsets_and_a_wild_stack_ends() {
        let whole = std::fs::read("/bin/true").unwrap();
        for seed in 0..200_usize {
            let mut bytes = whole[..whole.len() - seed % 2 * seed].to_vec();
            for step in 1..200 {
                let index = (seed + 1) * step * 7919 % bytes.len();
                bytes[index] = bytes[index].wrapping_add(0x9d);
            }
            let module = module_of(&bytes);
            let frame_at = |address: u64| Frame {
                module: Some(module.clone()),
                offset: address % whole.len() as u64,
            };
            let stopped = Stopped {
                rip: seed as u64 * 131,
                rsp: 0x1000,
                rbp: 0x2000,
            };
            let frames = unwind(stopped, 16, frame_at, |address| {
                Some(address.wrapping_mul(3))
            });
            let names = Names::of(&frames);
            assert!((1..=16).contains(&frames.len()));
            assert!(frames.iter().all(|it| names.at(it)[0].module == "damaged"));
        }
        let frame = Frame {
            module: Some(module_of(b"text")),
            offset: 2,
        };
        assert_eq!(Names::of([&frame]).at(&frame)[0].function, "damaged+0x2");
    }
}
