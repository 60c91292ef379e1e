//! The files of /proc/PID that list a process's mappings.

use std::fmt::Write;

use tiervm_firmware::memory_map::{PROGRAM_END, VDSO};
use tiervm_units::{HUGE_BYTES, PAGE_BYTES};

use super::proc::kilobytes;
use crate::machine::Protection;
use crate::process::Process;
use crate::space::{Area, EVERYTHING, Mode};

fn role(process: &Process, area: &Area) -> Option<&'static str> {
    let heap = process.space.heap();
    match area.range.end {
        _ if !area.is_anonymous() => None,
        PROGRAM_END => Some("stack"),
        end => (area.range.start < heap.end && heap.start < end).then_some("heap"),
    }
}

const NAME_COLUMN: usize = 73;

pub fn described_areas(process: &Process, with_sizes: bool) -> String {
    let line = |area: &Area| {
        let std::ops::Range { start, end } = area.range;
        let rights = [
            (Protection::READ, 'r'),
            (Protection::WRITE, 'w'),
            (Protection::EXECUTE, 'x'),
        ];
        let letter = |(right, letter)| {
            if area.protection.allows(right) {
                letter
            } else {
                '-'
            }
        };
        let rights = String::from_iter(rights.map(letter));
        let sharing = if area.is_shared() { 's' } else { 'p' };
        let (offset, inode, name) = match area.file() {
            Some(file) => (
                area.offset(start),
                file.status().map_or(0, |status| status.inode),
                file.path().display().to_string(),
            ),
            None => (
                0,
                0,
                role(process, area).map_or(String::new(), |role| format!("[{role}]")),
            ),
        };
        let sizes = with_sizes.then(|| sizes(process, std::slice::from_ref(area)).0);
        let sizes = sizes.unwrap_or_default();
        let line = format!("{start:08x}-{end:08x} {rights}{sharing} {offset:08x} 00:00 {inode} ");
        // As in Linux, names start in one column. So the digits of a host's inode change no line's length.
        let width = if name.is_empty() { 0 } else { NAME_COLUMN };
        format!("{line:width$}{name}\n{sizes}")
    };
    let areas = String::from_iter(process.space.areas(&EVERYTHING).iter().map(line));
    let vdso_end = VDSO + PAGE_BYTES;
    format!("{areas}{VDSO:x}-{vdso_end:x} r-xp 00000000 00:00 0 [vdso]\n")
}

/// Pages that have no file are the dirty ones. Also returns the parts of `Pss`.
fn sizes(process: &Process, areas: &[Area]) -> (String, String) {
    let (mut size, mut locked, mut anonymous, mut held) = (0, 0, 0, [[0; 2]; 2]);
    // In 4,096ths of a byte, so that many small shares add up.
    let mut shares = [0; 3];
    for area in areas {
        size += area.range.end - area.range.start;
        for page in process.space.pages_held(area) {
            held[usize::from(page.mappings > 1)][usize::from(page.is_file)] += PAGE_BYTES;
            locked += PAGE_BYTES * u64::from(area.wishes.is_locked);
            let kind = if page.is_file {
                1
            } else {
                2 * usize::from(page.is_borrowed)
            };
            shares[kind] += PAGE_BYTES * PAGE_BYTES / u64::from(page.mappings);
            anonymous += PAGE_BYTES * u64::from(kind == 0);
        }
    }
    let [own, files, shared] = shares.map(|it| it / PAGE_BYTES);
    let [[private_dirty, private_clean], [shared_dirty, shared_clean]] = held;
    let all = held.as_flattened().iter().sum();
    let page_bytes = match areas {
        [area] if area.is_dax() => HUGE_BYTES,
        _ => PAGE_BYTES,
    };
    let sizes = kilobytes(&[
        ("Size", size),
        ("KernelPageSize", page_bytes),
        ("Rss", all),
        ("Pss", own + files + shared),
        ("Shared_Clean", shared_clean),
        ("Shared_Dirty", shared_dirty),
        ("Private_Clean", private_clean),
        ("Private_Dirty", private_dirty),
        ("Anonymous", anonymous),
        (
            "AnonHugePages",
            areas.iter().map(|it| process.space.huge_bytes(it)).sum(),
        ),
        ("Swap", 0),
        ("Locked", locked),
    ]);
    (
        sizes,
        kilobytes(&[
            ("Pss_Anon", own),
            ("Pss_File", files),
            ("Pss_Shmem", shared),
        ]),
    )
}

pub fn rollup(process: &Process) -> String {
    let (sizes, parts) = sizes(process, &process.space.areas(&EVERYTHING));
    format!("00000000-{PROGRAM_END:x} ---p 00000000 00:00 0 [rollup]\n{sizes}{parts}")
}

pub fn numa_maps(process: &Process) -> String {
    let line = |area: &Area| {
        let policy = area
            .wishes
            .policy
            .unwrap_or_else(|| process.space.own_policy());
        let mode = match policy.mode {
            Mode::Default => "default",
            Mode::Preferred => "prefer",
            Mode::Bind => "bind",
            Mode::Interleave => "interleave",
            Mode::Local => "local",
            Mode::PreferredMany => "prefer (many)",
            Mode::WeightedInterleave => "weighted interleave",
        };
        let mut line = format!("{:08x} {mode}", area.range.start);
        let separators = std::iter::once(':').chain(std::iter::repeat(','));
        line.extend(
            separators
                .zip(policy.nodes.iter())
                .map(|(before, node)| format!("{before}{node}")),
        );
        line.extend(
            area.file()
                .map(|file| format!(" file={}", file.path().display()).replace('\n', "\\012")),
        );
        line.extend(role(process, area).map(|role| format!(" {role}")));
        let mut counts = vec![0; process.kernel.nodes().len()];
        (process.space.nodes_of(area.range.clone()).iter())
            .for_each(|(_, node)| counts[*node] += 1);
        for (node, count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            let _ = write!(line, " N{node}={count}");
        }
        line + if counts.iter().any(|count| *count > 0) {
            " kernelpagesize_kB=4\n"
        } else {
            "\n"
        }
    };
    process.space.areas(&EVERYTHING).iter().map(line).collect()
}
