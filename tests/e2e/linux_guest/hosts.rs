//! Under each setting of a host's that touches guest memory, a run is right or says what to change.
//!
//! A run takes seconds on the nested host, so the usual form tries several settings together.
//! `TIERVM_EVERY_HOST=1` also tries each by itself.

use std::fs;

use serde_json::Value;

use crate::common::{Call, Finished, TIERVM, compile, tiervm};

/// What `hosts.sh` gives `known_pattern`, in pages.
const COLD: u64 = 5000;
const HOT: u64 = 300;
/// Its code, its stack and the C library.
const OWN_PAGES: u64 = 200;

/// Settings, as `hosts.sh` names them, and the remedy if a run must be refused under them.
type Host = (&'static str, Option<&'static str>);

const TOGETHER: &[Host] = &[
    (
        "shmem=always+shmem-sizes=always+anon=always+anon-sizes=always+khugepaged+ksm+balancing+\
         strict=90+stack=131072+memlock=0",
        None,
    ),
    ("mglru+swap+zswap+cgroup=16M", Some("MemorySwapMax=0")),
    ("cgroup=28M", Some("Slurm's --mem")),
    ("strict=10", Some("vm.overcommit_ratio")),
    ("as=300000000", Some("ulimit -v")),
    ("data=30000000", Some("ulimit -d")),
    ("fsize=1000000", Some("ulimit -f")),
    ("nofile=20", Some("ulimit -n")),
    ("user+nproc=4", Some("ulimit -u")),
];
const ALONE: &[Host] = &[
    (
        "as=100000000000+data=2000000000+nofile=256+user+nproc=64",
        None,
    ),
    ("mglru+swap", None),
    ("swap+cgroup=128M", None),
    ("swap+cgroup=16M", Some("MemorySwapMax=0")),
    ("swap+zswap+cgroup=16M", Some("MemorySwapMax=0")),
    ("cgroup=128M", None),
    ("shmem=always", None),
    ("shmem=within_size", None),
    ("shmem=advise", None),
    ("shmem=deny", None),
    ("shmem=force", None),
    ("shmem=always+shmem-sizes=inherit", None),
    ("shmem-sizes=always", None),
    ("shmem-sizes=within_size", None),
    ("shmem-sizes=advise", None),
    ("anon=always", None),
    ("anon=never", None),
    ("anon-sizes=always", None),
    ("anon-sizes=madvise", None),
    ("shmem=always+anon=always+khugepaged", None),
    ("ksm", None),
    ("balancing", None),
    ("migration", None),
    ("mglru", None),
    ("strict=90", None),
];

/// Stands first in `PATH`, and gives the nested host two NUMA nodes.
const TWO_NODES: &str = r#"#!/bin/sh
PATH=${PATH#*:} exec qemu-system-x86_64 "$@" -m 1024 \
    -object memory-backend-ram,id=near,size=512M -numa node,memdev=near \
    -object memory-backend-ram,id=far,size=512M -numa node,memdev=far"#;

fn run_under(hosts: &[Host]) -> Finished {
    // An ordinary user must be able to reach the programs.
    let tools = Call::of("sh")
        .arg("-ec")
        .arg(r#"echo "$0" > qemu-system-x86_64; cp "$@" .; chmod a+rx ./* . .."#);
    let tools = tools
        .args([TWO_NODES, TIERVM])
        .arg(compile("known_pattern", &[]));
    let tools = tools.succeeds();
    let path = format!(
        "{}:{}",
        tools.path("").display(),
        std::env::var("PATH").unwrap()
    );
    let call = tiervm("nested -- bash hosts.sh").file("hosts.sh", include_str!("hosts.sh"));
    let call = call.args(["tiervm", "known_pattern"].map(|name| tools.path(name)));
    let call = call.words(&format!("{COLD} {HOT}")).env("PATH", path);
    call.args(hosts.iter().map(|host| host.0)).succeeds()
}

fn check(ran: &Finished, (host, remedy): Host) {
    let read = |name: &str| fs::read_to_string(ran.path(&format!("{host}/{name}"))).unwrap();
    for run in ["auto", "software", "job"] {
        let (status, log) = (read(&format!("{run}.status")), read(&format!("{run}.log")));
        assert!(!log.contains("panicked"), "{host}, {run}: {log}");
        if let Some(remedy) = remedy {
            assert!(
                status == "125\n" && log.contains(remedy),
                "{host}: {status}{log}"
            );
            return;
        }
        assert_eq!(status, "0\n", "{host}, {run}: {log}");
        let summary: Value = serde_json::from_str(&read(&format!("{run}/summary.json"))).unwrap();
        let vm = &summary["vms"][0];
        if run == "job" {
            assert!(
                vm["tiers"]["far"]["promotions"].as_u64() > Some(100),
                "{host}"
            );
            continue;
        }
        let timeline = read(&format!("{run}/timeline.jsonl"));
        let pages = |of: &Value, name: &str| of[name].as_u64().unwrap() / 4096;
        let (truth, held) = (
            COLD + HOT..COLD + HOT + OWN_PAGES,
            pages(vm, "peak_held_bytes"),
        );
        assert!(truth.contains(&held), "{host}, {run}: {held} pages");
        let scans = timeline
            .lines()
            .map(|line| serde_json::from_str(line).unwrap());
        let figures = |scan| ["working_set_bytes", "host_ram_bytes"].map(|name| pages(&scan, name));
        let scans = Vec::from_iter(scans.map(figures));
        // The first scans see the pages being filled, and a late one may have covered no time.
        let is_right = |[touched, on_host]: &[u64; 2]| {
            (HOT..HOT + 20).contains(touched) && truth.contains(on_host)
        };
        assert!(scans.iter().any(is_right), "{host}, {run}: {scans:?}");
    }
}

#[test]
#[ignore = "needs QEMU and the guest kernel"]
fn a_run_is_right_or_refused_whatever_the_host_does_to_memory() {
    let alone = std::env::var_os("TIERVM_EVERY_HOST").map_or(&[][..], |_| ALONE);
    for hosts in alone.chunks(3).chain([TOGETHER]) {
        let ran = run_under(hosts);
        hosts.iter().for_each(|host| check(&ran, *host));
    }
}
