//! /sys: one socket with a core for each of the guest's CPUs, and its memory nodes.

use std::path::Path;

use super::Nodes;
use super::set::Set;
use crate::cpu::NumaNode;
use crate::fs::Node;
use crate::process::Process;

const CPUS: &str = "/sys/devices/system/cpu";
const NODES: &str = "/sys/devices/system/node";
const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage";
const CACHE_FACTS: [&str; 6] = [
    "level",
    "type",
    "size",
    "coherency_line_size",
    "ways_of_associativity",
    "number_of_sets",
];

pub fn add(nodes: &mut Nodes, cpus: u32, numa: &[NumaNode], has_huge_pages: bool) {
    let cpus = cpus as usize;
    let all = Set::of(cpus, |_| true);
    for name in ["online", "possible", "present"] {
        nodes.line(format!("{CPUS}/{name}"), all.list());
    }
    add_numa(nodes, &all, numa);
    let setting = ["always madvise [never]", "[always] madvise never"][usize::from(has_huge_pages)];
    nodes.line(format!("{HUGE_PAGES}/enabled"), setting);
    nodes.line(
        format!("{HUGE_PAGES}/hpage_pmd_size"),
        tiervm_units::HUGE_BYTES,
    );

    for (name, value) in [("type", "772"), ("mtu", "65536"), ("ifindex", "1")] {
        nodes.line(format!("/sys/class/net/lo/{name}"), value);
    }

    let caches = host_caches();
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

/// Node 0 has the CPUs and DRAM. Each other is a tier.
fn add_numa(nodes: &mut Nodes, cpus: &Set, numa: &[NumaNode]) {
    let all = Set::of(numa.len(), |_| true);
    for name in ["online", "possible", "has_memory", "has_normal_memory"] {
        nodes.line(format!("{NODES}/{name}"), all.list());
    }
    nodes.line(format!("{NODES}/has_cpu"), 0);
    for (number, node) in numa.iter().enumerate() {
        let folder = format!("{NODES}/node{number}");
        let (list, mask) = match number {
            0 => (cpus.list(), cpus.mask()),
            _ => (String::new(), cpus.mask().replace(|it| it != ',', "0")),
        };
        nodes.line(format!("{folder}/cpulist"), list);
        nodes.line(format!("{folder}/cpumap"), mask);
        let distance = |(to, other): (usize, &NumaNode)| match to == number {
            true => 10.to_string(),
            false => node.distance.max(other.distance).to_string(),
        };
        nodes.line(
            format!("{folder}/distance"),
            Vec::from_iter(numa.iter().enumerate().map(distance)).join(" "),
        );
        nodes.add(
            format!("{folder}/meminfo"),
            Node::ByNumber(number, node_memory),
        );
        nodes.line(
            format!("/sys/kernel/mm/mempolicy/weighted_interleave/node{number}"),
            node.weight,
        );
    }
}

fn node_memory(process: &Process, number: usize) -> String {
    let (total, free) =
        (process.kernel.platform.memory).room_at(process.kernel.nodes()[number].place);
    let rows = [
        ("MemTotal", total),
        ("MemFree", free),
        ("MemUsed", total - free),
    ];
    String::from_iter(
        rows.map(|(name, bytes)| format!("Node {number} {name}: {:12} kB\n", bytes / 1024)),
    )
}

/// The guest runs on the host's caches, and programs size their blocks by them.
fn host_caches() -> Vec<Vec<String>> {
    let facts = |index: u32| {
        let folder = Path::new(CPUS).join(format!("cpu0/cache/index{index}"));
        let read = |name| std::fs::read_to_string(folder.join(name)).ok();
        CACHE_FACTS.into_iter().map(read).collect()
    };
    (0..).map_while(facts).collect()
}
