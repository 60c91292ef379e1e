//! /proc/PID, for each process.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use tiervm_units::{EmulatedInstant, PAGE_BYTES};

use super::maps::{described_areas, numa_maps, rollup};
use super::proc::kilobytes;
use super::set::Set;
use crate::base::{ThreadId, ticks};
use crate::process::Process;
use crate::process::paths::tree::{Generator, Node, ThreadGenerator};
use crate::process::paths::walk::Place;
use crate::process::table::Family;
use crate::process::traits::Traits;
use crate::space::{Area, EVERYTHING};

const FOLDERS: [&str; 2] = ["fd", "task"];
const LINKS: [&str; 3] = ["cwd", "exe", "root"];
const THREAD_FILES: [(&str, ThreadGenerator); 3] = [
    ("comm", |process, thread| name(process, thread) + "\n"),
    ("stat", stat),
    ("status", status),
];
const FILES: [(&str, Generator); 10] = [
    ("cgroup", |_| "0::/\n".into()),
    ("cmdline", command_line),
    ("environ", environment),
    ("maps", |process| described_areas(process, false)),
    ("mountinfo", |_| {
        "1 1 0:1 / / rw - tiervm tiervm rw\n".into()
    }),
    ("mounts", |_| "tiervm / tiervm rw 0 0\n".into()),
    ("numa_maps", numa_maps),
    ("smaps", |process| described_areas(process, true)),
    ("smaps_rollup", rollup),
    ("statm", statm),
];

/// The process that a path in /proc is about, and the names after its number.
fn split<'a>(asking: &Process, path: &'a Path) -> Option<(Arc<Process>, Vec<&'a str>)> {
    let mut names = path.to_str()?.strip_prefix("/proc/")?.split('/');
    let process = asking.kernel.processes.find(names.next()?.parse().ok()?);
    Some((process.ok()?, names.collect()))
}

/// What a path that comes and goes leads to now.
pub fn changing_place(asking: &Process, path: &Path) -> Option<Place> {
    if ["/proc/self", "/proc/thread-self"]
        .map(Path::new)
        .contains(&path)
    {
        return Some(Place::Node(Node::Link(asking.id.to_string().into())));
    }
    let (process, names) = split(asking, path)?;
    let (thread, names) = match names[..] {
        ["task", id, ref rest @ ..] => {
            let is_there = |id: &ThreadId| process.signals.thread_ids().contains(id);
            (Some(id.parse().ok().filter(is_there)?), rest)
        }
        ref all => (None, all),
    };
    Some(Place::Node(match *names {
        [] | ["fd" | "task"] => Node::Folder,
        ["fd", number] => {
            return process
                .descriptors
                .get(number.parse().ok()?)
                .ok()
                .map(Place::Open);
        }
        ["cwd"] => Node::Link(process.current_folder()),
        ["exe"] => Node::Link(process.command.executable.clone()),
        ["root"] => Node::Link("/".into()),
        [name] if let Some((_, generate)) = THREAD_FILES.iter().find(|it| it.0 == name) => {
            Node::OfThreads(process, thread, *generate)
        }
        [name] => Node::About(process, FILES.iter().find(|(known, _)| *known == name)?.1),
        _ => return None,
    }))
}

pub fn changing_names(asking: &Process, folder: &Path) -> Vec<OsString> {
    let numbered =
        |numbers: Vec<i32>| Vec::from_iter(numbers.iter().map(|it| it.to_string().into()));
    if folder == Path::new("/proc") {
        let ids = asking
            .kernel
            .processes
            .living()
            .iter()
            .map(|it| it.id)
            .collect();
        return [vec!["self".into()], numbered(ids)].concat();
    }
    split(asking, folder).map_or(Vec::new(), |(process, names)| match names[..] {
        [] | ["task", _] => {
            let files = (FILES.iter().map(|it| it.0)).chain(THREAD_FILES.map(|it| it.0));
            let all = files.chain(FOLDERS).chain(LINKS);
            let own = all.filter(|name| names.is_empty() || *name != "task");
            own.map(OsString::from).collect()
        }
        ["fd"] | ["task", _, "fd"] => numbered(process.descriptors.numbers()),
        ["task"] => numbered(process.signals.thread_ids()),
        _ => Vec::new(),
    })
}

fn command_line(process: &Process) -> String {
    let words = process.command.arguments.iter();
    words.map(|word| format!("{}\0", word.display())).collect()
}

fn environment(process: &Process) -> String {
    let range = process
        .command
        .environment
        .get()
        .cloned()
        .unwrap_or_default();
    let bytes = process
        .space
        .get_many(range.start, crate::base::to_usize(range.end - range.start));
    String::from_utf8_lossy(&bytes.unwrap_or_default()).into()
}

