//! /dev/daxN.0 and their files in /sys.
//!
//! The tiers that programs map come first. Each NUMA node but 0 is a further device, in use as RAM.

use tiervm_clock::dax::Device;
use tiervm_units::HUGE_BYTES;

use super::{Nodes, memory};
use crate::process::Process;
use crate::process::paths::tree::Node;

const DAX: &str = "/sys/bus/dax";
const PLATFORM: &str = "/sys/devices/platform";
const NVDIMM: &str = "/sys/bus/nd";
const NVDIMM_BUS: &str = "/sys/devices/platform/tiervm/ndbus0";
/// Linux takes these from the range for local use.
const DAX_MAJOR: u32 = 252;
const NVDIMM_BUS_MAJOR: u32 = 251;
const MEMORY_BLOCK_BYTES: u64 = 128 << 20;
/// Linux's numbers for the kinds of device on that bus.
const REGION: u8 = 2;
const NAMESPACE: u8 = 4;
const DAX_HOLDER: u8 = 7;

/// For `stat`.
pub fn dax_id(number: usize) -> u64 {
    libc::makedev(DAX_MAJOR, number.try_into().unwrap_or(u32::MAX))
}

pub fn add(nodes: &mut Nodes, mapped: &[Device], numa_nodes: usize) {
    for (number, device) in mapped.iter().enumerate() {
        let size = Node::Text(format!("{}\n", device.bytes()).into());
        let region = add_namespace(nodes, number, device.bytes());
        add_device(nodes, number, &region, size, None);
    }
    for (number, node) in (mapped.len()..).zip(1..numa_nodes) {
        let size = |process: &Process, node| format!("{}\n", memory::room_on(process, node).0);
        let region = format!("{PLATFORM}/hmem.{number}");
        add_device(
            nodes,
            number,
            &region,
            Node::ByNumber(node, size),
            Some(node),
        );
    }
    if !mapped.is_empty() {
        add_nvdimm_bus(nodes);
    }
}

/// libdaxctl finds it by its bus, and checks its node in /dev and its driver.
fn add_device(nodes: &mut Nodes, number: usize, region: &str, size: Node, node: Option<usize>) {
    let (name, id) = (format!("dax{number}.0"), format!("{DAX_MAJOR}:{number}"));
    let (file, driver) = match node {
        Some(_) => (Node::Unserved(dax_id(number)), "kmem"),
        None => (Node::Dax(number), "device_dax"),
    };
    let (device, driver) = (
        format!("{region}/{name}"),
        format!("{DAX}/drivers/{driver}"),
    );
    nodes.add(format!("/dev/{name}"), file);
    nodes.link(format!("/sys/dev/char/{id}"), &device);
    nodes.link(format!("{DAX}/devices/{name}"), &device);
    nodes.link(format!("{driver}/{name}"), &device);
    nodes.link(format!("{device}/driver"), driver);
    nodes.link(format!("{device}/subsystem"), DAX);
    nodes.line(format!("{device}/dev"), id);
    let target = node.map_or("-1".into(), |it| it.to_string());
    nodes.line(format!("{device}/target_node"), target);
    nodes.line(format!("{device}/numa_node"), 0);
    // A tier has no range of physical addresses that a program could use.
    nodes.line(format!("{device}/resource"), "0x0");
    nodes.line(format!("{region}/dax_region/available_size"), 0);
    nodes.line(format!("{region}/dax_region/id"), number);
    for folder in [device, format!("{region}/dax_region")] {
        nodes.add(format!("{folder}/size"), size.clone());
        nodes.line(format!("{folder}/align"), HUGE_BYTES);
    }
    let block = format!("{MEMORY_BLOCK_BYTES:x}");
    nodes.line("/sys/devices/system/memory/block_size_bytes", block);
}

fn add_lines(nodes: &mut Nodes, folder: &str, lines: &[(&str, &str)]) {
    for (name, text) in lines {
        nodes.line(format!("{folder}/{name}"), text);
    }
}

/// PMDK asks libndctl for a device's size and alignment, and that knows only this bus.
fn add_nvdimm_bus(nodes: &mut Nodes) {
    let (control, id) = (
        format!("{NVDIMM_BUS}/ndctl0"),
        format!("{NVDIMM_BUS_MAJOR}:0"),
    );
    let lines = [
        ("provider", "tiervm"),
        ("commands", ""),
        ("wait_probe", "1"),
    ];
    add_lines(nodes, NVDIMM_BUS, &lines);
    nodes.link(format!("{NVDIMM}/devices/ndbus0"), NVDIMM_BUS);
    nodes.link("/sys/class/nd/ndctl0", &control);
    nodes.link(format!("/sys/dev/char/{id}"), &control);
    nodes.link(format!("{control}/device"), NVDIMM_BUS);
    nodes.line(format!("{control}/dev"), id);
}

/// Adds a region with one namespace in devdax mode, and returns the folder of what holds that.
fn add_namespace(nodes: &mut Nodes, number: usize, bytes: u64) -> String {
    let region = format!("{NVDIMM_BUS}/region{number}");
    let [namespace, holder] = ["namespace", "dax"].map(|it| format!("{it}{number}.0"));
    let (size, align, kind) = (
        bytes.to_string(),
        HUGE_BYTES.to_string(),
        NAMESPACE.to_string(),
    );
    let uuid = format!("00000000-0000-4000-8000-{:012x}", number + 1);
    let of_region = [
        ("nstype", &*kind),
        ("mappings", "0"),
        ("read_only", "0"),
        ("available_size", "0"),
        ("max_available_extent", "0"),
        ("align", &align),
        // What a flush and a fence have written needs no more.
        ("persistence_domain", "memory_controller"),
        ("deep_flush", "0"),
    ];
    let of_namespace = [
        ("nstype", &*kind),
        ("force_raw", "0"),
        ("mode", "dax"),
        ("holder", &holder),
    ];
    let of_holder = [
        ("namespace", &*namespace),
        ("uuid", &uuid),
        ("mode", "ram"),
        ("align", &align),
        ("supported_alignments", &align),
    ];
    let of_all = [("size", &*size), ("resource", "0x0"), ("numa_node", "0")];
    for (folder, kind, driver, lines) in [
        (region.clone(), REGION, Some("nd_region"), &of_region[..]),
        (
            format!("{region}/{namespace}"),
            NAMESPACE,
            None,
            &of_namespace,
        ),
        (
            format!("{region}/{holder}"),
            DAX_HOLDER,
            Some("dax_pmem"),
            &of_holder,
        ),
    ] {
        let name = folder.rsplit('/').next().unwrap_or_default();
        add_lines(nodes, &folder, lines);
        add_lines(nodes, &folder, &of_all);
        nodes.line(format!("{folder}/modalias"), format!("nd:t{kind}"));
        nodes.link(format!("{NVDIMM}/devices/{name}"), &folder);
        if let Some(driver) = driver.map(|it| format!("{NVDIMM}/drivers/{it}")) {
            nodes.link(format!("{driver}/{name}"), &folder);
            nodes.link(format!("{folder}/driver"), driver);
        }
    }
    nodes.add(format!("{region}/badblocks"), Node::Text("".into()));
    format!("{region}/{holder}")
}
