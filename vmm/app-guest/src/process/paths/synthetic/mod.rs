//! The files that describe the guest: /dev, /proc, /sys and its accounts.

mod dax;
mod maps;
mod memory;
mod numa;
mod proc;
mod process;
mod set;
mod sys;

use std::path::PathBuf;

use tiervm_clock::dax::Device;
use tiervm_guest::REPORT_PATH;

use super::tree::Node;
use crate::machine::NumaNode;
pub use dax::dax_id;
pub use process::{changing_names, changing_place};

/// Accounts from here up are people's.
const FIRST_PERSONAL_ID: u32 = 1000;
const NOBODY: u32 = 65534;

#[derive(Default)]
struct Nodes(Vec<(PathBuf, Node)>);

impl Nodes {
    fn add(&mut self, path: impl Into<PathBuf>, node: Node) {
        self.0.push((path.into(), node));
    }

    fn line(&mut self, path: impl Into<PathBuf>, text: impl std::fmt::Display) {
        self.add(path, Node::Text(format!("{text}\n").into()));
    }

    fn link(&mut self, path: impl Into<PathBuf>, target: impl Into<PathBuf>) {
        self.add(path, Node::Link(target.into()));
    }
}

pub fn nodes(
    cpus: u32,
    cpu: Option<&tiervm_cpu::Spec>,
    (numa, dax): (&[NumaNode], &[Device]),
    has_huge_pages: bool,
) -> Vec<(PathBuf, Node)> {
    let mut nodes = Nodes::default();
    for folder in ["/dev", "/proc", "/sys"] {
        nodes.add(folder, Node::Folder);
    }
    devices(&mut nodes);
    accounts(&mut nodes);
    proc::add(&mut nodes, cpus, cpu);
    sys::add(&mut nodes, cpus as usize, cpu, has_huge_pages);
    numa::add(&mut nodes, cpus as usize, numa);
    dax::add(&mut nodes, dax, numa.len());
    nodes.0
}

fn devices(nodes: &mut Nodes) {
    for name in ["null", "zero", "full", "random", "urandom"] {
        nodes.add(format!("/dev/{name}"), Node::Device);
    }
    for (number, name) in ["stdin", "stdout", "stderr"].iter().enumerate() {
        nodes.link(format!("/dev/{name}"), format!("/proc/self/fd/{number}"));
    }
    nodes.link("/dev/fd", "/proc/self/fd");
    nodes.add(REPORT_PATH, Node::Report);
}

/// The system's accounts and the user's own. Other people's are none of the guest's business.
fn accounts(nodes: &mut Nodes) {
    let (user, group) = (rustix::process::getuid(), rustix::process::getgid());
    for (path, own, rest) in [
        ("/etc/passwd", user.as_raw(), 3..7),
        ("/etc/group", group.as_raw(), 4..5),
    ] {
        let entry = |line: &str| {
            let mut fields: Vec<&str> = line.split(':').collect();
            fields.resize(7, "");
            let id: u32 = fields[2].parse().ok()?;
            let rest = fields[rest.clone()].join(":");
            (id < FIRST_PERSONAL_ID || id == own || id == NOBODY)
                .then(|| format!("{}:x:{id}:{rest}", fields[0]))
        };
        let all = std::fs::read_to_string(path).unwrap_or_default();
        nodes.line(
            path,
            Vec::from_iter(all.lines().filter_map(entry)).join("\n"),
        );
    }
    nodes.line("/etc/hosts", "127.0.0.1 localhost tiervm\n::1 localhost");
    nodes.line(
        "/etc/nsswitch.conf",
        "passwd: files\ngroup: files\nhosts: files",
    );
}