/// A process's are those of its first thread.
fn traits(process: &Process, thread: Option<ThreadId>) -> Traits {
    let traits = (process.kernel.processes).traits(thread.unwrap_or(process.id));
    traits.unwrap_or_else(|_| Traits {
        name: process.name(),
        ..Traits::default()
    })
}

fn name(process: &Process, thread: Option<ThreadId>) -> String {
    let name = traits(process, thread).name;
    let name = std::ffi::CStr::from_bytes_until_nul(&name).unwrap_or_default();
    name.to_string_lossy().into()
}

fn bytes_in(process: &Process, counts: fn(&Area) -> bool) -> u64 {
    let areas = process.space.areas(&EVERYTHING).into_iter().filter(counts);
    areas.map(|area| area.range.end - area.range.start).sum()
}

fn mapped_bytes(process: &Process) -> u64 {
    bytes_in(process, |_| true)
}

/// Its parent, its group and its session.
fn relatives(process: &Process) -> [i32; 3] {
    let ids = |it: Family| [it.parent, it.group, it.session];
    process
        .kernel
        .processes
        .family(process.id)
        .map_or([0; 3], ids)
}

fn state(process: &Process, thread: Option<ThreadId>) -> &'static str {
    if process.signals.is_stopped() {
        "T (stopped)"
    } else if process.signals.is_asleep(thread.unwrap_or(process.id)) {
        "S (sleeping)"
    } else {
        "R (running)"
    }
}

fn stat(process: &Process, thread: Option<ThreadId>) -> String {
    let ([parent, group, session], traits) = (relatives(process), traits(process, thread));
    let held = process.usage().held / PAGE_BYTES;
    let own = match thread {
        Some(thread) => process.signals.spending_of(thread).unwrap_or_default(),
        None => process.signals.spending(),
    };
    let children = process.kernel.processes.reaped_by(process.id).threads;
    let priority = match traits.priority {
        0 => 20 + traits.niceness,
        real_time => -1 - real_time,
    };
    format!(
        "{} ({}) {} {parent} {group} {session} 0 -1 0 {} {} {} {} {} 0 {} 0 {priority} {} {} 0 {} {} \
         {held}{} {} {}{}\n",
        thread.unwrap_or(process.id),
        name(process, thread),
        &state(process, thread)[..1],
        own.faults[0],
        children.faults[0],
        own.faults[1],
        children.faults[1],
        ticks(own.cpu_time),
        ticks(children.cpu_time),
        traits.niceness,
        process.signals.thread_ids().len(),
        ticks(process.started - EmulatedInstant::START),
        mapped_bytes(process),
        " 0".repeat(15),
        traits.priority,
        traits.policy & !libc::SCHED_RESET_ON_FORK,
        " 0".repeat(11),
    )
}

fn statm(process: &Process) -> String {
    let usage = process.usage();
    let [size, held, files] =
        [mapped_bytes(process), usage.held, usage.files].map(|bytes| bytes / PAGE_BYTES);
    format!("{size} {held} {files} 0 0 {} 0\n", held - files)
}

fn status(process: &Process, thread: Option<ThreadId>) -> String {
    let (usage, ids, nodes) = (process.usage(), process.ids(), process.kernel.nodes().len());
    let sizes = kilobytes(&[
        ("VmSize", mapped_bytes(process)),
        ("VmLck", bytes_in(process, |area| area.wishes.is_locked)),
        ("VmHWM", usage.peak),
        ("VmRSS", usage.held),
        ("RssAnon", usage.held - usage.files),
        ("RssFile", usage.files),
        ("VmSwap", 0),
    ]);
    let four =
        |[real, effective, saved]: [u32; 3]| format!("{real}\t{effective}\t{saved}\t{effective}");
    let count = process.kernel.machine.cpus;
    let mask = traits(process, thread).cpus(count);
    let cpus = Set::of(count as usize, |cpu| mask[cpu / 8] >> (cpu % 8) & 1 != 0);
    let nodes = Set::of(nodes, |_| true);
    format!(
        "Name:\t{}\nState:\t{}\nTgid:\t{}\nPid:\t{}\nPPid:\t{}\nTracerPid:\t0\nUid:\t{}\nGid:\t{}\n\
         {sizes}Threads:\t{}\nCpus_allowed:\t{}\nCpus_allowed_list:\t{}\nMems_allowed:\t00000000,{}\n\
         Mems_allowed_list:\t{}\n",
        name(process, thread),
        state(process, thread),
        process.id,
        thread.unwrap_or(process.id),
        relatives(process)[0],
        four(ids.user),
        four(ids.group),
        process.signals.thread_ids().len(),
        cpus.mask(),
        cpus.list(),
        nodes.mask(),
        nodes.list(),
    )
}
