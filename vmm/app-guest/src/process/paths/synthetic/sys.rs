//! /sys: one socket with a core for each of the guest's CPUs.

use std::path::Path;

use tiervm_cpu::{LINE, Spec};

use super::Nodes;
use super::set::Set;

pub const CPUS: &str = "/sys/devices/system/cpu";
const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage";
const CACHE_FACTS: [&str; 6] = [
    "level",
    "type",
    "size",
    "coherency_line_size",
    "ways_of_associativity",
    "number_of_sets",
];

pub fn add(nodes: &mut Nodes, cpus: usize, cpu: Option<&Spec>, has_huge_pages: bool) {
    let all = Set::of(cpus, |_| true);
    for name in ["online", "possible", "present"] {
        nodes.line(format!("{CPUS}/{name}"), all.list());
    }
    let setting = ["always madvise [never]", "[always] madvise never"][usize::from(has_huge_pages)];
    nodes.line(format!("{HUGE_PAGES}/enabled"), setting);
    nodes.line(
        format!("{HUGE_PAGES}/hpage_pmd_size"),
        tiervm_units::HUGE_BYTES,
    );

    for (name, value) in [("type", "772"), ("mtu", "65536"), ("ifindex", "1")] {
        nodes.line(format!("/sys/class/net/lo/{name}"), value);
    }

    let caches = cpu.map_or_else(host_caches, stated_caches);
    for cpu in 0..cpus {
        let (own, folder) = (Set::of(cpus, |it| it == cpu), format!("{CPUS}/cpu{cpu}"));
        nodes.line(format!("{folder}/topology/core_id"), cpu);
        nodes.line(format!("{folder}/topology/physical_package_id"), 0);
        for (name, set) in [("thread_siblings", &own), ("core_siblings", &all)] {
            nodes.line(format!("{folder}/topology/{name}"), set.mask());
            nodes.line(format!("{folder}/topology/{name}_list"), set.list());
        }
        for (index, facts) in caches.iter().enumerate() {
            let cache = format!("{folder}/cache/index{index}");
            for (name, value) in CACHE_FACTS.iter().zip(facts) {
                nodes.line(format!("{cache}/{name}"), value.trim());
            }
            let sharers = if index + 1 < caches.len() { &own } else { &all };
            nodes.line(format!("{cache}/shared_cpu_map"), sharers.mask());
            nodes.line(format!("{cache}/shared_cpu_list"), sharers.list());
        }
    }
}

/// Programs size their blocks by these.
fn stated_caches(cpu: &Spec) -> Vec<Vec<String>> {
    let facts = |it: tiervm_cpu::CacheLevel| {
        let size = format!("{}K", it.bytes / 1024);
        let numbers = [LINE, it.ways.into(), it.sets()].map(|it| it.to_string());
        [
            [it.level.to_string(), format!("{:?}", it.holds), size],
            numbers,
        ]
        .concat()
    };
    cpu.caches().map(facts).into()
}

/// On the real clock the guest runs on the host's.
fn host_caches() -> Vec<Vec<String>> {
    let facts = |index: u32| {
        let folder = Path::new(CPUS).join(format!("cpu0/cache/index{index}"));
        let read = |name| std::fs::read_to_string(folder.join(name)).ok();
        CACHE_FACTS.into_iter().map(read).collect()
    };
    (0..).map_while(facts).collect()
}
