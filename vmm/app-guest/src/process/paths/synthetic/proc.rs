//! /proc: the machine, as the profile describes it.

use std::io::{BufRead, BufReader};

use tiervm_cpu::{LINE, Spec, Vendor};

use super::{Nodes, memory};
use crate::base::ticks;
use crate::process::Process;
use crate::process::kernel::RELEASE;
use crate::process::paths::tree::{Generator, Node};

pub fn add(nodes: &mut Nodes, cpus: u32, cpu: Option<&Spec>) {
    nodes.line(
        "/proc/cpuinfo",
        processors(cpus, cpu.map_or_else(hosts_processor, stated_processor)),
    );
    nodes.line("/proc/version", format!("Linux version {RELEASE}"));
    nodes.line("/proc/sys/vm/max_map_count", crate::space::MOST_AREAS);
    nodes.link("/proc/mounts", "self/mounts");
    for (path, text) in [
        ("loadavg", "0.00 0.00 0.00 1/1 1"),
        ("sys/kernel/core_pattern", "core"),
        ("sys/kernel/numa_balancing", "0"),
        ("sys/kernel/osrelease", RELEASE),
        ("sys/kernel/cap_last_cap", "40"),
        ("sys/kernel/pid_max", "4194304"),
        (
            "sys/kernel/random/boot_id",
            "00000000-0000-4000-8000-000000000001",
        ),
        (
            "net/if_inet6",
            "00000000000000000000000000000001 01 80 10 80       lo",
        ),
        ("sys/kernel/tainted", "0"),
        ("sys/net/core/somaxconn", "4096"),
        ("sys/vm/overcommit_memory", "1"),
        ("sys/vm/zone_reclaim_mode", "0"),
    ] {
        nodes.line(format!("/proc/{path}"), text);
    }
    let generated: [(&str, Generator); _] = [
        ("meminfo", memory::sizes),
        ("pressure/memory", memory::pressure),
        ("sys/kernel/random/uuid", random_id),
        ("stat", cpu_times),
        ("vmstat", memory::counters),
        ("uptime", |it| {
            format!("{:.2} 0.00\n", it.kernel.now().seconds())
        }),
    ];
    for (path, generate) in generated {
        nodes.add(format!("/proc/{path}"), Node::Generated(generate));
    }
}

type Facts = Vec<(String, String)>;

fn hosts_processor() -> Facts {
    let host = std::fs::File::open("/proc/cpuinfo").map(BufReader::new);
    let lines = host
        .into_iter()
        .flat_map(|f| f.lines().map_while(Result::ok));
    let fact = |line: String| {
        let (key, value) = line.split_once(':').unwrap_or((&line, ""));
        let value = match key.trim() {
            // Programs take this for the rate of the time-stamp counter.
            "cpu MHz" => format!("{:.3}", tiervm_host::tsc::kilohertz() as f64 / 1e3),
            // The guest has no tile registers.
            _ => {
                Vec::from_iter(value.split_whitespace().filter(|w| !w.starts_with("amx"))).join(" ")
            }
        };
        (key.to_owned(), value)
    };
    lines
        .take_while(|line| !line.is_empty())
        .map(fact)
        .collect()
}

fn stated_processor(cpu: &Spec) -> Facts {
    let (identity, lacking) = (&cpu.identity, tiervm_translate::lacking(cpu));
    let names =
        (identity.features.iter()).filter(|it| !lacking.contains(it) && it.name != "osxsave");
    let flags = names.map(|it| it.name).chain([
        "constant_tsc",
        "nonstop_tsc",
        "tsc_known_freq",
        "hypervisor",
    ]);
    let field = |shift: u32, bits: u32| identity.signature >> shift & ((1 << bits) - 1);
    let vendor = if identity.vendor == Vendor::Amd {
        "AuthenticAMD"
    } else {
        "GenuineIntel"
    };
    let of_each = [
        "physical id\t",
        "siblings\t",
        "core id\t\t",
        "cpu cores\t",
        "apicid\t\t",
    ];
    let facts = [
        ("processor\t", String::new()),
        ("vendor_id\t", vendor.into()),
        ("cpu family\t", (field(8, 4) + field(20, 8)).to_string()),
        ("model\t\t", (field(16, 4) << 4 | field(4, 4)).to_string()),
        ("model name\t", identity.brand.clone()),
        ("stepping\t", field(0, 4).to_string()),
        ("cpu MHz\t\t", format!("{:.3}", cpu.hertz as f64 / 1e6)),
        (
            "cache size\t",
            format!("{} KB", cpu.last_level_cache / 1024),
        ),
        ("flags\t\t", Vec::from_iter(flags).join(" ")),
        ("bogomips\t", format!("{:.2}", cpu.hertz as f64 / 5e5)),
        ("clflush size\t", LINE.to_string()),
        ("cache_alignment\t", LINE.to_string()),
    ];
    let all = facts
        .into_iter()
        .chain(of_each.map(|key| (key, String::new())));
    all.map(|(key, value)| (key.into(), value)).collect()
}

/// One processor's facts, once for each of the guest's CPUs.
fn processors(cpus: u32, facts: Facts) -> String {
    let describe = |cpu: u32, (key, value): &(String, String)| match key.trim() {
        "processor" | "core id" | "apicid" | "initial apicid" => format!("{key}: {cpu}\n"),
        "siblings" | "cpu cores" => format!("{key}: {cpus}\n"),
        "physical id" => format!("{key}: 0\n"),
        _ => format!("{key}: {value}\n"),
    };
    let processor = |cpu| String::from_iter(facts.iter().map(|fact| describe(cpu, fact)));
    Vec::from_iter((0..cpus).map(processor)).join("\n")
}

pub fn kilobytes(rows: &[(&str, u64)]) -> String {
    let row = |&(name, bytes): &(&str, u64)| format!("{name}:\t{:8} kB\n", bytes / 1024);
    rows.iter().map(row).collect()
}

/// Of version 4.
fn random_id(process: &Process) -> String {
    let mut bytes = [0_u8; 16];
    // So few bytes come whole, and with no error.
    let _ = process.kernel.chance.fill(&mut bytes);
    (bytes[6], bytes[8]) = (bytes[6] & 0xf | 0x40, bytes[8] & 0x3f | 0x80);
    let digits = format!("{:032x}", u128::from_be_bytes(bytes));
    let parts = [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]);
    parts.join("-") + "\n"
}

fn cpu_times(process: &Process) -> String {
    let cpus = u64::from(process.kernel.machine.cpus);
    let busy = ticks(process.kernel.platform.clock.cpu_time()) / cpus;
    let idle = ticks(process.kernel.uptime()).saturating_sub(busy);
    let row = |name, n: u64| format!("cpu{name} {} 0 0 {} 0 0 0 0 0 0\n", busy * n, idle * n);
    let each = String::from_iter((0..cpus).map(|cpu| row(cpu.to_string(), 1)));
    let started = process.kernel.platform.clock.realtime_offset().as_secs();
    format!("{}{each}btime {started}\n", row(" ".into(), cpus))
}
