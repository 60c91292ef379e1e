//! How much more memory the host will give this process, under each of its limits.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit};
use tiervm_process::{Gauge, Reading};
use tiervm_settings::round_size;

const CGROUPS: &str = "/sys/fs/cgroup";
/// The first version of cgroups has no word for "no limit", only a huge number.
const NO_LIMIT: u64 = 1 << 60;

pub(super) enum Limit {
    Machine,
    StrictOvercommit,
    Cgroup {
        folder: PathBuf,
        bytes: u64,
        stat: Gauge,
        /// What it may swap out, where that is limited.
        swap_bytes: Option<u64>,
    },
    Ulimit {
        flag: char,
        bytes: u64,
        status: Gauge,
        used: &'static str,
    },
}

impl Limit {
    pub fn all() -> Vec<Self> {
        let mut limits = vec![Self::Machine];
        limits.extend(overcommit_is_strict().then_some(Self::StrictOvercommit));
        let groups = cgroups();
        let swap = groups.iter().filter_map(|folder| most_swap(folder)).min();
        limits.extend((groups.iter()).filter_map(|folder| Self::of_cgroup(folder, swap)));
        for (flag, resource, used) in [
            ('v', Resource::As, "VmSize"),
            ('d', Resource::Data, "VmData"),
        ] {
            let limit = (getrlimit(resource).current).zip(Gauge::open("/proc/self/status"));
            limits.extend(limit.map(|(bytes, status)| Self::Ulimit {
                flag,
                bytes,
                status,
                used,
            }));
        }
        limits
    }

    /// Over `memory.high` a process that cannot be reclaimed from only crawls, so that is a limit too.
    fn of_cgroup(folder: &Path, swap_bytes: Option<u64>) -> Option<Self> {
        let names = ["memory.max", "memory.high", "memory.limit_in_bytes"];
        let limits = names.into_iter().filter_map(|name| limit_in(folder, name));
        Some(Self::Cgroup {
            folder: folder.into(),
            bytes: limits.min()?,
            stat: Gauge::open(folder.join("memory.stat"))?,
            swap_bytes,
        })
    }

    /// `machine` is /proc/meminfo. Page cache counts as room, and so does swap, since other
    /// processes' memory may go there.
    pub fn room(&self, machine: &Reading) -> Option<u64> {
        let swap = machine.bytes("SwapFree").unwrap_or(0);
        Some(match self {
            Self::Machine => machine.bytes("MemAvailable")? + swap,
            Self::StrictOvercommit => {
                (machine.bytes("CommitLimit")?).saturating_sub(machine.bytes("Committed_AS")?)
            }
            Self::Cgroup {
                bytes,
                stat,
                swap_bytes,
                ..
            } => {
                let swap = swap.min(swap_bytes.unwrap_or(u64::MAX));
                (bytes + swap).saturating_sub(unreclaimable(&stat.read()))
            }
            Self::Ulimit {
                bytes,
                status,
                used,
                ..
            } => bytes.saturating_sub(status.read().bytes(used)?),
        })
    }

    /// The cause and the remedy, for when its room is used up.
    pub fn describe(&self) -> String {
        let limit = match self {
            Self::Machine => "the host is out of memory; free some".to_owned(),
            Self::StrictOvercommit => "the host commits no more memory under \
                vm.overcommit_memory=2; raise vm.overcommit_ratio"
                .to_owned(),
            Self::Cgroup { folder, bytes, .. } => format!(
                "the cgroup {} is at its memory limit of {}; raise that, as with Slurm's --mem or \
                 Docker's --memory",
                folder.display(),
                round_size(*bytes)
            ),
            Self::Ulimit { flag, bytes, .. } => format!(
                "this process is at its limit of {} (`ulimit -{flag}`); raise that",
                round_size(*bytes)
            ),
        };
        format!("{limit}, or run a smaller workload: the host holds emulated far memory too")
    }
}

fn limit_in(folder: &Path, name: &str) -> Option<u64> {
    let bytes = Reading::of(folder.join(name)).number();
    bytes.filter(|bytes| *bytes < NO_LIMIT)
}

fn most_swap(folder: &Path) -> Option<u64> {
    limit_in(folder, "memory.swap.max").or_else(|| {
        let with_swap = limit_in(folder, "memory.memsw.limit_in_bytes")?;
        Some(with_swap.saturating_sub(limit_in(folder, "memory.limit_in_bytes")?))
    })
}

pub(super) fn overcommit_is_strict() -> bool {
    Reading::of("/proc/sys/vm/overcommit_memory").number() == Some(2)
}

/// From `memory.stat`, in either version's words.
fn unreclaimable(stat: &Reading) -> u64 {
    let sum = |names: &[&str]| names.iter().filter_map(|name| stat.bytes(name)).sum();
    match stat.bytes("total_rss") {
        Some(_) => sum(&["total_rss", "total_shmem"]),
        None => u64::saturating_sub(
            sum(&["anon", "shmem", "kernel"]),
            sum(&["slab_reclaimable"]),
        ),
    }
}

/// The folders of this process's memory cgroup and of those above it. In a container only the top
/// one may exist.
fn cgroups() -> Vec<PathBuf> {
    let listing = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = listing.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let mount = Path::new(CGROUPS).join(controllers);
        matches!(controllers, "" | "memory").then_some((mount, Path::new(path.trim_matches('/'))))
    });
    own.flat_map(|(mount, path)| path.ancestors().map(move |part| mount.join(part)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room_in(files: &[(&str, &str)]) -> Option<u64> {
        let folder = tempfile::tempdir().unwrap();
        (files.iter()).for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        Limit::of_cgroup(folder.path(), most_swap(folder.path()))?
            .room(&Reading("SwapFree:   1 kB\n".into()))
    }

    #[test]
    fn a_cgroup_has_the_room_that_reclaim_can_make() {
        let stat = "anon 100\nfile 900\nkernel 50\nshmem 200\nslab_reclaimable 40\nanon_thp 7\n";
        let (stat, no_swap) = (("memory.stat", stat), ("memory.swap.max", "0\n"));
        assert_eq!(room_in(&[stat, ("memory.max", "max\n")]), None);
        assert_eq!(
            room_in(&[stat, ("memory.max", "1000\n"), no_swap]),
            Some(690)
        );
        assert_eq!(room_in(&[stat, ("memory.max", "1000\n")]), Some(690 + 1024));
    }

    #[test]
    fn the_first_version_of_cgroups_is_read_too() {
        let stat = ("memory.stat", "rss 1\ntotal_rss 100\ntotal_shmem 200\n");
        let limit = |bytes| ("memory.limit_in_bytes", bytes);
        assert_eq!(room_in(&[stat, limit("9223372036854771712")]), None);
        let no_swap = ("memory.memsw.limit_in_bytes", "1000");
        assert_eq!(room_in(&[stat, limit("1000"), no_swap]), Some(700));
    }
}
