//! meminfo, vmstat and numastat, for the guest and for each node, from the VM's books.
//!
//! A figure that the books do not have is left out. A tier that is not a node lies behind node 0,
//! so that node has all of the policy's moves.

use tiervm_memory::{Activity, Allocation, FaultKind, Reclaimer};
use tiervm_units::{HUGE_BYTES, PAGE_BYTES};

use super::proc::kilobytes;
use crate::process::Process;

type Rows = Vec<(&'static str, u64)>;
type NodeGenerator = fn(&Process, usize) -> String;

pub const NODE_FILES: [(&str, NodeGenerator); 3] = [
    ("meminfo", node_sizes),
    ("numastat", node_allocations),
    ("vmstat", node_counters),
];

/// What numastat and vmstat call each count of [`allocations`].
const ALLOCATIONS: [[&str; 2]; 6] = [
    ["numa_hit", "numa_hit"],
    ["numa_miss", "numa_miss"],
    ["numa_foreign", "numa_foreign"],
    ["interleave_hit", "numa_interleave"],
    ["local_node", "numa_local"],
    ["other_node", "numa_other"],
];
/// There is no pool of huge pages.
const POOL: [&str; 3] = ["HugePages_Total", "HugePages_Free", "HugePages_Surp"];

fn lines(rows: impl IntoIterator<Item = (&'static str, u64)>) -> String {
    let line = |(name, count)| format!("{name} {count}\n");
    rows.into_iter().map(line).collect()
}

/// A node's bytes, and those of them that are free.
pub fn room_on(process: &Process, node: usize) -> (u64, u64) {
    (process.kernel.platform.memory).room_at(process.kernel.nodes()[node].place)
}

/// Anonymous pages and file pages.
fn held_on(process: &Process, activity: &Activity, node: usize) -> [u64; 2] {
    let held = activity.held.get(&process.kernel.nodes()[node].place);
    held.copied().unwrap_or_default()
}

pub fn sizes(process: &Process) -> String {
    let memory = &process.kernel.platform.memory;
    let (snapshot, limit) = (memory.snapshot(), memory.limit());
    let (free, cached) = (
        limit.saturating_sub(snapshot.held_bytes - snapshot.dax_bytes),
        snapshot.page_cache.held_bytes,
    );
    let sizes = kilobytes(&[
        ("MemTotal", limit),
        ("MemFree", free),
        ("MemAvailable", free + cached),
        ("Buffers", 0),
        ("Cached", cached),
        ("SwapCached", 0),
        ("SwapTotal", 0),
        ("SwapFree", 0),
        ("AnonPages", snapshot.anon.held_bytes),
        (
            "AnonHugePages",
            snapshot.huge_pages.map_or(0, |it| it.bytes),
        ),
    ]);
    let pool = String::from_iter(POOL.map(|name| format!("{name}:\t{:8}\n", 0)));
    sizes + &pool + &kilobytes(&[("Hugepagesize", HUGE_BYTES)])
}

fn node_sizes(process: &Process, node: usize) -> String {
    let activity = process.kernel.platform.memory.activity();
    let ((total, free), [anonymous, files]) =
        (room_on(process, node), held_on(process, &activity, node));
    let sizes = [
        ("MemTotal", total),
        ("MemFree", free),
        ("MemUsed", total - free),
        ("FilePages", files * PAGE_BYTES),
        ("AnonPages", anonymous * PAGE_BYTES),
    ];
    let sizes = sizes.map(|(name, bytes)| format!("Node {node} {name}: {:12} kB\n", bytes / 1024));
    let pool = POOL.map(|name| format!("Node {node} {name}: {:5}\n", 0));
    sizes.concat() + &pool.concat()
}

fn allocations(process: &Process, activity: &Activity, node: usize) -> [u64; 6] {
    let mut counts = [0; 6];
    for (allocation, count) in &activity.allocations {
        let Allocation { wanted, got, .. } = *allocation;
        let [is_wanted, has_it] =
            [wanted, got].map(|it| process.kernel.machine.node_of(it) == node);
        let counts_in = [
            has_it && is_wanted,
            has_it && !is_wanted,
            !has_it && is_wanted,
            has_it && is_wanted && allocation.is_interleaved,
            has_it && node == 0,
            has_it && node != 0,
        ];
        (counts.iter_mut().zip(counts_in))
            .for_each(|(sum, is_in)| *sum += count * u64::from(is_in));
    }
    counts
}

fn node_allocations(process: &Process, node: usize) -> String {
    let counts = allocations(process, &process.kernel.platform.memory.activity(), node);
    lines(ALLOCATIONS.map(|[name, _]| name).into_iter().zip(counts))
}

fn node_rows(process: &Process, activity: &Activity, node: usize) -> Rows {
    let [anonymous, files] = held_on(process, activity, node);
    let mut rows = vec![
        ("nr_free_pages", room_on(process, node).1 / PAGE_BYTES),
        ("nr_anon_pages", anonymous),
        ("nr_file_pages", files),
    ];
    let names = ALLOCATIONS.map(|[_, name]| name).into_iter();
    rows.extend(names.zip(allocations(process, activity, node)));
    let demoted = |by: Reclaimer| activity.demoted[by as usize];
    let moves = [
        ("pgpromote_success", activity.promoted),
        ("pgdemote_kswapd", demoted(Reclaimer::Background)),
        ("pgdemote_direct", demoted(Reclaimer::Direct)),
    ];
    rows.extend(moves.map(|(name, count)| (name, count * u64::from(node == 0))));
    rows
}

fn node_counters(process: &Process, node: usize) -> String {
    let activity = process.kernel.platform.memory.activity();
    lines(node_rows(process, &activity, node))
}

pub fn counters(process: &Process) -> String {
    let memory = &process.kernel.platform.memory;
    let (snapshot, activity) = (memory.snapshot(), memory.activity());
    let mut rows = node_rows(process, &activity, 0);
    for node in 1..process.kernel.nodes().len() {
        let more = node_rows(process, &activity, node);
        (rows.iter_mut().zip(more)).for_each(|((_, sum), (_, count))| *sum += count);
    }
    // The nodes together may have more room than `vm.memory` leaves.
    let (_, free) = &mut rows[0];
    let held = snapshot.held_bytes - snapshot.dax_bytes;
    *free = (memory.limit().saturating_sub(held) / PAGE_BYTES).min(*free);
    let reclaimed = |by: Reclaimer| activity.reclaimed[by as usize];
    rows.extend([
        ("workingset_refault_file", snapshot.file.refaults),
        ("pgalloc_normal", activity.allocated),
        ("pgfree", activity.freed),
        ("pgfault", activity.faults.iter().sum()),
        ("pgmajfault", activity.faults[FaultKind::Major as usize]),
        ("pgsteal_kswapd", reclaimed(Reclaimer::Background)),
        ("pgsteal_direct", reclaimed(Reclaimer::Direct)),
        ("allocstall_normal", snapshot.reclaim.direct_reclaims),
        ("numa_pte_updates", activity.armed),
        ("numa_hint_faults", activity.hint_faults),
        ("numa_pages_migrated", activity.promoted_by_hints),
        ("pgmigrate_success", activity.migrated),
        ("pgmigrate_fail", activity.not_migrated),
        ("thp_fault_alloc", activity.huge_faults),
        (
            "thp_split_page",
            snapshot.huge_pages.map_or(0, |it| it.splits),
        ),
    ]);
    let reclaim = snapshot.reclaim;
    let optional = [
        ("workingset_restore_anon", reclaim.working_set_refaults),
        ("pswpin", reclaim.swap_ins),
        ("pswpout", reclaim.swap_outs),
    ];
    rows.extend((optional.into_iter()).filter_map(|(name, count)| Some((name, count?))));
    lines(rows)
}

pub fn pressure(process: &Process) -> String {
    let pressure = process.kernel.platform.memory.snapshot().pressure;
    format!("{}\n", pressure.to_string().trim_end())
}
