//! /sys: the memory nodes, as Linux shows those of a machine with an HMAT and CXL expanders.
//!
//! Node 0 has the CPUs and DRAM. Each other is a tier.

use std::collections::BTreeSet;

use tiervm_units::HUGE_BYTES;

use super::set::Set;
use super::sys::CPUS;
use super::{Nodes, memory};
use crate::machine::NumaNode;
use crate::process::paths::tree::Node;

const NODES: &str = "/sys/devices/system/node";
const TIERS: &str = "/sys/devices/virtual/memory_tiering";
/// Linux's abstract distance of DRAM, and the span of those that form one tier.
const DRAM_DISTANCE: u128 = 576;
const TIER_SPAN: u128 = 128;

pub fn add(nodes: &mut Nodes, cpus: usize, numa: &[NumaNode]) {
    for name in ["online", "possible", "has_memory", "has_normal_memory"] {
        let all = Set::of(numa.len(), |_| true);
        nodes.line(format!("{NODES}/{name}"), all.list());
    }
    nodes.line(format!("{NODES}/has_cpu"), 0);
    for cpu in 0..cpus {
        let name = format!("cpu{cpu}");
        nodes.link(format!("{NODES}/node0/{name}"), format!("../../cpu/{name}"));
        nodes.link(format!("{CPUS}/{name}/node0"), "../../node/node0");
    }
    for (number, node) in numa.iter().enumerate() {
        add_node(nodes, number, &Set::of(cpus, |_| number == 0), numa);
        add_performance(nodes, number, node);
    }
    add_tiers(nodes, numa);
    add_empty_pool(nodes, "/sys/kernel/mm");
}

fn add_node(nodes: &mut Nodes, number: usize, cpus: &Set, numa: &[NumaNode]) {
    let (folder, node) = (format!("{NODES}/node{number}"), &numa[number]);
    nodes.line(format!("{folder}/cpulist"), cpus.list());
    nodes.line(format!("{folder}/cpumap"), cpus.mask());
    let distance = |(to, other): (usize, &NumaNode)| match to == number {
        true => 10.to_string(),
        false => node.distance.max(other.distance).to_string(),
    };
    nodes.line(
        format!("{folder}/distance"),
        Vec::from_iter(numa.iter().enumerate().map(distance)).join(" "),
    );
    for (name, generate) in memory::NODE_FILES {
        nodes.add(format!("{folder}/{name}"), Node::ByNumber(number, generate));
    }
    add_empty_pool(nodes, &folder);
    nodes.line(
        format!("/sys/kernel/mm/mempolicy/weighted_interleave/node{number}"),
        node.weight,
    );
}

/// The guest has only transparent huge pages.
fn add_empty_pool(nodes: &mut Nodes, folder: &str) {
    for count in ["nr", "free", "surplus"] {
        let pool = format!("{folder}/hugepages/hugepages-{}kB", HUGE_BYTES / 1024);
        nodes.line(format!("{pool}/{count}_hugepages"), 0);
    }
}

/// In ns and MB/s, as firmware states them; zero stands for a bandwidth that is not known. Class 0
/// is for any initiator and class 1 for CPUs, which are the only ones.
fn add_performance(nodes: &mut Nodes, number: usize, node: &NumaNode) {
    for class in ["access0", "access1"] {
        let folder = format!("{NODES}/node{number}/{class}/initiators");
        nodes.link(format!("{folder}/node0"), "../../../node0");
        nodes.link(
            format!("{NODES}/node0/{class}/targets/node{number}"),
            format!("../../../node{number}"),
        );
        for (index, way) in ["read", "write"].iter().enumerate() {
            let (latency, bandwidth) = (node.latencies[index], node.bandwidths[index]);
            let megabytes = bandwidth.unwrap_or(0).div_ceil(1_000_000);
            nodes.line(format!("{folder}/{way}_latency"), latency.as_nanos());
            nodes.line(format!("{folder}/{way}_bandwidth"), megabytes);
        }
    }
}

/// A node's abstract distance grows with its latency, and falls with its bandwidth.
fn add_tiers(nodes: &mut Nodes, numa: &[NumaNode]) {
    let latency = |node: &NumaNode| (node.latencies[0] + node.latencies[1]).as_nanos().max(1);
    let bandwidth = |node: &NumaNode| {
        let both = node.bandwidths.iter().map(|it| it.map(u128::from));
        both.sum::<Option<u128>>()
    };
    let tier = |node: &NumaNode| {
        let (drams, own) = bandwidth(&numa[0]).zip(bandwidth(node)).unwrap_or((1, 1));
        DRAM_DISTANCE * latency(node) / latency(&numa[0]) * drams / own.max(1) / TIER_SPAN
    };
    for id in BTreeSet::from_iter(numa.iter().map(tier)) {
        let (name, members) = (
            format!("memory_tier{id}"),
            Set::of(numa.len(), |node| tier(&numa[node]) == id),
        );
        nodes.line(format!("{TIERS}/{name}/nodelist"), members.list());
        let listed = format!("/sys/bus/memory_tiering/devices/{name}");
        nodes.link(listed, format!("{TIERS}/{name}"));
    }
    // No page moves between nodes unless the program moves it.
    nodes.line("/sys/kernel/mm/numa/demotion_enabled", false);
}
